"""A changed program reads the entries that its previous version stored."""

import asyncio
import collections
import dataclasses
import functools
import json
import sys
import threading
import time
import types

import attrs
import numpy
import pydantic
import pytest

from olecache import invalidate_tag, keys, olecar_cache
from olecache.shared import AsyncSharedCache, SharedCache, _codec
from tests.helpers import TEST_TIMEOUT, run_python, run_ready_tasks, start_thread
from tests.shared.servers import wait_until


@pytest.mark.parametrize("first_ttl", [None, 86400])
def test_shortened_ttl_applies_to_stored_entries(create_tier, first_ttl):
    def deploy_release(ttl, value):
        return olecar_cache(ttl=ttl, shared=create_tier(), name="rate")(lambda: value)

    assert deploy_release(first_ttl, "old")() == "old"
    cached_function = deploy_release(500, "new")
    assert cached_function() == "old"
    assert cached_function.cache_inspect().time_left < 500
    time.sleep(0.06)
    assert deploy_release(0.05, "new")() == "new"


def make_slotted_class(name, fields):
    def __init__(self, **values):
        for field, value in values.items():
            setattr(self, field, value)

    return type(name, (), {"__slots__": tuple(fields), "__init__": __init__})


@pytest.mark.parametrize(
    "make_class",
    [
        dataclasses.make_dataclass,
        attrs.make_class,
        lambda name, fields: collections.namedtuple(name, fields, defaults=[None] * len(fields)),
        lambda name, fields: pydantic.create_model(name, **dict.fromkeys(fields, (int, 0))),
        make_slotted_class,
    ],
)
def test_class_with_changed_fields_is_miss(create_tier, monkeypatch, make_class):
    monkeypatch.setitem(sys.modules, "shop", shop := types.ModuleType("shop"))
    cache = SharedCache(create_tier(secret="s"), "users", 0)

    def deploy_fields(*fields):
        shop.User = make_class("User", list(fields))
        shop.User.__module__ = "shop"
        before = cache.stats().misses
        cache.get_or_load(1, lambda _: {"nested": [shop.User(**dict.fromkeys(fields, 1))]})
        return cache.stats().misses - before

    assert [
        deploy_fields("id"),
        deploy_fields("id"),
        deploy_fields("id", "mail"),
        deploy_fields("id", "phone"),
    ] == [1, 0, 1, 1]


def test_lossy_serializer_warns_once(create_tier, caplog):
    echo = olecar_cache(key=repr, shared=create_tier(serializer=json), name="echo")(lambda x: x)
    echo({"a": [1, 2.5, None, float("nan")]})
    assert not caplog.records
    echo([(1, 2)]), echo({7: 1})
    assert len(caplog.records) == 1
    assert "serializer changes a value" in caplog.text


def test_record_array_keys_with_reordered_or_overlapping_fields(create_tier):
    pairs = numpy.zeros(2, [("x", "i4"), ("y", "f4")])
    union = numpy.zeros(2, {"names": ["p", "q"], "formats": ["i4", "f4"], "offsets": [0, 0]})
    arrays = [pairs, pairs[["y", "x"]], union]
    names = olecar_cache(0, key=keys.frozen, shared=create_tier(), name="names")(
        lambda a: a.dtype.names
    )
    assert list(map(names, arrays * 2)) == [("x", "y"), ("y", "x"), ("p", "q")] * 2
    assert names.cache_stats().shared_hits == 3


def test_workers_do_not_wait_for_unshareable_result(create_tier):
    both = threading.Barrier(2, timeout=TEST_TIMEOUT)

    def load_value(key):
        return key and both.wait(), lambda: None

    workers = [olecar_cache(shared=create_tier(lease=3600), name="f")(load_value) for _ in range(2)]
    assert [worker(0)[0] for worker in workers] == [0, 0]
    calls = [start_thread(worker, 1) for worker in workers]
    assert {call.result(TEST_TIMEOUT)[0] for call in calls} == {0, 1}


async def test_large_values_are_encoded_and_decoded_off_event_loop(create_tier, monkeypatch):
    threads, cache = [], AsyncSharedCache(create_tier(), "rows", 0)
    rows = ["x" * 2**19]  # Redis is awaited directly, and a small value is decoded on the loop.
    for name in "serialize_value", "deserialize_value":

        def record_thread(*arguments, original=getattr(_codec.Codec, name)):  # noqa: B008
            threads.append(threading.current_thread())
            return original(*arguments)

        monkeypatch.setattr(_codec.Codec, name, record_thread)
    await cache.set("a", rows)
    await cache.get_or_load(0, functools.partial(asyncio.sleep, result=rows))
    assert await cache.get("a") == await cache.get_or_load(0, abs) == rows
    assert len(threads) == 4
    assert threading.current_thread() not in threads


SHORT_SCRIPT = """
import asyncio, gc, sys, time, olecache
from tests.shared.workers import open_tier
location, namespace, worker_type, source = sys.argv[1:]

def rate():
    time.sleep(0.3)
    return source

async def awaited_rate():
    return await asyncio.sleep(0.3, source)

cached = olecache.olecar_cache(refresh=0, shared=open_tier(location, namespace=namespace), name="r")
print(cached(rate)() if worker_type == "plain" else asyncio.run(cached(awaited_rate)()))
gc.collect()  # The function need not last until the end.
"""


@pytest.mark.slow
@pytest.mark.parametrize("worker_type", ["plain", "awaited"])
def test_refresh_completes_across_short_scripts(backend_config, worker_type):
    runs = [
        run_python(SHORT_SCRIPT, backend_config.location, backend_config.directory, worker_type, n)
        for n in range(5)
    ]
    assert runs == ["0", "0", "2", "2", "4"]


def test_refresh_without_local_entries(create_tier, caplog):
    source = ["old"]
    read = olecar_cache(0, refresh=0.05, shared=create_tier(), name="read")(lambda: source[0])
    assert read() == "old"
    source.clear()
    wait_until(lambda: read() == "old" and read.cache_stats().load_errors)
    source.append("new")
    wait_until(lambda: read() == "new")
    assert read.cache_info().misses == 1


@pytest.mark.parametrize("maxsize", [0, 9])
def test_refresh_with_event_loop_per_request(create_tier, maxsize):
    source = [0]

    @olecar_cache(maxsize, refresh=0, shared=create_tier(), name="rate")
    async def rate():
        return await asyncio.sleep(0.05, source[0])

    assert [asyncio.run(rate()) for source[0] in range(5)] == [0, 0, 2, 2, 4]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
async def test_overlapping_cache_refresh_stores_latest_result(create_tier, order):
    wakeup_locks, started = [asyncio.Event() for _ in range(3)], []

    @olecar_cache(shared=create_tier(), name="config")
    async def load_config():
        started.append(number := len(started))
        await wakeup_locks[number].wait()
        return number

    reader, jobs = AsyncSharedCache(create_tier(), "config", 0), []
    for _ in wakeup_locks:
        jobs.append(asyncio.create_task(load_config.cache_refresh()))
        while len(started) < len(jobs):
            await run_ready_tasks()
    for step, number in enumerate(order):
        wakeup_locks[number].set()
        assert await jobs[number] == number
        assert await load_config() == await reader.get(()) == max(order[: step + 1])


def test_result_built_on_unshared_cache_during_invalidation_is_not_stored(create_tier):
    from tests.loading.sources import OnRelease

    version, seen = [0], []
    row = olecar_cache(None, tags=lambda _: ["shop"])(lambda _: version[0])
    page = olecar_cache(tags=lambda _: ["shop"], shared=create_tier(), name="page")(
        lambda k: row(k) + 0
    )
    visit = olecar_cache(None, tags=lambda _: ["shop"])(
        lambda key: OnRelease(lambda: seen.append(page(key)))
    )
    for key in range(40):
        row(key), visit(key)
    version[0] = 1
    invalidate_tag("shop")
    assert 0 in seen
    assert set(map(page, range(40))) == {1}
