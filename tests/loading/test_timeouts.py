"""A load that hangs, or whose caller is cancelled, does not affect other callers."""

import asyncio
import logging
import threading

import pytest

from olecache import olecar_cache
from olecache._loading.sync import scheduler
from olecache.shared import Tier
from tests.helpers import TEST_TIMEOUT, Clock, start_thread, wait_for_blocked_threads, wait_until
from tests.loading.sources import ManualSource, finish_reloads, wait_until_async

SHORT_TIMEOUT = 0.05


class TrackedSource(ManualSource):
    """An async source that also records each call's task, and which calls are running."""

    def __init__(self):
        super().__init__(is_async=True)
        self.tasks, self.running = {}, []

    async def _read_async(self, key, caller=None):
        self.tasks[caller] = asyncio.current_task()
        self.running.append(caller)
        try:
            return await super()._read_async(key, caller)
        finally:
            await asyncio.sleep(0)  # Cleanup that takes an iteration of the event loop.
            self.running.remove(caller)


@pytest.fixture
def source():
    return TrackedSource()


async def cancel_task(task):
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


async def start_detached_load_with_waiter(get_value, source):
    first = await source.start_leader(get_value, "first")
    second = await source.start_waiter(get_value, "second")
    await cancel_task(first)
    assert source.running == ["first"]
    return second


# Detached loads, whose caller was cancelled


async def test_concurrent_callers_share_one_call(create_driver, source):
    driver = create_driver(source.read)
    tasks = [
        await source.start_leader(driver.get_value, "first"),
        await source.start_waiter(driver.get_value, "second"),
    ]
    source.finish_call("first", 1)
    assert (await asyncio.gather(*tasks), list(source.calls)) == ([1, 1], ["first"])


async def test_detached_load_serves_existing_waiters(create_driver, source):
    second = await start_detached_load_with_waiter(
        create_driver(source.read, inline=False).get_value, source
    )
    source.finish_call("first", 1)
    assert (await second, list(source.calls)) == (1, ["first"])


async def test_new_caller_skips_hung_detached_load(create_driver, source):
    driver = create_driver(source.read, inline=False)
    second = await start_detached_load_with_waiter(driver.get_value, source)
    third = await source.start_leader(driver.get_value, "third")
    source.finish_call("third", 3)
    assert [await second, await third, await driver.get_value("key")] == [3, 3, 3]
    await wait_until_async(lambda: not source.running)


@pytest.mark.parametrize("inline", [None, False])
async def test_new_caller_skips_nested_load_of_cancelled_caller(create_driver, source, inline):
    driver = create_driver(source.read, inline=inline)

    @olecar_cache(ignore=["context"], inline=False)
    async def render_page(key, context):
        return await driver.get_value(key, context)

    second = await start_detached_load_with_waiter(render_page, source)
    third = await source.start_leader(render_page, "third")
    source.finish_call("third", 3)
    assert [await second, await third] == [3, 3]
    await wait_until_async(lambda: not source.running)


async def test_load_slower_than_every_caller_is_stored(create_driver, source):
    driver = create_driver(source.read, inline=False)
    second = await start_detached_load_with_waiter(driver.get_value, source)
    for number in range(5):
        await cancel_task(await source.start_leader(driver.get_value, number))
        await wait_until_async(lambda number=number: source.running == ["first", number])
    source.finish_call("first", "slow")
    assert [await second, await driver.get_value("key")] == ["slow", "slow"]
    await wait_until_async(lambda: not source.running)


async def test_error_of_detached_load_is_neither_shared_nor_cached(create_driver, source):
    second = await start_detached_load_with_waiter(
        create_driver(source.read, error_ttl=60, inline=False).get_value, source
    )
    source.finish_call("first", ConnectionError("its session is closed"))
    await wait_until_async(lambda: "second" in source.calls)
    source.finish_call("second", 2)
    assert await second == 2


@pytest.mark.parametrize("inline", [None, False, True])
@pytest.mark.parametrize("cancel_count", [1, 3])
async def test_cancelled_sole_caller_returns_after_function_ends(
    create_driver, source, inline, cancel_count
):
    only = await source.start_leader(create_driver(source.read, inline=inline).get_value, "only")
    for _ in range(cancel_count):
        only.cancel("shutdown")
    await asyncio.wait([only])
    assert (only.cancelled(), source.running) == (True, [])


# load_timeout


@pytest.mark.parametrize("inline", [None, False])
async def test_load_timeout_cancels_coroutine(create_driver, source, inline):
    driver = create_driver(source.read, load_timeout=SHORT_TIMEOUT, error_ttl=60, inline=inline)
    for error in await asyncio.gather(
        driver.get_value("key"), driver.get_value("key"), return_exceptions=True
    ):
        assert isinstance(error, TimeoutError) and isinstance(error, asyncio.TimeoutError)
    with pytest.raises(TimeoutError, match="load_timeout"):
        await driver.get_value("key", "later")
    assert list(source.calls) == [None]
    await wait_until_async(lambda: not source.running)


async def test_load_timeout_of_reload_keeps_stale_value(source, caplog):
    cached = olecar_cache(refresh=1, timer=(clock := Clock()), load_timeout=SHORT_TIMEOUT)(
        source.read
    )
    cached.cache_set("old", "key")
    clock.now = 2
    assert await cached("key") == "old"
    await wait_until_async(lambda: source.calls and not source.running)
    assert await cached("key") == "old"
    assert issubclass(caplog.records[0].exc_info[0], TimeoutError)


async def test_load_timeout_releases_waiters_of_inline_call(create_driver, source):
    driver = create_driver(source.read, load_timeout=SHORT_TIMEOUT, inline=True)
    first, second = (
        await source.start_leader(driver.get_value, "first"),
        await source.start_leader(driver.get_value, "second"),
    )
    source.finish_call("second", 2)
    assert await second == 2
    source.finish_call("first", 1)
    assert [await first, await driver.get_value("key")] == [1, 2]


class BlockingSource:
    """A sync source that blocks if the caller's context is an event, until that is set."""

    def __init__(self):
        self.entered = []

    def read(self, _key, context=None):
        self.entered.append(context)
        if isinstance(context, threading.Event):
            assert context.wait(TEST_TIMEOUT)
            return "late"
        return context


def test_load_timeout_releases_waiters_of_sync_call(create_driver):
    driver, release = (
        create_driver((source := BlockingSource()).read, load_timeout=SHORT_TIMEOUT),
        threading.Event(),
    )
    first = start_thread(driver.get_value, "key", release)
    wait_until(lambda: source.entered)
    assert driver.get_value("key", "second") == "second"
    release.set()
    assert [first.result(TEST_TIMEOUT), driver.get_value("key")] == ["late", "second"]


def test_late_result_is_stored_if_no_other_load_began():
    cached, release = (
        olecar_cache(load_timeout=SHORT_TIMEOUT)(BlockingSource().read),
        threading.Event(),
    )
    threading.Timer(2 * SHORT_TIMEOUT, release.set).start()
    assert cached("key", release) == "late" and cached.cache_contains("key", release)


def test_waiter_calls_function_after_two_load_timeouts():
    source, release = BlockingSource(), threading.Event()
    cached = olecar_cache(load_timeout=10 * SHORT_TIMEOUT, ignore=["context"])(source.read)
    callers = [start_thread(cached, "key", release) for _ in range(6)]
    wait_for_blocked_threads(5)
    wait_until(lambda: len(source.entered) == 6)
    release.set()
    assert [caller.result(TEST_TIMEOUT) for caller in callers] == ["late"] * 6


def test_load_timeout_ends_lease_of_hung_call(tmp_path):
    source, release = BlockingSource(), threading.Event()
    with Tier(tmp_path / "db", lease=600) as one, Tier(tmp_path / "db", lease=600) as other:
        first_worker, second_worker = (
            olecar_cache(shared=tier, name="f", ignore=["context"], load_timeout=SHORT_TIMEOUT)(
                source.read
            )
            for tier in (one, other)
        )
        first = start_thread(first_worker, "key", release)
        wait_until(lambda: source.entered)
        assert start_thread(second_worker, "key", "second").result(TEST_TIMEOUT) == "second"
        release.set()
        assert [first.result(TEST_TIMEOUT), first_worker("key")] == ["late", "second"]
    one._has_caches = other._has_caches = False


def test_load_timeout_frees_slots_of_hung_reloads(caplog):
    caplog.set_level(logging.ERROR)
    source, release, clock = BlockingSource(), threading.Event(), Clock()
    options = {"refresh": 1, "timer": clock, "load_timeout": SHORT_TIMEOUT, "ignore": ["context"]}
    cached = olecar_cache(inline=False, **options)(source.read)
    keys = range(2 * scheduler.MAX_RELOAD_THREADS)
    for key in *keys, "healthy":
        cached.cache_set("old", key)
    clock.now = 2
    try:
        assert {cached(key, release) for key in keys} == {cached("healthy", "new")} == {"old"}
        wait_until(lambda: cached("healthy", "new") == "new")
    finally:
        release.set()
        finish_reloads()


# inline


@pytest.mark.parametrize("inline", [None, False, True])
async def test_inline_selects_task_of_call(create_driver, source, inline):
    first = await source.start_leader(create_driver(source.read, inline=inline).get_value, "first")
    source.finish_call("first", 1)
    assert (await first, source.tasks["first"] is first) == (1, inline is not False)


@pytest.mark.parametrize("inline", [None, True])
async def test_latest_waiter_takes_over_cancelled_inline_load(create_driver, source, inline):
    driver = create_driver(source.read, inline=inline)
    first = await source.start_leader(driver.get_value, "first")
    waiters = [
        await source.start_waiter(driver.get_value, name) for name in ("second", "third", "last")
    ]
    await cancel_task(first)
    await wait_until_async(lambda: source.running == ["last"])
    source.finish_call("last", 4)
    assert await asyncio.gather(*waiters) == [4, 4, 4]


async def test_cache_close_never_cancels_inline_call(source):
    cached = olecar_cache(inline=True)(source.read)
    first = await source.start_leader(cached, "first")
    await cached.cache_close()
    closing = asyncio.ensure_future(cached.cache_close(wait=True))
    await asyncio.sleep(SHORT_TIMEOUT)
    assert (closing.done(), source.running) == (False, ["first"])
    source.finish_call("first", 1)
    assert await asyncio.gather(first, closing) == [1, None]
