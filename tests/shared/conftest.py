"""`backend_config` is SQLite and a Redis server, or with OLECACHE_CLUSTER=1 a cluster."""

import contextlib
import os
import sys
import tempfile
import threading
from types import SimpleNamespace

import pytest

from olecache import invalidate_tag
from olecache._engine.tag_index import list_index_keys
from olecache.shared import _session
from olecache.shared._invalidation import has_unshared_tagged_entries
from olecache.shared._tier import list_tiers
from tests.shared.servers import Cluster, RunningServer, Server, TcpProxy, find_server, wait_until
from tests.shared.workers import (
    WORKER_TYPES,
    FakeDataSource,
    LocalWorker,
    SubprocessWorker,
    open_tier,
)

BACKENDS = ["cluster"] if os.environ.get("OLECACHE_CLUSTER") else ["sqlite", "redis"]


def require_server():
    if sys.platform == "win32":
        pytest.skip("Windows lacks a Redis server that a test could start")
    if not find_server():
        reason = "found no valkey-server or redis-server: `make test` sets one up"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(autouse=True)
def close_all_tiers():
    if has_unshared_tagged_entries():  # An earlier test's would make a new tier connect at once.
        invalidate_tag(*(key for key in list_index_keys() if isinstance(key, str)))
    yield
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_session, "FLUSH_TIMEOUT", 0)
        for tier in list_tiers():
            with contextlib.suppress(ConnectionError):  # The test has ended during an outage.
                tier.close()
            tier._has_caches = False  # or a later `invalidate_tag` would open it again
    wait_until(lambda: not any(t.name.startswith("olecache") for t in threading.enumerate()))


@pytest.fixture(scope="package")
def common_server(tmp_path_factory):
    if port := os.environ.get("OLECACHE_SERVER_PORT"):
        yield RunningServer(int(port))
        return
    require_server()
    server = (Cluster if BACKENDS == ["cluster"] else Server)(tmp_path_factory.mktemp("server"))
    yield server
    server.kill()


@pytest.fixture
def start_server(tmp_path):
    """For a test that damages or stops its server."""
    require_server()
    with contextlib.ExitStack() as stack:

        def start_and_register(*options):
            server = Server(tempfile.mkdtemp(dir=tmp_path), *options)
            stack.callback(server.kill)
            return server

        yield start_and_register


@pytest.fixture
def network(start_server):
    """Creates a `TcpProxy` in front of a server."""
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(
            contextlib.closing(TcpProxy(start_server(), **options))
        )


def make_backend_config(location, directory):
    """The long timeout prevents a false outage on a loaded machine."""
    options = {"namespace": str(directory), "timeout": 20}
    return SimpleNamespace(location=location, directory=directory, options=options)


@pytest.fixture(params=BACKENDS)
def backend_config(request, tmp_path):
    if request.param == "sqlite":
        return make_backend_config(str(tmp_path / "cache.db"), tmp_path)
    return make_backend_config(request.getfixturevalue("common_server").url, tmp_path)


@pytest.fixture
def create_tier(backend_config):
    with contextlib.ExitStack() as stack:

        def create_and_register(**options):
            tier = open_tier(backend_config.location, **{**backend_config.options, **options})
            stack.callback(getattr(tier._location.argument, "close", int))
            return stack.enter_context(tier)

        yield create_and_register


@pytest.fixture(params=WORKER_TYPES)
def worker_type(request):
    return request.param


@pytest.fixture
def source(tmp_path):
    return FakeDataSource(tmp_path)


@pytest.fixture
def worker_factory():
    """Creates workers, `local` or each in a `subprocess`, and closes them."""
    with contextlib.ExitStack() as stack:

        def make_factory(cls):
            return lambda *args, **kwargs: stack.enter_context(
                contextlib.closing(cls(*args, **kwargs))
            )

        yield SimpleNamespace(
            local=make_factory(LocalWorker), subprocess=make_factory(SubprocessWorker)
        )


def pytest_itemcollected(item):
    """Of the combinations that start processes, the quick run takes one for each backend."""
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    if (
        "worker_factory" in item.fixturenames
        and {"backend_config", "worker_type"} <= parameters.keys()
    ):
        quick = {"sqlite": "async cache", "redis": "function"}
        if quick.get(parameters["backend_config"]) != parameters["worker_type"]:
            item.add_marker("slow")
