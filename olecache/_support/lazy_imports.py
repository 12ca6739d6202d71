"""Fork-safe lazy imports. Wrap every import after the package's own in `with get_import_lock():`.

A module's import lock that is held at a fork stays held in the child, which would then block
indefinitely on importing that module. So each thread holds its own lock during these imports, and a
fork acquires them all.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import sys
import threading
import time
import weakref
from _thread import RLock  # gevent does not patch it, and Ctrl-C cannot interrupt its `__exit__`.
from collections.abc import Callable, Iterator
from typing import Any

from olecache._support.fork_hooks import (
    register_after_fork,
    register_around_fork,
    register_before_logging,
)

#: The maximum seconds that a fork waits, since an import may need a lock of the forking thread.
FORK_IMPORT_TIMEOUT = 5

_thread_state = threading.local()
_locks: weakref.WeakSet[RLock] = weakref.WeakSet()
#: Held while adding to `_locks`, and throughout a fork.
_registry_lock = RLock()


def get_import_lock() -> RLock:
    """Return the current thread's import lock."""
    lock: RLock | None = getattr(_thread_state, "lock", None)
    if lock is None:
        if sys.is_finalizing():  # A frozen thread may hold `_registry_lock`. No fork can follow.
            return RLock()
        with _registry_lock:
            _locks.add(lock := RLock())
        _thread_state.lock = lock
        with lock:
            register_before_logging()
    return lock


@functools.cache  # Late in interpreter shutdown, even a loaded module cannot be imported.
def import_lazily(name: str) -> Any:
    """Return a module that is slow to import, and that many programs never need."""
    with get_import_lock():
        return importlib.import_module(name)


def make_lazy_getattr(package: str, *names: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for `package` that imports each submodule in `names` on first use."""

    def get_submodule(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return import_lazily(f"{package}.{name}")

    return get_submodule


@contextlib.contextmanager
def _block_imports() -> Iterator[None]:
    with _registry_lock, contextlib.ExitStack() as held:
        deadline = time.monotonic() + FORK_IMPORT_TIMEOUT
        for lock in list(_locks):
            if lock.acquire(timeout=max(0, deadline - time.monotonic())):
                held.callback(lock.release)
        yield


def _discard_inherited_locks() -> None:
    _locks.intersection_update([get_import_lock()])


# Innermost, because a thread that the other hooks wait for may need to import a module.
register_around_fork(_block_imports, rank=2)
register_after_fork(_discard_inherited_locks)
