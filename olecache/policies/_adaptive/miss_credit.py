"""The miss credit, which bounds the cache's misses relative to LRU. See `docs/policy.md`.

The credit is the number of entries that may be in probation, where the experts can evict them. An
*extra hit* is a hit that LRU would have missed, and adds 1. An *extra miss* is a miss that LRU
would have hit, and subtracts 1. With no credit the policy is exact LRU. K is the number of entries.

To classify requests without simulating LRU, the keys that have left the protected queue, whether
evicted or not, are counted in *epochs* by last access. LRU is assumed to contain every key of an
epoch, so every true extra miss is counted and every counted extra hit is true.

A copy of a cache has no ghosts, so it cannot detect extra misses on keys that were evicted before
it was created. It is charged for all of them in advance, and that amount stays *reserved* until LRU
can contain none of those keys.
"""

from __future__ import annotations

from bisect import bisect_right
from operator import add

from olecache.policies._base import PolicyNode

#: The credit starts at this fraction of K, and refills restore it to that level.
LOW_CREDIT_FRACTION = 0.2
#: The minimum initial credit, before the cap of K. A small cache risks few misses, and detects a
#: loop in its first iteration only if it may keep its entries.
MIN_INITIAL_CREDIT = 1000.0
#: The credit that a miss shared with LRU adds to a low balance, so that the experts are retried.
#: This is the 1% in the bound.
REFILL_RATE = 0.01
#: More epochs would misclassify fewer misses as extra misses.
MAX_EPOCHS = 32


class MissCredit:
    """A balance in units of cost, so that cheap extra hits cannot fund expensive extra misses.

    `mean_cost` is the mean cost of recent insertions, and is 1 in a cache without costs.
    """

    __slots__ = (
        "_balance",
        "_is_initialized",
        "_reserved_until_tick",
        "_sizes",
        "_starts",
        "_total_size",
        "reserved_credit",
    )

    def __init__(self) -> None:
        self._balance = 0.0
        self._is_initialized = False
        #: In entries. The credit is capped at K minus this amount.
        self.reserved_credit = 0.0
        self._reserved_until_tick = 0
        self.clear_epochs()

    def get_probation_limit(self, entry_count: int, mean_cost: float) -> float:
        """Return how many entries may be in probation. The first call sets the initial credit."""
        if not self._is_initialized:
            self._is_initialized = True
            self._balance = max(LOW_CREDIT_FRACTION * entry_count, MIN_INITIAL_CREDIT) * mean_cost
        max_balance = (entry_count - self.reserved_credit) * mean_cost
        if self._balance > max_balance:
            self._balance = max_balance
        return self._balance / mean_cost

    def record_extra_hit(self, cost: float, entry_count: int, mean_cost: float) -> None:
        balance = self._balance + cost
        max_balance = (entry_count - self.reserved_credit) * mean_cost
        self._balance = balance if balance < max_balance else max_balance

    def record_extra_miss(self, cost: float, max_debt: float = 0.0) -> None:
        """Subtract `cost`, but do not take the balance below `-max_debt`."""
        self._balance = max(self._balance - cost, min(self._balance, -max_debt))

    def is_low(self, entry_count: int, mean_cost: float) -> bool:
        return self._balance < LOW_CREDIT_FRACTION * entry_count * mean_cost

    def refill(self, cost: float, entry_count: int, mean_cost: float) -> None:
        """Add `REFILL_RATE * cost` to a low balance, for a miss that LRU also had."""
        if self._balance < LOW_CREDIT_FRACTION * entry_count * mean_cost:
            self._balance += REFILL_RATE * cost

    # Copies of the cache

    def export_balance(
        self, probation_count: int, lru_exclusive_count: int, mean_cost: float
    ) -> float | None:
        """Return the credit of a copy of the cache in entries, or None before any eviction.

        `lru_exclusive_count` is the number of keys that only LRU may contain. The copy will treat
        misses on them as shared with LRU, so their refills are charged in advance too.
        """
        if not self._is_initialized:
            return None
        balance = self._balance / mean_cost
        return (
            max(balance, probation_count) if probation_count else balance
        ) - lru_exclusive_count * (1 + REFILL_RATE)

    def import_balance(
        self, balance: float, reserved_credit: float, mean_cost: float, now: int
    ) -> None:
        """Restore an exported credit. `balance` and `reserved_credit` are in entries."""
        self._balance, self._is_initialized = balance * mean_cost, True
        self.reserved_credit, self._reserved_until_tick = reserved_credit, now

    def record_oldest_lru_tick(self, last_access: int) -> None:
        """Record that LRU contains no key accessed before the tick `last_access`."""
        if last_access > self._reserved_until_tick:
            self.reserved_credit = 0.0

    # Epochs

    def clear_epochs(self) -> None:
        #: Per epoch, oldest first: its earliest access tick, and the total size of its keys.
        self._starts: list[int] = []
        self._sizes: list[float] = []
        self._total_size = 0.0

    def add_to_epochs(self, nodes: list[PolicyNode], maxsize: float) -> None:
        """Count entries that were demoted. They must come in order of last access."""
        sizes = self._sizes
        for node in nodes:
            if not sizes or sizes[-1] * MAX_EPOCHS >= maxsize:
                self._open_epoch(node.last_access)
            sizes[-1] += node.size
            self._total_size += node.size

    def _open_epoch(self, start_tick: int) -> None:
        sizes = self._sizes
        if len(sizes) == MAX_EPOCHS:  # merge the adjacent pair with the smallest total size
            pair_sizes = list(map(add, sizes, sizes[1:]))
            index = pair_sizes.index(min(pair_sizes))
            sizes[index] += sizes.pop(index + 1)
            del self._starts[index + 1]
        self._starts.append(start_tick)
        sizes.append(0.0)

    def drop_evicted_epochs(self, protected_size: float, maxsize: float) -> None:
        """Drop the epochs that LRU has fully evicted.

        LRU has no key of the oldest epoch if the protected queue and the later epochs fill the
        cache.
        """
        while self._sizes and protected_size + (self._total_size - self._sizes[0]) >= maxsize:
            del self._starts[0]
            oldest_size = self._sizes.pop(0)
            self._total_size = self._total_size - oldest_size if self._sizes else 0.0
            self.record_oldest_lru_tick(self._starts[0] if self._starts else 0)

    def lru_may_contain(self, last_access: int) -> bool:
        """Return whether LRU may contain an unprotected key with this last access."""
        return bool(self._starts) and self._starts[0] <= last_access

    def remove_from_epoch(self, last_access: int, size: float) -> bool:
        """Stop counting an unprotected key, because it was requested again or removed.

        Return whether the key was in an epoch, which means that LRU may contain it.
        """
        epoch = bisect_right(self._starts, last_access) - 1
        if epoch < 0:
            return False
        if size > self._sizes[epoch]:
            size = self._sizes[epoch]
        self._sizes[epoch] -= size
        self._total_size -= size
        return True
