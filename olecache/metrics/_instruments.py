"""The metrics that both exporters share, with monotonic counters."""

from __future__ import annotations

import enum
import os
from collections.abc import Iterator
from typing import NamedTuple

from olecache._stats.aggregation import (
    AggregatedStats,
    compute_lru_curve,
    estimate_lru_hits,
    get_group_totals,
    make_cache_stats,
)
from olecache._stats.groups import CacheGroup, list_groups
from olecache._stats.results import COUNTER_NAMES
from olecache._support.fork_hooks import detect_fork
from olecache._support.locks import ForkSafeRLock


class MetricType(enum.Enum):
    COUNTER = enum.auto()
    UP_DOWN_COUNTER = enum.auto()  # may be summed across workers
    RATIO = enum.auto()


class Metric(NamedTuple):
    metric_type: MetricType
    #: Dotted, as in OpenTelemetry.
    name: str
    unit: str
    description: str
    #: The label in addition to the cache name.
    label: str | None = None


_COUNTER_METADATA = {
    "hits": ("{hit}", "Requests that were answered without a load."),
    "misses": ("{miss}", "Requests that found no value."),
    "evictions": ("{eviction}", "Entries that were removed to free capacity."),
    "expirations": ("{expiration}", "Entries that were removed because they expired."),
    "refreshes": ("{refresh}", "Reloads that have ended with a value."),
    "load_errors": ("{error}", "Loads and reloads that raised."),
    "shared_hits": ("{hit}", "Hits that a shared tier answered."),
    "shared_errors": ("{error}", "Operations for which a shared tier was down."),
    "lru_hits": ("{hit}", "The estimated hits of an LRU cache of the same size."),
}
_COUNTERS = {
    name: Metric(MetricType.COUNTER, name, *metadata)
    for name, metadata in _COUNTER_METADATA.items()
}
_USAGE = Metric(
    MetricType.UP_DOWN_COUNTER, "size.usage", "{unit}", "Current size, in entries or by getsizeof."
)
_LIMIT = Metric(MetricType.UP_DOWN_COUNTER, "size.limit", "{unit}", "The maxsize, if there is one.")
_CURVE = Metric(
    MetricType.RATIO,
    "lru.hit_ratio",
    "1",
    "LRU's estimated hit ratio at a multiple of maxsize.",
    "scale",
)
_WEIGHT = Metric(
    MetricType.RATIO, "expert.weight_ratio", "1", "An expert's share of the evictions.", "expert"
)
METRICS = (*_COUNTERS.values(), _USAGE, _LIMIT, _CURVE, _WEIGHT)

#: For each metric, from the cache's name and any other label's value to a number.
Samples = dict[Metric, dict[tuple[str, ...], float]]


class Sampler:
    def __init__(self, *, continues_after_fork: bool = False) -> None:
        """A forked child counts from zero, or with `continues_after_fork` from the last sample."""
        self._lock, self._continues_after_fork = ForkSafeRLock(), continues_after_fork
        #: The counts inherited from the parent process, by cache name.
        self._start: dict[str, dict[str, int]] = {}
        #: A reference to each group keeps its totals after its caches are collected.
        self._seen: dict[str, tuple[CacheGroup, dict[str, int]]] = {}
        self._pid = os.getpid()

    def collect_samples(self) -> Samples:
        detect_fork()
        with self._lock:
            if self._pid != os.getpid():
                if self._continues_after_fork:
                    self._start = {name: counts for name, (_, counts) in self._seen.items()}
                self._seen = {name: (group, {}) for name, (group, _) in self._seen.items()}
                self._pid = os.getpid()
        samples: Samples = {metric: {} for metric in METRICS}
        for group in list_groups():
            totals, aggregates = get_group_totals(group)
            counts = dict(zip(COUNTER_NAMES, map(int, totals), strict=False))
            if group.has_lru_estimate:
                counts["lru_hits"] = round(estimate_lru_hits(totals))
            start = self._start.get(group.name, {})
            counts = {name: count + start.get(name, 0) for name, count in counts.items()}
            with self._lock:
                _, before = self._seen.get(group.name, (None, {}))
                counts = {name: max(count, before.get(name, 0)) for name, count in counts.items()}
                self._seen[group.name] = group, counts
            label = group.name.encode("utf-8", "backslashreplace").decode()
            for name, count in counts.items():
                samples[_COUNTERS[name]][(label,)] = count
            for metric, others, value in _iter_gauges(aggregates) if aggregates else ():
                samples[metric][(label, *others)] = value
        return samples


def _iter_gauges(
    aggregates: list[AggregatedStats],
) -> Iterator[tuple[Metric, tuple[str, ...], float]]:
    stats = make_cache_stats(aggregates)
    yield _USAGE, (), stats.currsize
    if stats.maxsize is not None:
        yield _LIMIT, (), stats.maxsize
    for scale, ratio in compute_lru_curve(aggregates).items() if stats.lru_curve else ():
        yield _CURVE, (f"{scale:g}",), ratio
    for expert, weight in stats.weights.items():
        yield _WEIGHT, (expert,), weight
