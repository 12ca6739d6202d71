/* A chained hash table whose entries densely fill slots 0 to count - 1.
 *
 * Dense storage lets the policy sample a random entry in O(1). In exchange, a removal moves the
 * last entry into the vacated slot, so a slot is valid only until the table next changes. No
 * function here compares keys or changes a reference count, so none runs user code. */
#ifndef OLECACHE_HASH_TABLE_H
#define OLECACHE_HASH_TABLE_H

#include "base/arrays.h"
#include "base/linear_hashing.h"
#include "base/builtin_keys.h"

typedef struct {
    PyObject *key;
    PyObject *value;
    Py_hash_t hash;
    Slot next_in_bucket;
    uint32_t insertion_order; /* increases with each new key, so iteration is in dict order */
    /* The remaining fields belong to the policy: see `policy/queues.h`. */
    Slot prev; /* towards the LRU end of the entry's list */
    Slot next; /* towards the MRU end */
    uint64_t frequency : 10;
    uint64_t insert_reason : 2;
    uint64_t is_protected : 1;
    uint64_t key_equals_hash : 1; /* the key is an int equal to `hash`: no need to dereference */
    uint64_t last_access : 50;    /* in ticks; lasts 35 years at a million requests per second */
} Entry;

/* An array parallel to the entries, allocated for the first entry that needs any of these fields or
 * `EntryMetadata`. */
typedef struct {
    double size;
    double cost;
    double cost_per_size;
    uint32_t heap_index; /* in the expiry queue, or NO_SLOT */
    float ttl;           /* in seconds, as given when the entry was stored */
} EntryExtra;

#define DEFAULT_EXTRA                                                                              \
    ((EntryExtra){.size = 1, .cost = 1, .cost_per_size = 1, .heap_index = NO_SLOT, .ttl = INFINITY})

/* The bounds keep the result finite for a zero `size` or a huge `cost`. */
INLINE double
compute_cost_per_size(double cost, double size)
{
    return Py_MIN(cost / Py_MAX(size, 1e-9), 1e100);
}

/* A second parallel array, allocated for the first entry with an idle timeout, a refresh time or a
 * tag handle. Times are in seconds on the store's timer. */
typedef struct {
    double deadline; /* authoritative: a hit extends it without updating the expiry queue */
    double stale_at; /* from this time on, a hit starts a reload */
    double idle_timeout;
    double ttl_deadline;      /* hits never extend `deadline` past this */
    PyObject *tag_handle;     /* owned, or NULL */
    uint32_t reload_failures; /* consecutive */
    /* A reload has started in an event loop, and has been neither completed nor delayed. */
    bool is_async_reload_pending;
} EntryMetadata;

typedef struct {
    Entry *entries;
    Slot *buckets;
    BucketIndex index;
    uint32_t count;
    uint32_t capacity;
    EntryExtra *extras;      /* NULL until needed */
    EntryMetadata *metadata; /* NULL until needed */
} HashTable;

void table_init(HashTable *table);
void table_free(HashTable *table);
int table_grow(HashTable *table, double max_entries);
void table_split_buckets(HashTable *table, uint32_t max_splits);
int table_allocate_extras(HashTable *table);
void table_trim(HashTable *table);

INLINE double
table_get_size(const HashTable *table, Slot slot)
{
    return table->extras ? table->extras[slot].size : 1;
}

INLINE Slot *
table_get_bucket(const HashTable *table, Py_hash_t hash)
{
    return &table->buckets[index_get_bucket(&table->index, hash)];
}

INLINE Slot
table_get_chain_head(const HashTable *table, Py_hash_t hash)
{
    return *table_get_bucket(table, hash);
}

/* Return the slot of the first entry with `hash`, or NO_SLOT. */
INLINE Slot
table_find_hash(const HashTable *table, Py_hash_t hash)
{
    Slot slot = table_get_chain_head(table, hash);
    while (slot != NO_SLOT && table->entries[slot].hash != hash) {
        slot = table->entries[slot].next_in_bucket;
    }
    return slot;
}

/* Return the slot whose value is the object `value`, which must be in the table. */
INLINE Slot
table_find_value(const HashTable *table, const PyObject *value, Py_hash_t hash)
{
    Slot slot = table_get_chain_head(table, hash);
    while (table->entries[slot].value != value) {
        slot = table->entries[slot].next_in_bucket;
    }
    return slot;
}

/* Add an entry and return its slot. The table must have spare capacity. Steals both references. */
INLINE Slot
table_append(HashTable *table, PyObject *key, PyObject *value, Py_hash_t hash)
{
    if (UNLIKELY(index_is_growing(&table->index))) {
        table_split_buckets(table, SPLITS_PER_INSERT);
    }
    Slot slot = table->count++;
    Slot *bucket = table_get_bucket(table, hash);
    Entry *entry = &table->entries[slot];
    entry->key = key;
    entry->value = value;
    entry->hash = hash;
    entry->key_equals_hash = PyLong_CheckExact(key) && get_known_hash(key) == hash;
    entry->next_in_bucket = *bucket;
    *bucket = slot;
    return slot;
}

/* Return the bucket or `next_in_bucket` field that points to `slot`. */
INLINE Slot *
table_find_link(HashTable *table, Slot slot)
{
    Slot *link = table_get_bucket(table, table->entries[slot].hash);
    while (*link != slot) {
        link = &table->entries[*link].next_in_bucket;
    }
    return link;
}

/* Remove the entry at `slot`, whose references pass to the caller. Returns true if the last entry
 * was moved into `slot`. */
INLINE bool
table_remove(HashTable *table, Slot slot)
{
    *table_find_link(table, slot) = table->entries[slot].next_in_bucket;
    Slot last = --table->count;
    if (slot == last) {
        return false;
    }
    *table_find_link(table, last) = slot;
    table->entries[slot] = table->entries[last];
    if (table->extras) {
        table->extras[slot] = table->extras[last];
    }
    if (table->metadata) {
        table->metadata[slot] = table->metadata[last];
    }
    return true;
}

#endif
