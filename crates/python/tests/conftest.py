"""The tests run against the installed package, through a local link and through a server."""

import os
import re
import subprocess
import sys
import textwrap
from contextlib import closing
from pathlib import Path

import plaitdb
import pytest

REPOSITORY = Path(__file__).parents[3]

# JupySQL depends on a package that could otherwise report home.
os.environ |= {"PLOOMBER_STATS_ENABLED": "false", "PLOOMBER_VERSION_CHECK_DISABLED": "true"}


class Server:
    def __init__(self, directory):
        command = [sys.executable, "-m", "plaitdb", "serve", directory, "--flight", "127.0.0.1:0"]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        printed = ""
        while not printed.endswith("Ready\n"):
            line = self.process.stdout.readline()
            assert line, printed
            printed += line
        self.url = re.search(r"plait://admin@[\d.]+:\d+", printed)[0]
        self.password = (directory / "admin-password").read_text().strip()

    def connect(self):
        return plaitdb.connect(self.url, password=self.password)

    def close(self):
        self.process.terminate()
        self.process.communicate()


@pytest.fixture
def directory(tmp_path):
    return tmp_path / "db"


@pytest.fixture
def server(directory):
    with closing(Server(directory)) as server:
        yield server


@pytest.fixture
def local():
    with closing(plaitdb.connect()) as connection:
        yield connection


@pytest.fixture(params=["local", "server"])
def con(request):
    source = request.getfixturevalue(request.param)
    with closing(source.connect() if request.param == "server" else source) as connection:
        connection.execute("CREATE TABLE t (id integer PRIMARY KEY, note text)")
        connection.execute("INSERT INTO t VALUES (1, 'one'), (2, NULL)")
        yield connection


@pytest.fixture
def python(tmp_path):
    """Starts a script in another interpreter."""
    started = []

    def start(script):
        pipe = subprocess.PIPE
        command = [sys.executable, "-u", "-c", "import plaitdb\n" + textwrap.dedent(script)]
        started.append(
            subprocess.Popen(command, cwd=tmp_path, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def output_of(python):
    def output_of(script):
        process = python(script)
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        return output.strip(), errors

    return output_of


def ids(connection):
    return [id for (id,) in connection.execute("SELECT id FROM t ORDER BY id")]
