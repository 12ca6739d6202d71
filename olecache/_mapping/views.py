"""Iteration over a mapping, which updates neither the statistics nor the eviction policy."""

from __future__ import annotations

import math
from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from operator import itemgetter
from typing import Any, TypeVar

from olecache._engine.protocols import Store, export_entry_columns
from olecache._engine.watched_tiers import poll_watched_tiers
from olecache._support.validation import validate_time

K = TypeVar("K")
V = TypeVar("V")

_ABSENT = object()


def iter_items(cache: Any, step: int = 1) -> Iterator[tuple[Any, Any]]:
    """Iterate over a snapshot, skipping entries that expire before they are reached."""
    store: Store = cache._store
    if store.has_tagged_entries:
        poll_watched_tiers()
    timer = cache._settings.clock
    if not store.is_timed:
        return iter(store.items()[::step])
    columns = export_entry_columns(store)
    return (
        (key, value)
        for key, value, deadline in zip(
            columns.keys[::step], columns.values[::step], columns.deadlines[::step], strict=True
        )
        if deadline == math.inf
        or validate_time(timer()) < deadline
        or store.peek_entry(key, hash(key))  # A later hit or store extended it.
    )


class Keys(KeysView[K]):
    __slots__ = ()
    _mapping: Any

    def __reversed__(self) -> Iterator[K]:
        return map(itemgetter(0), iter_items(self._mapping, -1))


class Items(ItemsView[K, V]):
    __slots__ = ()
    _mapping: Any

    def __iter__(self) -> Iterator[tuple[K, V]]:
        return iter_items(self._mapping)

    def __reversed__(self) -> Iterator[tuple[K, V]]:
        return iter_items(self._mapping, -1)

    def __contains__(self, item: object) -> bool:
        if not isinstance(item, tuple) or len(item) != 2:
            return False
        key, expected = item
        value = self._mapping.peek(key, _ABSENT)
        return value is not _ABSENT and (value is expected or bool(value == expected))


class Values(ValuesView[V]):
    __slots__ = ()
    _mapping: Any

    def __iter__(self) -> Iterator[V]:
        return map(itemgetter(1), self._mapping.items())

    def __reversed__(self) -> Iterator[V]:
        return map(itemgetter(1), iter_items(self._mapping, -1))

    def __contains__(self, value: object) -> bool:
        return value in list(self)
