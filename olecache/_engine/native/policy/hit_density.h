/* Estimates an entry's hit density (expected hits per tick of further residency) from the reuses
 * observed for its frequency class and age class. Mirrors `policies/_adaptive/hit_density.py`. */
#ifndef OLECACHE_HIT_DENSITY_H
#define OLECACHE_HIT_DENSITY_H

#include "policy/queues.h"

#define AGE_CLASS_COUNT 32

typedef struct {
    double reuse_counts[FREQUENCY_CLASS_COUNT][AGE_CLASS_COUNT];
    double residency_ticks[FREQUENCY_CLASS_COUNT][AGE_CLASS_COUNT];
    double hit_densities[FREQUENCY_CLASS_COUNT][AGE_CLASS_COUNT];
    unsigned age_class_count;  /* how many age classes are in use */
    uint64_t insert_count;     /* since the last refresh */
    uint64_t refresh_interval; /* in insertions */
} HitDensityModel;

void hit_density_refresh(HitDensityModel *model, uint32_t entry_count);

/* Return floor(log2(ticks + 1)), capped at the last class. */
INLINE unsigned
get_age_class(uint64_t ticks)
{
    /* Read the exponent of a double: on AMD x86 this is faster than the bit scan instruction. */
    double number = (double)(int64_t)(ticks + 1);
    uint64_t bits;
    memcpy(&bits, &number, sizeof bits);
    unsigned age = (unsigned)(bits >> 52) - 1023;
    return Py_MIN(age, AGE_CLASS_COUNT - 1);
}

INLINE void
hit_density_add_residency(HitDensityModel *model, unsigned queue, uint64_t ticks,
                          double residency_ticks)
{
    unsigned age = get_age_class(ticks);
    model->residency_ticks[queue][age] += residency_ticks;
    model->age_class_count = Py_MAX(model->age_class_count, Py_MIN(age + 3, AGE_CLASS_COUNT));
}

#endif
