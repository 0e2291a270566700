"""Results as frames, frames as tables, and how a result is shown."""

import math
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import datafusion
import pandas as pd
import plaitdb
import polars as pl
import pyarrow as pa
import pytest
from conftest import ids

PARIS = ZoneInfo("Europe/Paris")
TABLE = pa.table(
    {
        "whole": pa.array([2**62 + 1, None, -1]),
        "tiny": pa.array([1, None, 255], pa.uint8()),
        "flag": [True, None, False],
        "float": [math.nan, None, 1.5],
        "price": pa.array([Decimal("12345678901234567.89"), None, 0], pa.decimal128(19, 2)),
        "Two Words": ["a" * 50, None, ""],
        "kind": pa.array(["x", None, "x"]).dictionary_encode(),
        "bytes": [b"\x00", None, b""],
        "day": [date(2024, 2, 29), None, date(1969, 1, 1)],
        "clock": [time(1, 2, 3, 4), None, time(0)],
        "naive": [datetime(2024, 1, 1, 1), None, datetime(1900, 1, 1)],
        "zoned": [datetime(2024, 7, 1, tzinfo=PARIS), None, datetime(2024, 1, 1, tzinfo=PARIS)],
        "span": [timedelta(days=2, microseconds=1), None, timedelta(seconds=-1)],
        "list": [["a", None], None, []],
        "struct": [{"a": 1, "b": [1.5]}, None, {"a": None, "b": None}],
        "nothing": pa.nulls(3),
    }
)
LIBRARIES = {
    "arrow": (lambda table: table, plaitdb.Result.to_arrow),
    "pandas": (lambda table: table.to_pandas(types_mapper=pd.ArrowDtype), plaitdb.Result.to_pandas),
    "polars": (pl.from_arrow, plaitdb.Result.to_polars),
}
MANY = "SELECT value, value::text AS word FROM generate_series(1, 200000)"


def comparable(rows):
    return [["NaN" if value != value else value for value in row] for row in rows]


EXPECTED = comparable(row.values() for row in TABLE.to_pylist())


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("count", [3, 0])
def test_a_frame_survives_the_round_trip(con, library, count):
    make, convert = LIBRARIES[library]
    frame = make(TABLE.slice(0, count))
    assert con.create_table("first", frame) == count
    con.register("shown", frame)
    assert con.create_table("second", convert(con.sql("SELECT * FROM first"))) == count
    con.register("again", convert(con.sql("SELECT * FROM shown")))
    for table in ("first", "shown", "second", "again"):
        result = con.sql(f"SELECT * FROM {table}")
        assert result.columns == TABLE.column_names
        assert comparable(result.fetchall()) == EXPECTED[:count], table


def test_the_usual_columns_of_pandas_keep_their_types(con):
    frame = pd.DataFrame(
        {
            "n": [1, 2],
            "f": [1.5, math.nan],
            "b": [True, False],
            "s": ["a", None],
            "m": pd.array([2**62 + 1, None], "Int64"),
            "t": pd.to_datetime(["2024-01-01", None]).as_unit("us"),
        }
    )
    con.create_table("kept", frame)
    back = con.sql("SELECT * FROM kept ORDER BY n").to_pandas()
    pd.testing.assert_frame_equal(back, frame)
    back.loc[0, "n"] = 9
    assert con.execute("SELECT count(f) FROM kept").fetchone() == (1,)


def test_only_a_named_index_is_data(local):
    frame = pd.DataFrame({"k": ["a", "b", "a", "c"], 0: [1, 2, 3, 4]}).iloc[[0, 2, 1]]
    local.register("plain", frame)
    local.register("totals", frame.groupby("k").sum())
    assert local.sql("SELECT * FROM plain").columns == ["k", "0"]
    assert local.sql("SELECT * FROM totals ORDER BY k").fetchall() == [("a", 4), ("b", 2)]


def test_a_registered_frame_is_read_in_place(local):
    table = pa.table({"n": range(1000)})
    local.register("numbers", table)
    addresses = [
        one["n"].chunk(0).buffers()[1].address
        for one in (table, local.sql("SELECT n FROM numbers").to_arrow())
    ]
    assert addresses[0] == addresses[1]


def test_registering_never_stores_or_drops_a_table(con):
    with pytest.raises(plaitdb.ProgrammingError):
        con.execute("SELECT * FROM Shown")
    con.execute("SELECT count(*) FROM t")
    for word in ("old", "new"):
        con.register("Shown", pl.DataFrame({"id": [2], "word": [word]}))
    assert con.execute("SELECT word FROM Shown JOIN t USING (id)").fetchall() == [("new",)]
    con.unregister("shown")
    for use in (
        lambda: con.execute("SELECT * FROM shown"),
        lambda: con.unregister("t"),
        lambda: con.register("t", TABLE),
    ):
        with pytest.raises(plaitdb.ProgrammingError):
            use()
    assert ids(con) == [1, 2]


def test_storing_is_all_or_nothing(con):
    def failing():
        yield pa.record_batch({"id": [3]})
        raise OSError("the source has failed")

    def reader():
        return pa.RecordBatchReader.from_batches(pa.schema({"id": pa.int64()}), failing())

    for store in (con.append, lambda name, frame: con.create_table(name, frame, replace=True)):
        with pytest.raises(plaitdb.DataError, match="the source has failed"):
            store("t", reader())
    with pytest.raises(plaitdb.IntegrityError):
        con.append("t", pa.table({"id": [3, 1]}))
    with pytest.raises(plaitdb.ProgrammingError, match="already exists"):
        con.create_table("t", TABLE)
    with pytest.raises(TypeError, match="not a list"):
        con.append("t", [1])
    with pytest.raises(plaitdb.DataError, match="id"):
        con.append("t", pd.DataFrame({"id": [3, "four"]}))
    assert con.append("t", pd.DataFrame({"note": ["three"], "id": [3]})) == 1
    assert ids(con) == [1, 2, 3]


def test_names_stay_names(con):
    name = 'x" (a int); DROP TABLE t; --'
    con.create_table(name, pa.table({name: [1]}))
    con.append(name, pa.table({name: [2]}))
    quoted = '"' + name.replace('"', '""') + '"'
    assert con.execute(f"SELECT sum({quoted}) FROM {quoted}").fetchone() == (3,)
    assert ids(con) == [1, 2]


def test_a_result_can_be_stored_by_its_own_connection(con):
    assert con.create_table("big", con.sql(MANY)) == 200000
    with con.transaction():
        assert con.append("big", con.sql("SELECT * FROM big")) == 200000


def test_a_large_result_is_kept_by_converting_but_not_by_streaming(con):
    result = con.sql(MANY)
    assert "at least" in repr(result)
    assert len(result.to_pandas()) == len(result.to_polars()) == len(result.fetchall()) == 200000
    assert pa.table(result).schema.types == [pa.int64(), pa.string()]
    result = con.sql(MANY)
    assert pa.RecordBatchReader.from_stream(result).schema.names == ["value", "word"]
    assert sum(batch.num_rows for batch in result.batches()) == 200000
    with pytest.raises(plaitdb.ProgrammingError, match="streamed"):
        result.to_arrow()


def test_an_error_in_a_stream_keeps_its_kind(con):
    with pytest.raises(plaitdb.DataError):
        list(con.sql("SELECT 1 / (190000 - value) FROM generate_series(1, 200000)").batches())


def test_a_cursor_gives_the_rest_as_a_frame(con):
    cursor = con.execute("SELECT id, id, avg(id) OVER () FROM t ORDER BY 1")
    cursor.fetchone()
    assert cursor.to_pandas().values.tolist() == [[2, 2, Decimal("1.5")]]
    assert cursor.fetchall() == []
    assert con.execute("SELECT avg(id::numeric) FROM t").to_polars().item() == Decimal("1.5")


def test_how_a_result_is_shown(con):
    result = con.sql('SELECT id, note, ? AS "<b>" FROM t ORDER BY id', ["<script>\x1b"])
    assert repr(result).splitlines() == [
        "id | note | <b>",
        "---+------+-------------",
        r" 1 | one  | <script>\x1b",
        r" 2 | NULL | <script>\x1b",
        "(2 rows)",
    ]
    shown = result._repr_html_()
    assert "&lt;script&gt;" in shown and "<script>" not in shown and "<b>" not in shown
    assert con.sql(MANY)._repr_html_().count("<tr>") == 21
    assert repr(con.sql("DELETE FROM t WHERE id = 2")) == "DELETE 1"
    plan = con.sql("EXPLAIN ANALYZE SELECT note, count(*) FROM t WHERE note < 'z' GROUP BY note")
    assert plan._repr_html_().startswith("<pre>") and "└─" in plan._repr_html_()
    assert "&lt;" in plan._repr_html_()


def test_a_table_in_the_datafusion_package(local):
    local.execute(
        "CREATE TABLE t AS SELECT value AS id, value::text AS note FROM generate_series(1, 9)"
    )
    context = datafusion.SessionContext()
    context.register_table("mine", local.table_provider("t"))
    local.execute("INSERT INTO t VALUES (10, '10')")
    found = context.sql("SELECT note FROM mine WHERE id > 7 AND id % 2 = 0 ORDER BY id")
    assert found.to_pydict() == {"note": ["8", "10"]}
    assert context.sql("SELECT count(*) AS n FROM mine").to_pydict() == {"n": [10]}


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame({"a": [object()]}),
        pd.DataFrame({"a": [1, 1, 2]}).groupby("a").a.count(),
        pd.DataFrame({"a": pd.period_range("2020-01", periods=2, freq="M")}),
        pd.DataFrame({"a": [None, time(1, tzinfo=ZoneInfo("Etc/GMT-3"))]}),
    ],
)
def test_what_would_be_lost_is_refused(local, frame):
    with pytest.raises(plaitdb.DataError, match="cannot be read"):
        local.create_table("t", frame)


def test_a_registered_time_has_the_date_of_a_stored_one(local):
    frame = pd.DataFrame({"index": [pd.Timestamp("2020-01-01 23:00", tz="America/New_York")]})
    local.register("seen", frame)
    local.create_table("kept", frame.set_index("index", drop=False))
    for table in ("seen", "kept"):
        assert local.execute(f"SELECT index::date FROM {table}").fetchall() == [(date(2020, 1, 2),)]


def test_a_frame_that_was_rolled_back_hides_no_table(server):
    with server.connect() as con:
        with pytest.raises(KeyError), con.transaction():
            con.register("t", pl.Series("a", [1]))
            con.register("t", pl.Series("a", [2]))
            raise KeyError
        con.execute("CREATE TABLE t (a integer)")
        with pytest.raises(plaitdb.ProgrammingError, match="already exists"):
            con.register("t", pl.Series("a", [1]))


@pytest.mark.parametrize("convert", ["to_arrow", "to_pandas", "to_polars"])
def test_json_and_enums_are_text_in_a_frame_and_can_be_appended_again(con, convert):
    con.execute("CREATE TYPE mood AS ENUM ('sad', 'glad')")
    con.execute("CREATE TABLE m (a mood, b jsonb, c mood[])")
    con.execute("INSERT INTO m VALUES ('glad', '[1,2]', '{sad,glad}'), (NULL, NULL, NULL)")
    frame = getattr(con.sql("SELECT * FROM m ORDER BY a"), convert)()
    assert pa.table(frame).to_pylist()[0] == {"a": "glad", "b": "[1, 2]", "c": ["sad", "glad"]}
    con.append("m", frame)
    assert con.execute("SELECT count(*) FROM m GROUP BY a, b, c").fetchall() == [(2,), (2,)]
