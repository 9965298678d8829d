/* Sketches of blocks, and an index over them. sqcodecs/choose/sketch.py explains each function and gives the same results. */

#include "module.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "this module reads little-endian words; the Python version will run instead"
#endif

#define GOLDEN 0x9E3779B97F4A7C15u
#define GATHER 0x0102040810204080u
#define SHINGLE 16
#define LONG_SHINGLE 32
#define MAX_LOWEST 64
#define MAX_BASES 8
#define MAX_FEATURES (1 << 28)
#define WORTH_UNLOCKING (1 << 15) /* for less, handing the GIL over costs more than the work */
#define INDEX_NAME "sqcodecs.sketch.Index"

typedef uint16_t Lanes __attribute__((vector_size(16)));

#define RANK(word) ((word(0) * 0x9E37 ^ word(4) * 0x6A09) + (word(9) * 0xBB67 ^ word(14) * 0x3C6F) + 0xD1B5)

static inline Lanes lanes_at(const uint8_t *at) {
    Lanes lanes;
    memcpy(&lanes, at, sizeof lanes);
    return lanes;
}

static inline uint16_t rank_of(const uint8_t *at) {
#define WORD(offset) (unsigned)(at[offset] | at[offset + 1] << 8)
    return (uint16_t)RANK(WORD);
}

/* The ranks of the shingles that start at `at`, at + 2, and so on. */
static inline Lanes ranks_of(const uint8_t *at) {
#define LANES(offset) lanes_at(at + offset)
    return RANK(LANES);
}

static inline uint64_t hash_of(const uint8_t *shingle, int size) {
    uint64_t hash = 0, word;
    for (int at = 0; at < size; at += 8) {
        memcpy(&word, shingle + at, 8);
        hash = (hash ^ hash >> 29 ^ word) * GOLDEN;
    }
    return hash;
}

/* Calls `visit` in order on the shingles whose rank is at most *bound, leaving out some repeats.
 * `visit` may lower the bound; it may then still be called for a few shingles above it. */
static inline __attribute__((always_inline)) void scan(
    const uint8_t *data, size_t size, size_t shingle, const uint16_t *bound, void (*visit)(void *, const uint8_t *),
    void *state) {
    size_t at = 0;
    for (; at + shingle + 16 <= size; at += 16) {
        Lanes low = ((Lanes)(ranks_of(data + at) <= *bound) & 1) | ((Lanes)(ranks_of(data + at + 1) <= *bound) & 256);
        uint64_t halves[2];
        memcpy(halves, &low, sizeof halves);
        if (!(halves[0] | halves[1])) continue;
        if (at && !memcmp(data + at - 16, data + at, 8) && !memcmp(data + at - 16, data + at, shingle + 15))
            continue; /* inside a run: these shingles were just seen */
        /* The multiplication gathers one bit from each byte into the top byte. */
        unsigned hits = (unsigned)(halves[0] * GATHER >> 56 | halves[1] * GATHER >> 56 << 8);
        for (; hits; hits &= hits - 1) visit(state, data + at + __builtin_ctz(hits));
    }
    for (; at + shingle <= size; at++)
        if (rank_of(data + at) <= *bound) visit(state, data + at);
}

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

typedef struct { uint32_t *features, *seen; size_t count, most, mask; } Sketch;

static inline void add_feature(void *state, const uint8_t *shingle) {
    Sketch *sketch = state;
    uint32_t feature = (uint32_t)(hash_of(shingle, SHINGLE) >> 32) | 1;
    size_t slot = feature >> 1 & sketch->mask;
    while (sketch->seen[slot] && sketch->seen[slot] != feature) slot = (slot + 1) & sketch->mask;
    if (!sketch->seen[slot] && sketch->count < sketch->most)
        sketch->seen[slot] = sketch->features[sketch->count++] = feature;
}

static PyObject *py_sketch(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *data;
    Py_ssize_t size;
    int rate_bits;
    if (!PyArg_ParseTuple(args, "y#i", &data, &size, &rate_bits)) return NULL;
    if (rate_bits < 0 || rate_bits > 16) return PyErr_Format(PyExc_ValueError, "rate_bits must be 0 to 16");
    size_t most = ((size_t)size >> rate_bits) * 2 + 16;
    uint32_t *memory = calloc(most + table_size(most), 4);
    if (!memory) return PyErr_NoMemory();
    Sketch sketch = {memory, memory + most, 0, most, table_size(most) - 1};
    const uint16_t bound = (uint16_t)(0xFFFF >> rate_bits);
    PyThreadState *thread = size >= WORTH_UNLOCKING ? PyEval_SaveThread() : NULL;
    scan((const uint8_t *)data, (size_t)size, SHINGLE, &bound, add_feature, &sketch);
    if (thread) PyEval_RestoreThread(thread);
    PyObject *result = PyBytes_FromStringAndSize((const char *)memory, (Py_ssize_t)sketch.count * 4);
    free(memory);
    return result;
}

/* `keys` ascend, and end in UINT64_MAX while there is room. */
typedef struct { uint64_t keys[MAX_LOWEST]; int count; uint16_t bound; } Lowest;

static inline void keep_lowest(void *state, const uint8_t *shingle) {
    Lowest *lowest = state;
    uint64_t key = (uint64_t)rank_of(shingle) << 47 | hash_of(shingle, LONG_SHINGLE) >> 17, *keys = lowest->keys;
    int last = lowest->count - 1, at = last;
    if (key >= keys[last]) return;
    while (at > 0 && keys[at - 1] > key) at--;
    if (at > 0 && keys[at - 1] == key) return;
    memmove(keys + at + 1, keys + at, (size_t)(last - at) * sizeof *keys);
    keys[at] = key;
    lowest->bound = (uint16_t)(keys[last] >> 47);
}

static PyObject *py_lowest(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *data;
    Py_ssize_t size;
    Lowest lowest = {.bound = 0xFFFF};
    if (!PyArg_ParseTuple(args, "y#i", &data, &size, &lowest.count)) return NULL;
    if (lowest.count < 1 || lowest.count > MAX_LOWEST)
        return PyErr_Format(PyExc_ValueError, "count must be 1 to %d", MAX_LOWEST);
    memset(lowest.keys, 0xFF, sizeof lowest.keys);
    PyThreadState *thread = size >= WORTH_UNLOCKING ? PyEval_SaveThread() : NULL;
    scan((const uint8_t *)data, (size_t)size, LONG_SHINGLE, &lowest.bound, keep_lowest, &lowest);
    if (thread) PyEval_RestoreThread(thread);
    char out[3 * MAX_LOWEST];
    int found = 0;
    for (; found < lowest.count && lowest.keys[found] != UINT64_MAX; found++)
        memcpy(out + 3 * found, &lowest.keys[found], 3);
    return PyBytes_FromStringAndSize(out, 3 * found);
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
    if (at + 8 < count) __builtin_prefetch(&index->slots[feature_at(sketch, at + 8) >> 1 & index->mask]);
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
    size_t fresh = 0;
    for (size_t at = 0; at < count; at++) {
        Slot *slot = slot_of(index, sketch, at, count);
        fresh += !slot->feature;
        if (slot->feature && index->reach == 1) continue;
        index->holdings[++index->holding_count] = (Holding){(uint32_t)index->block_count, slot->newest};
        *slot = (Slot){feature_at(sketch, at), (uint32_t)index->holding_count};
    }
    index->blocks[index->block_count++] = (Block){price, load, depth, 0};
    return PyLong_FromSize_t(fresh);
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

SQ_MODULE(_sketch, SQ_METHOD(sketch), SQ_METHOD(lowest), SQ_METHOD(new_index), SQ_METHOD(add), SQ_METHOD(cover))
