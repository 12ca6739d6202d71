"""`SharedCache` and `AsyncSharedCache`."""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable, Iterable, Mapping
from types import EllipsisType
from typing import Any, Generic, TypeVar, Union, overload

from olecache._engine.process_flags import MAY_BYPASS, flags
from olecache._engine.protocols import Load
from olecache._engine.settings import validate_settings
from olecache._engine.tag_collector import collect_tags
from olecache._engine.tag_index import TAGS_FUNCTION_RESULT, Tags, validate_tags
from olecache._keys.call_keys import hash_key
from olecache._loading import run_steps_async, single_flight
from olecache._loading.bypass import is_in_bypass_block
from olecache._loading.cached_function import CachedFunction
from olecache._loading.outcomes import Success
from olecache._loading.steps import Steps
from olecache._loading.store_context import StoreContext
from olecache._loading.sync.driver import run_steps_sync
from olecache._loading.tier_adapter import NO_VALUE
from olecache._options import (
    ErrorLifetime,
    Lifetime,
    WaitTimeout,
    format_docstring,
    select_changed_options,
)
from olecache._stats.aggregation import get_store_stats
from olecache._stats.results import CacheStats
from olecache._support.validation import validate_callable, validate_integer
from olecache.policies._config import PolicyChoice
from olecache.shared import _writes
from olecache.shared._entry_ref import EntryRef
from olecache.shared._region import to_ttl_ms
from olecache.shared._single_flight import TierRegion
from olecache.shared._tier import Tier, TierLocation, resolve_tier

K = TypeVar("K")
V = TypeVar("V")
T = TypeVar("T")
#: The default, `...`, selects the cache's `ttl`.
_TTL = Union[Lifetime, Callable[[V], Lifetime], EllipsisType]  # noqa: UP007 - one is a string


class BaseSharedCache(Generic[K, V]):
    """A `_prepare` method validates its arguments, and returns the call that blocks."""

    _is_olecache_object = True  # so that a byte budget does not count it
    _is_async = False

    def __init__(
        self,
        tier: Tier | TierLocation,
        name: str,
        maxsize: int | str | None = 128,
        *,
        ttl: Lifetime | Callable[[V], Lifetime] = None,
        idle: None = None,
        jitter: Lifetime = None,
        refresh: Lifetime = None,
        error_ttl: ErrorLifetime = None,
        load_timeout: Lifetime = None,
        wait_timeout: WaitTimeout = "auto",
        inline: bool | None = None,
        getsizeof: Callable[[V], float] | None = None,
        policy: str | PolicyChoice = "adaptive",
        seed: int = 0,
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {type(name).__name__}")
        options = select_changed_options(locals()) | {"maxsize": maxsize}
        self._initialize_cache(tier, options, name)

    def _initialize_cache(
        self, tier: Any, options: dict[str, Any], name: str, cls: type[TierRegion] = TierRegion
    ) -> None:
        self._options = options
        self._store = StoreContext(validate_settings(**options)).create_store()
        self._region = cls(resolve_tier(tier), name, self._store, is_function=False)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {k: v for k, v in vars(self).items() if k not in ("_options", "_store", "_region")}
        return _restore_cache, (type(self), self._region.tier, self._options), state

    def stats(self) -> CacheStats:
        """Return a `CacheStats` with this process's counters and the size of its local entries."""
        return get_store_stats(self._store, self._store.context.settings.maxsize)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._region.name!r} in {self._region.tier!r}>"

    def _make_ref(self, key: K, tags: Any = None) -> EntryRef:
        return self._region.make_ref(
            key, hash_key(key), () if tags is None else validate_tags(tags)
        )

    def _compute_ttl_ms(self, value: Any, ttl: Any) -> int:
        return to_ttl_ms(self._region.lifetimes.compute_times(value, ttl).ttl)

    def _prepare_set(self, items: Iterable[tuple[EntryRef, V]], ttl: Any) -> Callable[[], object]:
        compute_times = self._region.lifetimes.compute_times
        results = {ref: Success(value, 1.0, compute_times(value, ttl)) for ref, value in items}
        return lambda: results and _writes.set_values(self._region, results, must_succeed=True)

    def _prepare_set_many(self, mapping: Any, ttl: Any, tags: Any) -> Callable[[], object]:
        single_flight.validate_batch_tags(tags)
        items = [
            (self._make_ref(key, tags and validate_tags(tags(key), TAGS_FUNCTION_RESULT)), value)
            for key, value in dict(mapping).items()
        ]
        return self._prepare_set(items, ttl)

    def _prepare_delete(self, keys: Iterable[K]) -> Callable[[], int]:
        ids = [self._region.make_entry_id(*item) for item in single_flight.hash_keys(keys).items()]
        return functools.partial(_writes.delete_entries, self._region, ids)

    def _prepare_add(self, key: K, value: V, ttl: Any, tags: Any) -> Callable[[], bool]:
        ref, ttl_ms = self._make_ref(key, tags), self._compute_ttl_ms(value, ttl)
        return functools.partial(_writes.add_value, self._region, ref, value, ttl_ms)

    def _prepare_touch(self, key: K, ttl: Any) -> Callable[[], bool]:
        compute_ttl_ms = functools.partial(self._compute_ttl_ms, ttl=ttl)
        needs_value = callable(self._region.lifetimes.ttl if ttl is ... else ttl)
        ttl_ms = compute_ttl_ms if needs_value else compute_ttl_ms(None)
        return functools.partial(_writes.touch_entry, self._region, self._make_ref(key), ttl_ms)

    def _increment_value(self, key: K, delta: int) -> int:
        delta = validate_integer(delta, "delta")

        def add_delta(value: Any) -> int:
            return validate_integer(value, f"the value of {key!r}") + delta

        number = _writes.increment_value(self._region, key, hash_key(key), delta, add_delta)
        if number is NO_VALUE:
            raise KeyError(key)
        return int(number)

    def _wrap_loader(self, loader: Any) -> CachedFunction:
        validate_callable(loader, "loader", optional=False)
        options = self._store.context.loader_options
        return CachedFunction(loader, options, self._region, self._is_async, self._store)

    def _begin_bypass(self, tags: Tags) -> bool:
        """`OLECACHE_DISABLE=functions` does not apply to a shared cache."""
        if (is_bypassed := is_in_bypass_block()) and tags and not self._region.has_private_tags:
            collect_tags(tags)
        return is_bypassed

    def _prepare_load(self, load: Load, loader: Any, tags: Tags) -> CachedFunction:
        if tags:
            load.tag_handle = self._region.make_tag_handle(load.key, load.hash, tags)
        return self._wrap_loader(loader)

    def _load_value(self, function: CachedFunction, load: Load) -> Steps[V]:
        return single_flight.handle_miss(function, self._store, load, (load.key,), {})

    def _read_many(self, function: CachedFunction | None, found: dict[K, Any]) -> Steps[None]:
        """Replace each load in `found` with the key's value or `NO_VALUE`."""
        load_type, region = self._store.load_type, self._region
        if loads := {key: item for key, item in found.items() if type(item) is load_type}:
            values = yield from region.call_blocking(
                region.read_values, function, [*loads.values()]
            )
            found.update(zip(loads, values, strict=True))

    def _get_many(self, keys: Iterable[K]) -> Steps[dict[K, V]]:
        found = {k: self._store.lookup(k, h) for k, h in single_flight.hash_keys(keys).items()}
        yield from self._read_many(None, found)
        return _drop_missing(found)

    def _load_many(self, keys: Iterable[K], loader: Any, tags: Any) -> Steps[dict[K, V]]:
        function, store = self._wrap_loader(loader), self._store
        if is_in_bypass_block():
            return (yield from single_flight.load_many_bypassed(function, keys, tags))
        single_flight.validate_batch_tags(tags)
        found: dict[K, Any] = {  # `load_many` serves the keys that have a local entry.
            key: store.create_load(key, h) if store.peek(key, h, NO_VALUE) is NO_VALUE else NO_VALUE
            for key, h in single_flight.hash_keys(keys).items()
        }
        yield from self._read_many(function, found)
        missing = [key for key, value in found.items() if value is NO_VALUE]
        found |= yield from single_flight.load_many(function, store, missing, tags)
        return _drop_missing(found)


def _drop_missing(values: dict[K, V]) -> dict[K, V]:
    return {key: value for key, value in values.items() if value is not NO_VALUE}


def _restore_cache(cls: Any, tier: Any, options: dict[str, Any]) -> Any:
    """A subclass may have other constructor parameters."""
    cache = cls.__new__(cls)
    cache._initialize_cache(tier, options, options["name"])
    return cache


def _format_class_docstring(summary: str) -> str:
    return format_docstring(
        summary,
        BaseSharedCache.__init__,
        "Raises:\n"
        "    TypeError: An option has the wrong type.\n"
        "    ValueError: An option is out of range, or `tier` is not a valid location.\n",
        tier="A `Tier`, or its location.",
        name="The cache's name in the tier. Caches with the same name share their entries.",
        maxsize="The limit on local entries. With 0, every request goes to the tier.",
        idle="Must be None: idle expiry cannot be shared.",
    )


def _copy_method_docstrings(cls: T) -> T:
    """Give each public method of `cls` the docstring of its counterpart in `SharedCache`."""
    for name, method in vars(cls).items():
        if not name.startswith("_"):
            method.__doc__ = getattr(SharedCache, name).__doc__
    return cls


class SharedCache(BaseSharedCache[K, V]):
    __doc__ = _format_class_docstring(
        "A key-value cache that several processes share, with local entries in front."
    )
    __module__ = "olecache.shared"

    @overload
    def get(self, key: K, default: None = None) -> V | None: ...
    @overload
    def get(self, key: K, default: T) -> V | T: ...
    def get(self, key: K, default: Any = None) -> Any:
        """Look up a key locally, and then in the tier. During an outage the tier misses.

        Args:
            key: The key to look up.
            default: The result if the key is absent.

        Returns:
            The key's value, or `default`.

        Raises:
            TypeError: A key is unhashable, or cannot be shared between processes.
        """
        found = (store := self._store).lookup(key, hash_key(key))
        if type(found) is store.load_type:
            found = self._region.read_value(None, found, (), {})
        return default if found is NO_VALUE else found

    def set(
        self, key: K, value: V, *, ttl: _TTL[V] = ..., tags: Iterable[str] | None = None
    ) -> None:
        """Store a value for every process.

        Args:
            key: The key to store it under.
            value: The value to store.
            ttl: Overrides the cache's `ttl`. None means no expiry.
            tags: The entry's tags, for `invalidate_tag`.

        Raises:
            ConnectionError: The tier is down.
            TypeError: A key is unhashable, or cannot be shared between processes.
            ValueError: A value cannot be serialized, or is too large for the tier.
        """
        result = Success(value, 1.0, self._region.lifetimes.compute_times(value, ttl))
        _writes.set_values(self._region, {self._make_ref(key, tags): result}, must_succeed=True)

    def add(
        self, key: K, value: V, *, ttl: _TTL[V] = ..., tags: Iterable[str] | None = None
    ) -> bool:
        """Atomically store a value if the key has none.

        Args:
            key: The key to store it under.
            value: The value to store.
            ttl: Overrides the cache's `ttl`. None means no expiry.
            tags: The entry's tags, for `invalidate_tag`.

        Returns:
            Whether the value was stored.

        Raises:
            ConnectionError: The tier is down.
            TypeError: A key is unhashable, or cannot be shared between processes.
            ValueError: A value cannot be serialized, or is too large for the tier.
        """
        return self._prepare_add(key, value, ttl, tags)()

    def incr(self, key: K, delta: int = 1) -> int:
        """Atomically add to an integer value, keeping its TTL.

        Args:
            key: The counter's key.
            delta: The amount to add, which may be negative.

        Returns:
            The new value.

        Raises:
            ConnectionError: The tier is down.
            KeyError: The key is absent.
            TypeError: `delta` or the stored value is not an integer.
        """
        return self._increment_value(key, delta)

    def touch(self, key: K, *, ttl: _TTL[V] = ...) -> bool:
        """Atomically restart a key's TTL.

        Args:
            key: The key to update.
            ttl: Overrides the cache's `ttl`. None means no expiry.

        Returns:
            Whether the key had a value.

        Raises:
            ConnectionError: The tier is down.
            TypeError: A key is unhashable, or cannot be shared between processes.
        """
        return self._prepare_touch(key, ttl)()

    def delete(self, key: K) -> bool:
        """Remove a key for every process.

        Args:
            key: The key to remove.

        Returns:
            Whether it had a value.

        Raises:
            ConnectionError: The tier is down.
            TypeError: A key is unhashable, or cannot be shared between processes.
        """
        return bool(self._prepare_delete([key])())

    def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Look up several keys, with one request per 1,000.

        Args:
            keys: The keys to look up.

        Returns:
            The value of each key that has one.

        Raises:
            TypeError: A key is unhashable, or cannot be shared between processes.
        """
        return run_steps_sync(self._get_many(keys))

    def set_many(
        self,
        mapping: Mapping[K, V],
        *,
        ttl: _TTL[V] = ...,
        tags: Callable[[K], Iterable[str]] | None = None,
    ) -> None:
        """Store several values for every process.

        Args:
            mapping: The keys and values to store.
            ttl: Overrides the cache's `ttl`. None means no expiry.
            tags: A function from a key to its tags.

        Raises:
            ConnectionError: The tier is down.
            TypeError: A key is unhashable, or cannot be shared between processes.
            ValueError: A value cannot be serialized, or is too large for the tier.
        """
        self._prepare_set_many(mapping, ttl, tags)()

    def delete_many(self, keys: Iterable[K]) -> int:
        """Remove several keys for every process.

        Args:
            keys: The keys to remove.

        Returns:
            The number of keys that had a value.

        Raises:
            ConnectionError: The tier is down.
            TypeError: A key is unhashable, or cannot be shared between processes.
        """
        return self._prepare_delete(keys)()

    def clear(self) -> None:
        """Remove every entry of this cache, for every process."""
        run_steps_sync(self._region.clear_values())

    def get_or_load(
        self, key: K, loader: Callable[[K], V], *, tags: Iterable[str] | None = None
    ) -> V:
        """Return a key's value, loading it on a miss. All processes share one load.

        Args:
            key: The key to look up.
            loader: A function from the key to its value, async for an `AsyncSharedCache`. Its
                exceptions propagate.
            tags: The tags of a loaded entry.

        Returns:
            The cached or loaded value.

        Raises:
            TypeError: A key is unhashable, or cannot be shared between processes.
        """
        tags = () if tags is None else validate_tags(tags)
        if flags[MAY_BYPASS] and self._begin_bypass(tags):
            return loader(key)
        found: Any = self._store.lookup(key, hash_key(key))
        if type(found) is self._store.load_type:
            function = self._prepare_load(found, loader, tags)
            if (value := self._region.read_value(function, found, (key,), {})) is not NO_VALUE:
                return value  # type: ignore[no-any-return]
            found = self._load_value(function, found)  # An error's frame must not hold the load.
            found = run_steps_sync(found)
        return found  # type: ignore[no-any-return]

    def get_or_load_many(
        self,
        keys: Iterable[K],
        loader: Callable[[list[K]], Mapping[K, V]],
        *,
        tags: Callable[[K], Iterable[str]] | None = None,
    ) -> dict[K, V]:
        """Return several keys' values, with one call for those neither cached nor in flight.

        Args:
            keys: The keys to look up.
            loader: A function from a list of keys to a mapping, async for an `AsyncSharedCache`.
                Its exceptions propagate.
            tags: A function from a key to its tags.

        Returns:
            The value of each key, except those that `loader` omitted.

        Raises:
            TypeError: A key is unhashable, or cannot be shared between processes.
        """
        return run_steps_sync(self._load_many(keys, loader, tags))


@_copy_method_docstrings
class AsyncSharedCache(BaseSharedCache[K, V]):
    __doc__ = _format_class_docstring(
        "The same cache as `SharedCache`, whose methods are coroutines, except for `stats`."
    )
    __module__ = "olecache.shared"
    _is_async = True

    @overload
    async def get(self, key: K, default: None = None) -> V | None: ...
    @overload
    async def get(self, key: K, default: T) -> V | T: ...
    async def get(self, key: K, default: Any = None) -> Any:
        found = self._store.lookup(key, hash_key(key))
        if type(found) is self._store.load_type:
            found = await self._region.read_value_async(None, found, (), {})
        return default if found is NO_VALUE else found

    async def set(
        self, key: K, value: V, *, ttl: _TTL[V] = ..., tags: Iterable[str] | None = None
    ) -> None:
        items = [(self._make_ref(key, tags), value)]
        await self._region.call_in_thread(self._prepare_set(items, ttl))

    async def add(
        self, key: K, value: V, *, ttl: _TTL[V] = ..., tags: Iterable[str] | None = None
    ) -> bool:
        return await self._region.call_in_thread(self._prepare_add(key, value, ttl, tags))

    async def incr(self, key: K, delta: int = 1) -> int:
        return await self._region.call_in_thread(self._increment_value, key, delta)

    async def touch(self, key: K, *, ttl: _TTL[V] = ...) -> bool:
        return await self._region.call_in_thread(self._prepare_touch(key, ttl))

    async def delete(self, key: K) -> bool:
        return bool(await self._region.call_in_thread(self._prepare_delete([key])))

    async def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        return await run_steps_async(self._get_many(keys))

    async def set_many(
        self,
        mapping: Mapping[K, V],
        *,
        ttl: _TTL[V] = ...,
        tags: Callable[[K], Iterable[str]] | None = None,
    ) -> None:
        await self._region.call_in_thread(self._prepare_set_many(mapping, ttl, tags))

    async def delete_many(self, keys: Iterable[K]) -> int:
        return await self._region.call_in_thread(self._prepare_delete(keys))

    async def clear(self) -> None:
        await run_steps_async(self._region.clear_values())

    async def get_or_load(
        self, key: K, loader: Callable[[K], Awaitable[V]], *, tags: Iterable[str] | None = None
    ) -> V:
        tags = () if tags is None else validate_tags(tags)
        if flags[MAY_BYPASS] and self._begin_bypass(tags):
            return await loader(key)
        found: Any = self._store.lookup(key, hash_key(key))
        if type(found) is self._store.load_type:
            function = self._prepare_load(found, loader, tags)
            value = await self._region.read_value_async(function, found, (key,), {})
            if value is not NO_VALUE:
                return value  # type: ignore[no-any-return]
            found = self._load_value(function, found)  # An error's frame must not hold the load.
            found = await run_steps_async(found)
        return found  # type: ignore[no-any-return]

    async def get_or_load_many(
        self,
        keys: Iterable[K],
        loader: Callable[[list[K]], Awaitable[Mapping[K, V]]],
        *,
        tags: Callable[[K], Iterable[str]] | None = None,
    ) -> dict[K, V]:
        return await run_steps_async(self._load_many(keys, loader, tags))
