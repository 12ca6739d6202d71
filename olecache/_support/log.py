"""The logger `olecache`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from olecache._support.lazy_imports import import_lazily

if TYPE_CHECKING:
    import logging


def get_logger() -> logging.Logger:
    """Return the logger, created on first use because `dictConfig` disables existing loggers."""
    logger: logging.Logger = import_lazily("logging").getLogger("olecache")
    return logger


def choose_error(first: BaseException | None, later: BaseException) -> BaseException:
    """Return which of two errors from a cache's hooks to raise, and log the other.

    `first` is raised, unless only `later` is a request to stop, such as `KeyboardInterrupt`.
    """
    if first is None:
        return later
    if isinstance(first, Exception) and not isinstance(later, Exception):
        first, later = later, first
    get_logger().error(
        "a cache's hooks raised several errors, and this one is dropped", exc_info=later
    )
    return first


def is_first_occurrence(seen: set[str], message: str) -> bool:
    """Add `message` to `seen`, and return whether it was new. Use it to warn only once."""
    is_first = message not in seen
    seen.add(message)
    return is_first
