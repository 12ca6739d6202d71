"""Classifies code as first-party or third-party, and names it the same way in every process.

First-party code is a script, a notebook, any module outside the standard library and the installed
packages, and the package that applied the decorator.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import sys
import weakref
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from olecache._memoize import digest_tags

Namespace = dict[str, Any]

#: The name of a script's module when it is run, and in a `multiprocessing` worker.
MAIN_MODULE_NAMES = ("__main__", "__mp_main__")
_PACKAGE_DIRECTORIES = ("site-packages", "dist-packages")
_PROJECT_MARKERS = ("pyproject.toml", "setup.py", ".git")


def get_module_globals(module: Any) -> Namespace:
    """Return the globals of `module` without loading it if it is lazy, or {} for a non-module."""
    is_module = issubclass(type(module), ModuleType)
    namespace: Namespace = object.__getattribute__(module, "__dict__") if is_module else {}
    return namespace


def get_importable_name(namespace: Namespace) -> str:
    """Return a module's name. For a script, that is the name that importing it would give.

    Only globals that cloudpickle sends with a function are used, so a worker gets the same name.
    """
    name, file = str(namespace.get("__name__", "")), namespace.get("__file__") or "<"
    if name not in MAIN_MODULE_NAMES:
        return name
    if file.startswith("<"):
        return "__main__"
    return _get_script_name(namespace.get("__package__"), file)


@functools.lru_cache(64)
def _get_script_name(package: str | None, file: str) -> str:
    return ".".join(filter(None, [package, Path(file).stem]))


class ProjectContext:
    """The module and the project that define one memoized function."""

    def __init__(self, namespace: Namespace | None = None, decorating_package: str = "") -> None:
        self.namespace: Namespace = {} if namespace is None else namespace
        self.module = str(self.namespace.get("__name__", ""))
        self._decorating_package = decorating_package
        self._first_party_modules: dict[str, bool] = {}
        #: The script's classes that have been named. In a worker they belong to no module.
        self._classes: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()
        #: Returns extra fields for the digest of a `Path`, given whether a variable holds it.
        #: Only the keys of earlier releases have any.
        self.get_path_suffix: Callable[[Path, bool], tuple[Any, ...]] = lambda *_: ()

    def get_namespace(self, module: object) -> Namespace:
        is_script = module in MAIN_MODULE_NAMES and self.module in MAIN_MODULE_NAMES
        if module == self.module or is_script:
            return self.namespace
        return get_module_globals(sys.modules.get(str(module)))

    def get_qualified_name(self, definition: Any) -> str:
        if type(definition) is FunctionType:
            code = definition.__code__
            is_renamed = definition.__name__ != code.co_name  # For example by `functools.wraps`.
            name = code.co_name if is_renamed else definition.__qualname__
            return f"{get_importable_name(definition.__globals__)}.{name}"
        module = str(definition.__module__)
        if module in MAIN_MODULE_NAMES:
            self._classes[definition.__name__] = definition
            module = get_importable_name(self.get_namespace(module))
        # A class that cloudpickle has copied has lost the rest of its `__qualname__`.
        return f"{module}.{definition.__name__}"

    def find_definition(self, name: str) -> Any:
        """Return the class or function `name` of this module or of the script, or None."""
        first, *rest = name.split(".")
        found = self.namespace.get(first)
        for attribute in rest:
            found = getattr(found, attribute, None)
        return self._classes.get(name.rpartition(".")[2]) if found is None else found

    def is_first_party(self, definition: Any) -> bool:
        """Classify a function or a class."""
        if type(definition) is not FunctionType:
            return self.is_first_party_module(str(getattr(definition, "__module__", "builtins")))
        # The code that attrs generates differs between runs, and follows from the fields.
        is_generated = definition.__code__.co_filename.startswith("<attrs generated")
        return not is_generated and self.is_first_party_namespace(definition.__globals__)

    def is_first_party_namespace(self, namespace: Namespace) -> bool:
        """Code that belongs to no module, such as a compiled template, is first-party."""
        name = str(namespace.get("__name__", ""))
        has_no_module = not name or (name not in sys.modules and "__file__" not in namespace)
        return has_no_module or name in MAIN_MODULE_NAMES or self.is_first_party_module(name)

    def is_first_party_module(self, name: str) -> bool:
        """Classify the module `name` without importing it."""
        if (is_first_party := self._first_party_modules.get(name)) is None:
            is_first_party = self._first_party_modules[name] = self._classify_module(name)
        return is_first_party

    def _classify_module(self, name: str) -> bool:
        package = name.partition(".")[0]
        if package in ("olecache", *sys.builtin_module_names) or package.startswith("_cython_"):
            return False
        if name in MAIN_MODULE_NAMES or package == self._decorating_package:
            return True
        file = get_module_globals(sys.modules.get(name)).get("__file__")
        locations = [file] if isinstance(file, str) else _find_locations(package)
        if not locations:
            return package not in sys.stdlib_module_names and name in (*sys.modules, self.module)
        return not all(_is_installed(location, package) for location in locations)

    @functools.cached_property
    def root_directory(self) -> str:
        """The nearest ancestor with a project marker, or else the module's import root."""
        file = self.namespace.get("__file__") or "<"
        if file.startswith("<"):
            return os.getcwd()
        parents = list(Path(os.path.abspath(file)).parents)
        depth = get_importable_name(self.namespace).count(".") + (Path(file).stem == "__init__")
        candidates = parents[min(depth, len(parents) - 1) :]
        for directory in candidates:
            if any(os.path.exists(directory / marker) for marker in _PROJECT_MARKERS):
                return str(directory)
        return str(candidates[0])

    def make_portable_path(self, path: str) -> str:
        """Replace the project root in the absolute `path`, so that the project can be moved."""
        root = self.root_directory.rstrip(os.sep)
        is_inside = root and (path == root or path.startswith(root + os.sep))
        return digest_tags.PROJECT_ROOT + path[len(root) :] if is_inside else path


def _find_locations(package: str) -> list[str]:
    if package in sys.modules:
        namespace = get_module_globals(sys.modules[package])
        file = namespace.get("__file__")
        return [file] if isinstance(file, str) else list(namespace.get("__path__") or ())
    with contextlib.suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(package):
            locations = [spec.origin] if spec.has_location else spec.submodule_search_locations
            return list(filter(None, locations or ()))
    return []


def _is_installed(location: str, package: str) -> bool:
    path = Path(os.path.abspath(location))
    if any(part in _PACKAGE_DIRECTORIES for part in path.parts):
        return True
    if package in sys.stdlib_module_names:  # A first-party module can shadow a standard one.
        standard_library = os.path.dirname(getattr(os, "__file__", sys.base_prefix))
        directories = standard_library, os.path.join(sys.base_exec_prefix, "DLLs")
        return any(path.is_relative_to(os.path.abspath(directory)) for directory in directories)
    roots = [root for root in (path, *path.parents) if root.name.partition(".")[0] == package]
    return any(root.name in _list_installed_names(root.parent) for root in roots)


@functools.cache
def _list_installed_names(directory: Path) -> frozenset[str]:
    """Return the top-level names that `pip install --target` has put in `directory`."""
    names: set[str] = set()
    with contextlib.suppress(OSError):
        for record in directory.glob("*.dist-info/RECORD"):
            lines = record.read_text("utf-8", "replace").splitlines()
            names.update(line.partition(",")[0].partition("/")[0] for line in lines)
    return frozenset(names)
