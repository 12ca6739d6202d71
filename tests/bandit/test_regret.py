import math

import pytest

from olecache.bandit._simulation import (
    GAMES,
    MeanEstimate,
    Regret,
    compute_mean_regret,
    simulate_game,
)
from olecache.cli import _regret

STEADY, *_, DELAYS_DIFFER = GAMES


def compute_bound(horizon):
    return 2 * math.sqrt(2 * 2 * horizon * math.log(2))


@pytest.mark.slow
def test_steady_cost_regret_is_bounded_and_sublinear():
    regret_per_round = []
    for horizon in (10**3, 10**4, 10**5):
        regret = compute_mean_regret(STEADY, horizon, seeds=2).undecayed.mean
        assert (
            0
            < regret
            < compute_bound(horizon)
            < simulate_game(STEADY, horizon, seed=0, learn=False)[1]
        )
        regret_per_round.append(regret / horizon)
    assert regret_per_round[0] > regret_per_round[1] > regret_per_round[2]


def test_unequal_delays_satisfy_bound_only_on_decayed_cost():
    regret = compute_mean_regret(DELAYS_DIFFER, 10**4, seeds=2)
    assert regret.decayed.mean < compute_bound(10**4) < regret.undecayed.mean


@pytest.mark.slow
def test_regret_command_prints_table_and_plots(command, tmp_path, monkeypatch):
    monkeypatch.setattr(_regret, "HORIZONS", (300, 1000))
    status, output, _ = command("regret", "--plot", tmp_path / "regret.png")
    assert status == 0
    assert output.count("best expert changes") >= 2
    assert "On undecayed cost, the bound does not hold in:" in output
    assert (tmp_path / "regret.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("samples", "finding"),
    [([50, 52], "holds"), ([150, 152], "does not hold"), ([0, 400], "is within the noise")],
)
def test_regret_summary_accounts_for_standard_error(samples, finding):
    regret = Regret(
        "game",
        1000,
        MeanEstimate.from_samples(samples),
        MeanEstimate.from_samples(samples),
        bound=100,
    )
    assert f"the bound {finding}" in _regret._format_conclusion([regret], "decayed")
