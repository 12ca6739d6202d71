/* The adaptive eviction policy, and plain LRU, which uses only the protected list.
 *
 * This mirrors `policies/_adaptive/policy.py` bit for bit: the same random draws, and the same
 * floating-point operations in the same order. Time is in ticks, one per hit or write.
 *
 *   - A hit or an insertion puts the entry at the MRU end of the protected list (queues.h).
 *   - An eviction first demotes the oldest protected entries to probation, as many as the miss
 *     credit allows (miss_credit.h). Three experts each propose a victim (experts.h), the learner
 *     samples one expert by weight (learner.h), and the victim leaves a ghost (history.h).
 *   - A miss on a ghost penalizes the experts that proposed that victim. If LRU may have hit, it
 *     also reduces the miss credit. With no credit, nothing is demoted and the policy is LRU.
 *   - An entry that expires or is deleted also leaves a ghost, so that it keeps its frequency.
 *
 * To insert a key, the store calls `policy_prepare_insert`, then `policy_evict_victim` and
 * `policy_remove_entry` until the entry fits, and finally `policy_admit_entry`.
 * `policy_replace_victim` combines these steps for the fast path of a miss.
 *
 * The lists link the table's entries by slot, so the store calls `policy_update_slot` when a
 * removal moves an entry. The caller holds the store's lock. No function here dereferences a value,
 * compares keys or runs user code. */
#ifndef OLECACHE_POLICY_H
#define OLECACHE_POLICY_H

#include "policy/learner.h"
#include "policy/pending_misses.h"
#include "policy/curve_estimator.h"
#include "policy/miss_credit.h"
#include "policy/lru_simulator.h"

#define MIN_ENTRIES_TO_LEARN 8
#define MAX_ENTRIES_WITHOUT_LEARNING 32
#define BURST_DIVISOR 20

/* Hits are buffered until the curve estimator or the hit density model is next read. In a batch,
 * the CPU overlaps the epoch searches, whereas a single search would delay its caller. */
#define READ_BUFFER_SIZE 64

typedef struct {
    uint64_t last_access; /* the tick of the previous access */
    uint32_t age;         /* ticks since `last_access`, saturating */
    uint32_t frequency;
} BufferedHit;

/* The state that is allocated only once a cache can learn. */
typedef struct {
    CurveEstimator curve_estimator;
    MissCredit miss_credit;
    HitDensityModel hit_density;
    History history;
    AdviceCache advice_cache;
    /* An entry last accessed before `recent_from_tick` is not among the most recently used
     * MIN_PROTECTED_FRACTION. That bound was computed at the tick `recent_computed_at`. */
    uint64_t recent_from_tick;
    uint64_t recent_computed_at;
    uint64_t last_sample_tick; /* of `sample_residency` */
    uint64_t observed_hits;
    uint64_t next_sample_hit; /* the `observed_hits` at which to sample for the histogram */
    uint64_t next_slow_hit;   /* the `observed_hits` at which to call `policy_finish_hit` */
    size_t read_buffer_count;
    BufferedHit read_buffer[READ_BUFFER_SIZE];
    int64_t hits_over_lru; /* the cache's hits minus LRU's estimated hits */
    double mean_size;
    double mean_cost;
    double last_nonzero_size;
    uint32_t mean_sample_count;
    bool has_ghostless_hash;
    Py_hash_t ghostless_hash; /* the last miss had no ghost: saves a search on insertion */
} LearningState;

typedef struct {
    uint64_t now;                /* the current tick */
    LearningState *learning;     /* NULL until there are enough entries to learn from */
    LruSimulator *lru_simulator; /* NULL until an entry with a `ttl` requires an eviction */
    bool is_adaptive;
    bool is_weighted;  /* some entry has had a size or cost other than 1 */
    bool is_recursive; /* evict by LRU, because one wrong eviction could cause a chain of misses */
    Queues queues;
    double maxsize;
    uint64_t random_state;
    Learner learner;
    PendingMisses *pending_misses; /* NULL until a mapping has missed */
} Policy;

/* Mirrors `policies._base.EntryEvent`. */
typedef enum { ENTRY_HIT, ENTRY_INSERT, ENTRY_UPDATE, ENTRY_DELETE } EntryEvent;

/* Mirrors `policies._base.PolicySnapshot`. */
typedef struct {
    double log_weights[EXPERT_COUNT];
    uint64_t ghost_hits;
    double miss_credit;
    double reserved_credit;
    bool has_weights;
    bool has_miss_credit;
} PolicySnapshot;

void policy_start_lru_simulator(Policy *policy, const HashTable *table,
                                double (*get_ttl_deadline)(const void *, Slot),
                                const void *context);
void policy_stop_lru_simulator(Policy *policy);
void policy_update_lru_simulator(Policy *policy, uint32_t count, EntryEvent event, Py_hash_t hash,
                                 const EntryExtra *extra, double time, double idle_timeout);
PolicySnapshot policy_export_state(const Policy *policy, uint32_t count);
int policy_import_state(Policy *policy, const PolicySnapshot *snapshot);
void policy_init(Policy *policy, bool is_adaptive, uint64_t seed, uint64_t now, double maxsize);
int policy_start_learning(Policy *policy, double currsize);
void policy_prepare_hit(Policy *policy, const HashTable *table, Slot slot);
void policy_finish_hit(Policy *policy, const HashTable *table, Slot slot, uint64_t last_access);
void policy_record_miss(Policy *policy, const HashTable *table, Py_hash_t hash);
void policy_add_pending_miss(Policy *policy, Py_hash_t hash, InsertReason insert_reason);
Slot policy_peek_victim(Policy *policy, HashTable *table);
Slot policy_evict_victim(Policy *policy, HashTable *table, InsertReason insert_reason);
int policy_replace_victim(Policy *policy, HashTable *table, Entry *entry);
unsigned policy_prepare_insert(Policy *policy, const HashTable *table, Py_hash_t hash,
                               EntryExtra extra, InsertReason insert_reason);
void policy_admit_entry(Policy *policy, HashTable *table, Slot slot, unsigned frequency,
                        InsertReason insert_reason);
unsigned policy_record_overwrite(Policy *policy, const HashTable *table, Slot slot);
void policy_readmit_entry(Policy *policy, HashTable *table, Slot slot, unsigned frequency,
                          InsertReason insert_reason);
void policy_update_weight(Policy *policy, HashTable *table, Slot slot, double size_delta);
void policy_record_removal(Policy *policy, const HashTable *table, Slot slot);
void policy_resize(Policy *policy, double maxsize);
void policy_trim_history(Policy *policy, uint32_t entry_count);
void policy_reset_counts(Policy *policy);
void policy_clear(Policy *policy);
void policy_free(Policy *policy);

/* Return `now + seconds`, avoiding a NaN when `now` is minus infinity (the timer was not read). */
INLINE double
compute_deadline(double now, double seconds)
{
    return seconds == Py_HUGE_VAL ? seconds : now + seconds;
}

/* Allocate the learning state if it is needed for `entry_count` entries, the last of size `size`. A
 * small cache defers this until it is a quarter full, as the state is larger than its entries. */
INLINE int
policy_reserve_entry(Policy *policy, uint32_t entry_count, double currsize, double size)
{
    bool is_needed =
        !policy->learning && policy->is_adaptive && entry_count >= MIN_ENTRIES_TO_LEARN &&
        policy->maxsize != INFINITY &&
        (entry_count > MAX_ENTRIES_WITHOUT_LEARNING || currsize + size > policy->maxsize / 4);
    return is_needed ? policy_start_learning(policy, currsize) : 0;
}

/* Return `frequency` after an access that follows the previous one by `ticks`. A burst of accesses
 * counts once. */
INLINE unsigned
compute_next_frequency(unsigned frequency, uint64_t ticks, uint32_t entry_count)
{
    return frequency + ((frequency < MAX_FREQUENCY) & (ticks * BURST_DIVISOR > entry_count));
}

/* Move the entry at `slot` to the MRU end of the protected list, and buffer the hit. */
INLINE void
policy_record_hit(Policy *policy, const HashTable *table, Slot slot)
{
    Entry *entries = table->entries, *entry = &entries[slot];
    Queues *queues = &policy->queues;
    if (UNLIKELY(!entry->is_protected || entry->insert_reason == AFTER_CONTAINS)) {
        policy_prepare_hit(policy, table, slot);
    }
    queues_move_to_mru(queues, entries, slot);
    uint64_t now = ++policy->now, last_access = entry->last_access;
    unsigned frequency = entry->frequency;
    entry->frequency = compute_next_frequency(frequency, now - last_access, table->count);
    entry->last_access = now;
    LearningState *learning = policy->learning;
    if (learning) {
        BufferedHit *hit = &learning->read_buffer[learning->read_buffer_count++];
        *hit = (BufferedHit){last_access, (uint32_t)Py_MIN(now - last_access, UINT32_MAX - 1),
                             frequency};
        if (UNLIKELY(++learning->observed_hits >= learning->next_slow_hit ||
                     last_access < learning->curve_estimator.uncertain_before_tick ||
                     now >= learning->curve_estimator.epoch_end_tick)) {
            policy_finish_hit(policy, table, slot, last_access);
        }
    }
}

/* Update the LRU simulator, if there is one, with `event` for the entry at `slot`. */
INLINE void
policy_simulate_event(Policy *policy, EntryEvent event, const HashTable *table, Slot slot,
                      double time)
{
    if (UNLIKELY(policy->lru_simulator)) {
        const EntryExtra *extra = table->extras ? &table->extras[slot] : &DEFAULT_EXTRA;
        double idle_timeout = table->metadata ? table->metadata[slot].idle_timeout : INFINITY;
        policy_update_lru_simulator(policy, table->count, event, table->entries[slot].hash, extra,
                                    time, idle_timeout);
    }
}

/* Return why `hash` is being written, judging by the pending misses. */
INLINE InsertReason
policy_pop_insert_reason(Policy *policy, Py_hash_t hash)
{
    return policy->pending_misses ? misses_pop_insert_reason(policy->pending_misses, hash)
                                  : DIRECT_WRITE;
}

INLINE void
policy_remove_entry(Policy *policy, HashTable *table, Slot slot)
{
    const Entry *entry = &table->entries[slot];
    Queues *queues = &policy->queues;
    queues_remove(queues, table->entries, slot);
    queues->lru_only_count -= is_lru_only(entry);
    if (entry->is_protected) {
        queues->protected_size =
            --queues->protected_count ? queues->protected_size - table_get_size(table, slot) : 0;
    }
    if (UNLIKELY(policy->lru_simulator)) {
        simulator_record_resident_removal(policy->lru_simulator, entry->hash);
        if (entry->last_access >= policy->learning->recent_from_tick) {
            policy->learning->recent_from_tick = 0;
        }
    }
}

/* Relink an entry that `table_remove` has moved to `slot`. */
INLINE void
policy_update_slot(Policy *policy, Entry *entries, Slot slot)
{
    queues_relink_neighbors(&policy->queues, entries, slot, slot, slot);
}

#endif
