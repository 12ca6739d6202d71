"""`bypass()` and `OLECACHE_DISABLE=functions`: calling the source without reading or storing."""

from __future__ import annotations

from contextlib import AbstractContextManager
from contextvars import ContextVar

from olecache._engine.process_flags import MAY_BYPASS, flags
from olecache._support.environment import is_disabled
from olecache._support.locks import ForkSafeRLock

#: The blocks that enclose the running code. A child task keeps them after they have ended.
_enclosing_blocks: ContextVar[tuple[object, ...]] = ContextVar("olecache_bypass", default=())
_active_blocks: set[object] = set()
_lock = ForkSafeRLock()
#: It is in `_active_blocks` once any cache has been created under `OLECACHE_DISABLE=functions`.
_ENVIRONMENT = object()


def bypass() -> AbstractContextManager[None]:
    """Context manager in which cached functions and loading methods neither read nor store.

    It applies to the current thread or task and the tasks that it starts, until the block ends.
    Invalidations still apply, and `cache_set` and `cache_refresh` invalidate the entry. Use it
    inside a database transaction, whose uncommitted data must not be cached.

    Returns:
        A context manager.
    """
    return _BypassContext()


class _BypassContext:
    """Unlike a `contextmanager`, it is no decorator, which would not cover a coroutine's body."""

    def __init__(self) -> None:
        self._blocks: list[object] = []

    def __enter__(self) -> None:
        self._blocks.append(block := object())
        _enclosing_blocks.set((*_active_blocks.intersection(_enclosing_blocks.get()), block))
        _activate_block(block)

    def __exit__(self, *_: object) -> None:
        with _lock:
            _active_blocks.discard(self._blocks.pop())
            flags[MAY_BYPASS] = bool(_active_blocks)


def _activate_block(block: object) -> None:
    with _lock:
        _active_blocks.add(block)
        flags[MAY_BYPASS] = True


def is_in_bypass_block() -> bool:
    return not _active_blocks.isdisjoint(_enclosing_blocks.get())


def read_bypass_setting() -> bool:
    """Return whether a cache that is created now is bypassed by `OLECACHE_DISABLE=functions`."""
    if is_bypassed := is_disabled("functions"):
        _activate_block(_ENVIRONMENT)
    return is_bypassed
