"""Scans the first-party code and the variables that a memoized function can reach.

1. The closure: what the function and its wrappers have closed over, transitively.
2. Each reached function and class: its code, and the variables that the code reads. Variables that
   hold code are read before those that hold data, and any value can lead to more definitions.
3. Speculative code, which the function may never run: methods that no reached code names, and the
   possible variables of `dynamic_lookups`.
4. Indirect dependencies: the annotations of functions that are passed as arguments, type aliases,
   data frame accessors, and the frames that SQL names. They go into `extra_digest`.

A definition is digested as its qualified name, so the scan does not recurse, and an edit changes
the digest of one name. The order of the scan is part of the stored keys.

Counters and lazy variables are known only once the code has been scanned. If there are any, the
scan is repeated with their values replaced.
"""

from __future__ import annotations

import functools
import os
import re
import sys
import typing
from collections import deque
from collections.abc import Callable, Iterator, Sequence, Set
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from olecache._memoize import introspection, lazy_variables, opaque_objects
from olecache._memoize.access_analysis import AccessAnalysis, get_counter_replacement
from olecache._memoize.access_paths import (
    LIBRARY_VALUE,
    AccessPath,
    AccessPathResolver,
    PathSegment,
)
from olecache._memoize.bytecode import CodeSummary, summarize_code
from olecache._memoize.dependencies import DependencySnapshot, TargetFunction, VariableReadError
from olecache._memoize.digests import NO_CONTENTS, Replacements, combine_digests
from olecache._memoize.dynamic_lookups import DynamicLookups, list_frame_names
from olecache._memoize.instructions import WRITE_TYPES, AccessType, VariableScope, VariableUse
from olecache._memoize.introspection import (
    MISSING,
    Slot,
    get_instance_attribute,
    get_wrapper_chain,
    has_type,
    is_code,
)
from olecache._memoize.project import Namespace, get_importable_name, get_module_globals
from olecache._memoize.references import get_last_word
from olecache._memoize.value_reader import ValueReader
from olecache._memoize.variable_digests import Opacity, is_settings_provider
from olecache._support.digest_rules import RULES

#: What scanning one definition is charged against a budget of bytes.
_DEFINITION_COST = 20_000
#: Dunder members that are data and still define a class.
_SCHEMA_MEMBERS = ("__attrs_attrs__", "__private_attributes__", "__struct_config__", "__table__")
_DOTTED_NAME = re.compile(r"[A-Za-z_][\w.]*")
#: Code that references one of these names can run SQL on the frames in its globals.
_SQL_FUNCTIONS = frozenset({"sql", "query", "execute", "SQLContext"})
#: Releases up to 0.3.0 left these environment variables out of the key.
_LEGACY_CREDENTIAL = re.compile("(key|token|authorization|cookie)$", re.IGNORECASE)

#: The first declarations of each pydantic model that was incomplete. pydantic completes a model at
#: its first use, and that is not a change.
_incomplete_declarations: dict[type, tuple[Any, ...]] = {}


class _Exemption(NamedTuple):
    name: str
    replacement: Any
    #: None for a write-only slot.
    variable: lazy_variables.LazyVariable | None


def scan_dependencies(
    target: TargetFunction, argument_definitions: Sequence[Any], budget: float | None
) -> DependencySnapshot:
    """Raises `VariableReadError` if a variable cannot be read."""
    # The first pass skips every lazy variable, so that it does not digest a loaded model.
    exemptions = {
        (id(variable.owner), variable.key): _Exemption("", MISSING, variable)
        for variable in lazy_variables.list_variables()
    }
    is_first_pass = True
    while True:
        scan = _Scan(target, exemptions, budget)
        try:
            scan.run(argument_definitions)
            found = dict(scan.iter_exemptions())
        except RuntimeError as error:  # Another thread resized a dict, or a value is too deep.
            raise VariableReadError(scan.current_name) from error
        if is_first_pass:
            is_final = not found and not any(map(scan.may_have_read, exemptions))
        else:  # The exemptions only shrink from here on, so the loop ends.
            found = {
                slot: exemptions[slot]
                for slot in exemptions
                if slot in found and scan.check_inputs(slot, found[slot])
            }
            is_final = len(found) == len(exemptions)
        if is_final:
            return scan.build_snapshot(found)
        exemptions, is_first_pass = found, False


class _Scan:
    def __init__(
        self, target: TargetFunction, exemptions: dict[Slot, _Exemption], budget: float | None
    ) -> None:
        self._target, self._project, self._budget = target, target.project, budget
        self._snapshot = snapshot = DependencySnapshot()
        self._detector = snapshot.detector
        self._resolver = AccessPathResolver(self._project, snapshot)
        self._analysis = AccessAnalysis(self._project, self._resolver)
        replacements: Replacements = {}
        for (owner_id, key), (_, replacement, variable) in exemptions.items():
            replacements.setdefault(owner_id, {})[key] = replacement
            self._analysis.opaque_slots.update([(owner_id, key)] if variable else ())
        self._reader = ValueReader(
            target, snapshot, replacements, self._get_definition_name, budget
        )
        providers = self._reader.settings_providers
        self._lookups = DynamicLookups(self._project, snapshot, self._resolver, providers)
        self.current_name = ""
        #: Receives the digests of the current phase.
        self._entries = snapshot.closure_entries
        #: By `id`, each reached definition with its qualified name.
        self._names: dict[int, tuple[Any, str]] = {}
        self._name_counts: dict[str, int] = {}
        #: The work queues, in order of priority.
        self._closures: deque[FunctionType] = deque()
        self._definitions: deque[Any] = deque()
        self._data_reads: deque[Callable[[], None]] = deque()
        self._indirect_reads: list[Callable[[], None]] = []
        self._referenced_names: set[str] = set()
        #: By name, the methods that no reached code has referenced yet.
        self._unreferenced_methods: dict[str, list[PathSegment]] = {}
        #: The code that is not speculative.
        self._certain_summaries: list[CodeSummary] = []
        self._quoted_type_ids: set[int] = set()
        self._completed_reads: set[tuple[str, int, bool]] = set()

    def run(self, argument_definitions: Sequence[Any]) -> None:
        snapshot, reader, project = self._snapshot, self._reader, self._project
        self._detector.watch_call(len, RULES)
        for cls in [cls for cls in RULES if not isinstance(cls, str)]:  # Those from `digest_as`.
            self._detector.watch_item(RULES, cls)
        self._record_source_file(project.namespace)
        chain = self._target.wrapper_chain
        layers = [layer for layer in chain if not introspection.is_cached_function(layer)]
        reader.is_in_closure = True
        for layer in layers:
            if type(layer) is FunctionType and not introspection.get_library_name(layer, project):
                self._get_definition_name(layer)
        self._process_queues()

        reader.is_in_closure = False
        self._entries = {} if self._target.has_version else snapshot.entries
        is_named = has_type(chain[-1], (FunctionType, type))
        name = project.get_qualified_name(chain[-1] if is_named else type(chain[-1]))
        for layer in layers:  # The state of a bound method or a `partial` is part of the arguments.
            if is_code(layer) or get_instance_attribute(layer, "__wrapped__") is not MISSING:
                self._add_entry(name, reader.read_value(layer, name))
        self._process_queues()
        for definition in argument_definitions:
            self._scan_argument_definition(definition)
        self._process_queues()

        self._certain_summaries = list(snapshot.summaries)
        self._analysis.is_speculative = True
        self._read_methods(set(self._unreferenced_methods))
        self._process_queues()

        self._entries = {} if self._target.has_version else snapshot.indirect_entries
        for segment in self._lookups.iter_accessors(self._referenced_names):
            self._queue_read(segment)
        words = self._lookups.collect_strings()[1] if snapshot.sql_namespaces else set()
        for namespace in list(snapshot.sql_namespaces.values()):
            for word in list_frame_names(namespace, words):
                segment = self._resolver.resolve_global(namespace, word)
                snapshot.is_legacy_key_unsound |= self._queue_read(segment)
        self._process_queues()
        while self._indirect_reads:
            self._indirect_reads.pop()()
            self._process_queues()

    def _process_queues(self) -> None:
        snapshot, reads_code = self._snapshot, not self._reader.is_in_closure
        while True:
            if self._closures:
                self._scan_closure(self._closures.popleft())
            elif reads_code and self._definitions:
                definition = self._definitions.popleft()
                self._reader.digester.consume_budget(_DEFINITION_COST)
                scan = self._scan_class if has_type(definition, type) else self._scan_function
                scan(definition)
            elif reads_code and not snapshot.code_label:
                digest = combine_digests(sorted(snapshot.code_digests.values()))
                snapshot.code_label = digest.hex()[:8]
            elif self._data_reads:
                self._data_reads.popleft()()
            elif not (reads_code and self._read_dynamic_lookups()):
                return

    def _read_dynamic_lookups(self) -> bool:
        """Return whether that has queued more work."""
        for segment in self._lookups.iter_named(self._referenced_names):
            self._read_whole(segment)
        if self._analysis.is_speculative:
            for segment in self._lookups.iter_possible(self._referenced_names):
                self._read_whole(segment)
        return bool(self._closures or self._definitions or self._data_reads)

    def _get_definition_name(self, definition: Any) -> str:
        """Return the unique name of `definition`, and queue it if it is new."""
        if id(definition) in self._names:
            return self._names[id(definition)][1]
        if has_type(definition, ModuleType):
            name = get_importable_name(namespace := get_module_globals(definition))
            self._lookups.add_namespace(namespace)
            self._record_module(definition)
        elif types := introspection.get_type_definition(definition):
            namespace = self._project.get_namespace(definition.__module__)
            name = f"{get_importable_name(namespace)}.{definition.__name__}"
            self._defer_annotations(dict(enumerate(types)), namespace, name)
        elif not self._reader.is_ignored(name := self._project.get_qualified_name(definition)):
            count = self._name_counts[name] = self._name_counts.get(name, 0) + 1
            name += f"#{count}" if count > 1 else ""
            self._definitions.append(definition)
            if type(definition) is FunctionType:
                self._closures.append(definition)
        self._names[id(definition)] = definition, name
        return name

    def _add_entry(self, name: str, digest: bytes) -> None:
        self._entries.setdefault(name, []).append(digest)

    def _record_source_file(self, namespace: Namespace) -> None:
        if type(file := namespace.get("__file__")) is str:
            self._snapshot.source_files.add(os.path.abspath(file))

    def _record_module(self, module: Any) -> None:
        self._snapshot.values.append(module)
        if self._project.is_first_party_namespace(namespace := get_module_globals(module)):
            self._record_source_file(namespace)

    # Functions

    def _is_target(self, definition: object) -> bool:
        return any(definition is layer for layer in self._target.wrapper_chain)

    def _summarize_function(self, function: FunctionType) -> CodeSummary:
        snapshot, summary = self._snapshot, summarize_code(function.__code__)
        snapshot.summaries.append(summary)
        snapshot.docstrings.add(function.__doc__)
        self._record_source_file(namespace := function.__globals__)
        if _SQL_FUNCTIONS & summary.referenced_names:
            snapshot.sql_namespaces[id(namespace)] = namespace
        self._referenced_names |= summary.referenced_names
        self._read_methods(summary.referenced_names)
        return summary

    def _scan_closure(self, function: FunctionType) -> None:
        """Read what distinguishes `function` from another function of the same name."""
        name = self._get_definition_name(function)
        if not self._project.is_first_party(function):
            self._scan_library_wrapper(function, name)
            return
        summary = self._summarize_function(function)
        self._scan_uses(function, name, in_closure=True)
        if self._reader.is_in_closure and not self._is_target(function):
            self._add_entry(name, summary.digest)
            self._read_defaults(function, name)
        self._detector.watch_attribute(function, "__code__")

    def _scan_library_wrapper(self, wrapper: FunctionType, name: str) -> None:
        """Read the functions and settings in the closure of `wrapper`, but not its state."""
        uses = summarize_code(wrapper.__code__).uses
        assigned_names = {use.name for use in uses if use.access in WRITE_TYPES}
        for cell_name, cell in introspection.get_closure_cells(wrapper).items():
            value = introspection.get_cell_value(cell)
            is_registry = type(value) is dict and all(map(is_code, value.values()))
            is_state = cell_name in assigned_names or has_type(value, (list, dict, set, deque))
            is_credential = opaque_objects.CREDENTIAL_SETTING.search(cell_name)
            if value is MISSING or is_credential or (is_state and not is_registry):
                continue
            self._detector.watch_attribute(cell, "cell_contents")
            if not (is_code(value) or is_registry):
                value = opaque_objects.reduce_setting(value, self._project)
            if not is_registry or any(map(self._project.is_first_party, value.values())):
                self._queue_read(PathSegment(f"{name}.{cell_name}", cell, "", value))
        self._snapshot.skipped[name] = Opacity.WRAPPER.value
        self._snapshot.imported_modules.add(str(wrapper.__globals__.get("__name__")))

    def _read_defaults(self, function: FunctionType, name: str) -> None:
        code, detector = function.__code__, self._detector
        positional = detector.watch_attribute(function, "__defaults__") or ()
        parameters = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(reversed(parameters), reversed(positional), strict=False))
        if keywords := detector.watch_attribute(function, "__kwdefaults__"):
            defaults |= {keyword: detector.watch_item(keywords, keyword) for keyword in keywords}
        ignored = self._target.ignore_rules.parameters if self._is_target(function) else ()
        for parameter, value in defaults.items():
            if parameter not in ignored:
                segment = PathSegment(f"{name}.{parameter}", function, f"={parameter}", value)
                self._read_whole(segment)

    def _scan_function(self, function: FunctionType) -> None:
        name = self._get_definition_name(function)
        if not self._project.is_first_party(function):
            if (wrapped := get_instance_attribute(function, "__wrapped__")) is not MISSING:
                self._add_entry(name, self._reader.read_value(wrapped, name))
            return
        docstring = ascii(self._detector.watch_attribute(function, "__doc__")).encode()
        digest = combine_digests([summarize_code(function.__code__).digest, docstring])
        self._snapshot.code_digests[name] = digest
        self._add_entry(name, digest)
        self._read_defaults(function, name)
        for key in introspection.get_function_settings(function):
            value = self._detector.watch_item(vars(function), key)
            self._queue_read(PathSegment(f"{name}.{key}", function, key, value))
        self._read_annotations(introspection.get_annotations(function), function.__globals__, name)
        self._scan_uses(function, name, in_closure=False)

    def _scan_argument_definition(self, definition: Any) -> None:
        """The code and the closure of a function are already in the digest of the arguments."""
        if type(definition) is not FunctionType:
            self._get_definition_name(definition)
        elif not self._reader.is_ignored(name := self._project.get_qualified_name(definition)):
            self._summarize_function(definition)
            self._scan_uses(definition, name, in_closure=False)
            annotations = introspection.get_annotations(definition)
            self._defer_annotations(annotations, definition.__globals__, name)

    def _defer_annotations(self, types: dict[Any, Any], namespace: Namespace, name: str) -> None:
        read = functools.partial(self._read_annotations, types, namespace, name)
        self._indirect_reads.append(read)

    def _read_annotations(self, types: dict[Any, Any], namespace: Namespace, name: str) -> None:
        for key, annotation in types.items():
            self._add_entry(
                name, str(key).encode() + self._reader.read_annotation(annotation, name)
            )
            is_string = type(getattr(annotation, "__forward_arg__", annotation)) is str
            for dotted_name in _DOTTED_NAME.findall(" ".join(_iter_quoted_types(annotation))):
                first, *attributes = dotted_name.split(".")
                value = self._detector.watch_item(namespace, first)
                for attribute in attributes:
                    value = get_module_globals(value).get(attribute, MISSING)
                is_class = has_type(value, type) and self._project.is_first_party(value)
                is_alias = introspection.get_type_definition(value) or _is_generic_alias(value)
                if (is_class or is_alias) and namespace is self._project.namespace:
                    self._snapshot.quoted_classes[first] = namespace[first]
                if is_class and is_string:
                    self._add_entry(name, self._reader.read_value(value, name))
                elif (is_class or is_alias) and id(value) not in self._quoted_type_ids:
                    self._quoted_type_ids.add(id(value))
                    alias_name = f"{get_importable_name(namespace)}.{dotted_name}"
                    self._defer_annotations({"": value}, namespace, alias_name)

    # Classes

    def _scan_class(self, cls: type) -> None:
        name, reader = self._get_definition_name(cls), self._reader
        self._lookups.classes.append(cls)
        members = self._detector.watch_mapping(vars(cls))
        for base in *self._detector.watch_attribute(cls, "__bases__"), type(cls):
            self._add_entry(name, reader.read_value(base, name))
        root = PathSegment(name, None, None, cls)
        for key in sorted(key for key in members if type(key) is str):
            self._read_member(root.make_child(f".{key}", key, members[key]))
        self._record_source_file(namespace := self._project.get_namespace(cls.__module__))
        self._read_annotations(introspection.get_annotations(cls), namespace, name)
        decorators = members.get("__pydantic_decorators__")
        validators = [
            (key, validator.info)
            for group in getattr(decorators, "__dataclass_fields__", ())
            for key, validator in getattr(decorators, group).items()
        ]
        declarations = *introspection.get_declarations(cls)[:3], validators
        is_complete = members.get("__pydantic_complete__")
        if is_complete is False or (is_complete and cls in _incomplete_declarations):
            declarations = _incomplete_declarations.setdefault(cls, declarations)
        self._add_entry(name, reader.read_leaf(declarations, name, is_mutable=False))

    def _read_member(self, segment: PathSegment) -> None:
        _, cls, key, member, _ = segment
        function = get_wrapper_chain(member)[-1]
        is_method = is_code(member) and not has_type(member, type) and not key.startswith("__")
        if is_method and not (key in self._referenced_names or self._analysis.is_speculative):
            self._unreferenced_methods.setdefault(key, []).append(segment)
            if type(function) is FunctionType:  # For `code_label`.
                self._snapshot.code_digests[segment.name] = summarize_code(function.__code__).digest
            return
        if type(member) is functools.cached_property and type(member.func) is FunctionType:
            self._snapshot.cache_fillers.append(member.func.__code__)
        takes_class = type(member) is classmethod or key == "__new__"
        is_followable = type(function) is FunctionType and self._project.is_first_party(function)
        if takes_class and is_followable:
            root = PathSegment(self._get_definition_name(cls), function, "", cls)
            self._analysis.trace_function([root], function, False)
        inherited = (introspection.get_class_attribute(base, key) for base in cls.__bases__)
        if _is_significant_member(key, member) and all(value is not member for value in inherited):
            self._analysis.class_members += [] if is_code(member) else [segment]
            self._queue_read(segment)

    def _read_methods(self, names: Set[str]) -> None:
        for name in sorted(names & self._unreferenced_methods.keys()):
            for segment in self._unreferenced_methods.pop(name):
                self._read_member(segment)

    # Variables

    def _scan_uses(self, function: FunctionType, name: str, *, in_closure: bool) -> None:
        for use in summarize_code(function.__code__).uses:
            if (use.scope is VariableScope.CELL) != in_closure:
                continue
            path = self._resolver.resolve_use(use, function, name)
            path = self._analysis.truncate_path(path, use)
            if self._analysis.record_use(path, use, function):
                self._lookups.record_use(path, use, function, name)
                self._read_path(path, use)
            elif path.segments[-1].value is not LIBRARY_VALUE:
                self._snapshot.skipped.setdefault(path.segments[-1].name, "the code only writes it")

    def _read_path(self, path: AccessPath, use: VariableUse) -> None:
        """Read the last segment of `path`, and any code and module that it passes through."""
        *parents, last = path.segments
        snapshot, is_import = self._snapshot, use.scope is VariableScope.IMPORT
        for segment in parents:
            if has_type(segment.value, ModuleType):
                self._record_module(segment.value)
                if segment is parents[0] and not is_import:  # Which module the name refers to.
                    module_name = get_importable_name(get_module_globals(segment.value))
                    self._queue_read(segment._replace(value=module_name))
            if self._reader.is_ignored(segment.name, segment.slot):
                return
            if is_code(segment.value) and not is_settings_provider(segment.value):
                self._queue_read(segment)
                if has_type(segment.value, type) and self._project.is_first_party(segment.value):
                    return
        namespace = get_module_globals(last.value)
        is_library = namespace and not self._project.is_first_party_namespace(namespace)
        if last.owner is os.environ and opaque_objects.CREDENTIAL_VARIABLE.search(last.key):
            snapshot.skipped[last.name] = "a credential"
        elif last.value is LIBRARY_VALUE or (is_library and (parents or is_import)):
            return
        elif last.value is sys.argv:
            snapshot.values += (arguments := self._detector.watch_contents(sys.argv)[1:])
            self._queue_read(last._replace(value=" ".join(arguments)))
        elif last.owner is sys.argv and last.key == 0:
            snapshot.skipped[last.name] = "the program's name"
        else:
            self._queue_read(
                last, is_measured=use.access is AccessType.MEASURE and not path.unresolved
            )
            patch = self._resolver.find_patched_method(path)
            if patch and not self._reader.is_ignored(last.name, last.slot):
                self._queue_read(patch)

    def _read_whole(self, segment: PathSegment) -> None:
        """Read a value that the code can use in ways that the analysis does not see."""
        self._analysis.escaped_values[id(segment.value)] = segment.value
        self._queue_read(segment)

    def _queue_read(self, segment: PathSegment, *, is_measured: bool = False) -> bool:
        """Queue `segment` for digesting, and return whether it is new.

        A variable that is both measured and read has two entries, as it has in the stored keys.
        """
        if (read_id := (segment.name, id(segment.owner), is_measured)) in self._completed_reads:
            return False
        self._completed_reads.add(read_id)
        entries, is_in_closure = self._entries, self._reader.is_in_closure
        if segment.owner is os.environ and _LEGACY_CREDENTIAL.search(segment.key):
            self._snapshot.is_legacy_key_unsound = True

        def read() -> None:
            self.current_name = segment.name
            if is_in_closure and self._is_target(get_wrapper_chain(segment.value)[-1]):
                return  # A recursive function has closed over itself.
            if (digest := self._reader.read_segment(segment)) is not None:
                entries.setdefault(segment.name, []).append(digest)

        if is_code(segment.value):
            read()
        else:
            self._data_reads.append(read)
        return True

    # Exemptions

    def may_have_read(self, slot: Slot) -> bool:
        owner_id, reader = slot[0], self._reader
        is_visited = slot in reader.visited_slots or reader.digester.has_visited(owner_id)
        return is_visited or any(id(instance.value) == owner_id for instance in reader.instances)

    def iter_exemptions(self) -> Iterator[tuple[Slot, _Exemption]]:
        analysis = self._analysis
        write_only = list(analysis.iter_write_only(self._certain_summaries))
        for segment in self._reader.instances:
            analysis.record_initializers(segment, self._referenced_names)
        for slot, writes in analysis.writes.items():
            name, owner, key, _, is_private = writes[0].segment
            # Code that may never run does not prevent an exemption: `LazyVariable` sees its writes.
            relevant = [
                write for write in writes if write.is_initializer or not write.is_speculative
            ]
            if not relevant or not all(write.is_initializer for write in relevant):
                continue
            variable = lazy_variables.find_variable(name, owner, key, self._project)
            if variable and variable.is_exempt(self._budget):
                # These replacements reproduce the keys of earlier releases.
                replacement = variable.initial_value
                if is_private and not writes[0].is_in_method and not is_code(replacement):
                    is_assigned = not all(write.is_inplace for write in writes)
                    replacement = MISSING if is_assigned or replacement is None else NO_CONTENTS
                yield slot, _Exemption(name, replacement, variable)
        for writes in write_only:
            segment = writes[0].segment
            if self.may_have_read(segment.slot):
                yield segment.slot, _Exemption(segment.name, get_counter_replacement(writes), None)

    def check_inputs(self, slot: Slot, exemption: _Exemption) -> bool:
        """Check the code and variables that the initializers of a lazy variable reach by name."""
        if exemption.variable is None:
            return True
        functions = (
            write.function for write in self._analysis.writes[slot] if write.is_initializer
        )
        names = {function.__code__.co_name for function in functions if function}
        unvisited = self._snapshot.summaries
        while reached := [summary for summary in unvisited if summary.name in names]:
            unvisited = [summary for summary in unvisited if summary.name not in names]
            names.update(*(summary.referenced_names for summary in reached))
        entries = self._snapshot.entries.items()
        inputs = {name: set(digests) for name, digests in entries if get_last_word(name) in names}
        return exemption.variable.check_inputs(inputs)

    def build_snapshot(self, exemptions: dict[Slot, _Exemption]) -> DependencySnapshot:
        snapshot, analysis, reader = self._snapshot, self._analysis, self._reader
        self._target.ignore_rules.check_unmatched(reader.unmatched_names, snapshot.entries)
        for name, _, variable in exemptions.values():
            snapshot.skipped[name] = "initialized lazily" if variable else "the code only writes it"
            snapshot.lazy_variables += [variable] if variable else []
        snapshot.cache_fillers += (
            write.function.__code__
            for writes in analysis.writes.values()
            for write in writes
            if write.is_initializer and write.function
        )
        only_tested_ids = analysis.tested_ids - analysis.escaped_values.keys()
        snapshot.generator_ids = set(reader.generators)
        generators = reader.generators.items()
        snapshot.generators = [value for key, value in generators if key not in only_tested_ids]
        iterators = reader.iterator_names.items()
        snapshot.iterator_names = [name for key, name in iterators if key not in only_tested_ids]
        snapshot.lookup_namespaces = self._lookups.list_namespaces()
        mutates_input = bool(snapshot.iterator_names) or any(
            self.may_have_read(slot) and not all(write.is_speculative for write in writes)
            for slot, writes in analysis.writes.items()
            if slot not in exemptions
        )
        snapshot.is_legacy_key_unsound |= mutates_input
        if self._target.has_version:  # `version=` replaces the variables, as it always has.
            snapshot.lookup_namespaces, snapshot.sql_namespaces = [], {}
            snapshot.is_legacy_key_unsound = False
        names = self._names
        snapshot.digest_context = reader.context._replace(
            name_definition=lambda definition: names.get(id(definition), (None, ""))[1]
        )
        return snapshot


def _is_generic_alias(value: Any) -> bool:
    is_typing_object = introspection.get_package_name(type(value)) in ("typing", "types")
    return is_typing_object and typing.get_origin(value) is not None


def _iter_quoted_types(annotation: Any) -> Iterator[str]:
    if type(quoted := getattr(annotation, "__forward_arg__", annotation)) is str:
        yield quoted
    elif typing.get_origin(annotation) is not typing.Literal:
        for argument in typing.get_args(annotation):
            yield from _iter_quoted_types(argument)


def _is_significant_member(name: str, member: Any) -> bool:
    """Python and libraries keep their own bookkeeping in members that start and end with "_"."""
    if not (name.startswith("_") and name.endswith("_")):
        return name not in ("_abc_impl", "_is_protocol", "_sa_class_manager")
    if name.startswith(("__annotate", "__pydantic_", "__firstlineno", "__module", "__doc")):
        return False
    is_setting = type(member) in (str, bool) and name.startswith("__")
    is_method = is_code(member) and not has_type(member, type)
    return is_method or is_setting or name in _SCHEMA_MEMBERS
