"""How a thread waits for another thread's load, and the search for a deadlock among threads."""

from __future__ import annotations

import sys
import threading

from olecache._engine.clock import read_system_clock
from olecache._engine.protocols import Load
from olecache._loading import shared_load
from olecache._loading.outcomes import NoValueReason, Outcome, get_waiter_outcome
from olecache._loading.shared_load import SharedLoad
from olecache._loading.steps import WaitStep
from olecache._support.fork_hooks import register_after_fork

#: Waiters are woken at once. They also poll at this interval in seconds, in case an interrupt or
#: the recursion limit stopped the thread that was waking them.
_POLL_INTERVAL = 0.75
#: The interval at which the other threads poll while the oldest one is due to start a call.
_OVERDUE_POLL_INTERVAL = 0.02

#: The load that each blocked thread waits for: the edges of the wait-for graph.
_awaited_loads: dict[int, SharedLoad] = {}
register_after_fork(_awaited_loads.clear)


class _ThreadWaiters:
    """The `WaiterGroup` of the threads that wait for one load."""

    def __init__(self, _shared: SharedLoad) -> None:
        #: An ordered set of each waiter's `caller_load`.
        self.waiters: dict[Load, None] = {}
        self.outcome: Outcome | None = None
        #: Held until the outcome arrives. Each waiter then releases it for the next, because
        #: thousands of threads that woke at once would contend for the GIL.
        self.wakeup_lock = threading.Lock()
        self.wakeup_lock.acquire()

    def has_waiting_tasks(self) -> bool:
        return False

    def deliver_outcome(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self.wakeup_lock.release()

    def recheck_state(self) -> None:
        """The threads notice at their next poll."""

    def is_oldest(self, waiter: Load) -> bool:
        """A caller that is not waiting yet is the oldest if there is no waiter."""
        with shared_load.lock:
            return next(iter(self.waiters), waiter) is waiter


def wait_for_load(step: WaitStep) -> Outcome | None:
    """Perform a `WaitStep` by blocking."""
    job, caller_load, shared, is_blocking = step
    if sys.is_finalizing():  # Every other thread is frozen.
        return get_waiter_outcome(shared.load) if shared.load.done else None
    group = shared.get_waiter_group(None, _ThreadWaiters)
    if not is_blocking:
        if group.is_oldest(caller_load):
            job.try_start_additional_call(shared, caller_load, read_system_clock())
        return None
    thread = threading.get_ident()
    outer_wait = _awaited_loads.get(thread)  # A signal handler may run inside another wait.
    try:
        with shared_load.lock:
            group.waiters[caller_load] = None
            # Before the search, so that of two threads that close a cycle at least one finds it.
            _awaited_loads[thread] = shared
        return None if _depends_on_thread(shared, thread) else _block_on_group(step, group)
    finally:
        with shared_load.lock:
            group.waiters.pop(caller_load, None)
        if outer_wait is None:
            _awaited_loads.pop(thread, None)
        else:
            _awaited_loads[thread] = outer_wait


def _block_on_group(step: WaitStep, group: _ThreadWaiters) -> Outcome | None:
    job, caller_load, shared, _is_blocking = step
    load, load_timeout = shared.load, job.cached_function.options.settings.load_timeout
    while group.outcome is None:
        now = read_system_clock()
        if load.done:
            return get_waiter_outcome(load)
        if now >= load.deadline:
            return NoValueReason.TIMED_OUT
        if now >= job.wait_deadline:
            return None
        if group.is_oldest(caller_load) and job.try_start_additional_call(shared, caller_load, now):
            return None
        until_next_call = shared.next_call_time - now
        timeout = min(
            until_next_call if until_next_call > 0 else _OVERDUE_POLL_INTERVAL,
            load.deadline - now,
            job.wait_deadline - now,
            load_timeout or _POLL_INTERVAL,  # The call may not have set its deadline yet.
            _POLL_INTERVAL,
        )
        if group.wakeup_lock.acquire(timeout=max(timeout, 0)):
            group.wakeup_lock.release()
    return group.outcome


def _depends_on_thread(shared: SharedLoad, thread: int) -> bool:
    """Return whether a call of `shared` runs on `thread`, or waits for one that does."""
    pending, visited = [shared], set()
    while pending:
        shared = pending.pop()
        for call in () if shared.load.done else shared.list_calls():
            if call.thread == thread:
                return True
            if call.thread not in visited and (awaited := _awaited_loads.get(call.thread)):
                visited.add(call.thread)
                pending.append(awaited)
    return False
