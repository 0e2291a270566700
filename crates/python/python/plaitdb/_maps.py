"""Map tables: cells that keep their newest versions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from collections.abc import Iterator

    from plaitdb._connection import Connection

ORDERS = {
    1: "row_label, column_label, ts",
    2: "column_label, row_label, ts",
    3: "row_label, ts, column_label",
    4: "column_label, ts, row_label",
    5: "ts, row_label, column_label",
}


class Map(NamedTuple):
    """One version of a cell."""

    row: str
    column: str
    timestamp: int
    value: str


def _where(**filters: object) -> tuple[str, list[object]]:
    conditions = ["true"]
    parameters: list[object] = []
    for name, wanted in filters.items():
        if isinstance(wanted, tuple | list):
            if len(wanted) != 2:
                raise ValueError(f"a range is a pair (low, high), not {wanted!r}")
            bounds = list(zip((">=", "<="), wanted, strict=True))
        else:
            bounds = [("=", wanted)]
        for operator, bound in bounds:
            if bound is not None:
                conditions.append(f"{name} {operator} ?")
                parameters.append(bound)
    return "WHERE " + " AND ".join(conditions), parameters


class MapTable:
    """Made by `Connection.map_table`. Each call is a statement of that connection."""

    __module__ = "plaitdb"

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self._name = connection._quoted(name)
        self._select = f"SELECT row_label, column_label, ts, value FROM {self._name}"
        connection.execute(f"{self._select} LIMIT 0")

    def put(self, row: str, column: str, timestamp: int, value: str) -> None:
        """Replaces any version with this timestamp. A cell with too many loses its oldest."""
        insert = f"INSERT INTO {self._name} VALUES (?, ?, ?, ?)"
        self._connection.execute(insert, [row, column, timestamp, value])

    def get(self, row: str, column: str) -> list[Map]:
        """The versions of a cell, from the newest."""
        select = f"{self._select} WHERE row_label = ? AND column_label = ?"
        versions = map(Map._make, self._connection.execute(select, [row, column]))
        return sorted(versions, reverse=True)

    def scan(
        self,
        row: str | tuple[str | None, str | None] | None = None,
        column: str | tuple[str | None, str | None] | None = None,
        *,
        value: str | tuple[str | None, str | None] | None = None,
        timestamp: int | tuple[int | None, int | None] | None = None,
        order: Literal[1, 2, 3, 4, 5] = 1,
    ) -> Iterator[Map]:
        """The maps that pass each filter: a value, or an inclusive `(low, high)`. None is open.

        Args:
            order: 1 row, column, time; 2 column, row, time; 3 row, time; 4 column, time; 5 time.
        """
        if order not in ORDERS:
            raise ValueError(f"order must be a number from 1 to 5, not {order!r}")
        where, parameters = _where(row_label=row, column_label=column, ts=timestamp, value=value)
        select = f"{self._select} {where} ORDER BY {ORDERS[order]}"
        return map(Map._make, self._connection.execute(select, parameters))

    def delete(self, row: str, column: str, timestamp: int | None = None) -> int:
        """Removes one version of a cell, or with no timestamp all. Returns how many."""
        where, parameters = _where(ts=timestamp)
        delete = f"DELETE FROM {self._name} {where} AND row_label = ? AND column_label = ?"
        return self._connection.execute(delete, [*parameters, row, column]).rowcount
