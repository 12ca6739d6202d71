/* Compiler macros, arithmetic and CPython helpers shared by the whole C engine. */
#ifndef OLECACHE_COMMON_H
#define OLECACHE_COMMON_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <structmember.h>

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define NOINLINE __attribute__((noinline))
#define MAYBE_UNUSED __attribute__((unused))
#define INLINE static inline __attribute__((always_inline))
#else
#define PREFETCH(address) ((void)(address))
#define UNLIKELY(condition) (condition)
#define NOINLINE
#define MAYBE_UNUSED
#define INLINE static inline
#endif

/* Cast a function of any calling convention to the pointer type of `PyMethodDef`. */
#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

/* The index of an entry in its hash table. */
typedef uint32_t Slot;
#define NO_SLOT UINT32_MAX

/* Return the index of the highest set bit. `number` must not be zero. */
INLINE unsigned
floor_log2(uint64_t number)
{
#if defined(__GNUC__)
    return 63 - (unsigned)__builtin_clzll(number);
#else
    unsigned bit = 0;
    while (number >>= 1) {
        bit++;
    }
    return bit;
#endif
}

/* Return the index of the lowest set bit. `bits` must not be zero. */
INLINE unsigned
find_lowest_bit(unsigned bits)
{
#if defined(__GNUC__)
    return (unsigned)__builtin_ctz(bits);
#else
    return floor_log2(bits & (0 - bits));
#endif
}

/* Unlike `fmin` and `fmax`, these two compile to one instruction each. */
INLINE double
min_double(double left, double right)
{
    return left < right ? left : right;
}

INLINE double
max_double(double left, double right)
{
    return left > right ? left : right;
}

/* Return the index of the last element of `starts` (ascending) that is at most `time`, or 0 if
 * there is none. This binary search compiles to branchless code. */
INLINE size_t
find_epoch(const uint64_t starts[32], uint64_t tick)
{
    size_t epoch = 0;
    for (size_t step = 16; step; step /= 2) {
        epoch += step & (0 - (size_t)(starts[epoch + step] <= tick));
    }
    return epoch;
}

/* Mix a hash so that its low bits can be used as a bucket index.
 *
 * Python hashes an int to itself, so regularly spaced keys would collide. Only the bits above the
 * lowest 10 are mixed: consecutive ids stay adjacent in memory, as they do in a dict. */
INLINE uint32_t
mix_hash(Py_hash_t hash)
{
    uint64_t block = ((uint64_t)hash >> 10) * UINT64_C(0x9E3779B97F4A7C15);
    block = (block ^ (block >> 32)) * UINT64_C(0xD6E8FEB86659FD93);
    return (uint32_t)(block >> 32) + (uint32_t)hash;
}

/* Return a new reference to `object`, or NULL if `object` is None. */
INLINE PyObject *
new_ref_or_null(PyObject *object)
{
    return object == Py_None ? NULL : Py_NewRef(object);
}

/* Return a new reference to `dict[key]`, or NULL if `key` is absent or an exception is set. */
INLINE PyObject *
get_dict_item(PyObject *dict, PyObject *key)
{
#if PY_VERSION_HEX >= 0x030D0000
    PyObject *value;
    return PyDict_GetItemRef(dict, key, &value) > 0 ? value : NULL;
#else
    return Py_XNewRef(PyDict_GetItemWithError(dict, key));
#endif
}

/* Whether `reference`, which may be any object or NULL, is a weak reference to `object`. */
INLINE bool
is_weakref_to(PyObject *reference, const PyObject *object)
{
    if (!reference || !PyWeakref_CheckRefExact(reference)) {
        return false;
    }
#if PY_VERSION_HEX >= 0x030D0000
    PyObject *target = NULL;
    PyWeakref_GetRef(reference, &target);
    bool is_same = target == object;
    Py_XDECREF(target);
    return is_same;
#else
    return PyWeakref_GET_OBJECT(reference) == object;
#endif
}

/* Clear the MemoryError of an optional allocation. Report any other exception as unraisable. */
INLINE void
ignore_memory_error(void)
{
    if (PyErr_ExceptionMatches(PyExc_MemoryError)) {
        PyErr_Clear();
    }
    else {
        PyErr_WriteUnraisable(NULL);
    }
}

/* Vectorcall `callable`. Only a Python function is guaranteed to count towards the recursion limit,
 * so other callables are counted here: a cycle of C callables would overflow the stack. */
INLINE PyObject *
call_user_code(PyObject *callable, PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    if (PyFunction_Check(callable)) {
        return PyObject_Vectorcall(callable, args, nargsf, kwnames);
    }
    if (Py_EnterRecursiveCall(" while calling a cached function or callback")) {
        return NULL;
    }
    /* Python 3.12 and 3.13 allow 10,000 levels of C recursion, more than the stack can hold of this
     * engine's largest frames, so each level counts twice on those versions. */
    const int counts_twice = PY_MINOR_VERSION == 12 || PY_MINOR_VERSION == 13;
    if (counts_twice && Py_EnterRecursiveCall(" while calling a cached function or callback")) {
        Py_LeaveRecursiveCall();
        return NULL;
    }
    PyObject *result = PyObject_Vectorcall(callable, args, nargsf, kwnames);
    if (counts_twice) {
        Py_LeaveRecursiveCall();
    }
    Py_LeaveRecursiveCall();
    return result;
}

#endif
