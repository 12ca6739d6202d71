"""The dataclasses that the `policy` argument accepts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from olecache._support.validation import validate_count, validate_number
from olecache.policies._experts import BUILT_IN_EXPERTS, Expert


@dataclass(frozen=True)
class Adaptive:
    """The default policy: an EXP4-DFDC learner over LRU, LFU and reuse experts.

    It has no options, and its misses are bounded relative to LRU's. See `docs/policy.md`.
    """


@dataclass(frozen=True)
class OLeCaR:
    """The paper's Algorithm 2, unmodified. It runs on the Python engine.

    The learning rate is min(1, sqrt(K ln N / 2T)) for K entries and N experts, and is also the
    fraction of evictions that are random. The paper sets T = 1. With two experts and three or more
    entries that makes the rate 1, so every eviction is random and the experts are never followed.

    Args:
        horizon: T in the formula for the learning rate.
        history: The number of evictions to remember. None means K.
        experts: Each is "lru", "lfu", or a callable that returns a new `Expert`, such as its class.
        rate: A learning rate from 0 to 1 that overrides the formula.

    Raises:
        TypeError: An argument has the wrong type, or an expert is neither a name nor callable.
        ValueError: An argument is out of range, or `experts` is empty or has an unknown name.
    """

    horizon: int = 1
    history: int | None = None
    experts: Sequence[str | Callable[[], Expert]] = ("lru", "lfu")
    rate: float | None = None

    def __post_init__(self) -> None:
        validate_count(self.horizon, "horizon")
        if self.history is not None:
            validate_count(self.history, "history")
        if self.rate is not None and not 0 <= validate_number(self.rate, "rate") <= 1:
            raise ValueError(f"rate must be from 0 to 1, got {self.rate!r}")
        object.__setattr__(self, "experts", _validate_experts(self.experts))


def _validate_experts(experts: object) -> tuple[object, ...]:
    if isinstance(experts, str) or not isinstance(experts, Iterable):
        raise TypeError(f"experts must be a list, got {experts!r}")
    if not (validated := tuple(experts)):
        raise ValueError("experts must not be empty")
    for expert in validated:
        if not (expert in BUILT_IN_EXPERTS if isinstance(expert, str) else callable(expert)):
            raise (ValueError if isinstance(expert, str) else TypeError)(
                f"each item of experts must be 'lru', 'lfu', or a class or function that creates "
                f"a new expert for each cache, got {expert!r}"
            )
    return validated


@dataclass(frozen=True)
class LeCaR:
    """LeCaR (Vietri et al., 2018), the paper's baseline. It runs on the Python engine."""


@dataclass(frozen=True)
class LRU:
    """Evict the least recently used entry."""


@dataclass(frozen=True)
class LFU:
    """Evict the least frequently used entry, breaking ties by recency.

    It runs on the Python engine.
    """


PolicyChoice = Adaptive | OLeCaR | LeCaR | LRU | LFU

for _policy_class in Adaptive, OLeCaR, LeCaR, LRU, LFU:
    _policy_class.__module__ = "olecache.policies"  # the module path that pickles store
