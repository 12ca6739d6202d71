"""Computes an entry's `EntryTimes` from the options `ttl`, `idle`, `jitter` and `refresh`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

from olecache._engine.protocols import EntryTimes
from olecache._options import ErrorLifetime as ErrorLifetime
from olecache._options import Lifetime as Lifetime
from olecache._options import LifetimeOptions
from olecache._support.validation import validate_duration, validate_seconds

NOT_STORED = EntryTimes(ttl=-1.0)


class Lifetimes(LifetimeOptions):
    """The validated `LifetimeOptions` of one cache."""

    def __init__(
        self, ttl: Any = None, idle: Any = None, jitter: Any = None, refresh: Any = None
    ) -> None:
        #: The arguments as passed, for pickles and a mapping's `ttl` property.
        self.given = {"ttl": ttl, "idle": idle, "jitter": jitter, "refresh": refresh}
        super().__init__(self.given)
        if not callable(self.ttl) and self.ttl <= self.refresh < math.inf:
            raise ValueError(
                f"refresh ({refresh!r}) must be shorter than ttl ({ttl!r}), "
                "or an entry would expire before it is reloaded"
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lifetimes) and self.given == other.given

    __hash__ = None  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return Lifetimes, tuple(self.given.values())

    def get_store_times(self) -> EntryTimes | Callable[[Any], EntryTimes]:
        """Return the times if they are constant, and otherwise a function of the value."""
        return self.compute_times if callable(self.ttl) or self.jitter else self.compute_times(None)

    def compute_times(self, value: Any, ttl: Any = ...) -> EntryTimes:
        """Return the times for storing `value`. `ttl` overrides the cache's option."""
        ttl = self.ttl if ttl is ... else ttl if callable(ttl) else validate_duration(ttl, "ttl")
        seconds = _call_ttl_function(ttl, value) if callable(ttl) else ttl
        if seconds < 0:
            return NOT_STORED
        extra = self.jitter * _draw_jitter_fraction() if self.jitter and seconds else 0.0
        return EntryTimes(seconds + extra, self.idle + extra, self.idle + extra, self.refresh)


DEFAULT_LIFETIMES = Lifetimes()


def _draw_jitter_fraction() -> float:
    """Return a number in [0, 1), independent of `seed` and forks so that workers differ."""
    return int.from_bytes(os.urandom(4), "big") / 2**32


def _call_ttl_function(ttl: Callable[[Any], Any], value: Any) -> float:
    """Return the ttl of `value` in seconds, or a negative number if it must not be stored."""
    try:
        result = ttl(value)
    except Exception as error:
        # `add_note` needs Python 3.11. The error keeps its type and its message.
        note = "raised by the cache's ttl function, so the value was not stored"
        if note not in (notes := vars(error).setdefault("__notes__", [])):
            notes.append(note)
        raise
    seconds = validate_seconds(result, "the result of the ttl function")
    if math.isnan(seconds):
        raise ValueError("the result of the ttl function must not be NaN")
    return seconds if seconds > 0 else -1.0
