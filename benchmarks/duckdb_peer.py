"""Runs DuckDB for the benchmark: one JSON request a line in, one JSON reply a line out.

Times are taken here, so that they leave out the pipe.
"""

import json
import sys
import time
from typing import Any

import duckdb


def connect(request: dict[str, Any]) -> duckdb.DuckDBPyConnection:
    return duckdb.connect(request["path"], config={"threads": request["threads"]})


def load(request: dict[str, Any]) -> dict[str, Any]:
    """Creates a database, runs the statements, and closes it, which checkpoints."""
    started = time.perf_counter()
    with connect(request) as connection:
        for statement in request["statements"]:
            connection.execute(statement)
    return {"seconds": time.perf_counter() - started, "version": duckdb.__version__}


def query(connection: duckdb.DuckDBPyConnection, sql: str) -> dict[str, Any]:
    """Times the query without the cost of turning its rows into Python objects."""
    started = time.perf_counter()
    result = connection.sql(sql).execute()
    seconds = time.perf_counter() - started
    rows = [["" if value is None else str(value) for value in row] for row in result.fetchall()]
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
