"""The results of `olecache replay` as a table, JSON or CSV."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Sequence
from typing import Any

from olecache.cli._formatting import escape_unprintable, format_percent, format_table
from olecache.cli._replay_section import Section, format_size
from olecache.replay import Result
from olecache.replay._runner import BELADY

_FIELDS = ("policy", "size", "requests", "hits", "hit_ratio")
#: The smallest increase in hit ratio that justifies a larger cache.
_MIN_USEFUL_GAIN = 0.01


def _to_records(report: Sequence[Section]) -> list[dict[str, Any]]:
    return [
        {"trace": section.trace}
        | {field: getattr(result, field) for field in _FIELDS}
        | ({} if section.ttl is None else {"ttl": section.ttl})
        for section in report
        for result in section.results
    ]


def format_json(report: Sequence[Section]) -> str:
    return json.dumps(_to_records(report), indent=2)


def format_csv(report: Sequence[Section]) -> str:
    text = io.StringIO()
    records = _to_records(report)
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    for record in records:
        name = escape_unprintable(record["trace"])
        # A spreadsheet would run the cell as a formula.
        is_formula = name != "-" and name.lstrip().startswith(("=", "+", "-", "@"))
        writer.writerow({**record, "trace": "'" + name if is_formula else name})
    return text.getvalue().rstrip("\n")


def format_tables(report: Sequence[Section]) -> str:
    return "\n\n".join(
        part
        for section in report
        for part in (_format_target_table if section.target else _format_size_table)(section)
    )


def _format_size_table(section: Section) -> list[str]:
    results = section.results
    policies = list(dict.fromkeys(result.policy for result in results))
    rows: dict[int | None, list[str]] = {}
    for result in results:
        size = format_size(result.size or 0, section.unit)
        rows.setdefault(result.size, [size]).append(format_percent(result.hit_ratio))
    parts = [
        f"{section.title}: hit ratios over {results[0].requests:,} requests",
        format_table([["size", *policies], *rows.values()], text_columns=0),
    ]
    recommendations = [
        _recommend_size(results, section.unit),
        recommend_policy(results, section.unit),
    ]
    if any(recommendations) and not section.is_format_uncertain:
        parts.append("\n".join(filter(None, recommendations)))
    return parts


def _format_target_table(section: Section) -> list[str]:
    rows = [["policy", "size", "hit ratio"]]
    for result in section.results:
        ratio = format_percent(result.hit_ratio)
        if result.size is not None:
            rows.append([result.policy, format_size(result.size, section.unit), ratio])
        elif result.hits is not None:
            rows.append([result.policy, "no size is enough", f"at most {ratio}"])
        else:
            rows.append([result.policy, ratio, ratio])
    return [
        f"{section.title}: the smallest sizes that hit {float(100 * (section.target or 0)):g}% "
        f"of {section.results[0].requests:,} requests",
        format_table(rows),
    ]


def _recommend_size(results: Sequence[Result], unit: str) -> str | None:
    best: dict[int, float] = {}
    for result in results:
        if result.size and result.hit_ratio is not None and result.policy != BELADY:
            best[result.size] = max(best.get(result.size, 0), result.hit_ratio)
    if len(best) < 2 or not any(best.values()):
        return None
    sufficient_size = min(
        size for size, ratio in best.items() if ratio > max(best.values()) - _MIN_USEFUL_GAIN
    )
    shown, largest = (format_size(size, unit) for size in (sufficient_size, max(best)))
    if sufficient_size == max(best):
        return f"The hit ratio still rises at {largest}: try a larger --size, or --target."
    return f"Beyond {shown} little is gained: {largest} add less than a point."


def recommend_policy(results: Sequence[Result], unit: str = "entries") -> str | None:
    """Name the policy with the lowest miss count over all sizes, and its saving over LRU."""
    misses: dict[str, dict[Any, int]] = {}
    for result in results:
        if result.hits is not None and result.policy != BELADY:  # Belady is offline
            misses.setdefault(result.policy, {})[result.size] = result.requests - result.hits
    lru = misses.get("lru")
    if lru is None or len(misses) == 1 or not any(result.hits for result in results):
        return None
    # Sizes are weighted equally. A missing result scores as LRU, and LRU wins a tie.
    totals = {
        policy: sum(
            counts.get(size, lru_misses) / max(lru_misses, 1) for size, lru_misses in lru.items()
        )
        for policy, counts in misses.items()
    }
    best = min(totals, key=lambda policy: (totals[policy], policy != "lru"))
    if best == "lru":
        return "Use lru: over these sizes, no other policy saves any of LRU's misses."
    size = max(misses[best], key=lambda size: 1 - misses[best][size] / max(lru[size], 1))
    saved = lru[size] - misses[best][size]
    return (
        f"Use {best}: it misses least{' overall' if len(lru) > 1 else ''}, and at "
        f"{format_size(size, unit)} it saves {saved:,} of LRU's {lru[size]:,} misses "
        f"({saved / lru[size]:.1%})."
    )
