"""The base class of the mappings: the operations that the C engine takes over."""

from __future__ import annotations

from typing import Any

from olecache._keys.call_keys import hash_key

_ABSENT = object()


class MappingCore:
    __slots__ = ("_store",)
    _is_olecache_object = True  # so a budget in bytes does not count it
    _store: Any

    def __getitem__(self, key: Any) -> Any:
        value = self._store.get(key, hash_key(key), _ABSENT)
        return self.__missing__(key) if value is _ABSENT else value

    def __missing__(self, key: Any) -> Any:
        """Raise KeyError. A subclass may return a value."""
        raise KeyError(key)

    def get(self, key: Any, default: Any = None) -> Any:
        """Return the key's value, or `default`. Counts as a hit or a miss.

        Args:
            key: The key to look up.
            default: The result if the key is absent.
        """
        return self._store.get(key, hash_key(key), default)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._store.set(key, hash_key(key), value)

    def __delitem__(self, key: Any) -> None:
        if self._store.pop(key, hash_key(key), _ABSENT) is _ABSENT:
            raise KeyError(key)

    def __contains__(self, key: object) -> bool:
        return self._store.peek_for_contains(key, hash_key(key), _ABSENT) is not _ABSENT

    def __len__(self) -> int:
        return len(self._store)
