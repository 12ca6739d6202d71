"""The state of a mapping in a pickle or a copy.

Format 5 is a dict:

format      5
settings    the constructor's arguments by name; `policy` is (name, its dataclass's fields)
columns     a list for each name in `_COLUMN_KEYS`, in insertion order. Except for the keys and
            values, a list of equal items is *compact*: it has one item. A time of None is infinite
recency     the indexes of the entries, from least to most recently used
uses        the policy's frequency count of each entry, compacted like the columns
learned     a `PolicySnapshot` under the names in `_SNAPSHOT_KEYS`, or None
saved_at    `time.time()`
attributes  a subclass's attributes, from its `__dict__` and its slots

Format 4 has no `wait_timeout`, and its `inline=False` was the default, so it opens as None.
Format 3 has no `uses`, no `learned`, and no settings after `name` and the lifetimes.
Format 2 has `items` instead of `columns`: a tuple per entry, with its fields in the same order.
In format 1 an item ends with its size, and there are fewer settings.

Every later release must read all of these. Keys are rehashed when they are loaded.
"""

from __future__ import annotations

import functools
import math
import operator
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import repeat
from types import MemberDescriptorType
from typing import Any, NamedTuple

from olecache._engine.lifetimes import Lifetimes
from olecache._engine.protocols import EntryTimes, Store, export_entry_columns
from olecache._engine.settings import Settings, validate_settings
from olecache._engine.tag_index import make_tag_handle, validate_tags
from olecache._keys.call_keys import annotate_unhashable_key
from olecache._loading.store_context import StoreContext
from olecache._support.validation import (
    make_size_error,
    validate_cost,
    validate_duration,
    validate_size,
    validate_time,
)
from olecache.policies._base import InsertReason, PolicySnapshot
from olecache.policies._registry import get_policy_name, resolve_policy

FORMAT = 5
#: The stored settings other than the lifetimes. A new one needs a new format number.
_SETTING_NAMES = (
    "maxsize", "getsizeof", "on_evict", "timer", "policy", "seed", "name", "error_ttl",
    "load_timeout", "wait_timeout", "inline", "is_in_bytes",
)  # fmt: skip
#: The stored names of the fields of `PolicySnapshot`.
_SNAPSHOT_KEYS = ("log_weights", "returns", "stake", "owed")

#: The stored names of the fields of `_PickledColumns`.
_COLUMN_KEYS = (
    "keys", "values", "time_left", "costs", "sizes", "holds", "most_time_left", "idle",
    "until_stale", "tags",
)  # fmt: skip

#: The units per second that a timer may use.
_TIMER_RATES = (1, 1e3, 1e6, 1e9)
#: The system clocks, each with the tolerance in seconds for a timer that follows it. A naive
#: `datetime` is read as local time, which can be off by a day, and may be rounded.
_SYSTEM_CLOCKS = ((time.time, 48 * 3600), (time.monotonic, 0.02), (time.perf_counter, 0.02))

_INTERNAL_ATTRIBUTES = ("_settings", "_store", "__orig_class__")


class _PickledColumns(NamedTuple):
    """The entries' columns. The times are in seconds from when they were saved."""

    keys: list[Any]
    values: list[Any]
    time_left: list[Any]
    costs: list[Any]
    sizes: list[Any]
    insert_reasons: list[Any]
    #: The time to the ttl deadline, which no hit extends.
    max_time_left: list[Any]
    idle: list[Any]
    until_stale: list[Any]
    tags: list[Any]


def _compact_column(column: list[Any]) -> list[Any]:
    return column[:1] if column and column.count(column[0]) == len(column) else column


def _map_columns(function: Callable[..., Any], *columns: list[Any]) -> list[Any]:
    """Map `function` over the rows, calling it only once if every column is compact."""
    length = max(map(len, columns))
    expanded = (column * length if len(column) == 1 else column for column in columns)
    return list(map(function, *expanded))


def export_state(cache: object, settings: Settings, store: Store) -> dict[str, Any]:
    columns, snapshot = export_entry_columns(store), store.export_policy_state()
    now = validate_time(settings.clock()) if store.is_timed else 0.0

    def to_durations(times: list[float], start: float = now) -> list[float | None]:
        return [
            None if time == math.inf else max(time - start, 0.0) for time in _compact_column(times)
        ]

    saved = _PickledColumns(
        keys=columns.keys,
        values=columns.values,
        time_left=to_durations(columns.deadlines),
        costs=_compact_column(columns.costs),
        sizes=_compact_column(columns.sizes),
        insert_reasons=_compact_column(columns.insert_reasons),
        max_time_left=to_durations(columns.limits),
        idle=to_durations(columns.idles, start=0.0),
        until_stale=to_durations(columns.stale_times),
        tags=[
            handle and tuple(handle.list_inheritable_tags())
            for handle in _compact_column(columns.tag_handles)
        ],
    )
    policy = resolve_policy(settings.policy)
    arguments = {name: getattr(settings, name) for name in _SETTING_NAMES}
    arguments |= settings.lifetimes.given
    arguments["policy"] = get_policy_name(policy), dict(vars(policy))
    return {
        "format": FORMAT,
        "settings": arguments,
        "columns": dict(zip(_COLUMN_KEYS, saved, strict=True)),
        "recency": sorted(range(len(columns.keys)), key=columns.last_access_ticks.__getitem__),
        "uses": _compact_column(columns.frequencies),
        "learned": snapshot and dict(zip(_SNAPSHOT_KEYS, snapshot, strict=True)),
        "saved_at": time.time(),
        "attributes": _get_subclass_attributes(cache),
    }


def _validate_saved_tags(tags: Any) -> tuple[Any, ...]:
    """A tag that was inherited from a tier may be a digest, which is `bytes`."""
    digests = [tag for tag in tags if type(tag) is bytes] if type(tags) is tuple else []
    return (
        *validate_tags([tag for tag in tags if type(tag) is not bytes] if digests else tags),
        *digests,
    )


def _read_columns(state: dict[str, Any], version: int) -> _PickledColumns:
    if version >= 3:
        saved = _PickledColumns._make(state["columns"][name] for name in _COLUMN_KEYS)
    elif not state["items"]:
        saved = _PickledColumns._make([] for _ in _PickledColumns._fields)
    else:
        columns = [list(column) for column in zip(*state["items"], strict=True)]
        if version == 1:
            _keys, _values, time_left, _costs, _sizes = columns
            columns += [None], time_left, [None], [None], [None]
        saved = _PickledColumns._make(columns)
    count = len(saved.keys)
    if len(saved.values) != count or any(
        len(column) not in (min(count, 1), count) for column in saved
    ):
        raise ValueError("its columns differ in length")
    return saved


def _restore_times(get_elapsed: Callable[[], float], *stored_times: Any) -> EntryTimes:
    time_left, max_time_left, idle, until_stale = [
        validate_duration(stored, "a time") for stored in stored_times
    ]
    # The timer is not read while no entry has a lifetime.
    elapsed = 0.0 if time_left == until_stale == math.inf else get_elapsed()
    return EntryTimes(
        max_time_left - elapsed, idle, time_left - elapsed, max(until_stale - elapsed, 0.0)
    )


def _restore_entries(
    store: Store, saved: _PickledColumns, recency: list[int], get_elapsed: Callable[[], float]
) -> list[int]:
    """Store the unexpired entries, and return their indexes in the order of storing.

    `get_elapsed` returns the time since the state was saved, in the units of the cache's timer.
    """
    if sorted(recency) != list(range(len(saved.keys))):
        raise ValueError("recency does not list each item once")
    times = _map_columns(
        functools.partial(_restore_times, get_elapsed),
        saved.time_left,
        saved.max_time_left,
        saved.idle,
        saved.until_stale,
    )
    live = recency
    if expired := {index for index, entry_times in enumerate(times) if entry_times.idle_left <= 0}:
        live = [index for index in recency if index not in expired] if times[1:] else []

    def select_live(column: list[Any]) -> Iterable[Any]:
        return repeat(column[0], len(live)) if len(column) == 1 else map(column.__getitem__, live)

    costs, sizes = (
        _map_columns(validate_cost, saved.costs),
        _map_columns(validate_size, saved.sizes),
    )
    reasons = _map_columns(
        lambda code: None if code is None else InsertReason(code), saved.insert_reasons
    )
    tags = _map_columns(_validate_saved_tags, saved.tags)
    if (largest := max(sizes, default=0)) > store.maxsize:
        raise make_size_error(largest, store.maxsize)
    keys = list(select_live(saved.keys))
    try:
        hashes = list(map(hash, keys))
    except TypeError as error:
        annotate_unhashable_key(error)
        raise
    tag_handles: Iterable[Any] = repeat(None)
    if any(tags):
        tag_handles = map(make_tag_handle, repeat(store), keys, hashes, select_live(tags))
    others = map(select_live, (saved.values, times, costs, sizes, reasons))
    deque(map(store.set, keys, hashes, *others, tag_handles), maxlen=0)
    store.set_insertion_order(live)
    return live


def _restore_policy_state(store: Store, state: dict[str, Any], live: list[int]) -> None:
    if "learned" not in state:  # Its extra misses are unknown, so it starts with no miss credit.
        store.import_policy_state([], PolicySnapshot((), 0, 0.0, float(len(live))))
        return
    frequencies, snapshot = _map_columns(operator.index, state["uses"]), None
    if state["learned"] is not None:
        log_weights, ghost_hits, credit, reserved = (
            state["learned"][key] for key in _SNAPSHOT_KEYS
        )
        lru, lfu, reuse = map(validate_time, log_weights)
        credit = None if credit is None else validate_time(credit)
        snapshot = PolicySnapshot(
            (lru, lfu, reuse), int(validate_size(ghost_hits)), credit, validate_size(reserved)
        )
    if len(frequencies) == 1:
        store.import_policy_state(frequencies * len(live), snapshot)
    else:
        store.import_policy_state([frequencies[index] for index in live], snapshot)


def _detect_timer_rate(timer: Callable[[], Any]) -> float:
    """Return the units of `timer` per second of real time, or 0 if it does not follow real time.

    A timer follows real time if it agrees with a system clock. Any other may count anything, so its
    entries do not age while they are pickled.
    """
    for clock, tolerance in _SYSTEM_CLOCKS:
        before, reading, after = clock(), validate_time(timer()), clock()
        for rate in _TIMER_RATES:
            if before - tolerance <= reading / rate <= after + tolerance:
                return rate
    return 0.0


def _get_subclass_attributes(cache: object) -> dict[str, Any]:
    attributes = dict(vars(cache))
    for base in type(cache).__mro__:
        for name, member in vars(base).items():
            if isinstance(member, MemberDescriptorType) and hasattr(cache, name):
                attributes[name] = getattr(cache, name)
    return {name: value for name, value in attributes.items() if name not in _INTERNAL_ATTRIBUTES}


def restore_state(
    cache: object, state: Any, create_store: Callable[[StoreContext], Store]
) -> tuple[Settings, Store]:
    """Validate `state`, set the subclass's attributes, and return the settings and the store."""
    version = state.get("format") if isinstance(state, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("not the state of a cache: it has no format number")
    if version > FORMAT:
        raise ValueError(
            f"this cache was saved in format {version}, and this olecache reads up to "
            f"format {FORMAT}: upgrade olecache"
        )
    try:
        name, fields = state["settings"]["policy"]
        policy = type(resolve_policy(name))(**fields)
        if unknown := state["settings"].keys() - {*_SETTING_NAMES, *Lifetimes.options}:
            raise ValueError(f"unknown settings: {sorted(unknown)}")
        arguments = {**state["settings"], "policy": policy}
        if version < 5 and not arguments.get("inline"):
            arguments["inline"] = None
        settings = validate_settings(**arguments)
        elapsed_seconds = max(time.time() - validate_time(state["saved_at"]), 0.0)
        get_elapsed = functools.cache(lambda: elapsed_seconds * _detect_timer_rate(settings.timer))
        store = create_store(StoreContext(settings))
        live = _restore_entries(store, _read_columns(state, version), state["recency"], get_elapsed)
        _restore_policy_state(store, state, live)
        for name, value in state["attributes"].items():
            object.__setattr__(cache, name, value)
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"the saved cache is damaged: {error!r}") from error
    return settings, store
