"""SQLAlchemy's dialect for `plait:///path`, `plait://` in memory, and `plait://user@host:port`."""

from typing import Any
from urllib.parse import quote, urlencode

from sqlalchemy import exc
from sqlalchemy.dialects.postgresql.base import PGDialect, PGExecutionContext
from sqlalchemy.dialects.postgresql.pg_catalog import INT2VECTOR
from sqlalchemy.engine import URL

import plaitdb
from plaitdb._native import SharedMemory

LEVELS = ("SERIALIZABLE", "REPEATABLE READ", "READ COMMITTED", "AUTOCOMMIT")
OPTIONS: dict[str, Any] = {"memory": str, "buffer_pool": str, "threads": int}


def _begin(connection: Any) -> None:
    """A transaction starts with its first statement, as SQLAlchemy expects of a driver."""
    level = getattr(connection, "_isolation_level", LEVELS[0])
    if level != "AUTOCOMMIT" and not connection.in_transaction:
        connection.execute(f"BEGIN ISOLATION LEVEL {level}")


class ExecutionContext(PGExecutionContext):
    def create_default_cursor(self) -> Any:
        _begin(self._dbapi_connection)
        return super().create_default_cursor()


class Int2Vector(INT2VECTOR):
    """The catalog gives these as lists, or as PostgreSQL prints them: `0 0`."""

    cache_ok = True

    def result_processor(self, dialect: Any, coltype: Any) -> Any:
        return lambda value: list(map(int, value.split())) if isinstance(value, str) else value


class Dialect(PGDialect):
    name = "postgresql"
    driver = "plaitdb"
    default_paramstyle = "numeric_dollar"
    execution_ctx_cls = ExecutionContext
    colspecs = PGDialect.colspecs | {INT2VECTOR: Int2Vector}
    supports_statement_cache = True
    supports_native_decimal = True
    supports_constraint_comments = False
    supports_sane_multi_rowcount = True

    def __init__(self, **options: Any) -> None:
        # Otherwise it would be the package's own, in which an operator could be a placeholder.
        options.setdefault("paramstyle", self.default_paramstyle)
        super().__init__(**options)  # type: ignore[no-untyped-call]

    @classmethod
    def import_dbapi(cls) -> Any:
        return plaitdb

    def create_connect_args(self, url: URL) -> tuple[list[Any], dict[str, Any]]:
        if url.host:
            host = f"[{url.host}]" if ":" in url.host else url.host
            place = f"{quote(url.username or 'admin', safe='')}@{host}"
            port = f":{url.port}" if url.port else ""
            query = urlencode(url.query, quote_via=quote)
            return [f"plait://{place}{port}?{query}"], {"password": url.password}
        if unknown := set(url.query) - set(OPTIONS):
            raise exc.ArgumentError(
                f"the option {min(unknown)!r} is not one of {', '.join(OPTIONS)}"
            )
        options = {name: OPTIONS[name](value) for name, value in url.query.items()}
        is_memory = url.database in (None, "", ":memory:")
        return [SharedMemory() if is_memory else url.database], options

    def get_isolation_level_values(self, dbapi_conn: Any) -> Any:
        return LEVELS

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        return getattr(dbapi_connection, "_isolation_level", LEVELS[0])

    def set_isolation_level(self, dbapi_connection: Any, level: str) -> None:
        dbapi_connection._isolation_level = level

    def is_disconnect(self, error: Exception, connection: Any, cursor: Any) -> bool:
        return isinstance(error, plaitdb.InterfaceError) and bool(connection and connection.closed)
