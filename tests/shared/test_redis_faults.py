"""Lost replies, lost data and lost nodes."""

import asyncio
import socket
import time

import pytest
import redis

from olecache.shared import AsyncSharedCache, SharedCache, Tier
from olecache.shared._redis import subscription
from tests.shared.servers import find_free_port, wait_until
from tests.shared.test_redis_deployments import can_write


def disrupt_reply(proxy, marker, fault):
    """Call `fault` with the client's socket before the reply to the next request with `marker`."""
    clients = []

    def filter_chunk(source, target, data):
        if b"EVALSHA" in data and marker in data and not clients:
            clients.append(source)
        elif target in clients:
            restore_filter()
            fault(target)
        return data

    def restore_filter(original=proxy.filter_chunk):
        proxy.filter_chunk = original

    proxy.filter_chunk = filter_chunk
    return clients


@pytest.mark.parametrize("fault", ["disconnect", pytest.param("delay", marks=pytest.mark.slow)])
def test_update_with_lost_reply_applies_once(network, fault):
    proxy = network()

    def lose_reply(client):
        SharedCache(other, "values", 0).set("shared", "newer")
        client.shutdown(socket.SHUT_RDWR) if fault == "disconnect" else time.sleep(1.2)

    timeout = 20 if fault == "disconnect" else 1
    with Tier(proxy.url, timeout=timeout) as tier, Tier(proxy.server.url, timeout=20) as other:
        cache = SharedCache(tier, "values", 0)
        cache.set("count", 1)
        cache.incr("count", 0), cache.add("count", 0), cache.delete("other")  # Load the scripts.
        for operation, expected in [
            (lambda: cache.incr("count", 7), 8),
            (lambda: cache.add("lock", "owner"), True),
            (lambda: cache.delete("lock"), True),
            (lambda: cache.set("shared", "older"), None),
        ]:
            cache.touch("count")  # A delayed reply has made the estimate of the clock too early.
            clients = disrupt_reply(proxy, tier._tracker.writer_id, lose_reply)
            assert (operation(), len(clients)) == (expected, 1)
        assert cache.get_many(["count", "lock", "shared"]) == {"count": 8, "shared": "newer"}


@pytest.mark.parametrize("witness", ["writer", "reader", "nobody, since no change is lost"])
def test_restored_snapshot_returns_no_deleted_value(start_server, witness):
    server = start_server()
    with Tier(server.url, timeout=20) as tier:
        cache, session = SharedCache(tier, "values", 0), tier._get_session()
        cache.set("token", "valid")
        server.execute_command("SAVE")
        if witness == "reader":
            with Tier(redis.Redis("127.0.0.1", server.port), timeout=20) as other:
                SharedCache(other, "values", 0).delete("token")
            session.validate_local_entries()
        session.stop_threads()
        session.start_thread = lambda: None  # No poll may precede the read.
        if witness == "writer":
            cache.delete("token")
        server.kill()
        server.start()
        with redis.Redis("127.0.0.1", server.port) as client:
            wait_until(lambda: not client.info("persistence")["loading"])
            with Tier(client, timeout=20) as other:  # Its write follows the lost ones in the log.
                SharedCache(other, "values", 0).set("unrelated", 1)
        assert cache.get("token") == (None if witness in ("writer", "reader") else "valid")
        cache.set("token", "new")
        session.close_backend()
        assert (cache.get("token"), cache.stats().shared_errors) == ("new", 0)


@pytest.mark.slow
def test_tier_leaves_node_that_was_removed_from_cluster(start_server):
    def start_node():
        bus_port = find_free_port()
        node = start_server("--cluster-enabled", "yes", "--cluster-port", str(bus_port))
        return node, bus_port, node.execute_command("CLUSTER", "MYID")

    (primary, bus_port, primary_id), (replica, _, replica_id) = start_node(), start_node()
    primary.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    replica.execute_command("CLUSTER", "MEET", "127.0.0.1", primary.port, bus_port)
    wait_until(lambda: primary_id.decode() in str(replica.execute_command("CLUSTER", "NODES")))
    wait_until(lambda: "ok" in str(primary.execute_command("CLUSTER", "INFO"))[:40])
    with redis.RedisCluster("127.0.0.1", primary.port) as client, Tier(client) as tier:
        cache = SharedCache(tier, "values", 0)
        wait_until(lambda: can_write(cache))
        primary.execute_command("CLUSTER", "FORGET", replica_id)
        replica.execute_command("CLUSTER", "RESET")
        client.get_nodes = lambda: [
            redis.cluster.ClusterNode("127.0.0.1", node.port) for node in (primary, replica)
        ]
        primary.execute_command("CLIENT", "PAUSE", 1000)
        assert not can_write(cache)
        wait_until(lambda: "errorstat_CLUSTERDOWN" in replica.execute_command("INFO", "errorstats"))
        wait_until(lambda: can_write(cache))


@pytest.mark.parametrize("fault", ["killed", "silently dropped"])
def test_broken_signal_is_replaced(network, monkeypatch, fault):
    monkeypatch.setattr(subscription, "HEARTBEAT_INTERVAL", 0.2)
    proxy = network()

    def get_subscriber_ids():
        with redis.Redis("127.0.0.1", proxy.server.port) as client:
            return {item["id"] for item in client.client_list() if item["cmd"] == "xread"}

    def drop_subscriber(source, target, data):
        if b"XREAD" in data and not proxy.dropped:
            proxy.dropped.update([source, target])
        return data

    with Tier(proxy.url, timeout=20) as tier, Tier(proxy.server.url, timeout=20) as other:
        cache = SharedCache(tier, "values")
        assert cache.get_or_load("a", str.upper) == cache.get("a") == "A"
        wait_until(get_subscriber_ids)
        old_ids = get_subscriber_ids()
        if fault == "killed":
            proxy.server.execute_command("CLIENT", "KILL", "ID", *old_ids)
        else:
            proxy.filter_chunk = drop_subscriber
        wait_until(lambda: get_subscriber_ids() - old_ids)
        SharedCache(other, "values", 0).set("a", "new")
        wait_until(lambda: cache.get("a") == "new")
        assert cache.stats().shared_errors == 0


async def test_partial_reply_does_not_block_event_loop(network):
    proxy, remainders = network(), []

    def cut_reply(source, target, data):
        if b"a value" not in data:
            return data
        remainders.append((target, data[20:]))
        return data[:20]

    with Tier(proxy.url, timeout=20) as tier:
        cache = AsyncSharedCache(tier, "values", 0)
        await cache.set("a", "a value")
        tier._get_session().stop_threads()
        await cache.get("other")
        proxy.filter_chunk = cut_reply
        reading = asyncio.ensure_future(cache.get("a"))
        while not remainders:
            await asyncio.sleep(0.005)
        await asyncio.sleep(0.02)
        assert not reading.done()
        target, data = remainders[0]
        target.sendall(data)
        assert (await reading, cache.stats().shared_errors) == ("a value", 0)


@pytest.mark.parametrize("pattern", ["*:e:*", "*:s:*", "*:log", "*:r:*"])
def test_key_of_another_type_causes_no_lasting_outage(start_server, pattern):
    server = start_server()
    with Tier(server.url, timeout=20) as tier:
        cache = SharedCache(tier, "values", 0)
        cache.set("a", "A")
        for key in server.execute_command("KEYS", pattern):
            server.execute_command(
                "EVAL", "redis.call('DEL', KEYS[1]) redis.call('SADD', KEYS[1], 1)", 1, key
            )
        assert cache.get_or_load("a", str.upper) == "A"
        wait_until(lambda: can_write(cache) and cache.get("probe"))
