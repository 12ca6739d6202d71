"""Decodes bytecode, and traces what happens to a value after it is loaded.

Tracing stays within one basic block. An instruction sequence that is not recognized is a read of
the whole variable, so a new opcode can cause an extra miss but not a stale hit.
"""

from __future__ import annotations

import dis
import enum
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple


class VariableScope(enum.Enum):
    GLOBAL = enum.auto()
    CELL = enum.auto()
    IMPORT = enum.auto()
    FIRST_PARAMETER = enum.auto()


class AccessType(enum.Enum):
    READ = enum.auto()
    #: `len(variable)` or a truth test.
    MEASURE = enum.auto()
    #: `variable is ...`
    COMPARE = enum.auto()
    ASSIGN = enum.auto()
    #: `+=` and the other in-place operators.
    AUGMENT = enum.auto()


class Accessor(NamedTuple):
    """`.key` or `[key]`."""

    is_attribute: bool
    key: Any


#: A key or an argument that is computed at run time.
DYNAMIC: Any = object()
WRITE_TYPES = (AccessType.ASSIGN, AccessType.AUGMENT)
#: Methods that modify a built-in container and return nothing of its contents.
APPEND_METHODS = frozenset({"append", "appendleft", "extend", "extendleft", "insert", "add"})
WRITE_METHODS = APPEND_METHODS | {"update", "subtract", "clear", "discard", "remove", "sort"}
#: Methods that modify a built-in container and also read it.
READ_WRITE_METHODS = frozenset({"setdefault", "pop", "popleft", "popitem"})
MUTATORS = WRITE_METHODS | READ_WRITE_METHODS


class VariableUse(NamedTuple):
    """One occurrence of a variable, such as `config.rates["tea"] += 1`."""

    scope: VariableScope
    #: A relative import has one leading dot per level. `import a.b`, which binds `a`, is "a.b:".
    name: str
    accessors: tuple[Accessor, ...] = ()
    access: AccessType = AccessType.READ
    #: If the use is called with a constant first argument, that constant.
    constant_argument: Any = DYNAMIC
    #: If the use is the first argument of a global function, that function's name.
    passed_to: str = ""
    #: Whether it is searched for a computed name: `getattr(variable, name)` or `globals()[name]`.
    is_searched: bool = False
    #: Whether it is a write that can be a lazy initialization. See `bytecode._is_initializer`.
    is_initializer: bool = False

    @property
    def is_write(self) -> bool:
        return self.access in (AccessType.ASSIGN, AccessType.AUGMENT) or self.method in MUTATORS

    @property
    def method(self) -> str:
        """The final attribute name, or "" if the use does not end in an attribute."""
        return self.accessors[-1].key if self.accessors and self.accessors[-1].is_attribute else ""


_PADDING = frozenset({"CACHE", "NOP", "PRECALL", "RESUME", "NOT_TAKEN", "EXTENDED_ARG"})
#: Maps the opcodes of Python 3.10 to 3.15 to one name per operation.
_ALIASES = {
    "LOAD_METHOD": "LOAD_ATTR", "LOAD_NAME": "LOAD_GLOBAL", "LOAD_CLASSDEREF": "LOAD_DEREF",
    "LOAD_FROM_DICT_OR_DEREF": "LOAD_DEREF", "LOAD_FROM_DICT_OR_GLOBALS": "LOAD_GLOBAL",
    "LOAD_FAST_CHECK": "LOAD_FAST", "LOAD_FAST_BORROW": "LOAD_FAST", "LOAD_SMALL_INT": "LOAD_CONST",
    "DELETE_GLOBAL": "STORE_GLOBAL", "DELETE_DEREF": "STORE_DEREF", "DELETE_ATTR": "STORE_ATTR",
    "DELETE_SUBSCR": "STORE_SUBSCR", "CALL_FUNCTION": "CALL", "CALL_METHOD": "CALL",
    "CALL_FUNCTION_KW": "CALL_KW", "DUP_TOP": "COPY",
}  # fmt: skip
#: Superinstructions: each half has four bits of the argument.
_PAIRS = {
    "LOAD_FAST_LOAD_FAST": ("LOAD_FAST", "LOAD_FAST"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("LOAD_FAST", "LOAD_FAST"),
    "STORE_FAST_LOAD_FAST": ("STORE_FAST", "LOAD_FAST"),
    "STORE_FAST_STORE_FAST": ("STORE_FAST", "STORE_FAST"),
}
LOADS, STORES = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST"), ("STORE_GLOBAL", "STORE_DEREF")
_PUSHES = frozenset({*LOADS, "LOAD_CONST", "LOAD_COMMON_CONSTANT", "PUSH_NULL", "KW_NAMES"})
_JUMPS = frozenset({*dis.hasjrel, *dis.hasjabs})
_CONVERTERS = ("str", "Path", "fspath")
#: Arguments of `BINARY_OP`.
ADD_OPERATOR, _INPLACE_OPERATORS, _SUBSCRIPT_OPERATOR = 0, range(13, 26), 26


class _Instruction(NamedTuple):
    name: str
    opcode: int = 0
    argument: int = 0
    #: The constant, name or jump target that `argument` refers to.
    value: Any = None
    offset: int = 0
    #: The number of its basic block.
    block: int = -1

    @property
    def binary_operator(self) -> int | None:
        return self.argument if self.name == "BINARY_OP" else None

    @property
    def is_subscript(self) -> bool:
        return self.name == "BINARY_SUBSCR" or self.binary_operator == _SUBSCRIPT_OPERATOR

    @property
    def is_inplace(self) -> bool:
        return self.name.startswith("INPLACE_") or self.binary_operator in _INPLACE_OPERATORS

    @property
    def stack_effect(self) -> int:
        argument = self.argument if self.opcode >= dis.HAVE_ARGUMENT else None
        # On Python 3.11, `PRECALL` pops the arguments.
        has_precall = self.name == "CALL" and sys.version_info[:2] == (3, 11)
        return dis.stack_effect(self.opcode, argument) - has_precall * self.argument


def _decode_instructions(code: CodeType) -> Iterator[_Instruction]:
    raw_instructions, block = list(dis.get_instructions(code)), 0
    jump_targets = {raw.argval for raw in raw_instructions if raw.opcode in _JUMPS}
    for raw in raw_instructions:
        name, argument = _ALIASES.get(raw.opname, raw.opname), raw.arg or 0
        block += raw.offset in jump_targets
        if name in _PAIRS:
            halves = zip(_PAIRS[name], divmod(argument, 16), raw.argval, strict=True)
            for half, half_argument, value in halves:
                yield _Instruction(half, dis.opmap[half], half_argument, value, raw.offset, block)
        elif name not in _PADDING:
            yield _Instruction(name, raw.opcode, argument, raw.argval, raw.offset, block)
        block += raw.opcode in _JUMPS


_END = _Instruction("END")


class InstructionList(list[_Instruction]):
    """The instructions of one code object, padded so that looking ahead needs no bounds check."""

    def __init__(self, code: CodeType) -> None:
        super().__init__([*_decode_instructions(code), _END, _END, _END])
        self.code = code

    def get_neighbor(self, index: int, distance: int) -> _Instruction:
        """Return the instruction at `index + distance`, or `_END` if it is in another block."""
        neighbor = self[index + distance]
        return neighbor if neighbor.block == self[index].block else _END

    def find_consumer(self, start: int) -> tuple[int, int]:
        """Find the instruction in the same block that pops the value pushed at `start`.

        Return its index and the number of values above that value, or (-1, -1) if there is none.
        """
        depth, index = 0, start + 1
        while (instruction := self[index]).block == self[start].block:
            name = instruction.name
            is_push = name in _PUSHES or (name.startswith("BUILD_") and not instruction.argument)
            if (not depth and not is_push) or (depth == 1 and name in ("COPY", "DUP_TOP_TWO")):
                return index, depth
            if instruction.opcode in _JUMPS or name.startswith(("SWAP", "ROT_", "RETURN", "RAISE")):
                break
            if depth + instruction.stack_effect <= 0 and not is_push:
                return index, depth
            depth, index = depth + instruction.stack_effect, index + 1
        return -1, -1

    def trace_use(self, start: int, use: VariableUse) -> VariableUse:
        """Extend `use`, which is loaded at `start`, with the accessors and access that follow."""

        def extend_use(
            is_attribute: bool, key: Any, access: AccessType = use.access
        ) -> VariableUse:
            accessors = (*use.accessors, Accessor(is_attribute, key))
            return use._replace(accessors=accessors, access=access)

        end = start
        while True:
            index, depth = self.find_consumer(end)
            consumer, following = self[index], self.get_neighbor(end, 1)
            is_constant = index == end + 2 and following.name == "LOAD_CONST"
            key = following.value if is_constant and type(following.value) is not slice else DYNAMIC
            if (depth, consumer.name) == (0, "LOAD_ATTR"):
                use, end = extend_use(True, consumer.value), index
            elif depth == 1 and consumer.is_subscript:
                use, end = extend_use(False, key), index
            else:
                break
        if depth == 1:
            if consumer.name == "STORE_SUBSCR":
                return extend_use(False, key, AccessType.ASSIGN)
            # `COPY 2` duplicates the container. `COPY 1` duplicates a key that a walrus assigns.
            if consumer.name == "DUP_TOP_TWO" or (consumer.name, consumer.argument) == ("COPY", 2):
                return extend_use(False, key, AccessType.AUGMENT)
            if consumer.is_inplace:
                return use._replace(access=AccessType.AUGMENT)
        elif depth == 0:
            if consumer.name == "STORE_ATTR":
                return extend_use(True, consumer.value, AccessType.ASSIGN)
            if consumer.name == "COPY" and self[index + 1].name == "LOAD_ATTR":
                return extend_use(True, self[index + 1].value, AccessType.AUGMENT)
            operand = self.get_neighbor(start, -1)
            if (consumer.name, operand.name) == ("CONTAINS_OP", "LOAD_CONST"):
                return extend_use(False, operand.value)
            if consumer.name.startswith(("POP_JUMP", "TO_BOOL", "UNARY_NOT")):
                return use._replace(access=AccessType.MEASURE)
        if consumer.name == "IS_OP":
            return use._replace(access=AccessType.COMPARE)
        if consumer.name not in ("CALL", "CALL_KW"):
            return use

        operand_count = depth - (consumer.name == "CALL_KW")
        following_index = end + 1 + (following.name == "PUSH_NULL")
        following = self[following_index]
        is_constant = (
            following.name == "LOAD_CONST" and self.find_consumer(following_index)[0] == index
        )
        constant = following.value if is_constant else DYNAMIC
        if operand_count >= consumer.argument:  # The use is the callee.
            return use._replace(constant_argument=constant)
        callee = self.get_neighbor(start, -1 - (self[start - 1].name == "PUSH_NULL"))
        if operand_count != consumer.argument - 1 or callee.name != "LOAD_GLOBAL":
            return use
        if callee.value in ("getattr", "hasattr") and type(constant) is str:
            return extend_use(True, constant)
        access = AccessType.MEASURE if callee.value == "len" else AccessType.READ
        is_searched = callee.value == "getattr"
        return use._replace(access=access, passed_to=callee.value, is_searched=is_searched)

    def trace_globals_call(self, index: int) -> VariableUse:
        """Trace the result of `globals()`. `globals()["a"]` is a use of `a`."""
        whole = VariableUse(VariableScope.GLOBAL, "globals")
        use = self.trace_use(index, whole)
        is_attribute, key = use.accessors[0] if use.accessors else (True, None)
        if type(key) is str and not is_attribute:
            return use._replace(name=key, accessors=use.accessors[1:])
        is_computed = key is DYNAMIC or (key == "get" and use.constant_argument is DYNAMIC)
        return whole._replace(is_searched=is_computed and use.access is AccessType.READ)

    def iter_imports(self, start: int) -> Iterator[tuple[str, VariableUse]]:
        """Yield each variable that the `IMPORT_NAME` at `start` binds, and what it is bound to."""
        level, names = self[start - 2 : start]
        is_from = names.name == "LOAD_CONST" and names.value is not None
        module = "." * (level.value if level.name == "LOAD_CONST" else 0) + self[start].value
        module += "" if is_from else ":"
        accessors: tuple[Accessor, ...] = ()
        for index in range(start + 1, len(self)):
            name, value = self[index].name, self[index].value
            if name == "IMPORT_FROM":
                accessors = (*(() if is_from else accessors), Accessor(True, value))
            elif name.startswith("STORE_"):
                yield value, VariableUse(VariableScope.IMPORT, module, accessors)
                if self[index + 1].name != "IMPORT_FROM":
                    return
            elif name not in ("SWAP", "ROT_TWO", "POP_TOP"):
                return

    def is_conditional(self, read: int, write: int) -> bool:
        """Return whether the first branch after index `read` can skip index `write`."""
        steps = self[read:write]
        branches = (step for step in steps if step.opcode in _JUMPS and "IF" in step.name)
        if (branch := next(branches, None)) is None:
            return False
        body = [step for step in steps if branch.offset <= step.offset < branch.value]
        return (
            not body
            or self[write].offset < branch.value + (self[write].name in STORES)
            or body[-1].name.startswith(("RETURN", "RAISE", "JUMP_"))
        )

    def find_operands(self, end: int, count: int) -> list[int]:
        """Return the last instruction of each of the `count` expressions before index `end`."""
        operands, index = [], end - 1
        for _ in range(count):
            operands.append(index)
            depth = 0
            while depth < 1 and index >= 0:
                depth, index = depth + self[index].stack_effect, index - 1
        return operands[::-1]

    def describe_value(self, index: int) -> str:
        """Return the constant, name or f-string at `index`, with `*` for each field."""
        step = self[index - self[index].is_subscript]
        if step.name != "BUILD_STRING" or step is not self[index]:
            return str(step.value)
        pieces = (self[piece] for piece in self.find_operands(index, step.argument))
        return "".join(str(piece.value) if piece.name == "LOAD_CONST" else "*" for piece in pieces)

    def iter_call_arguments(self) -> Iterator[tuple[str, str]]:
        """Yield each callee's name with the description of each argument, however it is wrapped."""
        for index, instruction in enumerate(self):
            if instruction.name in ("CALL", "CALL_KW"):
                callee, arguments = self._parse_call(index)
                while arguments:
                    step = self[argument := arguments.pop()]
                    if step.name in ("BUILD_LIST", "BUILD_TUPLE"):
                        arguments += self.find_operands(argument, step.argument)
                    elif step.name == "CALL" and self._parse_call(argument)[0] in _CONVERTERS:
                        arguments += self._parse_call(argument)[1]
                    else:
                        yield callee, self.describe_value(argument)
            elif instruction.name.startswith("FORMAT_") and str(self[index + 1].value)[:1] == "'":
                yield "", self.describe_value(index - 1)  # A quoted field of a SQL string.

    def _parse_call(self, index: int) -> tuple[str, list[int]]:
        has_keywords = self[index].name == "CALL_KW" or self[index - 1].name == "KW_NAMES"
        callee, *arguments = self.find_operands(index - has_keywords, self[index].argument + 1)
        return self.describe_value(callee - (self[callee].name == "PUSH_NULL")), arguments
