"""The default runner, which runs a coroutine function in its caller's task.

Cancelling the caller cancels the call, as without a cache. The call's result or error may then be
an effect of the cancellation, so it goes to that caller only, and a waiter calls the function.
"""

from __future__ import annotations

import asyncio
import sys
import types
from collections.abc import Awaitable, Generator
from typing import Any

from olecache._engine.protocols import current_scope
from olecache._loading.aio.runner import RUNNING, Runner, RunnerState, get_current_runner
from olecache._loading.jobs import RELOAD, LoadJob

#: From Python 3.11 on, a task counts the requests to cancel it.
HAS_CANCEL_COUNT = sys.version_info >= (3, 11)


class InlineRunner(Runner):
    """`enter_call` and `exit_call` bracket the call."""

    __slots__ = ()

    def enter_call(self) -> None:
        if HAS_CANCEL_COUNT:
            self._cancel_count = self.task.cancelling()
        if self.outer is not None and (parent := get_current_runner()) is not None:
            self.attach_to_parent(parent)
            if parent.task is self.task:
                self.inline_depth = parent.inline_depth + 1
        self.register_runner()
        self._scope_token = current_scope.set(self)

    def exit_call(self) -> None:
        self.unregister_runner()
        if (token := self._scope_token) is not None:
            try:  # noqa: SIM105 - `contextlib.suppress` is slower
                current_scope.reset(token)
            except ValueError:  # The coroutine is being closed from another context.
                pass
        if self.state is not RUNNING and HAS_CANCEL_COUNT:
            self.task.uncancel()  # Only the call was cancelled, as by `asyncio.timeout`.
        self.task = self._scope_token = None
        if self.parent is not None:
            self.detach_from_parent()
        if self._end_callbacks:
            self.run_end_callbacks()

    def was_cancelled(self) -> bool:
        if self.state is not RUNNING or self.task is None:
            return True
        cancel_count: int = self.task.cancelling() if HAS_CANCEL_COUNT else 0
        return cancel_count > self._cancel_count

    def cancel_call(self, state: RunnerState) -> None:
        self.state = state
        self.release_loads()
        self.task.cancel()

    @types.coroutine
    def watch_cancellation(self, awaitable: Awaitable[Any]) -> Generator[Any, Any, Any]:
        """Await `awaitable`, and record any `CancelledError` that is thrown into it.

        Python 3.10 has no `Task.cancelling`. There the count is always 0, and each cancellation
        lowers the baseline instead.
        """
        coroutine = _await_result(awaitable)
        resume, value = coroutine.send, None
        try:
            while True:
                future = resume(value)
                try:
                    resume, value = coroutine.send, (yield future)
                except BaseException as error:
                    self._cancel_count -= isinstance(error, asyncio.CancelledError)
                    resume, value = coroutine.throw, error
        except StopIteration as stop:
            return stop.value
        finally:
            value = None  # An error's traceback refers to this frame.

    async def run_job(self, job: LoadJob, steps: Any, run_steps: Any) -> Any:
        """Drive the `steps` of `job` with `run_steps`, and return their result."""
        result, raises_timeout = None, job.purpose is not RELOAD
        try:
            self.enter_call()
            self.attach_job(job)
            call = run_steps(steps)
            result = await (call if HAS_CANCEL_COUNT else self.watch_cancellation(call))
        except (Exception, asyncio.CancelledError):
            if self.state is not RunnerState.TIMED_OUT or self._is_caller_cancelled():
                raise
        finally:
            error, self.timeout_error = self.timeout_error, None
            try:
                job.abort_claims()
            finally:
                self.exit_call()
                del job  # An error's traceback refers to this frame, and the job to the error.
        try:
            if error is not None and raises_timeout:
                raise error
            return result
        finally:
            del error

    def _is_caller_cancelled(self) -> bool:
        """Return whether the task has a cancellation request besides that of this runner."""
        return HAS_CANCEL_COUNT and self.task.cancelling() > self._cancel_count + 1


async def _await_result(awaitable: Awaitable[Any]) -> Any:
    return await awaitable
