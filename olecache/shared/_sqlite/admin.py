"""Listing and pruning a tier's file beside running workers. Nothing here reads a value."""

from __future__ import annotations

import contextlib
import math
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from olecache.shared._backend import BackendError
from olecache.shared._sqlite.blobs import BlobStore
from olecache.shared._sqlite.database import SQLiteDatabase
from olecache.shared._sqlite.eviction import Evictor
from olecache.shared._sqlite.schema import IS_VALID, NOW

_TIMEOUT = 30
#: Seconds between two statements, in which workers get the write lock.
_BATCH_DELAY = 0.002


class EntryGroup(NamedTuple):
    """The entries of one cache name and code version. Those from release 0.1 have neither."""

    name: str
    code_version: str
    entry_count: int
    size: int
    #: The part of `size` that is in blobs.
    blob_size: int
    #: In milliseconds since the epoch.
    accessed_at: int
    load_seconds: float


class EntryFilter(NamedTuple):
    """An entry matches if it meets every condition that is set."""

    name: str | None = None
    unused_seconds: float | None = None
    #: Its code version is not the most recently used one of its name.
    has_old_code: bool = False


@contextlib.contextmanager
def open_database(path: Path) -> Iterator[SQLiteDatabase]:
    """Open an existing file, and convert every failure to `OSError`."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file")
    if not path.stat().st_size:
        raise OSError(f"{path}: the file is empty")
    try:
        with contextlib.closing(SQLiteDatabase(str(path.resolve()), _TIMEOUT, None)) as database:
            yield database
    except (sqlite3.Error, BackendError) as error:
        raise OSError(f"{path}: {error}") from None


def list_groups(database: SQLiteDatabase) -> list[EntryGroup]:
    query = f"""SELECT name, code_version, count(*), sum(size), sum(size * (blob_name NOT NULL)),
            max(accessed_at), sum(load_seconds)
        FROM entries WHERE {IS_VALID}
        GROUP BY name, code_version ORDER BY name, max(accessed_at) DESC"""
    return list(map(EntryGroup._make, database.query(query)))


def prune_entries(
    database: SQLiteDatabase, selection: EntryFilter, *, is_dry_run: bool
) -> list[int]:
    """Delete the matching entries, return their space, and return their sizes."""
    latest_versions = {group.name: group.code_version for group in reversed(list_groups(database))}
    query = f"""SELECT rowid, revision, size, name, code_version FROM entries
        WHERE name = coalesce(?1, name) AND (?2 IS NULL OR {NOW} - accessed_at >= 1000 * ?2)"""
    rows = [
        (rowid, revision, size)
        for rowid, revision, size, name, version in database.query(query, selection[:2])
        if not (selection.has_old_code and version in ("", latest_versions.get(name)))
    ]
    if not is_dry_run:
        step = database.limits.max_rows
        for batch in (rows[start : start + step] for start in range(0, len(rows), step)):
            # An entry that was stored again meanwhile has another revision, and stays.
            condition = " OR ".join(["(rowid = ? AND revision = ?)"] * len(batch))
            arguments = tuple(field for row in batch for field in row[:2])
            database.execute(f"DELETE FROM entries WHERE {condition}", arguments)
            time.sleep(_BATCH_DELAY)
        blobs = BlobStore(database)
        blobs.delete_untracked_files()
        Evictor(database, blobs).reclaim_space(math.inf, min_bytes=0)
    return [size for _, _, size in rows]
