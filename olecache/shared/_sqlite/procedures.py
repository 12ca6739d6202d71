"""The writes of the SQLite backend, each as one statement.

Python releases the GIL for each statement, and a busy process is slow to reacquire it. Inside a
transaction, that would block every other writer. So each write takes and releases SQLite's lock
without returning to Python.

A trigger on a view serves as a stored procedure: `INSERT INTO acquire_lease VALUES (...)` runs the
trigger's body once per row, with the arguments in NEW. A procedure reports to the table `results`,
where possible only in the uncommon case, such as a refusal. All of these are temporary, so they
are not part of the file's format.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from sqlite3 import Connection
from typing import Any

from olecache.shared._backend import ID_LENGTH, MAX_CALL_DELAY_MS, MAX_COUNTER, NO_EXPIRY
from olecache.shared._sqlite.schema import (
    ENCODED_OFFSET,
    GENERATION,
    IS_INVALIDATED,
    IS_VALID,
    MAX_TIMESTAMP,
    NOW,
    REMAINING_TTL,
)

#: Further reads do not raise an entry's priority, so a formerly popular one is evicted in time.
_MAX_ACCESS_COUNT = 16
#: One step of the sweep examines at most this many entries.
_SWEEP_WINDOW = 2000
_READ_RESULTS = "SELECT * FROM results"
_BATCH_COLUMNS = [f"argument_{index}" for index in range(19)]

_VALUE = "data counter blob_name size cost_per_byte code_version load_seconds"
_ENTRY = f"id {_VALUE} ttl_ms writer_id namespace_id name_id name tag_ids group_id is_protected"
_COPIED_COLUMNS = f"{_VALUE} namespace_id name_id name tag_ids group_id is_protected".split()
_EXPIRY = f"min({NOW} + NEW.ttl_ms, {NO_EXPIRY})"
#: Callers pass '' for NULL, and `bytearray` for `bytes`, since Python binds those types faster.
_NULLABLE_COLUMNS = "counter", "blob_name", "tag_ids", "group_id"
_COLUMN_VALUES = {
    **{column: f"NEW.{column}" for column in _COPIED_COLUMNS},
    **{column: f"nullif(NEW.{column}, '')" for column in _NULLABLE_COLUMNS},
    "revision": "random() | 1",
    "stored_at": NOW,
    "accessed_at": NOW,
    "expires_at": _EXPIRY,
    "generation": GENERATION,
    "access_credit": "NEW.cost_per_byte",
    "priority": "(SELECT inflation FROM state) + NEW.cost_per_byte",
}

_FROM_VALID_ENTRY = f"FROM entries WHERE id = NEW.id AND {IS_VALID}"
_HAS_VALUE = f"EXISTS (SELECT 1 {_FROM_VALID_ENTRY})"
_HAS_OTHER_VALUE = f"""NOT NEW.preempt
    AND EXISTS (SELECT 1 {_FROM_VALID_ENTRY} AND revision IS NOT NEW.rejected_revision)"""
_HAS_INVALIDATED_ADDED_TAG = f"""NEW.added_tag_ids != '' AND (
    NEW.log_offset < (SELECT min(log_offset) FROM change_log) OR EXISTS (
        SELECT 1 FROM change_log
        WHERE log_offset > NEW.log_offset AND CAST(substr(change, 1, 1) AS TEXT) = 't'
        AND instr(NEW.added_tag_ids, CAST(substr(change, 2, {ID_LENGTH}) AS TEXT))))"""
_FINISH_CHANGE = """
    DELETE FROM leases WHERE id = NEW.id;
    INSERT INTO change_log (writer_id, change)
    SELECT NEW.writer_id, CAST('k' || NEW.id AS BLOB) WHERE NEW.writer_id != '';"""
_STORE_ENTRY = f"""
    DELETE FROM entries WHERE NEW.ttl_ms <= 0 AND id = NEW.id;
    INSERT INTO entries (id, {", ".join(_COLUMN_VALUES)})
    SELECT NEW.id, {", ".join(_COLUMN_VALUES.values())} WHERE NEW.ttl_ms > 0
    ON CONFLICT (id) DO UPDATE SET {", ".join(f"{c} = excluded.{c}" for c in _COLUMN_VALUES)};
    UPDATE blobs SET retained_until = {NO_EXPIRY} WHERE name = NEW.blob_name;
    {_FINISH_CHANGE}"""

_HAS_TOKEN = "id = NEW.id AND token = NEW.token"
_RENEW = f"renewed_at = {NOW}, expires_at = {NOW} + NEW.duration_ms"
_FIRST_CALL_AT = f"{NOW} - NEW.waited_ms + NEW.wait_timeout_ms"
_IS_CALL_DUE = f"(needs_owner OR (NEW.wait_timeout_ms NOT NULL AND next_call_at <= {NOW}))"
_NEXT_DELAY = f"""min(2 * coalesce(call_delay_ms, NEW.wait_timeout_ms),
    max({MAX_CALL_DELAY_MS}, NEW.wait_timeout_ms))"""
_NEW_CREDIT = f"min(access_credit + NEW.count * cost_per_byte, {_MAX_ACCESS_COUNT} * cost_per_byte)"
_SWEEP_START = "(SELECT sweep_rowid FROM state)"
_SWEEP_END = "(SELECT value FROM results)"


def _build_procedure(name: str, parameters: str, body: str) -> str:
    columns = ", ".join(f"NULL AS {parameter}" for parameter in parameters.split())
    return f"""
        CREATE TEMP VIEW {name} AS SELECT {columns};
        CREATE TEMP TRIGGER run_{name} INSTEAD OF INSERT ON {name} BEGIN {body} END;"""


def _build_refusal(condition: str) -> str:
    """Return SQL that reports the row's id and skips the rest of the body, if `condition` holds."""
    return f"""REPLACE INTO results (id) SELECT NEW.id WHERE {condition};
        SELECT RAISE(IGNORE) WHERE changes();"""


_PROCEDURES = [
    _build_procedure("set_entry", _ENTRY, _STORE_ENTRY),
    _build_procedure("add_entry", _ENTRY, _build_refusal(_HAS_VALUE) + _STORE_ENTRY),
    _build_procedure(
        "compare_and_set",
        f"{_ENTRY} revision",
        f"""{_build_refusal(f"NEW.revision IS NOT (SELECT revision {_FROM_VALID_ENTRY})")}
        INSERT INTO set_entry
        SELECT id, {", ".join(f"NEW.{parameter}" for parameter in _VALUE.split())},
            min(NEW.ttl_ms, {REMAINING_TTL}), NEW.writer_id, namespace_id, name_id, name, tag_ids,
            group_id, is_protected OR NEW.is_protected
        FROM entries WHERE id = NEW.id;""",
    ),
    # The result is the new number, or NULL if the value is not a counter.
    _build_procedure(
        "increment",
        "id delta writer_id",
        f"""INSERT INTO results (id, value)
        SELECT id, CASE WHEN abs(counter + NEW.delta) < {MAX_COUNTER} THEN counter + NEW.delta END
        {_FROM_VALID_ENTRY};
        SELECT RAISE(IGNORE) WHERE (SELECT value FROM results) IS NULL;
        UPDATE entries SET counter = counter + NEW.delta, revision = random() | 1 WHERE id = NEW.id;
        {_FINISH_CHANGE}""",
    ),
    _build_procedure(
        "touch",
        "id ttl_ms writer_id",
        f"""{_build_refusal(f"NOT {_HAS_VALUE}")}
        UPDATE entries SET expires_at = {_EXPIRY} WHERE id = NEW.id; {_FINISH_CHANGE}""",
    ),
    # The results are the ids of the valid entries that it deleted.
    _build_procedure(
        "invalidate",
        "id kind change writer_id",
        f"""INSERT INTO change_log (writer_id, change) VALUES (NEW.writer_id, NEW.change);
        REPLACE INTO invalidations SELECT last_insert_rowid(), NEW.id WHERE NEW.kind IN ('t', 'n');
        DELETE FROM caches WHERE NEW.kind = 'n' AND name_id = NEW.id;
        DELETE FROM leases WHERE NEW.kind != 'k' AND instr(dependency_ids, NEW.id);
        DELETE FROM leases WHERE id = NEW.id;
        INSERT OR IGNORE INTO results (id) SELECT id {_FROM_VALID_ENTRY}
        UNION ALL SELECT id FROM entries WHERE group_id = NEW.id AND {IS_VALID};
        DELETE FROM entries WHERE id = NEW.id;
        DELETE FROM entries WHERE NEW.kind = 'g' AND group_id = NEW.id;""",
    ),
    # The rules are those of `Backend.acquire_leases`. A new lease has no result. Otherwise the
    # result has the existing lease's token, if any, and whether the caller became an owner of it.
    # A result with an empty id means that the change log has grown beyond `log_offset`.
    _build_procedure(
        "acquire_lease",
        "id dependency_ids rejected_revision log_offset "
        "token duration_ms preempt wait_timeout_ms waited_ms",
        f"""REPLACE INTO results (id) SELECT x'' WHERE NEW.log_offset IS NOT
            (SELECT {ENCODED_OFFSET} FROM change_log ORDER BY log_offset DESC LIMIT 1);
        {_build_refusal(_HAS_OTHER_VALUE)}
        DELETE FROM leases WHERE id = NEW.id AND (NEW.preempt OR token = NEW.token
            OR expires_at <= {NOW} OR renewed_at > {MAX_TIMESTAMP});
        INSERT OR IGNORE INTO leases (id, token, renewed_at, expires_at, dependency_ids)
        VALUES (NEW.id, NEW.token, {NOW}, {NOW} + NEW.duration_ms, NEW.dependency_ids);
        SELECT RAISE(IGNORE) WHERE changes();
        UPDATE leases SET next_call_at = {_FIRST_CALL_AT} WHERE id = NEW.id
            AND call_delay_ms IS NULL AND {_FIRST_CALL_AT} < coalesce(next_call_at, {NO_EXPIRY});
        REPLACE INTO results SELECT id, token, {_IS_CALL_DUE} FROM leases WHERE id = NEW.id;
        UPDATE leases SET {_RENEW}, owner_count = owner_count + 1, needs_owner = 0,
            next_call_at = CASE WHEN needs_owner THEN next_call_at ELSE {NOW} + {_NEXT_DELAY} END,
            call_delay_ms = CASE WHEN needs_owner THEN call_delay_ms ELSE {_NEXT_DELAY} END
        WHERE id = NEW.id AND {_IS_CALL_DUE};""",
    ),
    _build_procedure(
        "renew_lease",
        "id token duration_ms",
        f"UPDATE leases SET {_RENEW} WHERE {_HAS_TOKEN};",
    ),
    _build_procedure(
        "release_lease",
        "id token",
        f"""DELETE FROM leases WHERE {_HAS_TOKEN} AND owner_count <= 1;
        UPDATE leases SET owner_count = owner_count - 1, needs_owner = 1 WHERE {_HAS_TOKEN};""",
    ),
    _build_procedure(
        "commit_lease",
        f"{_ENTRY} token added_tag_ids log_offset",
        f"""DELETE FROM leases WHERE {_HAS_TOKEN};
        {_build_refusal(f"NOT changes() OR {_HAS_INVALIDATED_ADDED_TAG}")} {_STORE_ENTRY}""",
    ),
    _build_procedure(
        "register_wait",
        "id awaited_id",
        "UPDATE leases SET awaited_id = NEW.awaited_id WHERE id = NEW.id;",
    ),
    _build_procedure(
        "write_version_history",
        "name_id data",
        """INSERT INTO caches (name_id, version_history) VALUES (NEW.name_id, NEW.data)
        ON CONFLICT (name_id) DO UPDATE SET version_history = NEW.data;""",
    ),
    # These columns keep their width, so SQLite does not rewrite the value's overflow pages.
    _build_procedure(
        "record_access",
        "id count",
        f"""UPDATE entries SET accessed_at = {NOW}, access_credit = {_NEW_CREDIT},
            priority = (SELECT inflation FROM state) + {_NEW_CREDIT} WHERE id = NEW.id;""",
    ),
    # One step of a pass over `entries`, which all processes share. After a pass, no entry depends
    # on an invalidation from before its start. The result is the step's last rowid, if any remain,
    # and the number of entries that it deleted.
    _build_procedure(
        "sweep",
        "max_rows",
        f"""UPDATE state SET sweep_generation = {GENERATION} WHERE sweep_rowid = 0;
        INSERT INTO results (id, value) VALUES (x'', (SELECT rowid FROM entries
            WHERE rowid > {_SWEEP_START} ORDER BY rowid LIMIT 1 OFFSET {_SWEEP_WINDOW}));
        UPDATE results SET value = coalesce((SELECT rowid FROM entries
            WHERE rowid > {_SWEEP_START} AND rowid <= coalesce(results.value, 1 << 62)
            AND {IS_INVALIDATED} ORDER BY rowid LIMIT 1 OFFSET NEW.max_rows - 1), value);
        DELETE FROM entries WHERE rowid > {_SWEEP_START}
            AND rowid <= coalesce({_SWEEP_END}, 1 << 62) AND {IS_INVALIDATED};
        UPDATE results SET detail = changes();
        UPDATE state SET sweep_rowid = coalesce({_SWEEP_END}, 0), swept_generation =
            CASE WHEN {_SWEEP_END} IS NULL THEN sweep_generation ELSE swept_generation END;""",
    ),
]
CREATE_SCRIPT = f"""
    CREATE TEMP TABLE results (id BLOB PRIMARY KEY, value, detail) WITHOUT ROWID;
    CREATE TEMP TABLE batch ({", ".join(_BATCH_COLUMNS)});
    {"".join(_PROCEDURES)}"""


@functools.cache
def _build_insert(table: str, column_count: int) -> str:
    return f"INSERT INTO {table} VALUES ({', '.join('?' * column_count)})"


def call_procedure(connection: Connection, name: str, rows: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Run a procedure once per row, in one statement, and return the rows of `results`."""
    results = None
    try:
        if len(rows) == 1:
            connection.execute(_build_insert(name, len(rows[0])), rows[0])
        else:  # Filling the temporary table takes no lock, and has no limit on parameters.
            columns = ", ".join(_BATCH_COLUMNS[: len(rows[0])])
            connection.executemany(_build_insert(f"batch ({columns})", len(rows[0])), rows)
            connection.execute(f"INSERT INTO {name} SELECT {columns} FROM batch ORDER BY rowid")
        results = [] if name == "set_entry" else connection.execute(_READ_RESULTS).fetchall()
        return results
    finally:
        if results != []:
            connection.execute("DELETE FROM results")
        if len(rows) > 1:
            connection.execute("DELETE FROM batch")
