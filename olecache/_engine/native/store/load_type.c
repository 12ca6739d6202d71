#include "store/load_type.h"

/* Create a load, reusing the spare load if there is one. Steals the reference to `key`. */
Load *
load_new(ModuleState *module_state, PyObject *key, Py_hash_t hash)
{
    unsigned long long thread_id;
    if (get_thread_id(module_state, &thread_id) < 0) {
        Py_DECREF(key);
        return NULL;
    }
    Load *load = (Load *)module_state->objects[SPARE_LOAD];
    if (load) {
        module_state->objects[SPARE_LOAD] = NULL;
    }
    else {
        load = (Load *)PyType_GenericAlloc((PyTypeObject *)module_state->objects[LOAD_TYPE], 0);
        if (!load) {
            Py_DECREF(key);
            return NULL;
        }
        load->deadline = Py_HUGE_VAL;
    }
    load->key = key;
    load->hash = hash;
    load->thread_id = thread_id;
    load->fork_generation = module_state->fork_generation;
    load->done = load->has_leader = false;
    return load;
}

static int
load_clear(Load *load)
{
    Py_CLEAR(load->value);
    Py_CLEAR(load->error);
    Py_CLEAR(load->traceback);
    Py_CLEAR(load->wakeup_locks);
    Py_CLEAR(load->stale_value);
    Py_CLEAR(load->tag_handle);
    Py_CLEAR(load->loop);
    Py_CLEAR(load->context);
    return 0; /* `key` is kept: a store may still need it to find this load */
}

/* Release a reference to `load`. If no other code holds the load, keep it as the spare to save an
 * allocation. Without the GIL the reference count cannot prove that, so there is no spare. */
void
load_recycle(ModuleState *module_state, Load *load)
{
    PyObject **spare = &module_state->objects[SPARE_LOAD];
    if (!HAS_GIL || Py_REFCNT(load) > 1 || *spare || load->wakeup_locks || load->error ||
        load->stale_value || load->context) {
        Py_DECREF(load);
        return;
    }
    PyObject *key = load->key, *value = load->value, *tag_handle = load->tag_handle;
    load->key = load->value = load->tag_handle = NULL;
    *spare = (PyObject *)load;
    Py_DECREF(key);
    Py_XDECREF(value);
    Py_XDECREF(tag_handle);
}

/* Publish `value` or `error` and wake the waiters, unless the load is already done. Under gevent,
 * releasing a wakeup lock runs Python code, which may raise. The remaining waiters then see `done`
 * when they next poll. */
int
load_finish(Load *load, PyObject *value, PyObject *error)
{
    PyObject *wakeup_locks = NULL;
    PyObject *traceback =
        error && PyExceptionInstance_Check(error) ? PyException_GetTraceback(error) : NULL;
    LOCK(load);
    if (!load->done) {
        load->value = Py_XNewRef(value);
        load->error = Py_XNewRef(error);
        load->traceback = Py_XNewRef(traceback);
        load->done = true;
        wakeup_locks = load->wakeup_locks;
    }
    UNLOCK();
    Py_XDECREF(traceback);
    for (Py_ssize_t i = 0; wakeup_locks && i < PyList_GET_SIZE(wakeup_locks); i++) {
        PyObject *wakeup_lock = PySequence_GetItem(wakeup_locks, i);
        PyObject *result = wakeup_lock ? PyObject_CallMethod(wakeup_lock, "release", NULL) : NULL;
        Py_XDECREF(wakeup_lock);
        if (!result) {
            return -1;
        }
        Py_DECREF(result);
    }
    return 0;
}

static PyObject *
load_get_done(Load *load, void *Py_UNUSED(closure))
{
    bool is_done;
    LOCK(load);
    is_done = load->done;
    UNLOCK();
    return PyBool_FromLong(is_done);
}

static PyObject *
load_get_is_stale(Load *load, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(load->stale_value != NULL);
}

static PyObject *
load_get_wakeup_locks(Load *load, void *Py_UNUSED(closure))
{
    PyObject *new_list = PyList_New(0), *wakeup_locks;
    if (!new_list) {
        return NULL;
    }
    LOCK(load);
    load->wakeup_locks = load->wakeup_locks ? load->wakeup_locks : Py_NewRef(new_list);
    wakeup_locks = Py_NewRef(load->wakeup_locks);
    UNLOCK();
    Py_DECREF(new_list);
    return wakeup_locks;
}

static int
load_traverse(Load *load, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(load));
    Py_VISIT(load->key);
    Py_VISIT(load->value);
    Py_VISIT(load->error);
    Py_VISIT(load->traceback);
    Py_VISIT(load->wakeup_locks);
    Py_VISIT(load->stale_value);
    Py_VISIT(load->tag_handle);
    Py_VISIT(load->loop);
    Py_VISIT(load->context);
    return 0;
}

static void
load_dealloc(Load *load)
{
    PyTypeObject *type = Py_TYPE(load);
    PyObject_GC_UnTrack(load);
    load_clear(load);
    Py_XDECREF(load->key);
    type->tp_free(load);
    Py_DECREF(type);
}

static PyMemberDef load_members[] = {
    {"key", T_OBJECT, offsetof(Load, key), READONLY, NULL},
    {"hash", T_PYSSIZET, offsetof(Load, hash), READONLY, NULL},
    {"stale_value", T_OBJECT, offsetof(Load, stale_value), READONLY, NULL},
    {"tag_handle", T_OBJECT, offsetof(Load, tag_handle), 0, NULL},
    {"context", T_OBJECT, offsetof(Load, context), 0, NULL},
    {"failures", T_UINT, offsetof(Load, reload_failures), READONLY, NULL},
    {"loop", T_OBJECT, offsetof(Load, loop), 0, NULL},
    {"follows_interrupted_reload", T_BOOL, offsetof(Load, follows_interrupted_reload), READONLY,
     NULL},
    {"deadline", T_DOUBLE, offsetof(Load, deadline), 0, NULL},
    {"is_timed_out", T_BOOL, offsetof(Load, is_timed_out), 0, NULL},
    {"thread", T_ULONGLONG, offsetof(Load, thread_id), READONLY, NULL},
    {"value", T_OBJECT, offsetof(Load, value), READONLY, NULL},
    {"error", T_OBJECT, offsetof(Load, error), READONLY, NULL},
    {"traceback", T_OBJECT, offsetof(Load, traceback), READONLY, NULL},
    {NULL, 0, 0, 0, NULL},
};

static PyGetSetDef load_getters[] = {
    {"done", (getter)load_get_done, NULL, NULL, NULL},
    {"is_stale", (getter)load_get_is_stale, NULL, NULL, NULL},
    {"wakeup_locks", (getter)load_get_wakeup_locks, NULL, NULL, NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyType_Slot load_slots[] = {
    {Py_tp_dealloc, load_dealloc}, {Py_tp_traverse, load_traverse}, {Py_tp_clear, load_clear},
    {Py_tp_members, load_members}, {Py_tp_getset, load_getters},    {0, NULL},
};

PyType_Spec load_spec = {
    .name = "olecache._engine.native._core.NativeLoad",
    .basicsize = sizeof(Load),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_IMMUTABLETYPE |
             Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .slots = load_slots,
};
