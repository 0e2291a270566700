"""Measures the installed `plaitdb` package beside `sqlite3` and `duckdb`.

It prints a Markdown table. The engines take turns, and a figure is the median of the runs.
"""

import argparse
import random
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import plaitdb

ROWS = 1_000_000
READS = 100_000
INSERTS = 100_000
SQLITE = f"sqlite3 {sqlite3.sqlite_version}"
DUCKDB = f"DuckDB {duckdb.__version__}"

Work = Callable[[], object]


def compare(
    name: str, works: list[Work], peer: str, at_most: float, runs: int, count: int = 1
) -> None:
    """Each work returns something that sums up its answer, or a function to get that untimed."""
    times: list[list[float]] = [[], []]
    for run in range(runs + 1):
        answers = []
        for side in (0, 1) if run % 2 else (1, 0):
            started = time.perf_counter()
            answer = works[side]()
            times[side].append((time.perf_counter() - started) / count)
            answers.append(answer() if callable(answer) else answer)
            del answer
        if answers[0] != answers[1]:
            raise RuntimeError(f"{name}: the answers differ: {answers}")
    # The first run warms the caches.
    own, other = (statistics.median(side[1:]) for side in times)
    scale, unit = (1e6, "µs") if own < 1e-3 else (1e3, "ms") if own < 0.1 else (1, "s")
    verdict = "met" if own / other <= at_most else "**missed**"
    figures = f"{own * scale:.2f} {unit} | {peer} | {other * scale:.2f} {unit} | {own / other:.2f}"
    print(f"| {name} | {figures} | at most {at_most:g}: {verdict} |", flush=True)


def rows(count: int) -> list[tuple[int, int, str]]:
    return [(key, key * 7 % 1000, f"note number {key}") for key in range(count)]


def insert(con: Any, table: str, values: list[tuple[int, int, str]]) -> None:
    con.execute("BEGIN")
    con.executemany(f"INSERT INTO {table} VALUES (?, ?, ?)", values)
    con.execute("COMMIT")


def single_rows(directory: Path, runs: int) -> None:
    plait = plaitdb.connect(directory / "rows", progress=False)
    sqlite = sqlite3.connect(directory / "rows.sqlite", isolation_level=None)
    for pragma in ("journal_mode = WAL", "synchronous = FULL", "cache_size = -1048576"):
        sqlite.execute(f"PRAGMA {pragma}")
    engines: list[Any] = [plait, sqlite]
    for con in engines:
        for table in ["t", *(f"added{run}" for run in range(runs + 1))]:
            # To SQLite, `integer` makes the key its rowid, of 64 bits.
            key = "bigint" if con is plait else "integer"
            con.execute(f"CREATE TABLE {table} (id {key} PRIMARY KEY, n bigint, note text)")
        insert(con, "t", rows(ROWS))
    plait.execute("CHECKPOINT")
    keys = [(key,) for key in random.Random(1).choices(range(ROWS), k=READS)]

    def read(con: Any) -> int:
        return sum(
            con.execute("SELECT n, note FROM t WHERE id = ?", key).fetchone()[0] for key in keys
        )

    reads: list[Work] = [partial(read, con) for con in engines]
    compare("`execute` and `fetchone` by key", reads, SQLITE, 1.5, runs, READS)
    values, tables = rows(INSERTS), {con: iter(range(runs + 1)) for con in engines}

    def add(con: Any) -> Work:
        table = f"added{next(tables[con])}"
        insert(con, table, values)
        return lambda: con.execute(f"SELECT count(*), sum(n) FROM {table}").fetchone()

    adds: list[Work] = [partial(add, con) for con in engines]
    compare(f"`executemany` of {INSERTS:,} rows", adds, SQLITE, 1.5, runs)
    for con in engines:
        con.close()


def frames(directory: Path, scale: float, runs: int) -> None:
    plait = plaitdb.connect(directory / "frames", progress=False)
    duck = duckdb.connect(directory / "frames.duckdb")
    duck.execute("SET enable_progress_bar = false")
    plait.execute(f"CALL tpch({scale})")
    query = "SELECT * FROM lineitem"
    duck.from_arrow(plait.sql(query).to_arrow()).create("lineitem")
    duck.execute("CHECKPOINT")
    [(count,)] = plait.execute("SELECT count(*) FROM lineitem").fetchall()
    size = f"{count / 1e6:.0f} M rows"

    def summary(frame: Any) -> Work:
        return lambda: (frame.shape, int(frame["l_partkey"].to_numpy().sum()))

    to_arrow: list[Work] = [
        lambda: summary(plait.sql(query).to_arrow()),
        lambda: summary(duck.sql(query).to_arrow_table()),
    ]
    compare(f"{size} to Arrow", to_arrow, DUCKDB, 1, runs)
    to_pandas: list[Work] = [
        lambda: summary(plait.sql(query).to_pandas()),
        lambda: summary(duck.sql(query).df()),
    ]
    compare(f"{size} to pandas", to_pandas, DUCKDB, 1, runs)

    def store(con: Any, frame: Any) -> Work:
        if con is plait:
            plait.create_table("copied", frame)
        else:
            duck.execute("CREATE TABLE copied AS SELECT * FROM frame")

        def summed() -> object:
            total = con.execute("SELECT count(*), sum(l_partkey) FROM copied").fetchone()
            con.execute("DROP TABLE copied")
            return total

        return summed

    sources: dict[str, Work] = {"Arrow": plait.sql(query).to_arrow, "pandas": duck.sql(query).df}
    for name in list(sources):
        frame = sources.pop(name)()
        stores: list[Work] = [partial(store, con, frame) for con in (plait, duck)]
        compare(f"{size} from {name}", stores, DUCKDB, 1, runs)
    plait.close()
    duck.close()


def start(runs: int) -> None:
    def connect(package: str) -> str:
        script = f"import {package}; print({package}.connect().execute('SELECT 1').fetchone())"
        return subprocess.check_output([sys.executable, "-c", script], text=True)

    starts: list[Work] = [partial(connect, package) for package in ("plaitdb", "duckdb")]
    compare("start Python, import, connect, `SELECT 1`", starts, DUCKDB, 1.5, 4 * runs + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="of each work (default 5)")
    parser.add_argument("--scale", type=float, default=1, help="TPC-H's, for frames (default 1)")
    parser.add_argument("--directory", type=Path, help="where to put the databases")
    arguments = parser.parse_args()
    print("| Work | Plait | Peer | Peer's figure | Ratio | Target |")
    print("|---|--:|---|--:|--:|---|")
    with tempfile.TemporaryDirectory(prefix="plait-python-", dir=arguments.directory) as name:
        single_rows(Path(name), arguments.runs)
        frames(Path(name), arguments.scale, arguments.runs)
    start(arguments.runs)


if __name__ == "__main__":
    main()
