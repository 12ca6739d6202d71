#include "store/pending_removals.h"

int
removals_grow(PendingRemovals *removals)
{
    bool is_inline = removals->items == removals->inline_items;
    size_t capacity = 2 * removals->capacity;
    PendingRemoval *items =
        resize_array(is_inline ? NULL : removals->items, capacity, sizeof(PendingRemoval));
    if (!items) {
        return -1;
    }
    if (is_inline) {
        memcpy(items, removals->inline_items, sizeof removals->inline_items);
    }
    removals->items = items;
    removals->capacity = capacity;
    return 0;
}

/* Call `on_evict` for every evicted or expired entry, even after a call has raised. `choose_error`
 * selects which exception propagates. An exception that is already set on entry
 * counts as the first. */
int
removals_notify(PendingRemovals *removals, PyObject *on_evict, const ModuleState *module_state)
{
    PyObject *first_error = PyErr_Occurred() ? fetch_error() : Py_NewRef(Py_None);
    for (size_t i = 0; i < removals->count; i++) {
        const PendingRemoval *removal = &removals->items[i];
        if (removal->cause != CAUSE_EVICTED && removal->cause != CAUSE_EXPIRED) {
            continue;
        }
        PyObject *reason =
            module_state
                ->objects[removal->cause == CAUSE_EVICTED ? REASON_EVICTED : REASON_EXPIRED];
        PyObject *args[] = {removal->key, removal->value, reason};
        PyObject *result = call_user_code(on_evict, args, 3, NULL);
        if (result) {
            Py_DECREF(result);
            continue;
        }
        PyObject *error = fetch_error();
        PyObject *selected_error = PyObject_CallFunctionObjArgs(module_state->objects[CHOOSE_ERROR],
                                                                first_error, error, NULL);
        Py_SETREF(first_error, selected_error ? selected_error : fetch_error());
        Py_DECREF(error);
    }
    if (first_error == Py_None) {
        Py_DECREF(first_error);
        return 0;
    }
    restore_error(first_error);
    return -1;
}
