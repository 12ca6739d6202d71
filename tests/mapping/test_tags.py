import enum
import gc
import sys
import weakref

import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache, invalidate_tag, olecar_cache, olecar_method
from olecache._engine import tag_index
from tests.helpers import TEST_TIMEOUT, SlowFunction, start_thread, wait_until


class Colour(str, enum.Enum):
    RED = "red"


async def test_invalidate_tag_applies_to_every_cache_type(policy):
    class Shop:
        @olecar_method(tags=lambda self, colour: [colour], policy=policy)
        def get_price(self, colour):
            return 1

    @olecar_cache(tags=lambda colour: {colour, "all"}, policy=policy)
    async def fetch_price(colour):
        return 1

    shop, sync_cache, async_cache = Shop(), OLeCaRCache(9, policy=policy), AsyncOLeCaRCache(9)
    for colour in "red", "blue":
        shop.get_price(colour=colour)
        sync_cache.set(colour, 1, tags=iter([colour]))
        sync_cache.get_or_load(colour.upper(), len, tags=[colour])
        await async_cache.get_or_load(colour, fetch_price, tags=[colour])
    fetch_price.cache_set(2, Colour.RED)
    invalidate_tag(Colour.RED)
    assert (list(sync_cache), list(async_cache)) == (["blue", "BLUE"], ["blue"])
    assert shop.get_price.cache_info().currsize == fetch_price.cache_info().currsize == 1
    assert fetch_price.cache_contains("blue")


def test_overwrite_replaces_tags():
    cache = OLeCaRCache(9)
    cache.set("a", 1, tags=["old"])
    cache["a"] = 2
    invalidate_tag("old")
    assert cache == {"a": 2}


def test_invalidate_tag_discards_in_flight_load():
    slow = SlowFunction(int)
    function = olecar_cache(tags=lambda key: [key])(slow)
    caller = start_thread(function, "slow")
    wait_until(slow.entered.is_set)
    invalidate_tag("slow")
    slow.release.set()
    assert (caller.result(TEST_TIMEOUT), function.cache_contains("slow")) == (0, False)


def test_invalidate_tag_visits_only_tagged_entries():
    timer_calls = []
    cache = OLeCaRCache(None, ttl=1, timer=lambda: timer_calls.append(1) or 0)
    for key in range(3000):
        cache.set(key, 1, tags=[f"thousand {key % 1000}"])
    timer_calls.clear()
    invalidate_tag("thousand 7")
    assert (len(timer_calls), len(cache)) == (3, 2997)


@pytest.mark.memory
@pytest.mark.slow
def test_tag_index_is_freed_with_entries(clock):
    def fill_cache(start):
        for key in range(start, start + 20_000):
            cache.set(key, 1, ttl=1 + key % 50, tags=[f"tag {key}", "common"])
            clock.now += 0.2
        return sys.getallocatedblocks()

    cache = OLeCaRCache(100, timer=clock)
    first = fill_cache(0)
    assert fill_cache(20_000) - first < 500
    store_reference = weakref.ref(cache._store)
    cache = None
    gc.collect()
    assert (store_reference(), "common" in tag_index._index) == (None, False)


def test_failing_on_evict_does_not_stop_invalidate_tag(clock):
    caches = [OLeCaRCache(9, timer=clock, on_evict=lambda *_: 1 / 0) for _ in range(3)]
    for cache in caches:
        cache.set("expires", 1, ttl=1)
        cache.set("tagged", 1, tags=["doomed"])
    clock.now = 1
    with pytest.raises(ZeroDivisionError):
        invalidate_tag("doomed")
    assert caches == [{}] * 3


@pytest.mark.parametrize("invalid", ["abc", b"abc", [1], 5])
def test_tags_must_be_iterable_of_str(invalid):
    cache = OLeCaRCache(9)
    cache["a"] = 1
    for operation in (
        lambda: cache.set("a", 2, tags=invalid),
        lambda: cache.get_or_load("a", len, tags=invalid),
        lambda: olecar_cache(tags=lambda _: invalid)(abs)(1),
        lambda: olecar_cache(tags=invalid),
        lambda: invalidate_tag([invalid]),
    ):
        with pytest.raises(TypeError, match=r"tag.* must be"):
            operation()
    assert cache == {"a": 1}
