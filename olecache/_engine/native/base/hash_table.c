#include "base/hash_table.h"

/* Keeps the number of entries plus four ghosts per entry within 32 bits. */
#define MAX_ENTRIES (UINT32_C(1) << 29)
#define INITIAL_CAPACITY 4
/* A smaller table is rehashed in one pass. */
#define MIN_BUCKETS_FOR_INCREMENTAL_REHASH 4096

/* The read-only bucket array of an empty table, so that a search needs no special case. */
static const Slot empty_buckets[1] = {NO_SLOT};

void
table_init(HashTable *table)
{
    *table = (HashTable){.buckets = (Slot *)empty_buckets};
}

/* Free the arrays. The caller must first release the references that the entries hold. */
void
table_free(HashTable *table)
{
    if (table->buckets != empty_buckets) {
        free_array(table->buckets);
    }
    free_array(table->entries);
    free_array(table->extras);
    free_array(table->metadata);
    table_init(table);
}

/* Activate up to `max_splits` new buckets, preserving the order within each chain. */
void
table_split_buckets(HashTable *table, uint32_t max_splits)
{
    BucketIndex *index = &table->index;
    for (; max_splits && index_is_growing(index); max_splits--) {
        uint32_t new_bucket = ++index->last_bucket;
        Slot *links[] = {&table->buckets[new_bucket & index->mask >> 1],
                         &table->buckets[new_bucket]};
        for (Slot slot = *links[0]; slot != NO_SLOT; slot = table->entries[slot].next_in_bucket) {
            Slot **link = &links[(mix_hash(table->entries[slot].hash) & index->mask) == new_bucket];
            **link = slot;
            *link = &table->entries[slot].next_in_bucket;
        }
        *links[0] = *links[1] = NO_SLOT;
    }
}

static int
resize_buckets(HashTable *table, uint32_t capacity)
{
    /* The load factor is at most 0.8. */
    uint32_t bucket_count = UINT32_C(2) << floor_log2(capacity + capacity / 4);
    uint32_t old_bucket_count = table->index.mask + 1;
    if (bucket_count == old_bucket_count) {
        return 0;
    }
    bool is_incremental =
        bucket_count == 2 * old_bucket_count && bucket_count >= MIN_BUCKETS_FOR_INCREMENTAL_REHASH;
    table_split_buckets(table, UINT32_MAX);
    Slot *old_buckets = table->buckets == empty_buckets ? NULL : table->buckets;
    Slot *buckets = resize_array(old_buckets, bucket_count, sizeof(Slot));
    if (!buckets) {
        return -1;
    }
    table->buckets = buckets;
    table->index =
        (BucketIndex){bucket_count - 1, (is_incremental ? old_bucket_count : bucket_count) - 1};
    if (!is_incremental) {
        memset(buckets, 0xFF, bucket_count * sizeof(Slot));
        for (Slot slot = 0; slot < table->count; slot++) {
            Slot *bucket = table_get_bucket(table, table->entries[slot].hash);
            table->entries[slot].next_in_bucket = *bucket;
            *bucket = slot;
        }
    }
    return 0;
}

static int
set_capacity(HashTable *table, uint32_t capacity)
{
    if (resize_buckets(table, capacity) < 0) {
        return -1;
    }
    /* If a later resize fails, `capacity` must not exceed the length of any array. */
    table->capacity = Py_MIN(table->capacity, capacity);
    Entry *entries = resize_array(table->entries, capacity, sizeof(Entry));
    if (!entries) {
        return -1;
    }
    table->entries = entries;
    if (table->extras) {
        EntryExtra *extras = resize_array(table->extras, capacity, sizeof(EntryExtra));
        if (!extras) {
            return -1;
        }
        table->extras = extras;
    }
    if (table->metadata) {
        EntryMetadata *metadata = resize_array(table->metadata, capacity, sizeof(EntryMetadata));
        if (!metadata) {
            return -1;
        }
        table->metadata = metadata;
    }
    table->capacity = capacity;
    return 0;
}

/* Grow for one more entry. The capacity doubles, but stops at `max_entries` if that suffices. */
int
table_grow(HashTable *table, double max_entries)
{
    if (table->count >= MAX_ENTRIES) {
        PyErr_SetString(PyExc_MemoryError, "a cache cannot hold more than 2**29 entries");
        return -1;
    }
    uint32_t capacity = Py_MIN(Py_MAX(2 * table->count, INITIAL_CAPACITY), MAX_ENTRIES);
    if (table->count + 1 <= max_entries && max_entries < capacity) {
        capacity = (uint32_t)max_entries;
    }
    return set_capacity(table, capacity);
}

int
table_allocate_extras(HashTable *table)
{
    table->extras = resize_array(NULL, table->capacity, sizeof(EntryExtra));
    if (!table->extras) {
        return -1;
    }
    for (Slot slot = 0; slot < table->count; slot++) {
        table->extras[slot] = DEFAULT_EXTRA;
    }
    return 0;
}

/* Shrink the arrays if more than half of the capacity is unused. A failure is ignored. */
void
table_trim(HashTable *table)
{
    uint32_t needed = Py_MAX(table->count, INITIAL_CAPACITY);
    if (needed < table->capacity / 2 && set_capacity(table, needed) < 0) {
        ignore_memory_error();
    }
}
