"""The operations that the loading logic requests from its driver.

The logic is written as generators that yield these steps, and are sent each step's result.
`sync.driver` performs a step by blocking, and `aio.driver` by awaiting.
"""

from __future__ import annotations

from collections.abc import Callable
from inspect import CO_GENERATOR
from types import TracebackType
from typing import Any, NamedTuple, Protocol, TypeVar

from olecache._engine.protocols import Load
from olecache._loading.cached_function import Args, Kwargs
from olecache._loading.tier_adapter import Steps as Steps

T = TypeVar("T")


class CallStep:
    """Call the user's function. A named tuple would be slower to create."""

    __slots__ = ("args", "func", "kwargs")

    def __init__(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> None:
        self.func, self.args, self.kwargs = func, args, kwargs


class WaitStep(NamedTuple):
    """Wait for another caller's load. The result is its `Outcome`, or None to call the function.

    After None, the load is in `job.claims` if the job was admitted as an additional call.
    """

    #: A `LoadJob` and a `SharedLoad`.
    job: Any
    caller_load: Load
    shared: Any
    #: If false, only try to be admitted.
    is_blocking: bool = True


class RunJobStep:
    """Hand a coroutine's job over to a runner, which drives `steps` and returns their result."""

    __slots__ = ("job", "steps")

    def __init__(self, job: Any, steps: Steps[Any]) -> None:
        self.job, self.steps = job, steps


class ReloadStep(NamedTuple):
    """Queue or run a `Reload`.

    The result is None, or a callback if the generator is to run the job itself. It then passes the
    job to the callback when that has ended.
    """

    job: Any


class Receiver(Protocol):
    """Receives the outcome of a call that a worker thread makes."""

    def is_cancelled(self) -> bool: ...
    def set_result(self, result: Any) -> None: ...
    def set_exception(self, error: BaseException) -> None: ...


class WorkerPool(Protocol):
    def put(self, receiver: Receiver, func: Callable[..., Any], args: Args) -> None: ...


class BlockingCallStep(NamedTuple):
    """Call a function that blocks. A task submits it to `workers`."""

    workers: WorkerPool
    func: Callable[..., Any]
    args: Args


class SleepStep(NamedTuple):
    seconds: float


class CurrentLoopStep:
    """Abort the reloads of event loops that have stopped. The result is the running loop."""


class YieldStep:
    """Let the event loop run its other tasks. It does nothing in a thread."""


def strip_step_frames(
    error: BaseException, traceback: TracebackType | None = None
) -> BaseException:
    """Give `error` its own traceback or `traceback`, without the leading generator frames.

    Those frames refer to the loads, which refer to the error. That cycle would keep the function's
    local variables alive until the next garbage collection.
    """
    traceback = traceback or error.__traceback__
    while traceback and traceback.tb_next and traceback.tb_frame.f_code.co_flags & CO_GENERATOR:
        traceback = traceback.tb_next
    return error.with_traceback(traceback)
