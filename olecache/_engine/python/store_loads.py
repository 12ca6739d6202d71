"""The Python store's operations on loads and reloads, as specified by the `Store` protocol."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from olecache._engine.protocols import NO_EXPIRY, EntryTimes, StatIndex, TraceEvent
from olecache._engine.python.store_state import LoadResult, PendingRemovals
from olecache._engine.python.table import AFTER_MISS, Entry, Load, Node
from olecache._engine.python.transaction import BUSY, TransactionalStore
from olecache._support.validation import validate_size


class LoadingStore(TransactionalStore):
    __slots__ = ("_getsizeof", "_times", "measures_entries")
    _getsizeof: Callable[..., float] | None
    measures_entries: bool
    _times: EntryTimes | Callable[[Any], EntryTimes]

    def _measure_size(self, value: Any, key: Any, tag_handle: Any, times: EntryTimes) -> float:
        """Return the entry's size. A value with a negative TTL is neither stored nor measured."""
        if self._getsizeof is None or times.ttl < 0:
            return 1.0
        if self.measures_entries:
            return validate_size(
                self._getsizeof(value, key, tag_handle, self._state.policy.maxsize)
            )
        return validate_size(self._getsizeof(value))

    def _get_entry_times(self, value: Any) -> EntryTimes:
        times = self._times
        return times if isinstance(times, tuple) else times(value)

    def _find_colliding_reloads(self, key: Any, key_hash: int) -> Sequence[Load]:
        """Return the reloads of other keys that have the same hash as `key`.

        Comparing keys runs user code, so this precedes the transaction. A reload that starts in
        between is attributed to `key`, which at worst discards it unnecessarily.
        """
        reloads = self._state.reloads.get(key_hash, ())
        if not reloads:
            return ()
        return [load for load in reloads if not (load.key is key or load.key == key)]

    def create_load(self, key: Any, key_hash: int, /) -> Load:
        return Load(key, key_hash)

    def claim_load(self, load: Load, /, in_thread: bool = True, counts: bool = True) -> Any:
        if not in_thread:
            load.thread = 0
        return self._run_transaction(
            self._state.claim_load, _claim_reentrantly, load.key, load.hash, False, (load, counts)
        )

    def record_request(self, load: Load, /, joined: bool) -> None:
        def record_request(_removals: PendingRemovals) -> None:
            if joined:
                self._state.counts[StatIndex.HITS] += 1
                self._state.record_trace_event(TraceEvent.JOIN, load.key, load.hash)
            else:
                load.has_leader = True
                self._state.record_miss(load.key, load.hash)

        self._write_atomically(record_request, 0)

    def increment_stat(self, counter: int, /) -> None:
        with self._lock:
            self._state.counts[counter] += 1

    def record_recursion(self) -> None:
        self._write_atomically(lambda _: self._state.record_recursion(), 0)

    def begin_reload(self, load: Load, /, *, is_forced: bool, replaced_load: Any = None) -> bool:
        state = self._state
        colliding_reloads = self._find_colliding_reloads(load.key, load.hash)

        def register_load(
            node: Node | None, now: float, removals: PendingRemovals, _: None
        ) -> bool:
            metadata = node.metadata if isinstance(node, Entry) else None
            if replaced_load and (isinstance(node, Entry) or not self.is_current(replaced_load)):
                return False
            if not is_forced:
                earlier = state.get_reloads(load.hash, colliding_reloads)
                if (
                    metadata is None
                    or metadata.stale_at > now
                    or (earlier and earlier[-1].is_in_flight)
                ):
                    return False
                load.follows_interrupted_reload = metadata.is_async_reload_pending and not earlier
                metadata.is_async_reload_pending = load.loop is not None
            if isinstance(node, Load):
                state.remove_node(node, removals)
            load.failures = 0 if metadata is None else metadata.reload_failures
            load.is_reload, load.has_leader, load.is_forced = True, True, is_forced
            state.add_reload(load)
            return True

        return self._run_transaction(register_load, lambda *_: False, load.key, load.hash)

    def is_current(self, load: Load, /) -> bool:
        return self._state.is_current_reload(load) or self._state.table.contains_node(load)

    def delay_reload(self, load: Load, seconds: float, failures: int, /) -> None:
        def delay_reload(
            node: Node | None, now: float, _removals: PendingRemovals, _: None
        ) -> None:
            metadata = node.metadata if isinstance(node, Entry) else None
            if metadata is not None and self._state.is_current_reload(load):
                metadata.stale_at, metadata.reload_failures = now + seconds, failures
                metadata.is_async_reload_pending = False

        self._run_transaction(delay_reload, lambda *_: None, load.key, load.hash, needs_time=True)

    def complete_load(
        self, load: Load, value: Any, cost: float, times: EntryTimes | None = None, /
    ) -> None:
        state, key, key_hash = self._state, load.key, load.hash
        times = times or self._get_entry_times(value)
        entry = Entry(
            key, key_hash, value, self._measure_size(value, key, load.tag_handle, times), cost
        )
        if load.is_reload:
            self._complete_reload(load, entry, times)
            return
        colliding = self._find_colliding_reloads(key, key_hash) if state.reloads else ()
        result = load, entry, times, colliding
        # A current load implies that its key has no entry, so there is no key to look up.
        self._run_transaction(
            state.complete_load, _complete_reentrantly, None, None, times != NO_EXPIRY, result
        )

    def _complete_reload(self, load: Load, entry: Entry, times: EntryTimes) -> None:
        state = self._state
        colliding = self._find_colliding_reloads(load.key, load.hash)

        def store_value(node: Node | None, now: float, removals: PendingRemovals, _: None) -> None:
            reloads = state.get_reloads(load.hash, colliding)
            if load in reloads:
                state.discard_reloads(reloads[: reloads.index(load) + 1], removals)
                state.counts[StatIndex.REFRESHES] += 1
                should_store = times.ttl >= 0 and state.can_fit(entry.size)
                if isinstance(node, Entry) and should_store:
                    tag_handle = node.tag_handle if load.tag_handle is None else load.tag_handle
                    entry.set_times(now, times, tag_handle)
                    state.apply_reload(node, entry, now, removals)
                elif isinstance(node, Entry):
                    state.remove_node(node, removals)
                elif node is None and should_store and load.is_forced:
                    entry.set_times(now, times, load.tag_handle)
                    state.insert_entry(entry, AFTER_MISS, now, removals)
            load.set_value(entry.value)

        self._run_transaction(
            store_value,
            lambda *_: load.set_value(entry.value),
            load.key,
            load.hash,
            times != NO_EXPIRY,
        )

    def abort_load(self, load: Load, error: object, /) -> None:
        if not load.done:
            load.error, load.traceback = error, getattr(error, "__traceback__", None)
            load.done = True
        load.wake_waiters()
        state = self._state
        # `_run_transaction` would call the timer. Only the table and `loads` reference a load.
        with self._lock:
            if load.has_leader and isinstance(load.error, Exception):
                load.has_leader = False
                state.counts[StatIndex.LOAD_ERRORS] += 1
            if state.is_current_reload(load):
                state.discard_reloads([load], [])
            if self._lock.status != BUSY and state.table.contains_node(load):
                status, self._lock.status = self._lock.status, BUSY
                try:
                    state.remove_node(load, [])
                finally:
                    self._lock.status = status
        if self._deferred_writes:
            self._apply_deferred_writes()


def _claim_reentrantly(entry: Entry | None, claim: tuple[Load, bool]) -> Any:
    """Return the stored value, or else the load, which runs without becoming current."""
    load, _is_counted = claim
    return load if entry is None else entry.value


def _complete_reentrantly(_entry: Entry | None, result: LoadResult) -> None:
    """Pass the value to the load's waiters without storing it."""
    load, entry, _times, _colliding_reloads = result
    load.set_value(entry.value)
