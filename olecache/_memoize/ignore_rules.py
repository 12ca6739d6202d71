"""The meaning of the names in `ignore=`: parameters, attributes, variables, paths and libraries."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
import re
import sys
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from olecache._loading.cached_function import Args, Kwargs
from olecache._memoize.bytecode import summarize_code
from olecache._memoize.files import has_known_suffix
from olecache._memoize.introspection import (
    MISSING,
    Slot,
    get_cell_value,
    get_class_attribute,
    get_closure_cells,
    get_instance_attribute,
    get_instance_dict,
    get_wrapper_chain,
    has_type,
)
from olecache._memoize.libraries import find_libraries, list_distributions, normalize_name
from olecache._memoize.project import ProjectContext, get_importable_name, get_module_globals

_has_path_syntax = re.compile(r"[/\\*?]").search


class IgnoredVariables(NamedTuple):
    slots: set[Slot]
    modules: list[str]
    #: These may still be a variable of another module, or a name from `cache_explain`.
    unresolved_names: set[str]


def validate_ignore(ignore: Any) -> tuple[str, ...]:
    """Return the names. A path object becomes a string that contains a separator."""
    is_collection = isinstance(ignore, Iterable) and not isinstance(ignore, (str, os.PathLike))
    items = list(ignore) if is_collection else [] if ignore is None else [ignore]
    if not all(isinstance(item, (str, os.PathLike)) for item in items):
        raise TypeError(f"ignore must be names or paths, got {ignore!r}")
    return tuple(item if isinstance(item, str) else os.path.join(".", item) for item in items)


class IgnoreRules:
    #: Releases up to 0.3.0 left a variable that holds an ignored library out of the key.
    omits_library_variables = False

    def __init__(self, names: tuple[str, ...], func: Any, project: ProjectContext) -> None:
        self._func, self._chain, self._project = func, get_wrapper_chain(func), project
        parameters = self._signature.parameters if names else {}
        takes_keywords = any(item.kind is item.VAR_KEYWORD for item in parameters.values())
        self.declared = tuple(name for name in names if name in parameters)
        #: With `**kwargs`, a plain name may be a keyword as well as a variable.
        self.parameters = tuple(
            name for name in names if name in parameters or (takes_keywords and name.isidentifier())
        )
        self._other_names = [name for name in names if name not in parameters]
        self.attributes = [n for n in self._other_names if n.partition(".")[0] in parameters]
        self.variables = [name for name in self._other_names if name not in self.attributes]
        self._unchecked = set(self._other_names) - set(self.parameters)
        innermost = self._chain[-1]
        is_function = type(innermost) is FunctionType
        if self._unchecked and is_function and not summarize_code(innermost.__code__).uses:
            names_left = self.resolve_variables().unresolved_names
            self.check_unmatched({name for name in names_left if name.isidentifier()}, ())

    @functools.cached_property
    def _signature(self) -> inspect.Signature:
        try:
            return inspect.signature(self._func)
        except (TypeError, ValueError):
            return inspect.Signature()

    def _bind_parameters(self, args: Args, kwargs: Kwargs) -> dict[str, Any] | None:
        try:
            bound = self._signature.bind_partial(*args, **kwargs)
        except TypeError:  # The call fails by itself, or a decorator changes its arguments.
            return None
        bound.apply_defaults()
        return bound.arguments

    def bind_arguments(self, args: Args, kwargs: Kwargs) -> dict[str, Any]:
        """Return the arguments that are not ignored, by name, or else by position."""
        named = self._bind_parameters(args, kwargs) or {}
        named_ids = set(map(id, named.values()))
        unnamed = {str(index): item for index, item in enumerate(args) if id(item) not in named_ids}
        arguments = unnamed | kwargs | named
        return {name: value for name, value in arguments.items() if name not in self.parameters}

    def get_ignored_attributes(self, args: Args, kwargs: Kwargs) -> dict[int, set[str]]:
        """Return the ignored attributes or keys, by the `id` of their owner."""
        arguments, ignored = self._bind_parameters(args, kwargs), dict[int, set[str]]()
        for name in self.attributes if arguments is not None else ():
            parameter, *path, last = name.split(".")
            owner = functools.reduce(_get_member, path, (arguments or {}).get(parameter))
            ignored.setdefault(id(owner), set()).add(last)
            if name in self._unchecked and owner is not None:
                is_absent = _get_member(owner, last) is MISSING and not _may_assign(owner, last)
                if is_absent and not os.path.exists(name):
                    members = owner if has_type(owner, dict) else get_instance_dict(owner)
                    raise self._make_error(name, (f"{name[: -len(last)]}{m}" for m in members))
                self._unchecked.discard(name)
        return ignored

    def resolve_variables(self) -> IgnoredVariables:
        resolved = IgnoredVariables(set(), [], set())
        for name in self.variables:
            first, *path = name.split(".")
            owner, key, value = self._find_variable(first)
            for attribute in path:
                owner = get_module_globals(value) if has_type(value, ModuleType) else value
                key, value = attribute, _get_member(owner, attribute)
            if value is MISSING:
                resolved.unresolved_names.add(name)
                resolved.modules.append(name)
                continue
            if has_type(value, ModuleType):
                resolved.modules.append(module := get_importable_name(get_module_globals(value)))
                # Ignoring a library keeps the key, so that it brings back a stored result.
                is_library = not self._project.is_first_party_module(module)
                if is_library and not self.omits_library_variables and find_libraries([module]):
                    continue
            resolved.slots.add((id(owner), key))
        return resolved

    def _find_variable(self, name: str) -> tuple[Any, Any, Any]:
        """Return its owner, its key and its value."""
        for layer in self._chain:
            if type(layer) is FunctionType and name in (cells := get_closure_cells(layer)):
                return cells[name], "", get_cell_value(cells[name])
        namespace = self._project.namespace
        if name in namespace:
            return namespace, name, namespace[name]
        if name == get_importable_name(namespace):
            return None, name, namespace
        return sys.modules, name, sys.modules.get(name, MISSING)

    @functools.cached_property
    def path_patterns(self) -> list[str]:
        """The names of files, directories and globs."""
        unresolved = self.resolve_variables().unresolved_names
        return [
            name
            for name in self._other_names
            if _has_path_syntax(name)
            or (name in unresolved and (has_known_suffix(name) or os.path.exists(name)))
            or (name in self.attributes and os.path.isfile(name))
        ]

    def is_library_ignored(self, distribution: str, package: str) -> bool:
        names = map(normalize_name, self.variables)
        return distribution in names or package in self.resolve_variables().modules

    def check_unmatched(self, unmatched_names: set[str], candidates: Iterable[str]) -> None:
        """Raise `ValueError` for a name that a scan has not met, unless it has another meaning."""
        innermost = self._chain[-1]
        summary = summarize_code(innermost.__code__) if type(innermost) is FunctionType else None
        for name in sorted(unmatched_names & self._unchecked):
            if not (
                (summary and name in summary.referenced_names)
                or _has_path_syntax(name)
                or has_known_suffix(name)
                or os.path.exists(name)
                or normalize_name(name) in list_distributions()
                or find_libraries([name] if name.isidentifier() else [])
            ):
                raise self._make_error(name, [*candidates, *self._project.namespace])
        self._unchecked -= set(self.variables)

    def _make_error(self, name: str, candidates: Iterable[str]) -> ValueError:
        parameters = list(self._signature.parameters)
        known = {*parameters, *map(str, candidates)}
        nearest = difflib.get_close_matches(name, known | {n.rpartition(".")[2] for n in known})
        hint = f" The nearest names are {', '.join(map(repr, nearest))}." if nearest else ""
        return ValueError(
            f"ignore names {name!r}, but the parameters are ({', '.join(parameters)}), and it is "
            f"no attribute of an argument, no variable or module that the function uses, and no "
            f"installed distribution. For a file that does not exist yet, write './{name}'.{hint}"
        )


def _get_member(owner: Any, name: str) -> Any:
    if has_type(owner, dict):
        return dict.get(owner, name, MISSING)
    if has_type(owner, type):
        return get_class_attribute(owner, name)
    private = get_instance_attribute(owner, "__pydantic_private__")
    found = get_instance_attribute(owner, name)
    return private.get(name, found) if type(private) is dict else found


def _may_assign(owner: object, name: str) -> bool:
    """Return whether the class of `owner` has `name`, or a method that may assign it later."""
    for base in type(owner).__mro__:
        functions = [get_wrapper_chain(member)[-1] for member in vars(base).values()]
        functions += [member.fget for member in vars(base).values() if type(member) is property]
        summaries = (summarize_code(f.__code__) for f in functions if type(f) is FunctionType)
        if name in vars(base) or any(name in summary.referenced_names for summary in summaries):
            return True
    return False
