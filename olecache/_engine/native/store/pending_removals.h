/* References that an operation has removed from the store but must not release yet.
 *
 * Releasing a reference can run a finalizer that re-enters the cache. An operation therefore
 * collects the references here. Once every structure is consistent, it calls `on_evict` and
 * releases them. */
#ifndef OLECACHE_PENDING_REMOVALS_H
#define OLECACHE_PENDING_REMOVALS_H

#include "base/arrays.h"
#include "base/module_state.h"

typedef enum {
    CAUSE_EXPLICIT, /* deleted or replaced: `on_evict` is not called */
    CAUSE_EVICTED,
    CAUSE_EXPIRED,
    COMPARED_EQUAL, /* Not removals: the cached result of a key comparison. See `lookup_search`. */
    COMPARED_UNEQUAL,
} RemovalCause;

typedef struct {
    PyObject *key; /* each of the three references may be NULL */
    PyObject *value;
    PyObject *tag_handle;
    RemovalCause cause;
} PendingRemoval;

/* Enough for a typical write, which therefore allocates nothing. */
#define INLINE_REMOVAL_COUNT 4

typedef struct {
    PendingRemoval *items;
    size_t count;
    size_t capacity;
    PendingRemoval inline_items[INLINE_REMOVAL_COUNT];
} PendingRemovals;

int removals_grow(PendingRemovals *removals);
int removals_notify(PendingRemovals *removals, PyObject *on_evict, const ModuleState *module_state);

INLINE void
removals_init(PendingRemovals *removals)
{
    removals->items = removals->inline_items;
    removals->count = 0;
    removals->capacity = INLINE_REMOVAL_COUNT;
}

/* Ensure capacity for one more item. Call this before the mutation, which then cannot fail. */
INLINE int
removals_reserve(PendingRemovals *removals)
{
    return removals->count < removals->capacity ? 0 : removals_grow(removals);
}

/* Steals the references to `key` and `value`. */
INLINE void
removals_add(PendingRemovals *removals, PyObject *key, PyObject *value, RemovalCause cause)
{
    removals->items[removals->count++] = (PendingRemoval){key, value, NULL, cause};
}

INLINE void
removals_release(PendingRemovals *removals)
{
    for (size_t i = 0; i < removals->count; i++) {
        Py_XDECREF(removals->items[i].key);
        Py_XDECREF(removals->items[i].value);
        Py_XDECREF(removals->items[i].tag_handle);
    }
    if (removals->items != removals->inline_items) {
        free_array(removals->items);
    }
}

#endif
