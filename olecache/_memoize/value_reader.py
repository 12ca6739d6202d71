"""Digests the value of a variable, and registers it for change detection.

A small container or object is read item by item, so that the items can be watched by identity, and
one of them can be ignored or replaced. Any other value is a leaf, which is digested whole: once if
it is immutable, and otherwise at every call.
"""

from __future__ import annotations

import enum
import functools
import os
import pickle
import re
import typing
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path, PurePath
from types import (
    BuiltinFunctionType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

from olecache._memoize import digest_tags, introspection, opaque_objects, random_state
from olecache._memoize.access_paths import DICT_TYPES, PathSegment
from olecache._memoize.dependencies import DependencySnapshot, TargetFunction
from olecache._memoize.digests import NO_CONTENTS, Replacements, combine_digests
from olecache._memoize.introspection import (
    MISSING,
    SCALARS,
    Slot,
    get_instance_attribute,
    get_package_name,
    has_type,
)
from olecache._memoize.variable_digests import (
    DigestContext,
    Opacity,
    VariableDigester,
    get_opacity,
    has_reducer,
    is_settings_provider,
)

#: A container is read item by item up to this length and depth.
_MAX_ITEM_COUNT, _MAX_DEPTH = 64, 4
#: A container of scalars is watched by identity up to this length.
_MAX_WATCHED_LENGTH = 512
_IMMUTABLE_TYPES = (enum.Enum, frozenset, range, complex, re.Pattern, BuiltinFunctionType)
_IMMUTABLE_PACKAGES = frozenset(
    {"typing", "typing_extensions", "datetime", "decimal", "fractions", "zoneinfo", "operator"}
    | {"logging", "_thread", "threading"}
)
_IMMUTABLE_NAMES = re.compile("GenericAlias|UnionType|ufunc|object|_tuplegetter|.*_descriptor")
#: Callables that consist entirely of these read-only attributes.
_CALLABLE_FIELDS: dict[type, tuple[str, ...]] = {
    property: ("fget", "fset", "fdel"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
}
_PICKLE_METHODS = ("__reduce__", "__reduce_ex__", "__getstate__")


class ValueReader:
    def __init__(
        self,
        target: TargetFunction,
        snapshot: DependencySnapshot,
        replacements: Replacements,
        name_definition: Callable[[Any], str],
        budget: float | None,
    ) -> None:
        self._target, self._project, self._snapshot = target, target.project, snapshot
        self._replacements, self._get_definition_name = replacements, name_definition
        self._ignored_slots, self._ignored_modules, names = target.ignore_rules.resolve_variables()
        self._unresolved_names, self.unmatched_names = frozenset(names), names
        #: Keeps each value alive with its digest, so that its `id` is not reused.
        self._digests: dict[tuple[int, int], tuple[Any, bytes]] = {}
        self._ancestor_ids: list[int] = []
        self.is_in_closure = False
        #: The first-party objects that were read attribute by attribute.
        self.instances: list[PathSegment] = []
        #: By `id`, the environment and Django's settings, if the code holds them as a whole.
        self.settings_providers: dict[int, object] = {}
        self.generators: dict[int, Any] = {}
        self.iterator_names: dict[int, str] = {}
        self.visited_slots: set[Slot] = set()
        digests = target.generator_digests
        self.context = DigestContext(self._project, name_definition, replacements, digests)
        self._immutable_digester = VariableDigester(budget, self.context)
        self.digester = VariableDigester(budget, self.context)

    def is_ignored(self, name: str, slot: Slot | None = None) -> bool:
        if not self._target.ignore_rules.variables:
            return False
        matches = [
            module for module in self._ignored_modules if f"{name}.".startswith(f"{module}.")
        ]
        matches += self._unresolved_names & {name.partition(".")[2]}
        if is_ignored := bool(matches) or slot in self._ignored_slots:
            self.unmatched_names.difference_update(matches)
            self._snapshot.skipped[name] = "ignored"
        return is_ignored

    def read_segment(self, segment: PathSegment, depth: int = 0) -> bytes | None:
        """Return the digest of the segment's value, or None if it is unset or omitted."""
        if self.is_ignored(segment.name, segment.slot):
            return None
        self.visited_slots.add(segment.slot)
        value = self._replacements.get(id(segment.owner), {}).get(segment.key, segment.value)
        if value is MISSING or value is NO_CONTENTS:
            return None if value is MISSING else b""
        if not introspection.is_code(value):
            (self._snapshot.item_values if depth else self._snapshot.variables)[segment.name] = (
                value
            )
        return self.read_value(value, segment.name, depth)

    def read_value(self, value: Any, name: str, depth: int = 0) -> bytes:
        cls = type(value)
        if cls in SCALARS:
            if cls is str:
                self._snapshot.values.append(value)
                value = self._project.make_portable_path(value) if os.sep in value else value
            return sha256(pickle.dumps(value, 4)).digest()
        if introspection.is_cached_function(value):
            if type(function := introspection.get_wrapper_chain(value)[-1]) is FunctionType:
                self._snapshot.cache_fillers.append(function.__code__)
                self._snapshot.cached_functions[name] = value
            return self.read_value(value.__wrapped__, name, depth)
        if is_settings_provider(value):
            return self.read_leaf(value, name, is_mutable=False)
        if library_name := introspection.get_library_name(value, self._project):
            self._snapshot.values.append(value)
            return library_name.encode()
        if issubclass(cls, (FunctionType, type, ModuleType)):
            return self._get_definition_name(value).encode("utf-8", "surrogatepass")
        if id(value) in self._ancestor_ids:
            return digest_tags.BACK_REFERENCE % self._ancestor_ids.index(id(value))
        if (id(value), depth) not in self._digests:
            self._ancestor_ids.append(id(value))
            digest = self._read_contents(PathSegment(name, None, None, value), depth)
            self._ancestor_ids.pop()
            self._digests[id(value), depth] = value, digest
        return self._digests[id(value), depth][1]

    def read_annotation(self, annotation: Any, name: str) -> bytes:
        """A generic type is read by its arguments, which is faster than digesting it as a leaf."""
        if (origin := typing.get_origin(annotation)) is not None:
            items = origin, *typing.get_args(annotation)
            return combine_digests([self.read_annotation(item, name) for item in items])
        if type(annotation) in SCALARS or introspection.is_code(annotation):
            return self.read_value(annotation, name)
        return self.read_leaf(annotation, name, is_mutable=False)

    def _read_contents(self, segment: PathSegment, depth: int) -> bytes:
        value, cls, detector = segment.value, type(segment.value), self._snapshot.detector
        digests = [cls.__name__.encode()]
        if cls in _CALLABLE_FIELDS:
            fields = (getattr(value, field) for field in _CALLABLE_FIELDS[cls])
            digests += (self.read_value(field, segment.name, depth) for field in fields)
            return combine_digests(digests)
        has_replacements = id(value) in self._replacements
        if has_replacements or depth < _MAX_DEPTH:
            is_mapping = cls in DICT_TYPES or cls is MappingProxyType
            is_container = is_mapping or cls is list or cls is tuple
            is_small = is_container and (has_replacements or len(value) <= _MAX_ITEM_COUNT)
            if is_small and not is_mapping:
                items = dict(enumerate(detector.watch_contents(value) if cls is list else value))
                return combine_digests([*digests, self._read_items(segment, items, depth)])
            if is_small and all(type(key) in SCALARS or has_type(key, type) for key in list(value)):
                items = detector.watch_mapping(value)
                factory = getattr(value, "default_factory", None)
                digests.append(self.read_value(factory, segment.name, depth))
                return combine_digests([*digests, self._read_items(segment, items, depth)])
            if self._has_only_attributes(value):
                return self._read_attributes(segment, depth)
        return self.read_leaf(value, segment.name, is_mutable=not self._watch_leaf(value))

    def _read_items(self, segment: PathSegment, items: dict[Any, Any], depth: int) -> bytes:
        digests: list[bytes] = []
        for key, item in items.items():
            if digest := self.read_segment(segment.make_child(f"[{key!r}]", key, item), depth + 1):
                digests += self.read_value(key, segment.name), digest
        return combine_digests(digests)

    def _has_only_attributes(self, value: Any) -> bool:
        """Return whether no C base or pickle hook gives `value` state beyond its attributes."""
        cls = type(value)
        for base in cls.__mro__[:-1] if cls is not SimpleNamespace else ():
            members = vars(base)
            has_attributes = "__slots__" in members or base.__dictoffset__ != 0
            has_native_new = has_type(members.get("__new__"), BuiltinFunctionType)
            is_python = "__module__" in members and has_attributes and not has_native_new
            if not is_python or any(name in members for name in _PICKLE_METHODS):
                return False
        is_special = has_reducer(cls) or introspection.is_olecache_cache(cls) or _is_immutable(cls)
        return not (is_special or get_opacity(value, self._project))

    def _read_attributes(self, segment: PathSegment, depth: int) -> bytes:
        value, cls, detector = segment.value, type(segment.value), self._snapshot.detector
        attributes = {}
        if introspection.get_class_attribute(cls, "__dict__") is not MISSING:
            detector.watch_attribute(value, "__dict__")
            attributes = detector.watch_mapping(introspection.get_instance_dict(value))
        detector.watch_attribute(value, "__class__")
        for base in cls.__mro__:
            for name, member in vars(base).items():
                if type(member) is MemberDescriptorType and not name.startswith("__"):
                    attributes[name] = detector.watch_call(get_instance_attribute, value, name)
        if is_first_party := self._project.is_first_party(cls):
            self.instances.append(segment)
        digests = [self.read_value(cls, segment.name)]
        attributes = introspection.strip_cache_attributes(cls, attributes)
        for name in sorted(attributes, key=str):
            # The cached properties of a first-party object are lazy variables.
            if not is_first_party and introspection.is_cached_property(cls, name):
                continue
            child = segment.make_child(f".{name}", name, attributes[name])
            if digest := self.read_segment(child, depth + 1):
                digests += str(name).encode(), digest
        return combine_digests(digests)

    def _watch_leaf(self, value: Any) -> bool:
        """Watch `value` by identity if possible. Return whether it needs no rehashing."""
        cls = type(value)
        if cls not in (list, tuple, set, dict):
            return _is_immutable(cls) or introspection.is_olecache_cache(cls)
        views = [value, value.values()] if cls is dict else [value]
        if cls is not tuple and len(value) > _MAX_WATCHED_LENGTH:
            return False
        if not all(SCALARS.issuperset(map(type, view)) for view in views):
            return False
        for view in views if cls is not tuple else ():
            self._snapshot.detector.watch_contents(view)
        return True

    def read_leaf(self, value: Any, name: str, *, is_mutable: bool) -> bytes:
        if (id(value), -1) in self._digests:
            return self._digests[id(value), -1][1]
        snapshot, is_in_closure = self._snapshot, self.is_in_closure
        digester = self.digester if is_mutable else self._immutable_digester
        snapshot.values.append(value)
        # With `version=`, variables are read only for their paths, libraries and generators.
        if self._target.has_version and not (is_in_closure or random_state.is_generator(value)):
            snapshot.values += map(Path, opaque_objects.list_open_files(value))
            return b""
        (opaque_values := digester.opaque_values).clear()
        digest = snapshot.digest_variable(digester, name, value)
        self._digests[id(value), -1] = value, digest
        self.generators |= digester.generators
        snapshot.has_path |= digester.has_path
        if is_mutable:
            snapshot.rehashed_values.append((name, value, digest))
        if reasons := "; ".join(dict.fromkeys(opacity.value for _, opacity in opaque_values)):
            snapshot.skipped[name] = ("" if opaque_values[0][0] is value else "in part: ") + reasons
        for item, opacity in opaque_values:
            for file in opaque_objects.list_open_files(item):  # Its digest has only its class.
                snapshot.values.append(Path(file))
                if not self._target.has_version:
                    location = self._project.make_portable_path(file)
                    snapshot.indirect_entries.setdefault(name, []).append(os.fsencode(location))
            is_builtin = get_package_name(type(item)) in ("builtins", "itertools")
            if opacity is Opacity.NAMESPACE:
                self.settings_providers[id(item)] = item
            elif opacity is Opacity.ITERATOR and is_builtin:
                self.iterator_names[id(item)] = name
            elif self.is_in_closure and opaque_objects.is_connection(type(item)):
                snapshot.connections.setdefault(name, []).append(item)
        return digest


def _is_immutable(cls: type) -> bool:
    package = get_package_name(cls)
    if issubclass(cls, _IMMUTABLE_TYPES) or package in _IMMUTABLE_PACKAGES:
        return True
    if issubclass(cls, PurePath):  # The digest of a relative `Path` includes the working directory.
        return not issubclass(cls, Path)
    is_builtin = package in ("builtins", "types", "numpy", "collections", "_collections")
    return is_builtin and bool(_IMMUTABLE_NAMES.fullmatch(cls.__name__))
