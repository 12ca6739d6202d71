"""Connections to the SQLite file: opening it, retrying while it is locked, and recovery.

There is one connection for writes, and a read-only one for each thread that is reading. Each is
used under its own lock. `_open_lock` is taken first, to open or close any of them, and is held
across a fork, which SQLite's connections and file locks must not cross.
"""

from __future__ import annotations

import contextlib
import os
import random
import sqlite3
import sys
import sysconfig
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, TypeVar

from olecache._engine.clock import read_system_clock
from olecache._support.fork_hooks import register_after_fork, register_around_fork
from olecache._support.locks import ForkSafeRLock
from olecache.shared._backend import BackendError, busy_timeout
from olecache.shared._sqlite import migration, os_support, procedures, schema
from olecache.shared._sqlite.limits import DEFAULT_BYTES, compute_limits
from olecache.shared._sqlite.os_support import get_file_identity, get_file_size, make_file_uri

T = TypeVar("T")

_APPLICATION_ID_SLICE = slice(68, 72)
_JOURNAL_SUFFIXES, _COUNTER_SUFFIX = ("-wal", "-shm"), "-counter"
_COMMON_PRAGMAS = "PRAGMA trusted_schema = OFF; PRAGMA temp_store = MEMORY;"
_READER_CACHE_KIB = 2**14
_INCREMENTAL_VACUUM = 2
#: A small write appends five pages to the WAL. Smaller pages than this slow down larger reads.
_PAGE_SIZE = 2048
#: While other connections commit, the file is busy rather than stuck: wait this many timeouts.
_MAX_TIMEOUTS = 20
#: A thread that is slow to get the GIL makes at least this many attempts before it times out.
_MIN_ATTEMPTS = 10
_MAX_RETRY_DELAY = 0.004
#: Seconds to wait for a process that is creating or migrating the file.
_OPEN_TIMEOUT = 5.0
#: Seconds between checks that the files are the same: less than it takes to recreate them.
_IDENTITY_CHECK_INTERVAL = 0.001
#: Without the GIL, a statement is freed only when the thread that created it next runs. Until then
#: a closed connection would stay open, and could cross a fork.
_CACHED_STATEMENTS = 0 if sysconfig.get_config_var("Py_GIL_DISABLED") else 128
_READ_SIZES = f"SELECT max_bytes, blob_bytes, {schema.RESERVED_BLOB_BYTES} FROM state"

_open_lock = ForkSafeRLock()
_open_databases: set[SQLiteDatabase] = set()
_random = random.Random()


class _Connection(sqlite3.Connection):
    def __init__(self, uri: str) -> None:
        super().__init__(
            uri, timeout=0, isolation_level=None, check_same_thread=False,
            cached_statements=_CACHED_STATEMENTS, uri=True,
        )  # fmt: skip
        self.lock, self.is_closed = ForkSafeRLock(), False
        self.applied_limits: object = None

    def close(self) -> None:
        with self.lock:
            self.is_closed = True
            super().close()

    def query(self, sql: str, parameters: tuple[Any, ...] = ()) -> list[Any]:
        return self.execute(sql, parameters).fetchall()

    def get_pragma(self, name: str) -> int:
        return int(self.query(f"PRAGMA {name}")[0][0])


class SQLiteDatabase:
    def __init__(self, path: str, timeout: float, max_bytes: int | None) -> None:
        """Without `max_bytes`, the limit is the one that the file was last given."""
        self.path, self._timeout, self._max_bytes = path, timeout, max_bytes
        self.limits = compute_limits(max_bytes or DEFAULT_BYTES, 0, sys.maxsize)
        self.is_owner_only = False
        self._writer: _Connection | None = None
        self._readers: list[_Connection] = []
        self._idle_readers: list[_Connection] = []
        self._change_counter = _create_private_counter()
        #: The identities of the database, its journals and its counter, when they were opened.
        self._identities: list[Any] = [None]
        #: On Windows, a handle that prevents the database from being deleted or replaced.
        self._pinned_file: BinaryIO | None = None
        self._next_identity_check = 0.0
        self._unchecked_wal_bytes = 0
        #: If the journals were lost: the last change in them, and the time of the loss.
        self._journal_loss: tuple[list[Any], int] | None = None

    @property
    def is_open(self) -> bool:
        return self._writer is not None

    def open(self) -> None:
        if self._writer is None or read_system_clock() >= self._next_identity_check:
            self.query("SELECT 1")

    def get_change_counter(self) -> memoryview:
        self.open()
        return self._change_counter

    def signal_change(self) -> None:
        """Store a random number, since Python cannot increment shared memory atomically."""
        self._change_counter[0] = _random.getrandbits(64)

    def _replace_counter(self, counter: memoryview) -> None:
        self.signal_change()  # Subscribers then fetch the counter again.
        self._change_counter = counter

    def query(self, sql: str, parameters: tuple[Any, ...] = ()) -> list[Any]:
        """Run a read-only statement, and return its rows."""
        if read_system_clock() < self._next_identity_check and (idle_readers := self._idle_readers):
            try:
                reader = idle_readers.pop()
                try:
                    with reader.lock:
                        return reader.execute(sql, parameters).fetchall()
                finally:
                    idle_readers.append(reader)
            except (IndexError, sqlite3.Error):
                pass  # `_run_with_retries` opens another reader, retries or recovers.
        return self._run_with_retries(False, _Connection.query, sql, parameters)

    def write(self, wal_bytes: int, operation: Callable[..., T], *arguments: Any) -> T:
        """Call `operation(connection, *arguments)`, which appends about `wal_bytes` to the WAL."""
        self._unchecked_wal_bytes += wal_bytes
        writer, limits = self._writer, self.limits
        is_check_due = self._unchecked_wal_bytes > limits.wal_bytes // 4
        if writer and not is_check_due and read_system_clock() < self._next_identity_check:
            try:
                with writer.lock:
                    if writer.applied_limits is limits and not writer.is_closed:
                        return operation(writer, *arguments)
            except BaseException as error:
                if not is_busy_error(error):
                    self._handle_error(error)
                    raise
        result: T = self._run_with_retries(True, self._write_within_limits, operation, arguments)
        return result

    def execute(self, sql: str, parameters: tuple[Any, ...] = ()) -> int:
        """Run a statement that writes, and return the number of rows that it changed."""
        return self.write(self.limits.wal_bytes, _Connection.execute, sql, parameters).rowcount

    def _write_within_limits(
        self, writer: _Connection, operation: Callable[..., T], arguments: Any
    ) -> T:
        limits = self.limits
        if writer.applied_limits != limits:
            page_size = writer.get_pragma("page_size")
            writer.executescript(f"""
                PRAGMA journal_size_limit = {limits.wal_bytes};
                PRAGMA wal_autocheckpoint = {limits.wal_bytes // page_size};
                PRAGMA max_page_count = {limits.max_database_bytes // page_size};""")
        writer.applied_limits = limits
        if is_check_due := self._unchecked_wal_bytes > limits.wal_bytes // 4:
            if not self._limit_wal_size(writer):
                raise sqlite3.OperationalError("the write-ahead log is locked by a reader")
            self._unchecked_wal_bytes = 0
        result = operation(writer, *arguments)
        if is_check_due:
            with contextlib.suppress(sqlite3.Error):  # The write must not be repeated.
                self._limit_wal_size(writer)
        return result

    def _limit_wal_size(self, writer: _Connection) -> bool:
        """Truncate a large WAL, which never restarts under constant use. Return if it may grow."""
        size = get_file_size(self.path + "-wal")
        if size <= 1.5 * self.limits.wal_bytes:
            return True
        is_blocked = writer.get_pragma("wal_checkpoint(TRUNCATE)")
        return not is_blocked or size <= 2 * self.limits.max_statement_bytes

    def truncate_wal(self, min_size: int = 0) -> None:
        """Checkpoint and truncate a WAL of over `min_size` bytes, unless readers keep using it."""
        for _ in range(_MIN_ATTEMPTS if self.path else 0):
            if get_file_size(self.path + "-wal") <= min_size:
                return
            if self._run_with_retries(True, _Connection.get_pragma, "wal_checkpoint(TRUNCATE)"):
                time.sleep(_MAX_RETRY_DELAY)

    def _run_with_retries(self, is_write: bool, operation: Callable[..., T], *arguments: Any) -> T:
        """Call `operation(connection, *arguments)`, and retry while the file is locked."""
        started_at = None
        while True:
            connection = None
            try:
                connection = self._acquire_connection(is_write)
                with connection.lock:
                    if connection.is_closed:
                        continue
                    return operation(connection, *arguments)
            except BaseException as error:
                if not is_busy_error(error):
                    self._handle_error(error)
                    raise
                now, version = read_system_clock(), _get_data_version(connection)
                if started_at is None:
                    started_at, progressed_at, last_version, attempts = now, now, version, 0
                elif version != last_version:
                    progressed_at, last_version, attempts = now, version, 0
                attempts += 1
                open_timeout = _OPEN_TIMEOUT if isinstance(error, BlockingIOError) else 0
                timeout = max(self._timeout, busy_timeout.get(), open_timeout)
                is_stuck = attempts >= _MIN_ATTEMPTS and now > progressed_at + timeout
                if is_stuck or now > started_at + _MAX_TIMEOUTS * timeout:
                    raise
            finally:
                if not is_write and connection in self._readers:
                    self._idle_readers.append(connection)
            time.sleep(_random.uniform(0, min(now - started_at + 2e-4, _MAX_RETRY_DELAY)))

    def _acquire_connection(self, is_write: bool) -> _Connection:
        if (now := read_system_clock()) >= self._next_identity_check:
            if self._writer is None or not self._is_unchanged():
                with _open_lock:
                    self._reopen_if_changed()
            self._next_identity_check = now + _IDENTITY_CHECK_INTERVAL
        if is_write and (writer := self._writer):
            return writer
        if not is_write:
            with contextlib.suppress(IndexError):
                return self._idle_readers.pop()
        with _open_lock:
            writer = self._reopen_if_changed()
            return writer if is_write else self._open_reader()

    def _open_reader(self) -> _Connection:
        self._readers.append(reader := _Connection(make_file_uri(self.path) + "?mode=ro"))
        reader.executescript(f"{_COMMON_PRAGMAS} PRAGMA cache_size = -{_READER_CACHE_KIB}")
        return reader

    def _get_identities(self) -> list[Any]:
        """Return those of the database, the WAL, the shared memory and the change counter."""
        suffixes = "", *_JOURNAL_SUFFIXES, _COUNTER_SUFFIX
        return [get_file_identity(self.path + suffix) for suffix in suffixes]

    def _is_unchanged(self) -> bool:
        if pinned_file := self._pinned_file:
            with contextlib.suppress(ValueError, OSError):  # Another thread has closed it.
                return os.fstat(pinned_file.fileno()).st_size > 0
        return self._get_identities() == self._identities and get_file_size(self.path) > 0

    def _is_replaced(self) -> bool:
        identity, original = get_file_identity(self.path), self._identities[0]
        return not (identity and original) or identity[0] != original[0]

    def _reopen_if_changed(self) -> _Connection:
        """Return the writer, after opening the file if it or a journal was deleted or replaced."""
        if self._writer is not None:
            if self._is_unchanged():
                return self._writer
            if self._is_replaced():  # SQLite would apply the old journals to the new file.
                with os_support.lock_for_opening(self.path):
                    for suffix, identity in zip(
                        _JOURNAL_SUFFIXES, self._identities[1:], strict=False
                    ):
                        if identity and identity == get_file_identity(self.path + suffix):
                            os_support.delete_journal(self.path + suffix)
            # The connections of one process share their journals, so all of them must close.
            for database in [other for other in _open_databases if other.path == self.path]:
                database.close()
        os_support.create_private_directories(os.path.dirname(self.path))
        with os_support.lock_for_opening(self.path):
            return self._open_connections()

    def _open_connections(self) -> _Connection:
        with contextlib.suppress(FileExistsError):
            os.close(os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        if self._is_replaced():
            self._journal_loss = None
        self._identities = self._get_identities()
        journals = [self.path + suffix for suffix in (*_JOURNAL_SUFFIXES, "-journal")]
        if not get_file_size(self.path):
            for journal in journals:  # They belong to a file that was deleted.
                with contextlib.suppress(FileNotFoundError):
                    os_support.delete_journal(journal)
        writer = _Connection(make_file_uri(self.path))
        try:
            self._prepare_schema(writer)
            self._delete_entries_of_lost_journal(writer)
            self._replace_counter(os_support.map_counter(self.path + _COUNTER_SUFFIX, self.path))
            self._open_reader().get_pragma("application_id")  # For `close`.
            self._pinned_file = open(self.path, "rb", 0) if sys.platform == "win32" else None  # noqa: SIM115
        except BaseException:
            while self._readers:
                self._readers.pop().close()
            writer.close()
            raise
        self.is_owner_only = all(map(os_support.is_owner_only, [self.path, *journals]))
        self._identities, self._idle_readers = self._get_identities(), self._readers.copy()
        self._writer = writer
        _open_databases.add(self)
        return writer

    def _prepare_schema(self, writer: _Connection) -> None:
        """Create, migrate or verify the tables, and configure the connection."""
        get_pragma = writer.get_pragma
        # A first start on a full disk leaves a header with our vacuum mode, and no tables.
        is_ours = get_pragma("application_id") == int.from_bytes(schema.APPLICATION_ID, "big")
        is_blank = get_pragma("auto_vacuum") == _INCREMENTAL_VACUUM and not (
            get_pragma("application_id") or get_pragma("schema_version")
        )
        if is_blank or not get_pragma("page_count"):
            statements = "".join(schema.CREATE_STATEMENTS)
            writer.executescript(f"""PRAGMA page_size = {_PAGE_SIZE};
                PRAGMA auto_vacuum = INCREMENTAL; BEGIN; {statements} COMMIT""")
        elif not is_ours:
            raise BackendError("the file is another application's database, and is left untouched")
        if (version := get_pragma("user_version")) not in (1, schema.FORMAT_VERSION):
            raise BackendError(f"the file is in format {version}: upgrade olecache")
        writer.executescript(f"""{_COMMON_PRAGMAS} PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL; PRAGMA secure_delete = FAST;""")
        if version == 1:
            migration.migrate_from_format_1(writer, self.path)
        [(stored_max_bytes,)] = writer.execute("SELECT max_bytes FROM state")
        if self._max_bytes not in (None, stored_max_bytes):
            writer.execute("UPDATE state SET max_bytes = ?", (self._max_bytes,))
        writer.executescript(procedures.CREATE_SCRIPT)
        self._set_limits(*writer.execute(_READ_SIZES).fetchall()[0])

    def refresh_limits(self) -> int:
        """Apply the current `max_bytes`, blob sizes and free disk space. Return the blob bytes."""
        [sizes] = self.query(_READ_SIZES)
        self._set_limits(*sizes)
        return int(sizes[1])

    def _set_limits(self, stored_max_bytes: int | None, blob_bytes: int, unwritten: int) -> None:
        max_bytes = capacity = self._max_bytes or stored_max_bytes or DEFAULT_BYTES
        if self.path:
            used_bytes = get_file_size(self.path) + get_file_size(self.path + "-wal") + blob_bytes
            capacity = os_support.get_capacity(self.path, used_bytes - unwritten)
        self.limits = compute_limits(max_bytes, blob_bytes, capacity)

    def _handle_error(self, error: BaseException) -> None:
        """Close the file. Delete it if it is ours and damaged, since it is only a cache."""
        self.close()
        if type(error) is sqlite3.DatabaseError or "unsupported file format" in str(error):
            with contextlib.suppress(OSError), _open_lock, os_support.lock_for_opening(self.path):
                with open(self.path, "rb") as file:
                    is_ours = file.read(100)[_APPLICATION_ID_SLICE] == schema.APPLICATION_ID
                if is_ours and not self._is_replaced():
                    os_support.discard_database(self.path)

    def _delete_entries_of_lost_journal(self, writer: _Connection) -> None:
        """If changes were lost with the journals, delete the entries that they may have removed."""
        if self._journal_loss is not None:
            last_changes, lost_at = self._journal_loss
            query = "SELECT 1 FROM change_log WHERE log_offset = ? AND nonce = ?"
            if not (last_changes and writer.execute(query, last_changes[0]).fetchall()):
                rowids = (
                    f"SELECT rowid FROM entries WHERE stored_at <= ? LIMIT {self.limits.max_rows}"
                )
                statement = f"DELETE FROM entries WHERE rowid IN ({rowids})"
                while writer.execute(statement, (lost_at,)).rowcount:
                    pass
            self._journal_loss = None

    def close(self) -> None:
        with _open_lock:
            writer, readers, checked_at = self._writer, self._readers, self._next_identity_check
            if writer is None:
                return
            self._writer, self._readers, self._idle_readers = None, [], []
            self._next_identity_check = 0.0
            _open_databases.discard(self)
            connections = [*readers, writer]
            identities = self._get_identities()
            is_emptied = identities[0] and not get_file_size(self.path)
            if is_emptied or identities[1:3] != self._identities[1:3]:
                # The journals are no longer this file's. The last connection to close would
                # checkpoint the old WAL and delete the new one, unless it is read-only.
                self._record_journal_loss(writer, checked_at - _IDENTITY_CHECK_INTERVAL)
                connections.reverse()
            for connection in filter(None, [*connections, self._pinned_file]):
                connection.close()
            self._replace_counter(_create_private_counter())
            self._delete_unused_counter()

    def _record_journal_loss(self, writer: _Connection, checked_at: float) -> None:
        last_changes = []
        with writer.lock, contextlib.suppress(sqlite3.Error):
            query = "SELECT log_offset, nonce FROM change_log ORDER BY log_offset DESC LIMIT 1"
            last_changes = writer.execute(query).fetchall()
        with contextlib.closing(sqlite3.connect(":memory:")) as clock:
            [(now,)] = clock.execute(f"SELECT {schema.NOW}")
        self._journal_loss = last_changes, now - int(1000 * (read_system_clock() - checked_at)) + 1

    def _delete_unused_counter(self) -> None:
        """SQLite deletes the WAL when the last connection closes."""
        if not os.path.exists(self.path + "-wal"):
            with contextlib.suppress(OSError), os_support.lock_for_opening(self.path):
                if not os.path.exists(self.path + "-wal"):
                    os.unlink(self.path + _COUNTER_SUFFIX)


class InMemoryDatabase(SQLiteDatabase):
    """Replaces the file or the server under `OLECACHE_DISABLE`. It has a single connection."""

    def __init__(self, timeout: float) -> None:
        super().__init__("", timeout, DEFAULT_BYTES)
        self.is_owner_only = True

    def _acquire_connection(self, is_write: bool) -> _Connection:
        with _open_lock:
            if self._writer is None:
                self._prepare_schema(writer := _Connection(":memory:"))
                weakref.finalize(self, writer.close)
                self._writer = writer
            return self._writer

    def _limit_wal_size(self, writer: _Connection) -> bool:
        return True

    def close(self) -> None:
        """Keep the connection, since it holds the data."""


def is_full_error(error: BaseException) -> bool:
    """A WAL that cannot grow gives an I/O error. Python 3.10 does not expose SQLite's codes."""
    is_operational = isinstance(error, sqlite3.OperationalError)
    return is_operational and ("is full" in str(error) or "disk I/O error" in str(error))


def is_busy_error(error: BaseException) -> bool:
    is_locked = isinstance(error, sqlite3.OperationalError) and "locked" in str(error)
    return is_locked or isinstance(error, BlockingIOError)


def _create_private_counter() -> memoryview:
    return memoryview(bytearray(os_support.COUNTER_SIZE)).cast("Q")


def _get_data_version(connection: _Connection | None) -> int | None:
    """Return a number that changes whenever another connection commits."""
    if connection is not None:
        with connection.lock, contextlib.suppress(sqlite3.Error):
            return connection.get_pragma("data_version")
    return None


def _close_all() -> None:
    for database in _open_databases.copy():
        database.close()
    _random.seed()


@contextlib.contextmanager
def _close_during_fork() -> Iterator[None]:
    with _open_lock:
        _close_all()
        yield


register_around_fork(_close_during_fork, rank=1)
# For a fork that ran no hooks. While an inherited connection is open, SQLite assumes that this
# process holds the parent's locks on the file.
register_after_fork(_close_all)
