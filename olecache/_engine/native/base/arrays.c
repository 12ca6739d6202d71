#include "base/arrays.h"

/* Precedes each array in its memory block. */
typedef union {
    size_t size; /* in bytes, including this header */
    double alignment[2];
} ArrayHeader;

#ifdef __linux__
#include <sys/mman.h>

/* `realloc` may copy tens of megabytes, which takes as many milliseconds. A block of at least this
 * size gets its own memory mapping, which `mremap` resizes without copying. */
#define MIN_MAPPED_BYTES ((size_t)1 << 21)
/* The tracemalloc domain of Python's own allocators. */
#define TRACEMALLOC_PYTHON_DOMAIN 0

static void
free_block(ArrayHeader *block)
{
    if (block && block->size >= MIN_MAPPED_BYTES) {
        PyTraceMalloc_Untrack(TRACEMALLOC_PYTHON_DOMAIN, (uintptr_t)block);
        munmap(block, block->size);
    }
    else {
        PyMem_Free(block);
    }
}

static ArrayHeader *
resize_block(ArrayHeader *old_block, size_t size)
{
    size_t old_size = old_block ? old_block->size : 0;
    if (old_size < MIN_MAPPED_BYTES && size < MIN_MAPPED_BYTES) {
        return PyMem_Realloc(old_block, size);
    }
    bool can_remap = old_size >= MIN_MAPPED_BYTES && size >= MIN_MAPPED_BYTES;
    void *new_block =
        size < MIN_MAPPED_BYTES ? PyMem_Malloc(size)
        : can_remap ? mremap(old_block, old_size, size, MREMAP_MAYMOVE)
                    : mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!new_block || new_block == MAP_FAILED) {
        return NULL;
    }
    if (can_remap) {
        PyTraceMalloc_Untrack(TRACEMALLOC_PYTHON_DOMAIN, (uintptr_t)old_block);
    }
    else if (old_block) {
        memcpy(new_block, old_block, Py_MIN(size, old_size));
        free_block(old_block);
    }
    if (size >= MIN_MAPPED_BYTES) {
        PyTraceMalloc_Track(TRACEMALLOC_PYTHON_DOMAIN, (uintptr_t)new_block, size);
#ifdef MADV_HUGEPAGE
        /* Access is random, so with small pages most reads would also miss the TLB. */
        madvise(new_block, size, MADV_HUGEPAGE);
#endif
    }
    return new_block;
}
#else
#define free_block PyMem_Free
#define resize_block PyMem_Realloc
#endif

void *
resize_array(void *array, size_t count, size_t item_size)
{
    if (count > ((size_t)PY_SSIZE_T_MAX - sizeof(ArrayHeader)) / item_size) {
        return PyErr_NoMemory();
    }
    size_t size = sizeof(ArrayHeader) + count * item_size;
    ArrayHeader *header = resize_block(array ? (ArrayHeader *)array - 1 : NULL, size);
    if (!header) {
        return PyErr_NoMemory();
    }
    header->size = size;
    return header + 1;
}

void
free_array(void *array)
{
    if (array) {
        free_block((ArrayHeader *)array - 1);
    }
}
