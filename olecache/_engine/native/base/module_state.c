#include "base/module_state.h"

/* `type` must be one of this module's types, or a subclass of one. */
ModuleState *
get_module_state(PyTypeObject *type)
{
    while (type->tp_base != &PyBaseObject_Type) {
        type = type->tp_base;
    }
    return PyType_GetModuleState(type);
}

/* Set `*thread_id` to `threading.get_ident()`, which under gevent identifies the greenlet. A
 * patched `get_ident` runs Python code, in which a signal handler may raise. Returns -1 on
 * error. */
int
get_thread_id(const ModuleState *module_state, unsigned long long *thread_id)
{
    PyObject *function = get_dict_item(module_state->objects[THREADING_GLOBALS],
                                       module_state->objects[GET_IDENT_NAME]);
    if (function && Py_IS_TYPE(function, &PyCFunction_Type)) { /* not monkey-patched */
        Py_DECREF(function);
        *thread_id = PyThread_get_thread_ident();
        return 0;
    }
    PyObject *number = function ? PyObject_CallNoArgs(function) : NULL;
    *thread_id = number ? PyLong_AsUnsignedLongLongMask(number) : 0;
    Py_XDECREF(number);
    Py_XDECREF(function);
    return PyErr_Occurred() ? -1 : 0;
}

/* Clear the current exception, and return it with its traceback attached. */
PyObject *
fetch_error(void)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback && PyExceptionInstance_Check(error)) {
        PyException_SetTraceback(error, traceback);
    }
    Py_XDECREF(type);
    Py_XDECREF(traceback);
    return error;
}

/* Set `error` as the current exception. Steals the reference. */
void
restore_error(PyObject *error)
{
    PyErr_Restore(Py_NewRef(Py_TYPE(error)), error, PyException_GetTraceback(error));
}

/* If the current exception is a TypeError, call `reword(error, subject, args, kwargs)`, which may
 * raise a clearer one. An exception is always set on return. */
void
reword_type_error(PyObject *reword, PyObject *subject, PyObject *const *args, Py_ssize_t count,
                  PyObject *kwnames)
{
    if (!PyErr_ExceptionMatches(PyExc_TypeError)) {
        return;
    }
    PyObject *error = fetch_error();
    PyObject *positional = PyTuple_New(count);
    PyObject *kwargs = PyDict_New();
    bool ok = positional && kwargs;
    for (Py_ssize_t i = 0; ok && i < count; i++) {
        PyTuple_SET_ITEM(positional, i, Py_NewRef(args[i]));
    }
    for (Py_ssize_t i = 0; ok && kwnames && i < PyTuple_GET_SIZE(kwnames); i++) {
        ok = PyDict_SetItem(kwargs, PyTuple_GET_ITEM(kwnames, i), args[count + i]) == 0;
    }
    if (ok) {
        Py_XDECREF(PyObject_CallFunctionObjArgs(reword, error, subject, positional, kwargs, NULL));
    }
    Py_XDECREF(positional);
    Py_XDECREF(kwargs);
    if (PyErr_Occurred()) {
        Py_DECREF(error);
    }
    else {
        restore_error(error);
    }
}

int
check_argument_count(const char *name, Py_ssize_t given, Py_ssize_t expected)
{
    if (given == expected) {
        return 0;
    }
    PyErr_Format(PyExc_TypeError, "%s() takes %zd arguments (%zd given)", name, expected, given);
    return -1;
}
