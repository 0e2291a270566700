"""To and from the frames of Arrow, pandas and Polars, each imported only when it is asked for."""

import importlib
import sys
from typing import Any

from plaitdb._errors import for_sqlstate
from plaitdb._native import Rows


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(f"this needs {name}: pip install {name}", name=name) from None


class Stream:
    """Hands on a capsule that holds an Arrow stream."""

    def __init__(self, capsule: object) -> None:
        self._capsule = capsule

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._capsule


def _loaded(rows: Rows, **conversions: bool) -> Any:
    """An error of the query is raised here, as its own exception, and not through the stream."""
    rows.load()
    return Stream(rows.stream(**conversions))


def to_arrow(rows: Rows) -> Any:
    return library("pyarrow").table(_loaded(rows))


def to_polars(rows: Rows) -> Any:
    polars = library("polars")
    names = [column[0] for column in rows.description or []]
    if repeated := {name for name in names if names.count(name) > 1}:
        message = f'Polars needs columns with different names, and "{min(repeated)}" is repeated'
        raise for_sqlstate("42701", message)
    return polars.DataFrame(_loaded(rows, durations=True, narrow_decimals=True))


def to_pandas(rows: Rows) -> Any:
    pandas, pyarrow = library("pandas"), library("pyarrow")
    table = pyarrow.table(_loaded(rows, durations=True))
    names = table.column_names
    # Names may repeat.
    table = table.rename_columns([str(position) for position in range(len(names))])
    special = [_unless_numpy_holds(column, pandas, pyarrow) for column in table.columns]
    frame = table.select([n for n, array in enumerate(special) if array is None]).to_pandas()
    for position, array in enumerate(special):
        if array is not None:
            frame.insert(position, str(position), pandas.Series(array, copy=False))
    frame.columns = names
    return frame


def _unless_numpy_holds(column: Any, pandas: Any, pyarrow: Any) -> Any:
    """None if the usual conversion loses nothing, and makes no object of each value."""
    kind, types = column.type, pyarrow.types
    if types.is_boolean(kind) or types.is_integer(kind):
        name = "boolean" if types.is_boolean(kind) else str(kind).title().replace("Ui", "UI")
        return (
            pandas.api.types.pandas_dtype(name).__from_arrow__(column)
            if column.null_count
            else None
        )
    if types.is_floating(kind):
        # In NumPy's floats, NaN stands for NULL.
        compute = library("pyarrow.compute")
        is_usual = not compute.any(compute.is_nan(column)).as_py()
    else:
        tests = ("string", "large_string", "timestamp", "duration", "dictionary")
        is_usual = any(getattr(types, f"is_{test}")(kind) for test in tests)
    return None if is_usual else pandas.arrays.ArrowExtensionArray(column)


def stream_of(frame: Any) -> object:
    """A capsule with the frame's rows."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if any(module and isinstance(frame, module.Series) for module in (pandas, polars)):
        frame = frame.to_frame()
    if polars and isinstance(frame, polars.LazyFrame):
        frame = frame.collect()
    if polars and isinstance(frame, polars.DataFrame):
        frame = frame.cast({name: _typed(kind, polars) for name, kind in frame.schema.items()})
    if pandas and isinstance(frame, pandas.DataFrame):
        frame = _from_pandas(frame)
    if not hasattr(frame, "__arrow_c_stream__"):
        kind = type(frame).__name__
        raise TypeError(f"expected a pandas, Polars or Arrow table, not a {kind}")
    return frame.__arrow_c_stream__()


def _typed(kind: Any, polars: Any) -> Any:
    """Polars exports its Null type with a buffer that Arrow's own reader refuses."""
    if kind == polars.Object:
        raise _unreadable("a column of Python objects has no SQL type")
    if isinstance(kind, polars.List):
        return polars.List(_typed(kind.inner, polars))
    if isinstance(kind, polars.Struct):
        return polars.Struct({field.name: _typed(field.dtype, polars) for field in kind.fields})
    return polars.String if kind == polars.Null else kind


def _unreadable(cause: str) -> Exception:
    return for_sqlstate("22000", f"the frame cannot be read: {cause}")


def _with_index(frame: Any) -> Any:
    """An index with a name is data, as after a groupby. One without only numbers the rows."""
    names = [name for name in frame.index.names if name is not None]
    for name in filter(frame.columns.__contains__, names):
        if not frame.index.get_level_values(name).equals(frame.set_index(name).index):
            raise _unreadable(f'the index and a different column are both named "{name}"')
    levels = [name for name in names if name not in frame.columns]
    return frame.reset_index(level=levels) if levels else frame


def _from_pandas(frame: Any) -> Any:
    pyarrow, frame = library("pyarrow"), _with_index(frame).rename(columns=str)
    try:
        table = pyarrow.Table.from_pandas(frame, preserve_index=False)
    except (pyarrow.ArrowException, ValueError, OverflowError, TypeError) as error:
        raise _unreadable("; ".join(map(str, error.args))) from error
    for field in table.schema:
        if getattr(field.type, "extension_name", None) == "pandas.period":
            raise _unreadable(f'"{field.name}" has periods: convert them with to_timestamp()')
        is_time = pyarrow.types.is_time(field.type)
        if is_time and any(getattr(time, "tzinfo", None) for time in frame[field.name]):
            raise _unreadable(f'"{field.name}" has times of day with a zone, which would be lost')
    return table
