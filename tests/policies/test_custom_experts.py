import collections
import json
import math
import pickle
from functools import partial

import pytest

from olecache import OLeCaRCache
from olecache.policies import OLeCaR
from olecache.replay import replay
from tests.helpers import make_skewed_keys


class NthEntry:
    """Advises the entry at `index` in insertion order, and records its calls."""

    def __init__(self, index=-1):
        self.index, self.entries, self.calls = index, [], []

    def insert(self, entry):
        self.calls.append(("insert", entry))
        self.entries.append(entry)

    def hit(self, entry):
        self.calls.append(("hit", entry))

    def remove(self, entry):
        self.calls.append(("remove", entry))
        self.entries.remove(entry)

    def advise(self):
        self.calls.append(("advise", None))
        return self.entries[self.index]


def make_full_cache(experts, seed=0, **options):
    policy = OLeCaR(experts=[partial(NthEntry, index) for index in range(experts)], **options)
    cache = OLeCaRCache(8, policy=policy, seed=seed)
    cache.update(dict.fromkeys(range(8)))
    return cache


def evict_one_entry(cache):
    cache["new"] = None
    [victim] = set(range(8)) - set(cache)
    return victim


@pytest.mark.parametrize("experts", [1, 3, 5])
def test_victim_distribution_matches_paper_at_optimal_rate(experts):
    rate, draws = math.sqrt(8 * math.log(experts) / (2 * 50)), 1000
    victims = collections.Counter(
        evict_one_entry(make_full_cache(experts, seed, horizon=50)) for seed in range(draws)
    )
    for key in range(8):
        probability = (1 - rate) * (key < experts) / experts + rate / 8
        assert abs(victims[key] - draws * probability) <= 4 * math.sqrt(
            draws * probability * (1 - probability)
        )


@pytest.mark.parametrize("experts", [1, 3, 5])
@pytest.mark.parametrize("options", [{"horizon": 50}, {"rate": 0.25}])
def test_ghost_hit_applies_paper_weight_update(experts, options):
    rate = options.get("rate", math.sqrt(8 * math.log(experts) / (2 * 50)))
    for seed in range(10):
        victim = evict_one_entry(cache := make_full_cache(experts, seed, **options))
        cache[victim] = None  # at position 1 in the history, so d is 1
        weights = [math.exp(-rate * (index == victim) / 8) for index in range(experts)]
        assert list(cache.stats().weights.values()) == pytest.approx(
            [weight / sum(weights) for weight in weights]
        )


@pytest.mark.parametrize("name", ["lru", "lfu"])
def test_single_expert_with_zero_rate_matches_its_policy(name):
    keys = make_skewed_keys(3000, 300)
    assert replay(keys, 30, OLeCaR(experts=[name], rate=0)).hits == replay(keys, 30, name).hits


def test_expert_receives_calls_with_stable_handles():
    expert = NthEntry()
    cache = OLeCaRCache(3, len, policy=OLeCaR(experts=[lambda: expert]))
    cache["a"] = "x"
    cache.set("a", "xx", cost=5)
    cache["b"] = "xx"
    [entry, *same] = [entry for _method, entry in expert.calls[:2]]
    assert [method for method, _entry in expert.calls] == [
        "insert",
        "hit",
        "advise",
        "remove",
        "insert",
    ]
    assert (same, entry.hash, entry.size, entry.cost) == ([entry], hash("a"), 2, 5)
    assert not {"key", "value"} & set(dir(entry))
    cache["c"], cache["c"] = "x", "xxx"  # the expert would advise the entry that is growing
    assert dict(cache) == {"c": "xxx"}


def test_weights_keep_expert_names_after_pickling():
    cache = OLeCaRCache(4, policy=OLeCaR(experts=["lru", NthEntry, NthEntry], rate=0.3))
    assert list(pickle.loads(pickle.dumps(cache)).stats().weights) == [
        "lru",
        "NthEntry",
        "NthEntry 2",
    ]


@pytest.mark.parametrize("method", ["insert", "hit", "remove", "advise", "unknown entry"])
def test_failing_expert_is_reported_and_cache_stays_consistent(method):
    fault = {"advise": lambda _: []} if method == "unknown entry" else {method: lambda *_: 1 / 0}
    cache, errors = OLeCaRCache(3, policy=OLeCaR(experts=[type("Bad", (NthEntry,), fault)])), []
    for key in sorted([*range(6)] * 2):
        try:
            cache[key] = key
        except RuntimeError as error:
            errors.append(str(error))
    assert errors
    assert all(error.startswith("the expert Bad ") for error in errors)
    assert (len(cache), cache.peek(5), cache.stats().evictions) == (3, 5, 3)


@pytest.mark.parametrize(
    "options", [{"experts": []}, {"experts": ["mru"]}, {"experts": [NthEntry()]}, {"rate": 2}]
)
def test_invalid_option_is_named_in_error(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        OLeCaR(**options)


custom_policy = OLeCaR(experts=["lru", NthEntry], rate=0.1)


class NeverHits:
    def __init__(self, _size): ...

    def request(self, _key):
        return False


def test_replay_command_accepts_policy_import_paths(command, tmp_path):
    (trace := tmp_path / "loop").write_text("".join(f"{key % 30}\n" for key in range(600)))
    names = [f"{__name__}:custom_policy", f"{__name__}:NeverHits", "cachetools:LRUCache", "lru"]
    flags = "replay", trace, "--size", "20,30", "--policy", ",".join(names)
    results = json.loads(command(*flags, "--output", "json", "--plot", tmp_path / "plot.png")[1])
    assert [result["policy"] for result in results[:4]] == names
    assert [result["hits"] for result in results[4:]] == [570, 0, 570, 570]
    assert f"Use {__name__}:custom_policy" in command(*flags)[1]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent:x", "No module"),
        ("os:absent", "no attribute"),
        ("os:sep", "a str"),
        ("builtins:abs", "did not return a cache"),
    ],
)
def test_replay_command_rejects_invalid_policy_import_path(command, tmp_path, name, cause):
    (tmp_path / "trace").write_text("a\n")
    status, _output, errors = command("replay", tmp_path / "trace", "--policy", name)
    assert (status, name in errors, cause in errors, errors.count("\n")) == (2, True, True, 1)
