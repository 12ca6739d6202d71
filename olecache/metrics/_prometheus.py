"""The collector for `prometheus_client`."""

from __future__ import annotations

from typing import Any

from olecache._support.optional_dependencies import import_optional
from olecache.metrics._instruments import METRICS, Metric, MetricType, Sampler


def get_metric_name(metric: Metric) -> str:
    return f"olecache_{metric.name.replace('.', '_')}"


def get_label_names(metric: Metric) -> list[str]:
    return ["cache", metric.label] if metric.label else ["cache"]


class PrometheusCollector:
    """A Prometheus collector for all named caches. Pass it to a registry's `register`.

    Raises:
        ImportError: The extra `prometheus` is not installed.
    """

    __module__ = "olecache.metrics"

    def __init__(self) -> None:
        self._core = import_optional(
            "prometheus_client.core", "prometheus", "a Prometheus collector"
        )
        self._sampler = Sampler()

    def _create_family(self, metric: Metric) -> Any:
        core = self._core
        metric_type = (
            core.CounterMetricFamily
            if metric.metric_type is MetricType.COUNTER
            else core.GaugeMetricFamily
        )
        return metric_type(
            get_metric_name(metric), metric.description, labels=get_label_names(metric)
        )

    def describe(self) -> list[Any]:
        """Describe the metrics, so that a registry can detect a duplicate collector.

        Returns:
            The metric families, without samples.
        """
        return list(map(self._create_family, METRICS))

    def collect(self) -> list[Any]:
        """Sample all named caches.

        Returns:
            The metric families, with their current samples.
        """
        families = []
        for metric, samples in self._sampler.collect_samples().items():
            families.append(family := self._create_family(metric))
            for labels, value in samples.items():
                family.add_metric(labels, value)
        return families
