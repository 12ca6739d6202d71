"""An adaptive adversary, which requests the keys that LRU contains and the cache does not.

It prints the worst ratio of the cache's misses, minus `maxsize`, to LRU's misses.
"""

import argparse
import itertools
import random

from benchmarks.workloads import print_table
from olecache import OLeCaRCache

FEATURES = ("ttl", "mixed ttl", "idle", "idle and ttl", "sizes", "costs", "sizes and ttl")


def simulate_adversary(feature, entries, seed, requests):
    """Return the miss costs of the default policy and of LRU, in units of the mean cost.

    Each request advances the timer by one second.
    """
    now, rng, lru_only_keys, in_lru = 0, random.Random(seed), {}, set()
    ttl = entries * rng.choice([1.5, 3, 3, 10])
    old_key_probability = rng.choice([0.1, 0.3, 0.6])

    def get_size(key):
        return 1 + key * 7919 % 9

    def get_cost(key):
        return get_size(key) / 5 if feature == "costs" else 1

    options = {"maxsize": entries, "timer": lambda: now}
    if "sizes" in feature:
        options |= {"maxsize": 5 * entries, "getsizeof": get_size}
    if "idle" in feature:
        options["idle"] = ttl / 2
    if "ttl" in feature:
        mixed = feature == "mixed ttl"
        options["ttl"] = (lambda key: ttl * (0.1, 1, 5)[key % 3]) if mixed else ttl

    def on_adaptive_evict(key, _value, _reason):
        if key in in_lru:
            lru_only_keys[key] = None

    def on_lru_evict(key, _value, _reason):
        in_lru.discard(key)
        lru_only_keys.pop(key, None)

    adaptive = OLeCaRCache(**options, on_evict=on_adaptive_evict, seed=seed)
    lru = OLeCaRCache(**options, on_evict=on_lru_evict, policy="lru")
    costs, newest = {"adaptive": 0, "lru": 0}, 10**6
    for now in range(requests):  # noqa: B007 (the timer reads it)
        if lru_only_keys:
            key, _ = lru_only_keys.popitem()
        elif rng.random() < old_key_probability:
            key = newest - rng.randrange(2 * entries)
        else:
            key = newest = newest + 1
        for name, cache in ("lru", lru), ("adaptive", adaptive):
            if cache.get(key) is None:
                cache.set(key, key, cost=get_cost(key))
                costs[name] += get_cost(key)
        in_lru.add(key)
        lru_only_keys.pop(key, None)
    return costs["adaptive"], costs["lru"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--requests", type=int, default=100_000)
    arguments, worst = parser.parse_args(), dict.fromkeys(FEATURES, 0)
    for feature, entries, seed in itertools.product(
        FEATURES, (20, 100, 500), range(arguments.seeds)
    ):
        adaptive, lru = simulate_adversary(feature, entries, seed, arguments.requests)
        worst[feature] = max(worst[feature], (adaptive - entries) / lru)
    print_table(FEATURES, [[f"{ratio:.3f}" for ratio in worst.values()]])


if __name__ == "__main__":
    main()
