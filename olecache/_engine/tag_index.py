"""The process-wide index from each tag to the entries and loads that have it.

An entry or a load owns its `TagHandle`, which the index references weakly. However an entry leaves
its cache, it therefore leaves the index, and the engines never update the index. The weak
reference callbacks are all `dict` methods, because Python discards a `KeyboardInterrupt` raised in
a callback written in Python.

The tags that a load has *collected* from other entries form a `TagSet`. Equal sets are one object,
which is indexed once for all the handles that have it.

`tag_invalidation` removes entries by tag, and `tag_collector` passes tags to enclosing loads.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable
from types import MethodType
from typing import Any

from olecache._engine.process_flags import COLLECTS_TAGS, flags
from olecache._engine.protocols import Store
from olecache._engine.watched_tiers import poller
from olecache._support.locks import ForkSafeRLock

Tags = tuple[str, ...]
#: A shared tier also indexes its local entries, under bytes keys.
IndexKey = str | bytes
#: The name that error messages use for tags returned by a function.
TAGS_FUNCTION_RESULT = "the result of the tags function"


class _TagMembers(dict["weakref.ref[Any]", None]):
    """The handles and tag sets that have one tag. Each holds a strong reference to this object.

    It is a dict to preserve insertion order, since the order of removals affects later evictions.
    """

    __slots__ = ("__weakref__",)


_index: dict[IndexKey, weakref.ref[_TagMembers]] = {}
#: Members added while their tag's `_TagMembers` was dead but not yet removed from `_index`.
_unindexed_members: dict[weakref.ref[Any], None] = {}
_tag_sets: dict[frozenset[IndexKey], weakref.ref[TagSet]] = {}
#: The invalidations in progress, which `tag_invalidation` maintains. It replaces the set in a
#: forked child, so do not import this name.
active_invalidations: set[Any] = set()
index_lock = ForkSafeRLock()


def _add_to_index(member: TagHandle | TagSet, tags: Iterable[IndexKey]) -> None:
    """The caller holds the lock."""
    for tag in tags:
        members: Any
        if (reference := _index.get(tag)) is None:
            # The callback is `_index.pop(tag, reference)`. A finalizer may add `tag` first.
            members = _TagMembers()
            reference = _index.setdefault(tag, weakref.ref(members, MethodType(_index.pop, tag)))
        members = reference()
        member.memberships.append(tag if members is None else members)
        container = _unindexed_members if members is None else members
        container[weakref.ref(member, container.pop)] = None


class TagSet:
    """An immutable set of collected tags, and the handles that have it. See `get_tag_set`."""

    __slots__ = ("__weakref__", "handles", "memberships", "tags")

    def __init__(self, tags: frozenset[IndexKey]) -> None:
        self.tags = tags
        self.handles: dict[weakref.ref[TagHandle], None] = {}
        self.memberships: list[Any] = []


def get_tag_set(tags: frozenset[IndexKey]) -> TagSet:
    """Return the indexed `TagSet` that has exactly `tags`."""
    with index_lock:
        if (reference := _tag_sets.get(tags)) is None or (tag_set := reference()) is None:
            _add_to_index(tag_set := TagSet(tags), tags)
            _tag_sets[tags] = weakref.ref(tag_set, MethodType(_tag_sets.pop, tags))
        return tag_set


class TagHandle:
    """The tags of one entry or load, and the store and key by which to remove it."""

    __slots__ = (
        "__weakref__",
        "collected",
        "declared_tags",
        "hash",
        "invalidation_number",
        "key",
        "memberships",
        "store",
        "tags",
    )

    def __init__(self, store: Store, key: Any, key_hash: int, tags: tuple[Any, ...]) -> None:
        self.store, self.key, self.hash = weakref.ref(store), key, key_hash
        #: The keys under which it is indexed directly: its declared tags, or a tier's ids.
        self.tags = tags
        #: A load that reads the entry inherits `declared_tags` and `collected`, but not `tags`.
        self.declared_tags: tuple[IndexKey, ...] = ()
        self.collected: TagSet | None = None
        #: The number of the earliest invalidation that applies to the handle.
        self.invalidation_number = math.inf
        #: The `_TagMembers` of each tag, or the tag itself if the handle is unindexed.
        self.memberships: list[Any] = []
        self.add_to_index(tags)

    def add_to_index(self, tags: tuple[Any, ...]) -> None:
        with index_lock:
            _add_to_index(self, tags)
            if active_invalidations:
                self.mark_invalidated(_find_active_invalidation(frozenset(tags)))

    def declare_tags(self, store: Store, tags: tuple[IndexKey, ...]) -> None:
        """Make `tags` inheritable. It does not index them."""
        self.declared_tags = tags
        store.has_tagged_entries = flags[COLLECTS_TAGS] = True

    def add_collected_tags(self, store: Store, tag_set: TagSet) -> None:
        """Index the handle under the tags of `tag_set` too, and make them inheritable."""
        store.has_tagged_entries = flags[COLLECTS_TAGS] = True
        with index_lock:
            if self.collected is not None and self.collected is not tag_set:
                tag_set = get_tag_set(self.collected.tags | tag_set.tags)
            tag_set.handles[weakref.ref(self, tag_set.handles.pop)] = None
            self.collected = tag_set
            if active_invalidations:
                self.mark_invalidated(_find_active_invalidation(tag_set.tags))

    def list_inheritable_tags(self) -> list[IndexKey]:
        collected = self.collected.tags.difference(self.declared_tags) if self.collected else ()
        return [*self.declared_tags, *collected]

    def mark_invalidated(self, invalidation_number: float) -> None:
        self.invalidation_number = min(self.invalidation_number, invalidation_number)

    @property
    def is_invalidated(self) -> bool:
        """Whether an invalidation of one of its tags has overlapped the handle's lifetime."""
        # The order matters: an invalidation marks its handles before it ends.
        if active_invalidations:
            self.mark_invalidated(_find_active_invalidation(frozenset(self.tags)))
            if self.collected is not None:
                self.mark_invalidated(_find_active_invalidation(self.collected.tags))
        return self.invalidation_number != math.inf


def _find_active_invalidation(tags: frozenset[IndexKey]) -> float:
    """Return the number of the earliest invalidation in progress of any of `tags`, or infinity."""
    numbers = [active.number for active in active_invalidations.copy() if active.covers_any(tags)]
    return min(numbers, default=math.inf)


def list_index_keys() -> list[IndexKey]:
    return list(_index.copy())  # Dead tags are removed without the lock, and `copy` is atomic.


def may_be_indexed(index_key: IndexKey) -> bool:
    """Return False if no handle has `index_key`. It takes no lock."""
    return index_key in _index or bool(_unindexed_members)


def find_handles(tags: Iterable[IndexKey]) -> list[weakref.ref[TagHandle]]:
    """Return the handles that have any of `tags`, directly or through their `TagSet`."""
    found: list[weakref.ref[Any]] = []
    with index_lock:
        for tag in tags:
            if (reference := _index.get(tag)) is not None and (members := reference()):
                # A dying member removes itself without the lock, and only `copy` is atomic.
                found += members.copy()
            for unindexed in _unindexed_members.copy():
                if (member := unindexed()) and tag in member.memberships:
                    found.append(unindexed)
        handles: list[weakref.ref[TagHandle]] = []
        for candidate in found:
            target = candidate()
            handles += target.handles.copy() if type(target) is TagSet else (candidate,)
    return handles


def make_tag_handle(store: Store, key: Any, key_hash: int, tags: Tags) -> TagHandle | None:
    """Return a handle with the declared `tags`, or None if there are none."""
    if not tags:
        return None
    if poller.has_unpolled_tiers:
        poller.poll_blocking()
    handle = TagHandle(store, key, key_hash, tags)
    handle.declare_tags(store, tags)
    return handle


def make_tag_handle_from_result(
    store: Store, key: Any, key_hash: int, result: Any
) -> TagHandle | None:
    """Return the handle for the `result` of a tags function. The C engine calls this."""
    return make_tag_handle(store, key, key_hash, validate_tags(result, TAGS_FUNCTION_RESULT))


def validate_tag(tag: Any) -> str:
    if not isinstance(tag, str):
        raise TypeError(f"a tag must be a string, not {type(tag).__name__}")
    return str.__str__(tag)  # Converts a subclass, such as an enum member, to an exact str.


def validate_tags(tags: Any, name: str = "tags") -> Tags:
    """Return the distinct `tags` as exact strings. `name` is used in error messages."""
    if type(tags) is not list and type(tags) is not tuple:
        if tags is None:
            return ()
        if isinstance(tags, str):
            raise TypeError(f"{name} must be an iterable of strings, not a str: write [{tags!r}]")
        if not isinstance(tags, Iterable):
            raise TypeError(f"{name} must be an iterable of strings, not {type(tags).__name__}")
    distinct: dict[str, None] = {}
    for tag in tags:
        if not isinstance(tag, str):
            raise TypeError(f"{name} must be strings, but one item is of type {type(tag).__name__}")
        distinct[tag if type(tag) is str else validate_tag(tag)] = None
    return tuple(distinct)
