import contextlib
import os
import signal
import sqlite3
import subprocess
import sys

import pytest
import redis

from olecache import olecar_cache
from olecache.shared import SharedCache, Tier, _session
from tests.helpers import (
    ROOT,
    TEST_TIMEOUT,
    needs_fork,
    needs_open_file_removal,
    run_python,
    start_thread,
)
from tests.shared.conftest import make_backend_config
from tests.shared.servers import wait_until


def is_up(worker):
    return worker.tier._get_session().outage_reason is None


@contextlib.contextmanager
def kill_server(server):
    server.kill()
    yield
    server.start()


@contextlib.contextmanager
def stall_server(server):
    server.process.send_signal(signal.SIGSTOP)
    yield
    server.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def exhaust_memory(server):
    server.execute_command("CONFIG", "SET", "maxmemory", 1)
    yield
    server.execute_command("CONFIG", "SET", "maxmemory", 0)


@contextlib.contextmanager
def lock_database(path):
    """From another connection of this process, which SQLite treats as any other."""
    with contextlib.closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as database:
        database.execute("BEGIN EXCLUSIVE")
        yield


def make_pragma_fault(pragma):
    """Makes SQLite itself fail as on such a disk, which permissions cannot do for root."""

    @contextlib.contextmanager
    def inject_fault(database):
        acquire_connection = database._acquire_connection

        def acquire_faulty_connection(*arguments):
            connection = acquire_connection(*arguments)
            connection.applied_limits = database.limits  # or a write would reset the pragma
            connection.executescript(pragma)
            return connection

        database._acquire_connection = acquire_faulty_connection
        yield
        del database._acquire_connection
        database.close()

    return inject_fault


@contextlib.contextmanager
def overwrite_database(path):
    with open(path + ".new", "w") as file:
        file.write("not a database\n" * 1000)
    os.replace(path + ".new", path)
    yield
    os.unlink(path)


FAULTS = {
    "killed": kill_server,
    "stalled": stall_server,
    "out of memory": exhaust_memory,
    "locked": lock_database,
    "overwritten": overwrite_database,
    "read-only": make_pragma_fault("PRAGMA query_only = ON"),
    "full": make_pragma_fault("PRAGMA max_page_count = 1"),
}


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(
            name,
            marks=[needs_open_file_removal] * (name == "overwritten")
            + [pytest.mark.slow] * (name not in ("killed", "read-only")),
        )
        for name in FAULTS
    ],
)
def test_outage_falls_back_to_local_and_replays_invalidations(
    request, tmp_path, worker_factory, source, worker_type, fault, caplog
):
    is_redis = fault in ("killed", "stalled", "out of memory")
    target = request.getfixturevalue("start_server")() if is_redis else str(tmp_path / "cache.db")
    backend_config = make_backend_config(target.url if is_redis else target, tmp_path)
    # The timeout detects these two. A loaded machine must not cause an earlier, false outage.
    worker = worker_factory.local(
        backend_config, worker_type, tier={"timeout": 0.5} if fault in ("stalled", "locked") else {}
    )
    assert worker.get_all(["by key", "by tag"]) == [0, 0]
    backend, requests_sent = worker.tier._get_session().backend, []
    with FAULTS[fault](backend._database if fault in ("read-only", "full") else target):
        assert worker.get_all(range(300)) == [0] * 300
        get = backend.get
        backend.get = lambda *arguments: requests_sent.append(arguments) or get(*arguments)
        if fault != "full":  # where small writes fail intermittently
            assert worker.get_all(["meanwhile"] * 2) == [0, 0]
            assert requests_sent == []
            assert source.list_loads().count("meanwhile") == len(caplog.records) == 1
        assert worker.stats().shared_errors > 0
        for key in "meanwhile", "by key", "by tag":
            source.increment_version(key)
        worker.invalidate_tag("by tag")
        if worker.is_function:
            worker.invalidate("by key")
        elif fault != "full":
            for attempt in lambda: worker.invalidate("by key"), lambda: worker.set("by key", 5):
                with pytest.raises(ConnectionError, match="is down"):
                    attempt()
        assert worker.get("by tag") == 1
    wait_until(lambda: is_up(worker) and worker.get("meanwhile") == 1)
    if not worker.is_function:
        worker.invalidate("by key")
    other = worker_factory.local(backend_config, worker_type)
    assert other.get_all(["by key", "by tag", "meanwhile"]) == [1, 1, 1]
    assert other.stats().shared_hits >= 1


@pytest.mark.parametrize(
    "event", ["FLUSHALL", "SCRIPT FLUSH", "CLIENT KILL TYPE normal", "restart"]
)
def test_transient_server_event_loses_no_invalidation(
    start_server, tmp_path, worker_factory, source, event
):
    server = start_server()
    local, remote = [
        make(make_backend_config(server.url, tmp_path), "function")
        for make in (worker_factory.local, worker_factory.subprocess)
    ]
    assert local.get("a") == remote.get("a") == 0
    source.increment_version("a")
    if event == "restart":
        server.kill()
        server.start()
    else:
        server.execute_command(*event.split())
    remote.invalidate("a")
    wait_until(lambda: local.get("a") == 1 and is_up(local))


@pytest.mark.parametrize(
    "damage",
    ["pages", "truncated", "emptied", pytest.param("removed", marks=needs_open_file_removal)],
)
def test_damaged_file_is_recreated(tmp_path, damage):
    path = tmp_path / "cache.db"
    with Tier(path) as tier:
        cache = SharedCache(tier, "values", 0)
        cache.get_or_load_many(range(300), dict.fromkeys)
    whole = path.read_bytes()
    if damage == "removed":
        cache.get(1)
        path.unlink()
    else:
        kept = {
            "pages": whole[:100].ljust(len(whole), b"x"),
            "truncated": whole[:5000],
            "emptied": b"",
        }
        path.write_bytes(kept[damage])
    wait_until(lambda: cache.get_or_load("a", str.upper) == "A" and cache.stats().shared_hits > 1)


@pytest.mark.parametrize("contents", ["text", "database"])
def test_foreign_file_is_not_modified(tmp_path, caplog, contents):
    path = tmp_path / "theirs"
    if contents == "text":
        path.write_text("notes\n" * 100)
    else:
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE entries (id)")
    before = path.read_bytes()
    assert olecar_cache(shared=path)(abs)(-1) == 1
    assert "left untouched" in caplog.text
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["theirs"])


@pytest.mark.parametrize("method_name", ["invalidate", "invalidate_tag"])
def test_invalidation_queue_overflow_clears_cache(
    start_server, tmp_path, worker_factory, source, monkeypatch, method_name
):
    monkeypatch.setattr(_session, "MAX_QUEUED_CHANGES", 20)
    server = start_server()
    worker = worker_factory.local(
        make_backend_config(server.url, tmp_path), "function", tier={"timeout": 0.25}
    )
    worker.get_all(range(50))
    with stall_server(server):
        for key in range(50):
            source.increment_version(key)
            getattr(worker, method_name)(key)
            assert len(worker.tier._get_session().queue) <= 20
    wait_until(lambda: is_up(worker))
    assert worker.get_all(range(50)) == [1] * 50


def test_client_without_timeout_uses_tier_timeout(start_server):
    server = start_server()
    options = {"decode_responses": True, "socket_timeout": None}
    with redis.Redis("127.0.0.1", server.port, **options) as client, Tier(client) as tier:
        function = olecar_cache(0, shared=tier, name="bytes")(lambda n: bytes([n]))
        wait_until(lambda: function(255) == b"\xff" and function.cache_stats().shared_hits)
        with stall_server(server):
            assert function(1) == b"\1"


@pytest.mark.parametrize("password", ["wrong-hunter2", ""])
def test_wrong_password_is_reported_and_redacted(start_server, caplog, password):
    server = start_server("--requirepass", "right")
    tier = Tier(server.url.replace("//", f"//:{password}@"), secret="hunter2")
    assert olecar_cache(shared=tier)(abs)(-1) == 1
    with pytest.raises(ConnectionError, match="password is wrong") as raised:
        SharedCache(tier, "values").set("a", 1)
    assert "password is wrong" in caplog.text
    assert "hunter2" not in caplog.text + repr(tier) + repr(raised.value)
    SharedCache(server.url.replace("//", "//:right@"), "values").set("a", 1)


@pytest.mark.parametrize(
    ("location", "options", "error", "message"),
    [
        ("memcached://:hunter2@127.0.0.1", {}, ValueError, "scheme 'memcached'"),
        ("redis://:hunter2/x@127.0.0.1", {}, ValueError, "cannot read the Redis URL"),
        ("redis://127.0.0.1:1/0", {"max_bytes": 10**9}, TypeError, "for SQLite"),
        (".", {}, IsADirectoryError, "is a directory"),
        ("localhost:6379", {}, ValueError, "redis://"),
        ("127.0.0.1:6379/0", {}, ValueError, "redis://"),
        ("[::1]:6379", {}, ValueError, "redis://"),
        ("user:hunter2@localhost:6379", {}, ValueError, "redis://"),
        (":memory:", {}, ValueError, "other processes"),
        (True, {}, TypeError, "location must be"),
        ("cache.db", {"max_bytes": 5}, ValueError, "max_bytes"),
        ("cache.db", {"timeout": 0}, ValueError, "timeout"),
        ("cache.db", {"lease": None}, ValueError, "lease"),
        ("cache.db", {"secret": ""}, ValueError, "secret"),
        ("cache.db", {"namespace": 1}, TypeError, "namespace"),
        ("cache.db", {"serializer": "json"}, TypeError, "serializer"),
    ],
)
def test_invalid_tier_argument_raises(location, options, error, message):
    with pytest.raises(error, match=message) as raised:
        Tier(location, **options)
    assert "hunter2" not in str(raised.value) + str(raised.value.__context__)


def test_only_redis_requires_extra(tmp_path):
    script = """
        import os, sys
        sys.modules["redis"] = None
        from olecache.shared import SharedCache, Tier
        cache = SharedCache(sys.argv[1], "values")
        print(os.path.exists(sys.argv[1]), cache.get_or_load("ab", len), "asyncio" in sys.modules)
        try:
            Tier("redis://127.0.0.1:1")
        except ImportError as error:
            print(error)
    """
    output = run_python(script, tmp_path / "cache.db")
    assert output.startswith("False 2 False") and "olecache[redis]" in output


def test_close_waits_for_queued_invalidation(tmp_path, monkeypatch):
    path = tmp_path / "cache.db"
    function = olecar_cache(0, shared=(tier := Tier(path, timeout=0.05)), name="f")(abs)
    wait_until(lambda: function(1) and function.cache_stats().shared_hits)
    with lock_database(path):
        function.cache_invalidate(1)
        with (
            monkeypatch.context() as patch,
            pytest.raises(ConnectionError, match="not delivered"),
        ):
            patch.setattr(_session, "FLUSH_TIMEOUT", 0.1)
            tier.close()
        function.cache_invalidate(2)  # This reopens the tier, which still has the first one.
        closing = start_thread(tier.close)
        assert not closing.done()
    closing.result(TEST_TIMEOUT)
    assert SharedCache(Tier(path), "f").get(1) is None


INVALIDATING_SCRIPT = """
import gc, multiprocessing, sys
from olecache.shared import Tier, _session
_session.FLUSH_TIMEOUT = float(sys.argv[3])
tiers = []

def invalidate():
    tiers.append(Tier(sys.argv[1], timeout=0.05))
    tiers[0].invalidate_tag("tag")
    if sys.argv[2] == "freed tier":
        tiers.clear()
        gc.collect()
    print("queued", flush=True)

if sys.argv[2] == "child process":
    multiprocessing.get_context("fork").Process(target=invalidate).start()
else:
    invalidate()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", ["script", "freed tier", pytest.param("child process", marks=needs_fork), "timeout"]
)
def test_exit_waits_for_queued_invalidation(tmp_path, scenario):
    cache = SharedCache(path := tmp_path / "cache.db", "values", 0)
    cache.set("a", 1, tags=["tag"])
    flush_timeout = "0.1" if scenario == "timeout" else "60"
    command = [sys.executable, "-c", INVALIDATING_SCRIPT, path, scenario, flush_timeout]
    with lock_database(path):
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, cwd=ROOT, stdout=pipe, stderr=pipe, text=True)
        assert process.stdout.readline() == "queued\n"
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(TEST_TIMEOUT if scenario == "timeout" else 0.5)
    _output, errors = process.communicate(timeout=TEST_TIMEOUT)
    is_lost = scenario == "timeout"
    assert (errors.count("were not delivered"), cache.get("a")) == (
        (1, 1) if is_lost else (0, None)
    )


def test_local_hit_sees_changes_while_file_is_locked(tmp_path, worker_factory, source):
    backend_config = make_backend_config(str(tmp_path / "cache.db"), tmp_path)
    reader = worker_factory.local(backend_config, "function", tier={"timeout": 0.05})
    writer = worker_factory.subprocess(backend_config, "function")
    wait_until(lambda: reader.get("a") == writer.get("a") and is_up(reader))
    reader.tier._get_session().stop_threads()
    reader.tier._get_session().start_thread = lambda: None  # so that it does not recover
    with lock_database(backend_config.location):
        reader.get("b")
        assert (is_up(reader), reader.get("a")) == (False, 0)
    source.increment_version("a")
    writer.invalidate("a")
    assert reader.get("a") == 1
