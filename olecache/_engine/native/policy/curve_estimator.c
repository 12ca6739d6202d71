#include "policy/curve_estimator.h"

static const double CURVE_SCALES[SCALE_COUNT] = {0.25, 0.5, 1, 2, 4};

#define MAX_DISTANCE_SCALE 4.5
#define EPOCHS_PER_CAPACITY 8
#define MIN_EPOCHS_PER_CAPACITY 4
#define SHORT_EPOCH_TICKS 32
#define MAX_EPOCH_TICKS 1048576.0
#define UNBOUNDED_AGE (INT64_C(1) << 62)

/* Reset to a single epoch of total size `size`, keeping the distance histogram. */
void
estimator_clear(CurveEstimator *estimator, uint64_t now, double size)
{
    CurveEstimator empty = {.sizes = {size}};
    memset(empty.starts, 0xFF, sizeof empty.starts);
    memcpy(empty.distance_histogram, estimator->distance_histogram,
           sizeof empty.distance_histogram);
    for (unsigned scale = 0; scale < SCALE_COUNT; scale++) {
        empty.eviction_ages[scale] = UNBOUNDED_AGE;
    }
    empty.starts[0] = now;
    *estimator = empty;
}

/* Apply the recorded requests, each of which moves a size of 1 from its epoch to the open epoch,
 * and recompute each epoch's center and stack distance. */
INLINE void
update_stack_distances(CurveEstimator *estimator, double mean_size)
{
    size_t last = estimator->open_epoch;
    int64_t moved_size = 0;
    for (size_t epoch = 0; epoch <= last; epoch++) {
        moved_size += estimator->requests[epoch];
    }
    estimator->sizes[last] += (double)moved_size;
    estimator->centers[last] =
        (double)(int64_t)(estimator->ends[last] - estimator->starts[last]) / 2;
    double distance = 0;
    for (size_t epoch = last + 1; epoch--;) {
        int64_t requests = estimator->requests[epoch];
        double size = estimator->sizes[epoch] =
            max_double(estimator->sizes[epoch] - (double)requests, 0);
        if (requests) {
            uint64_t offsets =
                estimator->tick_sums[epoch] - (uint64_t)requests * estimator->starts[epoch];
            double center_shift =
                (double)requests * (estimator->centers[epoch] - 0.5) - (double)(int64_t)offsets;
            if (size > 0) {
                estimator->centers[epoch] += center_shift * mean_size / size;
            }
            estimator->requests[epoch] = 0;
            estimator->tick_sums[epoch] = 0;
        }
        estimator->stack_distances[epoch] = distance += size;
    }
}

/* For each scale, estimate the age of the key that an LRU cache of that capacity evicts next. */
INLINE void
update_eviction_ages(CurveEstimator *estimator, uint64_t now, double maxsize)
{
    const double *distances = estimator->stack_distances;
    int epoch = (int)estimator->open_epoch;
    for (unsigned scale = 0; scale < SCALE_COUNT; scale++) {
        double capacity = CURVE_SCALES[scale] * maxsize;
        while (epoch >= 0 && distances[epoch] <= capacity) {
            epoch--;
        }
        estimator->eviction_ages[scale] = UNBOUNDED_AGE;
        if (epoch >= 0) {
            KeySpan span = estimator_get_key_span(estimator, (size_t)epoch);
            double newer_distance = distances[epoch + 1];
            double offset = span.end - span.width * (capacity - newer_distance) /
                                           (distances[epoch] - newer_distance);
            estimator->eviction_ages[scale] =
                (int64_t)(now + 1 - estimator->starts[epoch]) - (int64_t)(offset + 0.5);
        }
    }
}

void
estimator_get_lru_hits(const CurveEstimator *estimator, double *lru_hits_by_scale)
{
    uint64_t hits = 0;
    for (unsigned scale = 0; scale < SCALE_COUNT; scale++) {
        lru_hits_by_scale[scale] = (double)(hits += estimator->distance_histogram[scale]);
    }
}

/* Return the epoch that is best merged into its predecessor, or 0 if no merge is needed. */
INLINE unsigned
select_epoch_to_merge(const CurveEstimator *estimator, double maxsize)
{
    if (estimator->open_epoch > 1 && estimator->stack_distances[2] > MAX_DISTANCE_SCALE * maxsize) {
        return 1;
    }
    for (unsigned epoch = 0; estimator->open_epoch && epoch <= estimator->open_epoch; epoch++) {
        if (!(estimator->sizes[epoch] > 0)) {
            return Py_MAX(epoch, 1);
        }
    }
    if (estimator->open_epoch < MAX_ESTIMATOR_EPOCHS - 1) {
        return 0;
    }
    double merge_errors[MAX_ESTIMATOR_EPOCHS]; /* filled in a separate loop, which vectorizes */
    for (unsigned epoch = 1; epoch < MAX_ESTIMATOR_EPOCHS; epoch++) {
        double newer_distance = estimator->stack_distances[epoch + 1];
        double scale = maxsize + 4 * max_double(newer_distance - maxsize, 0);
        merge_errors[epoch] = (estimator->stack_distances[epoch - 1] - newer_distance) / scale;
    }
    unsigned best_epoch = 1;
    double min_error = merge_errors[1];
    for (unsigned epoch = 2; epoch < MAX_ESTIMATOR_EPOCHS; epoch++) {
        best_epoch = merge_errors[epoch] < min_error ? epoch : best_epoch;
        min_error = min_double(merge_errors[epoch], min_error);
    }
    return best_epoch;
}

INLINE void
merge_epoch(CurveEstimator *estimator, unsigned epoch)
{
    double *sizes = estimator->sizes, *centers = estimator->centers;
    unsigned previous = epoch - 1;
    if (sizes[previous] == 0) {
        estimator->starts[previous] = estimator->starts[epoch];
        centers[previous] = centers[epoch];
    }
    else if (sizes[epoch] != 0) {
        double gap = (double)(int64_t)(estimator->starts[epoch] - estimator->starts[previous]) +
                     centers[epoch] - centers[previous];
        centers[previous] += gap * sizes[epoch] / (sizes[previous] + sizes[epoch]);
    }
    if (sizes[epoch] != 0 || sizes[previous] == 0) {
        estimator->ends[previous] = estimator->ends[epoch];
    }
    sizes[previous] += sizes[epoch];
    size_t later_count = estimator->open_epoch-- - epoch;
    memmove(&estimator->starts[epoch], &estimator->starts[epoch + 1],
            later_count * sizeof(uint64_t));
    memmove(&estimator->ends[epoch], &estimator->ends[epoch + 1], later_count * sizeof(uint64_t));
    memmove(&sizes[epoch], &sizes[epoch + 1], later_count * sizeof(double));
    memmove(&centers[epoch], &centers[epoch + 1], later_count * sizeof(double));
    memmove(&estimator->stack_distances[epoch], &estimator->stack_distances[epoch + 1],
            (later_count + 1) * sizeof(double));
}

/* Close the open epoch at the tick `now`, and open the next. */
void
estimator_close_epoch(CurveEstimator *estimator, uint64_t now, double maxsize, double mean_size)
{
    estimator->ends[estimator->open_epoch] =
        Py_MAX(now, estimator->starts[estimator->open_epoch]) + 1;
    update_stack_distances(estimator, mean_size);
    update_eviction_ages(estimator, now, maxsize);
    unsigned epoch_to_merge = select_epoch_to_merge(estimator, maxsize);
    if (epoch_to_merge) {
        merge_epoch(estimator, epoch_to_merge);
    }
    unsigned open_epoch = ++estimator->open_epoch;
    estimator->starts[open_epoch] = now + 1;
    estimator->sizes[open_epoch] = estimator->stack_distances[open_epoch] =
        estimator->stack_distances[open_epoch + 1] = estimator->inserted_size = 0;

    /* Until the next close, insertions add at most `maxsize` / 4 to any stack distance. */
    unsigned horizon_epoch = 0;
    while (horizon_epoch < open_epoch &&
           estimator->stack_distances[horizon_epoch] > 0.75 * maxsize) {
        horizon_epoch++;
    }
    estimator->horizon_tick = horizon_epoch ? estimator->starts[horizon_epoch] : 0;
    estimator_record_early_eviction(estimator, 0);
    double entry_count = mean_size > 0 ? maxsize / mean_size : INFINITY;
    double epoch_ticks = Py_MAX(entry_count / EPOCHS_PER_CAPACITY,
                                Py_MIN(entry_count / MIN_EPOCHS_PER_CAPACITY, SHORT_EPOCH_TICKS));
    estimator->epoch_end_tick = now + (uint64_t)Py_MIN(Py_MAX(epoch_ticks, 1), MAX_EPOCH_TICKS);
}
