"""Django's backend in several real processes, through stalls and outages."""

import contextlib
import json
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest

from tests.frameworks.test_django import make_config
from tests.helpers import ROOT, TEST_TIMEOUT, needs_fork, start_thread
from tests.shared.servers import find_free_port, is_open, wait_until

pytestmark = [pytest.mark.slow, needs_fork]
WORKER = Path(__file__).with_name("worker.py")


@pytest.fixture(params=["sqlite", "redis"])
def backend(request, tmp_path):
    """The settings of a cache, and its server if it has one."""
    server = request.getfixturevalue("start_server")() if request.param == "redis" else None
    return make_config(server.url if server else str(tmp_path / "cache.db")), server


@pytest.fixture
def start_worker():
    with contextlib.ExitStack() as stack:

        def start_worker(cache, *arguments, **settings):
            settings = {"SECRET_KEY": "first", "CACHES": {"default": cache}, **settings}
            environment = {"SETTINGS": json.dumps(settings), "PYTHONPATH": str(ROOT)}
            process = subprocess.Popen(
                [sys.executable, *(arguments or [WORKER])],
                cwd=WORKER.parent,
                env=os.environ | environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.terminate)
            assert arguments or process.stdout.readline() == "ready\n"
            return process

        yield start_worker


def evaluate_expression(worker, expression):
    print(expression, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


@pytest.mark.parametrize("seed", range(2))
def test_no_increment_is_lost_with_frozen_workers_and_rotated_key(
    backend, start_worker, tmp_path, seed
):
    cache, generator = backend[0], random.Random(seed)
    rotated = {"SECRET_KEY": "second", "SECRET_KEY_FALLBACKS": ["first"]}
    workers = [start_worker(cache, **settings) for settings in ({}, {}, rotated, rotated)]
    for number in range(len(workers)):
        (tmp_path / str(number)).touch()
    evaluate_expression(workers[2], "cache.set('total', 0)")
    reports = [
        start_thread(
            evaluate_expression,
            worker,
            f"run_random_operations({number}, {len(workers)}, {str(tmp_path)!r})",
        )
        for number, worker in enumerate(workers)
    ]
    while not all(report.done() for report in reports):
        (worker := generator.choice(workers)).send_signal(signal.SIGSTOP)
        time.sleep(generator.random() / 10)
        worker.send_signal(signal.SIGCONT)
        time.sleep(0.02)
    reports = [report.result() for report in reports]
    assert evaluate_expression(workers[3], "cache.get('total')") == sum(
        report["added"] for report in reports
    )
    assert sorted(lock for report in reports for lock in report["locks"]) == list(range(60))
    assert [report["old"] for report in reports] == [0] * len(workers)


def serve_site(start_worker, cache):
    """Return a function that gets a page, as one visitor."""
    port = find_free_port()
    start_worker(cache, "-m", "gunicorn", "--workers=2", f"--bind=127.0.0.1:{port}", "worker")
    wait_until(lambda: is_open(port))
    direct = urllib.request.ProxyHandler({})
    visitor = urllib.request.build_opener(direct, urllib.request.HTTPCookieProcessor())

    def get(page):
        with visitor.open(f"http://127.0.0.1:{port}/{page}", timeout=TEST_TIMEOUT) as response:
            return response.read().decode()

    return get


@contextlib.contextmanager
def stall_backend(cache, server):
    if server:
        server.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            server.process.send_signal(signal.SIGCONT)
    else:
        with contextlib.closing(sqlite3.connect(cache["LOCATION"], isolation_level=None)) as file:
            file.execute("BEGIN EXCLUSIVE")
            yield


def test_session_survives_stall(backend, start_worker):
    get = serve_site(start_worker, backend[0])
    assert [get("visit") for _ in range(3)] == ["1", "2", "3"]
    with stall_backend(*backend):
        during = start_thread(get, "visit")
        time.sleep(3)
    assert (during.result(TEST_TIMEOUT), get("visit")) == ("4", "5")


def test_pages_are_served_during_outage(start_server, start_worker):
    server = start_server()
    get = serve_site(start_worker, make_config(server.url, IGNORE_EXCEPTIONS=True))
    assert get("page") == "tea"
    server.kill()
    assert [get("page") for _ in range(4)] == ["tea"] * 4
