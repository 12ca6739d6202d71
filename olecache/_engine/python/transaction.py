"""Runs each operation on a store atomically, with user code outside the lock.

The lock excludes other threads. Two things can still interrupt a transaction on its own thread:

- A finalizer or signal handler may use the cache. It finds the status `BUSY`, so its reads are
  served from the table and its writes are deferred until the transaction ends.
- An exception such as `KeyboardInterrupt` may abort the transaction. That sets the status to
  `DAMAGED`, and the next transaction rebuilds the state from the table.
"""

from __future__ import annotations

from _thread import RLock
from collections.abc import Callable
from math import inf
from typing import Any, TypeVar

from olecache._engine.protocols import EXPIRED, MAX_EXPIRED_PER_OPERATION, TRACE_BATCH_SIZE
from olecache._engine.python.store_state import PendingRemovals, StoreState
from olecache._engine.python.table import Entry, KeyComparison, Node, find_node
from olecache._support.locks import ForkSafeRLock
from olecache._support.log import choose_error
from olecache._support.validation import validate_time

T = TypeVar("T")

READY, BUSY, DAMAGED = range(3)

#: The value of `now` when an operation did not need to read the timer.
TIME_NOT_READ = -inf


class _StatusLock(ForkSafeRLock):
    """A lock with the status (`READY`, `BUSY` or `DAMAGED`) of the state that it guards."""

    __slots__ = ("status",)

    def __init__(self) -> None:
        self.status = READY
        super().__init__()

    @staticmethod
    def create_inner_lock() -> RLock:
        """Return the interpreter's own lock, even under gevent.

        gevent's lock is Python code, which `KeyboardInterrupt` can leave inconsistent. Nothing
        blocks while this lock is held, so greenlets do not need a cooperative one.
        """
        return RLock()

    def take_over(self) -> None:
        super().take_over()
        self.status = DAMAGED


class TransactionalStore:
    __slots__ = ("__weakref__", "_deferred_writes", "_lock", "_on_evict", "_state", "_timer")

    def __init__(
        self,
        state: StoreState,
        timer: Callable[[], float],
        on_evict: Callable[[Any, Any, Any], object] | None,
    ) -> None:
        self._state = state
        self._timer = timer
        self._on_evict = on_evict
        self._lock = _StatusLock()
        self._deferred_writes: list[Callable[[], object]] = []

    def _run_transaction(
        self,
        operation: Callable[[Node | None, float, PendingRemovals, Any], T],
        when_busy: Callable[[Entry | None, Any], T],
        key: Any = None,
        key_hash: int | None = None,
        needs_time: bool = False,
        argument: Any = None,
        max_expired: float = MAX_EXPIRED_PER_OPERATION,
    ) -> T:
        """Remove expired entries and call `operation(node, now, removals, argument)`, atomically.

        `node` is the entry or load of `key`, or None. Keys are compared outside the lock, so the
        lookup is retried if the bucket has changed. A reentrant call runs `when_busy(entry,
        argument)` instead. `argument` saves frequent operations the cost of creating closures.
        """
        state, lock = self._state, self._lock
        buckets = state.table.buckets
        now = TIME_NOT_READ
        if needs_time or state.expiry_queue.next_deadline != inf or state.can_go_stale:
            now = validate_time(self._timer())
        comparisons: dict[int, KeyComparison] = {}
        removals: PendingRemovals = []
        try:
            while True:
                bucket = buckets.get(key_hash)
                node = find_node(bucket, key, comparisons) if bucket else None
                with lock:
                    status = lock.status
                    if status == BUSY:
                        is_live = isinstance(node, Entry) and node.deadline > now
                        return when_busy(node if is_live else None, argument)  # type: ignore[arg-type]
                    try:
                        lock.status = BUSY
                        if status == DAMAGED:
                            state.rebuild_from_table(removals)
                        if state.read_buffer:
                            state.drain_read_buffer(removals)
                        is_unchanged = buckets.get(key_hash) is bucket
                        if is_unchanged:
                            if state.expiry_queue.next_deadline <= now:
                                node = self._remove_expired(node, now, max_expired, removals)
                            result = operation(node, now, removals, argument)
                        lock.status = READY
                    except BaseException:
                        lock.status = DAMAGED
                        raise
                if is_unchanged:
                    return result
        finally:
            if (
                (self._on_evict is not None and removals)
                or self._deferred_writes
                or state.trace_recorder is not None
                or state.policy.errors
            ):
                self._run_callbacks(removals)

    def _read_atomically(self, read: Callable[[], T], max_expired: float = inf) -> T:
        return self._run_transaction(lambda *_: read(), lambda *_: read(), max_expired=max_expired)

    def _write_atomically(
        self, write: Callable[[PendingRemovals], None], max_expired: float = inf
    ) -> None:
        def defer_write(*_: object) -> None:
            self._deferred_writes.append(lambda: self._write_atomically(write, max_expired))

        self._run_transaction(
            lambda _node, _now, removals, _: write(removals), defer_write, max_expired=max_expired
        )

    def _remove_expired(
        self, node: Node | None, now: float, max_expired: float, removals: PendingRemovals
    ) -> Node | None:
        """Remove expired entries, and return `node` unless it was one of them."""
        self._state.remove_expired(now, max_expired, removals)
        if node is None or not self._state.table.contains_node(node):
            return None
        if isinstance(node, Entry) and node.deadline <= now:
            self._state.remove_node(node, removals, EXPIRED)
            return None
        return node

    def _run_callbacks(self, removals: PendingRemovals) -> None:
        """Call `on_evict` for every evicted or expired entry, even if a call raises.

        Then apply the deferred writes, and raise the first error of an expert or a callback.
        """
        first_error: BaseException | None = None
        if errors := self._state.policy.errors:
            with self._lock:
                first_error, errors[:] = next(iter(errors), None), []
        for entry, reason in removals:
            if reason is not None and self._on_evict is not None:
                try:
                    self._on_evict(entry.key, entry.value, reason)
                except BaseException as error:
                    first_error = choose_error(first_error, error)
        self._apply_deferred_writes()
        try:
            if first_error is not None:
                raise first_error
        finally:
            del first_error  # its traceback references this frame, which would form a cycle

    def _apply_deferred_writes(self) -> None:
        """Apply the deferred writes, and flush the trace recorder if its batch is full."""
        with self._lock:
            if self._lock.status == BUSY:  # an outer transaction on this thread will apply them
                return
            deferred_writes, self._deferred_writes = self._deferred_writes, []
        for write in deferred_writes:
            write()
        recorder = self._state.trace_recorder
        if recorder is not None and len(recorder.events) >= TRACE_BATCH_SIZE:
            recorder.flush()
