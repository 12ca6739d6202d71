/* A mapping's recent misses whose keys have not been written yet. They determine the `InsertReason`
 * of a write. Mirrors `policies/_pending_misses.py`.
 *
 * Each miss is stored as a ghost, with its `InsertReason` plus 1 in `frequency` and its sequence
 * number in `evicted_at`. */
#ifndef OLECACHE_PENDING_MISSES_H
#define OLECACHE_PENDING_MISSES_H

#include "policy/history.h"
#include "policy/queues.h"

/* This many consecutive writes in the reverse order of their misses indicate a recursion. */
#define RECURSION_NESTING_THRESHOLD 16

typedef struct {
    History history;
    uint32_t last_sequence;
    uint32_t nesting_count;
} PendingMisses;

void misses_add(PendingMisses *misses, Py_hash_t hash, InsertReason insert_reason);
InsertReason misses_pop_insert_reason(PendingMisses *misses, Py_hash_t hash);

#endif
