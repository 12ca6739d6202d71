"""Measures at which rates `OLeCaR` learns to follow an MRU expert, on an oversized loop."""

from dataclasses import replace

from benchmarks.workloads import print_table
from examples.third_expert import mru_policy
from olecache import OLeCaRCache
from olecache.bandit import optimal_rate

REQUESTS = 60_000


def main():
    rows = []
    for rate in optimal_rate(100, 3, REQUESTS), 0.1, 0.3, 0.6, 1:
        cache = OLeCaRCache(100, policy=replace(mru_policy, rate=rate))
        for request in range(REQUESTS):
            cache.get_or_load(request % 150, str)
        stats = cache.stats()
        rows.append([f"{rate:.2f}", f"{stats.weights['MRU']:.2f}", f"{stats.hits / REQUESTS:.1%}"])
    print_table(["rate", "MRU's weight", "hit ratio"], rows)


if __name__ == "__main__":
    main()
