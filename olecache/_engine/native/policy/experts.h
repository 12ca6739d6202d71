/* The three experts, each of which proposes a victim. Mirrors `policies/_adaptive/experts.py`. */
#ifndef OLECACHE_EXPERTS_H
#define OLECACHE_EXPERTS_H

#include "policy/hit_density.h"

enum { LRU, LFU, REUSE, EXPERT_COUNT };

#define ALL_EXPERTS ((1 << EXPERT_COUNT) - 1)

#define MAX_ADVICE_REUSES 8

/* Where the experts found their previous victims. Scanning every queue is slow, and the result
 * rarely changes between evictions. All zeros is the empty state. */
typedef struct {
    uint64_t oldest_tick;
    unsigned oldest_list;
    unsigned queue; /* this field and the following belong to the reuse expert */
    unsigned reuses_left;
    bool is_mru_end;
    double min_hit_density;
} AdviceCache;

/* Return the least recently used entry, which stays the same until it is accessed or removed. */
INLINE Slot
get_lru_advice(AdviceCache *advice_cache, Queues *queues, const Entry *entries)
{
    Slot advice = queues->oldest[advice_cache->oldest_list];
    if (advice != NO_SLOT && entries[advice].last_access == advice_cache->oldest_tick) {
        return advice;
    }
    unsigned list = LRU_ONLY_LIST;
    uint64_t oldest_tick = queues->oldest[LRU_ONLY_LIST] == NO_SLOT
                               ? UINT64_MAX
                               : entries[queues->oldest[LRU_ONLY_LIST]].last_access;
    for (unsigned nonempty = queues_get_nonempty_mask(queues); nonempty; nonempty &= nonempty - 1) {
        uint64_t tick = entries[queues->oldest[find_lowest_bit(nonempty)]].last_access;
        list = tick < oldest_tick ? find_lowest_bit(nonempty) : list;
        oldest_tick = tick < oldest_tick ? tick : oldest_tick;
    }
    advice_cache->oldest_list = list;
    advice_cache->oldest_tick = oldest_tick;
    return queues->oldest[oldest_tick == UINT64_MAX ? PROTECTED_LIST : list];
}

/* Return the newest entry of the lowest frequency class. Keeping the older entries resists scans
 * and loops. */
INLINE Slot
get_lfu_advice(const Queues *queues, unsigned lowest_class)
{
    return queues->newest[lowest_class];
}

typedef struct {
    Slot slot;
    double hit_density;
} Candidate;

INLINE double
get_hit_density(const HashTable *table, const HitDensityModel *model, uint64_t now, Slot slot)
{
    const Entry *entry = &table->entries[slot];
    double hit_density = model->hit_densities[get_frequency_class(entry->frequency)]
                                             [get_age_class(now - entry->last_access)];
    return table->extras ? hit_density * table->extras[slot].cost_per_size : hit_density;
}

/* Replace `*best` if the entry at `slot` has a lower hit density. `penalty` is 0, or infinity to
 * exclude the entry. */
INLINE void
compare_candidate(Candidate *best, const HashTable *table, const HitDensityModel *model,
                  uint64_t now, Slot slot, double penalty)
{
    double hit_density = get_hit_density(table, model, now, slot) + penalty;
    /* Branchless, because a branch here would be unpredictable. */
    Slot is_less = 0 - (Slot)(hit_density < best->hit_density);
    best->slot ^= (best->slot ^ slot) & is_less;
    best->hit_density = hit_density < best->hit_density ? hit_density : best->hit_density;
}

/* Return the candidate with the lowest hit density. The candidates are both ends of every probation
 * queue, the LRU expert's victim `oldest`, and the probation entries among the `sample_size` slots
 * from `sample_start`. Without a sample, the previous queue end is reused while its hit density is
 * no higher than the previous minimum. */
INLINE Slot
get_reuse_advice(AdviceCache *advice_cache, Queues *queues, const HashTable *table,
                 const HitDensityModel *model, uint64_t now, Slot oldest, Slot sample_start,
                 uint32_t sample_size)
{
    if (!sample_size && advice_cache->reuses_left) {
        Slot slot =
            (advice_cache->is_mru_end ? queues->newest : queues->oldest)[advice_cache->queue];
        advice_cache->reuses_left--;
        if (slot != NO_SLOT &&
            get_hit_density(table, model, now, slot) <= advice_cache->min_hit_density) {
            return slot;
        }
    }
    static const double penalties[] = {0, INFINITY};
    Candidate best = {oldest, INFINITY};
    if (is_lru_only(&table->entries[oldest])) {
        compare_candidate(&best, table, model, now, oldest, 0);
    }
    for (unsigned nonempty = queues_get_nonempty_mask(queues); nonempty; nonempty &= nonempty - 1) {
        compare_candidate(&best, table, model, now, queues->oldest[find_lowest_bit(nonempty)], 0);
        compare_candidate(&best, table, model, now, queues->newest[find_lowest_bit(nonempty)], 0);
    }
    for (Slot slot = sample_start; slot < sample_start + sample_size; slot++) {
        const Entry *entry = &table->entries[slot];
        compare_candidate(&best, table, model, now, slot,
                          penalties[entry->is_protected || is_lru_only(entry)]);
    }
    const Entry *entry = &table->entries[best.slot];
    advice_cache->queue = get_frequency_class(entry->frequency);
    advice_cache->is_mru_end = best.slot != queues->oldest[advice_cache->queue];
    advice_cache->min_hit_density = best.hit_density;
    advice_cache->reuses_left = is_lru_only(entry) ? 0 : MAX_ADVICE_REUSES - 1;
    return best.slot;
}

#endif
