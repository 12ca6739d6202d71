"""Simulates the bandit game with delayed feedback and decaying costs (MAB-DFDC)."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from olecache.bandit._bounds import optimal_rate, regret_bound
from olecache.bandit._exp4 import Decision, Exp4DFDC


@dataclass(frozen=True)
class Game:
    """A game in which expert i always advises action i, and each action costs 0 or 1 at random."""

    name: str
    #: Maps the fraction of rounds played to each action's probability of costing 1.
    cost_probabilities: Callable[[float], Sequence[float]]
    #: Each action's feedback delay in rounds. 1 means before the next round.
    delays: tuple[int, ...]
    threshold: int = 20


GAMES = (
    Game("steady costs", lambda _: (0.1, 0.9), delays=(1, 1)),
    Game(
        "best expert changes", lambda progress: (0.1, 0.9) if progress < 0.4 else (0.9, 0.1), (1, 1)
    ),
    Game("equal delays", lambda _: (0.1, 0.9), delays=(10, 10)),
    # The expensive action reports so late that its decayed cost is the lower one.
    Game("delays differ", lambda _: (0.3, 0.9), delays=(1, 10)),
)


@dataclass(frozen=True)
class MeanEstimate:
    """A mean over seeds, and its standard error."""

    mean: float
    error: float

    @classmethod
    def from_samples(cls, samples: Sequence[float]) -> MeanEstimate:
        return cls(fmean(samples), stdev(samples) / math.sqrt(len(samples)))


@dataclass(frozen=True)
class Regret:
    """The learner's total cost minus that of the best single expert."""

    game: str
    horizon: int
    decayed: MeanEstimate
    undecayed: MeanEstimate
    bound: float


def simulate_game(
    game: Game, horizon: int, seed: int, *, learn: bool = True
) -> tuple[float, float]:
    """Play at the optimal rate, and return the regret on decayed and on undecayed cost."""
    action_count = len(game.delays)
    advice = [
        [float(action == expert) for action in range(action_count)]
        for expert in range(action_count)
    ]
    rate = optimal_rate(action_count, action_count, horizon)
    learner = Exp4DFDC(action_count, action_count, rate, game.threshold, seed=seed)
    draw = random.Random(f"costs {seed}").random
    feedback_by_round: defaultdict[int, list[tuple[Decision, float]]] = defaultdict(list)
    learner_costs = [0.0] * action_count  # per action
    expert_costs = [0.0] * action_count
    for now in range(horizon):
        decision = learner.choose(advice)
        costs = [
            float(draw() < probability) for probability in game.cost_probabilities(now / horizon)
        ]
        expert_costs = [total + cost for total, cost in zip(expert_costs, costs, strict=True)]
        learner_costs[decision.action] += costs[decision.action]
        feedback_by_round[now + game.delays[decision.action] - 1].append(
            (decision, costs[decision.action])
        )
        for earlier, cost in feedback_by_round.pop(now, ()):
            if learn:
                learner.feedback(earlier, cost)

    def apply_decay(costs: list[float]) -> list[float]:
        pairs = zip(costs, game.delays, strict=True)
        return [cost / delay if delay <= game.threshold else 0.0 for cost, delay in pairs]

    return sum(apply_decay(learner_costs)) - min(apply_decay(expert_costs)), sum(
        learner_costs
    ) - min(expert_costs)


def compute_mean_regret(game: Game, horizon: int, seeds: int) -> Regret:
    decayed, undecayed = zip(
        *(simulate_game(game, horizon, seed) for seed in range(seeds)), strict=True
    )
    action_count = len(game.delays)
    bound = regret_bound(action_count, action_count, horizon)
    return Regret(
        game.name,
        horizon,
        MeanEstimate.from_samples(decayed),
        MeanEstimate.from_samples(undecayed),
        bound,
    )
