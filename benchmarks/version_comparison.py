"""Times each kind of hit and miss against the last release, which it builds from git.

Each version runs in its own process. They alternate, so that noise affects both equally.
"""

import argparse
import asyncio
import contextlib
import functools
import gc
import itertools
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from benchmarks.timing import make_timed_loop, return_argument, time_interleaved
from benchmarks.workloads import print_table

#: Version 0.3.0.
LAST_RELEASE = "119540a"
ROOT = Path(__file__).parents[1]
SIZE = 2000


@contextlib.contextmanager
def build_commit(commit):
    """Yield a directory with that commit's package, and its C engine."""
    with tempfile.TemporaryDirectory() as directory:
        archive = subprocess.check_output(["git", "archive", commit])
        subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
        build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
        subprocess.run(build, cwd=directory, check=True, capture_output=True)
        yield directory


@contextlib.contextmanager
def start_worker(module, directory, *arguments):
    """Serve `module` with the package in `directory`. Yield a function that times a case."""
    script = (
        f"import sys, olecache; sys.path[0] = {str(ROOT)!r}; "
        f"import {module}; {module}.serve_requests(*sys.argv[1:])"
    )
    command, pipe = [sys.executable, "-c", script, *arguments], subprocess.PIPE
    with subprocess.Popen(command, cwd=directory, stdin=pipe, stdout=pipe, text=True) as process:

        def time_case(request):
            print(request, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield time_case


async def return_argument_async(x):
    return x


async def load_many(keys):
    return dict.fromkeys(keys)


def create_cases():
    """Return the statement and the subject of each path."""
    import olecache

    def make_cached(func=return_argument, **options):
        return olecache.olecar_cache(SIZE, **options)(func)

    def get_tags(x):
        return [f"user:{x}"]

    mapping, awaited_mapping = olecache.OLeCaRCache, olecache.AsyncOLeCaRCache
    return {
        "a hit": ("f(k)", make_cached()),
        "a hit with a keyword": ("f(x=k)", make_cached()),
        "a hit with a `ttl`": ("f(k)", make_cached(ttl=600)),
        "a hit of `get_or_load`": ("f.get_or_load(k, function)", mapping(SIZE)),
        "a hit, awaited": ("await f(k)", make_cached(return_argument_async)),
        "a hit, awaited, with `key=`": ("await f(k)", make_cached(return_argument_async, key=abs)),
        "a plain miss": ("f(k)", make_cached()),
        "a miss with a keyword": ("f(x=k)", make_cached()),
        "a miss with a tag": ("f(k)", make_cached(tags=get_tags)),
        'a miss with `cost="time"`': ("f(k)", make_cached(cost="time")),
        "a miss of `get_or_load`": ("f.get_or_load(k, function)", mapping(SIZE)),
        "a miss of `get_or_load` with a tag": ("f.get_or_load(k, abs, tags=['t'])", mapping(SIZE)),
        "a batch of one miss": ("f.get_or_load_many([k], dict.fromkeys)", mapping(SIZE)),
        "`cache_refresh`": ("f.cache_refresh(k)", make_cached()),
        "a miss, awaited": ("await f(k)", make_cached(return_argument_async)),
        "a miss of `get_or_load`, awaited": (
            "await f(k)",
            functools.partial(awaited_mapping(SIZE).get_or_load, loader=return_argument_async),
        ),
    }


def serve_requests():
    runners = {}
    for name, (statement, subject) in create_cases().items():
        keys = itertools.cycle(range(1000, 2000)) if "a hit" in name else itertools.count(1000)
        runners[name] = make_timed_loop(
            statement, subject, lambda k=keys: list(itertools.islice(k, 1000))
        )
    for line in sys.stdin:
        print(runners[line.strip()](), flush=True)


def time_startup(directory):
    script = "import olecache; olecache.olecar_cache(abs)(1)"
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], cwd=directory, env=environment, check=True)
    return time.perf_counter() - start


def time_cold_start(count):
    """N cached pages await one cached table, which gathers N cached parts."""
    from olecache import olecar_cache

    @olecar_cache(None)
    async def load_part(number):
        await asyncio.sleep(0)

    @olecar_cache(None)
    async def load_table():
        await asyncio.gather(*map(load_part, range(count)))

    @olecar_cache(None)
    async def load_page(number):
        await load_table()

    async def load_pages():
        await asyncio.gather(*map(load_page, range(count)))

    start_time = time.perf_counter()
    asyncio.run(load_pages())
    return time.perf_counter() - start_time


def time_wakeup(uses_load, count=2000):
    from olecache import olecar_cache

    event, woken_at = threading.Event(), []
    wait = olecar_cache(event.wait) if uses_load else event.wait

    def run():
        wait()
        woken_at.append(time.perf_counter())

    threads = [threading.Thread(target=run) for _ in range(count)]
    for thread in threads:
        thread.start()
    time.sleep(0.1)
    start_time = time.perf_counter()
    event.set()
    for thread in threads:
        thread.join()
    return max(woken_at) - start_time


def format_comparison(name, times):
    values = f"{times['now'] * 1e9:,.0f} / {times['before'] * 1e9:,.0f} ns"
    return [name, f"{times['now'] / times['before']:.2f}", values]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "substring", nargs="?", default="", help="only the cases whose name contains it"
    )
    substring, rows = parser.parse_args().substring, []
    with build_commit(LAST_RELEASE) as directory, contextlib.ExitStack() as stack:
        directories = {"now": ROOT, "before": directory}
        time_case = {
            k: stack.enter_context(start_worker(__spec__.name, v)) for k, v in directories.items()
        }
        for name in create_cases():
            if substring in name:
                times = time_interleaved(
                    {version: functools.partial(time_case[version], name) for version in time_case},
                    100,
                )
                rows.append(format_comparison(name, times))
        scripts = {k: functools.partial(time_startup, v) for k, v in directories.items()}
        rows.append(
            format_comparison(
                "a script that makes one cache, and ends", time_interleaved(scripts, 20)
            )
        )
    print_table(["path", "ratio", "now / 0.3.0"], rows)
    print("\nTen times as many loads that wait for each other take this many times as long:")
    for name, switch in ("with the garbage collector", gc.enable), ("without it", gc.disable):
        switch()
        times = time_interleaved({n: functools.partial(time_cold_start, n) for n in (600, 6000)}, 3)
        print(f"{times[6000] / times[600]:.1f} {name}")
    times = time_interleaved(
        {uses_load: functools.partial(time_wakeup, uses_load) for uses_load in (True, False)}, 3
    )
    print(f"2,000 threads wake from a load in {times[True] / times[False]:.2f} of an Event's time.")


if __name__ == "__main__":
    main()
