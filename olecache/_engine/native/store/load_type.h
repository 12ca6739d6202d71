/* One attempt to compute a key's value. `olecache._engine.protocols.Load` documents its life cycle
 * and the fields that Python can access. */
#ifndef OLECACHE_LOAD_TYPE_H
#define OLECACHE_LOAD_TYPE_H

#include "base/module_state.h"

typedef struct {
    PyObject_HEAD
    PyObject *key;
    Py_hash_t hash;
    unsigned long long thread_id;
    unsigned long fork_generation; /* of the process that created the load */
    bool is_current; /* registered in `loads` or `reloads`, so its value will be stored */
    bool has_leader; /* its caller runs the loader instead of waiting for another load */
    bool is_reload;
    bool is_forced;
    char done;
    char follows_interrupted_reload;
    char is_timed_out;
    unsigned reload_failures;
    double deadline;
    uint64_t sequence;     /* greater for a load that was registered later */
    PyObject *loop;        /* NULL, None, or the event loop in which a reload runs */
    PyObject *stale_value; /* NULL, or the value of the stale entry that the lookup found */
    PyObject *tag_handle;
    PyObject *context; /* NULL, or opaque state of the layers above */
    PyObject *value;
    PyObject *error;
    PyObject *traceback;
    PyObject *wakeup_locks; /* a list of objects with `release`, created on first access */
} Load;

Load *load_new(ModuleState *module_state, PyObject *key, Py_hash_t hash);
void load_recycle(ModuleState *module_state, Load *load);
int load_finish(Load *load, PyObject *value, PyObject *error);

/* False if the load has timed out, or if its thread did not survive a fork. */
INLINE bool
load_is_in_flight(const Load *load, const ModuleState *module_state)
{
    return !load->is_timed_out && load->fork_generation == module_state->fork_generation;
}

INLINE bool
load_has_event_loop(const Load *load)
{
    return load->loop && load->loop != Py_None;
}

#endif
