#include "store/store.h"

/* Flush the trace recorder at this many events. Mirrors `olecache._engine.protocols`. */
#define TRACE_BATCH_SIZE 4096

/* Convert a size, cost or time to a double. Steals the reference to `number`, which is NULL if the
 * call that produced it raised. Anything but a finite, non-negative exact float or int goes to the
 * Python function `validator`, which converts it or raises. */
int
store_convert_number(Store *store, PyObject *number, ObjectId validator, double *result)
{
    if (!number) {
        return -1;
    }
    int overflow; /* on overflow the conversion returns -1 */
    *result = PyFloat_CheckExact(number)  ? PyFloat_AS_DOUBLE(number)
              : PyLong_CheckExact(number) ? (double)PyLong_AsLongLongAndOverflow(number, &overflow)
                                          : -1;
    if (!(*result >= 0 && *result < Py_HUGE_VAL)) {
        Py_SETREF(number, PyObject_CallOneArg(store->module_state->objects[validator], number));
        if (!number) {
            return -1;
        }
        *result = PyFloat_AsDouble(number);
    }
    Py_DECREF(number);
    return 0;
}

int
store_parse_times(PyObject *tuple, EntryTimes *times)
{
    if (!PyTuple_Check(tuple) || PyTuple_GET_SIZE(tuple) != 4) {
        PyErr_SetString(PyExc_TypeError,
                        "times must be a tuple (ttl, idle, idle_left, refresh_after)");
        return -1;
    }
    double *fields[] = {&times->ttl, &times->idle, &times->idle_left, &times->refresh_after};
    for (Py_ssize_t i = 0; i < 4; i++) {
        *fields[i] = PyFloat_AsDouble(PyTuple_GET_ITEM(tuple, i));
        if (*fields[i] == -1 && PyErr_Occurred()) {
            return -1;
        }
    }
    return 0;
}

/* Initialize `removals`, read the timer into `*now` if needed, and remove up to `max_count` expired
 * entries. The caller must call `store_finish_operation`, even after an error. */
int
store_begin_operation(Store *store, PendingRemovals *removals, uint32_t max_count, bool needs_time,
                      double *now)
{
    removals_init(removals);
    *now = TIME_NOT_READ;
    if (!needs_time && !store_is_timed(store)) {
        return 0;
    }
    if (!store->timer) {
        *now = read_exact_clock();
    }
    else if (store_convert_number(store, call_user_code(store->timer, NULL, 0, NULL), VALIDATE_TIME,
                                  now) < 0) {
        return -1;
    }
    if (expiry_peek_deadline(&store->state.expiry_queue) > *now) {
        return 0;
    }
    int status = state_remove_expired(&store->state, *now, max_count, removals);
    if (status == 0) {
        state_trim(&store->state);
    }
    return status;
}

/* Call `on_evict`, release `removals`, and flush a full trace buffer. Returns `status`, or -1 if a
 * callback raised. */
int
store_finish_operation(Store *store, PendingRemovals *removals, int status)
{
    if (store->on_evict && removals->count &&
        removals_notify(removals, store->on_evict, store->module_state) < 0) {
        status = -1;
    }
    removals_release(removals);
    PyObject *events = store->state.trace_events;
    if (events && status >= 0 && PyList_GET_SIZE(events) >= TRACE_BATCH_SIZE) {
        PyObject *trace_recorder = Py_NewRef(store->trace_recorder);
        PyObject *result = PyObject_CallMethod(trace_recorder, "flush", NULL);
        status = result ? status : -1;
        Py_XDECREF(result);
        Py_DECREF(trace_recorder);
    }
    return status;
}

/* Like `store_finish_operation`, but also clears `*result` on error. */
int
store_finish_with_result(Store *store, PendingRemovals *removals, int status, PyObject **result)
{
    status = store_finish_operation(store, removals, status);
    if (status < 0) {
        Py_CLEAR(*result);
    }
    return status;
}

INLINE Py_ssize_t
search_table(StoreState *state, const HashTable *table, const LookupKey *lookup,
             PendingRemovals *removals)
{
    Py_ssize_t slot = lookup_search_fast(lookup, table);
    return slot == NEEDS_SLOW_PATH ? lookup_search(lookup, table, &state->version, removals) : slot;
}

/* Return the slot of the key's entry, KEY_ABSENT or SEARCH_FAILED. An expired entry is removed and
 * reported as absent. If `load_slots` is not NULL, also search the loads and reloads. All slots are
 * valid only until user code next runs. */
Py_ssize_t
store_find_key(Store *store, const LookupKey *lookup, double now, PendingRemovals *removals,
               LoadSlots *load_slots)
{
    StoreState *state = &store->state;
    for (;;) {
        Py_ssize_t slot = search_table(state, &state->table, lookup, removals);
        Py_ssize_t load = KEY_ABSENT, reload = KEY_ABSENT;
        if (slot == KEY_ABSENT && load_slots && state->loads.count) {
            load = search_table(state, &state->loads, lookup, removals);
        }
        if (slot >= KEY_ABSENT && load >= KEY_ABSENT && load_slots &&
            UNLIKELY(state->reloads.count)) {
            reload = search_table(state, &state->reloads, lookup, removals);
        }
        if (slot == TABLE_CHANGED || load == TABLE_CHANGED || reload == TABLE_CHANGED) {
            continue;
        }
        if (slot == SEARCH_FAILED || load == SEARCH_FAILED || reload == SEARCH_FAILED) {
            return SEARCH_FAILED;
        }
        if (load_slots) {
            *load_slots = (LoadSlots){load, reload};
        }
        if (slot >= 0 && expiry_peek_deadline(&state->expiry_queue) <= now &&
            expiry_get_deadline(&state->expiry_queue, &state->table, (Slot)slot) <= now) {
            return state_remove_entry(state, (Slot)slot, CAUSE_EXPIRED, removals) < 0
                       ? SEARCH_FAILED
                       : KEY_ABSENT;
        }
        return slot;
    }
}

/* Return 1 if the key has a reload in flight (in a running event loop, if it has one), STALE_HIT if
 * the caller should start a reload, or -1 on error. */
static int
check_stale_hit(Store *store, const LookupKey *lookup, PendingRemovals *removals)
{
    StoreState *state = &store->state;
    Py_ssize_t slot;
    do {
        slot = search_table(state, &state->reloads, lookup, removals);
    } while (slot == TABLE_CHANGED);
    if (slot < 0) {
        return slot == KEY_ABSENT ? STALE_HIT : -1;
    }
    const Load *reload = state_find_latest_reload(state, (Slot)slot);
    if (!load_is_in_flight(reload, store->module_state)) {
        return STALE_HIT;
    }
    if (!load_has_event_loop(reload)) {
        return 1;
    }
    PyObject *loop = Py_NewRef(reload->loop);
    PyObject *result =
        PyObject_CallMethodNoArgs(loop, store->module_state->objects[IS_RUNNING_NAME]);
    int status = !result ? -1 : result == Py_False ? STALE_HIT : 1;
    Py_XDECREF(result);
    Py_DECREF(loop);
    return status;
}

/* The innermost load of a recursion is among the most recent, however many threads there are. */
#define MAX_LOADS_SEARCHED 16

/* Record a recursion if the current request is nested in a load of this store. Coroutine loads are
 * found through the context variable, and synchronous loads by thread id. */
static int
detect_recursion(Store *store)
{
    unsigned long long thread_id;
    PyObject *scope = NULL;
    PyObject **objects = store->module_state->objects;
    if (get_thread_id(store->module_state, &thread_id) < 0 ||
        PyContextVar_Get(objects[CURRENT_SCOPE], NULL, &scope) < 0) {
        return -1;
    }
    bool is_nested = false;
    for (int depth = 0; scope && scope != Py_None && depth < MAX_LOADS_SEARCHED; depth++) {
        PyObject *scope_store = PyObject_GetAttr(scope, objects[STORE_NAME]);
        is_nested |= scope_store == (PyObject *)store;
        Py_SETREF(scope, scope_store ? PyObject_GetAttr(scope, objects[OUTER_NAME]) : NULL);
        Py_XDECREF(scope_store);
    }
    if (!scope) {
        return -1;
    }
    Py_DECREF(scope);
    const HashTable *loads = &store->state.loads;
    Slot end = loads->count - Py_MIN(loads->count, MAX_LOADS_SEARCHED);
    for (Slot slot = loads->count; !is_nested && slot > end; slot--) {
        const Load *load = (Load *)loads->entries[slot - 1].value;
        is_nested = load->thread_id == thread_id &&
                    load->fork_generation == store->module_state->fork_generation;
    }
    if (is_nested) {
        state_record_recursion(&store->state);
    }
    return 0;
}

/* Return a new reference to the entry's tag handle, or NULL if it has none. */
PyObject *
store_get_tag_handle(const Store *store, Slot slot)
{
    const EntryMetadata *metadata = store->state.table.metadata;
    return metadata ? Py_XNewRef(metadata[slot].tag_handle) : NULL;
}

/* After a hit, pass the entry's tags to an enclosing load. Steals the reference to `tag_handle`,
 * which may be NULL. Returns `status`, or on error clears `*value` and returns -1. */
int
store_inherit_tags(Store *store, PyObject *tag_handle, int status, PyObject **value)
{
    if (tag_handle && status > 0 && store_may_propagate_tags(store)) {
        PyObject *result =
            PyObject_CallOneArg(store->module_state->objects[INHERIT_TAGS], tag_handle);
        if (!result) {
            Py_CLEAR(*value);
            status = -1;
        }
        Py_XDECREF(result);
    }
    Py_XDECREF(tag_handle);
    return status;
}

/* Return 1 if a watched tier has pending changes, 0 if none has, or -1 on error. */
int
store_check_watched_tiers(const Store *store)
{
    PyObject *const *objects = store->module_state->objects;
    if (HAS_NATIVE_VALIDITY_CHECK) {
        double now = read_coarse_clock();
        for (Py_ssize_t i = 0; i < PyList_GET_SIZE(objects[WATCHED_TIERS]); i++) {
            if (!validity_holds_at(PyList_GET_ITEM(objects[WATCHED_TIERS], i), now)) {
                return 1;
            }
        }
        return 0;
    }
    PyObject *result = PyObject_CallNoArgs(objects[HAS_PENDING_CHANGES]);
    int status = result ? result == Py_True : -1;
    Py_XDECREF(result);
    return status;
}

/* The general path of `store_read`, which may run user code. */
int
store_read_slow(Store *store, const LookupKey *lookup, ReadMode mode, PyObject **value)
{
    StoreState *state = &store->state;
    PendingRemovals removals;
    double now;
    Py_ssize_t slot;
    int status = -1;
    PyObject *tag_handle = *value = NULL;
    if (mode >= READ_GET && store_may_recurse(store) && detect_recursion(store) < 0) {
        return -1;
    }
    if (store_begin_operation(store, &removals, MAX_EXPIRED_PER_OPERATION, false, &now) == 0 &&
        (slot = store_find_key(store, lookup, now, &removals, NULL)) != SEARCH_FAILED) {
        status = store_record_read(store, lookup, slot, mode, now, value);
        if (status && mode >= READ_GET) {
            state_trace_entry(state, TRACE_HIT, (Slot)slot);
            tag_handle = store_get_tag_handle(store, (Slot)slot);
        }
        else if (mode == READ_GET) {
            state_trace_key(state, TRACE_MISS, lookup->key, lookup->hash);
        }
        if (status && mode >= READ_GET && state->table.metadata) {
            extend_idle_deadline(&state->table.metadata[slot], now);
            if (mode == READ_GET_OR_LOAD && state->table.metadata[slot].stale_at <= now) {
                status = check_stale_hit(store, lookup, &removals);
            }
        }
    }
    status = store_finish_with_result(store, &removals, status, value);
    return store_inherit_tags(store, tag_handle, status, value);
}

static void
raise_size_error(Store *store, const NewEntry *new_entry)
{
    PyObject *error = PyObject_CallFunction(store->module_state->objects[MAKE_SIZE_ERROR], "dd",
                                            new_entry->size, store->state.policy.maxsize);
    if (error) {
        PyErr_SetObject(PyExc_ValueError, error);
        Py_DECREF(error);
    }
}

/* Discard a key's load and reloads. If `tag_handle` is not NULL, only those with that handle. */
INLINE int
discard_key_loads(StoreState *state, LoadSlots load_slots, const PyObject *tag_handle,
                  PendingRemovals *removals)
{
    HashTable *loads = &state->loads;
    if (load_slots.reload != KEY_ABSENT &&
        state_discard_reloads(state, (Slot)load_slots.reload, ANY_SEQUENCE, tag_handle, removals) <
            0) {
        return -1;
    }
    bool has_load =
        load_slots.load != KEY_ABSENT &&
        (!tag_handle || ((Load *)loads->entries[load_slots.load].value)->tag_handle == tag_handle);
    return has_load ? state_discard_load(state, loads, (Slot)load_slots.load, removals) : 0;
}

/* Store `new_entry` under `lookup->key`. If `existing` is not NULL and the key has a value, keep
 * that value, set `*existing` to a new reference to it, and return 1. */
int
store_write(Store *store, const LookupKey *lookup, NewEntry new_entry, PyObject **existing)
{
    if (store_resolve_times_and_size(store, lookup->key, new_entry.tag_handle, &new_entry) < 0) {
        return -1;
    }
    StoreState *state = &store->state;
    PendingRemovals removals;
    Py_ssize_t slot;
    LoadSlots load_slots;
    PyObject *existing_value = NULL;
    int status = -1;
    if (store_begin_operation(store, &removals, MAX_EXPIRED_PER_OPERATION,
                              times_need_clock(&new_entry.times), &new_entry.now) < 0 ||
        (slot = store_find_key(store, lookup, new_entry.now, &removals, &load_slots)) ==
            SEARCH_FAILED) {
        status = -1;
    }
    else if (slot != KEY_ABSENT && existing) {
        status = store_record_read(store, lookup, slot, READ_PEEK, TIME_NOT_READ, &existing_value);
    }
    else if (new_entry.times.ttl >= 0 && !store_can_fit(store, &new_entry)) {
        raise_size_error(store, &new_entry);
    }
    else if (discard_key_loads(state, load_slots, NULL, &removals) < 0) {
        status = -1;
    }
    else if (new_entry.times.ttl < 0) { /* not cacheable, but still invalidates the old value */
        status = slot == KEY_ABSENT
                     ? 0
                     : state_remove_entry(state, (Slot)slot, CAUSE_EXPLICIT, &removals);
    }
    else {
        status = slot == KEY_ABSENT
                     ? state_insert_entry(state, lookup->key, lookup->hash, &new_entry, &removals)
                     : state_replace_entry(state, (Slot)slot, &new_entry, &removals);
    }
    status = store_finish_with_result(store, &removals, status, &existing_value);
    if (existing) {
        *existing = existing_value;
    }
    return status;
}

/* Remove the key's entry and discard its loads. If `tag_handle` is not NULL, only those with that
 * handle are affected. Returns as `store_read` does. */
int
store_pop(Store *store, const LookupKey *lookup, PyObject *tag_handle, PyObject **value)
{
    StoreState *state = &store->state;
    const HashTable *table = &state->table;
    PendingRemovals removals;
    double now;
    Py_ssize_t slot;
    LoadSlots load_slots;
    *value = NULL;
    if (store_begin_operation(store, &removals, MAX_EXPIRED_PER_OPERATION, false, &now) < 0 ||
        (slot = store_find_key(store, lookup, now, &removals, &load_slots)) == SEARCH_FAILED) {
        return store_finish_operation(store, &removals, -1);
    }
    if (tag_handle && slot != KEY_ABSENT &&
        (!table->metadata || table->metadata[slot].tag_handle != tag_handle)) {
        slot = KEY_ABSENT;
    }
    /* Removing an entry discards all its reloads, whatever their tag handles. */
    int status =
        discard_key_loads(state, load_slots, slot == KEY_ABSENT ? tag_handle : NULL, &removals);
    if (status == 0 && slot != KEY_ABSENT) {
        *value = Py_NewRef(table->entries[slot].value);
        status = state_remove_entry(state, (Slot)slot, CAUSE_EXPLICIT, &removals) < 0 ? -1 : 1;
    }
    return store_finish_with_result(store, &removals, status, value);
}

static void
release_table(HashTable *table)
{
    for (Slot slot = 0; slot < table->count; slot++) {
        Py_DECREF(table->entries[slot].key);
        Py_DECREF(table->entries[slot].value);
        if (table->metadata) {
            Py_XDECREF(table->metadata[slot].tag_handle);
        }
    }
    table_free(table);
}

void
store_get_all_counts(const Store *store, double all_counts[ALL_COUNTS_LENGTH])
{
    const Policy *policy = &store->state.policy;
    for (int i = 0; i < ALL_COUNTS_LENGTH; i++) {
        all_counts[i] = i < STAT_COUNT ? (double)store->state.counts[i] : 0;
    }
    if (policy->learning) {
        all_counts[HITS_OVER_LRU] = (double)policy->learning->hits_over_lru;
        all_counts[OBSERVED_HITS] = (double)policy->learning->observed_hits;
        estimator_get_lru_hits(&policy->learning->curve_estimator, &all_counts[LRU_HITS_BY_SCALE]);
    }
}

/* Add the counts to `retired_counts`, if that is set, and zero them. */
static void
reset_counts(Store *store)
{
    double all_counts[ALL_COUNTS_LENGTH], totals[ALL_COUNTS_LENGTH];
    store_get_all_counts(store, all_counts);
    memset(store->state.counts, 0, sizeof store->state.counts);
    policy_reset_counts(&store->state.policy);
    PyObject *retired_counts = Py_XNewRef(store->retired_counts);
    if (!retired_counts) {
        return;
    }
    LOCK(retired_counts);
    if (PyByteArray_Check(retired_counts) &&
        PyByteArray_GET_SIZE(retired_counts) == sizeof totals) {
        memcpy(totals, PyByteArray_AS_STRING(retired_counts), sizeof totals);
        for (int i = 0; i < ALL_COUNTS_LENGTH; i++) {
            totals[i] += all_counts[i];
        }
        memcpy(PyByteArray_AS_STRING(retired_counts), totals, sizeof totals);
    }
    UNLOCK();
    Py_DECREF(retired_counts);
}

/* Detach all entries and loads first and release them last, since finalizers may re-enter. */
void
store_clear(Store *store, bool should_reset_counts)
{
    HashTable tables[3];
    state_take_tables(&store->state, tables);
    state_trace_key(&store->state, TRACE_CLEAR, Py_None, 0);
    if (should_reset_counts) {
        reset_counts(store);
    }
    for (int i = 0; i < 3; i++) {
        release_table(&tables[i]);
    }
}
