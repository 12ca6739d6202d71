"""The validated configuration of one cache."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from types import BuiltinFunctionType
from typing import Any

from olecache._engine.clock import read_system_clock
from olecache._engine.lifetimes import DEFAULT_LIFETIMES, Lifetimes
from olecache._options import FAST_MISS_OPTIONS, CacheOptions

_get_slow_miss_options = attrgetter(*CacheOptions.options.keys() - FAST_MISS_OPTIONS)
_SLOW_MISS_DEFAULTS = _get_slow_miss_options(CacheOptions)


class Settings(CacheOptions):
    """An attribute for each of the `CacheOptions`, and the values derived from the options."""

    lifetimes: Lifetimes = DEFAULT_LIFETIMES
    #: Whether `maxsize` is a byte budget, against which the cache measures its entries.
    is_in_bytes: bool = False

    @property
    def clock(self) -> Callable[[], Any]:
        """The clock of the store's deadlines: `timer`, unless that is the real `time.monotonic`."""
        timer = self.timer
        is_builtin = isinstance(timer, BuiltinFunctionType) and timer.__module__ == "time"
        return read_system_clock if is_builtin and timer.__name__ == "monotonic" else timer

    @property
    def has_fast_misses(self) -> bool:
        """Whether every option that the fast miss path does not support has its default."""
        return bool(_get_slow_miss_options(self) == _SLOW_MISS_DEFAULTS)

    def __eq__(self, other: object) -> bool:
        names = (*self.options, "lifetimes", "is_in_bytes")
        return isinstance(other, Settings) and all(
            getattr(self, name) == getattr(other, name) for name in names
        )

    __hash__ = None  # type: ignore[assignment]

    def _replace(self, **changes: Any) -> Settings:
        """Return a copy with `changes`, which are not validated."""
        settings = Settings({})
        vars(settings).update(vars(self), **changes)
        return settings


def validate_settings(maxsize: Any, *, is_in_bytes: bool = False, **options: Any) -> Settings:
    """Return the settings for `options`, ignoring those that only decorators have.

    Raises:
        TypeError: An option has the wrong type.
        ValueError: An option is out of range.
    """
    options["maxsize"] = maxsize
    settings = Settings(options)
    if not options.keys().isdisjoint(Lifetimes.options):
        settings.lifetimes = Lifetimes(*map(options.get, Lifetimes.options))
    if is_in_bytes or isinstance(maxsize, str):
        settings.is_in_bytes = True
    return settings
