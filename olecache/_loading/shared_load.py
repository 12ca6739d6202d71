"""The state of a contended load: its running calls, its waiters, and when it admits another call.

It is created when the first waiter arrives, so an uncontended load reads no clock and starts no
timer. Each *call* of the function is represented by its caller's `Load`: the first call by the
shared load itself, and an additional call by the load that `Store.lookup` gave to the waiter.

- The oldest waiting thread or the most recent waiting task makes an additional call.
- The first value from any call finishes the load. That does not release a leader whose call hangs.
- An error reaches the waiters, unless a call that started later is still running.
- The load stays current while any call is running, so a late value is still stored.
"""

from __future__ import annotations

import enum
import math
import weakref
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Load, StatIndex, Store
from olecache._loading import wait_schedule
from olecache._loading.cached_function import CachedFunction
from olecache._loading.outcomes import (
    Failure,
    NoValueReason,
    Outcome,
    Success,
    finish_load,
    get_waiter_outcome,
)
from olecache._support.fork_hooks import register_after_fork
from olecache._support.locks import ForkSafeRLock


class LoadState(enum.Enum):
    """The state of a load, as seen from one event loop or from the threads."""

    #: A call is running. Callers wait for it.
    RUNNING = enum.auto()
    #: `wait_timeout` has elapsed, or the latest call has ended with no value. A waiter calls.
    OVERDUE = enum.auto()
    #: The caller of every running call was cancelled. Waiters stay, but a new caller calls.
    DETACHED = enum.auto()
    #: No call is running in this event loop. A waiter calls.
    UNOWNED = enum.auto()
    #: The load has its outcome, or is about to get it.
    FINISHED = enum.auto()


class WaiterGroup(Protocol):
    """The threads, or the tasks of one event loop, that wait for one load."""

    def has_waiting_tasks(self) -> bool:
        """Return whether a task can take over a cancelled call. Threads retry instead."""

    def deliver_outcome(self, outcome: Outcome) -> None:
        """Wake every waiter with `outcome`. Any thread may call this."""

    def recheck_state(self) -> None:
        """Let a waiter start a call if the load now admits one. Any thread may call this."""


Group = TypeVar("Group", bound=WaiterGroup)

#: Protects every `SharedLoad`. No user code runs under it.
lock = ForkSafeRLock()
_shared_loads: dict[Load, SharedLoad] = {}
register_after_fork(_shared_loads.clear)
#: Returns the shared state of a load, or None if it has had no waiter or has finished.
find_shared_load = _shared_loads.get


class SharedLoad:
    def __init__(
        self, cached_function: CachedFunction, store: Store, load: Load, now: float
    ) -> None:
        self.load, self._store, self._cached_function = load, store, cached_function
        self.first_waiter_time = now
        #: The start time of each running call, oldest first. The first call's is `now`.
        self._calls: dict[Load, float] = {load: now}
        self._winning_call = load
        #: By event loop. The key of the threads is None.
        self._waiter_groups: dict[Any, Any] = {}
        self._is_finished = False
        self._delay = self._initial_delay = (
            wait_schedule.get_initial_delay(cached_function) or math.inf
        )
        #: On the system clock, when the state becomes `OVERDUE`.
        self.next_call_time = now + self._delay

    def get_waiter_group(self, loop: Any, create_group: Callable[[SharedLoad], Group]) -> Group:
        with lock:
            if loop not in self._waiter_groups:
                self._waiter_groups[loop] = create_group(self)
            group: Group = self._waiter_groups[loop]
        return group

    def find_waiter_group(self, loop: Any) -> Any:
        return self._waiter_groups.get(loop)

    def list_calls(self) -> list[Load]:
        with lock:
            return list(self._calls)

    def has_waiting_tasks(self) -> bool:
        return any(group.has_waiting_tasks() for group in self._waiter_groups.copy().values())

    def get_state(self, loop: Any, now: float) -> LoadState:
        """Return the state for a caller in `loop`, which is None for a thread."""
        calls = [call for call in self.list_calls() if call.loop is loop]
        if self._is_finished or self.load.done:
            return LoadState.FINISHED
        if not calls:
            return LoadState.UNOWNED
        if now >= self.next_call_time:
            return LoadState.OVERDUE
        return LoadState.DETACHED if all(map(_is_detached, calls)) else LoadState.RUNNING

    def try_start_call(self, call: Load, now: float, *, replaces_detached: bool = False) -> bool:
        """Register `call` as running if the state admits another call, and return whether so."""
        with lock:
            state = self.get_state(call.loop, now)
            if state in (LoadState.RUNNING, LoadState.FINISHED):
                return False
            if state is LoadState.DETACHED and not replaces_detached:
                return False
            if now >= self.next_call_time:
                self._delay = wait_schedule.compute_next_delay(self._delay, self._initial_delay)
            self._calls[call], self.next_call_time = now, now + self._delay
            return True

    def has_later_call(self, call: Load) -> bool:
        calls = self.list_calls()
        return call in calls and calls[-1] is not call

    def has_earlier_attached_call(self, call: Load) -> bool:
        """Return whether an older call runs in the same event loop, and still has its caller."""
        for other in self.list_calls():
            if other is call:
                break
            if other.loop is call.loop and not _is_detached(other):
                return True
        return False

    def finish_call(self, call: Load, outcome: Outcome) -> bool:
        """Record how `call` has ended. Return whether the load is to finish with that outcome."""
        with lock:
            if call not in self._calls:
                return False
            is_latest = not self.has_later_call(call)
            if type(outcome) is Success or outcome is NoValueReason.NOT_FOUND:
                self._winning_call, self._is_finished = call, True
            elif len(self._calls) == 1 and not self._can_hand_over(outcome):
                self._is_finished = True
            if self._is_finished:
                return True
            del self._calls[call]
            if is_latest:
                # The next call starts at once, and doubles this to the initial delay.
                self._delay, self.next_call_time = self._initial_delay / 2, -math.inf
        if type(outcome) is Failure and isinstance(outcome.error, Exception):
            self._store.increment_stat(StatIndex.LOAD_ERRORS)
            if is_latest:
                self.wake_waiters(outcome)
        for group in self._waiter_groups.copy().values():
            group.recheck_state()
        return False

    def _can_hand_over(self, outcome: Outcome) -> bool:
        """After a cancellation one waiting task takes over, so that the others need not wake."""
        is_interrupted = outcome is NoValueReason.INTERRUPTED
        return is_interrupted and self.has_waiting_tasks() and self._store.is_current(self.load)

    def abort_if_abandoned(self) -> None:
        """Finish the load if it has neither a running call nor a waiter to start one."""
        with lock:
            if self._calls or self._is_finished or self.has_waiting_tasks():
                return
            self._is_finished = True
        finish_load(self._store, self.load, NoValueReason.INTERRUPTED)

    def wake_waiters(self, outcome: Outcome) -> None:
        """Deliver `outcome` to the present waiters. Later ones wait in new groups."""
        with lock:
            groups, self._waiter_groups = self._waiter_groups, {}
        for group in groups.values():
            group.deliver_outcome(outcome)

    def on_load_finished(self) -> None:
        if _shared_loads.pop(self.load, None) is None:
            return
        outcome = get_waiter_outcome(self.load)
        self.wake_waiters(outcome)
        if type(outcome) is Success and (start_time := self._calls.get(self._winning_call)):
            duration = read_system_clock() - start_time
            wait_schedule.record_load_duration(self._cached_function, duration)


class _FinishCallback:
    """One of `Load.wakeup_locks`, so the store calls `release` however the load finishes."""

    def __init__(self, shared: SharedLoad) -> None:
        self._shared = weakref.ref(shared)  # A strong reference would form a cycle with the load.

    def release(self) -> None:
        if (shared := self._shared()) is not None:
            shared.on_load_finished()


def _is_detached(call: Load) -> bool:
    """The context of a coroutine's call is its runner. A thread's call has none."""
    return call.context is not None and bool(call.context.is_detached)


def share_load(cached_function: CachedFunction, store: Store, load: Load, now: float) -> SharedLoad:
    """Return the shared state of `load`, creating it for the first waiter."""
    with lock:
        if (shared := _shared_loads.get(load)) is None:
            shared = _shared_loads[load] = SharedLoad(cached_function, store, load, now)
            load.wakeup_locks.append(_FinishCallback(shared))
    if load.done:  # The store may have missed the registration.
        shared.on_load_finished()
    return shared


def finish_call(
    store: Store, load: Load, call: Load, outcome: Outcome, is_reload: bool = False
) -> bool:
    """End one call of `load`. Return False if the load continues without that call."""
    shared = _shared_loads.get(load)
    if shared is not None and not shared.finish_call(call, outcome):
        return False
    finish_load(store, load, outcome, is_reload)
    return True
