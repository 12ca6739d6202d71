"""No call that starts after an invalidation has returned gets a value built on the old data.

The source has a version number for each item. A value lists the versions that it was built from.
"""

import asyncio
import functools
import random
import subprocess
import sys
import time

import pytest

import olecache
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.invalidation.layers import SHARED_APIS, UNSHARED_APIS, Layer, run_without_loop

ITEMS = [f"item {number}" for number in range(4)]
LAYER_COUNT, KEY_COUNT, UPDATE_COUNT = 6, 3, 40
INVALIDATOR = """
import sys, olecache, olecache.shared
tier = olecache.shared.Tier(sys.argv[1], namespace=sys.argv[2], timeout=20)
for line in sys.stdin:
    olecache.invalidate_tag(line.strip())
    print(flush=True)
"""


async def yield_to_others(is_async):
    await asyncio.sleep(0) if is_async else time.sleep(0)


def build_layers(rng, tier, versions):
    """Each key of a layer reads some items, and some keys of earlier layers."""

    async def load_value(is_async, dependencies, declares_tags, key):
        inner_calls, items = dependencies[key]
        value = [(item, versions[item]) for item in items]
        for layer, inner_key in inner_calls:
            await yield_to_others(is_async)
            if is_async and not layer.is_async:
                value += await asyncio.to_thread(layer.get_blocking, inner_key)
            else:
                value += await layer.get(inner_key)
        await yield_to_others(is_async)
        if not declares_tags:
            olecache.add_tags(*items)
        return sorted(set(value))

    layers = []
    for index in range(LAYER_COUNT):
        is_async, declares_tags = index >= LAYER_COUNT // 2, rng.random() < 0.5
        dependencies = [
            (
                [(layer, rng.randrange(KEY_COUNT)) for layer in rng.sample(layers, min(index, 2))],
                rng.sample(ITEMS, rng.randrange(2) if index else 1),
            )
            for _ in range(KEY_COUNT)
        ]
        layer_tier = rng.choice([None, tier])
        layers.append(
            Layer(
                f"layer {index}",
                functools.partial(load_value, is_async, dependencies, declares_tags),
                api=rng.choice(SHARED_APIS if layer_tier else UNSHARED_APIS),
                is_async=is_async,
                tier=layer_tier,
                tags=(lambda key, d=dependencies: d[key][1]) if declares_tags else None,
                **rng.choice([{}, {"refresh": 0.005}]),
            )
        )
    return layers


@pytest.mark.parametrize("backend", ["sqlite", "redis"])
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
def test_calls_after_invalidation_see_new_data(seed, backend, open_tier, get_location, tmp_path):
    rng, versions = random.Random(seed), dict.fromkeys(ITEMS, 0)
    layers, invalidated_versions = build_layers(rng, open_tier(backend), versions), versions.copy()
    call_counts, errors, is_running = {}, [], True

    async def call_layers(caller_id, is_async):
        caller_rng = random.Random(f"{seed} {caller_id}")
        candidates = [layer for layer in layers if layer.is_async == is_async]
        while is_running:
            minimum_versions, layer = invalidated_versions.copy(), caller_rng.choice(candidates)
            for item, version in await layer.get(caller_rng.randrange(KEY_COUNT)):
                if version < minimum_versions[item]:
                    errors.append((layers.index(layer), item, version, minimum_versions[item]))
            call_counts[caller_id] = call_counts.get(caller_id, 0) + 1
            await yield_to_others(is_async)

    async def run_tasks():
        await asyncio.gather(*(call_layers(f"task {number}", True) for number in range(3)))

    callers = [start_thread(run_without_loop, call_layers(number, False)) for number in range(2)]
    callers.append(start_thread(asyncio.run, run_tasks()))
    command = [sys.executable, "-c", INVALIDATOR, get_location(backend), str(tmp_path)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as other:
        try:
            for _ in range(UPDATE_COUNT):
                versions[item := rng.choice(ITEMS)] += 1
                if rng.random() < 0.5:
                    olecache.invalidate_tag(item)
                else:
                    print(item, file=other.stdin, flush=True)
                    assert other.stdout.readline() == "\n"
                invalidated_versions[item] = versions[item]
                time.sleep(rng.choice([0, 0.005, 0.03]))
        finally:
            is_running = False
    for caller in callers:
        caller.result(TEST_TIMEOUT)
    assert (errors, len(call_counts)) == ([], 5)
