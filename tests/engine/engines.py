"""Builds caches on each engine within one process, and checks their invariants."""

import contextlib
import math

import pytest

from benchmarks.engines import on_python_engine
from olecache import _engine
from olecache._engine.protocols import export_entry_columns, get_basic_stats
from olecache._engine.python.store import Store
from olecache._engine.python.table import Load


def build_on_all_engines(build):
    """Return `build()` on the engine under test and, if that is the native one, on the other."""
    caches = [build()]
    if _engine.ENGINE == "native":
        with on_python_engine():
            caches.append(build())
    return caches


def select_same_engine(cache):
    return on_python_engine() if isinstance(cache._store, Store) else contextlib.nullcontext()


def check_invariants(store, maxsize):
    sizes = export_entry_columns(store).sizes
    currsize = get_basic_stats(store).currsize
    assert len(store) == len(sizes)
    assert currsize == pytest.approx(sum(sizes))
    assert maxsize is None or currsize <= maxsize
    assert sum(store.get_weights().values()) == pytest.approx(1)
    if isinstance(store, Store):
        state = store._state
        entries, residents = state.table.list_entries(), state.policy.residents
        assert set(entries) == set(residents)
        indexes = list(range(len(entries))) if isinstance(residents, list) else [0] * len(entries)
        assert [node.resident_index for node in residents] == indexes
        deadlines = [entry.queued_deadline for entry in entries if entry.deadline != math.inf]
        assert state.expiry_queue.next_deadline == min(deadlines, default=math.inf)
        nodes = [node for bucket in state.table.buckets.values() for node in bucket]
        assert not any(isinstance(node, Load) and node.is_in_flight for node in nodes)
