#include "policy/lru_simulator.h"

#define MAX_NODES (UINT32_C(1) << 29)
#define IN_HEAP (NO_SLOT - 1)

/* Return the link to the node with `hash`. The link holds NO_SLOT if there is no such node. */
INLINE Slot *
find_link(const LruSimulator *simulator, Py_hash_t hash)
{
    Slot *link = &simulator->buckets[mix_hash(hash) & simulator->mask];
    while (*link != NO_SLOT && simulator->nodes[*link].hash != hash) {
        link = &simulator->nodes[*link].next_in_bucket;
    }
    return link;
}

INLINE void
add_to_bucket(LruSimulator *simulator, Slot slot)
{
    Slot *bucket = &simulator->buckets[mix_hash(simulator->nodes[slot].hash) & simulator->mask];
    simulator->nodes[slot].next_in_bucket = *bucket;
    *bucket = slot;
}

INLINE void
append_to_list(LruSimulator *simulator, unsigned list, Slot slot)
{
    SimulatedEntry *node = &simulator->nodes[slot];
    node->list = list;
    node->prev = simulator->newest[list];
    node->next = NO_SLOT;
    *(node->prev == NO_SLOT ? &simulator->oldest[list] : &simulator->nodes[node->prev].next) = slot;
    simulator->newest[list] = slot;
}

INLINE void
remove_from_list(LruSimulator *simulator, Slot slot)
{
    const SimulatedEntry *node = &simulator->nodes[slot];
    Slot prev = node->prev, next = node->next;
    *(prev == NO_SLOT ? &simulator->oldest[node->list] : &simulator->nodes[prev].next) = next;
    *(next == NO_SLOT ? &simulator->newest[node->list] : &simulator->nodes[next].prev) = prev;
}

INLINE bool
expires_before(const LruSimulator *simulator, Slot left, Slot right)
{
    const SimulatedEntry *first = &simulator->nodes[left], *second = &simulator->nodes[right];
    return first->deadline < second->deadline ||
           (first->deadline == second->deadline && first->hash < second->hash);
}

INLINE void
set_heap_node(LruSimulator *simulator, uint32_t heap_index, Slot slot)
{
    simulator->heap[heap_index] = slot;
    simulator->nodes[slot].earlier = heap_index;
}

/* Insert `slot` at the vacant heap index `hole`, sifting up or down to restore the heap order. */
static void
sift_node(LruSimulator *simulator, uint32_t hole, Slot slot)
{
    const Slot *heap = simulator->heap;
    for (; hole > 0 && expires_before(simulator, slot, heap[(hole - 1) / 2]);
         hole = (hole - 1) / 2) {
        set_heap_node(simulator, hole, heap[(hole - 1) / 2]);
    }
    for (uint32_t child; (child = 2 * hole + 1) < simulator->heap_count; hole = child) {
        child += child + 1 < simulator->heap_count &&
                 expires_before(simulator, heap[child + 1], heap[child]);
        if (!expires_before(simulator, heap[child], slot)) {
            break;
        }
        set_heap_node(simulator, hole, heap[child]);
    }
    set_heap_node(simulator, hole, slot);
}

/* Add a node to the FIFO queue if it expires last, or else to the heap, which must have capacity.
 * An infinite deadline at the queue's tail would divert all later nodes to the heap. */
INLINE void
enqueue_deadline(LruSimulator *simulator, Slot slot)
{
    SimulatedEntry *node = &simulator->nodes[slot];
    Slot tail = simulator->fifo_tail;
    if (node->deadline == Py_HUGE_VAL ||
        (tail != NO_SLOT && expires_before(simulator, slot, tail))) {
        node->later = IN_HEAP;
        sift_node(simulator, simulator->heap_count++, slot);
        return;
    }
    node->earlier = tail % MAX_NODES; /* the head's is never read */
    node->later = NO_SLOT;
    *(tail == NO_SLOT ? &simulator->fifo_head : &simulator->nodes[tail].later) = slot;
    simulator->fifo_tail = slot;
}

INLINE void
dequeue_deadline(LruSimulator *simulator, Slot slot)
{
    SimulatedEntry *nodes = simulator->nodes, *node = &nodes[slot];
    if (node->later == IN_HEAP) {
        if (node->earlier != --simulator->heap_count) {
            sift_node(simulator, node->earlier, simulator->heap[simulator->heap_count]);
        }
        return;
    }
    Slot earlier = slot == simulator->fifo_head ? NO_SLOT : node->earlier;
    *(earlier == NO_SLOT ? &simulator->fifo_head : &nodes[earlier].later) = node->later;
    if (node->later == NO_SLOT) {
        simulator->fifo_tail = earlier;
    }
    else {
        nodes[node->later].earlier = node->earlier;
    }
}

/* Return the live node with the earliest deadline. There must be one. */
INLINE Slot
peek_next_to_expire(const LruSimulator *simulator)
{
    Slot head = simulator->fifo_head;
    bool is_heap_first = simulator->heap_count &&
                         (head == NO_SLOT || expires_before(simulator, simulator->heap[0], head));
    return is_heap_first ? simulator->heap[0] : head;
}

/* Remove a node from its list. Also remove a live node from the deadline order and the totals. */
INLINE void
unlink_node(LruSimulator *simulator, Slot slot)
{
    const SimulatedEntry *node = &simulator->nodes[slot];
    remove_from_list(simulator, slot);
    if (node->list == LIVE_LIST) {
        simulator->size = --simulator->live_count ? simulator->size - node->size : 0;
        dequeue_deadline(simulator, slot);
    }
}

/* Free the node that `link` points to. */
INLINE void
free_node(LruSimulator *simulator, Slot *link)
{
    Slot slot = *link;
    unlink_node(simulator, slot);
    *link = simulator->nodes[slot].next_in_bucket;
    simulator->nodes[slot].next_in_bucket = simulator->first_free;
    simulator->first_free = slot;
}

static NOINLINE int
grow_heap(LruSimulator *simulator)
{
    uint32_t capacity = Py_MIN(2 * simulator->heap_capacity + 16, simulator->capacity);
    Slot *heap = resize_array(simulator->heap, capacity, sizeof(Slot));
    if (!heap) {
        return -1;
    }
    simulator->heap = heap;
    simulator->heap_capacity = capacity;
    return 0;
}

/* Resize `idle_deadlines`, or allocate it, to hold `capacity` items. */
static NOINLINE int
grow_idle_deadlines(LruSimulator *simulator, uint32_t capacity)
{
    uint32_t old_count = simulator->idle_deadlines ? simulator->capacity : 0;
    double *deadlines = resize_array(simulator->idle_deadlines, capacity, sizeof(double));
    if (!deadlines) {
        return -1;
    }
    for (Slot slot = old_count; slot < capacity; slot++) {
        deadlines[slot] = Py_HUGE_VAL;
    }
    simulator->idle_deadlines = deadlines;
    return 0;
}

/* If allocation fails, the node has no idle deadline, which overestimates LRU's hits. */
INLINE void
set_idle_deadline(LruSimulator *simulator, Slot slot, double idle_deadline)
{
    if (UNLIKELY(!simulator->idle_deadlines && idle_deadline != Py_HUGE_VAL) &&
        grow_idle_deadlines(simulator, simulator->capacity) < 0) {
        ignore_memory_error();
    }
    if (simulator->idle_deadlines) {
        simulator->idle_deadlines[slot] = idle_deadline;
    }
}

/* The free list must be empty. */
static int
grow_nodes(LruSimulator *simulator, uint32_t capacity)
{
    if (capacity > MAX_NODES) {
        PyErr_NoMemory();
        return -1;
    }
    uint32_t bucket_count = UINT32_C(1) << floor_log2(simulator->max_buckets_per_node * capacity);
    SimulatedEntry *nodes = resize_array(simulator->nodes, capacity, sizeof(SimulatedEntry));
    if (!nodes) {
        return -1;
    }
    simulator->nodes = nodes;
    if (simulator->idle_deadlines && grow_idle_deadlines(simulator, capacity) < 0) {
        return -1;
    }
    if (!simulator->buckets || bucket_count != simulator->mask + 1) {
        Slot *buckets = resize_array(simulator->buckets, bucket_count, sizeof(Slot));
        if (!buckets) {
            return -1;
        }
        simulator->buckets = memset(buckets, 0xFF, bucket_count * sizeof(Slot)); /* NO_SLOT */
        simulator->mask = bucket_count - 1;
        for (Slot slot = 0; slot < simulator->capacity; slot++) {
            add_to_bucket(simulator, slot);
        }
    }
    for (Slot slot = capacity; slot-- > simulator->capacity;) {
        nodes[slot].next_in_bucket = simulator->first_free;
        simulator->first_free = slot;
    }
    simulator->capacity = capacity;
    return 0;
}

/* A miss makes three searches, so extra buckets pay off, unless `idle_deadlines` needs the memory. */
LruSimulator *
simulator_new(uint32_t capacity, bool may_have_idle_timeouts)
{
    LruSimulator *simulator = PyMem_Malloc(sizeof(LruSimulator));
    if (!simulator) {
        PyErr_NoMemory();
        return NULL;
    }
    *simulator = (LruSimulator){.max_buckets_per_node = may_have_idle_timeouts ? 1 : 3,
                                .fifo_head = NO_SLOT,
                                .fifo_tail = NO_SLOT,
                                .first_free = NO_SLOT,
                                .oldest = {NO_SLOT, NO_SLOT},
                                .newest = {NO_SLOT, NO_SLOT}};
    if (grow_nodes(simulator, capacity) < 0) {
        simulator_free(simulator);
        return NULL;
    }
    return simulator;
}

void
simulator_free(LruSimulator *simulator)
{
    if (simulator) {
        free_array(simulator->nodes);
        free_array(simulator->idle_deadlines);
        free_array(simulator->heap);
        free_array(simulator->buckets);
        PyMem_Free(simulator);
    }
}

/* Add a live node for `hash`, which must not have a node yet. */
int
simulator_add_entry(LruSimulator *simulator, Py_hash_t hash, float size, double deadline,
                    double idle_deadline)
{
    if (simulator->first_free == NO_SLOT &&
        grow_nodes(simulator, simulator->capacity + simulator->capacity / 16 + 1) < 0) {
        return -1;
    }
    if (simulator->heap_count == simulator->heap_capacity && grow_heap(simulator) < 0) {
        return -1;
    }
    Slot slot = simulator->first_free;
    simulator->first_free = simulator->nodes[slot].next_in_bucket;
    simulator->nodes[slot] = (SimulatedEntry){.hash = hash,
                                              .deadline = deadline,

                                              .size = size,
                                              .is_resident = 1};
    set_idle_deadline(simulator, slot, idle_deadline);
    add_to_bucket(simulator, slot);
    append_to_list(simulator, LIVE_LIST, slot);
    simulator->size += size;
    simulator->live_count++;
    enqueue_deadline(simulator, slot);
    return 0;
}

/* Return whether LRU would have hit at `time`. If so, move the node to the MRU end. Otherwise
 * remove any node for `hash`. */
bool
simulator_record_access(LruSimulator *simulator, Py_hash_t hash, double time, double idle_deadline)
{
    Slot *link = find_link(simulator, hash), slot = *link;
    if (slot == NO_SLOT) {
        return false;
    }
    SimulatedEntry *node = &simulator->nodes[slot];
    if (node->list != LIVE_LIST || node->deadline <= time ||
        (simulator->idle_deadlines && simulator->idle_deadlines[slot] <= time)) {
        free_node(simulator, link);
        return false;
    }
    node->is_resident = true;
    set_idle_deadline(simulator, slot, idle_deadline);
    remove_from_list(simulator, slot);
    append_to_list(simulator, LIVE_LIST, slot);
    return true;
}

void
simulator_remove_entry(LruSimulator *simulator, Py_hash_t hash)
{
    Slot *link = find_link(simulator, hash);
    if (*link != NO_SLOT) {
        free_node(simulator, link);
    }
}

/* Remove expired nodes first, then the least recently used, as an LRU cache does. */
void
simulator_evict_until_fits(LruSimulator *simulator, double size, double maxsize, uint32_t max_count,
                           double time)
{
    while (simulator->live_count &&
           (simulator->size + size > maxsize || simulator->live_count >= max_count)) {
        Slot next_to_expire = peek_next_to_expire(simulator);
        bool has_expired = simulator->nodes[next_to_expire].deadline <= time;
        if (has_expired && simulator->nodes[next_to_expire].is_resident) {
            unlink_node(simulator, next_to_expire);
            append_to_list(simulator, LRU_EXPIRED_LIST, next_to_expire);
        }
        else {
            Slot victim = has_expired ? next_to_expire : simulator->oldest[LIVE_LIST];
            free_node(simulator, find_link(simulator, simulator->nodes[victim].hash));
        }
    }
}

void
simulator_record_resident_removal(LruSimulator *simulator, Py_hash_t hash)
{
    Slot slot = *find_link(simulator, hash);
    if (slot != NO_SLOT && simulator->nodes[slot].list == LIVE_LIST) {
        simulator->nodes[slot].is_resident = false;
    }
    else if (slot != NO_SLOT) {
        simulator_remove_entry(simulator, hash);
    }
}

/* Move the first LRU-expired node, which must exist, to the end of its list. Returns its hash. */
Py_hash_t
simulator_rotate_lru_expired(LruSimulator *simulator)
{
    Slot slot = simulator->oldest[LRU_EXPIRED_LIST];
    remove_from_list(simulator, slot);
    append_to_list(simulator, LRU_EXPIRED_LIST, slot);
    return simulator->nodes[slot].hash;
}

uint32_t
simulator_count_non_resident(const LruSimulator *simulator)
{
    uint32_t count = 0;
    for (Slot slot = simulator->oldest[LIVE_LIST]; slot != NO_SLOT;
         slot = simulator->nodes[slot].next) {
        count += !simulator->nodes[slot].is_resident;
    }
    return count;
}
