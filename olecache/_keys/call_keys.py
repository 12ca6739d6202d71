"""Builds the default cache key from a call's arguments, and explains unhashable arguments."""

from __future__ import annotations

import dataclasses
import enum
import inspect
import sys
from collections.abc import Callable
from typing import Any


class _Marker(enum.Enum):
    __module__ = "olecache._engine.arguments"  # The stored name: see `_pickle_compat`.

    KEYWORDS_FOLLOW = 1  # Pickles store the value, and tier keys hash the name.

    __hash__ = object.__hash__  # `Enum.__hash__` is slower, being written in Python.


KEYWORDS_FOLLOW = _Marker.KEYWORDS_FOLLOW


#: These are XORed into a key's hash. Keys with different hashes are never compared, so equal keys
#: of different kinds get separate entries. The first separates a single argument that equals (1, 2)
#: from f(1, 2). The second separates f(1.0) and f(True) from f(1), as `lru_cache` does.
_TUPLE_KEY_SALT, _OTHER_TYPE_SALT = 1, 2


def make_call_key(args: tuple[Any, ...], kwargs: dict[str, Any], typed: bool) -> tuple[Any, int]:
    """Return the key of a call, and the hash under which it is stored.

    A single argument that is not a tuple is its own key. Otherwise the key is a tuple of the
    positional arguments, a marker and each keyword's name and value, and with `typed` the type of
    every argument.
    """
    key = args
    if kwargs:
        key += (KEYWORDS_FOLLOW,)
        for item in kwargs.items():
            key += item
    if typed:
        key = (*key, *map(type, args), *map(type, kwargs.values()))
    elif len(key) == 1 and not issubclass(cls := type(only := key[0]), tuple):
        return only, hash(only) if cls is int or cls is str else hash(only) ^ _OTHER_TYPE_SALT
    return key, hash(key) ^ _TUPLE_KEY_SALT


def get_alias_hash(key_hash: int) -> int:
    """Convert the `make_call_key` hash of f(1) to that of f(1.0), or the reverse."""
    return key_hash ^ _OTHER_TYPE_SALT


def _add_note(error: TypeError, note: str) -> None:
    """Append `note` to the interpreter's "unhashable type" error, once.

    CPython has no exception subclass for it, so its message is the only way to distinguish it from
    an error raised by a user's `__hash__`, which is left unchanged.
    """
    is_from_interpreter = len(error.args) == 1 and str(error).startswith("unhashable type")
    if is_from_interpreter and not hasattr(error, "_has_olecache_note"):
        error.args = (f"{error} ({note})",)
        vars(error)["_has_olecache_note"] = True


def annotate_unhashable_key(error: TypeError, *_context: object) -> None:
    """Extend the message of `error` to say that it concerns a cache key."""
    _add_note(error, "a cache key must be hashable")


def hash_key(key: object) -> int:
    try:
        return hash(key)
    except TypeError as error:
        annotate_unhashable_key(error)
        raise


def _is_unhashable(value: object) -> bool:
    """Return whether `value` is unhashable, without running user code."""
    if type(value).__hash__ is tuple.__hash__ and isinstance(value, tuple):
        return any(map(_is_unhashable, value))
    return type(value).__hash__ is None


def is_array(value: object) -> bool:
    """Return whether `value` is a numpy array, without importing numpy."""
    return isinstance(value, getattr(sys.modules.get("numpy"), "ndarray", ()))


def get_record_fields(value: Any) -> dict[str, Any] | None:
    """Return the fields of an instance of a dataclass, of attrs or of pydantic, or else None."""
    cls = type(value)
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    elif hasattr(cls, "__attrs_attrs__"):
        names = [field.name for field in cls.__attrs_attrs__]
    elif issubclass(cls, getattr(sys.modules.get("pydantic.main"), "BaseModel", ())):
        return dict(iter(value))  # Includes extra fields.
    else:
        return None
    return {name: getattr(value, name) for name in names if hasattr(value, name)}


def can_freeze(value: object, depth: int = 20) -> bool:
    """Return whether `keys.frozen` can convert `value` to a hashable key."""
    if type(value).__hash__ is None and (fields := get_record_fields(value)) is not None:
        value = fields
    if isinstance(value, (tuple, list, dict)):
        items = value.values() if isinstance(value, dict) else value
        return depth > 0 and all(can_freeze(item, depth - 1) for item in items)
    return (
        type(value).__hash__ is not None or isinstance(value, (set, bytearray)) or is_array(value)
    )


def get_signature(func: Callable[..., Any]) -> inspect.Signature:
    """Return the signature without evaluating annotations, which may be unresolvable."""
    if sys.version_info >= (3, 14):
        import annotationlib  # `inspect` has imported it.

        return inspect.signature(func, annotation_format=annotationlib.Format.STRING)
    return inspect.signature(func)


def get_named_arguments(
    func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> list[tuple[str, Any]]:
    """Return (label, value) for each argument, where the label names it in error messages."""
    try:
        parameters = list(get_signature(func).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    names = [repr(item.name) for item in parameters if item.kind <= item.POSITIONAL_OR_KEYWORD]
    names += map(str, range(len(names) + 1, len(args) + 1))
    named = [*zip(names, args, strict=False), *zip(map(repr, kwargs), kwargs.values(), strict=True)]
    return [(f"argument {name}", value) for name, value in named]


def annotate_unhashable_argument(
    error: TypeError, func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> None:
    """Extend the message of `error` with the unhashable argument, the function and a hint."""
    # Report the last one, because a per-instance cache never hashes the instance.
    unhashable = [
        (name, value)
        for name, value in get_named_arguments(func, args, kwargs)
        if _is_unhashable(value)
    ]
    argument, value = unhashable[-1] if unhashable else ("an argument", object())
    hint = "key= takes a function from the arguments to something hashable"
    if unhashable and can_freeze(value):
        hint = "key=olecache.keys.frozen accepts containers"
    function = getattr(func, "__qualname__", "the cached function")
    _add_note(error, f"{argument} of {function}; {hint}")
