"""Detects changes cheaply, by comparing the identities of the values that a scan has read."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import chain, repeat
from operator import is_
from typing import Any

from olecache._memoize.introspection import MISSING

#: Follows each container's items, so that a change of length is detected.
_SEPARATOR = (object(),)


class ChangeDetector:
    """Each `watch_` method reads a value, returns it, and records it for `is_unchanged`.

    The records are parallel lists, so that `is_unchanged` iterates in C.
    """

    def __init__(self) -> None:
        self._dicts: list[dict[Any, Any]] = []
        self._keys: list[Any] = []
        self._items: list[Any] = []
        self._owners: list[Any] = []
        self._names: list[str] = []
        self._attributes: list[Any] = []
        self._views: list[Iterable[Any]] = []
        self._contents: list[Any] = []
        self._calls: dict[tuple[Any, ...], tuple[Callable[..., Any], tuple[Any, ...], Any]] = {}
        self._watched_items: set[tuple[int, Any]] = set()

    def watch_item(self, items: dict[Any, Any], key: Any) -> Any:
        """Watch `items[key]`, which is `MISSING` if it is absent."""
        value = dict.get(items, key, MISSING)
        if (id(items), key) not in self._watched_items:
            self._watched_items.add((id(items), key))
            self._dicts.append(items)
            self._keys.append(key)
            self._items.append(value)
        return value

    def watch_attribute(self, owner: Any, name: str) -> Any:
        """Watch an attribute that the interpreter implements, such as `__code__`."""
        value = getattr(owner, name)
        self._owners.append(owner)
        self._names.append(name)
        self._attributes.append(value)
        return value

    def watch_contents(self, view: Iterable[Any]) -> list[Any]:
        """Watch the elements of a list, a set or a dict view."""
        contents = list(view)
        self._views += view, _SEPARATOR
        self._contents += *contents, *_SEPARATOR
        return contents

    def watch_mapping(self, mapping: Any) -> dict[Any, Any]:
        keys, values = self.watch_contents(mapping), self.watch_contents(mapping.values())
        return dict(zip(keys, values, strict=False))

    def watch_call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Watch the result of `function(*arguments)`. A str or an int is compared by value."""
        value = function(*arguments)
        self._calls.setdefault((function, *map(id, arguments)), (function, arguments, value))
        return value

    def is_unchanged(self) -> bool:
        views = self._views
        try:
            for function, arguments, old in self._calls.values():
                new = function(*arguments)
                if new is not old and not (type(new) is type(old) in (str, int) and new == old):
                    return False
            return (
                all(map(is_, map(dict.get, self._dicts, self._keys, repeat(MISSING)), self._items))
                and all(map(is_, map(getattr, self._owners, self._names), self._attributes))
                and (not views or all(map(is_, chain.from_iterable(views), self._contents)))
            )
        except (RuntimeError, ValueError):  # Another thread resized a dict, or a cell was emptied.
            return False
