"""Tag propagation: a load collects the tags of every entry that its function reads or loads.

The innermost load's collector is in a context variable, so it follows the call into child tasks and
`asyncio.to_thread`, and unrelated threads, tasks and greenlets never see it.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any

from olecache._engine.process_flags import COLLECTS_TAGS, flags
from olecache._engine.tag_index import IndexKey, TagHandle, TagSet, get_tag_set
from olecache._engine.tag_invalidation import history
from olecache._support.context_variables import create_setter

#: The result of a load that collects more tags than this is not stored.
MAX_COLLECTED_TAGS = 100_000

current_collector: ContextVar[TagCollector | None] = ContextVar("olecache_tags", default=None)
_set_current_collector = create_setter(current_collector)


class TagCollector:
    """The tags that one call of a function has collected. Creating one makes it current."""

    __slots__ = (
        "has_overflowed",
        "history_start",
        "is_open",
        "items",
        "outer",
        "owner",
        "propagates",
    )

    def __init__(self, owner: object, propagates: bool = True) -> None:
        """`owner` identifies the call. If `propagates`, the outer collector inherits the tags."""
        self.owner, self.propagates, self.outer = owner, propagates, current_collector.get()
        #: Single tags, and the collected sets of inner entries.
        self.items: set[IndexKey | TagSet] = set()
        self.has_overflowed, self.is_open = False, True
        _set_current_collector(self)
        history.open_collectors[owner] = self
        #: Invalidations that finish after this count may apply to the collected tags.
        self.history_start = history.finished_count

    def merge_tags(self) -> TagSet | None:
        """Return all the collected tags. An inner load's set is reused if it has them all."""
        tags: set[Any] = self.items.copy()  # Other threads may add to the original.
        tags.difference_update(tag_sets := [item for item in tags if type(item) is TagSet])
        if len(tag_sets) == 1 and tags <= tag_sets[0].tags:
            return tag_sets[0]
        merged = frozenset(tags).union(*[tag_set.tags for tag_set in tag_sets])
        self.has_overflowed |= len(merged) > MAX_COLLECTED_TAGS
        return get_tag_set(merged) if merged and not self.has_overflowed else None

    def close(self, tag_set: TagSet | None) -> None:
        """Stop collecting, and pass `tag_set` on to the outer collector."""
        history.open_collectors.pop(self.owner, None)
        # A task that outlives the load still refers to this object, so it must hold nothing.
        self.is_open, self.owner = False, None
        self.items.clear()
        self.outer = outer = _find_open_collector(self.outer) if self.propagates else None
        if outer is not None:
            outer.has_overflowed |= self.has_overflowed
            if tag_set is not None:
                outer.items.add(tag_set)


def _find_open_collector(collector: TagCollector | None) -> TagCollector | None:
    while collector is not None and not collector.is_open:
        collector = collector.outer
    return collector


def pop_collector(owner: object) -> TagCollector | None:
    """Return the collector of `owner`, if it has one, and make its outer collector current."""
    collector = innermost = current_collector.get()
    while collector is not None and collector.owner is not owner:
        collector = collector.outer
    if collector is not None:
        # An interrupt or the recursion limit may have kept an inner call from closing its own.
        while innermost is not None and innermost is not collector:
            innermost.close(innermost.merge_tags())
            innermost = innermost.outer
        _set_current_collector(collector.outer)
    elif (abandoned := history.open_collectors.get(owner)) is not None:
        abandoned.close(None)  # The garbage collector is closing a coroutine, in another context.
    return collector


def inherit_tags(handle: TagHandle | None) -> None:
    """Add the tags of an entry or a load to the current collector. The engines call it on a hit."""
    if handle is not None and (collector := current_collector.get()) is not None:
        if not collector.is_open and (collector := _find_open_collector(collector)) is None:
            return
        if len(collector.items) > MAX_COLLECTED_TAGS:
            collector.has_overflowed = True
            return
        collector.items.update(handle.declared_tags)
        if handle.collected is not None:
            collector.items.add(handle.collected)


def collect_tags(tags: Iterable[IndexKey]) -> None:
    """Add `tags` to the current collector, if there is one."""
    flags[COLLECTS_TAGS] = True
    collector = _find_open_collector(current_collector.get())
    if collector is not None and len(collector.items) > MAX_COLLECTED_TAGS:
        collector.has_overflowed = True
    elif collector is not None:
        collector.items.update(tags)
