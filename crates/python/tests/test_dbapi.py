"""DB-API 2.0: cursors, parameters, values, errors and transactions."""

import pickle
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import numpy
import pandas
import plaitdb
import pytest
from conftest import ids

MANY = "SELECT value FROM generate_series(1, 200000)"
EAST = timezone(timedelta(hours=5, minutes=30))


def test_a_cursor_gives_its_rows_once(con):
    cursor = con.cursor()
    assert (cursor.description, cursor.rowcount, cursor.connection) == (None, -1, con)
    cursor.execute("SELECT value FROM generate_series(1, 6)")
    cursor.arraysize = 2
    assert cursor.rowcount == 6
    assert cursor.fetchone() == (1,)
    assert cursor.fetchmany() == [(2,), (3,)]
    assert next(cursor) == (4,)
    assert cursor.fetchall() == [(5,), (6,)]
    assert (cursor.fetchone(), cursor.fetchall()) == (None, [])
    assert cursor.execute("UPDATE t SET note = 'x'").rowcount == 2
    with pytest.raises(plaitdb.ProgrammingError, match="not a query"):
        cursor.fetchone()
    cursor.close()
    with pytest.raises(plaitdb.InterfaceError):
        cursor.execute("SELECT 1")


def test_description(con):
    cursor = con.execute("SELECT id, note, 1.5::numeric(6,2) AS n, now(), 'a'::bytea AS b FROM t")
    assert [column[0] for column in cursor.description] == ["id", "note", "n", "now", "b"]
    kinds = [plaitdb.NUMBER, plaitdb.STRING, plaitdb.NUMBER, plaitdb.DATETIME, plaitdb.BINARY]
    assert [column[1] for column in cursor.description] == kinds
    assert cursor.description[0][1] != plaitdb.STRING
    assert cursor.description[2] == ("n", "numeric", None, None, 6, 2, None)


@pytest.mark.parametrize(
    ("sql", "parameters"),
    [
        ("SELECT ?, '?', ? -- ?\nLIMIT?", [7, "a", 1]),
        ("SELECT $2, '?', $1", ("a", 7)),
        ("SELECT :n::integer, '?', :word WHERE :n > 0", {"word": "a", "n": 7, "unused": object()}),
        ("SELECT $n, (ARRAY['?'])[1:n][1], $word FROM (SELECT 1 AS n) s", {"n": 7, "word": "a"}),
    ],
)
def test_styles_of_parameters(con, sql, parameters):
    assert con.execute(sql, parameters).fetchall() == [(7, "?", "a")]


@pytest.mark.parametrize(
    ("sql", "parameters", "cause"),
    [
        ("SELECT ?, ?", [1], "2 parameters, but 1"),
        ("SELECT ?", [1, 2], "1 parameters, but 2"),
        ("SELECT :a", {"b": 1}, '"a"'),
        ("SELECT ?", {"a": 1}, "in a sequence"),
        ("SELECT $a", [1], "in a mapping"),
        ("SELECT ?, $1", [1], "both"),
        ("SELECT ?", "a", "not in a str"),
        ("SELECT ?", {1}, "not in a set"),
        ("SELECT ?", [object()], "no SQL type"),
        ("SELECT ?", [[1, "a"]], "no common type"),
    ],
)
def test_bad_parameters_are_named(con, sql, parameters, cause):
    with pytest.raises(plaitdb.ProgrammingError, match=cause):
        con.execute(sql, parameters)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("boolean", True),
        ("bigint", -(2**63)),
        ("numeric(38,0)", 10**37),
        ("double precision", float("-inf")),
        ("numeric(30,10)", Decimal("-12345678901234567890.0123456789")),
        ("numeric(6,0)", Decimal("1E+3")),
        ("text", "'; DROP TABLE t; -- ü😀"),
        ("bytea", b"\x00\xff"),
        ("date", date(1, 1, 1)),
        ("time", time(23, 59, 59, 999999)),
        ("timestamp", datetime(1969, 12, 31, 23, 59, 59, 1)),
        ("timestamptz", datetime(2024, 2, 29, 1, tzinfo=EAST)),
        ("interval", timedelta(days=-3, microseconds=1)),
        ("uuid", UUID(int=2**127 + 5)),
        ("integer[]", [1, None, 3]),
        ("text[]", []),
        ("double precision[][]", [[1, 2.5], None]),
        ("struct<a integer, b text[]>", {"a": None, "b": ["x"]}),
    ],
)
def test_a_value_comes_back_as_it_went(con, kind, value):
    con.execute(f"CREATE TABLE v (id integer PRIMARY KEY, v {kind})")
    con.execute("INSERT INTO v VALUES (1, ?)", [value])
    con.executemany("INSERT INTO v VALUES (?, ?)", [(2, None), (3, value)])
    assert con.execute("SELECT v FROM v ORDER BY id").fetchall() == [(value,), (None,), (value,)]


def test_values_of_numpy_and_pandas(local):
    moment = "2024-01-02T03:04:05"
    values = [numpy.int8(3), numpy.datetime64(moment, "ns"), pandas.NA, pandas.NaT, numpy.ones(1)]
    expected = (3, datetime.fromisoformat(moment), None, None, [1.0])
    assert local.execute("SELECT ?, ?, ?, ?, ?", values).fetchone() == expected


def test_what_one_side_cannot_hold_is_refused(local):
    endless = []
    endless.append(endless)
    for value in [10**38, Decimal("NaN"), Decimal("1E+999999"), "\ud800", endless]:
        with pytest.raises(plaitdb.DatabaseError):
            local.execute("SELECT ?", [value])
    with pytest.raises(plaitdb.DataError, match="9999"):
        local.execute("SELECT date '9999-12-31' + 1").fetchone()


@pytest.mark.parametrize(
    ("sql", "kind", "sqlstate"),
    [
        ("INSERT INTO t VALUES (1)", plaitdb.IntegrityError, "23505"),
        ("SELECT 1 / 0", plaitdb.DataError, "22012"),
        ("SELECT * FROM missing", plaitdb.ProgrammingError, "42P01"),
        ("SELEC 1", plaitdb.ProgrammingError, "42601"),
        ("LOCK TABLE t", plaitdb.NotSupportedError, "0A000"),
    ],
)
def test_errors(con, sql, kind, sqlstate):
    with pytest.raises(kind) as raised:
        con.execute(sql)
    assert raised.value.sqlstate == pickle.loads(pickle.dumps(raised.value)).sqlstate == sqlstate


def test_a_script_gives_its_last_rows(con):
    assert con.execute("DELETE FROM t WHERE id = 1; SELECT ';', id FROM t;").fetchall() == [
        (";", 2)
    ]


def test_executemany_changes_all_or_nothing(con):
    add = "INSERT INTO t VALUES (:id, :note)"
    rows = [{"id": id, "note": str(id) if id % 3 else None} for id in range(3, 3000)]

    def failing():
        yield from rows
        raise KeyError("the source has failed")

    with pytest.raises(KeyError):
        con.executemany(add, failing())
    with pytest.raises(plaitdb.IntegrityError):
        con.executemany(add, [*rows, rows[0]])
    assert (ids(con), con.in_transaction) == ([1, 2], False)
    assert con.executemany(add, []).rowcount == 0
    assert con.executemany(add, rows).rowcount == len(rows)
    assert con.executemany("UPDATE t SET note = note || 'x' WHERE id = 1", [(), ()]).rowcount == 2


def test_executemany_may_read_from_its_own_connection(con):
    rows = (con.execute("SELECT ? + 2", [id]).fetchone() for id in (1, 2))
    con.executemany("INSERT INTO t VALUES (?)", rows)
    assert ids(con) == [1, 2, 3, 4]


def test_transactions_nest(con):
    with con.transaction():
        con.execute("INSERT INTO t VALUES (3)")
        with pytest.raises(plaitdb.IntegrityError), con.transaction():
            con.execute("INSERT INTO t VALUES (4)")
            con.execute("INSERT INTO t VALUES (4)")
        with con.transaction():
            con.execute("INSERT INTO t VALUES (5)")
    with pytest.raises(KeyboardInterrupt), con.transaction("repeatable read"):
        con.execute("DELETE FROM t")
        raise KeyboardInterrupt
    assert (ids(con), con.in_transaction) == ([1, 2, 3, 5], False)


def test_a_failed_transaction_does_not_seem_to_commit(con):
    with pytest.raises(plaitdb.InternalError, match="rolled back"), con.transaction():
        con.execute("DELETE FROM t")
        with pytest.raises(plaitdb.DataError):
            con.execute("SELECT 1 / 0")
    assert ids(con) == [1, 2]


def test_closing_in_a_transaction_warns(directory):
    with plaitdb.connect(directory) as con:
        con.execute("BEGIN; CREATE TABLE t (id integer); INSERT INTO t VALUES (1)")
    con = plaitdb.connect(directory)
    cursor = con.execute("BEGIN; DELETE FROM t; SELECT 1")
    with pytest.warns(RuntimeWarning, match="rolled back"):
        con.close()
    con.close()
    for use in (con.cursor, con.commit, cursor.fetchone):
        with pytest.raises(plaitdb.InterfaceError):
            use()
    with pytest.warns(RuntimeWarning, match="rolled back"):
        plaitdb.connect(directory).execute("BEGIN; DELETE FROM t")
    assert ids(plaitdb.connect(directory)) == [1]


@pytest.mark.parametrize("begin", ["", "BEGIN;"])
def test_a_large_result_is_as_it_was_when_its_query_ran(con, begin):
    con.execute(f"CREATE TABLE big AS {MANY}")
    cursors = [con.execute(f"{begin} SELECT value FROM big")]
    cursors += [con.execute("SELECT value FROM big") for _ in range(3)]
    assert cursors[0].rowcount == -1
    con.execute("INSERT INTO big VALUES (7); DROP TABLE big")
    con.commit()
    for cursor in cursors:
        assert sum(value for (value,) in cursor) == 200000 * 200001 // 2
        assert cursor.rowcount == 200000


def test_part_of_a_result_never_passes_for_the_whole(con):
    cursor = con.execute("SELECT 1 / (190000 - value) FROM generate_series(1, 200000)")
    for _ in range(2):
        with pytest.raises(plaitdb.DataError):
            cursor.fetchall()


def test_a_failed_executemany_leaves_nothing_in_a_transaction(con):
    with con.transaction():
        con.executemany("INSERT INTO t VALUES (?)", [(3,)])
        with pytest.raises(plaitdb.Error):
            con.executemany("INSERT INTO t VALUES (?)", [*zip(range(4, 3000)), (object(),)])
    assert ids(con) == [1, 2, 3]


def test_an_enum_is_its_label(con):
    con.execute("CREATE TYPE size AS ENUM ('small', 'large'); CREATE TABLE v (size size)")
    con.executemany("INSERT INTO v VALUES (?)", [["large"], [None], ["small"]])
    assert con.execute("SELECT * FROM v ORDER BY 1").fetchall() == [("small",), ("large",), (None,)]
