"""Finds the smallest size at which each policy reaches a hit ratio."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from olecache.replay._batch import OperationType, RequestBatch, get_request_sizes
from olecache.replay._runner import Choice, Result, SimulationConfig

#: The ratio of the upper to the lower bound at which the search stops.
_PRECISION = 1.05


@dataclass
class _Search:
    choice: Choice
    #: The result at `upper_bound`, the smallest size known to meet the target.
    best: Result
    upper_bound: int
    lower_bound: int = 0

    @property
    def is_finished(self) -> bool:
        return self.upper_bound <= max(self.lower_bound * _PRECISION, self.lower_bound + 1)

    @property
    def next_size(self) -> int:
        """The geometric mean of the bounds. Ten passes are enough for any real trace."""
        middle = round(math.sqrt(max(self.lower_bound, 1) * self.upper_bound))
        return min(max(middle, self.lower_bound + 1), self.upper_bound - 1)


def compute_no_eviction_size(batches: Iterable[RequestBatch]) -> int:
    """Return a size at which nothing is ever evicted."""
    max_sizes: dict[Hashable, float] = {}
    for batch in batches:
        writes: Iterable[tuple[Hashable, float]] = zip(
            batch.keys, get_request_sizes(batch), strict=True
        )
        if batch.events is not None:
            writes = ((event.key, event.size) for event in batch.events)
        elif batch.operations is not None:
            writes = (
                (item.key, item.size)
                for item in batch.operations
                if item.action is not OperationType.CLEAR
            )
        for key, size in writes:
            max_sizes[key] = max(max_sizes.get(key, 1), size)
    return max(math.ceil(sum(max_sizes.values())), 1)


def find_min_sizes(
    simulate_batch: Callable[[Sequence[SimulationConfig]], list[Result]],
    choices: Sequence[Choice],
    target: Fraction,
    max_size: int,
) -> list[Result]:
    """Bisect for each policy. If no size meets `target`, its best result has `size=None`."""

    def is_target_met(result: Result) -> bool:
        return result.hits is not None and result.hits >= target * result.requests

    best_results = simulate_batch([SimulationConfig(choice, max_size) for choice in choices])
    searches = [
        _Search(*pair, upper_bound=max_size) for pair in zip(choices, best_results, strict=True)
    ]
    while active := [
        item for item in searches if is_target_met(item.best) and not item.is_finished
    ]:
        configs = [SimulationConfig(item.choice, item.next_size) for item in active]
        for search, config, result in zip(active, configs, simulate_batch(configs), strict=True):
            if is_target_met(result):
                search.best, search.upper_bound = result, config.size
            else:
                search.lower_bound = config.size
    return [
        item.best if is_target_met(item.best) else replace(item.best, size=None)
        for item in searches
    ]
