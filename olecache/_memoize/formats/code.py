"""The code that 0.2.0 followed from a function or a class, within one module.

It is scanned once, into a `CodeSnapshot`. Each call then checks that the names still refer to the
same objects, and reads the current values of the upper-case constants.
"""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterator, Mapping
from types import CellType, FunctionType, MethodType
from typing import Any, NamedTuple

from olecache._memoize.digests import UndigestibleError
from olecache._memoize.formats import definitions
from olecache._memoize.formats.digests import Digester, LenientDigester

Namespace = dict[str, Any]
#: By each cell's `id`: the cell, and the digest of what it held when it was first read.
InitialValues = dict[int, tuple[CellType, bytes]]

_SCALARS = frozenset({type(None), bool, int, float, str, bytes})
_PLAIN_TYPES = numbers.Number, str, bytes, tuple, list, dict, set, frozenset, type
#: Wrappers can form a cycle.
_MAX_WRAPPER_DEPTH = 100


def get_wrapper_chain(func: Any) -> list[Any]:
    """Return a callable and each one under it, down to the function that was written."""
    layers = [func]
    while len(layers) < _MAX_WRAPPER_DEPTH:
        if isinstance(func, functools.partial) and "__wrapped__" not in vars(func):
            func = func.func
        elif (
            func := _get_attribute(func, "__func__") or _get_attribute(func, "__wrapped__")
        ) is None:
            break
        layers.append(func)
    return layers


def _get_attribute(value: Any, name: str) -> Any:
    """It bypasses `__getattr__`, with which a proxy or a mock would create the attribute."""
    try:
        return object.__getattribute__(value, name)
    except Exception:
        return None


class _CodeDigester(LenientDigester):
    def __init__(self, initial_values: InitialValues) -> None:
        super().__init__()
        self._initial_values = initial_values

    def get_closure(self, function: FunctionType) -> list[Any]:
        return [self.digest_cell(cell) for cell in function.__closure__ or ()]

    def digest_cell(self, cell: CellType) -> bytes:
        contents = definitions.get_cell_contents(cell)
        if not contents or isinstance(get_wrapper_chain(*contents)[-1], (FunctionType, type)):
            return self.compute_digest(contents)
        if id(cell) not in self._initial_values:
            self._initial_values[id(cell)] = cell, self.compute_digest(contents)
        _cell, digest = self._initial_values[id(cell)]
        return digest


def digest_closures(func: Any) -> bytes:
    """Digest the closures of a function and its wrappers, without those functions themselves."""
    layers, digester = get_wrapper_chain(func), _CodeDigester({})
    digests = [
        digester.digest_cell(cell)
        for layer in layers
        if type(layer) is FunctionType and not definitions.is_cached_function(layer)
        for cell in layer.__closure__ or ()
        if not any(
            get_wrapper_chain(item)[-1] is layers[-1]
            for item in definitions.get_cell_contents(cell)
        )
    ]
    return digester.compute_digest(sorted(digests))


class _PlainDigester(Digester):
    def reduce_value(self, value: Any) -> tuple[Any, ...]:
        if not isinstance(value, _PLAIN_TYPES):
            raise UndigestibleError
        return super().reduce_value(value)


class _Name(NamedTuple):
    """A name in a module or in a class, and the code that it meant, if any."""

    scope: Mapping[str, Any]
    name: str
    code: object = None


class _Body(NamedTuple):
    """The attributes of a function that a code reloader replaces."""

    function: FunctionType
    code: object
    defaults: object


class CodeSnapshot:
    def __init__(self, root: Any, namespace: Namespace, initial_values: InitialValues) -> None:
        self._namespace = namespace
        self._names: list[_Name] = []
        self._constants: list[_Name] = []
        self._bodies: list[_Body] = []
        digester, function_states = _CodeDigester(initial_values), []
        digests = [
            digester.compute_digest(item) for item in get_wrapper_chain(root) if _is_code(item)
        ]
        for definition in digester.definitions:  # Digesting what one names adds to this list.
            if type(definition) is FunctionType:
                self._bodies.append(_Body(definition, definition.__code__, definition.__defaults__))
            if is_in_module(definition, namespace):
                is_class = isinstance(definition, type)
                named = (
                    self._iter_members(definition)
                    if is_class
                    else self._iter_referenced_definitions(definition)
                )
                digests += [digester.compute_digest(item) for item in named]
                if not is_class:
                    function_states.append(definitions.reduce_function(definition))
        self.digest = digester.compute_digest(digests)
        #: The same without what is closed over, in which functions of one version may differ.
        self.version = digester.compute_digest(function_states)

    def _iter_referenced_definitions(self, function: FunctionType) -> Iterator[tuple[str, Any]]:
        for name in dict.fromkeys(definitions.iter_names(function.__code__)):
            if any(item.name == name and item.scope is self._namespace for item in self._names):
                continue
            value = self._track_name(self._namespace, name)
            layers = get_wrapper_chain(value) if callable(value) else []
            # A wrapper that has not copied its function's name has that in its closure.
            if any(is_in_module(item, self._namespace) or _is_local(item) for item in layers):
                yield name, value

    def _iter_members(self, cls: type) -> Iterator[tuple[str, Any]]:
        for name in list(vars(cls)):
            value = self._track_name(vars(cls), name)
            if isinstance(value, property):
                yield name, (value.fget, value.fset)
            elif isinstance(value, (functools.cached_property, functools.partialmethod)):
                yield name, (value.func, getattr(value, "args", 0), getattr(value, "keywords", 0))
            elif _is_definition(innermost := get_wrapper_chain(value)[-1]):
                is_bound = isinstance(value, (classmethod, staticmethod))
                # The methods that `dataclass` or a library has written say nothing new.
                if is_in_module(innermost, self._namespace) and not _is_generated(innermost):
                    yield name, value.__func__ if is_bound else value
            elif not (name.startswith("_") or name.isupper()):
                yield name, _digest_if_plain(value)
        yield "bases", cls.__bases__

    def _track_name(self, scope: Mapping[str, Any], name: str) -> Any:
        value = scope.get(name)
        self._names.append(_Name(scope, name, value if callable(value) else None))
        if name.isupper() and not callable(value):
            self._constants.append(_Name(scope, name))
        return value

    def is_current(self) -> bool:
        for scope, name, code in self._names:
            value = scope.get(name)
            if value is not code and (code is not None or callable(value)):
                return False
        for function, code, defaults in self._bodies:
            if function.__code__ is not code or function.__defaults__ is not defaults:
                return False
        return True

    def list_constants(self) -> list[tuple[str, Any]]:
        """Return each one's name, with a scalar as it is and any other value's digest in a list."""
        found = []
        for scope, name, _code in self._constants:
            value = scope.get(name)
            found.append((name, value if type(value) in _SCALARS else [_digest_if_plain(value)]))
        return found


def _digest_if_plain(value: object) -> bytes | None:
    try:
        return _PlainDigester().compute_digest(value)
    except UndigestibleError:
        return None


def is_in_module(definition: Any, namespace: Namespace) -> bool:
    if type(definition) is FunctionType:
        return definition.__globals__ is namespace
    return isinstance(definition, type) and definition.__module__ == namespace.get("__name__")


def _is_definition(value: object) -> bool:
    return type(value) is FunctionType or isinstance(value, type)


def _is_code(layer: Any) -> bool:
    """A method or a `partial` is not code: its bound state is digested with the arguments."""
    is_wrapper = hasattr(layer, "__wrapped__") and not isinstance(
        layer, (MethodType, functools.partial)
    )
    return is_wrapper or _is_definition(layer)


def _is_local(value: object) -> bool:
    return type(value) is FunctionType and "<locals>" in value.__qualname__


def _is_generated(value: Any) -> bool:
    if type(value) is not FunctionType:
        return False
    return value.__name__.startswith("__annotate") or (
        "__dataclass" in "".join(value.__code__.co_freevars)
    )
