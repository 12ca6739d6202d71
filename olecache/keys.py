"""Key functions for the decorators' `key=`."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from olecache._keys.call_keys import get_record_fields, get_signature, is_array
from olecache._keys.signature_keys import BySignature, KeyPart
from olecache._keys.wrappers import is_forwarding, iter_wrappers
from olecache._support.digest_rules import RULES

__all__ = ["by_signature", "digest_as", "frozen"]

_T = TypeVar("_T")
#: Hashing a frozen key visits a shared container once per reference to it. This limits the items
#: visited repeatedly, which can grow exponentially with the nesting depth.
_MAX_REPEATED_ITEMS = 5_000_000


def by_signature(func: Callable[..., Any], ignore: Iterable[str] = ()) -> Callable[..., Hashable]:
    """Create a key function that gives equal keys to all equivalent calls of `func`.

    `f(1)`, `f(x=1)` and, if 1 is the default, `f()` share an entry.

    Args:
        func: The function whose signature is used.
        ignore: The names of parameters to exclude from the key, such as a connection or a logger.
            If a decorator on `func` may inject arguments, a positional argument stays in the key
            unless it certainly belongs to an ignored parameter.

    Returns:
        A function for the decorators' `key=`.

    Raises:
        ValueError: `ignore` names an unknown parameter, or `func` has no signature.
    """
    signature = get_signature(func)
    names = frozenset([ignore] if isinstance(ignore, str) else ignore)
    unknown = names - signature.parameters.keys()
    if unknown and not any(
        parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()
    ):
        raise ValueError(
            f"ignore names {', '.join(sorted(map(repr, unknown)))}, "
            f"but the parameters are ({', '.join(signature.parameters)})"
        )
    wrappers = list(iter_wrappers(func))
    is_forwarded = bool(names) and all(map(is_forwarding, wrappers))
    return BySignature(signature, names, bool(wrappers), is_forwarded=is_forwarded)


def digest_as(kind: type[_T], function: Callable[[_T], object]) -> None:
    """Register how `olecar_memoize` digests the instances of a class.

    The rule also applies to subclasses, in arguments and variables, at any depth.

    Args:
        kind: The class. An instance's own class remains part of its digest.
        function: Takes an instance, and returns the value to digest in its place.

    Raises:
        TypeError: `kind` is not a class or is a basic built-in type, or `function` is not callable.
    """
    if not isinstance(kind, type) or not callable(function):
        raise TypeError(f"digest_as takes a class and a function, got {kind!r} and {function!r}")
    if kind in (object, type(None), bool, int, float, str, bytes, list, tuple, dict):
        raise TypeError(f"the rule for {kind.__name__} cannot be changed. Use key= instead")
    RULES[kind] = function


def frozen(*args: Any, **kwargs: Any) -> Hashable:
    """Build a key from the contents of lists, dicts, sets and numpy arrays. Pass it as `key=`.

    An unhashable dataclass, attrs or pydantic instance is represented by its class and fields.
    The order of dict items and of keyword arguments is ignored.

    Args:
        *args: The call's positional arguments.
        **kwargs: The call's keyword arguments.

    Returns:
        The cache key.

    Raises:
        TypeError: The arguments repeat the same containers too often to be hashed.
    """
    freezer = _Freezer()
    return freezer.freeze_value(args), freezer.freeze_value(kwargs)


class _Freezer:
    __slots__ = ("_item_count", "_memo", "_repeated_count")

    def __init__(self) -> None:
        #: By `id`: a container, its frozen form, and the number of items in that.
        self._memo: dict[int, tuple[Any, Any, int]] = {}
        self._item_count = self._repeated_count = 0

    def freeze_value(self, value: Any) -> Any:
        self._item_count += 1
        if isinstance(value, (str, int, float)) and type(value).__hash__ is not None:
            return value
        if id(value) not in self._memo:
            initial_count = self._item_count
            frozen_value = self._convert_value(value)
            self._memo[id(value)] = value, frozen_value, self._item_count - initial_count
            return frozen_value
        _value, frozen_value, item_count = self._memo[id(value)]
        self._item_count += item_count
        self._repeated_count += item_count
        if self._repeated_count > _MAX_REPEATED_ITEMS:
            raise TypeError(
                f"the arguments would unfold to over {_MAX_REPEATED_ITEMS:,} items, because they "
                "repeat the same containers. Use another key=, or olecar_memoize"
            )
        return frozen_value

    def _convert_value(self, value: Any) -> Any:
        freeze = self.freeze_value
        if isinstance(value, tuple) and type(value).__hash__ is tuple.__hash__:
            return tuple(map(freeze, value))
        if type(value).__hash__ is not None:
            try:
                hash(value)
                return value
            except TypeError:  # A frozen dataclass may contain a list.
                pass
        if isinstance(value, list):
            return (KeyPart.LIST, *map(freeze, value))
        if isinstance(value, dict):
            items = zip(value, map(freeze, value.values()), strict=True)
            if isinstance(value, OrderedDict):
                return (KeyPart.ORDERED_DICT, *items)
            return KeyPart.DICT, frozenset(items)
        if is_array(value):
            # The bytes of an array of objects are addresses.
            contents = freeze(value.tolist()) if value.dtype.hasobject else value.tobytes()
            mask = freeze(getattr(value, "mask", None))
            return KeyPart.ARRAY, type(value), value.dtype, value.shape, contents, mask
        if isinstance(value, set):
            return frozenset(value)
        if (fields := get_record_fields(value)) is not None:
            return KeyPart.RECORD, type(value), freeze(fields)
        return bytes(value) if isinstance(value, bytearray) else value
