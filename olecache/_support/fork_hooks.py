"""The hooks that run around a fork, and in the child process."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from operator import itemgetter

from olecache._support.locks import recover_locks

_child_hooks: list[tuple[bool, Callable[[], object]]] = []
_fork_contexts: list[tuple[int, Callable[[], AbstractContextManager[None]]]] = []
#: The process for which the hooks last ran. It differs from `os.getpid()` after an undetected fork.
_initialized_pid = os.getpid()
_fork_locks: dict[int, AbstractContextManager[object]] = {}
_initializing_pids: set[int] = set()
#: When a fork is detected late, other threads may be running. A lock is replaced only after this
#: many seconds, by which time a live thread would have released it.
_LATE_LOCK_TIMEOUT = 0.5
#: The contexts that each forking thread has entered, by thread id.
_entered_stacks: dict[int, ExitStack] = {}


def register_after_fork(function: Callable[[], object], *, is_last: bool = False) -> None:
    """Call `function` in the child after each fork. Set `is_last` if it uses a cache."""
    _child_hooks.append((is_last, function))


def register_around_fork(context: Callable[[], AbstractContextManager[None]], rank: int) -> None:
    """Run each fork inside `context()`, which both processes exit. Rank 0 is outermost."""
    _fork_contexts.append((rank, context))


def _enter_contexts() -> None:
    if _fork_contexts and threading.get_ident() not in _entered_stacks:
        stack = _entered_stacks[threading.get_ident()] = ExitStack()
        entered = 0
        # One context waits for other threads' imports, which may add contexts of a lower rank.
        while entered < len(_fork_contexts):
            stack.close()
            entered = len(contexts := sorted(_fork_contexts, key=itemgetter(0)))
            for _, context in contexts:
                stack.enter_context(context())


def _exit_contexts() -> None:
    if stack := _entered_stacks.pop(threading.get_ident(), None):
        stack.close()


def _handle_fork_in_child() -> None:
    _exit_contexts()
    _initializing_pids.add(os.getpid())
    _run_child_hooks(lock_timeout=0)


def _run_child_hooks(lock_timeout: float) -> None:
    global _initialized_pid  # noqa: PLW0603
    recover_locks(lock_timeout)
    for _, function in sorted(_child_hooks, key=itemgetter(0)):
        function()
    _initialized_pid = os.getpid()
    _initializing_pids.clear()


def detect_fork() -> None:
    """Run the child hooks now if a fork skipped them, as one made by a server's C code can."""
    if _initialized_pid != os.getpid():
        # Each process has its own lock for this, since an inherited one might be held.
        with _fork_locks.setdefault(os.getpid(), threading.RLock()):
            if _initialized_pid != os.getpid() and os.getpid() not in _initializing_pids:
                _initializing_pids.add(os.getpid())  # A hook may call this function again.
                _run_child_hooks(_LATE_LOCK_TIMEOUT)


@functools.cache
def register_before_logging() -> None:
    """Make a fork enter our contexts before `logging` acquires its lock for the whole fork.

    The contexts wait for threads that may log. A fork runs the most recently registered hook first,
    so this registers ours again.
    """
    import logging  # noqa: F401

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_enter_contexts)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_enter_contexts, after_in_parent=_exit_contexts, after_in_child=_handle_fork_in_child
    )
