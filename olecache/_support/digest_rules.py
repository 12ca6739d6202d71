"""The registry of functions that convert an object to the value that the memoizer digests."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Rule = Callable[[Any], Any]

#: A user's rule is keyed by its class. A built-in rule is keyed by package and class name, such as
#: "numpy.ndarray", so that registering it imports nothing.
RULES: dict[type | str, Rule] = {}


def find_rule(cls: type) -> tuple[type | str, Rule] | None:
    """Return the registry key and rule of the first class in the MRO that has one."""
    for base in cls.__mro__:
        for key in base, f"{str(base.__module__).partition('.')[0]}.{base.__name__}":
            if rule := RULES.get(key):
                return key, rule
    return None
