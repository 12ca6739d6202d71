"""A randomized test of all loading features together, from threads and tasks.

Each key has a version at its source. A writer increments it, invalidates, and then records it as
the key's minimum version. No call may return less than the minimum at its start, and every call
must end. The source sometimes fails, and a cached error must not outlive an invalidation either.
It also sometimes hangs, until it is cancelled or for longer than `load_timeout`.
"""

import asyncio
import contextlib
import random
import threading
import time
from functools import partial

import pytest

from olecache import (
    AsyncOLeCaRCache,
    OLeCaRCache,
    ainvalidate_tag,
    invalidate_tag,
    olecar_cache,
)
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.loading.sources import finish_reloads

KEYS = range(-2, 22)  # -1 and -2 have the same hash
GROUPS = 2
STEPS = 1500
LOAD_TIMEOUT = 0.05
WAIT_TIMEOUT = 0.003


def get_tags(key):
    return [f"group {key % GROUPS}"]


class SourceError(Exception):
    """Its arguments are the key, and the version at which the read failed."""


class Simulation:
    """Rows come from the source, pages from rows, and the mappings from either."""

    def __init__(self, seed):
        self.versions, self.min_versions = dict.fromkeys(KEYS, 0), dict.fromkeys(KEYS, 0)
        self.write_lock = threading.Lock()
        self.stale_reads, self.error_count, self.hang_count = [], 0, 0
        self.generator = random.Random(seed)
        error_caching, reloads = {"error_ttl": 0.005}, {"tags": get_tags, "refresh": 0.002}
        deadline = {"load_timeout": LOAD_TIMEOUT}
        self.row = olecar_cache(None, tags=get_tags, **error_caching, **deadline)(self.read)
        wait_timeout = {"wait_timeout": WAIT_TIMEOUT}
        self.page = olecar_cache(20, **reloads, **wait_timeout)(partial(self.row))
        self.async_page = olecar_cache(
            20,
            inline=[None, False][seed % 2],
            **reloads,
            **error_caching,
            **deadline,
            **wait_timeout,
        )(self.read_row_async)
        self.mapping = OLeCaRCache(None, **error_caching, **wait_timeout)
        # Half of the seeds take the fast path of a miss, which `load_timeout` disables.
        self.async_mapping = AsyncOLeCaRCache(
            20,
            refresh=0.002,
            inline=[None, True, False][seed % 3],
            **wait_timeout,
            **(deadline if seed < 3 else {}),
        )

    def read(self, key):
        version = self.versions[key]
        if self.generator.random() < 0.05:
            raise SourceError(key, version)
        if self.generator.random() < 0.002:
            time.sleep(2 * LOAD_TIMEOUT)
        return version

    async def read_row_async(self, key):
        value = self.row(key)
        await asyncio.sleep(0)
        if self.generator.random() < 0.03:
            self.hang_count += 1
            await asyncio.Event().wait()
        return value

    @contextlib.contextmanager
    def check_read(self, keys):
        min_versions, values = {key: self.min_versions[key] for key in keys}, {}
        try:
            yield values
        except TimeoutError:
            return
        except SourceError as error:
            key, version = error.args
            self.error_count += 1
            if len(min_versions) == 1 and key in min_versions:
                self.stale_reads += [(key, version, min_versions[key])] * (
                    version < min_versions[key]
                )
            return
        assert values.keys() == min_versions.keys()
        self.stale_reads += [
            (key, values[key], min_versions[key]) for key in keys if values[key] < min_versions[key]
        ]

    @contextlib.contextmanager
    def track_write(self, keys):
        with self.write_lock:
            self.versions.update(new := {key: self.versions[key] + 1 for key in keys})
        yield
        with self.write_lock:
            self.min_versions.update({key: max(self.min_versions[key], new[key]) for key in keys})

    def get_group_keys(self, key):
        return [other for other in KEYS if get_tags(other) == get_tags(key)]

    def run_step(self, generator):
        key, chance = generator.choice(KEYS), generator.random()
        if chance < 0.04:
            with self.track_write(self.get_group_keys(key)):
                invalidate_tag(*get_tags(key))
        elif chance < 0.06:
            with self.track_write([key]):  # Innermost cache first.
                for function in self.row, self.page, self.async_page:
                    function.cache_invalidate(key)
                self.mapping.pop(key, None)
                self.async_mapping.pop(key, None)
        elif chance < 0.07:
            generator.choice([self.row.cache_clear, self.page.cache_clear, self.mapping.clear])()
        elif chance < 0.2:
            with self.check_read(keys := generator.sample(KEYS, 4)) as values:
                values.update(
                    self.mapping.get_or_load_many(
                        keys, lambda missing: {k: self.page(k) for k in missing}, tags=get_tags
                    )
                )
        else:
            get_value = generator.choice(
                [self.row, self.page, self.page.cache_refresh, self.read_mapping]
            )
            with self.check_read([key]) as values:
                values[key] = get_value(key)

    def read_mapping(self, key):
        return self.mapping.get_or_load(key, self.page, tags=get_tags(key))

    def read_async_mapping(self, key):
        return self.async_mapping.get_or_load(key, self.async_page, tags=get_tags(key))

    async def run_async_step(self, generator):
        async def load_keys(missing):
            return dict(
                zip(missing, await asyncio.gather(*map(self.async_page, missing)), strict=True)
            )

        key, chance = generator.choice(KEYS), generator.random()
        if chance < 0.04:
            with self.track_write(self.get_group_keys(key)):
                await ainvalidate_tag(*get_tags(key))
        elif chance < 0.2:
            with self.check_read(keys := generator.sample(KEYS, 4)) as values:
                values.update(
                    await self.async_mapping.get_or_load_many(keys, load_keys, tags=get_tags)
                )
        else:
            page = self.async_page
            get_value = generator.choice([page, page.cache_refresh, self.read_async_mapping])
            with self.check_read([key]) as values:
                values[key] = await get_value(key)


def run_sync_worker(simulation, generator):
    for _ in range(STEPS):
        simulation.run_step(generator)
        time.sleep(0)


async def run_task_group(simulation, generator):
    tasks = [asyncio.create_task(simulation.run_async_step(generator)) for _ in range(10)]
    cancelled = generator.sample(tasks, 2)
    for task in cancelled:
        for _ in range(generator.randrange(3)):
            await asyncio.sleep(0)
        task.cancel()
    await asyncio.wait(tasks)
    for task in tasks:
        if not (task in cancelled and task.cancelled()):
            task.result()


def run_async_worker(simulation, generator):
    async def run_task_groups():
        for _ in range(5):
            await run_task_group(simulation, generator)

    for _ in range(STEPS // 100):
        asyncio.run(run_task_groups())


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
)
def test_no_stale_value_after_invalidation(seed, rapid_switching, caplog):
    simulation, workers = Simulation(seed), 2 * [run_sync_worker, run_async_worker]
    futures = [
        start_thread(work, simulation, random.Random(f"{seed} {number}"))
        for number, work in enumerate(workers)
    ]
    for future in futures:
        future.result(TEST_TIMEOUT)
    finish_reloads()
    assert simulation.stale_reads == []
    assert min(simulation.min_versions.values()) > 10
    assert simulation.error_count > 10
    assert simulation.hang_count > 0
    logged = [record.exc_info[1] for record in caplog.records if record.exc_info]
    assert all(isinstance(error, (SourceError, TimeoutError)) for error in logged)
