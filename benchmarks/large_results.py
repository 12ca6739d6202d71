"""Large memoized results compared with diskcache and joblib: latency, and peak RSS on Linux."""

import contextlib
import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import diskcache
import joblib
import numpy
import pandas

from benchmarks.timing import format_row, make_timed_loop, select_groups, time_interleaved
from benchmarks.workloads import print_table
from olecache import olecar_memoize
from olecache.shared import Tier

MEGABYTE = 10**6
VALUE_FACTORIES = {
    "array": lambda size: numpy.random.default_rng(0).random(size // 8),
    "frame": lambda size: pandas.DataFrame(
        VALUE_FACTORIES["array"](size).reshape(-1, 10), copy=False
    ),
    "bytes": lambda size: bytes(range(250)) * (size // 250),
}
_current_values = []


def get_value(_key):
    return _current_values[0]


@contextlib.contextmanager
def create_subjects(value):
    """Yield `get_value` as memoized by each library. It is trivial, so a miss times the write."""
    _current_values[:] = [value]
    with (
        tempfile.TemporaryDirectory() as directory,
        Tier(f"{directory}/cache.db", max_bytes="20 GB") as tier,
        diskcache.Cache(f"{directory}/diskcache", size_limit=20 * 10**9) as peer,
    ):
        memoize = {"shared": tier, "version": 1}
        yield {
            "olecache": olecar_memoize(**memoize)(get_value),
            "diskcache": peer.memoize()(get_value),
            "joblib": joblib.Memory(f"{directory}/joblib", verbose=0).cache(get_value),
            "mmap": olecar_memoize(mmap=True, **memoize)(get_value),
            "joblib mmap": joblib.Memory(f"{directory}/mapped", mmap_mode="c", verbose=0).cache(
                get_value
            ),
        }


def time_calls(subjects, names, get_keys):
    return time_interleaved(
        {name: make_timed_loop("f(k)", subjects[name], get_keys) for name in names}, rounds=3
    )


def measure_speed():
    keys, peers = itertools.count(1), ["diskcache", "joblib"]
    for value_type, create_value in VALUE_FACTORIES.items():
        with create_subjects(create_value(100 * MEGABYTE)) as subjects:
            for measure, get_keys in ("miss", lambda: [next(keys)]), ("hit", lambda: [0]):
                times = time_calls(subjects, ["olecache", *peers], get_keys)
                for peer in peers:
                    yield format_row(f"{measure}, {value_type} of 100 MB", times, peer, "ms", 1e3)
            if value_type == "array":
                times = time_calls(subjects, ["mmap", "joblib mmap"], lambda: [0] * 20)
                times["olecache"] = times["mmap"]
                yield format_row(
                    "hit with `mmap=True`, array of 100 MB", times, "joblib mmap", "µs", 1e6
                )


def measure_scaling():
    keys, times = itertools.count(1), {"miss": {}, "hit": {}}
    for name, megabytes in ("ours at 100 MB", 100), ("olecache", 1000):
        with create_subjects(VALUE_FACTORIES["array"](megabytes * MEGABYTE)) as subjects:
            for measure, get_keys in ("miss", lambda: [next(keys)]), ("hit", lambda: [0]):
                seconds = time_calls(subjects, ["olecache"], get_keys)["olecache"]
                times[measure][name] = seconds / megabytes
    for measure, per_megabyte in times.items():
        yield format_row(
            f"{measure} per MB, array of 1 GB", per_megabyte, "ours at 100 MB", "µs", 1e6
        )


def read_peak_rss():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def print_peak_growth(path, value_type):
    function = olecar_memoize(shared=path, name=value_type, version=1)(VALUE_FACTORIES[value_type])
    function(8000)
    baseline = read_peak_rss()
    function(100 * MEGABYTE)
    print(read_peak_rss() - baseline)


def measure_memory():
    source = f"import sys, {__spec__.name} as module; module.print_peak_growth(*sys.argv[1:])"
    with tempfile.TemporaryDirectory() as directory:
        for value_type, measure in itertools.product(VALUE_FACTORIES, ["miss", "hit"]):
            command = [sys.executable, "-c", source, f"{directory}/cache.db", value_type]
            sizes = {
                "olecache": int(subprocess.check_output(command)),
                "the result": 100 * MEGABYTE,
            }
            yield format_row(
                f"peak RSS of a {measure}, {value_type}", sizes, "the result", "MB", 1 / MEGABYTE
            )


def main():
    groups = select_groups((measure_speed, measure_scaling, measure_memory), __doc__)
    rows = [row for group in groups for row in group()]
    print_table(["measure", "peer", "ratio", "ours / theirs"], rows)


if __name__ == "__main__":
    main()
