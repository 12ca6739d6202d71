"""Eviction and garbage collection, which keep the database and its blobs within `max_bytes`.

Garbage is deleted first. Then entries are evicted in order of *priority*, as in
GreedyDual-Size-Frequency (Cherkasova, 1998), with protected entries last. A write or a read sets an
entry's priority to the file's *inflation* plus its cost per byte times its access count. Evictions
raise the inflation, so an entry that is never read is eventually evicted, an expensive one last.

The inflation rises towards the victim's priority, but by no more than the new entries' cost per
byte. Otherwise one expensive victim would rank every cheap new entry above the expensive ones.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Callable
from sqlite3 import Connection, OperationalError

from olecache._engine.clock import read_system_clock
from olecache.shared._backend import NO_EXPIRY
from olecache.shared._sqlite.blobs import BlobStore
from olecache.shared._sqlite.database import SQLiteDatabase
from olecache.shared._sqlite.limits import ROW_OVERHEAD, WAL_BYTES_PER_ROW
from olecache.shared._sqlite.procedures import call_procedure
from olecache.shared._sqlite.schema import (
    GENERATION,
    IS_FUTURE_DATED,
    IS_INVALIDATED,
    MAX_TIMESTAMP,
    NOW,
)

#: The minimum cost of an entry: about the seconds that it takes to read one.
MIN_COST = 1e-4
#: Seconds between garbage collections, and between scans for untracked blob files.
_COLLECTION_INTERVAL, _DIRECTORY_SCAN_INTERVAL = 1.0, 600.0
#: Reads of further entries within one collection interval are not recorded.
_MAX_PENDING_ACCESSES = 2000
#: After a clear, free pages are returned to the file system if they amount to this.
_MIN_VACUUM_BYTES = 2**20
#: A blob's alignment may take it this far beyond `max_value_size`.
_MAX_BLOB_PADDING = 2**14

_READ_DATABASE_SIZE = """SELECT page_count * page_size, freelist_count * page_size
    FROM pragma_page_count, pragma_page_size, pragma_freelist_count"""
_NEEDS_SWEEP = """SELECT 1 FROM state
    WHERE swept_generation < (SELECT max(generation) FROM invalidations)"""
_IS_EXPIRED = f"expires_at < {NO_EXPIRY} AND expires_at <= {NOW}"


class Evictor:
    def __init__(self, database: SQLiteDatabase, blobs: BlobStore) -> None:
        self._database, self._blobs = database, blobs
        #: Unrecorded reads by entry id. Concurrent threads may undercount them.
        self._access_counts: dict[bytes, int] = {}
        #: The bytes that may be written before the next size check.
        self._allowance = self._previous_allowance = 0
        self._max_inflation_step = 0.0
        self._next_collection = self._next_directory_scan = 0.0
        self._last_collected_at = 0
        #: Whether a cache was cleared, and not all its space has been returned.
        self._is_reclaiming = False

    def compute_cost_per_byte(self, cost: float, size: int) -> float:
        """Round it down to a power of two, so that recency decides among similar entries."""
        ratio = min(cost if cost > MIN_COST else MIN_COST, 1e30) / (size + ROW_OVERHEAD)
        cost_per_byte = math.ldexp(0.5, math.frexp(ratio)[1])
        self._max_inflation_step += cost_per_byte
        return cost_per_byte

    def record_access(self, entry_id: bytes) -> None:
        counts = self._access_counts
        if len(counts) < _MAX_PENDING_ACCESSES:
            counts[entry_id] = counts.get(entry_id, 0) + 1

    def _flush_accesses(self) -> None:
        """Keep each count until it is written, so that a thread that evicts meanwhile sees it."""
        rows, step = list(self._access_counts.copy().items()), self._database.limits.max_rows
        for batch in (rows[start : start + step] for start in range(0, len(rows), step)):
            with contextlib.suppress(OperationalError):  # The file is busy or full.
                wal_bytes = len(batch) * WAL_BYTES_PER_ROW
                self._database.write(wal_bytes, call_procedure, "record_access", batch)
            for entry_id, _ in batch:
                self._access_counts.pop(entry_id, None)

    def reserve_space(self, size: int) -> None:
        """Call `make_space` if writing `size` more bytes makes a size check due."""
        self._allowance -= size
        if self._allowance < 0:
            self.make_space(size)

    def make_space(self, size: int = 0, on_step: Callable[[], None] = lambda: None) -> None:
        """Delete garbage and evict entries until the database can grow by `size` bytes."""
        database = self._database
        self._delete_untracked_if_due()
        self._trim_change_log()
        has_swept = has_shrunk = False
        while True:
            on_step()
            blob_bytes, limits = database.refresh_limits(), database.limits
            [(file_bytes, free_bytes)] = database.query(_READ_DATABASE_SIZE)
            required_bytes = file_bytes - free_bytes + size + limits.check_interval_bytes
            excess = max(
                required_bytes - limits.max_used_bytes,
                blob_bytes - limits.max_value_size - _MAX_BLOB_PADDING,
            )
            if excess > 0 and not has_swept:
                has_swept = not (self._delete_invalid_blob_entries() or self._sweep_entries())
            elif excess > 0 and (self._delete_garbage() or self._evict_entries(excess)):
                continue
            elif free_bytes and file_bytes > limits.max_database_bytes and self._vacuum_pages():
                has_shrunk = True
            else:
                break
        if has_shrunk or blob_bytes:
            database.truncate_wal(min_size=0 if has_shrunk else 2 * limits.wal_bytes)
        self._allowance, self._max_inflation_step = limits.check_interval_bytes, 0.0

    def _evict_entries(self, excess: int) -> bool:
        """Evict entries of about `excess` bytes, and return whether anything was deleted."""
        database, victims, priority = self._database, [], 0.0
        self._flush_accesses()
        query = """SELECT rowid, CAST(size AS INTEGER), priority, blob_name
            FROM entries ORDER BY is_protected, priority, accessed_at LIMIT ?"""
        row_count = min(excess // ROW_OVERHEAD + 1, database.limits.max_rows)
        for rowid, size, priority, blob_name in database.query(query, (row_count,)):  # noqa: B007
            victims.append(rowid)
            excess -= (size or 0) + ROW_OVERHEAD
            if excess <= 0 or blob_name:  # Deleting a blob changes the limits.
                break
        if not victims:
            return self._delete_rows("caches", "1") or self._delete_rows("leases", "1", "id")
        statement = "DELETE FROM entries WHERE rowid IN (SELECT value FROM json_each(?))"
        database.execute(statement, (json.dumps(victims),))
        step, self._max_inflation_step = self._max_inflation_step, 0.0
        statement = "UPDATE state SET inflation = min(?1, inflation + ?2) WHERE inflation < ?1"
        database.execute(statement, (priority, step))
        return True

    def _delete_rows(self, table: str, condition: str, key: str = "rowid") -> bool:
        """Delete one batch of the rows that meet `condition`, and return whether there were any."""
        database, keys = self._database, f"SELECT {key} FROM {table} WHERE {condition} LIMIT ?"
        statement, batch_size = (
            f"DELETE FROM {table} WHERE {key} IN ({keys})",
            database.limits.max_rows,
        )
        return bool(database.query(keys, (1,)) and database.execute(statement, (batch_size,)))

    def _trim_change_log(self) -> None:
        """Delete old records once they exceed a tenth of the log, so that most checks only read."""
        length = self._database.limits.change_log_length
        query = f"SELECT 1 FROM change_log WHERE log_offset <= {GENERATION} - ? LIMIT 1"
        if self._database.query(query, (length + length // 10,)):
            statement = f"DELETE FROM change_log WHERE log_offset <= {GENERATION} - ?"
            self._database.execute(statement, (length,))

    def _delete_garbage(self) -> bool:
        """Delete one batch of the first kind of garbage that exists, and return whether any did."""
        # An expired lease on a value stays, as evidence of a reload that did not finish.
        is_abandoned = f"expires_at <= {NOW} AND id NOT IN (SELECT id FROM entries)"
        is_swept = "generation <= (SELECT swept_generation FROM state)"
        return (
            self._blobs.delete_unreferenced()
            or self._delete_rows("entries", _IS_EXPIRED)
            or self._delete_rows("invalidations", is_swept)
            or self._delete_rows("leases", is_abandoned, "id")
        )

    def _sweep_entries(self) -> bool:
        """Run one step of the sweep, if it is needed, and return whether it deleted entries."""
        if not (database := self._database).query(_NEEDS_SWEEP):
            return False
        arguments = call_procedure, "sweep", [(database.limits.max_rows,)]
        return bool(database.write(database.limits.wal_bytes, *arguments)[0][2])

    def _vacuum_pages(self) -> bool:
        """Return one batch of free pages to the file system. Return whether the file shrank."""
        database, size_before = self._database, self._database.query(_READ_DATABASE_SIZE)
        script = f"PRAGMA incremental_vacuum({4 * database.limits.max_rows})"
        database.write(database.limits.wal_bytes, Connection.executescript, script)
        return database.query(_READ_DATABASE_SIZE) < size_before

    def _delete_untracked_if_due(self) -> None:
        if self._database.path and read_system_clock() > self._next_directory_scan:
            self._blobs.delete_untracked_files()
            self._next_directory_scan = read_system_clock() + _DIRECTORY_SCAN_INTERVAL

    def reclaim_space(self, timeout: float, min_bytes: int = _MIN_VACUUM_BYTES) -> None:
        """Return the space of deleted and invalid entries. After `timeout`, leave the rest."""
        database, deadline = self._database, read_system_clock() + timeout
        self._is_reclaiming = True
        with contextlib.suppress(OperationalError):  # The next garbage collection continues.
            while self._delete_invalid_blob_entries():
                pass
            while database.query(_NEEDS_SWEEP) and read_system_clock() < deadline:
                self._sweep_entries()
            self._blobs.delete_unreferenced()
            if database.query(_READ_DATABASE_SIZE)[0][1] >= min_bytes:
                while read_system_clock() < deadline and self._vacuum_pages():
                    pass
                database.truncate_wal()
            self._is_reclaiming = read_system_clock() >= deadline

    def _delete_invalid_blob_entries(self) -> bool:
        """The sweep may take long to reach these entries, and they hold the most space."""
        return self._delete_rows("entries", f"blob_name > '' AND {IS_INVALIDATED}")

    def _delete_future_dated_entries(self) -> None:
        """After the clock was set back, they would become valid again when it caught up."""
        last_stored_at = "coalesce((SELECT stored_at FROM entries ORDER BY rowid DESC LIMIT 1), 0)"
        query = f"SELECT {NOW}, max(?, {last_stored_at}) > {MAX_TIMESTAMP}"
        [(now, was_set_back)] = self._database.query(query, (self._last_collected_at,))
        while was_set_back and self._delete_rows("entries", IS_FUTURE_DATED):
            pass
        self._last_collected_at = now

    def collect_garbage(self) -> None:
        """Do one step of background work, unless the file is busy. Only a write evicts entries."""
        if self._allowance != self._previous_allowance:  # Others may add blobs while this writes.
            self._previous_allowance = self._allowance
            self._database.refresh_limits()
        if (now := read_system_clock()) < self._next_collection:
            return
        with contextlib.suppress(OperationalError):
            self._database.refresh_limits()
            self._flush_accesses()
            self._delete_future_dated_entries()
            self._delete_untracked_if_due()
            if self._is_reclaiming:
                self.reclaim_space(timeout=0.01)
            has_more_work = self._sweep_entries() | self._delete_garbage() | self._is_reclaiming
            self._next_collection = now if has_more_work else now + _COLLECTION_INTERVAL

    def finish_pending_work(self) -> None:
        """Do what a short-lived process would otherwise never get to."""
        self._flush_accesses()
        self._blobs.delete_unreferenced()
        if self._is_reclaiming:
            self.reclaim_space(timeout=2.0)
