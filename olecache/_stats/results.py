"""The public result types of `cache_info()`, `cache_stats()` and `stats()`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from olecache._engine.protocols import StatIndex

#: The fields of `CacheStats` that a store counts, in `StatIndex` order.
COUNTER_NAMES = tuple(counter.name.lower() for counter in StatIndex)


class CacheInfo(NamedTuple):
    """The result of `cache_info()`, with the same fields as that of `functools.lru_cache`.

    Attributes:
        hits: The requests served without calling the function.
        misses: The other requests.
        maxsize: The capacity, or None if unbounded.
        currsize: The total size of the entries, in the units of `maxsize`.
    """

    hits: int
    misses: int
    maxsize: int | None
    currsize: int


CacheInfo.__module__ = "olecache"  # The module path that pickles store.


@dataclass(frozen=True)
class CacheStats:
    """A snapshot of a cache's counters. Equality compares only the fields up to `weights`.

    Attributes:
        hits: The requests served without calling the function.
        misses: The other requests.
        evictions: The entries removed to free capacity.
        expirations: The entries removed because their lifetime ended.
        currsize: The total size of the entries, in the units of `maxsize`.
        maxsize: The capacity, or None if unbounded.
        weights: Each expert's share of the evictions.
        lru_hits: The estimated hits of an LRU cache of the same size, or None if unknown.
        lru_curve: LRU's estimated hit ratio at sizes around `maxsize`, or None if unknown.
        refreshes: The reloads of stale entries.
        load_errors: The loads and reloads that raised.
        shared_hits: The hits served by the shared tier.
        shared_errors: The failed operations on the shared tier.
    """

    hits: int
    misses: int
    evictions: int
    expirations: int
    currsize: float
    maxsize: int | None
    weights: Mapping[str, float] = field(hash=False)
    lru_hits: int | None = field(default=None, compare=False)
    lru_curve: Mapping[int, float] | None = field(default=None, compare=False)
    refreshes: int = field(default=0, compare=False)
    load_errors: int = field(default=0, compare=False)
    shared_hits: int = field(default=0, compare=False)
    shared_errors: int = field(default=0, compare=False)

    @property
    def hit_ratio(self) -> float:
        """Hits over requests, or 0 before the first request."""
        requests = self.hits + self.misses
        return self.hits / requests if requests else 0.0

    def __repr__(self) -> str:
        """Return a summary with rounded ratios, omitting counters that are zero."""
        parts = [f"hits={self.hits}, misses={self.misses}, hit_ratio={self.hit_ratio:.1%}"]
        if self.lru_hits is not None:
            parts.append(f"lru_hits={self.lru_hits}")
        parts.append(f"currsize={round(self.currsize, 3)}, maxsize={self.maxsize}")
        parts += [f"{name}={count}" for name in COUNTER_NAMES[2:] if (count := getattr(self, name))]
        if self.lru_curve:
            points = (f"{size}: {ratio:.1%}" for size, ratio in self.lru_curve.items())
            parts.append(f"lru_curve={{{', '.join(points)}}}")
        if self.evictions and len(self.weights) > 1:
            shares = (f"{expert}: {share:.0%}" for expert, share in self.weights.items())
            parts.append(f"weights={{{', '.join(shares)}}}")
        return f"CacheStats({', '.join(parts)})"


CacheStats.__module__ = "olecache"  # The module path that pickles store.
