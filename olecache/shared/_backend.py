"""The interface of a tier's backend: atomic operations on entries, leases and a change log.

An *id* is 32 hexadecimal digits in ASCII. It names an entry, a tag, a group, a cache or the
namespace. Several ids are *packed* by concatenation. All times are whole milliseconds on the
backend's own clock.

An entry or a lease is *valid* until its namespace, its cache, its group or one of its tags is
invalidated. Each backend tracks that with generations of its own design. A *group* is the set of
entries that are variants of one call, such as `f(x=1, y=2)` and `f(y=2, x=1)`.

A backend never looks inside a value. `_codec` puts the entry's metadata (code fingerprint, tag
names, the memoizer's manifest) and the layout of its blob in `data`, under one checksum.

Read-after-write: an operation that logs a change returns only once the change signal of every
subscribed process shows it (see `Backend.subscribe`).
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from io import FileIO
from typing import NamedTuple, Protocol, TypeVar

T = TypeVar("T")

ID_LENGTH = 32

#: A TTL without a limit: 3,000 years, which Lua's numbers still hold exactly.
NO_EXPIRY = 10**14 - 1
#: As a `ttl_ms`: store nothing, and delete the entry's old value.
DELETE_VALUE = 0
#: A backend increments a counter only while its magnitude is below this, which Lua holds exactly.
MAX_COUNTER = 2**53
#: The delay between additional calls doubles up to this, or to the initial delay if that is longer.
MAX_CALL_DELAY_MS = 60_000

#: The change log keeps about this many records, and one read returns at most a page of them.
CHANGE_LOG_LENGTH = 10_000
CHANGE_PAGE_SIZE = 1000

#: A *change* is one of these bytes, an id, and a suffix that the backend logs unchanged (a tag's
#: name). `NAME_CHANGE` has the id of a cache or of the namespace.
KEY_CHANGE, TAG_CHANGE, GROUP_CHANGE, NAME_CHANGE = b"k", b"t", b"g", b"n"

#: Seconds that the current caller waits for a locked file, if that exceeds the tier's timeout.
busy_timeout: ContextVar[float] = ContextVar("olecache_busy_timeout", default=0.0)


class Scope(NamedTuple):
    """The cache that an entry belongs to."""

    namespace_id: bytes
    name_id: bytes
    #: For `olecache store`.
    name: str


class StoredEntry(NamedTuple):
    """A valid, unexpired entry, as it was read."""

    #: Empty only for a large value of format 1, all of which is in the blob.
    data: bytes
    #: The packed ids of its tags. They may include its group's id.
    tag_ids: bytes
    #: The remaining TTL, or `NO_EXPIRY`.
    ttl_ms: int
    age_ms: int
    #: An opaque, non-empty value that changes whenever the entry's value or counter does.
    revision: bytes | int
    #: The current number, if the entry is a counter.
    counter: int | None = None
    #: Whether a lease on the entry has expired without a commit or a release. Only `get_many`
    #: has to report it.
    has_expired_lease: bool = False
    #: If the entry has a blob, the argument for `Backend.open_blob`.
    blob_name: str | None = None


class EntryHeader(NamedTuple):
    """What a backend that evicts entries itself stores with a value."""

    #: The version of a memoized function's code.
    code_version: str = ""
    load_seconds: float = 0.0
    #: The cost of evicting it: `load_seconds`, unless the cache has a `cost=` function.
    cost: float = 0.0


class EncodedValue(NamedTuple):
    """A value to store."""

    data: bytes = b""
    ttl_ms: int = DELETE_VALUE
    header: EntryHeader = EntryHeader()
    #: The initial number, if the entry is to be a counter.
    counter: int | None = None
    #: Flat byte buffers that make up the entry's *blob*: one file, to which they are written in
    #: order without being joined. Only a value over `Backend.max_inline_size` has any.
    blob_buffers: Sequence[bytes | memoryview] = ()


class WriteRequest(NamedTuple):
    entry_id: bytes
    value: EncodedValue
    tag_ids: bytes = b""
    group_id: bytes = b""


class LeaseRequest(NamedTuple):
    entry_id: bytes
    tag_ids: bytes = b""
    group_id: bytes = b""
    #: The revision of a value that the caller has read and does not accept, or wants to reload.
    rejected_revision: bytes | int | None = None


class LeaseOptions(NamedTuple):
    #: Identifies the leases that this call creates.
    token: bytes
    duration_ms: int
    #: Replace any other lease, whether or not the entry has a value.
    preempt: bool = False
    #: The initial delay of the schedule of additional calls. With None, the caller starts none.
    wait_timeout_ms: int | None = None
    #: How long the caller has already waited for this load, as within its own process.
    waited_ms: int = 0


class Lease(NamedTuple):
    entry_id: bytes
    token: bytes
    #: Whatever else the backend needs at renewal and commit, such as generations.
    state: object = None


class LeaseConflict(NamedTuple):
    """The reason why a lease was not granted."""

    #: The token of the lease that the caller has to wait for, or None if it should read again.
    owner_token: bytes | None


class CommitRequest(NamedTuple):
    lease: Lease
    value: EncodedValue
    #: Packed ids of tags that the load collected, beyond those of its `LeaseRequest`.
    added_tag_ids: bytes = b""


class IncrementFailure(enum.Enum):
    NO_VALUE = enum.auto()
    #: The value is not a counter, or the sum would reach `MAX_COUNTER`.
    NOT_COUNTER = enum.auto()


class Release(enum.Enum):
    """The release that created a cache's current generation. No entry of the cache is older."""

    UP_TO_0_2 = enum.auto()
    V0_3 = enum.auto()
    CURRENT = enum.auto()


class ChangeRecord(NamedTuple):
    #: Meaningful only to the backend.
    log_offset: bytes
    writer_id: bytes
    change: bytes


class ChangeBatch(NamedTuple):
    """The records after `start_offset`, up to and including `end_offset`."""

    start_offset: bytes
    #: None if `start_offset` is empty or is no longer in the log. `end_offset` is then the latest.
    records: list[ChangeRecord] | None
    end_offset: bytes


class BackendError(Exception):
    """The backend cannot be used, for the reason in the message."""


class Backend(Protocol):
    """Any exception means that the tier is down, and that the operation takes no effect later.

    An update is applied at most once. `writer_id` marks a process's own records in the change log.
    Every operation that logs a change to an entry also cancels that entry's lease.
    """

    #: Whether `get_async` is implemented. Otherwise a thread does the read.
    has_async_reads: bool = False
    #: Whether `max_inline_size` and `open_blob` are implemented.
    has_blobs: bool = False

    @property
    def max_value_size(self) -> int:
        """The limit on a value's payload in bytes. Its envelope may add to that."""

    @property
    def max_inline_size(self) -> int:
        """A larger payload is stored as a blob."""
        return self.max_value_size

    @property
    def is_owner_only(self) -> bool:
        """Whether only this user can have written what was last read, blobs included."""

    def open(self) -> None:
        """Determine the three properties above, as every other operation also does."""

    # Reads

    def get(self, scope: Scope, entry_id: bytes, expected_ids: bytes = b"") -> StoredEntry | None:
        """Read one entry. This is the path of every hit, so it takes one statement or round trip.

        `expected_ids` is a hint: the packed ids of tags and a group that the entry probably has.
        """

    def get_many(self, scope: Scope, entry_ids: Sequence[bytes]) -> list[StoredEntry | None]: ...

    async def get_async(
        self, scope: Scope, entry_id: bytes, expected_ids: bytes = b""
    ) -> StoredEntry | None:
        """Do `get` without blocking, or raise `BlockingIOError`, as if it has to connect first."""
        return self.get(scope, entry_id, expected_ids)

    def open_blob(self, blob_name: str) -> FileIO | None:
        """Open a blob for reading or mapping, or return None if it no longer exists.

        A blob is never modified, and stays readable through this file even if it is deleted.
        """
        return None

    def list_group(self, scope: Scope, group_id: bytes) -> list[bytes]:
        """Return the ids of the group's entries that have a value or a lease."""

    # Leases

    def acquire_leases(
        self,
        scope: Scope,
        requests: Sequence[LeaseRequest],
        options: LeaseOptions,
        log_offset: bytes,
    ) -> tuple[list[Lease | LeaseConflict], ChangeBatch | None]:
        """Answer each request by the first rule that applies. An old value stays readable.

        1. With `preempt`, grant a new lease.
        2. If there is a value whose revision is not the rejected one, return a conflict of None.
        3. If there is no valid, unexpired lease with another token, grant a new lease.
        4. If the lease's next additional call is due, make the caller one more *owner* of it:
           extend it, return it with its own token, and schedule the next call after twice the
           previous delay (see `MAX_CALL_DELAY_MS`). The first is due `wait_timeout_ms` after the
           earliest `now - waited_ms` of any waiter. One that `release_leases` made due is granted
           even without `wait_timeout_ms`, and leaves the schedule as it was.
        5. Return a conflict with the lease's token.

        If any lease was granted, also return the changes after `log_offset`, as of the grant or
        later. That may be None if there are none.
        """

    def renew_leases(self, leases: Sequence[Lease], duration_ms: int) -> None:
        """Make each lease that is still its entry's expire `duration_ms` from now."""

    def release_leases(self, leases: Sequence[Lease]) -> None:
        """Remove one owner from each lease, whose `state` may be None, and keep the old value.

        A lease ends with its last owner. Until then, a release makes one additional call due now.
        """

    def commit_leases(
        self, scope: Scope, requests: Sequence[CommitRequest], log_offset: bytes, writer_id: bytes
    ) -> list[bool]:
        """End leases for all their owners, and return for each whether its value was accepted.

        It is accepted if the lease is still the entry's and is valid, and no change after
        `log_offset` invalidates one of `added_tag_ids`. If there are added tags and the log no
        longer reaches `log_offset`, it is refused. The caller has checked all earlier changes.
        An accepted value is logged as a key change only if `writer_id` is not empty.
        """

    def register_wait(self, held_ids: Sequence[bytes], awaited_id: bytes) -> bool:
        """Record that the loads of `held_ids` wait for `awaited_id`. Return True for a cycle."""

    # Writes. Each logs a change, unless it reports that it did nothing.

    def set_many(
        self, scope: Scope, requests: Sequence[WriteRequest], writer_id: bytes
    ) -> None: ...

    def add(self, scope: Scope, request: WriteRequest, writer_id: bytes) -> bool:
        """Store only if the entry has no value. Such entries, and counters, are evicted last."""

    def compare_and_set(
        self,
        scope: Scope,
        entry_id: bytes,
        revision: bytes | int,
        value: EncodedValue,
        writer_id: bytes,
    ) -> bool:
        """Replace the value only if it still has `revision`. Its expiry and its tags stay."""

    def increment(
        self, scope: Scope, entry_id: bytes, delta: int, writer_id: bytes
    ) -> int | IncrementFailure:
        """Add `delta` to a counter, and return the new number."""

    def touch(self, scope: Scope, entry_id: bytes, ttl_ms: int, writer_id: bytes) -> bool:
        """Give the value a new TTL, and return whether there was one."""

    def invalidate(self, scope: Scope | None, changes: Sequence[bytes], writer_id: bytes) -> int:
        """Apply and log `changes`.

        Given the `scope` of their keys and groups, return how many of those entries had a value.
        """

    # The change log

    def subscribe(self) -> memoryview | int:
        """Declare that this process keeps local entries, and return its *change signal*.

        That is either a view of one unsigned 64-bit counter in shared memory, which changes after
        each logged change, or the descriptor of a socket, which becomes readable. It is called
        before every poll of the log, so it is cheap, and it returns a new signal if the old one is
        broken. A view stays valid after `close`. Only this method and `close` close a descriptor.
        """

    def drain_signal(self) -> None:
        """Consume what has made the signal's socket readable. Nothing else may read from it.

        Calls of this method and of `subscribe` never overlap each other.
        """
        return

    def read_changes(self, log_offset: bytes) -> ChangeBatch:
        """Read one page of the change log."""

    # The memoizer's data about a cache

    def read_version_history(self, scope: Scope) -> bytes:
        """Return what `write_version_history` stored, or empty bytes."""

    def write_version_history(self, scope: Scope, data: bytes) -> None:
        """Store a few bytes beside a cache's entries. They may be dropped when those are."""

    def get_oldest_release(self, scope: Scope) -> Release: ...

    # Maintenance

    def collect_garbage(self) -> None:
        """Do a small step of background work. It is called about 40 times a second."""

    def is_busy_error(self, error: Exception) -> bool:
        """Return whether `error` means only that another process has locked the backend."""

    def describe_error(self, error: Exception) -> str:
        """Return a message for `error` that contains no password."""

    def close(self) -> None:
        """Close the connections. The next operation opens them again."""


def unpack_ids(packed_ids: bytes, width: int = ID_LENGTH) -> list[bytes]:
    return [packed_ids[start : start + width] for start in range(0, len(packed_ids), width)]


def get_change_id(change: bytes) -> bytes:
    return change[1 : 1 + ID_LENGTH]


def split_into_batches(items: Sequence[T], get_weight: Callable[[T], float]) -> list[Sequence[T]]:
    """Split `items` so that each batch has a total weight of at most 1, or only one item."""
    if len(items) == 1:
        return [items]
    batches: list[Sequence[T]] = []
    start, total = 0, 0.0
    for index, item in enumerate(items):
        total += (weight := get_weight(item))
        if index > start and total > 1:
            batches.append(items[start:index])
            start, total = index, weight
    return [*batches, items[start:]] if items else []


def has_wait_cycle(
    held_ids: Sequence[bytes], awaited_id: bytes, get_awaited_id: Callable[[bytes], bytes | None]
) -> bool:
    """Return whether the wait-for graph leads from `awaited_id` to one of `held_ids`."""
    visited: set[bytes] = set()
    entry_id: bytes | None = awaited_id
    while entry_id and entry_id not in visited:
        if entry_id in held_ids:
            return True
        visited.add(entry_id)
        entry_id = get_awaited_id(entry_id)
    return False
