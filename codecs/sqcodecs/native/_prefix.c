/* The loops of algorithms/_prefix.py.
 *
 * A code table is 256 entries of three bytes, one for each byte value: the code's length (0 where there is
 * none), then the code, high byte first.
 */
#include "module.h"

#include "bits.h"

#define TABLE_SIZE (256 * 3)
#define MAX_LENGTH 15

static unsigned length_of(const uint8_t *table, unsigned byte) { return table[3 * byte]; }
static unsigned code_of(const uint8_t *table, unsigned byte) { return table[3 * byte + 1] << 8 | table[3 * byte + 2]; }

/* The longest code's length; 0 if the table is not one. */
static unsigned longest_code(const uint8_t *table) {
    unsigned longest = 0;
    for (unsigned byte = 0; byte < 256; byte++) {
        unsigned length = length_of(table, byte);
        if (length > MAX_LENGTH || code_of(table, byte) >> length) return 0;
        if (length > longest) longest = length;
    }
    return longest;
}

/* count(data) -> 256 native 64-bit integers */
static const char *count(sq_input input, const size_t *numbers, sq_buffer *out) {
    (void)numbers;
    uint64_t counts[4][256] = {{0}}; /* four tallies, so that a run does not wait on one counter */
    for (size_t i = 0; i < input.size; i++) counts[i % 4][input.data[i]]++;
    for (int byte = 0; byte < 256; byte++) counts[0][byte] += counts[1][byte] + counts[2][byte] + counts[3][byte];
    if (sq_extend(out, sizeof counts[0])) memcpy(out->data, counts[0], sizeof counts[0]);
    return NULL;
}

static void pack(sq_input input, const uint8_t *table, sq_buffer *out) {
    bit_writer writer = {.out = out};
    for (size_t i = 0; i < input.size; i++)
        bits_write(&writer, code_of(table, input.data[i]), length_of(table, input.data[i]));
    bits_finish(&writer);
}

static const char *unpack(sq_input input, const uint8_t *table, uint8_t *data, size_t size) {
    unsigned longest = longest_code(table);
    bit_reader reader = {input.data, input.size, 0};
    if (size / 8 > reader.size) return SQ_ENDS_EARLY;
    uint16_t *lookup = calloc((size_t)1 << longest, sizeof *lookup); /* next bits -> byte, length */
    if (!lookup) return SQ_NO_MEMORY;
    for (unsigned byte = 0; byte < 256; byte++) {
        unsigned length = length_of(table, byte), spare = longest - length;
        for (unsigned rest = 0; length && rest < 1u << spare; rest++)
            lookup[code_of(table, byte) << spare | rest] = (uint16_t)(byte << 8 | length);
    }
    size_t done = 0;
    for (; done < size; done++) {
        unsigned entry = lookup[bits_peek(&reader) >> (64 - longest)];
        if (!entry) break;
        data[done] = (uint8_t)(entry >> 8);
        reader.position += entry & 255;
    }
    free(lookup);
    return done < size ? "the data holds a code that stands for no byte" : bits_check_end(&reader);
}

/* For PyArg_ParseTuple's "O&". */
static int to_table(PyObject *object, void *table) {
    if (PyBytes_Size(object) == TABLE_SIZE) {
        *(const uint8_t **)table = (const uint8_t *)PyBytes_AsString(object);
        if (longest_code(*(const uint8_t **)table)) return 1;
    }
    PyErr_SetString(PyExc_ValueError, "the code table is invalid");
    return 0;
}

/* pack(data, table) */
static PyObject *py_pack(PyObject *Py_UNUSED(self), PyObject *args) {
    Py_buffer view;
    const uint8_t *table;
    if (!PyArg_ParseTuple(args, "y*O&", &view, to_table, &table)) return NULL;
    sq_buffer out = {0};
    Py_BEGIN_ALLOW_THREADS
    pack((sq_input){view.buf, (size_t)view.len}, table, &out);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&view);
    return sq_result(NULL, &out);
}

/* unpack(payload, table, size). It fills the result in place: at this speed, a copy would show. */
static PyObject *py_unpack(PyObject *Py_UNUSED(self), PyObject *args) {
    Py_buffer view;
    const uint8_t *table;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y*O&n", &view, to_table, &table, &size)) return NULL;
    const char *error = NULL;
    PyObject *result = PyBytes_FromStringAndSize(NULL, size);
    if (result) {
        uint8_t *data = (uint8_t *)PyBytes_AsString(result);
        Py_BEGIN_ALLOW_THREADS
        error = unpack((sq_input){view.buf, (size_t)view.len}, table, data, (size_t)size);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&view);
    if (!error) return result;
    Py_DECREF(result);
    return error == SQ_NO_MEMORY ? PyErr_NoMemory() : sq_corrupt(error);
}

SQ_FUNCTION(count, 0)
SQ_MODULE(_prefix, SQ_METHOD(count), SQ_METHOD(pack), SQ_METHOD(unpack))
