/* Lookup and miss handling, for a cached function and for a mapping's `get_or_load`. */
#ifndef OLECACHE_MISS_HANDLER_H
#define OLECACHE_MISS_HANDLER_H

#include "store/store_loads.h"

/* A loader with its options, which `FunctionOptions` documents. Whoever creates this struct keeps
 * its objects alive. */
typedef struct {
    PyObject *loader;
    PyObject *cost;         /* or NULL */
    PyObject *cost_timer;   /* or NULL */
    PyObject *tags;         /* or NULL */
    PyObject *keyword_sets; /* or NULL; see the Python `CachedFunction` */
    PyObject *hooks;        /* `WrapperHooks`, or NULL to set it from `mapping` on demand */
    PyObject *mapping; /* for `get_or_load`, whose loader varies by call and rarely needs hooks */
    bool has_fast_misses;
} CachedFunction;

/* Return the value for a key that missed, or NULL on error. Steals the reference to `caller_load`.
 * `version` comes from `lookup_or_create_load`. */
PyObject *handle_miss(CachedFunction *function, Store *store, Load *caller_load,
                      PyObject *const *args, size_t nargsf, PyObject *kwnames, uint64_t version);

/* On a fresh hit, return the value. On a miss or a stale hit, return NULL, and set `*caller_load`
 * to a new load and `*version` to the store's version. On error, return NULL and leave
 * `*caller_load` NULL. */
INLINE PyObject *
lookup_or_create_load(Store *store, const LookupKey *lookup, Load **caller_load, uint64_t *version)
{
    PyObject *value = NULL;
    int is_validity_expired = store_is_validity_expired(store);
    LOCK(store);
    int status = is_validity_expired < 0 ? -1
                 : is_validity_expired
                     ? 0
                     : store_try_fast_lookup(store, lookup, READ_GET_OR_LOAD, &value);
    bool used_fast_path = status != NEEDS_SLOW_PATH;
    if (UNLIKELY(!used_fast_path)) {
        LookupKey copy = *lookup; /* lets the compiler keep `*lookup` in registers */
        PyObject *found;
        status = store_read_slow(store, &copy, READ_GET_OR_LOAD, &found);
        value = found;
    }
    if (UNLIKELY(status == 0 || status == STALE_HIT)) {
        /* On the slow path, user code may have run since the search. An outdated version makes the
         * claim search again. */
        *version = store->state.version - !used_fast_path;
        LookupKey copy = *lookup;
        *caller_load = store_create_load(store, &copy, value);
        value = NULL;
    }
    UNLOCK();
    return value;
}

#endif
