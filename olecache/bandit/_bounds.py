"""The paper's learning rate and regret bound."""

from __future__ import annotations

import math
from typing import Any

from olecache._support.validation import validate_count, validate_number


def validate_rate(value: Any) -> float:
    rate = validate_number(value, "rate")
    if not 0 < rate <= 1:
        raise ValueError(f"rate must be above 0 and at most 1, got {value!r}")
    return rate


def _compute_bound_terms(actions: int, experts: int, horizon: int) -> tuple[float, int]:
    """Return K ln N and T."""
    complexity = validate_count(actions, "actions") * math.log(validate_count(experts, "experts"))
    return complexity, validate_count(horizon, "horizon")


def optimal_rate(actions: int, experts: int, horizon: int) -> float:
    """Compute the learning rate that minimizes `regret_bound`.

    Args:
        actions: The number of actions, K.
        experts: The number of experts, N.
        horizon: The number of rounds, T.

    Returns:
        min(1, sqrt(K ln N / 2T)), which is 0 for a single expert.

    Raises:
        TypeError: An argument is not an integer.
        ValueError: An argument is less than 1.
    """
    complexity, rounds = _compute_bound_terms(actions, experts, horizon)
    return min(1.0, math.sqrt(complexity / (2 * rounds)))


def regret_bound(actions: int, experts: int, horizon: int, rate: float | None = None) -> float:
    """Compute the bound on expected regret from the paper's Theorem 2.

    Args:
        actions: The number of actions, K.
        experts: The number of experts, N.
        horizon: The number of rounds, T.
        rate: The learning rate, in (0, 1]. The default is `optimal_rate`.

    Returns:
        2 rate T + K ln N / rate. At the optimal rate this is 2 sqrt(2 K T ln N), unless the horizon
            is so short that the rate is capped at 1.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range.
    """
    complexity, rounds = _compute_bound_terms(actions, experts, horizon)
    rate = optimal_rate(actions, experts, horizon) if rate is None else validate_rate(rate)
    return 2 * rate * rounds + complexity / rate if rate else 0.0
