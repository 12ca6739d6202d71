import math
from statistics import fmean

import pytest

from olecache.bandit import Exp4, Exp4DFDC, optimal_rate, regret_bound
from olecache.bandit._weights import Weights

ADVICE = [[1, 0, 0], [0.5, 0.25, 0.25]]


def choose_action(learner, action):
    while (decision := learner.choose(ADVICE)).action != action:
        pass
    return decision


@pytest.mark.parametrize("learner_class", [Exp4, Exp4DFDC])
def test_probabilities_and_update_match_paper_equations(learner_class):
    learner = learner_class(actions=3, experts=2, rate=0.3)
    # p_j = 0.7 * (xi_1j + xi_2j) / 2 + 0.3 / 3
    assert learner.probabilities(ADVICE) == pytest.approx([0.625, 0.1875, 0.1875])
    # The estimate is 0.5 / 0.625, and w_i = exp(-0.3 * 0.8 * xi_i0 / 3).
    assert learner.feedback(choose_action(learner, 0), 0.5) == pytest.approx(0.8)
    first, second = math.exp(-0.08), math.exp(-0.04)
    share = first / (first + second)
    assert learner.weights == pytest.approx((share, 1 - share))
    assert learner.probabilities(ADVICE)[1] == pytest.approx(0.7 * (1 - share) * 0.25 + 0.1)


def test_delayed_feedback_decays_and_may_arrive_out_of_order():
    learner = Exp4DFDC(3, 2, rate=0.3, threshold=3)
    decisions = [learner.choose(ADVICE) for _ in range(4)]
    logs = [0, 0]
    for index, delay in [(3, 1), (1, 3), (0, math.inf), (2, 2)]:
        action = decisions[index].action
        estimate = 0.9 / (delay * [0.625, 0.1875, 0.1875][action])
        assert learner.feedback(decisions[index], 0.9) == pytest.approx(estimate)
        logs = [log - 0.1 * estimate * row[action] for log, row in zip(logs, ADVICE, strict=True)]
    assert learner.weights[0] / learner.weights[1] == pytest.approx(math.exp(logs[0] - logs[1]))


@pytest.mark.parametrize("delay", [1, 4])
def test_cost_estimate_is_unbiased(delay):
    learner, costs, rounds = Exp4DFDC(3, 2, rate=0.3), [0.2, 0.5, 0.9], 30_000
    estimates = [[0.0] * rounds for _ in costs]
    for now in range(rounds):
        decision = learner.choose(ADVICE)
        estimates[decision.action][now] = learner.feedback(decision, costs[decision.action], delay)
    # No action has a chance below 0.1, so 0.06 is over three standard errors.
    assert list(map(fmean, estimates)) == pytest.approx([c / delay for c in costs], rel=0.06)


def test_weights_recover_after_ten_million_rounds_of_losses():
    """A round's loss is at most 1, so these are the worst case, 10,000 rounds at a time."""
    weights = Weights([1.0, 1.0, 1.0])
    for _ in range(1000):
        weights.update([10_000, 10_000, 0])
    assert weights.shares == [0, 0, 1]
    for _ in range(1000):
        weights.update([0, 10_000, 10_000])
    assert weights.shares == [0.5, 0, 0.5]


@pytest.mark.parametrize(
    "advice",
    [
        [[1, 0, 0]],
        [[1, 0], [1, 0]],
        [[1, 0, 0], [1, 1, -1]],
        [[1, 0, 0], [math.nan, 0, 0]],
        [[1, 0, 0], [0.5, 0, 0]],
        [1, 0],
        [["1", 0, 0], [1, 0, 0]],
    ],
)
def test_invalid_advice_is_rejected(advice):
    learner = Exp4(3, 2, 0.1)
    with pytest.raises((ValueError, TypeError), match="advice"):
        learner.choose(advice)
    assert learner.rounds == 0


@pytest.mark.parametrize("learner_class", [Exp4, Exp4DFDC])
def test_invalid_feedback_is_rejected_without_consuming_decision(learner_class):
    learner = learner_class(3, 2, 0.1)
    decision = learner.choose(ADVICE)
    for cost in (-0.1, 1.1, math.nan):
        with pytest.raises(ValueError, match="cost"):
            learner.feedback(decision, cost)
    with pytest.raises(ValueError, match="another learner"):
        learner_class(3, 2, 0.1).feedback(decision, 1)
    assert learner.feedback(decision, 1) > 0
    with pytest.raises(ValueError, match="already received feedback"):
        learner.feedback(decision, 1)


@pytest.mark.parametrize("name", ["actions", "experts", "rate", "threshold"])
def test_invalid_argument_is_named_in_error(name):
    with pytest.raises(ValueError, match=name):
        Exp4DFDC(**{"actions": 2, "experts": 2, "rate": 0.1, name: 0})


def test_optimal_rate_and_regret_bound_match_formulas():
    assert optimal_rate(3, 2, 1) == 1
    assert optimal_rate(10, 4, 1000) == pytest.approx(math.sqrt(10 * math.log(4) / 2000))
    assert regret_bound(10, 4, 1000) == pytest.approx(2 * math.sqrt(2 * 10 * 1000 * math.log(4)))
    assert regret_bound(10, 4, 1000, rate=0.5) == pytest.approx(1000 + 20 * math.log(4))
    assert regret_bound(10, 1, 1000) == 0
