/* Learns the weights of the three experts by EXP4-DFDC. Mirrors `policies/_adaptive/learner.py`. */
#ifndef OLECACHE_LEARNER_H
#define OLECACHE_LEARNER_H

#include "policy/experts.h"
#include "policy/history.h"

typedef struct {
    double log_weights[EXPERT_COUNT];
    double shares[EXPERT_COUNT]; /* the weights, normalized to sum to 1 */
    double log_floor;
    double mean_cost_per_size;
    double rate_scale;
    uint64_t ghost_hits;
    uint32_t victim_count;
} Learner;

void learner_init(Learner *learner, bool is_weighted);
void learner_import_state(Learner *learner, const double log_weights[EXPERT_COUNT],
                          uint64_t ghost_hits);
void learner_record_victim(Learner *learner, double cost_per_size);
void learner_penalize_experts(Learner *learner, const Ghost *ghost, double cost_per_size,
                              uint64_t now, uint32_t entry_count);

/* Select an expert in proportion to its weight. `fraction` is uniform in [0, 1). */
INLINE unsigned
learner_sample_expert(const Learner *learner, double fraction)
{
    const double *shares = learner->shares;
    return fraction < shares[LRU] ? LRU : fraction < shares[LRU] + shares[LFU] ? LFU : REUSE;
}

/* Return the probability, times PROBABILITY_SCALE, of selecting an expert in the mask
 * `advisers`. */
INLINE uint16_t
learner_compute_probability(const Learner *learner, unsigned advisers)
{
    static const double factors[] = {0, 1};
    double total = 0;
    for (unsigned expert = 0; expert < EXPERT_COUNT; expert++) {
        total += factors[advisers >> expert & 1] * learner->shares[expert];
    }
    return (uint16_t)(total * PROBABILITY_SCALE);
}

#endif
