"""How 0.2.0 reduced a function or a class, without its comments, line numbers or path."""

from __future__ import annotations

import dataclasses
import enum
import inspect
import sys
import weakref
from collections.abc import Callable, Iterator
from hashlib import sha256
from pathlib import Path
from types import CellType, CodeType, FunctionType
from typing import Any

from olecache._support.pickles import get_field_names

#: By `id`, since a metaclass may compare classes in its own way: the docstring and the digest.
_classes: dict[int, tuple[object, bytes]] = {}


def get_module_name(name: Any) -> str:
    """A script has the name that importing it would give it."""
    if name not in ("__main__", "__mp_main__"):
        return str(name)
    module = sys.modules.get(name)
    if (spec := getattr(module, "__spec__", None)) and spec.name != "__main__":
        return str(spec.name)
    file = getattr(module, "__file__", None) or "<"
    return "__main__" if file.startswith("<") else Path(file).stem


def get_qualified_name(definition: Any) -> str:
    return f"{get_module_name(definition.__module__)}.{definition.__qualname__}"


def is_cached_function(value: object) -> bool:
    """Such a wrapper is digested as the function that it wraps."""
    attributes = getattr(value, "__dict__", None) if callable(value) else None
    if not isinstance(attributes, dict) or "__wrapped__" not in attributes:
        return False
    # A wrapper above a cached function has copied its attributes.
    below = attributes["__wrapped__"]
    return hasattr(value, "cache_info") and getattr(below, "cache_info", None) != value.cache_info


def get_cell_contents(cell: CellType) -> tuple[Any, ...]:
    try:
        return (cell.cell_contents,)
    except ValueError:  # The variable has not been given a value.
        return ()


def reduce_function(function: FunctionType) -> tuple[Any, ...]:
    """Return its name, docstring, code digest and defaults, but not its closure."""
    code, defaults = digest_code(function.__code__), function.__defaults__
    return get_qualified_name(function), function.__doc__, code, defaults, function.__kwdefaults__


def digest_code(code: CodeType) -> bytes:
    parts = (
        code.co_code,
        getattr(code, "co_exceptiontable", b""),
        (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount),
        code.co_flags & ~inspect.CO_NESTED,
        (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars),
        _normalize_constant(code.co_consts),
    )
    return sha256(ascii(parts).encode()).digest()


def _normalize_constant(value: object) -> object:
    """Return something whose `repr` is the same in every process."""
    if isinstance(value, CodeType):
        return ["code", digest_code(value)]
    if isinstance(value, frozenset):
        return ["set", *sorted(ascii(_normalize_constant(item)) for item in value)]
    if type(value) is int:  # Python refuses to write a very long one in decimal.
        return ["int", hex(value)]
    return tuple(map(_normalize_constant, value)) if isinstance(value, tuple) else value


def iter_names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names in `code` and its nested code."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from iter_names(constant)


def reduce_class(cls: type) -> tuple[Any, ...]:
    """Return its name, docstring, and fields with their types, defaults and descriptions."""
    if str(cls.__module__).partition(".")[0] in sys.stdlib_module_names and not _has_fields(cls):
        return (get_qualified_name(cls),)
    docstring = cls.__doc__ if isinstance(cls.__doc__, str) else None
    details: Any = getattr(cls, "model_fields", None)
    if dataclasses.is_dataclass(cls):
        details = [(f.default, f.default_factory, f.metadata) for f in dataclasses.fields(cls)]
        if docstring and docstring.startswith(f"{cls.__name__}("):  # `dataclass` generated it.
            docstring = None
    elif issubclass(cls, enum.Enum):
        details = {name: member.value for name, member in cls.__members__.items()}
    elif not isinstance(details, dict):
        details = None
    annotations = [_get_annotations(base) for base in cls.__mro__]
    return get_qualified_name(cls), docstring, get_field_names(cls), details, annotations


def _has_fields(cls: type) -> bool:
    """A class that is made by a call may claim the module of the function that made it."""
    return dataclasses.is_dataclass(cls) or hasattr(cls, "model_fields")


def _get_annotations(cls: type) -> dict[str, Any]:
    try:
        annotations = inspect.get_annotations(cls)
    except Exception:  # Some can be resolved only by a type checker.
        return {}
    return {name: item for name, item in annotations.items() if not name.startswith("_")}


def get_cached_digest(cls: type, make: Callable[[type], bytes]) -> bytes:
    """Each instance asks for its class's digest, so that is made once for each docstring."""
    docstring = vars(cls).get("__doc__")
    known_docstring, digest = _classes.get(id(cls), (None, b""))
    if not digest:
        weakref.finalize(cls, _classes.pop, id(cls), None).atexit = False
    if not digest or known_docstring is not docstring:
        _classes[id(cls)] = docstring, (digest := make(cls))
    return digest
