/* The store: a `StoreState` plus the user's callbacks (the timer, `getsizeof` and `on_evict`).
 * `olecache._engine.protocols.Store` specifies each operation.
 *
 * Invariants. Whenever user code can run:
 *   - a key has an entry or a current load, never both;
 *   - each entry is in exactly one policy list, and in the expiry queue if it has a deadline;
 *   - `currsize` is the sum of the entries' sizes, and at most `maxsize`.
 *
 * Locking. The caller holds a reference to the store, and either the GIL or the store's critical
 * section. Both can be released while user code runs, so another thread, or the user code itself,
 * may then use the store.
 *
 * Every operation therefore has three phases:
 *   1. Run the user code that the operation needs: `getsizeof`, the timer and `__eq__`. After each
 *      comparison, `StoreState.version` shows whether the slots found so far are still valid.
 *   2. Mutate the state. This runs no user code, so it is atomic. Removed references go to
 *      `PendingRemovals`, because releasing one can run a finalizer.
 *   3. Call `store_finish_operation`, which calls `on_evict` and releases those references. */
#ifndef OLECACHE_STORE_H
#define OLECACHE_STORE_H

#include "base/clock.h"
#include "store/store_state.h"
#include "store/lookup_key.h"
#include "store/validity.h"

typedef struct {
    PyObject_HEAD
    StoreState state;
    EntryTimes times;
    /* NULL, or a function from a value to its times, which overrides `times` */
    PyObject *get_times;
    PyObject *timer;     /* NULL for the system's monotonic clock */
    PyObject *getsizeof; /* this and the following objects may be NULL */
    PyObject *on_evict;
    PyObject *trace_recorder; /* `protocols.Store` documents the attributes from here on */
    PyObject *context;        /* opaque: the state of the layers above */
    PyObject *owner;
    PyObject *retired_counts;
    PyObject *weak_references;
    PyObject *validity_deadline; /* NULL, or a ValidityDeadline */
    PyObject *load_type;         /* borrowed from `module_state` */
    ModuleState *module_state;
    char has_fast_misses;
    char has_tagged_entries;
    char measures_entries;
    bool uses_default_entries; /* no `getsizeof`, default lifetime or `on_evict` */
} Store;

/* Indices of the LRU estimate, which follows the counters. Mirrors `protocols`. */
enum {
    HITS_OVER_LRU = STAT_COUNT,
    OBSERVED_HITS,
    LRU_HITS_BY_SCALE,
    ALL_COUNTS_LENGTH = LRU_HITS_BY_SCALE + SCALE_COUNT
};

/* What a read records in the statistics and the policy. */
typedef enum {
    READ_PEEK,        /* nothing */
    READ_CONTAINS,    /* no request; after a miss, the key's next write is AFTER_CONTAINS */
    READ_GET,         /* a hit or a miss */
    READ_GET_OR_LOAD, /* a hit, possibly STALE_HIT; `store_claim_load` counts a miss */
} ReadMode;

/* A result of `store_read`: a hit on an entry that is due for a reload. */
#define STALE_HIT 2

/* Bounds the expiry work, and so the latency, of a single-key operation. Mirrors `protocols`. */
#define MAX_EXPIRED_PER_OPERATION 2048
#define ALL_EXPIRED UINT32_MAX

/* A `NewEntry.size` or `EntryTimes.ttl` that `store_resolve_times_and_size` must fill in. */
#define UNMEASURED (-2.0)
#define NEW_ENTRY(object)                                                                          \
    ((NewEntry){.value = (object), .size = UNMEASURED, .cost = 1, .times.ttl = UNMEASURED,         \
            .insert_reason = REASON_UNSPECIFIED})

/* A key's slots in `StoreState.loads` and `StoreState.reloads`. Each may be KEY_ABSENT. */
typedef struct {
    Py_ssize_t load;
    Py_ssize_t reload;
} LoadSlots;

int store_begin_operation(Store *store, PendingRemovals *removals, uint32_t max_count,
                          bool needs_time, double *now);
int store_finish_operation(Store *store, PendingRemovals *removals, int status);
int store_finish_with_result(Store *store, PendingRemovals *removals, int status,
                             PyObject **result);
int store_convert_number(Store *store, PyObject *number, ObjectId validator, double *result);
int store_parse_times(PyObject *tuple, EntryTimes *times);
Py_ssize_t store_find_key(Store *store, const LookupKey *lookup, double now,
                          PendingRemovals *removals, LoadSlots *load_slots);
int store_read_slow(Store *store, const LookupKey *lookup, ReadMode mode, PyObject **value);
int store_write(Store *store, const LookupKey *lookup, NewEntry new_entry, PyObject **existing);
int store_pop(Store *store, const LookupKey *lookup, PyObject *tag_handle, PyObject **value);
PyObject *store_get_tag_handle(const Store *store, Slot slot);
int store_inherit_tags(Store *store, PyObject *tag_handle, int status, PyObject **value);
int store_check_watched_tiers(const Store *store);
void store_get_all_counts(const Store *store, double all_counts[ALL_COUNTS_LENGTH]);
void store_clear(Store *store, bool reset_counts);

/* Fill in the UNMEASURED fields of `new_entry`, calling `get_times` and `getsizeof` if they are
 * set. A value that will not be stored is not measured. */
INLINE int
store_resolve_times_and_size(Store *store, PyObject *key, PyObject *tag_handle, NewEntry *new_entry)
{
    if (new_entry->times.ttl == UNMEASURED) {
        new_entry->times = store->times;
        if (store->get_times) {
            PyObject *get_times = Py_NewRef(store->get_times);
            PyObject *times = PyObject_CallOneArg(get_times, new_entry->value);
            int status = times ? store_parse_times(times, &new_entry->times) : -1;
            Py_XDECREF(times);
            Py_DECREF(get_times);
            if (status < 0) {
                return -1;
            }
        }
    }
    if (new_entry->size != UNMEASURED) {
        return 0;
    }
    new_entry->size = 1;
    if (!store->getsizeof || new_entry->times.ttl < 0) {
        return 0;
    }
    PyObject *size =
        store->measures_entries
            ? PyObject_CallFunction(store->getsizeof, "OOOd", new_entry->value, key,
                                    tag_handle ? tag_handle : Py_None, store->state.policy.maxsize)
            : call_user_code(store->getsizeof, &new_entry->value, 1, NULL);
    return store_convert_number(store, size, VALIDATE_SIZE, &new_entry->size);
}

INLINE bool
store_can_fit(const Store *store, const NewEntry *new_entry)
{
    return new_entry->size <= store->state.policy.maxsize && new_entry->size != Py_HUGE_VAL;
}

/* Whether any entry can expire or become stale, so that operations must read the timer. */
INLINE bool
store_is_timed(const Store *store)
{
    return store->state.expiry_queue.count || store->state.has_refresh_times;
}

/* Whether tag invalidations in the tiers of other caches may apply to this store's entries. */
INLINE bool
store_watches_tiers(const Store *store)
{
    return UNLIKELY(store->has_tagged_entries) && !store->validity_deadline &&
           PyList_GET_SIZE(store->module_state->objects[WATCHED_TIERS]);
}

/* Whether a hit must pass the entry's tags to an enclosing load. */
INLINE bool
store_may_propagate_tags(const Store *store)
{
    if (!UNLIKELY(store->has_tagged_entries)) {
        return false;
    }
    PyObject *collector = NULL;
    PyContextVar_Get(store->module_state->objects[CURRENT_COLLECTOR], NULL, &collector);
    Py_XDECREF(collector);
    return collector != Py_None;
}

/* Return 1 if a shared tier's change log must be polled before an entry is served, 0 if not, or -1
 * on error. */
INLINE int
store_is_validity_expired(const Store *store)
{
    if (!UNLIKELY(store->validity_deadline)) {
        return store_watches_tiers(store) ? store_check_watched_tiers(store) : 0;
    }
    if (HAS_NATIVE_VALIDITY_CHECK) {
        return !validity_holds_at(store->validity_deadline, read_coarse_clock());
    }
    PyObject *is_valid = PyObject_CallMethod(store->validity_deadline, "is_valid", NULL);
    int result = is_valid ? is_valid != Py_True : -1;
    Py_XDECREF(is_valid);
    return result;
}

/* Initialize `lookup` for `key`. If `key` is unhashable, the TypeError names it. */
INLINE int
store_init_lookup(Store *store, LookupKey *lookup, PyObject *key)
{
    if (lookup_init_from_key(lookup, key) == 0) {
        return 0;
    }
    reword_type_error(store->module_state->objects[ANNOTATE_UNHASHABLE_KEY], key, NULL, 0, NULL);
    return -1;
}

/* Whether a request needs `detect_recursion`: a load is in flight, and none was detected yet. */
INLINE bool
store_may_recurse(const Store *store)
{
    return store->state.loads.count && !store->state.policy.is_recursive;
}

/* Record the result of a search, a slot or KEY_ABSENT, as `mode` requires. Returns 1 with a new
 * reference in `*value`, or 0 if the key is absent. */
INLINE int
store_record_read(Store *store, const LookupKey *lookup, Py_ssize_t slot, ReadMode mode, double now,
                  PyObject **value)
{
    Policy *policy = &store->state.policy;
    const HashTable *table = &store->state.table;
    if (slot == KEY_ABSENT) {
        if (mode == READ_GET) {
            store->state.counts[MISSES]++;
            policy_record_miss(policy, table, lookup->hash);
        }
        if (mode == READ_GET || mode == READ_CONTAINS) {
            policy_add_pending_miss(policy, lookup->hash,
                                    mode == READ_CONTAINS ? AFTER_CONTAINS : AFTER_MISS);
        }
        return 0;
    }
    *value = Py_NewRef(table->entries[slot].value);
    if (mode >= READ_GET) {
        store->state.counts[HITS]++;
        policy_record_hit(policy, table, (Slot)slot);
        policy_simulate_event(policy, ENTRY_HIT, table, (Slot)slot, now);
    }
    return 1;
}

/* Restart an entry's idle timeout at `now`. The deadline never moves earlier. */
INLINE void
extend_idle_deadline(EntryMetadata *metadata, double now)
{
    double deadline = Py_MIN(metadata->ttl_deadline, now + metadata->idle_timeout);
    metadata->deadline = deadline > metadata->deadline ? deadline : metadata->deadline;
}

/* Return true if the coarse time `now` proves that no expiry is due and that the entry at `slot` is
 * neither expired nor stale. In that case a request also restarts the entry's idle timeout. */
INLINE bool
store_try_confirm_fresh(Store *store, Slot slot, ReadMode mode, double now)
{
    const StoreState *state = &store->state;
    double latest_now = now + COARSE_CLOCK_MARGIN_SECONDS;
    double next_deadline = expiry_peek_deadline(&state->expiry_queue);
    if (next_deadline <= latest_now &&
        (next_deadline <= now ||
         expiry_get_deadline(&state->expiry_queue, &state->table, slot) <= latest_now)) {
        return false;
    }
    /* The flags avoid a memory access when `metadata` exists only for tag handles. */
    EntryMetadata *metadata = state->table.metadata;
    if (metadata && state->has_refresh_times && metadata[slot].stale_at <= latest_now) {
        return false;
    }
    if (metadata && state->has_idle_timeouts && mode >= READ_GET) {
        extend_idle_deadline(&metadata[slot], now);
    }
    return true;
}

/* Like `store_read`, but returns NEEDS_SLOW_PATH if user code or the exact clock is needed. */
INLINE int
store_try_fast_lookup(Store *store, const LookupKey *lookup, ReadMode mode, PyObject **value)
{
    if (UNLIKELY(store->state.trace_events || store_may_recurse(store) ||
                 store_may_propagate_tags(store))) {
        return NEEDS_SLOW_PATH;
    }
    Py_ssize_t slot = lookup_search_fast(lookup, &store->state.table);
    double now = TIME_NOT_READ;
    if (slot == NEEDS_SLOW_PATH) {
        return NEEDS_SLOW_PATH;
    }
    if (store_is_timed(store)) {
        if (store->timer) {
            return NEEDS_SLOW_PATH;
        }
        now = read_coarse_clock();
        if (slot == KEY_ABSENT ? expiry_peek_deadline(&store->state.expiry_queue) <= now
                               : !store_try_confirm_fresh(store, (Slot)slot, mode, now)) {
            return NEEDS_SLOW_PATH;
        }
    }
    if (slot == KEY_ABSENT && store->state.policy.learning) {
        history_prefetch(&store->state.policy.learning->history, lookup->hash);
    }
    return store_record_read(store, lookup, slot, mode, now, value);
}

/* Look up a key. Returns 1 or STALE_HIT with a new reference in `*value`, 0 if the key is absent,
 * or -1 on error. */
INLINE int
store_read(Store *store, const LookupKey *lookup, ReadMode mode, PyObject **value)
{
    int found = store_try_fast_lookup(store, lookup, mode, value);
    if (found != NEEDS_SLOW_PATH) {
        return found;
    }
    LookupKey copy = *lookup; /* lets the compiler keep `*lookup` in registers */
    return store_read_slow(store, &copy, mode, value);
}

#endif
