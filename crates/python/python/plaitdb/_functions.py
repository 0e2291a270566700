"""Works out the SQL types of a function written in Python."""

import datetime
import decimal
import inspect
import types
import typing
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from plaitdb import _frames

SQL_TYPES: dict[object, str] = {
    bool: "boolean",
    int: "bigint",
    float: "double precision",
    str: "text",
    bytes: "bytea",
    decimal.Decimal: "numeric",
    datetime.date: "date",
    datetime.time: "time",
    datetime.datetime: "timestamp",
    datetime.timedelta: "interval",
    uuid.UUID: "uuid",
}


class Definition(NamedTuple):
    name: str
    callee: Callable[..., Any]
    parameters: list[str | None] | None
    returns: str
    deterministic: bool
    takes_nulls: bool
    vectorized: bool
    is_aggregate: bool


def _for_hint(hint: object) -> str | None:
    arguments = [part for part in typing.get_args(hint) if part is not type(None)]
    if len(arguments) == 1 and typing.get_origin(hint) in (typing.Union, types.UnionType):
        return _for_hint(arguments[0])
    if len(arguments) == 1 and typing.get_origin(hint) is list:
        item = _for_hint(arguments[0])
        return item and f"{item}[]"
    return SQL_TYPES.get(hint) if isinstance(hint, type) else None


def _given(kind: object) -> str:
    if name := kind if isinstance(kind, str) else _for_hint(kind):
        return name
    raise TypeError(f"{kind!r} has no SQL type: give a type's name, such as 'numeric(10,2)'")


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    for evaluates in (True, False):
        try:
            return inspect.signature(function, eval_str=evaluates)
        except (NameError, TypeError, ValueError):
            continue
    return None


def parameter_types(
    function: Callable[..., Any], given: Sequence[object] | None, skipped: int = 0
) -> list[str | None] | None:
    """None if it takes different numbers of arguments. `skipped` is 1 for a method's `self`."""
    if given is not None:
        return [_given(kind) for kind in given]
    signature = _signature(function)
    if signature is None:
        return None
    found = list(signature.parameters.values())[skipped:]
    found = [one for one in found if one.kind not in (one.KEYWORD_ONLY, one.VAR_KEYWORD)]
    if any(one.kind is one.VAR_POSITIONAL or one.default is not one.empty for one in found):
        return None
    return [_for_hint(one.annotation) for one in found]


def return_type(function: Callable[..., Any], given: object) -> str:
    if given is not None:
        return _given(given)
    signature = _signature(function)
    if name := signature and _for_hint(signature.return_annotation):
        return name
    raise TypeError("the function's result needs a type: annotate it, or pass `returns`")


def on_streams(function: Callable[..., Any]) -> Callable[[object], object]:
    """Lets a function of pyarrow arrays take and give a capsule with a stream."""
    pyarrow = _frames.library("pyarrow")

    def call(capsule: object) -> object:
        batch = pyarrow.RecordBatchReader.from_stream(_frames.Stream(capsule)).read_next_batch()
        return pyarrow.table([function(*batch.columns)], names=["result"]).__arrow_c_stream__()

    return call
