"""How a cached function is pickled.

`pickle` stores a function by name. cloudpickle serializes one that the receiver cannot import by
value: its code, closure and attributes. The receiver may have another engine or a later release, so
our internal objects are never serialized. Each wrapper has a `FunctionReducer`, which unpickles as
a new cached function, and the rest of its closure unpickles as None. A wrapper that finds None
forwards its calls to that new function.

cloudpickle serializes only Python functions by value. So a wrapper of another type pickles as a
Python proxy function: `pickle` finds the proxy by name, and cloudpickle serializes it by value.

Stored pickles contain these names, which must not change: `olecache._arrive`, `olecache._unpack`,
and a wrapper's attributes `_stand_in` (the proxy), `_travel` (the reducer) and `_controls` (the
`CacheMethods`).
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

#: The first pickle protocol that resolves an attribute of a function by its dotted name.
_DOTTED_NAME_PROTOCOL = 4


class FunctionReducer:
    """Pickles as a call of a public decorator, with its options, on the original function."""

    __slots__ = ("_arguments", "_get_extra_globals", "_pickles_by_name", "_proxies")

    def __init__(
        self,
        func: Any,
        decorator: str,
        options: dict[str, Any],
        *,
        pickles_by_name: bool = False,
        get_extra_globals: Callable[[], dict[str, Any]] = dict,
    ) -> None:
        """`get_extra_globals` returns globals that a copy needs but its code does not name."""
        self._get_extra_globals = get_extra_globals
        self._arguments, self._pickles_by_name = (func, decorator, options), pickles_by_name
        self._proxies: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        if extra_globals := self._get_extra_globals():
            state = extra_globals, None, None, restore_globals
            return rebuild_cached_function, self._arguments, *state
        return rebuild_cached_function, self._arguments

    def reduce(self, wrapper: Any, protocol: int) -> Any:
        """Return the result of `wrapper.__reduce_ex__`."""
        if protocol >= _DOTTED_NAME_PROTOCOL and self._needs_proxy(wrapper):
            return rebuild_cached_function, (self.get_proxy(wrapper),)
        return wrapper.__qualname__

    def _needs_proxy(self, wrapper: Any) -> bool:
        name = getattr(wrapper, "__qualname__", None)
        if self._pickles_by_name or name is None:
            return False
        return "<" in name or wrapper.__module__ in ("__main__", "__mp_main__")

    def get_proxy(self, wrapper: Any) -> Any:
        """Return the proxy of `wrapper`, or raise `AttributeError` if it pickles by name."""
        if not self._needs_proxy(wrapper):
            raise AttributeError("_stand_in")
        if not self._proxies:
            reducer: Any = self

            def proxy(*args: Any, **kwargs: Any) -> Any:
                return reducer(*args, **kwargs)

            functools.update_wrapper(proxy, wrapper)
            vars(proxy).update(vars(wrapper))  # Restores the wrapper's `__wrapped__`.
            proxy.__qualname__ = f"{wrapper.__qualname__}._stand_in"
            self._proxies.append(proxy)
        return self._proxies[0]  # Racing threads all get the same proxy.


def rebuild_cached_function(func: Any, decorator: str | None = None, options: Any = None) -> Any:
    """Unpickle a cached function. Stored pickles fix this function's parameters."""
    if decorator is not None:
        return getattr(sys.modules["olecache"], decorator)(**options)(func)
    # `func` is a proxy. If it was found by name, return its wrapper. A copied proxy works as is.
    owner: Any = sys.modules.get(func.__module__)
    for name in func.__qualname__.split(".")[:-1]:
        owner = getattr(owner, name, None)
    return owner if getattr(owner, "_stand_in", None) is func else func


def restore_globals(function: Any, extra_globals: dict[str, Any]) -> None:
    """Add `extra_globals` to an unpickled function's globals, keeping existing names."""
    scope = getattr(inspect.unwrap(function), "__globals__", {})
    scope.update(extra_globals | scope)


rebuild_cached_function.__module__, rebuild_cached_function.__qualname__ = "olecache", "_arrive"
restore_globals.__module__, restore_globals.__qualname__ = "olecache", "_unpack"


def get_changed_options(decorator: Any, variables: dict[str, Any], **more: Any) -> dict[str, Any]:
    """Return the arguments that differ from a decorator's defaults for its keywords."""
    defaults = decorator.__kwdefaults__
    return {
        name: variables[name] for name in defaults if variables[name] is not defaults[name]
    } | more
