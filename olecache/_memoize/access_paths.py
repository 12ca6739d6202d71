"""Resolves a variable use to the value that it refers to now.

An access path starts at a variable and follows constant accessors, as in `config.rates["tea"]`. It
ends at the first accessor whose result only running code could determine.
"""

from __future__ import annotations

import builtins
import collections
import importlib
import importlib.util
import os
import sys
import threading
import types
from collections.abc import Iterator, Set
from contextvars import ContextVar
from itertools import takewhile
from operator import attrgetter
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

from olecache._memoize import digest_tags
from olecache._memoize.dependencies import DependencySnapshot
from olecache._memoize.instructions import DYNAMIC, Accessor, AccessType, VariableScope, VariableUse
from olecache._memoize.introspection import (
    MISSING,
    SCALARS,
    Slot,
    get_cell_value,
    get_class_attribute,
    get_closure_cells,
    get_instance_attribute,
    get_instance_dict,
    get_package_name,
    has_type,
    is_private_name,
)
from olecache._memoize.project import (
    Namespace,
    ProjectContext,
    get_importable_name,
    get_module_globals,
)
from olecache._memoize.variable_digests import (
    GETENV,
    is_django_settings,
    is_mock,
    is_settings_provider,
)

#: Replaces the value of a library attribute that is in the key by name only.
LIBRARY_VALUE: Any = object()
#: These look up a key as `dict` does. A subclass can override `get` or `__contains__`.
DICT_TYPES = (dict, collections.defaultdict, collections.OrderedDict, collections.Counter)
#: With these, an attribute that is not stored does not exist. Another C getter could compute it.
_DEFAULT_GETTERS = [
    get_class_attribute(cls, "__getattribute__")
    for cls in (object, FunctionType, types.SimpleNamespace)
]
_LAZY_IMPORT_TYPE = getattr(types, "LazyImportType", None)


class PathSegment(NamedTuple):
    """A variable, attribute or item. `owner` is a namespace, a cell or any other object."""

    name: str
    owner: Any
    key: Any
    value: Any
    #: Whether its name, or an earlier segment's within the same variable, starts with "_".
    is_private: bool = False

    @property
    def slot(self) -> Slot:
        return id(self.owner), self.key

    def make_child(self, suffix: str, key: Any, value: Any) -> PathSegment:
        is_private = self.is_private or is_private_name(key)
        return PathSegment(self.name + suffix, self.value, key, value, is_private)


class AccessPath(NamedTuple):
    segments: list[PathSegment]
    unresolved: tuple[Accessor, ...]


class AccessPathResolver:
    """Resolves access paths, and registers each segment with the snapshot's change detector."""

    def __init__(self, project: ProjectContext, snapshot: DependencySnapshot) -> None:
        self._project, self._snapshot, self._detector = project, snapshot, snapshot.detector

    def resolve_use(self, use: VariableUse, function: FunctionType, name: str) -> AccessPath:
        """`name` is the qualified name of `function`, which contains `use`."""
        if use.scope is VariableScope.CELL:
            cell = get_closure_cells(function)[use.name]
            if get_cell_value(cell) is MISSING:
                value = self._detector.watch_call(get_cell_value, cell)
            else:
                value = self._detector.watch_attribute(cell, "cell_contents")
            root = PathSegment(f"{name}.{use.name}", cell, "", value, is_private_name(use.name))
        elif use.scope is VariableScope.IMPORT:
            root = self._resolve_import(use, function.__globals__)
        else:
            root = self.resolve_global(function.__globals__, use.name)
            if root.value is MISSING and use.name in vars(builtins):
                value = self._detector.watch_item(vars(builtins), use.name)
                if type(value) in SCALARS or self._is_patch(value):
                    root = root._replace(value=value)
        return self.resolve_accessors([root], use)

    def resolve_global(self, namespace: Namespace, name: str) -> PathSegment:
        module = get_importable_name(namespace)
        value: Any = module.rpartition(".")[0] if name == "__package__" else module
        if name not in ("__name__", "__file__", "__package__"):  # Those depend on how it is run.
            value = self._detector.watch_item(namespace, name)
        if type(value) is _LAZY_IMPORT_TYPE:
            try:
                value = value.resolve()
            except Exception:
                value = digest_tags.FAILED_IMPORT
        return PathSegment(f"{module}.{name}", namespace, name, value, is_private_name(name))

    def resolve_accessors(self, prefix: list[PathSegment], use: VariableUse) -> AccessPath:
        """Apply the accessors of `use` to the last segment of `prefix`."""
        segments = list(prefix)
        for index, (is_attribute, key) in enumerate(use.accessors):
            parent = segments[-1]
            if not is_attribute:
                # A write can create the item, so it applies to the container as a whole.
                has_default = type(parent.value) in (collections.defaultdict, collections.Counter)
                segment = None if has_default and use.is_write else self._resolve_item(parent, key)
            elif parent.value is os.environ or has_type(parent.value, dict):
                is_lookup = key == "get" and index == len(use.accessors) - 1
                segment = self._resolve_item(parent, use.constant_argument) if is_lookup else None
            else:
                segment = self._resolve_attribute(parent, key, use)
            if segment is None:
                return AccessPath(segments, use.accessors[index:])
            segments.append(segment)
        if segments[-1].value is GETENV and type(use.constant_argument) is str:
            segments.append(self.resolve_environment(use.constant_argument))
        return AccessPath(segments, ())

    def _resolve_item(self, parent: PathSegment, key: Any) -> PathSegment | None:
        owner = parent.value
        if owner is os.environ and type(key) is str:
            return self.resolve_environment(key)
        if owner is sys.argv and type(key) is int and key >= 0:
            value = self._detector.watch_call(_get_argument, key)
        elif type(owner) in DICT_TYPES and key is not DYNAMIC:
            value = self._detector.watch_item(owner, key)
            if value is MISSING and type(owner) is collections.defaultdict:
                return None
        else:
            return None
        return parent.make_child(f"[{key!r}]", key, value)

    def resolve_environment(self, name: str) -> PathSegment:
        environment = self._detector.watch_item(vars(os), "environ")
        if (value := self._find_patch(environment, ["get"])) is MISSING:
            value = self._detector.watch_call(environment.get, name, MISSING)
        return PathSegment(f"os.environ[{name!r}]", environment, name, value)

    def resolve_django_setting(self, settings: object, name: str) -> PathSegment:
        value = self._detector.watch_call(_get_django_setting, settings, name)
        return PathSegment(f"django.conf.settings.{name}", settings, name, value)

    def _resolve_attribute(
        self, parent: PathSegment, key: str, use: VariableUse
    ) -> PathSegment | None:
        owner, cls, detector = parent.value, type(parent.value), self._detector
        if issubclass(cls, ModuleType):
            return self._resolve_module_attribute(parent, key, use)
        if issubclass(cls, type):
            if self._project.is_first_party(owner):  # The scan watches the whole class.
                name = f"{self._project.get_qualified_name(owner)}.{key}"
                value = get_class_attribute(owner, key)
                return PathSegment(name, owner, key, value, is_private_name(key))
            value = detector.watch_call(get_class_attribute, owner, key)
            return parent.make_child(f".{key}", key, value) if self._is_patch(value) else None
        if issubclass(cls, ContextVar) and key == "get":
            return parent.make_child(".get", key, detector.watch_call(_get_context_value, owner))
        if is_django_settings(owner) and key.isupper():
            return self.resolve_django_setting(owner, key)
        member = get_class_attribute(cls, key)
        is_descriptor = get_class_attribute(type(member), "__get__") is not MISSING
        if (is_descriptor and type(member) is not MemberDescriptorType) or is_mock(owner):
            return None
        if issubclass(cls, threading.local):  # The owner is the current thread's dict.
            attributes = detector.watch_call(vars, owner)
            value = detector.watch_item(attributes, key)
            name = f"{parent.name}.{key}"
            return PathSegment(name, attributes, key, member if value is MISSING else value, True)
        getter = get_class_attribute(cls, "__getattribute__")
        fallback = get_class_attribute(cls, "__getattr__")
        is_first_party_fallback = type(fallback) is FunctionType and self._project.is_first_party(
            fallback
        )
        if is_first_party_fallback or type(getter) is FunctionType:
            return None
        if key in (attributes := get_instance_dict(owner)):
            detector.watch_attribute(owner, "__dict__")
            value = detector.watch_item(attributes, key)
        elif member is MISSING and fallback is not MISSING:
            return None
        else:
            value = detector.watch_call(_get_static_attribute, owner, key)
            may_be_computed = value is MISSING and getter not in _DEFAULT_GETTERS
            if may_be_computed and use.access is AccessType.READ:
                return None
        return parent.make_child(f".{key}", key, value)

    def _resolve_module_attribute(
        self, parent: PathSegment, key: str, use: VariableUse
    ) -> PathSegment | None:
        namespace, project = get_module_globals(parent.value), self._project
        if project.is_first_party_namespace(namespace):
            segment = self.resolve_global(namespace, key)
            return None if segment.value is MISSING and "__getattr__" in namespace else segment
        name = f"{namespace.get('__name__')}.{key}"
        value = self._detector.watch_item(namespace, key)
        # A library that the function imports itself may not be loaded yet. So a library's value is
        # read only if it is certain to exist already, or if a test has patched it.
        is_loaded = use.scope is not VariableScope.IMPORT and (
            type(parent.owner) is not dict or project.is_first_party_namespace(parent.owner)
        )
        is_standard = name.partition(".")[0] in sys.stdlib_module_names
        is_simple = type(value) in SCALARS or value is sys.argv or (is_standard and callable(value))
        methods = [method for is_attribute, method in use.accessors[1:] if is_attribute]
        members = (self._detector.watch_call(get_class_attribute, value, name) for name in methods)
        is_patched = any(map(self._is_patch, [value, *(members if has_type(value, type) else ())]))
        if not ((is_loaded and is_simple) or has_type(value, ModuleType) or is_patched):
            if not (value is MISSING or callable(value)):
                self._snapshot.skipped[name] = "a library's variable: only its name is in the key"
            value = LIBRARY_VALUE
        return PathSegment(name, namespace, key, value)

    def _resolve_import(self, use: VariableUse, namespace: Namespace) -> PathSegment:
        """Import the module if it is first-party. A library is never imported."""
        name, is_from = use.name.removesuffix(":"), not use.name.endswith(":")
        try:
            name = importlib.util.resolve_name(name, namespace.get("__package__"))
            self._snapshot.imported_modules.add(name)
            if self._project.is_first_party_module(name):
                members = vars(importlib.import_module(name))
                if is_from and use.accessors and "__path__" in members:
                    submodule = f"{name}.{use.accessors[0].key}"
                    if use.accessors[0].key not in members and importlib.util.find_spec(submodule):
                        importlib.import_module(submodule)
        except (Exception, SystemExit) as error:
            reason = f"its import raises {type(error).__name__}: only its name is in the key"
            self._snapshot.skipped[name] = reason
        name = name if is_from else name.partition(".")[0]
        return PathSegment(name, sys.modules, name, self._detector.watch_item(sys.modules, name))

    # Attributes of libraries that a test has patched

    def find_patched_method(self, path: AccessPath) -> PathSegment | None:
        """Find a patch in the unresolved accessors of `path`, such as `client.chat.create`.

        Built-in methods cannot be patched. A mock and a first-party class are digested anyway.
        """
        last, cls = path.segments[-1], type(path.segments[-1].value)
        names = [key for _, key in takewhile(attrgetter("is_attribute"), path.unresolved)]
        is_patchable = names and get_package_name(cls) not in ("builtins", "unittest")
        if not is_patchable or self._project.is_first_party(cls):
            return None
        if (patch := self._find_patch(last.value, names)) is MISSING:
            return None
        return PathSegment(".".join([last.name, *names]), last.value, names[0], patch)

    def iter_patched_members(self, cls: type, names: Set[str]) -> Iterator[PathSegment]:
        """Yield the patched methods among `names` of the third-party class `cls`."""
        prefix = self._project.get_qualified_name(cls)
        bases = (base for base in cls.__mro__ if get_package_name(base) != "builtins")
        for name in sorted({name for base in bases for name in names & vars(base).keys()}):
            value = self._detector.watch_call(get_class_attribute, cls, name)
            if self._is_patched_method(value):
                yield PathSegment(f"{prefix}.{name}", cls, name, value)

    def _find_patch(self, value: Any, names: list[str]) -> Any:
        """Follow the attributes `names` to a patch, or return `MISSING`."""
        for name in names:
            if value is not MISSING and not is_mock(value):
                value = self._detector.watch_call(_get_static_attribute, value, name)
        return value if self._is_patched_method(value) else MISSING

    def _is_patched_method(self, value: Any) -> bool:
        return is_mock(value) or (type(value) is FunctionType and self._is_patch(value))

    def _is_patch(self, value: Any) -> bool:
        """Return whether `value`, found in a library, must be read rather than named."""
        if is_settings_provider(value):
            return True
        if has_type(value, (staticmethod, classmethod)):
            value = value.__func__
        if type(value) is FunctionType:
            return self._project.is_first_party(value) or is_mock(vars(value).get("mock"))
        cls = value if has_type(value, type) else type(value)
        return is_mock(value) or self._project.is_first_party(cls)


def _get_argument(index: int) -> Any:
    return sys.argv[index] if index < len(sys.argv) else MISSING


def _get_static_attribute(owner: object, name: str) -> Any:
    value, member = get_instance_attribute(owner, name), get_class_attribute(type(owner), name)
    return member if value is MISSING and type(member) is not MemberDescriptorType else value


def _get_context_value(variable: ContextVar[Any]) -> Any:
    try:
        return variable.get()
    except LookupError:
        return MISSING


def _get_django_setting(settings: Any, name: str) -> Any:
    try:
        return getattr(settings, name, MISSING)
    except Exception:  # Django is not configured.
        return MISSING
