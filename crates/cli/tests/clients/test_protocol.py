"""PostgreSQL's protocol on a bare socket: portals, bad messages and limits."""

import struct
from contextlib import ExitStack, closing

import pytest
from servers import rows, scalar, wait_until
from wire import (
    FLUSH,
    SYNC,
    Wire,
    bind,
    close_statement,
    describe_statement,
    execute,
    message,
    parse,
    query,
    startup,
)

IN_ORDER = "SELECT id FROM t ORDER BY id"


@pytest.fixture
def dial(db):
    """Opens sockets, which are closed before `db` drops the tables."""
    with ExitStack() as stack:

        def dial(server, login=True):
            wire = stack.enter_context(closing(Wire(server)))
            if login:
                replies = wire.login()
                assert replies.kinds.endswith("Z"), replies
            return wire

        yield dial


@pytest.fixture
def wire(server, db, dial):
    db.execute("CREATE TABLE t (id integer PRIMARY KEY)")
    db.execute("INSERT INTO t VALUES (1), (2), (3), (4), (5)")
    return dial(server)


def test_login_reports_settings_and_a_key(server, dial):
    replies = dial(server, login=False).login()
    settings = dict(body.decode().split("\0")[:2] for body in replies.bodies("S"))
    expected = {
        "client_encoding": "UTF8",
        "server_encoding": "UTF8",
        "DateStyle": "ISO, MDY",
        "IntervalStyle": "postgres",
        "TimeZone": "UTC",
        "integer_datetimes": "on",
        "standard_conforming_strings": "on",
    }
    assert {name: settings.get(name) for name in expected} == expected
    assert settings["server_version"].startswith("15.")
    assert [len(key) for key in replies.bodies("K")] == [8]
    assert replies[-1] == ("Z", b"I")


@pytest.mark.parametrize("user", ["admin", "stranger"])
def test_a_wrong_password_and_an_unknown_user_look_alike(server, dial, user):
    replies = dial(server, login=False).login(user, "wrong")
    assert (replies.kinds, replies.sqlstates) == ("E", ["28P01"])


def test_a_query_cannot_stand_in_for_the_password(server, db, dial):
    wire = dial(server, login=False)
    wire.send(startup())
    assert wire.read(until="R").kinds == "R"
    wire.send(query("CREATE TABLE t (id integer)"))
    assert wire.read().kinds in ("E", "")
    assert rows(db, "SELECT 1 FROM information_schema.tables WHERE table_name = 't'") == []


def test_a_portal_gives_its_rows_in_parts(wire):
    replies = wire.exchange(parse(IN_ORDER), bind(), *[execute(limit=2)] * 3, SYNC)
    assert replies.kinds == "12DDsDDsDCZ"
    assert replies.integers == [1, 2, 3, 4, 5]


def test_portals_last_as_long_as_their_transaction(wire):
    wire.exchange(query("BEGIN"))
    wire.exchange(parse(IN_ORDER), bind(portal="a"), bind(portal="b"), SYNC)
    assert wire.exchange(execute("a", 2), SYNC).integers == [1, 2]
    assert wire.exchange(execute("b", 1), SYNC).integers == [1]
    assert wire.exchange(query("DELETE FROM t WHERE id = 4")).kinds == "CZ"
    assert wire.exchange(execute("a"), SYNC).integers == [3, 4, 5]
    wire.exchange(query("COMMIT"))
    assert wire.exchange(execute("b", 1), SYNC).sqlstates == ["34000"]


def test_a_row_limit_does_not_cut_a_write_short(wire, db):
    replies = wire.exchange(parse("DELETE FROM t RETURNING id"), bind(), execute(limit=2), SYNC)
    assert replies.kinds == "12DDsZ"
    assert scalar(db, "SELECT count(*) FROM t") == 0


def test_describing_a_statement_does_not_run_it(wire, db):
    replies = wire.exchange(parse("DELETE FROM t WHERE id > $1"), describe_statement(), SYNC)
    assert replies.kinds == "1tnZ"
    assert replies.bodies("t") == [struct.pack("!hi", 1, 23)]
    assert scalar(db, "SELECT count(*) FROM t") == 5


def test_each_column_has_its_own_format(wire):
    sql = "SELECT id AS a, id AS b FROM t WHERE id = $1"
    three = struct.pack("!i", 3)
    replies = wire.exchange(
        parse(sql), bind(three, binary=True, result_formats=[0, 1]), execute(), SYNC
    )
    assert replies.rows == [[b"3", three]]


def test_flush_sends_replies_without_a_sync(wire):
    wire.send(parse(IN_ORDER), bind(), execute(limit=1), FLUSH)
    assert wire.read(until="sE").kinds == "12Ds"


def test_empty_queries(wire):
    assert wire.exchange(query(" ; -- nothing")).kinds == "IZ"
    assert wire.exchange(parse(""), bind(), execute(), SYNC).kinds == "12IZ"


def test_after_an_error_messages_are_skipped_until_sync(wire):
    replies = wire.exchange(parse("SELEC"), parse("DELETE FROM t"), bind(), execute(), SYNC)
    assert (replies.kinds, replies.sqlstates) == ("EZ", ["42601"])
    assert wire.exchange(query(IN_ORDER)).integers == [1, 2, 3, 4, 5]


BY_KEY = parse("SELECT id FROM t WHERE id = $1")
MISTAKES = {
    "unknown statement": ([bind(statement="s")], "26000"),
    "closed statement": (
        [parse(IN_ORDER, "s"), close_statement("s"), bind(statement="s")],
        "26000",
    ),
    "name in use": ([parse(IN_ORDER, "s"), parse(IN_ORDER, "s")], "42P05"),
    "unknown portal": ([execute("p")], "34000"),
    "two statements": ([parse("SELECT 1; SELECT 2")], "42601"),
    "too few parameters": ([BY_KEY, bind(), execute()], "08P01"),
    "too many formats": ([BY_KEY, bind(b"1", result_formats=[0, 0]), execute()], "08P01"),
    "bad text": ([BY_KEY, bind(b"one"), execute()], "22P02"),
    "bad binary": ([BY_KEY, bind(b"12345", binary=True), execute()], "22P03"),
    "bad UTF-8": ([parse("SELECT $1::text AS v"), bind(b"\xff"), execute()], "22021"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_an_error_and_the_connection_goes_on(wire, mistake):
    messages, sqlstate = MISTAKES[mistake]
    assert wire.exchange(*messages, SYNC).sqlstates == [sqlstate]
    assert wire.exchange(query("SELECT 1")).integers == [1]


MALFORMED = {
    "unknown kind": message(b"?"),
    "length below its own size": b"Q" + struct.pack("!i", 3),
    "negative length": b"Q" + struct.pack("!i", -1),
    "query without its end": message(b"Q", b"SELECT 1"),
    "empty parse": message(b"P"),
    "parse short of its types": message(b"P", b"\0SELECT 1\0" + struct.pack("!h", 9)),
    "bind short of its value": message(b"B", b"\0\0" + struct.pack("!hhi", 0, 1, 1 << 30)),
    "bind with a negative count": message(b"B", b"\0\0" + struct.pack("!h", -2)),
    "describe of no known kind": message(b"D", b"?\0"),
    "execute without a limit": message(b"E", b"\0"),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_message_harms_nobody_else(server, db, dial, case):
    wire = dial(server)
    replies = wire.exchange(parse("SELECT 1"), bind(), MALFORMED[case], SYNC)
    # An error, the end of the connection, or both.
    assert replies.kinds.lstrip("12") in ("EZ", "E", "")
    assert scalar(db, "SELECT 1") == 1
    assert "panicked" not in server.log()


BAD_OPENINGS = {
    "HTTP": b"GET / HTTP/1.1\r\n\r\n",
    "zero length": bytes(8),
    "huge length": struct.pack("!ii", 1 << 30, 3 << 16),
    "unknown version": startup(version=9 << 16),
    "no user": message(b"", struct.pack("!i", 3 << 16) + b"\0"),
}


@pytest.mark.parametrize("case", BAD_OPENINGS)
def test_a_bad_opening_ends_the_connection(server, db, dial, case):
    wire = dial(server, login=False)
    wire.send(BAD_OPENINGS[case])
    assert wire.read().kinds in ("E", "")
    assert scalar(db, "SELECT 1") == 1


@pytest.mark.plait_only
def test_an_oversized_message_is_refused_by_its_header(start_server, dial):
    server = start_server(max_message_size="1MB")
    wire = dial(server)
    fitting = bind(b"x" * 900_000)
    replies = wire.exchange(parse("SELECT length($1::text) AS n"), fitting, execute(), SYNC)
    assert replies.integers == [900_000]
    wire.send(b"Q" + struct.pack("!i", 2 << 20))
    assert wire.read().sqlstates in (["54000"], ["08P01"])
    assert dial(server).exchange(query("SELECT 1")).integers == [1]


def test_timeouts_end_slow_logins_and_idle_transactions_only(start_server, dial):
    server = start_server(login_timeout="2s", idle_in_transaction_session_timeout="1s")
    idle, in_transaction = dial(server), dial(server)
    silent, halfway = dial(server, login=False), dial(server, login=False)
    halfway.send(startup())
    idle.exchange(query("CREATE TABLE t (id integer PRIMARY KEY)"))
    replies = in_transaction.exchange(query("BEGIN; INSERT INTO t VALUES (1)"))
    assert replies[-1] == ("Z", b"T")

    assert in_transaction.read().sqlstates == ["25P03"]
    assert silent.read().kinds in ("E", "")
    assert halfway.read().kinds in ("RE", "R")
    # The row is gone and so is its lock.
    assert idle.exchange(query("INSERT INTO t VALUES (1)")).bodies("C") == [b"INSERT 0 1\0"]


def test_the_connection_limit(start_server, dial):
    server = start_server(max_connections=3)
    admitted = [dial(server) for _ in range(3)]
    assert dial(server, login=False).login().sqlstates == ["53300"]
    assert admitted[0].exchange(query("SELECT 1")).integers == [1]

    def gets_in():
        with closing(Wire(server)) as wire:
            return wire.login().kinds.endswith("Z")

    admitted[0].close()
    wait_until(gets_in, "the closed connection's place")


def test_a_dropped_connection_rolls_back(wire, db):
    assert wire.exchange(query("BEGIN; DELETE FROM t WHERE id = 1"))[-1] == ("Z", b"T")
    wire.close()
    assert db.execute("UPDATE t SET id = 0 WHERE id = 1").rowcount == 1


def test_a_connection_dropped_during_copy_loads_nothing(wire, db):
    wire.send(query("COPY t FROM STDIN"))
    assert wire.read(until="GE").kinds == "G"
    wire.send(message(b"d", b"6\n7\n"))
    wire.close()
    db.execute("INSERT INTO t VALUES (6)")
    assert rows(db, "SELECT id FROM t WHERE id > 5") == [(6,)]


def test_only_the_right_key_cancels(server, wire, db, dial):
    waiter = dial(server, login=False)
    [key] = waiter.login().bodies("K")

    def cancel(key):
        request = dial(server, login=False)
        request.send(message(b"", struct.pack("!hh", 1234, 5678) + key))
        assert request.read() == []

    def wait_for_row(id):
        wire.exchange(query(f"BEGIN; SELECT id FROM t WHERE id = {id} FOR UPDATE"))
        waiter.send(query(f"DELETE FROM t WHERE id = {id}"))
        server.wait_for_lock_waiters(db, 1)

    wait_for_row(1)
    cancel(key[:-1] + bytes([key[-1] ^ 1]))
    wire.exchange(query("COMMIT"))
    assert waiter.read(until="Z").kinds == "CZ"

    wait_for_row(2)
    cancel(key)
    assert waiter.read(until="Z").sqlstates == ["57014"]


def test_clients_that_stop_reading_stall_nobody(server, db, dial):
    db.execute("CREATE TABLE t (id integer PRIMARY KEY, pad text)")
    db.execute("INSERT INTO t SELECT n, repeat('x', 200) FROM generate_series(1, 1000) AS s (n)")
    for _ in range(4):
        wire = dial(server)
        # 200 GB: a first row can only come from a server that streams.
        wire.send(query("SELECT a.pad, b.id AS b, c.id AS c FROM t a, t b, t c"))
        assert wire.read(until="DE").kinds == "TD"

    with server.connect() as other:
        assert other.execute("UPDATE t SET pad = '' WHERE id = 1").rowcount == 1
        assert scalar(other, "SELECT count(*) FROM t WHERE pad <> ''") == 999


def test_a_write_whose_rows_cannot_be_sent_is_undone(db, wire):
    add = parse("INSERT INTO t VALUES (6) RETURNING *", "add")
    assert not wire.exchange(add, describe_statement("add"), SYNC).sqlstates
    refused = wire.exchange(bind(statement="add", result_formats=(0, 0)), execute(), SYNC)
    assert refused.sqlstates == ["08P01"]
    db.execute("ALTER TABLE t ADD note text")
    assert wire.exchange(bind(statement="add"), execute(), SYNC).sqlstates == ["0A000"]
    assert scalar(db, "SELECT count(*) FROM t") == 5


def test_a_list_is_not_rounded_to_the_column_that_it_meets(db, wire):
    db.execute("CREATE TABLE u AS SELECT 1.23::numeric(10,2) AS price")
    count = parse("SELECT count(*) FROM u WHERE price = ANY($1)")
    for text, expected in [(b"{1.234}", 0), (b"{1.230}", 1), (b"{1}", 0), (b"{NULL,1.23}", 1)]:
        assert wire.exchange(count, bind(text), execute(), SYNC).integers == [expected]
