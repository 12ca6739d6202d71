"""Finds the variables that the reached code modifies and that cannot affect its result.

- A *write-only* slot, such as a call counter, is modified but never read.
- A *lazy* slot is modified only by initializers. See `lazy_variables`.

Every other modified slot stays in the key, so a call that changes it is not stored.
"""

from __future__ import annotations

import collections
import functools
import io
from collections.abc import Iterator, Set
from contextvars import ContextVar
from types import CellType, FunctionType
from typing import Any, NamedTuple

from olecache._memoize.access_paths import AccessPath, AccessPathResolver, PathSegment
from olecache._memoize.bytecode import CodeSummary, summarize_code
from olecache._memoize.dependencies import DependencySnapshot
from olecache._memoize.digests import Replacements
from olecache._memoize.instructions import (
    APPEND_METHODS,
    READ_WRITE_METHODS,
    WRITE_TYPES,
    AccessType,
    VariableUse,
)
from olecache._memoize.introspection import (
    MISSING,
    SCALARS,
    Slot,
    get_class_attribute,
    get_wrapper_chain,
    has_fields,
    has_type,
    is_cached_property,
    is_code,
)
from olecache._memoize.lazy_variables import is_builtin_collection
from olecache._memoize.project import ProjectContext
from olecache._memoize.references import iter_reachable

_LOCALS_READERS = frozenset({"locals", "exec"})
_COUNTER_TYPES = (int, float, list, dict, set, collections.deque, collections.Counter)


class Write(NamedTuple):
    segment: PathSegment
    function: FunctionType | None
    #: `+=`, `append` or the like.
    is_accumulation: bool = False
    is_initializer: bool = False
    #: Whether it modifies the slot's value, instead of assigning the slot.
    is_inplace: bool = False
    #: Whether it is in a method of the slot's owner, or of an object that holds the owner.
    is_in_method: bool = False
    #: Whether it is in code that may never run.
    is_speculative: bool = False


class AccessAnalysis:
    """Records the reads and writes of slots, following methods and helpers through `self`."""

    def __init__(self, project: ProjectContext, resolver: AccessPathResolver) -> None:
        self._project, self._resolver = project, resolver
        self.writes: dict[Slot, list[Write]] = {}
        self._read_slots: set[Slot] = set()
        #: By `id`, the values that are used as a whole, so that anything inside them can be read.
        self.escaped_values: dict[int, Any] = {}
        #: The `id`s of the values that are tested for identity or truth.
        self.tested_ids: set[int] = set()
        #: The slots whose values a lazy variable has replaced. Paths end there.
        self.opaque_slots: set[Slot] = set()
        self.class_members: list[PathSegment] = []
        self.is_speculative = False
        self._followed: dict[tuple[int, int], bool] = {}

    def truncate_path(self, path: AccessPath, use: VariableUse) -> AccessPath:
        for index, segment in enumerate(path.segments[:-1]):
            if segment.slot in self.opaque_slots:
                dropped_count = len(path.segments) - 1 - index + len(path.unresolved)
                return AccessPath(path.segments[: index + 1], use.accessors[-dropped_count:])
        return path

    def record_use(
        self, path: AccessPath, use: VariableUse, function: FunctionType, is_in_method: bool = False
    ) -> bool:
        """Record `use`, which is in `function`. Return whether it reads the end of `path`."""
        last, unresolved = path.segments[-1], path.unresolved
        is_assignment = use.access in WRITE_TYPES
        if has_type(last.value, ContextVar) and use.method == "set":
            return False
        # Assigning an unresolved attribute runs a setter, which can read anything.
        is_setter = len(unresolved) == 1 and unresolved[0].is_attribute
        is_write = (is_assignment and not is_setter) or self._is_container_write(path, use)
        if is_write:
            is_accumulation = use.access is AccessType.AUGMENT or use.method in APPEND_METHODS
            flags = use.is_initializer, bool(unresolved), is_in_method, self.is_speculative
            write = Write(last, function, is_accumulation, *flags)
            self.writes.setdefault(last.slot, []).append(write)
        if is_write and use.method not in READ_WRITE_METHODS:
            return False
        return self._record_read(path, use, function, is_in_method)

    def _is_container_write(self, path: AccessPath, use: VariableUse) -> bool:
        value, unresolved = path.segments[-1].value, path.unresolved
        if has_type(value, (io.StringIO, io.BytesIO)):
            return use.method == "write"
        if not unresolved or use.access in WRITE_TYPES or not use.is_write:
            return False
        containers = [value]
        if len(unresolved) > 1:  # As in `groups[name].append(item)`.
            is_item = len(unresolved) == 2 and not unresolved[0].is_attribute
            if not (is_item and has_type(value, (dict, list))):
                return False
            containers = list(dict.values(value) if has_type(value, dict) else value)
        classes = set(map(type, containers)) - {type(None), type(MISSING)}
        return all(map(is_builtin_collection, classes))

    def _record_read(
        self, path: AccessPath, use: VariableUse, function: FunctionType, is_in_method: bool
    ) -> bool:
        last, cls = path.segments[-1], type(path.segments[-1].value)
        self._read_slots.update(segment.slot for segment in path.segments)
        if cls in SCALARS or last.slot in self.opaque_slots:
            return True
        if not path.unresolved and use.passed_to and not is_code(last.value):
            helper = function.__globals__.get(use.passed_to)
            if type(helper) is FunctionType and self._project.is_first_party(helper):
                return self.trace_function(path.segments, helper, is_in_method)
        if path.unresolved:
            if methods := self.find_methods(cls, path.unresolved[0].key):
                for method in methods:
                    self.trace_function(path.segments, method, True)
                return True
        elif use.access is AccessType.COMPARE or (
            use.access is AccessType.MEASURE
            and get_class_attribute(cls, "__len__") is get_class_attribute(cls, "__bool__")
        ):
            self.tested_ids.add(id(last.value))
            return True
        self.escaped_values[id(last.value)] = last.value
        return True

    def find_methods(self, cls: type, name: Any) -> list[FunctionType]:
        """Return the definitions of a method or property, or [] unless all are first-party."""
        functions: list[Any] = []
        for base in cls.__mro__ if self._project.is_first_party(cls) else ():
            member = vars(base).get(name)
            if type(member) is property:
                functions += filter(None, [member.fget, member.fset])
            elif member is not None:
                is_property = type(member) is functools.cached_property
                functions.append(member.func if is_property else member)
        functions = [get_wrapper_chain(function)[-1] for function in functions]
        is_python = all(type(function) is FunctionType for function in functions)
        return functions if is_python and all(map(self._project.is_first_party, functions)) else []

    def trace_function(
        self, prefix: list[PathSegment], function: FunctionType, is_in_method: bool
    ) -> bool:
        """Record what `function` does with its first argument. Return whether it reads it."""
        value, summary = prefix[-1].value, summarize_code(function.__code__)
        if (call := (id(value), id(function))) not in self._followed:
            self._followed[call] = True
            names = summary.referenced_names
            # It receives the value in `*args`, or can reach it by name.
            if is_opaque := not function.__code__.co_argcount or bool(names & _LOCALS_READERS):
                self.escaped_values[id(value)] = value
            reads = []
            for use in summary.first_parameter_uses:
                path = self.truncate_path(self._resolver.resolve_accessors(prefix, use), use)
                reads.append(self.record_use(path, use, function, is_in_method))
            for name in sorted(names) if "super" in names else ():
                for method in self.find_methods(type(value), name):
                    self.trace_function(prefix, method, is_in_method)
            self._followed[call] = is_opaque or any(reads) or not reads
        return self._followed[call]

    def record_initializers(self, instance: PathSegment, names: Set[str]) -> None:
        """Follow the initializing methods among `names`, however the code reaches `instance`."""
        for base in filter(self._project.is_first_party, (cls := type(instance.value)).__mro__):
            for name in filter(functools.partial(is_cached_property, cls), vars(base)):
                segment = instance.make_child(f".{name}", name, MISSING)
                write = Write(segment, None, is_initializer=True, is_in_method=True)
                self.writes.setdefault(segment.slot, []).append(write)
            for name in names & vars(base).keys() - {"__init__"}:
                for method in self.find_methods(cls, name):
                    uses = summarize_code(method.__code__).first_parameter_uses
                    if any(use.is_initializer for use in uses):
                        self.trace_function([instance], method, True)

    def iter_write_only(self, summaries: list[CodeSummary]) -> Iterator[list[Write]]:
        """Yield the writes of each attribute or item that the code in `summaries` never reads."""
        candidates = [
            writes
            for slot, writes in self.writes.items()
            if slot not in self._read_slots and not _is_variable(writes[0].segment.owner)
        ]
        if not candidates:
            return

        def is_attribute_read(name: str) -> bool:
            return any(
                name in code.referenced_names and name in code.read_attributes for code in summaries
            )

        # Any instance can read a class attribute, and so can reach what it holds.
        roots = [member.value for member in self.class_members if is_attribute_read(member.key)]
        exposed = iter_reachable([*roots, *self.escaped_values.values()], self._project)
        exposed_ids = set(map(id, exposed))
        for writes in candidates:
            _, owner, key, value, _ = writes[0].segment
            is_read = is_attribute_read(key) if is_code(owner) else id(owner) in exposed_ids
            if not (is_read or (is_builtin_collection(type(value)) and id(value) in exposed_ids)):
                yield writes


def get_counter_replacement(writes: list[Write]) -> Any:
    """Return what is digested in place of a write-only slot, both before and after a write.

    A public counter that is always set is digested as zero or empty, which keeps the stored keys.
    """
    _, owner, key, value, is_private = writes[0].segment
    is_counter = type(value) in _COUNTER_TYPES and all(write.is_accumulation for write in writes)
    is_inherited = type(get_class_attribute(type(owner), key)) is type(value)
    may_be_unset = is_inherited and not has_fields(type(owner))
    return type(value)() if is_counter and not (is_private or may_be_unset) else MISSING


def find_instance_counters(
    instance: Any, method: FunctionType, project: ProjectContext
) -> Replacements:
    """Return the attributes of `instance` that `method` only increments or appends to."""
    analysis = AccessAnalysis(project, AccessPathResolver(project, DependencySnapshot()))
    analysis.trace_function([PathSegment("self", None, None, instance)], method, True)
    replacements: Replacements = {}
    for writes in analysis.iter_write_only([]):
        _, owner, key, _, _ = writes[0].segment
        if all(write.is_accumulation for write in writes) and not is_code(owner):
            replacements.setdefault(id(owner), {})[key] = get_counter_replacement(writes)
    return replacements


def _is_variable(owner: Any) -> bool:
    """A global or closure variable that is never read is not digested in the first place."""
    return type(owner) is CellType or (type(owner) is dict and "__builtins__" in owner)
