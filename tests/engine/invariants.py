"""Checks the adaptive policy's guarantees against an exact LRU cache with the same accesses."""

import math

MIN_PROTECTED_FRACTION = 0.02


class PolicyGuarantees:
    def __init__(self, maxsize):
        self.maxsize = maxsize
        self.lru = {}  # from key to size, least recently used first
        self.recency = {}  # the keys of the cache under test, in the same order
        self.lru_only = {}  # from key to whether a hit makes the entry evictable early
        self.pending_misses = {}  # from hash to whether `in` was among the misses

    def record_miss(self, key, *, is_contains=False):
        self.pending_misses[hash(key)] = is_contains or self.pending_misses.get(hash(key), False)

    def record_hit(self, key):
        self.record_access(key, self.recency[key])
        if self.lru_only.get(key):
            del self.lru_only[key]

    def record_store(self, key, size, *, is_load=False):
        is_contains = None if key in self.recency else self.pending_misses.pop(hash(key), None)
        self.lru_only.pop(key, None)
        if not is_load and is_contains is not False:
            self.lru_only[key] = bool(is_contains)
        self.record_access(key, size)

    def record_access(self, key, size):
        for order in (self.lru, self.recency):
            order.pop(key, None)
            order[key] = size
        self.resize(self.maxsize)

    def resize(self, maxsize):
        self.maxsize = maxsize
        while sum(self.lru.values()) > (math.inf if maxsize is None else maxsize):
            del self.lru[next(iter(self.lru))]

    def remove_key(self, key):
        for table in (self.lru, self.recency, self.lru_only):
            table.pop(key, None)

    def check_eviction(self, key):
        assert key not in self.lru_only or key not in self.lru, "LRU-only entry evicted early"
        newer_count = len(self.recency) - 1 - list(self.recency).index(key)
        assert newer_count >= math.floor(MIN_PROTECTED_FRACTION * len(self.recency)), (
            "protected entry evicted"
        )
        del self.recency[key]
        self.lru_only.pop(key, None)
