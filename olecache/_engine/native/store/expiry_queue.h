/* A binary min-heap of entry deadlines. Each entry stores its heap index, so any node can be
 * removed in O(log n). Equal deadlines are ordered first in, first out. */
#ifndef OLECACHE_EXPIRY_QUEUE_H
#define OLECACHE_EXPIRY_QUEUE_H

#include "base/hash_table.h"

typedef struct {
    double deadline;
    uint32_t sequence; /* breaks ties; may wrap */
    Slot slot;
} ExpiryNode;

typedef struct {
    ExpiryNode *heap;
    uint32_t count;
    uint32_t capacity;
    uint32_t next_sequence;
} ExpiryQueue;

int expiry_reserve(ExpiryQueue *queue);
void expiry_add(ExpiryQueue *queue, EntryExtra *extras, Slot slot, double deadline);
void expiry_remove(ExpiryQueue *queue, EntryExtra *extras, Slot slot);
void expiry_trim(ExpiryQueue *queue, uint32_t capacity);
void expiry_free(ExpiryQueue *queue);

/* Update the node of an entry that `table_remove` has moved to `slot`. */
INLINE void
expiry_update_slot(ExpiryQueue *queue, const EntryExtra *extras, Slot slot)
{
    if (extras[slot].heap_index != NO_SLOT) {
        queue->heap[extras[slot].heap_index].slot = slot;
    }
}

/* Return the earliest deadline in the queue, or infinity if the queue is empty. */
INLINE double
expiry_peek_deadline(const ExpiryQueue *queue)
{
    return queue->count ? queue->heap[0].deadline : Py_HUGE_VAL;
}

/* Return the time at which the entry at `slot` expires, or infinity. */
INLINE double
expiry_get_deadline(const ExpiryQueue *queue, const HashTable *table, Slot slot)
{
    if (table->metadata) {
        return table->metadata[slot].deadline;
    }
    uint32_t heap_index = table->extras ? table->extras[slot].heap_index : NO_SLOT;
    return heap_index == NO_SLOT ? Py_HUGE_VAL : queue->heap[heap_index].deadline;
}

#endif
