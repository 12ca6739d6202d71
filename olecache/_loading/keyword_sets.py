"""The keyword names with which a function has been called, by which invalidation finds variants."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from olecache._engine.protocols import Store
from olecache._keys.call_keys import KEYWORDS_FOLLOW, get_signature
from olecache._support.locks import ForkSafeRLock

Names = tuple[str, ...]

#: Sets that no entry uses any more are removed once there are this many, or twice the live ones.
_MIN_PRUNING_THRESHOLD = 1024
_lock = ForkSafeRLock()


class KeywordSets(set[Names]):
    """Each item is the keyword names of a call, in order. The C engine tests membership directly.

    A miss records its names after it has claimed its key and before it calls the function. So an
    invalidation cannot miss a load that has read the source, and pruning finds every key in use.
    """

    def __init__(self, func: Callable[..., Any]) -> None:
        self._func, self._pruning_threshold = func, _MIN_PRUNING_THRESHOLD
        #: The sets, grouped by the names that only `**kwargs` accepts, which all variants share.
        self._groups: dict[frozenset[str], set[Names]] = {}

    @functools.cached_property
    def _parameter_names(self) -> frozenset[str]:
        with contextlib.suppress(TypeError, ValueError):
            parameters = get_signature(self._func).parameters.values()
            return frozenset(
                p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
            )
        return frozenset()

    def _get_extra_names(self, names: Iterable[str]) -> frozenset[str]:
        return frozenset(names) - self._parameter_names

    def record_names(self, store: Store, names: Names) -> None:
        extra_names = self._get_extra_names(names)
        with _lock:
            self._groups.setdefault(extra_names, set()).add(names)
            self.add(names)
            if len(self) < self._pruning_threshold:
                return
            # Later misses record their names again, and the scan finds those of earlier ones.
            self.clear()
        self._prune_unused(store.context.group.list_stores())

    def _prune_unused(self, stores: list[Store]) -> None:
        keys: list[Any] = []
        for store in stores:  # The loads come first, because they become entries.
            keys += store.get_loading_keys()
            keys += [key for key, _value in store.items()]
        used_sets = set(map(_parse_keyword_names, keys))
        with _lock:
            self.update(used_sets)
            groups: dict[frozenset[str], set[Names]] = {}
            for names in self.copy():
                groups.setdefault(self._get_extra_names(names), set()).add(names)
            self._groups = groups
            self._pruning_threshold = max(_MIN_PRUNING_THRESHOLD, 2 * len(self), len(keys) // 8)

    def list_candidates(self, kwargs: Iterable[str]) -> set[Names]:
        """Return the recorded sets that a variant of a call with these keywords could use."""
        return self._groups.get(self._get_extra_names(kwargs), set()).copy()

    @property
    def is_empty(self) -> bool:
        return not self._groups


def _parse_keyword_names(key: Any) -> Names:
    """Return the keyword names in a key built by `make_call_key`."""
    items = iter(key if type(key) is tuple else ())
    if not any(item is KEYWORDS_FOLLOW for item in items):
        return ()
    names = itertools.islice(items, 0, None, 2)
    return tuple(itertools.takewhile(lambda name: isinstance(name, str), names))
