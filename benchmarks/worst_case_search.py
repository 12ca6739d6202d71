"""Searches for workloads on which the default policy has a higher long-run cost than LRU.

It covers what the proof does not: sizes, costs, TTLs, deletions, tags and overlapping loads. A
workload repeats a few phases indefinitely. The search starts with random workloads, and then
repeatedly mutates the worst one found.
"""

import argparse
import collections
import random
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

from benchmarks.workloads import print_table
from olecache import OLeCaRCache, invalidate_tag

FEATURES = ("none", "sizes", "costs", "lifetimes", "deletions", "tags", "overlap", "all")
#: The first third of the requests is a warm-up, and is not counted.
REQUESTS = 45_000
#: The reported ratio comes from rerunning the worst workload with this many requests.
LONG_RUN_REQUESTS = 900_000
#: With fewer LRU misses per entry than this, one cold start would dominate the ratio.
MIN_TURNOVERS = 20


@dataclass(frozen=True)
class Phase:
    #: The number of distinct keys, as a fraction of the cache's entries.
    key_fraction: float
    iterations: int
    order: str
    #: Whether each cycle of the workload uses new keys for this phase.
    has_new_keys: bool
    size: int
    cost: float
    #: In requests, as a multiple of the number of entries.
    ttl: float
    #: The probability, per request, of a deletion or a tag invalidation.
    removal_probability: float
    #: The number of requests between a miss and its write.
    delay: int

    @classmethod
    def create_random(cls, rng):
        return cls(
            key_fraction=rng.choice(
                [rng.uniform(0.05, 1), rng.uniform(0.7, 1.1), rng.uniform(1, 3)]
            ),
            iterations=rng.choice([1, 1, 2, 3, 5, 10]),
            order=rng.choice(["loop", "loop", "zigzag", "random", "drift"]),
            has_new_keys=rng.random() < 0.5,
            size=rng.choice([1, 2, 10, 10, 10, 40, 150]),
            cost=rng.choice([1, 1, 10, 1000]),
            ttl=rng.choice([0.5, 2, 10, 1e9]),
            removal_probability=rng.choice([0, 0.001, 0.01, 0.1]),
            delay=rng.choice([0, 2, 16, 64]),
        )

    def generate_key_offsets(self, count, rng):
        for iteration in range(self.iterations):
            if self.order == "random":
                yield from rng.choices(range(count), k=count)
            elif self.order == "drift":
                yield from range(iteration * count // 4, iteration * count // 4 + count)
            else:
                yield from range(count)[:: -1 if self.order == "zigzag" and iteration % 2 else 1]


@dataclass(frozen=True)
class Workload:
    feature: str
    entries: int
    phases: tuple

    def has_feature(self, feature):
        return self.feature in (feature, "all")

    def generate_requests(self):
        rng, cycle = random.Random(0), 0
        while cycle := cycle + 1:
            for index, phase in enumerate(self.phases):
                size_scale = 10 / phase.size if self.has_feature("sizes") else 1
                count = max(round(phase.key_fraction * self.entries * size_scale), 1)
                base = (cycle * phase.has_new_keys * 8 + index) << 20
                yield from (
                    (base + offset, phase) for offset in phase.generate_key_offsets(count, rng)
                )

    def simulate_policy(self, policy, requests):
        """Return the total cost and the number of the misses after the warm-up."""
        now, rng, loading = 0, random.Random(1), collections.deque()
        options = {"timer": lambda: now} if self.has_feature("lifetimes") else {}
        size = (10 * self.entries, int) if self.has_feature("sizes") else (self.entries,)
        cache = OLeCaRCache(*size, policy=policy, **options)
        total_cost = misses = 0
        in_flight = set()
        for now, (key, phase) in zip(range(requests), self.generate_requests(), strict=False):
            if key not in in_flight and cache.get(key) is None:
                if now > requests / 3:
                    total_cost, misses = (
                        total_cost + (phase.cost if self.has_feature("costs") else 1),
                        misses + 1,
                    )
                in_flight.add(key)
                loading.append((now + phase.delay * self.has_feature("overlap"), key, phase))
            while loading and loading[0][0] <= now:
                _, loaded, loaded_phase = loading.popleft()
                in_flight.remove(loaded)
                self.store_value(cache, loaded, loaded_phase)
            if rng.random() < phase.removal_probability:
                removed_key = key - rng.randrange(self.entries)
                if self.has_feature("deletions"):
                    cache.pop(removed_key, None)
                if self.has_feature("tags"):
                    invalidate_tag(f"{removed_key % 50}")
        return total_cost, misses

    def store_value(self, cache, key, phase):
        cache.set(
            key,
            phase.size,
            ttl=phase.ttl * self.entries if self.has_feature("lifetimes") else None,
            cost=phase.cost if self.has_feature("costs") else None,
            tags=[f"{key % 50}"] if self.has_feature("tags") else None,
        )

    def compute_cost_ratio(self, requests=REQUESTS):
        lru, misses = self.simulate_policy("lru", requests)
        return (
            self.simulate_policy("adaptive", requests)[0] / lru
            if misses > MIN_TURNOVERS * self.entries
            else 0
        )

    def make_mutation(self, rng):
        phases, index = list(self.phases), rng.randrange(len(self.phases))
        field = rng.choice(list(vars(phases[index])))
        value = vars(Phase.create_random(rng))[field]
        if rng.random() < 0.4:
            field, value = "key_fraction", phases[index].key_fraction * rng.uniform(0.8, 1.25)
        phases[index] = replace(phases[index], **{field: value})
        return replace(self, phases=tuple(phases))


def search_worst_workload(feature, tries, seed=0):
    """Return the highest ratio found of the default policy's cost to LRU's, and its workload."""
    rng, worst = random.Random(f"{feature} {seed}"), (0, None)
    for attempt in range(tries):
        if attempt < tries / 2 or worst[1] is None:
            phases = tuple(Phase.create_random(rng) for _ in range(rng.randint(1, 4)))
            workload = Workload(feature, rng.choice([32, 128, 400]), phases)
        else:
            workload = worst[1].make_mutation(rng)
        worst = max(worst, (workload.compute_cost_ratio(), workload), key=lambda pair: pair[0])
    return worst[1].compute_cost_ratio(LONG_RUN_REQUESTS), worst[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("features", nargs="*", default=FEATURES)
    parser.add_argument("--tries", type=int, default=300, help="for each feature")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", action="store_true", help="print the worst workloads too")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        jobs = {
            feature: pool.submit(search_worst_workload, feature, options.tries, options.seed)
            for feature in options.features
        }
        found = {feature: job.result() for feature, job in jobs.items()}
    rows = [[feature, f"{ratio:.3f}"] for feature, (ratio, _) in found.items()]
    print_table(["with", "the worst cost found, over LRU's"], rows)
    if options.show:
        print(*(workload for _, workload in found.values()), sep="\n")


if __name__ == "__main__":
    main()
