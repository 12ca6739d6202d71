"""With a fixed `ttl` on the system clock, a miss takes its own fast path in the C engine."""

import itertools
import weakref

import pytest

from olecache import olecar_cache
from tests.engine.engines import build_on_all_engines
from tests.helpers import make_skewed_keys, wait_until


class Value:
    pass


@pytest.mark.parametrize("policy", ["adaptive", "lru"])
def test_system_clock_evicts_like_a_constant_timer_and_releases_victims(policy):
    def run_workload(**options):
        references = []

        @olecar_cache(50, ttl=3600, policy=policy, **options)
        def load_value(_key):
            references.append(weakref.ref(value := Value()))
            return value

        for key in make_skewed_keys(2000, 400):
            load_value(key)
        assert sum(reference() is not None for reference in references) == 50
        return [reference() is None for reference in references]

    expected = run_workload(timer=lambda: 0.0)
    assert all(result == expected for result in build_on_all_engines(run_workload))


def test_miss_on_other_key_releases_expired_value():
    load_value = olecar_cache(None, ttl=0.01)(lambda _key: Value())
    reference, new_keys = weakref.ref(load_value(0)), itertools.count(1)
    wait_until(lambda: load_value(next(new_keys)) and reference() is None)
    assert load_value.cache_stats().expirations > 0
