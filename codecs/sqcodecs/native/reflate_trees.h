/* Predicts a block's Huffman codes and header, and notes where the stream has others.
 * containers/deflate/trees.py is its twin. */
#ifndef SQ_REFLATE_TREES_H
#define SQ_REFLATE_TREES_H

#include "reflate_notes.h"

#define NODE_BITS 10
#define DEPTH_BITS 10

typedef struct {
    tally other_kind[2], literal_count, distance_count, run_count[4];
    nibble_tallies length[2][4], run_kind[4], header_length[2], header_count;
} tree_tallies;

/* An entry of the heap is a weight, a depth and a node, from the top bits down. The node breaks no ties. */
static inline void sink(uint64_t *heap, unsigned size, unsigned at) {
    uint64_t entry = heap[at];
    for (unsigned child; (child = 2 * at) <= size; at = child) {
        child += (child < size) & (heap[child + 1] >> NODE_BITS <= heap[child] >> NODE_BITS);
        if (entry >> NODE_BITS <= heap[child] >> NODE_BITS) break;
        heap[at] = heap[child];
    }
    heap[at] = entry;
}

static inline uint64_t heap_entry(uint64_t weight, unsigned depth, unsigned node) {
    return (weight << DEPTH_BITS | depth) << NODE_BITS | node;
}

/* Huffman's code lengths, with ties broken and long codes shortened as by zlib and gzip. */
static void predict_lengths(const uint32_t *counts, unsigned count, unsigned limit, uint8_t *lengths) {
    uint64_t heap[LITERAL_CODES + 2] = {0};
    uint16_t parent[2 * LITERAL_CODES], taken[2 * LITERAL_CODES];
    uint8_t bits[2 * LITERAL_CODES];
    unsigned size = 0, taken_count = 0, node = count, of_length[16] = {0};
    int highest = -1, excess = 0;
    for (unsigned code = 0; code < count; code++)
        if (counts[code]) heap[++size] = heap_entry(counts[code], 0, highest = code);
    while (size < 2) heap[++size] = heap_entry(1, 0, highest < 2 ? ++highest : 0);
    for (unsigned at = size / 2; at; at--) sink(heap, size, at);
    for (; size > 1; node++) {
        uint64_t first = heap[1];
        heap[1] = heap[size--];
        sink(heap, size, 1);
        uint64_t second = heap[1];
        parent[taken[taken_count++] = low_bits(first, NODE_BITS)] = node;
        parent[taken[taken_count++] = low_bits(second, NODE_BITS)] = node;
        unsigned depth = MAX(low_bits(first >> NODE_BITS, DEPTH_BITS), low_bits(second >> NODE_BITS, DEPTH_BITS));
        heap[1] = heap_entry((first >> (NODE_BITS + DEPTH_BITS)) + (second >> (NODE_BITS + DEPTH_BITS)), depth + 1, node);
        sink(heap, size, 1);
    }

    memset(lengths, 0, count);
    bits[node - 1] = 0;
    for (unsigned i = taken_count; i--;) {
        node = taken[i];
        excess += bits[parent[node]] == limit;
        bits[node] = MIN(bits[parent[node]] + 1u, limit);
        if (node < count) of_length[lengths[node] = bits[node]]++;
    }
    if (!excess) return;
    for (; excess > 0; excess -= 2) {
        unsigned shorter = limit - 1;
        while (!of_length[shorter]) shorter--;
        of_length[shorter]--, of_length[shorter + 1] += 2, of_length[limit]--;
    }
    for (unsigned i = 0, length = limit; i < taken_count; i++) {
        if (taken[i] >= count) continue;
        while (!of_length[length]) length--;
        of_length[lengths[taken[i]] = length]--;
    }
}

static unsigned used_count(const uint8_t *lengths, unsigned count, unsigned least) {
    while (count > least && !lengths[count - 1]) count--;
    return count;
}

/* Returns 0 if the notes make no sense. */
static int note_runs(notes *n, tree_tallies *t, block *b, uint32_t *counts) {
    unsigned total = b->literal_count + b->distance_count, index = 0;
    for (b->run_count = 0; index < total; b->run_count++) {
        const uint8_t *at = b->lengths + listed_code(b, index);
        unsigned left = (index < b->literal_count ? b->literal_count : total) - index, same = 1, kind = 0;
        while (same < left && at[same] == *at) same++;
        if (same >= 3 && !*at) kind = same >= RUN_LEAST[3] ? 3 : 2;
        if (same >= 3 && *at && index && index != b->literal_count && at[-1] == *at) kind = 1;

        run *r = &b->runs[b->run_count];
        kind = r->kind = note_near(n, &t->run_kind[kind], r->kind, kind, 2);
        unsigned least = RUN_LEAST[kind], bits = RUN_BITS[kind], extra = MIN(MAX(same, least) - least, (1u << bits) - 1);
        r->count = least + (kind ? note_expected(n, &t->run_count[kind], r->count - least, extra, bits) : 0);
        counts[run_code(b, *r, index)]++;
        index += r->count;
    }
    return index == total;
}

/* Note the kind and the codes of a block whose codes occur so often. Returns 0 if the notes make no sense. */
static int note_codes(notes *n, tree_tallies *t, block *b, const uint32_t *counts) {
    uint8_t expected[ALL_CODES], fixed[ALL_CODES];
    predict_lengths(counts, LITERAL_CODES, 15, expected);
    predict_lengths(counts + LITERAL_CODES, DISTANCE_CODES, 15, expected + LITERAL_CODES);
    set_fixed_lengths(fixed);
    int32_t saved = -128; /* bits, less a guess at the header */
    for (unsigned code = 0; code < ALL_CODES; code++)
        saved += (int32_t)counts[code] * (fixed[code] - expected[code]) - 3 * (counts[code] > 0);
    unsigned pays = saved > 0;
    if (pays == note_flag(n, &t->other_kind[pays], (b->kind == DYNAMIC) != pays)) {
        b->kind = FIXED;
        set_fixed_lengths(b->lengths);
        return 1;
    }

    b->kind = DYNAMIC;
    unsigned literals = used_count(expected, LITERAL_CODES, 257) - 257;
    unsigned distances = used_count(expected + LITERAL_CODES, DISTANCE_CODES, 1) - 1;
    b->literal_count = 257 + note_expected(n, &t->literal_count, b->literal_count - 257, literals, 5);
    b->distance_count = 1 + note_expected(n, &t->distance_count, b->distance_count - 1, distances, 5);
    if (n->reading) memset(b->lengths, 0, ALL_CODES);
    for (unsigned index = 0, differed = 0; index < b->literal_count + b->distance_count; index++) {
        unsigned code = listed_code(b, index), class = (counts[code] > 0) + (counts[code] > 2) + (counts[code] > 15);
        b->lengths[code] = note_near(n, &t->length[differed][class], b->lengths[code], expected[code], 4);
        differed = b->lengths[code] != expected[code];
    }

    uint32_t run_counts[HEADER_CODES] = {0};
    if (!note_runs(n, t, b, run_counts)) return 0;
    predict_lengths(run_counts, HEADER_CODES, 7, expected);
    unsigned listed = 4;
    for (unsigned i = 0; i < HEADER_CODES; i++) {
        uint8_t *length = &b->header_lengths[HEADER_ORDER[i]], guess = expected[HEADER_ORDER[i]];
        if ((*length = note_near(n, &t->header_length[guess > 0], *length, guess, 3))) listed = MAX(listed, i + 1);
    }
    b->header_count = 4 + note_near(n, &t->header_count, b->header_count - 4, listed - 4, 4);
    return 1;
}

#endif
