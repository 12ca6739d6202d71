/* `olecache._engine.clock.ValidityDeadline.is_valid`, without calling Python. */
#ifndef OLECACHE_VALIDITY_H
#define OLECACHE_VALIDITY_H

#include "base/clock.h"

/* It borrows the items of a list that other threads replace, so it requires the GIL. */
#if defined(__linux__) && !defined(Py_GIL_DISABLED)
#include <poll.h>

#define HAS_NATIVE_VALIDITY_CHECK true

INLINE bool
validity_holds_at(PyObject *validity, double now)
{
    PyObject *signal = PyList_GET_ITEM(validity, 1);
    if (PyTuple_CheckExact(signal)) {
        const volatile uint64_t *counter =
            PyMemoryView_GET_BUFFER(PyTuple_GET_ITEM(signal, 0))->buf;
        if (*counter != PyLong_AsUnsignedLongLongMask(PyTuple_GET_ITEM(signal, 1))) {
            return false;
        }
    }
    else if (signal != Py_None) {
        struct pollfd request = {.fd = (int)PyLong_AsLong(signal), .events = POLLIN};
        if (poll(&request, 1, 0) != 0) {
            return false;
        }
    }
    return now <= PyFloat_AS_DOUBLE(PyList_GET_ITEM(validity, 0));
}
#else
#define HAS_NATIVE_VALIDITY_CHECK false
#define validity_holds_at(validity, now) ((void)(now), false)
#endif

#endif
