"""Collects the strings, paths and libraries that a call refers to, for its manifest."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

from olecache._memoize import opaque_objects
from olecache._memoize.dependencies import DependencySnapshot
from olecache._memoize.digest_tags import PROJECT_ROOT
from olecache._memoize.introspection import (
    SCALARS,
    get_instance_dict,
    get_library_name,
    get_loaded_class,
    get_package_name,
    has_type,
    is_cached_function,
    is_olecache_cache,
)
from olecache._memoize.project import ProjectContext, get_module_globals
from olecache._memoize.variable_digests import Opacity, get_opacity
from olecache._support.digest_rules import find_rule

#: Functions that take a directory without reading the files in it.
_PATH_FUNCTIONS = frozenset(
    {"join", "joinpath", "Path", "str", "fspath", "abspath", "realpath", "dirname", "basename"}
    | {"exists", "isdir", "isfile", "makedirs", "mkdir", "listdir", "scandir", "walk", "glob"}
    | {"expanduser", "relpath", "open", "print", "format", "info", "debug", "len", "isinstance"}
)


@dataclass
class References:
    #: The string constants of the reached code, except docstrings.
    constants: set[str] = field(default_factory=set)
    #: Its f-strings, with `*` for each field.
    patterns: set[str] = field(default_factory=set)
    #: What the arguments and the variables hold.
    strings: set[str] = field(default_factory=set)
    paths: set[str] = field(default_factory=set)
    lazy_frames: list[Any] = field(default_factory=list)
    #: The last name of each value that the code passes whole to a library, as in `read(self.root)`.
    passed_names: set[str] = field(default_factory=set)
    #: The constants and patterns passed that way, and the strings and paths with such a name.
    passed: set[str] = field(default_factory=set)
    #: The names of the modules that are not first-party, including the standard library's.
    modules: set[str] = field(default_factory=set)


def collect_references(
    snapshot: DependencySnapshot, arguments: list[Any], project: ProjectContext
) -> References:
    references, modules = References(), set(snapshot.imported_modules)
    excluded_callees = _PATH_FUNCTIONS | {summary.name for summary in snapshot.summaries}
    passed_names = references.passed_names
    for summary in snapshot.summaries:
        passed_names |= {
            name for callee, name in summary.call_arguments if callee not in excluded_callees
        }
        references.constants |= summary.strings - snapshot.docstrings
        references.patterns |= summary.format_patterns
    references.passed |= passed_names & (references.constants | references.patterns)
    variables = (snapshot.variables | snapshot.item_values).items()
    passed = [value for name, value in variables if get_last_word(name) in passed_names]
    classes: dict[int, type] = {}
    lazy_frame_class = get_loaded_class("polars", "LazyFrame")
    for value in iter_reachable([*arguments, *snapshot.values], project, references.strings):
        cls = classes[id(type(value))] = type(value)
        items = value if cls is dict else get_instance_dict(value)
        passed += (items[name] for name in items.keys() & passed_names)
        if issubclass(cls, PurePath):
            references.paths.add(os.fspath(value))
        elif issubclass(cls, str):
            references.strings.add(str.__str__(value))
        elif get_package_name(cls) == "pyarrow":
            references.paths.update(opaque_objects.list_open_files(value))
        elif issubclass(cls, lazy_frame_class):
            references.lazy_frames.append(value)
        elif issubclass(cls, type):
            classes[id(value)] = value
        elif issubclass(cls, ModuleType):
            modules.add(str(get_module_globals(value).get("__name__")))
        elif callable(value) and (name := get_library_name(value, project)):
            modules.add(str(value.__module__ or name))
    references.passed.update(
        os.fspath(value) for value in passed if has_type(value, (str, PurePath))
    )
    modules.update(str(base.__module__) for cls in classes.values() for base in cls.__mro__)
    references.modules = {name for name in modules if not project.is_first_party_module(name)}
    return references


def get_last_word(name: str) -> str:
    """Return the last identifier of a dotted name: "rate" for "job.config['rate']"."""
    return "".join(re.findall(r"\w+", name)[-1:])


def iter_reachable(
    roots: Iterable[Any], project: ProjectContext, strings: set[str] | None = None
) -> Iterator[Any]:
    """Yield the non-scalar objects reachable from `roots`, except inside code, arrays and frames.

    With `strings`, add the reachable strings to it, including those in closures and defaults.
    """
    stack, visited = [list(roots)], {}
    while stack:
        for value in stack.pop():
            if (cls := type(value)) in SCALARS:
                if cls is str and strings is not None:
                    strings.add(value)
            elif id(value) not in visited:
                visited[id(value)] = value
                yield value
                if cls is not FunctionType:
                    stack.append(_get_children(value, project))
                elif strings is not None and project.is_first_party(value):
                    stack.append([value.__closure__, value.__defaults__, value.__kwdefaults__])


def _get_children(value: Any, project: ProjectContext) -> list[Any]:
    cls = type(value)
    if cls is dict:
        return [*value, *value.values()]
    if cls is list or cls is tuple:
        return list(value)
    if is_cached_function(value):
        return [value.__wrapped__]
    if has_type(value, (type, ModuleType, PurePath)) or is_olecache_cache(cls):
        return []
    if found := find_rule(cls):
        key, reducer = found
        return [] if isinstance(key, str) else [reducer(value)]
    if (opacity := get_opacity(value, project)) not in (Opacity.CLIENT, Opacity.WRAPPER):
        return [] if opacity else gc.get_referents(value)
    settings = [setting for _name, setting in opaque_objects.get_settings(value, project)]
    root = project.root_directory
    return [item.replace(PROJECT_ROOT, root, 1) if type(item) is str else item for item in settings]
