"""Recursions must get exact LRU, because one wrong eviction can cause many recomputations."""

import asyncio
import functools
import random
from bisect import bisect

import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache, olecar_cache
from tests.helpers import slow_in_python

RNG = random.Random(1)
A, B = ("".join(RNG.choices("acgt", k=40)) for _ in range(2))
WEIGHTS = [RNG.randint(1, 20) for _ in range(25)]

#: For each recursion: its root calls, and a function from a call's arguments to its subcalls.
RECURSIONS = {
    "edit distance": ([(40, 40)], lambda i, j: i * j and [(i - 1, j), (i, j - 1), (i - 1, j - 1)]),
    "subsequence": (
        [(40, 40)],
        lambda i, j: (
            i * j and ([(i - 1, j - 1)] if A[i - 1] == B[j - 1] else [(i - 1, j), (i, j - 1)])
        ),
    ),
    "knapsack": (
        [(0, 80)],
        lambda i, capacity: (
            i < 25 and [(i + 1, r) for r in (capacity, capacity - WEIGHTS[i]) if r >= 0]
        ),
    ),
    "binomial": ([(70, 35)], lambda n, k: 0 < k < n and [(n - 1, k - 1), (n - 1, k)]),
    "a table in order": (
        [(i, j) for i in range(40) for j in range(40)],
        lambda i, j: i * j and [(i - 1, j), (i, j - 1)],
    ),
    "a fixed stride": ([(n,) for n in range(1500)], lambda n: n >= 37 and [(n - 37,)]),
}


class CallLimitError(Exception):
    pass


def count_calls(recursion, api, maxsize, limit):
    root_calls, get_dependencies = recursion
    calls = 0

    def record_call(key):
        nonlocal calls
        calls += 1
        if calls > limit:
            raise CallLimitError
        return get_dependencies(*key) or ()

    def load_sync(key):
        for dependency in record_call(key):
            call(dependency)
        return 1

    async def load_async(key):
        for dependency in record_call(key):
            await call(dependency)

    async def main():
        for key in root_calls:
            await call(key)

    cache, async_cache = OLeCaRCache(maxsize), AsyncOLeCaRCache(maxsize)
    call = {
        "lru_cache": functools.lru_cache(maxsize)(load_sync),
        "function": olecar_cache(maxsize)(load_sync),
        "get_or_load": lambda key: cache.get_or_load(key, load_sync),
        "get and set": lambda key: cache.get(key) or cache.set(key, load_sync(key)),
        "async function": olecar_cache(maxsize)(load_async),
        "async get_or_load": lambda key: async_cache.get_or_load(key, load_async),
    }[api]
    try:
        asyncio.run(main()) if "async" in api else list(map(call, root_calls))
    except CallLimitError:
        return limit + 1
    return calls


APIS = ["function", "get_or_load", "async function", "async get_or_load"]


def find_min_sufficient_maxsize(recursion, distinct):
    sizes = range(8, distinct + 1)
    return sizes[
        bisect(
            sizes, False, key=lambda n: count_calls(recursion, "lru_cache", n, distinct) <= distinct
        )
    ]


@pytest.mark.parametrize("name", RECURSIONS)
@slow_in_python
def test_recursion_makes_same_calls_as_lru_cache(name):
    recursion = RECURSIONS[name]
    distinct = count_calls(recursion, "lru_cache", None, 10**6)
    min_maxsize = find_min_sufficient_maxsize(recursion, distinct)
    for api, maxsize in [
        *zip(APIS, [min_maxsize - 1, min_maxsize + 1, 2 * min_maxsize, min_maxsize], strict=True),
        ("function", min_maxsize),
    ]:
        expected = count_calls(recursion, "lru_cache", maxsize, 3 * distinct)
        assert count_calls(recursion, api, maxsize, 3 * distinct) == expected, (api, maxsize)


@pytest.mark.parametrize("name", ["edit distance", "knapsack", "binomial"])
@slow_in_python
def test_deep_recursion_with_get_and_set_is_detected(name):
    expected = count_calls(RECURSIONS[name], "lru_cache", 400, 10**6)
    assert count_calls(RECURSIONS[name], "get and set", 400, 2 * expected) == expected
