"""Aggregates stores' raw statistics into `CacheStats`, including the estimates for LRU."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from olecache._engine.protocols import (
    HITS_OVER_LRU,
    LRU_HITS_BY_SCALE,
    SEEN_HITS,
    RawStats,
    StatIndex,
    Store,
    sum_raw_stats,
)
from olecache._stats.groups import CacheGroup
from olecache._stats.results import COUNTER_NAMES, CacheStats
from olecache._support.validation import normalize_number
from olecache.policies._adaptive import MIN_ENTRIES_TO_LEARN
from olecache.policies._base import CURVE_SCALES
from olecache.policies._registry import NATIVE_POLICIES

#: A point of the LRU curve is omitted if the policy did not observe over this share of requests.
_MAX_UNOBSERVED_SHARE = 0.01


class AggregatedStats(NamedTuple):
    """The summed statistics of stores with the same settings. It keeps none of them alive."""

    stores: int
    counts: list[float]
    currsize: float
    #: The capacity of one store.
    maxsize: int | None
    weights: dict[str, float]
    has_lru_estimate: bool
    #: The requests since `maxsize` last changed, and LRU's hits on them at each known scale.
    requests: float
    curve: dict[float, float]


def count_requests(counts: Sequence[float]) -> float:
    return counts[StatIndex.HITS] + counts[StatIndex.MISSES]


def estimate_lru_hits(counts: Sequence[float], scale: float = 1) -> float:
    """Return the estimated hits of an LRU cache with `scale` times the capacity.

    The policy does not observe hits on a tiny cache, or callers that share a load. Those count as
    hits for LRU too.
    """
    hits = counts[StatIndex.HITS] - counts[StatIndex.SHARED_HITS]
    at_maxsize = min(max(hits - counts[HITS_OVER_LRU], 0), count_requests(counts))
    at_scale = counts[LRU_HITS_BY_SCALE + CURVE_SCALES.index(scale)] + hits - counts[SEEN_HITS]
    lower, upper = (at_maxsize, count_requests(counts)) if scale > 1 else (0, at_maxsize)
    return at_maxsize if scale == 1 else min(max(at_scale, lower), upper)


def aggregate_by_context(stores: Iterable[Store]) -> list[AggregatedStats]:
    """Return one aggregate per context. It runs on a metrics thread, so it calls no `on_evict`."""
    by_context = defaultdict(list)
    for store in stores:
        by_context[store.context].append(store)
    return [aggregate_stats(group, may_call_back=False) for group in by_context.values()]


def get_group_totals(group: CacheGroup) -> tuple[list[float], list[AggregatedStats]]:
    """Return the group's total counts in this process, and the aggregates of its live stores."""
    retired = group.get_retired_counts()
    aggregates = aggregate_by_context(group.list_stores())
    columns = zip(retired, *(aggregate.counts for aggregate in aggregates), strict=True)
    counts = [
        sum(column) - inherited for column, inherited in zip(columns, group.inherited, strict=True)
    ]
    return counts, aggregates


def aggregate_stats(stores: Sequence[Store], *, may_call_back: bool = True) -> AggregatedStats:
    """Sum the statistics of stores that share a context, as a method's per-instance stores do.

    Expired entries are removed first, unless that would call `on_evict` and `may_call_back` is
    false.
    """
    context, size = stores[0].context, stores[0].maxsize
    if may_call_back or context.settings.on_evict is None:
        for store in stores:
            len(store)  # Removes the expired entries.
    raw_stats = sum_raw_stats(stores)
    recent_counts = raw_stats.counts
    if baselines := context.counts_at_resize:
        recent_counts = [
            count - baseline for count, baseline in zip(recent_counts, baselines, strict=True)
        ]
    is_modelled = context.settings.policy == "adaptive" and 0 < size < math.inf
    scales = [
        scale
        for scale in CURVE_SCALES
        if is_modelled and _can_estimate_scale(raw_stats, recent_counts, size, scale)
    ]
    weights = [(evictions, store.get_weights()) for store, evictions in raw_stats.evicting]
    return AggregatedStats(
        len(stores),
        raw_stats.counts,
        raw_stats.currsize,
        None if size == math.inf else int(size),
        _compute_mean_weights(weights) if weights else stores[0].get_weights(),
        context.settings.policy in NATIVE_POLICIES,
        count_requests(recent_counts),
        {scale: estimate_lru_hits(recent_counts, scale) for scale in scales},
    )


def _can_estimate_scale(
    raw_stats: RawStats, recent_counts: list[float], maxsize: float, scale: float
) -> bool:
    if scale < 1:
        mean_size = raw_stats.currsize / raw_stats.entries if raw_stats.entries else 1
        unobserved = (
            recent_counts[StatIndex.HITS]
            - recent_counts[StatIndex.SHARED_HITS]
            - recent_counts[SEEN_HITS]
        )
        is_large_enough = scale * maxsize >= MIN_ENTRIES_TO_LEARN * mean_size
        is_observed = (
            raw_stats.has_estimate
            and unobserved <= _MAX_UNOBSERVED_SHARE * count_requests(recent_counts)
        )
        return scale * maxsize >= 1 and (is_large_enough or is_observed)
    if scale == 1 or not raw_stats.counts[StatIndex.EVICTIONS]:
        return True
    # A ghost does not record when its entry would have expired in a larger cache.
    return raw_stats.has_estimate and not recent_counts[StatIndex.EXPIRATIONS]


def compute_lru_curve(aggregates: Sequence[AggregatedStats]) -> dict[float, float]:
    """Return LRU's hit ratio at each scale for which all stores have an estimate."""
    used = [aggregate for aggregate in aggregates if aggregate.requests > 0]
    requests = sum(aggregate.requests for aggregate in used)
    return {
        scale: sum(aggregate.curve[scale] for aggregate in used) / requests
        for scale in CURVE_SCALES
        if used and all(scale in aggregate.curve for aggregate in used)
    }


def make_cache_stats(aggregates: Sequence[AggregatedStats]) -> CacheStats:
    columns = zip(*(aggregate.counts for aggregate in aggregates), strict=True)
    counters: dict[str, Any] = dict(
        zip(COUNTER_NAMES, (int(sum(column)) for column in columns), strict=False)
    )
    sizes = [
        aggregate.stores * aggregate.maxsize
        for aggregate in aggregates
        if aggregate.maxsize is not None
    ]
    maxsize = sum(sizes) if len(sizes) == len(aggregates) else None
    curve = compute_lru_curve(aggregates) if maxsize else {}
    lru_hits = round(sum(estimate_lru_hits(aggregate.counts) for aggregate in aggregates))
    return CacheStats(
        **counters,
        currsize=normalize_number(float(sum(aggregate.currsize for aggregate in aggregates))),
        maxsize=maxsize,
        weights=_compute_mean_weights(
            [(aggregate.counts[StatIndex.EVICTIONS], aggregate.weights) for aggregate in aggregates]
        ),
        lru_hits=lru_hits if all(aggregate.has_lru_estimate for aggregate in aggregates) else None,
        lru_curve=(
            {int(sum(sizes) * scale): ratio for scale, ratio in curve.items()}
            if len(curve) > 1
            else None
        ),
    )


def _compute_mean_weights(parts: Sequence[tuple[float, dict[str, float]]]) -> dict[str, float]:
    """Return the mean of the (eviction count, weights) pairs, weighted by eviction count."""
    total, mean = sum(evictions for evictions, _ in parts), defaultdict[str, float](float)
    for evictions, weights in parts:
        for expert, share in weights.items():
            mean[expert] += share * (evictions / total if total else 1 / len(parts))
    return dict(mean)


def get_store_stats(store: Store, maxsize: int | None) -> CacheStats:
    return make_cache_stats([aggregate_stats([store])._replace(maxsize=maxsize)])
