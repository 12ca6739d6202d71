"""Estimates LRU's hits at several capacities, for `lru_hits` and `lru_curve`.

Ticks are divided into epochs. Each epoch records the total size of the keys that were last accessed
in it, resident or not. A key's *stack distance* is the size of all keys accessed since: the sum
over the later epochs plus a part of its own. An LRU cache contains the key if that distance is
within its capacity. The method is that of MIMIR (Saemundsson et al., 2014).

A request only increments counters in its key's epoch. Sizes and distances are updated when an epoch
closes. A loop accesses the oldest keys of each epoch first, and two measures correct for that bias:

- Each epoch tracks the mean tick of its remaining keys, and assumes that they are distributed
  uniformly around it.
- For capacities other than `maxsize`, each close computes the *eviction age*: the age of the key
  that LRU would evict next. Until the next close, a request within that age is an LRU hit.

The estimate does not affect the choice of victims, except that the largest eviction age limits
which ghosts the history samples.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate
from operator import neg

from olecache.policies._base import CURVE_SCALES, PolicyNode

#: At this count, the two adjacent epochs whose merge loses the least precision are merged.
MAX_EPOCHS = 32
#: Epochs beyond a stack distance of this many times `maxsize` are merged.
MAX_DISTANCE_SCALE = 4.5
#: An epoch lasts K / 8 ticks for K entries. In a small cache it is extended to `SHORT_EPOCH_TICKS`
#: or K / 4, whichever is shorter.
SHORT_EPOCH_TICKS = 32
MAX_EPOCH_TICKS = 1048576.0
#: The histogram samples one hit per stride, with the stride as its weight. The stride grows by one
#: per `HITS_PER_STRIDE_STEP` hits, up to a prime that is unlikely to alias with a loop.
HITS_PER_STRIDE_STEP = 4096
MAX_SAMPLE_STRIDE = 127
#: The eviction age of a capacity that holds every key seen so far.
UNBOUNDED_AGE = 2**62


class CurveEstimator:
    __slots__ = (
        "_centers",
        "_ends",
        "_horizon_tick",
        "_latest_early_eviction",
        "_next_sample",
        "_stack_distances",
        "distance_histogram",
        "epoch_end_tick",
        "eviction_ages",
        "hits_over_lru",
        "inserted_size",
        "observed_hits",
        "requests",
        "sizes",
        "starts",
        "tick_sums",
        "uncertain_before_tick",
    )

    def __init__(self, now: int, size: float) -> None:
        #: Item i counts the requests whose age exceeded exactly i of the `eviction_ages`.
        self.distance_histogram = [0] * (len(CURVE_SCALES) + 1)
        #: The hits that LRU would have missed, minus the misses that LRU would have hit.
        self.hits_over_lru = 0
        self.observed_hits = self._next_sample = 0
        self.clear(now, size)

    def clear(self, now: int, size: float) -> None:
        """Restart with one epoch that holds `size`. The hit counts are kept."""
        # Parallel lists with one item per epoch, oldest first. The last epoch is open.
        self.starts, self._ends, self.sizes, self.requests = [now], [0], [size], [0]
        #: Per epoch: the sum of the requested keys' last access ticks, and the mean offset of the
        #: remaining keys from the epoch's start.
        self.tick_sums, self._centers = [0], [0.0]
        #: The stack distance at the start of each epoch, followed by 0.
        self._stack_distances = [0.0, 0.0]
        #: For each of `CURVE_SCALES`, the age in ticks at which an LRU of that capacity evicts.
        self.eviction_ages = [UNBOUNDED_AGE] * len(CURVE_SCALES)
        self.epoch_end_tick = 0
        #: The size that LRU has inserted since the last close, which adds to every stack distance.
        self.inserted_size = 0.0
        #: LRU certainly contains every resident that was accessed at this tick or later.
        self.uncertain_before_tick = self._horizon_tick = self._latest_early_eviction = 0

    def _find_epoch(self, last_access: int) -> int:
        return bisect_right(self.starts, last_access, 1) - 1

    def _find_first_epoch_within(self, distance: float) -> int:
        """Return the oldest epoch whose keys all have a stack distance of at most `distance`."""
        return bisect_left(self._stack_distances, -distance, key=neg)

    def record_hits(
        self,
        hits: Sequence[tuple[PolicyNode, int]],
        now: int,
        maxsize: float,
        mean_size: float,
    ) -> None:
        """Record hits on consecutive ticks, starting at `now + 1`.

        Each hit is a node and the tick of its previous access.
        """
        starts, requests, tick_sums = self.starts, self.requests, self.tick_sums
        hit_count_offset = self.observed_hits - now
        self.observed_hits += len(hits)
        sample_at = self._next_sample - hit_count_offset
        epoch_end_tick = 0 if self.inserted_size > maxsize / 4 else self.epoch_end_tick
        for node, last_access in hits:
            now += 1
            epoch = bisect_right(starts, last_access, 1) - 1
            requests[epoch] += 1
            tick_sums[epoch] += last_access
            if now >= sample_at:
                observed_hits = now + hit_count_offset
                stride = min(observed_hits // HITS_PER_STRIDE_STEP + 1, MAX_SAMPLE_STRIDE)
                bucket = bisect_left(self.eviction_ages, now - last_access)
                self.distance_histogram[bucket] += stride
                self._next_sample, sample_at = observed_hits + stride, now + stride
            if node.size != 1.0:  # `requests` accounts for a size of 1
                self.sizes[epoch] -= node.size - 1
                self.sizes[-1] += node.size - 1
            is_uncertain = last_access < self.uncertain_before_tick
            if is_uncertain and not self.lru_contains(last_access, maxsize):
                self.inserted_size += node.size
                self.hits_over_lru += 1
                epoch_end_tick = 0 if self.inserted_size > maxsize / 4 else epoch_end_tick
            if now >= epoch_end_tick:
                self.close_epoch(now, maxsize, mean_size)
                requests, tick_sums = self.requests, self.tick_sums
                epoch_end_tick = self.epoch_end_tick

    def record_miss(self, last_access: int, age: int, weight: int) -> None:
        """Record a miss on a ghost that represents `weight` ghosts."""
        epoch = self._find_epoch(last_access)
        self.requests[epoch] += 1
        self.tick_sums[epoch] += last_access
        self.distance_histogram[bisect_left(self.eviction_ages, age)] += weight
        self.sizes[epoch] += 1  # the key changes epoch only when it is stored
        self.sizes[-1] -= 1

    def adjust_size(self, last_access: int, size_change: float) -> None:
        """Add `size_change` to the epoch that contains the tick `last_access`."""
        self.sizes[self._find_epoch(last_access)] += size_change

    def record_insert(self, size: float, now: int, maxsize: float, mean_size: float) -> None:
        """Add a stored entry to the open epoch, and close that if it is due."""
        self.sizes[-1] += size
        if now >= self.epoch_end_tick or self.inserted_size > maxsize / 4:
            self.close_epoch(now, maxsize, mean_size)

    def lru_contains(self, last_access: int, maxsize: float) -> bool:
        """Estimate whether an LRU cache of `maxsize` contains a key with this last access."""
        epoch = self._find_epoch(last_access)
        if epoch == len(self.starts) - 1:
            return True
        far, near = self._stack_distances[epoch], self._stack_distances[epoch + 1]
        if near + self.inserted_size > maxsize:  # LRU has evicted the whole epoch
            return False
        end, width = self._get_key_span(epoch)
        fraction = (end - (last_access - self.starts[epoch])) / width
        newer_fraction = 0.0 if fraction < 0.0 else 1.0 if fraction > 1.0 else fraction
        return near + (far - near) * newer_fraction + self.inserted_size <= maxsize

    def record_resize(self, now: int, old_maxsize: float, mean_size: float) -> None:
        self.close_epoch(now, old_maxsize, mean_size)
        self.epoch_end_tick = 0

    def _get_key_span(self, epoch: int) -> tuple[float, float]:
        """Return the end offset and the width of the ticks that a closed epoch's keys occupy."""
        length, center = self._ends[epoch] - self.starts[epoch], self._centers[epoch]
        if center < 0.5:
            center = 0.5
        if center > length - 0.5:
            center = length - 0.5
        half_width = center if center < length - center else length - center
        return center + half_width, 2.0 * half_width

    def record_early_eviction(self, last_access: int) -> None:
        """Record that an entry was evicted before less recently used ones."""
        if last_access > self._latest_early_eviction:
            self._latest_early_eviction = last_access
            horizon = self._horizon_tick
            self.uncertain_before_tick = last_access if last_access < horizon else horizon

    def get_lru_hits(self) -> tuple[float, ...]:
        """Return LRU's estimated hits at each of `CURVE_SCALES`."""
        return tuple(accumulate(self.distance_histogram[:-1]))

    def close_epoch(self, now: int, maxsize: float, mean_size: float) -> None:
        """End the open epoch at the tick `now`, and open the next."""
        self._ends[-1] = max(now, self.starts[-1]) + 1
        self._update_stack_distances(mean_size)
        self._update_eviction_ages(now, maxsize)
        if redundant_epoch := self._select_epoch_to_merge(maxsize):
            self._merge_epoch(redundant_epoch)
        self.starts.append(now + 1)
        self._ends.append(0)
        self.sizes.append(0.0)
        self._centers.append(0.0)
        self._stack_distances.append(0.0)
        self.requests, self.tick_sums = [0] * len(self.starts), [0] * len(self.starts)
        self.inserted_size = 0.0
        # Until the next close, insertions add at most `maxsize / 4` to any stack distance.
        first_certain_epoch = self._find_first_epoch_within(0.75 * maxsize)
        self._horizon_tick = self.starts[first_certain_epoch] if first_certain_epoch else 0
        self.uncertain_before_tick = min(self._horizon_tick, self._latest_early_eviction)
        entry_count = maxsize / mean_size if mean_size > 0 else math.inf
        period = max(entry_count / 8, min(entry_count / 4, SHORT_EPOCH_TICKS))
        self.epoch_end_tick = now + int(min(max(period, 1), MAX_EPOCH_TICKS))

    def _update_stack_distances(self, mean_size: float) -> None:
        """Apply the requests since the last close to the sizes, centers and distances."""
        sizes, centers, distances = self.sizes, self._centers, self._stack_distances
        last = len(sizes) - 1
        sizes[last] += sum(self.requests)  # each request moved a size of 1 to the open epoch
        centers[last] = (self._ends[last] - self.starts[last]) / 2
        distance = 0.0
        for epoch in range(last, -1, -1):
            size = sizes[epoch]
            if requests := self.requests[epoch]:
                size = sizes[epoch] = size - requests
                if size > 0.0:
                    offset_sum = self.tick_sums[epoch] - requests * self.starts[epoch]
                    center_shift = requests * (centers[epoch] - 0.5) - offset_sum
                    centers[epoch] += center_shift * mean_size / size
            if size < 0.0:
                size = sizes[epoch] = 0.0
            distances[epoch] = distance = distance + size

    def _update_eviction_ages(self, now: int, maxsize: float) -> None:
        distances = self._stack_distances
        for index, scale in enumerate(CURVE_SCALES):
            capacity = scale * maxsize
            epoch = self._find_first_epoch_within(capacity) - 1
            self.eviction_ages[index] = UNBOUNDED_AGE
            if epoch >= 0:
                end, width = self._get_key_span(epoch)
                far, near = distances[epoch], distances[epoch + 1]
                offset = end - width * (capacity - near) / (far - near)
                self.eviction_ages[index] = now + 1 - self.starts[epoch] - int(offset + 0.5)

    def _select_epoch_to_merge(self, maxsize: float) -> int:
        """Return the index of the epoch to merge into its predecessor, or 0 for none."""
        sizes, distances = self.sizes, self._stack_distances
        if len(sizes) > 2 and distances[2] > MAX_DISTANCE_SCALE * maxsize:
            return 1
        if len(sizes) > 1 and 0.0 in sizes:
            return sizes.index(0.0) or 1

        if len(sizes) < MAX_EPOCHS:
            return 0
        merge_errors = []
        for far, near in zip(distances, distances[2:], strict=False):
            scale = maxsize + 4.0 * (near - maxsize) if near > maxsize else maxsize
            merge_errors.append((far - near) / scale if scale else math.inf)
        return 1 + merge_errors.index(min(merge_errors))

    def _merge_epoch(self, epoch: int) -> None:
        sizes, centers, previous = self.sizes, self._centers, epoch - 1
        if sizes[previous] == 0:
            self.starts[previous], centers[previous] = self.starts[epoch], centers[epoch]
        elif sizes[epoch] != 0:
            gap = self.starts[epoch] - self.starts[previous] + centers[epoch] - centers[previous]
            centers[previous] += gap * sizes[epoch] / (sizes[previous] + sizes[epoch])
        if sizes[epoch] != 0 or sizes[previous] == 0:
            self._ends[previous] = self._ends[epoch]
        sizes[previous] += sizes[epoch]
        for column in self.starts, self._ends, sizes, centers, self._stack_distances:
            del column[epoch]
