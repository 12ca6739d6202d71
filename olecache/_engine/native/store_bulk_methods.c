/* The store's Python methods that operate on the whole store. */
#include "store_methods.h"

/* Remove all expired entries, then call `operation`, which may allocate but runs no user code. */
static PyObject *
run_bulk_operation(Store *store, PyObject *argument,
                   PyObject *(*operation)(Store *, PyObject *, PendingRemovals *))
{
    PendingRemovals removals;
    double now;
    PyObject *result = NULL;
    if (store_begin_operation(store, &removals, ALL_EXPIRED, false, &now) == 0) {
        int was_enabled = pause_gc();
        result = operation(store, argument, &removals);
        resume_gc(was_enabled);
    }
    if (store_finish_operation(store, &removals, result ? 0 : -1) < 0) {
        Py_CLEAR(result);
    }
    return result;
}

#define BULK_METHOD(name)                                                                          \
    PyObject *method_##name(Store *store, PyObject *argument)                                      \
    {                                                                                              \
        return run_bulk_operation(store, argument, step_##name);                                   \
    }

static PyObject *
step_popitem(Store *store, PyObject *Py_UNUSED(argument), PendingRemovals *removals)
{
    StoreState *state = &store->state;
    if (!state->table.count) {
        Py_RETURN_NONE;
    }
    Slot slot = policy_peek_victim(&state->policy, &state->table);
    const Entry *entry = &state->table.entries[slot];
    PyObject *pair = PyTuple_Pack(2, entry->key, entry->value);
    if (pair && state_remove_entry(state, slot, CAUSE_EXPLICIT, removals) < 0) {
        Py_CLEAR(pair);
    }
    return pair;
}
BULK_METHOD(popitem)

/* Set an item of a new list, stealing the reference, and return `list`. If `item` is NULL after an
 * error, release `list` and return NULL. */
static PyObject *
set_list_item(PyObject *list, size_t index, PyObject *item)
{
    if (!item) {
        Py_DECREF(list);
        return NULL;
    }
    PyList_SET_ITEM(list, index, item);
    return list;
}

static PyObject *
step_expire(Store *Py_UNUSED(store), PyObject *Py_UNUSED(argument), PendingRemovals *removals)
{
    PyObject *list = PyList_New((Py_ssize_t)removals->count);
    for (size_t i = 0; list && i < removals->count; i++) {
        list = set_list_item(list, i,
                             PyTuple_Pack(2, removals->items[i].key, removals->items[i].value));
    }
    return list;
}
BULK_METHOD(expire)

static PyObject *
step_resize(Store *store, PyObject *maxsize, PendingRemovals *removals)
{
    if (!PyFloat_CheckExact(maxsize)) {
        return PyErr_Format(PyExc_TypeError, "maxsize must be a float");
    }
    if (state_resize(&store->state, PyFloat_AS_DOUBLE(maxsize), removals) < 0) {
        return NULL;
    }
    Py_RETURN_NONE;
}
BULK_METHOD(resize)

static int
compare_uint64(const void *left, const void *right)
{
    uint64_t left_value = *(const uint64_t *)left, right_value = *(const uint64_t *)right;
    return (left_value > right_value) - (left_value < right_value);
}

/* Return a new array with one element per entry, in insertion order. The low 32 bits of each
 * element are the entry's slot. */
static uint64_t *
sort_by_insertion_order(const StoreState *state)
{
    const HashTable *table = &state->table;
    uint64_t *order = resize_array(NULL, table->count, sizeof(uint64_t));
    bool is_sorted = true;
    for (Slot slot = 0; order && slot < table->count; slot++) {
        /* Relative to the next insertion, so that wraparound does not affect the order. */
        uint32_t insertion_order = table->entries[slot].insertion_order - state->insertion_count;
        order[slot] = (uint64_t)insertion_order << 32 | slot;
        is_sorted &= !slot || order[slot - 1] < order[slot];
    }
    if (!is_sorted) {
        qsort(order, table->count, sizeof *order, compare_uint64);
    }
    return order;
}

static PyObject *
step_items(Store *store, PyObject *Py_UNUSED(argument), PendingRemovals *Py_UNUSED(removals))
{
    const HashTable *table = &store->state.table;
    uint64_t *order = sort_by_insertion_order(&store->state);
    PyObject *list = order ? PyList_New(table->count) : NULL;
    for (size_t i = 0; list && i < table->count; i++) {
        const Entry *entry = &table->entries[(Slot)order[i]];
        list = set_list_item(list, i, PyTuple_Pack(2, entry->key, entry->value));
    }
    free_array(order);
    return list;
}
BULK_METHOD(items)

/* Mirrors `protocols.EntryColumns`. */
enum {
    KEYS,
    VALUES,
    DEADLINES,
    COSTS,
    SIZES,
    LAST_ACCESS_TICKS,
    INSERT_REASONS,
    TTL_DEADLINES,
    IDLE_TIMEOUTS,
    STALE_TIMES,
    TAG_HANDLES,
    FREQUENCIES,
    COLUMN_COUNT
};

/* Return a new reference to a float. Most columns repeat one value, so reuse `previous` if
 * equal. */
static PyObject *
reuse_or_make_float(PyObject *previous, double number)
{
    return previous && PyFloat_AS_DOUBLE(previous) == number ? Py_NewRef(previous)
                                                             : PyFloat_FromDouble(number);
}

/* Fill `row` from the entry at `slot`. On entry, `row` holds borrowed references to the previous
 * row, or NULLs. On return, each cell is a new reference, or NULL if its allocation failed. */
static void
fill_row(const StoreState *state, Slot slot, PyObject *row[COLUMN_COUNT])
{
    const Entry *entry = &state->table.entries[slot];
    EntryExtra extra = state->table.extras ? state->table.extras[slot] : DEFAULT_EXTRA;
    double deadline = expiry_get_deadline(&state->expiry_queue, &state->table, slot);
    EntryMetadata metadata = {deadline, Py_HUGE_VAL, Py_HUGE_VAL, deadline, NULL, 0, false};
    metadata = state->table.metadata ? state->table.metadata[slot] : metadata;
    row[KEYS] = Py_NewRef(entry->key);
    row[VALUES] = Py_NewRef(entry->value);
    row[DEADLINES] = reuse_or_make_float(row[DEADLINES], deadline);
    row[COSTS] = reuse_or_make_float(row[COSTS], extra.cost);
    row[SIZES] = reuse_or_make_float(row[SIZES], extra.size);
    row[LAST_ACCESS_TICKS] = PyLong_FromUnsignedLongLong(entry->last_access);
    row[INSERT_REASONS] = PyLong_FromLong(entry->insert_reason);
    row[TTL_DEADLINES] = reuse_or_make_float(row[TTL_DEADLINES], metadata.ttl_deadline);
    row[IDLE_TIMEOUTS] = reuse_or_make_float(row[IDLE_TIMEOUTS], metadata.idle_timeout);
    row[STALE_TIMES] = reuse_or_make_float(row[STALE_TIMES], metadata.stale_at);
    row[TAG_HANDLES] = Py_NewRef(metadata.tag_handle ? metadata.tag_handle : Py_None);
    row[FREQUENCIES] = PyLong_FromLong(entry->frequency);
}

static PyObject *
step_export_entries(Store *store, PyObject *Py_UNUSED(argument),
                    PendingRemovals *Py_UNUSED(removals))
{
    uint32_t count = store->state.table.count;
    uint64_t *order = sort_by_insertion_order(&store->state);
    PyObject *columns = order ? PyList_New(COLUMN_COUNT) : NULL, *row[COLUMN_COUNT] = {NULL};
    for (size_t column = 0; columns && column < COLUMN_COUNT; column++) {
        columns = set_list_item(columns, column, PyList_New(count));
    }
    for (size_t i = 0; columns && i < count; i++) {
        fill_row(&store->state, (Slot)order[i], row);
        bool is_complete = true;
        for (size_t column = 0; column < COLUMN_COUNT; column++) {
            PyList_SET_ITEM(PyList_GET_ITEM(columns, column), i, row[column]);
            is_complete &= row[column] != NULL;
        }
        if (!is_complete) {
            Py_CLEAR(columns);
        }
    }
    free_array(order);
    return columns;
}
BULK_METHOD(export_entries)

static PyObject *
step_get_loading_keys(Store *store, PyObject *Py_UNUSED(argument),
                      PendingRemovals *Py_UNUSED(removals))
{
    const HashTable *loads = &store->state.loads, *reloads = &store->state.reloads;
    PyObject *list = PyList_New(loads->count + reloads->count);
    for (Slot i = 0; list && i < loads->count + reloads->count; i++) {
        Entry *entry = i < loads->count ? &loads->entries[i] : &reloads->entries[i - loads->count];
        PyList_SET_ITEM(list, i, Py_NewRef(entry->key));
    }
    return list;
}
BULK_METHOD(get_loading_keys)

PyObject *
method_advance_time(Store *store, PyObject *seconds)
{
    if (!PyFloat_CheckExact(seconds)) {
        return PyErr_Format(PyExc_TypeError, "seconds must be a float");
    }
    state_advance_time(&store->state, PyFloat_AS_DOUBLE(seconds));
    Py_RETURN_NONE;
}

static PyObject *
step_get_basic_stats(Store *store, PyObject *Py_UNUSED(argument),
                     PendingRemovals *Py_UNUSED(removals))
{
    unsigned long long hits = store->state.counts[HITS], misses = store->state.counts[MISSES];
    return Py_BuildValue("KKd", hits, misses, store->state.currsize);
}
BULK_METHOD(get_basic_stats)

PyObject *
method_increment_stat(Store *store, PyObject *args)
{
    unsigned stat_index;
    if (!PyArg_ParseTuple(args, "I:increment_stat", &stat_index)) {
        return NULL;
    }
    store->state.counts[stat_index % STAT_COUNT]++;
    Py_RETURN_NONE;
}

PyObject *
method_clear(Store *store, PyObject *args, PyObject *kwargs)
{
    int reset_counts;
    static char *names[] = {"reset_counts", NULL};
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "p:clear", names, &reset_counts)) {
        return NULL;
    }
    PendingRemovals removals;
    double now;
    int status = store_begin_operation(store, &removals, ALL_EXPIRED, false, &now);
    store_clear(store, reset_counts);
    return store_finish_operation(store, &removals, status) < 0 ? NULL : Py_NewRef(Py_None);
}

/* Set the insertion order: `ranks[slot]` is the rank of the entry at `slot`. */
PyObject *
method_set_insertion_order(Store *store, PyObject *ranks)
{
    HashTable *table = &store->state.table;
    if (PyList_CheckExact(ranks) && PyList_GET_SIZE(ranks) == (Py_ssize_t)table->count) {
        for (Slot slot = 0; slot < table->count; slot++) {
            table->entries[slot].insertion_order =
                (uint32_t)PyLong_AsSize_t(PyList_GET_ITEM(ranks, slot));
            store->state.insertion_count =
                Py_MAX(store->state.insertion_count, table->entries[slot].insertion_order + 1);
        }
    }
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

PyObject *
method_export_policy_state(Store *store, PyObject *Py_UNUSED(ignored))
{
    if (!store->state.policy.learning) {
        Py_RETURN_NONE;
    }
    PolicySnapshot snapshot = policy_export_state(&store->state.policy, store->state.table.count);
    const double *log_weights = snapshot.log_weights;
    PyObject *credit =
        snapshot.has_miss_credit ? PyFloat_FromDouble(snapshot.miss_credit) : Py_NewRef(Py_None);
    return Py_BuildValue("(ddd)KNd", log_weights[LRU], log_weights[LFU], log_weights[REUSE],
                         (unsigned long long)snapshot.ghost_hits, credit, snapshot.reserved_credit);
}

static int
parse_snapshot(PyObject *tuple, PolicySnapshot *snapshot)
{
    PyObject *weight_tuple, *credit;
    unsigned long long ghost_hits;
    double *log_weights = snapshot->log_weights;
    if (!PyArg_Parse(tuple, "(O!KOd)", &PyTuple_Type, &weight_tuple, &ghost_hits, &credit,
                     &snapshot->reserved_credit)) {
        return -1;
    }
    snapshot->ghost_hits = ghost_hits;
    snapshot->has_weights = PyTuple_GET_SIZE(weight_tuple) > 0;
    snapshot->has_miss_credit = PyFloat_Check(credit);
    snapshot->miss_credit = snapshot->has_miss_credit ? PyFloat_AS_DOUBLE(credit) : 0;
    bool is_parsed =
        !snapshot->has_weights || PyArg_ParseTuple(weight_tuple, "ddd", &log_weights[LRU],
                                                   &log_weights[LFU], &log_weights[REUSE]);
    return is_parsed ? 0 : -1;
}

PyObject *
method_import_policy_state(Store *store, PyObject *args)
{
    PyObject *frequencies, *tuple;
    PolicySnapshot snapshot = {0};
    if (!PyArg_ParseTuple(args, "O!O:import_policy_state", &PyList_Type, &frequencies, &tuple) ||
        (tuple != Py_None && parse_snapshot(tuple, &snapshot) < 0)) {
        return NULL;
    }
    HashTable *table = &store->state.table;
    Policy *policy = &store->state.policy;
    /* Only a protected entry's frequency can change without moving it to another list. */
    if (PyList_GET_SIZE(frequencies) == (Py_ssize_t)table->count &&
        policy->queues.protected_count == table->count) {
        for (Slot slot = 0; slot < table->count; slot++) {
            Py_ssize_t frequency = PyLong_AsSsize_t(PyList_GET_ITEM(frequencies, slot));
            if (frequency == -1 && PyErr_Occurred()) {
                return NULL;
            }
            table->entries[slot].frequency = (unsigned)Py_MIN(Py_MAX(frequency, 1), MAX_FREQUENCY);
        }
    }
    return policy_import_state(policy, &snapshot) < 0 ? NULL : Py_NewRef(Py_None);
}

PyObject *
method_drain_trace_events(Store *Py_UNUSED(store), PyObject *events)
{
    int was_enabled = pause_gc();
    PyObject *taken = PyList_GetSlice(events, 0, PY_SSIZE_T_MAX);
    resume_gc(was_enabled);
    if (taken && PyList_SetSlice(events, 0, PyList_GET_SIZE(taken), NULL) < 0) {
        Py_CLEAR(taken);
    }
    return taken;
}

PyObject *
method_get_weights(Store *store, PyObject *Py_UNUSED(ignored))
{
    const Policy *policy = &store->state.policy;
    if (!policy->is_adaptive) {
        return Py_BuildValue("{sd}", "lru", 1.0);
    }
    const double *shares = policy->learner.shares;
    return Py_BuildValue("{sdsdsd}", "lru", shares[LRU], "lfu", shares[LFU], "reuse",
                         shares[REUSE]);
}

PyObject *
method_get_raw_stats(Store *store, PyObject *Py_UNUSED(ignored))
{
    const StoreState *state = &store->state;
    double stats[ALL_COUNTS_LENGTH + 3];
    store_get_all_counts(store, stats);
    stats[ALL_COUNTS_LENGTH] = state->currsize;
    stats[ALL_COUNTS_LENGTH + 1] = state->table.count;
    stats[ALL_COUNTS_LENGTH + 2] = state->policy.learning != NULL;
    return PyBytes_FromStringAndSize((const char *)stats, sizeof stats);
}
