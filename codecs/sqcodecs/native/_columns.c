/* Turns columns into byte planes and back, as squashfs_py/index/columns.py does. */

#include "module.h"

enum { DELTA = 1, SPARSE, BYTES }; /* any other coding is plain, as are the lengths of strings */
enum { MOST_ROWS = 1 << 16, MOST_COLUMNS = 32 };

#define LIMIT ((int64_t)1 << 62) /* within this, the step between two values fits 64 bits */

static int64_t signed_step(uint64_t code) { return (int64_t)(code >> 1) ^ -(int64_t)(code & 1); }

/* Reading returns 0, or NULL, for all that it leaves to Python: damage, and numbers that do not fit 64 bits. */

typedef struct {
    int coding, sorts, pooled;
    int64_t lowest, highest;
} form;

typedef struct {
    int64_t value;
    Py_ssize_t row;
} ranked;

typedef struct {
    const uint8_t *at, *end;
    Py_ssize_t rows, pool_size;
    int64_t *pool, *values;
    Py_ssize_t *places; /* where each row lies in the next column */
    ranked *order;
} block;

static int64_t clamped(PyObject *number) {
    int overflow;
    int64_t value = PyLong_AsLongLongAndOverflow(number, &overflow);
    return overflow > 0 ? INT64_MAX : overflow < 0 ? INT64_MIN : value;
}

static int read_form(PyObject *column, form *out) {
    PyObject *highest, *lowest;
    if (!PyArg_ParseTuple(column, "iOOpp", &out->coding, &highest, &lowest, &out->sorts, &out->pooled)) return 0;
    out->highest = clamped(highest);
    out->lowest = clamped(lowest);
    return !PyErr_Occurred() && !(out->coding == BYTES && (out->sorts || out->pooled || out->lowest < 0));
}

static int read_number(block *in, uint64_t *number) {
    *number = 0;
    for (int shift = 0; in->at < in->end && (shift < 63 || *in->at < 2); shift += 7) {
        *number |= (uint64_t)(*in->at & 0x7F) << shift;
        if (*in->at++ < 0x80) return 1;
    }
    return 0;
}

static int read_numbers(block *in, form column, int64_t *values, Py_ssize_t count) {
    uint64_t base, width;
    if (!read_number(in, &base) || !read_number(in, &width) || width > 8) return 0;
    if ((Py_ssize_t)width > (in->end - in->at) / count) return 0;
    int64_t last = signed_step(base);
    int is_plain = !width || (column.coding != DELTA && column.coding != SPARSE);
    for (Py_ssize_t row = 0; row < count; row++) {
        uint64_t code = 0;
        for (unsigned plane = 0; plane < width; plane++) code |= (uint64_t)in->at[plane * count + row] << 8 * plane;
        int64_t value = 0;
        if (is_plain) {
            if (__builtin_add_overflow(last, code, &value)) return 0;
        } else if (column.coding == DELTA || code) {
            if (__builtin_add_overflow(last, signed_step(code - (column.coding == SPARSE)), &value)) return 0;
            last = value;
        }
        if (value < column.lowest || value > column.highest) return 0;
        values[row] = value;
    }
    in->at += width * count;
    return 1;
}

static int read_pool(block *in, const form *layout, Py_ssize_t total) {
    uint64_t size, first, users = 0;
    const form *user = NULL;
    for (const form *column = layout + total; column-- > layout;)
        if (column->pooled) user = column, users++;
    if (!read_number(in, &size) || !read_number(in, &first) || size < 1 || size > users * in->rows) return 0;
    in->pool_size = (Py_ssize_t)size;
    in->pool = calloc(size, sizeof *in->pool);
    if (!in->pool || !read_numbers(in, (form){.highest = INT64_MAX}, in->pool, in->pool_size) || in->pool[0]) return 0;
    in->pool[0] = signed_step(first);
    for (uint64_t at = 1; at < size; at++)
        if (__builtin_add_overflow(in->pool[at - 1], in->pool[at], in->pool + at)) return 0;
    return in->pool[0] >= user->lowest && in->pool[size - 1] <= user->highest;
}

static int by_value_and_row(const void *first, const void *second) {
    const ranked *a = first, *b = second;
    return a->value != b->value ? (a->value > b->value) - (a->value < b->value) : a->row > b->row ? 1 : -1;
}

/* The later columns lie in the order of this one. */
static void follow_order(block *in) {
    int varies = 0;
    for (Py_ssize_t row = 0; row < in->rows; row++) {
        in->order[row] = (ranked){in->values[in->places[row]], row};
        varies |= in->values[row] != in->values[0];
    }
    if (!varies) return;
    qsort(in->order, (size_t)in->rows, sizeof *in->order, by_value_and_row);
    for (Py_ssize_t place = 0; place < in->rows; place++) in->places[in->order[place].row] = place;
}

static PyObject *read_column(block *in, form column) {
    int64_t *values = in->values;
    int is_pooled = in->pool && column.pooled;
    if (is_pooled) column.lowest = 0, column.highest = in->pool_size - 1;
    if (!read_numbers(in, column, values, in->rows)) return NULL;
    const char *strings = (const char *)in->at;
    for (Py_ssize_t row = 0; column.coding == BYTES && row < in->rows; row++) { /* lengths become ends */
        if (values[row] > in->end - in->at) return NULL;
        in->at += values[row];
        values[row] = (const char *)in->at - strings;
    }
    PyObject *cells = PyList_New(in->rows), *cell = NULL;
    for (Py_ssize_t row = 0; cells && row < in->rows; row++) {
        Py_ssize_t place = in->places[row];
        int64_t value = values[place], start = place ? values[place - 1] : 0;
        if (column.coding == BYTES)
            cell = PyBytes_FromStringAndSize(strings + start, value - start);
        else if (row && value == values[in->places[row - 1]])
            Py_INCREF(cell);
        else
            cell = PyLong_FromLongLong(is_pooled ? in->pool[value] : value);
        if (!cell || PyList_SetItem(cells, row, cell)) Py_CLEAR(cells);
    }
    if (in->pool && column.sorts) follow_order(in);
    return cells;
}

/* Whatever went wrong, Python meets it again, and says what it is. Only an interrupt would be lost. */
static PyObject *left_to_python(void) {
    if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return NULL;
    PyErr_Clear();
    Py_RETURN_NONE;
}

/* columns(layout, data, offset, rows, dense) -> a list for each column, or None. */
static PyObject *py_columns(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *given;
    const uint8_t *data;
    Py_ssize_t size, offset, rows;
    int dense;
    if (!PyArg_ParseTuple(args, "O!y#nnp", &PyTuple_Type, &given, &data, &size, &offset, &rows, &dense)) return NULL;
    Py_ssize_t total = PyTuple_Size(given);
    if (offset < 0 || offset > size || rows < 1 || rows > MOST_ROWS || total > MOST_COLUMNS) Py_RETURN_NONE;
    form layout[MOST_COLUMNS];
    block in = {data + offset, data + size, rows, .values = calloc(rows, sizeof *in.values),
                .places = calloc(rows, sizeof *in.places), .order = calloc(rows, sizeof *in.order)};
    int is_sound = in.values && in.places && in.order;
    for (Py_ssize_t row = 0; is_sound && row < rows; row++) in.places[row] = row;
    for (Py_ssize_t at = 0; is_sound && at < total; at++) is_sound = read_form(PyTuple_GetItem(given, at), layout + at);
    PyObject *columns = is_sound && (!dense || read_pool(&in, layout, total)) ? PyList_New(total) : NULL;
    for (Py_ssize_t at = 0; columns && at < total; at++) {
        PyObject *cells = read_column(&in, layout[at]);
        if (!cells || PyList_SetItem(columns, at, cells)) Py_CLEAR(columns);
    }
    if (in.at != in.end) Py_CLEAR(columns);
    free(in.pool);
    free(in.values);
    free(in.places);
    free(in.order);
    return columns ? columns : left_to_python();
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
    return left_to_python();
}

SQ_MODULE(_columns, SQ_METHOD(columns), SQ_METHOD(planes))
