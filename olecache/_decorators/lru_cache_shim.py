"""A replacement for `functools.lru_cache` with exactly its interface, for `olecache run`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any

from olecache._decorators.builder import build_cached_function, get_qualified_name
from olecache._decorators.serialization import FunctionReducer
from olecache._engine.settings import validate_settings
from olecache._loading.cached_function import FunctionOptions
from olecache._stats.groups import CacheGroup, get_group
from olecache._support.validation import is_async

_lru_cache = functools.lru_cache


class LruCacheShim:
    """Creates the decorator, and keeps the groups alive so that no cache's counts are lost."""

    def __init__(self) -> None:
        #: By the function's name and `maxsize`.
        self.groups: dict[tuple[str, int | None], CacheGroup] = {}
        self._names: set[str] = set()
        # Trigger the lazy imports now, so that those modules do not use the shim.
        self._wrap_function(1, False, abs)(0)
        self._wrap_function(1, False, abs).cache_stats()
        self.groups.clear()
        self._names.clear()

    def decorator(self) -> Callable[..., Any]:
        @functools.wraps(_lru_cache)
        def lru_cache(maxsize: Any = 128, typed: Any = False) -> Any:
            if callable(maxsize):
                return self._wrap_function(128, typed, maxsize)
            _lru_cache(maxsize, typed)  # Raises the errors that the program expects.
            size = maxsize if maxsize is None else max(maxsize, 0)
            return lambda user_function: self._wrap_function(size, typed, user_function)

        return lru_cache

    def _wrap_function(self, maxsize: int | None, typed: Any, func: Any) -> Any:
        # Under `lru_cache`, a coroutine function's result is the coroutine.
        if maxsize == 0 or not callable(func) or is_async(func):
            return _lru_cache(maxsize, typed)(func)
        settings = validate_settings(
            maxsize, name=self._get_group(get_qualified_name(func), maxsize).name
        )
        # No single flight: a waiter may hold a lock that the running call needs.
        options = FunctionOptions(settings, bool(typed), single_flight=False, as_functools=True)
        arguments = {"maxsize": maxsize, "typed": bool(typed), "single_flight": False}
        # Pickled by name, because the receiving process may not have olecache.
        wrapper = build_cached_function(
            func, options, FunctionReducer(func, "olecar_cache", arguments, pickles_by_name=True)
        )
        wrapper.cache_info = MethodType(_convert_cache_info, wrapper.cache_info)
        return wrapper

    def _get_group(self, name: str, maxsize: int | None) -> CacheGroup:
        if (name, maxsize) not in self.groups:
            display_name = f"{name} (maxsize={maxsize})" if name in self._names else name
            self._names.add(name)
            self.groups[name, maxsize] = get_group(display_name)
        return self.groups[name, maxsize]


def _convert_cache_info(get_info: Callable[[], Any]) -> Any:
    return functools._CacheInfo(*get_info())
