"""What an operator sees: listeners, metrics, logs, sessions, and stopping."""

import http.client
import json
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

import psycopg
import pytest
from psycopg.rows import dict_row
from servers import FREE_PORT, HOST, PATIENCE, Plait, plait_binary, rows, run, scalar, wait_until

pytestmark = pytest.mark.plait_only

CREATE = "CREATE TABLE t (id integer PRIMARY KEY, note text); INSERT INTO t VALUES (4711, '')"


@pytest.fixture(scope="module")
def server_options():
    return {"metrics": FREE_PORT, "slow_query": "10min"}


def get(server, path):
    with closing(http.client.HTTPConnection(HOST, server.metrics_port, timeout=PATIENCE)) as client:
        client.request("GET", path)
        response = client.getresponse()
        return response.status, response.read().decode()


def counters(server):
    """The samples of the counters, from a page that must be in Prometheus's text format."""
    status, page = get(server, "/metrics")
    assert status == 200
    names = set(re.findall(r"^# TYPE (\S+) counter$", page, re.MULTILINE))
    samples = {}
    for line in page.splitlines():
        if line and not line.startswith("#"):
            sample = re.fullmatch(r"(([a-zA-Z_:][\w:]*)(?:\{.*\})?) (\S+)", line)
            assert sample, line
            value = float(sample[3])
            if sample[2] in names:
                samples[sample[1]] = value
    return samples


def test_health(server):
    assert get(server, "/health")[0] == 200
    assert get(server, "/elsewhere")[0] == 404


def test_metrics_count_work(server, db):
    before = counters(server)
    for _ in range(25):
        db.execute("SELECT 1")
    after = counters(server)
    assert all(after[name] >= value for name, value in before.items())
    assert 25 in [value - before.get(name, 0) for name, value in after.items()]


def test_only_the_listeners_asked_for_are_opened(start_server):
    server = start_server(flight=None)
    assert server.port
    assert (server.flight_port, server.metrics_port) == (None, None)
    server = start_server(listen=None)
    assert server.port is None
    assert server.remote_shell("SELECT 1 AS n").stdout == "n\n1\n"


def test_a_port_in_use_is_reported(tmp_path):
    with socket.create_server((HOST, 0)) as taken:
        address = f"{HOST}:{taken.getsockname()[1]}"
        done = run(*Plait(tmp_path, listen=address).command(), check=False, timeout=PATIENCE)
    assert done.returncode == 1
    assert address in done.stderr


def test_a_quick_query_is_not_logged(server, db):
    assert scalar(db, "SELECT 1 AS quick_column") == 1
    assert "slow query" not in server.log()
    assert "quick_column" not in server.log()


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_a_slow_query_is_logged_without_its_literals(start_server, log_format):
    server = start_server(slow_query="100ms", log_format=log_format)
    with ThreadPoolExecutor() as pool, server.connect() as waiter, server.connect() as holder:
        holder.execute(CREATE)
        with holder.transaction():
            holder.execute("SELECT id FROM t FOR UPDATE")
            slow = pool.submit(waiter.execute, "UPDATE t SET note = 'private' WHERE id = 4711")
            server.wait_for_lock_waiters(holder, 1)
            time.sleep(0.15)
        assert slow.result().rowcount == 1
    line = server.wait_for_log(r"^(?=.*slow query).*UPDATE t SET note.*$")[0]
    assert "private" not in line
    assert "= 4711" not in line

    assert server.stop() == 0
    if log_format == "json":
        _, logged = server.log().split("\nReady\n")
        records = [json.loads(line) for line in logged.splitlines()]
        assert records
        assert all(isinstance(record, dict) for record in records)


def test_sessions(server, db, connect, connect_flight):
    def sessions():
        found = db.cursor(row_factory=dict_row).execute("SELECT * FROM plait.sessions").fetchall()
        assert len({session["connection_id"] for session in found}) == len(found)
        return found

    def named(name):
        return next((s for s in sessions() if s["application_name"] == name), None)

    db.execute(CREATE)
    db.execute("CREATE USER analyst PASSWORD 'x'")
    flight = connect_flight(user="analyst", password="x")
    flight.cursor().execute("SELECT 1 AS n").fetchall()
    holder = connect(application_name="holder", autocommit=False)
    waiter = connect(application_name="waiter")
    idle = named("holder")
    assert idle["user_name"] == "admin"
    assert HOST in idle["client_address"]
    assert abs(idle["started"] - datetime.now(UTC)) < timedelta(hours=1)
    [analyst] = [session for session in sessions() if session["user_name"] == "analyst"]
    assert "postgres" in idle["protocol"].lower()
    assert "flight" in analyst["protocol"].lower()

    holder.execute("SELECT id FROM t FOR UPDATE")
    with ThreadPoolExecutor() as pool, holder:
        pool.submit(waiter.execute, "DELETE FROM t")
        server.wait_for_lock_waiters(db, 1)
        holding, waiting = named("holder"), named("waiter")
        blocked = scalar(db, "SELECT DISTINCT connection_id FROM plait.locks WHERE NOT granted")
    states = [session["state"] for session in (idle, holding, waiting)]
    assert states == ["idle", "idle in transaction", "active"]
    assert (waiting["connection_id"], waiting["query"]) == (blocked, "DELETE FROM t")
    wait_until(lambda: named("holder") is None, "the closed session to go")


def test_sigterm_stops_cleanly_whatever_clients_are_doing(start_server):
    server = start_server()
    with (
        ThreadPoolExecutor() as pool,
        closing(server.connect()) as idle,
        closing(server.connect(autocommit=False)) as holder,
        closing(server.connect(autocommit=False)) as waiter,
        socket.create_connection((HOST, server.port)),
        socket.create_connection((HOST, server.flight_port)),
        closing(server),
    ):
        idle.execute(CREATE)
        holder.execute("UPDATE t SET note = 'uncommitted'")
        pool.submit(waiter.execute, "DELETE FROM t")
        server.wait_for_lock_waiters(idle, 1)
        assert server.stop() == 0
        with pytest.raises(psycopg.OperationalError):
            holder.commit()

    run(plait_binary(), "check", server.data)
    server.start()
    with server.connect() as connection:
        assert rows(connection, "SELECT * FROM t") == [(4711, "")]
