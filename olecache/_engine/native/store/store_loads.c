#include "store/store_loads.h"

/* Create an unregistered load. Steals the reference to `stale_value`, which may be NULL. */
Load *
store_create_load(Store *store, const LookupKey *lookup, PyObject *stale_value)
{
    PyObject *key = lookup_build_key(lookup);
    Load *load = key ? load_new(store->module_state, key, lookup->hash) : NULL;
    if (load) {
        load->stale_value = Py_XNewRef(stale_value);
    }
    Py_XDECREF(stale_value);
    return load;
}

/* Begin an operation and search for the key of `load`. Returns as `store_find_key` does. */
INLINE Py_ssize_t
begin_and_find(Store *store, const Load *load, bool needs_time, double *now,
               PendingRemovals *removals, LoadSlots *load_slots)
{
    LookupKey lookup = {.key = load->key, .hash = load->hash};
    return store_begin_operation(store, removals, MAX_EXPIRED_PER_OPERATION, needs_time, now) < 0
               ? SEARCH_FAILED
               : store_find_key(store, &lookup, *now, removals, load_slots);
}

/* Search for the key again, since it may have been stored or claimed after the lookup. Returns a
 * new reference to one of:
 *   - the key's value, counting a hit;
 *   - another caller's current load, for this caller to wait for;
 *   - `load`, which is now current, and whose caller must run the loader.
 * On error, returns NULL. `load` may be registered even then, so the caller must abort it. */
PyObject *
store_claim_load(Store *store, Load *load, bool count_miss)
{
    StoreState *state = &store->state;
    HashTable *loads = &state->loads;
    PendingRemovals removals;
    double now;
    LoadSlots load_slots;
    Py_ssize_t slot = begin_and_find(store, load, false, &now, &removals, &load_slots);
    PyObject *result = NULL, *tag_handle = NULL;
    if (slot >= 0) {
        tag_handle = store_get_tag_handle(store, (Slot)slot);
        store_record_read(store, &(LookupKey){.hash = load->hash}, slot, READ_GET, now, &result);
        state_trace_entry(state, TRACE_HIT, (Slot)slot);
        if (state->table.metadata) {
            extend_idle_deadline(&state->table.metadata[slot], now);
        }
    }
    else if (slot == KEY_ABSENT) {
        Py_ssize_t load_slot = load_slots.load;
        Load *existing_load =
            load_slot == KEY_ABSENT ? NULL : (Load *)loads->entries[load_slot].value;
        if (existing_load &&
            existing_load->fork_generation == store->module_state->fork_generation) {
            result = Py_NewRef(existing_load);
        }
        /* An `existing_load` here belongs to a thread that did not survive a fork. */
        else if ((!existing_load ||
                  state_discard_load(state, loads, (Slot)load_slot, &removals) == 0) &&
                 state_register_load(state, loads, load->key, load) == 0) {
            state->counts[MISSES] += count_miss;
            policy_record_miss(&state->policy, &state->table, load->hash);
            state_trace_key(state, TRACE_MISS, load->key, load->hash);
            result = Py_NewRef(load);
        }
    }
    int status = store_finish_with_result(store, &removals, result ? 1 : -1, &result);
    store_inherit_tags(store, tag_handle, status, &result);
    return result;
}

/* Register `load` as a reload of its key. Returns 1 if registered, 0 if no reload is due, or -1 on
 * error. If `replaced_load` is given, it must be current and the key must have no entry. */
int
store_begin_reload(Store *store, Load *load, bool is_forced, const Load *replaced_load)
{
    StoreState *state = &store->state;
    PendingRemovals removals;
    double now;
    LoadSlots load_slots;
    Py_ssize_t slot = begin_and_find(store, load, false, &now, &removals, &load_slots);
    if (slot == SEARCH_FAILED || load->has_leader ||
        (replaced_load && (slot != KEY_ABSENT || !replaced_load->is_current))) {
        return store_finish_operation(store, &removals, slot == SEARCH_FAILED ? -1 : 0);
    }
    EntryMetadata *metadata =
        slot != KEY_ABSENT && state->table.metadata ? &state->table.metadata[slot] : NULL;
    const Load *previous_reload = load_slots.reload == KEY_ABSENT
                                      ? NULL
                                      : state_find_latest_reload(state, (Slot)load_slots.reload);
    if (!is_forced) {
        if (!metadata || metadata->stale_at > now ||
            (previous_reload && load_is_in_flight(previous_reload, store->module_state))) {
            return store_finish_operation(store, &removals, 0);
        }
        load->follows_interrupted_reload = metadata->is_async_reload_pending && !previous_reload;
        metadata->is_async_reload_pending = load_has_event_loop(load);
    }
    load->is_reload = true;
    load->is_forced = is_forced;
    load->reload_failures = metadata ? metadata->reload_failures : 0;
    PyObject *key = previous_reload ? state->reloads.entries[load_slots.reload].key : load->key;
    bool has_failed =
        (load_slots.load != KEY_ABSENT &&
         state_discard_load(state, &state->loads, (Slot)load_slots.load, &removals) < 0) ||
        state_register_load(state, &state->reloads, key, load) < 0;
    return store_finish_operation(store, &removals, has_failed ? -1 : 1);
}

/* Record that the reload `load` will store nothing, and allow no other reload for `seconds`. */
int
store_delay_reload(Store *store, Load *load, double seconds, uint32_t reload_failures)
{
    PendingRemovals removals;
    double now;
    Py_ssize_t slot = begin_and_find(store, load, true, &now, &removals, NULL);
    if (slot >= 0 && load->is_current && store->state.table.metadata) {
        EntryMetadata *metadata = &store->state.table.metadata[slot];
        metadata->stale_at = now + seconds;
        metadata->reload_failures = reload_failures;
        metadata->is_async_reload_pending = false;
    }
    return store_finish_operation(store, &removals, slot == SEARCH_FAILED ? -1 : 0);
}

INLINE int
unregister_load(Store *store, Load *load, PendingRemovals *removals)
{
    HashTable *loads = load->is_reload ? &store->state.reloads : &store->state.loads;
    Slot slot = table_find_value(loads, (PyObject *)load, load->hash);
    return state_discard_load(&store->state, loads, slot, removals);
}

/* Store the value of a current load or reload, and discard the reloads that started earlier. The
 * key of a current load has no entry, so a search is needed only if reloads exist. */
INLINE int
commit_loaded_value(Store *store, Load *load, NewEntry *new_entry, PendingRemovals *removals)
{
    StoreState *state = &store->state;
    Py_ssize_t slot = KEY_ABSENT;
    LoadSlots load_slots = {KEY_ABSENT, KEY_ABSENT};
    if (UNLIKELY(state->reloads.count)) {
        LookupKey lookup = {.key = load->key, .hash = load->hash};
        slot = store_find_key(store, &lookup, new_entry->now, removals, &load_slots);
        if (slot == SEARCH_FAILED || !load->is_current) { /* `__eq__` may have discarded the load */
            return slot == SEARCH_FAILED ? -1 : 0;
        }
    }
    if ((load_slots.reload != KEY_ABSENT &&
         state_discard_reloads(state, (Slot)load_slots.reload, load->sequence, NULL, removals) <
             0) ||
        (load->is_current && unregister_load(store, load, removals) < 0)) {
        return -1;
    }
    state->counts[REFRESHES] += load->is_reload;
    bool is_cacheable = new_entry->times.ttl >= 0 && store_can_fit(store, new_entry);
    if (slot != KEY_ABSENT) {
        return is_cacheable ? state_apply_reload(state, (Slot)slot, new_entry, removals)
                            : state_remove_entry(state, (Slot)slot, CAUSE_EXPLICIT, removals);
    }
    /* A forced reload yields to an in-flight load of its key, because that load started later. */
    bool may_insert = !load->is_reload || (load->is_forced && load_slots.load == KEY_ABSENT);
    return is_cacheable && may_insert
               ? state_insert_entry(state, load->key, load->hash, new_entry, removals)
               : 0;
}

/* Store the value if `load` is still current, then wake the waiters. On error, the caller must
 * abort the load. */
int
store_complete_load(Store *store, Load *load, NewEntry *new_entry)
{
    if (store_resolve_times_and_size(store, load->key, load->tag_handle, new_entry) < 0) {
        return -1;
    }
    PendingRemovals removals;
    int status = store_begin_operation(store, &removals, MAX_EXPIRED_PER_OPERATION,
                                       times_need_clock(&new_entry->times), &new_entry->now);
    PyObject *tag_handle = new_entry->tag_handle =
        load->tag_handle == Py_None ? NULL : Py_XNewRef(load->tag_handle);
    new_entry->insert_reason = AFTER_MISS;
    if (status == 0 && load->is_current) {
        status = commit_loaded_value(store, load, new_entry, &removals);
    }
    if (status == 0) {
        status = load_finish(load, new_entry->value, NULL);
    }
    status = store_finish_operation(store, &removals, status);
    Py_XDECREF(tag_handle);
    return status;
}

/* End `load` with `error`. Only waking the waiters can fail, and the load ends even then. */
int
store_abort_load(Store *store, Load *load, PyObject *error)
{
    PendingRemovals removals;
    removals_init(&removals);
    if (load->is_current) {
        unregister_load(store, load, &removals); /* cannot fail: one removal fits inline */
    }
    if (load->has_leader && !load->done && PyErr_GivenExceptionMatches(error, PyExc_Exception)) {
        store->state.counts[LOAD_ERRORS]++;
    }
    int status = load_finish(load, NULL, error);
    removals_release(&removals);
    return status;
}
