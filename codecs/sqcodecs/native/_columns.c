/* Turns columns into byte planes and back, as squashfs_py/index/columns.py does. */

#include "module.h"

enum { DELTA = 1, SPARSE, BYTES }; /* any other coding is plain, as are the lengths of strings */

#define LIMIT ((int64_t)1 << 62) /* within this, the step between two values fits 64 bits */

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

static uint64_t zigzag(int64_t number) { return (uint64_t)number << 1 ^ (number < 0 ? UINT64_MAX : 0); }

static void put_number(sq_buffer *out, uint64_t number) {
    for (; number > 0x7F; number >>= 7) sq_put(out, (uint8_t)(number | 0x80));
    sq_put(out, (uint8_t)number);
}

/* Overwrites the values with their codes. */
static void put_numbers(sq_buffer *out, long coding, int64_t *values, Py_ssize_t count) {
    int64_t lowest = values[0], highest = values[0];
    for (Py_ssize_t row = 1; row < count; row++) {
        if (values[row] < lowest) lowest = values[row];
        if (values[row] > highest) highest = values[row];
    }
    int is_plain = lowest == highest || (coding != DELTA && coding != SPARSE);
    int64_t base = is_plain ? lowest : values[0], last = base;
    uint64_t *codes = (uint64_t *)values, bits = 0;
    for (Py_ssize_t row = 0; row < count; row++) {
        int64_t value = values[row];
        if (is_plain) {
            codes[row] = (uint64_t)(value - base);
        } else if (coding == DELTA || value) {
            codes[row] = zigzag(value - last) + (coding == SPARSE);
            last = value;
        }
        bits |= codes[row];
    }
    int width = 0;
    for (; bits; bits >>= 8) width++;
    put_number(out, zigzag(base));
    put_number(out, (uint64_t)width);
    for (int plane = 0; plane < width; plane++)
        for (Py_ssize_t row = 0; row < count; row++) sq_put(out, (uint8_t)(codes[row] >> 8 * plane));
}

/* Returns 0 for what it leaves to Python, perhaps with an exception set. */
static int put_column(sq_buffer *out, long coding, PyObject *column, int64_t *values, Py_ssize_t count) {
    if (PyTuple_Size(column) != count) return 0;
    for (Py_ssize_t row = 0; row < count; row++) {
        PyObject *cell = PyTuple_GetItem(column, row);
        values[row] = coding == BYTES ? PyBytes_Size(cell) : PyLong_AsLongLong(cell);
        if ((values[row] == -1 && PyErr_Occurred()) || values[row] <= -LIMIT || values[row] >= LIMIT) return 0;
    }
    put_numbers(out, coding, values, count);
    for (Py_ssize_t row = 0; coding == BYTES && row < count; row++) {
        PyObject *cell = PyTuple_GetItem(column, row);
        size_t size = (size_t)PyBytes_Size(cell);
        uint8_t *place = sq_extend(out, size);
        if (place) memcpy(place, PyBytes_AsString(cell), size);
    }
    return 1;
}

/* planes(layout, columns, rows) -> the columns joined, or None if a value is too large or anything is amiss. */
static PyObject *py_planes(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *layout, *columns;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(args, "OOn", &layout, &columns, &count)) return NULL;
    Py_ssize_t total = PySequence_Size(layout);
    int64_t *values = count > 0 ? calloc((size_t)count, sizeof *values) : NULL;
    int is_sound = values && total > 0 && PySequence_Size(columns) == total;
    sq_buffer out = {0};
    sq_reserve(&out, 256);
    for (Py_ssize_t at = 0; is_sound && at < total; at++) {
        PyObject *form = PySequence_GetItem(layout, at), *coding = form ? PyTuple_GetItem(form, 0) : NULL;
        PyObject *given = coding ? PySequence_GetItem(columns, at) : NULL;
        PyObject *column = given ? PySequence_Tuple(given) : NULL;
        is_sound = column && PyLong_Check(coding) && put_column(&out, PyLong_AsLong(coding), column, values, count);
        Py_XDECREF(column);
        Py_XDECREF(given);
        Py_XDECREF(form);
    }
    free(values);
    if (is_sound && !PyErr_Occurred()) return sq_result(NULL, &out);
    free(out.data);
    if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return NULL;
    PyErr_Clear();
    Py_RETURN_NONE;
}

SQ_MODULE(_columns, SQ_METHOD(numbers), SQ_METHOD(planes))
