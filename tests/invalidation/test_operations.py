"""`bypass()`, `OLECACHE_DISABLE=functions` and inspection."""

import asyncio
import dataclasses

import pytest

import olecache
from olecache import EntryInfo, OLeCaRCache, olecar_cache
from olecache.shared import SharedCache
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.invalidation.layers import UNSHARED_APIS, LayerFactory


async def test_bypass_neither_reads_nor_stores(layers):
    product = layers.create_product_layer(prices := {"tea": 1, "jam": 1})
    await product.get("tea")
    prices.update(tea=2, jam=2)
    with olecache.bypass():
        assert (await product.get("tea"), await product.get("jam")) == (2, 2)
        assert await product.start_request("tea") == 1  # An unrelated thread or task.
    prices["jam"] = 3
    assert (await product.get("tea"), await product.get("jam")) == (1, 3)


async def test_invalidation_applies_during_bypass(layers):
    product = layers.create_product_layer(prices := {"tea": 1})
    await product.get("tea")
    prices["tea"] = 2
    with olecache.bypass():
        olecache.invalidate_tag("tea")
    assert await product.get("tea") == 2


@pytest.mark.parametrize("backend", [None, "sqlite", "redis"])
@pytest.mark.parametrize("method", ["cache_set", "cache_refresh", "cache_invalidate"])
async def test_write_during_bypass_invalidates(backend, method, is_async, open_tier):
    layers = LayerFactory("function", is_async, backend and open_tier(backend))
    product = layers.create_product_layer(prices := {"tea": 1})
    await product.get("tea")
    prices["tea"] = "uncommitted"
    with olecache.bypass():
        result = getattr(product.function, method)(
            *["uncommitted"] * (method == "cache_set"), "tea"
        )
        if method == "cache_refresh":
            assert (await result if is_async else result) == "uncommitted"
    prices["tea"] = 2
    assert await product.get("tea") == 2


async def test_bypass_covers_child_tasks_until_block_ends():
    create_object, has_block_ended = olecar_cache(object), asyncio.Event()
    cached_value = create_object()

    async def call_twice():
        first = create_object()
        await has_block_ended.wait()
        return first is cached_value, create_object() is cached_value

    with olecache.bypass():
        with olecache.bypass():
            task = asyncio.ensure_future(call_twice())
        await asyncio.sleep(0)
        assert await asyncio.to_thread(create_object) is not cached_value
    has_block_ended.set()
    assert await task == (False, True)


def test_bypass_ends_when_block_raises():
    create_object = olecar_cache(object)
    with pytest.raises(KeyError), olecache.bypass():
        raise KeyError
    assert create_object() is start_thread(create_object).result(TEST_TIMEOUT) is create_object()


def test_bypass_is_not_a_decorator():
    with pytest.raises(TypeError, match="not callable"):
        olecache.bypass()(asyncio.sleep)


@pytest.fixture
def disable_functions(monkeypatch):
    """Return a function that sets the variable. Afterwards, hits take their fast path again."""
    yield lambda: monkeypatch.setenv("OLECACHE_DISABLE", "functions")
    olecache._loading.bypass._active_blocks.clear()
    with olecache.bypass():
        pass


async def test_disable_functions_bypasses_all_but_shared_caches(layers, disable_functions):
    disable_functions()
    product = layers.create_product_layer({"tea": 1})
    assert (await product.get("tea"), await product.get("tea")) == (1, 1)
    is_shared_cache = layers.tier is not None and product.cache is not None
    assert product.call_count == (1 if is_shared_cache else 2)


@pytest.mark.parametrize("backend", ["sqlite", "redis"])
def test_disabled_process_still_invalidates_tier(backend, open_tier, disable_functions):
    def create_function():
        return olecar_cache(shared=open_tier(backend), name="price")(lambda name: prices[name])

    prices, get_price = {"tea": 1}, create_function()
    assert get_price("tea") == 1
    disable_functions()
    prices["tea"] = 2
    create_function().cache_invalidate("tea")
    assert get_price("tea") == 2
    SharedCache(open_tier(backend), "sessions").set("id", 1)
    assert SharedCache(open_tier(backend), "sessions").get("id") == 1


@pytest.mark.parametrize(
    ("api", "backend"),
    [*((api, None) for api in UNSHARED_APIS), ("function", "redis"), ("memoized", "sqlite")],
)
async def test_inspect_describes_entry_without_loading(api, backend, is_async, open_tier):
    layers = LayerFactory(api, is_async, backend and open_tier(backend))
    product = layers.create_product_layer({"tea": 1}, ttl=100)
    page = layers.create_layer("page", product.get, tags=lambda _: ["pages"])
    assert (page.inspect_entry("tea"), page.call_count) == (None, 0)
    await page.get("tea")
    assert page.inspect_entry("tea") == EntryInfo(1, None, False, frozenset({"tea", "pages"}))
    assert 0 < product.inspect_entry("tea").time_left <= 100


def test_inspect_counts_no_request_and_returns_frozen_result(clock):
    cache = OLeCaRCache(10, ttl=10, refresh=2, timer=clock)
    cache["tea"] = 1
    clock.now += 3
    entry = cache.inspect("tea")
    assert (entry, cache.inspect("jam")) == (EntryInfo(1, 7, True, frozenset()), None)
    assert (cache.stats().hits, cache.stats().misses) == (0, 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        entry.value = 2
    clock.now += 7
    assert cache.inspect("tea") is None
