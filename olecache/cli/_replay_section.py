"""The results of `olecache replay` for one trace and one TTL."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from olecache.cli._formatting import escape_unprintable
from olecache.replay import Result


class Section(NamedTuple):
    trace: str
    results: Sequence[Result]
    #: "entries", "bytes", or "units" for a recording, whose sizes may count anything.
    unit: str
    ttl: float | None
    target: Fraction | None
    #: Whether the format may have been misdetected.
    is_format_uncertain: bool

    @property
    def title(self) -> str:
        ttl_suffix = "" if self.ttl is None else f", with a ttl of {self.ttl:,} s"
        return escape_unprintable(self.trace) + ttl_suffix


def format_size(size: int, unit: str) -> str:
    if unit != "bytes":
        return f"{size:,} {'entry' if (size, unit) == (1, 'entries') else unit}"
    amount, names = float(size), ["B", "kB", "MB", "GB", "TB"]
    while amount >= 999.95 and len(names) > 1:
        amount, names = amount / 1000, names[1:]
    return f"{amount:.4g} {names[0]}"
