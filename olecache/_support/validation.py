"""Validation of user-supplied values. Both engines use it, so they raise the same errors."""

from __future__ import annotations

import inspect
import math
import operator
import re
import sys
import warnings
from collections.abc import Callable
from datetime import datetime, timedelta
from types import FrameType
from typing import Any

#: The real class, even if a user's tests have patched `datetime.datetime`.
_DATETIME = type(datetime.min)


def validate_integer(value: Any, name: str, expected: str = "an integer") -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}") from None


def validate_count(value: Any, name: str) -> int:
    count = validate_integer(value, name)
    if count < 1:
        raise ValueError(f"{name} must be 1 or more, got {count}")
    return count


def validate_number(value: Any, name: str, expected: str = "a number") -> float:
    if not hasattr(type(value), "__float__") and not hasattr(type(value), "__index__"):
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}")
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def validate_limit(value: Any, expected: str = "an integer or None") -> int | None:
    """Return a `maxsize`, which may be negative. As in cachetools, it may be 1e9 or infinite."""
    if value is None or (isinstance(value, float) and value == math.inf):
        return None
    is_integral = isinstance(value, float) and value.is_integer()
    return int(value) if is_integral else validate_integer(value, "maxsize", expected)


def validate_maxsize(value: Any) -> int | None:
    """Return a capacity. A string is a byte budget, and must end in B to differ from a count."""
    if isinstance(value, str):
        if not value.rstrip().upper().endswith("B"):
            raise TypeError(
                f"maxsize must be an integer, None, or a string that ends in B, such as '100 MB', "
                f"not the str {value!r}"
            )
        return validate_byte_count(value, "maxsize")
    maxsize = validate_limit(value)
    if maxsize is not None and maxsize < 0:
        raise ValueError(f"maxsize must not be negative, got {maxsize}")
    return maxsize


def validate_byte_count(value: Any, name: str = "max_bytes") -> int | None:
    """Return a byte limit, given as an integer or a string with a unit. None means no limit."""
    expected = "an integer, or a string such as '500 MB' or '2 GiB'"
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([KMGT])(I?))?B?\s*", value.upper())
        if match is None:
            raise ValueError(f"{name} must be {expected}, got {value!r}")
        number, prefix, is_binary = match.groups()
        power = "KMGT".index(prefix) + 1 if prefix else 0
        return round(float(number) * math.pow(1024 if is_binary else 1000, power))
    try:
        limit = validate_limit(value)
    except TypeError:
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}") from None
    if limit is not None and limit < 0:
        raise ValueError(f"{name} must not be negative, got {limit}")
    return limit


def to_capacity(maxsize: int | None) -> float:
    """Return `maxsize` as the float that a store takes, with infinity for None."""
    return math.inf if maxsize is None else validate_number(maxsize, "maxsize")


def validate_seconds(value: Any, name: str) -> float:
    """Return a duration in seconds, which may be negative, or infinity for None."""
    if value is None:
        return math.inf
    if isinstance(value, timedelta):
        return float(value.total_seconds())
    return validate_number(value, name, "a number of seconds, a timedelta or None")


def validate_duration(value: Any, name: str) -> float:
    seconds = validate_seconds(value, name)
    if not seconds >= 0:
        raise ValueError(f"{name} must be zero or more, got {value!r}")
    return seconds


def validate_size(value: Any) -> float:
    size = validate_number(value, "the size from getsizeof")
    if not size >= 0:
        raise ValueError(f"the size from getsizeof must be zero or more, got {value!r}")
    return size


def validate_cost(value: Any) -> float:
    cost = validate_number(value, "cost")
    if not 0 <= cost < math.inf:
        raise ValueError(f"cost must be finite and zero or more, got {value!r}")
    return cost


def validate_time(value: Any) -> float:
    if type(value) is not float and isinstance(value, _DATETIME):
        return float(value.timestamp())
    time = validate_number(value, "the time from timer", "a number or a datetime")
    if not math.isfinite(time):
        raise ValueError(f"the time from timer must be finite, got {value!r}")
    return time


def validate_callable(value: Any, name: str, *, optional: bool = True) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")


def is_async(func: object) -> bool:
    return _test_callable(inspect.iscoroutinefunction, func)


def is_generator(func: object) -> bool:
    return _test_callable(inspect.isgeneratorfunction, func) or _test_callable(
        inspect.isasyncgenfunction, func
    )


def _test_callable(predicate: Callable[[Any], bool], func: object) -> bool:
    """Apply `predicate` to a function, or to the `__call__` of a callable object."""
    return callable(func) and (predicate(func) or predicate(type(func).__call__))


def normalize_number(number: float) -> float:
    """Return `number` as an `int` if it is integral."""
    return int(number) if math.isfinite(number) and number == int(number) else number


def make_size_error(size: float, capacity: float) -> ValueError:
    return ValueError(
        f"value too large: its size is {normalize_number(size)}, "
        f"maxsize is {normalize_number(capacity)}"
    )


def warn_user(message: str) -> None:
    """Issue a `RuntimeWarning` attributed to the first stack frame outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("olecache.", "typing")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)
