#include "policy/learner.h"

/* `policies/_adaptive/learner.py` gives the reason for each constant. */
static const double INITIAL_WEIGHTS[EXPERT_COUNT] = {1.0, 21.0, 0.7};
static const double WEIGHTED_INITIAL_WEIGHTS[EXPERT_COUNT] = {1.0, 1.0, 100.0};
static const double PENALTY_FACTORS[EXPERT_COUNT] = {1.7, 0.96, 1.0};

#define MIN_WEIGHT_RATIO 0.00035
#define LEARNING_RATE 10.0
#define WARMUP_RATE 0.36
#define WARMUP_GHOST_HITS 70
#define WEIGHTED_RATE_SCALE 0.1
#define HALF_COST_DELAY 0.7
#define PROBABILITY_SMOOTHING 0.0025
#define COST_PER_SIZE_WINDOW 1000

/* Mirrors the second half of `Weights.update`, in the same order so that rounding is identical. */
static void
normalize_weights(Learner *learner)
{
    double *log_weights = learner->log_weights, weights[EXPERT_COUNT], total = 0;
    double max_log_weight = Py_MAX(Py_MAX(log_weights[LRU], log_weights[LFU]), log_weights[REUSE]);
    for (unsigned expert = 0; expert < EXPERT_COUNT; expert++) {
        log_weights[expert] = Py_MAX(log_weights[expert] - max_log_weight, learner->log_floor);
        weights[expert] = log_weights[expert] == 0 ? 1 : exp(log_weights[expert]);
        total += weights[expert];
    }
    for (unsigned expert = 0; expert < EXPERT_COUNT; expert++) {
        learner->shares[expert] = weights[expert] / total;
    }
}

void
learner_init(Learner *learner, bool is_weighted)
{
    *learner = (Learner){.log_floor = log(MIN_WEIGHT_RATIO), .mean_cost_per_size = 1};
    learner->rate_scale = is_weighted ? WEIGHTED_RATE_SCALE : 1;
    for (unsigned expert = 0; expert < EXPERT_COUNT; expert++) {
        learner->log_weights[expert] =
            log((is_weighted ? WEIGHTED_INITIAL_WEIGHTS : INITIAL_WEIGHTS)[expert]);
    }
    normalize_weights(learner);
}

void
learner_import_state(Learner *learner, const double log_weights[EXPERT_COUNT], uint64_t ghost_hits)
{
    memcpy(learner->log_weights, log_weights, sizeof learner->log_weights);
    learner->ghost_hits = ghost_hits;
    normalize_weights(learner);
}

/* Update the moving average against which `learner_penalize_experts` scales a victim's cost. */
void
learner_record_victim(Learner *learner, double cost_per_size)
{
    learner->victim_count = Py_MIN(learner->victim_count + 1, COST_PER_SIZE_WINDOW);
    learner->mean_cost_per_size +=
        (cost_per_size - learner->mean_cost_per_size) / learner->victim_count;
}

/* After a miss on `ghost`, multiply the weight of each expert that proposed it by exp(-rate * cost
 * / (delay * probability)). A unanimous choice carries no information. */
void
learner_penalize_experts(Learner *learner, const Ghost *ghost, double cost_per_size, uint64_t now,
                         uint32_t entry_count)
{
    if (ghost->advisers == ALL_EXPERTS || cost_per_size == 0) {
        return;
    }
    double warmup_rate =
        WARMUP_RATE * WARMUP_GHOST_HITS / (double)(WARMUP_GHOST_HITS + learner->ghost_hits);
    double rate = (LEARNING_RATE / entry_count + warmup_rate) * learner->rate_scale;
    double relative_delay = (uint32_t)(now - ghost->evicted_at) / (HALF_COST_DELAY * entry_count);
    double delay = 1 + relative_delay * relative_delay * relative_delay;
    double cost = 2 * cost_per_size / (cost_per_size + learner->mean_cost_per_size);
    double probability = (double)ghost->probability / PROBABILITY_SCALE;
    double loss = rate * cost / (delay * (probability + PROBABILITY_SMOOTHING));
    for (unsigned expert = 0; expert < EXPERT_COUNT; expert++) {
        learner->log_weights[expert] -=
            (ghost->advisers >> expert & 1) * (loss * PENALTY_FACTORS[expert]);
    }
    normalize_weights(learner);
    learner->ghost_hits++;
}
