"""`olecache regret`"""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from olecache.bandit._simulation import GAMES, Regret, compute_mean_regret
from olecache.cli import _plots
from olecache.cli._formatting import format_table

HORIZONS = (1_000, 3_000, 10_000, 30_000, 100_000)
SEEDS = 10
#: The bound applies to expected regret. A mean this many standard errors away is conclusive.
MARGIN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _plots.add_argument(parser)


def run(options: argparse.Namespace) -> None:
    if options.plot:
        _plots.check_available()
    results = [compute_mean_regret(game, horizon, SEEDS) for game in GAMES for horizon in HORIZONS]
    rows = [["game", "T", "decayed", "undecayed", "bound"]]
    for result in results:
        costs = [f"{e.mean:,.0f} +- {e.error:,.0f}" for e in (result.decayed, result.undecayed)]
        rows.append([result.game, f"{result.horizon:,}", *costs, f"{result.bound:,.0f}"])
    print(
        f"Regret is our cost less the best expert's, as a mean over {SEEDS} seeds, with\n"
        "its standard error. There are 2 actions and 2 experts, and the rate is optimal.\n"
        "The bound is 2 sqrt(2 K T ln N).\n\n"
        f"{format_table(rows)}\n\n{_format_conclusion(results, 'decayed')}\n"
        f"{_format_conclusion(results, 'undecayed')}"
    )
    if options.plot:
        _plots.plot_regret(results, options.plot)


def _format_conclusion(results: Sequence[Regret], cost: str) -> str:
    findings: dict[str, list[str]] = {}
    for game in dict.fromkeys(result.game for result in results):
        pairs = [(getattr(r, cost), r.bound) for r in results if r.game == game]
        if any(regret.mean - MARGIN * regret.error > bound for regret, bound in pairs):
            finding = "does not hold"
        elif all(regret.mean + MARGIN * regret.error <= bound for regret, bound in pairs):
            finding = "holds"
        else:
            finding = "is within the noise of this many seeds"
        findings.setdefault(finding, []).append(game)
    return "\n".join(
        f"On {cost} cost, the bound {finding} in: {', '.join(games)}."
        for finding, games in findings.items()
    )
