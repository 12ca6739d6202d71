"""Workers do not queue up behind loads that leave no value. Each tier simulates a worker."""

import threading
import time

import pytest

from olecache import olecar_cache
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.shared.servers import wait_until
from tests.shared.workers import record_lease_conflicts


def test_waiter_calls_function_after_two_failed_loads(create_tier):
    calls, workers = [], 6
    tiers = [create_tier() for _ in range(workers)]
    conflict_times = [record_lease_conflicts(tier) for tier in tiers]

    def read_source():
        calls.append(start_time := time.monotonic())

        def count_blocked_workers():
            """The first lease conflict after `start_time` may still concern the previous call."""
            return sum(
                sum(conflict > start_time for conflict in times) > 1 for times in conflict_times
            )

        if len(calls) <= 2:
            wait_until(lambda: count_blocked_workers() == workers - len(calls))
        else:
            wait_until(lambda: len(calls) == workers)
        raise ConnectionError

    cached = [olecar_cache(shared=tier, name="f")(read_source) for tier in tiers]
    for future in [start_thread(function) for function in cached]:
        with pytest.raises(ConnectionError):
            future.result(TEST_TIMEOUT)


def test_unshareable_result_affects_only_its_key(create_tier):
    calls, release = [], threading.Event()

    def read_source(key):
        calls.append(key)
        return threading.Lock() if key == "unusual" else release.wait(TEST_TIMEOUT)

    tiers = create_tier(), create_tier()
    first, second = (olecar_cache(shared=tier, name="f")(read_source) for tier in tiers)
    second("unusual")
    leader = start_thread(first, "usual")
    wait_until(lambda: "usual" in calls)
    conflict_times = record_lease_conflicts(tiers[1])
    waiter = start_thread(second, "usual")
    wait_until(lambda: len(conflict_times) > 1 or len(calls) > 2)
    release.set()
    assert waiter.result(TEST_TIMEOUT) and leader.result(TEST_TIMEOUT)
    assert calls == ["unusual", "usual"]
