/* A key to search for, with its hash, and the search functions.
 *
 * The key of a call is the tuple of its arguments. A `LookupKey` points to the caller's argument
 * array, so the tuple is built only on a miss. */
#ifndef OLECACHE_LOOKUP_KEY_H
#define OLECACHE_LOOKUP_KEY_H

#include "store/pending_removals.h"
#include "base/builtin_keys.h"
#include "base/hash_table.h"

typedef struct {
    PyObject *key;          /* borrowed; NULL if the key is the tuple of `items` */
    PyObject *const *items; /* borrowed */
    Py_ssize_t count;
    Py_hash_t hash;
} LookupKey;

/* Search results other than a slot. */
#define KEY_ABSENT (-1)
#define SEARCH_FAILED (-2)   /* an exception is set */
#define NEEDS_SLOW_PATH (-3) /* undecidable without running user code */
#define TABLE_CHANGED (-4)   /* user code changed the cache: search again */

PyObject *lookup_build_key(const LookupKey *lookup);
Py_ssize_t lookup_search(const LookupKey *lookup, const HashTable *table, const uint64_t *version,
                         PendingRemovals *removals);

INLINE int
lookup_init_from_key(LookupKey *lookup, PyObject *key)
{
    *lookup = (LookupKey){.key = key, .hash = hash_object(key)};
    return lookup->hash == -1 ? -1 : 0;
}

/* Initialize `lookup` for the tuple of `items`. The hash differs from that of a Python tuple. */
INLINE int
lookup_init_from_items(LookupKey *lookup, PyObject *const *items, Py_ssize_t count)
{
    uint64_t mixed = (uint64_t)count;
    for (Py_ssize_t i = 0; i < count; i++) {
        Py_hash_t hash = hash_object(items[i]);
        if (hash == -1) {
            return -1;
        }
        /* One round of xxHash, so that changes to adjacent items do not cancel out. */
        mixed += (uint64_t)hash * UINT64_C(0xC2B2AE3D27D4EB4F);
        mixed = (mixed << 31 | mixed >> 33) * UINT64_C(0x9E3779B185EBCA87);
    }
    *lookup = (LookupKey){.items = items, .count = count, .hash = (Py_hash_t)(mixed ^ 0x2545F491)};
    return 0;
}

INLINE bool
lookup_matches_exact_builtin(const LookupKey *lookup, PyObject *key)
{
    if (lookup->key) {
        return are_exact_builtins_equal(key, lookup->key);
    }
    if (!PyTuple_CheckExact(key) || PyTuple_GET_SIZE(key) != lookup->count) {
        return false;
    }
    for (Py_ssize_t i = 0; i < lookup->count; i++) {
        if (!are_exact_builtins_equal(PyTuple_GET_ITEM(key, i), lookup->items[i])) {
            return false;
        }
    }
    return true;
}

/* Search without running user code. Returns a slot, KEY_ABSENT or NEEDS_SLOW_PATH. */
INLINE Py_ssize_t
lookup_search_fast(const LookupKey *lookup, const HashTable *table)
{
    for (Slot slot = table_get_chain_head(table, lookup->hash); slot != NO_SLOT;) {
        const Entry *entry = &table->entries[slot];
        if (entry->hash == lookup->hash) {
            if (entry->key_equals_hash && lookup->key && PyLong_CheckExact(lookup->key) &&
                get_known_hash(lookup->key) == lookup->hash) {
                return slot;
            }
            return lookup_matches_exact_builtin(lookup, entry->key) ? (Py_ssize_t)slot
                                                                    : NEEDS_SLOW_PATH;
        }
        slot = entry->next_in_bucket;
    }
    return KEY_ABSENT;
}

#endif
