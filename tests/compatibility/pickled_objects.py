"""Pickle one object of each public class, or load and check the objects in such a file.

    python pickled_objects.py FILE write|read

The program uses public interfaces only, and requires 0.3.0 or later.
"""

import collections
import os
import pickle
import sys
from pathlib import Path

import numpy
import stored_types

import olecache
from olecache import AsyncOLeCaRCache, OLeCaRCache, bandit, keys, policies
from olecache.replay import Trace, replay
from olecache.shared import Tier

ADVICE = [[1, 0], [0.25, 0.75]]
POLICIES = (
    "adaptive",
    "lru",
    "lfu",
    "lecar",
    "olecar",
    policies.OLeCaR(horizon=1000, history=7),
)


def make_configured_cache():
    cache = OLeCaRCache(
        20,
        len,
        ttl=100,
        idle=40,
        jitter=0,
        refresh=80,
        error_ttl=5,
        load_timeout=60,
        inline=True,
        on_evict=stored_types.record_eviction,
        timer=stored_types.FixedTimer(0),
        policy="lru",
        seed=3,
        name="configured",
    )
    cache.set("tagged", "12", tags=["pickled"], cost=9)
    cache.set("short", "345", ttl=15)
    cache.get_or_load("loaded", str.upper)
    if "tested" not in cache:
        cache["tested"] = "6"
    cache.timer.now = 10
    return cache


def make_trained_cache(policy):
    cache = OLeCaRCache(20, policy=policy)
    for index in range(2000):
        key = index % 7 if index % 2 else index * index % 97
        cache.get_or_load(key, str)
    return cache


def make_call_keys():
    """Return keys that together contain every marker of `frozen` and `by_signature`."""
    wrapped = stored_types.inject_connection(stored_types.select_rows)
    return {
        "list": keys.frozen([1]),
        "dict": keys.frozen({"a": 1}),
        "OrderedDict": keys.frozen(collections.OrderedDict(a=1)),
        "array": keys.frozen(numpy.arange(2, dtype="<i4")),
        "dataclass": keys.frozen(stored_types.MutablePoint(1, [2])),
        "unhashable default": keys.by_signature(stored_types.search)("tea"),
        "shifted arguments": keys.by_signature(wrapped, ["connection"])("orders"),
        "keywords": get_evicted_key(),
    }


def get_evicted_key():
    """`on_evict` is the public source of a key with keyword arguments."""
    cached = olecache.olecar_cache(1, policy="lru", on_evict=stored_types.record_eviction)(dict)
    cached(a=1)
    cached(a=2)
    return stored_types.evicted_keys.pop()


def make_learner(cls, *threshold):
    learner = cls(2, 2, 0.1, *threshold, seed=5)
    for _ in range(5):
        learner.feedback(learner.choose(ADVICE), 0.5)
    return learner, learner.choose(ADVICE)


def make_objects():
    keyed, subclass = OLeCaRCache(None), stored_types.LabeledCache(4)
    keyed.update({key: name for name, key in make_call_keys().items()})
    subclass.slot, subclass.label, subclass["a"] = "slot", "label", 1
    budgeted = AsyncOLeCaRCache("1 MB")
    budgeted["a"] = [1, 2]
    trained = [make_trained_cache(policy) for policy in POLICIES]
    cached = olecache.olecar_cache(2)(abs)
    cached(1)
    return {
        "configured": make_configured_cache(),
        "keyed": keyed,
        "subclass": subclass,
        "budgeted": budgeted,
        "trained": [(cache, dict(cache), dict(cache.stats().weights)) for cache in trained],
        "policies": [policies.Adaptive(), policies.LRU(), policies.LFU(), policies.LeCaR()],
        "by_signature": keys.by_signature(stored_types.search, ["connection"]),
        "learners": [make_learner(bandit.Exp4), make_learner(bandit.Exp4DFDC, 20)],
        "stats": cached.cache_stats(),
        "info": cached.cache_info(),
        "reasons": [olecache.Reason.EVICTED, olecache.Reason.EXPIRED],
        "explanation": olecache.olecar_memoize(version="1")(abs).cache_explain(1),
        "replay result": replay([1, 2, 1], 2, "lru"),
        "trace": Trace("requests.csv", key_column="url", limit=3),
        "tier": Tier("/missing/cache.db", namespace="shop", secret="s", lease=3, max_bytes="1 MB"),
    }


def check_configured_cache(cache):
    assert list(cache) == ["tagged", "short", "loaded", "tested"]
    assert (cache.maxsize, cache.currsize, cache.getsizeof, cache.ttl) == (20, 12, len, 100)
    assert (cache.time_left("short"), cache.time_left("tagged")) == (5, 30)
    assert "configured" in olecache.metrics.collect()
    olecache.invalidate_tag("pickled")
    cache.timer.now = 16
    cache.expire()
    assert (list(cache), stored_types.evicted_keys) == (["loaded", "tested"], ["short"])
    for cache.timer.now in 30, 60, 90:  # Each read restarts the idle timeout.
        assert cache["tested"] == "6"
    assert cache.time_left("tested") == 10


def check_learner(learner, decision, *threshold):
    expected_learner, expected_decision = make_learner(type(learner), *threshold)
    assert (decision.action, decision.round) == (expected_decision.action, 6)
    learner.feedback(decision, 1)
    expected_learner.feedback(expected_decision, 1)
    numpy.testing.assert_allclose(learner.weights, expected_learner.weights)
    for _ in range(20):
        assert learner.choose(ADVICE).action == expected_learner.choose(ADVICE).action


def check_objects(objects):
    check_configured_cache(objects["configured"])
    assert objects["keyed"] == {key: name for name, key in make_call_keys().items()}
    subclass, budgeted = objects["subclass"], objects["budgeted"]
    assert (subclass.slot, subclass.label, subclass["a"]) == ("slot", "label", 1)
    assert (type(budgeted), budgeted.maxsize, budgeted["a"]) == (AsyncOLeCaRCache, 10**6, [1, 2])
    budgeted["b"] = bytes(5000)
    assert budgeted.currsize > 5000
    for cache, items, _weights in objects["trained"]:
        assert (cache, len(cache)) == (items, 20)
    adaptive, _items, weights = objects["trained"][0]
    assert len(set(weights.values())) > 1
    for expert, weight in weights.items():
        numpy.testing.assert_allclose(adaptive.stats().weights[expert], weight)
    for policy in objects["policies"]:
        assert policy == getattr(policies, type(policy).__name__)()
    expected_key = keys.by_signature(stored_types.search, ["connection"])("tea", a=1)
    assert objects["by_signature"]("tea", object(), a=1) == expected_key
    check_learner(*objects["learners"][0])
    check_learner(*objects["learners"][1], 20)
    stats = objects["stats"]
    assert (type(stats), stats.misses, stats.hit_ratio) == (olecache.CacheStats, 1, 0)
    assert (type(objects["info"]), objects["info"]) == (olecache.CacheInfo, (0, 1, 2, 1))
    assert objects["reasons"] == [olecache.Reason.EVICTED, olecache.Reason.EXPIRED]
    assert (type(objects["explanation"]), objects["explanation"].hit) == (
        olecache.Explanation,
        False,
    )
    assert (objects["replay result"].requests, objects["replay result"].hits) == (3, 1)
    assert (objects["trace"].key_column, objects["trace"].limit) == ("url", 3)
    assert type(objects["tier"]) is Tier
    assert "'shop'" in repr(objects["tier"])


if __name__ == "__main__":
    os.environ["OLECACHE_DISABLE"] = "shared"  # Tagged entries would make it open the tier's path.
    path, action = Path(sys.argv[1]), sys.argv[2]
    if action == "write":
        path.write_bytes(pickle.dumps(make_objects(), protocol=5))
    else:
        # A process that uses tags opens every tier, so give it a temporary path of equal length.
        os.chdir(path.parent)
        check_objects(pickle.loads(path.read_bytes().replace(b"/missing/", b"./absent/")))
