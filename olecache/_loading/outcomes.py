"""How a load can finish, and `finish_load`, through which Python finishes every load.

A value is stored unless one of these has happened:

1. Its key was written, deleted or cleared since the load began, or a load that began later has
   stored its value. The store enforces this, since the check must be atomic with the write.
2. An invalidation of one of its tags overlapped any part of the load.

The callers that already wait for such a load still get its value, because their requests began
before the invalidation returned.
"""

from __future__ import annotations

import enum
import itertools
import sys
from collections.abc import Coroutine
from types import AsyncGeneratorType, TracebackType
from typing import Any, NamedTuple

from olecache._engine.lifetimes import NOT_STORED
from olecache._engine.protocols import EntryTimes, Load, Store
from olecache._loading import diagnostics
from olecache._loading.cached_function import CachedFunction
from olecache._loading.steps import strip_step_frames

#: After a first failure the next reload waits for `refresh`, clamped to this range of seconds: long
#: enough to protect a source that is down, and short enough to recover from a brief outage.
_MIN_FIRST_RETRY_DELAY, _MAX_FIRST_RETRY_DELAY = 0.05, 1.0
#: The delay doubles with each failure, up to this many seconds or `refresh`, whichever is longer.
_MAX_RETRY_DELAY = 30.0
#: More doublings than any delay needs, and too few to overflow a float.
_MAX_DOUBLINGS = 40

#: The most common result types, which can always be stored.
STORABLE_TYPES = frozenset({type(None), bool, int, float, str, bytes, tuple, list, dict})


class Success:
    """A value that is stored and returned to the waiters. `times` defaults to the store's."""

    __slots__ = ("cost", "times", "value")

    def __init__(self, value: Any, cost: float = 1.0, times: EntryTimes | None = None) -> None:
        self.value, self.cost, self.times = value, cost, times

    def copy_unstored(self) -> Success:
        """Return a copy whose value goes to the waiters and is not stored."""
        return Success(self.value, self.cost, NOT_STORED)


class Failure(NamedTuple):
    """An error that is raised in the waiters. A failed reload is retried later."""

    error: BaseException
    #: The traceback when the load finished. Each caller that raises the error adds frames.
    traceback: TracebackType | None

    def get_exception(self) -> BaseException:
        return self.error.with_traceback(self.traceback)


def make_failure(error: BaseException) -> Failure:
    return Failure(error, strip_step_frames(error).__traceback__)


class CallerOnlyResult(NamedTuple):
    """A value that goes to its caller only. It is not stored, and the waiters retry."""

    value: Any


class NoValueReason(enum.Enum):
    """Why a load has no value. After any reason but `NOT_FOUND`, its waiters retry."""

    #: A batch's loader omitted the key. If this was a reload, the old value is removed.
    NOT_FOUND = enum.auto()
    #: The function did not run, or its result is invalid. The next stale hit reloads again.
    SKIPPED = enum.auto()
    #: It was cancelled or interrupted. If this was a reload, a caller waits for the next one.
    INTERRUPTED = enum.auto()
    #: Its call exceeded `load_timeout`, and could not be cancelled.
    TIMED_OUT = enum.auto()
    #: Its call returned a `CallerOnlyResult`.
    CALLER_ONLY = enum.auto()


Outcome = Success | Failure | CallerOnlyResult | NoValueReason


def finish_load(store: Store, load: Load, outcome: Outcome, is_reload: bool = False) -> None:
    """Finish `load`. If a user's hook raises before a value is stored, the load stays in flight."""
    if load.is_stale and outcome is NoValueReason.NOT_FOUND:
        outcome = Success(load.stale_value).copy_unstored()
    if type(outcome) is Success:
        if load.tag_handle is not None:
            discard_if_invalidated(store, load)
        store.complete_load(load, outcome.value, outcome.cost, outcome.times)
    elif type(outcome) is Failure:
        if is_reload:
            delay_failed_reload(store, load)
        store.abort_load(load, outcome.get_exception())
    else:
        if is_reload and outcome is NoValueReason.SKIPPED:
            store.delay_reload(load, 0.0, load.failures)
        is_caller_only = type(outcome) is CallerOnlyResult
        store.abort_load(load, NoValueReason.CALLER_ONLY if is_caller_only else outcome)


def make_call_outcome(
    cached_function: CachedFunction, load: Load, result: Any, start_time: float
) -> Success | CallerOnlyResult:
    """Classify what the function returned. A result that can be used only once is not shared."""
    cls = type(result)
    # A metaclass may have made the class unhashable.
    is_storable = type(cls) is type and cls in STORABLE_TYPES
    if not is_storable and not cached_function.options.as_functools:
        if cls is CallerOnlyResult:
            return CallerOnlyResult(result)
        if hasattr(cls, "__await__") and issubclass(cls, Coroutine):
            diagnostics.warn_coroutine_result(cached_function)
            return CallerOnlyResult(result)
        if is_one_shot_iterator(cls):
            diagnostics.warn_iterator_result(cached_function)
            return CallerOnlyResult(result)
    return Success(result, cached_function.compute_load_cost(result, load.hash, start_time))


def is_one_shot_iterator(cls: type[Any]) -> bool:
    """Return whether `cls` is a generator, or a standard library iterator that reading exhausts.

    Files, infinite counters and other libraries' classes are cached for their identity.
    """
    if not hasattr(cls, "__next__"):
        return cls is AsyncGeneratorType
    if hasattr(cls, "read") or cls is itertools.count or cls is itertools.cycle:
        return False
    package = str(cls.__module__).partition(".")[0]
    # Each version of Cython defines a generator class of its own.
    return package in sys.stdlib_module_names or cls.__name__ == "generator"


def get_waiter_outcome(load: Load) -> Outcome:
    """Return the outcome of a finished load. A `BaseException` is raised in its leader only."""
    if load.error is None:
        return Success(load.value)
    if isinstance(load.error, Exception):
        return Failure(load.error, load.traceback)
    return load.error if isinstance(load.error, NoValueReason) else NoValueReason.INTERRUPTED


def discard_if_invalidated(store: Store, load: Load) -> None:
    """Keep `load` from storing its value if an invalidation of one of its tags has overlapped it.

    This also runs when a load begins, so that no later caller joins it.
    """
    tag_handle = load.tag_handle
    if tag_handle is not None and tag_handle.is_invalidated:
        store.remove_by_tag_handle(load.key, load.hash, tag_handle)


def delay_failed_reload(store: Store, reload: Load) -> None:
    store.delay_reload(reload, compute_retry_delay(store, reload.failures), reload.failures + 1)


def compute_retry_delay(store: Store, earlier_failures: int) -> float:
    """Return the exponential backoff in seconds after a failed reload."""
    refresh: float = store.context.settings.lifetimes.refresh
    first_delay = min(max(refresh, _MIN_FIRST_RETRY_DELAY), _MAX_FIRST_RETRY_DELAY)
    delay = first_delay * 2.0 ** min(earlier_failures, _MAX_DOUBLINGS)
    return min(delay, max(refresh, _MAX_RETRY_DELAY))
