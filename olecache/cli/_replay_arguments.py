"""The arguments of `olecache replay`."""

from __future__ import annotations

import argparse
import contextlib
import re
from fractions import Fraction
from typing import NamedTuple

from olecache._support.validation import validate_byte_count
from olecache.cli import _plots
from olecache.cli._durations import parse_duration
from olecache.replay._custom_policy import CustomPolicy
from olecache.replay._readers.clock import TIME_UNITS
from olecache.replay._readers.dispatch import FORMATS
from olecache.replay._readers.regex_log import compile_pattern
from olecache.replay._runner import POLICIES, Choice, normalize_policy_name


class Bytes(int):
    """A size that was given with a unit."""


#: A size is a number of entries, a number of bytes, or a Fraction of the distinct keys.
Size = int | Fraction

DEFAULT_SIZES = "0.2%,1%,5%,20%"
#: The lower bound of the default sizes. Below 8 entries the default policy is LRU.
MIN_DEFAULT_ENTRIES = 16


def _parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text) or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _parse_column(text: str) -> str | int:
    return _parse_count(text) if re.fullmatch(r"-?[0-9]+", text) else text


def parse_sizes(text: str) -> list[Size]:
    sizes: list[Size] = []
    for part in map(str.strip, text.split(",")):
        if re.fullmatch(r"0[0-9]+", part):
            raise argparse.ArgumentTypeError(f"commas separate sizes, so {text!r} is ambiguous")
        if part.endswith("%"):
            sizes.append(_parse_percentage(part))
        else:
            sizes.append(
                _parse_bytes(part)
                if part[:1].isdigit() and part[-1].isalpha()
                else _parse_count(part)
            )
    return sizes


def _parse_bytes(text: str) -> Bytes:
    with contextlib.suppress(ValueError, OverflowError):
        # Without the B, 10k could as well be a number of entries.
        if text[-1] in "Bb" and 0 < (size := validate_byte_count(text) or 0) < 10**18:
            return Bytes(size)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0, or a size like 64MB")


def _parse_percentage(text: str) -> Fraction:
    if not re.fullmatch(r"[0-9]{0,9}\.?[0-9]{1,9}%", text) or not Fraction(text[:-1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a percentage above 0")
    return Fraction(text[:-1]) / 100


def _parse_target(text: str) -> Fraction:
    if (target := _parse_percentage(text.strip())) > 1:
        raise argparse.ArgumentTypeError(f"no hit ratio is above 100%, as {text!r} is")
    return target


class TtlList(NamedTuple):
    values: list[float]
    #: Whether any value has a unit, so that the trace's times must be converted to seconds.
    has_unit: bool


def _parse_ttls(text: str) -> TtlList:
    parts = [part.strip() for part in text.split(",")]
    values = list(dict.fromkeys(parse_duration(part, default_unit="s") for part in parts))
    if 0 in values:
        raise argparse.ArgumentTypeError(f"every TTL must be above 0, got {text!r}")
    return TtlList(values, any(part[-1].isalpha() for part in parts))


def _parse_pattern(text: str) -> re.Pattern[str]:
    try:
        return compile_pattern(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parse_policies(text: str) -> list[Choice]:
    try:
        names = [
            part.strip() if ":" in part else normalize_policy_name(part) for part in text.split(",")
        ]
        return [
            CustomPolicy.from_name(name) if ":" in name else name for name in dict.fromkeys(names)
        ]
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("traces", nargs="+", metavar="TRACE", help="a file, compressed or not; - is standard input")
    size_or_target = parser.add_mutually_exclusive_group().add_argument
    size_or_target(
        "--size",
        type=parse_sizes,
        metavar="N,64MB,P%",
        help="numbers of entries, bytes, or percentages of the distinct keys "
        f"(default: {DEFAULT_SIZES.replace('%', '%%')}, and at least {MIN_DEFAULT_ENTRIES})",
    )
    size_or_target(
        "--target", type=_parse_target, metavar="P%", help="find the size that gives this hit ratio"
    )
    add(
        "--ttl",
        type=_parse_ttls,
        metavar="60,5m,1h",
        help="simulate each TTL, applied to every entry",
    )
    add(
        "--policy",
        type=_parse_policies,
        metavar="NAME,...",
        help=f"of {', '.join(POLICIES)}, or module:name for your own "
        "(default: adaptive, lru, belady and any installed peers)",
    )
    add("--limit", type=_parse_count, metavar="N", help="stop after N requests")
    add("--seed", type=int, default=0, metavar="N", help="for the policies' random choices")
    add("--format", choices=FORMATS, default="auto")
    add(
        "--pattern",
        type=_parse_pattern,
        metavar="REGEX",
        help="matches a log line; its named groups are key, size and time",
    )
    add(
        "--key-column",
        type=_parse_column,
        metavar="NAME|N",
        help="columns count from 1; a,b is a key of two",
    )
    add("--size-column", type=_parse_column, metavar="NAME|N", help="--size is then in its units")
    add("--op-column", type=_parse_column, metavar="NAME|N", help="then only reads are requests")
    add("--time-column", type=_parse_column, metavar="NAME|N", help="the time of each row")
    add(
        "--ttl-column",
        type=_parse_column,
        metavar="NAME|N",
        help="each entry's TTL, in the clock's unit",
    )
    add("--time-unit", choices=TIME_UNITS, help="the unit of numeric times; TTLs are then seconds")
    add("--strict", action="store_true", help="stop at the first row that cannot be read")
    add("--join", action="store_true", help="replay the files, in the order given, as one trace")
    add("--output", choices=["table", "json", "csv"], default="table")
    _plots.add_argument(parser)
