/* The callable that replaces a cached function. Mirrors `olecache._loading.sync.wrapper`.
 *
 * `wrapper_new` selects the vectorcall entry point: `call_method`, `call_function` (the general
 * case), or for the default key, `call_local_function` or `call_shared_function`. */
#include "call_keys.h"
#include "miss_handler.h"

typedef struct {
    PyObject_HEAD
    vectorcallfunc vectorcall;
    ModuleState *module_state;
    /* The next four fields are immutable for the wrapper's lifetime. */
    PyObject *store;           /* for a method, a function from the instance to its store */
    PyObject *store_attribute; /* NULL, or the key of that store in the instance's `__dict__` */
    PyObject *key_function;    /* NULL, or the user's `key` option */
    CachedFunction function;
    PyObject *dict;
    PyObject *weak_references;
    bool typed;
    bool as_functools; /* see `FunctionOptions` */
} Wrapper;

/* Build the key of `call`, and return as `lookup_or_create_load` does. `skipped_count` is 1 to omit
 * `self` from the key. */
INLINE PyObject *
lookup_call(Wrapper *wrapper, Store *store, CallArguments call, Py_ssize_t skipped_count,
            Load **caller_load, uint64_t *version)
{
    ModuleState *module_state = wrapper->module_state;
    LookupKey lookup;
    KeyBuffer buffer;
    int status;
    if (!wrapper->key_function) {
        CallArguments key_arguments = {call.args + skipped_count, call.count - skipped_count,
                                       call.kwnames};
        status =
            lookup_init_from_call(&lookup, &buffer, module_state, key_arguments, wrapper->typed);
        if (UNLIKELY(status < 0) && !wrapper->as_functools) {
            reword_type_error(module_state->objects[ANNOTATE_UNHASHABLE_ARGUMENT],
                              wrapper->function.loader, call.args, call.count, call.kwnames);
        }
    }
    else {
        buffer.owner = call_user_code(wrapper->key_function, call.args, call.count, call.kwnames);
        status = buffer.owner ? store_init_lookup(store, &lookup, buffer.owner) : -1;
    }
    PyObject *value =
        UNLIKELY(status < 0) ? NULL : lookup_or_create_load(store, &lookup, caller_load, version);
    Py_XDECREF(buffer.owner);
    return value;
}

/* Not inlined, so that its large stack frame is popped before a recursive function runs. */
static NOINLINE PyObject *
lookup_function_call(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames,
                     Load **caller_load, uint64_t *version)
{
    CallArguments call = {args, PyVectorcall_NARGS(nargsf), kwnames};
    return lookup_call(wrapper, (Store *)wrapper->store, call, 0, caller_load, version);
}

/* Return false if the call may use the cache. Otherwise set `*result`, which is NULL on error. */
static NOINLINE bool
try_call_bypassed(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames,
                  PyObject **result)
{
    PyObject *hooks = wrapper->function.hooks, **objects = wrapper->module_state->objects;
    PyObject *is_bypassed = PyObject_CallMethodNoArgs(hooks, objects[IS_BYPASSED_NAME]);
    Py_XDECREF(is_bypassed); /* a bool, so it stays alive */
    if (is_bypassed == Py_False) {
        return false;
    }
    PyObject *method = is_bypassed ? PyObject_GetAttr(hooks, objects[CALL_BYPASSED_NAME]) : NULL;
    *result = method ? call_user_code(method, args, nargsf, kwnames) : NULL;
    Py_XDECREF(method);
    return true;
}

static NOINLINE PyObject *
call_function(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    PyObject *result;
    if (UNLIKELY(wrapper->module_state->flags[MAY_BYPASS]) &&
        try_call_bypassed(wrapper, args, nargsf, kwnames, &result)) {
        return result;
    }
    Load *caller_load = NULL;
    uint64_t version;
    PyObject *value = lookup_function_call(wrapper, args, nargsf, kwnames, &caller_load, &version);
    Store *store = (Store *)wrapper->store;
    return caller_load
               ? handle_miss(&wrapper->function, store, caller_load, args, nargsf, kwnames, version)
               : value;
}

static NOINLINE PyObject *
handle_single_argument_miss(Wrapper *wrapper, PyObject *const *args, size_t nargsf, Py_hash_t hash)
{
    Store *store = (Store *)wrapper->store;
    uint64_t version = store->state.version;
    if (store->state.policy.learning) {
        history_prefetch(&store->state.policy.learning->history, hash);
    }
    Load *caller_load = load_new(wrapper->module_state, Py_NewRef(args[0]), hash);
    return caller_load
               ? handle_miss(&wrapper->function, store, caller_load, args, nargsf, NULL, version)
               : NULL;
}

/* The fast path for a function with neither `key` nor `typed`. Serves the most common hit, on one
 * compact int or short str, without a function call. Takes no lock, so it requires the GIL. */
INLINE PyObject *
call_fast_path(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames,
               bool is_timed, bool has_validity_deadline)
{
    Store *store = (Store *)wrapper->store;
    StoreState *state = &store->state;
    Py_hash_t hash;
    if (PyVectorcall_NARGS(nargsf) != 1 || kwnames || (hash = get_known_hash(args[0])) == -1 ||
        UNLIKELY(state->trace_events || store_may_recurse(store) || (is_timed && store->timer))) {
        return call_function(wrapper, args, nargsf, kwnames);
    }
    double now = is_timed || has_validity_deadline ? read_coarse_clock() : 0;
    Slot slot = table_find_hash(&state->table, hash);
    if (slot == NO_SLOT) {
        return is_timed && expiry_peek_deadline(&state->expiry_queue) <= now
                   ? call_function(wrapper, args, nargsf, kwnames)
                   : handle_single_argument_miss(wrapper, args, nargsf, hash);
    }
    const Entry *entry = &state->table.entries[slot];
    bool is_equal = PyLong_CheckExact(args[0])
                        ? entry->key_equals_hash
                        : entry->key == args[0] || (PyUnicode_CheckExact(entry->key) &&
                                                    are_short_strs_equal(entry->key, args[0]));
    if (UNLIKELY(!is_equal ||
                 (has_validity_deadline && !validity_holds_at(store->validity_deadline, now)) ||
                 (is_timed && !store_try_confirm_fresh(store, slot, READ_GET_OR_LOAD, now)))) {
        return call_function(wrapper, args, nargsf, kwnames);
    }
    PyObject *value = Py_NewRef(entry->value);
    state->counts[HITS]++;
    policy_record_hit(&state->policy, &state->table, slot);
    policy_simulate_event(&state->policy, ENTRY_HIT, &state->table, slot,
                          is_timed ? now : TIME_NOT_READ);
    return value;
}

static NOINLINE PyObject *
call_timed_function(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    return call_fast_path(wrapper, args, nargsf, kwnames, true, false);
}

/* Whether `call_fast_path` may be unsuitable because of tags or a bypass. */
INLINE bool
needs_context_check(const Wrapper *wrapper)
{
    return UNLIKELY(((Store *)wrapper->store)->has_tagged_entries |
                    wrapper->module_state->flags[MAY_BYPASS]);
}

static NOINLINE PyObject *
call_with_context_check(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    const Store *store = (Store *)wrapper->store;
    return wrapper->module_state->flags[MAY_BYPASS] || store_watches_tiers(store) ||
                   store_may_propagate_tags(store)
               ? call_function(wrapper, args, nargsf, kwnames)
               : call_fast_path(wrapper, args, nargsf, kwnames, store_is_timed(store),
                                store->validity_deadline);
}

static PyObject *
call_local_function(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    if (needs_context_check(wrapper)) {
        return call_with_context_check(wrapper, args, nargsf, kwnames);
    }
    return store_is_timed((Store *)wrapper->store)
               ? call_timed_function(wrapper, args, nargsf, kwnames)
               : call_fast_path(wrapper, args, nargsf, kwnames, false, false);
}

/* For a store that caches a shared tier, and so has a validity deadline. */
static PyObject *
call_shared_function(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    if (needs_context_check(wrapper)) {
        return call_with_context_check(wrapper, args, nargsf, kwnames);
    }
    return store_is_timed((Store *)wrapper->store)
               ? call_fast_path(wrapper, args, nargsf, kwnames, true, true)
               : call_fast_path(wrapper, args, nargsf, kwnames, false, true);
}

/* Return a new reference to the store in `instance.__dict__` if it belongs to `instance`, else NULL
 * with no exception set. `olecache._decorators.instance_stores` creates that store. */
INLINE PyObject *
find_instance_store(Wrapper *wrapper, PyObject *instance)
{
    if (!wrapper->store_attribute || !Py_TYPE(instance)->tp_dictoffset) {
        return NULL;
    }
    PyObject *attributes = PyObject_GenericGetDict(instance, NULL);
    PyObject *store = attributes ? get_dict_item(attributes, wrapper->store_attribute) : NULL;
    Py_XDECREF(attributes);
    if (UNLIKELY(!store)) {
        PyErr_Clear(); /* the Python fallback repeats the lookup and raises any error */
    }
    else if (UNLIKELY(!has_exact_type(wrapper->module_state, STORE_TYPE, store) ||
                      !is_weakref_to(((Store *)store)->owner, instance))) {
        Py_CLEAR(store);
    }
    return store;
}

static PyObject *
call_method(Wrapper *wrapper, PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    PyObject *result;
    if (UNLIKELY(wrapper->module_state->flags[MAY_BYPASS]) &&
        try_call_bypassed(wrapper, args, nargsf, kwnames, &result)) {
        return result;
    }
    CallArguments call = {args, PyVectorcall_NARGS(nargsf), kwnames};
    PyObject *store = call.count ? find_instance_store(wrapper, args[0]) : NULL;
    if (UNLIKELY(!store)) { /* the Python function raises if `self` is missing */
        store = PyObject_Vectorcall(wrapper->store, args, Py_MIN(call.count, 1), NULL);
        if (store && !(call.count && has_exact_type(wrapper->module_state, STORE_TYPE, store))) {
            Py_CLEAR(store);
            PyErr_SetString(PyExc_TypeError,
                            "expected an instance whose store is a C engine Store");
        }
        if (!store) {
            return NULL;
        }
    }
    Load *caller_load = NULL;
    uint64_t version;
    PyObject *value = lookup_call(wrapper, (Store *)store, call, 1, &caller_load, &version);
    if (caller_load) {
        value = handle_miss(&wrapper->function, (Store *)store, caller_load, args, nargsf, kwnames,
                            version);
    }
    Py_DECREF(store);
    return value;
}

static PyObject *
wrapper_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    PyObject *func, *store, *store_attribute, *key_function, *cost, *cost_timer, *tags,
        *keyword_sets, *hooks;
    int typed, as_functools, has_fast_misses;
    if (!PyArg_ParseTuple(args, "OOOOOOOOOppp:Wrapper", &func, &store, &store_attribute,
                          &key_function, &cost, &cost_timer, &tags, &keyword_sets, &hooks, &typed,
                          &as_functools, &has_fast_misses)) {
        return NULL;
    }
    Wrapper *wrapper = (Wrapper *)type->tp_alloc(type, 0);
    if (!wrapper) {
        return NULL;
    }
    wrapper->module_state = get_module_state(type);
    bool has_single_store = has_exact_type(wrapper->module_state, STORE_TYPE, store);
    bool uses_default_key = HAS_GIL && !typed && key_function == Py_None;
    bool has_validity_deadline = has_single_store && ((Store *)store)->validity_deadline;
    wrapper->vectorcall = (vectorcallfunc)(!has_single_store        ? call_method
                                           : !uses_default_key      ? call_function
                                           : !has_validity_deadline ? call_local_function
                                           : HAS_NATIVE_CLOCK       ? call_shared_function
                                                                    : call_function);
    wrapper->store = Py_NewRef(store);
    wrapper->store_attribute = new_ref_or_null(store_attribute);
    wrapper->key_function = new_ref_or_null(key_function);
    wrapper->function = (CachedFunction){.loader = Py_NewRef(func),
                                         .cost = new_ref_or_null(cost),
                                         .cost_timer = new_ref_or_null(cost_timer),
                                         .tags = new_ref_or_null(tags),
                                         .keyword_sets = new_ref_or_null(keyword_sets),
                                         .hooks = Py_NewRef(hooks),
                                         .has_fast_misses = has_fast_misses};
    wrapper->typed = typed;
    wrapper->as_functools = as_functools;
    return (PyObject *)wrapper;
}

static int
wrapper_traverse(Wrapper *wrapper, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(wrapper));
    Py_VISIT(wrapper->store);
    Py_VISIT(wrapper->key_function);
    Py_VISIT(wrapper->function.loader);
    Py_VISIT(wrapper->function.cost);
    Py_VISIT(wrapper->function.cost_timer);
    Py_VISIT(wrapper->function.tags);
    Py_VISIT(wrapper->function.keyword_sets);
    Py_VISIT(wrapper->function.hooks);
    Py_VISIT(wrapper->dict);
    return 0;
}

/* Only `dict` needs clearing. The other references predate the wrapper and are immutable, so a
 * cycle through one also includes a mutable object, where the garbage collector breaks it. */
static int
wrapper_clear(Wrapper *wrapper)
{
    Py_CLEAR(wrapper->dict);
    return 0;
}

static void
wrapper_dealloc(Wrapper *wrapper)
{
    PyTypeObject *type = Py_TYPE(wrapper);
    PyObject_GC_UnTrack(wrapper);
    Py_TRASHCAN_BEGIN(wrapper, wrapper_dealloc)
    if (wrapper->weak_references) {
        PyObject_ClearWeakRefs((PyObject *)wrapper);
    }
    wrapper_clear(wrapper);
    Py_XDECREF(wrapper->store);
    Py_XDECREF(wrapper->store_attribute);
    Py_XDECREF(wrapper->key_function);
    Py_XDECREF(wrapper->function.loader);
    Py_XDECREF(wrapper->function.cost);
    Py_XDECREF(wrapper->function.cost_timer);
    Py_XDECREF(wrapper->function.tags);
    Py_XDECREF(wrapper->function.keyword_sets);
    Py_XDECREF(wrapper->function.hooks);
    type->tp_free(wrapper);
    Py_DECREF(type);
    Py_TRASHCAN_END
}

static PyObject *
wrapper_bind(Wrapper *wrapper, PyObject *instance, PyObject *Py_UNUSED(owner))
{
    if (!instance || instance == Py_None) {
        return Py_NewRef(wrapper);
    }
    return PyObject_CallMethodObjArgs(wrapper->function.hooks,
                                      wrapper->module_state->objects[BIND_METHOD_NAME], wrapper,
                                      instance, NULL);
}

static PyObject *
wrapper_repr(Wrapper *wrapper)
{
    return PyUnicode_FromFormat("<cached %R>", wrapper->function.loader);
}

/* Pickling: see `olecache._decorators.serialization`. */

static PyObject *
wrapper_reduce(PyObject *wrapper, PyObject *protocol)
{
    PyObject *serializer = PyObject_GetAttrString(wrapper, "_travel");
    PyObject *result =
        serializer ? PyObject_CallMethod(serializer, "reduce", "OO", wrapper, protocol) : NULL;
    Py_XDECREF(serializer);
    return result;
}

static PyObject *
wrapper_get_pickle_proxy(PyObject *wrapper, void *Py_UNUSED(closure))
{
    PyObject *serializer = PyObject_GetAttrString(wrapper, "_travel");
    PyObject *result =
        serializer ? PyObject_CallMethod(serializer, "get_proxy", "(O)", wrapper) : NULL;
    Py_XDECREF(serializer);
    return result;
}

static PyObject *
wrapper_copy(PyObject *wrapper, PyObject *Py_UNUSED(memo))
{
    return Py_NewRef(wrapper);
}

/* `isinstance` checks `__class__` as well as the actual type. */
static PyObject *
wrapper_get_class(Wrapper *wrapper, void *Py_UNUSED(closure))
{
    return Py_NewRef(
        wrapper->module_state->objects[wrapper->as_functools ? LRU_CACHE_WRAPPER : WRAPPER_TYPE]);
}

static PyMethodDef wrapper_methods[] = {
    {"__reduce_ex__", wrapper_reduce, METH_O, NULL},
    {"__copy__", wrapper_copy, METH_NOARGS, NULL},
    {"__deepcopy__", wrapper_copy, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyMemberDef wrapper_members[] = {
    {"__vectorcalloffset__", T_PYSSIZET, offsetof(Wrapper, vectorcall), READONLY, NULL},
    {"__dictoffset__", T_PYSSIZET, offsetof(Wrapper, dict), READONLY, NULL},
    {"__weaklistoffset__", T_PYSSIZET, offsetof(Wrapper, weak_references), READONLY, NULL},
    {NULL, 0, 0, 0, NULL},
};

static PyGetSetDef wrapper_getters[] = {
    {"__class__", (getter)wrapper_get_class, NULL, NULL, NULL},
    {"_stand_in", wrapper_get_pickle_proxy, NULL, NULL, NULL},
    {"__dict__", PyObject_GenericGetDict, PyObject_GenericSetDict, NULL, NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyType_Slot wrapper_slots[] = {
    {Py_tp_new, wrapper_new},
    {Py_tp_dealloc, wrapper_dealloc},
    {Py_tp_traverse, wrapper_traverse},
    {Py_tp_clear, wrapper_clear},
    {Py_tp_call, PyVectorcall_Call},
    {Py_tp_descr_get, wrapper_bind},
    {Py_tp_repr, wrapper_repr},
    {Py_tp_methods, wrapper_methods},
    {Py_tp_members, wrapper_members},
    {Py_tp_getset, wrapper_getters},
    {0, NULL},
};

/* Py_TPFLAGS_METHOD_DESCRIPTOR lets `instance.method(...)` skip creating a bound method. The type's
 * module is `functools`, which is how pydantic distinguishes a cached method from a field. */
PyType_Spec wrapper_spec = {
    .name = "functools.Wrapper",
    .basicsize = sizeof(Wrapper),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_IMMUTABLETYPE |
             Py_TPFLAGS_HAVE_VECTORCALL | Py_TPFLAGS_METHOD_DESCRIPTOR,
    .slots = wrapper_slots,
};
