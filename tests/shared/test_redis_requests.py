"""The number of round trips and connections that operations take on Redis."""

import asyncio
import threading

import pytest

from olecache.shared import AsyncSharedCache, SharedCache, Tier
from tests.shared.servers import wait_until
from tests.shared.test_large_values import record_requests


@pytest.mark.parametrize("has_subscriber", [False, True])
def test_round_trip_counts(start_server, has_subscriber):
    """A change takes one more if some process has local entries."""
    server, threads = start_server(), []
    with Tier(server.url, timeout=20) as tier:
        cache = SharedCache(tier, "values", 0)
        if has_subscriber:
            SharedCache(tier, "local").get("a")

        def count_round_trips():
            for operation in [
                lambda: cache.set("a", 1),
                lambda: cache.get("a"),
                lambda: cache.delete("a"),
                lambda: cache.get_or_load("a", str, tags=["t"]),
                lambda: cache.get_or_load("a", str, tags=["t"]),
                lambda: cache.get("a"),  # It does not know the tag.
                cache.clear,
            ]:
                wait_until(lambda: not has_subscriber or tier._tracker.validity.is_valid())
                threads.clear()
                operation()
                yield threads.count(threading.current_thread())

        record_requests(tier, lambda _: threads.append(threading.current_thread()))
        list(count_round_trips())  # The server caches the scripts.
        change_count = 1 + has_subscriber
        assert list(count_round_trips()) == [change_count, 1, change_count, 3, 1, 2, change_count]


def test_event_loops_share_connections(start_server):
    server = start_server()
    with Tier(server.url, timeout=20) as tier:
        cache = AsyncSharedCache(tier, "values", 0)
        asyncio.run(cache.set("a", 1))
        assert [asyncio.run(cache.get("a")) for _ in range(30)] == [1] * 30
        assert server.get_info_field("stats", "total_connections_received") < 10
    wait_until(lambda: server.get_info_field("clients", "connected_clients") == 1)


@pytest.mark.parametrize("max_connections", [1, 4])
async def test_blocking_call_during_awaited_reads_gets_connection(start_server, max_connections):
    with Tier(f"{start_server().url}?max_connections={max_connections}", timeout=20) as tier:
        cache, blocking = AsyncSharedCache(tier, "values", 0), SharedCache(tier, "values", 0)
        blocking.set("a", 1)
        for _ in range(3):
            reads = asyncio.gather(*[cache.get("a") for _ in range(20)])
            await asyncio.sleep(0)
            assert (blocking.get("a"), await reads) == (1, [1] * 20)
