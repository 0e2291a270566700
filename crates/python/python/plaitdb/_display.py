"""A result's first rows, as text and as HTML."""

import html
import unicodedata

from plaitdb._native import Rows
from plaitdb._values import NUMBER

MOST_ROWS = 20
MOST_CHARACTERS = 100
MOST_PLAN_LINES = 10_000


def _visible(text: str) -> str:
    """Control characters could steer a terminal, or turn the text around."""
    is_hidden = (unicodedata.category(sign) in ("Cc", "Cf") for sign in text)
    return "".join(
        ascii(sign)[1:-1] if hide else sign for sign, hide in zip(text, is_hidden, strict=True)
    )


def _cell(text: str | None) -> str:
    if text is None:
        return "NULL"
    return _visible(text[:MOST_CHARACTERS]) + ("…" if len(text) > MOST_CHARACTERS else "")


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(sign) in "WF") for sign in text)


def _plain_text(rows: Rows) -> str | None:
    """What is shown in the place of a table: a command tag, or a plan."""
    if rows.description is None:
        return rows.status or ""
    if rows.status != "EXPLAIN":
        return None
    lines = (
        line
        for row in rows.texts(MOST_PLAN_LINES)
        for cell in row
        for line in (cell or "").split("\n")
    )
    return "\n".join(map(_visible, lines))


def _footer(rows: Rows) -> str:
    count, is_complete = rows.count()
    if not is_complete:
        return f"the first {MOST_ROWS} of at least {count:,} rows"
    if count > MOST_ROWS:
        return f"the first {MOST_ROWS} of {count:,} rows"
    return "1 row" if count == 1 else f"{count} rows"


def as_text(rows: Rows) -> str:
    if (text := _plain_text(rows)) is not None:
        return text
    columns = rows.description or []
    table = [[_cell(column[0]) for column in columns]]
    table += [list(map(_cell, row)) for row in rows.texts(MOST_ROWS)]
    widths = [max(map(_width, column)) for column in zip(*table, strict=True)]

    def line(cells: list[str]) -> str:
        padded = []
        for cell, width, column in zip(cells, widths, columns, strict=True):
            gap = " " * (width - _width(cell))
            padded.append(gap + cell if column[1] == NUMBER else cell + gap)
        return " | ".join(padded).rstrip()

    rule = "-+-".join("-" * width for width in widths)
    return "\n".join([line(table[0]), rule, *map(line, table[1:]), f"({_footer(rows)})"])


def as_html(rows: Rows) -> str:
    if (text := _plain_text(rows)) is not None:
        return f"<pre>{html.escape(text)}</pre>"
    columns = rows.description or []
    sides = ["right" if column[1] == NUMBER else "left" for column in columns]

    def line(tag: str, cells: list[str]) -> str:
        aligned = (
            f'<{tag} style="text-align: {side}">{cell}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(aligned)}</tr>"

    def cell(text: str | None) -> str:
        return "<i>NULL</i>" if text is None else html.escape(_cell(text))

    head = line("th", [f"{cell(column[0])}<br><small>{column[1]}</small>" for column in columns])
    body = "".join(line("td", list(map(cell, row))) for row in rows.texts(MOST_ROWS))
    # The classes keep a notebook from reading dollar signs as mathematics.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><thead>{head}</thead>'
        f"<tbody>{body}</tbody></table><small>{_footer(rows)}</small>"
    )
