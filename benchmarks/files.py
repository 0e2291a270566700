"""Measures `plait import` beside DuckDB, how it scales, and what a later backup sends."""

import argparse
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from itertools import islice
from pathlib import Path

import duckdb

MEMORY_MB = 512


def run(*command: object) -> str:
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stderr


def plait_import(plait: Path, file: Path, *options: str) -> tuple[float, float]:
    """The seconds, and the most megabytes held."""
    database = file.with_name("imported")
    shutil.rmtree(database, ignore_errors=True)
    started = time.perf_counter()
    command = [str(plait), "import", str(database), str(file), *options]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} has failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def duckdb_import(file: Path) -> float:
    database = file.with_name("imported.duckdb")
    database.unlink(missing_ok=True)
    started = time.perf_counter()
    with duckdb.connect(database) as con:
        con.execute("CREATE TABLE lineitem AS FROM read_csv(?)", [str(file)])
    return time.perf_counter() - started


def report(work: str, own: float, peer: str, other: float, unit: str, at_most: float) -> None:
    verdict = "met" if own / other <= at_most else "**missed**"
    figures = f"{own:.2f} {unit} | {peer} | {other:.2f} {unit} | {own / other:.2f}"
    print(f"| {work} | {figures} | at most {at_most:g}: {verdict} |", flush=True)


def measure(plait: Path, directory: Path, runs: int) -> None:
    whole, tenth, source = directory / "lineitem.csv", directory / "tenth.csv", directory / "db"
    run(plait, source, "-c", "CALL tpch(1)", "-c", f"COPY lineitem TO '{whole}'")
    with whole.open() as lines, tenth.open("w") as out:
        out.writelines(islice(lines, 600_122))

    # A child's peak starts at its parent's, so this comes before DuckDB has grown this process.
    limit = f"--memory={MEMORY_MB}MB"
    large, small = (
        [plait_import(plait, file, limit) for _ in range(runs)] for file in (whole, tenth)
    )
    seconds = [statistics.median(run[0] for run in side) for side in (large, small)]
    report("importing in 512 MB", seconds[0], "a tenth of the rows", seconds[1], "s", 11)
    report("its peak memory", max(run[1] for run in large), "the limit", MEMORY_MB, "MB", 1)

    turns = [(plait_import(plait, whole)[0], duckdb_import(whole)) for _ in range(runs)]
    own, other = (statistics.median(side) for side in zip(*turns, strict=True))
    report("importing lineitem from CSV", own, f"DuckDB {duckdb.__version__}", other, "s", 1)

    def backup() -> float:
        message = run(plait, "backup", directory / "imported", directory / "backups")
        return int(re.findall(r"\((\d+) bytes", message)[0]) / 1e6

    first = backup()
    change = "UPDATE lineitem SET l_quantity = l_quantity + 1 WHERE random() < 0.01"
    run(plait, directory / "imported", "-c", change)
    report("a backup after changing 1% of the rows", backup(), "the first", first, "MB", 0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plait", type=Path, required=True, help="the program")
    parser.add_argument("--runs", type=int, default=3, help="of each import (default 3)")
    parser.add_argument("--directory", type=Path, help="where to put the files")
    arguments = parser.parse_args()
    print("| Work | Plait | Peer | Peer's figure | Ratio | Target |")
    print("|---|--:|---|--:|--:|---|")
    with tempfile.TemporaryDirectory(prefix="plait-files-", dir=arguments.directory) as name:
        measure(arguments.plait, Path(name), arguments.runs)


if __name__ == "__main__":
    main()
