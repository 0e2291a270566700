"""DB-API's type objects and constructors, and the values of other libraries as Python's own."""

import datetime
import enum
import os
import sys
from collections.abc import Mapping
from typing import Any

from plaitdb._errors import for_sqlstate

Date = datetime.date
Time = datetime.time
Timestamp = datetime.datetime
Binary = bytes


def DateFromTicks(ticks: float) -> datetime.date:
    """The local date at a time in seconds since 1970."""
    return Date.fromtimestamp(ticks)


def TimeFromTicks(ticks: float) -> datetime.time:
    """The local time of day at a time in seconds since 1970."""
    return Timestamp.fromtimestamp(ticks).time()


def TimestampFromTicks(ticks: float) -> datetime.datetime:
    """The local date and time at a time in seconds since 1970."""
    return Timestamp.fromtimestamp(ticks)


class TypeObject:
    """Equals each of the type names in a cursor's description that are of its kind."""

    def __init__(self, *names: str) -> None:
        self._names = frozenset(names)

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, str) and other in self._names)

    def __hash__(self) -> int:
        return hash(self._names)


STRING = TypeObject("text", "character varying", "character")
BINARY = TypeObject("bytea")
NUMBER = TypeObject("smallint", "integer", "bigint", "real", "double precision", "numeric")
DATETIME = TypeObject(
    "date",
    "interval",
    "time without time zone",
    "timestamp without time zone",
    "timestamp with time zone",
)
ROWID = TypeObject()


def plain(value: Any) -> object:
    """Called for a value of a type that the native code does not know."""
    numpy, pandas, pyarrow = (sys.modules.get(name) for name in ("numpy", "pandas", "pyarrow"))
    if pandas and value is pandas.NA:
        return None
    if numpy and isinstance(value, numpy.generic | numpy.ndarray):
        # In nanoseconds, these would become integers.
        unit = {"M": "datetime64[us]", "m": "timedelta64[us]"}.get(value.dtype.kind)
        return (value.astype(unit) if unit else value).tolist()
    if pyarrow and isinstance(value, pyarrow.Scalar):
        return value.as_py()
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    raise for_sqlstate("42804", f"a value of type {type(value).__name__} has no SQL type")
