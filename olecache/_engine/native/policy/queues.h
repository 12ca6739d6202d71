/* The policy's doubly linked lists, each in order of last access. Mirrors
 * `policies/_adaptive/queues.py`.
 *
 * An accessed entry moves to the MRU end of the protected list, which the LFU and reuse experts
 * cannot evict from. A demoted entry moves to the probation queue of its frequency class, or to the
 * LRU-only list. Every demoted entry is therefore older than every protected entry. */
#ifndef OLECACHE_QUEUES_H
#define OLECACHE_QUEUES_H

#include "base/hash_table.h"

/* The classes hold the frequencies 1, 2, 3-4, 5-8 and so on. The last starts at MAX_FREQUENCY. */
#define FREQUENCY_CLASS_COUNT 11
#define MAX_FREQUENCY 513
/* List indices. The lower indices are the probation queues, one per frequency class. */
enum { LRU_ONLY_LIST = FREQUENCY_CLASS_COUNT, PROTECTED_LIST, LIST_COUNT };

/* Why an entry was stored. Mirrors `policies._base.InsertReason`. A value stored AFTER_MISS can be
 * recomputed by the caller. Any other may be irreplaceable, so its entry is LRU-only: it is evicted
 * only when it is the least recently used. AFTER_CONTAINS (a failed `in` test) becomes AFTER_MISS
 * on the first hit. REASON_UNSPECIFIED is an input to the store, never stored. */
typedef enum { AFTER_MISS, AFTER_CONTAINS, DIRECT_WRITE, REASON_UNSPECIFIED } InsertReason;

typedef struct {
    Slot oldest[LIST_COUNT];
    Slot newest[LIST_COUNT];
    unsigned maybe_nonempty_mask; /* a bit for each probation queue that may be nonempty */
    uint32_t lru_only_count;      /* including those that are still protected */
    uint32_t protected_count;
    double protected_size;
} Queues;

INLINE unsigned
get_frequency_class(unsigned frequency)
{
#define TIMES_8(queue) queue, queue, queue, queue, queue, queue, queue, queue
#define TIMES_32(queue) TIMES_8(queue), TIMES_8(queue), TIMES_8(queue), TIMES_8(queue)
#define TIMES_128(queue) TIMES_32(queue), TIMES_32(queue), TIMES_32(queue), TIMES_32(queue)
    static const uint8_t classes[MAX_FREQUENCY + 1] = {
        0, 0, 1, 2, 2, 3, 3, 3, 3, TIMES_8(4), TIMES_8(5), TIMES_8(5), TIMES_32(6), TIMES_32(7),
        TIMES_32(7), TIMES_128(8), TIMES_128(9), TIMES_128(9), 10,
    };
    return classes[frequency];
}

INLINE bool
is_lru_only(const Entry *entry)
{
    return entry->insert_reason != AFTER_MISS;
}

INLINE unsigned
get_list_index(const Entry *entry)
{
    return entry->is_protected  ? PROTECTED_LIST
           : is_lru_only(entry) ? LRU_ONLY_LIST
                                : get_frequency_class(entry->frequency);
}

INLINE void
queues_append(Queues *queues, unsigned list, Entry *entries, Slot slot)
{
    Slot prev = queues->newest[list];
    entries[slot].prev = prev;
    entries[slot].next = NO_SLOT;
    *(prev == NO_SLOT ? &queues->oldest[list] : &entries[prev].next) = slot;
    queues->newest[list] = slot;
}

/* Point the predecessor of the entry at `slot` to `new_next`, and its successor to `new_prev`. */
INLINE void
queues_relink_neighbors(Queues *queues, Entry *entries, Slot slot, Slot new_next, Slot new_prev)
{
    const Entry *entry = &entries[slot];
    Slot prev = entry->prev, next = entry->next;
    *(prev == NO_SLOT ? &queues->oldest[get_list_index(entry)] : &entries[prev].next) = new_next;
    *(next == NO_SLOT ? &queues->newest[get_list_index(entry)] : &entries[next].prev) = new_prev;
}

INLINE void
queues_remove(Queues *queues, Entry *entries, Slot slot)
{
    queues_relink_neighbors(queues, entries, slot, entries[slot].next, entries[slot].prev);
}

/* Move a protected entry to the MRU end of the protected list. */
INLINE void
queues_move_to_mru(Queues *queues, Entry *entries, Slot slot)
{
    Entry *entry = &entries[slot];
    Slot prev = entry->prev, next = entry->next;
    if (UNLIKELY(prev == NO_SLOT || next == NO_SLOT)) {
        queues_remove(queues, entries, slot);
    }
    else {
        entries[prev].next = next;
        entries[next].prev = prev;
    }
    queues_append(queues, PROTECTED_LIST, entries, slot);
}

/* Move the oldest protected entry to its probation queue, or to the LRU-only list. */
INLINE void
queues_demote_oldest(Queues *queues, Entry *entries)
{
    Slot slot = queues->oldest[PROTECTED_LIST], next = entries[slot].next;
    Entry *entry = &entries[slot];
    unsigned list = is_lru_only(entry) ? LRU_ONLY_LIST : get_frequency_class(entry->frequency);
    queues->oldest[PROTECTED_LIST] = next;
    *(next == NO_SLOT ? &queues->newest[PROTECTED_LIST] : &entries[next].prev) = NO_SLOT;
    entry->is_protected = false;
    queues_append(queues, list, entries, slot);
    queues->maybe_nonempty_mask |= 1u << list;
    queues->protected_count--;
}

/* Return the lowest nonempty probation queue, or FREQUENCY_CLASS_COUNT if all are empty. */
INLINE unsigned
queues_find_lowest_class(Queues *queues)
{
    unsigned queue;
    while ((queue = find_lowest_bit(queues->maybe_nonempty_mask | 1u << FREQUENCY_CLASS_COUNT)) <
               FREQUENCY_CLASS_COUNT &&
           queues->oldest[queue] == NO_SLOT) {
        queues->maybe_nonempty_mask &= queues->maybe_nonempty_mask - 1;
    }
    return queue;
}

/* Return a mask with a bit for each nonempty probation queue. */
INLINE unsigned
queues_get_nonempty_mask(Queues *queues)
{
    unsigned nonempty = queues->maybe_nonempty_mask & ((1u << FREQUENCY_CLASS_COUNT) - 1);
    for (unsigned rest = nonempty; rest; rest &= rest - 1) {
        unsigned queue = find_lowest_bit(rest);
        nonempty &= ~((unsigned)(queues->oldest[queue] == NO_SLOT) << queue);
    }
    return queues->maybe_nonempty_mask = nonempty;
}

#endif
