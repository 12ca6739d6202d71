import math
from collections import Counter

import pytest

from olecache import OLeCaRCache, policies
from olecache.policies._olecar import PositionHistory
from tests.helpers import make_skewed_keys, request_all


def make_cache_with_victim_log(maxsize, policy, seed=0):
    victims = []
    cache = OLeCaRCache(maxsize, policy=policy, seed=seed, on_evict=lambda k, *_: victims.append(k))
    return cache, victims


@pytest.mark.parametrize(
    ("policy", "rank"),
    [
        ("lru", lambda frequency, last_access: last_access),
        ("lfu", lambda frequency, last_access: (frequency, last_access)),
    ],
)
def test_lru_and_lfu_match_reference_model(policy, rank):
    cache, victims = make_cache_with_victim_log(20, policy)
    model, expected = {}, []
    for now, key in enumerate(make_skewed_keys(3000, 100)):
        request_all(cache, [key])
        if key not in model and len(model) == 20:
            expected.append(min(model, key=lambda key: rank(*model[key])))
            del model[expected[-1]]
        model[key] = model.get(key, (0, 0))[0] + 1, now
    assert victims == expected


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 20])
def test_olecar_victim_distribution_matches_paper(horizon):
    counts = Counter()
    for seed in range(3000):
        cache, victims = make_cache_with_victim_log(4, policies.OLeCaR(horizon), seed)
        request_all(cache, "aabccdde")  # LRU advises a, and LFU advises b
        counts.update(victims)
    rate = min(1, math.sqrt(4 * math.log(2) / (2 * horizon)))
    named, other = (1 - rate) / 2 + rate / 4, rate / 4
    shares = [counts[key] / 3000 for key in "abcd"]
    assert shares == pytest.approx([named, named, other, other], abs=0.03)


def test_olecar_penalizes_by_history_position():
    rate, checked = math.sqrt(4 * math.log(2) / 2000), 0
    for seed in range(20):
        cache, victims = make_cache_with_victim_log(4, policies.OLeCaR(horizon=1000), seed)
        request_all(cache, "aabccddef")
        if victims[0] == "a":  # advised only by LRU, and now second in the history
            request_all(cache, "a")
            weights = cache.stats().weights
            assert weights["lru"] / weights["lfu"] == pytest.approx(math.exp(-rate / 2 / 4))
            checked += 1
    assert checked


def test_position_history_is_fifo():
    history = PositionHistory()
    for key_hash in range(5):
        history.add(key_hash, (1, 0), limit=3)
    assert [history.pop_ghost(key_hash) for key_hash in (1, 3, 3, 2)] == [
        None,
        (2, (1, 0)),
        None,
        (2, (1, 0)),
    ]


def test_lecar_penalizes_with_rate_and_discount():
    cache, victims = make_cache_with_victim_log(4, "lecar")
    request_all(cache, "aabccdde")
    request_all(cache, victims[:1])  # one request after its eviction
    penalized, other = ("lru", "lfu") if victims[0] == "a" else ("lfu", "lru")
    weights = cache.stats().weights
    assert weights[penalized] / weights[other] == pytest.approx(math.exp(-0.45 * 0.005 ** (1 / 4)))


def test_lecar_keeps_weights_when_experts_agree():
    cache = OLeCaRCache(4, policy="lecar")
    request_all(cache, "abcde" * 20)
    assert cache.stats().weights == {"lru": 0.5, "lfu": 0.5}


def test_lecar_clamps_weight_shares():
    cache, min_share = OLeCaRCache(50, policy="lecar"), 1
    request_all(cache, [*range(-40, 0)] * 3)  # LFU will keep these indefinitely
    for key in [tick // 2 - tick % 2 * 20 for tick in range(100, 5000)]:
        request_all(cache, [key])
        min_share = min(min_share, *cache.stats().weights.values())
    assert min_share == pytest.approx(0.01)


@pytest.mark.parametrize("settings", [{"horizon": 0}, {"history": 0}, {"horizon": 1.5}])
def test_invalid_olecar_option_is_named_in_error(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        policies.OLeCaR(**settings)
