"""EXP4 and EXP4-DFDC (the paper's Algorithm 1).

Users' pickles of learners and decisions contain the attribute names, so those must not change.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterable

from olecache._support.validation import validate_count, validate_integer, validate_number
from olecache.bandit._bounds import validate_rate
from olecache.bandit._weights import Weights

Advice = Iterable[Iterable[float]]

#: The allowed deviation of an expert's advice from a sum of 1, for single-precision rounding.
_TOLERANCE = 1e-6


class Decision:
    """An action returned by a learner's `choose`. Pass it to `feedback` at most once.

    Attributes:
        action: The index of the chosen action, from 0.
        probability: The probability with which that action was chosen.
        round: The round in which it was chosen, from 1.
    """

    __slots__ = ("_answered", "_learner", "_support", "action", "probability", "round")

    def __init__(
        self, learner: _Learner, action: int, probability: float, support: list[float]
    ) -> None:
        self.action = action
        self.probability = probability
        self.round = learner.rounds
        self._learner = learner
        self._support = support  # each expert's probability for this action
        self._answered = False

    def __repr__(self) -> str:
        return f"Decision(action={self.action}, probability={self.probability}, round={self.round})"


class _Learner:
    """The action selection and weight update that both algorithms share."""

    def __init__(self, actions: int, experts: int, rate: float, *, seed: int = 0) -> None:
        self.actions = validate_count(actions, "actions")
        self.experts = validate_count(experts, "experts")
        # `optimal_rate` is 0 for a single expert.
        self.rate = 0.0 if self.experts == 1 and rate == 0 else validate_rate(rate)
        #: The number of calls to `choose` so far.
        self.rounds = 0
        self._weights = Weights([1.0] * self.experts)
        self._random = random.Random(validate_integer(seed, "seed"))

    @property
    def weights(self) -> tuple[float, ...]:
        """Each expert's share of the total weight."""
        return tuple(self._weights.shares)

    def probabilities(self, advice: Advice) -> list[float]:
        """Compute the distribution from which `choose` would sample.

        Args:
            advice: For each expert, a probability distribution over the actions.

        Returns:
            The probability of each action.

        Raises:
            TypeError: `advice` does not consist of sequences of numbers.
            ValueError: `advice` does not have one distribution per expert.
        """
        return self._mix_advice(self._validate_advice(advice))

    def choose(self, advice: Advice) -> Decision:
        """Play one round, sampling an action from `probabilities(advice)`.

        Args:
            advice: For each expert, a probability distribution over the actions.

        Returns:
            The decision, to be passed to `feedback` when its cost is known.

        Raises:
            TypeError: `advice` does not consist of sequences of numbers.
            ValueError: `advice` does not have one distribution per expert.
        """
        rows = self._validate_advice(advice)
        probabilities = self._mix_advice(rows)
        [action] = self._random.choices(range(self.actions), probabilities)
        self.rounds += 1
        return Decision(self, action, probabilities[action], [row[action] for row in rows])

    def _mix_advice(self, rows: list[list[float]]) -> list[float]:
        probabilities = [self.rate / self.actions] * self.actions
        for share, row in zip(self._weights.shares, rows, strict=True):
            expert_weight = (1 - self.rate) * share
            probabilities = [
                probability + expert_weight * advised
                for probability, advised in zip(probabilities, row, strict=True)
            ]
        return probabilities

    def _validate_advice(self, advice: Advice) -> list[list[float]]:
        try:
            rows = [[+advised + 0.0 for advised in row] for row in advice]
        except TypeError:
            raise TypeError("advice must hold one sequence of numbers for each expert") from None
        if len(rows) != self.experts:
            raise ValueError(f"advice must come from {self.experts} experts, got {len(rows)}")
        for expert, row in enumerate(rows):
            if len(row) != self.actions or min(row) < 0 or not abs(sum(row) - 1) <= _TOLERANCE:
                raise ValueError(
                    f"the advice of expert {expert} is not a distribution: expected {self.actions} "
                    f"probabilities that sum to 1, got {row}"
                )
        return rows

    def _validate_feedback(self, decision: Decision, cost: float) -> float:
        if not isinstance(decision, Decision):
            raise TypeError(f"decision must be a result of choose(), got {type(decision).__name__}")
        if decision._learner is not self:
            raise ValueError("this decision was made by another learner")
        if decision._answered:
            raise ValueError(f"the decision of round {decision.round} already received feedback")
        number = validate_number(cost, "cost")
        if not 0 <= number <= 1:
            raise ValueError(f"cost must be from 0 to 1, got {cost!r}")
        return number

    def _apply_feedback(self, decision: Decision, cost: float) -> float:
        decision._answered = True
        estimate = cost / decision.probability
        if estimate:
            step = self.rate * estimate / self.actions
            self._weights.update([step * advised for advised in decision._support])
        return estimate


class Exp4(_Learner):
    """EXP4 (Auer et al., 2002), with costs instead of rewards.

    Args:
        actions: The number of actions.
        experts: The number of experts.
        rate: The learning rate, which is also the fraction of rounds that are played at random. It
            must be in (0, 1], or may be 0 for a single expert.
        seed: The seed for sampling actions.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range.
    """

    def feedback(self, decision: Decision, cost: float) -> float:
        """Update the weights with the cost of a decision.

        Args:
            decision: A result of this learner's `choose`.
            cost: The cost of the action, from 0 to 1.

        Returns:
            The estimated cost, `cost / decision.probability`.

        Raises:
            TypeError: An argument has the wrong type.
            ValueError: `cost` is out of range, or `decision` belongs to another learner or already
                received feedback.
        """
        return self._apply_feedback(decision, self._validate_feedback(decision, cost))


class Exp4DFDC(_Learner):
    """EXP4 with delayed feedback and decaying costs: the paper's Algorithm 1.

    Feedback may arrive late, out of order, or never. A cost that arrives after d rounds is divided
    by d. The update uses the probability and the advice of the round in which the action was
    chosen.

    Args:
        actions: The number of actions.
        experts: The number of experts.
        rate: The learning rate, which is also the fraction of rounds that are played at random. It
            must be in (0, 1], or may be 0 for a single expert.
        threshold: The paper's m. Feedback with a longer delay is ignored. None means no limit.
        seed: The seed for sampling actions.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range.
    """

    def __init__(
        self,
        actions: int,
        experts: int,
        rate: float,
        threshold: int | None = None,
        *,
        seed: int = 0,
    ) -> None:
        super().__init__(actions, experts, rate, seed=seed)
        self.threshold = None if threshold is None else validate_count(threshold, "threshold")

    def feedback(self, decision: Decision, cost: float, delay: int | None = None) -> float:
        """Update the weights with the decayed cost of a decision.

        Args:
            decision: A result of this learner's `choose`.
            cost: The cost of the action, from 0 to 1.
            delay: The delay d, at least 1. By default it is counted in rounds, and is 1 until the
                next call to `choose`.

        Returns:
            The estimated cost, `cost / (delay * decision.probability)`, or 0 if the delay exceeds
                `threshold`.

        Raises:
            TypeError: An argument has the wrong type.
            ValueError: `cost` or `delay` is out of range, or `decision` belongs to another learner
                or already received feedback.
        """
        cost = self._validate_feedback(decision, cost)
        delay = (
            self.rounds - decision.round + 1 if delay is None else validate_count(delay, "delay")
        )
        is_in_time = delay <= (self.threshold or math.inf)
        return self._apply_feedback(decision, cost / delay if is_in_time else 0.0)
