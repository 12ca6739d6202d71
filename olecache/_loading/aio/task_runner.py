"""The runner for `inline=False` and background reloads: a call in a task of its own.

If the caller is cancelled and nobody else waits, it passes the cancellation on to the task, and
waits until the function has ended, as it would without a cache. Otherwise it just leaves.

The call is then *detached*, and so is every call nested in it. It uses the arguments of a caller
that has gone, so no new caller depends on it:

- It continues while anyone waits, and its value is stored. Its error is neither shared nor cached.
- A new caller starts an additional call, and the first value finishes the load.
"""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Awaitable, Callable, Collection
from typing import Any

from olecache._engine.protocols import Load, current_scope
from olecache._loading.aio.runner import (
    RUNNING,
    Runner,
    RunnerState,
    get_current_runner,
    list_runners,
)
from olecache._loading.aio.waiters import record_awaited_tasks
from olecache._loading.jobs import RELOAD, LoadJob
from olecache._loading.shared_load import find_shared_load
from olecache._loading.steps import Steps

Driver = Callable[[Steps[Any]], Awaitable[Any]]

#: After a timeout, the leader waits at most this many seconds for the function's cleanup, which may
#: still be using its arguments.
CLEANUP_TIMEOUT_SECONDS = 0.25


class _LeaderFuture(asyncio.Future[None]):
    """What a task runner's caller awaits. `WaiterFuture` explains why it overrides `cancel`."""

    runner: TaskRunner
    has_forwarded_cancellation = False
    message: Any = None

    def cancel(self, msg: Any = None) -> bool:
        if self.done():
            return False
        if not self.runner.has_other_callers():
            # If the cache has already cancelled the call, that replaces the first cancellation.
            is_repeat = self.runner.state is not RUNNING and not self.has_forwarded_cancellation
            self.has_forwarded_cancellation, self.message = True, msg
            if is_repeat or self.runner.cancel_task(msg):
                return True
        self.runner.detach_caller()
        return super().cancel(msg)


class TaskRunner(Runner):
    def __init__(self, job: LoadJob, steps: Steps[Any], run_steps: Driver) -> None:
        """Start a task that drives the `steps` of `job` with `run_steps`."""
        super().__init__(job.store, asyncio.get_running_loop(), None, True)
        #: Whether its task was cancelled by other code, such as the shutdown of the event loop.
        self.was_cancelled_externally = False
        self._leader: _LeaderFuture | None = None
        self._anyio_scope: Any = None
        self._result: Any = None
        self._error: BaseException | None = None
        self._is_reload = job.purpose is RELOAD
        #: The loads that may have other callers, for `has_other_callers`.
        self._needed_loads: list[Load] = []
        try:
            self.register_runner()
            self.attach_job(job)
            self.task = self.loop.create_task(self._run_steps(run_steps, steps))
            self.task.add_done_callback(self._finish_call)
        except BaseException:
            self._finish_call()
            raise
        job.is_handed_over = True

    async def _run_steps(self, run_steps: Driver, steps: Steps[Any]) -> None:
        current_scope.set(self)
        try:
            if self.outer is not None and self.loop.get_task_factory():
                await asyncio.sleep(0)  # An eager task runs on its caller's stack until it waits.
            if (anyio := sys.modules.get("anyio")) is None:
                self._result = await run_steps(steps)
            else:
                with anyio.CancelScope() as self._anyio_scope:
                    self._result = await run_steps(steps)
                if self._anyio_scope.cancelled_caught:
                    raise asyncio.CancelledError
        except asyncio.CancelledError as error:
            self.was_cancelled_externally, self._error = self.state is RUNNING, error
        except (SystemExit, KeyboardInterrupt) as error:
            self._error = error  # Raised from a task, it would stop the loop and skip the caller.
            if self._leader is None and self.task is not None:
                raise
        except GeneratorExit:
            raise
        except BaseException as error:
            self._error = error
        finally:
            self._anyio_scope = None
            # Finishing here, and not in the done callback, saves an event loop iteration.
            if self.task is not None:
                self.task.remove_done_callback(self._finish_call)
                self._finish_call()

    async def wait_for_result(self) -> Any:
        """Return the call's result, or None if it was cancelled in favour of another call."""
        leader = self._leader = _LeaderFuture(loop=self.loop)
        leader.runner = self
        try:
            self.attach_to_parent(get_current_runner())
            with record_awaited_tasks([self.task]):
                await leader
            if self.timeout_error is not None and not leader.has_forwarded_cancellation:
                if self._is_reload:
                    return None
                raise self.timeout_error
            if self.timeout_error is not None or isinstance(self._error, asyncio.CancelledError):
                if leader.message is not None:  # anyio recognizes its own by the message.
                    raise asyncio.CancelledError(leader.message)
                if self.state is RunnerState.CANCELLED and not leader.has_forwarded_cancellation:
                    return None
                raise self._error or asyncio.CancelledError
            if self._error is not None:
                raise self._error
            return self._result
        finally:
            self._result = self._error = self.timeout_error = None
            self.detach_caller()

    def detach_caller(self) -> None:
        self._leader = None
        self.detach_from_parent()
        if self.job is not None:
            self.job.is_detached = self.has_lost_caller = True
            self.cancel_if_abandoned()

    def has_other_callers(self) -> bool:
        """Return whether any of its loads has a waiter, or another call whose caller is there."""
        # The list persists between calls, so cancelling every waiter of a batch takes linear time.
        needed = self._needed_loads
        while needed and not self._is_load_needed(needed[-1]):
            needed.pop()
        if not needed:
            needed += filter(self._is_load_needed, self.list_loads())
        return bool(needed)

    def _is_load_needed(self, load: Load) -> bool:
        if (shared := find_shared_load(load)) is None or load not in self.list_loads():
            return False
        others = (runner for runner in list_runners(shared, self.loop) if runner is not self)
        return shared.has_waiting_tasks() or any(not other.has_lost_caller for other in others)

    def cancel_if_abandoned(self, message: Any = None) -> bool:
        # A second cancellation would interrupt the function's cleanup.
        if self.state is not RUNNING or self.job is None or not self.is_detached:
            return False
        # A nested call still has a caller, which needs any load that has not finished.
        is_needed = not self.has_lost_caller and any(not load.done for load in self.list_loads())
        return not (is_needed or self.has_other_callers()) and self.cancel_task(message)

    def cancel_call(self, state: RunnerState) -> None:
        self.state = state
        self.cancel_task()

    def cancel_task(self, message: Any = None) -> bool:
        """Release the loads and cancel the task. Return False if the task has already ended."""
        if self.state is RUNNING:
            self.state = RunnerState.CANCELLED
        try:
            shared_loads = list(filter(None, map(find_shared_load, self.list_loads())))
            self.release_loads()
            for shared in shared_loads:
                for runner in list_runners(shared, self.loop):
                    runner.cancel_if_abandoned()
            if self.store is None or self.loop.is_closed():
                return False
            if self._anyio_scope is not None and _is_anyio_cancellation(message):
                self._anyio_scope.cancel()
                return True
            return bool(self.task.cancel(message))
        except RecursionError:  # Each level of a deep recursion cancels the next.
            self.loop.call_soon(self.cancel_task, message)
            return True

    def handle_timeout(self, loads: Collection[Load], seconds: float) -> None:
        try:
            super().handle_timeout(loads, seconds)
        finally:
            if self.timeout_error is not None:
                self._timer = self.loop.call_later(CLEANUP_TIMEOUT_SECONDS, self._release_leader)

    def _finish_call(self, task: asyncio.Task[Any] | None = None) -> None:
        """`task` is given if it was cancelled before it started, or finished eagerly."""
        if task is not None and task.cancelled():
            self.was_cancelled_externally = self.state is RUNNING
            self._error = asyncio.CancelledError()
        try:
            self.release_loads()
        finally:
            self.unregister_runner()
            self._needed_loads.clear()
            self._release_leader()

    def _release_leader(self) -> None:
        # The callbacks run before the task is done, so that a shutdown finds any task they start.
        self.run_end_callbacks()
        if self._leader is None:
            self._result = self._error = self.timeout_error = None
        elif not self._leader.done() and not self.loop.is_closed():
            self._leader.set_result(None)


def _is_anyio_cancellation(message: Any) -> bool:
    """Return whether a cancellation with this message comes from an anyio cancel scope.

    anyio repeats its cancellation until the caller exits, and skips shielded scopes. To preserve
    that, the function runs in a cancel scope of ours whenever anyio is imported. anyio has no
    public way to identify its cancellations, so a test detects a change of the message.
    """
    return isinstance(message, str) and " cancel scope " in message
