"""The shared tiers whose tag invalidations also apply to this process's unshared caches.

Before such a cache serves a tagged entry, every one of these tiers must have no pending changes.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any

from olecache._engine.clock import ValidityDeadline

#: The C engine reads this list. `olecache.shared` adds and removes its items.
watched_tiers: list[ValidityDeadline] = []


class TierPoller:
    """`olecache.shared` sets these before it watches a tier. Both apply all pending changes."""

    poll_blocking: Callable[[], None]
    create_poll_steps: Callable[[], Generator[Any, Any, None]]
    #: A tier reports only the changes after its first poll, so that must precede a tagged entry.
    has_unpolled_tiers = False


poller = TierPoller()


def has_pending_changes() -> bool:
    return not all(map(ValidityDeadline.is_valid, watched_tiers))


def poll_watched_tiers() -> None:
    """Apply the pending changes of the watched tiers, blocking if there are any."""
    if watched_tiers and has_pending_changes():
        poller.poll_blocking()
