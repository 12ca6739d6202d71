"""Digests the value of a variable. It evaluates nothing lazy, and accepts undigestible objects.

A function, class or module is digested as its qualified name, and reported to the dependency scan.
"""

from __future__ import annotations

import enum
import os
import weakref
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from olecache._memoize import digest_tags as tags
from olecache._memoize import opaque_objects, random_state
from olecache._memoize.digests import LenientDigester, Replacements
from olecache._memoize.introspection import (
    MISSING,
    get_class_attribute,
    get_instance_attribute,
    get_instance_dict,
    get_loaded_class,
    get_package_name,
    get_type_definition,
    has_type,
)
from olecache._memoize.opaque_objects import CONTAINER_PACKAGES
from olecache._memoize.project import ProjectContext
from olecache._support.digest_rules import find_rule

#: The original, since a test can patch `os.getenv`.
GETENV = os.getenv
_MAX_GENERATORS = 1000
#: A mock's behavior cannot be digested, so each gets a token that no other mock has in any run.
_mock_tokens: weakref.WeakKeyDictionary[type, bytes] = weakref.WeakKeyDictionary()


class Opacity(enum.Enum):
    """Why an object is not digested by its contents. `cache_explain` reports the value."""

    NAMESPACE = "a namespace: only the variables that the code names are in the key"
    MOCK = "a mock: it shares no result with any other object"
    ITERATOR = "an iterator or a file: only its class is in the key"
    UNDIGESTIBLE = "cannot be digested: only its class is in the key"
    LAZY = "a lazy object: only its class and its factory are in the key"
    WRAPPER = "a library's wrapper: its internal state is not in the key"
    CLIENT = "a client: only its class and its settings are in the key, without credentials"


def is_mock(value: object) -> bool:
    return has_type(value, get_loaded_class("unittest.mock", "NonCallableMock"))


def is_django_settings(value: object) -> bool:
    return has_type(value, get_loaded_class("django.conf", "LazySettings"))


def is_settings_provider(value: object) -> bool:
    """Such a value is never digested whole: only the settings that the code names are."""
    return value is os.environ or value is GETENV or is_django_settings(value)


def get_opacity(value: object, project: ProjectContext) -> Opacity | None:
    """Return None if `value` is digested by its contents."""
    cls = type(value)
    if is_settings_provider(value):
        return Opacity.NAMESPACE
    if is_mock(value):
        return Opacity.MOCK
    if type(get_class_attribute(cls, "__class__")) is property:
        return Opacity.LAZY
    if project.is_first_party(cls):
        return None
    if get_class_attribute(cls, "__next__") is not MISSING:
        return Opacity.ITERATOR
    if get_package_name(cls) in (*CONTAINER_PACKAGES, "typing") or issubclass(cls, type):
        return None
    if opaque_objects.is_digested_by_class(cls):
        return Opacity.UNDIGESTIBLE
    is_descriptor = get_class_attribute(cls, "__get__") is not MISSING
    if is_descriptor or get_instance_attribute(value, "__wrapped__") is not MISSING:
        return Opacity.WRAPPER
    return Opacity.CLIENT if opaque_objects.contains_resource(value) else None


class DigestContext(NamedTuple):
    project: ProjectContext
    #: Returns the name of a function, class, module or type alias, and reports it to the scan.
    name_definition: Callable[[Any], str]
    replacements: Replacements
    #: By `id`, each random generator with the digest that it had when it was first read. The
    #: version uses that digest, so it survives a draw. The rest of the key has the current state.
    generator_digests: dict[int, tuple[Any, bytes]] | None


class VariableDigester(LenientDigester):
    includes_read_state = False

    def __init__(self, budget: float | None, context: DigestContext) -> None:
        super().__init__(budget, context.project, context.replacements)
        self._context = context
        #: The visited objects that were not digested by their contents.
        self.opaque_values: list[tuple[Any, Opacity]] = []

    def digest_object(self, value: Any) -> bytes:
        digests = self._context.generator_digests
        if digests is None or not random_state.is_generator(value):
            return super().digest_object(value)
        self.generators[id(value)] = value
        self.digest_object(type(value))  # Reports a first-party subclass to the scan.
        if (entry := digests.get(id(value))) is None:
            if len(digests) >= _MAX_GENERATORS:
                digests.clear()
            digester = VariableDigester(None, self._context._replace(generator_digests=None))
            digester.includes_read_state = True
            entry = digests[id(value)] = value, digester.compute_digest(value)
        return entry[1]

    def reduce_value(self, value: Any) -> tuple[Any, ...]:
        cls = type(value)
        if is_settings_provider(value):
            self.opaque_values.append((value, Opacity.NAMESPACE))
        if get_type_definition(value):
            self._context.name_definition(value)
        if cls.__name__ == "ForwardRef" and get_package_name(cls) == "typing":
            return tags.FORWARD_REFERENCE, value.__forward_arg__
        if reducer := _find_variable_reducer(cls):
            return tags.DECLARED, cls, reducer(value)
        return super().reduce_value(value)

    def reduce_definition(self, definition: Any) -> tuple[Any, ...]:
        tag = tags.MODULE if has_type(definition, ModuleType) else tags.CLASS
        is_function = type(definition) is FunctionType
        return tags.FUNCTION if is_function else tag, self._context.name_definition(definition)

    def reduce_path(self, path: Path, *, is_variable: bool = True) -> tuple[Any, ...]:
        return super().reduce_path(path, is_variable=is_variable)

    def reduce_instance(self, value: Any) -> tuple[Any, ...]:
        cls, opacity = type(value), get_opacity(value, self.project)
        if opacity is None:
            return super().reduce_instance(value)
        self.opaque_values.append((value, opacity))
        if opacity is Opacity.MOCK:
            token = _mock_tokens.setdefault(cls, os.urandom(16))
            return tags.MOCK, token, list(_iter_mock_setup(value))
        attributes = list(get_instance_dict(value).items())
        patched = [(name, attribute) for name, attribute in attributes if is_mock(attribute)]
        if opacity in (Opacity.NAMESPACE, Opacity.ITERATOR, Opacity.UNDIGESTIBLE):
            return tags.UNDIGESTIBLE, cls, *patched, *opaque_objects.get_session_settings(value)
        sources = [get_instance_attribute(value, name) for name in ("__wrapped__", "_setupfunc")]
        settings = opaque_objects.get_settings(value, self.project)
        return tags.SETTINGS, cls, sources, settings, *patched

    def reduce_undigestible(self, value: Any) -> tuple[Any, ...]:
        cls = type(value)
        if find_rule(cls):  # It holds data, so a key with only its class would give stale hits.
            raise TypeError(f"the reducer for {cls.__qualname__} raised an exception")
        if self.project.is_first_party(cls) and (attributes := get_instance_dict(value)):
            return tags.ATTRIBUTES, cls, dict(self._apply_replacements(value, attributes))
        if issubclass(cls, Mapping) and get_package_name(cls) in CONTAINER_PACKAGES:
            return tags.ITEMS, cls, dict(value)
        if issubclass(cls, (property, staticmethod, classmethod)):
            names = "fget", "fset", "fdel", "__func__"
            return tags.DESCRIPTOR, cls, [get_instance_attribute(value, name) for name in names]
        if cls is not object:
            self.opaque_values.append((value, Opacity.UNDIGESTIBLE))
        return tags.UNDIGESTIBLE, cls, opaque_objects.get_settings(value, self.project)


def _find_variable_reducer(cls: type) -> Callable[[Any], Any] | None:
    names = (f"{get_package_name(base)}.{base.__name__}" for base in cls.__mro__)
    return next(filter(None, map(_VARIABLE_REDUCERS.get, names)), None)


def has_reducer(cls: type) -> bool:
    return bool(find_rule(cls) or _find_variable_reducer(cls)) or issubclass(cls, Path)


def _iter_mock_setup(mock: Any, path: str = "", depth: int = 8) -> Iterator[tuple[str, Any]]:
    """Yield the return values and side effects of `mock` and its children.

    The public attributes create children when read, so this reads private ones. A test covers them.
    """
    attributes = get_instance_dict(mock)
    setup = {name: attributes.get(f"_mock_{name}") for name in ("return_value", "side_effect")}
    for name, value in (setup | attributes.get("_mock_children", {})).items():
        if is_mock(value):
            yield from _iter_mock_setup(value, f"{path}.{name}", depth - 1) if depth else ()
        elif name in setup and value is not None and get_package_name(type(value)) != "unittest":
            yield f"{path}.{name}", value


def _reduce_queryset(queryset: Any) -> tuple[Any, ...]:
    try:
        sql = queryset.query.sql_with_params()
    except Exception as error:  # Django raises for a query that cannot match any row.
        sql = type(error).__name__
    return queryset.model, sql


def _reduce_table(table: Any) -> list[Any]:
    columns = table.columns
    return [
        (column.name, repr(column.type), getattr(column.default, "arg", None)) for column in columns
    ]


def _reduce_random_state(generator: Any) -> Any:
    return None if random_state.is_numpy_global(generator) else random_state.get_state(generator)


def _reduce_descriptor(descriptor: Any) -> list[Any]:
    names = "func", "args", "keywords", "dispatcher"
    return [get_instance_attribute(descriptor, name) for name in names]


#: For variables only. Pickling these would run a query, fail, or differ between runs.
_VARIABLE_REDUCERS: dict[str, Callable[[Any], Any]] = {
    "django.QuerySet": _reduce_queryset,
    "sqlalchemy.Table": _reduce_table,
    "numpy.RandomState": _reduce_random_state,
    "_struct.Struct": lambda layout: layout.format,
    "re.Match": lambda match: (match.re, match.string, match.span()),
    "sqlite3.Row": lambda row: (row.keys(), tuple(row)),
    **dict.fromkeys(["builtins.dict_keys", "builtins.dict_values", "builtins.dict_items"], list),
    "functools.cached_property": _reduce_descriptor,
    "functools.partialmethod": _reduce_descriptor,
    "functools.singledispatchmethod": _reduce_descriptor,
}
