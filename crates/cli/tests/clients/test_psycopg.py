"""Statements, transactions, cursors, COPY and settings through psycopg 3."""

from concurrent.futures import ThreadPoolExecutor, wait
from datetime import date
from decimal import Decimal

import psycopg
import pytest
from psycopg import errors
from psycopg.pq import TransactionStatus
from psycopg.types import TypeInfo
from servers import rows, scalar

INSERT = "INSERT INTO t (id) VALUES (%s)"


@pytest.fixture(autouse=True)
def table(db):
    db.execute("CREATE TABLE t (id integer PRIMARY KEY, note text)")


def ids(connection):
    return [id for (id,) in rows(connection, "SELECT id FROM t ORDER BY id")]


def fill(connection, count):
    connection.execute(f"INSERT INTO t (id) SELECT n FROM generate_series(1, {count}) AS s (n)")


def test_parameter_types_are_inferred(db):
    db.execute(
        "CREATE TABLE u (b bigint, price numeric(6,2), day date, token uuid, list integer[])"
    )
    expected = {
        "INSERT INTO u VALUES ($1, $2, $3, $4, $5)": "int8 numeric date uuid int4[]",
        "UPDATE t SET note = $2 WHERE id = $1": "int4 text",
        "UPDATE u SET b = b + $1 WHERE day BETWEEN $2 AND $3": "int8 date date",
        "DELETE FROM t WHERE id IN ($1, $2) OR note LIKE $3": "int4 int4 text",
        "SELECT id FROM t WHERE id = ANY($1)": "int4[]",
        "SELECT id FROM t ORDER BY id LIMIT $1 OFFSET $2": "int8 int8",
        "SELECT id FROM t WHERE id IN (SELECT b FROM u WHERE price > $1)": "numeric",
        "SELECT $1::smallint AS a, $2 AS b": "int2 text",
    }

    def inferred(sql):
        prepared = db.pgconn.prepare(b"", sql.encode())
        assert not prepared.error_message, sql
        description = db.pgconn.describe_prepared(b"")
        for oid in map(description.param_type, range(description.nparams)):
            info = db.adapters.types[oid]
            yield info.name if oid == info.oid else f"{info.name}[]"

    assert {sql: " ".join(inferred(sql)) for sql in expected} == expected


def test_untyped_text_takes_the_type_of_its_place(db):
    db.execute("CREATE TABLE u (n integer, price numeric(6,2), day date, ok boolean)")
    db.execute("INSERT INTO u VALUES (%s, %s, %s, %s)", ["7", "1.005", "2024-02-29", "yes"])
    found = rows(db, "SELECT * FROM u WHERE n = %s AND day > %s", ["7", "2024-01-01"])
    assert found == [(7, Decimal("1.01"), date(2024, 2, 29), True)]


def test_lists_and_nulls_as_parameters(db):
    fill(db, 5)
    assert rows(db, "SELECT id FROM t WHERE id = ANY(%s) ORDER BY id", [[2, 4, 9]]) == [(2,), (4,)]
    assert rows(db, "SELECT id FROM t WHERE id = ANY(%s)", [[]]) == []
    assert rows(db, "SELECT id FROM t WHERE id = %s", [None]) == []
    assert rows(db, "SELECT id FROM t WHERE id = %s", [2**40]) == []


def test_a_prepared_statement_outlives_changes_to_its_table(db, connect):
    def note():
        return scalar(db, "SELECT note FROM t WHERE id = %s", [1], prepare=True)

    db.execute("INSERT INTO t VALUES (1, 'old')")
    assert [note(), note(), note()] == ["old"] * 3
    connect().execute(
        "DROP TABLE t; CREATE TABLE t (note text, id integer); INSERT INTO t VALUES ('new', 1)"
    )
    assert note() == "new"


def test_prepared_statements_are_deallocated_by_name_and_all_at_once(connect):
    connection = connect(autocommit=False, prepare_threshold=0)
    connection.prepared_max = 2
    for _ in range(2):
        assert [scalar(connection, f"SELECT {n} + %s AS n", [1]) for n in range(4)] == [1, 2, 3, 4]
        connection.rollback()


def test_executemany_counts_and_returns_rows(db):
    cursor = db.cursor()
    cursor.executemany(INSERT, [(n,) for n in range(200)])
    assert cursor.rowcount == 200
    cursor.executemany("DELETE FROM t WHERE id = %s RETURNING id", [(3,), (5,)], returning=True)
    assert [result.fetchall() for result in cursor.results()] == [[(3,)], [(5,)]]
    assert len(ids(db)) == 198


def test_executemany_is_all_or_nothing(db):
    with pytest.raises(errors.UniqueViolation):
        db.cursor().executemany(INSERT, [(1,), (2,), (1,), (3,)])
    assert ids(db) == []


def test_a_pipeline_commits_at_each_sync(db):
    with db.pipeline() as pipeline:
        db.execute(INSERT, [1])
        pipeline.sync()
        with pytest.raises(errors.UniqueViolation):
            db.execute(INSERT, [2])
            db.execute(INSERT, [1])
            pipeline.sync()
        pipeline.sync()
        db.execute(INSERT, [3])
        seen = db.execute("SELECT id FROM t ORDER BY id")
    assert seen.fetchall() == [(1,), (3,)]
    assert ids(db) == [1, 3]


def test_several_statements_give_several_results(db):
    cursor = db.execute("INSERT INTO t VALUES (1, ';'); SELECT note FROM t; DELETE FROM t")
    tags = [result.statusmessage for result in cursor.results()]
    assert tags == ["INSERT 0 1", "SELECT 1", "DELETE 1"]


@pytest.mark.parametrize(
    ("script", "sqlstate", "kept", "status"),
    [
        ("{1}; {2}; {1}; {3}", "23505", [], "IDLE"),
        ("{1}; COMMIT; {2}; {1}", "23505", [1], "IDLE"),
        ("BEGIN; {1}; COMMIT; {2}; {1}", "23505", [1], "IDLE"),
        ("{1}; BEGIN; {2}; {1}; COMMIT", "23505", [], "INERROR"),
        ("{1}; COMMIT; SELEC", "42601", [], "IDLE"),
    ],
)
def test_several_statements_are_one_transaction(db, script, sqlstate, kept, status):
    with pytest.raises(psycopg.Error) as raised:
        db.execute(script.format(*(INSERT % n for n in range(4))))
    assert raised.value.sqlstate == sqlstate
    assert db.info.transaction_status.name == status
    db.rollback()
    assert ids(db) == kept


def test_transaction_status(db, connect):
    connection = connect(autocommit=False)
    assert connection.info.transaction_status == TransactionStatus.IDLE
    connection.execute(INSERT, [1])
    assert connection.info.transaction_status == TransactionStatus.INTRANS
    assert ids(db) == []
    with pytest.raises(errors.SyntaxError):
        connection.execute("SELEC")
    assert connection.info.transaction_status == TransactionStatus.INERROR
    with pytest.raises(errors.InFailedSqlTransaction):
        connection.execute("SELECT 1")
    assert connection.execute("COMMIT").statusmessage == "ROLLBACK"
    assert connection.info.transaction_status == TransactionStatus.IDLE
    assert ids(db) == []


def test_nested_transactions(db):
    with db.transaction():
        db.execute(INSERT, [1])
        with pytest.raises(errors.UniqueViolation), db.transaction():
            db.execute(INSERT, [2])
            db.execute(INSERT, [1])
        db.execute(INSERT, [3])
    assert ids(db) == [1, 3]


def test_the_default_is_read_committed(db, connect):
    reader = connect(autocommit=False)
    assert ids(reader) == []
    db.execute(INSERT, [1])
    assert ids(reader) == [1]
    assert scalar(reader, "SHOW transaction_isolation") == "read committed"


def test_isolation_and_read_only_can_be_chosen(db, connect):
    fill(db, 1)
    connection = connect(autocommit=False)
    connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
    assert ids(connection) == [1]
    db.execute("UPDATE t SET note = 'first'")
    with pytest.raises(errors.SerializationFailure):
        connection.execute("UPDATE t SET note = 'second'")
    connection.rollback()
    connection.read_only = True
    with pytest.raises(errors.ReadOnlySqlTransaction):
        connection.execute(INSERT, [2])


@pytest.mark.parametrize("binary", [False, True])
def test_a_named_cursor(db, binary):
    fill(db, 250)
    with db.transaction(), db.cursor("numbers", binary=binary) as cursor:
        cursor.execute("SELECT id FROM t WHERE id > %s ORDER BY id", [10])
        assert [column.name for column in cursor.description] == ["id"]
        assert cursor.fetchone() == (11,)
        assert cursor.fetchmany(2) == [(12,), (13,)]
        db.execute("DELETE FROM t WHERE id > 100")
        cursor.scroll(7)
        assert [id for (id,) in cursor] == list(range(21, 251))
        assert cursor.fetchall() == []


def test_a_cursor_needs_its_transaction(db):
    with pytest.raises(errors.NoActiveSqlTransaction):
        db.execute("DECLARE c CURSOR FOR SELECT id FROM t")
    with db.transaction():
        db.execute("DECLARE c CURSOR FOR SELECT id FROM t")
    with pytest.raises(errors.InvalidCursorName):
        db.execute("FETCH 1 FROM c")


@pytest.mark.parametrize(
    ("options", "data"),
    [
        ("", b'1\ta,"b"\\nc\n2\t\\N\n3\t\n'),
        ("(FORMAT csv)", b'1,"a,""b""\nc"\n2,\n3,""\n'),
        ("(FORMAT csv, HEADER, DELIMITER '|', NULL '-')", b'id|note\n1|"a,""b""\nc"\n2|-\n3|\n'),
    ],
    ids=["text", "csv", "csv with options"],
)
def test_copy_in_a_byte_at_a_time_and_out(db, options, data):
    cursor = db.cursor()
    with cursor.copy(f"COPY t FROM STDIN {options}") as copy:
        for byte in data:
            copy.write(bytes([byte]))
    assert rows(db, "SELECT * FROM t ORDER BY id") == [(1, 'a,"b"\nc'), (2, None), (3, "")]
    with cursor.copy(f"COPY (SELECT * FROM t ORDER BY id) TO STDOUT {options}") as copy:
        assert b"".join(copy) == data
    assert cursor.rowcount == 3


def test_copy_fills_the_columns_left_out_and_rolls_back(db):
    db.execute("CREATE TABLE u (id serial, note text, n integer DEFAULT 7)")
    with db.transaction(force_rollback=True):
        with db.cursor().copy("COPY u (note) FROM STDIN") as copy:
            copy.write("a\nb")
        assert rows(db, "SELECT * FROM u ORDER BY id") == [(1, "a", 7), (2, "b", 7)]
    assert rows(db, "SELECT * FROM u") == []


@pytest.mark.parametrize(
    ("format", "data", "sqlstate"),
    [
        ("text", b"1\ta\nx\tb\n", "22P02"),
        ("text", b"1\ta\n2\n", "22P04"),
        ("text", b"1\ta\n2\t\xff\n", "22021"),
        ("csv", b"1,a\n1,b\n", "23505"),
        ("csv", b'1,a\n2,"open\n', "22P04"),
        ("binary", b"this is not the signature", "22P04"),
    ],
)
def test_a_failed_copy_loads_nothing(db, format, data, sqlstate):
    with pytest.raises(psycopg.Error) as raised:
        with db.cursor().copy(f"COPY t FROM STDIN (FORMAT {format})") as copy:
            copy.write(data)
    assert raised.value.sqlstate == sqlstate
    assert ids(db) == []


def test_a_copy_that_the_client_gives_up_loads_nothing(db):
    with pytest.raises(LookupError), db.cursor().copy("COPY t FROM STDIN") as copy:
        copy.write("1\ta\n")
        raise LookupError
    assert ids(db) == []


ENDLESS = "SELECT sum(a.id % (b.id + c.id + d.id + e.id)) FROM t a, t b, t c, t d, t e"


def test_cancelling_a_running_query(db):
    fill(db, 200)
    with ThreadPoolExecutor() as pool:
        query = pool.submit(db.execute, ENDLESS)
        # A request that overtakes the query has nothing to cancel.
        while wait([query], timeout=0.3).not_done:
            db.cancel_safe()
    assert isinstance(query.exception(), errors.QueryCanceled)
    assert len(ids(db)) == 200


def test_timeouts(db, connect):
    fill(db, 200)
    with pytest.raises(errors.QueryCanceled):
        connect(options="-c statement_timeout=200").execute(ENDLESS)
    waiter = connect()
    waiter.execute("SET lock_timeout = '50ms'")
    with db.transaction(), pytest.raises(errors.LockNotAvailable):
        db.execute("DELETE FROM t WHERE id = 1")
        waiter.execute("DELETE FROM t WHERE id = 1")


@pytest.mark.parametrize("extended", [False, True], ids=["simple", "extended"])
def test_sqlstates(db, extended):
    db.execute("INSERT INTO t VALUES (1, 'one')")
    db.execute("CREATE TABLE u (id integer REFERENCES t, n smallint CHECK (n > 0), s varchar(2))")
    expected = {
        "SELEC 1": "42601",
        "SELECT * FROM missing": "42P01",
        "SELECT missing FROM t": "42703",
        "SELECT missing(1)": "42883",
        "CREATE TABLE t (id integer)": "42P07",
        "INSERT INTO t VALUES (1)": "23505",
        "INSERT INTO t VALUES (NULL)": "23502",
        "INSERT INTO u (id) VALUES (2)": "23503",
        "INSERT INTO u (n) VALUES (0)": "23514",
        "INSERT INTO u (n) VALUES (40000)": "22003",
        "INSERT INTO u (s) VALUES ('long')": "22001",
        "SELECT id / (id - 1) FROM t": "22012",
        "SELECT note::integer FROM t": "22P02",
        "SHOW no_such_setting": "42704",
    }

    def sqlstate(sql):
        with pytest.raises(psycopg.Error) as raised:
            db.execute(sql, binary=extended)
        return raised.value.sqlstate

    assert {sql: sqlstate(sql) for sql in expected} == expected


def test_an_error_has_its_fields(db):
    fill(db, 1)
    with pytest.raises(errors.UniqueViolation) as raised:
        db.execute(INSERT, [1])
    fields = raised.value.diag
    assert fields.severity == "ERROR"
    assert '"t_pkey"' in fields.message_primary
    assert fields.message_detail == "Key (id)=(1) already exists."


def test_settings_that_drivers_show(db):
    expected = {
        "client_encoding": "UTF8",
        "server_encoding": "UTF8",
        "DateStyle": "ISO, MDY",
        "TimeZone": "UTC",
        "standard_conforming_strings": "on",
        "transaction isolation level": "read committed",
        "transaction_read_only": "off",
    }
    assert {name: scalar(db, f"SHOW {name}") for name in expected} == expected
    assert int(scalar(db, "SHOW server_version_num")) == db.info.server_version
    assert scalar(db, "SELECT version()").startswith("PostgreSQL 15.")
    identity = "SELECT current_user AS u, current_database() AS d, current_schema() AS s"
    assert rows(db, identity) == [("admin", "plait", "public")]
    assert scalar(db, "SELECT pg_backend_pid()") == db.info.backend_pid


def test_settings_that_drivers_set(db):
    for setting in [
        "client_encoding TO 'UTF8'",
        "DateStyle = 'ISO'",
        "extra_float_digits = 3",
        "TIME ZONE 'UTC'",
        "search_path TO public",
        "client_min_messages = warning",
    ]:
        assert db.execute(f"SET {setting}").statusmessage == "SET"


def test_a_setting_belongs_to_its_connection(db, connect):
    connection = connect(application_name="first")
    assert scalar(connection, "SHOW application_name") == "first"
    connection.execute("SET application_name = 'second'")
    assert connection.info.parameter_status("application_name") == "second"
    assert scalar(connection, "SELECT current_setting('application_name')") == "second"
    assert scalar(db, "SHOW application_name") == ""

    with connection.transaction():
        connection.execute("SET LOCAL lock_timeout = '2s'")
        assert scalar(connection, "SHOW lock_timeout") == "2s"
    assert scalar(connection, "SHOW lock_timeout") == "0"


def test_discard_all_resets_a_pooled_connection(connect):
    connection = connect()
    connection.execute("SET lock_timeout = '2s'; CREATE TEMP TABLE scratch (id integer)")
    connection.execute("DISCARD ALL")
    assert scalar(connection, "SHOW lock_timeout") == "0"
    with pytest.raises(errors.UndefinedTable):
        connection.execute("SELECT * FROM scratch")


def test_looking_up_types(db):
    info = TypeInfo.fetch(db, "text")
    assert (info.oid, info.array_oid) == (25, 1009)
    assert TypeInfo.fetch(db, "hstore") is None
