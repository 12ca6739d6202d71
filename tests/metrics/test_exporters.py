"""`collect`, and the two exporters through their real client libraries."""

import gc
import re
import threading
import weakref

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from olecache import OLeCaRCache, metrics, olecar_cache, olecar_method
from tests.helpers import (
    TEST_TIMEOUT,
    make_skewed_keys,
    needs_fork,
    request_all,
    run_python,
    start_thread,
)


def make_prometheus_scraper():
    registry = CollectorRegistry()
    registry.register(metrics.PrometheusCollector())

    def scrape_samples():
        families = text_string_to_metric_families(generate_latest(registry).decode())
        for family in families:
            for name, labels, value, *_ in family.samples:
                assert re.fullmatch("olecache_[a-z_]+", name)
                assert name.endswith("_total") == (family.type == "counter")
                assert family.documentation
                yield labels.pop("cache"), name[9:].removesuffix("_total"), labels, value

    return scrape_samples


def make_opentelemetry_scraper():
    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], shutdown_on_exit=False)
    metrics.observe(provider.get_meter("tests"))

    def scrape_samples():
        data = reader.get_metrics_data()
        for metric in data.resource_metrics[0].scope_metrics[0].metrics if data else ():
            assert re.fullmatch(r"olecache(\.[a-z_]+)+(?<!total)", metric.name)
            assert re.fullmatch(r"1|\{[a-z]+\}", metric.unit)
            for point in metric.data.data_points:
                labels = dict(point.attributes)
                name = labels.pop("olecache.cache.name")
                yield name, metric.name[9:].replace(".", "_"), labels, point.value

    return scrape_samples


@pytest.fixture(params=[make_prometheus_scraper, make_opentelemetry_scraper])
def get_samples(request):
    """A function from a cache name to the samples that the exporter currently reports."""
    scrape_samples = request.param()
    return lambda cache_name: {
        " ".join([metric, *labels.values()]): value
        for name, metric, labels, value in scrape_samples()
        if name == cache_name
    }


@pytest.fixture
def name(request):
    return request.node.nodeid


def test_collect_returns_live_named_caches(name):
    @olecar_cache
    def double_value(x):
        return 2 * x

    double_value(1)
    cache, unnamed = OLeCaRCache(100, name=name), OLeCaRCache(7777)
    request_all(cache, make_skewed_keys(2000, 500))
    samples = metrics.collect()
    assert vars(samples[name]) == vars(cache.stats())
    assert samples[f"{__name__}.{double_value.__qualname__}"].misses == 1
    assert unnamed.stats() not in samples.values()
    store = weakref.ref(cache._store)
    del cache
    assert store() is None
    assert name not in metrics.collect()


def test_collect_sums_caches_with_same_name(name):
    small, large = OLeCaRCache(100, name=name), OLeCaRCache(300, name=name)
    request_all(small, list(range(60)) * 10)
    request_all(large, list(range(60)) * 10)
    total = metrics.collect()[name]
    assert (total.hits, total.lru_hits, total.currsize, total.maxsize) == (1080, 1080, 120, 400)
    assert total.lru_curve == pytest.approx({100: 0.45, 200: 0.45, 400: 0.9, 800: 0.9, 1600: 0.9})
    others = OLeCaRCache(None, name=name, policy="lfu")
    total = metrics.collect()[name]
    assert (total.hits, total.maxsize, total.lru_hits, len(others)) == (1080, None, None, 0)


def test_exporter_matches_stats(get_samples, name):
    cache = OLeCaRCache(100, name=name)
    for _ in range(2):
        request_all(cache, make_skewed_keys(2000, 500))
        stats, samples = cache.stats(), get_samples(name)
        for counter in "hits", "misses", "evictions", "lru_hits", "load_errors", "shared_hits":
            assert samples[counter] == getattr(stats, counter)
        assert (samples["size_usage"], samples["size_limit"]) == (100, 100)
        assert samples["lru_hit_ratio 0.25"] == stats.lru_curve[25]
        assert samples["expert_weight_ratio lfu"] == stats.weights["lfu"]


def test_counters_are_monotonic(get_samples, name):
    class Shop:
        @olecar_method(name=name)
        def get_price(self, item):
            return self  # a cycle

    for visits in range(1, 4):
        shop = Shop()
        shop.get_price(1), shop.get_price(1), shop.get_price.cache_clear(), shop.get_price(1)
        if visits == 2:
            assert get_samples(name)["misses"] == 4
        del shop
        gc.collect()
        samples = get_samples(name)
        assert (samples["hits"], samples["lru_hits"], samples["misses"]) == (
            visits,
            visits,
            2 * visits,
        )
        assert "size_usage" not in samples


@pytest.mark.parametrize("text", ['a"b\\c\nd} 1 # e', "", "名前 \0", "\udc80"])
def test_any_cache_name_is_valid_label(get_samples, text):
    cache = OLeCaRCache(123, name=text)
    assert get_samples(text.replace("\udc80", "\\udc80"))["size_limit"] == cache.maxsize


def test_collect_does_not_call_on_evict(get_samples, name, clock):
    evictions = []
    cache = OLeCaRCache(
        5, ttl=1, timer=clock, name=name, on_evict=lambda *eviction: evictions.append(eviction)
    )
    cache["a"] = 1
    clock.now = 2
    assert get_samples(name)["size_usage"] == metrics.collect()[name].currsize == 1
    assert not evictions


def test_collect_is_thread_safe(get_samples, name, rapid_switching):
    stop, keeper = threading.Event(), OLeCaRCache(1, name=name)

    def create_caches():
        created_count = 0
        while not stop.is_set():
            request_all(OLeCaRCache(10, name=name), range(20))
            OLeCaRCache(1, name=f"{name} {created_count % 5}")
            created_count += 1
        return created_count

    workers = [start_thread(create_caches) for _ in range(2)]
    try:
        seen = [(get_samples(name)["misses"], metrics.collect())[0] for _ in range(5)]
    finally:
        stop.set()
    created_count = sum(worker.result() for worker in workers)
    assert seen == sorted(seen)
    assert get_samples(name)["misses"] == 20 * created_count + len(keeper)


def test_second_prometheus_collector_is_rejected():
    registry = CollectorRegistry()
    registry.register(metrics.PrometheusCollector())
    with pytest.raises(ValueError, match="Duplicated"):
        registry.register(metrics.PrometheusCollector())


def test_missing_extra_error_names_extra():
    script = """
        import sys
        sys.modules["prometheus_client"] = sys.modules["opentelemetry"] = None
        from olecache import metrics
        for attempt in metrics.PrometheusCollector, lambda: metrics.observe(None):
            try:
                attempt()
            except ImportError as error:
                print(error)
    """
    first, second = run_python(script).splitlines()
    assert "olecache[prometheus]" in first
    assert "olecache[opentelemetry]" in second


FORKS = """
    import os, sys, time, prometheus_client
    from prometheus_client import multiprocess
    from olecache import metrics, olecar_cache

    registry = prometheus_client.CollectorRegistry()
    {export}
    price = olecar_cache(100, name="price")(abs)
    list(map(price, range(50)))

    def value(name):
        return int(registry.get_sample_value(f"olecache_{{name}}", {{"cache": "price"}}) or 0)

    def print_when_published(expected):
        deadline = time.monotonic() + {timeout}
        while (line := f"{{value('hits_total')}} {{value('misses_total')}}") != expected:
            if time.monotonic() > deadline:
                break
            time.sleep(0.005)
        print(line, flush=True)

    *worker_totals, final_total = sys.argv[1:]
    print_when_published("0 50")
    for expected in worker_totals:
        if not os.fork():
            list(map(price, range(48, 52)))
            print_when_published(expected)
            os._exit(0)
        os.wait()
    print_when_published(final_total)
"""


@pytest.mark.parametrize(
    "export",
    ["registry.register(metrics.PrometheusCollector())", "metrics.publish(registry, every=0.01)"],
)
@needs_fork
def test_forked_worker_counts_from_zero(export):
    expected = ["2 2", "2 2", "2 2", "0 50"]
    lines = run_python(FORKS.format(export=export, timeout=TEST_TIMEOUT / 2), *expected)
    assert lines.splitlines() == ["0 50", *expected]


@needs_fork
def test_publish_sums_workers_in_multiprocess_mode(tmp_path):
    export = "multiprocess.MultiProcessCollector(registry); metrics.publish(every=0.01)"
    script = FORKS.format(export=export, timeout=TEST_TIMEOUT / 2)
    expected = ["2 52", "4 54", "6 56", "6 56"]
    lines = run_python(script, *expected, PROMETHEUS_MULTIPROC_DIR=str(tmp_path))
    assert lines.splitlines() == ["0 50", *expected]


@needs_fork
@pytest.mark.parametrize("forks", [1, 3])
def test_fork_waits_for_publish_in_progress(tmp_path, forks):
    script = """
        import os, signal, sys, threading, time, warnings
        os.register_at_fork(after_in_child=lambda: signal.alarm(20))  # It ends a child that hangs.
        from prometheus_client import values
        from olecache import metrics, olecar_cache

        def slow_process_id():
            "The library calls this while it holds its lock."
            if threading.current_thread().name == "olecache-metrics" and not is_copying.is_set():
                is_copying.set()
                time.sleep(0.2)
            return os.getpid()

        def fork():
            is_copying.wait()
            if not (child := os.fork()):
                os._exit(0)
            statuses.append(os.waitpid(child, 0)[1])

        warnings.simplefilter("ignore", DeprecationWarning)
        is_copying, statuses = threading.Event(), []
        values.ValueClass = values.MultiProcessValue(slow_process_id)
        price = olecar_cache(name="price")(abs)
        metrics.publish(every=0.001)
        forkers = [threading.Thread(target=fork) for _ in range(int(sys.argv[1]))]
        list(map(threading.Thread.start, forkers))
        list(map(threading.Thread.join, forkers))
        print(statuses, [item.name for item in threading.enumerate()].count("olecache-metrics"))
    """
    assert run_python(script, forks, PROMETHEUS_MULTIPROC_DIR=str(tmp_path)) == f"{[0] * forks} 1"


@pytest.mark.parametrize("options", [{"every": 0}, {"every": None}, {"registry": "default"}])
def test_publish_rejects_invalid_argument(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        metrics.publish(**options)


@needs_fork
def test_observe_exports_correct_deltas_after_fork():
    script = """
        import os, warnings
        from opentelemetry.sdk.metrics import MeterProvider, ObservableCounter, export
        from olecache import metrics, olecar_cache

        def print_hits_after(count):
            list(map(price, [1] * count))
            found = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
            [hits] = (item for item in found if item.name == "olecache.hits")
            print(hits.data.data_points[0].value, flush=True)

        warnings.simplefilter("ignore", DeprecationWarning)
        deltas = {ObservableCounter: export.AggregationTemporality.DELTA}
        provider = MeterProvider([reader := export.InMemoryMetricReader(deltas)])
        metrics.observe(provider.get_meter("tests"))
        price = olecar_cache(name="price")(abs)
        print_hits_after(101)
        if not os.fork():
            print_hits_after(5)
            os._exit(0)
        os.wait()
    """
    assert run_python(script).split() == ["100", "5"]


def test_publish_removes_ratio_of_collected_cache():
    script = """
        import gc, prometheus_client
        from olecache import OLeCaRCache, metrics
        from tests.helpers import request_all, make_skewed_keys, wait_until

        def has_ratio():
            return b'olecache_lru_hit_ratio{' in prometheus_client.generate_latest(registry)

        metrics.publish(registry := prometheus_client.CollectorRegistry(), every=0.01)
        request_all(cache := OLeCaRCache(100, name="pages"), make_skewed_keys(5000, 1000))
        wait_until(has_ratio)
        del cache
        wait_until(lambda: gc.collect() >= 0 and not has_ratio())
        print("gone")
    """
    assert run_python(script) == "gone"
