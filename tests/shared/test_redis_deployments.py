"""Redis deployments: TLS, ACLs, Sentinel, Cluster, a slow network, a NAT, and full memory."""

import contextlib
import random
import shutil
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import redis
import valkey

from olecache import olecar_cache
from olecache.shared import AsyncSharedCache, SharedCache, Tier
from olecache.shared._redis.connections import (
    Connection,
    ConnectionPool,
    RetryableError,
    pack_command,
)
from olecache.shared._redis.discovery import parse_url
from tests.helpers import ROOT, TEST_TIMEOUT, run_python, start_thread
from tests.shared.conftest import require_server
from tests.shared.servers import Cluster, TcpProxy, find_free_port, find_server, wait_until


def can_write(cache):
    try:
        cache.set("probe", "x" * 10_000)
    except ConnectionError:
        return False
    return True


def read_concurrently(cache, thread_count):
    with ThreadPoolExecutor(thread_count) as pool:
        return set(pool.map(cache.get, "a" * 300))


def test_valkey_client_is_accepted(start_server):
    client = valkey.Valkey("127.0.0.1", start_server().port)
    with client, Tier(client, timeout=20) as tier:
        cache = SharedCache(tier, "values", 0)
        assert cache.get_or_load("a", str.upper, tags=["t"]) == cache.get("a") == "A"
        assert (cache.delete("a"), cache.stats().shared_errors) == (True, 0)


@pytest.fixture
def tls_server(start_server, tmp_path):
    """A server with a second port, for TLS."""
    certificate, key, port = tmp_path / "certificate", tmp_path / "key", find_free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = ["openssl", *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    files = "--tls-cert-file", certificate, "--tls-key-file", key
    server = start_server("--tls-port", str(port), "--tls-auth-clients", "no", *files)
    return SimpleNamespace(server=server, port=port, query=f"ssl_ca_certs={certificate}")


@pytest.mark.slow
def test_tls_handshake_may_exceed_timeout(tls_server):
    with contextlib.closing(TcpProxy(tls_server, delay=0.05)) as proxy:
        server = parse_url(f"rediss://127.0.0.1:{proxy.port}?{tls_server.query}")
        connection = Connection(server, timeout=0.01)
        assert connection.send_request(pack_command(b"PING"), 1, TEST_TIMEOUT) == [b"PONG"]
        connection.close()


@pytest.mark.slow
def test_tls_connections_are_reused(tls_server):
    script = """
        import logging, os, sys
        from olecache.shared import SharedCache, Tier
        from tests.shared.test_redis_deployments import read_concurrently

        # The server shares our cores, and 32 threads that load certificates could starve it.
        os.nice(10)
        logging.basicConfig(stream=sys.stdout)
        with Tier(sys.argv[1]) as tier:
            cache = SharedCache(tier, "values", 0)
            cache.set("a", 1)
            print([read_concurrently(cache, 32) for _ in range(4)])
    """
    url = f"rediss://127.0.0.1:{tls_server.port}?{tls_server.query}"
    assert run_python(script, url) == str([{1}] * 4)
    assert tls_server.server.get_info_field("stats", "total_connections_received") < 32 + 5


def test_broken_connection_does_not_close_active_ones(start_server):
    server = start_server()
    pool = ConnectionPool(
        parse_url(server.url + "?max_connections=2"), TEST_TIMEOUT, lambda _: None
    )

    def send_command(command):
        return pool.send_request(pack_command(*command.encode().split()), 1, TEST_TIMEOUT)[0]

    with contextlib.closing(pool):
        client_id = send_command("CLIENT ID")
        waiter = start_thread(send_command, "BLPOP list 0")
        wait_until(lambda: server.get_info_field("clients", "blocked_clients"))
        server.execute_command("CLIENT", "KILL", "ID", send_command("CLIENT ID"))
        with pytest.raises(RetryableError):
            send_command("PING")
        server.execute_command("LPUSH", "list", "item")
        assert waiter.result() == [b"list", b"item"]
        assert send_command("CLIENT ID") == client_id


def test_threads_share_max_connections(network):
    proxy = network(delay=0.001)
    with Tier(redis.Redis("127.0.0.1", proxy.port, max_connections=4)) as tier:
        cache = SharedCache(tier, "values", 0)
        cache.set("a", 1)
        assert read_concurrently(cache, 16) == {1}
        assert len(proxy.sockets) <= 2 * 4


def test_documented_acl_is_sufficient_and_reported(start_server):
    rule, server = "~{olecache}:* +@read +@write +@scripting +@connection +time", start_server()
    assert rule in (ROOT / "docs/shared.md").read_text()

    def use_tier(rule):
        server.execute_command("ACL", "SETUSER", "app", "reset", "on", ">pw1x", *rule.split())
        with Tier(server.url.replace("//", "//app:pw1x@"), timeout=20) as tier:
            cache = SharedCache(tier, "values", 0)
            cache.set("a", 1, tags=["t"])
            assert (cache.incr("a"), cache.touch("a"), cache.add("a", 1)) == (2, True, False)
            assert SharedCache(tier, "values").get_many(["a"]) == {"a": 2}
            wait_until(lambda: server.get_info_field("clients", "blocked_clients"))  # in XREAD
            cache.clear()
            wait_until(lambda: not server.execute_command("KEYS", "*:e:*"))
            return cache.get_or_load("a", str.upper), cache.stats().shared_errors

    assert use_tier(rule) == ("A", 0)
    assert server.execute_command("ACL", "LOG") == []
    for insufficient_rule in rule.removesuffix(" +time"), "~olecache:* +@all":
        with pytest.raises(ConnectionError) as raised:
            use_tier(insufficient_rule)
        assert rule in str(raised.value)


@pytest.mark.slow
def test_large_value_extends_timeout(network):
    with Tier(network(bytes_per_second=12.5e6).url) as tier:
        report = olecar_cache(0, shared=tier, name="report")(lambda: b"x" * 5_000_000)
        assert report() == report()
        assert (report.cache_stats().shared_hits, report.cache_stats().shared_errors) == (1, 0)


def test_dropped_idle_connections_cause_no_outage(network, caplog):
    proxy = network(delay=0.001)
    with Tier(proxy.url) as tier:
        cache = SharedCache(tier, "values", 0)
        cache.set("a", 1)
        read_concurrently(cache, 16)
        proxy.drop_connections()
        assert [cache.get("a") for _ in range(20)] == [1] * 20
    assert len(proxy.withheld) <= 2  # a caller's command, and a poll of the log
    assert not caplog.records


@pytest.mark.parametrize("change", ["set", "delete"])
def test_timed_out_command_never_applies(network, change):
    proxy = network()
    client = redis.Redis("127.0.0.1", proxy.port)
    with Tier(client) as tier:
        cache = SharedCache(tier, "values", 0)
        cache.set("a", "first")
        cache.delete("other")
        read_concurrently(cache, 4)
        proxy.drop_connections()
        cache.set("a", "old") if change == "set" else cache.delete("a")
        cache.set("a", "new")
        late = list(proxy.withheld)
        for target, data in late:
            target.sendall(data)
        wait_until(lambda: any(b"TOOLATE" in data for _, data in proxy.withheld))
        assert cache.get("a") == "new"


@pytest.mark.slow
def test_gil_contention_causes_no_outage(start_server, caplog):
    stop = threading.Event()

    def consume_cpu():
        while not stop.is_set():
            sum(number * number for number in range(1000))

    with Tier(redis.Redis("127.0.0.1", start_server().port)) as tier:
        cache = SharedCache(tier, "values")
        cache.set("a", 0)
        threads = [start_thread(consume_cpu) for _ in range(7)]
        try:
            assert all(can_write(cache) for _ in range(15))
        finally:
            stop.set()
            assert [thread.result() for thread in threads] == [None] * 7
    assert not caplog.records


@pytest.mark.parametrize("policy", ["volatile-lru", "noeviction"])
def test_full_server_recovers(start_server, policy):
    server = start_server("--maxmemory", "4mb", "--maxmemory-policy", policy)
    with Tier(server.url, timeout=5) as tier:
        cache = SharedCache(tier, "values")
        for key in range(500):
            cache.get_or_load(key, lambda _: "x" * 10_000)
        assert bool(cache.stats().shared_errors) == (policy == "noeviction")
        cache.clear()
        wait_until(lambda: len(server.execute_command("KEYS", "*:e:*")) < 2 and can_write(cache))


def test_keys_have_expiry_and_scripts_declare_keys(start_server):
    server = start_server()
    with redis.Redis("127.0.0.1", server.port) as client, client.monitor() as monitor:
        with Tier(server.url, timeout=5, lease=0.1) as tier:
            cache = SharedCache(tier, "values", 0)
            cache.set("a", 1, tags=["x", "y"])
            cache.get_or_load_many(["a", "b"], dict.fromkeys, tags=lambda key: [key])
            cache.get_or_load("c", lambda key: cache.get_or_load(key, str), tags=["z"])
            assert (cache.get("a"), cache.delete("a")) == (1, True)
            tier.invalidate_tag("b")
            assert all(client.pttl(key) > 0 for key in client.keys("*"))
            cache.clear()
            wait_until(lambda: not client.keys("*:e:*"))
        client.echo("end")
        declared, checked = set(), 0
        while (line := monitor.next_command())["command"] != "ECHO end":
            keys = {word for word in line["command"].split() if word.startswith("{olecache}:")}
            if line["client_type"] != "lua":
                declared = keys
            else:
                checked += len(keys)
                assert keys <= declared, line
        assert checked > 50


@pytest.mark.slow
@pytest.mark.parametrize("library", [redis, valkey])
def test_sharing_resumes_after_sentinel_failover(start_server, tmp_path, library):
    master = start_server("--repl-diskless-sync-delay", "0")
    replica = start_server("--replicaof", "127.0.0.1", str(master.port))
    wait_until(lambda: replica.get_info_field("replication", "master_link_status") == "up")
    settings = tmp_path / "sentinel.conf"
    settings.write_text(
        f"sentinel monitor m 127.0.0.1 {master.port} 1\nsentinel down-after-milliseconds m 1500\n"
    )
    sentinel = start_server(settings, "--sentinel")
    no_timeout = {"socket_timeout": None}
    sentinels = library.Sentinel([("127.0.0.1", sentinel.port)], **no_timeout)
    with Tier(sentinels.master_for("m")) as tier:
        cache = SharedCache(tier, "values")
        assert can_write(cache)
        master.process.send_signal(signal.SIGSTOP)
        assert not can_write(cache)
        wait_until(lambda: can_write(cache))
    assert replica.get_info_field("replication", "role") == "master"


def test_sentinel_force_master_ip_is_used(start_server, tmp_path):
    if redis.VERSION < (5, 1):
        pytest.skip("came with a later redis-py")
    server, settings = start_server(), tmp_path / "sentinel.conf"
    settings.write_text(f"sentinel monitor m 127.0.0.2 {server.port} 1\n")
    address = "127.0.0.1", start_server(settings, "--sentinel").port
    client = redis.Sentinel([address], force_master_ip="127.0.0.1").master_for("m")
    with Tier(client, timeout=20) as tier:
        assert can_write(SharedCache(tier, "values"))


@pytest.mark.slow
def test_slot_migration_restores_no_deleted_key(tmp_path, request):
    require_server()
    cluster = Cluster(tmp_path)
    request.addfinalizer(cluster.kill)
    server = Path(find_server())
    tool = shutil.which(server.name.replace("server", "cli"), path=server.parent)
    client = redis.RedisCluster("127.0.0.1", cluster.nodes[0].port)
    request.addfinalizer(client.close)
    namespace = next(name for name in map(str, range(10**6)) if client.keyslot(name) == 0)
    deleted, stop, generator = [], threading.Event(), random.Random(0)

    def use_cache():
        while not stop.wait(0.002):
            try:
                cache.get_or_load(generator.randrange(3000, 6000), str)
                cache.delete(key := generator.randrange(3000))
                deleted.append(key)
            except ConnectionError:
                pass

    with Tier(client, namespace=namespace, timeout=5) as tier:
        cache = SharedCache(tier, "values", 0, ttl=600)
        cache.get_or_load_many(range(5000), lambda keys: dict.fromkeys(keys, "old"))
        user = start_thread(use_cache)
        ids = [node.execute_command("CLUSTER", "MYID").decode() for node in cluster.nodes[:2]]
        for source, target in ids, ids[::-1]:
            move = f"--cluster-from {source} --cluster-to {target} --cluster-slots 1 --cluster-yes"
            command = [tool, "--cluster", "reshard", f"127.0.0.1:{cluster.nodes[0].port}"]
            subprocess.run([*command, *move.split()], check=True, capture_output=True)
            target_count = len(deleted) + 200
            wait_until(lambda target_count=target_count: len(deleted) > target_count)
        stop.set()
        user.result()
        assert [key for key in deleted if cache.get(key)] == []
        assert cache.get(4999) == "old"


async def test_tls_carries_awaited_reads_and_change_signal(tls_server):
    url = f"rediss://127.0.0.1:{tls_server.port}?{tls_server.query}"
    with Tier(url, timeout=20) as tier, Tier(tls_server.server.url, timeout=20) as other:
        cache, writer = AsyncSharedCache(tier, "values"), SharedCache(other, "values", 0)
        for size in range(0, 200_000, 10_000):
            writer.set("a", value := "x" * size)
            assert await cache.get("a") == await cache.get("a") == value
            assert await AsyncSharedCache(tier, "values", 0).get("a") == value
        assert (cache.stats().shared_hits, cache.stats().shared_errors) == (20, 0)
