"""Copies statistics to prometheus_client's metrics, which it can aggregate across workers."""

from __future__ import annotations

import atexit
import contextlib
import math
import os
import threading
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from olecache._support.fork_hooks import (
    register_after_fork,
    register_around_fork,
    register_before_logging,
)
from olecache._support.locks import ForkSafeRLock
from olecache._support.log import get_logger
from olecache._support.optional_dependencies import import_optional
from olecache._support.threads import start_daemon
from olecache._support.validation import validate_duration
from olecache.metrics._instruments import METRICS, Metric, MetricType, Sampler, Samples
from olecache.metrics._prometheus import get_label_names, get_metric_name

#: How multi-process mode aggregates the workers' gauges. A ratio has one series per worker.
_MODES = {MetricType.UP_DOWN_COUNTER: "livesum", MetricType.RATIO: "liveall"}
#: Seconds that a fork waits for the thread, which may need a lock that the forking thread holds.
_JOIN_TIMEOUT = 5


def publish(registry: Any = None, *, every: float | timedelta = 1) -> None:
    """Periodically copy all named caches' statistics to a Prometheus registry.

    Publishing continues in forked children, and runs once more at exit. Use it instead of
    `PrometheusCollector` with prometheus_client's multi-process mode.

    Args:
        registry: A `CollectorRegistry`. The default is `prometheus_client.REGISTRY`.
        every: The interval, in seconds or as a `timedelta`.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: `every` is not positive and finite.
        ImportError: The extra `prometheus` is not installed.
    """
    seconds = validate_duration(every, "every")
    if seconds in (0, math.inf):
        raise ValueError(f"every must be more than zero and finite, got {every!r}")
    library = import_optional("prometheus_client", "prometheus", "publish()")
    if registry is not None and not hasattr(registry, "register"):
        raise TypeError(f"registry must be a CollectorRegistry, not {type(registry).__name__}")
    _Publisher(library, library.REGISTRY if registry is None else registry, seconds).start()


class _Publisher:
    def __init__(self, library: Any, registry: Any, seconds: float) -> None:
        self._interval, self._sampler, self._lock = seconds, Sampler(), ForkSafeRLock()
        self._published: Samples = {metric: {} for metric in METRICS}
        self._instruments = {
            metric: _create_instrument(library, registry, metric) for metric in METRICS
        }
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        #: Serializes forks, so that one cannot restart the thread while another is in progress.
        self._fork_lock = ForkSafeRLock()
        atexit.register(self._publish_samples)
        register_before_logging()
        register_around_fork(self._pause_for_fork, rank=0)
        register_after_fork(self._start_in_child, is_last=True)

    def start(self) -> None:
        self._publish_samples()
        self._stop = threading.Event()
        self._thread = start_daemon("olecache-metrics", self._run_loop, self._stop)

    def _run_loop(self, stop: threading.Event) -> None:
        while not stop.wait(self._interval):
            try:
                self._publish_samples()
            except Exception:
                get_logger().exception("publishing cache statistics failed")

    def _publish_samples(self) -> None:
        with self._lock:
            for metric, samples in self._sampler.collect_samples().items():
                instrument, published = self._instruments[metric], self._published[metric]
                if (
                    metric.metric_type is MetricType.UP_DOWN_COUNTER
                ):  # A collected cache has size 0.
                    samples.update(dict.fromkeys(published.keys() - samples.keys(), 0.0))
                if metric.metric_type is MetricType.RATIO:  # A collected cache has no ratio.
                    for labels in published.keys() - samples.keys():
                        del published[labels]
                        instrument.labels(*labels).set(math.nan)
                        if not _is_multiprocess_mode():  # That mode cannot remove a series.
                            instrument.remove(*labels)
                for labels, value in samples.items():
                    if metric.metric_type is MetricType.COUNTER:
                        instrument.labels(*labels).inc(max(value - published.get(labels, 0), 0))
                    else:
                        instrument.labels(*labels).set(value)
                    self._published[metric][labels] = value

    @contextlib.contextmanager
    def _pause_for_fork(self) -> Iterator[None]:
        """Stop the thread during a fork, so that it holds none of prometheus_client's locks."""
        parent = os.getpid()
        with self._fork_lock:
            self._stop.set()
            if self._thread is not None and self._thread is not threading.current_thread():
                self._thread.join(_JOIN_TIMEOUT)
            yield
            if os.getpid() == parent:
                self.start()

    def _start_in_child(self) -> None:
        self._published = {metric: {} for metric in METRICS}
        # In multi-process mode, the library resets each process's values itself.
        if not _is_multiprocess_mode():
            for instrument in self._instruments.values():
                instrument.clear()
        self.start()


def _is_multiprocess_mode() -> bool:
    return "PROMETHEUS_MULTIPROC_DIR" in map(str.upper, os.environ)


def _create_instrument(library: Any, registry: Any, metric: Metric) -> Any:
    common = get_metric_name(metric), metric.description, get_label_names(metric)
    if metric.metric_type is MetricType.COUNTER:
        return library.Counter(*common, registry=registry)
    return library.Gauge(*common, registry=registry, multiprocess_mode=_MODES[metric.metric_type])
