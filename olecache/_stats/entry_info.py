"""`EntryInfo`, the result of `cache_inspect` and `inspect`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from olecache._engine.protocols import Store
from olecache._engine.watched_tiers import poll_watched_tiers


@dataclass(frozen=True)
class EntryInfo:
    """A snapshot of one entry in this process's memory.

    Attributes:
        value: The cached value.
        time_left: The seconds until the entry expires, or None if it never does.
        is_stale: Whether it is older than `refresh`, so that a hit would start a reload.
        tags: Its declared, added and inherited tags.
    """

    __module__ = "olecache"

    value: Any
    time_left: float | None
    is_stale: bool
    tags: frozenset[str]


def inspect_entry(store: Store, key: Any, key_hash: int) -> EntryInfo | None:
    if store.has_tagged_entries:
        poll_watched_tiers()
    if (entry := store.peek_entry(key, key_hash)) is None:
        return None
    value, time_left, is_stale, tag_handle = entry
    # A tag of a tier entry from an earlier release is known only by its digest.
    tags = [] if tag_handle is None else tag_handle.list_inheritable_tags()
    names = frozenset(tag for tag in tags if isinstance(tag, str))
    return EntryInfo(value, None if time_left == math.inf else time_left, is_stale, names)
