"""Reloads never use an ignored argument in the background, and a hung one blocks no other."""

import asyncio
import threading

import pytest

from olecache import keys, olecar_cache, olecar_method
from olecache._loading import reloads
from olecache._loading.aio import scheduler as task_scheduler
from olecache._loading.sync import scheduler as thread_scheduler
from tests.helpers import TEST_TIMEOUT, wait_until
from tests.loading.sources import ManualSource, finish_reloads, wait_until_async


@pytest.fixture(params=["threads", "tasks"])
def source(request):
    return ManualSource(is_async=request.param == "tasks")


@pytest.fixture(params=["ignore", "by_signature", "method"])
def create_stale_function(request, source, clock):
    def create_with_refresh(**options):
        options |= {"refresh": 10, "timer": clock}
        if request.param == "method":
            owner = type(
                "Owner",
                (),
                {"read": olecar_method(ignore=["caller"], **options)(source.read.__func__)},
            )
            instance = owner()
            instance._start_call = source._start_call
            cached = instance.read
        elif request.param == "by_signature":
            cached = olecar_cache(key=keys.by_signature(source.read, ["caller"]), **options)(
                source.read
            )
        else:
            cached = olecar_cache(ignore=["caller"], **options)(source.read)
        cached.cache_set("old", "key")
        clock.now += 10
        return cached

    return create_with_refresh


@pytest.mark.parametrize("inline", [None, True])
@pytest.mark.parametrize("outcome", ["new", ConnectionError()])
async def test_first_stale_hit_reloads_in_foreground(
    create_stale_function, source, inline, outcome
):
    cached = create_stale_function(inline=inline)
    first = await source.start_leader(cached, "first")
    assert await source.start_request(cached, "second") == "old" and not first.done()
    source.finish_call("first", outcome)
    expected = "new" if outcome == "new" else "old"
    assert await first == await source.start_request(cached, "third") == expected
    assert list(source.calls) == ["first"]


async def test_inline_false_reloads_in_background(create_stale_function, source):
    cached = create_stale_function(inline=False)
    assert await (await source.start_leader(cached, "first")) == "old"
    source.finish_call("first", "new")
    await wait_until_async(lambda: cached.cache_stats().refreshes)
    assert await source.start_request(cached, "second") == "new"


async def test_foreground_reload_that_times_out_returns_stale_value(clock):
    source = ManualSource(is_async=True)
    cached = olecar_cache(ignore=["caller"], refresh=1, timer=clock, load_timeout=0.01)(source.read)
    cached.cache_set("old", "key")
    clock.now = 1
    assert (await cached("key", "first"), source.calls["first"].cancelled()) == ("old", True)


@pytest.mark.parametrize("inline", [None, False])
async def test_hung_reload_releases_its_key(
    create_stale_function, source, clock, inline, monkeypatch, caplog
):
    monkeypatch.setattr(reloads, "DEFAULT_RELOAD_TIMEOUT", 0.01)
    cached = create_stale_function(inline=inline)
    requests = [await source.start_leader(cached, "hung")]
    await wait_until_async(lambda: "has been running" in caplog.text)
    monkeypatch.undo()
    while len(source.calls) < 2:
        clock.now += 10
        requests.append(source.start_request(cached, caller := len(requests)))
        await wait_until_async(lambda: caller in source.calls or requests[-1].done())
        await asyncio.sleep(0.01)
    for index, caller in enumerate(reversed(source.calls), 1):
        source.finish_call(caller, "new" if index == 1 else "late")
        await wait_until_async(lambda: cached.cache_stats().refreshes)
    await asyncio.gather(*requests)
    assert await source.start_request(cached, "last") == "new"


def test_cache_reloads_while_other_caches_fill_every_thread(clock):
    release = threading.Event()
    release.set()
    cache_count = thread_scheduler.MAX_RELOAD_THREADS // thread_scheduler.MAX_RELOADS_PER_CACHE
    decorator = olecar_cache(refresh=1, timer=clock)
    hung_functions = [decorator(lambda _: release.wait(TEST_TIMEOUT)) for _ in range(cache_count)]
    healthy = decorator(lambda: clock.now)
    try:
        for clock.now in 0, 1:
            for function in hung_functions:
                list(map(function, range(20)))
            healthy()
            release.clear()
        wait_until(lambda: healthy() == 1)
    finally:
        release.set()
        finish_reloads()


async def test_cache_reloads_while_other_caches_fill_every_task(clock, monkeypatch):
    monkeypatch.setattr(task_scheduler, "MAX_RELOAD_TASKS", 2)
    hung, healthy = (olecar_cache(refresh=1, timer=clock)(asyncio.sleep) for _ in range(2))
    calls = [(hung, TEST_TIMEOUT), (hung, TEST_TIMEOUT + 1), (healthy, 0)]
    for function, delay in calls:
        function.cache_set("old", delay)
    clock.now = 1
    for function, delay in calls:
        await function(delay)
    await wait_until_async(lambda: healthy.cache_stats().refreshes)
    await hung.cache_close()
