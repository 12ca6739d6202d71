"""A result depends on the memoized results that it used. The source is a loopback server."""

import asyncio
import http.server
import threading
import time
from pathlib import Path

import pytest

from olecache import olecar_memoize
from tests.helpers import Clock

pytestmark = pytest.mark.usefixtures("in_tmp_path")

SOURCE = """
import concurrent.futures, http.client
@memoize(**inner_options)
def fetch(port):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("GET", "/")
    with connection.getresponse() as response:
        return int(response.read())
@memoize
def double(port):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        return 2 * (pool.submit(fetch, port).result() if in_thread else fetch(port))
@memoize
def report(port):
    return f"total {double(port)}"
"""


@pytest.fixture
def server():
    """Responds to each request with the cumulative request count."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.request_count += 1
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n%d" % server.request_count)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.request_count = 0
        (thread := threading.Thread(target=server.serve_forever, args=[0.005])).start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture(params=[False, True], ids=["direct", "in_thread"])
def load_job(request, load_module):
    return lambda **options: load_module(SOURCE, inner_options=options, in_thread=request.param)


def test_result_expires_with_inner_result_that_was_hit(server, load_job):
    clock, port = Clock(), server.server_port
    job = load_job(ttl=10, timer=clock, shared=None)
    job.fetch(port)
    clock.now = 9
    assert job.report(port) == job.report(port) == "total 2"
    clock.now = 11
    assert job.report(port) == "total 4"


def test_stored_result_expires_with_inner_result(server, load_job):
    port = server.server_port
    assert load_job(ttl=lambda number: 0.05 if number == 1 else 100).report(port) == "total 2"
    time.sleep(0.06)
    assert load_job(ttl=lambda _: 100).report(port) == "total 4"
    assert load_job(ttl=lambda _: 100).report.cache_contains(port)


def test_ttl_added_to_inner_function_applies(server, load_job):
    load_job().report(server.server_port)
    time.sleep(0.02)
    assert load_job(ttl=0.01).report(server.server_port) == "total 4"


@pytest.mark.parametrize("options", [{}, {"shared": "other.db"}, {"shared": None}])
def test_cache_clear_of_inner_function_invalidates_callers(options, server, load_job):
    port, job = server.server_port, load_job(**options)
    assert job.report(port) == "total 2"
    job.fetch.cache_clear()
    assert job.report(port) == "total 4"
    job = load_job(**options)
    assert job.report.cache_contains(port)
    job.fetch.cache_clear()
    assert load_job(**options).report.cache_explain(port).changed == ["job.fetch"]
    assert load_job(**options).report(port) == "total 6"


def test_cache_clear_of_caller_keeps_inner_result(server, load_job):
    (job := load_job()).report(server.server_port)
    job.double.cache_clear()
    assert job.report(server.server_port) == "total 2"
    assert (job.report.cache_info().misses, server.request_count) == (2, 1)


@olecar_memoize
def read_reversed(name):
    return Path(name[::-1]).read_text()


def test_result_inherits_files_of_inner_hit():
    outer = olecar_memoize(lambda name: read_reversed(name).upper())
    for text in "ab":
        Path("a.txt").write_text(text)
        read_reversed("txt.a")
        assert outer("txt.a") == outer("txt.a") == text.upper()
    assert outer.cache_info()[:2] == (2, 2)


def test_result_inherits_files_of_inner_call_that_raised():
    @olecar_memoize
    def read_outer(name):
        try:
            return read_reversed(name)
        except FileNotFoundError:
            return None

    assert read_outer("txt.b") is None
    assert read_outer.cache_contains("txt.b")
    Path("b.txt").write_text("b")
    assert read_outer("txt.b") == "b"


async def test_coroutine_inherits_files_of_gathered_calls():
    @olecar_memoize
    async def read_inner(name):
        return Path(name[::-1]).read_text()

    @olecar_memoize
    async def read_outer(names):
        return await asyncio.gather(*map(read_inner, names))

    for text in "ab":
        Path("a.txt").write_text(text), Path("b.txt").write_text("b")
        assert await read_outer(["txt.a", "txt.b"]) == [text, "b"]
    assert read_inner.cache_info()[:2] == (1, 3)
