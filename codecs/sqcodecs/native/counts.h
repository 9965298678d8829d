/* Bits coded by adaptive counts, as in algorithms/_counts.py. */
#ifndef SQ_COUNTS_H
#define SQ_COUNTS_H

#include "range.h"

#define COUNT_INCREMENT 16
#define COUNT_LIMIT 255

/* How often 0 and 1 were seen, each less one, so that zeroed memory is a fresh context. */
typedef struct {
    uint8_t seen[2];
} bit_counts;

/* A byte is eight bits, each in the context of those before it: a binary tree with its root at 1. */
typedef struct {
    bit_counts nodes[256];
} byte_counts;

static inline void counts_update(bit_counts *counts, int bit) {
    unsigned zeros = counts->seen[0] + (bit ? 0 : COUNT_INCREMENT);
    unsigned ones = counts->seen[1] + (bit ? COUNT_INCREMENT : 0);
    unsigned halve = zeros + ones + 2 > COUNT_LIMIT; /* (c + 1) / 2 - 1 is (c - 1) / 2 */
    counts->seen[0] = (uint8_t)(zeros >> halve);
    counts->seen[1] = (uint8_t)(ones >> halve);
}

static inline void counts_encode_bit(rc_encoder *coder, bit_counts *counts, int bit) {
    rc_encode_counts(coder, bit, counts->seen[0] + 1u, counts->seen[0] + counts->seen[1] + 2u);
    counts_update(counts, bit);
}

static inline int counts_decode_bit(rc_decoder *coder, bit_counts *counts) {
    int bit = rc_decode_counts(coder, counts->seen[0] + 1u, counts->seen[0] + counts->seen[1] + 2u);
    counts_update(counts, bit);
    return bit;
}

static inline void counts_encode_byte(rc_encoder *coder, byte_counts *counts, unsigned byte) {
    for (unsigned shift = 8; shift; shift--)
        counts_encode_bit(coder, &counts->nodes[(256 | byte) >> shift], byte >> (shift - 1) & 1);
}

static inline uint8_t counts_decode_byte(rc_decoder *coder, byte_counts *counts) {
    unsigned node = 1;
    while (node < 256) node = node << 1 | (unsigned)counts_decode_bit(coder, &counts->nodes[node]);
    return (uint8_t)node;
}

#endif
