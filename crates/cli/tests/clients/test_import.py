"""`plait import` and `plait heapfile`. Tests that call `shared` read files in ../shared."""

import gzip
import json
import lzma
import sqlite3
from contextlib import closing

import pyarrow
import pyarrow.ipc
import pyarrow.parquet
import pytest
from commands import plait, query, records, refusal, shared

pytestmark = pytest.mark.plait_only
TYPES = """SELECT data_type FROM information_schema.columns
    WHERE table_name = 't' ORDER BY ordinal_position"""
ROWS = "SELECT * FROM t ORDER BY 1"


@pytest.fixture
def database(tmp_path):
    return tmp_path / "db"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def test_files_as_people_save_them_load_as_the_clean_one(tmp_path):
    cases = shared("cases/csv")
    plait("import", tmp_path / "clean", cases / "clean.csv", "--table=t")
    expected = query(tmp_path / "clean", ROWS, TYPES)
    assert "01234" in expected
    for file in cases.glob("same*/*.csv"):
        done = plait("import", tmp_path / file.stem, file, "--table=t", check=False)
        if done.returncode == 1 and file.parent.name == "same-or-explained":
            assert "line" in done.stderr, file
        else:
            assert done.returncode == 0, done.stderr
            assert query(tmp_path / file.stem, ROWS, TYPES) == expected, file


def read_as_text(file, header):
    sql = f"SELECT * FROM read_file('{file}', all_text => true, header => {header})"
    done = plait(":memory:", "--format=json", "-c", sql)
    return [{key: text or "" for key, text in row.items()} for row in json.loads(done.stdout)]


def test_csv_spectrum():
    suite = shared("data/csv-spectrum")
    for file in suite.glob("csvs/*.csv"):
        expected = json.loads((suite / "json" / f"{file.stem}.json").read_text())
        assert read_as_text(file, "true") == expected, file


def test_csv_test_data(database):
    suite = shared("data/csv-test-data")
    for answer in suite.glob("json/*.json"):
        expected, file = json.loads(answer.read_text()), suite / "csv" / f"{answer.stem}.csv"
        if file.name.startswith("header"):
            assert read_as_text(file, "true") == expected, file
        elif any(map(any, expected)):
            assert [list(row.values()) for row in read_as_text(file, "false")] == expected, file
    for name in ["missing-quote", "quotes-with-unescaped-quote"]:
        assert "line 2" in refusal("import", database, suite / "csv" / f"bad-{name}.csv")


def test_parquet_files_of_other_writers(database):
    suite = shared("data/parquet-testing")
    for file in suite.glob("*.parquet"):
        if file.stem == "int96_from_spark":
            continue
        plait("import", database, file, "--table=t")
        loaded = records(query(database, "SELECT * FROM t", "DROP TABLE t"))[1:]
        count = pyarrow.parquet.read_metadata(file).num_rows
        answer = suite / f"{file.stem}_expect.csv"
        assert len(loaded) - (loaded[-1] == ["DROP TABLE"]) == count, file
        if answer.exists():
            assert sorted(loaded[:count]) == sorted(records(answer.read_text())[1:]), file


def test_a_late_value_widens_its_column(database, saved):
    rows = "".join(f"{row},{row},{row}\n" for row in range(400_000))
    plait("import", database, saved(f"a,b,c\n{rows}99999999999,1.5,007\n"))
    last = query(database, "SELECT *, count(*) OVER () AS n FROM t ORDER BY a DESC LIMIT 1")
    assert last == "a,b,c,n\n99999999999,1.5,007,400001\n"


def test_ambiguous_dates_name_the_option(database, saved):
    file = saved("id,day\n1,03/04/2025\n2,05/06/2025\n")
    message = refusal("import", database, file)
    assert "03/04/2025" in message and "--date-order" in message
    plait("import", database, file, "--date-order=dmy")
    assert query(database, ROWS) == "id,day\n1,2025-04-03\n2,2025-06-05\n"


def test_a_bad_row_loads_nothing_unless_it_may_be_rejected(database, saved, tmp_path):
    query(database, "CREATE TABLE t (id integer, size integer)")
    file = saved("Size,ID\n10,1\nten,2\n30,3\n")
    assert 'line 3, column "size"' in refusal("import", database, file)
    assert query(database, ROWS) == "id,size\n"
    plait("import", database, file, "--rejects", tmp_path / "bad.csv")
    assert query(database, ROWS) == "id,size\n1,10\n3,30\n"
    assert "ten,2" in (tmp_path / "bad.csv").read_text()


def test_every_format_and_source_appends_to_one_table(database, saved, tmp_path):
    def table(number):
        return pyarrow.table({"id": [number], "name": ["é"]})

    saved(gzip.compress("id,name\n1,é\n".encode()), "part1.csv.gz")
    saved("id\tname\n2\té\n".encode("cp1252"), "part2.tsv")
    saved(lzma.compress('{"name": "é", "id": 3}\n'.encode()), "part3.jsonl.xz")
    pyarrow.parquet.write_table(table(4), tmp_path / "part4.parquet")
    with pyarrow.ipc.new_file(str(tmp_path / "part5.arrow"), table(5).schema) as file:
        file.write_table(table(5))
    plait("import", database, "-", "--table=t", input="id;name\n0;é\n")
    assert "different formats" in refusal("import", database, tmp_path / "part*", "--table=t")
    for files in ["part[123]*", "*.parquet", "*.arrow"]:
        plait("import", database, tmp_path / files, "--table=t")
    assert records(query(database, ROWS))[1:] == [[str(id), "é"] for id in range(6)]


def test_all_tables_of_a_sqlite_file(database, tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as source:
        source.executescript("""
            CREATE TABLE t (id INTEGER PRIMARY KEY, price REAL, mixed INTEGER, data BLOB);
            INSERT INTO t VALUES (1, 1.5, 7, x'00ff'), (2, NULL, 'seven', NULL);
            CREATE TABLE u (name TEXT); INSERT INTO u VALUES ('x')""")
    plait("import", database, tmp_path / "shop.db")
    assert query(database, ROWS, "SELECT * FROM u") == (
        "id,price,mixed,data\n1,1.5,7,\\x00ff\n2,,seven,\nname\nx\n"
    )


@pytest.mark.parametrize("layout", ["modern", "2005"])
def test_heap_files_round_trip(saved, layout):
    text = "".join(f"{row - 50},name {row}\n" for row in range(100))
    plait("heapfile", "convert", saved(text, "t.txt"), "int,string", "--layout", layout)
    file = saved(text, "t.txt").with_suffix(".dat")
    assert plait("heapfile", "print", file, "int,string").stdout == text
    external = f"CREATE EXTERNAL TABLE e (n integer, s text) STORED AS SIMPLEDB LOCATION '{file}'"
    assert query(":memory:", external, "SELECT sum(n) FROM e").endswith("sum\n-50\n")


def test_converting_text_twins_gives_the_same_bytes(tmp_path):
    twins = [
        (file, "2" if file.stem == "data" else "3")
        for file in shared("data/simpledb").glob("*.dat")
    ]
    imdb = shared("data/imdb-small/sample-0.001")
    for line in (imdb / "imdb.schema").read_text().splitlines():
        name, columns = line.strip(" )").split("(")
        types = ",".join(column.split()[1] for column in columns.split(","))
        twins.append((imdb / f"{name.strip()}.dat", types))
    for file, columns in twins:
        plait("heapfile", "convert", file.with_suffix(".txt"), columns, "--output", tmp_path / "t")
        assert (tmp_path / "t").read_bytes() == file.read_bytes(), file


def test_a_catalog_loads_all_its_tables(database):
    plait("import", database, shared("data/imdb-small/sample-0.001/imdb.schema"))
    counts = "SELECT (SELECT count(*) FROM actor) AS a, (SELECT count(*) FROM casts) AS c"
    assert query(database, counts) == "a,c\n2898,3008\n"


def test_exports_read_back_whole_and_a_failed_one_leaves_nothing(database, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    query(
        database,
        """CREATE TABLE t (id integer, part text, body text);
        INSERT INTO t VALUES (1, 'a/b', ''), (2, NULL, NULL), (3, 'c', E'=1+1\\n"x", y')""",
    )
    shown = "SELECT id, part, body, body IS NULL AS absent FROM {} ORDER BY 1"
    targets = {
        "t.csv": "",
        "t.jsonl.gz": "",
        "t.parquet": "",
        "parts": "(FORMAT parquet, PARTITION_BY (part))",
    }
    for name, options in targets.items():
        query(database, f"COPY t TO '{out / name}' {options}")
        assert query(database, shown.format(f"'{out / name}'")) == query(
            database, shown.format("t")
        )
    failing = f"COPY (SELECT 1 / (3 - id) FROM t) TO '{out}/failed.csv'"
    assert "division by zero" in refusal(database, "-c", failing)
    assert {path.name for path in out.iterdir()} == set(targets)
    query(database, f"COPY t TO '{out}/safe.csv' (SPREADSHEET)")
    assert records((out / "safe.csv").read_text())[3][2].startswith("'=1+1")


@pytest.mark.parametrize("tags", ["a;b", "a|b|c|d"])
def test_lists_within_a_column_are_not_the_delimiter(saved, tags):
    text = f"name,tags\nann,{tags}\nbob,{tags}\n"
    assert query(":memory:", f"SELECT * FROM '{saved(text)}' ORDER BY 1") == text


def test_a_doubtful_first_line_is_neither_dropped_nor_loaded(database, saved):
    assert "--skip" in refusal("import", database, saved("name\nSmith, Jo\nDoe, Al\n"))
    file = saved("name,town\nbob,paris\n")
    copy = f"CREATE TABLE t (name text, city text); COPY t FROM '{file}'"
    assert "--header" in refusal(database, "-c", copy)


def test_a_heap_file_read_with_other_columns_is_refused(saved):
    file = saved("1,2,3\n" * 100, "t.txt")
    plait("heapfile", "convert", file, 3)
    assert "not the file's columns" in refusal("heapfile", "print", file.with_suffix(".dat"), 2)


def test_short_rows_are_not_padded_to_thousands_of_columns(tmp_path):
    file = tmp_path / "narrow.csv"
    file.write_text("a" + "," * 4095 + "\n" + "1\n" * 20_000)
    assert "fields, found 1" in refusal("import", tmp_path / "db", file)


def test_rejects_replace_only_earlier_rejects(database, saved, tmp_path):
    file, bad = saved("a,b\n1,2\n3\n4,5\n"), tmp_path / "bad.csv"
    for _ in range(2):
        plait("import", database, file, "--rejects", bad)
    before = file.read_text(), bad.read_text()
    assert "would overwrite" in refusal("import", database, file, "--rejects", file)
    assert "would overwrite" in refusal("import", database, bad, "--rejects", file)
    assert "would overwrite" in refusal("import", database, bad, "--rejects", bad)
    assert (file.read_text(), bad.read_text()) == before


@pytest.mark.parametrize("last", ["z", '"z"'])
def test_the_lines_after_a_stray_quote_are_not_one_bad_row(database, saved, tmp_path, last):
    lines = [f"{n},{'x' if n != 10 else chr(34) + 'x'}" for n in range(1, 100)]
    file = saved("\n".join(["id,name", *lines, f"100,{last}"]))
    message = refusal("import", database, file, "--rejects", tmp_path / "bad.csv")
    assert "quote" in message and "line 11" in message and "--rejects" not in message
