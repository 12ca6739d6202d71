/* The eviction history: a ring buffer of ghosts, oldest first, with a hash index. A ghost records
 * a removed entry without its key or value. Mirrors `policies/_adaptive/history.py`.
 *
 * Ghosts have consecutive sequence numbers, by which each bucket chains its ghosts from newest to
 * oldest. A sequence number that is no longer in the ring ends the chain, so dropping the oldest
 * ghost needs no unlinking. Sequence numbers wrap at 2**32; a stale one that appears valid again
 * leads only to ghosts with other hashes. */
#ifndef OLECACHE_HISTORY_H
#define OLECACHE_HISTORY_H

#include "base/arrays.h"
#include "base/linear_hashing.h"

typedef struct {
    Py_hash_t hash;
    uint32_t last_access; /* this and `evicted_at` are the low 32 bits of a tick */
    uint32_t evicted_at;
    uint32_t next_in_bucket;
    uint16_t probability;          /* of selecting this victim, times PROBABILITY_SCALE */
    uint16_t frequency : 10;       /* 0 once the key has been stored again */
    uint16_t advisers : 3;         /* a bit for each expert that proposed this victim */
    uint16_t was_evicted : 1;      /* as opposed to expired or deleted */
    uint16_t feedback_applied : 1; /* only the first miss on a ghost trains the policy */
    uint16_t is_sampled : 1;       /* see `history_evict_ghosts` */
} Ghost;

typedef struct {
    float size;
    float cost;
} Weight;

#define DEFAULT_WEIGHT ((Weight){1, 1})

#define PROBABILITY_SCALE 65535
/* A prime, so that sampling does not synchronize with periodic key patterns. */
#define GHOST_SAMPLE_INTERVAL 17

typedef struct {
    Ghost *ghosts;
    Weight *weights; /* parallel to `ghosts`; NULL until a ghost has a size or cost */
    uint32_t *buckets;
    BucketIndex index;
    uint32_t capacity;
    uint32_t start; /* the index in `ghosts` of the oldest ghost */
    uint32_t count;
    uint32_t oldest_sequence;
    uint32_t removal_count; /* of ghosts without `was_evicted`; the policy increments it */
} History;

int history_grow(History *history, uint32_t limit, bool with_weights);
void history_split_buckets(History *history, uint32_t max_splits);
void history_trim(History *history, uint32_t limit);
void history_free(History *history);

/* Return the ghost at offset `index` from the oldest. */
INLINE Ghost *
history_get_ghost(const History *history, uint32_t index)
{
    /* Branchless, because a branch here would be unpredictable. */
    size_t ring_index = (size_t)history->start + index;
    ring_index -= history->capacity & (0 - (size_t)(ring_index >= history->capacity));
    return &history->ghosts[ring_index];
}

INLINE void
history_truncate(History *history, uint32_t limit)
{
    if (history->count > limit) {
        uint32_t excess = history->count - limit;
        history->start = (uint32_t)(history_get_ghost(history, excess) - history->ghosts);
        history->oldest_sequence += excess;
        history->count = limit;
    }
}

/* Copies field by field: a wide load of recently written narrow fields would stall store
 * forwarding. */
INLINE void
history_append(History *history, Ghost ghost, Weight weight)
{
    uint32_t *bucket = &history->buckets[index_get_bucket(&history->index, ghost.hash)];
    Ghost *target = history_get_ghost(history, history->count);
    target->hash = ghost.hash;
    target->last_access = ghost.last_access;
    target->evicted_at = ghost.evicted_at;
    target->next_in_bucket = *bucket;
    target->probability = ghost.probability;
    target->frequency = ghost.frequency;
    target->advisers = ghost.advisers;
    target->was_evicted = ghost.was_evicted;
    target->feedback_applied = ghost.feedback_applied;
    target->is_sampled = ghost.is_sampled;
    *bucket = history->oldest_sequence + history->count++;
    if (history->weights) {
        history->weights[target - history->ghosts] = weight;
    }
}

INLINE void
history_pop_newest(History *history)
{
    const Ghost *ghost = history_get_ghost(history, --history->count);
    history->buckets[index_get_bucket(&history->index, ghost->hash)] = ghost->next_in_bucket;
}

/* Add `ghost`, keeping only the newest `limit` ghosts. On failure, `ghost` is not added. */
INLINE int
history_add(History *history, Ghost ghost, Weight weight, uint32_t limit)
{
    history_truncate(history, limit - 1);
    bool with_weights = history->weights || weight.size != 1 || weight.cost != 1;
    if (history->count == history->capacity || (with_weights && !history->weights)) {
        if (history_grow(history, limit, with_weights) < 0) {
            return -1;
        }
    }
    if (UNLIKELY(index_is_growing(&history->index))) {
        history_split_buckets(history, SPLITS_PER_INSERT);
    }
    history_append(history, ghost, weight);
    return 0;
}

/* Prefetch the bucket that `history_find_ghost` will read. */
INLINE void
history_prefetch(const History *history, Py_hash_t hash)
{
    if (history->count) {
        PREFETCH(&history->buckets[index_get_bucket(&history->index, hash)]);
    }
}

/* Return the newest ghost with `hash`, or NULL if there is none or its key was stored again. */
INLINE Ghost *
history_find_ghost(const History *history, Py_hash_t hash)
{
    if (!history->count) {
        return NULL;
    }
    uint32_t index =
        history->buckets[index_get_bucket(&history->index, hash)] - history->oldest_sequence;
    for (uint32_t end = history->count; index < end;) {
        Ghost *ghost = history_get_ghost(history, index);
        if (ghost->hash == hash) {
            return ghost->frequency ? ghost : NULL;
        }
        end = index;
        index = ghost->next_in_bucket - history->oldest_sequence;
    }
    return NULL;
}

INLINE Weight
history_get_weight(const History *history, const Ghost *ghost)
{
    return history->weights ? history->weights[ghost - history->ghosts] : DEFAULT_WEIGHT;
}

/* Drop the oldest ghosts until one more fits under `limit`. One in GHOST_SAMPLE_INTERVAL is
 * appended again, once, if its age is at most `max_age` ticks. These sampled ghosts let the curve
 * estimator count LRU's hits at capacities beyond the history's range. */
INLINE void
history_evict_ghosts(History *history, uint32_t limit, uint64_t now, int64_t max_age)
{
    while (history->count >= limit) {
        const Ghost *oldest = &history->ghosts[history->start];
        bool is_selected = history->oldest_sequence++ % GHOST_SAMPLE_INTERVAL == 0;
        history->start = history->start + 1 == history->capacity ? 0 : history->start + 1;
        history->count--;
        history->removal_count -= !oldest->was_evicted;
        if (UNLIKELY(is_selected) && oldest->frequency && oldest->was_evicted &&
            !oldest->is_sampled && (uint32_t)(now - oldest->last_access) <= max_age) {
            Ghost sampled_ghost = *oldest;
            sampled_ghost.is_sampled = true;
            history_append(history, sampled_ghost, history_get_weight(history, oldest));
        }
    }
}

#endif
