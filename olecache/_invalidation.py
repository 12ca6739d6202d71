"""`invalidate_tag`, across all caches of the process and their shared tiers, and `add_tags`."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator

from olecache._engine import tag_index, tag_invalidation
from olecache._engine.tag_collector import collect_tags
from olecache._loading import run_steps_async
from olecache._loading.steps import Steps, YieldStep
from olecache._loading.sync import driver as sync_driver
from olecache._support.lazy_imports import get_import_lock

#: The maximum time for which an invalidation blocks an event loop between yields.
_TIME_SLICE_SECONDS = 0.002


def _invalidate_tags(*given_tags: str) -> Steps[None]:
    tags = tuple(map(tag_index.validate_tag, given_tags))

    def make_steps(sweep: Iterator[None]) -> Steps[None]:
        # Invalidate the tiers first, or a local cache could be refilled from one.
        if "olecache.shared" in sys.modules:
            with get_import_lock():
                from olecache.shared._tier import invalidate_tags_in_all_tiers

            yield from invalidate_tags_in_all_tiers(tags)
        slice_deadline = time.perf_counter() + _TIME_SLICE_SECONDS
        for _ in sweep:
            if time.perf_counter() >= slice_deadline:
                yield YieldStep()
                slice_deadline = time.perf_counter() + _TIME_SLICE_SECONDS

    return tag_invalidation.invalidate_stepwise(tags, make_steps)


def invalidate_tag(tag: str, *more_tags: str) -> None:
    """Remove every entry that has any of the tags from this process's caches and shared tiers.

    That includes the entries that inherited a tag. Loads in flight that have one store nothing.

    Args:
        tag: The tag to invalidate.
        *more_tags: Further tags to invalidate.

    Raises:
        TypeError: A tag is not a string.
    """
    sync_driver.run_steps_sync(_invalidate_tags(tag, *more_tags))


async def ainvalidate_tag(tag: str, *more_tags: str) -> None:
    """Run `invalidate_tag` without blocking the event loop.

    Args:
        tag: The tag to invalidate.
        *more_tags: Further tags to invalidate.

    Raises:
        TypeError: A tag is not a string.
    """
    await run_steps_async(_invalidate_tags(tag, *more_tags))


def add_tags(*tags: str) -> None:
    """Add tags to the entry that the current load will store, and to every enclosing load's.

    Outside a load it has no effect.

    Args:
        *tags: The tags to add.

    Raises:
        TypeError: A tag is not a string.
    """
    collect_tags(tag_index.validate_tags(tags))
