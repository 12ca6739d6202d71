import pytest

from olecache import OLeCaRCache, olecar_cache
from olecache.replay import replay
from tests.helpers import make_skewed_keys, request_all, slow_in_python

LOOP = [tick % 300 for tick in range(20_000)]
RECENT = [tick // 3 - tick % 3 * 40 for tick in range(1000, 21_000)]


def collect_victims(keys, *, decorated=False, **settings):
    victims = []
    settings = {"maxsize": 50, "on_evict": lambda key, *_: victims.append(key), **settings}
    if decorated:
        list(map(olecar_cache(**settings)(str), keys))
    else:
        request_all(OLeCaRCache(**settings), keys)
    return victims


def test_evictions_depend_only_on_seed_and_requests(policy):
    keys = make_skewed_keys(3000, 400)
    victims = collect_victims(keys, policy=policy, seed=1)
    assert victims == collect_victims(keys, policy=policy, seed=1, decorated=True)
    assert list(map(str, victims)) == collect_victims(map(str, keys), policy=policy, seed=1)
    assert (victims == collect_victims(keys, policy=policy, seed=2)) == (policy in ("lru", "lfu"))


@pytest.mark.parametrize("maxsize", [1, 7])
def test_cache_below_learning_threshold_is_lru(maxsize):
    keys = make_skewed_keys(2000, 40)
    assert collect_victims(keys, maxsize=maxsize) == collect_victims(
        keys, maxsize=maxsize, policy="lru"
    )


@slow_in_python
def test_adaptive_policy_tracks_workload_changes():
    cache = OLeCaRCache(200)
    for phase in range(4):
        keys, best = (LOOP, "belady") if phase % 2 else (RECENT, "lru")
        hits = replay([(phase, key) for key in keys], cache=cache).hits
        assert hits > 0.8 * replay(keys, 200, best).hits
    assert replay(LOOP, 200, "lru").hits == 0


def test_ghost_hits_reduce_expert_weight():
    cache = OLeCaRCache(200)
    assert cache.stats().weights["lfu"] > 0.5
    request_all(cache, RECENT)
    assert 0 < cache.stats().weights["lfu"] < 0.01
