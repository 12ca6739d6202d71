"""Helpers for users' tests, which act on all caches of the process."""

from __future__ import annotations

import math
import sys
from datetime import timedelta

from olecache._loading.store_context import clear_store
from olecache._options import DEFAULT_TIMER
from olecache._stats.groups import list_stores
from olecache._support.log import is_first_occurrence
from olecache._support.validation import validate_duration, warn_user

_emitted_warnings: set[str] = set()
_TIER_WARNING = (
    "advance_clock does not age a shared tier, so its values come back. "
    "In tests, set OLECACHE_DISABLE=shared before the caches are created"
)


def clear_all(*, mappings: bool = False) -> None:
    """Clear every cached function and method in this process, but not their shared tiers.

    Args:
        mappings: Also clear every `OLeCaRCache` and `AsyncOLeCaRCache`.
    """
    for store in list_stores():
        if store.context.belongs_to_function or mappings:
            clear_store(store, reset_counts=store.context.belongs_to_function)


def advance_clock(time: float | timedelta) -> None:
    """Age the entries, cached errors and retry delays of each cache that has the default timer.

    A test can thus expire the results of a function that was decorated at import.

    Args:
        time: The duration, in seconds or as a timedelta.

    Raises:
        TypeError: `time` is not a number or a timedelta.
        ValueError: `time` is negative or not finite.
    """
    if (seconds := validate_duration(time, "time")) == math.inf:
        raise ValueError(f"time must be finite, got {time!r}")
    for store in list_stores():
        if store.context.settings.timer is DEFAULT_TIMER:
            store.advance_time(seconds)
    if (tiers := sys.modules.get("olecache.shared._tier")) is not None:
        has_open_tier = any(tier._session is not None for tier in tiers.list_tiers())
        if has_open_tier and is_first_occurrence(_emitted_warnings, _TIER_WARNING):
            warn_user(_TIER_WARNING)
