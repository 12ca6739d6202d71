"""Finds the variables that code can reach through a name that is computed at run time.

`getattr(models, name)`, `globals()[name]`, `eval` and `os.getenv(name)` do not identify a variable,
and including every candidate would make such functions miss permanently. So the key includes:

- *named* variables: those of such a module whose names the reached code references, and patches
  under such names on the third-party bases of first-party classes.
- *possible* variables: those of such a module, of the environment or of Django's settings whose
  names occur in a string constant or variable; every function and class of a searched module; and
  the subclasses of first-party classes, if the code calls `__subclasses__`.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Iterator, Set
from itertools import filterfalse
from types import FunctionType
from typing import Any

from olecache._memoize.access_paths import AccessPath, AccessPathResolver, PathSegment
from olecache._memoize.dependencies import DependencySnapshot
from olecache._memoize.instructions import VariableScope, VariableUse
from olecache._memoize.introspection import get_instance_dict, get_loaded_class, is_code
from olecache._memoize.opaque_objects import CREDENTIAL_VARIABLE
from olecache._memoize.project import (
    Namespace,
    ProjectContext,
    get_importable_name,
    get_module_globals,
)
from olecache._memoize.variable_digests import Opacity, is_django_settings
from olecache._support.digest_rules import find_rule

_IMPORT_FUNCTIONS = ("__import__", "import_module")
#: Other functions that import a module by name.
_INDIRECT_IMPORT_FUNCTIONS = ("resolve_name", "import_string", "locate", "spec_from_file_location")
_COMPUTED_NAMES = "it computes some names at run time, and those may be missing from the key"
#: It requires a letter, because a shell stores the last command in `_`.
_SETTING_NAME = re.compile(r"_*[A-Za-z]\w*")
_LAZY_TABLES = ("LazyFrame", "DuckDBPyRelation")
#: The classes on which a project can register an accessor or a namespace.
_EXTENSIBLE_CLASSES = {
    "pandas": ("DataFrame", "Series", "Index"),
    "polars": ("DataFrame", "LazyFrame", "Series", "Expr"),
    "xarray": ("DataArray", "Dataset"),
}


class DynamicLookups:
    def __init__(
        self,
        project: ProjectContext,
        snapshot: DependencySnapshot,
        resolver: AccessPathResolver,
        settings_providers: dict[int, object],
    ) -> None:
        self._project, self._snapshot, self._resolver = project, snapshot, resolver
        self._settings_providers, self._detector = settings_providers, snapshot.detector
        #: By `id`, the namespaces of the modules that are used as a whole.
        self._namespaces: dict[int, Namespace] = {}
        self._searched_ids: set[int] = set()
        self._strings: set[str] = set()
        self._words: set[str] = set()
        #: The first-party classes that the scan has reached.
        self.classes: list[type] = []

    def record_use(
        self, path: AccessPath, use: VariableUse, function: FunctionType, name: str
    ) -> None:
        """Record any lookup that `use` makes. `name` is the qualified name of `function`."""
        last, callee = path.segments[-1], use.method if use.accessors else use.name
        if type(last.value) is FunctionType:  # It can be imported under another name.
            callee = last.value.__name__
        namespace = get_module_globals(last.value) if use.is_searched else {}
        module = use.constant_argument
        self._snapshot.has_dynamic_import |= callee in _INDIRECT_IMPORT_FUNCTIONS
        if callee == "expandvars":
            self._settings_providers[id(os.environ)] = os.environ
        elif last.name == "sys.modules":  # The code may only test for the module: do not import it.
            self._snapshot.skipped[name] = _COMPUTED_NAMES
            if path.unresolved and not path.unresolved[0].is_attribute:
                module = path.unresolved[0].key
            namespace = function.__globals__  # A computed key is usually `__name__`.
            if type(module) is str:
                namespace = get_module_globals(self._detector.watch_item(sys.modules, module))
        elif callee in _IMPORT_FUNCTIONS:
            if type(module) is str and module.replace(".", "_").isidentifier() and module[0] != ".":
                import_use = VariableUse(VariableScope.IMPORT, module)
                path = self._resolver.resolve_use(import_use, function, "")
                namespace = get_module_globals(path.segments[0].value)
            else:
                self._snapshot.has_dynamic_import = True
        elif callee in ("globals", "eval", "exec") and not use.accessors:  # Not `model.eval()`.
            self._snapshot.skipped[name] = _COMPUTED_NAMES
            namespace = function.__globals__
        self.add_namespace(namespace)
        if use.is_searched and id(namespace) in self._namespaces:
            self._searched_ids.add(id(namespace))

    def add_namespace(self, namespace: Namespace) -> None:
        is_new = namespace and id(namespace) not in self._namespaces
        if is_new and self._project.is_first_party_namespace(namespace):
            self._namespaces[id(namespace)] = namespace
            self._detector.watch_contents(namespace)
            self._snapshot.skipped[get_importable_name(namespace)] = Opacity.NAMESPACE.value

    def iter_named(self, names: Set[str]) -> Iterator[PathSegment]:
        """`names` has every name and string constant of the reached code."""
        yield from self._iter_globals(names)
        bases = {id(base): base for cls in self.classes for base in cls.__bases__}
        for base in filterfalse(self._project.is_first_party, bases.values()):
            yield from self._resolver.iter_patched_members(base, names)

    def iter_possible(self, names: Set[str]) -> Iterator[PathSegment]:
        if self._namespaces or self._settings_providers:
            strings, words = self.collect_strings()
            yield from self._iter_globals(words)
            for provider in list(self._settings_providers.values()):
                if is_django_settings(provider):
                    for name in filter(str.isupper, _filter_setting_names(strings | names)):
                        yield self._resolver.resolve_django_setting(provider, name)
                    continue
                self._snapshot.skipped["os.environ"] = Opacity.NAMESPACE.value
                self._detector.watch_call(_join_environment_names)
                # Watching every word would slow hits down, so an unset one must look like a name.
                for name in _filter_setting_names(words | _complete_environment_names(words)):
                    if name in os.environ or (name in strings and name.isupper()):
                        yield self._resolver.resolve_environment(name)
        for namespace in list(self._namespaces.values()):
            is_searched = id(namespace) in self._searched_ids
            for name, value in sorted(namespace.items()) if is_searched else ():
                if is_code(value) and not name.startswith("__"):
                    yield self._resolver.resolve_global(namespace, name)
        # Subclasses are resolved by name: holding one that was redefined would keep it alive.
        for base in list(self.classes) if "__subclasses__" in names else ():
            self._detector.watch_call(_join_subclass_ids, base)
            subclasses: list[type] = type.__subclasses__(base)
            for subclass in filter(self._project.is_first_party, subclasses):
                namespace = self._project.get_namespace(subclass.__module__)
                if (name := subclass.__qualname__.partition(".")[0]) in namespace:
                    yield self._resolver.resolve_global(namespace, name)

    def iter_accessors(self, names: Set[str]) -> Iterator[PathSegment]:
        """Yield the first-party accessors and methods among `names` on data frame classes."""
        for module, class_names in _EXTENSIBLE_CLASSES.items():
            for cls in filter(None, (get_loaded_class(module, name) for name in class_names)):
                for name in sorted(names & vars(cls).keys()):
                    member = vars(cls)[name]
                    values = filter(is_code, [member, *get_instance_dict(member).values()])
                    for value in filter(self._project.is_first_party, values):
                        self._detector.watch_call(vars(cls).get, name)
                        yield PathSegment(f"{module}.{cls.__name__}.{name}", cls, name, value)

    def list_namespaces(self) -> list[Any]:
        providers = self._settings_providers.values()
        has_environment = not all(map(is_django_settings, providers))
        return [*self._namespaces.values(), *[os.environ] * has_environment]

    def collect_strings(self) -> tuple[set[str], set[str]]:
        """Return the strings in the code and variables scanned so far, and the words in them."""
        strings = {value for value in self._snapshot.values if type(value) is str}
        strings.update(*(summary.strings for summary in self._snapshot.summaries))
        self._words |= split_words(strings - self._strings)
        self._strings = strings
        return strings, self._words

    def _iter_globals(self, names: Set[str]) -> Iterator[PathSegment]:
        for namespace in list(self._namespaces.values()):
            for name in sorted(
                name for name in list(namespace) if name in names or name == "__getattr__"
            ):
                if name == "__getattr__" or not name.startswith("__"):
                    yield self._resolver.resolve_global(namespace, name)


def split_words(strings: Iterable[str]) -> frozenset[str]:
    return frozenset(re.findall(r"\w+", " ".join(strings)))


def list_frame_names(namespace: Namespace, words: Set[str]) -> list[str]:
    """Return the `words` that DuckDB or Polars could resolve to a table in `namespace`."""
    classes = {name: type(namespace.get(name)) for name in sorted(words & namespace.keys())}
    return [name for name, cls in classes.items() if find_rule(cls) or cls.__name__ in _LAZY_TABLES]


def find_named_values(snapshot: DependencySnapshot, strings: list[str]) -> dict[str, Any]:
    """Return the variables that the string arguments `strings` name, alone or in a query."""
    values: dict[str, Any] = {}
    for namespace in snapshot.lookup_namespaces:
        values |= {
            name: namespace[name] for name in strings if name.isidentifier() and name in namespace
        }
    for namespace in snapshot.sql_namespaces.values():
        names = list_frame_names(namespace, split_words(strings))
        names += re.findall(r"@(\w+)", " ".join(strings))
        values |= {name: namespace[name] for name in names if name in namespace}
    return {
        name: value
        for name, value in values.items()
        if not (is_code(value) or get_module_globals(value) or CREDENTIAL_VARIABLE.search(name))
    }


def _complete_environment_names(words: Set[str]) -> set[str]:
    """Return the variables that code can name from a prefix or suffix, as in f"APP_{name}"."""
    affixes = tuple(word for word in words if len(word) > 2 and "_" in (word[0], word[-1]))
    return {name for name in os.environ if name.startswith(affixes) or name.endswith(affixes)}


def _filter_setting_names(words: Set[str]) -> list[str]:
    return sorted(filterfalse(CREDENTIAL_VARIABLE.search, filter(_SETTING_NAME.fullmatch, words)))


def _join_environment_names() -> str:
    """Return one string, which `ChangeDetector` compares by value. No name contains "="."""
    return "=".join(os.environ)


def _join_subclass_ids(cls: Any) -> str:
    return str(list(map(id, type.__subclasses__(cls))))
