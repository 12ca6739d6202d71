"""The migration from format 1, which releases 0.1 to 0.3.0 wrote, in one transaction.

In format 1, an entry has a *stamp* for its namespace, its cache and each tag: an id and 16 random
characters. It is valid while the table `stamps` has all of them. Since 0.3.0, the first of those
characters is "n". A large value is a reference to rows of `chunks`. The stored values themselves
are copied unchanged.
"""

from __future__ import annotations

import contextlib
import os
import shutil
from sqlite3 import Connection, OperationalError

from olecache.shared._backend import ID_LENGTH, NO_EXPIRY, BackendError, Release
from olecache.shared._sqlite import blob_files, schema
from olecache.shared._sqlite.limits import DEFAULT_BYTES, ROW_OVERHEAD

_STAMP_LENGTH = 48
_BATCH_SIZE = 50
_VACUUM_STEP_PAGES = 1000
_VACUUM_STEP = f"PRAGMA incremental_vacuum({_VACUUM_STEP_PAGES});"
#: The tables that earlier releases of format 1 lack, with the columns that are read.
_OPTIONAL_TABLES = {
    "worth": "id, priority, last_used, uses, density, size, seconds, name, version",
    "ranking": "floor",
    "chunks": "large_value, number, data",
    "settings": "name, value",
    "counters": "id, number",
    "notes": "name_id, note",
}
_COPY_ENTRY = f"""
    INSERT INTO entries
    SELECT old.id, random() | 1, stored, expires, {schema.GENERATION},
        substr(stamps, 1, {ID_LENGTH}), substr(stamps, {_STAMP_LENGTH + 1}, {ID_LENGTH}), NULL,
        counters.number, :blob_name,
        coalesce(size, length(value)), counters.number NOT NULL, coalesce(priority, 0),
        coalesce(density, 1e-4 / (length(value) + {ROW_OVERHEAD})), coalesce(density * uses, 0),
        coalesce(last_used, stored), coalesce(name, ''), coalesce(version, ''),
        coalesce(seconds, 0), :tag_ids, CASE WHEN :blob_name IS NULL THEN value ELSE x'' END
    FROM old_entries AS old LEFT JOIN worth USING (id) LEFT JOIN counters USING (id)
    WHERE old.rowid = :rowid"""
_COPY_CACHES = f"""
    INSERT INTO caches
    SELECT id, CASE WHEN CAST(substr(stamp, {ID_LENGTH + 1}, 1) AS TEXT) = 'n'
        THEN '{Release.V0_3.name}' ELSE '{Release.UP_TO_0_2.name}' END,
        (SELECT note FROM notes WHERE name_id = stamps.id)
    FROM stamps WHERE id IN (SELECT name_id FROM entries UNION SELECT name_id FROM notes)"""
_COPY_STATE = """UPDATE state SET inflation = coalesce((SELECT floor FROM ranking), 0),
    max_bytes = coalesce((SELECT value FROM settings WHERE name = 'max_bytes'), ?)"""


def migrate_from_format_1(connection: Connection, path: str) -> None:
    """Convert the database at `path`, or leave it unchanged. The caller has its opening lock."""
    connection.execute("BEGIN IMMEDIATE")
    try:
        _delete_blob_files(path)  # An interrupted migration leaves them.
        _convert_tables(connection, path)
    except BaseException:
        _delete_blob_files(path)
        raise
    connection.execute("COMMIT")
    with contextlib.suppress(OperationalError):  # A later write also returns the free pages.
        [(free_pages,)] = connection.execute("PRAGMA freelist_count")
        connection.executescript(_VACUUM_STEP * (free_pages // _VACUUM_STEP_PAGES + 1))
        connection.executescript("PRAGMA wal_checkpoint(TRUNCATE)")


def _delete_blob_files(path: str) -> None:
    for name in blob_files.list_blob_files(path):
        blob_files.delete_blob_file(path, name)


def _convert_tables(connection: Connection, path: str) -> None:
    def run_sql(sql: str, *parameters: object) -> list[tuple[str, ...]]:
        return connection.execute(sql, parameters).fetchall()

    [(used_bytes,)] = connection.execute("""SELECT (page_count - freelist_count) * page_size
        FROM pragma_page_count, pragma_page_size, pragma_freelist_count""")
    if shutil.disk_usage(os.path.dirname(path)).free < used_bytes:
        raise BackendError(
            f"migrating the file to format 2 needs {used_bytes:,} bytes of free disk"
        )
    for (trigger,) in run_sql("SELECT name FROM sqlite_master WHERE type = 'trigger'"):
        run_sql(f'DROP TRIGGER "{trigger}"')
    run_sql("ALTER TABLE entries RENAME TO old_entries")
    for table, columns in _OPTIONAL_TABLES.items():
        run_sql(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")
    for statement in schema.CREATE_STATEMENTS:
        run_sql(statement)
    while _move_entries(connection, path):
        pass
    run_sql(_COPY_CACHES)
    # 0.1 did not store its limit. This one lets the file keep everything, and grow.
    run_sql(_COPY_STATE, max(DEFAULT_BYTES, 2 * used_bytes))
    for table in "old_entries", "stamps", "log", "large_values", "baselines", *_OPTIONAL_TABLES:
        run_sql(f"DROP TABLE IF EXISTS {table}")


def _move_entries(connection: Connection, path: str) -> bool:
    """Move one batch, so that the next reuses its pages. Return whether there were any entries."""
    query = f"""SELECT rowid, CAST(stamps AS BLOB), value NOT NULL AND expires > {schema.NOW},
        CASE WHEN length(value) = 24 AND substr(value, 1, 8) = ? THEN value END
        FROM old_entries ORDER BY rowid LIMIT {_BATCH_SIZE}"""
    rows = connection.execute(query, (b"\0chunks ",)).fetchall()
    for rowid, packed_stamps, is_unexpired, reference in rows:
        starts = range(0, len(packed_stamps or b""), _STAMP_LENGTH)
        stamps = [packed_stamps[start : start + _STAMP_LENGTH] for start in starts]
        if is_unexpired and stamps and all(_is_current(connection, stamp) for stamp in stamps):
            tag_ids = schema.encode_id_array(b"".join(stamp[:ID_LENGTH] for stamp in stamps[2:]))
            blob_name = reference and _export_chunks(connection, path, reference)
            arguments = {"rowid": rowid, "tag_ids": tag_ids or None, "blob_name": blob_name}
            connection.execute(_COPY_ENTRY, arguments)
    if rows:
        connection.execute("DELETE FROM old_entries WHERE rowid <= ?", (rows[-1][0],))
    return bool(rows)


def _is_current(connection: Connection, stamp: bytes) -> bool:
    query = "SELECT 1 FROM stamps WHERE id = ? AND stamp = ?"
    return bool(connection.execute(query, (stamp[:ID_LENGTH], stamp)).fetchall())


def _export_chunks(connection: Connection, path: str, reference: bytes) -> str:
    """Write a large value to a blob, and return the blob's name."""
    name = blob_files.generate_blob_name()
    query = "SELECT CAST(data AS BLOB) FROM chunks WHERE large_value = ? ORDER BY number"
    with blob_files.create_blob_file(path, name) as file:
        size = sum(file.write(chunk) for (chunk,) in connection.execute(query, (reference,)))
        file.flush()
        os.fsync(file.fileno())
    connection.execute("INSERT INTO blobs VALUES (?, ?, ?)", (name, size, NO_EXPIRY))
    return name
