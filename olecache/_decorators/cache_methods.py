"""`cache_info()` and the other `cache_*` attributes of a cached function."""

from __future__ import annotations

from functools import partial
from typing import Any

from olecache._decorators.call_variants import CallVariants, fill_ignored_arguments
from olecache._decorators.serialization import FunctionReducer
from olecache._engine.protocols import Store
from olecache._keys.call_keys import get_named_arguments
from olecache._loading import run_steps_async, single_flight
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._loading.steps import CallStep, Steps
from olecache._loading.store_context import clear_store
from olecache._loading.sync import driver as sync_driver
from olecache._loading.tier_adapter import NamedArguments
from olecache._stats.aggregation import get_store_stats
from olecache._stats.entry_info import EntryInfo, inspect_entry
from olecache._stats.results import CacheInfo, CacheStats
from olecache._support.validation import normalize_number

_ABSENT = object()
_PER_CALL_METHODS = (
    "cache_contains",
    "cache_inspect",
    "cache_invalidate",
    "cache_ainvalidate",
    "cache_refresh",
)
_WHOLE_CACHE_METHODS = ("cache_info", "cache_stats", "cache_clear", "cache_aclear", "cache_close")
_INSTANCE_FIRST_METHODS = _PER_CALL_METHODS + _WHOLE_CACHE_METHODS
#: These take a value before the call's arguments.
VALUE_FIRST_METHODS = ("cache_set", "cache_aset")

_MEMBER_NAMES = (*_INSTANCE_FIRST_METHODS, *VALUE_FIRST_METHODS, "cache_parameters")


class _BoundMember(partial[Any]):
    """A bound method of `CacheMethods`, which unpickles as that of the rebuilt function."""

    __name__: str

    def __reduce__(self) -> tuple[Any, ...]:
        [methods] = self.args
        return getattr, (methods.reducer, self.__name__)


class CacheMethods:
    """The `cache_*` methods. With per-instance caches, each takes the instance first."""

    __slots__ = ("_variants", "cached_function", "instance_method_names", "maxsize", "reducer")

    def __init__(self, cached_function: CachedFunction, reducer: FunctionReducer) -> None:
        self.cached_function, self.reducer = cached_function, reducer
        self.maxsize = cached_function.options.settings.maxsize
        self._variants = CallVariants(cached_function)
        #: The methods to which a bound method passes its instance.
        self.instance_method_names: tuple[str, ...] = (
            _INSTANCE_FIRST_METHODS if cached_function.store is None else _PER_CALL_METHODS
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.reducer, "_controls")

    def get_member_names(self) -> tuple[str, ...]:
        return _MEMBER_NAMES

    def attach_to_wrapper(self, wrapper: Any) -> None:
        """Add the methods to `wrapper.__dict__`, so that `functools.wraps` copies them."""
        methods = {name: getattr(type(self), name) for name in self.get_member_names()}
        if self.cached_function.is_async:
            methods["cache_refresh"] = type(self)._refresh_async
        else:
            del methods["cache_close"]
        for name, method in methods.items():
            member = vars(wrapper)[name] = _BoundMember(method, self)
            member.__name__, member.__doc__ = name, method.__doc__
        # Both names are stored in pickled functions.
        vars(wrapper).update(_controls=self, _travel=self.reducer)

    def _get_store(self, instance: tuple[object, ...]) -> Any:
        if len(instance) > (self.cached_function.store is None):
            raise TypeError("too many positional arguments")
        return self.cached_function.get_store(instance)

    def cache_info(self, *instance: object) -> CacheInfo:
        """Return the hits, misses, maxsize and currsize, as `functools.lru_cache` does.

        Args:
            *instance: The instance, for an `olecar_method` accessed through its class.
        """
        hits, misses, currsize = self._get_store(instance).get_basic_stats()
        size: Any = normalize_number(currsize)
        return CacheInfo(hits, misses, self.maxsize, size)

    def cache_stats(self, *instance: object) -> CacheStats:
        """Return a `CacheStats` with every counter and the experts' weights.

        Args:
            *instance: The instance, for an `olecar_method` accessed through its class.
        """
        return get_store_stats(self._get_store(instance), self.maxsize)

    def cache_parameters(self) -> dict[str, Any]:
        """Return a dict of `maxsize` and `typed`, as `functools.lru_cache` does."""
        return {"maxsize": self.maxsize, "typed": self.cached_function.options.typed}

    def cache_clear(self, *instance: object) -> None:
        """Remove every entry, also from the shared tier, and reset the counters.

        Args:
            *instance: The instance, for an `olecar_method` accessed through its class.
        """
        sync_driver.run_steps_sync(self._clear_entries(instance))

    async def cache_aclear(self, *instance: object) -> None:
        """Run `cache_clear` without blocking the event loop on a shared tier.

        Args:
            *instance: The instance, for an `olecar_method` accessed through its class.
        """
        await run_steps_async(self._clear_entries(instance))

    def _clear_entries(self, instance: tuple[object, ...]) -> Steps[None]:
        store = self._get_store(instance)
        yield from self.cached_function.tier_adapter.clear_values()
        clear_store(store, reset_counts=True)

    def cache_contains(self, /, *args: Any, **kwargs: Any) -> bool:
        """Check whether a call would be a hit, without counting a request.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            Whether this process's cache has an unexpired entry for the call.

        Raises:
            TypeError: The call's key is not hashable.
        """
        return self._inspect_call(args, kwargs) is not None

    def cache_inspect(self, /, *args: Any, **kwargs: Any) -> EntryInfo | None:
        """Describe this process's entry for a call, without loading it or counting a request.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            An `EntryInfo`, or None if there is no unexpired entry.

        Raises:
            TypeError: The call's key is not hashable.
        """
        return self._inspect_call(args, kwargs)

    def _inspect_call(self, args: Args, kwargs: Kwargs) -> EntryInfo | None:
        cached_function = self.cached_function
        store = cached_function.get_store(args)
        best_candidate, *_ = cached_function.get_candidate_keys(store, args, kwargs)
        if store.validity_deadline and (poll := cached_function.tier_adapter.poll_tier_if_due()):
            sync_driver.run_steps_sync(poll)
        return inspect_entry(store, *best_candidate)

    def cache_invalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Remove a call's result, whether its arguments were passed by position or keyword.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            Whether there was an entry.

        Raises:
            TypeError: The call's key is not hashable.
        """
        return sync_driver.run_steps_sync(self._invalidate_entry(args, kwargs))

    async def cache_ainvalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Run `cache_invalidate` without blocking the event loop on a shared tier.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            Whether there was an entry.

        Raises:
            TypeError: The call's key is not hashable.
        """
        return await run_steps_async(self._invalidate_entry(args, kwargs))

    def _invalidate_entry(self, args: Args, kwargs: Kwargs) -> Steps[bool]:
        cached_function, had_entry = self.cached_function, False
        store = cached_function.get_store(args)
        arguments = partial(get_named_arguments, cached_function.func, args, kwargs)
        keys = cached_function.get_candidate_keys(store, args, kwargs)
        for key, key_hash in *keys, *self._variants.list_other_keys(store, args, kwargs):
            had_entry |= yield from self._invalidate_key(store, key, key_hash, arguments)
        return (
            yield from cached_function.tier_adapter.invalidate_keyword_variants(args, kwargs)
        ) or had_entry

    def _invalidate_key(
        self, store: Store, key: Any, key_hash: int, arguments: NamedArguments | None = None
    ) -> Steps[bool]:
        adapter = self.cached_function.tier_adapter
        tag_handle = adapter.make_tag_handle(key, key_hash, (), store, arguments)
        had_entry = yield from adapter.invalidate_key(store, key, key_hash, tag_handle)
        return self.cached_function.remove_alias_key(store, key, key_hash) or had_entry

    def _prepare_keys_for_write(
        self, store: Store, args: Args, kwargs: Kwargs
    ) -> Steps[list[tuple[Any, int]]]:
        """Return the call's key and its variants that have a value, and invalidate the others."""
        cached_function, adapter = self.cached_function, self.cached_function.tier_adapter
        keys = [cached_function.make_key(store, args, kwargs)]
        arguments = partial(get_named_arguments, cached_function.func, args, kwargs)
        adapter.make_tag_handle(*keys[0], (), store, arguments)  # It rejects an unshareable key.
        if self._variants.is_wrapped:  # The other variants may have different results.
            for key, key_hash in self._variants.list_other_keys(store, args, kwargs):
                yield from self._invalidate_key(store, key, key_hash)
            yield from adapter.invalidate_keyword_variants(args, kwargs)
            return keys
        remote_sets = yield from adapter.find_keyword_variants(args, kwargs)
        for key, key_hash in self._variants.list_other_keys(store, args, kwargs, remote_sets):
            is_local = store.peek(key, key_hash, _ABSENT) is not _ABSENT
            if is_local or (
                yield from adapter.has_value(adapter.make_tag_handle(key, key_hash, (), store))
            ):
                keys.append((key, key_hash))
            else:
                yield from self._invalidate_key(store, key, key_hash)
        return keys

    def cache_set(self, value: Any, /, *args: Any, **kwargs: Any) -> None:
        """Store a result for a call, without calling the function.

        Args:
            value: The result to store.
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Raises:
            TypeError: The call's key is not hashable.
        """
        sync_driver.run_steps_sync(self._set_entry(value, args, kwargs))

    async def cache_aset(self, value: Any, /, *args: Any, **kwargs: Any) -> None:
        """Run `cache_set` without blocking the event loop on a shared tier.

        Args:
            value: The result to store.
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Raises:
            TypeError: The call's key is not hashable.
        """
        await run_steps_async(self._set_entry(value, args, kwargs))

    def _set_entry(self, value: Any, args: Args, kwargs: Kwargs) -> Steps[None]:
        cached_function = self.cached_function
        if self._is_uncached:
            return
        if cached_function.is_bypassed():
            yield from self._invalidate_entry(args, kwargs)
            return
        store = cached_function.get_store(args)
        cost = cached_function.compute_value_cost(value)
        keys = yield from self._prepare_keys_for_write(store, args, kwargs)
        keywords = tuple(kwargs)
        if cached_function.options.tags is not None:
            args, kwargs = fill_ignored_arguments(
                cached_function.func, cached_function.options.ignore, args, kwargs
            )
        for key, key_hash in keys:
            tag_handle = cached_function.make_tag_handle(store, key, key_hash, args, kwargs)
            yield from cached_function.tier_adapter.set_value(
                store, key, key_hash, tag_handle, value, cost
            )
            cached_function.remove_alias_key(store, key, key_hash)
        if keywords:
            cached_function.record_keywords(store, keywords)

    def _force_reload(self, args: Args, kwargs: Kwargs) -> Steps[Any]:
        if self.cached_function.is_bypassed():
            yield from self._invalidate_entry(args, kwargs)
            self.cached_function.propagate_declared_tags(args, kwargs)
            return (yield CallStep(self.cached_function.func, args, kwargs))
        store = self.cached_function.get_store(args)
        keys = yield from self._prepare_keys_for_write(store, args, kwargs)
        return (
            yield from single_flight.force_reload(self.cached_function, store, keys, args, kwargs)
        )

    @property
    def _is_uncached(self) -> bool:
        return self.cached_function.options.is_uncached

    def cache_refresh(self, /, *args: Any, **kwargs: Any) -> Any:
        """Call the function now and store its result. Other callers get the old value meanwhile.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            The function's result. Its exceptions propagate.
        """
        if self._is_uncached:
            return self.cached_function.func(*args, **kwargs)
        return sync_driver.run_steps_sync(self._force_reload(args, kwargs))

    async def _refresh_async(self, /, *args: Any, **kwargs: Any) -> Any:
        """Call the function now and store its result. Other callers get the old value meanwhile.

        Args:
            *args: The call's positional arguments.
            **kwargs: The call's keyword arguments.

        Returns:
            The function's result. Its exceptions propagate.
        """
        if self._is_uncached:
            return await self.cached_function.func(*args, **kwargs)
        return await run_steps_async(self._force_reload(args, kwargs))

    async def cache_close(self, *instance: object, wait: bool = False) -> None:
        """Cancel an async function's loads and reloads in flight. The cache stays usable.

        Args:
            *instance: The instance, for an `olecar_method` accessed through its class.
            wait: Wait for them to finish instead of cancelling them.
        """
        from olecache._loading import aio

        if len(instance) == 1 + (self.cached_function.store is None):  # `wait` is positional.
            instance, wait = instance[:-1], bool(instance[-1])
        await aio.close_loads(self._get_store(instance), wait=wait)


def get_function_store(function: Any) -> Store | None:
    """Return the store of a cached function or bound method, or None if it is neither."""
    if not isinstance(methods := getattr(function, "_controls", None), CacheMethods):
        return None
    return methods.cached_function.get_store(
        (function.__self__,) if hasattr(function, "__self__") else ()
    )
