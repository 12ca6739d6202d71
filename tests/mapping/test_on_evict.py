import pytest

from olecache import OLeCaRCache, olecar_cache
from tests.helpers import TEST_TIMEOUT, start_thread


def test_on_evict_reports_only_evictions_and_expirations(clock, policy):
    evictions = []
    cache = OLeCaRCache(
        1, ttl=1, timer=clock, policy=policy, on_evict=lambda *a: evictions.append(a)
    )
    cache["a"] = 1
    cache["a"] = 2
    cache["b"] = 3
    clock.now = 1
    for remove in (cache.popitem, cache.clear, lambda: cache.pop("c")):
        cache["c"] = 4
        remove()
    assert evictions == [("a", 2, "evicted"), ("b", 3, "expired")]
    assert f"{evictions[0][2]}" == str(evictions[0][2]) == evictions[0][2].value == "evicted"


def test_on_evict_receives_call_key():
    evictions = []
    cached = olecar_cache(1, on_evict=lambda key, *_: evictions.append(key))(lambda *args: args)
    for args in [(1,), (1, 2), ((1, 2),), ()]:
        cached(*args)
    assert evictions == [1, (1, 2), ((1, 2),)]


def test_on_evict_runs_unlocked_on_consistent_cache(policy):
    observed = []

    def read_from_other_thread(*_):
        observed.append(start_thread(lambda: dict(cache.items())).result(TEST_TIMEOUT))

    cache = OLeCaRCache(1, policy=policy, on_evict=read_from_other_thread)
    cache.update(a=1, b=2)
    assert observed == [{"b": 2}]


def test_failing_on_evict_is_called_for_every_entry():
    evictions = []

    def record_and_raise(key, *_):
        evictions.append(key)
        raise LookupError(key)

    cache = OLeCaRCache(3, len, on_evict=record_and_raise)
    cache.update(a="1", b="1", c="1")
    with pytest.raises(LookupError, match="a"):
        cache["d"] = "123"
    assert (evictions, cache) == (["a", "b", "c"], {"d": "123"})


def test_clear_reports_expired_entries(clock):
    observed = []
    cache = OLeCaRCache(4, timer=clock, on_evict=lambda *eviction: observed.append(eviction))
    cache.set("old", 1, ttl=1)
    cache["live"] = 2
    clock.now = 1
    cache.clear()
    assert observed == [("old", 1, "expired")]
