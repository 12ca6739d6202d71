/* The store's Python type. It is private to the package, which validates the settings first. */
#include "store_methods.h"

static int
set_times(Store *store, PyObject *times)
{
    if (PyTuple_Check(times) && store_parse_times(times, &store->times) < 0) {
        return -1;
    }
    Py_XSETREF(store->get_times, PyTuple_Check(times) ? NULL : Py_NewRef(times));
    store->uses_default_entries = PyTuple_Check(times) && !store->get_times && !store->getsizeof &&
                                  !store->on_evict && !times_need_clock(&store->times);
    return 0;
}

static PyObject *
store_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    double maxsize;
    PyObject *getsizeof, *on_evict, *times, *timer;
    int is_adaptive;
    unsigned long long seed, clock = 0;
    if (!PyArg_ParseTuple(args, "dOOOOpK|K:Store", &maxsize, &getsizeof, &on_evict, &times, &timer,
                          &is_adaptive, &seed, &clock)) {
        return NULL;
    }
    Store *store = (Store *)type->tp_alloc(type, 0);
    if (!store) {
        return NULL;
    }
    table_init(&store->state.table);
    table_init(&store->state.loads);
    table_init(&store->state.reloads);
    policy_init(&store->state.policy, is_adaptive, seed, clock, maxsize);
    store->timer = new_ref_or_null(timer);
    store->getsizeof = new_ref_or_null(getsizeof);
    store->on_evict = new_ref_or_null(on_evict);
    store->module_state = get_module_state(type);
    store->load_type = store->module_state->objects[LOAD_TYPE];
    if (set_times(store, times) < 0) {
        Py_CLEAR(store);
    }
    return (PyObject *)store;
}

static int
visit_table(const HashTable *table, visitproc visit, void *arg)
{
    for (Slot slot = 0; slot < table->count; slot++) {
        Py_VISIT(table->entries[slot].key);
        Py_VISIT(table->entries[slot].value);
        if (table->metadata) {
            Py_VISIT(table->metadata[slot].tag_handle);
        }
    }
    return 0;
}

static int
store_traverse(Store *store, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(store));
    Py_VISIT(store->timer);
    Py_VISIT(store->getsizeof);
    Py_VISIT(store->on_evict);
    Py_VISIT(store->context);
    Py_VISIT(store->get_times);
    Py_VISIT(store->owner);
    Py_VISIT(store->trace_recorder);
    Py_VISIT(store->state.trace_events);
    int result = visit_table(&store->state.table, visit, arg);
    result = result ? result : visit_table(&store->state.loads, visit, arg);
    return result ? result : visit_table(&store->state.reloads, visit, arg);
}

static int
store_clear_references(Store *store)
{
    Py_CLEAR(store->state.trace_events);
    Py_CLEAR(store->trace_recorder);
    Py_CLEAR(store->getsizeof);
    Py_CLEAR(store->on_evict);
    Py_CLEAR(store->context);
    Py_CLEAR(store->owner);
    Py_CLEAR(store->get_times);
    Py_CLEAR(store->timer);
    store_clear(store, true);
    return 0;
}

static void
store_dealloc(Store *store)
{
    PyTypeObject *type = Py_TYPE(store);
    PyObject_GC_UnTrack(store);
    Py_TRASHCAN_BEGIN(store, store_dealloc)
    if (store->weak_references) {
        PyObject_ClearWeakRefs((PyObject *)store);
    }
    store_clear_references(store);
    Py_CLEAR(store->retired_counts);
    Py_CLEAR(store->validity_deadline);
    policy_free(&store->state.policy);
    type->tp_free(store);
    Py_DECREF(type);
    Py_TRASHCAN_END
}

static Py_ssize_t
store_length(Store *store)
{
    PendingRemovals removals;
    double now;
    Py_ssize_t count;
    LOCK(store);
    int status = store_begin_operation(store, &removals, ALL_EXPIRED, false, &now);
    count = store->state.table.count;
    count = store_finish_operation(store, &removals, status) < 0 ? -1 : count;
    UNLOCK();
    return count;
}

static PyObject *
get_trace_recorder(Store *store)
{
    return Py_NewRef(store->trace_recorder ? store->trace_recorder : Py_None);
}

static void
replace_trace_recorder(Store *store, PyObject *trace_recorder, PyObject *events)
{
    PyObject *old_recorder = store->trace_recorder, *old_events = store->state.trace_events;
    store->trace_recorder = trace_recorder;
    store->state.trace_events = events;
    Py_XDECREF(old_recorder);
    Py_XDECREF(old_events);
}

static int
set_trace_recorder(Store *store, PyObject *trace_recorder, void *Py_UNUSED(closure))
{
    PyObject *events = NULL;
    if (trace_recorder && trace_recorder != Py_None) {
        if (!(events = PyObject_GetAttrString(trace_recorder, "events"))) {
            return -1;
        }
        if (!PyList_CheckExact(events)) {
            Py_DECREF(events);
            PyErr_SetString(PyExc_TypeError, "trace_recorder.events must be a list");
            return -1;
        }
    }
    LOCK(store);
    replace_trace_recorder(store, events ? Py_NewRef(trace_recorder) : NULL, events);
    UNLOCK();
    return 0;
}

static PyObject *
get_validity_deadline(Store *store, void *Py_UNUSED(closure))
{
    return Py_NewRef(store->validity_deadline ? store->validity_deadline : Py_None);
}

static int
set_validity_deadline(Store *store, PyObject *validity_deadline, void *Py_UNUSED(closure))
{
    PyObject *expected_type = store->module_state->objects[VALIDITY_DEADLINE_TYPE];
    if (!validity_deadline || store->validity_deadline ||
        (PyObject *)Py_TYPE(validity_deadline) != expected_type) {
        PyErr_SetString(PyExc_TypeError,
                        "validity_deadline must be a ValidityDeadline, and can be set only once");
        return -1;
    }
    store->validity_deadline = Py_NewRef(validity_deadline);
    return 0;
}

static PyObject *
get_maxsize(Store *store)
{
    return PyFloat_FromDouble(store->state.policy.maxsize);
}

static PyObject *
method_set_times(Store *store, PyObject *times)
{
    return set_times(store, times) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *
get_is_timed(Store *store)
{
    return PyBool_FromLong(store_is_timed(store));
}

static PyObject *
store_reduce(PyObject *store, PyObject *Py_UNUSED(ignored))
{
    PyObject *context = PyObject_GetAttrString(store, "context");
    PyObject *result = context ? PyObject_CallMethod(context, "reduce_store", NULL) : NULL;
    Py_XDECREF(context);
    return result;
}

static PyMemberDef store_members[] = {
    {"__weaklistoffset__", T_PYSSIZET, offsetof(Store, weak_references), READONLY, NULL},
    {"retired_counts", T_OBJECT, offsetof(Store, retired_counts), 0, NULL},
    {"owner", T_OBJECT, offsetof(Store, owner), 0, NULL},
    {"context", T_OBJECT_EX, offsetof(Store, context), 0, NULL},
    {"load_type", T_OBJECT_EX, offsetof(Store, load_type), READONLY, NULL},
    {"measures_entries", T_BOOL, offsetof(Store, measures_entries), 0, NULL},
    {"has_fast_misses", T_BOOL, offsetof(Store, has_fast_misses), 0, NULL},
    {"has_tagged_entries", T_BOOL, offsetof(Store, has_tagged_entries), 0, NULL},
    {NULL, 0, 0, 0, NULL},
};

/* The methods, grouped by calling convention. Each X macro is expanded twice: to define the locking
 * wrappers, and to fill the method table. */
#define FAST_METHODS(X)                                                                            \
    X(peek) X(pop) X(remove_by_tag_handle) X(peek_entry) X(setdefault) X(create_load) X(lookup) \
    X(lookup_call) X(lookup_unchecked) X(make_call_key) X(complete_load)
#define KEYWORD_METHODS(X)                                                                         \
    X(set) X(claim_load) X(record_request) X(begin_reload) X(clear)
#define OTHER_METHODS(X)                                                                           \
    X(abort_load, VARARGS) X(delay_reload, VARARGS)                                                \
    X(increment_stat, VARARGS) X(set_times, O) X(export_policy_state, NOARGS)                      \
    X(import_policy_state, VARARGS) X(resize, O) X(set_insertion_order, O)                         \
    X(drain_trace_events, O) X(is_current, O) X(get_raw_stats, NOARGS) X(popitem, NOARGS)          \
    X(expire, NOARGS) X(items, NOARGS) X(export_entries, NOARGS) X(get_basic_stats, NOARGS)        \
    X(get_weights, NOARGS) X(record_recursion, NOARGS) X(get_loading_keys, NOARGS)                 \
    X(advance_time, O)

/* Define `locked_NAME`, which evaluates `call` with the store locked. */
#define LOCKED(name, call, ...)                                                                    \
    static PyObject *locked_##name(Store *store, __VA_ARGS__)                                      \
    {                                                                                              \
        PyObject *result;                                                                          \
        LOCK(store);                                                                               \
        result = call;                                                                             \
        UNLOCK();                                                                                  \
        return result;                                                                             \
    }
#define LOCKED_FAST(name)                                                                          \
    LOCKED(name, method_##name(store, args, count), PyObject *const *args, Py_ssize_t count)
#define LOCKED_OTHER(name, convention)                                                             \
    LOCKED(name, method_##name(store, argument), PyObject *argument)
#define LOCKED_KEYWORD(name)                                                                       \
    LOCKED(name, method_##name(store, args, kwargs), PyObject *args, PyObject *kwargs)
#define LOCKED_GETTER(name) LOCKED(name, get_##name(store), void *Py_UNUSED(closure))

FAST_METHODS(LOCKED_FAST)
KEYWORD_METHODS(LOCKED_KEYWORD)
OTHER_METHODS(LOCKED_OTHER)
LOCKED_GETTER(trace_recorder)
LOCKED_GETTER(is_timed)
LOCKED_GETTER(maxsize)

#define FAST_ROW(name) {#name, METHOD(locked_##name), METH_FASTCALL, NULL},
#define KEYWORD_ROW(name) {#name, METHOD(locked_##name), METH_VARARGS | METH_KEYWORDS, NULL},
#define OTHER_ROW(name, convention) {#name, METHOD(locked_##name), METH_##convention, NULL},

static PyMethodDef store_methods[] = {
    FAST_METHODS(FAST_ROW)
    KEYWORD_METHODS(KEYWORD_ROW)
    OTHER_METHODS(OTHER_ROW)
    {"__reduce__", store_reduce, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyGetSetDef store_getters[] = {
    {"trace_recorder", (getter)locked_trace_recorder, (setter)set_trace_recorder, NULL, NULL},
    {"is_timed", (getter)locked_is_timed, NULL, NULL, NULL},
    {"maxsize", (getter)locked_maxsize, NULL, NULL, NULL},
    {"validity_deadline", (getter)get_validity_deadline, (setter)set_validity_deadline, NULL, NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyType_Slot store_slots[] = {
    {Py_tp_new, store_new},
    {Py_tp_dealloc, store_dealloc},
    {Py_tp_traverse, store_traverse},
    {Py_tp_clear, store_clear_references},
    {Py_tp_methods, store_methods},
    {Py_tp_members, store_members},
    {Py_tp_getset, store_getters},
    {Py_mp_length, store_length},
    {0, NULL},
};

PyType_Spec store_spec = {
    .name = "olecache._engine.native._core.Store",
    .basicsize = sizeof(Store),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = store_slots,
};
