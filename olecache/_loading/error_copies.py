"""Copies of an exception, so that the callers of a cached error share no mutable state.

Raising an exception sets its `__context__` and traceback, and handlers add notes and attributes.
"""

from __future__ import annotations

import builtins
import contextlib
import copy
import traceback
from collections.abc import Iterator
from types import FunctionType, MemberDescriptorType, TracebackType
from typing import Any


def create_error_snapshot(error: BaseException, outer_error: BaseException | None) -> BaseException:
    """Return a copy of `error` that keeps no frame, and so no argument or local variable, alive.

    `outer_error` is the exception that the caller was handling. It is cut from the chain.
    """
    copies: dict[int, Any] = {id(None): None, id(outer_error): None}
    return _copy_chain(error, copies, strips_frames=True)


def copy_error(error: BaseException) -> BaseException:
    """Return a copy of `error`, and of the exceptions that it is chained to or groups."""
    return _copy_chain(error, {id(None): None}, strips_frames=False)


def _copy_chain(error: Any, copies: dict[int, Any], *, strips_frames: bool) -> BaseException:
    if id(error) not in copies:

        def copy_linked(linked: BaseException | None) -> BaseException:
            return _copy_chain(linked, copies, strips_frames=strips_frames)

        duplicate = copies[id(error)] = _copy_instance(error, copy_linked)
        suppresses_context, frames = error.__suppress_context__, error.__traceback__
        for name, value in {
            "__cause__": copy_linked(error.__cause__),
            "__context__": copy_linked(error.__context__),
            "__suppress_context__": suppresses_context,
            "__traceback__": _strip_frames(frames) if strips_frames else frames,
        }.items():
            BaseException.__setattr__(duplicate, name, value)  # The class may be frozen.
    result: BaseException = copies[id(error)]
    return result


def _copy_instance(error: Any, copy_linked: Any) -> Any:
    """Copy without running the class's `__init__`, whose parameters need not match `args`."""
    cls = type(error)
    base: Any = next(base for base in cls.__mro__ if _is_builtin_exception(base))
    arguments = base.__reduce__(error)[1]
    if is_group := hasattr(base, "exceptions"):
        members = [copy_linked(member) or member for member in error.exceptions]
        arguments = error.message, members
    try:
        duplicate = base.__new__(cls, *arguments)
        base.__init__(duplicate, *arguments)
    except TypeError:  # An extension type has state that only its own `__reduce__` knows.
        try:
            duplicate = copy.copy(error)
        except Exception:
            return error
    if not is_group:
        BaseException.__setattr__(duplicate, "args", error.args)
    for member in (member for owner in cls.__mro__ for member in vars(owner).values()):
        if isinstance(member, MemberDescriptorType):
            with contextlib.suppress(AttributeError):  # It is unset or read-only.
                # Setting an unset member of `OSError` to None would change its message.
                if (
                    value := member.__get__(error)
                ) is not None or member.__objclass__ not in base.__mro__:
                    member.__set__(duplicate, value)
    vars(duplicate).update(vars(error))
    if isinstance(notes := vars(error).get("__notes__"), list):
        vars(duplicate)["__notes__"] = notes.copy()
    return duplicate


def _is_builtin_exception(cls: type) -> bool:
    return getattr(builtins, cls.__name__, None) is cls and issubclass(cls, BaseException)


def _strip_frames(original: TracebackType | None) -> TracebackType | None:
    """Return a traceback with the same files, functions and lines, made of empty frames."""
    stripped = None
    for frame, line_number in reversed(list(traceback.walk_tb(original))):
        code = _create_empty_frame.__code__.replace(
            co_filename=frame.f_code.co_filename,
            co_name=frame.f_code.co_name,
            co_firstlineno=line_number or 0,
        )
        # The frame of a generator that has not started has no link to the calling frames.
        empty_frame = FunctionType(code, {"__name__": frame.f_globals.get("__name__")})().gi_frame
        stripped = TracebackType(stripped, empty_frame, -1, line_number or 0)
    return stripped


def _create_empty_frame() -> Iterator[None]:
    yield
