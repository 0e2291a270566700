"""Everyday SQL over the wire: the cases in ../shared, zones, COPY and advisory locks."""

import csv
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import psycopg
import pytest
from commands import shared
from servers import rows, scalar, wait_until


def test_the_shared_cases_give_postgres_answers(connect):
    cases = sorted(shared("cases/sql/everyday").glob("*.sql"))
    assert cases
    for case in cases:
        db = connect()
        with db.transaction(force_rollback=True):
            setup, _, query = case.read_text().strip().rstrip(";").rpartition(";")
            db.execute(setup)
            result = db.execute(query).pgresult
        columns = range(result.nfields)
        found = [[result.fname(at).decode() for at in columns]] + [
            [(result.get_value(row, at) or b"").decode() for at in columns]
            for row in range(result.ntuples)
        ]
        assert found == list(csv.reader(case.with_suffix(".csv").open())), case.name


def test_the_zone_applies_to_parameters_and_copy(db, connect):
    db.execute("CREATE TABLE t (id int, at timestamptz)")
    tokyo = connect(options="-c TimeZone=Asia/Tokyo")
    assert tokyo.info.parameter_status("TimeZone") == "Asia/Tokyo"
    tokyo.execute("INSERT INTO t VALUES (1, %s)", ["2024-01-01 09:00"])
    tokyo.execute("INSERT INTO t VALUES (2, %b)", [datetime(2024, 1, 1, 9)])
    with tokyo.cursor().copy("COPY t FROM STDIN") as copy:
        copy.write("3\t2024-01-01 09:00\n")
    assert rows(db, "SELECT DISTINCT at FROM t") == [(datetime(2024, 1, 1, tzinfo=UTC),)]
    with tokyo.cursor().copy("COPY (SELECT at FROM t WHERE id = 1) TO STDOUT") as copy:
        assert b"".join(copy) == b"2024-01-01 09:00:00+09\n"


def test_copy_leaves_generated_columns_out(db):
    db.execute("CREATE TABLE t (a int, b int GENERATED ALWAYS AS (a * 2) STORED, c int)")
    with db.cursor().copy("COPY t FROM STDIN") as copy:
        copy.write("4\t5\n")
    with db.cursor().copy("COPY t TO STDOUT") as copy:
        assert b"".join(copy) == b"4\t5\n"
    assert rows(db, "SELECT * FROM t") == [(4, 8, 5)]
    with (
        pytest.raises(psycopg.errors.InvalidColumnReference),
        db.cursor().copy("COPY t (b) FROM STDIN"),
    ):
        pass


def test_a_padded_value_finds_its_row(db):
    db.execute("CREATE TABLE t (code char(5) PRIMARY KEY); INSERT INTO t VALUES ('ab')")
    padded = scalar(db, "SELECT code FROM t")
    for code in ["ab", padded, padded]:
        assert rows(db, "SELECT code FROM t WHERE code = %s", [code], prepare=True) == [("ab   ",)]


def test_a_long_list_of_rows_treats_null_as_unknown(db):
    db.execute("CREATE TABLE t (a int, b int); INSERT INTO t VALUES (1, 1), (2, NULL), (0, NULL)")
    listed = ", ".join(["(2, NULL)"] + [f"({n}, {n})" for n in range(1, 1200)])
    found = rows(db, f"SELECT a, (a, b) IN ({listed}) FROM t ORDER BY a")
    assert found == [(0, False), (1, True), (2, None)]


def is_free(db, arguments="7"):
    return scalar(db, f"SELECT pg_try_advisory_xact_lock({arguments})")


def test_advisory_locks_last_as_long_as_they_say(db, connect):
    other = connect()
    db.execute("SELECT pg_advisory_lock(%s), pg_advisory_lock_shared(0, 7)", [7])
    assert scalar(db, "SELECT pg_try_advisory_lock(7)")
    assert scalar(other, "SELECT pg_try_advisory_xact_lock_shared(0, 7)")
    for _ in range(2):
        assert not is_free(other)
        assert scalar(db, "SELECT pg_advisory_unlock(7)")
    assert not scalar(db, "SELECT pg_advisory_unlock(7)")
    assert is_free(other) and is_free(db) and not is_free(other, "0, 7")
    db.execute("SELECT pg_advisory_unlock_all()")
    with db.transaction():
        db.execute("SELECT pg_advisory_xact_lock(0, 7)")
        assert not is_free(other, "0, 7")
    other.execute("SELECT pg_advisory_lock(0, 7)")
    other.close()
    wait_until(lambda: is_free(db, "0, 7"), "the end of the session")


def test_an_advisory_lock_is_taken_though_its_value_is_not_read(db, connect):
    holder = connect()
    holder.execute("WITH l AS (SELECT pg_advisory_lock(11)) SELECT 1 FROM l")
    holder.execute("SELECT count(*) FROM (SELECT * FROM (SELECT pg_try_advisory_lock(12)) a) b")
    assert not is_free(db, "11") and not is_free(db, "12")


@pytest.mark.plait_only
def test_a_condition_cannot_lock_rows_that_a_limit_leaves_out(db):
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="SKIP LOCKED"):
        db.execute("SELECT n FROM generate_series(1, 5) n WHERE pg_try_advisory_lock(n) LIMIT 1")


@pytest.mark.plait_only
def test_a_label_in_a_views_array_is_not_renamed(db):
    db.execute("CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE t (m mood)")
    db.execute("CREATE VIEW v AS SELECT * FROM t WHERE m = ANY('{glad}')")
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        db.execute("ALTER TYPE mood RENAME VALUE 'glad' TO 'merry'")


def test_a_wait_for_an_advisory_lock_ends_by_its_release_or_a_timeout(connect):
    holder, waiter = connect(), connect()
    holder.execute("SELECT pg_advisory_lock(7)")
    for setting, error in [("lock", "55P03"), ("statement", "57014")]:
        waiter.execute(f"SET {setting}_timeout = 100")
        with pytest.raises(psycopg.Error) as caught:
            waiter.execute("SELECT pg_advisory_lock(7)")
        assert caught.value.sqlstate == error
        waiter.execute(f"RESET {setting}_timeout")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(waiter.execute, "SELECT pg_advisory_lock(7)")
        with pytest.raises(TimeoutError):
            waiting.result(0.3)
        holder.execute("SELECT pg_advisory_unlock(7)")
        waiting.result()
    assert not is_free(holder)


@pytest.mark.plait_only
def test_a_deadlock_between_an_advisory_lock_and_a_row_is_found(server, db, connect):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)")
    one, other = connect(), connect()
    one.execute("BEGIN; UPDATE t SET n = 1 WHERE id = 1")
    other.execute("BEGIN; SELECT pg_advisory_xact_lock(8)")
    with ThreadPoolExecutor() as pool:
        blocked = pool.submit(other.execute, "UPDATE t SET n = 2 WHERE id = 1")
        server.wait_for_lock_waiters(db, 1)
        with pytest.raises(psycopg.errors.DeadlockDetected):
            one.execute("SELECT pg_advisory_xact_lock(8)")
        assert blocked.result().rowcount == 1
