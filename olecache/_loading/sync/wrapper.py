"""The wrapper that replaces a cached sync function, on either engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from olecache import _engine
from olecache._engine.process_flags import MAY_BYPASS, flags
from olecache._engine.protocols import LRU_CACHE_WRAPPER
from olecache._engine.watched_tiers import watched_tiers
from olecache._loading.cached_function import CachedFunction, WrapperHooks
from olecache._loading.fast_miss import can_take_fast_path
from olecache._support.process_local import ProcessLocal


def create_sync_wrapper(
    cached_function: CachedFunction, hooks: WrapperHooks, reducer: Any = None
) -> Callable[..., Any]:
    """Return the callable that replaces a sync function.

    It serves hits and uncontended misses itself, and calls `hooks` for everything else.
    """
    options, store = cached_function.options, cached_function.store
    if not _engine.is_native(options.settings):
        return _create_python_wrapper(cached_function, hooks, reducer)
    get_store, estimator = cached_function.get_instance_store, cached_function.cost_estimator
    wrapper: Callable[..., Any] = _engine.native_module.Wrapper(
        cached_function.func,
        get_store if store is None else store,
        getattr(get_store, "attribute", None),
        options.key,
        options.cost if callable(options.cost) else None,
        None if estimator is None else estimator.clock,
        options.tags,
        cached_function.keyword_sets,
        hooks,
        options.typed,
        options.as_functools,
        options.has_fast_misses,
    )
    return wrapper


def _create_python_wrapper(
    cached_function: CachedFunction, hooks: WrapperHooks, reducer: Any
) -> Callable[..., Any]:
    func, options = cached_function.func, cached_function.options
    typed, has_tags, has_fast_misses = (
        options.typed,
        options.tags is not None,
        options.has_fast_misses,
    )
    default_key_store: Any = cached_function.store if cached_function.uses_default_key else None
    # A single argument of these types is its own key, so most calls skip `make_call_key`.
    self_key_types = () if typed else (int, str)

    # Closure variables, because cloudpickle would copy the globals that the wrapper names.
    process_flags, may_bypass = flags, MAY_BYPASS
    local = ProcessLocal(watched_tiers=watched_tiers, can_take_fast_path=can_take_fast_path)

    # It calls `func` directly, because each frame here reduces the possible recursion depth.
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if process_flags[may_bypass] and hooks is not None and hooks.is_bypassed():
            return hooks.call_bypassed(*args, **kwargs)
        store = default_key_store
        if store is None:
            if cached_function is None:  # A cloudpickled copy: see `_decorators.serialization`.
                return reducer(*args, **kwargs)
            store = cached_function.get_store(args)
            key, key_hash = cached_function.make_key(store, args, kwargs)
        elif len(args) == 1 and not kwargs and type(key := args[0]) in self_key_types:
            key_hash = hash(key)
        else:
            try:
                key, key_hash = store.make_call_key(args, kwargs, typed)
            except TypeError as error:
                cached_function.annotate_hash_error(error, args, kwargs)
                raise
        load = store.lookup(key, key_hash)
        if type(load) is not store.load_type:
            return load
        is_fast_miss = (
            has_fast_misses
            and not load.is_stale
            and (not local.watched_tiers or local.can_take_fast_path())
        )
        try:
            if is_fast_miss:
                if has_tags:
                    load.tag_handle = cached_function.make_tag_handle(
                        store, key, key_hash, args, kwargs
                    )
                claimed = store.claim_load(load)
                if claimed is load:
                    if kwargs:
                        cached_function.record_keywords(store, kwargs)
                    start_time = hooks.begin_fast_miss(store, load)
                    value = func(*args, **kwargs)
                    hooks.finish_fast_miss(store, load, value, start_time)
                    return value
                if type(claimed) is not store.load_type:
                    return claimed
                is_fast_miss = False
            return hooks.handle_slow_miss(store, load, *args, **kwargs)
        except BaseException as error:
            try:
                if is_fast_miss:
                    hooks.fail_fast_miss(store, load, error)
            except BaseException:
                if not load.done:  # At the recursion limit, only attributes can be set.
                    load.error, load.traceback = error, error.__traceback__
                    load.done = True
                raise
            load = claimed = None  # The error's traceback refers to this frame.
            raise

    return _FunctoolsWrapper(wrapper, hooks.bind_method) if options.as_functools else wrapper


class _FunctoolsWrapper:
    """Reports the class of a `functools.lru_cache` wrapper, which a function object cannot."""

    __module__ = "functools"
    # `__call__` is a slot that holds the wrapper function, so a call adds no frame.
    __slots__ = ("__call__", "__dict__", "__weakref__", "_bind")
    __call__: Callable[..., Any]
    __qualname__: str

    def __init__(self, wrapper: Callable[..., Any], bind: Callable[[Any, object], Any]) -> None:
        self.__call__, self._bind = wrapper, bind

    @property  # type: ignore[misc]
    def __class__(self) -> type[Any]:
        return LRU_CACHE_WRAPPER

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else self._bind(self, instance)

    def __reduce__(self) -> str:
        """Pickle by name. `copy` then returns the same object."""
        return self.__qualname__
