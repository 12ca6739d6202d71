"""Cache an expensive function, and let the cache favour the results that took longest."""

import random

from olecache import olecar_cache


@olecar_cache(maxsize=50, cost="time")
def count_primes(limit: int) -> int:
    sieve = bytearray([1]) * limit
    for number in range(2, int(limit**0.5) + 1):
        sieve[number * number :: number] = bytes(len(range(number * number, limit, number)))
    return sum(sieve[2:])


if __name__ == "__main__":
    rng = random.Random(0)
    for _ in range(2000):
        count_primes(100 * (1 + int(200 * rng.random() ** 4)))
    print(f"There are {count_primes(10_000)} primes below 10,000.")
    print(f"Hit ratio: {count_primes.cache_stats().hit_ratio:.0%}")
