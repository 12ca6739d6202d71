"""Cached functions as methods.

An ordinary bound method forwards attribute lookups to its function, so
`instance.method.cache_invalidate(x)` would not receive the instance. These classes pass it. They
derive from `partial`, because its call is implemented in C and `inspect` unwraps it.
"""

from __future__ import annotations

from functools import partial
from types import MethodType
from typing import TYPE_CHECKING, Any

from olecache._decorators.cache_methods import VALUE_FIRST_METHODS

if TYPE_CHECKING:
    from typing_extensions import Self


class CachedMethodDescriptor(partial[Any]):
    """Makes a Python wrapper bind to an instance as the native wrapper does."""

    _is_olecache_object = True  # Excludes it from byte budgets.
    __module__ = "functools"  # pydantic uses this to tell a cached method from a field.

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else BoundCachedMethod(self, instance)

    def __reduce_ex__(self, protocol: object) -> Any:
        return vars(self)["_travel"].reduce(self, protocol)

    @property
    def _stand_in(self) -> Any:
        return vars(self)["_travel"].get_proxy(self)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<cached {self.func!r}>"


class BoundCachedMethod(partial[Any]):
    """A bound cached method, whose `cache_*` methods are bound to the instance too."""

    __slots__ = ("__func__", "__self__")
    __func__: Any
    __self__: Any

    def __new__(cls, wrapper: Any, instance: object) -> Self:
        func = wrapper.func if type(wrapper) is CachedMethodDescriptor else wrapper
        bound = partial.__new__(cls, func, instance)
        bound.__func__ = wrapper
        bound.__self__ = instance
        return bound

    def __get__(self, instance: object, owner: type | None = None) -> Self:
        return self

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return MethodType  # for `inspect.ismethod` and `inspect.signature`
        if name in _UNFORWARDED_ATTRIBUTES:
            return partial.__getattribute__(self, name)
        wrapper = self.__func__
        attribute = getattr(wrapper, name)
        if name in wrapper._controls.instance_method_names:
            return partial(attribute, self.__self__)
        if name in VALUE_FIRST_METHODS:
            return lambda value, /, *args, **kwargs: attribute(
                value, self.__self__, *args, **kwargs
            )
        return attribute

    def __eq__(self, other: object) -> bool:
        if type(other) is not BoundCachedMethod:
            return NotImplemented
        return self.__func__ is other.__func__ and self.__self__ is other.__self__

    def __hash__(self) -> int:
        return hash((id(self.__func__), id(self.__self__)))

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.__self__, self.__func__.__name__)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self.__reduce__()

    def __repr__(self) -> str:
        return f"<bound method {getattr(self, '__qualname__', '?')} of {self.__self__!r}>"


_UNFORWARDED_ATTRIBUTES = frozenset(
    {"__func__", "__self__", "__call__", "__deepcopy__", "__copy__", "__reduce__", "__reduce_ex__"}
    | {"__eq__", "__ne__", "__hash__", "__repr__", "__get__", "func", "args", "keywords"}
)
