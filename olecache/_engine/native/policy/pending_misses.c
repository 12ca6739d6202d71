#include "policy/pending_misses.h"

#define MAX_PENDING_MISSES 256

void
misses_add(PendingMisses *misses, Py_hash_t hash, InsertReason insert_reason)
{
    Ghost *existing = history_find_ghost(&misses->history, hash);
    if (existing) {
        existing->frequency = Py_MAX(existing->frequency, insert_reason + 1u);
        return;
    }
    Ghost miss = {
        .hash = hash, .frequency = insert_reason + 1u, .evicted_at = ++misses->last_sequence};
    if (history_add(&misses->history, miss, DEFAULT_WEIGHT, MAX_PENDING_MISSES) < 0) {
        /* Without this record, the key's write counts as a DIRECT_WRITE, which is harmless. */
        ignore_memory_error();
    }
}

/* Remove the pending miss of `hash` and return its reason, or DIRECT_WRITE if there is none. */
InsertReason
misses_pop_insert_reason(PendingMisses *misses, Py_hash_t hash)
{
    History *history = &misses->history;
    Ghost *miss = history_find_ghost(history, hash);
    if (!miss) {
        return DIRECT_WRITE;
    }
    InsertReason insert_reason = (InsertReason)(miss->frequency - 1);
    miss->frequency = 0;
    if (miss != history_get_ghost(history, history->count - 1)) {
        misses->nesting_count = 0;
    }
    else if (miss->evicted_at != misses->last_sequence) {
        misses->nesting_count++;
    }
    while (history->count && !history_get_ghost(history, history->count - 1)->frequency) {
        history_pop_newest(history);
    }
    return insert_reason;
}
