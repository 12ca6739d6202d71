"""Plots, drawn with matplotlib."""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from olecache._support.optional_dependencies import import_optional
from olecache.cli._replay_section import Section, format_size
from olecache.replay._runner import BELADY, POLICIES, TimelinePoint, get_timeline

if TYPE_CHECKING:
    from olecache.bandit._simulation import Regret
    from olecache.replay import Result

_EXPERT_COLOURS = {"lru": "#E69F00", "lfu": "#009E73", "reuse": "#0072B2"}
#: For the other policies. None is near the red of adaptive or the orange of LRU.
_COLOURS = (
    "navy", "tab:olive", "teal", "tab:blue", "tab:purple", "tab:brown", "tab:green", "tab:gray",
    "tab:cyan",
)  # fmt: skip
_PANEL_INCHES = (4.4, 3.6)
_PANEL_CHARACTERS = 40


def _parse_plot_path(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() not in (".png", ".svg"):
        raise argparse.ArgumentTypeError(f"{text!r} must end in .png or .svg")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the directory of {text!r} does not exist")
    return path


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", type=_parse_plot_path, metavar="FILE", help="draw to a .png or .svg"
    )


def check_available() -> Any:
    return import_optional("matplotlib.figure", "replay", "--plot")


def _create_figure(rows: int, columns: int) -> Any:
    width, height = _PANEL_INCHES
    return check_available().Figure((width * columns, height * rows), layout="constrained")


def _save_figure(figure: Any, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from a file's name
        figure.savefig(path, dpi=110)


def _get_style(policy: str) -> dict[str, Any]:
    """Return the line style of `policy`, which is the same in every panel."""
    if policy == BELADY:
        return {"label": policy, "color": "black", "linestyle": ":"}
    if policy in ("adaptive", "lru"):
        colour = _EXPERT_COLOURS["lru"] if policy == "lru" else "#C2185B"
        return {"label": policy, "color": colour, "linewidth": 2, "zorder": 3}
    others = [name for name in POLICIES if name not in ("adaptive", "lru", BELADY)]
    if policy not in others:  # a custom policy
        colour = _COLOURS[zlib.crc32(ascii(policy).encode()) % len(_COLOURS)]
        return {"label": policy, "color": colour, "linewidth": 2, "linestyle": "--", "zorder": 3}
    colour = _COLOURS[others.index(policy) % len(_COLOURS)]
    return {"label": policy, "color": colour, "linewidth": 1, "alpha": 0.7}


def plot_replay(report: Sequence[Section], path: Path) -> None:
    figure = _create_figure(len(report), 3)
    for row, section in zip(
        figure.subfigures(len(report), 1, squeeze=False)[:, 0], report, strict=True
    ):
        results, unit = [result for result in section.results if result.size], section.unit
        row.suptitle(section.title, parse_math=False, fontweight="bold")
        if not results:  # No size reaches the target.
            continue
        by_size, over_time, weights = row.subplots(1, 3)
        _draw_by_size(by_size, results, unit)
        sizes = sorted({result.size or 0 for result in results})
        timed = [r for r in results if r.size == sizes[len(sizes) // 2] and get_timeline(r)]
        if timed:
            _draw_over_time(over_time, timed, unit)
        else:
            over_time.remove()
        if weighted := [result for result in timed if get_timeline(result)[0].weights]:
            with_max_experts = max(weighted, key=lambda r: len(get_timeline(r)[0].weights))
            _draw_weights(weights, with_max_experts, unit)
        else:
            weights.remove()
    _save_figure(figure, path)


def _draw_by_size(axes: Any, results: Sequence[Result], unit: str) -> None:
    for policy in dict.fromkeys(result.policy for result in results):
        points = sorted(
            (r.size or 0, float("nan") if r.hit_ratio is None else 100 * r.hit_ratio)
            for r in results
            if r.policy == policy
        )
        axes.plot(*zip(*points, strict=True), marker="o", markersize=3, **_get_style(policy))
    axes.set(
        title="Hit ratio against size",
        xlabel=f"size, in {unit}",
        ylabel="hit ratio, %",
        xscale="log",
    )
    sizes = _select_ticks(sorted({max(result.size or 0, 1) for result in results}))
    axes.set_xticks(sizes, [format_size(size, unit).removesuffix(f" {unit}") for size in sizes])
    axes.minorticks_off()
    axes.legend(frameon=False, fontsize="small", ncols=1 + (len(axes.lines) > 5))


def _select_ticks(sizes: Sequence[int]) -> list[int]:
    """Return the sizes whose labels do not overlap on a log scale, preferring larger ones."""
    step = (sizes[-1] / sizes[0]) ** ((min(len(f"{sizes[-1]:,}"), 9) + 1) / _PANEL_CHARACTERS)
    ticks = [sizes[-1]]
    for size in reversed(sizes[:-1]):
        if size * step <= ticks[-1]:
            ticks.append(size)
    return ticks


def _format_time_axis(axes: Any, title: str, label: str) -> None:
    axes.set(title=title, xlabel="requests", ylabel=label)
    axes.xaxis.set_major_formatter(
        import_optional("matplotlib.ticker", "replay", "--plot").EngFormatter()
    )
    axes.margins(x=0)


def _draw_over_time(axes: Any, results: Sequence[Result], unit: str) -> None:
    for result in results:
        spans = list(pairwise([TimelinePoint(0, 0, {}), *get_timeline(result)]))
        ratios = [100 * (b.hits - a.hits) / (b.requests - a.requests) for a, b in spans]
        style = {**_get_style(result.policy), "linewidth": 1.2}
        axes.plot([end.requests for _, end in spans], ratios, **style)
    _format_time_axis(
        axes,
        f"Hit ratio over time, at {format_size(results[0].size or 0, unit)}",
        "hit ratio, %",
    )
    axes.legend(fontsize="small", framealpha=0.9, edgecolor="none").set_zorder(4)


def _draw_weights(axes: Any, result: Result, unit: str) -> None:
    experts = list(get_timeline(result)[0].weights)
    axes.stackplot(
        [point.requests for point in get_timeline(result)],
        *([100 * point.weights[name] for point in get_timeline(result)] for name in experts),
        labels=experts,
        colors=[_EXPERT_COLOURS.get(name, f"C{3 + n}") for n, name in enumerate(experts)],
    )
    _format_time_axis(
        axes,
        f"Experts of {result.policy}, at {format_size(result.size or 0, unit)}",
        "weight, %",
    )
    axes.set_ylim(0, 100)
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def plot_regret(results: Sequence[Regret], path: Path) -> None:
    games = list(dict.fromkeys(result.game for result in results))
    figure = _create_figure(2, len(games) // 2)
    for axes, game in zip(figure.subplots(2, len(games) // 2).flat, games, strict=True):
        rows = [result for result in results if result.game == game]
        horizons = [row.horizon for row in rows]
        axes.plot(horizons, [row.bound for row in rows], "k--", label="the paper's bound")
        for cost, line, colour in (("undecayed", "s-", "#E69F00"), ("decayed", ".-", "#0072B2")):
            means = [getattr(row, cost).mean for row in rows]
            errors = [getattr(row, cost).error for row in rows]
            axes.errorbar(horizons, means, errors, fmt=line, color=colour, label=cost)
        axes.set(title=game, xlabel="rounds, T", ylabel="mean regret", xscale="log")
        axes.set_yscale("log" if all(r.decayed.mean > r.decayed.error for r in rows) else "linear")
    figure.axes[0].legend(frameon=False)
    _save_figure(figure, path)
