"""Redis sends a value by a plain command, since a script would block the server for longer."""

import pytest

from olecache.shared import AsyncSharedCache, SharedCache, Tier
from olecache.shared._redis.connections import _BUFFER_SIZE

LARGE_VALUE = b"\r\n$" * _BUFFER_SIZE


def record_requests(tier, before_request=lambda request: None):
    """Return a list that gets each request, from threads and coroutines, and its replies."""
    pool, exchanges = tier._get_session().backend._client.pool, []

    def send_request(request, *arguments, send=pool.send_request):
        before_request(request)
        exchanges.append((request, replies := send(request, *arguments)))
        return replies

    async def send_request_async(request, *arguments, send=pool.send_request_async):
        before_request(request)
        exchanges.append((request, replies := await send(request, *arguments)))
        return replies

    pool.send_request, pool.send_request_async = send_request, send_request_async
    return exchanges


async def test_values_near_buffer_size_are_read_intact(create_tier):
    values = {n: bytes([n % 256]) * n for n in range(_BUFFER_SIZE - 400, _BUFFER_SIZE + 8, 37)}
    writer, reader = (SharedCache(create_tier(), "c", 0) for _ in range(2))
    awaited = AsyncSharedCache(create_tier(), "c", 0)
    for key, value in values.items():
        writer.set(key, value)
        assert reader.get(key) == reader.get_or_load(key, str) == await awaited.get(key) == value
    assert reader.get_or_load_many(list(values), dict.fromkeys) == values


async def test_no_script_returns_a_value(start_server):
    values = {key: bytes([key]) * 40_000 for key in range(200)}
    with Tier(start_server().url, timeout=20) as tier:
        cache, exchanges = SharedCache(tier, "c", 0), record_requests(tier)
        cache.set("key", LARGE_VALUE)
        assert cache.get("key") == await AsyncSharedCache(tier, "c", 0).get("key") == LARGE_VALUE
        assert cache.get_or_load_many(["key"], dict.fromkeys) == {"key": LARGE_VALUE}
        cache.get_or_load_many(list(values), lambda _: values)
        assert cache.get_or_load_many(list(values), dict.fromkeys) == values
    sizes = [len(str(replies)) for request, replies in exchanges if b"EVAL" in request[:20]]
    assert 0 < max(sizes) < 40_000


@pytest.mark.parametrize("method", ["get", "awaited get", "batch"])
async def test_value_invalidated_between_two_reads_is_a_miss(start_server, method):
    url = start_server().url
    with Tier(url, timeout=20) as tier, Tier(url, timeout=20) as other:
        cache = SharedCache(tier, "c", 0)
        SharedCache(other, "c", 0).set("key", LARGE_VALUE, tags=["tag"])
        assert cache.get("key") == LARGE_VALUE
        record_requests(
            tier, lambda request: b"MGET" in request[:12] and other.invalidate_tag("tag")
        )
        if method == "batch":
            found = cache.get_or_load_many(["key"], lambda keys: dict.fromkeys(keys, "new"))["key"]
        elif method == "get":
            found = cache.get("key", "new")
        else:
            cache = AsyncSharedCache(tier, "c", 0)
            found = await cache.get("key", "new")
        assert (found, cache.stats().shared_errors) == ("new", 0)


def test_value_at_documented_limit_is_stored(start_server):
    with Tier(start_server().url, timeout=20) as tier:
        cache, value = SharedCache(tier, "c", 0), bytes(16 * 2**20)
        cache.set("key", value)
        assert cache.get("key") == value
