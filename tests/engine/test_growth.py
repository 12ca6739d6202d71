"""The hash table and the history grow incrementally, and must be complete at every step."""

import random

import pytest

from olecache import OLeCaRCache
from tests.helpers import slow_in_python


@pytest.mark.parametrize("make_key", [int, lambda number: number << 40, str])
@slow_in_python
def test_lookup_finds_every_key_while_table_grows(make_key):
    cache, model, rng = OLeCaRCache(None), {}, random.Random(0)
    for number in range(12_000):
        cache[make_key(number)] = model[make_key(number)] = number
        if number % 5 == 0:
            key = make_key(rng.randrange(number + 1))
            assert cache.pop(key, None) == model.pop(key, None)
        for earlier in rng.choices(range(number + 1), k=4):
            assert cache.get(make_key(earlier)) == model.get(make_key(earlier))
    assert list(cache.items()) == list(model.items())


@slow_in_python
def test_lru_curve_counts_every_ghost_while_history_grows():
    """Keys repeat once, at a stack distance under `2 * size`, which only ghosts can detect."""
    size, cache, repeat_count = 3000, OLeCaRCache(3000), 0
    for number in range(5 * size):
        cache.get_or_load(number, abs)
        if number >= size and number % 4 == 0:
            cache.get_or_load(number - size, abs)
            repeat_count += 1
    stats = cache.stats()
    assert stats.hits < repeat_count
    assert stats.lru_curve[2 * size] == pytest.approx(repeat_count / (stats.hits + stats.misses))
