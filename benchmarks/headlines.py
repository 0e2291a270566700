"""The figures that the README repeats, as a table and as a chart."""

import math
from dataclasses import dataclass
from html import escape

# The README's words, and how the work and the peer begin in docs/benchmarks.md.
CHOSEN = [
    ("A read by key", "prepared read by key, 1 M fresh", "SQLite"),
    ("A durable update", "durable update, 1 client, 1 M fresh", "SQLite"),
    ("Durable updates from 8 clients", "durable updates, 8 clients, 1 M fresh", "SQLite"),
    ("An insert in a transaction", "prepared inserts, 1 M in a transaction, 1 M fresh", "SQLite"),
    ("TPC-H, scale 1", "22 queries, scale 1 ", "DuckDB"),
    ("TPC-H, scale 10", "22 queries, scale 10 ", "DuckDB"),
    ("TPC-DS, scale 1", "99 queries", "DuckDB"),
    ("Loading TPC-H with its keys, scale 1", "load, with primary keys", "DuckDB"),
    ("Importing six million rows of CSV", "importing lineitem from CSV", "DuckDB"),
    ("Six million rows to pandas", "6 M rows to pandas", "DuckDB"),
    ("pgbench, 8 clients", "TPC-B-like, 8 clients ", "PostgreSQL"),
    ("pgbench, 64 clients", "TPC-B-like, 64 clients", "PostgreSQL"),
    ("A movie with its cast from a blend, cold", "movie pages, cold", "PostgreSQL"),
    ("TPC-H over four PostgreSQL databases", "22 queries, scale 1 ", "postgres_fdw"),
    ("TPC-H on two workers, scale 1", "22 queries on 2 workers, scale 1 ", "Ballista"),
]

WIDTH, TOP, ROW_HEIGHT = 820, 52, 22
# Where a bar starts, and what each doubling adds to it.
EVEN, DOUBLING = 480, 60
WIN, LOSS = "#1b6ca8", "#e0a030"


@dataclass(frozen=True)
class Figure:
    work: str
    own: str
    peer: str
    other: str
    ratio: float

    def speedup(self) -> float:
        return self.ratio if self.own.endswith("/s") else 1 / self.ratio


def pick(page: str) -> list[Figure]:
    rows = [line[2:].split("| ") for line in page.splitlines() if line.startswith("| ")]

    def find(words: str, work: str, peer: str) -> Figure:
        for cells in rows:
            if cells[0].startswith(work) and cells[2].startswith(peer):
                return Figure(words, cells[1].strip(), peer, cells[3].strip(), float(cells[4]))
        raise LookupError(f"docs/benchmarks.md has no row for {work!r} beside {peer}")

    return [find(*chosen) for chosen in CHOSEN]


def table(figures: list[Figure]) -> str:
    rows = (f"| {each.work} | {each.own} | {each.peer} | {each.other} |\n" for each in figures)
    return "| Work | Plait | Peer | Peer's figure |\n|---|--:|---|--:|\n" + "".join(rows)


def text(x: float, y: float, anchor: str, words: str) -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def bar(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def chart(figures: list[Figure]) -> str:
    height = TOP + ROW_HEIGHT * len(figures) + 8
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}"'
        ' font-family="sans-serif" font-size="12">',
        bar(0, 0, WIDTH, height, "white"),
        text(EVEN, 18, "middle", "Plait's speed over its peer's, on two cores"),
    ]
    for doublings in range(-1, 5):
        x = EVEN + DOUBLING * doublings
        parts.append(bar(x, TOP - 6, 0.5, height - TOP, "#bbb" if doublings else "black"))
        parts.append(text(x, TOP - 11, "middle", f"{2**doublings:g}×"))
    for number, figure in enumerate(figures):
        y, length = TOP + ROW_HEIGHT * number, DOUBLING * math.log2(figure.speedup())
        parts += [
            text(EVEN - DOUBLING - 24, y + 12, "end", f"{figure.work}, beside {figure.peer}"),
            bar(EVEN + min(length, 0), y, abs(length), 15, WIN if length > 0 else LOSS),
            text(EVEN + max(length, 0) + 5, y + 12, "start", f"{figure.speedup():.2g}×"),
        ]
    return "\n".join([*parts, "</svg>\n"])
