/* The data of one cache: its entries, expiry queue, eviction policy and in-flight loads.
 *
 * These functions keep the four consistent, even when an allocation fails. They run no user code:
 * references to be released go to `PendingRemovals`. An int result is 0, or -1 with an exception
 * set. */
#ifndef OLECACHE_STORE_STATE_H
#define OLECACHE_STORE_STATE_H

#include "store/expiry_queue.h"
#include "store/pending_removals.h"
#include "store/load_type.h"
#include "policy/policy.h"

/* Mirrors `protocols.StatIndex`. */
enum {
    HITS,
    MISSES,
    EVICTIONS,
    EXPIRATIONS,
    REFRESHES,
    LOAD_ERRORS,
    SHARED_HITS,
    SHARED_ERRORS,
    STAT_COUNT
};

typedef struct {
    HashTable table;
    ExpiryQueue expiry_queue;
    PyObject *trace_events; /* the event list of the store's trace recorder, or NULL */
    bool has_refresh_times; /* some entry has had a `refresh_after` */
    bool has_idle_timeouts; /* some entry has had an idle timeout */
    uint64_t counts[STAT_COUNT];
    Policy policy;
    HashTable loads; /* key to current `Load`; a key is never in both `loads` and `table` */
    /* Key to current reload. A key may have several reloads. They share one key object, so after
     * one is found, the others are found by identity without calling `__eq__`. */
    HashTable reloads;
    uint64_t version; /* incremented whenever one of the three tables gains or loses a key */
    uint32_t zero_size_count;
    uint32_t insertion_count; /* the next `Entry.insertion_order`; may wrap */
    double currsize;
} StoreState;

/* Mirrors `protocols.EntryTimes`: durations in seconds, infinite if unset. A negative `ttl` means
 * that the value must not be stored. */
typedef struct {
    double ttl, idle, idle_left, refresh_after;
} EntryTimes;

/* A `max_sequence` that makes `state_discard_reloads` match every reload. */
#define ANY_SEQUENCE UINT64_MAX

/* The value of `now` in an operation that did not need to read the timer. */
#define TIME_NOT_READ (-Py_HUGE_VAL)

/* A value to be stored, with its attributes. */
typedef struct {
    PyObject *value;      /* borrowed */
    PyObject *tag_handle; /* borrowed, or NULL */
    double size;
    double cost;
    EntryTimes times;
    double now;
    InsertReason insert_reason;
} NewEntry;

INLINE bool
times_need_clock(const EntryTimes *times)
{
    return times->ttl != Py_HUGE_VAL || times->idle != Py_HUGE_VAL ||
           times->refresh_after != Py_HUGE_VAL;
}

/* Mirrors `protocols.TraceEvent`. The letters are stored in trace files. */
typedef enum {
    TRACE_HIT = 'R',
    TRACE_MISS = 'M',
    TRACE_JOIN = 'J',
    TRACE_LOAD = 'L',
    TRACE_FILL = 'F',
    TRACE_WRITE = 'W',
    TRACE_NEST = 'N',
    TRACE_DROP = 'D',
    TRACE_CLEAR = 'C',
} TraceEvent;

int state_insert_entry(StoreState *state, PyObject *key, Py_hash_t hash, const NewEntry *new_entry,
                       PendingRemovals *removals);
int state_replace_entry(StoreState *state, Slot slot, const NewEntry *new_entry,
                        PendingRemovals *removals);
int state_remove_entry(StoreState *state, Slot slot, RemovalCause cause, PendingRemovals *removals);
int state_apply_reload(StoreState *state, Slot slot, const NewEntry *new_entry,
                       PendingRemovals *removals);
int state_remove_expired(StoreState *state, double now, uint32_t max_count,
                         PendingRemovals *removals);
void state_trim(StoreState *state);
void state_advance_time(StoreState *state, double seconds);
int state_resize(StoreState *state, double maxsize, PendingRemovals *removals);
void state_take_tables(StoreState *state, HashTable tables[3]);
int state_register_load(StoreState *state, HashTable *loads, PyObject *key, Load *load);
int state_discard_load(StoreState *state, HashTable *loads, Slot slot, PendingRemovals *removals);
int state_discard_reloads(StoreState *state, Slot slot, uint64_t max_sequence,
                          const PyObject *tag_handle, PendingRemovals *removals);
Load *state_find_latest_reload(const StoreState *state, Slot slot);
void state_record_recursion(StoreState *state);
void state_append_trace_event(StoreState *state, TraceEvent event, PyObject *key, Py_hash_t hash,
                              const EntryExtra *extra);

/* Record a trace event, if a trace recorder is attached. */
INLINE void
state_trace_key(StoreState *state, TraceEvent event, PyObject *key, Py_hash_t hash)
{
    if (state->trace_events) {
        state_append_trace_event(state, event, key, hash, NULL);
    }
}

/* Like `state_trace_key`, with the size and cost of the entry at `slot`. */
INLINE void
state_trace_entry(StoreState *state, TraceEvent event, Slot slot)
{
    if (state->trace_events) {
        const HashTable *table = &state->table;
        state_append_trace_event(state, event, table->entries[slot].key, table->entries[slot].hash,
                                 table->extras ? &table->extras[slot] : NULL);
    }
}

#endif
