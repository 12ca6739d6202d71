"""Builds the wrapper of every cached function."""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

from olecache._decorators.cache_methods import CacheMethods
from olecache._decorators.descriptors import BoundCachedMethod, CachedMethodDescriptor
from olecache._decorators.instance_stores import make_instance_store_getter
from olecache._decorators.serialization import FunctionReducer
from olecache._decorators.tags_function import prepare_tags_function
from olecache._loading import run_steps_async, single_flight
from olecache._loading.bypass import read_bypass_setting
from olecache._loading.cached_function import CachedFunction, FunctionOptions
from olecache._loading.null_tier import NULL_TIER
from olecache._loading.store_context import StoreContext
from olecache._loading.sync import driver as sync_driver
from olecache._loading.sync.wrapper import create_sync_wrapper
from olecache._stats.groups import get_group
from olecache._support.process_local import ProcessLocal
from olecache._support.validation import is_async


def build_cached_function(func: Any, options: FunctionOptions, reducer: FunctionReducer) -> Any:
    """Return the public wrapper that caches `func`, with its store and `cache_*` methods."""
    settings = options.settings
    if (is_bypassed := read_bypass_setting()) or options.tags is not None:
        tags = prepare_tags_function(options.tags, func)
        options = options._replace(tags=tags, is_bypassed=is_bypassed)
    # The context references the group, so a method's counts outlive its instances.
    group = get_group(get_qualified_name(func) if settings.name is None else settings.name)
    context = StoreContext(settings, group)
    if options.per_instance:
        cached_function = CachedFunction(
            func,
            options,
            NULL_TIER,
            is_async(func),
            None,
            make_instance_store_getter(func, context),
        )
    else:
        store = context.create_store()
        adapter = (
            NULL_TIER if options.create_tier_adapter is None else options.create_tier_adapter(store)
        )
        cached_function = CachedFunction(func, options, adapter, is_async(func), store)
    return finalize_wrapper(
        create_wrapper(cached_function, reducer), func, CacheMethods(cached_function, reducer)
    )


def create_wrapper(cached_function: CachedFunction, reducer: FunctionReducer | None) -> Any:
    if cached_function.options.is_uncached:
        return _create_uncached_wrapper(cached_function, reducer)
    if cached_function.is_async:
        from olecache._loading import aio

        return aio.create_async_wrapper(cached_function, reducer)
    return create_sync_wrapper(
        cached_function, sync_driver.FunctionHooks(cached_function, BoundCachedMethod), reducer
    )


def finalize_wrapper(wrapper: Any, func: Any, methods: CacheMethods) -> Any:
    """Copy the metadata of `func` to `wrapper`, and attach the `cache_*` methods."""
    functools.update_wrapper(wrapper, func)
    # Use a descriptor only if needed: a function is faster and uses less of the recursion limit.
    if type(wrapper) is FunctionType and (
        methods.cached_function.store is None or can_be_method(func)
    ):
        wrapper = functools.update_wrapper(CachedMethodDescriptor(wrapper), func)
    methods.attach_to_wrapper(wrapper)
    if methods.cached_function.is_async:
        from olecache._loading import aio

        aio.mark_coroutine_function(wrapper)
    return wrapper


def get_qualified_name(func: Any) -> str:
    while isinstance(func, functools.partial) and not hasattr(func, "__qualname__"):
        func = func.func
    named = func if hasattr(func, "__qualname__") else type(func)
    return f"{getattr(named, '__module__', None) or 'builtins'}.{named.__qualname__}"


def can_be_method(func: object) -> bool:
    """Return whether `func` is defined in a class body, or its first parameter is `self`."""
    scope = getattr(func, "__qualname__", "").rpartition(".")[0]
    if scope and not scope.endswith("<locals>"):
        return True
    code = getattr(func, "__code__", None)
    return code is not None and code.co_varnames[:1] == ("self",)


def _create_uncached_wrapper(cached_function: CachedFunction, reducer: Any) -> Callable[..., Any]:
    """Return a wrapper that only counts misses. As in `functools`, it hashes no argument."""
    local = ProcessLocal(run_steps=run_steps_async, call_uncached=single_flight.call_uncached)

    def record_miss(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        cached_function.propagate_declared_tags(args, kwargs)
        store = cached_function.get_store(args)
        store.record_request(store.lookup(None, 0), joined=False)
        return store

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if cached_function is None:  # This is an unpickled copy. See `serialization`.
            return reducer(*args, **kwargs)
        record_miss(args, kwargs)
        return cached_function.func(*args, **kwargs)

    async def async_wrapper(*args: Any, **kwargs: Any) -> Any:
        if cached_function is None:
            return await reducer(*args, **kwargs)
        steps = local.call_uncached(cached_function, record_miss(args, kwargs), args, kwargs)
        return await local.run_steps(steps)

    return async_wrapper if cached_function.is_async else wrapper
