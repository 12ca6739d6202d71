"""Writes, deletions, TTLs and size changes, under each simulator."""

import importlib.util
import random
from collections import OrderedDict

import cachetools
import pytest

from benchmarks.workloads import list_workloads
from olecache.replay import _runner, replay
from olecache.replay._baselines.belady import BeladySimulator
from tests.helpers import POLICIES, make_skewed_keys, native_only, slow_in_python

TWITTER = {"key_column": 2, "size_column": 4, "op_column": 6, "time_column": 1, "ttl_column": 7}
HAS_PEERS = importlib.util.find_spec("libcachesim")


@pytest.mark.parametrize("policy", _runner.POLICIES)
def test_size_change_is_miss(make_trace, policy):
    if policy in _runner.PEERS and not HAS_PEERS:
        pytest.skip("needs the extra peers")
    trace = make_trace(
        "key,size\na,0\na,1.000E+01\na,10\na,0\nb,1\nb,500000\nb,500000\nb,1\n", size_column=2
    )
    assert replay(trace, 100_000, policy).hits == 1


def test_size_change_is_miss_in_third_party_mapping(make_trace):
    trace = make_trace("key,size\na,0\na,5000\na,5000\na,0\na,0\n", size_column="size")
    assert replay(trace, cache=cachetools.LRUCache(100, getsizeof=int)).hits == 1


@pytest.mark.parametrize("policy", [*POLICIES, "dlirs"])
def test_op_column_counts_only_reads(make_trace, policy):
    trace = make_trace("key,op\na,set\na,delete\na,get\nb,SET\nb,gets\n", op_column="op")
    result = replay(trace, 5, policy)
    assert (result.requests, result.hits) == (2, 1)


def test_warning_suggests_op_column(read):
    with pytest.warns(UserWarning, match="give --op-column verb"):
        assert len(read("key,verb\na,set\na,delete\na,get\n")) == 3


def test_offline_policy_warns_about_operations(make_trace, command):
    trace = make_trace("key,op\na,get\na,delete\na,get\na,get\n", op_column="op")
    with pytest.warns(UserWarning, match="belady, which cannot model writes"):
        assert replay(trace, 5, "belady").hits is None
    status, output, errors = command("replay", trace.path, "--op-column", "op")
    assert (status, "belady" in output, "cannot model" in errors) == (0, False, True)
    assert replay(make_trace("key,op\na,get\na,get\n", op_column="op"), 5, "belady").hits == 1


def test_ttl_column_with_iso_timestamps(make_trace):
    times = "2026-01-01T00:00:00Z", "2026-01-01 01:00:09.5+01:00", "2026-01-01T00:00:10.000000001"
    content = "key,at,ttl\n" + "".join(f"a,{time},10\n" for time in times)
    assert replay(make_trace(content, time_column="at", ttl_column="ttl"), 5).hits == 1


def simulate_lru(rows, maxsize):
    entries, hits = OrderedDict(), 0
    for now, key, size, action, ttl in rows:
        entries = OrderedDict(item for item in entries.items() if item[1][1] > now)
        old = entries.pop(key, None)
        if action == "get" and old and old[0] == size:
            entries[key], hits = old, hits + 1
        elif action != "delete":
            entries[key] = size, now + (ttl or float("inf"))
            while sum(size for size, _ in entries.values()) > maxsize:
                entries.popitem(last=False)
    return hits


@slow_in_python
def test_twitter_style_trace_matches_reference_lru(make_trace):
    rng, rows = random.Random(0), []
    for tick, key in enumerate(make_skewed_keys(6000, 200)):
        [action] = rng.choices(["get", "set", "delete"], [20, 10, 1])
        ttl = rng.choice([0, 3, 30]) * (action == "set")
        rows.append((tick // 10, key, key % 7 + 1 + (rng.random() < 0.05), action, ttl))
    content = "".join(f"{t},k{key},3,{size},1,{op},{ttl}\n" for t, key, size, op, ttl in rows)
    trace = make_trace(content, **TWITTER)
    assert replay(trace, 150, "lru").hits == simulate_lru(rows, 150)
    assert replay(trace, cache=cachetools.LRUCache(150, int)).hits == simulate_lru(rows, 150)
    unbounded = simulate_lru(rows, 10**6)
    assert replay(trace, 10**6, "dlirs").hits == replay(trace, 10**6).hits == unbounded
    assert 0 < replay(trace, 150, "dlirs").hits < unbounded


def test_write_after_miss_is_treated_as_fill(make_trace):
    content = "key,op\n" + "".join(f"{n % 150},get\n{n % 150},set\n" for n in range(150))
    content += "".join(f"{n % 150},get\n" for n in range(150))
    trace = make_trace(content, op_column="op")
    assert replay(trace, 100).hits == replay(list(range(150)) * 2, 100).hits > 50


@native_only  # slow on the Python engine, with the same result
def test_dlirs_matches_published_hit_ratios(traces):
    short = "web07", "gli", "multi2", "cpp", "sprite"
    workloads = [workload for workload in list_workloads(traces) if workload.name in short]
    errors = [replay(c.keys, c.size, "dlirs").hit_ratio - c.published["dlirs"] for c in workloads]
    assert sum(map(abs, errors)) / len(errors) < 0.005


@pytest.mark.parametrize("size", [1, 2, 3, 50])
def test_dlirs_does_not_beat_belady(size):
    keys = make_skewed_keys(3000, 100)
    assert 0 < replay(keys, size, "dlirs").hits <= replay(keys, size, "belady").hits


def test_unique_keys_warn_and_omit_recommendation(command, make_trace):
    path = make_trace("".join(f"line-{number}\n" for number in range(99))).path
    status, output, errors = command("replay", path, "--policy", "lru,adaptive")
    assert (status, "Use" in output, "wrong column" in errors) == (0, False, True)
    path = make_trace("".join(f"line-{number % 50}\n" for number in range(99))).path
    assert command("replay", path, "--policy", "lru", "--size", "3")[2] == ""


def test_memory_error_suggests_limit(command, make_trace, monkeypatch):
    monkeypatch.setattr(BeladySimulator, "simulate_batch", lambda *_: [0] * 2**62)
    status, _, errors = command("replay", make_trace("a\na\n").path, "--policy", "belady")
    assert (status, errors.count("\n"), "--limit" in errors) == (2, 1, True)
