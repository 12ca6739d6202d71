"""How a task waits for another caller's load. It waits only for a call in its own event loop."""

from __future__ import annotations

import asyncio
import contextlib
import math
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._loading.aio.cycles import depends_on_runner
from olecache._loading.aio.runner import Runner, get_current_runner, list_runners
from olecache._loading.outcomes import NoValueReason, Outcome, get_waiter_outcome
from olecache._loading.shared_load import LoadState, SharedLoad
from olecache._loading.steps import WaitStep


class WaiterFuture(asyncio.Future[None]):
    """What one waiting task awaits.

    Cancelling a task calls `cancel` on the future that it awaits, so the group is updated at once.
    That matters when a loop shuts down and also cancels a runner's task: two cancellations in one
    event loop iteration reach the function as one.
    """

    group: TaskWaiters
    #: The runner whose call this waiter is part of.
    enclosing_runner: Runner | None
    #: The tasks of the detached calls that only this waiter still needed.
    cancelled_tasks: tuple[Any, ...] = ()

    def cancel(self, msg: Any = None) -> bool:
        if not self.done():
            self.group.waiters.pop(self, None)
            self.cancelled_tasks = self.group.cancel_abandoned_calls(msg)
        return super().cancel(msg)


class TaskWaiters:
    """The `WaiterGroup` of the tasks in one event loop that wait for one load."""

    def __init__(self, shared: SharedLoad) -> None:
        self.shared, self.loop = shared, asyncio.get_running_loop()
        #: An ordered set, oldest first.
        self.waiters: OrderedDict[WaiterFuture, None] = OrderedDict()
        self.outcome: Outcome | None = None
        self._timer: asyncio.TimerHandle | None = None

    def has_waiting_tasks(self) -> bool:
        return bool(self.waiters)

    def deliver_outcome(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self._call_in_loop(self._wake_all)

    def recheck_state(self) -> None:
        self._call_in_loop(self.schedule_next_call)

    def _call_in_loop(self, callback: Callable[[], None]) -> None:
        if asyncio._get_running_loop() is self.loop:
            callback()
        else:
            with contextlib.suppress(RuntimeError):  # The loop is closed.
                self.loop.call_soon_threadsafe(callback)

    def _wake_all(self) -> None:
        """The most recent waiter wakes first. If it has to retry, it has the most time left."""
        waiters = list(self.waiters)
        self.waiters.clear()
        self._cancel_timer()
        for waiter in waiters[-1:] + waiters[:-1]:
            if not waiter.done():
                waiter.set_result(None)
        # Deferred, because the store may be in the middle of a transaction.
        if any(runner.is_detached for runner in list_runners(self.shared, self.loop)):
            self.loop.call_soon(self.cancel_abandoned_calls)

    def schedule_next_call(self) -> None:
        """Wake the most recent waiter if the load admits a call, or set a timer for that."""
        if not self.waiters:
            self._cancel_timer()
            return
        now, shared = read_system_clock(), self.shared
        if shared.load.done or shared.get_state(self.loop, now) in (
            LoadState.OVERDUE,
            LoadState.UNOWNED,
        ):
            if not (waiter := next(reversed(self.waiters))).done():
                waiter.set_result(None)
        elif self._timer is None and now < shared.next_call_time < math.inf:
            self._timer = self.loop.call_later(shared.next_call_time - now, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self.schedule_next_call()

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def cancel_abandoned_calls(self, message: Any = None) -> tuple[Any, ...]:
        """Cancel the detached calls that no caller needs any more, and return their tasks."""
        if self.waiters:
            return ()
        runners = list_runners(self.shared, self.loop)
        return tuple(runner.task for runner in runners if runner.cancel_if_abandoned(message))


async def wait_for_load(step: WaitStep) -> Outcome | None:
    """Perform a `WaitStep` by awaiting."""
    job, caller_load, shared, is_blocking = step
    loop, enclosing_runner, load = asyncio.get_running_loop(), get_current_runner(), shared.load
    group: TaskWaiters = shared.get_waiter_group(loop, TaskWaiters)
    caller_load.loop = loop
    # A caller inside a detached call would only start another detached call.
    replaces_detached = enclosing_runner is None or not enclosing_runner.is_detached
    try:
        while group.outcome is None:
            now = read_system_clock()
            if load.done:
                return get_waiter_outcome(load)
            if now >= load.deadline:
                return NoValueReason.TIMED_OUT
            if job.try_start_additional_call(
                shared, caller_load, now, replaces_detached=replaces_detached
            ):
                return None
            if not is_blocking or depends_on_runner(list_runners(shared, loop), enclosing_runner):
                return None
            replaces_detached = False
            await _wait_in_group(group, enclosing_runner)
        return group.outcome
    finally:
        if not loop.is_closed():
            group.recheck_state()  # This waiter may have been woken to start a call.
        shared.abort_if_abandoned()


async def _wait_in_group(group: TaskWaiters, enclosing_runner: Runner | None) -> None:
    waiter = WaiterFuture(loop=group.loop)
    waiter.group, waiter.enclosing_runner = group, enclosing_runner
    inner_waiters: dict[Any, None] = {}
    if enclosing_runner is not None:
        inner_waiters = enclosing_runner.inner_waiters = enclosing_runner.inner_waiters or {}
    try:
        group.waiters[waiter] = inner_waiters[waiter] = None
        group.schedule_next_call()
        with record_awaited_tasks(runner.task for runner in list_runners(group.shared, group.loop)):
            await waiter
    except asyncio.CancelledError:
        group.waiters.pop(waiter, None)
        if tasks := [*waiter.cancelled_tasks, *group.cancel_abandoned_calls()]:
            await asyncio.wait(tasks)  # The last caller to leave waits for the function's cleanup.
        raise
    finally:
        group.waiters.pop(waiter, None)
        inner_waiters.pop(waiter, None)


@contextlib.contextmanager
def record_awaited_tasks(tasks: Iterable[Any]) -> Iterator[None]:
    """Make asyncio's call graph show that the current task waits for `tasks`."""
    if sys.version_info >= (3, 14):
        current_task = asyncio.current_task()
        awaited_tasks = [task for task in tasks if task is not None]
        for task in awaited_tasks:
            asyncio.future_add_to_awaited_by(task, current_task)
        try:
            yield
        finally:
            for task in awaited_tasks:
                asyncio.future_discard_from_awaited_by(task, current_task)
    else:
        yield
