import http.client
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.helpers import ROOT, TEST_TIMEOUT, needs_fork
from tests.shared.servers import find_free_port, is_open, wait_until


@pytest.mark.parametrize("on_redis", [False, True])
@pytest.mark.slow
@needs_fork  # as gunicorn does
def test_example_service_workers_share_loads(request, tmp_path, on_redis):
    port = find_free_port()
    flags = ["--redis", request.getfixturevalue("start_server")().url] if on_redis else []
    command = [sys.executable, ROOT / "examples" / "shared_service.py", "--port", str(port), *flags]

    def send_request(path="/price/tea", body=None):
        with closing(
            http.client.HTTPConnection("127.0.0.1", port, timeout=TEST_TIMEOUT)
        ) as connection:
            connection.request("POST" if body else "GET", path, body)
            return connection.getresponse().read().decode()

    def collect_responses():
        with ThreadPoolExecutor(8) as pool:
            return set(pool.map(lambda _: send_request().partition(", served")[0], range(32)))

    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as service:
        try:
            wait_until(lambda: is_open(port))
            [first] = collect_responses()
            assert first.startswith("100 cents")
            assert send_request(body="450") == "changed\n"
            wait_until(
                lambda: all(response.startswith("450 cents") for response in collect_responses())
            )
            misses = 'olecache_misses_total{cache="price"} 2.0'
            wait_until(lambda: all(misses in send_request("/metrics") for _ in range(8)))
        finally:
            service.terminate()
        assert "Traceback" not in service.communicate(timeout=TEST_TIMEOUT)[1]
