"""The interface that both engines implement. The layers above depend on nothing else.

A *store* holds one cache's entries, its eviction policy, and its loads in flight. The layers
above build functions, waiting, tags and tiers from its atomic operations. For tags, it only keeps
an opaque handle per entry, and passes that to `inherit_tags` on a hit. A *load* is one attempt to
compute a key's value.

A miss takes these calls:

1. `lookup` finds no entry, and returns a new `Load`.
2. `claim_load` makes that the key's current load. If another caller claimed the key first, it
   returns that caller's load instead, to wait for.
3. The caller that claimed the key computes the value, with no lock held.
4. `complete_load` stores the value, evicting the policy's victims until it fits, and wakes the
   waiters. If the computation raised, `abort_load` wakes them with the error.

Invariants between operations:

- A key has an entry or a current load, never both. It may have reloads in addition to either.
- The entries' sizes total at most `maxsize`, and no operation returns an expired entry.

Each store has one private lock. `__hash__`, `__eq__`, the timer, `getsizeof`, `on_evict` and
finalizers are user code, which may reenter the same cache or switch threads. So every operation has
three phases:

1. Run the user code that it needs. The caller has already hashed the key, once.
2. Apply the change under the lock, without running user code.
3. Call `on_evict`, and release the references to the removed keys and values.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from itertools import compress
from typing import Any, NamedTuple, Protocol

from olecache.policies._base import CURVE_SCALES, InsertReason

#: A wrapper's `__class__` under `FunctionOptions.as_functools`. `functools` does not export it.
LRU_CACHE_WRAPPER: type[Any] = type(functools.lru_cache(abs))


class Reason(str, enum.Enum):
    """The cause of a call to `on_evict`. Each member equals its string value.

    Attributes:
        EVICTED: The entry was removed to free capacity.
        EXPIRED: The entry's `ttl` or `idle` time ended.
    """

    EVICTED = "evicted"
    EXPIRED = "expired"

    def __str__(self) -> str:
        return self.value


Reason.__module__ = "olecache"  # The module path that pickles store.
EVICTED = Reason.EVICTED
EXPIRED = Reason.EXPIRED


class EntryColumns(NamedTuple):
    """The entries' state, one list per field, in insertion order. Times are on `Settings.clock`."""

    keys: list[Any]
    values: list[Any]
    deadlines: list[float]
    costs: list[float]
    sizes: list[float]
    #: In ticks of the policy's logical clock, which counts requests.
    last_access_ticks: list[int]
    insert_reasons: list[int]
    #: The ttl deadlines. A hit extends an idle deadline at most to these.
    limits: list[float]
    #: The idle timeouts, which are durations.
    idles: list[float]
    #: When each entry becomes due for a reload.
    stale_times: list[float]
    tag_handles: list[Any]
    frequencies: list[int]


class EntryTimes(NamedTuple):
    """An entry's times, in seconds from when it is stored."""

    #: Negative if the value must not be stored.
    ttl: float = math.inf
    idle: float = math.inf
    #: The time to the first idle deadline. It is less than `idle` only for an unpickled entry.
    idle_left: float = math.inf
    refresh_after: float = math.inf


NO_EXPIRY = EntryTimes()

#: A single-key operation processes at most this many deadlines, which bounds its latency.
MAX_EXPIRED_PER_OPERATION = 2048

#: A cache with a `maxsize` holds at most this many entries of size zero, which nothing else limits.
MAX_ZERO_SIZE_ENTRIES = 100_000

#: A store calls its trace recorder's `flush` once this many events are buffered.
TRACE_BATCH_SIZE = 4096


class StatIndex(enum.IntEnum):
    HITS = 0
    MISSES = 1
    EVICTIONS = 2
    EXPIRATIONS = 3
    REFRESHES = 4
    LOAD_ERRORS = 5
    SHARED_HITS = 6
    SHARED_ERRORS = 7


#: A store's counts are one per `StatIndex`, followed by these from the policy's `LruEstimate`.
HITS_OVER_LRU, SEEN_HITS, LRU_HITS_BY_SCALE = range(len(StatIndex), len(StatIndex) + 3)
ALL_COUNTS_LENGTH = LRU_HITS_BY_SCALE + len(CURVE_SCALES)


#: `Store.get_raw_stats` returns the counts, followed by these. `HAS_ESTIMATE` is 1 or 0.
CURRSIZE, ENTRIES, HAS_ESTIMATE = range(ALL_COUNTS_LENGTH, ALL_COUNTS_LENGTH + 3)
RAW_STATS_LENGTH = HAS_ESTIMATE + 1


class RawStats(NamedTuple):
    """The raw statistics of several stores, summed."""

    counts: list[float]
    currsize: float
    entries: float
    #: Whether at least one store has an LRU estimate, and every store that has evicted has one.
    has_estimate: bool
    #: Each store that has evicted, with its eviction count.
    evicting: list[tuple[Store, float]]


class BasicStats(NamedTuple):
    hits: int
    misses: int
    currsize: float


class TraceEvent(str, enum.Enum):
    """The stored event codes. A store records each event as (code, key, hash, size, cost)."""

    HIT = "R"
    MISS = "M"
    JOIN = "J"  # a caller was served by another caller's load
    LOAD = "L"  # stored after a miss (`InsertReason.AFTER_MISS`)
    FILL = "F"  # stored after a membership test (`AFTER_CONTAINS`)
    WRITE = "W"  # stored without a preceding request (`DIRECT_WRITE`)
    STORE = "S"  # stored, with the reason implied by earlier misses; only in format 1
    NEST = "N"  # the first request made from within a load, which reveals recursion
    BRANCH = "B"  # the same, in recordings of version 0.1
    DROP = "D"  # deleted or expired
    CLEAR = "C"


class LoadScope:
    """Identifies a coroutine's load in its `contextvars` context, which child tasks inherit.

    Those may outlive the load, so the fields are set to None when it ends.
    """

    __slots__ = ("outer", "store")
    store: Any
    outer: LoadScope | None


#: The innermost load of the current task, by which a store detects recursive requests.
current_scope: ContextVar[LoadScope | None] = ContextVar("olecache_load", default=None)


class Load(Protocol):
    """One attempt to compute a key's value.

    `Store.lookup` creates it, and `Store.claim_load` makes it the key's *current* load. It stops
    being current when the key is stored, deleted or cleared, so that a value computed from older
    data is never stored. `Store.complete_load` or `Store.abort_load` ends it, sets `done`, and
    releases its `wakeup_locks`.

    `Store.begin_reload` instead makes it a current *reload*, which coexists with the key's entry
    and has no waiters. A key may have several. A reload stops being current in the same ways as a
    load, and also when a load or reload that began later stores its value.
    """

    key: Any
    hash: int
    #: The identifier of the thread that claimed the load, or 0 for a coroutine's load.
    thread: int
    done: bool
    value: Any
    #: The outcome if there is no value: an exception or a `NoValueReason`.
    error: Any
    #: The exception's traceback at the time the load ended.
    traceback: Any
    #: The store calls `release` on each when the load ends. All waiters share one such callback.
    wakeup_locks: list[Any]
    #: Whether `lookup` found an entry that is due for a reload, and if so its value.
    is_stale: bool
    stale_value: Any
    #: An opaque object that the entry will keep alive. See `Store.remove_by_tag_handle`.
    tag_handle: Any
    #: For a reload, the number of consecutive failed reloads before it.
    failures: int
    #: The event loop in which its call runs, or None for a thread. Set it before `begin_reload`.
    loop: Any
    #: For a reload, whether the previous one ran in an event loop and was never completed or
    #: delayed.
    follows_interrupted_reload: bool
    #: When its running call, which cannot be cancelled, times out, on `read_system_clock`.
    deadline: float
    #: For a reload, whether it has timed out, so that another may begin.
    is_timed_out: bool
    #: An opaque slot for the layers above: the runner of a coroutine's call, or None.
    context: Any


class Store(Protocol):
    """The entries of one cache. Each operation is atomic, and treats expired entries as absent.

    Each key is passed with its hash. An unlimited size or lifetime is infinity.
    """

    #: The class of this engine's loads. It distinguishes a miss from a value in a result.
    load_type: type[Any]
    #: None, or a recorder. The store appends to its list `events`, and calls its `flush` at
    #: `TRACE_BATCH_SIZE` events.
    trace_recorder: Any
    #: An opaque slot for the layers above: a `StoreContext`. Only pickling reads it, to call
    #: `reduce_store`.
    context: Any
    #: Whether the C engine may serve a miss of `get_or_load` on its fast path.
    has_fast_misses: bool
    #: Whether an entry may have inheritable tags. Its hits then call `inherit_tags`.
    has_tagged_entries: bool
    #: Whether the size function takes (value, key, tag_handle, maxsize) instead of only the value.
    measures_entries: bool
    #: None, or for a method's store a function that returns the instance that owns it.
    owner: Any
    #: None, or a bytearray of `ALL_COUNTS_LENGTH` doubles. The store adds its counts to it when it
    #: resets them or is freed.
    retired_counts: Any
    #: None, or for the local entries of a tier a `ValidityDeadline`. While that is not valid,
    #: `lookup` treats every key as absent. It can be set only once.
    validity_deadline: Any

    @property
    def maxsize(self) -> float: ...

    @property
    def is_timed(self) -> bool:
        """Whether any entry may expire or go stale."""

    def drain_trace_events(self, events: list[Any]) -> list[Any]:
        """Remove and return the contents of a recorder's `events`, which only the store may access.

        On free-threaded Python, a store that blocked on the list's lock would release its own.
        """

    def set_times(self, times: EntryTimes | Callable[[Any], EntryTimes], /) -> None:
        """Set the times of entries stored from now on, or a function from a value to its times."""

    def peek_entry(self, key: Any, key_hash: int, /) -> tuple[Any, float, bool, Any] | None:
        """Return the entry's (value, time_left, is_stale, tag_handle), without counting a hit."""

    def __len__(self) -> int: ...

    def peek(self, key: Any, key_hash: int, default: Any, /) -> Any:
        """Return the key's value or `default`, without updating the statistics or the policy."""

    def set(
        self,
        key: Any,
        key_hash: int,
        value: Any,
        /,
        times: EntryTimes | None = None,
        cost: float = 1.0,
        size: float | None = None,
        insert_reason: InsertReason | None = None,
        tag_handle: Any = None,
    ) -> None:
        """Store `value`, evicting as needed. The store computes omitted times, size and reason."""

    def setdefault(self, key: Any, key_hash: int, value: Any, /) -> Any:
        """Store `value` unless the key has an entry, and return the key's resulting value."""

    def pop(self, key: Any, key_hash: int, default: Any, /) -> Any:
        """Remove the key's entry, discard its loads, and return its value or `default`."""

    def remove_by_tag_handle(self, key: Any, key_hash: int, tag_handle: Any, /) -> None:
        """Like `pop`, but affect only an entry or load whose handle is `tag_handle`."""

    def create_load(self, key: Any, key_hash: int, /) -> Load:
        """Return a new, unclaimed load for the key."""

    def lookup(self, key: Any, key_hash: int, /) -> Any:
        """Return the value and count a hit, or return a new load and count nothing.

        A hit on a stale entry also returns a load, with `is_stale` set, unless a reload is in
        flight and its event loop, if it has one, is running.
        """

    def lookup_unchecked(self, key: Any, key_hash: int, /) -> Any:
        """Like `lookup`, but ignore `validity_deadline`."""

    def lookup_call(self, args: tuple[Any, ...], kwargs: dict[str, Any], typed: bool, /) -> Any:
        """Like `lookup`, for the key that `make_call_key` builds from the arguments."""

    def make_call_key(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], typed: bool, /
    ) -> tuple[Any, int]:
        """Return the key of a call, and the hash under which this store keeps it."""

    def claim_load(self, load: Any, /, in_thread: bool = True, counts: bool = True) -> Any:
        """Return the key's value, counting a hit, or else its current load.

        If there is neither, `load` becomes current and is returned. That counts as a miss if
        `counts` is true, and otherwise the caller uses `increment_stat`. `in_thread` is false for
        a coroutine's load, which does not occupy the thread.
        """

    def record_request(self, load: Any, /, joined: bool) -> None:
        """Count a caller that found an existing load: a hit if it `joined` it, or else a miss."""

    def record_recursion(self) -> None:
        """Tell the policy that loads make nested requests. Replay uses it for a `NEST` event."""

    def increment_stat(self, counter: StatIndex, /) -> None: ...

    def begin_reload(self, load: Any, /, *, is_forced: bool, replaced_load: Any = None) -> bool:
        """Make `load` a reload of its key if one is due or `is_forced`. Return whether it began.

        Only a forced reload stores its value if the entry has been removed by then. With
        `replaced_load`, it begins only if that load is current and the key has no entry.
        """

    def is_current(self, load: Any, /) -> bool:
        """Return whether the value of this load or reload would be stored."""

    def delay_reload(self, load: Any, seconds: float, failures: int, /) -> None:
        """Record that a reload will store nothing, and start no other for `seconds`."""

    def complete_load(
        self, load: Any, value: Any, cost: float, times: EntryTimes | None = None, /
    ) -> None:
        """End a load, and store its value if the load is current and the value fits."""

    def abort_load(self, load: Any, error: object, /) -> None:
        """End a load without a value. It has no effect on a load that has ended."""

    def popitem(self) -> tuple[Any, Any] | None:
        """Remove and return the policy's next victim, or return None if the store is empty."""

    def expire(self) -> list[tuple[Any, Any]]:
        """Remove the expired entries, and return their keys and values."""

    def resize(self, maxsize: float, /) -> None:
        """Set the capacity, evicting entries until the rest fit."""

    def clear(self, *, reset_counts: bool) -> None:
        """Remove the entries, loads and eviction history, keeping the policy's learned state."""

    def items(self) -> list[tuple[Any, Any]]:
        """Return the keys and values in insertion order."""

    def get_loading_keys(self) -> list[Any]:
        """Return the keys of the current loads and reloads."""

    def advance_time(self, seconds: float, /) -> None:
        """Move every expiry deadline and reload time `seconds` earlier."""

    def export_entries(self) -> Sequence[list[Any]]:
        """Return the fields of `EntryColumns`."""

    def set_insertion_order(self, ranks: list[int], /) -> None:
        """Reorder the `len(ranks)` entries of a new store by `ranks`, which may have gaps."""

    def export_policy_state(self) -> tuple[Any, ...] | None:
        """Return the fields of `PolicySnapshot`, or None if the policy has no learned state."""

    def import_policy_state(self, frequencies: list[int], snapshot: Any, /) -> None:
        """Restore a new store's policy state. `frequencies` is in the order of the `set` calls."""

    def get_basic_stats(self) -> tuple[int, int, float]:
        """Return the fields of `BasicStats`."""

    def get_raw_stats(self) -> bytes:
        """Return `RAW_STATS_LENGTH` doubles. Expired entries count until they are removed."""

    def get_weights(self) -> dict[str, float]:
        """Return each expert's share of the evictions, by name."""


# The C engine returns unnamed sequences. These functions convert them to named tuples.


def export_entry_columns(store: Store) -> EntryColumns:
    return EntryColumns._make(store.export_entries())


def get_basic_stats(store: Store) -> BasicStats:
    return BasicStats._make(store.get_basic_stats())


def sum_raw_stats(stores: Sequence[Store]) -> RawStats:
    """Sum the stores' statistics by column, because there may be a million per-instance stores."""
    table = memoryview(b"".join([store.get_raw_stats() for store in stores])).cast("d")
    columns = [table[column::RAW_STATS_LENGTH] for column in range(RAW_STATS_LENGTH)]
    sums: list[float] = [sum(column) for column in columns]
    evictions, estimates = columns[StatIndex.EVICTIONS], columns[HAS_ESTIMATE]
    has_estimate = any(estimates) and all(compress(estimates, evictions))
    evicting = list(compress(zip(stores, evictions, strict=True), evictions))
    return RawStats(sums[:ALL_COUNTS_LENGTH], sums[CURRSIZE], sums[ENTRIES], has_estimate, evicting)
