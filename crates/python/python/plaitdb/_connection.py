"""Connections, and the parts of them that need no native code."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from plaitdb import _errors, _frames, _native, _process, _progress
from plaitdb._maps import MapTable
from plaitdb._reports import BackupReport, Imported
from plaitdb._result import Result

if TYPE_CHECKING:
    from types import TracebackType

    from plaitdb._native import Parameters

ISOLATION_LEVELS = ("serializable", "repeatable read", "read committed")


class Options(NamedTuple):
    url: str | None
    path: str
    password: str | None
    memory: str | None
    buffer_pool: str | None
    threads: int | None
    freezing: bool
    create: bool
    progress: bool
    shared: _native.SharedMemory | None


def connect(
    database: str | os.PathLike[str] = ":memory:",
    *,
    password: str | None = None,
    memory: int | str | None = None,
    buffer_pool: int | str | None = None,
    threads: int | None = None,
    freezing: bool = True,
    create: bool = True,
    progress: bool | None = None,
) -> Connection:
    """Opens a directory, a new database in memory, or `plait://user@host:port`.

    A directory that another process has open is shared through that process.

    Args:
        password: For a server. The default is the URL's, or else `PLAIT_PASSWORD`.
        memory: The budget of the cache and of running statements, in bytes or such as "2GB".
        buffer_pool: The part of that which caches stored data.
        threads: How many ways a statement is split.
        freezing: With False, new rows never become column segments. These four count only for
            the connection that opens the database.
        create: With False, a missing directory is an error.
        progress: Whether long statements draw a bar. The default is to in a terminal or notebook.
    """
    shared = database if isinstance(database, _native.SharedMemory) else None
    path = ":memory:" if shared else os.fsdecode(database)
    is_url = "://" in path
    if not path or (is_url and not path.startswith("plait://")):
        message = "the database must be a directory, :memory: or a URL that starts with plait://"
        raise _errors.for_sqlstate("22023", message)
    options = Options(
        url=path if is_url else None,
        path=path,
        password=os.environ.get("PLAIT_PASSWORD") if password is None else password,
        memory=None if memory is None else str(memory),
        buffer_pool=None if buffer_pool is None else str(buffer_pool),
        threads=threads,
        freezing=freezing,
        create=create,
        progress=_progress.has_viewer() if progress is None else progress,
        shared=shared,
    )
    connection = Connection(options)
    _process.watch(connection, None if is_url or path == ":memory:" else path)
    return connection


def _source(frame: object) -> object:
    return frame._rows if isinstance(frame, Result) else _frames.stream_of(frame)


class Connection(_native.Connection):
    """A session, made by `connect`. Outside a transaction, each statement commits by itself.

    Threads may share one, and then take turns in one transaction. As a context manager it commits,
    or after an exception rolls back, and then closes.
    """

    __module__ = "plaitdb"

    Warning = _errors.Warning
    Error = _errors.Error
    InterfaceError = _errors.InterfaceError
    DatabaseError = _errors.DatabaseError
    DataError = _errors.DataError
    OperationalError = _errors.OperationalError
    IntegrityError = _errors.IntegrityError
    InternalError = _errors.InternalError
    ProgrammingError = _errors.ProgrammingError
    NotSupportedError = _errors.NotSupportedError

    def __init__(self, options: Options) -> None:
        self._savepoints = itertools.count()
        # Registered frames that had to be sent to another process.
        self._copies: set[str] = set()

    def sql(self, query: str, parameters: Parameters | None = None) -> Result:
        """Runs a statement now, as `execute` does, and gives a result to show or convert."""
        return Result(self._query(query, parameters))

    @contextmanager
    def transaction(
        self,
        isolation: Literal["serializable", "repeatable read", "read committed"] | None = None,
        *,
        read_only: bool = False,
    ) -> Iterator[Connection]:
        """Commits when the block ends, or rolls back if it raises. Nested, it is a savepoint."""
        if isolation is not None and isolation.lower() not in ISOLATION_LEVELS:
            raise ValueError(f"isolation must be one of {ISOLATION_LEVELS}, not {isolation!r}")
        if self.in_transaction:
            if isolation or read_only:
                raise _errors.for_sqlstate("25001", "a nested transaction takes no options")
            with self._savepoint():
                yield self
            return
        level = f" ISOLATION LEVEL {isolation}" if isolation else ""
        try:
            self.execute(f"BEGIN{level}{' READ ONLY' if read_only else ''}")
            yield self
        except BaseException:
            with suppress(_errors.InterfaceError):
                self.rollback()
            raise
        self.commit()

    @contextmanager
    def _savepoint(self) -> Iterator[None]:
        name = f"plaitdb_{next(self._savepoints)}"
        self.execute(f"SAVEPOINT {name}")
        try:
            yield
            self.execute(f"RELEASE {name}")
        except BaseException:
            # After a deadlock or a lost connection, the whole transaction has failed.
            with suppress(_errors.Error):
                self.execute(f"ROLLBACK TO {name}; RELEASE {name}")
            raise

    def register(self, name: str, frame: object) -> None:
        """Lets this connection query a pandas, Polars or Arrow table, without storing it.

        The frame is read in place, unless the database is in another process, which gets a copy.
        """
        source = _source(frame)
        if self._is_local:
            return self._register(name, source)
        quoted = self._quoted(name)
        exists = "SELECT to_regclass(?) IS NOT NULL, to_regclass(?) IS NOT NULL"
        copy = f"pg_temp.{quoted}" if quoted in self._copies else None
        # A rollback may have taken the copy away.
        if self.execute(exists, [quoted, copy]).fetchone() == (True, False):
            raise _errors.for_sqlstate("42P07", f"relation {quoted} already exists")
        self._store(name, source, "CREATE OR REPLACE TEMP TABLE")
        self._copies.add(quoted)

    def unregister(self, name: str) -> None:
        """Forgets a registered frame. It never drops a stored table."""
        quoted = self._quoted(name)
        if self._is_local and self._unregister(name):
            return
        if quoted not in self._copies:
            raise _errors.for_sqlstate("42P01", f"no frame is registered as {quoted}")
        self.execute(f"DROP TABLE IF EXISTS pg_temp.{quoted}")
        self._copies.remove(quoted)

    def create_table(self, name: str, frame: object, *, replace: bool = False) -> int:
        """Stores a frame or a result as a new table, all or nothing. Returns the number of rows."""
        return self._store(name, _source(frame), f"CREATE {'OR REPLACE ' if replace else ''}TABLE")

    def append(self, name: str, frame: object) -> int:
        """Adds a frame's rows to a table, all or none, by column name. Returns how many."""
        return self._store(name, _source(frame))

    def import_files(
        self, *files: str | os.PathLike[str], table: str | None = None, **options: object
    ) -> list[Imported]:
        """Loads files as `plait import` does, all or nothing. A missing table is created.

        The options are those of COPY FROM, such as `date_order="dmy"`.
        """
        texts = [(name, str(value)) for name, value in options.items()]
        paths = [os.fspath(file) for file in files]
        return [Imported(**one) for one in self._import(paths, table, texts)]

    def backup(self, url: str | os.PathLike[str]) -> BackupReport:
        """Takes a backup as `plait backup` does."""
        return BackupReport(**self._backup(os.fspath(url)))

    def map_table(self, name: str) -> MapTable:
        """Gives `put`, `get`, `scan` and `delete` on a table made by CREATE MAP TABLE."""
        return MapTable(self, name)

    def create_function(
        self,
        name: str,
        function: Callable[..., Any],
        parameters: Sequence[object] | None = None,
        returns: object = None,
        *,
        deterministic: bool = False,
        takes_nulls: bool = False,
        vectorized: bool = False,
    ) -> None:
        """Lets this connection's SQL call a function, which may run on any thread.

        Args:
            parameters, returns: Python types or names of SQL types. The default is the function's
                annotations. A parameter without one takes any value.
            deterministic: Whether the same arguments always give the same result.
            takes_nulls: Without it, a NULL argument gives NULL, and no call.
            vectorized: The function takes and gives pyarrow arrays, NULLs included.
        """
        # It imports what most programs never need, and slowly.
        from plaitdb import _functions

        types = _functions.parameter_types(function, parameters)
        callee = _functions.on_streams(function) if vectorized else function
        result = _functions.return_type(function, returns)
        flags = (deterministic, takes_nulls, vectorized, False)
        self._define(_functions.Definition(name.lower(), callee, types, result, *flags))

    def create_aggregate(
        self,
        name: str,
        aggregate: type[Any],
        parameters: Sequence[object] | None = None,
        returns: object = None,
        *,
        takes_nulls: bool = False,
    ) -> None:
        """Lets this connection's SQL call an aggregate, written as for `sqlite3`.

        Each group gets an instance of the class. Its `step` is called for each row, in any order,
        and its `finalize` gives the result. The other arguments are those of `create_function`.
        """
        from plaitdb import _functions

        types = _functions.parameter_types(aggregate.step, parameters, skipped=1)
        if types == []:
            raise TypeError("an aggregate's step must take at least one argument")
        result = _functions.return_type(aggregate.finalize, returns)
        flags = (True, takes_nulls, False, True)
        self._define(_functions.Definition(name.lower(), aggregate, types, result, *flags))

    def __enter__(self) -> Connection:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if not self.closed:
            try:
                (self.rollback if error else self.commit)()
            finally:
                self.close()
