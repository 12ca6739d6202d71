#include "store/store_state.h"

/* A smaller table is never shrunk, so that a fluctuating entry count causes no repeated
 * resizing. */
#define MIN_CAPACITY_TO_TRIM 4096

void
state_append_trace_event(StoreState *state, TraceEvent event, PyObject *key, Py_hash_t hash,
                         const EntryExtra *extra)
{
    /* A garbage collection would run user code in the middle of a mutation. */
    int was_enabled = pause_gc();
    PyObject *record = Py_BuildValue("COndd", (int)event, key, hash, extra ? extra->size : 1.0,
                                     extra ? extra->cost : 1.0);
    if (!record || PyList_Append(state->trace_events, record) < 0) {
        ignore_memory_error(); /* drop the event rather than fail the cache operation */
    }
    Py_XDECREF(record);
    resume_gc(was_enabled);
}

/* Record that a load has called back into this cache. The policy then evicts in LRU order. */
void
state_record_recursion(StoreState *state)
{
    if (!state->policy.is_recursive) {
        state->policy.is_recursive = true;
        state_trace_key(state, TRACE_NEST, Py_None, 0);
    }
}

/* Remove an entry from the table, the expiry queue and the policy. Its references pass to
 * `removals`, in which the caller must have reserved an item. */
INLINE void
unlink_entry(StoreState *state, Slot slot, RemovalCause cause, PendingRemovals *removals)
{
    HashTable *table = &state->table;
    removals_add(removals, table->entries[slot].key, table->entries[slot].value, cause);
    double size = 1;
    if (table->extras) {
        size = table->extras[slot].size;
        state->zero_size_count -= size == 0;
        expiry_remove(&state->expiry_queue, table->extras, slot);
    }
    if (table->metadata) {
        removals->items[removals->count - 1].tag_handle = table->metadata[slot].tag_handle;
    }
    policy_remove_entry(&state->policy, table, slot);
    if (table_remove(table, slot)) {
        policy_update_slot(&state->policy, table->entries, slot);
        if (table->extras) {
            expiry_update_slot(&state->expiry_queue, table->extras, slot);
        }
    }
    /* Reset when empty, because fractional sizes accumulate rounding errors. */
    state->currsize = table->count ? state->currsize - size : 0;
    state->version++;
}

/* Limits zero-size entries, which `maxsize` does not. Mirrors `olecache._engine.protocols`. */
#define MAX_ZERO_SIZE_ENTRIES 100000

INLINE bool
needs_eviction(const StoreState *state, double incoming_size)
{
    double maxsize = state->policy.maxsize;
    return state->currsize + incoming_size > maxsize ||
           (UNLIKELY(state->zero_size_count >= MAX_ZERO_SIZE_ENTRIES) && incoming_size == 0 &&
            maxsize != Py_HUGE_VAL);
}

/* Remove entries until `incoming_size` fits: expired entries first, then the policy's victims.
 * `insert_reason` is that of the incoming entry. */
INLINE int
evict_until_fits(StoreState *state, double incoming_size, InsertReason insert_reason, double now,
                 PendingRemovals *removals)
{
    HashTable *table = &state->table;
    while (table->count && needs_eviction(state, incoming_size)) {
        if (UNLIKELY(expiry_peek_deadline(&state->expiry_queue) <= now)) {
            if (state_remove_expired(state, now, 1, removals) < 0) {
                return -1;
            }
            continue;
        }
        if (removals_reserve(removals) < 0) {
            return -1;
        }
        Slot slot = policy_evict_victim(&state->policy, table, insert_reason);
        if (slot == NO_SLOT) {
            return -1;
        }
        unlink_entry(state, slot, CAUSE_EVICTED, removals);
        state->counts[EVICTIONS]++;
    }
    return 0;
}

/* Whether `new_entry` can be stored without the `extras` and `metadata` arrays. */
INLINE bool
has_default_attributes(const HashTable *table, const NewEntry *new_entry)
{
    return !table->extras && new_entry->size == 1 && new_entry->cost == 1 &&
           !new_entry->tag_handle && !times_need_clock(&new_entry->times);
}

/* Mirrors `round_to_float32` in `policies/_adaptive/history.py`. */
INLINE float
round_ttl_to_float32(const NewEntry *new_entry)
{
    return new_entry->times.ttl == Py_HUGE_VAL ? INFINITY
                                               : (float)Py_MIN(new_entry->times.ttl, 1e30);
}

/* Return the time at which the entry's `ttl` ends, ignoring any idle timeout. */
static double
get_ttl_deadline(const void *context, Slot slot)
{
    const StoreState *state = context;
    const HashTable *table = &state->table;
    return table->metadata ? table->metadata[slot].ttl_deadline
                           : expiry_get_deadline(&state->expiry_queue, table, slot);
}

/* Update the LRU simulator, if there is one, for an entry that is not in the table yet. */
INLINE void
simulate_new_entry(StoreState *state, EntryEvent event, Py_hash_t hash, const NewEntry *new_entry)
{
    if (UNLIKELY(state->policy.lru_simulator)) {
        EntryExtra extra = {.size = new_entry->size,
                            .cost = new_entry->cost,
                            .ttl = round_ttl_to_float32(new_entry)};
        policy_update_lru_simulator(&state->policy, state->table.count, event, hash, &extra,
                                    new_entry->now, new_entry->times.idle);
    }
}

/* Allocate what `set_entry_attributes` needs, so that it cannot fail. */
static int
reserve_entry_attributes(StoreState *state, const NewEntry *new_entry)
{
    HashTable *table = &state->table;
    if ((!table->extras && table_allocate_extras(table) < 0) ||
        (times_need_clock(&new_entry->times) && expiry_reserve(&state->expiry_queue) < 0)) {
        return -1;
    }
    if (!table->metadata && (new_entry->tag_handle || new_entry->times.idle != Py_HUGE_VAL ||
                             new_entry->times.refresh_after != Py_HUGE_VAL)) {
        EntryMetadata *metadata = resize_array(NULL, table->capacity, sizeof(EntryMetadata));
        if (!metadata) {
            return -1;
        }
        for (Slot slot = 0; slot < table->count; slot++) {
            double deadline = expiry_get_deadline(&state->expiry_queue, table, slot);
            metadata[slot] =
                (EntryMetadata){deadline, Py_HUGE_VAL, Py_HUGE_VAL, deadline, NULL, 0, false};
        }
        table->metadata = metadata;
    }
    return 0;
}

/* Set the size, cost, deadlines and tag handle of the entry at `slot`. */
static void
set_entry_attributes(StoreState *state, Slot slot, const NewEntry *new_entry)
{
    HashTable *table = &state->table;
    const EntryTimes *times = &new_entry->times;
    double cost_per_size = compute_cost_per_size(new_entry->cost, new_entry->size),
           ttl_deadline = compute_deadline(new_entry->now, times->ttl);
    double deadline = Py_MIN(ttl_deadline, compute_deadline(new_entry->now, times->idle_left));
    state->zero_size_count += new_entry->size == 0;
    table->extras[slot] = (EntryExtra){new_entry->size, new_entry->cost, cost_per_size, NO_SLOT,
                                       round_ttl_to_float32(new_entry)};
    if (deadline != Py_HUGE_VAL && times_need_clock(times)) {
        expiry_add(&state->expiry_queue, table->extras, slot, deadline);
    }
    if (table->metadata) {
        double stale_at = compute_deadline(new_entry->now, times->refresh_after);
        table->metadata[slot] = (EntryMetadata){
            deadline, stale_at, times->idle, ttl_deadline, Py_XNewRef(new_entry->tag_handle),
            0,        false};
        state->has_refresh_times |= stale_at != Py_HUGE_VAL;
        state->has_idle_timeouts |= times->idle != Py_HUGE_VAL;
    }
}

/* Evict as needed, then add an entry to the table and the expiry queue. The caller links the entry
 * into the policy. Returns its slot, or NO_SLOT on error. */
INLINE Slot
append_entry(StoreState *state, PyObject *key, Py_hash_t hash, const NewEntry *new_entry,
             InsertReason insert_reason, PendingRemovals *removals)
{
    HashTable *table = &state->table;
    if (evict_until_fits(state, new_entry->size, insert_reason, new_entry->now, removals) < 0 ||
        policy_reserve_entry(&state->policy, table->count + 1, state->currsize, new_entry->size) <
            0) {
        return NO_SLOT;
    }
    if (table->count == table->capacity) {
        /* If every size is 1, `maxsize` bounds the number of entries. */
        bool has_unit_sizes = new_entry->size == 1 && state->currsize == table->count;
        if (table_grow(table, has_unit_sizes ? state->policy.maxsize : Py_HUGE_VAL) < 0) {
            return NO_SLOT;
        }
    }
    bool uses_defaults = has_default_attributes(table, new_entry);
    if (!uses_defaults && reserve_entry_attributes(state, new_entry) < 0) {
        return NO_SLOT;
    }
    Slot slot = table_append(table, Py_NewRef(key), Py_NewRef(new_entry->value), hash);
    if (!uses_defaults) {
        set_entry_attributes(state, slot, new_entry);
    }
    state->currsize += new_entry->size;
    state->version++;
    TraceEvent event = insert_reason == AFTER_MISS       ? TRACE_LOAD
                       : insert_reason == AFTER_CONTAINS ? TRACE_FILL
                                                         : TRACE_WRITE;
    state_trace_entry(state, event, slot);
    return slot;
}

/* Insert `key`, which must have neither an entry nor a current load. */
int
state_insert_entry(StoreState *state, PyObject *key, Py_hash_t hash, const NewEntry *new_entry,
                   PendingRemovals *removals)
{
    Policy *policy = &state->policy;
    InsertReason insert_reason = policy_pop_insert_reason(policy, hash);
    if (new_entry->insert_reason != REASON_UNSPECIFIED) {
        insert_reason = new_entry->insert_reason;
    }
    else if (policy->pending_misses &&
             policy->pending_misses->nesting_count >= RECURSION_NESTING_THRESHOLD) {
        state_record_recursion(state);
    }
    /* A trace has no timestamps, so its replay could not reproduce the LRU simulator. */
    if (new_entry->times.ttl != Py_HUGE_VAL && !policy->lru_simulator && !state->trace_events &&
        state->currsize + new_entry->size > policy->maxsize) {
        policy_start_lru_simulator(policy, &state->table, get_ttl_deadline, state);
    }
    simulate_new_entry(state, insert_reason == DIRECT_WRITE ? ENTRY_UPDATE : ENTRY_INSERT, hash,
                       new_entry);
    EntryExtra extra = {.size = new_entry->size, .cost = new_entry->cost};
    unsigned frequency = policy_prepare_insert(policy, &state->table, hash, extra, insert_reason);
    Slot slot = append_entry(state, key, hash, new_entry, insert_reason, removals);
    if (slot == NO_SLOT) {
        return -1;
    }
    state->table.entries[slot].insertion_order = state->insertion_count++;
    policy_admit_entry(policy, &state->table, slot, frequency, insert_reason);
    return 0;
}

/* Overwrite the value at `slot`. The policy counts the write as an access. */
int
state_replace_entry(StoreState *state, Slot slot, const NewEntry *new_entry,
                    PendingRemovals *removals)
{
    if (removals_reserve(removals) < 0) {
        return -1;
    }
    HashTable *table = &state->table;
    unsigned frequency = policy_record_overwrite(&state->policy, table, slot);
    InsertReason insert_reason =
        new_entry->insert_reason == REASON_UNSPECIFIED ? DIRECT_WRITE : new_entry->insert_reason;
    Entry old_entry = table->entries[slot];
    /* Unlink the entry first, so that it cannot be evicted to make space for its own new value. */
    unlink_entry(state, slot, CAUSE_EXPLICIT, removals);
    simulate_new_entry(state, ENTRY_UPDATE, old_entry.hash, new_entry);
    slot = append_entry(state, old_entry.key, old_entry.hash, new_entry, insert_reason, removals);
    if (slot == NO_SLOT) {
        return -1;
    }
    table->entries[slot].insertion_order = old_entry.insertion_order;
    policy_readmit_entry(&state->policy, table, slot, frequency, insert_reason);
    return 0;
}

/* Store a reloaded value in the entry at `slot`. The policy does not count this as an access. The
 * entry keeps its tag handle unless `new_entry` has one. */
int
state_apply_reload(StoreState *state, Slot slot, const NewEntry *new_entry,
                   PendingRemovals *removals)
{
    HashTable *table = &state->table;
    if (removals_reserve(removals) < 0 || reserve_entry_attributes(state, new_entry) < 0) {
        return -1;
    }
    NewEntry reloaded = *new_entry;
    removals_add(removals, NULL, table->entries[slot].value, CAUSE_EXPLICIT);
    if (table->metadata) {
        PyObject *tag_handle = table->metadata[slot].tag_handle;
        removals->items[removals->count - 1].tag_handle = tag_handle;
        reloaded.tag_handle = new_entry->tag_handle ? new_entry->tag_handle : tag_handle;
    }
    double size_delta = new_entry->size - table->extras[slot].size;
    state->zero_size_count -= table->extras[slot].size == 0;
    table->entries[slot].value = Py_NewRef(new_entry->value);
    expiry_remove(&state->expiry_queue, table->extras, slot);
    set_entry_attributes(state, slot, &reloaded);
    policy_simulate_event(&state->policy, ENTRY_UPDATE, table, slot, new_entry->now);
    policy_update_weight(&state->policy, table, slot, size_delta);
    state->currsize += size_delta;
    return evict_until_fits(state, 0, AFTER_MISS, new_entry->now, removals);
}

/* Remove a deleted or expired entry, without penalizing any expert. */
int
state_remove_entry(StoreState *state, Slot slot, RemovalCause cause, PendingRemovals *removals)
{
    if (removals_reserve(removals) < 0) {
        return -1;
    }
    const Entry *entry = &state->table.entries[slot];
    state_trace_key(state, TRACE_DROP, entry->key, entry->hash);
    policy_record_removal(&state->policy, &state->table, slot);
    if (cause != CAUSE_EXPIRED) { /* a simulated entry expires by its own deadline */
        policy_simulate_event(&state->policy, ENTRY_DELETE, &state->table, slot, TIME_NOT_READ);
    }
    unlink_entry(state, slot, cause, removals);
    state->counts[EXPIRATIONS] += cause == CAUSE_EXPIRED;
    return 0;
}

/* Process up to `max_count` due nodes of the expiry queue. Remove each node's entry, or requeue the
 * entry if a hit has extended its deadline. */
int
state_remove_expired(StoreState *state, double now, uint32_t max_count, PendingRemovals *removals)
{
    ExpiryQueue *queue = &state->expiry_queue;
    for (; max_count && expiry_peek_deadline(queue) <= now; max_count--) {
        Slot slot = queue->heap[0].slot;
        double deadline = expiry_get_deadline(queue, &state->table, slot);
        if (deadline > now) {
            expiry_remove(queue, state->table.extras, slot);
            expiry_add(queue, state->table.extras, slot, deadline);
        }
        else if (state_remove_entry(state, slot, CAUSE_EXPIRED, removals) < 0) {
            return -1;
        }
    }
    return 0;
}

/* Shrink a large table after most of its entries have expired. Shrinking rehashes the remaining
 * entries, so it is deferred until they fill less than 1/8 of the capacity. */
void
state_trim(StoreState *state)
{
    HashTable *table = &state->table;
    if (table->capacity > MIN_CAPACITY_TO_TRIM && table->count < table->capacity / 8) {
        table_trim(table);
        expiry_trim(&state->expiry_queue, table->capacity);
        state->version++;
    }
}

/* Move every deadline and refresh time `seconds` earlier. */
void
state_advance_time(StoreState *state, double seconds)
{
    policy_stop_lru_simulator(&state->policy);
    for (uint32_t heap_index = 0; heap_index < state->expiry_queue.count; heap_index++) {
        state->expiry_queue.heap[heap_index].deadline -= seconds;
    }
    EntryMetadata *metadata = state->table.metadata;
    for (Slot slot = 0; metadata && slot < state->table.count; slot++) {
        metadata[slot].deadline -= seconds;
        metadata[slot].stale_at -= seconds;
        metadata[slot].ttl_deadline -= seconds;
    }
}

int
state_resize(StoreState *state, double maxsize, PendingRemovals *removals)
{
    double old_maxsize = state->policy.maxsize;
    policy_resize(&state->policy, maxsize);
    if (evict_until_fits(state, 0, AFTER_MISS, TIME_NOT_READ, removals) < 0) {
        policy_resize(&state->policy, old_maxsize);
        return -1;
    }
    if (maxsize < old_maxsize) {
        table_trim(&state->table);
        policy_trim_history(&state->policy, state->table.count);
        state->version++;
    }
    return 0;
}

/* Empty `state`, and move its entries, loads and reloads to `tables` for the caller to release. */
void
state_take_tables(StoreState *state, HashTable tables[3])
{
    HashTable *sources[] = {&state->table, &state->loads, &state->reloads};
    for (int i = 0; i < 3; i++) {
        tables[i] = *sources[i];
        table_init(sources[i]);
        for (Slot slot = 0; i && slot < tables[i].count; slot++) {
            ((Load *)tables[i].entries[slot].value)->is_current = false;
        }
    }
    expiry_free(&state->expiry_queue);
    policy_clear(&state->policy);
    state->currsize = 0;
    state->zero_size_count = 0;
    state->version++;
}

/* Make `load` current by adding it to `loads`, which is `state->loads` or `state->reloads`. */
int
state_register_load(StoreState *state, HashTable *loads, PyObject *key, Load *load)
{
    if (loads->count == loads->capacity && table_grow(loads, Py_HUGE_VAL) < 0) {
        return -1;
    }
    table_append(loads, Py_NewRef(key), Py_NewRef(load), load->hash);
    load->is_current = load->has_leader = true;
    load->sequence = ++state->version;
    return 0;
}

/* Unregister the load or reload at `slot`. It keeps running, but its value will not be stored. */
int
state_discard_load(StoreState *state, HashTable *loads, Slot slot, PendingRemovals *removals)
{
    if (removals_reserve(removals) < 0) {
        return -1;
    }
    const Entry *entry = &loads->entries[slot];
    ((Load *)entry->value)->is_current = false;
    removals_add(removals, entry->key, entry->value, CAUSE_EXPLICIT);
    table_remove(loads, slot);
    state->version++;
    return 0;
}

/* Return the most recently started reload of the key at `slot` in `state->reloads`. */
Load *
state_find_latest_reload(const StoreState *state, Slot slot)
{
    const Entry *entries = state->reloads.entries, *found = &entries[slot];
    Load *latest = (Load *)found->value;
    for (slot = table_get_chain_head(&state->reloads, found->hash); slot != NO_SLOT;) {
        Load *load = (Load *)entries[slot].value;
        if (entries[slot].key == found->key && load->hash == found->hash &&
            load->sequence > latest->sequence) {
            latest = load;
        }
        slot = entries[slot].next_in_bucket;
    }
    return latest;
}

/* Discard the reloads of the key at `slot` in `state->reloads` whose sequence is at most
 * `max_sequence`. If `tag_handle` is not NULL, discard only those that have that handle. */
int
state_discard_reloads(StoreState *state, Slot slot, uint64_t max_sequence,
                      const PyObject *tag_handle, PendingRemovals *removals)
{
    HashTable *reloads = &state->reloads;
    const PyObject *key = reloads->entries[slot].key;
    Py_hash_t hash = reloads->entries[slot].hash;
    for (slot = table_get_chain_head(reloads, hash); slot != NO_SLOT;) {
        const Entry *entry = &reloads->entries[slot];
        const Load *load = (Load *)entry->value;
        if (entry->key != key || entry->hash != hash || load->sequence > max_sequence ||
            (tag_handle && load->tag_handle != tag_handle)) {
            slot = entry->next_in_bucket;
        }
        else if (state_discard_load(state, reloads, slot, removals) < 0) {
            return -1;
        }
        else { /* a removal moves entries, so restart from the head of the chain */
            slot = table_get_chain_head(reloads, hash);
        }
    }
    return 0;
}
