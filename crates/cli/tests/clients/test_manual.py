"""The examples in the README and the manual. Those of the Python package run with its own tests."""

import os
import re
from contextlib import closing

import pytest
from clusters import Cluster
from commands import plait, query
from servers import HERE, HOST, Postgres, plait_binary, rows, run

REPOSITORY = HERE.parents[3]
PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted(REPOSITORY.glob("docs/*.md")))]

FILES = {
    "orders.csv": "id,year,total,day\n1,2025,150,25/04/2025\n2,2026,20,03/04/2026\n",
    "more.csv": "id,year,total,day\n3,2026,7,2026-05-01\n",
    "movie.txt": "1,Dust,1999\n",
    "imdb.schema": "movie (id int, name string, year int)\n",
}
ORDERS = "CREATE TABLE orders (id integer, year integer, total integer, day date)"
# For each page with SQL: what it takes for granted, and a question with its answer afterwards.
SCENES = {
    "docs/blends.md": (
        """CREATE TABLE movie (id integer PRIMARY KEY);
           CREATE TABLE actor (id integer PRIMARY KEY, fname text, lname text);
           CREATE TABLE casts (mid integer REFERENCES movie, pid integer REFERENCES actor);
           CREATE TABLE genre (mid integer REFERENCES movie, name text)""",
        "SELECT count(*) FROM plait.blends",
        "1",
    ),
    "docs/files.md": (ORDERS, "SELECT sum(total) FROM 'orders.csv.gz'", "170"),
    "docs/maps.md": ("", "SELECT string_agg(value, ',') FROM pages", "Home"),
    "docs/optimizer.md": ("CALL tpch(0.01)", "SELECT count(*) FROM part", "2000"),
    "docs/server.md": (ORDERS, "SELECT has_table_privilege('clerk', 'orders', 'INSERT')", "t"),
    "docs/transactions.md": (
        """CREATE TABLE accounts AS SELECT value AS id, 1000 AS cents FROM generate_series(1, 2);
           CREATE TABLE jobs (id integer PRIMARY KEY, worker integer);
           INSERT INTO jobs VALUES (1, NULL)""",
        "SELECT max(cents + worker) FROM accounts, jobs",
        "1507",
    ),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)


@pytest.fixture
def files(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_all_sql_is_run_here():
    with_sql = {page for page in PAGES if blocks(page, "sql")}
    assert with_sql == {*SCENES, "README.md", "docs/federation.md"}


@pytest.mark.parametrize("page", SCENES)
def test_sql(page, files):
    setup, question, answer = SCENES[page]
    plait("heapfile", "convert", "movie.txt", "int,string,int", cwd=files)
    printed = query("db", setup, *blocks(page, "sql"), question, cwd=files)
    assert printed.splitlines()[-1] == answer


def test_the_cluster_of_the_readme(tmp_path):
    with closing(Cluster(tmp_path, 2)) as cluster, cluster.start().connect() as db:
        db.execute(*blocks("README.md", "sql"))
        shares = rows(db, "SELECT total_rows FROM plait.workers")
    assert sum(count for (count,) in shares) == 100_000 and (0,) not in shares


def test_attached_servers(tmp_path):
    [script] = blocks("docs/federation.md", "sql")
    with closing(Postgres()) as postgres:
        postgres.start()
        for key, name in enumerate(["east", "west"]):
            postgres.psql("-c", f"CREATE DATABASE {name}")
            with postgres.connect(dbname=name) as db:
                db.execute(
                    f"""CREATE TABLE nation (name text); CREATE TABLE region (name text);
                    CREATE TABLE orders AS SELECT {key} AS o_orderkey, 1 AS o_custkey;
                    CREATE TABLE lineitem AS SELECT {key} AS l_orderkey, 3 AS l_quantity"""
                )
            script = script.replace(f"reader@{name}/shop", f"admin@{HOST}:{postgres.port}/{name}")
        assert "reader@" not in script
        printed = query(
            tmp_path,
            "CREATE TABLE regulars AS SELECT 1 AS id",
            script,
            "SELECT count(*) FROM orders",
            env=os.environ | {"PGPASSWORD": postgres.password},
        )
    assert {"6", "2"} <= set(printed.splitlines())


def test_commands_on_files(files):
    (files / "events").mkdir()
    query(":memory:", "COPY (SELECT 1 AS n) TO 'events/a.parquet'", cwd=files)
    script = "".join(blocks("docs/files.md", "sh")).replace("s3://bucket/shop", "backups")
    assert "://" not in script
    path = f"{os.path.dirname(plait_binary())}:{os.environ['PATH']}"
    run("sh", "-e", "-c", script, cwd=files, env=os.environ | {"PATH": path})
    assert query(files / "copy.db", "SELECT sum(total) FROM orders").split() == ["sum", "177"]
    assert query(files / "imdb.db", "SELECT name FROM movie").split() == ["name", "Dust"]
    assert "CREATE TABLE" in (files / "shop.sql").read_text()


@pytest.mark.plait_only
def test_flight(server, db):
    db.execute("CREATE TABLE t AS SELECT value AS id FROM generate_series(1, 9)")
    [script] = blocks("docs/protocols.md", "python")
    assert f"{HOST}:32010" in script
    names = {"password": server.password}
    exec(script.replace("32010", str(server.flight_port)).replace("orders", "t"), names)
    assert names["table"]["id"].to_pylist() == [8, 9]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "rust")])
def test_rust_is_part_of_an_example_that_runs(page):
    def without_layout(code):
        return re.sub(r",(?=\))", "", "".join(code.split()))

    example = without_layout((REPOSITORY / "examples/manual.rs").read_text())
    assert [block for block in blocks(page, "rust") if without_layout(block) not in example] == []
