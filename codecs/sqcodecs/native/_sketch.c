/* Sketches of blocks, and an index over them. sqcodecs/sketch.py explains each function and gives the same results. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define GOLDEN 0x9E3779B97F4A7C15u
#define SHINGLE 16
#define LONG_SHINGLE 32
#define MAX_LOWEST 64
#define MAX_BASES 8
#define MAX_FEATURES (1 << 28)
#define WORTH_UNLOCKING (1 << 15) /* for less, handing the GIL over costs more than the work */
#define INDEX_NAME "sqcodecs.sketch.Index"

static uint64_t gear[256];

static uint32_t feature_of(uint64_t hash) { return (uint32_t)((hash ^ hash >> 29) * GOLDEN >> 32) | 1; }

static uint32_t feature_at(const char *sketch, size_t at) {
    uint32_t feature;
    memcpy(&feature, sketch + 4 * at, 4);
    return feature;
}

/* A power of two that leaves a table of `count` entries at least a third empty. */
static size_t table_size(size_t count) {
    size_t size = 16;
    while (size < count + count / 2 + 1) size *= 2;
    return size;
}

static size_t sample(const uint8_t *data, size_t size, int rate_bits, uint32_t *out, size_t most, uint32_t *seen) {
    const uint64_t bound = UINT64_MAX >> rate_bits;
    const size_t mask = table_size(most) - 1;
    size_t count = 0, at = 0;
    uint64_t hash = 0;
    for (; at < SHINGLE - 1 && at < size; at++) hash = (hash << 4) + gear[data[at]];
#pragma GCC unroll 8
    for (; at < size; at++) {
        hash = (hash << 4) + gear[data[at]];
        if (hash > bound) continue;
        uint32_t feature = feature_of(hash);
        size_t slot = feature >> 1 & mask;
        while (seen[slot] && seen[slot] != feature) slot = (slot + 1) & mask;
        if (seen[slot]) continue;
        seen[slot] = out[count++] = feature;
        if (count == most) break;
    }
    return count;
}

static PyObject *py_sketch(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *data;
    Py_ssize_t size;
    int rate_bits;
    if (!PyArg_ParseTuple(args, "y#i", &data, &size, &rate_bits)) return NULL;
    if (rate_bits < 0 || rate_bits > 32) return PyErr_Format(PyExc_ValueError, "rate_bits must be 0 to 32");
    size_t most = ((size_t)size >> rate_bits) * 5 / 4 + 16;
    uint32_t *out = calloc(most + table_size(most), 4);
    if (!out) return PyErr_NoMemory();
    PyThreadState *state = size >= WORTH_UNLOCKING ? PyEval_SaveThread() : NULL;
    size_t count = sample((const uint8_t *)data, (size_t)size, rate_bits, out, most, out + most);
    if (state) PyEval_RestoreThread(state);
    PyObject *result = PyBytes_FromStringAndSize((const char *)out, (Py_ssize_t)count * 4);
    free(out);
    return result;
}

/* Puts `hash` into the ascending list, which ends in UINT64_MAX while it has room. */
static void keep_lowest(uint64_t *lowest, int count, uint64_t hash) {
    int at = count - 1;
    while (at > 0 && lowest[at - 1] > hash) at--;
    if (at > 0 && lowest[at - 1] == hash) return;
    memmove(lowest + at + 1, lowest + at, (size_t)(count - 1 - at) * sizeof *lowest);
    lowest[at] = hash;
}

static void find_lowest(const uint8_t *data, size_t size, uint64_t *lowest, int count) {
    uint64_t hash = 0, bound = UINT64_MAX;
    size_t at = 0;
    for (; at < LONG_SHINGLE - 1 && at < size; at++) hash = (hash << 2) + gear[data[at]];
#pragma GCC unroll 8
    for (; at < size; at++) {
        hash = (hash << 2) + gear[data[at]];
        if (hash >= bound) continue;
        keep_lowest(lowest, count, hash);
        bound = lowest[count - 1];
    }
}

static PyObject *py_lowest(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *data;
    Py_ssize_t size;
    int count, found = 0;
    if (!PyArg_ParseTuple(args, "y#i", &data, &size, &count)) return NULL;
    if (count < 1 || count > MAX_LOWEST) return PyErr_Format(PyExc_ValueError, "count must be 1 to %d", MAX_LOWEST);
    uint64_t lowest[MAX_LOWEST];
    memset(lowest, 0xFF, sizeof lowest);
    PyThreadState *state = size >= WORTH_UNLOCKING ? PyEval_SaveThread() : NULL;
    find_lowest((const uint8_t *)data, (size_t)size, lowest, count);
    if (state) PyEval_RestoreThread(state);
    uint8_t out[3 * MAX_LOWEST];
    for (; found < count && lowest[found] != UINT64_MAX; found++) {
        uint32_t feature = feature_of(lowest[found]);
        for (int byte = 0; byte < 3; byte++) out[3 * found + byte] = (uint8_t)(feature >> (24 - 8 * byte));
    }
    return PyBytes_FromStringAndSize((const char *)out, 3 * found);
}

/* The index. Its functions keep the GIL, which is what makes them safe to share. */

typedef struct { uint32_t feature, newest; } Slot;  /* a feature is never 0 */
typedef struct { uint32_t block, older; } Holding;  /* holding 0 ends a list */
typedef struct { int64_t price, load; int32_t depth, shared; } Block;

typedef struct {
    size_t mask, holding_room, holding_count, block_room, block_count, reach;
    Slot *slots;
    Holding *holdings;
    Block *blocks;
    uint32_t *met; /* the blocks whose `shared` is in use */
} Index;

static void free_index(Index *index) {
    free(index->slots);
    free(index->holdings);
    free(index->blocks);
    free(index->met);
    free(index);
}

static void drop_index(PyObject *capsule) { free_index(PyCapsule_GetPointer(capsule, INDEX_NAME)); }

static PyObject *py_new_index(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t blocks, features, reach;
    if (!PyArg_ParseTuple(args, "nnn", &blocks, &features, &reach)) return NULL;
    if (blocks < 0 || blocks > MAX_FEATURES || features < 0 || features > MAX_FEATURES || reach < 1 || reach > 256)
        return PyErr_Format(PyExc_ValueError, "the index cannot have that size");
    Index *index = calloc(1, sizeof *index);
    if (!index) return PyErr_NoMemory();
    index->mask = table_size((size_t)features) - 1;
    index->holding_room = (size_t)features;
    index->block_room = (size_t)blocks;
    index->reach = (size_t)reach;
    index->slots = calloc(index->mask + 1, sizeof(Slot));
    index->holdings = calloc((size_t)features + 1, sizeof(Holding));
    index->blocks = calloc((size_t)blocks + 1, sizeof(Block));
    index->met = calloc((size_t)blocks + 1, sizeof(uint32_t));
    int whole = index->slots && index->holdings && index->blocks && index->met;
    PyObject *capsule = whole ? PyCapsule_New(index, INDEX_NAME, drop_index) : PyErr_NoMemory();
    if (!capsule) free_index(index);
    return capsule;
}

static Slot *slot_of(const Index *index, const char *sketch, size_t at, size_t count) {
#ifdef __GNUC__
    if (at + 8 < count) __builtin_prefetch(&index->slots[feature_at(sketch, at + 8) >> 1 & index->mask]);
#endif
    uint32_t feature = feature_at(sketch, at);
    size_t slot = feature >> 1 & index->mask;
    while (index->slots[slot].feature && index->slots[slot].feature != feature) slot = (slot + 1) & index->mask;
    return &index->slots[slot];
}

static PyObject *py_add(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *capsule;
    const char *sketch;
    Py_ssize_t size;
    long long price, load;
    int depth;
    if (!PyArg_ParseTuple(args, "Oy#LiL", &capsule, &sketch, &size, &price, &depth, &load)) return NULL;
    Index *index = PyCapsule_GetPointer(capsule, INDEX_NAME);
    if (!index) return NULL;
    size_t count = (size_t)size / 4;
    if (index->block_count == index->block_room || count > index->holding_room - index->holding_count)
        return PyErr_Format(PyExc_ValueError, "the index is full");
    for (size_t at = 0; at < count; at++) {
        Slot *slot = slot_of(index, sketch, at, count);
        if (slot->feature && index->reach == 1) continue;
        index->holdings[++index->holding_count] = (Holding){(uint32_t)index->block_count, slot->newest};
        *slot = (Slot){feature_at(sketch, at), (uint32_t)index->holding_count};
    }
    index->blocks[index->block_count++] = (Block){price, load, depth, 0};
    Py_RETURN_NONE;
}

typedef struct { uint32_t block, feature; } Pair; /* the block holds the sketch's feature of that number */

static size_t gather(Index *index, const char *sketch, size_t count, int depth, Pair *pairs, size_t *met) {
    size_t paired = 0;
    for (size_t at = 0; at < count; at++) {
        uint32_t holding = slot_of(index, sketch, at, count)->newest;
        for (size_t step = 0; holding && step < index->reach; step++) {
            Holding found = index->holdings[holding];
            holding = found.older;
            if (index->blocks[found.block].depth >= depth) continue;
            if (!index->blocks[found.block].shared++) index->met[(*met)++] = found.block;
            pairs[paired++] = (Pair){found.block, (uint32_t)at};
        }
    }
    return paired;
}

/* Drops the pairs of every feature that `chosen` holds, and returns how many pairs remain. */
static size_t strike(Index *index, Pair *pairs, size_t paired, uint32_t chosen) {
    size_t kept = 0;
    for (size_t start = 0, end; start < paired; start = end) {
        int held = 0;
        for (end = start; end < paired && pairs[end].feature == pairs[start].feature; end++)
            held |= pairs[end].block == chosen;
        for (size_t at = start; at < end; at++) {
            if (held) index->blocks[pairs[at].block].shared--;
            else pairs[kept++] = pairs[at];
        }
    }
    return kept;
}

static PyObject *py_cover(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *capsule;
    const char *sketch;
    Py_ssize_t size;
    long long load;
    int worth, depth, most, found = 0;
    if (!PyArg_ParseTuple(args, "Oy#iiLi", &capsule, &sketch, &size, &worth, &depth, &load, &most)) return NULL;
    Index *index = PyCapsule_GetPointer(capsule, INDEX_NAME);
    if (!index) return NULL;
    size_t count = (size_t)size / 4, met = 0;
    Pair *pairs = malloc((count * index->reach + 1) * sizeof *pairs);
    if (!pairs) return PyErr_NoMemory();
    size_t paired = gather(index, sketch, count, depth, pairs, &met);
    long long picks[MAX_BASES][2];
    while (found < most && found < MAX_BASES) {
        int64_t best_profit = 0;
        uint32_t best = 0;
        for (size_t at = 0; at < met; at++) {
            uint32_t number = index->met[at];
            const Block *block = &index->blocks[number];
            int64_t profit = (int64_t)block->shared * worth - block->price;
            if (block->load <= load && (profit > best_profit || (profit == best_profit && number < best)))
                best_profit = profit, best = number;
        }
        if (!best_profit) break;
        picks[found][0] = best;
        picks[found++][1] = (long long)index->blocks[best].shared * worth;
        load -= index->blocks[best].load;
        if (found < most) paired = strike(index, pairs, paired, best);
    }
    for (size_t at = 0; at < met; at++) index->blocks[index->met[at]].shared = 0;
    free(pairs);
    PyObject *result = PyList_New(found);
    for (int at = 0; result && at < found; at++) {
        PyObject *pick = Py_BuildValue("LL", picks[at][0], picks[at][1]);
        if (!pick || PyList_SetItem(result, at, pick) < 0) Py_CLEAR(result);
    }
    return result;
}

static PyMethodDef methods[] = {
    {"sketch", py_sketch, METH_VARARGS, NULL}, {"lowest", py_lowest, METH_VARARGS, NULL},
    {"new_index", py_new_index, METH_VARARGS, NULL}, {"add", py_add, METH_VARARGS, NULL},
    {"cover", py_cover, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_sketch", .m_methods = methods};

PyMODINIT_FUNC PyInit__sketch(void) {
    uint64_t state = 1;
    for (int byte = 0; byte < 256; byte++) gear[byte] = state = (state ^ state >> 29) * GOLDEN + 1;
    return PyModuleDef_Init(&definition);
}
