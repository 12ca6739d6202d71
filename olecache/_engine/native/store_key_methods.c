/* The store's Python methods that operate on one key or one load. */
#include "call_keys.h"
#include "store/fast_miss.h"
#include "store_methods.h"

/* Operations on one key. The first two arguments are the key and its hash. */

static int
parse_lookup_key(const char *name, PyObject *const *args, Py_ssize_t given, Py_ssize_t expected,
                 LookupKey *lookup)
{
    if (check_argument_count(name, given, expected) < 0) {
        return -1;
    }
    *lookup = (LookupKey){.key = args[0], .hash = PyLong_AsSsize_t(args[1])};
    return lookup->hash == -1 && PyErr_Occurred() ? -1 : 0;
}

static PyObject *
get_value_or_default(int found, PyObject *value, PyObject *fallback)
{
    return found < 0 ? NULL : found ? value : Py_NewRef(fallback);
}

PyObject *
method_peek(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    PyObject *value = NULL;
    if (parse_lookup_key("peek", args, count, 3, &lookup) < 0) {
        return NULL;
    }
    int found = store_read(store, &lookup, READ_PEEK, &value);
    return get_value_or_default(found, value, args[2]);
}

PyObject *
method_pop(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    PyObject *value;
    if (parse_lookup_key("pop", args, count, 3, &lookup) < 0) {
        return NULL;
    }
    int found = store_pop(store, &lookup, NULL, &value);
    return get_value_or_default(found, value, args[2]);
}

PyObject *
method_remove_by_tag_handle(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    PyObject *value;
    if (parse_lookup_key("remove_by_tag_handle", args, count, 3, &lookup) < 0 ||
        store_pop(store, &lookup, args[2], &value) < 0) {
        return NULL;
    }
    Py_XDECREF(value);
    Py_RETURN_NONE;
}

PyObject *
method_peek_entry(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    if (parse_lookup_key("peek_entry", args, count, 2, &lookup) < 0) {
        return NULL;
    }
    PendingRemovals removals;
    double now;
    Py_ssize_t slot =
        store_begin_operation(store, &removals, MAX_EXPIRED_PER_OPERATION, false, &now) < 0
            ? SEARCH_FAILED
            : store_find_key(store, &lookup, now, &removals, NULL);
    const HashTable *table = &store->state.table;
    PyObject *result = slot == KEY_ABSENT ? Py_NewRef(Py_None) : NULL;
    if (slot >= 0) {
        /* Copy everything first, because allocating the tuple may run finalizers. */
        PyObject *value = Py_NewRef(table->entries[slot].value);
        PyObject *tag_handle = store_get_tag_handle(store, (Slot)slot);
        double time_left = expiry_get_deadline(&store->state.expiry_queue, table, (Slot)slot) - now;
        bool is_stale = table->metadata && table->metadata[slot].stale_at <= now;
        result = Py_BuildValue("NdNN", value, time_left, PyBool_FromLong(is_stale),
                               tag_handle ? tag_handle : Py_NewRef(Py_None));
    }
    store_finish_with_result(store, &removals, result ? 0 : -1, &result);
    return result;
}

PyObject *
method_set(Store *store, PyObject *args, PyObject *kwargs)
{
    LookupKey lookup = {0};
    NewEntry new_entry = NEW_ENTRY(NULL);
    PyObject *times = Py_None, *size = Py_None, *insert_reason = Py_None, *tag_handle = Py_None;
    static char *names[] = {"", "", "", "times", "cost", "size", "insert_reason", "tag_handle", NULL};
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "OnO|OdOOO:set", names, &lookup.key,
                                     &lookup.hash, &new_entry.value, &times, &new_entry.cost, &size,
                                     &insert_reason, &tag_handle) ||
        (times != Py_None && store_parse_times(times, &new_entry.times) < 0)) {
        return NULL;
    }
    new_entry.size = size == Py_None ? UNMEASURED : PyFloat_AsDouble(size);
    new_entry.insert_reason = insert_reason == Py_None
                                  ? REASON_UNSPECIFIED
                                  : (InsertReason)(PyLong_AsLong(insert_reason) & 3);
    new_entry.tag_handle = tag_handle == Py_None ? NULL : tag_handle;
    if (PyErr_Occurred() || store_write(store, &lookup, new_entry, NULL) < 0) {
        return NULL;
    }
    Py_RETURN_NONE;
}

PyObject *
method_setdefault(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    PyObject *value = NULL;
    if (parse_lookup_key("setdefault", args, count, 3, &lookup) < 0) {
        return NULL;
    }
    int found = store_write(store, &lookup, NEW_ENTRY(args[2]), &value);
    return get_value_or_default(found, value, args[2]);
}

/* Lookups that return a value or a load, and operations on loads. */

/* Return the value on a fresh hit, or a new load on a miss or a stale hit. */
static PyObject *
lookup_unchecked(Store *store, const LookupKey *lookup)
{
    PyObject *value = NULL;
    int found = store_read(store, lookup, READ_GET_OR_LOAD, &value);
    return found < 0    ? NULL
           : found == 1 ? value
                        : (PyObject *)store_create_load(store, lookup, value);
}

/* Like `lookup_unchecked`, but every key misses once the validity deadline has passed. */
static PyObject *
lookup_checked(Store *store, const LookupKey *lookup)
{
    int is_validity_expired = store_is_validity_expired(store);
    return is_validity_expired < 0 ? NULL
           : is_validity_expired   ? (PyObject *)store_create_load(store, lookup, NULL)
                                   : lookup_unchecked(store, lookup);
}

PyObject *
method_lookup_unchecked(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    return parse_lookup_key("lookup_unchecked", args, count, 2, &lookup) < 0
               ? NULL
               : lookup_unchecked(store, &lookup);
}

PyObject *
method_lookup(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    return parse_lookup_key("lookup", args, count, 2, &lookup) < 0 ? NULL
                                                                   : lookup_checked(store, &lookup);
}

PyObject *
method_create_load(Store *store, PyObject *const *args, Py_ssize_t count)
{
    LookupKey lookup;
    return parse_lookup_key("create_load", args, count, 2, &lookup) < 0
               ? NULL
               : (PyObject *)store_create_load(store, &lookup, NULL);
}

static PyObject *
make_key_hash_pair(Store *Py_UNUSED(store), const LookupKey *lookup)
{
    return Py_BuildValue("Nn", lookup_build_key(lookup), lookup->hash);
}

/* Convert to the vectorcall layout: all values in `*values`, and the keyword names in `*names`. The
 * caller releases both tuples, even on error. */
static int
flatten_arguments(PyObject *args, PyObject *kwargs, PyObject **values, PyObject **names)
{
    Py_ssize_t count = PyTuple_GET_SIZE(args), keyword_count = PyDict_GET_SIZE(kwargs);
    if (!(*names = PyTuple_New(keyword_count)) || !(*values = PyTuple_New(count + keyword_count))) {
        return -1;
    }
    for (Py_ssize_t i = 0; i < count; i++) {
        PyTuple_SET_ITEM(*values, i, Py_NewRef(PyTuple_GET_ITEM(args, i)));
    }
    PyObject *name, *value;
    for (Py_ssize_t i = 0, position = 0;
         i < keyword_count && PyDict_Next(kwargs, &position, &name, &value); i++) {
        PyTuple_SET_ITEM(*names, i, Py_NewRef(name));
        PyTuple_SET_ITEM(*values, count + i, Py_NewRef(value));
    }
    return 0;
}

/* Parse `(args, kwargs, typed)`, and call `operation` with the key of that call. */
INLINE PyObject *
apply_to_call_key(Store *store, PyObject *const *args, Py_ssize_t count,
                  PyObject *(*operation)(Store *, const LookupKey *))
{
    if (count != 3 || !PyTuple_Check(args[0]) || !PyDict_Check(args[1])) {
        PyErr_SetString(PyExc_TypeError, "expected (args: tuple, kwargs: dict, typed: bool)");
        return NULL;
    }
    PyObject *values = NULL, *names = NULL, *result = NULL;
    if (!PyDict_GET_SIZE(args[1]) || flatten_arguments(args[0], args[1], &values, &names) == 0) {
        PyObject **items = PySequence_Fast_ITEMS(values ? values : args[0]);
        CallArguments call = {items, PyTuple_GET_SIZE(args[0]), names};
        LookupKey lookup;
        KeyBuffer buffer;
        if (lookup_init_from_call(&lookup, &buffer, store->module_state, call,
                                  args[2] == Py_True) == 0) {
            result = operation(store, &lookup);
        }
        Py_XDECREF(buffer.owner);
    }
    Py_XDECREF(values);
    Py_XDECREF(names);
    return result;
}

PyObject *
method_lookup_call(Store *store, PyObject *const *args, Py_ssize_t count)
{
    return apply_to_call_key(store, args, count, lookup_checked);
}

PyObject *
method_make_call_key(Store *store, PyObject *const *args, Py_ssize_t count)
{
    return apply_to_call_key(store, args, count, make_key_hash_pair);
}

/* The two arguments of an "O!" format unit that parses a `Load`. */
#define LOAD_ARGUMENT(store, load) (store)->module_state->objects[LOAD_TYPE], (load)

PyObject *
method_claim_load(Store *store, PyObject *args, PyObject *kwargs)
{
    Load *load;
    int in_thread = true, count_miss = true;
    static char *names[] = {"", "in_thread", "counts", NULL};
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O!|pp:claim_load", names,
                                     LOAD_ARGUMENT(store, &load), &in_thread, &count_miss)) {
        return NULL;
    }
    load->thread_id = in_thread ? load->thread_id : 0;
    return store_claim_load(store, load, count_miss);
}

PyObject *
method_record_recursion(Store *store, PyObject *Py_UNUSED(ignored))
{
    state_record_recursion(&store->state);
    Py_RETURN_NONE;
}

PyObject *
method_record_request(Store *store, PyObject *args, PyObject *kwargs)
{
    Load *load;
    int has_joined;
    static char *names[] = {"", "joined", NULL};
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O!p:record_request", names,
                                     LOAD_ARGUMENT(store, &load), &has_joined)) {
        return NULL;
    }
    store->state.counts[has_joined ? HITS : MISSES]++;
    if (!has_joined) {
        load->has_leader = true;
        policy_record_miss(&store->state.policy, &store->state.table, load->hash);
    }
    state_trace_key(&store->state, has_joined ? TRACE_JOIN : TRACE_MISS, load->key, load->hash);
    Py_RETURN_NONE;
}

PyObject *
method_begin_reload(Store *store, PyObject *args, PyObject *kwargs)
{
    Load *load, *replaced_load = NULL;
    int is_forced;
    static char *names[] = {"", "is_forced", "replaced_load", NULL};
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O!p|O!:begin_reload", names,
                                     LOAD_ARGUMENT(store, &load), &is_forced,
                                     LOAD_ARGUMENT(store, &replaced_load))) {
        return NULL;
    }
    int status = store_begin_reload(store, load, is_forced, replaced_load);
    return status < 0 ? NULL : PyBool_FromLong(status);
}

PyObject *
method_is_current(Store *store, PyObject *load)
{
    return PyBool_FromLong(has_exact_type(store->module_state, LOAD_TYPE, load) &&
                           ((Load *)load)->is_current);
}

PyObject *
method_delay_reload(Store *store, PyObject *args)
{
    Load *load;
    double seconds;
    unsigned reload_failures;
    if (!PyArg_ParseTuple(args, "O!dI:delay_reload", LOAD_ARGUMENT(store, &load), &seconds,
                          &reload_failures) ||
        store_delay_reload(store, load, seconds, reload_failures) < 0) {
        return NULL;
    }
    Py_RETURN_NONE;
}

PyObject *
method_complete_load(Store *store, PyObject *const *args, Py_ssize_t count)
{
    if (count < 3 || count > 4 || !has_exact_type(store->module_state, LOAD_TYPE, args[0])) {
        PyErr_SetString(PyExc_TypeError, "complete_load() takes (load, value, cost, times=None)");
        return NULL;
    }
    Load *load = (Load *)args[0];
    NewEntry new_entry = NEW_ENTRY(args[1]);
    bool has_times = count == 4 && args[3] != Py_None;
    new_entry.cost = PyFloat_AsDouble(args[2]);
    if ((new_entry.cost == -1 && PyErr_Occurred()) ||
        (has_times && store_parse_times(args[3], &new_entry.times) < 0)) {
        return NULL;
    }
    int status =
        has_times || new_entry.cost != 1 ? 0 : store_try_fast_complete(store, load, args[1]);
    status = status ? status : store_complete_load(store, load, &new_entry);
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

PyObject *
method_abort_load(Store *store, PyObject *args)
{
    Load *load;
    PyObject *error;
    if (!PyArg_ParseTuple(args, "O!O:abort_load", LOAD_ARGUMENT(store, &load), &error)) {
        return NULL;
    }
    return store_abort_load(store, load, error) < 0 ? NULL : Py_NewRef(Py_None);
}
