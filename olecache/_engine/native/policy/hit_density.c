#include "policy/hit_density.h"

/* `policies/_adaptive/hit_density.py` gives the reason for each constant. */
#define PRIOR_REUSE_PROBABILITY 0.03
#define FIRST_PRIOR_WEIGHT 8.0
#define PRIOR_WEIGHT 4.0
#define PRIOR_CARRY_OVER 0.22
#define MIN_REFRESH_INTERVAL 256
#define MAX_BACKOFF_INTERVAL 1024
#define DECAY_WINDOW 13.0
#define MIN_EVIDENCE 1e-9

typedef struct {
    double hits;
    double ticks;
} Stay;

INLINE double
get_age_class_width(unsigned age)
{
    return (double)(UINT32_C(1) << age);
}

/* Return the expected hits and residency of an entry that is kept for `span` ticks or until its
 * reuse, given `rate` reuses per tick. */
INLINE Stay
estimate_stay(double rate, double span)
{
    double ticks = rate * span < 2 ? span / (1 + rate * span / 2) : 1 / rate;
    return (Stay){rate * ticks, ticks};
}

/* For each age class, find the best ratio of hits to ticks over all lengths of further stay. */
static void
compute_hit_densities(double *hit_densities, const double *rates, unsigned age_class_count)
{
    Stay stays[AGE_CLASS_COUNT];
    for (unsigned age = 0; age < age_class_count; age++) {
        stays[age] = estimate_stay(rates[age], get_age_class_width(age));
    }
    for (unsigned age = 0; age < age_class_count; age++) {
        Stay total = estimate_stay(rates[age], get_age_class_width(age) / 2), best = total;
        double survival = 1 - total.hits;
        for (unsigned later = age + 1; later < age_class_count; later++) {
            total.hits += survival * stays[later].hits;
            total.ticks += survival * stays[later].ticks;
            survival *= 1 - stays[later].hits;
            if (total.hits * best.ticks > best.hits * total.ticks) {
                best = total;
            }
        }
        hit_densities[age] = best.hits / best.ticks;
    }
}

/* Recompute `hit_densities`, and decay the evidence. The reuse rates of each frequency class are
 * the prior for the next. */
void
hit_density_refresh(HitDensityModel *model, uint32_t entry_count)
{
    double decay = exp(-(double)model->insert_count / (DECAY_WINDOW * Py_MAX(entry_count, 100)));
    model->insert_count = 0;
    model->refresh_interval =
        Py_MAX(entry_count / 4, Py_MIN(model->refresh_interval + model->refresh_interval / 16,
                                       MAX_BACKOFF_INTERVAL));
    model->refresh_interval = Py_MAX(model->refresh_interval, MIN_REFRESH_INTERVAL);
    double rates[AGE_CLASS_COUNT];
    for (unsigned age = 0; age < model->age_class_count; age++) {
        rates[age] = PRIOR_REUSE_PROBABILITY / get_age_class_width(age);
    }
    for (unsigned queue = 0; queue < FREQUENCY_CLASS_COUNT; queue++) {
        double *reuses = model->reuse_counts[queue], *residency = model->residency_ticks[queue];
        for (unsigned age = 0; age < model->age_class_count; age++) {
            double weight = (queue ? PRIOR_WEIGHT : FIRST_PRIOR_WEIGHT) * get_age_class_width(age);
            double prior = age ? Py_MAX(rates[age], PRIOR_CARRY_OVER * rates[age - 1]) : rates[age];
            rates[age] = (reuses[age] + weight * prior) / (residency[age] + weight);
            reuses[age] = reuses[age] > MIN_EVIDENCE ? reuses[age] * decay : 0;
            residency[age] = residency[age] > MIN_EVIDENCE ? residency[age] * decay : 0;
        }
        compute_hit_densities(model->hit_densities[queue], rates, model->age_class_count);
    }
}
