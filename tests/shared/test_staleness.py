"""Read-after-write consistency, and the two rules that back the change signal up.

Each key has a version in memory that the processes share. A writer increments it, invalidates, and
then announces it with the time. Workers are frozen at random. These must never happen:

- A page or a row is older than what was announced before it was requested.
- Without the change signal: a page, which has no local entries, is older than that, or a row is
  older than what was announced over 100 ms before it was requested.
"""

import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock
from urllib.request import urlopen

import pytest

from olecache.shared import SharedCache
from tests.helpers import ROOT, TEST_TIMEOUT, needs_signals, start_thread
from tests.shared.servers import find_free_port, is_open, wait_until

WORKER = """
import mmap, os, random, sys, threading, time
from olecache import olecar_cache
from olecache._engine import clock
from olecache.shared import _invalidation
from tests.shared.workers import open_tier

location, directory, number, disabled_rule = sys.argv[1:]
tracker_class = _invalidation.InvalidationTracker
if disabled_rule:
    clock.ValidityDeadline.set_change_signal = lambda *_: None
if disabled_rule == "apply before load":
    apply_batch = tracker_class.apply_batch
    tracker_class.apply_batch = lambda self, b, *leased: not leased and apply_batch(self, b)
if disabled_rule == "max staleness":
    _invalidation.MAX_STALENESS = 1e9

with open(directory + "/shared_state", "r+b") as file:
    shared_state = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
KEYS = 3
versions, announced, announced_at = (shared_state[i * KEYS : (i + 1) * KEYS] for i in range(3))

tier = open_tier(location, namespace=directory, timeout=20)
options = {"shared": tier, "tags": lambda key, *_: [f"tag {key}"]}
row = olecar_cache(name="row", **options)(lambda key: versions[key])
page = olecar_cache(0, name="page", **options)(lambda key, user: row(key))

def read(generator):
    key = generator.randrange(KEYS)
    min_version = announced[key]
    is_long_ago = time.monotonic() > announced_at[key] + 0.1
    if generator.random() < 0.8:
        if row(key) < min_version and (is_long_ago or not disabled_rule):
            os.write(1, b"old row\\n")
    # A call that joins another thread's may get what that one began to load, so users differ.
    elif page(key, (threading.current_thread().name, generator.randrange(3))) < min_version:
        os.write(1, b"old page\\n")

def write(generator, key=int(number)):
    time.sleep(generator.choice([0.002, 0.02, 0.3]))
    versions[key] += 1
    tier.invalidate_tag(f"tag {key}") if generator.random() < 0.7 else (
        row.cache_invalidate(key), page.cache_clear())
    announced_at[key] = float("inf")
    announced[key] = versions[key]
    announced_at[key] = time.monotonic()

def repeat(step, generator):
    while True:
        step(generator)
        time.sleep(0.001)

for name, step in enumerate([read, read, write]):
    generator = random.Random(f"{number} {name}")
    threading.Thread(None, repeat, str(name), (step, generator), daemon=True).start()
os.write(1, b"ready\\n")
sys.stdin.read()
os.write(1, b"%d errors\\n" % (row.cache_stats().shared_errors + page.cache_stats().shared_errors))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("disabled_rule", "fault"),
    [
        ("", None),
        ("change signal", None),
        ("apply before load", "old page"),
        ("max staleness", "old row"),
    ],
)
@needs_signals
def test_no_stale_value_with_frozen_workers(backend_config, disabled_rule, fault, request):
    (backend_config.directory / "shared_state").write_bytes(bytes(9 * 8))
    report, generator, workers = backend_config.directory / "report", random.Random(0), []
    with open(report, "a") as output:
        for number in "012":
            command = [
                sys.executable,
                "-c",
                WORKER,
                backend_config.location,
                backend_config.directory,
                number,
            ]
            options = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output, "cwd": ROOT}
            workers.append(subprocess.Popen([*command, disabled_rule], **options))
            request.addfinalizer(workers[-1].kill)
    wait_until(lambda: report.read_text().count("ready") == 3)
    for _ in range(200 if fault else 15):
        (frozen := generator.choice(workers)).send_signal(signal.SIGSTOP)
        time.sleep(0.25)
        frozen.send_signal(signal.SIGCONT)
        time.sleep(0.05)
        if fault and fault in report.read_text():
            break
    for worker in workers:
        worker.communicate(timeout=TEST_TIMEOUT)
    lines = set(report.read_text().splitlines())
    assert fault in lines if fault else lines == {"ready", "0 errors"}


APP = """
import os
from olecache.shared import SharedCache
from tests.shared.workers import open_tier
tier = open_tier(os.environ["LOCATION"], namespace=os.environ["NAMESPACE"], timeout=20)
flags = SharedCache(tier, "flags")
flags.get("flag")

def application(request, respond):
    respond("200 OK", [])
    return [f"{flags.get('flag')} {os.getpid()} {flags.stats().shared_errors}".encode()]
"""
SERVERS = {
    "uwsgi": "--master --processes 2 --die-on-term --http-socket {} --module app -H " + sys.prefix,
    "gunicorn": "--preload --workers 2 --bind {} app",
}


@pytest.mark.slow
@pytest.mark.parametrize("server", SERVERS)
def test_preforked_workers_apply_changes(backend_config, create_tier, server, request):
    program = os.path.join(os.path.dirname(sys.executable), server)
    if not os.path.exists(program):
        pytest.skip(f"{server} is not installed")
    (backend_config.directory / "app.py").write_text(APP)
    flags, port = SharedCache(create_tier(), "flags"), find_free_port()
    flags.set("flag", 0)
    settings = {
        "LOCATION": backend_config.location,
        "NAMESPACE": str(backend_config.directory),
        "PYTHONPATH": str(ROOT),
    }
    command = [program, *SERVERS[server].format(f"127.0.0.1:{port}").split()]
    process = subprocess.Popen(command, cwd=backend_config.directory, env=os.environ | settings)
    request.addfinalizer(lambda: (process.terminate(), process.wait()))
    wait_until(lambda: is_open(port))

    def send_request(_):
        with urlopen(f"http://127.0.0.1:{port}/", timeout=TEST_TIMEOUT) as response:
            return response.read().decode().split()

    workers, version = set(), 0
    while len(workers) < 2 or version < 3:
        with ThreadPoolExecutor(4) as pool:
            values, pids, errors = map(set, zip(*pool.map(send_request, range(20)), strict=True))
        assert (values, errors) == ({str(version)}, {"0"})
        workers |= pids
        flags.set("flag", version := version + 1)


def test_caller_polls_after_max_staleness(backend_config, worker_factory, worker_type):
    worker, other = (
        worker_factory.local(backend_config, worker_type),
        worker_factory.subprocess(backend_config, worker_type),
    )
    assert worker.get_all("ab") == [0, 0]
    session, polls = worker.tier._get_session(), []
    session.stop_threads()
    session.start_thread = lambda: None  # as if its thread could not run
    read_changes = session.backend.read_changes
    session.backend.read_changes = lambda offset: (
        polls.append(time.sleep(0.15)) or read_changes(offset)
    )
    other.set("a", 1)
    time.sleep(0.1)
    assert (worker.get("b"), len(polls), worker.stats().shared_hits) == (0, 1, 0)
    assert worker.get("a") == 1


@pytest.mark.both_engines
@pytest.mark.parametrize("round_count", [5, pytest.param(500, marks=pytest.mark.slow)])
def test_read_after_write_in_another_process(
    backend_config, worker_factory, source, worker_type, round_count
):
    reader = worker_factory.local(backend_config, worker_type)
    writer = worker_factory.subprocess(backend_config, worker_type)
    for _ in range(round_count):
        for method_name in "invalidate", "invalidate_tag", "clear", "set":
            reader.get("a")
            version = source.increment_version("a")
            getattr(writer, method_name)(*("a", version)[: 1 + (method_name == "set")])
            assert reader.get("a") == version


def test_local_hit_sends_no_request(create_tier):
    cache = SharedCache(tier := create_tier(), "values")
    cache.set("a", 1)
    session = tier._get_session()
    wait_until(lambda: cache.get("a") and tier._tracker.validity.is_valid())
    session.stop_threads()
    session.validate_local_entries()
    session.stop_threads()
    tier._tracker.validity.extend_to(float("inf"))
    with mock.patch.object(session, "backend") as backend:
        assert [cache.get("a") for _ in range(100)] == [1] * 100
    assert backend.mock_calls == []


@pytest.mark.parametrize("maxsize", [0, 10])
def test_call_after_invalidation_does_not_join_older_load(
    backend_config, worker_factory, source, maxsize
):
    reader = worker_factory.local(backend_config, "function", maxsize)
    writer = worker_factory.subprocess(backend_config, "function")
    source.append("hold")
    reader.configure(hold="hold")
    first = start_thread(reader.get, "a")
    wait_until(source.list_loads)
    source.increment_version("a")
    writer.invalidate("a")
    reader.configure(hold="nothing")
    assert (reader.get("a"), first.result(TEST_TIMEOUT)) == (1, 0)
