"""The Python store. `olecache._engine.protocols.Store` specifies each operation."""

from __future__ import annotations

import sys
from array import array
from collections.abc import Callable
from math import inf, isfinite
from typing import Any, TypeVar

from olecache._engine.protocols import (
    ALL_COUNTS_LENGTH,
    EXPIRED,
    NO_EXPIRY,
    BasicStats,
    EntryColumns,
    EntryTimes,
    StatIndex,
)
from olecache._engine.python.store_loads import LoadingStore
from olecache._engine.python.store_state import PendingRemovals, StoreState
from olecache._engine.python.table import Entry, EntryMetadata, Load, Node
from olecache._engine.python.transaction import TIME_NOT_READ
from olecache._engine.tag_collector import inherit_tags
from olecache._engine.watched_tiers import has_pending_changes, poll_watched_tiers, watched_tiers
from olecache._keys.call_keys import make_call_key
from olecache._support.locks import ForkSafeRLock
from olecache._support.validation import make_size_error, validate_time
from olecache.policies._base import InsertReason, LruEstimate, Policy, PolicySnapshot

T = TypeVar("T")

_ABSENT: Any = object()
#: Large enough to amortize the transaction that drains the buffer, and small enough to bound its
#: latency.
_READ_BUFFER_SIZE = 256
_retired_counts_lock = ForkSafeRLock()


class Store(LoadingStore):
    __slots__ = (
        "context",
        "has_fast_misses",
        "has_tagged_entries",
        "load_type",
        "owner",
        "retired_counts",
        "validity_deadline",
    )
    _is_olecache_object = True
    context: Any
    has_fast_misses: bool

    def __init__(
        self,
        maxsize: float,
        getsizeof: Callable[[Any], float] | None,
        on_evict: Callable[[Any, Any, Any], object] | None,
        times: EntryTimes | Callable[[Any], EntryTimes],
        timer: Callable[[], Any],
        policy: Policy,
    ) -> None:
        self.load_type: type[Any] = Load
        self.retired_counts: Any = None
        self.validity_deadline: Any = None
        self.owner: Any = None
        self.has_tagged_entries = False
        super().__init__(StoreState(maxsize, policy), timer, on_evict)
        self._times = times
        self._getsizeof, self.measures_entries = getsizeof, False

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        # During interpreter shutdown nothing reads the counts, and module globals may be cleared.
        if self.retired_counts is not None and not is_finalizing():
            self._state.counts[StatIndex.HITS] += len(self._state.read_buffer)
            self._reset_counts()

    def _collect_raw_stats(self) -> list[float]:
        state = self._state
        estimate = state.policy.get_lru_estimate()
        hits_over_lru, observed_hits, lru_hits_by_scale = estimate or LruEstimate()
        counts = [*state.counts, hits_over_lru, observed_hits, *lru_hits_by_scale]
        return [*counts, state.currsize, len(state.policy.residents), estimate is not None]

    def _reset_counts(self) -> None:
        counts, self._state.counts = (
            self._collect_raw_stats()[:ALL_COUNTS_LENGTH],
            [0] * len(StatIndex),
        )
        if self.retired_counts is not None:
            totals: Any = memoryview(self.retired_counts).cast("d")
            with _retired_counts_lock, totals:
                for index, count in enumerate(counts):
                    totals[index] += count

    def set_times(self, times: EntryTimes | Callable[[Any], EntryTimes], /) -> None:
        self._times = times

    @property
    def is_timed(self) -> bool:
        return self._state.expiry_queue.next_deadline != inf or self._state.can_go_stale

    def __reduce__(self) -> Any:
        return self.context.reduce_store()

    @property
    def maxsize(self) -> float:
        return self._state.policy.maxsize

    @property
    def trace_recorder(self) -> Any:
        return self._state.trace_recorder

    @trace_recorder.setter
    def trace_recorder(self, recorder: Any) -> None:
        with self._lock:
            self._state.trace_recorder = recorder

    def drain_trace_events(self, events: list[Any]) -> list[Any]:
        drained = events[:]
        del events[: len(drained)]
        return drained

    # Reading

    def lookup(
        self, key: Any, key_hash: int, default: Any = _ABSENT, is_trusted: bool = False, /
    ) -> Any:
        """Return the key's value. On a miss, return a new load, or `default` if one is given.

        Only a miss with a `default` is counted here.
        """
        if self.validity_deadline is not None:
            if not is_trusted and not self.validity_deadline.is_valid():
                return Load(key, key_hash)
        elif self.has_tagged_entries and watched_tiers and not is_trusted:
            if default is not _ABSENT:
                poll_watched_tiers()
            elif has_pending_changes():
                return Load(key, key_hash)
        state = self._state
        if state.loads and not state.is_recursive:
            self._detect_recursion()
        bucket = state.table.buckets.get(key_hash)
        next_deadline = state.expiry_queue.next_deadline
        now = TIME_NOT_READ
        if next_deadline != inf or state.can_go_stale:
            now = self._timer()
            if type(now) is not float or not isfinite(now):
                now = validate_time(now)
        if now < next_deadline and state.trace_recorder is None:
            # The common cases take no lock. The next transaction drains the buffered hits.
            if bucket is None:
                if default is _ABSENT:
                    return Load(key, key_hash)
            elif (
                type(entry := bucket[0]) is Entry
                and ((metadata := entry.metadata) is None or now < metadata.stale_at)
                and (entry.key is key or entry.key == key)
            ):
                if metadata is not None:
                    entry.extend_idle_deadline(now)
                    if self.has_tagged_entries:
                        inherit_tags(metadata.tag_handle)
                if now is not TIME_NOT_READ:
                    state.read_times.append(now)
                read_buffer = state.read_buffer
                read_buffer.append(entry)
                if len(read_buffer) >= _READ_BUFFER_SIZE:
                    self._read_atomically(list, 0)
                return entry.value
        value = self._lookup_locked(key, key_hash, default)
        return Load(key, key_hash) if value is _ABSENT else value

    get = lookup

    def lookup_unchecked(self, key: Any, key_hash: int, /) -> Any:
        return self.lookup(key, key_hash, _ABSENT, True)

    def _detect_recursion(self) -> None:
        with self._lock:
            is_recursive = self._state.is_called_from_load(self)
        if is_recursive:
            self.record_recursion()

    def _lookup_locked(self, key: Any, key_hash: int, default: Any) -> Any:
        is_stale = False

        def read_entry(node: Node | None, now: float, _removals: PendingRemovals, _: object) -> Any:
            nonlocal is_stale
            if isinstance(node, Entry):
                is_stale = node.metadata is not None and node.metadata.stale_at <= now
                return self._state.record_hit(node, now)
            if default is not _ABSENT:
                self._state.record_miss(key, key_hash)
                self._state.record_pending_miss(key_hash, InsertReason.AFTER_MISS)
            return default

        value = self._run_transaction(read_entry, _get_value, key, key_hash, argument=default)
        if is_stale and default is _ABSENT and not self._is_being_reloaded(key, key_hash):
            load = Load(key, key_hash)
            load.is_stale, load.stale_value = True, value
            return load
        return value

    def _is_being_reloaded(self, key: Any, key_hash: int) -> bool:
        for load in reversed(self._state.reloads.get(key_hash, ())):
            if load.key is key or load.key == key:
                return load.is_in_flight and (load.loop is None or load.loop.is_running())
        return False

    def lookup_call(self, args: tuple[Any, ...], kwargs: dict[str, Any], typed: bool, /) -> Any:
        return self.lookup(*make_call_key(args, kwargs, typed))

    make_call_key = staticmethod(make_call_key)

    def peek(self, key: Any, key_hash: int, default: Any, /) -> Any:
        def read(node: Node | None, *_: object) -> Any:
            return _get_value(node, default)

        return self._run_transaction(read, read, key, key_hash)

    def peek_for_contains(self, key: Any, key_hash: int, default: Any, /) -> Any:
        """`peek` for the `in` operator: a write that follows a miss is LRU-only until read."""
        if self.has_tagged_entries:
            poll_watched_tiers()

        def read(node: Node | None, *_: object) -> Any:
            if not isinstance(node, Entry):
                self._state.record_pending_miss(key_hash, InsertReason.AFTER_CONTAINS)
            return _get_value(node, default)

        return self._run_transaction(read, _get_value, key, key_hash, argument=default)

    def peek_entry(self, key: Any, key_hash: int, /) -> tuple[Any, float, bool, Any] | None:
        def read(node: Node | None, now: float, *_: object) -> Any:
            if not isinstance(node, Entry):
                return None
            is_stale = node.metadata is not None and node.metadata.stale_at <= now
            return node.value, node.deadline - now, is_stale, node.tag_handle

        def read_when_busy(entry: Entry | None, _argument: object) -> Any:
            return read(entry, validate_time(self._timer()))

        return self._run_transaction(read, read_when_busy, key, key_hash)  # type: ignore[no-any-return]

    # Writing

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
        times = times or self._get_entry_times(value)
        size = self._measure_size(value, key, tag_handle, times) if size is None else size
        self._write_entry(
            Entry(key, key_hash, value, size, cost), times, insert_reason, tag_handle, replace=True
        )

    def setdefault(self, key: Any, key_hash: int, value: Any, /) -> Any:
        times = self._get_entry_times(value)
        entry = Entry(key, key_hash, value, self._measure_size(value, key, None, times), 1.0)
        return self._write_entry(entry, times, None, None, replace=False)

    def _write_entry(
        self,
        entry: Entry,
        times: EntryTimes,
        insert_reason: InsertReason | None,
        tag_handle: Any,
        *,
        replace: bool,
    ) -> Any:
        state, needs_time = self._state, times != NO_EXPIRY
        colliding = self._find_colliding_reloads(entry.key, entry.hash) if state.reloads else ()

        def write(node: Node | None, now: float, removals: PendingRemovals, _: None) -> Any:
            if isinstance(node, Entry) and not replace:
                return node.value
            if times.ttl >= 0 and not state.can_fit(entry.size):
                return _ABSENT
            if state.reloads:
                state.discard_reloads(state.get_reloads(entry.hash, colliding), removals)
            if times.ttl < 0:  # the new value is not stored, but it invalidates the old one
                if node is not None:
                    state.remove_node(node, removals)
                return entry.value
            if needs_time or tag_handle is not None:
                entry.set_times(now, times, tag_handle)
            if isinstance(node, Entry):
                state.replace_entry(entry, node, insert_reason, now, removals)
            else:
                if node is not None:
                    state.remove_load(node, removals)
                state.insert_entry(entry, insert_reason, now, removals)
            return entry.value

        def defer_write(node: Entry | None, _: None) -> Any:
            if not state.can_fit(entry.size):
                return _ABSENT
            self._deferred_writes.append(
                lambda: self._write_entry(entry, times, insert_reason, tag_handle, replace=replace)
            )
            return _get_value(node, entry.value)

        value = self._run_transaction(write, defer_write, entry.key, entry.hash, needs_time)
        if value is _ABSENT:
            raise make_size_error(entry.size, state.policy.maxsize)
        return value

    def pop(self, key: Any, key_hash: int, default: Any, tag_handle: Any = None, /) -> Any:
        state = self._state
        colliding_reloads = self._find_colliding_reloads(key, key_hash)

        def remove(node: Node | None, _now: float, removals: PendingRemovals, _: None) -> Any:
            node = node if node and (tag_handle is None or node.tag_handle is tag_handle) else None
            reloads = state.get_reloads(key_hash, colliding_reloads)
            if tag_handle is not None and not isinstance(node, Entry):
                reloads = [load for load in reloads if load.tag_handle is tag_handle]
            state.discard_reloads(reloads, removals)
            if node is not None:
                state.remove_node(node, removals)
            return _get_value(node, default)

        def defer_write(node: Entry | None, _: None) -> Any:
            self._deferred_writes.append(lambda: self.pop(key, key_hash, None, tag_handle))
            return _get_value(node, default)

        return self._run_transaction(remove, defer_write, key, key_hash)

    def remove_by_tag_handle(self, key: Any, key_hash: int, tag_handle: Any, /) -> None:
        self.pop(key, key_hash, None, tag_handle)

    # Operations on the whole store

    def __len__(self) -> int:
        return self._read_atomically(lambda: len(self._state.policy.residents))

    def popitem(self) -> tuple[Any, Any] | None:
        def remove(_node: Node | None, _now: float, removals: PendingRemovals, _: None) -> Any:
            if not self._state.policy.residents:
                return None
            entry: Any = self._state.policy.peek_victim()
            self._state.remove_node(entry, removals)
            return entry.key, entry.value

        def defer_write(_node: Entry | None, _: None) -> Any:
            entries = self._state.table.list_entries()
            if not entries:
                return None
            oldest = min(entries, key=lambda entry: entry.last_access)
            return oldest.key, self.pop(oldest.key, oldest.hash, None)

        item: tuple[Any, Any] | None = self._run_transaction(remove, defer_write, max_expired=inf)
        return item

    def expire(self) -> list[tuple[Any, Any]]:
        def collect(
            _node: Node | None, _now: float, removals: PendingRemovals, _: None
        ) -> list[tuple[Any, Any]]:
            return [(entry.key, entry.value) for entry, reason in removals if reason is EXPIRED]

        return self._run_transaction(collect, lambda *_: [], max_expired=inf)

    def resize(self, maxsize: float, /) -> None:
        self._write_atomically(lambda removals: self._state.resize(maxsize, removals))

    def clear(self, *, reset_counts: bool) -> None:
        state = self._state

        def clear(removals: PendingRemovals) -> None:
            state.clear(removals)
            if reset_counts:
                self._reset_counts()
                state.policy.reset_counts()

        self._write_atomically(clear)

    def items(self) -> list[tuple[Any, Any]]:
        return [
            (entry.key, entry.value)
            for entry in self._read_atomically(self._state.table.list_entries)
        ]

    def get_loading_keys(self) -> list[Any]:
        def read() -> list[Any]:
            reloads = [load for loads in self._state.reloads.values() for load in loads]
            return [load.key for load in (*self._state.loads, *reloads)]

        return self._read_atomically(read, 0)

    def advance_time(self, seconds: float, /) -> None:
        self._write_atomically(lambda _: self._state.advance_time(seconds), 0)

    def export_entries(self) -> EntryColumns:
        entries = self._read_atomically(self._state.table.list_entries)
        metadata = [
            entry.metadata or EntryMetadata(inf, inf, entry.deadline, None) for entry in entries
        ]
        return EntryColumns(
            keys=[entry.key for entry in entries],
            values=[entry.value for entry in entries],
            deadlines=[entry.deadline for entry in entries],
            costs=[entry.cost for entry in entries],
            sizes=[entry.size for entry in entries],
            last_access_ticks=[entry.last_access for entry in entries],
            insert_reasons=[int(entry.insert_reason) for entry in entries],
            limits=[item.ttl_deadline for item in metadata],
            idles=[item.idle for item in metadata],
            stale_times=[item.stale_at for item in metadata],
            tag_handles=[item.tag_handle for item in metadata],
            frequencies=[entry.frequency for entry in entries],
        )

    def set_insertion_order(self, ranks: list[int], /) -> None:
        entries = self._state.table.list_entries()
        if len(entries) == len(ranks):
            for entry, rank in zip(entries, ranks, strict=True):
                entry.insertion_order = rank
            self._state.insertion_count = max(ranks, default=0) + 1

    def export_policy_state(self) -> PolicySnapshot | None:
        return self._read_atomically(self._state.policy.export_state, 0)

    def import_policy_state(
        self, frequencies: list[int], snapshot: PolicySnapshot | None, /
    ) -> None:
        self._state.policy.import_state(frequencies, snapshot)

    def get_basic_stats(self) -> BasicStats:
        def read() -> BasicStats:
            counts = self._state.counts
            return BasicStats(
                counts[StatIndex.HITS], counts[StatIndex.MISSES], self._state.currsize
            )

        return self._read_atomically(read)

    def get_raw_stats(self) -> bytes:
        return array("d", self._read_atomically(self._collect_raw_stats, 0)).tobytes()

    def get_weights(self) -> dict[str, float]:
        with self._lock:
            return self._state.policy.get_weights()


def _get_value(node: Node | None, default: Any) -> Any:
    return node.value if isinstance(node, Entry) else default
