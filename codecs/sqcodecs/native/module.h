/* What every C module repeats: arguments in, the GIL released, bytes or an exception out. Include it first.
 *
 *     static const char *decode(sq_input input, const size_t *numbers, sq_buffer *out) { ... return NULL; }
 *     SQ_FUNCTION(decode, 1)                 // in Python: decode(payload, size) -> bytes
 *     SQ_MODULE(_name, SQ_METHOD(decode))
 *
 * A function with other needs is written by hand as `PyObject *py_NAME(PyObject *self, PyObject *args)`.
 */
#ifndef SQ_MODULE_H
#define SQ_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "buffer.h"

#define SQ_MAX_NUMBERS 6

/* The result of a job that could not allocate. It becomes MemoryError. */
static const char SQ_NO_MEMORY[] = "out of memory";

typedef struct {
    const uint8_t *data;
    size_t size;
} sq_input;

/* Runs without the GIL. Returns NULL on success, SQ_NO_MEMORY, or the message of a CorruptDataError. */
typedef const char *(*sq_job)(sq_input input, const size_t *numbers, sq_buffer *out);

/* Raise sqcodecs.errors.CorruptDataError. Returns NULL. */
static inline PyObject *sq_corrupt(const char *message) {
    PyObject *errors = PyImport_ImportModule("sqcodecs.errors");
    PyObject *type = errors ? PyObject_GetAttrString(errors, "CorruptDataError") : NULL;
    if (type) PyErr_SetString(type, message);
    Py_XDECREF(type);
    Py_XDECREF(errors);
    return NULL;
}

/* Turn a job's outcome into bytes or an exception, and free its buffer. */
static inline PyObject *sq_result(const char *error, sq_buffer *out) {
    PyObject *result;
    if (error == SQ_NO_MEMORY || out->failed)
        result = PyErr_NoMemory();
    else if (error)
        result = sq_corrupt(error);
    else
        result = PyBytes_FromStringAndSize((const char *)out->data, (Py_ssize_t)out->size);
    free(out->data);
    return result;
}

/* Run `job` on Python's arguments: a bytes-like object, then `count` integers that are not negative. */
static inline PyObject *sq_call(sq_job job, PyObject *args, int count) {
    size_t numbers[SQ_MAX_NUMBERS] = {0};
    if (PyTuple_Size(args) != count + 1)
        return PyErr_Format(PyExc_TypeError, "expected bytes and %d integers", count);
    for (int i = 0; i < count; i++) {
        numbers[i] = PyLong_AsSize_t(PyTuple_GetItem(args, i + 1));
        if (PyErr_Occurred()) return NULL;
    }
    Py_buffer view;
    if (PyObject_GetBuffer(PyTuple_GetItem(args, 0), &view, PyBUF_SIMPLE) < 0) return NULL;
    sq_buffer out = {0};
    PyThreadState *thread = PyEval_SaveThread();
    const char *error = job((sq_input){view.buf, (size_t)view.len}, numbers, &out);
    PyEval_RestoreThread(thread);
    PyBuffer_Release(&view);
    return sq_result(error, &out);
}

#define SQ_FUNCTION(job, count)                                 \
    static PyObject *py_##job(PyObject *self, PyObject *args) { \
        (void)self;                                             \
        return sq_call(job, args, count);                       \
    }

#define SQ_METHOD(name) {#name, py_##name, METH_VARARGS, NULL}

#define SQ_MODULE(name, ...)                                                                               \
    static PyMethodDef sq_methods[] = {__VA_ARGS__, {NULL, NULL, 0, NULL}};                                \
    static PyModuleDef sq_module = {PyModuleDef_HEAD_INIT, .m_name = #name, .m_methods = sq_methods};      \
    PyMODINIT_FUNC PyInit_##name(void) { return PyModuleDef_Init(&sq_module); }

#endif
