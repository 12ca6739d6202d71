"""The memoizer's warnings. Each is issued once per function, and names the cause and the fix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from olecache._memoize.dependencies import DependencySnapshot
from olecache._memoize.digests import Replacements
from olecache._memoize.introspection import (
    get_instance_attribute,
    get_instance_dict,
    get_package_name,
    has_type,
)
from olecache._memoize.opaque_objects import CONTAINER_PACKAGES
from olecache._memoize.project import ProjectContext
from olecache._support.log import is_first_occurrence
from olecache._support.pickles import get_field_names
from olecache._support.validation import warn_user

#: A problem that can be transient causes a warning after this many consecutive occurrences.
WARNING_THRESHOLD = 3
#: Limits of the time to rehash the variables: in a single call, and in consecutive calls.
_MAX_SINGLE_REHASH_SECONDS, _MAX_REPEATED_REHASH_SECONDS = 1.0, 0.02
_MAX_ATTRIBUTE_DEPTH = 6


class Diagnostics:
    def __init__(self, display_name: str) -> None:
        self._name = display_name
        self._warned_topics: set[str] = set()
        self._slow_call_count = self._read_failure_count = 0

    def warn_once(self, topic: str, message: str) -> None:
        if is_first_occurrence(self._warned_topics, topic):
            warn_user(message)

    def record_rehash_time(self, snapshot: DependencySnapshot) -> None:
        times = {name: snapshot.rehash_seconds[name] for name, _, _ in snapshot.rehashed_values}
        seconds = sum(times.values())
        is_slow = seconds > _MAX_REPEATED_REHASH_SECONDS
        self._slow_call_count = self._slow_call_count + 1 if is_slow else 0
        if seconds > _MAX_SINGLE_REHASH_SECONDS or self._slow_call_count >= WARNING_THRESHOLD:
            name = max(times, key=times.__getitem__)
            self.warn_once(
                "slow variables",
                f"each call of {self._name} takes {seconds * 1000:,.0f} ms to digest its "
                f"variables, and {name} takes the longest. If it never changes, add "
                f"ignore=[{name!r}]",
            )

    def record_unreadable_variable(self, name: str, cause: object) -> None:
        self._read_failure_count += 1
        if self._read_failure_count >= WARNING_THRESHOLD:
            self.warn_once(
                f"unreadable {name}",
                f"{self._name} cannot read {name} ({cause!r}), so its results are not stored. "
                f"If the result does not depend on it, add ignore=[{name!r}]",
            )

    def record_stored_result(self) -> None:
        self._read_failure_count = 0

    def warn_mutated_variables(self, names: list[str]) -> None:
        self.warn_once(
            f"mutated {names[0]}",
            f"{', '.join(names)} changed while {self._name} ran, so its result is not stored: a "
            f"hit would skip that change. If no result depends on it, add ignore={names!r}",
        )

    def warn_mutated_argument(self, description: str) -> None:
        self.warn_once(
            f"mutated {description}",
            f"{self._name} changed {description}, so its result is not stored: a hit would skip "
            "that change. Work on a copy, or choose what is in the key with key=. If it only fills "
            "a cache inside the argument, pass check_changes=False",
        )

    def warn_stale_arguments(self) -> None:
        message = (
            f"the arguments of {self._name} changed before it ran, so its result is not stored"
        )
        self.warn_once("stale arguments", message)

    def warn_volatile_variable(self, name: str) -> None:
        self.warn_once(
            f"volatile {name}",
            f"{name} had a new value in each of the last {WARNING_THRESHOLD} runs, so {self._name} "
            f"finds no earlier result. If the result does not depend on it, add ignore=[{name!r}]",
        )

    def warn_closure_connection(self, name: str) -> None:
        self.warn_once(
            "connection",
            f"{self._name} has closed over {name}, which cannot be digested, so another process "
            "cannot distinguish it from a function with another one. Give each a distinct name=",
        )


def find_undigestible_attribute(
    value: Any, is_digestible: Callable[[Any], bool], ignored: Replacements, project: ProjectContext
) -> str:
    """Return the path to the undigestible part of `value`, such as ".client", or ""."""
    path = ""
    for _ in range(_MAX_ATTRIBUTE_DEPTH):
        cls = type(value)
        if has_type(value, dict):
            attributes = {key: item for key, item in value.items() if type(key) is str}
        elif project.is_first_party(cls) or get_package_name(cls) in CONTAINER_PACKAGES:
            attributes = {
                name: get_instance_attribute(value, name) for name in get_field_names(cls)
            }
            attributes |= get_instance_dict(value)
        else:
            break
        names = (name for name in attributes if name not in ignored.get(id(value), ()))
        name = next((name for name in names if not is_digestible(attributes[name])), "")
        if not name.isidentifier():
            break
        path, value = f"{path}.{name}", attributes[name]
    return path
