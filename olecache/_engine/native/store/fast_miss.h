/* Fast paths of `store_claim_load` and `store_complete_load`, for the only in-flight load of a
 * cache without sizes, costs or callbacks. Each returns 0, with nothing changed, if the caller must
 * use the general function. */
#ifndef OLECACHE_FAST_MISS_H
#define OLECACHE_FAST_MISS_H

#include "store/store_loads.h"

/* Register `load` without a second search, and return 1. `version` is `StoreState.version` at the
 * lookup: if it is unchanged, the key is still absent. */
INLINE int
store_try_fast_claim(Store *store, Load *load, uint64_t version)
{
    StoreState *state = &store->state;
    HashTable *loads = &state->loads;
    if (state->version != version || loads->count || !loads->capacity || state->trace_events) {
        return 0;
    }
    table_append(loads, Py_NewRef(load->key), Py_NewRef(load), load->hash);
    load->is_current = load->has_leader = true;
    load->sequence = ++state->version;
    state->counts[MISSES]++;
    policy_record_miss(&state->policy, &state->table, load->hash);
    return 1;
}

/* Unregister `load`, the only item of `state->loads`. The caller takes over that table's references
 * to the load and its key. */
INLINE void
unregister_only_load(StoreState *state, Load *load)
{
    *table_get_bucket(&state->loads, load->hash) = NO_SLOT;
    state->loads.count = 0;
    state->version++;
    load->is_current = false;
}

/* `store_try_fast_complete` for a store that gives every entry the same `ttl` or other times, on
 * the system clock. It is not inlined, to keep the frames of a recursion small. */
static NOINLINE MAYBE_UNUSED int
store_try_fast_timed_complete(Store *store, Load *load, PyObject *value)
{
    StoreState *state = &store->state;
    if (store->timer || store->get_times || store->getsizeof || store->on_evict ||
        store->times.ttl < 0) {
        return 0;
    }
    NewEntry new_entry = {.value = value,
                          .size = 1,
                          .cost = 1,
                          .times = store->times,
                          .now = read_exact_clock(),
                          .insert_reason = AFTER_MISS};
    if (expiry_peek_deadline(&state->expiry_queue) <= new_entry.now ||
        !store_can_fit(store, &new_entry)) {
        return 0;
    }
    PendingRemovals removals;
    removals_init(&removals);
    unregister_only_load(state, load);
    int status = state_insert_entry(state, load->key, load->hash, &new_entry, &removals);
    if (status == 0) {
        status = load_finish(load, value, NULL);
    }
    Py_DECREF(load->key);
    Py_DECREF(load);
    removals_release(&removals);
    return status < 0 ? -1 : 1;
}

/* Store `value`, evicting if the cache is full. Returns 1 on success, or -1 on error. */
INLINE int
store_try_fast_complete(Store *store, Load *load, PyObject *value)
{
    StoreState *state = &store->state;
    HashTable *table = &state->table;
    Policy *policy = &state->policy;
    if (!load->is_current || state->loads.count != 1 || load->tag_handle || state->reloads.count ||
        state->trace_events) {
        return 0;
    }
    if (!store->uses_default_entries) {
        return store_try_fast_timed_complete(store, load, value);
    }
    if (table->extras || policy->pending_misses || policy->lru_simulator || !table->count ||
        table->count != policy->maxsize || (!policy->learning && policy->is_adaptive)) {
        return 0;
    }
    /* The reference to the key passes from `loads` to the new entry. */
    Entry entry;
    entry.key = load->key;
    entry.value = value;
    entry.hash = load->hash;
    entry.insertion_order = state->insertion_count;
    if (policy_replace_victim(policy, table, &entry) < 0) {
        return -1;
    }
    Py_INCREF(value);
    unregister_only_load(state, load);
    state->insertion_count++;
    state->counts[EVICTIONS]++;
    int status = load_finish(load, value, NULL);
    Py_DECREF(load);
    /* `entry` now holds the victim's key and value. */
    Py_DECREF(entry.key);
    Py_DECREF(entry.value);
    return status < 0 ? -1 : 1;
}

#endif
