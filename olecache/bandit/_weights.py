"""The exponential weight update that all learners and Python policies share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import sub

#: The default lower bound of a log weight. It keeps the logs finite after an infinite loss.
_NO_FLOOR = -1e300


class Weights:
    """One weight per expert, stored as the logarithm of its ratio to the largest weight.

    The largest weight is therefore 1 and nothing overflows, while an expert whose share has rounded
    to 0 can still recover. `policy/learner.c` performs the same operations in the same order.
    """

    __slots__ = ("_floor", "_logs", "shares")

    def __init__(self, initial_weights: Sequence[float], floor: float = 0.0) -> None:
        """`floor` is the minimum ratio of a weight to the largest weight."""
        self._floor = math.log(floor) if floor else _NO_FLOOR
        self._logs = [math.log(weight) for weight in initial_weights]
        #: w_i / W
        self.shares: list[float] = []
        self.update([0.0] * len(initial_weights))

    @property
    def logs(self) -> list[float]:
        """The log weights. Users' pickles of a learner contain the slot name `_logs`."""
        return self._logs

    @logs.setter
    def logs(self, logs: list[float]) -> None:
        self._logs = logs

    def update(self, losses: Sequence[float]) -> None:
        """Multiply each weight by exp(-loss)."""
        logs = list(map(sub, self._logs, losses))
        largest, floor = max(*logs, _NO_FLOOR), self._floor
        weights, total = [], 0.0
        for index, log in enumerate(logs):
            relative_log = (log if log > _NO_FLOOR else _NO_FLOOR) - largest
            logs[index] = relative_log if relative_log > floor else floor
            weights.append(weight := math.exp(logs[index]))
            total += weight  # `sum` rounds differently from Python 3.12 on
        self._logs = logs
        self.shares = [weight / total for weight in weights]
