"""The step driver for asyncio."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

from olecache._loading.aio import scheduler, waiters
from olecache._loading.aio.inline_runner import InlineRunner
from olecache._loading.aio.runner import get_running_loop
from olecache._loading.aio.task_runner import TaskRunner
from olecache._loading.cached_function import CachedFunction
from olecache._loading.jobs import LoadJob
from olecache._loading.reloads import Reload
from olecache._loading.steps import (
    BlockingCallStep,
    CallStep,
    CurrentLoopStep,
    ReloadStep,
    RunJobStep,
    SleepStep,
    Steps,
    T,
    WaitStep,
    YieldStep,
    strip_step_frames,
)


def validate_event_loop(cached_function: CachedFunction) -> None:
    """Raise RuntimeError if the function's options need an asyncio event loop and none runs."""
    if get_running_loop():
        return
    if cached_function.options.single_flight:
        raise RuntimeError(
            "sharing a load needs a running asyncio event loop. Under trio or another library, "
            "pass single_flight=False to the decorator"
        )
    if cached_function.options.settings.load_timeout is not None:
        raise RuntimeError("load_timeout needs a running asyncio event loop")


async def run_steps_async(steps: Steps[T]) -> T:
    """Drive `steps` to their end in the current task, and return their result."""
    resume: Callable[[Any], Any] = steps.send
    value: Any = None
    try:
        while True:
            step = resume(value)
            try:
                if type(step) is CallStep:
                    value = await step.func(*step.args, **step.kwargs)
                elif type(step) is RunJobStep:
                    value = await _start_runner(step.job, step.steps)
                else:
                    value = await _perform_step(step)
                resume = steps.send
            except GeneratorExit:
                raise
            except BaseException as error:
                resume, value = steps.throw, error
    except StopIteration as stop:
        result: T = stop.value
        return result
    except BaseException as error:
        raise strip_step_frames(error, error.__traceback__ and error.__traceback__.tb_next)  # noqa: B904
    finally:
        value = step = None  # An error's traceback refers to this frame.
        steps.close()


def _start_runner(job: LoadJob, steps: Steps[Any]) -> Awaitable[Any]:
    """Return an awaitable that runs the `steps` of a job whose caller waits for it."""
    if not (loop := get_running_loop()):  # No load is shared there, so the job needs no runner.
        return run_steps_async(steps)
    task = asyncio.current_task(loop)
    if task is None or job.cached_function.options.settings.inline is False:
        task_runner = TaskRunner(job, steps, run_steps_async)
        if isinstance(job, Reload):
            scheduler.watch_reload(job, task_runner)
        return task_runner.wait_for_result()
    runner = InlineRunner(job.store, loop, task, job.cached_function.is_cancellable)
    if isinstance(job, Reload):
        scheduler.watch_reload(job, runner)
    # Last, so that an interrupt cannot leave the coroutine unawaited.
    return runner.run_job(job, steps, run_steps_async)


async def _perform_step(
    step: WaitStep | ReloadStep | BlockingCallStep | SleepStep | YieldStep | CurrentLoopStep,
) -> Any:
    if isinstance(step, WaitStep):
        return await waiters.wait_for_load(step)
    if isinstance(step, BlockingCallStep):
        if not (loop := get_running_loop()):
            raise RuntimeError("awaiting a shared tier needs a running asyncio event loop")
        receiver = _FutureReceiver(loop)
        step.workers.put(receiver, step.func, step.args)
        return await receiver.future
    if isinstance(step, SleepStep):
        return await asyncio.sleep(step.seconds)
    if isinstance(step, YieldStep):
        return await asyncio.sleep(0) if get_running_loop() else None
    if isinstance(step, CurrentLoopStep):
        scheduler.abort_reloads_of_stopped_loops()
        return get_running_loop()
    if step.job.is_detached and get_running_loop():
        return scheduler.submit_reload(step.job, run_steps_async)
    # Under trio a background task cannot be started, so every reload runs in the foreground.
    await _start_runner(step.job, step.job.run_job())
    return None


class _FutureReceiver:
    """The `Receiver` of a task. A `concurrent.futures.Future` would make a call 20% slower."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.future = loop.create_future()

    def is_cancelled(self) -> bool:
        return self.future.cancelled()

    def set_result(self, result: Any) -> None:
        self._send_to_loop(self.future.set_result, result)

    def set_exception(self, error: BaseException) -> None:
        if isinstance(error, StopIteration):  # A future rejects it.
            error = RuntimeError("a call raised StopIteration")
        self._send_to_loop(self.future.set_exception, error)

    def _send_to_loop(self, setter: Callable[[Any], None], value: Any) -> None:
        with contextlib.suppress(RuntimeError):  # The loop is closed.
            self.future.get_loop().call_soon_threadsafe(self._resolve_future, setter, value)

    def _resolve_future(self, setter: Callable[[Any], None], value: Any) -> None:
        if not self.future.done():
            setter(value)
