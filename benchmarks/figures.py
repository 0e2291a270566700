"""Reruns the benchmarks, and rewrites the tables of docs/benchmarks.md, the README and the charts.

Each table of that page follows comments that give the commands whose rows it holds.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

import headlines

ROOT = Path(__file__).parents[1]
COMMAND = re.compile(r"<!-- benchmarks/run (.+) -->")
TABLE = re.compile(r"^(?P<heading>\|.*\n\|[-:|]+\n)(?P<rows>(?:\|.*\n)*)", re.MULTILINE)
MARKED_TABLE = re.compile(rf"(?P<comments>(?:{COMMAND.pattern}\n)+\n){TABLE.pattern}", re.MULTILINE)


def commands_of(marked: re.Match[str]) -> list[str]:
    return COMMAND.findall(marked["comments"])


def output_of(command: str) -> str:
    print(f"benchmarks/run {command}", file=sys.stderr)
    arguments = [str(ROOT / "benchmarks/run"), *shlex.split(command)]
    done = subprocess.run(arguments, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    print(done.stdout, flush=True)
    if done.returncode:
        sys.exit(f"benchmarks/run {command} has failed. Its table is left as it was.")
    return done.stdout


def rows_under(heading: str, output: str) -> str:
    rows = "".join(table["rows"] for table in TABLE.finditer(output) if table["heading"] == heading)
    return rows or sys.exit(f"The benchmark has printed no rows under\n{heading}")


def rerun(page: Path, names: list[str]) -> None:
    """Saves each table as it is measured, since all of them take hours."""
    outputs: dict[str, str] = {}
    tables = list(MARKED_TABLE.finditer(page.read_text()))
    known = {command.split()[0] for table in tables for command in commands_of(table)}
    if unknown := set(names) - known:
        sys.exit(f"No table comes from {min(unknown)}. There are: {', '.join(sorted(known))}")
    for table in tables:
        commands = commands_of(table)
        if names and not any(command.split()[0] in names for command in commands):
            continue
        for command in commands:
            outputs[command] = outputs.get(command) or output_of(command)
        rows = "".join(rows_under(table["heading"], outputs[command]) for command in commands)
        measured = table["comments"] + table["heading"] + rows
        page.write_text(page.read_text().replace(table[0], measured))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the benchmarks to rerun (default: all)")
    parser.add_argument("--no-run", action="store_true", help="only bring the README up to date")
    arguments = parser.parse_args()
    page, readme = ROOT / "docs/benchmarks.md", ROOT / "README.md"
    if not arguments.no_run:
        rerun(page, arguments.names)

    figures = headlines.pick(page.read_text())
    marked = re.compile(rf"(?P<comment><!-- headlines -->\n\n){TABLE.pattern}", re.MULTILINE)
    readme.write_text(
        marked.sub(lambda old: old["comment"] + headlines.table(figures), readme.read_text())
    )
    (ROOT / "docs/charts/headlines.svg").write_text(headlines.chart(figures))


if __name__ == "__main__":
    main()
