#include "policy/policy.h"

/* `policies/_adaptive/policy.py` and `curve_estimator.py` give the reason for each constant. */
#define GHOSTS_PER_ENTRY 4
#define MIN_GHOSTS 512
#define MAX_REMOVAL_GHOST_FRACTION 0.4375
#define GHOSTS_PER_ENTRY_WITH_SIMULATOR 2
#define SIMULATED_ENTRIES_PER_ENTRY 2
#define MIN_PROTECTED_FRACTION 0.02
#define CANDIDATE_SAMPLE_SIZE 32
#define MAX_DEMOTIONS_PER_EVICTION 1024
#define LRU_ONLY_DIVISOR 16
#define MEAN_WINDOW 1024
#define MAX_WEIGHT 1e30
#define MIN_COST 1e-30
#define HITS_PER_STRIDE_STEP 4096
#define MAX_SAMPLE_STRIDE 127
#define RESIDENCY_SAMPLE_INTERVAL 3
/* A smaller table fits in the CPU cache. */
#define MIN_ENTRIES_TO_PREFETCH 8192

/* The linear congruential generator of `policies/_random.py`. */
INLINE uint64_t
advance_random_state(uint64_t state)
{
    return state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
}

INLINE uint32_t
scale_random(uint64_t state, uint32_t limit)
{
    return (uint32_t)((state >> 32) * limit >> 32);
}

INLINE uint32_t
next_random_below(Policy *policy, uint32_t limit)
{
    policy->random_state = advance_random_state(policy->random_state);
    return scale_random(policy->random_state, limit);
}

INLINE double
next_random_fraction(Policy *policy)
{
    policy->random_state = advance_random_state(policy->random_state);
    return (uint32_t)(policy->random_state >> 32) / 4294967296.0;
}

INLINE uint32_t
get_history_limit(const Policy *policy, uint32_t entry_count)
{
    uint32_t ghosts_per_entry =
        policy->lru_simulator ? GHOSTS_PER_ENTRY_WITH_SIMULATOR : GHOSTS_PER_ENTRY;
    return Py_MAX(ghosts_per_entry * entry_count, MIN_GHOSTS);
}

INLINE EntryExtra
get_extra(const HashTable *table, Slot slot)
{
    return table->extras ? table->extras[slot] : DEFAULT_EXTRA;
}

/* Keep a cost positive and finite, so that the miss credit still works if every cost is 0. */
INLINE double
clamp_cost(double cost)
{
    return max_double(min_double(cost, MAX_WEIGHT), MIN_COST);
}

INLINE float
round_to_float32(double weight)
{
    return (float)Py_MIN(weight, MAX_WEIGHT);
}

/* An entry of size 0 would never be evicted, so it is ranked with the last nonzero size. */
INLINE double
get_cost_per_size(const Policy *policy, Weight weight)
{
    double size = weight.size ? weight.size : policy->learning->last_nonzero_size;
    return policy->is_weighted ? compute_cost_per_size(weight.cost, size) : 1;
}

void
policy_init(Policy *policy, bool is_adaptive, uint64_t seed, uint64_t now, double maxsize)
{
    *policy = (Policy){.is_adaptive = is_adaptive,
                       .random_state = seed * UINT64_C(0x9E3779B97F4A7C15) + 1,
                       .now = now,
                       .maxsize = maxsize};
    learner_init(&policy->learner, false);
    policy_clear(policy);
}

int
policy_start_learning(Policy *policy, double currsize)
{
    LearningState *learning = policy->learning = PyMem_Calloc(1, sizeof(LearningState));
    if (!learning) {
        PyErr_NoMemory();
        return -1;
    }
    learning->last_sample_tick = policy->now;
    learning->mean_size = learning->mean_cost = learning->last_nonzero_size = 1;
    estimator_clear(&learning->curve_estimator, policy->now, currsize);
    credit_clear_epochs(&learning->miss_credit);
    return 0;
}

static NOINLINE void
drain_read_buffer(LearningState *learning)
{
    size_t count = learning->read_buffer_count;
    uint8_t epochs[READ_BUFFER_SIZE];
    for (size_t i = 0; i < count; i++) {
        epochs[i] = (uint8_t)estimator_find_epoch(&learning->curve_estimator,
                                                  learning->read_buffer[i].last_access);
    }
    for (size_t i = 0; i < count; i++) {
        const BufferedHit *hit = &learning->read_buffer[i];
        learning->hit_density
            .reuse_counts[get_frequency_class(hit->frequency)][get_age_class(hit->age)] += 1;
        estimator_record_request(&learning->curve_estimator, epochs[i], hit->last_access);
    }
    learning->read_buffer_count = 0;
}

static NOINLINE void
close_epoch(Policy *policy, double mean_size)
{
    drain_read_buffer(policy->learning);
    estimator_close_epoch(&policy->learning->curve_estimator, policy->now, policy->maxsize,
                          mean_size);
}

INLINE void
close_epoch_if_due(Policy *policy)
{
    LearningState *learning = policy->learning;
    if (policy->now >= learning->curve_estimator.epoch_end_tick ||
        learning->curve_estimator.inserted_size > policy->maxsize / 4) {
        close_epoch(policy, learning->mean_size);
    }
}

/* The slow path before a hit. Promotes a probation entry to the protected list, crediting an extra
 * hit if LRU would have missed. Turns AFTER_CONTAINS into AFTER_MISS on the first read. */
void
policy_prepare_hit(Policy *policy, const HashTable *table, Slot slot)
{
    Queues *queues = &policy->queues;
    Entry *entry = &table->entries[slot];
    if (!entry->is_protected) {
        LearningState *learning = policy->learning;
        EntryExtra extra = get_extra(table, slot);
        credit_drop_evicted_epochs(&learning->miss_credit, queues->protected_size, policy->maxsize);
        if (credit_lru_may_contain(&learning->miss_credit, entry->last_access)) {
            credit_remove_from_epoch(&learning->miss_credit, entry->last_access, extra.size);
        }
        else if (!policy->lru_simulator) {
            credit_record_extra_hit(&learning->miss_credit, clamp_cost(extra.cost), table->count,
                                    learning->mean_cost);
        }
        queues_remove(queues, table->entries, slot);
        queues_append(queues, PROTECTED_LIST, table->entries, slot);
        queues->protected_size += extra.size;
        queues->protected_count++;
        entry->is_protected = true;
    }
    if (entry->insert_reason == AFTER_CONTAINS) {
        entry->insert_reason = AFTER_MISS;
        queues->lru_only_count--;
    }
}

/* The slow path after a hit, which updates the curve estimator and drains a full read buffer.
 * `last_access` is the tick of the entry's previous access. */
void
policy_finish_hit(Policy *policy, const HashTable *table, Slot slot, uint64_t last_access)
{
    LearningState *learning = policy->learning;
    CurveEstimator *estimator = &learning->curve_estimator;
    if (learning->observed_hits >= learning->next_sample_hit) {
        uint64_t stride =
            Py_MIN(learning->observed_hits / HITS_PER_STRIDE_STEP + 1, MAX_SAMPLE_STRIDE);
        estimator_record_age(estimator, (int64_t)(policy->now - last_access), stride);
        learning->next_sample_hit = learning->observed_hits + stride;
    }
    if (learning->read_buffer_count == READ_BUFFER_SIZE) {
        drain_read_buffer(learning);
    }
    uint64_t full_at = learning->observed_hits + READ_BUFFER_SIZE - learning->read_buffer_count;
    learning->next_slow_hit = policy->is_weighted ? 0 : Py_MIN(full_at, learning->next_sample_hit);
    EntryExtra extra = get_extra(table, slot);
    size_t epoch = last_access < estimator->uncertain_before_tick || extra.size != 1
                       ? estimator_find_epoch(estimator, last_access)
                       : 0;
    if (extra.size != 1) {
        /* The buffered hit moves a size of 1 to the open epoch, so move the rest here. */
        estimator->sizes[epoch] -= extra.size - 1;
        estimator->sizes[estimator->open_epoch] += extra.size - 1;
    }
    if (last_access < estimator->uncertain_before_tick &&
        estimator_get_stack_distance(estimator, epoch, last_access) > policy->maxsize) {
        estimator->inserted_size += extra.size;
        learning->hits_over_lru++;
    }
    close_epoch_if_due(policy);
}

/* Reconstruct the full tick from the low 32 bits that `ghost` stores. */
INLINE uint64_t
get_ghost_last_access(const Policy *policy, const Ghost *ghost)
{
    return policy->now - (uint32_t)(policy->now - ghost->last_access);
}

/* Whether LRU may still hold the key of `ghost`, erring towards true. LRU has certainly evicted a
 * victim that the LRU expert proposed. */
INLINE bool
is_extra_miss(Policy *policy, const Ghost *ghost)
{
    MissCredit *credit = &policy->learning->miss_credit;
    credit_drop_evicted_epochs(credit, policy->queues.protected_size, policy->maxsize);
    return !(ghost->advisers >> LRU & 1) &&
           credit_lru_may_contain(credit, get_ghost_last_access(policy, ghost));
}

/* The curve estimator's best estimate, for statistics, of what `is_extra_miss` overestimates. */
INLINE bool
is_estimated_lru_hit(const Policy *policy, const Ghost *ghost, size_t estimator_epoch)
{
    uint64_t last_access = get_ghost_last_access(policy, ghost);
    return !(ghost->advisers >> LRU & 1) &&
           estimator_get_stack_distance(&policy->learning->curve_estimator, estimator_epoch,
                                        last_access) <= policy->maxsize;
}

/* An entry larger than the mean displaces several entries, and is charged for all of them. */
INLINE double
compute_extra_miss_cost(const Policy *policy, uint32_t count, double size, double cost)
{
    double relative_size = size * Py_MAX(count, 1) / max_double(policy->maxsize, 1);
    return clamp_cost(cost) * max_double(relative_size, 1);
}

/* Handle a miss on a key with a ghost. Charge the miss credit if LRU may have hit. On the ghost's
 * first miss, also train the hit density model and penalize the experts that proposed it. */
INLINE void
record_ghost_hit(Policy *policy, const HashTable *table, Ghost *ghost, size_t estimator_epoch)
{
    LearningState *learning = policy->learning;
    Weight weight = history_get_weight(&learning->history, ghost);
    uint64_t last_access = get_ghost_last_access(policy, ghost);
    uint32_t count = Py_MAX(table->count, 1);
    if (is_extra_miss(policy, ghost) && !policy->lru_simulator) {
        credit_record_extra_miss(&learning->miss_credit,
                                 compute_extra_miss_cost(policy, count, weight.size, weight.cost),
                                 0);
    }
    learning->hits_over_lru -= is_estimated_lru_hit(policy, ghost, estimator_epoch);
    if (!ghost->feedback_applied) {
        ghost->feedback_applied = true;
        if (ghost->was_evicted) {
            credit_remove_from_epoch(&learning->miss_credit, last_access, weight.size);
        }
        learning->hit_density.reuse_counts[get_frequency_class(ghost->frequency)]
                                          [get_age_class(policy->now - last_access + 1)] += 1;
        learner_penalize_experts(&policy->learner, ghost, get_cost_per_size(policy, weight),
                                 policy->now, count);
    }
}

/* Record a request that missed. Only a key that has a ghost affects the policy. */
void
policy_record_miss(Policy *policy, const HashTable *table, Py_hash_t hash)
{
    LearningState *learning = policy->learning;
    if (!learning) {
        return;
    }
    Ghost *ghost = history_find_ghost(&learning->history, hash);
    learning->has_ghostless_hash = !ghost;
    learning->ghostless_hash = hash;
    if (ghost) {
        CurveEstimator *estimator = &learning->curve_estimator;
        uint64_t last_access = get_ghost_last_access(policy, ghost);
        size_t epoch = estimator_find_epoch(estimator, last_access);
        record_ghost_hit(policy, table, ghost, epoch);
        if (!ghost->was_evicted) { /* an LRU cache of any size would have missed too */
            return;
        }
        estimator_record_request(estimator, epoch, last_access);
        int64_t age = (int64_t)(policy->now - last_access) + 1;
        estimator_record_age(estimator, age, ghost->is_sampled ? GHOST_SAMPLE_INTERVAL : 1);
        /* Cancel the request's size transfer: the key changes epoch only if it is stored. */
        estimator->sizes[epoch] += 1;
        estimator->sizes[estimator->open_epoch] -= 1;
    }
}

/* Record that a write of `hash` may follow. If allocation fails, that write is a DIRECT_WRITE. */
void
policy_add_pending_miss(Policy *policy, Py_hash_t hash, InsertReason insert_reason)
{
    if (policy->pending_misses ||
        (policy->pending_misses = PyMem_Calloc(1, sizeof(PendingMisses)))) {
        misses_add(policy->pending_misses, hash, insert_reason);
    }
}

/* Demote the oldest protected entries to probation, as far as the miss credit allows. Returns false
 * if too few entries are protected, in which case the eviction must follow LRU. */
INLINE bool
demote_entries(Policy *policy, HashTable *table)
{
    Queues *queues = &policy->queues;
    MissCredit *credit = &policy->learning->miss_credit;
    double min_protected = MIN_PROTECTED_FRACTION * table->count;
    /* The incoming entry will be protected too, and is assumed to have the mean size. */
    double probation_limit =
        credit_get_probation_limit(credit, table->count, policy->learning->mean_cost);
    double maxsize = policy->maxsize, mean_size = maxsize / table->count;
    double min_protected_size =
        max_double(maxsize - (probation_limit + 1) * mean_size, MIN_PROTECTED_FRACTION * maxsize);
    if (queues->protected_count < min_protected) {
        return false;
    }
    credit_drop_evicted_epochs(credit, queues->protected_size, maxsize);
    /* The iteration limit is computed up front, so a mispredicted loop exit resolves early. */
    uint32_t min_protected_count =
        (uint32_t)min_protected + ((uint32_t)min_protected < min_protected);
    for (uint32_t demotions_left =
             Py_MIN(queues->protected_count - min_protected_count, MAX_DEMOTIONS_PER_EVICTION);
         demotions_left; demotions_left--) {
        Slot slot = queues->oldest[PROTECTED_LIST];
        double size = table_get_size(table, slot);
        if (queues->protected_size - size < min_protected_size) {
            break;
        }
        uint64_t last_access = table->entries[slot].last_access;
        queues_demote_oldest(queues, table->entries);
        queues->protected_size -= size;
        credit_add_to_epoch(credit, last_access, size, maxsize);
    }
    return true;
}

/* While the miss credit is low, return an entry that has already expired in the LRU simulator.
 * Returns NO_SLOT if there is none, or if the next one is LRU-only or recently used. */
static Slot
find_lru_expired_victim(Policy *policy, const HashTable *table)
{
    LearningState *learning = policy->learning;
    const Entry *entries = table->entries;
    if (policy->lru_simulator->oldest[LRU_EXPIRED_LIST] == NO_SLOT ||
        !credit_is_low(&learning->miss_credit, table->count, learning->mean_cost)) {
        return NO_SLOT;
    }
    Py_hash_t hash = simulator_rotate_lru_expired(policy->lru_simulator);
    Slot found = NO_SLOT; /* the most recently used entry with `hash` */
    for (Slot slot = table_get_chain_head(table, hash); slot != NO_SLOT;
         slot = entries[slot].next_in_bucket) {
        bool is_more_recent =
            found == NO_SLOT || entries[slot].last_access > entries[found].last_access;
        found = entries[slot].hash == hash && is_more_recent ? slot : found;
    }
    if (found == NO_SLOT) { /* the entry's insertion failed for lack of memory */
        simulator_remove_entry(policy->lru_simulator, hash);
        return NO_SLOT;
    }
    /* Finding `recent_from_tick` takes `recent_count` steps, so do it at most once in half as many
     * ticks. */
    uint32_t recent_count = (uint32_t)(MIN_PROTECTED_FRACTION * table->count);
    if (entries[found].last_access >= learning->recent_from_tick &&
        2 * (policy->now - learning->recent_computed_at) >= recent_count) {
        Slot cursor = policy->queues.newest[PROTECTED_LIST];
        for (uint32_t step = 0; step < recent_count && cursor != NO_SLOT; step++) {
            cursor = entries[cursor].prev;
        }
        learning->recent_from_tick =
            cursor == NO_SLOT ? 0 : (uint64_t)entries[cursor].last_access + 1;
        learning->recent_computed_at = policy->now;
    }
    return entries[found].last_access < learning->recent_from_tick && !is_lru_only(&entries[found])
               ? found
               : NO_SLOT;
}

/* Return the slot to evict, and set a bit in `*advisers` for each expert that proposed it. When the
 * experts are bypassed, all bits are set, so that none is penalized. */
INLINE Slot
select_victim(Policy *policy, HashTable *table, InsertReason insert_reason, unsigned *advisers)
{
    Queues *queues = &policy->queues;
    uint32_t count = table->count;
    Slot victim;
    *advisers = ALL_EXPERTS;
    if (!policy->learning) {
        return queues->oldest[PROTECTED_LIST];
    }
    if (UNLIKELY(policy->lru_simulator) &&
        (victim = find_lru_expired_victim(policy, table)) != NO_SLOT) {
        return victim;
    }
    /* While LRU-only entries are too numerous, inserting another evicts in LRU order, so that they
     * cannot displace all other entries. */
    bool has_excess_lru_only =
        insert_reason != AFTER_MISS && queues->lru_only_count > count / LRU_ONLY_DIVISOR;
    bool can_use_experts = count >= MIN_ENTRIES_TO_LEARN && !policy->is_recursive &&
                           !has_excess_lru_only && demote_entries(policy, table);
    unsigned lowest_class = queues_find_lowest_class(queues);
    AdviceCache *advice_cache = &policy->learning->advice_cache;
    Slot advice[EXPERT_COUNT] = {[LRU] = get_lru_advice(advice_cache, queues, table->entries)};
    if (!can_use_experts || lowest_class == FREQUENCY_CLASS_COUNT) {
        return advice[LRU];
    }
    HitDensityModel *model = &policy->learning->hit_density;
    if (model->insert_count >= model->refresh_interval) {
        drain_read_buffer(policy->learning);
        hit_density_refresh(model, count);
    }
    /* The ends of the queues say nothing about sizes and costs, so also sample random entries. */
    uint32_t sample_size = policy->is_weighted ? Py_MIN(CANDIDATE_SAMPLE_SIZE, count) : 0;
    Slot sample_start = sample_size ? next_random_below(policy, count - sample_size + 1) : 0;
    advice[LFU] = get_lfu_advice(queues, lowest_class);
    advice[REUSE] = get_reuse_advice(advice_cache, queues, table, model, policy->now, advice[LRU],
                                     sample_start, sample_size);
    victim = advice[learner_sample_expert(&policy->learner, next_random_fraction(policy))];
    *advisers = 0;
    for (unsigned expert = 0; expert < EXPERT_COUNT; expert++) {
        *advisers |= (unsigned)(advice[expert] == victim) << expert;
    }
    return victim;
}

Slot
policy_peek_victim(Policy *policy, HashTable *table)
{
    unsigned advisers;
    return select_victim(policy, table, AFTER_MISS, &advisers);
}

/* Add `ghost` to a history of at most `limit` ghosts. Returns -1 with MemoryError set on failure. */
INLINE int
add_ghost(Policy *policy, Ghost ghost, Weight weight, uint32_t limit)
{
    LearningState *learning = policy->learning;
    learning->has_ghostless_hash &= ghost.hash != learning->ghostless_hash;
    history_evict_ghosts(&learning->history, limit, policy->now,
                         learning->curve_estimator.eviction_ages[SCALE_COUNT - 1]);
    return history_add(&learning->history, ghost, weight, limit);
}

/* Select a victim for an insertion with `insert_reason`, and add its ghost to the history. The
 * caller removes the entry. Returns NO_SLOT with MemoryError set on failure. */
INLINE Slot
evict_victim(Policy *policy, HashTable *table, InsertReason insert_reason)
{
    unsigned advisers;
    Slot victim = select_victim(policy, table, insert_reason, &advisers);
    LearningState *learning = policy->learning;
    if (!learning) {
        return victim;
    }
    const Entry *entry = &table->entries[victim];
    Ghost ghost = {
        .hash = entry->hash,
        .last_access = (uint32_t)entry->last_access,
        .evicted_at = (uint32_t)policy->now,
        .probability = learner_compute_probability(&policy->learner, advisers),
        .frequency = entry->frequency,
        .advisers = advisers,
        .was_evicted = true,
    };
    Weight weight = DEFAULT_WEIGHT;
    if (policy->is_weighted) {
        EntryExtra extra = get_extra(table, victim);
        weight.size = round_to_float32(extra.size);
        weight.cost = round_to_float32(extra.cost);
        learner_record_victim(&policy->learner, get_cost_per_size(policy, weight));
    }
    if (entry->is_protected) { /* probation is empty, so LRU holds the same keys */
        if (learning->miss_credit.epoch_count) {
            credit_clear_epochs(&learning->miss_credit);
        }
        credit_record_oldest_lru_tick(&learning->miss_credit, entry->last_access);
    }
    if (!(advisers >> LRU & 1)) {
        estimator_record_early_eviction(&learning->curve_estimator, entry->last_access);
    }
    uint32_t limit = get_history_limit(policy, table->count);
    return add_ghost(policy, ghost, weight, limit) < 0 ? NO_SLOT : victim;
}

Slot
policy_evict_victim(Policy *policy, HashTable *table, InsertReason insert_reason)
{
    return evict_victim(policy, table, insert_reason);
}

/* Attribute all residency time since the last sample to one random entry or ghost. `count` excludes
 * the new entry, which is in the last slot. */
INLINE void
sample_residency(Policy *policy, const Entry *entries, uint32_t count)
{
    LearningState *learning = policy->learning;
    uint64_t now = policy->now;
    uint32_t population = count + learning->history.count;
    double residency_ticks =
        (double)population * (double)(int64_t)(now - learning->last_sample_tick);
    learning->last_sample_tick = now;
    uint32_t index = next_random_below(policy, population);
    if (index < count) {
        const Entry *entry = &entries[index];
        hit_density_add_residency(&learning->hit_density, get_frequency_class(entry->frequency),
                                  now - entry->last_access, residency_ticks);
    }
    else if (population) {
        const Ghost *ghost = history_get_ghost(&learning->history, index - count);
        if (ghost->frequency) {
            uint32_t ticks = (uint32_t)(now - ghost->last_access);
            hit_density_add_residency(&learning->hit_density, get_frequency_class(ghost->frequency),
                                      ticks, residency_ticks);
        }
    }
}

/* Record a new key before evicting for it, so that any extra miss is charged before the eviction,
 * as the bound against LRU requires. Consumes the key's ghost, and returns the entry's initial
 * frequency. */
INLINE unsigned
prepare_insert(Policy *policy, const HashTable *table, Py_hash_t hash, EntryExtra extra,
               InsertReason insert_reason)
{
    LearningState *learning = policy->learning;
    unsigned frequency = 1;
    if (!learning) {
        return frequency;
    }
    bool was_missed = insert_reason != DIRECT_WRITE, was_extra_miss = false, was_lru_hit = false;
    bool is_known_ghostless = learning->has_ghostless_hash && learning->ghostless_hash == hash;
    Ghost *ghost = is_known_ghostless ? NULL : history_find_ghost(&learning->history, hash);
    if (ghost) {
        uint64_t last_access = get_ghost_last_access(policy, ghost);
        size_t epoch = estimator_find_epoch(&learning->curve_estimator, last_access);
        if (!ghost->feedback_applied && was_missed) {
            record_ghost_hit(policy, table, ghost, epoch);
        }
        else if (!ghost->feedback_applied && ghost->was_evicted) {
            credit_remove_from_epoch(&learning->miss_credit, last_access,
                                     history_get_weight(&learning->history, ghost).size);
        }
        was_extra_miss = is_extra_miss(policy, ghost);
        was_lru_hit = is_estimated_lru_hit(policy, ghost, epoch);
        learning->curve_estimator.sizes[epoch] -= ghost->was_evicted ? extra.size : 0;
        frequency =
            compute_next_frequency(ghost->frequency, policy->now + 1 - last_access, table->count);
        ghost->frequency = 0;
    }
    if (was_missed && !was_extra_miss && !policy->lru_simulator) {
        credit_refill(&learning->miss_credit, clamp_cost(extra.cost), table->count,
                      learning->mean_cost);
    }
    if (!was_lru_hit) {
        learning->curve_estimator.inserted_size += extra.size;
    }
    return frequency;
}

unsigned
policy_prepare_insert(Policy *policy, const HashTable *table, Py_hash_t hash, EntryExtra extra,
                      InsertReason insert_reason)
{
    return prepare_insert(policy, table, hash, extra, insert_reason);
}

/* Advance the clock for the new entry, which is in the last slot. */
INLINE void
record_insert(Policy *policy, const HashTable *table)
{
    policy->now++;
    if (policy->learning &&
        ++policy->learning->hit_density.insert_count % RESIDENCY_SAMPLE_INTERVAL == 0) {
        sample_residency(policy, table->entries, table->count - 1);
    }
}

void
policy_admit_entry(Policy *policy, HashTable *table, Slot slot, unsigned frequency,
                   InsertReason insert_reason)
{
    record_insert(policy, table);
    policy_readmit_entry(policy, table, slot, frequency, insert_reason);
}

/* Remove an entry from both kinds of epochs, because LRU would have removed it too. */
static void
uncount_entry(LearningState *learning, const HashTable *table, Slot slot)
{
    const Entry *entry = &table->entries[slot];
    double size = table_get_size(table, slot);
    estimator_adjust_size(&learning->curve_estimator, entry->last_access, -size);
    if (!entry->is_protected) {
        credit_remove_from_epoch(&learning->miss_credit, entry->last_access, size);
    }
}

/* Count an overwrite as an access, but not as a request. Returns the frequency to pass to
 * `policy_readmit_entry`. */
unsigned
policy_record_overwrite(Policy *policy, const HashTable *table, Slot slot)
{
    const Entry *entry = &table->entries[slot];
    uint64_t now = ++policy->now;
    if (policy->learning) {
        policy->learning->hit_density.reuse_counts[get_frequency_class(entry->frequency)]
                                                  [get_age_class(now - entry->last_access)] += 1;
        uncount_entry(policy->learning, table, slot);
    }
    return compute_next_frequency(entry->frequency, now - entry->last_access, table->count);
}

/* Update the mean size and cost. The first size or cost other than 1 resets the learner. */
INLINE void
record_weight(Policy *policy, EntryExtra *extra)
{
    if (!policy->is_weighted) {
        policy->is_weighted = true;
        learner_init(&policy->learner, true);
    }
    LearningState *learning = policy->learning;
    if (learning) {
        learning->next_slow_hit = 0;
        learning->last_nonzero_size = extra->size ? extra->size : learning->last_nonzero_size;
        learning->mean_sample_count = Py_MIN(learning->mean_sample_count + 1, MEAN_WINDOW);
        learning->mean_size += (extra->size - learning->mean_size) / learning->mean_sample_count;
        double step = (clamp_cost(extra->cost) - learning->mean_cost) / learning->mean_sample_count;
        learning->mean_cost = max_double(learning->mean_cost + step, MIN_COST);
    }
    if (extra->size == 0) {
        extra->cost_per_size = compute_cost_per_size(
            extra->cost, learning ? learning->last_nonzero_size : policy->maxsize);
    }
}

/* Initialize the entry's policy fields, and append it to the protected list. */
INLINE void
link_entry(Policy *policy, HashTable *table, Slot slot, unsigned frequency,
           InsertReason insert_reason, double size)
{
    Entry *entry = &table->entries[slot];
    entry->frequency = frequency;
    entry->insert_reason = insert_reason;
    entry->is_protected = true;
    entry->last_access = policy->now;
    Queues *queues = &policy->queues;
    queues_append(queues, PROTECTED_LIST, table->entries, slot);
    queues->lru_only_count += insert_reason != AFTER_MISS;
    queues->protected_count++;
    queues->protected_size += size;
    if (policy->learning) {
        policy->learning->curve_estimator.sizes[policy->learning->curve_estimator.open_epoch] +=
            size;
        close_epoch_if_due(policy);
    }
}

void
policy_readmit_entry(Policy *policy, HashTable *table, Slot slot, unsigned frequency,
                     InsertReason insert_reason)
{
    EntryExtra default_extra = DEFAULT_EXTRA;
    EntryExtra *extra = table->extras ? &table->extras[slot] : &default_extra;
    if (policy->is_adaptive && (policy->is_weighted || extra->size != 1 || extra->cost != 1)) {
        record_weight(policy, extra);
    }
    link_entry(policy, table, slot, frequency, insert_reason, extra->size);
}

INLINE void
prefetch_victim(const HashTable *table, const History *history, Slot slot)
{
    if (slot != NO_SLOT) {
        const Entry *entry = &table->entries[slot];
        PREFETCH(table_get_bucket(table, entry->hash));
        history_prefetch(history, entry->hash);
        if (entry->next != NO_SLOT) {
            PREFETCH(&table->entries[entry->next].key);
            PREFETCH(&table->entries[entry->next].next + 1);
        }
    }
}

/* Prefetch the memory that the next miss is likely to read. Must be inlined: otherwise GCC treats
 * the function as having no effect and removes the call. */
INLINE void
prefetch_next_miss(const Policy *policy, const HashTable *table)
{
    const LearningState *learning = policy->learning;
    const History *history = &learning->history;
    prefetch_victim(table, history, policy->queues.oldest[PROTECTED_LIST]);
    prefetch_victim(table, history, policy->queues.oldest[0]);
    if ((learning->hit_density.insert_count + 1) % RESIDENCY_SAMPLE_INTERVAL == 0) {
        uint32_t count = table->count - 1;
        uint32_t index =
            scale_random(advance_random_state(advance_random_state(policy->random_state)),
                         count + history->count);
        PREFETCH(index < count
                     ? (void *)(&table->entries[index].next + 1)
                     : (void *)&history_get_ghost(history, index - count)->next_in_bucket);
    }
}

/* Evict one entry and insert a loaded one, in a table without `extras`. On entry, `*entry` holds
 * the new key, value, hash and insertion order. On return, it holds the victim's key and value. */
int
policy_replace_victim(Policy *policy, HashTable *table, Entry *entry)
{
    unsigned frequency = prepare_insert(policy, table, entry->hash, DEFAULT_EXTRA, AFTER_MISS);
    Slot slot = evict_victim(policy, table, AFTER_MISS);
    if (slot == NO_SLOT) {
        return -1;
    }
    Entry *victim = &table->entries[slot];
    PyObject *key = victim->key, *value = victim->value;
    policy_remove_entry(policy, table, slot);
    if (table_remove(table, slot)) {
        policy_update_slot(policy, table->entries, slot);
    }
    slot = table_append(table, entry->key, entry->value, entry->hash);
    table->entries[slot].insertion_order = entry->insertion_order;
    record_insert(policy, table);
    link_entry(policy, table, slot, frequency, AFTER_MISS, 1);
    entry->key = key;
    entry->value = value;
    if (table->count >= MIN_ENTRIES_TO_PREFETCH && policy->learning) {
        prefetch_next_miss(policy, table);
    }
    return 0;
}

/* Record a new size and cost for the entry at `slot`, which keeps its list position. */
void
policy_update_weight(Policy *policy, HashTable *table, Slot slot, double size_delta)
{
    EntryExtra *extra = &table->extras[slot];
    if (policy->is_adaptive && (policy->is_weighted || extra->size != 1 || extra->cost != 1)) {
        record_weight(policy, extra);
    }
    const Entry *entry = &table->entries[slot];
    policy->queues.protected_size += entry->is_protected ? size_delta : 0;
    if (policy->learning) {
        estimator_adjust_size(&policy->learning->curve_estimator, entry->last_access, size_delta);
        if (!entry->is_protected) {
            credit_remove_from_epoch(&policy->learning->miss_credit, entry->last_access,
                                     -size_delta);
        }
    }
}

/* Record a deletion or an expiry. Its ghost penalizes no expert and is never an extra miss. */
void
policy_record_removal(Policy *policy, const HashTable *table, Slot slot)
{
    LearningState *learning = policy->learning;
    if (!learning) {
        return;
    }
    uncount_entry(learning, table, slot);
    History *history = &learning->history;
    if (!history->count) { /* before the first eviction, frequencies do not justify the memory */
        return;
    }
    /* The limit falls with the number of entries, which must not truncate the history here. */
    uint32_t limit = Py_MAX(get_history_limit(policy, table->count), history->count);
    if (policy->lru_simulator || history->removal_count < MAX_REMOVAL_GHOST_FRACTION * limit) {
        const Entry *entry = &table->entries[slot];
        Ghost ghost = {
            .hash = entry->hash,
            .last_access = (uint32_t)entry->last_access,
            .evicted_at = (uint32_t)policy->now,
            .frequency = entry->frequency,
            .advisers = ALL_EXPERTS,
        };
        if (add_ghost(policy, ghost, DEFAULT_WEIGHT, limit) < 0) {
            ignore_memory_error();
            return;
        }
        history->removal_count++;
    }
}

typedef struct {
    uint64_t last_access;
    Slot slot;
} AccessRecord;

static int
compare_last_access(const void *left, const void *right)
{
    uint64_t left_tick = ((const AccessRecord *)left)->last_access;
    uint64_t right_tick = ((const AccessRecord *)right)->last_access;
    return (left_tick > right_tick) - (left_tick < right_tick);
}

/* Start the simulator with the resident entries, in order of access. If allocation fails, the
 * policy continues without a simulator. */
void
policy_start_lru_simulator(Policy *policy, const HashTable *table,
                           double (*get_ttl_deadline)(const void *, Slot), const void *context)
{
    if (!policy->learning || policy->is_recursive) {
        return;
    }
    AccessRecord *records = resize_array(NULL, table->count + 1, sizeof(AccessRecord));
    if (!records ||
        !(policy->lru_simulator = simulator_new(table->count + 1, table->metadata != NULL))) {
        ignore_memory_error();
        free_array(records);
        return;
    }
    for (Slot slot = 0; slot < table->count; slot++) {
        records[slot] = (AccessRecord){table->entries[slot].last_access, slot};
    }
    qsort(records, table->count, sizeof(AccessRecord), compare_last_access);
    for (uint32_t i = 0; i < table->count; i++) {
        Slot slot = records[i].slot;
        Py_hash_t hash = table->entries[slot].hash;
        simulator_remove_entry(policy->lru_simulator, hash);
        if (simulator_add_entry(policy->lru_simulator, hash,
                                round_to_float32(table_get_size(table, slot)),
                                get_ttl_deadline(context, slot), INFINITY) < 0) {
            ignore_memory_error();
            policy_stop_lru_simulator(policy);
            break;
        }
    }
    free_array(records);
}

void
policy_stop_lru_simulator(Policy *policy)
{
    simulator_free(policy->lru_simulator);
    policy->lru_simulator = NULL;
    if (policy->learning) {
        policy->learning->recent_from_tick = 0;
    }
}

/* Apply `event` to the simulator, and update the miss credit wherever its outcome differs from the
 * cache's. ENTRY_INSERT implies a miss, so a direct write of a new key is an ENTRY_UPDATE. */
void
policy_update_lru_simulator(Policy *policy, uint32_t count, EntryEvent event, Py_hash_t hash,
                            const EntryExtra *extra, double time, double idle_timeout)
{
    LearningState *learning = policy->learning;
    LruSimulator *simulator = policy->lru_simulator;
    if ((event == ENTRY_HIT || event == ENTRY_INSERT) &&
        simulator_record_access(simulator, hash, time, compute_deadline(time, idle_timeout))) {
        if (event == ENTRY_INSERT) {
            /* LRU-expired entries can cause more extra misses than the credit covers, so allow a
             * debt. */
            double cost = compute_extra_miss_cost(policy, count, extra->size, extra->cost);
            credit_record_extra_miss(&learning->miss_credit, cost, count * learning->mean_cost);
        }
        return;
    }
    if (event == ENTRY_INSERT) {
        credit_refill(&learning->miss_credit, clamp_cost(extra->cost), count, learning->mean_cost);
    }
    else if (event == ENTRY_HIT) {
        credit_record_extra_hit(&learning->miss_credit, clamp_cost(extra->cost), count,
                                learning->mean_cost);
    }
    else {
        simulator_remove_entry(simulator, hash);
    }
    if (event != ENTRY_DELETE) {
        uint32_t max_count = SIMULATED_ENTRIES_PER_ENTRY * count + MIN_GHOSTS;
        float size = round_to_float32(extra->size);
        simulator_evict_until_fits(simulator, size, policy->maxsize, max_count, time);
        double deadline = compute_deadline(time, extra->ttl);
        if (simulator_add_entry(simulator, hash, size, deadline,
                                compute_deadline(time, idle_timeout)) < 0) {
            ignore_memory_error();
            policy_stop_lru_simulator(policy);
        }
    }
}

/* Return the learned state for a copy of the cache. The copy has no ghosts, so it is charged in
 * advance for the keys that only LRU holds. `policy->learning` must not be NULL. */
PolicySnapshot
policy_export_state(const Policy *policy, uint32_t count)
{
    const LearningState *learning = policy->learning;
    uint32_t probation_count = count - policy->queues.protected_count, non_resident_count = 0;
    for (uint32_t index = 0; !policy->lru_simulator && index < learning->history.count; index++) {
        const Ghost *ghost = history_get_ghost(&learning->history, index);
        non_resident_count +=
            ghost->frequency && !(ghost->advisers >> LRU & 1) &&
            credit_lru_may_contain(&learning->miss_credit, get_ghost_last_access(policy, ghost));
    }
    non_resident_count = policy->lru_simulator ? simulator_count_non_resident(policy->lru_simulator)
                                               : Py_MIN(non_resident_count, probation_count);
    double credit_in_entries = learning->miss_credit.balance / learning->mean_cost;
    PolicySnapshot snapshot = {
        .ghost_hits = policy->learner.ghost_hits,
        .miss_credit =
            (probation_count ? max_double(credit_in_entries, probation_count) : credit_in_entries) -
            non_resident_count * (1 + REFILL_RATE),
        .reserved_credit =
            min_double(learning->miss_credit.reserved_credit + non_resident_count, count),
        .has_weights = true,
        .has_miss_credit = learning->miss_credit.is_initialized,
    };
    memcpy(snapshot.log_weights, policy->learner.log_weights, sizeof snapshot.log_weights);
    return snapshot;
}

int
policy_import_state(Policy *policy, const PolicySnapshot *snapshot)
{
    if (snapshot->has_weights) {
        learner_import_state(&policy->learner, snapshot->log_weights, snapshot->ghost_hits);
    }
    if (!snapshot->has_miss_credit || !policy->is_adaptive || policy->maxsize == INFINITY) {
        return 0;
    }
    if (!policy->learning && policy_start_learning(policy, policy->queues.protected_size) < 0) {
        return -1;
    }
    MissCredit *credit = &policy->learning->miss_credit;
    credit->balance = snapshot->miss_credit * policy->learning->mean_cost;
    credit->is_initialized = true;
    credit->reserved_credit = snapshot->reserved_credit;
    credit->reserved_until_tick = policy->now;
    return 0;
}

void
policy_resize(Policy *policy, double maxsize)
{
    LearningState *learning = policy->learning;
    if (learning) {
        close_epoch(policy, learning->mean_size);
        learning->curve_estimator.epoch_end_tick = 0;
    }
    policy->maxsize = maxsize;
}

void
policy_trim_history(Policy *policy, uint32_t entry_count)
{
    policy_stop_lru_simulator(policy);
    if (policy->learning) {
        history_trim(&policy->learning->history, get_history_limit(policy, entry_count));
    }
}

/* Call only immediately after `policy_clear`. */
void
policy_reset_counts(Policy *policy)
{
    LearningState *learning = policy->learning;
    if (learning) {
        learning->observed_hits = learning->next_sample_hit = learning->next_slow_hit = 0;
        learning->hits_over_lru = 0;
        memset(learning->curve_estimator.distance_histogram, 0,
               sizeof learning->curve_estimator.distance_histogram);
    }
}

/* Drop every entry, ghost and pending miss, but keep the learned weights and models. */
void
policy_clear(Policy *policy)
{
    Queues *queues = &policy->queues;
    *queues = (Queues){0};
    memset(queues->oldest, 0xFF, sizeof queues->oldest); /* NO_SLOT */
    memset(queues->newest, 0xFF, sizeof queues->newest);
    if (policy->learning) {
        CurveEstimator *estimator = &policy->learning->curve_estimator;
        policy_stop_lru_simulator(policy);
        policy->learning->advice_cache = (AdviceCache){0};
        history_free(&policy->learning->history);
        credit_clear_epochs(&policy->learning->miss_credit);
        close_epoch(policy, 1);
        estimator_clear(estimator, policy->now, 0);
    }
    if (policy->pending_misses) {
        history_free(&policy->pending_misses->history);
        PyMem_Free(policy->pending_misses);
        policy->pending_misses = NULL;
    }
}

void
policy_free(Policy *policy)
{
    policy_clear(policy);
    PyMem_Free(policy->learning);
    policy->learning = NULL;
}
