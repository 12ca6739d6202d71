"""The steps around the function call of a leader that needs no job, for threads and tasks.

Waiters may still arrive during the call, and start additional calls.
"""

from __future__ import annotations

from typing import Any

from olecache._engine.process_flags import COLLECTS_TAGS, flags
from olecache._engine.protocols import Load, Store
from olecache._engine.tag_collector import TagCollector, inherit_tags
from olecache._engine.watched_tiers import has_pending_changes, watched_tiers
from olecache._loading.cached_function import CachedFunction
from olecache._loading.collected_tags import attach_collected_tags
from olecache._loading.outcomes import (
    STORABLE_TYPES,
    CallerOnlyResult,
    NoValueReason,
    discard_if_invalidated,
    make_call_outcome,
    make_failure,
)
from olecache._loading.shared_load import finish_call


def can_take_fast_path() -> bool:
    """Return False if a tier has changes that must be applied before a key is claimed."""
    return not (watched_tiers and flags[COLLECTS_TAGS] and has_pending_changes())


def begin_fast_miss(cached_function: CachedFunction, store: Store, load: Load) -> float:
    """Prepare a claimed load for its call, and return the start time for `cost="time"`."""
    if load.tag_handle is not None:
        inherit_tags(load.tag_handle)
        discard_if_invalidated(store, load)
    if flags[COLLECTS_TAGS]:
        TagCollector(load)  # It stays current until `attach_collected_tags`.
    return 0.0 if cached_function.cost_estimator is None else cached_function.start_cost_timer()


def finish_fast_miss(
    cached_function: CachedFunction, store: Store, load: Load, value: Any, start_time: float
) -> None:
    """Finish a load whose call has returned `value`."""
    if flags[COLLECTS_TAGS] and not attach_collected_tags(cached_function, store, load, (load,)):
        value = CallerOnlyResult(value)
    if load.done:  # An additional call has returned first.
        return
    cls = type(value)
    if type(cls) is type and cls in STORABLE_TYPES and cached_function.options.cost is None:
        if load.tag_handle is not None:
            discard_if_invalidated(store, load)
        store.complete_load(load, value, 1.0)
    else:
        finish_call(store, load, load, make_call_outcome(cached_function, load, value, start_time))


def fail_fast_miss(
    cached_function: CachedFunction, store: Store, load: Load, error: BaseException | None
) -> None:
    """End the first call of a load after `error` was raised, or with None, after a cancellation."""
    outcome = make_failure(error) if isinstance(error, Exception) else NoValueReason.INTERRUPTED
    try:
        if flags[COLLECTS_TAGS]:
            attach_collected_tags(cached_function, store, load, (load,))
    finally:
        finish_call(store, load, load, outcome)
