/* Decodes a column of numbers from its byte planes, as squashfs_py/index/columns.py does. */

#include "module.h"

enum { DELTA = 1, SPARSE }; /* any other coding is plain */

static int64_t signed_step(uint64_t code) { return (int64_t)(code >> 1) ^ -(int64_t)(code & 1); }

/* numbers(planes, width, coding, base) -> (values, lowest, highest), or None if one does not fit 64 bits. */
static PyObject *py_numbers(PyObject *module, PyObject *args) {
    (void)module;
    const unsigned char *planes;
    Py_ssize_t size;
    int width, coding, overflow;
    PyObject *start;
    if (!PyArg_ParseTuple(args, "y#iiO!", &planes, &size, &width, &coding, &PyLong_Type, &start)) return NULL;
    int64_t last = PyLong_AsLongLongAndOverflow(start, &overflow);
    if (overflow || width < 1 || width > 8) Py_RETURN_NONE;

    Py_ssize_t count = size / width;
    PyObject *values = PyList_New(count);
    if (!values) return NULL;
    int64_t lowest = INT64_MAX, highest = INT64_MIN;
    for (Py_ssize_t row = 0; row < count; row++) {
        uint64_t code = 0;
        for (int plane = 0; plane < width; plane++) code |= (uint64_t)planes[plane * count + row] << 8 * plane;
        int64_t value = 0;
        if (coding != DELTA && coding != SPARSE) {
            overflow = __builtin_add_overflow(last, code, &value);
        } else if (coding == DELTA || code) {
            overflow = __builtin_add_overflow(last, signed_step(code - (coding == SPARSE)), &value);
            last = value;
        }
        PyObject *number = overflow ? NULL : PyLong_FromLongLong(value);
        if (!number || PyList_SetItem(values, row, number)) {
            Py_DECREF(values);
            return overflow ? Py_NewRef(Py_None) : NULL;
        }
        if (value < lowest) lowest = value;
        if (value > highest) highest = value;
    }
    return Py_BuildValue("NLL", values, (long long)lowest, (long long)highest);
}

SQ_MODULE(_columns, SQ_METHOD(numbers))
