"""A task's hit in Redis, which is awaited without a thread."""

import asyncio
import signal
import time
from types import SimpleNamespace

import pytest

from olecache import olecar_cache
from olecache.shared import AsyncSharedCache, Tier


@pytest.fixture
async def warm(start_server):
    """A function whose tier has the keys 0 to 9, of which this process has no local entries."""
    server, loads, values = start_server(), [], {}

    async def load_value(key):
        loads.append(key)
        return values.get(key, key)

    with Tier(server.url, timeout=1) as tier:
        writer = olecar_cache(0, shared=tier, name="f")(load_value)
        for key in range(10):
            await writer(key)
        loads.clear()
        f = olecar_cache(100, shared=tier, name="f")(load_value)
        yield SimpleNamespace(f=f, tier=tier, server=server, loads=loads, values=values)


async def test_hit_stores_local_entry(warm):
    assert [await warm.f(key) for key in [*range(10), *range(10)]] == [*range(10), *range(10)]
    stats = warm.f.cache_stats()
    assert (stats.hits, stats.shared_hits, stats.misses) == (20, 10, 0)
    assert warm.loads == []


@pytest.mark.parametrize("length", [0, 2**17, 3_000_000])
async def test_get_returns_value_of_any_length(warm, length):
    cache, value = AsyncSharedCache(warm.tier, "texts", 0), "\r\n$é" * (length // 4)
    await cache.set("key", value)
    assert [await cache.get("key"), await cache.get("other", 5)] == [value, 5]


async def test_concurrent_callers_count_once_and_share_load(warm):
    keys = [1] * 50 + [77] * 50
    assert await asyncio.gather(*map(warm.f, keys)) == keys
    stats = warm.f.cache_stats()
    assert (stats.hits, stats.misses, warm.loads) == (99, 1, [77])


async def test_invalidation_during_read_stores_no_local_entry(warm):
    reading = asyncio.ensure_future(warm.f(1))
    await asyncio.sleep(0)
    warm.values[1] = "new"
    warm.f.cache_invalidate(1)
    assert await reading in (1, "new")
    assert await warm.f(1) == "new"


async def test_reply_to_cancelled_read_is_discarded(warm):
    reading = asyncio.ensure_future(warm.f(1))
    await asyncio.sleep(0)
    reading.cancel()
    assert [await warm.f(key) for key in (2, 3, 1)] == [2, 3, 1]
    assert reading.cancelled()
    assert warm.loads == []


async def test_blocked_event_loop_is_no_outage(warm):
    reading = asyncio.ensure_future(warm.f(1))
    await asyncio.sleep(0)
    time.sleep(1.1)
    assert (await reading, warm.f.cache_stats().shared_errors, warm.loads) == (1, 0, [])


async def test_stalled_server_times_out_without_blocking_loop(warm, caplog):
    warm.server.process.send_signal(signal.SIGSTOP)
    reading = asyncio.ensure_future(warm.f(1))
    await asyncio.sleep(0)
    assert not reading.done()
    assert (await reading, warm.loads) == (1, [1])
    assert "is down" in caplog.text


@pytest.mark.parametrize("event", ["SCRIPT FLUSH", "CLIENT KILL TYPE normal"])
async def test_read_recovers_from_lost_script_or_connection(warm, event):
    await warm.f(0)
    warm.server.execute_command(*event.split())
    assert await warm.f(1) == 1
    assert [await warm.f(2), await warm.f(3)] == [2, 3]
    assert warm.loads == []
    assert warm.f.cache_stats().shared_errors == 0
