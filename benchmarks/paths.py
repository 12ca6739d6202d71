"""The latency of each API as a ratio to a baseline, with the target for that ratio."""

import asyncio
import functools
import itertools
import json
import os
import pickle
import platform
import random
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import async_lru
import cachetools.func
import pympler.asizeof

import olecache
from benchmarks.timing import (
    CALLS,
    make_timed_loop,
    measure_allocated_bytes,
    return_argument,
    select_groups,
    time_hits,
    time_interleaved,
)
from benchmarks.version_comparison import build_commit
from benchmarks.workloads import print_table
from olecache import AsyncOLeCaRCache, OLeCaRCache, olecar_cache, olecar_method

LRU_CACHE = "`lru_cache`"
#: Version 0.1, the baseline for `metrics.collect`, which no other library provides.
BASELINE_COMMIT = "e0ffdce"


class Result(NamedTuple):
    operation: str
    baseline_name: str
    measured: float
    baseline: float
    #: The highest ratio that meets the target.
    max_ratio: float
    unit: str = "ns"

    def format_row(self):
        scale = {"ns": 1e9, "µs": 1e6, "ms": 1e3, "B": 1}[self.unit]
        ratio = self.measured / self.baseline
        measurements = f"{self.measured * scale:,.0f} / {self.baseline * scale:,.0f} {self.unit}"
        status = "yes" if round(ratio, 2) <= self.max_ratio else "**no**"
        return [
            self.operation,
            self.baseline_name,
            f"{ratio:.2f}",
            f"{self.max_ratio:g}",
            status,
            measurements,
        ]


def make_result(operation, baseline_name, times, max_ratio, unit="ns"):
    return Result(operation, baseline_name, times["measured"], times["baseline"], max_ratio, unit)


def make_cached_pair(func=return_argument, size=2000, **options):
    baseline = functools.lru_cache(size, options.get("typed", False))
    return {"measured": olecar_cache(size, **options)(func), "baseline": baseline(func)}


def make_miss_runner(statement, subject, size=2000, count=CALLS):
    """Return a runner that never repeats a key, after filling the cache and its ghost history."""
    keys = itertools.count(1000)
    run = make_timed_loop(statement, subject, lambda: list(itertools.islice(keys, count)))
    for _ in range(6 * size // count + 1):
        run()
    return run


class CallPattern(NamedTuple):
    name: str
    statement: str
    make_key: Callable = int
    typed: bool = False


@functools.cache
class IdentityKey:
    """A key that is hashed and compared by identity. There is one instance per number."""

    def __init__(self, number):
        self.number = number


CALL_PATTERNS = [
    CallPattern("an int", "f(k)"),
    CallPattern("a str", "f(k)", "user:{}".format),
    CallPattern("a float", "f(k)", lambda number: number / 8),
    CallPattern("a tuple", "f(k)", lambda number: (number, number + 1)),
    CallPattern("an object", "f(k)", IdentityKey),
    CallPattern("two arguments", "f(k, 'x')"),
    CallPattern("a keyword", "f(x=k)"),
    CallPattern("an argument and a keyword", "f(k, y='x')"),
    CallPattern("`typed=True`", "f(k)", typed=True),
]


def measure_plain_hits():
    for name, statement, make_key, typed in CALL_PATTERNS:
        times = time_hits(statement, make_cached_pair(typed=typed), make_key=make_key)
        yield make_result(f"a hit: {name}", LRU_CACHE, times, 0.75)
    yield make_result(
        "a hit: no arguments", LRU_CACHE, time_hits("f()", make_cached_pair(lambda: 1)), 1
    )


def measure_plain_misses():
    for size in 128, 2000:
        runners = {
            name: make_miss_runner("f(k)", f) for name, f in make_cached_pair(size=size).items()
        }
        yield make_result(
            f"a miss that evicts, of {size:,} entries", LRU_CACHE, time_interleaved(runners), 1.6
        )


def measure_get_or_load():
    def make_subjects():
        return OLeCaRCache(2000), functools.lru_cache(2000)(return_argument)

    statement = "f.get_or_load(k, function)"
    keys = random.Random(0).choices(range(1000, 2000), k=CALLS)
    measured, baseline = make_subjects()
    runners = {
        "measured": make_timed_loop(statement, measured, lambda: keys),
        "baseline": make_timed_loop("f(k)", baseline, lambda: keys),
    }
    yield make_result("`get_or_load`: a hit", LRU_CACHE, time_interleaved(runners), 1.2)
    measured, baseline = make_subjects()
    runners = {
        "measured": make_miss_runner(statement, measured),
        "baseline": make_miss_runner("f(k)", baseline),
    }
    yield make_result("`get_or_load`: a miss", LRU_CACHE, time_interleaved(runners), 3)


def make_row_class(decorator):
    class Row:
        @decorator
        def get_field(self, number):
            return number

    return Row


def measure_methods():
    baseline_name = f"{LRU_CACHE} on the method"
    classes = {
        "measured": make_row_class(olecar_method(2000)),
        "baseline": make_row_class(functools.lru_cache(2000)),
    }
    times = time_hits("f.get_field(k)", {name: cls() for name, cls in classes.items()})
    yield make_result("`olecar_method`: a hit", baseline_name, times, 1.1)

    classes = {
        "measured": make_row_class(olecar_method),
        "baseline": make_row_class(functools.lru_cache),
    }
    runners = {
        name: make_timed_loop("f().get_field(k)", cls, lambda: range(2000))
        for name, cls in classes.items()
    }
    yield make_result(
        "`olecar_method`: the first call on a new instance",
        baseline_name,
        time_interleaved(runners),
        8,
    )

    def make_filled_rows(cls):
        rows = [cls() for _ in range(2000)]
        for row, number in itertools.product(rows, range(10)):
            row.get_field(number)
        return rows

    classes = {
        "measured": make_row_class(olecar_method),
        "baseline": make_row_class(functools.cache),
    }
    sizes = {
        name: measure_allocated_bytes(lambda cls=cls: make_filled_rows(cls)) / 2000
        for name, cls in classes.items()
    }
    operation = "the memory of each of 2,000 instances with 10 entries"
    yield make_result(operation, "the same, unbounded", sizes, 3, "B")


def measure_signatures():
    by_signature = make_cached_pair(key=olecache.keys.by_signature(return_argument))
    yield make_result(
        "a hit with `keys.by_signature`", LRU_CACHE, time_hits("f(k)", by_signature), 3
    )
    with_ignore = make_cached_pair(ignore=["y"])
    yield make_result("a hit with `ignore=`", LRU_CACHE, time_hits("f(k, 'x')", with_ignore), 3)


def measure_tagged():
    subjects = {
        "measured": olecar_cache(2000, tags=lambda x: [f"user:{x}"])(return_argument),
        "baseline": cachetools.func.ttl_cache(2000)(return_argument),
    }
    times = time_interleaved(
        {name: make_miss_runner("f(k)", f, count=2000) for name, f in subjects.items()}
    )
    yield make_result("a miss with a tag", "cachetools' `ttl_cache`", times, 0.4)
    cached = olecar_cache(2000, tags=lambda x: [f"user:{x}"])(return_argument_async)
    yield compare_with_async_lru("an awaited miss with a tag", "await f(k)", cached, 0.5)
    untagged = olecar_cache(2000)(return_argument)
    times = time_hits("f(k)", {"measured": subjects["measured"], "baseline": untagged})
    yield make_result("a tagged hit", "an untagged hit", times, 1.5)
    times = olecar_cache(lambda: time_hits("f(k)", subjects))()
    yield make_result("a tagged hit inside a load", "cachetools' `ttl_cache`", times, 1)
    for operation, scenario in (
        ("inner calls", load_inner_calls),
        ("nested loads", load_recursively),
    ):
        counts = {"measured": 2000, "baseline": 200}
        actions = {name: functools.partial(scenario, count) for name, count in counts.items()}
        times = time_interleaved(
            {name: functools.partial(time_action, action) for name, action in actions.items()}
        )
        yield make_result(
            f"collecting the tags of 2,000 {operation}", "10% of the count", times, 15, "µs"
        )
        sizes = {name: measure_allocated_bytes(action) for name, action in actions.items()}
        yield make_result("the memory of those entries", "10% of the count", sizes, 15, "B")


def load_inner_calls(count):
    inner = olecar_cache(None, tags=lambda x: [f"item:{x}"])(return_argument)
    outer = olecar_cache(lambda: list(map(inner, range(count))))
    outer()
    return outer


def load_recursively(depth):
    @olecar_cache(None)
    def load_level(level):
        olecache.add_tags(f"level:{level % 10}")
        return level and load_level(level - 1)

    sys.setrecursionlimit(max(sys.getrecursionlimit(), 5 * depth))
    load_level(depth)
    return load_level


async def return_argument_async(x, y=None):
    return x


AWAITED_MISSES = [
    ("an awaited miss", {}, 0.2),
    ("the same with `ttl`", {"ttl": 600}, 0.5),
    ("the same with `key`", {"key": lambda x: x}, 0.5),
    ("the same with `ignore`", {"ignore": ["y"]}, 0.5),
    ("the same with `inline=False`", {"inline": False}, 1),
]


def compare_with_async_lru(operation, statement, subject, target):
    peer = async_lru.alru_cache(2000)(return_argument_async)
    runners = {
        "measured": make_miss_runner(statement, subject, count=1000),
        "baseline": make_miss_runner("await f(k)", peer, count=1000),
    }
    return make_result(operation, "async-lru", time_interleaved(runners), target)


def measure_awaited():
    for operation, options, target in AWAITED_MISSES:
        cached = olecar_cache(2000, **options)(return_argument_async)
        yield compare_with_async_lru(operation, "await f(k)", cached, target)
    subject = AsyncOLeCaRCache(2000), return_argument_async
    operation = "`AsyncOLeCaRCache.get_or_load`: a miss"
    yield compare_with_async_lru(operation, "await f[0].get_or_load(k, f[1])", subject, 0.5)


async def load_slowly(keys):
    await asyncio.sleep(0)
    await asyncio.sleep(0)
    return dict.fromkeys(keys if isinstance(keys, list) else ())


async def wait_for_one_key(count):
    cached = olecar_cache(load_slowly)
    await asyncio.gather(*(cached(1) for _ in range(count)))


async def wait_for_batch_keys(count, *, cancels=False):
    cache = AsyncOLeCaRCache(None)
    loader = (lambda _keys: asyncio.Event().wait()) if cancels else load_slowly
    calls = [cache.get_or_load_many(range(count), loader)]
    calls += [cache.get_or_load(key, loader) for key in range(count)]
    tasks = list(map(asyncio.ensure_future, calls))
    await asyncio.sleep(0)
    for task in tasks if cancels else ():
        task.cancel()
    await asyncio.wait(tasks)


def measure_scaling():
    scenarios = {
        "5,000 waiters for one key": wait_for_one_key,
        "a batch of 5,000 keys, each with a waiter": wait_for_batch_keys,
        "cancelling that batch and its waiters": functools.partial(
            wait_for_batch_keys, cancels=True
        ),
    }
    for operation, scenario in scenarios.items():
        runners = {
            name: functools.partial(time_action, lambda s=scenario, n=count: asyncio.run(s(n)))
            for name, count in (("measured", 5000), ("baseline", 500))
        }
        yield make_result(operation, "10% of the count", time_interleaved(runners, 8), 15, "ms")


def measure_measuring():
    rows = [{"id": n + 1000, "name": f"user {n}", "scores": [n / 7, n / 3]} for n in range(200)]
    value, cache = json.loads(json.dumps({"rows": rows})), OLeCaRCache("50 MB")
    subjects = {
        "measured": functools.partial(cache.set, "key"),
        "baseline": pympler.asizeof.asizeof,
    }
    runners = {
        name: make_timed_loop("f(k)", f, lambda: [value] * 10) for name, f in subjects.items()
    }
    yield make_result(
        "sizing and storing parsed JSON", "Pympler", time_interleaved(runners, 20), 0.5, "µs"
    )


def run_script(script, directory=".", **environment):
    """Run a script in a new process, and return the numbers that it prints."""
    command, environment = [sys.executable, "-c", script], {**os.environ, **environment}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    output = subprocess.check_output(command, text=True, cwd=directory, env=environment)
    return [float(word) for word in output.split()]


def time_action(action):
    start = time.perf_counter()
    result = action()
    seconds = time.perf_counter() - start
    del result
    return seconds


def measure_copying():
    def make_filled_cache():
        cache = OLeCaRCache(300_000)
        for key in range(300_000):
            cache[key] = key
        return cache

    cache = make_filled_cache()
    pickled = pickle.dumps(cache)
    actions = {
        "baseline": make_filled_cache,
        "copying": cache.copy,
        "unpickling": lambda: pickle.loads(pickled),
    }
    times = time_interleaved(
        {name: functools.partial(time_action, action) for name, action in actions.items()}, 5
    )
    for name in "copying", "unpickling":
        operation = f"{name} 300,000 entries"
        yield Result(operation, "inserting them", times[name], times["baseline"], 10, "ms")


COLLECT_SCRIPT = """
import timeit, olecache
assert olecache.ENGINE == "native"
class Row:
    @olecache.olecar_method
    def get_field(self, number):
        return number
rows = [Row() for _ in range(50_000)]
for row in rows:
    for number in range(9):
        row.get_field(number)
print(min(timeit.repeat(olecache.metrics.collect, "import gc; gc.enable()", number=1, repeat=3)))
"""


def measure_collecting():
    """Requires a git clone, from which it builds `BASELINE_COMMIT`."""
    with build_commit(BASELINE_COMMIT) as directory:
        [baseline], [measured] = run_script(COLLECT_SCRIPT, directory), run_script(COLLECT_SCRIPT)
    yield Result(
        "`metrics.collect` with 50,000 instances", "version 0.1", measured, baseline, 0.1, "ms"
    )


PYTHON_HIT_SCRIPT = """
import cachetools.func, olecache
from benchmarks.timing import return_argument as function, time_hits
measured, baseline = olecache.olecar_cache(2000), cachetools.func.lru_cache(2000)
print(*time_hits("f(k)", {"measured": measured(function), "baseline": baseline(function)}).values())
"""


def measure_python_engine():
    measured, baseline = run_script(PYTHON_HIT_SCRIPT, OLECACHE_PURE_PYTHON="1")
    yield Result("a hit on the Python engine", "cachetools' `lru_cache`", measured, baseline, 1.2)


#: `measure_tagged` is last, because every miss collects tags once the process has used a tag.
GROUPS = (
    measure_plain_hits,
    measure_plain_misses,
    measure_get_or_load,
    measure_methods,
    measure_signatures,
    measure_awaited,
    measure_scaling,
    measure_measuring,
    measure_copying,
    measure_collecting,
    measure_python_engine,
    measure_tagged,
)


def main():
    groups = select_groups(GROUPS, __doc__)
    print(f"Python {platform.python_version()}, {olecache.ENGINE} engine\n")
    rows = [result.format_row() for group in groups for result in group()]
    print_table(
        ["operation", "baseline", "ratio", "max ratio", "target met", "olecache / baseline"], rows
    )


if __name__ == "__main__":
    main()
