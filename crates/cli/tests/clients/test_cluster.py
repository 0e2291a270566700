"""Running a cluster, and what happens when its nodes fail."""

import os
import re
import signal
import socket
import subprocess
import time
from contextlib import closing

import psycopg
import pytest
from clusters import Cluster, Node, connect, eventually, free_port, key_on, value
from transfers import SCHEMA, TOTAL, transfer, transferring

pytestmark = pytest.mark.plait_only

SUM = "SELECT sum(balance) FROM accounts"
BALANCE = "SELECT balance FROM accounts WHERE id = %s"
BIG = "CREATE TABLE big AS SELECT i, md5(i::text) AS h FROM generate_series(1, 60000) s (i)"
# Its first stage leaves files, and its second takes very long.
ENDLESS = "SELECT count(*) FROM big a JOIN big b ON md5(a.h || b.h) < a.i::text"


@pytest.fixture
def cluster(tmp_path):
    with closing(Cluster(tmp_path, 2)) as cluster:
        with cluster.start().connect() as db:
            db.execute(SCHEMA)
        yield cluster


def plait(*arguments):
    command = [os.environ["PLAIT_BIN"], *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)


def is_running(process_id):
    state = subprocess.run(["ps", "-ostat=", str(process_id)], capture_output=True, check=False)
    return state.stdout.strip()[:1] not in (b"", b"Z")


def test_up_starts_stops_and_resumes(tmp_path):
    port, directory = free_port(), tmp_path / "cluster"
    options = ("cluster", "up", "--listen", port, "--trust-loopback", "--memory=2GB")
    processes = "SELECT array_agg(process_id) FROM plait.workers WHERE state = 'up'"
    assert "--workers" in plait(*options, directory).stderr
    for count, how in [
        (("--workers", 3), signal.SIGINT),
        ((), signal.SIGKILL),
        ((), signal.SIGTERM),
    ]:
        up = Node(directory, *options, *count).start()
        try:
            with connect(port) as db:
                if count:
                    db.execute(SCHEMA)
                    os.kill(value(db, processes)[0], signal.SIGKILL)
                    eventually(lambda up=up: up.log().count("a worker has joined") == 4)
                assert value(db, SUM) == TOTAL
                workers = value(db, processes)
        finally:
            status = up.stop(how)
        assert len(workers) == 3 and status == (-how if how == signal.SIGKILL else 0)
        eventually(lambda workers=workers: not any(map(is_running, workers)))
    assert f"psql postgresql://admin@127.0.0.1:{port}/plait" in up.log()
    assert "cannot change" in plait(*options, "--workers", 2, directory).stderr
    for part in ("", "coordinator", "worker-1/data"):
        assert "belongs to a cluster" in plait(directory / part, "-c", "SELECT 1").stderr


def test_strangers_are_kept_out(cluster, tmp_path):
    (tmp_path / "wrong").write_text("another secret, just as long")
    join = ("worker", tmp_path / "extra", "--join", cluster.address, "--secret-file")
    assert "different secret" in plait(*join, tmp_path / "wrong").stderr
    assert "has its 2 workers" in plait(*join, cluster.secret).stderr
    with cluster.connect() as db:
        for address in (cluster.address, value(db, "SELECT min(address) FROM plait.workers")):
            for opening in (b"GET / HTTP/1.1\r\n\r\n", b"PLAITNET", b"\x16"):
                host, port = address.split(":")
                with socket.create_connection((host, port), timeout=10) as stranger:
                    stranger.sendall(opening.ljust(64, b"\0"))
                    heard = b""
                    try:
                        while more := stranger.recv(4096):
                            heard += more
                    except ConnectionResetError:
                        pass
                # At most a challenge, and zeros for a refusal.
                assert not heard[32:].strip(b"\0")
        assert value(db, SUM) == TOTAL


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_worker_is_named_and_the_rest_goes_on(cluster, how):
    with cluster.connect() as db, cluster.connect() as caught:
        alive, lost = key_on(db, 1), key_on(db, 2)
        db.execute("CREATE TABLE notes (n integer) DISTRIBUTED RANDOMLY")
        caught.execute("BEGIN")
        caught.execute("UPDATE accounts SET balance = 0 WHERE id IN (%s, %s)", [alive, lost])
        cluster.workers[1].process.send_signal(how)
        started = time.monotonic()
        for sql in (SUM, BALANCE % lost):
            with pytest.raises(psycopg.errors.ConnectionFailure, match="worker 2 at 127.0.0.1"):
                db.execute(sql)
        assert time.monotonic() - started < 10
        assert "worker 2" in plait(cluster.coordinator.directory, "-c", SUM).stderr
        assert value(db, "SELECT array_agg(state ORDER BY worker) FROM plait.workers") == [
            "up",
            "down",
        ]
        assert value(db, f"{SUM} WHERE id = {alive}") == 1000
        for number in range(10):
            db.execute("INSERT INTO notes VALUES (%s)", [number])

        if how == signal.SIGKILL:
            cluster.workers[1].stop()
            cluster.workers[1].start()
        cluster.workers[1].process.send_signal(signal.SIGCONT)
        cluster.wait()
        with pytest.raises(psycopg.errors.ConnectionFailure, match="worker 2"):
            caught.execute("COMMIT")
        assert db.execute("UPDATE accounts SET balance = balance").rowcount == 100
        assert value(db, "SELECT count(*) FROM notes") == 10
        assert value(db, SUM) == TOTAL


@pytest.mark.parametrize("who", ["client", "coordinator", "worker"])
def test_a_query_stops_and_its_files_go_when_someone_does(cluster, who):
    with cluster.connect() as db:
        db.execute(BIG)
    address = f"postgresql://admin@127.0.0.1:{cluster.port}/plait"
    with subprocess.Popen(["psql", "-X", address, "-c", ENDLESS], stderr=subprocess.PIPE) as client:
        try:
            eventually(lambda: all(len(worker.temporary_files()) > 1 for worker in cluster.workers))
            gone = {"coordinator": cluster.coordinator, "worker": cluster.workers[1]}.get(who)
            (gone.process if gone else client).kill()
            complaint = client.communicate(timeout=10)[1]
        finally:
            client.kill()
    assert who != "worker" or b"worker 2" in complaint
    eventually(lambda: not cluster.workers[0].temporary_files())

    def is_idle():
        def ticks():
            with open(f"/proc/{cluster.workers[0].process.pid}/stat") as stat:
                return sum(map(int, stat.read().split()[13:15]))

        before = ticks()
        time.sleep(0.3)
        return ticks() - before < 3

    eventually(is_idle)


STEPS = [
    (0, "before-prepare", False),
    (0, "before-decision", False),
    (0, "after-decision", True),
    (0, "during-commit", True),
    *((node, "before-vote", False) for node in (1, 2)),
    *((node, "after-prepare", False) for node in (1, 2)),
    *(
        (node, step, True)
        for node in (1, 2)
        for step in ("after-vote", "before-commit", "after-commit")
    ),
]


def test_a_transfer_is_whole_whoever_dies_at_whichever_step(cluster):
    with cluster.connect() as db:
        source, target = key_on(db, 1), key_on(db, 2)
    moved = 0
    for position, step, commits in STEPS:
        node = cluster.nodes[position]
        node.stop()
        node.start(crash_at=step)
        cluster.wait()
        with cluster.connect() as db:
            try:
                transfer(db, f"{position} {step}", source, target)
                assert commits, step
            except psycopg.OperationalError:
                pass
        assert node.process.wait(30) == -signal.SIGABRT, step
        # The other worker must remember its promise too.
        if step in ("after-decision", "before-decision"):
            cluster.workers[0].stop()
            cluster.workers[0].start()
        node.start()
        cluster.wait()
        moved += commits
        with cluster.connect() as db:
            balances = [value(db, BALANCE, account) for account in (source, target)]
            assert balances == [1000 - moved, 1000 + moved], (position, step)
    with cluster.connect() as db:
        decisions = "SELECT value FROM plait.counters WHERE name = 'open_commit_decisions'"
        eventually(lambda: value(db, decisions) == 0)


def test_every_snapshot_keeps_the_total_while_nodes_are_killed(cluster):
    with transferring(cluster) as acknowledged:
        for position, step, _ in STEPS:
            done, node = len(acknowledged), cluster.nodes[position]
            eventually(lambda done=done: len(acknowledged) > done + 5)
            node.stop()
            node.start(crash_at=step).process.wait(60)
            node.start()


def test_a_serial_column_never_repeats_after_a_crash(cluster):
    insert, seen = "INSERT INTO numbered (v) VALUES (0) RETURNING n", set()
    with cluster.connect() as db:
        db.execute("CREATE TABLE numbered (n serial, v integer)")
    for _ in range(3):
        with cluster.connect() as db:
            seen |= {value(db, insert) for _ in range(40)}
        cluster.coordinator.stop()
        cluster.coordinator.start()
        cluster.wait()
    assert len(seen) == 120


def test_the_counter_agrees_with_the_sockets(cluster):
    def on_sockets():
        """Each byte between nodes is received by one of them."""
        table = subprocess.check_output(["ss", "-tinpOH"], text=True).splitlines()
        nodes = [f"pid={node.process.pid}," for node in cluster.nodes]
        own = [line for line in table if any(node in line for node in nodes)]
        between = "".join(line for line in own if f":{cluster.port} " not in line)
        return sum(map(int, re.findall(r"bytes_received:(\d+)", between)))

    counter = "SELECT value FROM plait.counters WHERE name = 'shuffle_bytes'"
    with cluster.connect() as db:
        db.execute(BIG)
        for sql in (
            "SELECT count(*), max(b.h) FROM big a JOIN big b USING (i) WHERE a.h < '8'",
            "SELECT count(DISTINCT h) FROM big",
            "UPDATE big SET i = -i WHERE h < '1'",
        ):
            before = value(db, counter), on_sockets()
            db.execute(sql)
            counted, seen = value(db, counter) - before[0], on_sockets() - before[1]
            assert seen > 50_000 and counted == pytest.approx(seen, abs=1000), sql
