"""What `Connection.sql` gives."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from plaitdb import _display, _frames
from plaitdb._native import Cursor, Rows

if TYPE_CHECKING:
    import pandas
    import polars


class Result:
    """The rows of a statement, as they were when it ran.

    Up to 65,536 rows are read at once, and any others on demand. Converting a result keeps its
    rows, so that can be repeated. Streaming a larger one keeps nothing, and works only once.
    """

    __module__ = "plaitdb"

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._cursor: Cursor | None = None

    @property
    def columns(self) -> list[str]:
        """The columns' names."""
        return [column[0] for column in self._rows.description or []]

    @property
    def types(self) -> list[str]:
        """The names of the columns' SQL types."""
        return [column[1] for column in self._rows.description or []]

    def _position(self) -> Cursor:
        if self._cursor is None:
            self._cursor = self._rows.cursor()
        return self._cursor

    def fetchone(self) -> tuple[Any, ...] | None:
        """The next row, or None after the last."""
        return self._position().fetchone()

    def fetchmany(self, size: int = 1) -> list[tuple[Any, ...]]:
        """Up to `size` more rows."""
        return self._position().fetchmany(size)

    def fetchall(self) -> list[tuple[Any, ...]]:
        """All the rows that `fetchone` and `fetchmany` have not taken."""
        if self._cursor is not None:
            return self._cursor.fetchall()
        self._rows.load()
        return self._rows.cursor().fetchall()

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        """Streams the rows that `fetchone` and `fetchmany` have not taken."""
        return self._cursor or self._rows.cursor()

    def to_arrow(self) -> Any:
        """All the rows, as a `pyarrow.Table`."""
        return _frames.to_arrow(self._rows)

    def to_pandas(self) -> pandas.DataFrame:
        """All the rows. A column that NumPy could not hold exactly has a nullable or Arrow type."""
        frame: pandas.DataFrame = _frames.to_pandas(self._rows)
        return frame

    def to_polars(self) -> polars.DataFrame:
        """All the rows. This needs no pyarrow."""
        frame: polars.DataFrame = _frames.to_polars(self._rows)
        return frame

    def batches(self) -> Iterator[Any]:
        """Streams the rows as `pyarrow.RecordBatch`es, in bounded memory."""
        pyarrow = _frames.library("pyarrow")
        try:
            yield from pyarrow.RecordBatchReader.from_stream(self)
        except pyarrow.ArrowException:
            self._rows.raise_stream_error()
            raise

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Streams the rows to any library that reads Arrow's PyCapsule interface."""
        return self._rows.stream()

    def __repr__(self) -> str:
        return _display.as_text(self._rows)

    def _repr_html_(self) -> str:
        return _display.as_html(self._rows)
