"""The identity of a shared function: its name, and the fingerprint of its code."""

from __future__ import annotations

import contextlib
import dis
import functools
import gc
import inspect
import itertools
import weakref
from hashlib import blake2b
from types import CodeType, FunctionType, MethodType
from typing import Any

from olecache._engine.protocols import Store
from olecache._loading.cached_function import FunctionOptions
from olecache.shared._call_groups import CallGroups
from olecache.shared._key_encoding import UnshareableKeyError, encode_key, get_module_name
from olecache.shared._single_flight import TierRegion
from olecache.shared._tier import Tier, resolve_tier

_COMPARABLE_TYPES = (str, bytes, int, float, frozenset)
#: How many nested functions deep two closures are compared.
_MAX_COMPARISON_DEPTH = 8
#: Whether the compiler emits these depends on how statements are split into lines.
_LAYOUT_OPERATIONS = ("NOP", "EXTENDED_ARG")

#: The `__spec__` that each shared function's module had at decoration. A reload replaces it.
_module_specs: weakref.WeakKeyDictionary[FunctionType, object] = weakref.WeakKeyDictionary()


class DefaultName(str):
    """A name that the user has not chosen. It stays one in a pickled copy of the function."""

    __slots__ = ()


def attach_tier(
    func: Any, options: FunctionOptions, shared: Any
) -> tuple[FunctionOptions, dict[str, Any]]:
    """Also return the arguments by which a copy in another process finds the same results."""
    tier, name = resolve_tier(shared), options.settings.name
    name = _make_default_name(func) if name is None else name
    _register_name(tier, name, func)

    def create_region(store: Store) -> TierRegion:
        region = TierRegion(tier, name, store)
        if options.key is None:
            region.call_groups = CallGroups(func, region.scope.name_id, typed=options.typed)
        if isinstance(name, DefaultName):
            region.code_fingerprint = compute_fingerprint(func)
        return region

    return options._replace(create_tier_adapter=create_region), {"shared": tier, "name": name}


def _make_default_name(func: Any) -> str:
    """Return a name that denotes `func` in every process."""
    inner = func.__func__ if inspect.ismethod(func) else func
    owner, name = getattr(func, "__self__", None), getattr(func, "__qualname__", "<callable>")
    module = get_module_name(getattr(inner, "__module__", None) or "builtins")
    if "<" in name or module is None or not (owner is None or inspect.ismodule(owner)):
        raise TypeError(
            f"other processes cannot tell which function {name} is, "
            "as with any lambda, local function, bound method or function typed at a prompt: "
            "pass name= beside shared=. Each closure needs a name of its own, which says what it "
            "has closed over, or they would get each other's results"
        )
    return DefaultName(f"{module}.{name}")


def compute_fingerprint(func: Any) -> bytes:
    """Digest the bytecode and defaults of the innermost function, or return b"" if it has none."""
    if not isinstance(inner := inspect.unwrap(func), FunctionType):
        return b""
    defaults = *(inner.__defaults__ or ()), *(inner.__kwdefaults__ or {}).items()
    description = repr([_describe_constant(value) for value in (inner.__code__, *defaults)])
    return blake2b(description.encode(), digest_size=8).digest()


def _describe_constant(value: Any) -> Any:
    """The result's `repr` is independent of line numbers, paths, addresses and the hash seed."""
    if isinstance(value, CodeType):
        return _describe_code(value)
    if type(value) in (tuple, list):
        return [_describe_constant(item) for item in value]
    if type(value) is slice:
        return _describe_constant((value.start, value.stop, value.step))
    try:
        return type(value).__name__, encode_key(value)
    except UnshareableKeyError:
        return type(value).__name__


def _describe_code(code: CodeType) -> list[Any]:
    instructions = list(dis.get_instructions(code))
    is_kept = [instruction.opname not in _LAYOUT_OPERATIONS for instruction in instructions]
    offsets = (instruction.offset for instruction in instructions)
    indexes = dict(zip(offsets, itertools.accumulate(is_kept, initial=0), strict=False))
    count = code.co_argcount + code.co_kwonlyargcount
    description: list[Any] = [code.co_argcount, code.co_varnames[:count]]
    for instruction in itertools.compress(instructions, is_kept):
        argument = instruction.argval
        if instruction.opcode in dis.hasconst:
            argument = code.co_consts[instruction.arg or 0]
        elif instruction.opcode in dis.hasjrel or instruction.opcode in dis.hasjabs:
            argument = indexes[argument]
        elif (instruction.opname, argument) == ("STORE_NAME", "__firstlineno__"):
            description.pop()  # A class body loads its line number.
        elif not isinstance(argument, (str, tuple)):
            argument = instruction.arg
        description.append((instruction.opname, _describe_constant(argument)))
    return description


def _register_name(tier: Tier, name: str, func: Any) -> None:
    """Raise ValueError if a different live function of this process has `name` in the tier."""
    functions = tier._tracker.functions

    def has_collision() -> bool:
        other = functions.get(name, func)
        return not (_is_redefinition(func, other) or _are_equivalent(func, other))

    if has_collision():
        gc.collect()  # The other function may be garbage.
        if has_collision():
            raise ValueError(
                f"two different functions have the name {name!r} in {tier!r}, so each would get "
                "the other's results. Give each a name= of its own"
            )
    with contextlib.suppress(TypeError):  # Some callables do not support weak references.
        functions[name] = func
    if isinstance(inner := inspect.unwrap(func), FunctionType):
        _module_specs[inner] = inner.__globals__.get("__spec__")


def _is_redefinition(func: Any, other: Any) -> bool:
    """Return whether `func` comes from a later definition of the same name as `other`."""
    new, old = inspect.unwrap(func), inspect.unwrap(other)
    if not (isinstance(new, FunctionType) and isinstance(old, FunctionType)):
        return False
    if (new.__module__, new.__qualname__) != (old.__module__, old.__qualname__):
        return False
    if new.__code__ is old.__code__:  # They are two closures of one definition.
        return False
    was_reloaded = _module_specs.get(old) is not new.__globals__.get("__spec__")
    is_other_file = new.__code__.co_filename != old.__code__.co_filename  # or notebook cell
    return new.__name__ != "<lambda>" or was_reloaded or is_other_file


def _are_equivalent(left: Any, right: Any, depth: int = _MAX_COMPARISON_DEPTH) -> bool:
    """Return whether two functions have the same code, and the same values to run it on."""
    if left is right or not depth:
        return True
    if type(left) is not type(right):
        return False
    if isinstance(left, _COMPARABLE_TYPES):
        return bool(left == right)
    if isinstance(left, FunctionType):
        if _describe_code(left.__code__) != _describe_code(right.__code__):
            return False
        for cells in zip(left.__closure__ or (), right.__closure__ or (), strict=False):
            # A recursive function has an empty cell while it is being decorated.
            with contextlib.suppress(ValueError):
                if not _are_equivalent(cells[0].cell_contents, cells[1].cell_contents, depth - 1):
                    return False
    left_parts, right_parts = _get_parts(left), _get_parts(right)
    if left_parts is None or right_parts is None or len(left_parts) != len(right_parts):
        return False
    return all(map(_are_equivalent, left_parts, right_parts, itertools.repeat(depth - 1)))


def _get_parts(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, FunctionType):
        return value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    return value if isinstance(value, tuple) else None
