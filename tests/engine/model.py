"""A dict-based reference model, and the rules common to mappings and decorators."""

import math
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from olecache import invalidate_tag
from olecache._loading.sync import driver as sync_driver
from olecache._loading.sync import scheduler
from tests.engine.invariants import PolicyGuarantees
from tests.helpers import POLICIES, Clock, Colliding


def get_ttl_by_value(value):
    return {1: None, 2: 0, 3: 6}.get(value, 12)


def get_tags(key):
    return ["red"] if isinstance(key, int) and key % 2 else []


KEYS = st.integers(-2, 40) | st.sampled_from(["a", (1, 2), 1.0, None, *map(Colliding, range(3))])
VALUES = st.integers(1, 4) | st.just(50)
MAXSIZES = st.sampled_from([16, 30, 9, 3, None, 110])
TTLS = st.sampled_from([None, 0, 3, 20, ..., get_ttl_by_value])
TAGS = st.lists(st.sampled_from(["red", "green", "blue"]), max_size=2)
OPTIONS = st.fixed_dictionaries(
    {
        "maxsize": MAXSIZES,
        "getsizeof": st.sampled_from([None, abs]),
        "ttl": st.sampled_from([None, None, 10, get_ttl_by_value]),
        "idle": st.sampled_from([None, None, 7]),
        "refresh": st.sampled_from([None, None, 4]),
        "policy": st.sampled_from(["adaptive"] * 4 + list(POLICIES)),
        "seed": st.integers(-1, 2**70),
    }
)
ABSENT = object()


@dataclass
class ModelEntry:
    value: int
    deadline: float
    ttl_deadline: float
    stale_at: float
    tags: list


class EvictionLog(list):
    def __call__(self, *eviction):
        self.append(eviction)


class CacheMachine(RuleBasedStateMachine):
    """The model takes evicted keys from `on_evict`, and predicts all other behaviour."""

    def init_model(self, options):
        self.options, self.clock = options, Clock()
        self.model = {}
        #: For each queued reload: its key, whether it is still valid, and each engine's job.
        self.reloads = []
        self.hits = self.misses = 0
        self.guarantees = PolicyGuarantees(options["maxsize"])

    def get_size(self, value):
        return value if self.options["getsizeof"] else 1

    def get_expected(self, key, default=ABSENT):
        return self.model[key].value if key in self.model else default

    def record_request(self, key, *, is_load=False):
        self.hits += key in self.model
        self.misses += key not in self.model
        if key in self.model:
            self.guarantees.record_hit(key)
            self.model[key].deadline = min(
                self.model[key].ttl_deadline, self.compute_deadline("idle")
            )
        elif not is_load:
            self.guarantees.record_miss(key)

    def compute_deadline(self, option):
        return self.clock.now + (self.options[option] or math.inf)

    def make_entry(self, value, ttl, tags):
        """Return the model's entry, or None if the ttl function returns 0."""
        ttl = self.options["ttl"] if ttl is ... else ttl
        if callable(ttl) and (ttl := ttl(value)) == 0:
            return None
        ttl_deadline = math.inf if ttl is None else self.clock.now + ttl
        return ModelEntry(
            value,
            min(ttl_deadline, self.compute_deadline("idle")),
            ttl_deadline,
            self.compute_deadline("refresh"),
            tags,
        )

    def store_entry(self, key, value, ttl=..., tags=(), *, is_load=False):
        """Store the value in the model. Return False if the cache must raise `ValueError`."""
        entry = self.make_entry(value, ttl, tags)
        if entry is None:
            self.remove_entry(key)
        elif self.get_size(value) <= (self.options["maxsize"] or math.inf):
            self.model[key] = entry
            self.guarantees.record_store(key, self.get_size(value), is_load=is_load)
        elif not is_load:
            return False
        self.discard_reloads(key)
        return True

    def apply_evictions(self):
        assert all(log == self.logs[0] for log in self.logs)
        for key, value, reason in self.logs[0]:
            entry = self.model.pop(key)
            assert entry.value == value
            assert (reason == "expired") == (entry.deadline <= self.clock.now)
            if reason == "evicted" and self.options["policy"] == "adaptive":
                self.guarantees.check_eviction(key)
            else:
                self.guarantees.remove_key(key)
        for log in self.logs:
            log.clear()

    @contextmanager
    def capture_reloads(self, key):
        """Queue the reloads that the block starts, for the rule `finish_reload` to run."""
        is_stale = key in self.model and self.model[key].stale_at <= self.clock.now
        is_due = is_stale and not any(
            other == key and is_valid for other, is_valid, _ in self.reloads
        )
        jobs = []
        with mock.patch.object(scheduler, "submit_reload", lambda job, _: jobs.append(job)):
            yield
        assert len(jobs) == is_due * len(self.logs)
        if jobs:
            self.reloads.append([key, True, jobs])

    def remove_entry(self, key):
        self.guarantees.remove_key(key)
        self.discard_reloads(key)
        return self.model.pop(key, None)

    def clear_model(self):
        self.model.clear()
        self.guarantees = PolicyGuarantees(self.options["maxsize"])
        self.discard_reloads()

    def discard_reloads(self, key=ABSENT):
        for reload in self.reloads:
            reload[1] = reload[1] and key is not ABSENT and reload[0] != key

    @precondition(lambda self: self.reloads)
    @rule(fails=st.booleans())
    def finish_reload(self, fails):
        key, is_valid, jobs = self.reloads.pop(0)
        old = self.model.get(key) if is_valid else None
        self.next_value = 0 if fails or not old else old.value
        for job in jobs:
            sync_driver.run_steps_sync(job.run_job())
        if old and fails:
            [load] = jobs[0].claims
            old.stale_at = self.clock.now + min(2**load.failures, 30)
        elif old and (new := self.make_entry(old.value, ..., old.tags)):
            self.model[key] = new
        elif old:
            self.remove_entry(key)

    def compute_value(self):
        return self.next_value**2 // self.next_value

    @rule(tag=st.sampled_from(["red", "green"]))
    def invalidate_tagged_entries(self, tag):
        for key in [key for key, entry in self.model.items() if tag in entry.tags]:
            self.remove_entry(key)
        invalidate_tag(tag)

    @rule(seconds=st.integers(1, 8))
    def advance_clock(self, seconds):
        self.clock.now += seconds

    @invariant()
    def check_consistency(self):
        stats = self.get_all_stats()
        self.apply_evictions()
        assert all(vars(engine_stats) == vars(stats[0]) for engine_stats in stats)
        assert (stats[0].hits, stats[0].misses) == (self.hits, self.misses)
        assert stats[0].currsize == sum(self.get_size(e.value) for e in self.model.values())
        assert all(entry.deadline > self.clock.now for entry in self.model.values())
