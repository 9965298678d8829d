/* Reads the usual header of a record, as squashfs_py/store/format/header.py does. The rest is left to that. */

#include "module.h"

enum { MARKER = 0xD5, DATA = 1, DIGEST_SIZE = 16, MAX_BASES = 8, MAX_HEADER = 128, MAX_CONTENT = 80 << 20 };
#define MAX_NUMBER ((1ULL << 48) - 1)

static uint32_t crc32(const uint8_t *at, const uint8_t *end) {
    uint32_t crc = ~0U;
    while (at < end) {
        crc ^= *at++;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (0xEDB88320 & -(crc & 1));
    }
    return ~crc;
}

/* Returns where it ends; NULL unless that is within seven bytes, and before `end`. */
static const uint8_t *read_number(const uint8_t *at, const uint8_t *end, unsigned long long *number) {
    *number = 0;
    for (int shift = 0; shift < 49 && at < end; shift += 7) {
        *number |= (unsigned long long)(*at & 0x7F) << shift;
        if (*at++ < 0x80) return at;
    }
    return NULL;
}

/* data_header(data, start) -> (fields, length, seed); None unless it is a well-formed one of data, with few bases. */
static PyObject *py_data_header(PyObject *module, PyObject *args) {
    (void)module;
    const uint8_t *data;
    Py_ssize_t size, start;
    if (!PyArg_ParseTuple(args, "y#n", &data, &size, &start)) return NULL;
    if (start < 0 || size - start < 5) Py_RETURN_NONE;
    data += start;
    const uint8_t *at = data + 5, *end = data + Py_MIN(size - start, MAX_HEADER);
    int has_dictionary = data[1] >> 4 & 1, base_count = data[1] & 15;
    if (data[0] != MARKER || data[1] >> 5 != DATA || base_count > MAX_BASES) Py_RETURN_NONE;

    unsigned long long numbers[4 + MAX_BASES]; /* the id, two sizes, and the context */
    for (int i = 0; i < 3 + has_dictionary + base_count; i++) {
        at = read_number(at, end, numbers + i);
        if (!at || (i >= 3 && (numbers[i] < 1 || numbers[i] >= numbers[0]))) Py_RETURN_NONE;
    }
    if (end - at < DIGEST_SIZE + 4 || numbers[0] > MAX_NUMBER || numbers[1] > MAX_CONTENT || numbers[2] > MAX_CONTENT)
        Py_RETURN_NONE;
    const uint8_t *sum = at + DIGEST_SIZE;
    uint32_t seed = crc32(data, sum) ^ (sum[0] | sum[1] << 8 | sum[2] << 16 | (uint32_t)sum[3] << 24);

    PyObject *bases = PyTuple_New(base_count);
    for (int i = 0; bases && i < base_count; i++) {
        PyObject *base = PyLong_FromUnsignedLongLong(numbers[0] - numbers[3 + has_dictionary + i]);
        if (!base || PyTuple_SetItem(bases, i, base)) Py_CLEAR(bases);
    }
    return Py_BuildValue("(iKiiiKKy#KN)nI", DATA, numbers[0], data[2], data[3], data[4], numbers[1], numbers[2], at,
                         (Py_ssize_t)DIGEST_SIZE, has_dictionary ? numbers[3] : 0, bases, sum + 4 - data, seed);
}

SQ_MODULE(_header, SQ_METHOD(data_header))
