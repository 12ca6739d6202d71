"""The memory, stack and time that loads use stay bounded."""

import asyncio
import contextvars
import gc
import itertools
import os
import sys
import sysconfig
import threading
import weakref

import pytest

import olecache
from olecache import olecar_cache, olecar_method
from olecache._loading.aio import cycles
from olecache._loading.sync import waiters
from tests.helpers import (
    TEST_TIMEOUT,
    Value,
    run_python,
    run_ready_tasks,
    start_thread,
    wait_for_blocked_threads,
)


@pytest.mark.parametrize("is_async", [False, True])
async def test_failed_load_frees_locals_with_error(create_driver, is_async):
    references = []

    def read_source(_key, _context):
        references.append(weakref.ref(_buffer := Value()))
        raise ConnectionError

    async def read_source_async(key, context):
        await asyncio.sleep(0)
        read_source(key, context)

    driver = create_driver(read_source_async if is_async else read_source)
    if is_async and driver.tier and sysconfig.get_config_var("Py_GIL_DISABLED"):
        pytest.skip("without the GIL, an idle thread's objects may be freed only by the collector")
    gc.disable()
    try:
        try:  # noqa: SIM105 - `suppress` would keep the error alive
            await driver.get_value(1)
        except ConnectionError:
            pass
        for _ in range(500):  # A tier's thread releases the load slightly later.
            await asyncio.sleep(0.002 * bool(references[0]()))
        assert references[0]() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("parts_come_first", [False, True])
async def test_cycle_detection_is_linear(monkeypatch, parts_come_first):
    count, edges, release, traverse_edges = (
        300,
        itertools.count(),
        asyncio.Event(),
        cycles._traverse_edges,
    )

    def count_edges(*arguments):
        for node in traverse_edges(*arguments):
            next(edges)
            yield node

    @olecar_cache(None)
    async def load_part(_number):
        await release.wait()

    @olecar_cache(None)
    async def load_table():
        await asyncio.gather(*map(load_part, range(count)))

    @olecar_cache(None)
    async def render_page(_number):
        await load_table()

    monkeypatch.setattr(cycles, "_traverse_edges", count_edges)
    tasks = []
    for function in (load_part, render_page) if parts_come_first else (render_page,):
        for number in range(count):
            tasks.append(asyncio.create_task(function(number)))
            await run_ready_tasks()
    release.set()
    await asyncio.gather(*tasks)
    assert 0 < next(edges) < 5 * count


async def test_task_chain_does_not_accumulate_context():
    end, tasks, pages = asyncio.get_running_loop().create_future(), [], weakref.WeakSet()

    class Page:
        @olecar_method
        async def fetch_page(self, number):
            pages.add(self)
            if number:
                tasks.append(asyncio.create_task(Page().fetch_page(number - 1)))
            else:
                gc.collect()
                end.set_result(len(contextvars.copy_context()))

    await Page().fetch_page(200)
    assert await end <= len(contextvars.copy_context()) + 1
    assert len(pages) < 5


@pytest.mark.skipif(
    sys.version_info < (3, 11) and olecache.ENGINE == "python",
    reason="Python 3.10 itself crashes at this depth, under any decorator written in Python",
)
def test_recursion_beyond_stack_size_does_not_crash():
    script = """
        import sys, olecache
        sys.setrecursionlimit(10**6)
        @olecache.olecar_cache(None)
        def depth(n):
            return n and depth(n - 1) + 1
        try:
            print(depth(15_000))
        except RecursionError:
            print("refused")
    """
    if sys.platform != "linux" or "ASAN_OPTIONS" in os.environ:
        pytest.skip("the size of the stack is known only on Linux, and without a sanitizer")
    assert run_python(script) in ("15000", "refused")


def test_waiters_wake_sequentially():
    """Chained wakeups keep thousands of waiters from contending for the GIL at once."""
    release = threading.Event()
    cached = olecar_cache(release.wait)
    futures = [start_thread(cached) for _ in range(20)]
    wait_for_blocked_threads(19)
    [load] = {shared.load for shared in waiters._awaited_loads.values()}
    assert len(load.wakeup_locks) < 5
    release.set()
    assert all(item.result(TEST_TIMEOUT) for item in futures)
