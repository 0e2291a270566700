"""Several processes on one database directory."""

import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import PATIENCE, plait_binary, rows, run

pytestmark = pytest.mark.plait_only

CREATE = "CREATE TABLE t (id integer PRIMARY KEY)"
IDS = "SELECT id FROM t ORDER BY id"


class Shell:
    """A `plait DB` that reads its statements from a pipe."""

    def __init__(self, directory):
        self.process = subprocess.Popen(
            [plait_binary(), directory, "--format", "csv"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )

    def run(self, sql):
        """Returns the lines that the statements print. A last query marks where they end."""
        self.process.stdin.write(f"{sql};\nSELECT 'finished' AS marker;\n")
        self.process.stdin.flush()
        lines = []
        while lines[-2:] != ["marker", "finished"]:
            line = self.process.stdout.readline()
            assert line, f"the shell ended:\n{self.process.stderr.read()}"
            lines.append(line.rstrip("\n"))
        return lines[:-2]

    def finish(self, sql=""):
        """Ends the input, and returns the exit status and the standard error."""
        _, errors = self.process.communicate(sql, timeout=PATIENCE)
        return self.process.returncode, errors

    def exit(self):
        status, errors = self.finish()
        assert status == 0, errors

    def kill(self):
        self.process.kill()
        assert self.finish()[0] == -signal.SIGKILL


@pytest.fixture
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("shared") / "db"


@pytest.fixture
def open_shell():
    shells = []

    def open_shell(directory):
        shell = Shell(directory)
        shells.append(shell)
        # An answer shows that it has opened the database.
        assert shell.run("SELECT 1 AS n") == ["n", "1"]
        return shell

    yield open_shell
    for shell in shells:
        with shell.process as process:
            process.kill()


def once(directory, sql):
    return run(plait_binary(), directory, "-c", sql, "--format", "csv").stdout.splitlines()


def test_two_shells_share_a_database_but_not_a_transaction(directory, open_shell):
    owner, guest = open_shell(directory), open_shell(directory)
    owner.run(CREATE)
    guest.run("BEGIN; INSERT INTO t VALUES (1)")
    assert owner.run("SELECT count(*) AS n FROM t") == ["n", "0"]
    guest.run("COMMIT")
    assert owner.run(IDS) == ["id", "1"]
    status, errors = guest.finish("INSERT INTO t VALUES (1);")
    assert status == 1
    assert "23505" in errors


def test_a_shell_joins_a_server_and_outlives_it(start_server, open_shell):
    server = start_server()
    shell = open_shell(server.data)
    shell.run(f"{CREATE}; INSERT INTO t VALUES (1)")
    with server.connect() as connection:
        assert rows(connection, IDS) == [(1,)]
    assert server.stop() == 0
    assert shell.run(f"INSERT INTO t VALUES (2); {IDS}") == ["id", "1", "2"]


def test_the_socket_is_no_more_open_than_the_directory(directory, open_shell):
    directory.mkdir(mode=0o755)
    open_shell(directory)
    mode = (directory / "socket").stat().st_mode
    assert stat.S_ISSOCK(mode)
    assert mode & (stat.S_IWGRP | stat.S_IWOTH) == 0


def test_a_path_too_long_for_a_socket_address(tmp_path, open_shell):
    directory = tmp_path / ("long" * 30)
    open_shell(directory).run(f"{CREATE}; INSERT INTO t VALUES (1)")
    assert once(directory, IDS) == ["id", "1"]


@pytest.mark.parametrize("end", [Shell.exit, Shell.kill])
def test_clients_go_on_when_the_owner_ends(directory, open_shell, end):
    owner, first, second = (open_shell(directory) for _ in range(3))
    first.run(f"{CREATE}; INSERT INTO t VALUES (1)")
    end(owner)
    first.run("INSERT INTO t VALUES (2)")
    second.run("INSERT INTO t VALUES (3)")
    assert once(directory, IDS) == ["id", "1", "2", "3"]
    end(first)
    assert second.run(IDS) == ["id", "1", "2", "3"]


@pytest.mark.parametrize("end", [Shell.exit, Shell.kill])
def test_an_open_transaction_fails_when_the_owner_ends(directory, open_shell, end):
    owner, guest = open_shell(directory), open_shell(directory)
    guest.run(f"{CREATE}; INSERT INTO t VALUES (1); BEGIN; INSERT INTO t VALUES (2)")
    end(owner)
    status, errors = guest.finish("INSERT INTO t VALUES (3); COMMIT;")
    assert status == 1
    assert "40001" in errors
    assert once(directory, IDS) == ["id", "1"]


def test_a_killed_client_leaves_no_locks(directory, open_shell):
    owner, guest = open_shell(directory), open_shell(directory)
    guest.run(f"{CREATE}; BEGIN; INSERT INTO t VALUES (1)")
    guest.kill()
    assert owner.run(f"INSERT INTO t VALUES (1); {IDS}") == ["id", "1"]


def test_shells_that_start_together_agree_on_an_owner(directory, open_shell):
    killed = open_shell(directory)
    killed.run(CREATE)
    killed.kill()
    with ThreadPoolExecutor(4) as pool:
        shells = list(pool.map(open_shell, [directory] * 4))
    for id, shell in enumerate(shells):
        shell.run(f"INSERT INTO t VALUES ({id})")
        shell.exit()
    assert once(directory, IDS) == ["id", "0", "1", "2", "3"]
