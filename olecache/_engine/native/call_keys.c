#include "call_keys.h"

/* Handle a call with keyword arguments or `typed`. The key's items are the positional arguments,
 * then KEYWORDS_FOLLOW and each keyword's name and value, then the type of each argument. */
int
lookup_init_from_complex_call(LookupKey *lookup, KeyBuffer *buffer, const ModuleState *module_state,
                              CallArguments call, bool typed)
{
    Py_ssize_t keyword_count = call.kwnames ? PyTuple_GET_SIZE(call.kwnames) : 0;
    Py_ssize_t count = call.count + (keyword_count ? 1 + 2 * keyword_count : 0) +
                       (typed ? call.count + keyword_count : 0);
    PyObject **items = buffer->items;
    /* Heap types need a strong reference: `__hash__` could reassign `__class__` and free one. */
    bool needs_owner = (size_t)count > sizeof buffer->items / sizeof *items;
    for (Py_ssize_t i = 0; typed && i < call.count + keyword_count; i++) {
        needs_owner |= PyType_HasFeature(Py_TYPE(call.args[i]), Py_TPFLAGS_HEAPTYPE);
    }
    if (needs_owner) {
        if (!(buffer->owner = PyTuple_New(count))) {
            return -1;
        }
        items = PySequence_Fast_ITEMS(buffer->owner);
    }

    PyObject **next = items;
    for (Py_ssize_t i = 0; i < call.count; i++) {
        *next++ = call.args[i];
    }
    if (keyword_count) {
        *next++ = module_state->objects[KEYWORDS_FOLLOW];
    }
    for (Py_ssize_t i = 0; i < keyword_count; i++) {
        *next++ = PyTuple_GET_ITEM(call.kwnames, i);
        *next++ = call.args[call.count + i];
    }
    for (Py_ssize_t i = 0; typed && i < call.count + keyword_count; i++) {
        *next++ = (PyObject *)Py_TYPE(call.args[i]);
    }
    for (Py_ssize_t i = 0; needs_owner && i < count; i++) {
        Py_INCREF(items[i]);
    }
    return lookup_init_from_items(lookup, items, count);
}
