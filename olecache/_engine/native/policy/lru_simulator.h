/* An exact LRU cache of hashes. In a cache with lifetimes, access order does not determine what LRU
 * holds, so this replaces the epochs of `MissCredit` in classifying extra hits and misses. Mirrors
 * `policies/_adaptive/lru_simulator.py`.
 *
 * Each node is in a hash chain and in one of two lists. LIVE_LIST has the keys that LRU holds. A
 * node moves to LRU_EXPIRED_LIST if it expires while the real cache, which loaded the key later,
 * still holds an entry for it.
 *
 * Live nodes are also ordered by (deadline, hash). With a fixed `ttl`, most arrive in that order
 * and are appended to a linked FIFO queue in O(1). The others go to a binary heap. */
#ifndef OLECACHE_LRU_SIMULATOR_H
#define OLECACHE_LRU_SIMULATOR_H

#include "base/arrays.h"

enum { LIVE_LIST, LRU_EXPIRED_LIST, SIMULATOR_LIST_COUNT };

typedef struct {
    Py_hash_t hash;
    double deadline;
    float size;
    Slot prev;
    Slot next;
    Slot next_in_bucket;   /* or the next free node */
    Slot later;            /* the next node in the FIFO queue, NO_SLOT, or IN_HEAP */
    uint32_t earlier : 30; /* the previous node in the FIFO queue, or the index in the heap */
    uint32_t list : 1;
    uint32_t is_resident : 1; /* the real cache has an entry for the key */
} SimulatedEntry;

typedef struct {
    SimulatedEntry *nodes;
    double *idle_deadlines; /* parallel to `nodes`; NULL until a node has an idle timeout */
    Slot *heap;
    Slot *buckets;
    uint32_t mask;
    uint32_t max_buckets_per_node;
    uint32_t capacity;
    uint32_t live_count;
    uint32_t heap_count;
    uint32_t heap_capacity;
    Slot fifo_head;
    Slot fifo_tail;
    Slot first_free;
    Slot oldest[SIMULATOR_LIST_COUNT];
    Slot newest[SIMULATOR_LIST_COUNT];
    double size;
} LruSimulator;

/* `simulator_new` and `simulator_add_entry` set MemoryError on failure. */
LruSimulator *simulator_new(uint32_t capacity, bool may_have_idle_timeouts);
int simulator_add_entry(LruSimulator *simulator, Py_hash_t hash, float size, double deadline,
                        double idle_deadline);
void simulator_free(LruSimulator *simulator);
bool simulator_record_access(LruSimulator *simulator, Py_hash_t hash, double time,
                             double idle_deadline);
void simulator_evict_until_fits(LruSimulator *simulator, double size, double maxsize,
                                uint32_t max_count, double time);
void simulator_remove_entry(LruSimulator *simulator, Py_hash_t hash);
void simulator_record_resident_removal(LruSimulator *simulator, Py_hash_t hash);
Py_hash_t simulator_rotate_lru_expired(LruSimulator *simulator);
uint32_t simulator_count_non_resident(const LruSimulator *simulator);

#endif
