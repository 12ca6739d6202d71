#include "policy/history.h"

#define INITIAL_CAPACITY 16

/* Copy the ghosts to a newly allocated ring. On failure, `history` is unchanged. */
static int
rebuild_ring(History *history, uint32_t capacity, bool with_weights)
{
    /* A load factor of 1 to 2: memory matters more here than in the entry table. */
    uint32_t bucket_count = UINT32_C(1) << floor_log2(capacity);
    History rebuilt = {
        .index = {bucket_count - 1, bucket_count - 1},
        .capacity = capacity,
        .oldest_sequence = history->oldest_sequence,
        .removal_count = history->removal_count,
    };
    if (!(rebuilt.ghosts = resize_array(NULL, capacity, sizeof(Ghost))) ||
        !(rebuilt.buckets = resize_array(NULL, bucket_count, sizeof(uint32_t))) ||
        (with_weights && !(rebuilt.weights = resize_array(NULL, capacity, sizeof(Weight))))) {
        history_free(&rebuilt);
        return -1;
    }
    for (uint32_t i = 0; i < bucket_count; i++) {
        rebuilt.buckets[i] = rebuilt.oldest_sequence - 1;
    }
    for (uint32_t i = 0; i < history->count; i++) {
        const Ghost *ghost = history_get_ghost(history, i);
        history_append(&rebuilt, *ghost, history_get_weight(history, ghost));
    }
    history_free(history);
    *history = rebuilt;
    return 0;
}

/* Activate up to `max_splits` new buckets. */
void
history_split_buckets(History *history, uint32_t max_splits)
{
    BucketIndex *index = &history->index;
    for (; max_splits && index_is_growing(index); max_splits--) {
        uint32_t new_bucket = ++index->last_bucket, buddy_bucket = new_bucket & index->mask >> 1;
        uint32_t *links[] = {&history->buckets[buddy_bucket], &history->buckets[new_bucket]};
        for (uint32_t end = history->count, offset = *links[0] - history->oldest_sequence;
             offset < end;) {
            Ghost *ghost = history_get_ghost(history, offset);
            uint32_t bucket = mix_hash(ghost->hash) & index->mask;
            if (bucket != buddy_bucket && bucket != new_bucket) {
                break; /* reached through a stale sequence number */
            }
            *links[bucket == new_bucket] = history->oldest_sequence + offset;
            links[bucket == new_bucket] = &ghost->next_in_bucket;
            end = offset;
            offset = ghost->next_in_bucket - history->oldest_sequence;
        }
        *links[0] = *links[1] = history->oldest_sequence - 1;
    }
}

/* In a ring that has grown by `gap` items, move the items from `start` on to the new end. */
static void
open_ring_gap(void *ring, size_t item_size, uint32_t start, uint32_t old_capacity, uint32_t gap)
{
    char *first = (char *)ring + start * item_size;
    memmove(first + gap * item_size, first, (old_capacity - start) * item_size);
}

/* Grow a full ring in place, to at most twice its capacity. On failure, the ring is still valid. */
static int
extend_ring(History *history, uint32_t capacity)
{
    Ghost *ghosts = resize_array(history->ghosts, capacity, sizeof(Ghost));
    if (!ghosts) {
        return -1;
    }
    history->ghosts = ghosts;
    if (history->weights) {
        Weight *weights = resize_array(history->weights, capacity, sizeof(Weight));
        if (!weights) {
            return -1;
        }
        history->weights = weights;
    }
    uint32_t bucket_count = UINT32_C(1) << floor_log2(capacity);
    if (bucket_count > history->index.mask + 1) {
        history_split_buckets(history, UINT32_MAX);
        uint32_t *buckets = resize_array(history->buckets, bucket_count, sizeof(uint32_t));
        if (!buckets) {
            return -1;
        }
        history->buckets = buckets;
        history->index.mask = bucket_count - 1;
    }
    if (history->start) {
        uint32_t gap = capacity - history->capacity;
        open_ring_gap(ghosts, sizeof(Ghost), history->start, history->capacity, gap);
        if (history->weights) {
            open_ring_gap(history->weights, sizeof(Weight), history->start, history->capacity, gap);
        }
        history->start += gap;
    }
    history->capacity = capacity;
    return 0;
}

/* Grow for one more ghost, doubling the capacity up to `limit`. */
int
history_grow(History *history, uint32_t limit, bool with_weights)
{
    uint64_t count = history->count;
    uint64_t capacity = Py_MIN(Py_MAX(2 * count, INITIAL_CAPACITY), limit);
    /* `limit` tracks the entry count and may rise slowly: grow by at least 1/32 to amortize
     * copies. */
    capacity = Py_MAX(capacity, count + count / 32);
    bool has_same_arrays = count && with_weights == (history->weights != NULL);
    return has_same_arrays && count == history->capacity && count >= INITIAL_CAPACITY
               ? extend_ring(history, (uint32_t)capacity)
               : rebuild_ring(history, (uint32_t)capacity, with_weights);
}

/* Keep only the newest `limit` ghosts, and shrink the ring if possible. */
void
history_trim(History *history, uint32_t limit)
{
    for (uint32_t index = 0; index + limit < history->count; index++) {
        history->removal_count -= !history_get_ghost(history, index)->was_evicted;
    }
    history_truncate(history, limit);
    if (limit < history->capacity / 2 &&
        rebuild_ring(history, limit, history->weights != NULL) < 0) {
        ignore_memory_error();
    }
}

void
history_free(History *history)
{
    free_array(history->ghosts);
    free_array(history->weights);
    free_array(history->buckets);
    *history = (History){0};
}
