"""What happens to a load's collected tags when its call of the function ends."""

from __future__ import annotations

from collections.abc import Iterable

from olecache._engine.protocols import Load, Store
from olecache._engine.tag_collector import MAX_COLLECTED_TAGS, pop_collector
from olecache._engine.tag_index import TagHandle, TagSet, make_tag_handle
from olecache._engine.tag_invalidation import history
from olecache._loading import diagnostics
from olecache._loading.cached_function import CachedFunction
from olecache._support.validation import warn_user

_OVERFLOW_WARNING = (
    f"a call of {{}} collected over {MAX_COLLECTED_TAGS:,} tags, so its result is not stored. "
    "Use fewer tags, or call the inner function's __wrapped__"
)


def attach_collected_tags(
    cached_function: CachedFunction, store: Store, owner: object, loads: Iterable[Load]
) -> bool:
    """Close the collector of `owner`, and add its tags to the handles of `loads`.

    A handle is marked as invalidated if any of them was invalidated during the call. Return False
    if the call had no collector or too many tags. Its outcome is then neither stored nor shared.
    """
    if (collector := pop_collector(owner)) is None:
        return False  # The call began before the process's first use of a tag.
    tag_set = None
    try:
        if collector.items and (tag_set := collector.merge_tags()):
            handles = [_add_tags(store, load, tag_set) for load in loads if not load.done]
            # After indexing, so that an invalidation is either in the history or finds the handles.
            if history.finished_count != collector.history_start:
                number = history.find_invalidation(tag_set.tags, collector.history_start)
                for handle in handles:
                    handle.mark_invalidated(number)
    finally:
        collector.close(tag_set)
    if collector.has_overflowed:
        diagnostics.emit_once(cached_function, warn_user, _OVERFLOW_WARNING)
    return not collector.has_overflowed


def _add_tags(store: Store, load: Load, tag_set: TagSet) -> TagHandle:
    if (handle := load.tag_handle) is None:
        handle = load.tag_handle = TagHandle(store, load.key, load.hash, ())
    handle.add_collected_tags(store, tag_set)
    return handle  # type: ignore[no-any-return]


def copy_declared_tags(store: Store, reload: Load) -> None:
    """Give a reload without declared tags those of its entry, but not the collected ones."""
    if reload.tag_handle is None and store.has_tagged_entries:
        entry = store.peek_entry(reload.key, reload.hash)
        if entry is not None and (old_handle := entry[-1]) is not None:
            new_handle = make_tag_handle(store, reload.key, reload.hash, old_handle.declared_tags)
            # Even an empty handle, because with None the entry would keep `old_handle`.
            reload.tag_handle = new_handle or TagHandle(store, reload.key, reload.hash, ())
