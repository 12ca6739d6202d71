"""Statistics of all named caches, and their export to Prometheus and OpenTelemetry."""

from olecache._stats.aggregation import aggregate_by_context, make_cache_stats
from olecache._stats.groups import list_groups
from olecache._stats.results import CacheStats
from olecache.metrics._opentelemetry import observe
from olecache.metrics._prometheus import PrometheusCollector
from olecache.metrics._publisher import publish

__all__ = ["PrometheusCollector", "collect", "observe", "publish"]


def collect() -> dict[str, CacheStats]:
    """Collect the statistics of every live cache that has a name.

    Returns:
        The statistics by cache name. Caches with the same name are summed.
    """
    aggregates = (
        (group.name, aggregate_by_context(group.list_stores())) for group in list_groups()
    )
    return {name: make_cache_stats(stats) for name, stats in aggregates if stats}
