"""DB-API's exceptions, and which of them each SQLSTATE is."""


class Warning(Exception):
    """Required by DB-API. Plait's own warnings are `RuntimeWarning`s."""


class Error(Exception):
    """The base of Plait's exceptions.

    A statement that raises one has changed nothing, unless the connection or the disk failed
    during its commit.
    """

    sqlstate: str | None = None
    """PostgreSQL's code for the cause, such as "23505"."""
    detail: str | None = None
    """More about the cause, such as the key that was already there."""
    position: tuple[int, int] | None = None
    """The line and the character within it, both from 1, where the SQL is at fault."""

    @property
    def is_retryable(self) -> bool:
        """Whether the transaction lost to another, so that running it again may succeed."""
        return self.sqlstate in ("40001", "40P01")


class InterfaceError(Error):
    """A connection or cursor was used after it was closed, or after a fork."""


class DatabaseError(Error):
    """The database has refused a statement."""


class DataError(DatabaseError):
    """A value is invalid or out of range."""


class OperationalError(DatabaseError):
    """A conflict, cancellation, limit, lost connection, or failure of a Python function."""


class IntegrityError(DatabaseError):
    """A constraint would be violated."""


class InternalError(DatabaseError):
    """A failed transaction, a damaged file, or a bug."""


class ProgrammingError(DatabaseError):
    """The SQL or its parameters are at fault, or a privilege is missing."""


class NotSupportedError(DatabaseError):
    """Plait lacks this."""


_BY_CLASS: dict[str, type[Error]] = {
    "0A": NotSupportedError,
    "22": DataError,
    "23": IntegrityError,
    **dict.fromkeys(["25", "2B", "XX"], InternalError),
    **dict.fromkeys(["21", "24", "26", "34", "3B", "3F", "42"], ProgrammingError),
}


def for_sqlstate(
    sqlstate: str, message: str, detail: str | None = None, position: tuple[int, int] | None = None
) -> Error:
    kind = InterfaceError if sqlstate == "08003" else _BY_CLASS.get(sqlstate[:2], OperationalError)
    error = kind(f"{message} (SQLSTATE {sqlstate})" + (f"\n{detail}" if detail else ""))
    error.sqlstate, error.detail, error.position = sqlstate, detail, position
    return error


# Tracebacks and pickles name them as users do.
for _kind in (Warning, Error, InterfaceError, DatabaseError, *DatabaseError.__subclasses__()):
    _kind.__module__ = "plaitdb"
