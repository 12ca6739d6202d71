import copy
import dataclasses
import gc
import threading
import weakref
from collections.abc import MutableMapping

import cachetools
import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache, policies
from tests.helpers import Colliding, Value, make_skewed_keys, request_all


@pytest.mark.parametrize("cls", [OLeCaRCache, AsyncOLeCaRCache])
def test_mutable_mapping_interface(cls, policy):
    cache = cls[str, int](4, policy=policy)
    cache["a"] = 1
    cache.update({"b": 2}, c=3)
    assert isinstance(cache, MutableMapping)
    assert cache == {"a": 1, "b": 2, "c": 3}
    assert (cache["a"], cache.get("z"), cache.get("z", 9)) == (1, None, 9)
    assert cache.get(key="z", default=8) == cache.get("z", default=8) == 8
    assert (cache.setdefault("a", 5), cache.setdefault("d", 4)) == (1, 4)
    assert (cache.pop("d"), cache.pop("d", None)) == (4, None)
    del cache["c"]
    assert (len(cache), cache.currsize, cache.maxsize) == (2, 2, 4)
    assert repr(cache) == f"{cls.__name__}({{'a': 1, 'b': 2}}, maxsize=4, currsize=2)"
    cache.clear()
    assert not cache


@pytest.mark.parametrize("method", ["__getitem__", "__delitem__", "pop"])
def test_key_error_contains_missing_key(method, policy):
    with pytest.raises(KeyError) as caught:
        getattr(OLeCaRCache(2, policy=policy), method)((1, 2))
    assert caught.value.args == ((1, 2),)


@pytest.mark.parametrize(
    ("args", "kwargs"), [((), {}), ((1, 2, 3), {}), ((1,), {"key": 1}), ((1,), {"other": 1})]
)
def test_get_validates_arguments(args, kwargs):
    with pytest.raises(TypeError, match="get"):
        OLeCaRCache(2).get(*args, **kwargs)


def test_iteration_order_matches_dict(policy):
    cache, model = OLeCaRCache(10, policy=policy), {}
    for mapping in (cache, model):
        mapping.update(zip("abcde", range(5), strict=True))
        mapping["a"] = mapping["b"]
        del mapping["c"]
        mapping["c"] = 9
    assert list(cache.items()) == list(model.items())


def test_stored_key_is_immediately_readable(policy):
    cache = OLeCaRCache(20, policy=policy)
    for key in make_skewed_keys(2000, 200):
        cache[key] = key
        assert cache.peek(key) == key
        assert len(cache) <= 20


def test_peek_contains_and_views_do_not_affect_stats_or_policy(policy):
    inspected, control = (OLeCaRCache(16, policy=policy) for _ in range(2))
    for key in make_skewed_keys(600, 100):
        request_all(inspected, [key])
        request_all(control, [key])
        assert (key, 1) in inspected.items()
        assert 1 in inspected.values()
        assert inspected.peek(key) == 1
        assert -1 not in inspected
        assert repr(inspected)
        OLeCaRCache(16).update(inspected)
    assert inspected.stats() == control.stats()
    assert inspected == control


def test_stats():
    cache = OLeCaRCache(2)
    assert cache.stats().hit_ratio == 0
    request_all(cache, "aabc")
    stats = cache.stats()
    assert (stats.hits, stats.misses, stats.evictions, stats.expirations) == (1, 3, 1, 0)
    assert (stats.currsize, stats.maxsize, stats.hit_ratio) == (2, 2, 0.25)
    assert list(stats.weights) == ["lru", "lfu", "reuse"]
    assert sum(stats.weights.values()) == pytest.approx(1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        stats.hits = 0


def test_popitem_returns_next_victim(policy):
    for length in range(300, 320):
        evicted = []
        one = OLeCaRCache(16, policy=policy)
        other = OLeCaRCache(16, policy=policy, on_evict=lambda *item, to=evicted: to.append(item))
        for cache in (one, other):
            request_all(cache, make_skewed_keys(length, 100))
        other["new"] = 1
        assert one.popitem() == evicted[-1][:2]
    with pytest.raises(KeyError, match="empty"):
        OLeCaRCache(2).popitem()


def test_resize_keeps_expert_weights(policy):
    evicted = []
    cache = OLeCaRCache(200, policy=policy, on_evict=lambda *item: evicted.append(item))
    request_all(cache, make_skewed_keys(5000, 1000))
    weights = cache.stats().weights
    evicted.clear()
    cache.resize(10)
    assert (len(cache), cache.maxsize, len(evicted)) == (10, 10, 190)
    cache.resize(None)
    assert cache.stats().weights == weights
    cache.update(dict.fromkeys(range(-500, 0)))
    assert len(cache) == 510


def test_maxsize_reflects_last_completed_resize(policy):
    interruptions = []

    def timer():
        if interruptions:
            cache.resize(interruptions.pop())
        return 0

    cache = OLeCaRCache(10, ttl=1, timer=timer, policy=policy)
    cache[0] = 0
    interruptions.append(3)
    cache.resize(7)
    cache.update(dict.fromkeys(range(20)))
    assert len(cache) == cache.maxsize == copy.copy(cache).maxsize == 7
    cache.resize(2**63 - 1)
    assert cache.maxsize == 2**63 - 1


def test_delete_clear_and_expiry_do_not_change_weights(clock):
    cache = OLeCaRCache(16, ttl=1, timer=clock)
    weights = cache.stats().weights

    def delete_all():
        for key in cache:
            del cache[key]

    def expire_all():
        clock.now += 1

    for remove_all in (delete_all, cache.clear, expire_all, lambda: None):
        cache.update(dict.fromkeys(range(16)))
        remove_all()
    assert cache.stats().weights == weights


def test_subclass_may_define_missing(policy):
    class Squares(OLeCaRCache):
        def __missing__(self, key):
            self[key] = key * key
            return key * key

    cache = Squares(4, policy=policy)
    assert (cache[3], cache.get(4), 4 in cache, cache.pop(4, None)) == (9, None, False, None)
    assert cache == {3: 9}


@pytest.mark.parametrize("lock", [None, threading.Lock()])
def test_works_with_cachetools_cached(lock):
    cache = OLeCaRCache(4)
    double = cachetools.cached(cache, lock=lock)(lambda x: 2 * x)
    assert [double(1), double(1), double(2)] == [2, 2, 4]
    assert (cache.stats().hits, cache.stats().misses) == (1, 2)


@pytest.mark.parametrize(
    ("arguments", "error", "name"),
    [
        ({"maxsize": 1.5}, TypeError, "maxsize"),
        ({"maxsize": "8"}, TypeError, "maxsize"),
        ({"maxsize": -1}, ValueError, "maxsize"),
        ({"policy": "arc"}, ValueError, "policy 'arc'"),
        ({"policy": policies.LRU}, TypeError, "policy"),
        ({"ttl": -1}, ValueError, "ttl"),
        ({"ttl": float("nan")}, ValueError, "ttl"),
        ({"ttl": "1"}, TypeError, "ttl"),
        ({"getsizeof": 3}, TypeError, "getsizeof"),
        ({"on_evict": 3}, TypeError, "on_evict"),
        ({"timer": None}, TypeError, "timer"),
        ({"seed": 0.5}, TypeError, "seed"),
    ],
)
def test_invalid_option_error_names_option(arguments, error, name):
    with pytest.raises(error, match=name):
        OLeCaRCache(**{"maxsize": 4, **arguments})


@pytest.mark.parametrize(
    ("operation", "error", "name"),
    [
        (lambda cache: cache[[]], TypeError, "unhashable type: 'list'.*key"),
        (lambda cache: cache.__setitem__([], 1), TypeError, "unhashable.*key"),
        (lambda cache: [] in cache, TypeError, "unhashable.*key"),
        (lambda cache: cache.pop([]), TypeError, "unhashable.*key"),
        (lambda cache: cache.resize(2.5), TypeError, "maxsize"),
        (lambda cache: cache.resize(-1), ValueError, "maxsize"),
        (lambda cache: cache.set("a", 2, ttl=-1), ValueError, "ttl"),
        (lambda cache: cache.set("a", 2, cost=-1), ValueError, "cost"),
        (lambda cache: cache.set("a", 2, cost=float("inf")), ValueError, "cost"),
        (lambda cache: cache.set("a", 2, cost="1"), TypeError, "cost"),
        (lambda cache: cache.get_or_load("b", None), TypeError, "loader"),
    ],
)
def test_invalid_call_leaves_cache_unchanged(operation, error, name, policy):
    cache = OLeCaRCache(1, policy=policy)
    cache["a"] = 1
    before = cache.stats()
    with pytest.raises(error, match=name):
        operation(cache)
    assert cache.stats() == before
    assert cache == {"a": 1}


def test_uninitialized_cache_raises_attribute_error():
    with pytest.raises(AttributeError, match="_store"):
        OLeCaRCache.__new__(OLeCaRCache)["a"]


def test_colliding_keys_have_separate_entries(policy):
    cache = OLeCaRCache(20, policy=policy)
    cache.update({-1: "one", -2: "two"})
    assert (cache[-1], cache[-2]) == ("one", "two")
    for number in make_skewed_keys(1000, 60):
        assert cache.get_or_load(Colliding(number), lambda key: key.number) == number
    assert cache.stats().hits > 100


def test_key_with_changed_hash_is_evicted(policy):
    class MutableHashKey:
        number = 1

        def __hash__(self):
            return self.number

    key = MutableHashKey()
    cache = OLeCaRCache(1, policy=policy)
    cache[key] = 1
    key.number = 2
    cache["other"] = 2
    assert cache == {"other": 2}


def test_evicted_key_and_value_are_freed_immediately(policy):
    cache, alive = OLeCaRCache(16, policy=policy), weakref.WeakSet()
    gc.disable()
    try:
        for _ in range(200):
            pair = Value(), Value()
            alive.update(pair)
            cache.set(*pair)
            assert len(alive) == 2 * len(cache)
        del pair, cache
        assert not alive
    finally:
        gc.enable()


def test_reference_cycle_through_value_is_collected(policy):
    cache = OLeCaRCache(4, policy=policy)
    cache["self"] = (cache,)
    reference = weakref.ref(cache)
    del cache
    gc.collect()
    assert reference() is None


def test_mutation_during_iteration_is_allowed(policy):
    cache = OLeCaRCache(8, policy=policy)
    cache.update(dict.fromkeys(range(8), 0))
    seen = []
    for key, value, item in zip(cache, cache.values(), cache.items(), strict=True):
        cache.get(key)
        cache[key + 100] = 1
        cache.pop(7, None)
        seen.append((key, value, item))
    assert seen == [(key, 0, (key, 0)) for key in range(8)]
