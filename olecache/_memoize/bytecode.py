"""Summarizes a code object: its digest, its strings, and how it uses its variables.

The analysis reads bytecode because a worker may have no source, and a file may have been edited
since its import.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import re
import weakref
from collections.abc import Iterator
from hashlib import sha256
from types import CodeType
from typing import Any

from olecache._memoize import digest_tags
from olecache._memoize.instructions import (
    ADD_OPERATOR,
    DYNAMIC,
    LOADS,
    MUTATORS,
    READ_WRITE_METHODS,
    STORES,
    Accessor,
    AccessType,
    InstructionList,
    VariableScope,
    VariableUse,
)

_IndexedUses = list[tuple[int, VariableUse]]


def _merge_increments(instructions: InstructionList, pairs: _IndexedUses) -> _IndexedUses:
    """Rewrite `n = n + 1` and `d[key] = d.get(key, 0) + 1` as augmented assignments."""
    uses = dict(pairs)
    merged: dict[int, VariableUse | None] = {}
    for index, write in pairs:
        addition = instructions.get_neighbor(index, -1)
        is_addition = addition.name == "BINARY_ADD" or addition.binary_operator == ADD_OPERATOR
        if write.access is not AccessType.ASSIGN or not is_addition:
            continue
        start = instructions.find_operands(index - 1, 3)[0] + 1
        if start not in uses or instructions[start].block != addition.block:
            continue
        read, accessors = uses[start], write.accessors
        if is_lookup := read.method == "get":
            item = Accessor(False, read.constant_argument)
            read = read._replace(accessors=(*read.accessors[:-1], item))
        if read[:3] == write[:3]:
            merged[start] = None
            # The item can be absent, so the write applies to the container as a whole.
            accessors = (*accessors[:-1], Accessor(False, DYNAMIC)) if is_lookup else accessors
            merged[index] = write._replace(accessors=accessors, access=AccessType.AUGMENT)
    return [(index, new) for index, use in pairs if (new := merged.get(index, use))]


def _get_stem(use: VariableUse) -> tuple[Any, ...]:
    """Return the variable that `use` is about: its name and constant keys, without any method."""
    keys = [use.name, *(accessor.key for accessor in use.accessors), DYNAMIC]
    has_method = use.method == "get" or use.method in MUTATORS
    return tuple(keys[: min(keys.index(DYNAMIC), len(keys) - 1 - has_method)])


def _is_initializer(
    instructions: InstructionList, uses: _IndexedUses, index: int, write: VariableUse
) -> bool:
    """Return whether the `write` at `index` does not build on the variable's previous value."""
    stem, block = _get_stem(write), instructions[index].block
    same = [(position, use) for position, use in uses if _get_stem(use) == stem]
    first_in_block = next(use for position, use in same if instructions[position].block == block)
    if write.access is AccessType.AUGMENT or not first_in_block.is_write:
        return False
    guards = [
        use
        for position, use in uses
        if position < index and not use.is_write and stem[: len(_get_stem(use))] == _get_stem(use)
        if instructions.is_conditional(position, index)
    ]
    is_tested = any(use.access is not AccessType.READ and not use.passed_to for use in guards)
    reads = [(position, use) for position, use in same if not use.is_write]
    if write.access is not AccessType.ASSIGN:  # A method, as in `if not words: words.extend(...)`.
        return is_tested
    if len(write.accessors) < len(stem):  # The variable itself is assigned.
        # In `if best is None or score > best`, the write is also reached when the variable is set.
        earlier = [(position, use) for position, use in reads if position < index]
        consumers = (
            instructions.find_consumer(start + len(use.accessors))[0] for start, use in earlier
        )
        is_compared = any(instructions[consumer].name == "COMPARE_OP" for consumer in consumers)
        return not is_compared and (bool(guards) or not earlier)
    # A computed key. A memo table is only read by key, and its items are not accumulators.
    has_lookup = any(len(use.accessors) >= len(stem) for _, use in reads)
    is_read_whole = any(
        use.passed_to or use.method in ("keys", "values", "items")
        for _, use in reads
        if DYNAMIC not in (key for _, key in use.accessors)
    )
    is_accumulator = instructions[index - 1].name in ("BUILD_LIST", "BUILD_SET")
    is_memo_table = bool(guards) and has_lookup and not (is_read_whole or is_accumulator)
    return is_tested or is_memo_table


def _iter_uses(
    lists: Iterator[InstructionList],
    scopes: dict[str, VariableScope],
    imports: dict[str, list[VariableUse]],
) -> Iterator[VariableUse]:
    """Yield the uses of globals, of imported names and of the variables in `scopes`.

    `lists` yields the instructions of a code object and of those nested in it, in preorder.
    """
    instructions, imports = next(lists), dict(imports)
    for index, instruction in enumerate(instructions):
        if instruction.name == "IMPORT_NAME":
            for name, use in instructions.iter_imports(index):
                imports[name] = [*imports.get(name, ()), use]
    uses: _IndexedUses = []
    for index, (operation, _, _, name, _, _) in enumerate(instructions):
        if operation not in LOADS and operation not in STORES:
            continue
        scope = VariableScope.GLOBAL if operation.endswith("GLOBAL") else scopes.get(name)
        if name in imports:
            origins = imports[name] if operation in LOADS else ()
            uses += ((index, instructions.trace_use(index, use)) for use in origins)
        elif scope is None or (operation == "LOAD_FAST" and scope is VariableScope.CELL):
            continue
        elif operation in STORES:
            access = AccessType.AUGMENT if instructions[index - 1].is_inplace else AccessType.ASSIGN
            uses.append((index, VariableUse(scope, name, (), access)))
        elif name == "globals" and instructions[index + 1].name == "CALL":
            uses.append((index, instructions.trace_globals_call(index + 1)))
        elif instructions[index + 1].name != "LOAD_SUPER_ATTR":
            uses.append((index, instructions.trace_use(index, VariableUse(scope, name))))
    for index, use in (uses := _merge_increments(instructions, uses)):
        is_initializer = use.is_write and _is_initializer(instructions, uses, index, use)
        yield use._replace(is_initializer=True) if is_initializer else use
    for inner in instructions.code.co_consts:
        if type(inner) is CodeType:
            inner_scopes = {name: scopes[name] for name in inner.co_freevars if name in scopes}
            inner_imports = {name: imports[name] for name in inner.co_freevars if name in imports}
            yield from _iter_uses(lists, inner_scopes, inner_imports)


class CodeSummary:
    """The analysis of a code object, including the functions and classes nested in it."""

    def __init__(self, code: CodeType) -> None:
        self._code = code.replace()  # A copy, so that the original can be freed.
        self._all_code = list(_iter_nested_code(self._code))
        self.name, self.digest = code.co_name, _digest_code(code)

    @functools.cached_property
    def _instruction_lists(self) -> list[InstructionList]:
        return list(map(InstructionList, self._all_code))

    @functools.cached_property
    def _all_uses(self) -> list[VariableUse]:
        code = self._code
        scopes = dict.fromkeys(code.co_freevars, VariableScope.CELL)
        if code.co_argcount:
            scopes[code.co_varnames[0]] = VariableScope.FIRST_PARAMETER
        uses = list(_iter_uses(iter(self._instruction_lists), scopes, {}))
        # pandas looks up `LIMIT` in the caller's variables for `frame.query("a < @LIMIT")`.
        if not {"query", "eval"}.isdisjoint(self.referenced_names):
            names = re.findall(r"@(\w+)", " ".join(self._iter_strings()))
            names = [name for name in names if name not in code.co_varnames]
            uses += (VariableUse(VariableScope.GLOBAL, name) for name in names)
        return list(dict.fromkeys(uses))

    @functools.cached_property
    def uses(self) -> list[VariableUse]:
        """The uses of globals, closure variables and imported names."""
        return [use for use in self._all_uses if use.scope is not VariableScope.FIRST_PARAMETER]

    @functools.cached_property
    def first_parameter_uses(self) -> list[VariableUse]:
        return [use for use in self._all_uses if use.scope is VariableScope.FIRST_PARAMETER]

    def _iter_strings(self) -> Iterator[str]:
        for code in self._all_code:
            for constant in code.co_consts:
                items = constant if type(constant) is tuple else [constant]
                yield from (item for item in items if type(item) is str)

    @functools.cached_property
    def strings(self) -> frozenset[str]:
        return frozenset(self._iter_strings())

    @functools.cached_property
    def referenced_names(self) -> frozenset[str]:
        """Every global name, attribute name and string constant."""
        return self.strings.union(*(code.co_names for code in self._all_code))

    @functools.cached_property
    def format_patterns(self) -> frozenset[str]:
        """Every f-string, with `*` for each field."""
        return frozenset(
            instructions.describe_value(index)
            for instructions in self._instruction_lists
            for index, instruction in enumerate(instructions)
            if instruction.name == "BUILD_STRING"
        )

    @functools.cached_property
    def call_arguments(self) -> frozenset[tuple[str, str]]:
        lists = self._instruction_lists
        return frozenset(pair for steps in lists for pair in steps.iter_call_arguments())

    @functools.cached_property
    def read_attributes(self) -> frozenset[str]:
        """The attribute names that it reads, on any object, other than to modify their values."""
        names = set()
        for instructions in self._instruction_lists:
            for index, instruction in enumerate(instructions):
                if instruction.name == "LOAD_ATTR" and instructions[index - 1].name != "COPY":
                    use = instructions.trace_use(index, VariableUse(VariableScope.GLOBAL, ""))
                    if not use.is_write or use.method in READ_WRITE_METHODS:
                        names.add(instruction.value)
        return frozenset(names)


#: Keyed by `id`, because code objects that compare equal can still differ.
_summaries: dict[int, tuple[weakref.ref[CodeType], CodeSummary]] = {}


def summarize_code(code: CodeType) -> CodeSummary:
    if (entry := _summaries.get(code_id := id(code))) is None:
        remove = functools.partial(_summaries.pop, code_id)  # The weak reference is pop's default.
        entry = _summaries[code_id] = weakref.ref(code, remove), CodeSummary(code)
    return entry[1]


def _iter_nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if type(constant) is CodeType:
            yield from _iter_nested_code(constant)


def _digest_code(code: CodeType) -> bytes:
    """Return a digest that excludes comments, line numbers and the file name."""
    instructions: object = code.co_code
    constants: object = code.co_consts
    # Since Python 3.13, a class body stores its line number.
    if "__firstlineno__" in code.co_names:
        steps, constants = InstructionList(code), ()
        instructions = [
            _normalize_constant(step.value)
            if step.name == "LOAD_CONST"
            else (step.name, step.argument)
            for step, following in itertools.pairwise(steps[:-2])
            if (following.name, following.value) != ("STORE_NAME", "__firstlineno__")
        ]
    fields = (
        instructions,
        getattr(code, "co_exceptiontable", b""),
        (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount),
        code.co_flags & ~inspect.CO_NESTED,
        (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars),
        _normalize_constant(constants),
    )
    return sha256(ascii(fields).encode()).digest()


def _normalize_constant(value: object) -> object:
    """Return an equivalent of `value` whose `repr` is the same in every process."""
    if type(value) is CodeType:
        return [digest_tags.CODE, _digest_code(value)]
    if type(value) is frozenset:
        return [digest_tags.SET, *sorted(ascii(_normalize_constant(item)) for item in value)]
    if type(value) is int:  # `repr` raises for an int with over 4,300 digits.
        return [digest_tags.INT, hex(value)]
    return tuple(map(_normalize_constant, value)) if type(value) is tuple else value
