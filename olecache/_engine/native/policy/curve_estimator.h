/* Estimates LRU's hits at several capacities, for the statistics. Mirrors
 * `policies/_adaptive/curve_estimator.py`.
 *
 * Ticks are grouped into epochs, and each epoch holds the total size of the keys last accessed in
 * it, resident or not. A key's stack distance is the total size accessed since its last access. An
 * LRU cache holds the key if that distance is within its capacity. */
#ifndef OLECACHE_CURVE_ESTIMATOR_H
#define OLECACHE_CURVE_ESTIMATOR_H

#include "base/common.h"

#define MAX_ESTIMATOR_EPOCHS 32
#define SCALE_COUNT 5

typedef struct {
    uint64_t epoch_end_tick;            /* when the open epoch is due to close */
    uint64_t uncertain_before_tick;     /* LRU certainly holds an entry accessed since this tick */
    int64_t eviction_ages[SCALE_COUNT]; /* in ticks, for each multiple of `maxsize` */
    uint64_t distance_histogram[SCALE_COUNT + 1]; /* requests, by eviction ages exceeded */
    uint64_t starts[MAX_ESTIMATOR_EPOCHS];    /* oldest first; UINT64_MAX after the open epoch */
    int64_t requests[MAX_ESTIMATOR_EPOCHS];   /* since the last close, by epoch of last access */
    uint64_t tick_sums[MAX_ESTIMATOR_EPOCHS]; /* of those requests' last accesses; may wrap */
    double sizes[MAX_ESTIMATOR_EPOCHS];
    double centers[MAX_ESTIMATOR_EPOCHS]; /* the mean offset of the keys from the epoch's start */
    double stack_distances[MAX_ESTIMATOR_EPOCHS + 1]; /* at the start of each epoch, then 0 */
    uint64_t ends[MAX_ESTIMATOR_EPOCHS];
    unsigned open_epoch;
    double inserted_size;  /* what LRU would have inserted since the last close */
    uint64_t horizon_tick; /* later accesses stay within `maxsize` until the next close */
    uint64_t latest_early_eviction;
} CurveEstimator;

void estimator_clear(CurveEstimator *estimator, uint64_t now, double size);
void estimator_close_epoch(CurveEstimator *estimator, uint64_t now, double maxsize,
                           double mean_size);
void estimator_get_lru_hits(const CurveEstimator *estimator, double *lru_hits_by_scale);

INLINE size_t
estimator_find_epoch(const CurveEstimator *estimator, uint64_t tick)
{
    return find_epoch(estimator->starts, tick);
}

/* Add `size_delta` to the epoch that contains `tick`. */
INLINE void
estimator_adjust_size(CurveEstimator *estimator, uint64_t tick, double size_delta)
{
    estimator->sizes[estimator_find_epoch(estimator, tick)] += size_delta;
}

INLINE void
estimator_record_request(CurveEstimator *estimator, size_t epoch, uint64_t tick)
{
    estimator->requests[epoch]++;
    estimator->tick_sums[epoch] += tick;
}

INLINE void
estimator_record_age(CurveEstimator *estimator, int64_t age, uint64_t weight)
{
    size_t bin = 0;
    for (size_t scale = 0; scale < SCALE_COUNT; scale++) {
        bin += estimator->eviction_ages[scale] < age;
    }
    estimator->distance_histogram[bin] += weight;
}

typedef struct {
    double end, width;
} KeySpan;

/* Return the interval, as offsets from the start of a closed epoch, over which its keys are assumed
 * to be uniformly distributed. */
INLINE KeySpan
estimator_get_key_span(const CurveEstimator *estimator, size_t epoch)
{
    double length = (double)(int64_t)(estimator->ends[epoch] - estimator->starts[epoch]);
    double center = min_double(max_double(estimator->centers[epoch], 0.5), length - 0.5);
    double half = min_double(center, length - center);
    return (KeySpan){center + half, 2 * half};
}

INLINE double
estimator_get_stack_distance(const CurveEstimator *estimator, size_t epoch, uint64_t tick)
{
    if (epoch == estimator->open_epoch) {
        return 0;
    }
    KeySpan span = estimator_get_key_span(estimator, epoch);
    double newer_fraction =
        (span.end - (double)(int64_t)(tick - estimator->starts[epoch])) / span.width;
    double newer_distance = estimator->stack_distances[epoch + 1];
    return newer_distance +
           (estimator->stack_distances[epoch] - newer_distance) *
               min_double(max_double(newer_fraction, 0), 1) +
           estimator->inserted_size;
}

/* Record that an entry last accessed at `tick` was evicted before older entries. */
INLINE void
estimator_record_early_eviction(CurveEstimator *estimator, uint64_t tick)
{
    estimator->latest_early_eviction = Py_MAX(estimator->latest_early_eviction, tick);
    estimator->uncertain_before_tick =
        Py_MIN(estimator->horizon_tick, estimator->latest_early_eviction);
}

#endif
