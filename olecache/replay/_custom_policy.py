"""A user-defined policy or a third-party cache, named as `module:name`."""

from __future__ import annotations

import importlib
import os
import sys
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from olecache.policies._config import PolicyChoice
from olecache.replay._simulators import (
    AdapterSimulator,
    MappingSimulator,
    PolicySimulator,
    create_simulator,
)

_EXPECTED = "a policy such as OLeCaR(...), or a function from a size to a mapping or an adapter"


class CustomPolicyError(ValueError):
    """A custom policy cannot be imported or instantiated."""


@dataclass(frozen=True, eq=False)
class CustomPolicy:
    name: str
    target: Any

    @classmethod
    def from_name(cls, name: str) -> CustomPolicy:
        module, _, attribute = name.partition(":")
        if os.getcwd() not in sys.path:
            sys.path.insert(0, os.getcwd())
        try:
            target = attrgetter(attribute)(importlib.import_module(module))
        except Exception as error:
            raise CustomPolicyError(
                f"cannot import {name}: {type(error).__name__}: {error}"
            ) from error
        if not (isinstance(target, PolicyChoice) or callable(target)):
            raise CustomPolicyError(f"{name} is a {type(target).__name__}, and must be {_EXPECTED}")
        return cls(name, target)

    def create_simulator(
        self, size: int, seed: int, ttl: float | None
    ) -> MappingSimulator | AdapterSimulator:
        if isinstance(self.target, PolicyChoice):
            return PolicySimulator(size, self.target, seed, ttl)
        try:
            return create_simulator(self.target(size), ttl)
        except Exception as error:
            raise CustomPolicyError(
                f"{self.name}({size}) did not return a cache ({error}). It must be {_EXPECTED}"
            ) from error
