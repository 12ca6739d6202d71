/* The base class of the mappings, with the operations that are too hot to implement in Python.
 *
 * A policy that exists only in Python requires a Python store, which is called through its
 * methods. */
#include "miss_handler.h"

typedef struct {
    PyObject_HEAD
    PyObject *store; /* NULL until `__init__` has run */
    ModuleState *module_state;
} MappingCore;

static PyObject *
mapping_new(PyTypeObject *type, PyObject *Py_UNUSED(args), PyObject *Py_UNUSED(kwargs))
{
    MappingCore *mapping = (MappingCore *)type->tp_alloc(type, 0);
    if (mapping) {
        mapping->module_state = get_module_state(type);
    }
    return (PyObject *)mapping;
}

/* Return a new reference, because user code could replace `mapping->store` during an operation. */
INLINE PyObject *
mapping_get_store(MappingCore *mapping)
{
    PyObject *store;
    LOCK(mapping);
    store = Py_XNewRef(mapping->store);
    UNLOCK();
    if (!store) {
        PyErr_SetString(PyExc_AttributeError, "the cache has no _store: __init__ has not run");
    }
    return store;
}

/* Call `store.method_name(key, hash, last_argument)` on a Python store. Returns as `store_read`
 * does. The store itself, which is never a cached value, is the sentinel for an absent key. */
static NOINLINE int
call_python_store(MappingCore *mapping, PyObject *store, const char *method_name, PyObject *key,
                  PyObject *last_argument, PyObject **value)
{
    Py_hash_t hash = PyObject_Hash(key);
    if (hash == -1) {
        reword_type_error(mapping->module_state->objects[ANNOTATE_UNHASHABLE_KEY], key, NULL, 0,
                          NULL);
        return -1;
    }
    *value = PyObject_CallMethod(store, method_name, "OnO", key, hash, last_argument);
    if (*value == store) {
        Py_CLEAR(*value);
        return 0;
    }
    return *value ? 1 : -1;
}

/* Apply the pending changes of the watched tiers, which may block. Returns -1 on error. */
static NOINLINE int
poll_watched_tiers(const Store *store)
{
    int status = store_check_watched_tiers(store);
    if (status > 0) {
        PyObject *result = PyObject_CallNoArgs(store->module_state->objects[POLL_WATCHED_TIERS]);
        status = result ? 0 : -1;
        Py_XDECREF(result);
    }
    return status;
}

INLINE int
read_key(MappingCore *mapping, PyObject *key, ReadMode mode, PyObject **value)
{
    PyObject *store = mapping_get_store(mapping);
    if (!store) {
        return -1;
    }
    LookupKey lookup;
    int found = -1;
    if (!has_exact_type(mapping->module_state, STORE_TYPE, store)) {
        const char *method_name = mode == READ_CONTAINS ? "peek_for_contains" : "get";
        found = call_python_store(mapping, store, method_name, key, store, value);
    }
    else if ((!store_watches_tiers((Store *)store) || poll_watched_tiers((Store *)store) == 0) &&
             store_init_lookup((Store *)store, &lookup, key) == 0) {
        LOCK(store);
        found = store_read((Store *)store, &lookup, mode, value);
        UNLOCK();
    }
    Py_DECREF(store);
    return found;
}

static PyObject *
mapping_missing(PyObject *Py_UNUSED(mapping), PyObject *key)
{
    PyObject *args = PyTuple_Pack(1, key); /* otherwise a tuple key would be unpacked */
    if (args) {
        PyErr_SetObject(PyExc_KeyError, args);
        Py_DECREF(args);
    }
    return NULL;
}

static PyObject *
mapping_subscript(MappingCore *mapping, PyObject *key)
{
    PyObject *value = NULL;
    if (read_key(mapping, key, READ_GET, &value) == 0) {
        PyObject *name = mapping->module_state->objects[MISSING_NAME];
        return PyObject_CallMethodOneArg((PyObject *)mapping, name, key);
    }
    return value;
}

static PyObject *mapping_get(MappingCore *, PyObject *const *, Py_ssize_t, PyObject *);

static NOINLINE PyObject *
get_with_keywords(MappingCore *mapping, PyObject *const *args, Py_ssize_t count, PyObject *kwnames)
{
    static const char *const names[] = {"key", "default"};
    PyObject *arguments[] = {count > 0 ? args[0] : NULL, count > 1 ? args[1] : NULL};
    Py_ssize_t keyword_count = kwnames ? PyTuple_GET_SIZE(kwnames) : 0, matched = 0;
    for (Py_ssize_t i = 0; i < keyword_count; i++) {
        for (Py_ssize_t index = count; index < 2; index++) {
            if (PyUnicode_CompareWithASCIIString(PyTuple_GET_ITEM(kwnames, i), names[index]) == 0) {
                arguments[index] = args[count + i];
                matched++;
            }
        }
    }
    if (count > 2 || matched != keyword_count || !arguments[0]) {
        PyErr_SetString(PyExc_TypeError, "get() takes the arguments (key, default=None)");
        return NULL;
    }
    return mapping_get(mapping, arguments, arguments[1] ? 2 : 1, NULL);
}

static PyObject *
mapping_get(MappingCore *mapping, PyObject *const *args, Py_ssize_t count, PyObject *kwnames)
{
    if (kwnames || count < 1 || count > 2) {
        return get_with_keywords(mapping, args, count, kwnames);
    }
    PyObject *value = NULL;
    if (read_key(mapping, args[0], READ_GET, &value) == 0) {
        return Py_NewRef(count == 2 ? args[1] : Py_None);
    }
    return value;
}

/* Handles `get_or_load(key, loader)` on a C store, and delegates every other call to Python. */
static PyObject *
mapping_get_or_load(MappingCore *mapping, PyObject *const *args, Py_ssize_t count,
                    PyObject *kwnames)
{
    PyObject *store_object = mapping_get_store(mapping), *value = NULL;
    if (!store_object) {
        return NULL;
    }
    Store *store = (Store *)store_object;
    LookupKey lookup;
    if (UNLIKELY(kwnames || count != 2 || !Py_TYPE(args[1])->tp_call ||
                 mapping->module_state->flags[MAY_BYPASS] ||
                 !has_exact_type(mapping->module_state, STORE_TYPE, store_object))) {
        PyObject *name = mapping->module_state->objects[GET_OR_LOAD_NAME];
        PyObject *method = PyObject_GetAttr((PyObject *)mapping, name);
        value = method ? call_user_code(method, args, (size_t)count, kwnames) : NULL;
        Py_XDECREF(method);
    }
    else if (store_init_lookup(store, &lookup, args[0]) == 0) {
        Load *caller_load = NULL;
        uint64_t version;
        value = lookup_or_create_load(store, &lookup, &caller_load, &version);
        if (caller_load) {
            CachedFunction function = {.loader = args[1],
                                       .mapping = (PyObject *)mapping,
                                       .has_fast_misses = store->has_fast_misses};
            value = handle_miss(&function, store, caller_load, args, 1, NULL, version);
            Py_XDECREF(function.hooks);
        }
    }
    Py_DECREF(store_object);
    return value;
}

static int
mapping_contains(MappingCore *mapping, PyObject *key)
{
    PyObject *value = NULL;
    int found = read_key(mapping, key, READ_CONTAINS, &value);
    Py_XDECREF(value);
    return found;
}

/* Store `value` under `key`, or delete `key` if `value` is NULL. */
static int
mapping_assign(MappingCore *mapping, PyObject *key, PyObject *value)
{
    PyObject *store_object = mapping_get_store(mapping), *result = NULL;
    if (!store_object) {
        return -1;
    }
    Store *store = (Store *)store_object;
    LookupKey lookup;
    int status = -1;
    if (!has_exact_type(mapping->module_state, STORE_TYPE, store_object)) {
        status = value
                     ? call_python_store(mapping, store_object, "set", key, value, &result)
                     : call_python_store(mapping, store_object, "pop", key, store_object, &result);
    }
    else if (store_init_lookup(store, &lookup, key) == 0) {
        LOCK(store);
        status = value ? store_write(store, &lookup, NEW_ENTRY(value), NULL)
                       : store_pop(store, &lookup, NULL, &result);
        UNLOCK();
    }
    Py_XDECREF(result);
    Py_DECREF(store_object);
    if (!value && status == 0) {
        mapping_missing(NULL, key);
        return -1;
    }
    return status < 0 ? -1 : 0;
}

static Py_ssize_t
mapping_length(MappingCore *mapping)
{
    PyObject *store = mapping_get_store(mapping);
    Py_ssize_t length = store ? PyObject_Size(store) : -1;
    Py_XDECREF(store);
    return length;
}

static int
mapping_traverse(MappingCore *mapping, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(mapping));
    Py_VISIT(mapping->store);
    return 0;
}

static int
mapping_clear(MappingCore *mapping)
{
    Py_CLEAR(mapping->store);
    return 0;
}

static void
mapping_dealloc(MappingCore *mapping)
{
    PyTypeObject *type = Py_TYPE(mapping);
    PyObject_GC_UnTrack(mapping);
    mapping_clear(mapping);
    type->tp_free(mapping);
    Py_DECREF(type);
}

static PyMethodDef get_method = {
    "get", METHOD(mapping_get), METH_FASTCALL | METH_KEYWORDS,
    "get($self, /, key, default=None)\n--\n\n"
    "Return the key's value, or `default`. Counts as a hit or a miss.\n\n"
    "Args:\n"
    "    key: The key to look up.\n"
    "    default: The result if the key is absent."};

static PyMethodDef get_or_load_method = {
    "get_or_load", METHOD(mapping_get_or_load), METH_FASTCALL | METH_KEYWORDS,
    "get_or_load($self, /, key, loader, *, tags=None)\n--\n\n"
    "Return a key's value, loading it on a miss. Concurrent callers share one load.\n\n"
    "Args:\n"
    "    key: The key to look up.\n"
    "    loader: A function from the key to its value. Its exceptions propagate.\n"
    "    tags: The tags of a loaded entry, for `olecache.invalidate_tag`.\n\n"
    "Returns:\n"
    "    The cached or loaded value.\n\n"
    "Raises:\n"
    "    TypeError: `key` is unhashable, or `loader` or `tags` has the wrong type."};

/* The interpreter's fast path for a C method applies only if the instance's exact type defines the
 * method. Each mapping class therefore creates its own `get` and `get_or_load` descriptors. */
static PyObject *
mapping_make_get(PyObject *type, PyObject *Py_UNUSED(ignored))
{
    return PyDescr_NewMethod((PyTypeObject *)type, &get_method);
}

static PyObject *
mapping_make_get_or_load(PyObject *type, PyObject *Py_UNUSED(ignored))
{
    return PyDescr_NewMethod((PyTypeObject *)type, &get_or_load_method);
}

static PyMethodDef mapping_methods[] = {
    {"_make_get_or_load", mapping_make_get_or_load, METH_NOARGS | METH_CLASS, NULL},
    {"_make_get", mapping_make_get, METH_NOARGS | METH_CLASS, NULL},
    {"__missing__", mapping_missing, METH_O, "Raise KeyError. A subclass may return a value."},
    {NULL, NULL, 0, NULL},
};

static PyMemberDef mapping_members[] = {
    {"_store", T_OBJECT_EX, offsetof(MappingCore, store), 0, NULL},
    {NULL, 0, 0, 0, NULL},
};

static PyType_Slot mapping_slots[] = {
    {Py_tp_new, mapping_new},
    {Py_tp_dealloc, mapping_dealloc},
    {Py_tp_traverse, mapping_traverse},
    {Py_tp_clear, mapping_clear},
    {Py_tp_methods, mapping_methods},
    {Py_tp_members, mapping_members},
    {Py_mp_subscript, mapping_subscript},
    {Py_mp_ass_subscript, mapping_assign},
    {Py_mp_length, mapping_length},
    {Py_sq_contains, mapping_contains},
    {0, NULL},
};

PyType_Spec mapping_core_spec = {
    .name = "olecache._engine.native._core.MappingCore",
    .basicsize = sizeof(MappingCore),
    .flags =
        Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = mapping_slots,
};
