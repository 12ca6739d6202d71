"""`Backend` on SQLite. Reads take no file lock, and each write is one statement."""

from __future__ import annotations

import contextlib
import errno
import functools
from collections.abc import Sequence
from io import FileIO
from operator import attrgetter
from sqlite3 import OperationalError
from typing import Any

from olecache.shared._backend import (
    CHANGE_PAGE_SIZE,
    DELETE_VALUE,
    NAME_CHANGE,
    NO_EXPIRY,
    Backend,
    BackendError,
    ChangeBatch,
    ChangeRecord,
    CommitRequest,
    EncodedValue,
    IncrementFailure,
    Lease,
    LeaseConflict,
    LeaseOptions,
    LeaseRequest,
    Release,
    Scope,
    StoredEntry,
    WriteRequest,
    get_change_id,
    has_wait_cycle,
    split_into_batches,
)
from olecache.shared._sqlite.blobs import BlobStore
from olecache.shared._sqlite.database import (
    InMemoryDatabase,
    SQLiteDatabase,
    is_busy_error,
    is_full_error,
)
from olecache.shared._sqlite.eviction import Evictor
from olecache.shared._sqlite.limits import DEFAULT_BYTES, ROW_OVERHEAD, WAL_BYTES_PER_ROW
from olecache.shared._sqlite.procedures import call_procedure
from olecache.shared._sqlite.schema import (
    ENCODED_OFFSET,
    ID_ARRAY,
    IS_VALID,
    NOW,
    REMAINING_TTL,
    encode_id_array,
)

#: Other processes may take the space that this one freed, so a write is attempted several times.
_MAX_WRITE_ATTEMPTS = 20
#: A larger value is read faster from a blob than from a row.
_MAX_INLINE_SIZE = 2**18
_MAX_NAME_LENGTH = 200
#: Seconds that a clear spends returning disk space, before it leaves that to garbage collection.
_RECLAIM_TIMEOUT = 0.05
#: These implement `set_many` and `delete_many`, whose keys should change together.
_ATOMIC_PROCEDURES = ("set_entry", "invalidate")

# The fields of `StoredEntry`. The aliases are short because Python copies them for each statement.
_ENTRY_FIELDS = f"""coalesce(CAST(data AS BLOB), x'') AS a,
    coalesce(CAST(replace(trim(tag_ids, '["]'), '","', '') AS BLOB), x'') AS b,
    {REMAINING_TTL} AS c, max({NOW} - stored_at, 0) AS d, revision AS e,
    CAST(counter AS INTEGER) AS f,
    {{}} AS g, CAST(blob_name AS TEXT) AS h"""
_HAS_EXPIRED_LEASE = f"EXISTS (SELECT 1 FROM leases WHERE id = entries.id AND expires_at <= {NOW})"
_GET = f"SELECT {_ENTRY_FIELDS.format(0)} FROM entries WHERE id = ? AND {IS_VALID}"
_GET_MANY = f"""SELECT id, {_ENTRY_FIELDS.format(_HAS_EXPIRED_LEASE)}
    FROM entries WHERE id IN {ID_ARRAY} AND {IS_VALID}"""
_READ_CHANGES = (
    f"SELECT {ENCODED_OFFSET} AS a, writer_id AS b, CAST(change AS BLOB) AS c FROM change_log"
)
_READ_PAGE = (
    f"{_READ_CHANGES} WHERE log_offset >= ? ORDER BY log_offset LIMIT {CHANGE_PAGE_SIZE + 1}"
)

#: A procedure's arguments, and the bytes that it may add to the database.
_Call = tuple[tuple[Any, ...], int]


class SQLiteBackend(Backend):
    def __init__(self, path: str, timeout: float, max_bytes: int | None) -> None:
        """An empty `path` selects a database in memory."""
        database = SQLiteDatabase(path, timeout, max_bytes) if path else InMemoryDatabase(timeout)
        self._database, self._blobs = database, BlobStore(database)
        self._evictor, self.has_blobs = Evictor(database, self._blobs), bool(path)

    @property
    def max_value_size(self) -> int:
        return self._database.limits.max_value_size if self.has_blobs else DEFAULT_BYTES // 4

    @property
    def max_inline_size(self) -> int:
        return min(self._database.limits.max_statement_bytes, _MAX_INLINE_SIZE)

    # Every hit reads it, and this makes no Python call.
    is_owner_only: Any = property(attrgetter("_database.is_owner_only"))

    def open(self) -> None:
        self._database.open()

    def _call_procedure(self, procedure: str, calls: Sequence[_Call]) -> list[Any]:
        """Run a procedure for each call, in as few statements as the limits allow."""
        if len(calls) == 1:
            return self._run_statement(procedure, calls[0][1], calls[0][0])
        limits, results = self._database.limits, []
        max_rows = limits.max_atomic_rows if procedure in _ATOMIC_PROCEDURES else limits.max_rows
        for batch in split_into_batches(
            calls,
            lambda call: max(1 / (max_rows + 0.5), call[1] / limits.max_statement_bytes),
        ):
            rows, sizes = zip(*batch, strict=True)
            results += self._run_statement(procedure, sum(sizes), *rows)
        return results

    def _run_statement(self, procedure: str, size: int, *rows: tuple[Any, ...]) -> list[Any]:
        size += len(rows) * ROW_OVERHEAD
        wal_bytes, attempts_left = size + len(rows) * WAL_BYTES_PER_ROW, _MAX_WRITE_ATTEMPTS
        make_space = self._evictor.reserve_space
        while True:
            try:
                make_space(size)
                return self._database.write(wal_bytes, call_procedure, procedure, rows)
            except OperationalError as error:
                make_space, attempts_left = self._evictor.make_space, attempts_left - 1
                if not (attempts_left and is_full_error(error)):
                    raise

    def _call_and_signal(self, procedure: str, calls: Sequence[_Call]) -> list[Any]:
        try:
            return self._call_procedure(procedure, calls)
        finally:
            self._database.signal_change()

    def _store_values(
        self,
        procedure: str,
        scope: Scope,
        requests: Sequence[WriteRequest],
        writer_id: bytes | None,
        extra_arguments: Sequence[tuple[Any, ...]] = (),
    ) -> list[Any]:
        """Run a procedure that stores values, and log the changes unless `writer_id` is None."""
        namespace_id, name_id, name = _prepare_scope(scope)
        calls: list[_Call] = []
        blob_names: list[str] = []
        try:
            for entry_id, (data, ttl_ms, header, counter, buffers), tag_ids, group_id in requests:
                size = row_size = len(data) + 2 * len(tag_ids)
                blob_name, is_stored = "", ttl_ms and row_size < self._database.limits.max_row_bytes
                if buffers:
                    size += sum(map(len, buffers))
                cost_per_byte = self._evictor.compute_cost_per_byte(header.cost, size)
                if buffers and is_stored:
                    is_stored = bool(blob_name := self._write_blob(buffers, blob_names))
                row: tuple[Any, ...] = (
                    bytearray(entry_id), bytearray(data), "" if counter is None else counter,
                    blob_name, size, cost_per_byte, header.code_version, header.load_seconds,
                    ttl_ms if is_stored else DELETE_VALUE,
                    "" if writer_id is None else bytearray(writer_id), namespace_id, name_id, name,
                    encode_id_array(tag_ids) if tag_ids else "", group_id or "",
                    0 if counter is None and procedure != "add_entry" else 1,
                )  # fmt: skip
                if extra_arguments:
                    row += extra_arguments[len(calls)]
                calls.append((row, row_size if is_stored else 0))
            return self._call_procedure(procedure, calls)
        finally:
            if writer_id is not None:
                self._database.signal_change()
            if blob_names:
                with contextlib.suppress(OperationalError):  # The reservations then expire.
                    self._blobs.release_reservations(blob_names)

    def _write_blob(self, buffers: Sequence[bytes | memoryview], names: list[str]) -> str:
        """Return the blob's name. Without space, return "", as if it were evicted at once."""
        try:
            return self._blobs.write(buffers, names, self._evictor.make_space) or ""
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            return ""

    # Reads

    def get(self, scope: Scope, entry_id: bytes, expected_ids: bytes = b"") -> StoredEntry | None:
        for row in self._database.query(_GET, (bytearray(entry_id),)):
            self._evictor.record_access(entry_id)
            return tuple.__new__(StoredEntry, row)
        return None

    def get_many(self, scope: Scope, entry_ids: Sequence[bytes]) -> list[StoredEntry | None]:
        entries, step = {}, self._database.limits.max_atomic_rows
        for start in range(0, len(entry_ids), step):
            id_array = encode_id_array(b"".join(entry_ids[start : start + step]))
            for row in self._database.query(_GET_MANY, (id_array,)):
                self._evictor.record_access(row[0])
                entries[row[0]] = tuple.__new__(StoredEntry, row[1:])
        return list(map(entries.get, entry_ids))

    def open_blob(self, blob_name: str) -> FileIO | None:
        return self._blobs.open(blob_name)

    def list_group(self, scope: Scope, group_id: bytes) -> list[bytes]:
        query = f"""SELECT id FROM entries WHERE group_id = ?1 AND {IS_VALID}
            UNION SELECT id FROM leases WHERE instr(dependency_ids, ?1)"""
        return [entry_id for (entry_id,) in self._database.query(query, (group_id,))]

    def _read_field(self, table: str, column: str, key_column: str, key: bytes) -> bytes:
        query = f"SELECT CAST({column} AS BLOB) FROM {table} WHERE {key_column} = ?"
        return b"".join(field or b"" for (field,) in self._database.query(query, (key,)))

    # Leases

    def acquire_leases(
        self,
        scope: Scope,
        requests: Sequence[LeaseRequest],
        options: LeaseOptions,
        log_offset: bytes,
    ) -> tuple[list[Lease | LeaseConflict], ChangeBatch | None]:
        scope_ids = scope.namespace_id + scope.name_id
        calls = [
            (
                (entry_id, scope_ids + group_id + tag_ids, revision, log_offset, *options),
                len(tag_ids),
            )
            for entry_id, tag_ids, group_id, revision in requests
        ]
        conflicts = {row[0]: row[1:] for row in self._call_procedure("acquire_lease", calls)}
        outcomes: list[Lease | LeaseConflict] = []
        for request in requests:
            token, is_owner = conflicts.get(request.entry_id, (options.token, True))
            outcomes.append(
                Lease(request.entry_id, token, request) if is_owner else LeaseConflict(token)
            )
        has_changes = b"" in conflicts and Lease in map(type, outcomes)
        return outcomes, self.read_changes(log_offset) if has_changes else None

    def renew_leases(self, leases: Sequence[Lease], duration_ms: int) -> None:
        self._call_procedure("renew_lease", [((*lease[:2], duration_ms), 0) for lease in leases])

    def release_leases(self, leases: Sequence[Lease]) -> None:
        self._call_procedure("release_lease", [(lease[:2], 0) for lease in leases])

    def commit_leases(
        self, scope: Scope, requests: Sequence[CommitRequest], log_offset: bytes, writer_id: bytes
    ) -> list[bool]:
        writes, arguments = [], []
        for (entry_id, token, request), value, added_ids in requests:
            assert isinstance(request, LeaseRequest)
            writes.append(
                WriteRequest(entry_id, value, request.tag_ids + added_ids, request.group_id)
            )
            offset = _parse_offset(log_offset) if added_ids else 0
            arguments.append((token, encode_id_array(added_ids), offset))
        results = self._store_values("commit_lease", scope, writes, writer_id or None, arguments)
        refused = {row[0] for row in results}
        return [request.lease.entry_id not in refused for request in requests]

    def register_wait(self, held_ids: Sequence[bytes], awaited_id: bytes) -> bool:
        """Write before reading, so that one of two processes that close a cycle sees it."""
        self._call_procedure(
            "register_wait", [((entry_id, awaited_id), 0) for entry_id in held_ids]
        )
        return has_wait_cycle(
            held_ids, awaited_id, lambda key: self._read_field("leases", "awaited_id", "id", key)
        )

    # Writes

    def set_many(self, scope: Scope, requests: Sequence[WriteRequest], writer_id: bytes) -> None:
        self._store_values("set_entry", scope, requests, writer_id)

    def add(self, scope: Scope, request: WriteRequest, writer_id: bytes) -> bool:
        return not self._store_values("add_entry", scope, [request], writer_id)

    def compare_and_set(
        self,
        scope: Scope,
        entry_id: bytes,
        revision: bytes | int,
        value: EncodedValue,
        writer_id: bytes,
    ) -> bool:
        write = WriteRequest(entry_id, value._replace(ttl_ms=NO_EXPIRY))
        return not self._store_values("compare_and_set", scope, [write], writer_id, [(revision,)])

    def increment(
        self, scope: Scope, entry_id: bytes, delta: int, writer_id: bytes
    ) -> int | IncrementFailure:
        for _, number, _ in self._call_and_signal("increment", [((entry_id, delta, writer_id), 0)]):
            self._evictor.record_access(entry_id)
            return IncrementFailure.NOT_COUNTER if number is None else int(number)
        return IncrementFailure.NO_VALUE

    def touch(self, scope: Scope, entry_id: bytes, ttl_ms: int, writer_id: bytes) -> bool:
        return not self._call_and_signal("touch", [((entry_id, ttl_ms, writer_id), 0)])

    def invalidate(self, scope: Scope | None, changes: Sequence[bytes], writer_id: bytes) -> int:
        calls = [((get_change_id(c), chr(c[0]), c, writer_id), len(c)) for c in changes]
        deleted_count = len(self._call_and_signal("invalidate", calls))
        if any(change.startswith(NAME_CHANGE) for change in changes):
            self._evictor.reclaim_space(_RECLAIM_TIMEOUT)
        return deleted_count

    # The change log

    def subscribe(self) -> memoryview:
        return self._database.get_change_counter()

    def read_changes(self, log_offset: bytes) -> ChangeBatch:
        rows = self._database.query(_READ_PAGE, (_parse_offset(log_offset),)) if log_offset else []
        if rows and rows[0][0] == log_offset:
            return ChangeBatch(log_offset, list(map(ChangeRecord._make, rows[1:])), rows[-1][0])
        rows = self._database.query(f"{_READ_CHANGES} ORDER BY log_offset DESC LIMIT 1")
        return ChangeBatch(log_offset, None, rows[0][0] if rows else b"0 0")

    # The memoizer's data about a cache

    def read_version_history(self, scope: Scope) -> bytes:
        return self._read_field("caches", "version_history", "name_id", scope.name_id)

    def write_version_history(self, scope: Scope, data: bytes) -> None:
        if len(data) <= self._database.limits.max_statement_bytes:
            self._call_procedure("write_version_history", [((scope.name_id, data), len(data))])

    def get_oldest_release(self, scope: Scope) -> Release:
        name = self._read_field("caches", "oldest_release", "name_id", scope.name_id)
        return Release.__members__.get(name.decode(errors="replace"), Release.CURRENT)

    # Maintenance

    def collect_garbage(self) -> None:
        self._evictor.collect_garbage()

    def is_busy_error(self, error: Exception) -> bool:
        return is_busy_error(error)

    def describe_error(self, error: Exception) -> str:
        if "not a database" in str(error):
            return (
                "the file is not a database, and is left untouched: delete it or use another path"
            )
        return str(error) if isinstance(error, BackendError) else f"{type(error).__name__}: {error}"

    def close(self) -> None:
        if self._database.is_open:
            with contextlib.suppress(Exception):  # The work is optional, and the file may be down.
                self._evictor.finish_pending_work()
        self._database.close()


def create_memory_backend(timeout: float) -> SQLiteBackend:
    return SQLiteBackend("", timeout, None)


@functools.lru_cache(256)
def _prepare_scope(scope: Scope) -> tuple[bytearray, bytearray, str]:
    name = scope.name[:_MAX_NAME_LENGTH].encode(errors="replace").decode()
    return bytearray(scope.namespace_id), bytearray(scope.name_id), name


def _parse_offset(log_offset: bytes) -> int:
    return int(log_offset.partition(b" ")[0] or 0)
