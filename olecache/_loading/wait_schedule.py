"""The delays after which a load with waiters admits additional calls (`wait_timeout`)."""

from __future__ import annotations

import weakref

from olecache._loading.cached_function import CachedFunction

#: The initial delay in seconds under `wait_timeout="auto"`, as in nginx's `proxy_cache_lock_age`.
DEFAULT_WAIT_TIMEOUT = 5.0
#: The delay doubles up to this many seconds or the initial delay, whichever is longer.
MAX_DELAY = 60.0
#: Under "auto", the initial delay is at least this many times the longest recent duration.
_DURATION_FACTOR = 3
_MAX_RECORDED_DURATIONS = 8

#: For each cache, the durations of the winning calls of its latest contended loads.
_durations: weakref.WeakKeyDictionary[object, tuple[float, ...]] = weakref.WeakKeyDictionary()


def get_initial_delay(cached_function: CachedFunction) -> float | None:
    """Return the seconds from a load's first waiter to its first additional call, or None."""
    options = cached_function.options
    wait_timeout = options.settings.wait_timeout
    if not isinstance(wait_timeout, str):
        return wait_timeout
    if options.settings.load_timeout is not None:
        return None
    longest = max(_durations.get(cached_function.cache_identity, ()), default=0.0)
    return max(options.auto_wait_timeout or DEFAULT_WAIT_TIMEOUT, _DURATION_FACTOR * longest)


def compute_next_delay(delay: float, initial_delay: float) -> float:
    """Return the delay that follows an additional call which started after `delay`."""
    return min(2 * delay, max(MAX_DELAY, initial_delay))


def record_load_duration(cached_function: CachedFunction, seconds: float) -> None:
    """Record how long the winning call of a contended load took."""
    identity = cached_function.cache_identity
    # Replaced, not mutated, because other threads may be iterating.
    _durations[identity] = (*_durations.get(identity, ()), seconds)[-_MAX_RECORDED_DURATIONS:]
