#include "store/lookup_key.h"

/* Return a new reference to the key object. Allocating the tuple can start a garbage collection,
 * which runs user code. */
PyObject *
lookup_build_key(const LookupKey *lookup)
{
    if (lookup->key) {
        return Py_NewRef(lookup->key);
    }
    PyObject *key = PyTuple_New(lookup->count);
    for (Py_ssize_t i = 0; key && i < lookup->count; i++) {
        PyTuple_SET_ITEM(key, i, Py_NewRef(lookup->items[i]));
    }
    return key;
}

static int
compare_key(const LookupKey *lookup, PyObject *key)
{
    if (lookup->key) {
        return PyObject_RichCompareBool(key, lookup->key, Py_EQ);
    }
    int equal = PyTuple_CheckExact(key) && PyTuple_GET_SIZE(key) == lookup->count;
    for (Py_ssize_t i = 0; equal > 0 && i < lookup->count; i++) {
        equal = PyObject_RichCompareBool(PyTuple_GET_ITEM(key, i), lookup->items[i], Py_EQ);
    }
    return equal;
}

/* Return 1 or 0 if this operation has cached a comparison with `key`, else NEEDS_SLOW_PATH. */
static int
find_cached_comparison(const PendingRemovals *removals, const PyObject *key)
{
    for (size_t i = 0; i < removals->count; i++) {
        const PendingRemoval *removal = &removals->items[i];
        if (removal->key == key &&
            (removal->cause == COMPARED_EQUAL || removal->cause == COMPARED_UNEQUAL)) {
            return removal->cause == COMPARED_EQUAL;
        }
    }
    return NEEDS_SLOW_PATH;
}

/* Search `table`, calling `__eq__` as needed. Returns a slot, KEY_ABSENT, SEARCH_FAILED or
 * TABLE_CHANGED.
 *
 * If `*version` changes during a comparison, every slot is invalid and the caller must search
 * again. The result of that comparison is cached in `removals`, so the search terminates even if
 * every comparison changes the cache. */
Py_ssize_t
lookup_search(const LookupKey *lookup, const HashTable *table, const uint64_t *version,
              PendingRemovals *removals)
{
    Slot slot = table_get_chain_head(table, lookup->hash);
    for (; slot != NO_SLOT; slot = table->entries[slot].next_in_bucket) {
        if (table->entries[slot].hash != lookup->hash) {
            continue;
        }
        PyObject *key = table->entries[slot].key;
        int equal = find_cached_comparison(removals, key);
        if (equal == NEEDS_SLOW_PATH) {
            if (removals_reserve(removals) < 0) {
                return SEARCH_FAILED;
            }
            uint64_t old_version = *version;
            Py_INCREF(key);
            equal = compare_key(lookup, key);
            if (equal < 0 || *version != old_version) {
                removals_add(removals, key, NULL, equal > 0 ? COMPARED_EQUAL : COMPARED_UNEQUAL);
                return equal < 0 ? SEARCH_FAILED : TABLE_CHANGED;
            }
            Py_DECREF(key); /* not the last reference: the table holds one */
        }
        if (equal) {
            return slot;
        }
    }
    return KEY_ABSENT;
}
