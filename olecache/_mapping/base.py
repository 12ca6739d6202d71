"""The base class of `OLeCaRCache` and `AsyncOLeCaRCache`."""

from __future__ import annotations

import copy
import copyreg
import functools
import math
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from datetime import datetime
from operator import itemgetter
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from olecache import _engine
from olecache._engine.lifetimes import Lifetimes
from olecache._engine.protocols import Reason, Store, get_basic_stats, sum_raw_stats
from olecache._engine.settings import Settings, validate_settings
from olecache._engine.tag_index import make_tag_handle, validate_tags
from olecache._engine.watched_tiers import poll_watched_tiers
from olecache._keys.call_keys import hash_key
from olecache._loading.bypass import is_in_bypass_block, read_bypass_setting
from olecache._loading.cached_function import CachedFunction
from olecache._loading.null_tier import NULL_TIER
from olecache._loading.store_context import (
    StoreContext,
    clear_store,
    make_private_context,
)
from olecache._mapping import pickling, views
from olecache._options import (
    DEFAULT_TIMER,
    OPTIONS,
    ErrorLifetime,
    Lifetime,
    WaitTimeout,
    select_changed_options,
)
from olecache._stats.aggregation import get_store_stats
from olecache._stats.entry_info import EntryInfo, inspect_entry
from olecache._stats.results import CacheStats
from olecache._support.validation import (
    normalize_number,
    to_capacity,
    validate_callable,
    validate_cost,
    validate_maxsize,
)
from olecache.policies._config import PolicyChoice

if TYPE_CHECKING:
    from typing_extensions import Self

K = TypeVar("K")
V = TypeVar("V")
T = TypeVar("T")

_ABSENT: Any = object()


class _Setting(Generic[T]):
    """Exposes a callable setting, which is fixed once the store exists.

    A subclass may assign it before `__init__`, or use the name for a value that is not callable.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, cache: Any, owner: type | None = None) -> T:
        value: Any = self
        if cache is not None:
            attributes, name = vars(cache), self._name
            value = attributes[name] if name in attributes else getattr(cache._settings, name)
        return value  # type: ignore[no-any-return]

    def __set__(self, cache: Any, value: T) -> None:
        current = getattr(getattr(cache, "_settings", None), self._name, value)
        if value != current and (callable(value) or not _is_subclass_instance(cache)):
            raise AttributeError(
                f"{self._name} cannot be changed after the cache is created: "
                f"pass {self._name}= to the constructor"
            )
        vars(cache)[self._name] = value

    def __delete__(self, cache: Any) -> None:
        vars(cache).pop(self._name, None)


def _is_subclass_instance(cache: object) -> bool:
    return type(cache).__module__ != "olecache"


_GETSIZEOF = _Setting[Callable[[Any], float] | None]()


_OPTIONAL_NAMES = [name for name in Settings.options | Lifetimes.options if name != "maxsize"]
_get_optional_arguments = itemgetter(*_OPTIONAL_NAMES)
_DEFAULT_ARGUMENTS = tuple(OPTIONS[name].default for name in _OPTIONAL_NAMES)


def _get_store_context(cache: object, variables: dict[str, Any]) -> StoreContext:
    """Return the context for the constructor's `locals()`, shared if the options are scalars."""
    maxsize, is_subclass = variables["maxsize"], _is_subclass_instance(cache)
    if (
        type(maxsize) is type(variables["seed"]) is int
        and not is_subclass
        and _get_optional_arguments(variables) == _DEFAULT_ARGUMENTS
    ):
        return _get_shared_context(read_bypass_setting(), maxsize)
    options = select_changed_options(variables)
    if is_subclass:
        for name in "timer", "getsizeof":
            if callable(assigned := vars(cache).get(name)):
                options.setdefault(name, assigned)
    for name, value in options.items():
        if type(value) not in ((str,) if name == "policy" else (int, float)):
            return StoreContext(validate_settings(**options))
    return _get_shared_context(read_bypass_setting(), **options)


@functools.lru_cache(maxsize=32, typed=True)
def _get_shared_context(_is_bypassed: bool, /, maxsize: int, **options: Any) -> StoreContext:
    return StoreContext(validate_settings(maxsize, **options))


class BaseCache(_engine.MappingCore, MutableMapping[K, V]):
    """A mapping without its loading methods. `MappingCore` provides `[]`, `get`, `in` and `len`."""

    # With slots, a subclass's `__dict__` is never allocated, and method lookups skip it.
    __slots__ = ("__orig_class__", "_settings")

    timer = _Setting[Callable[[], Any]]()
    getsizeof = _GETSIZEOF

    def __init__(
        self,
        maxsize: int | str | None,
        getsizeof: Callable[[V], float] | None = None,
        *,
        ttl: Lifetime | Callable[[V], Lifetime] = None,
        idle: Lifetime = None,
        jitter: Lifetime = None,
        refresh: Lifetime = None,
        error_ttl: ErrorLifetime = None,
        load_timeout: Lifetime = None,
        wait_timeout: WaitTimeout = "auto",
        inline: bool | None = None,
        on_evict: Callable[[K, V, Reason], object] | None = None,
        timer: Callable[[], float | datetime] = DEFAULT_TIMER,
        policy: str | PolicyChoice = "adaptive",
        seed: int = 0,
        name: str | None = None,
    ) -> None:
        context = _get_store_context(self, locals())
        self._settings = context.settings
        self._store = self._create_store(context)

    def _create_store(self, context: StoreContext) -> Store:
        # As in cachetools, a subclass may define a `getsizeof` method.
        defined: object = type(self).getsizeof
        if defined is not _GETSIZEOF and context.settings.getsizeof is None:
            context = StoreContext(context.settings._replace(getsizeof=self.getsizeof))
        return context.create_store()

    def _is_bypassed(self) -> bool:
        return bool(self._store.context.loader_options.is_bypassed) or is_in_bypass_block()

    def _wrap_loader(self, loader: Any, *, is_async: bool = False) -> CachedFunction:
        validate_callable(loader, "loader", optional=False)
        return CachedFunction(
            loader, self._store.context.loader_options, NULL_TIER, is_async, self._store
        )

    if TYPE_CHECKING:
        _store: Store

        def __getitem__(self, key: K) -> V: ...
        def __setitem__(self, key: K, value: V) -> None: ...
        def __delitem__(self, key: K) -> None: ...
        @overload
        def get(self, key: K, default: None = None) -> V | None: ...
        @overload
        def get(self, key: K, default: V) -> V: ...
        @overload
        def get(self, key: K, default: T) -> V | T: ...
        def get(self, key: K, default: Any = None) -> Any: ...

    @property
    def maxsize(self) -> int | None:
        """The capacity, in entries, `getsizeof` units or bytes. None means unbounded."""
        requested, actual = self._settings.maxsize, self._store.maxsize
        if to_capacity(requested) == actual:
            return requested  # An int is exact, whereas the store holds a float.
        # A `resize` failed, or raced with another.
        return None if actual == math.inf else int(actual)

    @property
    def currsize(self) -> float:
        """The total size of the entries, in the units of `maxsize`."""
        return normalize_number(get_basic_stats(self._store).currsize)

    @property
    def ttl(self) -> Lifetime | Callable[[V], Lifetime]:
        """The default ttl of entries. Assigning it affects only later stores."""
        attributes: dict[str, Any] = vars(self)
        ttl: Lifetime = attributes.get("ttl", self._settings.lifetimes.given["ttl"])
        return ttl

    @ttl.setter
    def ttl(self, ttl: Lifetime | Callable[[V], Lifetime]) -> None:
        try:
            lifetimes = Lifetimes(**{**self._settings.lifetimes.given, "ttl": ttl})
        except (AttributeError, TypeError, ValueError):
            if not _is_subclass_instance(self):
                raise
            vars(self)["ttl"] = ttl  # The subclass uses the name for something else.
        else:
            vars(self).pop("ttl", None)
            self._settings = self._settings._replace(lifetimes=lifetimes)
            self._store.set_times(lifetimes.get_store_times())

    def time_left(self, key: K) -> float | None:
        """Return the time until an entry expires, without counting a request.

        Args:
            key: The key to look up.

        Returns:
            The time in seconds, or None if the entry never expires.

        Raises:
            KeyError: The key is absent.
        """
        if (entry := inspect_entry(self._store, key, hash_key(key))) is None:
            raise KeyError(key)
        return entry.time_left

    @overload
    def peek(self, key: K, default: None = None) -> V | None: ...
    @overload
    def peek(self, key: K, default: T) -> V | T: ...
    def peek(self, key: K, default: Any = None) -> Any:
        """Look up a key without updating the statistics or the eviction policy.

        Args:
            key: The key to look up.
            default: The result if the key is absent.

        Returns:
            The key's value, or `default`.
        """
        if self._store.has_tagged_entries:
            poll_watched_tiers()
        return self._store.peek(key, hash_key(key), default)

    def inspect(self, key: K) -> EntryInfo | None:
        """Describe a key's entry, without loading it or counting a request.

        Args:
            key: The key to look up.

        Returns:
            An `EntryInfo`, or None if the key is absent.
        """
        return inspect_entry(self._store, key, hash_key(key))

    def set(
        self,
        key: K,
        value: V,
        *,
        ttl: Lifetime | Callable[[V], Lifetime] | EllipsisType = ...,
        cost: float | None = None,
        tags: Iterable[str] | None = None,
    ) -> None:
        """Store a value.

        Args:
            key: The key to store it under.
            value: The value to store.
            ttl: Overrides the cache's `ttl` for this entry. None means no expiry.
            cost: The cost of recomputing the value. The default is 1.
            tags: The entry's tags, for `olecache.invalidate_tag`.

        Raises:
            TypeError: `key` is unhashable, or another argument has the wrong type.
            ValueError: The value is larger than `maxsize`, or `ttl` or `cost` is out of range.
        """
        store, key_hash = self._store, hash_key(key)
        times = None if ttl is ... else self._settings.lifetimes.compute_times(value, ttl)
        cost = 1.0 if cost is None else validate_cost(cost)
        tag_handle = (
            None if tags is None else make_tag_handle(store, key, key_hash, validate_tags(tags))
        )
        store.set(key, key_hash, value, times=times, cost=cost, tag_handle=tag_handle)

    @overload
    def setdefault(self: BaseCache[K, T | None], key: K, default: None = None) -> T | None: ...
    @overload
    def setdefault(self, key: K, default: V) -> V: ...
    def setdefault(self, key: K, default: Any = None) -> Any:
        """Look up a key, counting a hit if it is present, and otherwise store `default`.

        Args:
            key: The key to look up.
            default: The value to store if the key is absent.

        Returns:
            The key's existing value, or `default`.
        """
        store, key_hash = self._store, hash_key(key)
        if store.has_tagged_entries:
            poll_watched_tiers()
        value_or_load = store.lookup_unchecked(key, key_hash)
        if type(value_or_load) is not store.load_type:
            return value_or_load
        load = value_or_load
        return load.stale_value if load.is_stale else store.setdefault(key, key_hash, default)

    @overload
    def pop(self, key: K) -> V: ...
    @overload
    def pop(self, key: K, default: V) -> V: ...
    @overload
    def pop(self, key: K, default: T) -> V | T: ...
    def pop(self, key: K, default: Any = _ABSENT) -> Any:
        """Remove a key.

        Args:
            key: The key to remove.
            default: The result if the key is absent.

        Returns:
            The key's value, or `default`.

        Raises:
            KeyError: The key is absent, and no `default` was given.
        """
        value = self._store.pop(key, hash_key(key), default)
        if value is _ABSENT:
            raise KeyError(key)
        return value

    def popitem(self) -> tuple[K, V]:
        """Remove the entry that the policy would evict next.

        Returns:
            Its key and value.

        Raises:
            KeyError: The cache is empty.
        """
        item = self._store.popitem()
        if item is None:
            raise KeyError("popitem(): the cache is empty")
        return item

    def update(self, other: Any = (), /, **kwargs: V) -> None:
        """Store several items, as `dict.update` does.

        Args:
            other: A mapping, or an iterable of (key, value) pairs.
            **kwargs: More items, with string keys.
        """
        # Copying from another cache must not count as requests to it.
        super().update(other.items() if isinstance(other, BaseCache) else other, **kwargs)

    def clear(self) -> None:
        """Remove every entry, keeping the counters and the policy's learned state."""
        clear_store(self._store, reset_counts=False)

    def expire(self) -> list[tuple[K, V]]:
        """Remove the expired entries.

        Returns:
            Their (key, value) pairs.
        """
        if (error_cache := self._store.context.error_cache) is not None:
            error_cache.expire()
        return self._store.expire()

    def resize(self, maxsize: int | str | None) -> None:
        """Change `maxsize`, evicting entries to fit and keeping the policy's learned state.

        Args:
            maxsize: The new capacity, or None for unbounded.

        Raises:
            TypeError: `maxsize` has the wrong type, or is a byte budget and the cache had none.
            ValueError: `maxsize` is negative or malformed.
        """
        if isinstance(maxsize, str) and not self._settings.is_in_bytes:
            raise TypeError(
                f"maxsize must be an integer or None, not the str {maxsize!r}: only a cache that "
                "was created with a byte budget has measured its entries"
            )
        maxsize = validate_maxsize(maxsize)
        self._settings = self._settings._replace(maxsize=maxsize)
        if to_capacity(maxsize) != self._store.maxsize:
            make_private_context(self._store).counts_at_resize = sum_raw_stats([self._store]).counts
        self._store.resize(to_capacity(maxsize))

    def stats(self) -> CacheStats:
        """Return a `CacheStats` with every counter and the experts' weights."""
        return get_store_stats(self._store, self.maxsize)

    def __iter__(self) -> Iterator[K]:
        return map(itemgetter(0), views.iter_items(self))

    def __reversed__(self) -> Iterator[K]:
        return map(itemgetter(0), views.iter_items(self, -1))

    def keys(self) -> views.Keys[K]:
        """Return a view of the keys."""
        return views.Keys(self)

    def items(self) -> views.Items[K, V]:
        """Return a view of the items, which updates neither the statistics nor the policy."""
        return views.Items(self)

    def values(self) -> views.Values[V]:
        """Return a view of the values, which updates neither the statistics nor the policy."""
        return views.Values(self)

    def copy(self) -> Self:
        """Return a cache with the same settings and entries, whose counters start at zero."""
        return copy.copy(self)

    def __or__(self, other: Mapping[K, V]) -> Self:
        if not isinstance(other, Mapping):
            return NotImplemented
        merged = copy.copy(self)
        merged.update(other)
        return merged

    def __ror__(self, other: Mapping[K, V]) -> dict[K, V]:
        if not isinstance(other, Mapping):
            return NotImplemented
        return dict([*other.items(), *self.items()])

    def __ior__(self, other: Mapping[K, V] | Iterable[tuple[K, V]]) -> Self:
        self.update(other)
        return self

    @reprlib.recursive_repr()
    def __repr__(self) -> str:
        items = ", ".join(f"{key!r}: {value!r}" for key, value in self._store.items())
        sizes = f"maxsize={self.maxsize}, currsize={self.currsize}"
        return f"{type(self).__name__}({{{items}}}, {sizes})"

    def __reduce__(self) -> tuple[Any, ...]:
        # The state follows the object, so that a value may refer to its own cache.
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        settings = self._settings._replace(maxsize=self.maxsize)
        return pickling.export_state(self, settings, self._store)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._settings, self._store = pickling.restore_state(self, state, self._create_store)


def get_mapping_store(cache: BaseCache[Any, Any]) -> Store:
    return cache._store
