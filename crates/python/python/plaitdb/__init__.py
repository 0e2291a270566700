"""A transactional database inside Apache DataFusion, with the interface of DB-API 2.0.

>>> import plaitdb
>>> con = plaitdb.connect()
>>> con.execute("SELECT ? + 1", [41]).fetchone()
(42,)
"""

from plaitdb._connection import Connection, connect
from plaitdb._errors import (
    DatabaseError,
    DataError,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    ProgrammingError,
    Warning,
)
from plaitdb._maps import Map, MapTable
from plaitdb._native import VERSION as _VERSION
from plaitdb._native import Cursor
from plaitdb._reports import BackupReport, Imported
from plaitdb._result import Result
from plaitdb._values import (
    BINARY,
    DATETIME,
    NUMBER,
    ROWID,
    STRING,
    Binary,
    Date,
    DateFromTicks,
    Time,
    TimeFromTicks,
    Timestamp,
    TimestampFromTicks,
)

__version__ = _VERSION
apilevel = "2.0"
threadsafety = 2
paramstyle = "qmark"

__all__ = [
    "BINARY",
    "DATETIME",
    "NUMBER",
    "ROWID",
    "STRING",
    "BackupReport",
    "Binary",
    "Connection",
    "Cursor",
    "DataError",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Error",
    "Imported",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "Map",
    "MapTable",
    "NotSupportedError",
    "OperationalError",
    "ProgrammingError",
    "Result",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Warning",
    "apilevel",
    "connect",
    "paramstyle",
    "threadsafety",
]
