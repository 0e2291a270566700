"""Flight SQL through the ADBC driver, and through the shell."""

from datetime import UTC, date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pytest
from adbc_driver_manager import Error
from psycopg import errors
from servers import rows

pytestmark = [
    pytest.mark.plait_only,
    # The driver only warns if the server does not declare that it has transactions.
    pytest.mark.filterwarnings("error:Cannot disable autocommit"),
]

ALL = "SELECT id, note FROM t ORDER BY id"


@pytest.fixture
def flight(connect_flight):
    return connect_flight()


@pytest.fixture
def cursor(flight):
    with flight.cursor() as cursor:
        yield cursor


@pytest.fixture
def table(db):
    db.execute("CREATE TABLE t (id integer PRIMARY KEY, note text)")
    db.execute("INSERT INTO t VALUES (1, 'one'), (2, NULL)")


def notes(*ids):
    return pa.table({"id": pa.array(ids, pa.int32()), "note": [f"note {id}" for id in ids]})


def ids(db):
    return [id for id, _ in rows(db, ALL)]


def test_a_query_gives_arrow(table, cursor):
    result = cursor.execute(ALL).fetch_arrow_table()
    assert result.schema.field("id").type == pa.int32()
    assert result.to_pydict() == {"id": [1, 2], "note": ["one", None]}
    empty = cursor.execute("SELECT id, note FROM t WHERE id < 0").fetch_arrow_table()
    assert (empty.num_rows, empty.schema.types) == (0, result.schema.types)
    assert cursor.adbc_execute_schema(ALL).types == result.schema.types


def test_a_large_result_comes_in_batches(cursor):
    # More than gRPC's usual limit of 4 MB for a message.
    sql = "SELECT n, repeat('x', 100) || n AS pad FROM generate_series(1, 50000) AS s (n)"
    batches = list(cursor.execute(sql).fetch_record_batch())
    assert len(batches) > 1
    assert sorted(pa.Table.from_batches(batches)["n"].to_pylist()) == list(range(1, 50001))


def test_a_result_can_be_abandoned(cursor):
    endless = "SELECT n FROM generate_series(1, 1000000000000) AS s (n)"
    assert cursor.execute(endless).fetchone() is not None
    assert cursor.execute("SELECT 1 AS n").fetchall() == [(1,)]


def test_a_write_sent_as_a_query_runs_once_without_being_fetched(db, cursor):
    cursor.execute("CREATE TABLE t (id serial, note text)")
    cursor.execute("INSERT INTO t (note) VALUES ('a')")
    assert cursor.execute("INSERT INTO t (note) VALUES ('b') RETURNING id").fetchall() == [(2,)]
    assert rows(db, ALL) == [(1, "a"), (2, "b")]


def test_an_update_counts_its_rows(table, db, cursor):
    cursor.adbc_statement.set_sql_query("UPDATE t SET note = 'same'")
    assert cursor.adbc_statement.execute_update() == 2
    assert rows(db, ALL) == [(1, "same"), (2, "same")]


def test_a_prepared_query(table, cursor):
    sql = "SELECT note FROM t WHERE id = $1"
    assert cursor.adbc_prepare(sql).types == [pa.int32()]
    found = [cursor.execute(sql, [id]).fetchall() for id in (1, 2, 3, 1)]
    assert found == [[("one",)], [(None,)], [], [("one",)]]


def test_a_prepared_update_runs_for_each_row_or_for_none(table, db, cursor):
    insert = "INSERT INTO t VALUES ($1, $2)"
    cursor.executemany(insert, [(3, "three"), (4, None)])
    assert cursor.rowcount == 2
    with pytest.raises(Error, match="t_pkey"):
        cursor.executemany(insert, [(5, "new"), (1, "taken")])
    assert rows(db, ALL) == [(1, "one"), (2, None), (3, "three"), (4, None)]


def test_errors_leave_the_connection_usable(table, cursor):
    with pytest.raises(Error, match="missing"):
        cursor.execute("SELECT * FROM missing")
    with pytest.raises((Error, pa.ArrowException, OSError), match="division by zero"):
        cursor.execute("SELECT id / (id - 2) AS n FROM t").fetchall()
    assert len(cursor.execute(ALL).fetchall()) == 2


def test_transactions(table, db, connect_flight):
    connection = connect_flight(autocommit=False)
    with connection.cursor() as cursor:
        insert = "INSERT INTO t (id) VALUES ($1)"
        cursor.executemany(insert, [(3,)])
        assert ids(db) == [1, 2]
        connection.commit()
        assert ids(db) == [1, 2, 3]

        # The statement was prepared in the first transaction, and runs in the second.
        cursor.executemany(insert, [(4,)])
        cursor.adbc_ingest("t", notes(5), mode="append")
        assert cursor.execute("SELECT count(*) AS n FROM t").fetchall() == [(5,)]
        connection.rollback()
    assert ids(db) == [1, 2, 3]


def test_closing_rolls_back(table, db, connect_flight):
    connection = connect_flight(autocommit=False)
    with connection.cursor() as cursor:
        cursor.executemany("DELETE FROM t WHERE id = $1", [(1,)])
    connection.close()
    assert db.execute("UPDATE t SET note = 'kept' WHERE id = 1").rowcount == 1


def test_a_connection_has_its_own_settings_and_starts_serializable(cursor, connect_flight):
    show = "SHOW default_transaction_isolation"
    cursor.executescript("SET default_transaction_isolation = 'repeatable read'")
    assert cursor.execute(show).fetchall() == [("repeatable read",)]
    with connect_flight().cursor() as other:
        assert other.execute(show).fetchall() == [("serializable",)]


@pytest.mark.parametrize(
    ("mode", "if_missing", "if_present"),
    [
        ("create", [7, 8], None),
        ("append", None, [1, 7, 8]),
        ("create_append", [7, 8], [1, 7, 8]),
        ("replace", [7, 8], [7, 8]),
    ],
)
def test_ingest_modes(db, cursor, mode, if_missing, if_present):
    def ingest():
        try:
            assert cursor.adbc_ingest("t", notes(7, 8), mode=mode) == 2
        except Error:
            return None
        return ids(db)

    assert ingest() == if_missing
    db.execute("DROP TABLE IF EXISTS t; CREATE TABLE t (id integer, note text)")
    db.execute("INSERT INTO t VALUES (1, 'one')")
    assert ingest() == if_present
    assert ids(db) == (if_present or [1])


def test_ingest_keeps_values_of_every_kind(cursor):
    columns = {
        "flag": (True, pa.bool_()),
        "small": (-1, pa.int16()),
        "big": (2**63 - 1, pa.int64()),
        "ratio": (0.1, pa.float64()),
        "exact": (Decimal("9" * 36 + ".99"), pa.decimal128(38, 2)),
        "Mixed Case": ("żółw", pa.string()),
        "long": ("more than twelve bytes", pa.large_string()),
        "bytes": (b"\0\xff", pa.binary()),
        "day": (date(2024, 2, 29), pa.date32()),
        "alarm": (time(1, 2, 3, 4), pa.time64("us")),
        "local": (datetime(2024, 1, 2, 3, 4, 5, 6), pa.timestamp("us")),
        "at": (datetime(2024, 1, 2, tzinfo=UTC), pa.timestamp("us", "UTC")),
        "list": ([1, None], pa.list_(pa.int32())),
        "pair": ({"a": 1, "b": "x"}, pa.struct({"a": pa.int32(), "b": pa.string()})),
    }
    data = pa.table(
        {name: pa.array([value, None], type) for name, (value, type) in columns.items()}
    )
    assert cursor.adbc_ingest("t", data) == 2
    result = cursor.execute("SELECT * FROM t ORDER BY small").fetch_arrow_table()
    assert result.to_pylist() == data.to_pylist()


def test_ingest_of_a_stream_is_all_or_nothing(table, db, cursor):
    good = pa.concat_tables([notes(3, 4), notes(5)])
    with pytest.raises(Error, match="t_pkey"):
        cursor.adbc_ingest("t", pa.concat_tables([good, notes(1)]).to_reader(), mode="append")
    assert ids(db) == [1, 2]
    assert cursor.adbc_ingest("t", good.to_reader(), mode="append") == 3
    assert ids(db) == [1, 2, 3, 4, 5]


def test_ingest_into_a_schema_and_a_temporary_table(db, flight):
    db.execute("CREATE SCHEMA staging")
    with flight.cursor() as cursor:
        cursor.adbc_ingest("loaded", notes(1), db_schema_name="staging")
    assert rows(db, "SELECT * FROM staging.loaded") == [(1, "note 1")]
    with flight.cursor() as cursor:
        cursor.adbc_ingest("scratch", notes(2), temporary=True)
        assert cursor.execute("SELECT * FROM scratch").fetchall() == [(2, "note 2")]
    with pytest.raises(errors.UndefinedTable):
        db.execute("SELECT * FROM scratch")


def test_get_objects(table, db, flight):
    db.execute("CREATE VIEW t_ids AS SELECT id FROM t")

    def objects(**filters):
        catalogs = flight.adbc_get_objects(db_schema_filter="public", **filters).read_all()
        return {
            table["table_name"]: table
            for catalog in catalogs.to_pylist()
            for schema in catalog["catalog_db_schemas"]
            for table in schema["db_schema_tables"]
        }

    found = objects()
    assert sorted(found) == ["t", "t_ids"]
    columns = found["t"]["table_columns"]
    assert [(c["ordinal_position"], c["column_name"]) for c in columns] == [(1, "id"), (2, "note")]
    view = found["t_ids"]["table_type"]
    assert view.upper() == "VIEW"
    assert {view, found["t"]["table_type"]} <= set(flight.adbc_get_table_types())
    assert list(objects(table_types_filter=[view])) == ["t_ids"]
    assert list(objects(table_name_filter="%ids")) == ["t_ids"]


def test_get_table_schema(table, flight):
    schema = flight.adbc_get_table_schema("t", db_schema_filter="public")
    assert [(field.name, field.nullable) for field in schema] == [("id", False), ("note", True)]
    assert schema.field("id").type == pa.int32()
    with pytest.raises(Error):
        flight.adbc_get_table_schema("missing")


def test_get_info(flight):
    info = flight.adbc_get_info()
    assert info["vendor_name"].lower() == "plait"
    assert info["vendor_version"][0].isdigit()


def test_the_shell_connects_by_url(table, server, db):
    assert server.remote_shell(ALL).stdout == "id,note\n1,one\n2,\n"
    server.remote_shell("BEGIN; DELETE FROM t; ROLLBACK; INSERT INTO t VALUES (3, 'three')")
    assert ids(db) == [1, 2, 3]
    failed = server.remote_shell("INSERT INTO t VALUES (3, 'again')", check=False)
    assert failed.returncode == 1
    assert "23505" in failed.stderr


def test_an_update_whose_parameters_break_off_changes_nothing(db, table, cursor):
    def batches():
        yield from notes(3, 4).to_batches()
        raise OSError("the source has failed")

    reader = pa.RecordBatchReader.from_batches(notes(3).schema, batches())
    with pytest.raises((Error, OSError)):
        cursor.executemany("INSERT INTO t VALUES (?, ?)", reader)
    assert ids(db) == [1, 2]


def test_a_temporary_table_does_not_take_the_rows_of_a_replaced_one(db, table, cursor):
    cursor.adbc_ingest("t", notes(7), mode="replace", temporary=True)
    cursor.adbc_ingest("t", notes(8), mode="replace")
    assert ids(db) == [8]
    assert cursor.execute("SELECT id FROM t").fetchall() == [(7,)]


def test_json_and_enums_come_and_go_as_text(db, cursor):
    db.execute("CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TABLE m (a mood, b jsonb)")
    cursor.execute("INSERT INTO m VALUES (?, ?), (NULL, NULL)", ["glad", "[1,2]"])
    cursor.execute("SELECT a, b, ARRAY[a] AS c, named_struct('x', b) AS d FROM m ORDER BY a")
    assert cursor.fetchall() == [
        ("glad", "[1, 2]", ["glad"], {"x": "[1, 2]"}),
        (None, None, [None], {"x": None}),
    ]
