/* Raises RecursionError before a recursive cached function overflows the C stack.
 *
 * Python 3.12 and later check this themselves. Earlier versions rely on the recursion limit, which
 * a program may raise. The guard is implemented only on Linux, where the stack bounds are known. */
#ifndef OLECACHE_STACK_GUARD_H
#define OLECACHE_STACK_GUARD_H

#include "base/common.h"

#if defined(__linux__) && defined(__GNUC__) && PY_VERSION_HEX < 0x030C0000
#include <pthread.h>

/* Every stack can hold this many nested misses, so they are not checked. */
#define MAX_UNCHECKED_DEPTH 32
/* Enough for one more level of recursion and for raising the error. Capped at 1/4 of the stack. */
#define STACK_MARGIN_BYTES (256 * 1024)

static NOINLINE int
check_stack_space(void)
{
    static _Thread_local uintptr_t stack_bottom, stack_limit;
    pthread_attr_t attributes;
    if (!stack_limit) {
        void *start = NULL;
        size_t size = 0;
        if (pthread_getattr_np(pthread_self(), &attributes) == 0) {
            pthread_attr_getstack(&attributes, &start, &size);
            pthread_attr_destroy(&attributes);
        }
        stack_bottom = (uintptr_t)start;
        stack_limit = stack_bottom + Py_MIN(size / 4, STACK_MARGIN_BYTES) + 1;
    }
    uintptr_t frame_address = (uintptr_t)__builtin_frame_address(0);
    if (stack_bottom <= frame_address && frame_address < stack_limit) {
        PyErr_SetString(PyExc_RecursionError,
                        "thread stack exhausted while calling a cached function");
        return -1;
    }
    return 0;
}

/* `*depth` counts the nested misses of all threads, and is protected by the GIL. */
INLINE int
stack_guard_enter(unsigned long *depth)
{
    if (UNLIKELY(*depth >= MAX_UNCHECKED_DEPTH) && check_stack_space() < 0) {
        return -1;
    }
    ++*depth;
    return 0;
}

INLINE void
stack_guard_leave(unsigned long *depth)
{
    --*depth;
}
#else
#define stack_guard_enter(depth) ((void)(depth), 0)
#define stack_guard_leave(depth) ((void)(depth))
#endif

#endif
