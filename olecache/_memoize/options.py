"""The validated arguments of `olecar_memoize`."""

from __future__ import annotations

import operator
from typing import Any

from olecache._engine.settings import Settings, validate_settings
from olecache._memoize.ignore_rules import validate_ignore
from olecache._options import validate_option
from olecache._support.environment import is_disabled
from olecache._support.validation import validate_byte_count, validate_callable
from olecache.keys import frozen

_get_entry_size = operator.methodcaller("get_entry_size")


class Options:
    def __init__(self, arguments: dict[str, Any], changed_arguments: dict[str, Any]) -> None:
        """`changed_arguments` are those that differ from their defaults."""
        self.changed_arguments, pop = changed_arguments, arguments.pop
        self.max_bytes = validate_byte_count(pop("max_bytes"))
        self.ignore = validate_ignore(pop("ignore"))
        self.key, self.version, self.batch = pop("key"), pop("version"), pop("batch")
        self.tags, self.name, self.shared = pop("tags"), pop("name"), pop("shared")
        self.check_changes, self.single_flight = pop("check_changes"), bool(pop("single_flight"))
        self.mmap = bool(pop("mmap"))
        #: The remaining arguments, all of which are settings of the store.
        self.settings = arguments
        validate_callable(self.key, "key")
        if self.ignore and self.key is frozen:  # Arguments are compared by their contents anyway.
            self.key = None
        validate_option("tags", self.tags)
        if self.version is not None and not isinstance(self.version, (str, int)):
            raise TypeError(f"version must be a string, not {type(self.version).__name__}")
        if self.batch is not None and not isinstance(self.batch, str):
            raise TypeError(f"batch must be the name of a parameter, got {self.batch!r}")
        if self.mmap and self.shared is None:
            raise ValueError("mmap=True requires shared= to be a SQLite file")
        self.make_settings(self.name)

    def make_settings(self, name: str | None) -> Settings:
        settings = dict(self.settings)
        if callable(settings["ttl"]):
            settings["ttl"] = operator.attrgetter("requested_ttl")
        max_bytes = 0 if is_disabled("all") else self.max_bytes
        return validate_settings(max_bytes, getsizeof=_get_entry_size, name=name, **settings)
