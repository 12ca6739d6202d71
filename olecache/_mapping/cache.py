"""`OLeCaRCache` and `AsyncOLeCaRCache`, which add the loading methods to `BaseCache`."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, TypeVar

from olecache import _engine
from olecache._engine.process_flags import MAY_BYPASS, flags
from olecache._engine.tag_collector import collect_tags
from olecache._engine.tag_index import make_tag_handle, validate_tags
from olecache._keys.call_keys import hash_key
from olecache._loading import single_flight
from olecache._loading.cached_function import CachedFunction
from olecache._loading.steps import Steps
from olecache._loading.sync import driver as sync_driver
from olecache._mapping.base import BaseCache
from olecache._options import format_docstring

K = TypeVar("K")
V = TypeVar("V")

_DOCSTRING_SECTIONS = """\
Raises:
    TypeError: An option has the wrong type.
    ValueError: An option is out of range, or `refresh` is not shorter than `ttl`.
"""


def _load_many(function: CachedFunction, keys: Iterable[Any], tags: Any) -> Steps[dict[Any, Any]]:
    if function.is_bypassed():
        return single_flight.load_many_bypassed(function, keys, tags)
    return single_flight.load_many(function, function.get_store(()), keys, tags)


@_engine.add_native_get
@_engine.add_native_get_or_load
class OLeCaRCache(BaseCache[K, V]):
    __doc__ = format_docstring(
        "A thread-safe mapping of bounded size that learns which entries to evict.",
        BaseCache.__init__,
        _DOCSTRING_SECTIONS,
    )
    __module__ = "olecache"  # The module path that pickles store.

    def get_or_load(
        self, key: K, loader: Callable[[K], V], *, tags: Iterable[str] | None = None
    ) -> V:
        """Return a key's value, loading it on a miss. Concurrent callers share one load.

        Args:
            key: The key to look up.
            loader: A function from the key to its value. Its exceptions propagate.
            tags: The tags of a loaded entry, for `olecache.invalidate_tag`.

        Returns:
            The cached or loaded value.

        Raises:
            TypeError: `key` is unhashable, or `loader` or `tags` has the wrong type.
        """
        store = self._store
        if tags is not None:
            tags = validate_tags(tags)
        if flags[MAY_BYPASS] and self._is_bypassed():
            if tags:
                collect_tags(tags)
            return loader(key)
        value: Any = store.lookup(key, hash_key(key))
        if type(value) is store.load_type:
            value.tag_handle = make_tag_handle(store, key, value.hash, tags or ())
            value = single_flight.handle_miss(self._wrap_loader(loader), store, value, (key,), {})
            # `value` is rebound so that an error's traceback does not keep the load alive.
            value = sync_driver.run_steps_sync(value)
        result: V = value
        return result

    def _get_loader_hooks(self, loader: Callable[[K], V]) -> sync_driver.FunctionHooks:
        """Return the hooks that the native `get_or_load` calls for a miss off the fast path."""
        return sync_driver.FunctionHooks(self._wrap_loader(loader))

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
            loader: A function from a list of keys to a mapping. Its exceptions propagate.
            tags: A function from a key to its tags.

        Returns:
            The value of each key, except those that `loader` omitted.

        Raises:
            TypeError: A key is unhashable, `keys` is a string, or `loader` returns no mapping.
        """
        return sync_driver.run_steps_sync(_load_many(self._wrap_loader(loader), keys, tags))


@_engine.add_native_get
class AsyncOLeCaRCache(BaseCache[K, V]):
    __doc__ = format_docstring(
        "The same mapping as `OLeCaRCache`, with loading methods that are coroutines.",
        BaseCache.__init__,
        _DOCSTRING_SECTIONS,
    )
    __module__ = "olecache"

    async def get_or_load(
        self, key: K, loader: Callable[[K], Awaitable[V]], *, tags: Iterable[str] | None = None
    ) -> V:
        """Return a key's value, loading it on a miss. Concurrent callers share one load.

        Args:
            key: The key to look up.
            loader: An async function from the key to its value. Its exceptions propagate.
            tags: The tags of a loaded entry, for `olecache.invalidate_tag`.

        Returns:
            The cached or loaded value.

        Raises:
            TimeoutError: The load exceeded `load_timeout`.
            TypeError: `key` is unhashable, or `loader` or `tags` has the wrong type.
        """
        store = self._store
        if tags is not None:
            tags = validate_tags(tags)
        if flags[MAY_BYPASS] and self._is_bypassed():
            if tags:
                collect_tags(tags)
            return await loader(key)
        value_or_load: Any = store.lookup(key, hash_key(key))
        if type(value_or_load) is store.load_type:
            from olecache._loading import aio

            value_or_load.tag_handle = make_tag_handle(store, key, value_or_load.hash, tags or ())
            cached_function = self._wrap_loader(loader, is_async=True)
            value_or_load = aio.handle_async_miss(cached_function, store, value_or_load, (key,), {})
            # The variable is rebound so that an error's traceback does not keep the load alive.
            value_or_load = await value_or_load
        value: V = value_or_load
        return value

    async def get_or_load_many(
        self,
        keys: Iterable[K],
        loader: Callable[[list[K]], Awaitable[Mapping[K, V]]],
        *,
        tags: Callable[[K], Iterable[str]] | None = None,
    ) -> dict[K, V]:
        """Return several keys' values, with one call for those neither cached nor in flight.

        Args:
            keys: The keys to look up.
            loader: An async function from a list of keys to a mapping. Its exceptions propagate.
            tags: A function from a key to its tags.

        Returns:
            The value of each key, except those that `loader` omitted.

        Raises:
            TypeError: A key is unhashable, `keys` is a string, or `loader` returns no mapping.
        """
        from olecache._loading import aio

        cached_function = self._wrap_loader(loader, is_async=True)
        aio.validate_event_loop(cached_function)
        return await aio.run_steps_async(_load_many(cached_function, keys, tags))
