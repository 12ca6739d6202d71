/* Reads `read_system_clock` of clock.py, in seconds, without calling Python. Linux only. */
#ifndef OLECACHE_CLOCK_H
#define OLECACHE_CLOCK_H

#include "base/common.h"

/* The coarse clock lags the exact clock by a few milliseconds and is never ahead. It is used to
 * rule out a deadline only if the deadline is at least this far away. */
#define COARSE_CLOCK_MARGIN_SECONDS 0.5

#ifdef __linux__
#include <time.h>

#define HAS_NATIVE_CLOCK true

INLINE double
read_exact_clock(void)
{
    struct timespec time;
    clock_gettime(CLOCK_BOOTTIME, &time);
    return (double)(time.tv_sec * INT64_C(1000000000) + time.tv_nsec) / 1e9;
}

/* Linux has no coarse variant of CLOCK_BOOTTIME, so each thread caches one exact reading per kernel
 * tick. The coarse wall clock only identifies the tick: it changes at every tick, suspend and step,
 * and its value never enters the result. */
INLINE double
read_coarse_clock(void)
{
    static _Thread_local struct {
        struct timespec tick;
        double seconds;
    } cached;
    struct timespec tick;
    clock_gettime(CLOCK_REALTIME_COARSE, &tick);
    if (UNLIKELY(tick.tv_nsec != cached.tick.tv_nsec || tick.tv_sec != cached.tick.tv_sec)) {
        cached.tick = tick;
        cached.seconds = read_exact_clock();
    }
    return cached.seconds;
}
#else
/* On other platforms a store always has a `timer`, so these values are unused. */
#define HAS_NATIVE_CLOCK false
#define read_exact_clock() 0.0
#define read_coarse_clock() 0.0
#endif

#endif
