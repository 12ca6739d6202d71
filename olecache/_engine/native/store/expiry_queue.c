#include "store/expiry_queue.h"

static bool
expires_before(const ExpiryNode *left, const ExpiryNode *right)
{
    return left->deadline < right->deadline ||
           (left->deadline == right->deadline && (int32_t)(left->sequence - right->sequence) < 0);
}

static void
set_heap_node(ExpiryQueue *queue, EntryExtra *extras, uint32_t heap_index, ExpiryNode node)
{
    queue->heap[heap_index] = node;
    extras[node.slot].heap_index = heap_index;
}

/* Insert `node` at the vacant heap index `hole`, sifting up or down to restore the heap order. */
static void
sift_node(ExpiryQueue *queue, EntryExtra *extras, uint32_t hole, ExpiryNode node)
{
    ExpiryNode *heap = queue->heap;
    while (hole > 0 && expires_before(&node, &heap[(hole - 1) / 2])) {
        set_heap_node(queue, extras, hole, heap[(hole - 1) / 2]);
        hole = (hole - 1) / 2;
    }
    for (uint32_t child; (child = 2 * hole + 1) < queue->count; hole = child) {
        if (child + 1 < queue->count && expires_before(&heap[child + 1], &heap[child])) {
            child++;
        }
        if (!expires_before(&heap[child], &node)) {
            break;
        }
        set_heap_node(queue, extras, hole, heap[child]);
    }
    set_heap_node(queue, extras, hole, node);
}

/* Ensure capacity for one more node, so that `expiry_add` cannot fail. */
int
expiry_reserve(ExpiryQueue *queue)
{
    if (queue->count < queue->capacity) {
        return 0;
    }
    uint32_t capacity = Py_MAX(2 * queue->capacity, 4);
    ExpiryNode *heap = resize_array(queue->heap, capacity, sizeof(ExpiryNode));
    if (!heap) {
        return -1;
    }
    queue->heap = heap;
    queue->capacity = capacity;
    return 0;
}

void
expiry_add(ExpiryQueue *queue, EntryExtra *extras, Slot slot, double deadline)
{
    uint32_t hole = queue->count++;
    sift_node(queue, extras, hole, (ExpiryNode){deadline, queue->next_sequence++, slot});
}

/* Remove the node of the entry at `slot`, if it has one. */
void
expiry_remove(ExpiryQueue *queue, EntryExtra *extras, Slot slot)
{
    uint32_t hole = extras[slot].heap_index;
    if (hole == NO_SLOT) {
        return;
    }
    extras[slot].heap_index = NO_SLOT;
    if (hole != --queue->count) {
        sift_node(queue, extras, hole, queue->heap[queue->count]);
    }
}

/* Shrink the heap to `capacity`, which must be at least `queue->count`. A failure is ignored. */
void
expiry_trim(ExpiryQueue *queue, uint32_t capacity)
{
    if (capacity < queue->capacity) {
        ExpiryNode *heap = resize_array(queue->heap, capacity, sizeof(ExpiryNode));
        if (!heap) {
            ignore_memory_error();
            return;
        }
        queue->heap = heap;
        queue->capacity = capacity;
    }
}

void
expiry_free(ExpiryQueue *queue)
{
    free_array(queue->heap);
    *queue = (ExpiryQueue){0};
}
