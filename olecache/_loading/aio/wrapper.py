"""The wrapper that replaces a cached coroutine function, and the fast path of an awaited miss."""

from __future__ import annotations

import asyncio
import inspect
import sys
from asyncio import _get_running_loop, current_task
from collections.abc import Callable, Coroutine
from typing import Any

from olecache._engine.process_flags import COLLECTS_TAGS, MAY_BYPASS, flags
from olecache._engine.protocols import Store, current_scope
from olecache._engine.tag_index import make_tag_handle_from_result
from olecache._engine.watched_tiers import watched_tiers
from olecache._loading import single_flight
from olecache._loading.aio.driver import run_steps_async, validate_event_loop
from olecache._loading.aio.inline_runner import HAS_CANCEL_COUNT, InlineRunner
from olecache._loading.aio.runner import get_current_runner, runners_by_loop
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._loading.fast_miss import (
    begin_fast_miss,
    can_take_fast_path,
    fail_fast_miss,
    finish_fast_miss,
)
from olecache._loading.tier_adapter import NO_VALUE
from olecache._support.process_local import ProcessLocal

#: Each nested miss adds several frames to the stack. By default, a recursion that is deeper than
#: this continues in a new task, so that caching it cannot exceed the recursion limit.
MAX_INLINE_DEPTH = 50


def create_async_wrapper(
    cached_function: CachedFunction, reducer: Any
) -> Callable[..., Coroutine[Any, Any, Any]]:
    """Return the coroutine function that replaces `cached_function.func`."""
    default_key_store = cached_function.store if cached_function.uses_default_key else None
    typed, has_tier = cached_function.options.typed, cached_function.tier_adapter.stores_values
    # Closure variables, because cloudpickle would copy the globals that the wrapper names.
    process_flags, may_bypass = flags, MAY_BYPASS
    hooks = ProcessLocal(handle_miss=handle_async_miss, no_value=NO_VALUE)

    async def wrapper(*args: Any, **kwargs: Any) -> Any:
        if process_flags[may_bypass] and hooks is not None and cached_function.is_bypassed():
            cached_function.propagate_declared_tags(args, kwargs)
            return await cached_function.func(*args, **kwargs)
        store = default_key_store
        if store is not None:
            try:
                found = store.lookup_call(args, kwargs, typed)
            except TypeError as error:
                cached_function.annotate_hash_error(error, args, kwargs)
                raise
        elif cached_function is None:  # A cloudpickled copy: see `_decorators.serialization`.
            return await reducer(*args, **kwargs)
        else:
            store = cached_function.get_store(args)
            found = store.lookup(*cached_function.make_key(store, args, kwargs))
        if type(found) is not store.load_type:
            return found
        if has_tier:
            tier_adapter = cached_function.tier_adapter
            value = await tier_adapter.read_value_async(cached_function, found, args, kwargs)
            if value is not hooks.no_value:
                return value
        # The name is reused, so that an error's traceback does not keep the load alive.
        found = hooks.handle_miss(cached_function, store, found, args, kwargs)
        return await found

    return wrapper


def mark_coroutine_function(wrapper: Any) -> None:
    """Set the markers by which an object that copies the wrapper's `__dict__` counts as async."""
    if sys.version_info < (3, 14):
        wrapper._is_coroutine = asyncio.coroutines._is_coroutine  # type: ignore[attr-defined]
    if sys.version_info >= (3, 12):
        inspect.markcoroutinefunction(wrapper)


async def handle_async_miss(
    cached_function: CachedFunction, store: Store, load: Any, args: Args, kwargs: Kwargs
) -> Any:
    """Return the value for a caller whose lookup returned `load`.

    An uncontended miss with simple options needs no job, task, future or event loop iteration.
    """
    loop: Any = _get_running_loop()
    options = cached_function.options
    inline = options.settings.inline
    is_too_deep = inline is None and current_scope.get() is not None and _is_too_deep()
    if (
        store.has_fast_misses
        and inline is not False
        and not (is_too_deep or load.is_stale or cached_function.tier_adapter.stores_values)
        and (not watched_tiers or can_take_fast_path())
        and id(loop) in runners_by_loop
        and (task := current_task(loop)) is not None
    ):
        if options.tags is not None:
            tags = options.tags(*args, **kwargs)
            load.tag_handle = make_tag_handle_from_result(store, load.key, load.hash, tags)
        runner = load.context = InlineRunner(store, loop, task, inline is None)
        runner.load, load.loop, start_time = load, loop, 0.0
        try:
            claimed = store.claim_load(load, False)
            if claimed is load:
                runner.enter_call()
                if kwargs:
                    cached_function.record_keywords(store, kwargs)
                if options.cost is not None or flags[COLLECTS_TAGS]:
                    start_time = begin_fast_miss(cached_function, store, load)
                call = cached_function.func(*args, **kwargs)
                value = await (call if HAS_CANCEL_COUNT else runner.watch_cancellation(call))
                if runner.was_cancelled():
                    fail_fast_miss(cached_function, store, load, None)
                else:
                    finish_fast_miss(cached_function, store, load, value, start_time)
                return value
        except BaseException as error:
            # An error that a cancellation may have caused is not shared.
            was_cancelled = runner.is_detached or runner.was_cancelled()
            fail_fast_miss(cached_function, store, load, None if was_cancelled else error)
            load = claimed = task = None  # The error's traceback refers to this frame.
            raise
        finally:
            runner.exit_call()
        if type(claimed) is not store.load_type:
            return claimed
        load.context = claimed = task = None
    validate_event_loop(cached_function)
    # The name is reused, so that an error's traceback does not keep the load alive.
    load = run_steps_async(single_flight.handle_miss(cached_function, store, load, args, kwargs))
    return await (_run_in_new_task(load) if is_too_deep else load)


def _is_too_deep() -> bool:
    runner = get_current_runner()
    return runner is not None and runner.inline_depth >= MAX_INLINE_DEPTH


async def _run_in_new_task(miss: Coroutine[Any, Any, Any]) -> Any:
    async def run_on_empty_stack() -> Any:
        await asyncio.sleep(0)  # An eager task runs on its caller's stack until it waits.
        return await miss

    try:
        return await asyncio.create_task(run_on_empty_stack())
    finally:
        miss.close()  # The task may have been cancelled before it started.
