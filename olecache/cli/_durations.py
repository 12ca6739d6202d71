"""The parser of durations on the command line, such as 90s or 30d."""

from __future__ import annotations

import argparse
import re
from fractions import Fraction

_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}


def parse_duration(text: str, default_unit: str | None = None) -> float:
    """Return the seconds in `text`, as an int if they are whole.

    Raises:
        argparse.ArgumentTypeError: `text` is not a number followed by a unit. With
            `default_unit`, the unit is optional.
    """
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]{0,9})?|\.[0-9]{1,9}) ?([a-z]*)", text)
    if not match or (unit := match[2] or default_unit) not in _MILLISECONDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 45m, 12h, 30d or 2w")
    seconds = Fraction(match[1]) * _MILLISECONDS[unit] / 1000
    return int(seconds) if seconds.denominator == 1 else float(seconds)
