"""A lock that is never left held by a thread that no longer runs.

That can happen in two ways. A forked child has only the thread that forked. And at interpreter
shutdown, daemon threads are frozen at arbitrary points while finalizers still run. In both cases
the remaining thread replaces the underlying lock.
"""

from __future__ import annotations

import atexit
import sys
import threading
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

#: During exit, a thread that waits for a lock checks this often whether the holder is frozen.
_EXIT_POLL_SECONDS = 0.005

_locks: set[weakref.ref[ForkSafeRLock]] = set()


class ForkSafeRLock:
    """A lock that is reentrant, because a finalizer may run while it is held.

    `__enter__` and `__exit__` are slots that hold the underlying lock's C methods. A
    `KeyboardInterrupt` at the start of a Python method would leave the lock held.
    """

    __slots__ = ("__enter__", "__exit__", "__weakref__", "_inner")
    _is_exiting: ClassVar[bool] = False

    def __init__(self) -> None:
        self._inner = self.create_inner_lock()
        _locks.add(weakref.ref(self, _locks.discard))
        self._bind_methods()

    @staticmethod
    def create_inner_lock() -> threading.RLock:
        return threading.RLock()

    def _bind_methods(self) -> None:
        slots: Any = self
        if self._is_exiting:
            slots.__enter__, slots.__exit__ = self._acquire_during_exit, self._release_during_exit
        else:
            slots.__enter__, slots.__exit__ = self._inner.__enter__, self._inner.__exit__

    def take_over(self) -> None:
        """Replace the lock, whose owner is gone. A subclass may record the interruption."""
        self._inner = self.create_inner_lock()
        self._bind_methods()

    def _acquire_during_exit(
        self,
        is_finalizing: Callable[[], bool] = sys.is_finalizing,
        poll: float = _EXIT_POLL_SECONDS,
    ) -> None:
        """Acquire by polling. Globals are bound as defaults, because shutdown may clear them."""
        # From Python 3.15 on, it is an error to wait for a lock once threads are frozen.
        while not self._inner.acquire(timeout=0 if is_finalizing() else poll):
            if is_finalizing():
                self.take_over()

    def _release_during_exit(self, *_: object) -> None:
        self._inner.release()

    if TYPE_CHECKING:

        def __enter__(self) -> object: ...
        def __exit__(self, *_: object) -> None: ...


def _list_locks() -> list[ForkSafeRLock]:
    return [lock for reference in _locks.copy() if (lock := reference()) is not None]


@atexit.register
def _prepare_for_exit() -> None:
    """Make every lock poll from now on, because no hook runs when threads are frozen."""
    ForkSafeRLock._is_exiting = True
    for lock in _list_locks():
        lock._bind_methods()


def recover_locks(lock_timeout: float) -> None:
    """In a forked child, replace each lock that cannot be acquired in `lock_timeout` seconds."""
    for lock in _list_locks():
        if lock._inner.acquire(timeout=lock_timeout):
            lock._inner.release()
        else:  # A thread that the child does not have is holding it.
            lock.take_over()
