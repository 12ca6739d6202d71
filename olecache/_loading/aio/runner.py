"""The base class of the two runners, each of which supervises one call of a coroutine function.

`InlineRunner` runs the call in its caller's task, and `TaskRunner` in a task of its own. A runner
is the `LoadScope` of its call and the `context` of the call's loads. It is registered while it
runs, so that `cache_close` can find it.
"""

from __future__ import annotations

import asyncio
import contextlib
import enum
import sys
import weakref
from collections.abc import Callable, Collection
from contextvars import Token
from types import MethodType
from typing import Any

from olecache._engine.protocols import Load, LoadScope, Store, current_scope
from olecache._loading.jobs import LoadJob
from olecache._loading.outcomes import Failure, NoValueReason
from olecache._loading.shared_load import SharedLoad, find_shared_load, finish_call

if sys.version_info >= (3, 11):
    LoadTimeoutError = TimeoutError
else:

    class LoadTimeoutError(TimeoutError, asyncio.TimeoutError):
        pass


class RunnerState(enum.Enum):
    RUNNING = enum.auto()
    #: A task runner whose callers have all been cancelled.
    CANCELLED = enum.auto()
    #: Cancelled by `load_timeout`.
    TIMED_OUT = enum.auto()
    #: Cancelled by `cache_close`.
    CLOSED = enum.auto()


RUNNING = RunnerState.RUNNING  # Attribute access on an enum class is slow in Python 3.11.


class LoopRunners(dict[Store, "set[Runner]"]):
    """The active runners of one event loop, by store. These references keep their tasks alive.

    It needs no lock, because only the loop's thread changes it until the loop has stopped.
    """

    __slots__ = ("loop_reference",)
    loop_reference: weakref.ref[asyncio.AbstractEventLoop]


#: For each event loop that has been seen, by its `id`.
runners_by_loop: dict[int, LoopRunners] = {}


def get_running_loop() -> asyncio.AbstractEventLoop | None:
    """Return the running event loop. A new loop triggers the cleanup after closed ones."""
    loop: asyncio.AbstractEventLoop | None = asyncio._get_running_loop()
    if loop is not None and id(loop) not in runners_by_loop:
        for other_id, other in runners_by_loop.copy().items():
            if (other_loop := other.loop_reference()) is not None and other_loop.is_closed():
                for runners in other.copy().values():
                    for runner in runners.copy():
                        runner.abandon_call()  # Its task will never finish.
                runners_by_loop.pop(other_id, None)
        registry = LoopRunners()
        registry.loop_reference = weakref.ref(loop, MethodType(runners_by_loop.pop, id(loop)))
        runners_by_loop[id(loop)] = registry
    return loop


def list_store_runners(store: Store) -> list[Runner]:
    """Return the active runners of `store` in every event loop."""
    registries = runners_by_loop.copy().values()
    return [runner for registry in registries for runner in registry.get(store, set()).copy()]


def get_current_runner() -> Runner | None:
    """Return the runner in this event loop whose call the current task is part of."""
    scope = current_scope.get()
    is_running = isinstance(scope, Runner) and scope.store is not None
    return scope if is_running and scope.loop is asyncio._get_running_loop() else None  # type: ignore[union-attr, return-value]


class Runner(LoadScope):
    __slots__ = (
        "_cancel_count",
        "_end_callbacks",
        "_registry",
        "_scope_token",
        "_timer",
        "children",
        "has_lost_caller",
        "inline_depth",
        "inner_waiters",
        "is_cancellable",
        "job",
        "load",
        "loop",
        "parent",
        "state",
        "task",
        "timeout_error",
    )  # fmt: skip

    def __init__(
        self, store: Store, loop: asyncio.AbstractEventLoop, task: Any, is_cancellable: bool
    ) -> None:
        self.store, self.loop, self.task = store, loop, task
        self.outer, self._registry = current_scope.get(), runners_by_loop[id(loop)]
        self.state = RUNNING
        #: A fast miss has a single `load`. Every other call has a `job`.
        self.load: Load | None = None
        self.job: LoadJob | None = None
        #: Whether `load_timeout` and `cache_close` cancel the call: false under `inline=True`.
        self.is_cancellable = is_cancellable
        self.has_lost_caller = False
        #: The runner whose call awaits this one, and the reverse edges.
        self.parent: Runner | None = None
        self.children: dict[Runner, None] | None = None
        #: The waiters inside this call, for other callers' loads.
        self.inner_waiters: dict[Any, None] | None = None
        #: How many inline runners enclose this one in the same task.
        self.inline_depth = 0
        self._end_callbacks: tuple[Callable[[Runner], object], ...] = ()
        self._timer: asyncio.TimerHandle | None = None
        self.timeout_error: BaseException | None = None
        #: For `InlineRunner`, which would be slower with a constructor of its own.
        self._scope_token: Token[Any] | None = None
        self._cancel_count = 0

    @property
    def is_detached(self) -> bool:
        """Whether the caller of this call, or of a call that encloses it, has been cancelled."""
        runner: Runner | None = self
        while runner is not None and not runner.has_lost_caller:
            runner = runner.parent
        return runner is not None

    def was_cancelled(self) -> bool:
        return self.state is not RUNNING

    def cancel_call(self, state: RunnerState) -> None:
        """Release the call's loads, and cancel it."""
        raise NotImplementedError

    def cancel_if_abandoned(self, message: Any = None) -> bool:
        """Cancel the call if no caller needs its result any more, and return whether so."""
        return False

    # Registration

    def register_runner(self) -> None:
        if (runners := self._registry.get(self.store)) is None:
            self._registry[self.store] = {self}
        else:
            runners.add(self)

    def attach_job(self, job: LoadJob) -> None:
        self.job, job.runner = job, self
        for load in job.claims:
            call = job.get_call(load)
            call.context, call.loop = self, self.loop
        for load in job.claims:
            if (shared := find_shared_load(load)) is not None:
                self._cancel_excess_detached_calls(shared)

    def _cancel_excess_detached_calls(self, shared: SharedLoad) -> None:
        """Bound the detached calls of a load. The oldest stays, since it should finish first."""
        for runner in list_runners(shared, self.loop)[1:]:
            if runner is not self and runner.is_detached and runner.job is not None:
                runner.job.finish_claim(shared.load, NoValueReason.INTERRUPTED)
                runner.cancel_if_abandoned()

    def attach_to_parent(self, parent: Runner | None) -> None:
        if parent is not None:
            if parent.children is None:
                parent.children = {}
            self.parent, parent.children[self] = parent, None

    def detach_from_parent(self) -> None:
        if self.parent is not None and self.parent.children is not None:
            self.parent.children.pop(self, None)
            self.parent = None

    def add_end_callback(self, callback: Callable[[Runner], object]) -> None:
        self._end_callbacks += (callback,)

    def run_end_callbacks(self) -> None:
        callbacks, self._end_callbacks = self._end_callbacks, ()
        for callback in callbacks:
            callback(self)

    def unregister_runner(self) -> None:
        """End the scope. Tasks that the call has started may still refer to it."""
        if (runners := self._registry.get(self.store)) is not None:
            runners.discard(self)
            if not runners:
                self._registry.pop(self.store, None)
        self.store = self.outer = self.load = None
        if self._timer is not None:
            self._timer.cancel()
        if self.job is not None:
            self.job.runner, self.job = None, None

    # The call's loads

    def list_loads(self) -> Collection[Load]:
        if self.job is not None:
            return self.job.claims
        return () if self.load is None else (self.load,)

    def release_loads(self) -> None:
        """Leave each load to its other calls, or let a waiter take over."""
        if self.job is not None:
            self.job.abort_claims()
        elif self.load is not None and not self.load.done:
            finish_call(self.store, self.load, self.load, NoValueReason.INTERRUPTED)

    def _wake_waiters(self, loads: Collection[Load], outcome: Failure | NoValueReason) -> None:
        for load in list(loads):
            if (shared := find_shared_load(load)) is not None:
                shared.wake_waiters(outcome)

    # `load_timeout`

    def start_timeout(self, loads: Collection[Load], seconds: float) -> None:
        self._timer = self.loop.call_later(seconds, self.handle_timeout, loads, seconds)

    def stop_timeout(self) -> None:
        if self._timer is not None and self.timeout_error is None:
            self._timer.cancel()

    def handle_timeout(self, loads: Collection[Load], seconds: float) -> None:
        if (job := self.job) is None:
            return
        if not self.is_cancellable:
            self._wake_waiters(loads, NoValueReason.TIMED_OUT)
            return
        name = job.cached_function.display_name
        error = LoadTimeoutError(f"{name} took longer than load_timeout, {seconds:g} s")
        self.timeout_error = error
        try:
            job.fail_with_timeout(loads, error)
        finally:
            if self.state is RUNNING:
                self.cancel_call(RunnerState.TIMED_OUT)

    # `cache_close`, and event loops that stop

    def close_call(self) -> None:
        """Cancel the call and all of its waiters."""
        if self.store is not None:
            self._wake_waiters(self.list_loads(), Failure(asyncio.CancelledError(), None))
            if self.state is RUNNING:
                self.cancel_call(RunnerState.CLOSED)
            self.state = RunnerState.CLOSED

    def close_threadsafe(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop is closed.
            self.loop.call_soon_threadsafe(self.close_call)

    def abandon_call(self) -> None:
        """Release a call whose event loop has stopped. If the loop resumes, cancel the call."""
        self.release_loads()
        self.run_end_callbacks()
        if self.loop.is_closed():
            self.unregister_runner()
        else:
            self.close_threadsafe()


def list_runners(shared: SharedLoad, loop: asyncio.AbstractEventLoop) -> list[Runner]:
    """Return the runners of the calls of `shared` in `loop`, oldest first."""
    calls = shared.list_calls()
    return [call.context for call in calls if call.loop is loop and call.context is not None]
