/* Builds the `LookupKey` of a call, with the key layout of `olecache._keys.call_keys`. */
#ifndef OLECACHE_CALL_KEYS_H
#define OLECACHE_CALL_KEYS_H

#include "base/module_state.h"
#include "store/lookup_key.h"

/* Vectorcall arguments: `count` positional values, followed by the keyword values. */
typedef struct {
    PyObject *const *args;
    Py_ssize_t count;
    PyObject *kwnames; /* a tuple of names, or NULL */
} CallArguments;

/* Stack storage for the items of a key that includes keywords or types. */
typedef struct {
    PyObject *items[10];
    PyObject *owner; /* NULL, or a tuple that holds the items instead; the caller releases it */
} KeyBuffer;

/* XORed into the hash of a single argument that is not an exact int or str, so that f(1.0) does not
 * hit the entry of f(1). */
#define OTHER_TYPE_HASH_SALT 2

int lookup_init_from_complex_call(LookupKey *lookup, KeyBuffer *buffer,
                                  const ModuleState *module_state, CallArguments call, bool typed);

INLINE int
lookup_init_from_call(LookupKey *lookup, KeyBuffer *buffer, const ModuleState *module_state,
                      CallArguments call, bool typed)
{
    buffer->owner = NULL;
    if (typed || (call.kwnames && PyTuple_GET_SIZE(call.kwnames))) {
        return lookup_init_from_complex_call(lookup, buffer, module_state, call, typed);
    }
    if (call.count == 1 && !PyTuple_Check(call.args[0])) {
        int status = lookup_init_from_key(lookup, call.args[0]);
        lookup->hash ^= is_exact_int_or_str(call.args[0]) ? 0 : OTHER_TYPE_HASH_SALT;
        return status;
    }
    return lookup_init_from_items(lookup, call.args, call.count);
}

#endif
