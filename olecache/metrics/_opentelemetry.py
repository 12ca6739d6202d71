"""The instruments for an OpenTelemetry meter."""

from __future__ import annotations

import functools
from typing import Any

from olecache._support.optional_dependencies import import_optional
from olecache.metrics._instruments import METRICS, Metric, MetricType, Sampler, Samples

_FACTORY_METHODS = {
    MetricType.COUNTER: "create_observable_counter",
    MetricType.UP_DOWN_COUNTER: "create_observable_up_down_counter",
    MetricType.RATIO: "create_observable_gauge",
}


def observe(meter: Any) -> None:
    """Register OpenTelemetry instruments for all current and future named caches.

    Args:
        meter: An `opentelemetry.metrics.Meter`.

    Raises:
        TypeError: `meter` is not a meter.
        ImportError: The extra `opentelemetry` is not installed.
    """
    api = import_optional("opentelemetry.metrics", "opentelemetry", "observe()")
    if not all(hasattr(meter, method_name) for method_name in _FACTORY_METHODS.values()):
        raise TypeError(f"meter must be an OpenTelemetry Meter, not {type(meter).__name__}")
    # A forked child inherits the SDK's last values, from which the SDK computes deltas.
    sampler = Sampler(continues_after_fork=True)
    unread: Samples = {}

    def observe_metric(metric: Metric, _options: object) -> list[Any]:
        """A collection calls each instrument once, so the first call samples all metrics."""
        nonlocal unread
        if (samples := unread.pop(metric, None)) is None:
            fresh = sampler.collect_samples()
            samples, unread = fresh.pop(metric), fresh
        keys = "olecache.cache.name", f"olecache.cache.{metric.label}"
        return [
            api.Observation(value, dict(zip(keys, labels, strict=False)))
            for labels, value in samples.items()
        ]

    for metric in METRICS:
        getattr(meter, _FACTORY_METHODS[metric.metric_type])(
            f"olecache.{metric.name}",
            [functools.partial(observe_metric, metric)],
            metric.unit,
            metric.description,
        )
