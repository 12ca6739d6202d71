"""Setting a context variable from code that a finalizer may call.

Before Python 3.12, garbage collection can start inside `ContextVar.set`. If a finalizer then sets
any variable, it frees the mapping that the interrupted call still uses, and the interpreter
crashes. A copy of the context keeps that mapping alive.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable
from contextvars import Context, ContextVar, copy_context
from typing import Any

#: Only a container: its `args` are those of the latest `gc` callback, (phase, info). That callback
#: is its `__init__`, because Python discards a `KeyboardInterrupt` raised in one written in Python.
_gc_event = Exception("stop")
_retained_contexts: list[Context] = []


def create_setter(variable: ContextVar[Any]) -> Callable[[Any], object]:
    """Return an equivalent of `variable.set` that is safe during garbage collection."""
    if sys.version_info >= (3, 12):
        return variable.set

    def set_value(value: Any) -> None:
        if _gc_event.args[0] == "start":
            _retained_contexts.append(copy_context())
        elif _retained_contexts:
            _retained_contexts.clear()
        variable.set(value)

    gc.callbacks.append(_gc_event.__init__)  # type: ignore[misc]
    return set_value
