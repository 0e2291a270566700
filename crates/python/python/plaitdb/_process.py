"""Closes the connections when the process ends, and disowns them in a forked child."""

import atexit
import os
import weakref
from contextlib import suppress

from plaitdb import _native
from plaitdb._errors import Error

# Each with the directory that it was opened in, if any.
_connections: weakref.WeakKeyDictionary[_native.Connection, str | None] = (
    weakref.WeakKeyDictionary()
)


def watch(connection: _native.Connection, directory: str | None) -> None:
    _connections[connection] = directory and os.path.abspath(directory)


@atexit.register
def _close_all() -> None:
    for connection in list(_connections):
        # What has been committed is safe without it.
        with suppress(Error):
            connection.close()
    _native.end_callbacks()


def _identity(file: int | str) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(file)
        return status.st_dev, status.st_ino
    return None


def _after_fork() -> None:
    _native.disown_after_fork()
    locks = {_identity(os.path.join(path, "lock")) for path in _connections.values() if path} - {
        None
    }
    _connections.clear()
    # A copy of a lock's descriptor would keep the database locked if the parent were killed.
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd") if locks else []):
            if _identity(descriptor) in locks:
                os.close(descriptor)


os.register_at_fork(after_in_child=_after_fork)
