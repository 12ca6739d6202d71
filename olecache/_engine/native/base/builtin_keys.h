/* Hashing and comparison with fast paths for exact ints, strs and floats, and tuples of them.
 *
 * The comparisons run no user code. They return false for any type that they do not handle, so only
 * a true result is conclusive. */
#ifndef OLECACHE_BUILTIN_KEYS_H
#define OLECACHE_BUILTIN_KEYS_H

#include "base/common.h"

INLINE bool
is_exact_int_or_str(PyObject *object)
{
    return PyLong_CheckExact(object) || PyUnicode_CheckExact(object);
}

/* Return whether the int `number` has at most one digit, and if so set `*value`. */
INLINE bool
unpack_compact_int(PyObject *number, Py_ssize_t *value)
{
#if PY_VERSION_HEX >= 0x030C0000
    bool is_compact = PyUnstable_Long_IsCompact((PyLongObject *)number);
    *value = is_compact ? PyUnstable_Long_CompactValue((PyLongObject *)number) : 0;
    return is_compact;
#else /* these versions have no API for compact ints, but their layout is frozen */
    Py_ssize_t sign = Py_SIZE(number);
    *value = sign ? sign * (Py_ssize_t)((PyLongObject *)number)->ob_digit[0] : 0;
    return (size_t)(sign + 1) < 3;
#endif
}

/* Return the hash of a compact int or the cached hash of a str, otherwise -1. */
INLINE Py_hash_t
get_known_hash(PyObject *object)
{
    Py_ssize_t value;
    if (PyLong_CheckExact(object)) {
        return unpack_compact_int(object, &value) ? value : -1;
    }
#ifndef Py_GIL_DISABLED
    if (PyUnicode_CheckExact(object)) {
        return ((PyASCIIObject *)object)->hash;
    }
#endif
    return -1;
}

/* Equivalent to `PyObject_Hash`, with a recursion check around a user-defined `__hash__`. */
INLINE Py_hash_t
hash_object(PyObject *object)
{
    Py_hash_t cached_hash = get_known_hash(object);
    if (cached_hash != -1) {
        return cached_hash;
    }
    hashfunc hash_function = Py_TYPE(object)->tp_hash;
    if (hash_function == PyBaseObject_Type.tp_hash ||
        (hash_function && !PyType_HasFeature(Py_TYPE(object), Py_TPFLAGS_HEAPTYPE))) {
        return hash_function(object);
    }
    if (Py_EnterRecursiveCall(" while hashing a key")) { /* `__hash__` may be a cached function */
        return -1;
    }
    Py_hash_t result = PyObject_Hash(object);
    Py_LeaveRecursiveCall();
    return result;
}

INLINE bool
are_ints_equal(PyObject *left, PyObject *right)
{
    Py_ssize_t left_compact, right_compact;
    if (unpack_compact_int(left, &left_compact) && unpack_compact_int(right, &right_compact)) {
        return left_compact == right_compact;
    }
    int left_overflow, right_overflow;
    long left_value = PyLong_AsLongAndOverflow(left, &left_overflow);
    long right_value = PyLong_AsLongAndOverflow(right, &right_overflow);
    if (!left_overflow && !right_overflow) {
        return left_value == right_value;
    }
    PyObject *result = PyLong_Type.tp_richcompare(left, right, Py_EQ);
    Py_XDECREF(result);
    return result == Py_True;
}

/* Compare the first and last `width` bytes, which covers a `length` of up to 2 * `width`. */
#define ARE_ENDS_EQUAL(left, right, length, width)                                                 \
    (!memcmp(left, right, width) && !memcmp(left + length - width, right + length - width, width))

/* Whether both strs are ASCII, 4 to 32 characters long, and equal. Compiles to no function call. */
INLINE bool
are_short_strs_equal(PyObject *left, PyObject *right)
{
    Py_ssize_t length = PyUnicode_GET_LENGTH(left);
    if (!PyUnicode_IS_COMPACT_ASCII(left) || !PyUnicode_IS_COMPACT_ASCII(right) ||
        length != PyUnicode_GET_LENGTH(right)) {
        return false;
    }
    const char *left_data = (const char *)((PyASCIIObject *)left + 1);
    const char *right_data = (const char *)((PyASCIIObject *)right + 1);
    if (length < 8) {
        return length >= 4 && ARE_ENDS_EQUAL(left_data, right_data, length, 4);
    }
    return length <= 16 ? ARE_ENDS_EQUAL(left_data, right_data, length, 8)
                        : length <= 32 && ARE_ENDS_EQUAL(left_data, right_data, length, 16);
}

/* Both strs must have been hashed, which guarantees their canonical representation. */
INLINE bool
are_strs_equal(PyObject *left, PyObject *right)
{
    Py_ssize_t length = PyUnicode_GET_LENGTH(left);
    size_t width = PyUnicode_KIND(left);
    return length == PyUnicode_GET_LENGTH(right) && width == (size_t)PyUnicode_KIND(right) &&
           !memcmp(PyUnicode_DATA(left), PyUnicode_DATA(right), (size_t)length * width);
}

/* True for identical objects, and for equal exact ints, strs or floats. */
INLINE bool
are_scalars_equal(PyObject *left, PyObject *right)
{
    if (left == right) {
        return true;
    }
    if (Py_TYPE(left) != Py_TYPE(right)) {
        return false;
    }
    if (PyLong_CheckExact(left)) {
        return are_ints_equal(left, right);
    }
    if (PyUnicode_CheckExact(left)) {
        return are_short_strs_equal(left, right) || are_strs_equal(left, right);
    }
    return PyFloat_CheckExact(left) && PyFloat_AS_DOUBLE(left) == PyFloat_AS_DOUBLE(right);
}

/* Whether `tuple` is an exact tuple whose items match `items` by `are_scalars_equal`. */
INLINE bool
are_tuple_items_equal(PyObject *tuple, PyObject *const *items, Py_ssize_t count)
{
    if (!PyTuple_CheckExact(tuple) || PyTuple_GET_SIZE(tuple) != count) {
        return false;
    }
    for (Py_ssize_t i = 0; i < count; i++) {
        if (!are_scalars_equal(PyTuple_GET_ITEM(tuple, i), items[i])) {
            return false;
        }
    }
    return true;
}

/* Like `are_scalars_equal`, but also true for equal tuples of scalars. */
INLINE bool
are_exact_builtins_equal(PyObject *left, PyObject *right)
{
    return are_scalars_equal(left, right) ||
           (PyTuple_CheckExact(right) &&
            are_tuple_items_equal(left, PySequence_Fast_ITEMS(right), PyTuple_GET_SIZE(right)));
}

#endif
