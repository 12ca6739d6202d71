"""The warnings and log messages of loads, throttled for each cache."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable

from olecache._engine.clock import read_system_clock
from olecache._loading.cached_function import CachedFunction, get_identity_key
from olecache._support.log import get_logger, is_first_occurrence
from olecache._support.validation import is_async, warn_user

#: While reloads fail, their count is logged at most once in this many seconds.
_LOG_INTERVAL = 30


class _LogThrottle:
    """What one cache has already reported."""

    def __init__(self) -> None:
        self.messages: set[str] = set()
        #: The error types whose tracebacks have been logged since `error_types_reset_time`.
        self.error_types: set[str] = set()
        self.error_types_reset_time = -math.inf
        #: The number of reloads that have failed since `last_log_time`.
        self.failure_count, self.last_log_time = 0, -math.inf
        self.is_source_down = False


_throttles: weakref.WeakKeyDictionary[object, _LogThrottle] = weakref.WeakKeyDictionary()


def _get_throttle(cached_function: CachedFunction) -> _LogThrottle:
    return _throttles.setdefault(cached_function.cache_identity, _LogThrottle())


def emit_once(cached_function: CachedFunction, emit: Callable[[str], None], template: str) -> None:
    """Emit `template`, with the function's name in place of `{}`, once for each cache."""
    if is_first_occurrence(_get_throttle(cached_function).messages, template):
        emit(template.format(cached_function.display_name))


def get_coroutine_hint(cached_function: CachedFunction) -> str:
    """Return the fix for a function or loader that returned a coroutine object."""
    if cached_function.is_async or cached_function.options.key is not get_identity_key:
        return "Write the function with `async def`, and await the coroutine inside it"
    classes = "AsyncOLeCaRCache or AsyncSharedCache, which await their loaders"
    if is_async(cached_function.func):
        return f"Use {classes}"
    return f"Write the loader with `async def`, and use {classes}"


def warn_coroutine_result(cached_function: CachedFunction) -> None:
    problem = "{} returned a coroutine, which can be awaited only once, so it is not stored"
    emit_once(cached_function, warn_user, f"{problem}. {get_coroutine_hint(cached_function)}")


def warn_iterator_result(cached_function: CachedFunction) -> None:
    problem = "{} returned an iterator, which can be read only once, so it is not stored"
    emit_once(cached_function, warn_user, f"{problem}. Return a list or a tuple instead")


def log_changed_arguments(cached_function: CachedFunction) -> None:
    problem = "the arguments of a call to {} changed while it ran in the background"
    emit_once(cached_function, get_logger().warning, f"{problem}, so its result is not stored")


def log_failed_reload(cached_function: CachedFunction, error: BaseException) -> None:
    """Log the traceback of the first error of each type, and afterwards a periodic count."""
    throttle, now, cls = _get_throttle(cached_function), read_system_clock(), type(error)
    name = cached_function.display_name
    if not throttle.error_types:  # First, since other threads may fail while this one is logging.
        throttle.last_log_time = now
    if is_first_occurrence(throttle.error_types, f"{cls.__module__}.{cls.__qualname__}"):
        throttle.last_log_time, throttle.is_source_down = now, True
        get_logger().warning("a reload by %s failed, so the old value stays", name, exc_info=error)
        return
    throttle.failure_count += 1
    if now >= throttle.last_log_time + _LOG_INTERVAL:
        throttle.last_log_time, throttle.is_source_down = now, True
        count, throttle.failure_count = throttle.failure_count, 0
        message = "%d more reloads by %s have failed, the latest with %r"
        get_logger().warning(message, count, name, error)


def log_reload_recovery(cached_function: CachedFunction) -> None:
    """Log that a reload has succeeded, if earlier ones were logged as failing."""
    throttle = _throttles.get(cached_function.cache_identity)
    if throttle is not None and throttle.is_source_down:
        message = "reloads by %s work again, after %d more failures"
        get_logger().info(message, cached_function.display_name, throttle.failure_count)
        throttle.is_source_down, throttle.failure_count = False, 0
        # The next outage logs its tracebacks again, unless the source is flapping.
        if (now := read_system_clock()) >= throttle.error_types_reset_time + _LOG_INTERVAL:
            throttle.error_types, throttle.error_types_reset_time = set(), now
