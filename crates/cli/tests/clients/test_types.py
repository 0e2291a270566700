"""Every type through psycopg, in text and binary, as parameters, results and COPY data."""

import math
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import pytest
from servers import rows, scalar

TOKEN = UUID("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11")

# A column's declaration, its name in pg_type, and values.
TYPES = [
    ("boolean", "bool", [True, False]),
    ("smallint", "int2", [-(2**15), 2**15 - 1]),
    ("integer", "int4", [-(2**31), 0, 2**31 - 1]),
    ("bigint", "int8", [-(2**63), 2**63 - 1]),
    ("real", "float4", [1.5, -0.25, math.inf]),
    ("double precision", "float8", [0.1, 1.7976931348623157e308, 5e-324, -math.inf]),
    ("numeric(10,2)", "numeric", [Decimal("-12345678.90"), Decimal("0.01"), Decimal(10000)]),
    ("numeric(38,0)", "numeric", [Decimal("9" * 38), Decimal("-1" + "0" * 37), Decimal(0)]),
    ("numeric(38,19)", "numeric", [Decimal("-" + "9" * 19 + "." + "9" * 19), Decimal("1e-19")]),
    ("numeric", "numeric", [Decimal("3.25"), Decimal("-0.0000000000000001")]),
    ("text", "text", ["", "NULL", "żółw 🐢", "tab\t line\n back\\ 'a' \"b\" {c,d}", "x" * 20_000]),
    ("varchar(5)", "varchar", ["", "żółwy"]),
    ("char(3)", "bpchar", ["abc"]),
    ("bytea", "bytea", [b"", bytes(range(256))]),
    ("date", "date", [date(1, 1, 1), date(1999, 12, 31), date(2024, 2, 29), date(9999, 12, 31)]),
    ("time", "time", [time(0), time(23, 59, 59, 999999)]),
    ("timestamp", "timestamp", [datetime(1969, 12, 31, 23, 59, 59, 1), datetime(9999, 1, 1)]),
    ("timestamptz", "timestamptz", [datetime.fromisoformat("2024-06-01 12:00:00.5+05:30")]),
    ("interval", "interval", [timedelta(0), timedelta(3, 4, 5), timedelta(microseconds=-1)]),
    ("uuid", "uuid", [TOKEN, UUID(int=0)]),
]


@pytest.mark.parametrize("shape", ["scalar", "array"])
@pytest.mark.parametrize(("declared", "name", "values"), TYPES, ids=[type[0] for type in TYPES])
def test_round_trip(db, declared, name, values, shape):
    info = db.adapters.types[name]
    oid = info.oid
    if shape == "array":
        declared, oid, values = f"{declared}[]", info.array_oid, [[*values, None], values[:1]]
    values = [*values, None]
    db.execute(f"CREATE TABLE t (id integer, as_text {declared}, as_binary {declared})")
    db.cursor().executemany(
        "INSERT INTO t VALUES (%s, %t, %b)", [(id, value, value) for id, value in enumerate(values)]
    )
    for binary in (False, True):
        cursor = db.execute("SELECT as_text, as_binary FROM t ORDER BY id", binary=binary)
        assert [column.type_code for column in cursor.description] == [oid, oid]
        assert cursor.fetchall() == [(value, value) for value in values]


@pytest.mark.parametrize("format", ["text", "binary"])
def test_round_trip_by_copy(db, format):
    columns = ", ".join(f"c{n} {declared}" for n, (declared, _, _) in enumerate(TYPES))
    db.execute(f"CREATE TABLE t (id integer, {columns}, list text[])")
    names = ["int4", *(name for _, name, _ in TYPES), "text[]"]
    table = [
        (id, *(values[id] if id < len(values) else None for _, _, values in TYPES), ["a b", None])
        for id in range(6)
    ]
    cursor = db.cursor()
    with cursor.copy(f"COPY t FROM STDIN (FORMAT {format})") as copy:
        copy.set_types(["text" if name == "bpchar" else name for name in names])
        for row in table:
            copy.write_row(row)
    assert cursor.rowcount == 6
    assert rows(db, "SELECT * FROM t ORDER BY id") == table
    with cursor.copy(f"COPY t TO STDOUT (FORMAT {format})") as copy:
        copy.set_types(names)
        assert sorted(copy.rows()) == table


def test_text_is_spelled_as_postgres_spells_it(db):
    spellings = {
        "true": "t",
        "'1e20'::double precision": "1e+20",
        "'100'::double precision": "100",
        "'0.1'::real": "0.1",
        "'NaN'::real": "NaN",
        "'-Infinity'::double precision": "-Infinity",
        "'-0.5'::numeric(6,3)": "-0.500",
        r"'\x00ff'::bytea": r"\x00ff",
        "'04:05:06.70'::time": "04:05:06.7",
        "'2001-02-03T04:05:06'::timestamp": "2001-02-03 04:05:06",
        "'2001-02-03 04:05:06+02'::timestamptz": "2001-02-03 02:05:06+00",
        "'14 months 3 days 4 hours'::interval": "1 year 2 mons 3 days 04:00:00",
        "ARRAY['a', 'b c', '', 'NULL', NULL]": '{a,"b c","","NULL",NULL}',
    }
    columns = ", ".join(f"{expression} AS c{n}" for n, expression in enumerate(spellings))
    result = db.execute(f"SELECT {columns}").pgresult
    spelled = [result.get_value(0, n).decode() for n in range(result.nfields)]
    assert spelled == list(spellings.values())


@pytest.mark.parametrize("binary", [False, True])
def test_values_at_the_edges(db, binary):
    db.execute("CREATE TABLE t (list integer[], f double precision, i interval)")
    db.execute("INSERT INTO t VALUES (%t, %b, '2 months 1 day')", [[], math.nan])
    [(empty, nan, months)] = rows(db, "SELECT * FROM t", binary=binary)
    assert empty == []
    assert math.isnan(nan)
    assert months == timedelta(days=61)


@pytest.mark.parametrize("binary", [False, True])
def test_computed_values_have_postgres_types(db, binary):
    db.execute("CREATE TABLE t (n integer, b bigint, at timestamptz)")
    db.execute("INSERT INTO t VALUES (1, 1, '2020-01-01'), (2, 2, NULL)")
    computed = {
        "count(*)": 2,
        "sum(n)": 3,
        "sum(b)": Decimal(3),
        "avg(n)": Decimal("1.5"),
        "row_number() OVER ()": 1,
        "array_agg(n ORDER BY n)": [1, 2],
        "max(at)": datetime(2020, 1, 1, tzinfo=UTC),
        "upper('a')": "A",
        "NULL": None,
    }
    columns = ", ".join(f"{expression} AS c{n}" for n, expression in enumerate(computed))
    [row] = rows(db, f"SELECT {columns} FROM t", binary=binary)
    assert row == tuple(computed.values())
    assert list(map(type, row)) == list(map(type, computed.values()))
    assert abs(scalar(db, "SELECT now()", binary=binary) - datetime.now(UTC)) < timedelta(hours=1)


def test_columns_are_described_with_their_lengths(db):
    db.execute("CREATE TABLE t (name varchar(7), price numeric(8,3))")
    name, price = db.execute("SELECT name, price FROM t").description
    assert (name.name, name.display_size) == ("name", 7)
    assert (price.name, price.precision, price.scale) == ("price", 8, 3)


@pytest.mark.plait_only
def test_a_struct_is_read_as_a_record_or_as_its_text(db):
    db.execute("CREATE TABLE t (v struct<a integer, b text>)")
    db.execute("INSERT INTO t VALUES (%s)", ["(1,x)"])
    assert db.execute("SELECT v FROM t").pgresult.get_value(0, 0) == b"(1,x)"
    assert scalar(db, "SELECT v FROM t", binary=True) in [(1, "x"), "(1,x)"]
