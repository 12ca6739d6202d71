"""Determines whether the decorators below a cache can shift its positional arguments."""

from __future__ import annotations

import dis
import functools
import inspect
from collections.abc import Iterator
from types import FunctionType, MethodType
from typing import Any

#: The packages whose wrappers forward their arguments unchanged, though not by a direct call.
_FORWARDING_PACKAGES = ("backoff", "functools", "olecache", "tenacity")
_SKIPPED_OPNAMES = ("PUSH_NULL", "EXTENDED_ARG")
_METADATA_ATTRIBUTES = ("__name__", "__qualname__", "__module__")


def iter_wrappers(func: Any) -> Iterator[Any]:
    """Yield each wrapper that `inspect.signature` skips to find the signature of `func`."""
    while True:
        if type(func) is MethodType:
            func = func.__func__
        elif hasattr(func, "__wrapped__"):
            yield func
            if hasattr(func, "__signature__") and not hasattr(func.__wrapped__, "__signature__"):
                return  # The wrapper declares its own signature, which ends the search.
            func = func.__wrapped__
        elif isinstance(func, functools.partial):
            func = func.func
        elif callable(func) and isinstance(type(func).__call__, FunctionType):
            func = type(func).__call__
        else:
            return


def is_forwarding(wrapper: Any) -> bool:
    """Return whether `wrapper` certainly passes its positional arguments on unchanged.

    That holds if it uses the wrapped function only in calls such as `function(*args, ...)`. The
    instruction names are not a public interface, so unrecognized bytecode gives False, and
    tests/decorators/test_injected_arguments.py detects a change.
    """
    is_function = type(wrapper) is FunctionType
    module = wrapper.__globals__.get("__name__") if is_function else type(wrapper).__module__
    if str(module).partition(".")[0] in _FORWARDING_PACKAGES:
        return True
    if not is_function or not (code := wrapper.__code__).co_flags & inspect.CO_VARARGS:
        return False
    varargs_name = code.co_varnames[code.co_argcount + code.co_kwonlyargcount]
    parameters = [*code.co_varnames[: code.co_argcount], varargs_name]
    aliases = _find_closure_names(wrapper, wrapper.__wrapped__)
    expected: list[tuple[str, Any]] = [("load", name) for name in parameters]
    if code.co_argcount:
        expected.insert(-1, ("BUILD_LIST", code.co_argcount))
    operations, has_call = list(_iter_operations(wrapper)), False
    for index, (operation, name) in enumerate(operations, start=1):
        if operation == "store" and name in parameters:
            return False
        if operation == "load" and name in aliases:
            following, attribute = operations[index]
            end = index + len(expected)
            if operations[index:end] == expected and _is_unpacking(*operations[end]):
                has_call = True
            elif following != "LOAD_ATTR" or attribute not in _METADATA_ATTRIBUTES:
                return False
    return has_call


def _is_unpacking(opname: str, argument: Any) -> bool:
    """Return whether the instruction after a load of `args` shows that it is passed whole."""
    is_keyword_name = opname == "LOAD_CONST" and isinstance(argument, str)
    return is_keyword_name or opname in ("BUILD_MAP", "CALL_FUNCTION_EX", "LIST_EXTEND")


def _find_closure_names(function: FunctionType, value: object) -> set[str]:
    """Return the free variables of `function` that are bound to `value`."""
    names = set()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            if cell.cell_contents is value:
                names.add(name)
        except ValueError:  # The variable is not assigned yet.
            continue
    return names


def _iter_operations(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Yield ("load" or "store", name) for each variable access, and otherwise (opname, argval)."""
    for instruction in dis.get_instructions(function):
        opname, argument = instruction.opname, instruction.argval
        if any(kind in opname for kind in ("_FAST", "_DEREF", "_CLOSURE")):
            # From Python 3.13, one instruction may access two variables.
            names = argument if isinstance(argument, tuple) else (argument,)
            actions = [word for word in opname.split("_") if word in ("LOAD", "STORE", "DELETE")]
            for action, name in zip(actions, names, strict=False):
                yield ("load" if action == "LOAD" else "store"), name
        elif opname not in _SKIPPED_OPNAMES:
            yield opname, argument
