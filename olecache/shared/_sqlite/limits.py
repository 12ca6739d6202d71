"""How `max_bytes` is divided between blobs, rows, the write-ahead log (WAL) and one statement."""

from __future__ import annotations

from typing import NamedTuple

from olecache.shared._backend import CHANGE_LOG_LENGTH

MIN_BYTES, DEFAULT_BYTES = 2**19, 2**30
#: The size of a row and its index entries, without the value.
ROW_OVERHEAD = 500
#: Writing one row appends at most about this many bytes of index pages to the WAL.
WAL_BYTES_PER_ROW = 2**15
#: Blobs always leave this much for the database and its journals.
_MIN_DATABASE_BYTES = 2**18


class SizeLimits(NamedTuple):
    max_value_size: int
    #: The limit on the values in one statement. A single larger value becomes a blob.
    max_statement_bytes: int
    #: A larger row would never fit.
    max_row_bytes: int
    #: Entries are evicted to keep the database's used pages within this.
    max_used_bytes: int
    #: SQLite refuses to grow the database beyond this, so concurrent writers cannot overshoot.
    max_database_bytes: int
    #: The WAL is checkpointed at this size.
    wal_bytes: int
    #: A process checks the database's size after writing this many bytes.
    check_interval_bytes: int
    change_log_length: int
    #: Rows per statement, so that none holds the write lock for long.
    max_rows: int
    #: The same for `set_many` and `delete_many`, whose keys should change together.
    max_atomic_rows: int


def compute_limits(max_bytes: int, blob_bytes: int, disk_capacity: int) -> SizeLimits:
    """The database gets what `blob_bytes` leaves of `max_bytes`, or of a smaller disk."""
    total = max(min(max_bytes, disk_capacity), MIN_BYTES)
    size = max(total - blob_bytes, _MIN_DATABASE_BYTES)
    # One statement can copy all of a small database to the WAL.
    journal_bytes = min(size * (40 if size > 2**22 else 55) // 100, 2**27)
    statement_bytes = min(size // 16, 2**24)
    row_count = size // (4 * WAL_BYTES_PER_ROW)
    return SizeLimits(
        max_value_size=min(max_bytes * 9 // 10, total - _MIN_DATABASE_BYTES),
        max_statement_bytes=statement_bytes,
        max_row_bytes=size // 4,
        max_used_bytes=size - journal_bytes,
        max_database_bytes=size - journal_bytes + statement_bytes,
        wal_bytes=min(size // 16, 2**22),
        check_interval_bytes=min(size // 128, 2**18),
        change_log_length=min(size // 4000, CHANGE_LOG_LENGTH),
        max_rows=min(row_count, 100),
        max_atomic_rows=min(row_count, 1000),
    )
