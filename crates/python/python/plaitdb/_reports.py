"""What imports and backups return. Neither is a tuple, so that each can gain fields."""

from types import SimpleNamespace


class Imported(SimpleNamespace):
    """What an import has done to one table, and what it has detected."""

    table: str
    rows: int
    rejected_rows: int
    created_columns: list[str] | None
    """The names and types of a new table's columns, or None if rows were appended."""
    notes: list[str]


class BackupReport(SimpleNamespace):
    """Which backup has been taken."""

    number: int
    """Backups in one place are numbered from 1."""
    taken_at: str
    """When its snapshot was taken, in UTC, such as "2026-03-01 17:05:09"."""
    tables: int
    bytes: int
    """How many were sent."""
