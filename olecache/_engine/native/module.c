/* The extension module `_core`: creates the four Python types and initializes the module state.
 *
 * Each directory depends only on those listed after it:
 *
 *   ./       the Python types, which parse arguments, take the lock and call the store
 *   store/   one cache's entries, loads and callbacks; mirrors `_engine/python/`
 *   policy/  victim selection and learning; mirrors `policies/_adaptive/`
 *   base/    the hash table, arrays, clocks and module state
 *
 * To follow a call, start at function_wrapper.c, then read miss_handler.c for a miss and
 * policy/policy.h for an eviction. */
#include "base/module_state.h"

extern PyType_Spec store_spec, load_spec, mapping_core_spec, wrapper_spec;

static const struct {
    ObjectId object;
    const char *module;
    const char *name;
} imports[] = {
    {VALIDATE_SIZE, "olecache._support.validation", "validate_size"},
    {VALIDATE_COST, "olecache._support.validation", "validate_cost"},
    {VALIDATE_TIME, "olecache._support.validation", "validate_time"},
    {MAKE_SIZE_ERROR, "olecache._support.validation", "make_size_error"},
    {KEYWORDS_FOLLOW, "olecache._keys.call_keys", "KEYWORDS_FOLLOW"},
    {ANNOTATE_UNHASHABLE_KEY, "olecache._keys.call_keys", "annotate_unhashable_key"},
    {ANNOTATE_UNHASHABLE_ARGUMENT, "olecache._keys.call_keys", "annotate_unhashable_argument"},
    {CHOOSE_ERROR, "olecache._support.log", "choose_error"},
    {LRU_CACHE_WRAPPER, "olecache._engine.protocols", "LRU_CACHE_WRAPPER"},
    {MAKE_TAG_HANDLE, "olecache._engine.tag_index", "make_tag_handle_from_result"},
    {PROCESS_FLAGS, "olecache._engine.process_flags", "flags"},
    {CURRENT_COLLECTOR, "olecache._engine.tag_collector", "current_collector"},
    {INHERIT_TAGS, "olecache._engine.tag_collector", "inherit_tags"},
    {WATCHED_TIERS, "olecache._engine.watched_tiers", "watched_tiers"},
    {HAS_PENDING_CHANGES, "olecache._engine.watched_tiers", "has_pending_changes"},
    {POLL_WATCHED_TIERS, "olecache._engine.watched_tiers", "poll_watched_tiers"},
    {VALIDITY_DEADLINE_TYPE, "olecache._engine.clock", "ValidityDeadline"},
    {CURRENT_SCOPE, "olecache._engine.protocols", "current_scope"},
    {THREADING_GLOBALS, "threading", "__dict__"},
    {REASON_EVICTED, "olecache._engine.protocols", "EVICTED"},
    {REASON_EXPIRED, "olecache._engine.protocols", "EXPIRED"},
};

static const struct {
    ObjectId object;
    const char *text;
} interned_names[] = {
    {MISSING_NAME, "__missing__"},
    {GET_IDENT_NAME, "get_ident"},
    {IS_RUNNING_NAME, "is_running"},
    {GET_OR_LOAD_NAME, "_get_or_load_in_python"},
    {STORE_NAME, "store"},
    {OUTER_NAME, "outer"},
    {GET_LOADER_HOOKS_NAME, "_get_loader_hooks"},
    {RECORD_KEYWORDS_NAME, "record_keywords"},
    {IS_BYPASSED_NAME, "is_bypassed"},
    {CALL_BYPASSED_NAME, "call_bypassed"},
    {BEGIN_FAST_MISS_NAME, "begin_fast_miss"},
    {FINISH_FAST_MISS_NAME, "finish_fast_miss"},
    {FAIL_FAST_MISS_NAME, "fail_fast_miss"},
    {HANDLE_SLOW_MISS_NAME, "handle_slow_miss"},
    {BIND_METHOD_NAME, "bind_method"},
};

static PyObject *
record_fork(PyObject *module, PyObject *Py_UNUSED(ignored))
{
    ((ModuleState *)PyModule_GetState(module))->fork_generation++;
    Py_RETURN_NONE;
}

/* On free-threaded Python, an unlock can hand an object's mutex to a waiting thread. If a fork
 * happens before that thread runs, the mutex stays locked in the child. CPython has no public way
 * to reset it, so this writes `ob_mutex`. The calling thread must be the only one. */
static PyObject *
reset_object_lock(PyObject *Py_UNUSED(module), PyObject *object)
{
#ifdef Py_GIL_DISABLED
    /* Detaching releases the calling thread's critical sections, and attaching resumes them. */
    PyThreadState *thread_state = PyEval_SaveThread();
    object->ob_mutex = (PyMutex){0};
    PyEval_RestoreThread(thread_state);
#else
    (void)object;
#endif
    Py_RETURN_NONE;
}

static int
module_exec(PyObject *module)
{
    ModuleState *module_state = PyModule_GetState(module);
    PyObject **objects = module_state->objects;
    PyType_Spec *specs[] = {[STORE_TYPE] = &store_spec,
                            [LOAD_TYPE] = &load_spec,
                            [MAPPING_CORE_TYPE] = &mapping_core_spec,
                            [WRAPPER_TYPE] = &wrapper_spec};
    for (size_t i = 0; i < sizeof specs / sizeof *specs; i++) {
        objects[i] = PyType_FromModuleAndSpec(module, specs[i], NULL);
        if (!objects[i] || PyModule_AddType(module, (PyTypeObject *)objects[i]) < 0) {
            return -1;
        }
    }
    for (size_t i = 0; i < sizeof imports / sizeof *imports; i++) {
        PyObject *source = PyImport_ImportModule(imports[i].module);
        PyObject *object = source ? PyObject_GetAttrString(source, imports[i].name) : NULL;
        Py_XDECREF(source);
        if (!(objects[imports[i].object] = object)) {
            return -1;
        }
    }
    module_state->flags = PyByteArray_AS_STRING(objects[PROCESS_FLAGS]);
    for (size_t i = 0; i < sizeof interned_names / sizeof *interned_names; i++) {
        if (!(objects[interned_names[i].object] =
                  PyUnicode_InternFromString(interned_names[i].text))) {
            return -1;
        }
    }
    return 0;
}

static int
module_traverse(PyObject *module, visitproc visit, void *arg)
{
    ModuleState *module_state = PyModule_GetState(module);
    for (int i = 0; i < OBJECT_COUNT; i++) {
        Py_VISIT(module_state->objects[i]);
    }
    return 0;
}

static int
module_clear(PyObject *module)
{
    ModuleState *module_state = PyModule_GetState(module);
    for (int i = 0; i < OBJECT_COUNT; i++) {
        Py_CLEAR(module_state->objects[i]);
    }
    return 0;
}

static void
module_free(void *module)
{
    module_clear(module);
}

static PyMethodDef module_functions[] = {
    {"record_fork", record_fork, METH_NOARGS,
     "Mark the loads inherited from the parent process as no longer in flight."},
    {"reset_object_lock", reset_object_lock, METH_O,
     "Unlock an object's mutex in a forked child that has no other threads."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot module_slots[] = {
    {Py_mod_exec, module_exec},
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

static struct PyModuleDef module_definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "olecache._engine.native._core",
    .m_doc = "The C engine.",
    .m_size = sizeof(ModuleState),
    .m_methods = module_functions,
    .m_slots = module_slots,
    .m_traverse = module_traverse,
    .m_clear = module_clear,
    .m_free = module_free,
};

PyMODINIT_FUNC
PyInit__core(void)
{
    return PyModuleDef_Init(&module_definition);
}
