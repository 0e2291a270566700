"""Runs DuckDB for the benchmark: one JSON request a line in, one JSON reply a line out.

Times are taken here, so that they leave out the pipe.
"""

import json
import sys
import time
from typing import Any

import duckdb


def connect(request: dict[str, Any]) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(request["path"], config={"threads": request["threads"]})
    # As in PostgreSQL and in Plait.
    connection.execute("SET integer_division = true")
    # The bar would be drawn among the replies.
    return connection.execute("SET enable_progress_bar = false")


def load(request: dict[str, Any]) -> dict[str, Any]:
    """Creates a database, runs the statements, and closes it, which checkpoints."""
    started = time.perf_counter()
    with connect(request) as connection:
        for statement in request["statements"]:
            connection.execute(statement)
    return {"seconds": time.perf_counter() - started}


def query(connection: duckdb.DuckDBPyConnection, sql: str) -> dict[str, Any]:
    """Times the query up to its result in Arrow, as the other engines are timed."""
    started = time.perf_counter()
    table = connection.sql(sql).to_arrow_table()
    seconds = time.perf_counter() - started
    values = zip(*(column.to_pylist() for column in table.columns), strict=True)
    rows = [["" if value is None else str(value) for value in row] for row in values]
    return {"seconds": seconds, "rows": rows}


def main() -> None:
    connection: duckdb.DuckDBPyConnection | None = None
    for line in sys.stdin:
        request = json.loads(line)
        if "statements" in request:
            reply = load(request)
        else:
            connection = connection or connect(request)
            reply = query(connection, request["sql"])
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
