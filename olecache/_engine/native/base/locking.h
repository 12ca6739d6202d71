/* Per-object locks for free-threaded Python. With the GIL they compile to nothing.
 *
 * Like the GIL, a critical section is released whenever its thread blocks. The same rule therefore
 * holds in both builds: a mutation of the store runs no user code and takes no other lock. */
#ifndef OLECACHE_LOCKING_H
#define OLECACHE_LOCKING_H

#include "base/common.h"

/* LOCK and UNLOCK open and close a block. Do not leave that block with `return` or `goto`. */
#ifdef Py_GIL_DISABLED
#define HAS_GIL false
#define LOCK(object) Py_BEGIN_CRITICAL_SECTION(object)
#define UNLOCK() Py_END_CRITICAL_SECTION()
#else
#define HAS_GIL true
#define LOCK(object) {
#define UNLOCK() }
#endif

/* Before Python 3.12, an allocation can start a garbage collection, which runs user code. */
#if PY_VERSION_HEX < 0x030C0000
#define pause_gc() PyGC_Disable()
#define resume_gc(was_enabled) ((void)((was_enabled) && PyGC_Enable()))
#else
#define pause_gc() 0
#define resume_gc(was_enabled) ((void)(was_enabled))
#endif

#endif
