"""One invalidation applies to every cache, tier and variant of a call."""

import functools

import pytest

import olecache
from olecache import OLeCaRCache, olecar_cache
from olecache.shared import SharedCache
from tests.helpers import run_python
from tests.invalidation.layers import UNSHARED_APIS, LayerFactory

INVALIDATE_IN_NEW_PROCESS = """
    import sys, olecache, olecache.shared
    tier = olecache.shared.Tier(sys.argv[1], namespace=sys.argv[2], timeout=20)
    olecache.invalidate_tag("tea")
"""


@pytest.mark.parametrize("backend", ["sqlite", "redis"])
async def test_remote_invalidation_reaches_unshared_caches(
    backend, get_location, open_tier, tmp_path
):
    prices, pages = {"tea": 1}, []
    shared_cache, mapping = SharedCache(open_tier(backend), "prices"), OLeCaRCache(10)
    shared_cache.set("tea", 1, tags=["tea"])
    mapping.set("tea", 1, tags=["tea"])
    for api in UNSHARED_APIS:
        for is_async in False, True:
            layers = LayerFactory(api, is_async, None)
            pages.append(layers.create_layer("page", layers.create_product_layer(prices).get))
    assert {await page.get("tea") for page in pages} == {1}
    prices["tea"] = 2
    # That process has a tier without any cache.
    run_python(INVALIDATE_IN_NEW_PROCESS, get_location(backend), tmp_path)
    assert {await page.get("tea") for page in pages} == {2}
    assert (mapping.get("tea"), shared_cache.get("tea")) == (None, None)


@pytest.mark.parametrize("backend", ["sqlite", "redis"])
@pytest.mark.parametrize("method", ["cache_invalidate", "cache_set", "cache_refresh"])
def test_write_reaches_variants_stored_by_other_process(backend, method, open_tier):
    def get_price(name, currency="EUR", region="north"):
        return prices[name]

    prices = {"tea": 1}
    reader, writer = (olecar_cache(shared=open_tier(backend), name="f")(get_price) for _ in "rw")
    variants = [
        {"region": "north", "name": "tea"},
        {"currency": "EUR", "region": "north", "name": "tea"},
    ]
    assert [reader(**variant) for variant in variants] == [1, 1]
    prices["tea"] = 2
    getattr(writer, method)(*[2] * (method == "cache_set"), "tea")
    assert [reader(**variant) for variant in variants] == [2, 2]


@pytest.mark.parametrize("backend", [None, "sqlite"])
def test_write_above_wraps_decorator_invalidates_other_variants(backend, open_tier):
    def get_price(name, currency="EUR"):
        return prices[name]

    @olecar_cache(shared=backend and open_tier(backend), name="f")
    @functools.wraps(get_price)
    def handle_request(*args, **kwargs):
        return get_price(*args, **kwargs)

    prices = {"tea": 1}
    assert handle_request(name="tea", currency="EUR") == 1
    prices["tea"] = 2
    assert handle_request.cache_invalidate("tea")
    assert handle_request(name="tea", currency="EUR") == 2
    prices["tea"] = 3
    handle_request.cache_set("assigned", "tea")
    assert (handle_request("tea"), handle_request(name="tea", currency="EUR")) == ("assigned", 3)


def test_tags_function_receives_default_of_omitted_parameter():
    @olecar_cache(tags=lambda name, currency, *, region: [name, currency, region])
    def get_price(name, currency="EUR", *, region="north"):
        return 1

    get_price("tea")
    get_price("jam", region="south")
    assert get_price.cache_inspect("tea").tags == {"tea", "EUR", "north"}
    olecache.invalidate_tag("south")
    assert get_price.cache_info().currsize == 1


def test_keyword_sets_of_evicted_entries_are_released():
    cached = olecar_cache(10, policy="lru")(lambda a=0, b=0, **others: None)
    for number in range(5000):
        cached(b=2, a=1)
        cached(**{f"name_{number}": 0})
    assert len(cached._controls.cached_function.keyword_sets) <= 1024
    assert cached.cache_invalidate(1, 2)
