import contextlib

import pytest

from olecache import invalidate_tag, olecar_cache
from olecache.shared import SharedCache
from olecache.shared._backend import CHANGE_LOG_LENGTH, KEY_CHANGE
from tests.helpers import TEST_TIMEOUT, start_thread
from tests.shared.servers import wait_until
from tests.shared.workers import WORKER_TYPES

CHANGES = ("invalidate", "invalidate_tag", "clear", "set")


def apply_change(worker, source, method_name):
    version = source.increment_version("a")
    getattr(worker, method_name)(*("a", version)[: 1 + (method_name == "set")])
    return version


def test_change_is_visible_at_once_in_every_process(
    backend_config, worker_factory, source, worker_type
):
    local, remote = (
        worker_factory.local(backend_config, worker_type),
        worker_factory.subprocess(backend_config, worker_type),
    )
    sibling = (
        worker_factory.local(backend_config, worker_type)
        if not backend_config.location.startswith("cluster")
        else local
    )
    for method_name in CHANGES:
        assert local.get("a") == remote.get("a") == sibling.get("a")
        remote.get("b")
        version = apply_change(local, source, method_name)
        assert sibling.get("a") == local.get("a") == version
        assert remote.get("a") == version
    assert (source.list_loads().count("a"), source.list_loads().count("b")) == (4, 2)


def test_load_started_before_invalidation_is_not_stored(
    backend_config, worker_factory, source, worker_type
):
    slow, other = (
        worker_factory.local(backend_config, worker_type),
        worker_factory.subprocess(backend_config, worker_type),
    )
    slow.configure(hold="hold")
    for method_name in CHANGES:
        slow.invalidate("a")
        source.append("hold")
        before = len(source.list_loads())
        caller = start_thread(slow.get, "a")
        wait_until(lambda before=before: len(source.list_loads()) > before)
        version = apply_change(other, source, method_name)
        (source.directory / "hold").unlink()
        assert caller.result(TEST_TIMEOUT) == version - 1
        assert slow.get("a") == other.get("a") == version


@pytest.mark.parametrize(
    "has_check", [True, False], ids=["as it is", "without the check in commit"]
)
@pytest.mark.slow
def test_tier_read_is_never_stale_under_contention(backend_config, worker_factory, has_check):
    """With no capacity for local entries, every call reads the tier."""
    workers, keys = (
        [
            worker_factory.subprocess(backend_config, worker_type, maxsize=0)
            for worker_type in WORKER_TYPES
        ],
        list(range(4)),
    )
    for worker in workers:
        worker.stats() if has_check else worker.disable_commit_validation()
    reads = stale_count = 0
    while not stale_count and reads < (1000 if has_check else 50_000):
        for key, worker in enumerate(workers):
            worker.begin("run_random_operations", reads + key, keys, [key], 0.3)
        for more, more_stale in [worker.end() for worker in workers]:
            reads, stale_count = reads + more, stale_count + more_stale
    assert (stale_count == 0) == has_check


@pytest.mark.slow
def test_local_entries_converge_after_random_changes(backend_config, worker_factory, source):
    workers, keys = (
        [worker_factory.subprocess(backend_config, worker_type) for worker_type in WORKER_TYPES],
        list(range(4)),
    )
    for seed in range(3):
        for key, worker in enumerate(workers):
            worker.begin("run_random_operations", 4 * seed + key, keys, [key], 0.2)
        assert all([worker.end()[0] for worker in workers])  # noqa: C419 - each has to be asked
        expected = [[source.get_version(key) for key in keys]] * 4
        wait_until(
            lambda expected=expected: [worker.get_all(keys) for worker in workers] == expected
        )


@pytest.mark.both_engines
def test_local_entry_from_get_has_stored_tags(backend_config, worker_factory, create_tier):
    remote, cache = (
        worker_factory.subprocess(backend_config, "cache"),
        SharedCache(create_tier(), "values"),
    )
    remote.set("a", 1)
    wait_until(lambda: cache.get("a") == 1 and cache.stats().currsize)
    remote.invalidate_tag("a")
    assert cache.get("a") is None
    assert (cache.delete("a"), cache.set("a", 2), cache.delete("a")) == (False, None, True)


@pytest.mark.parametrize("read", ["get", "get_or_load"])
@pytest.mark.both_engines
def test_read_overlapping_invalidation_stores_no_local_entry(create_tier, read):
    tier = create_tier()
    SharedCache(tier, "values").set("a", "old", tags=["unknown to the reader"])
    cache = SharedCache(tier, "values")
    backend = tier._get_session().backend
    read_entry = backend.get

    def read_and_then_invalidate(*arguments):
        del backend.get
        entry = read_entry(*arguments)
        invalidate_tag("unknown to the reader")
        return entry

    backend.get = read_and_then_invalidate
    assert getattr(cache, read)("a", str) == "old"
    assert cache.get("a") is None


def test_cache_refresh_reaches_every_process(backend_config, worker_factory, source):
    local, remote = (
        worker_factory.local(backend_config, "function"),
        worker_factory.subprocess(backend_config, "coroutine"),
    )
    assert remote.get("a") == 0
    source.increment_version("a")
    assert local.cache.cache_refresh("a") == 1
    assert local.cache.cache_contains("a")
    assert remote.get("a") == 1
    assert len(source.list_loads()) == 2


def test_names_and_namespaces_are_isolated(create_tier):
    tier = create_tier()
    first, *others = [
        olecar_cache(shared=where, name=name, tags=lambda _: ["t"])(lambda _, n=number: n)
        for number, (where, name) in enumerate(
            [(tier, "a"), (tier, "b"), (create_tier(namespace=f"{id(tier)}"), "a")]
        )
    ]
    assert [function(1) for function in (first, *others)] == [0, 1, 2]
    first.cache_clear()
    assert [function.cache_contains(1) for function in (first, *others)] == [False, True, True]
    tier.invalidate_tag("t")
    assert [function.cache_contains(1) for function in others] == [False, True]


def test_truncated_change_log_clears_local_entries(create_tier):
    tier = create_tier()
    cache = SharedCache(tier, "values")
    cache.set("a", 1)
    session = tier._get_session()
    session.stop_threads()
    for _ in range(2 * CHANGE_LOG_LENGTH // 1000):
        session.backend.invalidate(None, [KEY_CHANGE + b"0" * 32] * 1000, b"another")
    session.backend.collect_garbage()
    assert cache.stats().currsize == 1
    session.start_thread()
    wait_until(lambda: cache.stats().currsize == 0)
    assert cache.get("a") == 1


@pytest.mark.slow
def test_contention_with_default_timeout_gives_no_stale_read(backend_config, worker_factory):
    """It is repeated after an outage, which a loaded machine can cause."""
    del backend_config.options["timeout"]
    keys = list(range(len(WORKER_TYPES)))
    for _attempt in range(5):
        workers = [worker_factory.subprocess(backend_config, cls) for cls in WORKER_TYPES]
        for worker in workers:
            worker.get(0)
        for key, worker in enumerate(workers):
            worker.begin("run_random_operations", key, keys, [key], 1.5)
        with contextlib.suppress(ConnectionError):
            read_counts, stale_counts = zip(*[worker.end() for worker in workers], strict=True)
            if not any(worker.stats().shared_errors for worker in workers):
                assert min(read_counts) > 0 == sum(stale_counts)
                return
        for worker in workers:
            worker.close()
    pytest.fail("contention caused an outage in every attempt")
