"""The step driver for threads, and the hooks that a sync function's wrapper calls."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from types import MethodType
from typing import Any

from olecache._engine.protocols import Load, Store
from olecache._loading import fast_miss, single_flight
from olecache._loading.cached_function import CachedFunction
from olecache._loading.steps import (
    BlockingCallStep,
    CallStep,
    ReloadStep,
    SleepStep,
    Steps,
    T,
    WaitStep,
    YieldStep,
    strip_step_frames,
)
from olecache._loading.sync import scheduler, waiters
from olecache._loading.tier_adapter import NO_VALUE


class StepRunner:
    """Performs every step except `CallStep`, which it returns: see `run_steps_sync`.

    The user's function thus runs directly below the driver's frame, so recursion can go deep.
    """

    __slots__ = ("_steps", "result")

    def __init__(self, steps: Steps[Any]) -> None:
        self._steps = steps
        self.result: Any = None

    def __enter__(self) -> StepRunner:
        return self

    def get_next_call(self) -> CallStep | None:
        """Send `result` to the steps. After None is returned, `result` is their return value."""
        return self._advance_steps(self._steps.send, self.result)

    def __exit__(self, _cls: object, error: BaseException | None, _traceback: object) -> bool:
        """Throw an error into the steps. They may handle it, as a failed reload does."""
        try:
            return error is not None and self._advance_steps(self._steps.throw, error) is None
        finally:
            del error  # Its traceback refers to this frame.

    def _advance_steps(self, resume: Callable[[Any], Any], value: Any) -> CallStep | None:
        try:
            while type(step := resume(value)) is not CallStep:
                try:
                    resume, value = self._steps.send, _perform_step(step)
                except BaseException as error:
                    resume, value = self._steps.throw, error
            call: CallStep = step
            return call
        except StopIteration as stop:
            if stop is value:  # It was thrown into steps that had already ended.
                raise
            self.result = stop.value
            return None
        except BaseException as error:
            # A generator wraps the user's StopIteration in a RuntimeError (PEP 479). Only the
            # message distinguishes that, so a test detects a change in CPython.
            if error is not value and error.args == ("generator raised StopIteration",):
                raise error.__cause__ or error from None
            raise strip_step_frames(error, error.__traceback__ and error.__traceback__.tb_next)  # noqa: B904
        finally:
            value = step = None


def run_steps_sync(steps: Steps[T]) -> T:
    """Drive `steps` to their end on this thread, and return their result."""
    try:
        with StepRunner(steps) as runner:
            while call := runner.get_next_call():
                runner.result = call.func(*call.args, **call.kwargs)
    finally:
        steps.close()  # An interrupt may have prevented `__exit__`.
    result: T = runner.result
    return result


def _perform_step(step: WaitStep | ReloadStep | BlockingCallStep | SleepStep | YieldStep) -> Any:
    if isinstance(step, BlockingCallStep):
        return step.func(*step.args)
    if isinstance(step, SleepStep):
        return time.sleep(step.seconds)
    if isinstance(step, WaitStep):
        return waiters.wait_for_load(step)
    if not isinstance(step, ReloadStep):
        return None
    if step.job.is_detached:
        return scheduler.submit_reload(step.job, run_steps_sync)
    scheduler.watch_reload(step.job, run_steps_sync)
    return scheduler.unwatch_reload


class FunctionHooks:
    """The `WrapperHooks` of a sync function, or of a mapping's loader."""

    __slots__ = (
        "_cached_function",
        "begin_fast_miss",
        "bind_method",
        "fail_fast_miss",
        "finish_fast_miss",
    )

    def __init__(
        self, cached_function: CachedFunction, bind: Callable[..., Any] = MethodType
    ) -> None:
        self._cached_function, self.bind_method = cached_function, bind
        self.begin_fast_miss: Any = MethodType(fast_miss.begin_fast_miss, cached_function)
        self.finish_fast_miss: Any = MethodType(fast_miss.finish_fast_miss, cached_function)
        self.fail_fast_miss: Any = MethodType(fast_miss.fail_fast_miss, cached_function)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._cached_function.__reduce__()

    def record_keywords(self, store: Store, keywords: Iterable[str]) -> None:
        self._cached_function.record_keywords(store, keywords)

    def is_bypassed(self) -> bool:
        return self._cached_function.is_bypassed()

    def call_bypassed(self, /, *args: Any, **kwargs: Any) -> Any:
        self._cached_function.propagate_declared_tags(args, kwargs)
        return self._cached_function.func(*args, **kwargs)

    def handle_slow_miss(
        self, store: Store, caller_load: Load, /, *args: Any, **kwargs: Any
    ) -> Any:
        cached_function = self._cached_function
        if (tier_adapter := cached_function.tier_adapter).stores_values:
            value = tier_adapter.read_value(cached_function, caller_load, args, kwargs)
            if value is not NO_VALUE:
                return value
        steps = single_flight.handle_miss(cached_function, store, caller_load, args, kwargs)
        del caller_load  # An error's traceback refers to this frame, and the load to the error.
        try:  # `run_steps_sync`, inlined to save a frame.
            with StepRunner(steps) as runner:
                while call := runner.get_next_call():
                    runner.result = call.func(*call.args, **call.kwargs)
        finally:
            steps.close()
        return runner.result
