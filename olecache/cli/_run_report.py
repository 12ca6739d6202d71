"""The exit report of `olecache run`: a table of the caches that evicted, and recommendations."""

from __future__ import annotations

from typing import NamedTuple

from olecache._engine.protocols import StatIndex
from olecache._stats.aggregation import count_requests, estimate_lru_hits, get_group_totals
from olecache._stats.groups import CacheGroup
from olecache.cli._formatting import escape_unprintable, format_table
from olecache.policies._adaptive import MIN_ENTRIES_TO_LEARN

_MAX_ROWS = 10
_MAX_NAME_LENGTH = 48
#: A saving is reported if it reaches both this fraction of the misses and this count.
_MIN_SAVED_FRACTION = 0.03
_MIN_SAVED_MISSES = 10
#: The threshold for recommending a larger size is higher, because that costs memory.
_MIN_SAVED_FRACTION_FOR_RESIZE = 0.1


class Usage(NamedTuple):
    """The totals of the caches with one name, including cleared and collected ones."""

    name: str
    maxsize: int | None
    hits: int
    misses: int
    lru_hits: int | None
    evictions: int
    #: LRU's misses at larger multiples of `maxsize`.
    lru_misses_by_scale: dict[int, int]
    #: False if the program created the cache with olecache itself.
    replaces_lru_cache: bool

    @property
    def lru_misses(self) -> int:
        return self.hits + self.misses - (self.hits if self.lru_hits is None else self.lru_hits)


def get_usage(group: CacheGroup, sizes: dict[str, int | None]) -> Usage:
    """Return the totals of `group`. `sizes` maps each replaced `lru_cache` to its `maxsize`."""
    counts, aggregates = get_group_totals(group)
    maxsize = sizes.get(group.name, aggregates[0].maxsize if aggregates else None)
    is_known = group.name in sizes or (aggregates and all(4 in item.curve for item in aggregates))
    scales = (2, 4) if is_known and (maxsize or 0) >= MIN_ENTRIES_TO_LEARN else ()
    return Usage(
        group.name,
        maxsize,
        int(counts[StatIndex.HITS]),
        int(counts[StatIndex.MISSES]),
        round(estimate_lru_hits(counts)) if group.has_lru_estimate else None,
        int(counts[StatIndex.EVICTIONS]),
        {
            scale: round(count_requests(counts) - estimate_lru_hits(counts, scale))
            for scale in scales
        },
        group.name in sizes,
    )


def format_summary(usages: list[Usage]) -> str:
    """Format `usages`, which are the caches with requests, in descending order of misses."""
    evicting = [usage for usage in usages if usage.evictions]
    if not usages:
        return "olecache: the program used no lru_cache, so there is nothing to compare."
    if not evicting:
        return (
            f"olecache: no cache ever filled ({len(usages)} in use), so no policy could miss less. "
            "Keep what you have, or try a longer run."
        )
    rows = [["cache", "maxsize", "misses", "LRU's", "change", "LRU at 2x", "at 4x"]]
    for usage in evicting[:_MAX_ROWS]:
        comparison = f"{usage.lru_misses:,}", f"{usage.misses / max(usage.lru_misses, 1) - 1:+.0%}"
        rows.append(
            [
                _shorten_name(escape_unprintable(usage.name)),
                "-" if usage.maxsize is None else f"{usage.maxsize:,}",
                f"{usage.misses:,}",
                *(("-", "-") if usage.lru_hits is None else comparison),
                *(
                    f"{usage.lru_misses_by_scale[scale]:,}" if usage.lru_misses_by_scale else "-"
                    for scale in (2, 4)
                ),
            ]
        )
    title = (
        f"olecache: {len(evicting)} of {len(usages)} caches in use evicted. LRU's are estimates."
    )
    rest = len(evicting) - _MAX_ROWS
    more = [f"and {rest} more, which --report lists"] if rest > 0 else []
    return "\n".join([title, format_table(rows), *more, *_make_recommendations(evicting)])


def _shorten_name(name: str) -> str:
    return name if len(name) <= _MAX_NAME_LENGTH else "..." + name[3 - _MAX_NAME_LENGTH :]


def _is_significant(saved: int, misses: int, min_fraction: float) -> bool:
    return saved >= max(min_fraction * misses, _MIN_SAVED_MISSES)


def _make_recommendations(usages: list[Usage]) -> list[str]:
    savings = [(usage.lru_misses - usage.misses, usage) for usage in usages]
    wins = [
        pair
        for pair in savings
        if _is_significant(pair[0], pair[1].lru_misses, _MIN_SAVED_FRACTION)
    ]
    lines = [
        f"{'Use' if usage.replaces_lru_cache else 'Keep'} olecache for "
        f"{escape_unprintable(usage.name)}: it "
        f"missed {saved / usage.lru_misses:.0%} less than LRU"
        + ("; replace its lru_cache with olecar_cache." if usage.replaces_lru_cache else ".")
        for saved, usage in sorted(wins, key=lambda pair: -pair[0])[:3]
    ]
    if not lines:
        lines.append("LRU did as well on every cache: keep lru_cache, unless you want faster hits.")
    sizes = [
        (usage.misses - misses, scale, usage)
        for usage in usages
        for scale, misses in usage.lru_misses_by_scale.items()
        if _is_significant(usage.misses - misses, usage.misses, _MIN_SAVED_FRACTION_FOR_RESIZE)
    ]
    if sizes:
        # Prefer 4x the size only if it saves 1.5 times as many misses as 2x.
        saved, scale, usage = max(sizes, key=lambda item: item[0] / (1.5 if item[1] == 4 else 1))
        lines.append(
            f"Raise the maxsize of {escape_unprintable(usage.name)} "
            f"to {scale * (usage.maxsize or 0):,}: "
            f"it would miss about {saved / usage.misses:.0%} less."
        )
    return lines
