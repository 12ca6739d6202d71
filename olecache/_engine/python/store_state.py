"""A store's mutable state: the table, the expiry queue, the policy and the in-flight loads.

The methods keep these consistent. They take no lock and run no user code: removed objects are
appended to a `PendingRemovals` list, which the transaction releases after unlocking.
"""

from __future__ import annotations

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Sequence
from itertools import chain, islice, repeat
from math import inf
from typing import Any

from olecache._engine.protocols import (
    EVICTED,
    EXPIRED,
    MAX_ZERO_SIZE_ENTRIES,
    NO_EXPIRY,
    EntryTimes,
    Reason,
    StatIndex,
    TraceEvent,
    current_scope,
)
from olecache._engine.python.expiry_queue import ExpiryQueue
from olecache._engine.python.table import AFTER_MISS, Entry, Load, Node, Table
from olecache._engine.tag_collector import inherit_tags
from olecache.policies._base import REMOVED, EntryEvent, InsertReason, Policy
from olecache.policies._pending_misses import PendingMisses

#: Removed objects, each with the reason to pass to `on_evict`, or None to skip the callback.
PendingRemovals = list[tuple[Any, Reason | None]]

#: A finished load, its entry and times, and the reloads of other keys with the same hash.
LoadResult = tuple[Load, Entry, EntryTimes, Sequence[Load]]

_INSERT_EVENTS = (TraceEvent.LOAD, TraceEvent.FILL, TraceEvent.WRITE)  # indexed by `InsertReason`
# Enum member access is slow in Python 3.11.
_HITS, _MISSES, _EVICTIONS = StatIndex.HITS, StatIndex.MISSES, StatIndex.EVICTIONS
_HIT, _INSERT, _UPDATE = EntryEvent.HIT, EntryEvent.INSERT, EntryEvent.UPDATE
_DIRECT_WRITE = InsertReason.DIRECT_WRITE
#: Limits the search for an enclosing load. A recursion's innermost load is among the newest,
#: regardless of the number of threads.
_MAX_LOADS_SEARCHED = 16


class StoreState:
    __slots__ = (
        "can_go_stale",
        "counts",
        "currsize",
        "expiry_queue",
        "insertion_count",
        "is_recursive",
        "loads",
        "pending_misses",
        "policy",
        "read_buffer",
        "read_times",
        "reloads",
        "table",
        "trace_recorder",
        "zero_size_count",
    )

    def __init__(self, maxsize: float, policy: Policy) -> None:
        self.table = Table()
        self.expiry_queue = ExpiryQueue()
        self.policy = policy
        policy.resize(maxsize)
        #: The current loads. A `dict` is unsuitable: its reverse iterator can crash the interpreter
        #: if the dict is resized.
        self.loads: OrderedDict[Load, None] = OrderedDict()
        self.pending_misses: PendingMisses | None = None
        self.is_recursive = False
        self.currsize = 0.0
        self.zero_size_count = 0
        self.insertion_count = 0
        self.counts = [0] * len(StatIndex)
        #: The current reloads by key hash, oldest first.
        self.reloads: dict[int, tuple[Load, ...]] = {}
        self.can_go_stale = False
        self.trace_recorder: Any = None
        #: Hits that were served without the lock and not yet recorded. Any thread may append.
        self.read_buffer: list[Entry] = []
        #: The times of those hits, if the timer was read.
        self.read_times: list[float] = []

    def record_trace_event(
        self, event: TraceEvent, key: Any, key_hash: int, size: float = 1, cost: float = 1
    ) -> None:
        if self.trace_recorder is not None:
            self.trace_recorder.events.append((event.value, key, key_hash, size, cost))

    def record_hit(self, entry: Entry, now: float) -> Any:
        """Record a hit immediately, and return the entry's value."""
        self.counts[_HITS] += 1
        entry.extend_idle_deadline(now)
        inherit_tags(entry.tag_handle)
        self.policy.record_hits((entry,))
        self._update_lru_simulator(_HIT, entry, now)
        self.record_trace_event(TraceEvent.HIT, entry.key, entry.hash, entry.size, entry.cost)
        return entry.value

    def drain_read_buffer(self, removals: PendingRemovals) -> None:
        """Apply the buffered hits to the statistics and the policy."""
        entries, policy = self.read_buffer[:], self.policy
        hit_count = len(entries)
        del self.read_buffer[:hit_count]
        removals.append((entries, None))
        self.counts[_HITS] += hit_count
        policy.record_hits(entries)
        if policy.has_lru_simulator:
            times = chain(self.read_times[:], repeat(-inf))
            for entry, time in zip(entries, times, strict=False):
                if entry.resident_index != REMOVED:
                    self._update_lru_simulator(_HIT, entry, time)
        if self.read_times:
            self.read_times.clear()

    def _update_lru_simulator(self, event: EntryEvent, entry: Entry, now: float) -> None:
        if self.policy.has_lru_simulator:
            idle = entry.metadata.idle if entry.metadata else inf
            self.policy.update_lru_simulator(event, entry, now, idle)

    def record_miss(self, key: Any, key_hash: int, is_counted: bool = True) -> None:
        if is_counted:
            self.counts[_MISSES] += 1
        self.policy.record_miss(key_hash)
        if self.trace_recorder is not None:
            self.record_trace_event(TraceEvent.MISS, key, key_hash)

    def record_pending_miss(self, key_hash: int, insert_reason: InsertReason) -> None:
        """Record that a write of this key may follow, and the reason that it would have."""
        if self.pending_misses is None:
            self.pending_misses = PendingMisses()
        self.pending_misses.add_miss(key_hash, insert_reason)

    def is_called_from_load(self, store: object) -> bool:
        """Return whether the caller runs inside a load of `store`, which is a recursion."""
        scope, depth = current_scope.get(), 0
        while scope is not None and depth < _MAX_LOADS_SEARCHED:
            if scope.store is store:
                return True
            scope, depth = scope.outer, depth + 1
        thread = threading.get_ident()
        with contextlib.suppress(RuntimeError, KeyError):  # a finalizer modified `loads`
            latest = islice(reversed(self.loads), _MAX_LOADS_SEARCHED)
            return any(load.thread == thread and load.is_in_flight for load in latest)
        return False

    def record_recursion(self) -> None:
        if not self.is_recursive:
            self.is_recursive = True
            self.policy.record_recursion()
            self.record_trace_event(TraceEvent.NEST, None, 0)

    def claim_load(
        self, node: Node | None, now: float, removals: PendingRemovals, claim: tuple[Load, bool]
    ) -> Any:
        """Return the key's value or its in-flight load. Otherwise make the given load current."""
        load, is_counted = claim
        if node is not None:
            if isinstance(node, Entry):
                return self.record_hit(node, now)
            if node.is_in_flight:
                return node
            self.remove_load(node, removals)
        self.table.add(load)
        self.loads[load] = None
        load.has_leader = True
        self.record_miss(load.key, load.hash, is_counted)
        return load

    def complete_load(
        self, _node: Node | None, now: float, removals: PendingRemovals, result: LoadResult
    ) -> None:
        """Finish a load, and store its entry if the load is still current and the entry fits."""
        load, entry, times, colliding_reloads = result
        if load in self.loads:
            self.table.remove(load)
            del self.loads[load]
            if self.reloads:
                self.discard_reloads(self.get_reloads(load.hash, colliding_reloads), removals)
            if times.ttl >= 0.0 and self.can_fit(entry.size):
                if load.tag_handle is not None or times != NO_EXPIRY:
                    entry.set_times(now, times, load.tag_handle)
                self.insert_entry(entry, AFTER_MISS, now, removals)
        load.set_value(entry.value)

    def remove_load(self, load: Load, removals: PendingRemovals) -> None:
        """Unregister `load`. It keeps running, but its value will not be stored."""
        removals.append((load, None))
        self.table.remove(load)
        self.loads.pop(load, None)

    def get_reloads(self, key_hash: int, colliding_reloads: Sequence[Load]) -> list[Load]:
        """Return a key's reloads, oldest first, excluding those of other keys with its hash."""
        return [load for load in self.reloads.get(key_hash, ()) if load not in colliding_reloads]

    def is_current_reload(self, load: Load) -> bool:
        return load in self.reloads.get(load.hash, ())

    def add_reload(self, load: Load) -> None:
        self.reloads[load.hash] = (*self.reloads.get(load.hash, ()), load)

    def discard_reloads(self, reloads: Sequence[Load], removals: PendingRemovals) -> None:
        """Unregister `reloads`. They keep running, but their values will not be stored."""
        for load in reloads:
            removals.append((load, None))
            if remaining := self.get_reloads(load.hash, [load]):
                self.reloads[load.hash] = tuple(remaining)
            else:
                self.reloads.pop(load.hash, None)

    def apply_reload(
        self, entry: Entry, reloaded: Entry, now: float, removals: PendingRemovals
    ) -> None:
        """Give `entry` the value, size and times of `reloaded`. This is not an access."""
        removals.append(((entry.value, entry.metadata), None))
        size_change = reloaded.size - entry.size
        self.zero_size_count += (reloaded.size == 0) - (entry.size == 0)
        if entry.deadline != inf:
            self.expiry_queue.remove(entry)
        entry.value, entry.metadata = reloaded.value, reloaded.metadata
        entry.deadline, entry.ttl = reloaded.deadline, reloaded.ttl
        entry.size, entry.cost = reloaded.size, reloaded.cost
        entry.cost_per_size = reloaded.cost_per_size
        self._register_deadlines(entry)
        self._update_lru_simulator(_UPDATE, entry, now)
        self.policy.update_weight(entry, size_change)
        self.currsize += size_change
        self._evict_until_fits(0, AFTER_MISS, now, removals)

    def can_fit(self, size: float) -> bool:
        return size <= self.policy.maxsize and size != inf

    def insert_entry(
        self,
        entry: Entry,
        insert_reason: InsertReason | None,
        now: float,
        removals: PendingRemovals,
    ) -> None:
        """Store the entry of a key that has neither an entry nor a load, and evict as needed.

        If `insert_reason` is None, it is inferred from the pending misses.
        """
        policy, pending_misses = self.policy, self.pending_misses
        inferred_reason = _DIRECT_WRITE
        if pending_misses is not None:
            inferred_reason = pending_misses.pop_insert_reason(entry.hash)
            if insert_reason is None and pending_misses.indicates_recursion:
                self.record_recursion()
        entry.insert_reason = inferred_reason if insert_reason is None else insert_reason
        entry.insertion_order = self.insertion_count
        self.insertion_count += 1
        if (
            entry.ttl != inf
            and not policy.has_lru_simulator
            and self.currsize + entry.size > policy.maxsize
            # A recorded trace has no timestamps, so its replay could not reproduce the simulator.
            and self.trace_recorder is None
        ):
            policy.start_lru_simulator(lambda resident: resident.ttl_deadline)
        if policy.has_lru_simulator:
            self._update_lru_simulator(_INSERT, entry, now)
        policy.prepare_insert(entry)
        self._evict_until_fits(entry.size, entry.insert_reason, now, removals)
        self._link_entry(entry)
        policy.admit_entry(entry)

    def replace_entry(
        self,
        entry: Entry,
        existing: Entry,
        insert_reason: InsertReason | None,
        now: float,
        removals: PendingRemovals,
    ) -> None:
        """Overwrite `existing`, which counts as an access, and evict as needed."""
        entry.frequency = self.policy.record_overwrite(existing)
        entry.insert_reason = _DIRECT_WRITE if insert_reason is None else insert_reason
        entry.key, entry.insertion_order = existing.key, existing.insertion_order
        self._unlink_entry(existing, None, removals)  # first, so that it cannot be a victim
        self._update_lru_simulator(_UPDATE, entry, now)
        self._evict_until_fits(entry.size, entry.insert_reason, now, removals)
        self._link_entry(entry)
        self.policy.admit_entry(entry, is_new_key=False)

    def remove_node(
        self, node: Node, removals: PendingRemovals, reason: Reason | None = None
    ) -> None:
        """Remove an entry without penalizing any expert, or unregister a load."""
        if isinstance(node, Entry):
            self.record_trace_event(TraceEvent.DROP, node.key, node.hash)
            self.policy.record_removal(node)
            if reason is not EXPIRED:  # the simulated entry has its own deadline
                self._update_lru_simulator(EntryEvent.DELETE, node, -inf)
            self._unlink_entry(node, reason, removals)
            self.counts[StatIndex.EXPIRATIONS] += reason is EXPIRED
        else:
            self.remove_load(node, removals)

    def remove_expired(self, now: float, max_count: float, removals: PendingRemovals) -> None:
        """Process up to `max_count` due deadlines. Requeue an entry whose deadline was extended."""
        while max_count and self.expiry_queue.next_deadline <= now:
            max_count -= 1
            entry = self.expiry_queue.peek_first()
            if entry.deadline > now:
                self.expiry_queue.remove(entry)
                self.expiry_queue.add(entry)
            else:
                self.remove_node(entry, removals, EXPIRED)

    def advance_time(self, seconds: float) -> None:
        """Move all deadlines and refresh times `seconds` earlier."""
        self.policy.stop_lru_simulator()
        timed = [entry for entry in self.table.list_entries() if entry.deadline != inf]
        for entry in self.table.list_entries():
            entry.deadline -= seconds
            if entry.metadata is not None:
                entry.metadata.stale_at -= seconds
                entry.metadata.ttl_deadline -= seconds
        self.expiry_queue = ExpiryQueue()
        for entry in sorted(timed, key=lambda entry: (entry.deadline, entry.expiry_sequence)):
            self.expiry_queue.add(entry)

    def resize(self, maxsize: float, removals: PendingRemovals) -> None:
        shrinks = maxsize < self.policy.maxsize
        self.policy.resize(maxsize)
        self._evict_until_fits(0, AFTER_MISS, -inf, removals)
        if shrinks:
            self.policy.trim_history()

    def clear(self, removals: PendingRemovals) -> None:
        removals.append(((self.table.buckets.copy(), self.reloads), None))
        self.reloads = {}
        self.table.buckets.clear()
        self.record_trace_event(TraceEvent.CLEAR, None, 0)
        self.rebuild_from_table(removals)

    def rebuild_from_table(self, removals: PendingRemovals) -> None:
        """Reconstruct all other structures from the table, which is always consistent."""
        residents = list(self.policy.residents)
        removals.append(((self.expiry_queue, residents), None))
        for node in residents:
            node.resident_index = REMOVED
        self.policy.clear()
        self.pending_misses = None
        self.loads = OrderedDict.fromkeys(filter(self.table.contains_node, self.loads))
        expiry_queue = ExpiryQueue()
        self.currsize, self.zero_size_count = 0.0, 0
        for entry in sorted(self.table.list_entries(), key=lambda entry: entry.last_access):
            self.currsize += entry.size
            self.zero_size_count += entry.size == 0
            self.policy.admit_entry(entry, is_new_key=False)
            if entry.deadline != inf:
                expiry_queue.add(entry)
        self.expiry_queue = expiry_queue
        self._evict_until_fits(0, AFTER_MISS, -inf, removals)

    def _link_entry(self, entry: Entry) -> None:
        """Add `entry` to every structure except the policy."""
        if entry.deadline != inf or entry.metadata is not None:
            self._register_deadlines(entry)
        self.table.add(entry)
        self.currsize += entry.size
        if not entry.size:
            self.zero_size_count += 1
        if self.trace_recorder is not None:
            event = _INSERT_EVENTS[entry.insert_reason]
            self.record_trace_event(event, entry.key, entry.hash, entry.size, entry.cost)

    def _register_deadlines(self, entry: Entry) -> None:
        if entry.deadline != inf:
            self.expiry_queue.add(entry)
        if entry.metadata is not None and entry.metadata.stale_at != inf:
            self.can_go_stale = True

    def _evict_until_fits(
        self, size: float, insert_reason: InsertReason, now: float, removals: PendingRemovals
    ) -> None:
        """Remove expired entries, and then the policy's victims, until an entry of `size` fits."""
        policy = self.policy
        maxsize = policy.maxsize
        while (
            self.currsize + size > maxsize
            or (not size and self.zero_size_count >= MAX_ZERO_SIZE_ENTRIES and maxsize != inf)
        ) and policy.residents:
            if self.expiry_queue.next_deadline <= now:
                self.remove_expired(now, 1, removals)
            else:
                victim: Any = policy.evict_victim(insert_reason)
                self._unlink_entry(victim, EVICTED, removals)
                self.counts[_EVICTIONS] += 1

    def _unlink_entry(self, entry: Entry, reason: Reason | None, removals: PendingRemovals) -> None:
        self.table.remove(entry)
        removals.append((entry, reason))
        if entry.deadline != inf:
            self.expiry_queue.remove(entry)
        self.policy.remove_entry(entry)
        if not entry.size:
            self.zero_size_count -= 1
        # Reset when empty, because fractional sizes accumulate rounding errors.
        self.currsize = self.currsize - entry.size if self.policy.residents else 0.0
