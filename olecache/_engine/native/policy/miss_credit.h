/* The miss credit, which bounds the cache's misses relative to LRU's. Mirrors
 * `policies/_adaptive/miss_credit.py`, which gives the reason for each constant.
 *
 * The credit is the number of entries that may be on probation. An extra hit (LRU would have
 * missed) adds to it, and an extra miss (LRU would have hit) subtracts from it.
 *
 * To classify a request without simulating LRU, the keys that have left the protected list are
 * counted in epochs by their last access. If uncertain, LRU is assumed to hold the key, so extra
 * misses are never undercounted and extra hits never overcounted. */
#ifndef OLECACHE_MISS_CREDIT_H
#define OLECACHE_MISS_CREDIT_H

#include "base/common.h"

#define LOW_CREDIT_FRACTION 0.2
#define MIN_INITIAL_CREDIT 1000.0
#define REFILL_RATE 0.01
#define MAX_CREDIT_EPOCHS 32

typedef struct {
    double balance;         /* in units of cost */
    double reserved_credit; /* in entries: prepaid by a copy of a cache, which has no ghosts */
    uint64_t reserved_until_tick;
    bool is_initialized;
    unsigned epoch_count;
    double total_size; /* of all epochs */
    /* Each epoch's first tick, oldest first. Unused elements hold UINT64_MAX, so that `find_epoch`
     * always takes the same five steps. */
    uint64_t starts[MAX_CREDIT_EPOCHS];
    double sizes[MAX_CREDIT_EPOCHS];
} MissCredit;

/* Return how many of `entry_count` entries may be on probation. The first call sets the balance. */
INLINE double
credit_get_probation_limit(MissCredit *credit, uint32_t entry_count, double mean_cost)
{
    if (!credit->is_initialized) {
        credit->is_initialized = true;
        credit->balance =
            max_double(LOW_CREDIT_FRACTION * entry_count, MIN_INITIAL_CREDIT) * mean_cost;
    }
    credit->balance =
        min_double(credit->balance, (entry_count - credit->reserved_credit) * mean_cost);
    return credit->balance / mean_cost;
}

INLINE void
credit_record_extra_hit(MissCredit *credit, double cost, uint32_t entry_count, double mean_cost)
{
    credit->balance =
        min_double(credit->balance + cost, (entry_count - credit->reserved_credit) * mean_cost);
}

INLINE void
credit_record_extra_miss(MissCredit *credit, double cost, double max_debt)
{
    credit->balance = max_double(credit->balance - cost, min_double(credit->balance, -max_debt));
}

INLINE bool
credit_is_low(const MissCredit *credit, uint32_t entry_count, double mean_cost)
{
    return credit->balance < LOW_CREDIT_FRACTION * entry_count * mean_cost;
}

/* On a miss that LRU also has, add a little to a low balance, so that the experts are retried. */
INLINE void
credit_refill(MissCredit *credit, double cost, uint32_t entry_count, double mean_cost)
{
    if (credit_is_low(credit, entry_count, mean_cost)) {
        credit->balance += REFILL_RATE * cost;
    }
}

/* Record that LRU holds no key last accessed before `tick`. */
INLINE void
credit_record_oldest_lru_tick(MissCredit *credit, uint64_t tick)
{
    if (tick > credit->reserved_until_tick) {
        credit->reserved_credit = 0;
    }
}

INLINE void
credit_clear_epochs(MissCredit *credit)
{
    memset(credit->starts, 0xFF, sizeof credit->starts);
    credit->epoch_count = 0;
    credit->total_size = 0;
}

static NOINLINE MAYBE_UNUSED void
credit_delete_epoch(MissCredit *credit, unsigned epoch)
{
    size_t later_count = --credit->epoch_count - epoch;
    memmove(&credit->starts[epoch], &credit->starts[epoch + 1], later_count * sizeof(uint64_t));
    memmove(&credit->sizes[epoch], &credit->sizes[epoch + 1], later_count * sizeof(double));
    credit->starts[credit->epoch_count] = UINT64_MAX;
}

static NOINLINE MAYBE_UNUSED void
credit_open_epoch(MissCredit *credit, uint64_t tick)
{
    double *sizes = credit->sizes;
    if (credit->epoch_count == MAX_CREDIT_EPOCHS) { /* merge the smallest adjacent pair */
        unsigned min_epoch = 0;
        double min_sum = sizes[0] + sizes[1];
        for (unsigned epoch = 1; epoch < MAX_CREDIT_EPOCHS - 1; epoch++) {
            double sum = sizes[epoch] + sizes[epoch + 1];
            min_epoch = sum < min_sum ? epoch : min_epoch;
            min_sum = min_double(sum, min_sum);
        }
        sizes[min_epoch] = min_sum;
        credit_delete_epoch(credit, min_epoch + 1);
    }
    credit->starts[credit->epoch_count] = tick;
    sizes[credit->epoch_count++] = 0;
}

/* Count a demoted key, which was last accessed at `tick`. */
INLINE void
credit_add_to_epoch(MissCredit *credit, uint64_t tick, double size, double maxsize)
{
    if (!credit->epoch_count ||
        credit->sizes[credit->epoch_count - 1] * MAX_CREDIT_EPOCHS >= maxsize) {
        credit_open_epoch(credit, tick);
    }
    credit->sizes[credit->epoch_count - 1] += size;
    credit->total_size += size;
}

/* Drop the oldest epoch while the protected list and the later epochs fill the cache: LRU has then
 * evicted all of its keys. */
INLINE void
credit_drop_evicted_epochs(MissCredit *credit, double protected_size, double maxsize)
{
    while (credit->epoch_count &&
           protected_size + (credit->total_size - credit->sizes[0]) >= maxsize) {
        credit->total_size = credit->epoch_count > 1 ? credit->total_size - credit->sizes[0] : 0;
        credit_delete_epoch(credit, 0);
        credit_record_oldest_lru_tick(credit, credit->epoch_count ? credit->starts[0] : 0);
    }
}

/* Whether LRU may hold a key that has left the protected list and was last accessed at `tick`. */
INLINE bool
credit_lru_may_contain(const MissCredit *credit, uint64_t tick)
{
    return credit->starts[0] <= tick;
}

/* Stop counting a demoted key, because it has been accessed again or deleted. */
INLINE void
credit_remove_from_epoch(MissCredit *credit, uint64_t tick, double size)
{
    if (credit_lru_may_contain(credit, tick)) {
        size_t epoch = find_epoch(credit->starts, tick);
        size = min_double(size, credit->sizes[epoch]);
        credit->sizes[epoch] -= size;
        credit->total_size -= size;
    }
}

#endif
