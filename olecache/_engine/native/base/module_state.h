/* Per-module state: the extension's types, and the objects that it imports from Python. */
#ifndef OLECACHE_MODULE_STATE_H
#define OLECACHE_MODULE_STATE_H

#include "base/locking.h"

/* An index into `ModuleState.objects`. */
typedef enum {
    STORE_TYPE,
    LOAD_TYPE,
    MAPPING_CORE_TYPE,
    WRAPPER_TYPE,
    /* Imported objects: see `imports` in module.c. */
    VALIDATE_SIZE,
    VALIDATE_COST,
    VALIDATE_TIME,
    MAKE_SIZE_ERROR,
    KEYWORDS_FOLLOW,
    ANNOTATE_UNHASHABLE_KEY,
    ANNOTATE_UNHASHABLE_ARGUMENT,
    CHOOSE_ERROR,
    LRU_CACHE_WRAPPER,
    MAKE_TAG_HANDLE,
    PROCESS_FLAGS,
    CURRENT_COLLECTOR,
    INHERIT_TAGS,
    WATCHED_TIERS,
    HAS_PENDING_CHANGES,
    POLL_WATCHED_TIERS,
    VALIDITY_DEADLINE_TYPE,
    CURRENT_SCOPE,
    THREADING_GLOBALS,
    REASON_EVICTED,
    REASON_EXPIRED,
    /* Interned attribute names. */
    MISSING_NAME,
    GET_IDENT_NAME,
    IS_RUNNING_NAME,
    GET_OR_LOAD_NAME,
    STORE_NAME,
    OUTER_NAME,
    GET_LOADER_HOOKS_NAME,
    RECORD_KEYWORDS_NAME,
    IS_BYPASSED_NAME,
    CALL_BYPASSED_NAME,
    BEGIN_FAST_MISS_NAME,
    FINISH_FAST_MISS_NAME,
    FAIL_FAST_MISS_NAME,
    HANDLE_SLOW_MISS_NAME,
    BIND_METHOD_NAME,
    /* A free list of one: NULL, or a `Load` for the next miss to reuse. */
    SPARE_LOAD,
    OBJECT_COUNT,
} ObjectId;

/* An index into `ModuleState.flags`. Mirrors `olecache._engine.process_flags`. */
enum { COLLECTS_TAGS, MAY_BYPASS };

typedef struct {
    const volatile char *flags; /* the buffer of PROCESS_FLAGS */
    PyObject *objects[OBJECT_COUNT];
    unsigned long fork_generation; /* incremented in the child process after each fork */
    unsigned long miss_depth;      /* misses in flight, for `base/stack_guard.h` */
} ModuleState;

ModuleState *get_module_state(PyTypeObject *type);
int get_thread_id(const ModuleState *module_state, unsigned long long *thread_id);
PyObject *fetch_error(void);
void restore_error(PyObject *error);
void reword_type_error(PyObject *reword, PyObject *subject, PyObject *const *args, Py_ssize_t count,
                       PyObject *kwnames);
int check_argument_count(const char *name, Py_ssize_t given, Py_ssize_t expected);

INLINE bool
has_exact_type(const ModuleState *module_state, ObjectId type, PyObject *object)
{
    return (PyObject *)Py_TYPE(object) == module_state->objects[type];
}

#endif
