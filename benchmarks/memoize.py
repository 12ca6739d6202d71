"""`olecar_memoize` compared with joblib, diskcache, cachier and Streamlit, in one run."""

import functools
import hashlib
import itertools
import logging
import os
import pickle
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import cachier
import diskcache
import jinja2
import joblib
import numpy as np
import pandas as pd
import streamlit
from sklearn.ensemble import RandomForestClassifier

from benchmarks.timing import make_timed_loop, select_groups, time_interleaved
from benchmarks.workloads import print_table
from olecache import olecar_memoize
from olecache.shared import SharedCache, Tier, _single_flight

RESULT = pickle.dumps({"answer": 42})
FILE_BYTES = 2**23


def hash_and_unpickle(argument):
    hashlib.sha256(pickle.dumps(argument, 5)).digest()
    return pickle.loads(RESULT)


def get_answer(argument):
    return {"answer": 42}


def iter_arguments():
    generator, letters = np.random.default_rng(0), random.Random(0)
    texts = ["".join(letters.choices("abcdef ", k=500)) for _ in range(20)]
    yield "an int", 12345, 100
    yield "20 messages of 500 letters", [{"role": "user", "content": t} for t in texts], 30
    yield "2,000 small dicts", [{"id": i, "tags": ["a", i / 2]} for i in range(2000)], 1
    yield "a frame of 40,000 rows", pd.DataFrame({n: generator.random(40_000) for n in "abcde"}), 1
    yield "an array of 40 MB", generator.random(5_000_000), 1


def time_hits(directory):
    subjects = {
        "olecache": olecar_memoize(shared=directory / "hits.db")(get_answer),
        "floor": hash_and_unpickle,
        "joblib": joblib.Memory(directory / "joblib", verbose=0).cache(get_answer),
        "diskcache": diskcache.Cache(directory / "diskcache").memoize()(get_answer),
        "cachier": cachier.cachier(backend="memory")(get_answer),
        "Streamlit": streamlit.cache_data(get_answer),
    }
    rows = []
    for title, argument, count in iter_arguments():
        keys = [argument] * count
        runners = {
            name: make_timed_loop("f(k)", f, lambda keys=keys: keys) for name, f in subjects.items()
        }
        times = time_interleaved(runners, rounds=6)
        ours = times.pop("olecache")
        rows.append([title, f"{ours * 1e6:,.0f} µs", *(f"{ours / t:.2f}" for t in times.values())])
    print_table(["a hit with", "ours", *list(subjects)[1:]], rows)


def compare_eviction(directory):
    """Loads do not sleep: each advances the clock that the tier uses to measure their cost."""
    source, elapsed = random.Random(0), [0.0]
    seconds = [10 ** source.uniform(-3, 0) for _ in range(3000)]
    weights = list(itertools.accumulate(1 / (rank + 1) ** 0.8 for rank in range(len(seconds))))
    trace = source.choices(range(len(seconds)), cum_weights=weights, k=8000)

    first_loads = sum(seconds[key] for key in set(trace))

    def load_value(key):
        elapsed[0] += seconds[key]
        return bytes(20_000)

    def measure_recomputation(cached):
        """Exclude each key's first load, which is a compulsory miss."""
        before = elapsed[0]
        for key in trace:
            cached(key)
        return elapsed[0] - before - first_loads

    _single_flight.read_system_clock = lambda clock=_single_flight.read_system_clock: (
        clock() + elapsed[0]
    )
    with Tier(directory / "full.db", max_bytes=FILE_BYTES, timeout=20) as tier:
        cache = SharedCache(tier, "results", 0)
        ours = measure_recomputation(lambda key: cache.get_or_load(key, load_value))
    rows = []
    for policy in "least-recently-stored", "least-recently-used", "least-frequently-used":
        with diskcache.Cache(
            directory / policy, size_limit=FILE_BYTES, eviction_policy=policy, cull_limit=1
        ) as peer:
            theirs = measure_recomputation(peer.memoize()(load_value))
        rows.append([policy, f"{ours / theirs:.2f}", f"{ours:,.0f} / {theirs:,.0f} s"])
    print_table(
        ["diskcache's policy", "ratio of the time spent on recomputing", "ours / theirs"], rows
    )
    print(f"The first loads add {first_loads:,.0f} s to both sides.")


JINJA_SCRIPT = """
import time, jinja2, joblib, olecache
def job(x):
    return jinja2.Template("{{ x }}").render(x=x)
for f in olecache.olecar_memoize(shared="cache.db")(job), joblib.Memory(".", verbose=0).cache(job):
    times = []
    for _ in range(30):
        start = time.perf_counter()
        f(1)
        times.append(time.perf_counter() - start)
    print(times[0], min(times))
"""


def time_large_project(directory):
    """A copy of jinja2 simulates first-party code. The first run fills the caches."""
    shutil.copytree(Path(jinja2.__file__).parent, directory / "project" / "jinja2")
    (directory / "project" / "job.py").write_text(JINJA_SCRIPT)
    command = [sys.executable, "job.py"]
    runs = [subprocess.check_output(command, cwd=directory / "project").split() for _ in range(6)]
    first, later, their_first, their_later = (
        min(map(float, column)) for column in zip(*runs[1:], strict=True)
    )
    pairs = ("the first hit of a run", first, their_first), ("a later hit", later, their_later)
    rows = [[title, f"{a / b:.1f}", f"{a * 1e3:.2f} / {b * 1e3:.2f} ms"] for title, a, b in pairs]
    print_table(["with jinja2 as the user's code", "over joblib", "ours / theirs"], rows)


def time_tracked_files(directory):
    """Time a local hit that depends on some files, and count its `stat` calls."""
    (directory / "inputs").mkdir()
    paths = [str(directory / "inputs" / f"{number}.csv") for number in range(100)]
    for path in paths:
        Path(path).write_text("1")
    time.sleep(0.1)  # A file that has just been written is validated by its hash.

    rows = []
    for count in 1, 100:
        read = olecar_memoize(lambda names: len([Path(name).read_text() for name in names]))
        keys = [paths[:count]] * 20
        read(keys[0])
        with mock.patch("os.stat", wraps=os.stat) as stat:
            read(keys[0])
        seconds = time_interleaved(
            {"ours": make_timed_loop("f(k)", read, lambda keys=keys: keys)}, rounds=6
        )["ours"]
        rows.append([count, f"{seconds * 1e6:,.0f} µs", stat.call_count])
    print_table(["tracked files", "a hit", "stat calls"], rows)


def train_model(path):
    frame = pd.read_csv(path)
    forest = RandomForestClassifier(40, random_state=0).fit(frame.iloc[:, 1:], frame["0"] > 0.5)
    return forest.feature_importances_


def time_tracking(directory):
    """Time a miss that runs pandas and scikit-learn for about a second, as a ratio to no cache."""
    path = directory / "training.csv"
    pd.DataFrame(np.random.default_rng(0).random((4000, 12))).to_csv(path, index=False)
    time.sleep(0.1)
    start_time = time.perf_counter()
    train_model(path)  # The audit hook is installed by now only if an earlier group has run.
    print(f"A plain call takes {time.perf_counter() - start_time:.2f} s.")
    memoized = olecar_memoize(shared=directory / "training.db")(train_model)
    functions = {"ours": memoized.cache_refresh, "plain": train_model}
    times = time_interleaved(
        {name: make_timed_loop("f(k)", f, lambda: [path]) for name, f in functions.items()}, 4
    )
    print(f"A miss takes {times['ours'] / times['plain']:.2f} times as long.\n")


def embed_texts(texts):
    return [[0.5] * 8 for _ in texts]


def time_batches(directory):
    """Time a batch of 10,000 stored items as a ratio to 10,000 `get` calls in diskcache."""
    texts = [f"the text of document number {number}" for number in range(10_000)]
    with Tier(directory / "batch.db") as tier, diskcache.Cache(directory / "batch") as peer:
        with peer.transact():
            for text, vector in zip(texts, embed_texts(texts), strict=True):
                peer.set(text, vector)
        decorate = functools.partial(olecar_memoize, shared=tier, batch="texts")
        (in_memory := decorate()(embed_texts))(texts)
        functions = {
            "diskcache": lambda keys: [peer.get(key) for key in keys],
            "from the file": lambda keys: decorate()(embed_texts)(keys),  # noqa: PLW0108
            "from the file, with max_bytes=0": decorate(0)(embed_texts),
            "from memory": in_memory,
        }
        times = time_interleaved(
            {name: make_timed_loop("f(k)", f, lambda: [texts]) for name, f in functions.items()}, 6
        )
    peer_seconds = times.pop("diskcache")
    rows = [
        [
            name,
            f"{seconds / peer_seconds:.2f}",
            f"{seconds * 1e3:.0f} / {peer_seconds * 1e3:.0f} ms",
        ]
        for name, seconds in times.items()
    ]
    print_table(["a batch of 10,000 stored items", "over diskcache", "ours / theirs"], rows)


def main():
    logging.disable(logging.WARNING)  # Streamlit warns that no application is running.
    groups = time_hits, time_tracked_files, time_tracking, time_batches, time_large_project
    for group in select_groups([*groups, compare_eviction], __doc__):
        with tempfile.TemporaryDirectory() as directory:
            group(Path(directory))


if __name__ == "__main__":
    main()
