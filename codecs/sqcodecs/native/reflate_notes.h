/* The notes' range coder. Each function writes `value` or, when `reading`, ignores it; both ways it returns the
 * value. So one description of the notes serves to make them and to follow them. */
#ifndef SQ_REFLATE_NOTES_H
#define SQ_REFLATE_NOTES_H

#include "range.h"
#include "reflate_stream.h"

#define FLAG_BIAS 12
#define NUMBER_BITS 20

typedef struct {
    int reading;
    rc_encoder encoder;
    rc_decoder decoder;
} notes;

/* How often each bit came. All start at zero. */
typedef struct {
    uint32_t seen[2];
} tally;

typedef struct {
    tally longer[NUMBER_BITS], second[NUMBER_BITS + 1];
} number_tallies;

typedef struct {
    tally differs, tree[16];
} nibble_tallies;

static inline unsigned note_split(notes *n, unsigned bit, uint32_t p0, uint32_t total) {
    if (n->reading) return rc_decode_counts(&n->decoder, p0, total);
    rc_encode_counts(&n->encoder, bit, p0, total);
    return bit;
}

static inline unsigned note_biased(notes *n, tally *t, unsigned bit, uint32_t bias) {
    uint32_t p0 = 2 * t->seen[0] + bias;
    bit = note_split(n, bit, p0, p0 + 2 * t->seen[1] + 1);
    t->seen[bit]++;
    if (MIN(t->seen[0], t->seen[1]) > 63 || t->seen[bit] >> 20) t->seen[0] >>= 1, t->seen[1] >>= 1;
    return bit;
}

/* A bit that is 0 as a rule. */
static inline unsigned note_flag(notes *n, tally *t, unsigned bit) { return note_biased(n, t, bit, FLAG_BIAS); }

static inline unsigned note_bit(notes *n, tally *t, unsigned bit) { return note_biased(n, t, bit, 1); }

static unsigned note_raw(notes *n, unsigned value, unsigned count) {
    unsigned result = 0;
    while (count--) result = result << 1 | note_split(n, value >> count & 1, 1, 2);
    return result;
}

/* Up to 2^21 - 2; the smaller, the cheaper. */
static uint32_t note_number(notes *n, number_tallies *t, uint32_t value) {
    uint32_t above = n->reading ? 1 : value + 1;
    unsigned bits = 0;
    while (bits < NUMBER_BITS && note_bit(n, &t->longer[bits], bits < top_bit(above))) bits++;
    if (!bits) return 0;
    uint32_t head = 2 | note_bit(n, &t->second[bits], above >> (bits - 1) & 1);
    return (head << (bits - 1) | note_raw(n, above, bits - 1)) - 1;
}

static unsigned note_expected(notes *n, tally *t, unsigned value, unsigned expected, unsigned bits) {
    return note_flag(n, t, value != expected) ? note_raw(n, value, bits) : expected;
}

/* A value below 2^bits, at most 16, that is often off by the same amount when it is not the one expected. */
static inline unsigned note_near(notes *n, nibble_tallies *t, unsigned value, unsigned expected, unsigned bits) {
    if (!note_flag(n, &t->differs, value != expected)) return expected;
    unsigned node = 1;
    for (unsigned i = bits; i--;) node = node << 1 | note_bit(n, &t->tree[node], (value - expected) >> i & 1);
    return low_bits(expected + node, bits);
}

#endif
