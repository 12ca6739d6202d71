"""`cost="time"` trusts a measured load time only to the extent that it is reproducible."""

import random

import pytest

from olecache import olecar_cache
from olecache._engine.protocols import export_entry_columns
from olecache.shared import Tier
from tests.helpers import Clock, slow_in_python


def measure_total_load_time(get_load_seconds, **options):
    """Simulate a feed that adds an article every 20 requests, with the newest read most."""
    clock, traffic, noise = Clock(), random.Random(1), random.Random(2)

    @olecar_cache(100, timer=clock, **options)
    def load_article(number):
        clock.now += get_load_seconds(step, number, noise)

    for step in range(20_000):
        load_article(int(step / 20 - traffic.expovariate(1 / 30)))
        if step == 2000:
            start = clock.now
    return clock.now - start


@pytest.mark.parametrize(
    ("get_load_seconds", "max_ratio"),
    [
        (lambda step, key, noise: noise.lognormvariate(0, 1.5), 1.05),
        (lambda step, key, noise: 1000 if step < 100 else 1, 1.05),
        (lambda step, key, noise: 1000 ** random.Random(key).random() * noise.uniform(0.5, 2), 0.8),
        (lambda step, key, noise: key % 10 == 0, 0.8),
    ],
    ids=["a noisy source", "a slow warm-up", "keys that differ", "a coarse clock"],
)
@slow_in_python
def test_measured_cost_load_time_relative_to_lru(get_load_seconds, max_ratio):
    assert measure_total_load_time(
        get_load_seconds, cost="time"
    ) <= max_ratio * measure_total_load_time(get_load_seconds, policy="lru")


def test_entry_read_from_tier_has_default_cost(tmp_path):
    with Tier(tmp_path / "cache.db") as tier:
        loader, reader = [olecar_cache(cost="time", shared=tier)(abs) for _ in range(2)]
        assert loader(-1) == reader(-1)
        assert export_entry_columns(reader._controls.cached_function.store).costs == [1]
