"""The default policy. `docs/policy.md` describes it, and `native/policy/` mirrors it exactly.

Components:

- `Queues` orders the entries by last access. The most recent are *protected*. The others are in
  *probation*, where the experts may evict them. An entry whose `insert_reason` is nonzero is
  *LRU-only*: it is evicted only as the least recently used entry.
- `MissCredit` limits the size of probation, which bounds the misses relative to LRU: at most
  `maxsize` more, plus 1% of LRU's. `docs/policy.md` has the proof.
- `LruSimulator` tracks exactly what LRU contains, but only when entries have a TTL. An entry is
  *LRU-expired* if it has expired there but not in this cache.
- `History` keeps a *ghost* of each recently removed entry.
- `Learner` holds the experts' weights, and `HitDensityModel` the reuse expert's statistics.
- `CurveEstimator` estimates LRU's hits for the cache's statistics.

Request flow, with K as the number of entries:

1. A hit moves its entry to the MRU end of the protected queue. If LRU would have missed, the
   credit increases.
2. A miss looks up the key's ghost. If there is one, the experts that recommended the eviction lose
   weight, and if LRU may have hit, the credit decreases.
3. `prepare_insert` does step 2 if no miss has, and restores the key's frequency from its ghost. The
   credit is therefore always charged before the eviction, as the proof requires.
4. An eviction demotes as many entries as the credit allows. Each expert recommends a victim, the
   learner selects one expert by weight, and the victim is added to the history.
5. An entry that expires or is deleted is added too, so that its key keeps its frequency.

*Weight* has two meanings: an expert's weight in `Learner`, and elsewhere an entry's size or cost.

The store holds its lock around every call, and nothing here runs user code. Code that runs on every
request uses comparisons instead of `min` and `max`, which are several times slower.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import islice, product
from typing import Any

from olecache.policies._adaptive import MIN_ENTRIES_TO_LEARN
from olecache.policies._adaptive.curve_estimator import CurveEstimator
from olecache.policies._adaptive.experts import EXPERT_NAMES, LruExpert, ReuseExpert, get_lfu_advice
from olecache.policies._adaptive.history import (
    GHOST_SAMPLE_INTERVAL,
    MAX_WEIGHT,
    TICK_MASK,
    Advisers,
    Ghost,
    History,
    RemovalGhost,
    round_to_float32,
)
from olecache.policies._adaptive.hit_density import AGE_CLASS_COUNT, HitDensityModel
from olecache.policies._adaptive.learner import Learner
from olecache.policies._adaptive.lru_simulator import LruSimulator
from olecache.policies._adaptive.miss_credit import MissCredit
from olecache.policies._adaptive.queues import FREQUENCY_CLASS, MAX_FREQUENCY, Queues
from olecache.policies._base import (
    REMOVED,
    EntryEvent,
    InsertReason,
    LruEstimate,
    Policy,
    PolicyNode,
    PolicySnapshot,
    append_resident,
    compute_cost_per_size,
    remove_resident,
)
from olecache.policies._random import Random

#: `LearningState` takes more memory than a few entries, so it is allocated only above this many
#: entries or when the cache is a quarter full. Until then, even the smallest LRU of `lru_curve`
#: would have had every hit.
MAX_ENTRIES_WITHOUT_LEARNING = 32

#: The history holds `GHOSTS_PER_ENTRY * K` ghosts, and at least `MIN_GHOSTS`.
GHOSTS_PER_ENTRY = 4
MIN_GHOSTS = 512
#: Without the LRU simulator, at most this fraction of the history is ghosts of expired or deleted
#: entries. The bound needs 2.01 * K ghosts of evicted entries, plus the sampled ones.
MAX_REMOVAL_GHOST_FRACTION = 0.4375
#: The LRU simulator detects extra misses without ghosts, and a shorter history offsets its memory.
GHOSTS_PER_ENTRY_WITH_SIMULATOR = 2
#: The simulator holds at most this many times K keys, plus `MIN_GHOSTS`, regardless of their sizes.
SIMULATED_ENTRIES_PER_ENTRY = 2

#: This fraction of the entries is protected, regardless of the credit.
MIN_PROTECTED_FRACTION = 0.02
#: Bounds the latency of one eviction.
MAX_DEMOTIONS_PER_EVICTION = 1024

#: An access increments the frequency only if it comes more than `K / BURST_DIVISOR` ticks after the
#: previous one, so that a burst counts once.
BURST_DIVISOR = 20

#: The number of random candidates for the reuse expert when entries have sizes or costs, by which
#: the queues are not ordered.
CANDIDATE_SAMPLE_SIZE = 32

#: Residency is sampled once per this many insertions.
RESIDENCY_SAMPLE_INTERVAL = 3

#: While more than `K / LRU_ONLY_DIVISOR` entries are LRU-only, inserting another evicts the least
#: recently used entry, so that they cannot displace all other entries.
LRU_ONLY_DIVISOR = 16

#: `mean_size` and `mean_cost` are moving averages over about this many writes.
MEAN_WINDOW = 1024
#: Replaces a cost of 0 in the miss credit, which would otherwise stop working if all costs are 0.
MIN_COST = 1e-30

#: All combinations, preallocated to save time per eviction and memory per ghost.
_ADVISERS = {flags: Advisers(*flags) for flags in product((False, True), repeat=len(EXPERT_NAMES))}
_ALL_EXPERTS = Advisers(lru=True, lfu=True, reuse=True)
# Enum member access is slow in Python 3.11.
_AFTER_CONTAINS, _DIRECT_WRITE = InsertReason.AFTER_CONTAINS, InsertReason.DIRECT_WRITE
_HIT, _INSERT, _DELETE = EntryEvent.HIT, EntryEvent.INSERT, EntryEvent.DELETE


class LearningState:
    """The state that is allocated only when a cache is large and full enough to learn."""

    def __init__(self, now: int, currsize: float) -> None:
        self.miss_credit = MissCredit()
        self.curve_estimator = CurveEstimator(now, currsize)
        self.hit_density = HitDensityModel()
        self.history = History()
        self.lru_expert, self.reuse_expert = LruExpert(), ReuseExpert()
        self.lru_simulator: LruSimulator | None = None
        #: Entries last accessed before `recent_from_tick` are not among the most recent
        #: `MIN_PROTECTED_FRACTION`. That threshold was computed at the tick `recent_computed_at`.
        self.recent_from_tick = self.recent_computed_at = 0
        #: The tick of the last residency sample.
        self.last_sample_tick = now
        self.mean_size = self.mean_cost = 1.0
        #: The number of writes that the two means cover.
        self.mean_sample_count = 0
        self.last_nonzero_size = 1.0

    def compute_cost_per_size(self, size: float, cost: float) -> float:
        """Replace a size of 0 with the last nonzero size, or the entry would never be evicted."""
        return compute_cost_per_size(cost, size or self.last_nonzero_size)


class AdaptivePolicy(Policy):
    __slots__ = ("_is_recursive", "_is_weighted", "_learner", "_learning", "_queues", "_random")
    residents: list[PolicyNode]

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.residents = []
        self._queues = Queues()
        self._learner = Learner()
        self._random = Random(seed)
        self._learning: LearningState | None = None
        #: Whether any entry has had a size or a cost other than 1.
        self._is_weighted = False
        self._is_recursive = False

    def get_weights(self) -> dict[str, float]:
        return dict(zip(EXPERT_NAMES, self._learner.weights.shares, strict=True))

    def get_lru_estimate(self) -> LruEstimate | None:
        if self._learning is None:
            return None
        curve = self._learning.curve_estimator
        return LruEstimate(curve.hits_over_lru, curve.observed_hits, curve.get_lru_hits())

    def record_recursion(self) -> None:
        """Switch to LRU permanently: in a recursion, one wrong eviction can cause many misses."""
        self._is_recursive = True

    # Hits and misses

    def record_hits(self, nodes: Sequence[PolicyNode]) -> None:
        queues, learning, now = self._queues, self._learning, self.now
        protected, burst_ticks = queues.protected, len(self.residents) // BURST_DIVISOR
        reuse_counts = learning.hit_density.reuse_counts if learning else None
        hits = []
        for node in nodes:
            if node.resident_index == REMOVED:
                continue
            now += 1
            last_access, frequency = node.last_access, node.frequency
            if node.is_protected:
                protected.move_to_end(node)
            else:
                self._protect_entry(node)
            if node.insert_reason is _AFTER_CONTAINS:
                node.insert_reason = InsertReason.AFTER_MISS
                queues.lru_only_count -= 1
            ticks, node.last_access = now - last_access, now
            if ticks > burst_ticks and frequency < MAX_FREQUENCY:
                node.frequency = frequency + 1
            if reuse_counts is not None:
                age_class = (ticks + 1).bit_length() - 1  # `record_reuse`, inlined
                if age_class >= AGE_CLASS_COUNT:
                    age_class = AGE_CLASS_COUNT - 1
                reuse_counts[FREQUENCY_CLASS[frequency]][age_class] += 1.0
                hits.append((node, last_access))
        if learning:
            learning.curve_estimator.record_hits(hits, self.now, self.maxsize, learning.mean_size)
        self.now = now

    def _protect_entry(self, node: PolicyNode) -> None:
        """Move a hit entry out of probation, and add credit if LRU has certainly evicted it."""
        queues, learning = self._queues, self._learning
        assert learning is not None
        credit = learning.miss_credit
        credit.drop_evicted_epochs(queues.protected_size, self.maxsize)
        if not credit.remove_from_epoch(node.last_access, node.size) and not learning.lru_simulator:
            credit.record_extra_hit(_clamp_cost(node.cost), len(self.residents), learning.mean_cost)
        queues.remove(node)
        queues.add(node)

    def record_miss(self, key_hash: int) -> None:
        learning = self._learning
        if learning and (ghost := learning.history.find_ghost(key_hash)):
            self._record_ghost_hit(learning, ghost)
            if ghost.was_evicted:
                ticks = (self.now - ghost.last_access) & TICK_MASK
                weight = GHOST_SAMPLE_INTERVAL if ghost.is_sampled else 1
                learning.curve_estimator.record_miss(self.now - ticks, ticks + 1, weight)

    def _get_last_access(self, ghost: Ghost) -> int:
        """Expand the ghost's 32-bit tick to a full one."""
        return self.now - ((self.now - ghost.last_access) & TICK_MASK)

    def _is_extra_miss(self, learning: LearningState, ghost: Ghost, last_access: int) -> bool:
        """Return whether LRU may contain the key. It cannot if the key was its victim too."""
        learning.miss_credit.drop_evicted_epochs(self._queues.protected_size, self.maxsize)
        return not ghost.advisers.lru and learning.miss_credit.lru_may_contain(last_access)

    def _is_estimated_lru_hit(
        self, learning: LearningState, ghost: Ghost, last_access: int
    ) -> bool:
        """The best estimate for the statistics, whereas `_is_extra_miss` is conservative."""
        curve = learning.curve_estimator
        return not ghost.advisers.lru and curve.lru_contains(last_access, self.maxsize)

    def _compute_extra_miss_cost(self, size: float, cost: float) -> float:
        """Scale `cost` by the number of average entries that an entry of `size` displaces."""
        displaced_entries = size * (len(self.residents) or 1) / max(self.maxsize, 1.0)
        return _clamp_cost(cost) * max(displaced_entries, 1)

    def _record_ghost_hit(self, learning: LearningState, ghost: Ghost) -> None:
        """Charge the credit for a miss on a ghost, and on the first such miss, the experts too."""
        credit, last_access = learning.miss_credit, self._get_last_access(ghost)
        if self._is_extra_miss(learning, ghost, last_access) and not learning.lru_simulator:
            credit.record_extra_miss(self._compute_extra_miss_cost(ghost.size, ghost.cost))
        if self._is_estimated_lru_hit(learning, ghost, last_access):
            learning.curve_estimator.hits_over_lru -= 1
        if not ghost.feedback_applied:
            ghost.feedback_applied = True
            if ghost.was_evicted:
                credit.remove_from_epoch(last_access, ghost.size)
            learning.hit_density.record_reuse(ghost.frequency, self.now - last_access + 1)
            cost_per_size = learning.compute_cost_per_size(ghost.size, ghost.cost)
            entry_count = len(self.residents) or 1
            self._learner.penalize_experts(ghost, cost_per_size, self.now, entry_count)

    # Eviction

    def peek_victim(self) -> PolicyNode:
        victim, _ = self._select_victim(InsertReason.AFTER_MISS)
        return victim

    def evict_victim(self, insert_reason: InsertReason) -> PolicyNode:
        victim, advisers = self._select_victim(insert_reason)
        if learning := self._learning:
            curve, last_access, now = learning.curve_estimator, victim.last_access, self.now
            size = cost = 1.0
            if self._is_weighted:
                size, cost = round_to_float32(victim.size), round_to_float32(victim.cost)
                self._learner.record_victim(learning.compute_cost_per_size(size, cost))
            if victim.is_protected:  # probation is empty, so LRU contains the same keys
                learning.miss_credit.clear_epochs()
                learning.miss_credit.record_oldest_lru_tick(last_access)
            if not advisers.lru:
                curve.record_early_eviction(last_access)
            probability = self._learner.compute_probability(advisers)
            ghost = Ghost(
                victim.hash, victim.frequency, last_access, now, advisers, probability, size, cost
            )
            learning.history.add(ghost, self._get_history_limit(), curve.eviction_ages[-1])
        return victim

    def _select_victim(self, insert_reason: InsertReason) -> tuple[PolicyNode, Advisers]:
        """Return a victim and the experts that recommended it.

        A victim that the experts did not choose is attributed to all of them, which penalizes none.
        """
        queues, entry_count, learning = self._queues, len(self.residents), self._learning
        if learning is None:
            return queues.get_oldest_protected(), _ALL_EXPERTS
        simulator = learning.lru_simulator
        if simulator and (victim := self._find_lru_expired_victim(learning, simulator)):
            return victim, _ALL_EXPERTS
        has_excess_lru_only = (
            insert_reason and queues.lru_only_count > entry_count // LRU_ONLY_DIVISOR
        )
        lowest_queue = None
        if (
            entry_count >= MIN_ENTRIES_TO_LEARN
            and not (self._is_recursive or has_excess_lru_only)
            and self._demote_entries(learning, entry_count)
        ):
            lowest_queue = next(filter(None, queues.probation), None)
        lru_victim = learning.lru_expert.advise(queues)
        if lowest_queue is None:
            return lru_victim, _ALL_EXPERTS
        model = learning.hit_density
        if model.insert_count >= model.refresh_interval:
            model.refresh_densities(entry_count)
        sampled_nodes = self._sample_candidates() if self._is_weighted else None
        lfu_victim = get_lfu_advice(lowest_queue)
        reuse_victim = learning.reuse_expert.advise(
            queues, lru_victim, sampled_nodes, model, self.now
        )
        expert = self._learner.sample_expert(self._random.next_fraction())
        victim = (lru_victim, lfu_victim, reuse_victim)[expert]
        return victim, _ADVISERS[lru_victim is victim, lfu_victim is victim, reuse_victim is victim]

    def _demote_entries(self, learning: LearningState, entry_count: int) -> bool:
        """Demote entries until probation is as large as the credit allows. This spends no credit.

        Return False if too few entries are protected, in which case the victim must be LRU's.
        """
        queues, credit, maxsize = self._queues, learning.miss_credit, self.maxsize
        # The new entry will be protected too, and is assumed to have the mean size.
        probation_limit = credit.get_probation_limit(entry_count, learning.mean_cost) + 1.0
        min_protected_size = maxsize - probation_limit * (maxsize / entry_count)
        # Not `<=`, because the size is NaN for an infinite `maxsize`.
        if not min_protected_size > MIN_PROTECTED_FRACTION * maxsize:
            min_protected_size = MIN_PROTECTED_FRACTION * maxsize
        max_count = len(queues.protected) - math.ceil(MIN_PROTECTED_FRACTION * entry_count)
        if max_count < 0:
            return False
        credit.drop_evicted_epochs(queues.protected_size, maxsize)
        if max_count > MAX_DEMOTIONS_PER_EVICTION:
            max_count = MAX_DEMOTIONS_PER_EVICTION
        credit.add_to_epochs(queues.demote_oldest(max_count, min_protected_size), maxsize)
        return True

    def _sample_candidates(self) -> list[PolicyNode]:
        """Return the evictable entries of a random slice of `residents`.

        Adjacent residents are unrelated, and in the C engine they share a few cache lines.
        """
        start = self._random.next_below(max(len(self.residents) - CANDIDATE_SAMPLE_SIZE, 0) + 1)
        nodes = self.residents[start : start + CANDIDATE_SAMPLE_SIZE]
        return [node for node in nodes if not (node.is_protected or node.insert_reason)]

    def _get_history_limit(self) -> int:
        per_entry = GHOSTS_PER_ENTRY_WITH_SIMULATOR if self.has_lru_simulator else GHOSTS_PER_ENTRY
        limit = per_entry * len(self.residents)
        return limit if limit > MIN_GHOSTS else MIN_GHOSTS

    # The LRU simulator

    def start_lru_simulator(self, get_ttl_deadline: Callable[[Any], float]) -> None:
        if self._learning and not self._is_recursive:
            simulator = LruSimulator()
            for node in sorted(self.residents, key=lambda node: node.last_access):
                simulator.remove_entry(node.hash)
                size = round_to_float32(node.size)
                simulator.add_entry(node, size, get_ttl_deadline(node), math.inf)
            self._learning.lru_simulator, self.has_lru_simulator = simulator, True

    def stop_lru_simulator(self) -> None:
        if self._learning:
            self._learning.lru_simulator, self.has_lru_simulator = None, False
            self._learning.recent_from_tick = 0

    def update_lru_simulator(
        self, event: EntryEvent, node: PolicyNode, time: float, idle: float
    ) -> None:
        learning, entry_count = self._learning, len(self.residents)
        assert learning is not None
        assert learning.lru_simulator is not None
        credit, simulator = learning.miss_credit, learning.lru_simulator
        is_miss = event is _INSERT and node.insert_reason is not _DIRECT_WRITE
        idle_deadline = _compute_deadline(time, idle)
        if (is_miss or event is _HIT) and simulator.record_access(node, time, idle_deadline):
            if is_miss:
                # LRU-expired entries can cause more extra misses than the credit covers.
                max_debt = entry_count * learning.mean_cost
                cost = self._compute_extra_miss_cost(node.size, node.cost)
                credit.record_extra_miss(cost, max_debt)
            return
        if is_miss:
            credit.refill(_clamp_cost(node.cost), entry_count, learning.mean_cost)
        elif event is _HIT:
            credit.record_extra_hit(_clamp_cost(node.cost), entry_count, learning.mean_cost)
        simulator.remove_entry(node.hash)
        if event is not _DELETE:
            max_entries = SIMULATED_ENTRIES_PER_ENTRY * entry_count + MIN_GHOSTS
            size = round_to_float32(node.size)
            simulator.evict_until_fits(size, self.maxsize, max_entries, time)
            ttl = node.ttl if node.ttl == math.inf else round_to_float32(node.ttl)
            simulator.add_entry(node, size, _compute_deadline(time, ttl), idle_deadline)

    def _find_lru_expired_victim(
        self, learning: LearningState, simulator: LruSimulator
    ) -> PolicyNode | None:
        """If the credit is low, return the next LRU-expired entry unless LRU-only or recent."""
        candidates, entry_count = simulator.lru_expired_entries, len(self.residents)
        if not (candidates and learning.miss_credit.is_low(entry_count, learning.mean_cost)):
            return None
        node = next(iter(candidates.values()))
        candidates.move_to_end(node.hash)
        recent_count = int(MIN_PROTECTED_FRACTION * entry_count)
        # The scan takes `recent_count` steps, so it runs at most once per half as many ticks.
        is_scan_due = self.now >= learning.recent_computed_at + recent_count / 2
        if node.last_access >= learning.recent_from_tick and is_scan_due:
            boundary = next(islice(reversed(self._queues.protected), recent_count, None), None)
            learning.recent_from_tick = boundary.last_access + 1 if boundary else 0
            learning.recent_computed_at = self.now
        is_recent = node.last_access >= learning.recent_from_tick
        return None if is_recent or node.insert_reason else node

    # Copies of the cache

    def export_state(self) -> PolicySnapshot | None:
        if not (learning := self._learning):
            return None
        credit, entry_count = learning.miss_credit, len(self.residents)
        probation_count = entry_count - len(self._queues.protected)
        if learning.lru_simulator:
            lru_exclusive_count = learning.lru_simulator.count_non_resident()
        else:
            ghost_count = sum(
                credit.lru_may_contain(self._get_last_access(ghost))
                for ghost in learning.history
                if ghost.frequency and not ghost.advisers.lru
            )
            # For each key that only LRU contains, this cache has an entry in probation.
            lru_exclusive_count = min(probation_count, ghost_count)
        balance = credit.export_balance(probation_count, lru_exclusive_count, learning.mean_cost)
        return PolicySnapshot(
            log_weights=tuple(self._learner.weights.logs),
            ghost_hits=self._learner.ghost_hits,
            miss_credit=balance,
            reserved_credit=min(credit.reserved_credit + lru_exclusive_count, float(entry_count)),
        )

    def import_state(self, frequencies: Sequence[int], snapshot: PolicySnapshot | None) -> None:
        if len(frequencies) == len(self.residents) == len(self._queues.protected):
            for node, frequency in zip(self.residents, frequencies, strict=True):
                node.frequency = min(max(frequency, 1), MAX_FREQUENCY)
        if snapshot is None:
            return
        if snapshot.log_weights:
            self._learner.import_state(snapshot.log_weights, snapshot.ghost_hits)
        if snapshot.miss_credit is not None and self.maxsize != math.inf:
            learning = self._learning or LearningState(self.now, self._queues.protected_size)
            self._learning = learning
            learning.miss_credit.import_balance(
                snapshot.miss_credit, snapshot.reserved_credit, learning.mean_cost, self.now
            )

    # Insertion

    def prepare_insert(self, node: PolicyNode) -> None:
        if not (learning := self._learning):
            return
        credit = learning.miss_credit
        was_missed = node.insert_reason is not _DIRECT_WRITE
        is_extra_miss = is_lru_hit = False
        if ghost := learning.history.find_ghost(node.hash):
            last_access = self._get_last_access(ghost)
            if not ghost.feedback_applied and was_missed:
                self._record_ghost_hit(learning, ghost)
            elif not ghost.feedback_applied and ghost.was_evicted:
                credit.remove_from_epoch(last_access, ghost.size)
            is_extra_miss = self._is_extra_miss(learning, ghost, last_access)
            is_lru_hit = self._is_estimated_lru_hit(learning, ghost, last_access)
            if ghost.was_evicted:
                learning.curve_estimator.adjust_size(last_access, -node.size)
            ticks = self.now + 1 - last_access
            node.frequency = self._compute_next_frequency(ghost.frequency, ticks)
            ghost.frequency = 0  # retires the ghost
        if was_missed and not is_extra_miss and not learning.lru_simulator:
            credit.refill(_clamp_cost(node.cost), len(self.residents), learning.mean_cost)
        if not is_lru_hit:  # LRU would have had to insert the key too
            learning.curve_estimator.inserted_size += node.size

    def _compute_next_frequency(self, frequency: int, ticks: int) -> int:
        """Return the frequency after an access that comes `ticks` after the previous one."""
        is_new_burst = ticks * BURST_DIVISOR > len(self.residents)
        return frequency + (is_new_burst and frequency < MAX_FREQUENCY)

    def _start_learning_if_due(self, size: float) -> LearningState | None:
        """Allocate the learning state if the cache needs it once an entry of `size` is added."""
        entry_count, currsize = len(self.residents) + 1, self._queues.protected_size
        is_large = entry_count > MAX_ENTRIES_WITHOUT_LEARNING or currsize + size > self.maxsize / 4
        if is_large and entry_count >= MIN_ENTRIES_TO_LEARN and self.maxsize != math.inf:
            self._learning = LearningState(self.now, currsize)
        return self._learning

    def admit_entry(self, node: PolicyNode, is_new_key: bool = True) -> None:
        learning = self._learning or self._start_learning_if_due(node.size)
        if is_new_key:
            self.now += 1
            if learning:
                learning.hit_density.insert_count += 1
                if learning.hit_density.insert_count % RESIDENCY_SAMPLE_INTERVAL == 0:
                    self._sample_residency(learning)
        node.last_access = self.now
        append_resident(self.residents, node)
        if self._is_weighted or node.size != 1.0 or node.cost != 1.0:
            self._record_size_and_cost(node)
        self._queues.add(node)
        if learning:
            learning.curve_estimator.record_insert(
                node.size, self.now, self.maxsize, learning.mean_size
            )

    def record_overwrite(self, node: PolicyNode) -> int:
        self.now += 1
        ticks = self.now - node.last_access
        if learning := self._learning:
            learning.hit_density.record_reuse(node.frequency, ticks)
            self._uncount_entry(learning, node)
        return self._compute_next_frequency(node.frequency, ticks)

    def _sample_residency(self, learning: LearningState) -> None:
        """Attribute all residency since the last sample to one random entry or ghost."""
        entry_count, now = len(self.residents), self.now
        population = entry_count + learning.history.count
        residency = float(population) * (now - learning.last_sample_tick)
        learning.last_sample_tick = now
        index = self._random.next_below(population)
        if index < entry_count:
            node = self.residents[index]
            learning.hit_density.add_residency(node.frequency, now - node.last_access, residency)
        elif population and (ghost := learning.history.get_ghost(index - entry_count)).frequency:
            ticks = (now - ghost.last_access) & TICK_MASK
            learning.hit_density.add_residency(ghost.frequency, ticks, residency)

    def update_weight(self, node: PolicyNode, size_change: float) -> None:
        if self._is_weighted or node.size != 1 or node.cost != 1:
            self._record_size_and_cost(node)
        if node.is_protected:
            self._queues.protected_size += size_change
        if learning := self._learning:
            learning.curve_estimator.adjust_size(node.last_access, size_change)
            if not node.is_protected:
                learning.miss_credit.remove_from_epoch(node.last_access, -size_change)

    def _record_size_and_cost(self, node: PolicyNode) -> None:
        """Update the mean size and cost. The first call resets the learner for weighted entries."""
        if not self._is_weighted:
            self._is_weighted = True
            self._learner = Learner(is_weighted=True)
        if learning := self._learning:
            learning.last_nonzero_size = node.size or learning.last_nonzero_size
            count = learning.mean_sample_count = min(learning.mean_sample_count + 1, MEAN_WINDOW)
            learning.mean_size += (node.size - learning.mean_size) / count
            step = (_clamp_cost(node.cost) - learning.mean_cost) / count
            learning.mean_cost = max(learning.mean_cost + step, MIN_COST)
        if node.size == 0:  # see `LearningState.compute_cost_per_size`
            size = learning.last_nonzero_size if learning else self.maxsize
            node.cost_per_size = compute_cost_per_size(node.cost, size)

    # Removal

    def record_removal(self, node: PolicyNode) -> None:
        """Leave a ghost that penalizes no expert and is never an extra miss."""
        if not (learning := self._learning):
            return
        self._uncount_entry(learning, node)
        history = learning.history
        if not history.count:  # before the first eviction, frequencies do not justify the memory
            return
        # The limit falls with the number of entries, which must not truncate the history here.
        limit = max(self._get_history_limit(), history.count)
        if self.has_lru_simulator or history.removal_count < MAX_REMOVAL_GHOST_FRACTION * limit:
            ghost = RemovalGhost(
                hash=node.hash,
                frequency=node.frequency,
                last_access=node.last_access,
                evicted_at=self.now,
                advisers=_ALL_EXPERTS,
                probability=0,
                size=1.0,
                cost=1.0,
            )
            history.add(ghost, limit, learning.curve_estimator.eviction_ages[-1])

    def _uncount_entry(self, learning: LearningState, node: PolicyNode) -> None:
        """Remove `node` from both kinds of epochs, because LRU would have removed it too."""
        learning.curve_estimator.adjust_size(node.last_access, -node.size)
        if not node.is_protected:
            learning.miss_credit.remove_from_epoch(node.last_access, node.size)

    def resize(self, maxsize: float) -> None:
        if learning := self._learning:
            learning.curve_estimator.record_resize(self.now, self.maxsize, learning.mean_size)
        self.maxsize = maxsize

    def trim_history(self) -> None:
        self.stop_lru_simulator()
        if self._learning:
            self._learning.history.truncate(self._get_history_limit())

    def reset_counts(self) -> None:
        if learning := self._learning:
            learning.curve_estimator = CurveEstimator(self.now, 0)

    def remove_entry(self, node: PolicyNode) -> None:
        self._queues.remove(node)
        remove_resident(self.residents, node)
        if (learning := self._learning) and learning.lru_simulator:
            learning.lru_simulator.record_resident_removal(node.hash)
            if node.last_access >= learning.recent_from_tick:
                learning.recent_from_tick = 0

    def clear(self) -> None:
        self.residents = []
        self._queues = Queues()
        self.stop_lru_simulator()
        if learning := self._learning:
            learning.lru_expert, learning.reuse_expert = LruExpert(), ReuseExpert()
            learning.history = History()
            learning.miss_credit.clear_epochs()
            learning.curve_estimator.clear(self.now, 0)


def _clamp_cost(cost: float) -> float:
    return MIN_COST if cost < MIN_COST else MAX_WEIGHT if cost > MAX_WEIGHT else cost


def _compute_deadline(time: float, seconds: float) -> float:
    """Return `time + seconds`. `time` is minus infinity if the timer was not read."""
    return seconds if seconds == math.inf else time + seconds
