/* The fixed tables of `cm`, built with integers alone. A logit is ln(p / (1 - p)) in 256ths. */
#ifndef SQ_CM_TABLES_H
#define SQ_CM_TABLES_H

#include "cm_vectors.h"

#define LOGIT_LIMIT 3071

/* Eight entries of the maps, each a logit times 16. */
typedef int16_t logits8 __attribute__((vector_size(16)));

static uint16_t squash_table[2 * LOGIT_LIMIT + 1];
static bytes16 pull_sizes[2];
static logits8 pull_edges[8];
static _Alignas(64) uint8_t next_state[2][256];

/* A node stands for the bits of a nibble so far, as a number after a leading one. A nibble passes through four. */
static uint16_t nodes_before[2][16]; /* for a bit and a nibble, the set of nodes where that bit comes next */
static bytes16 votes[16];            /* for a nibble, 1 plus its next bit at each of its nodes */
static bytes16 depths[16];           /* for a nibble, 0 to 3 at its nodes in turn, and 128 at the others */

INLINE int min_int(int a, int b) { return a < b ? a : b; }
INLINE int max_int(int a, int b) { return a > b ? a : b; }

/* The probability of a one, from 1 to 65535 in 65536ths. */
INLINE int squash(int logit) {
    return squash_table[min_int(max_int(logit, -LOGIT_LIMIT), LOGIT_LIMIT) + LOGIT_LIMIT];
}

/* 0 to 3 as they are, then two steps for each doubling: 4, 6, 8, 12, 16, 24, ... */
INLINE int magnitude(uint32_t number) {
    if (number < 4) return (int)number;
    int top = 31 - __builtin_clz(number);
    return 2 * top + (int)(number >> (top - 1) & 1);
}

static void build_logistic_tables(void) {
    const uint64_t one = (uint64_t)1 << 32, decay = 4278222805u; /* exp(-1/256) */
    uint64_t odds = one;
    for (int logit = 0; logit <= LOGIT_LIMIT; logit++, odds = odds * decay >> 32) {
        int probability = (int)((one << 16) / (one + odds));
        squash_table[LOGIT_LIMIT + logit] = (uint16_t)probability;
        squash_table[LOGIT_LIMIT - logit] = (uint16_t)(65536 - probability);
    }
}

/* A logit's band is its distance from 0 in steps of 32, and the band's size is how far its probability lies from a
 * half, in sixteenths. `pull_edges` has the last band of each size. `pull_sizes` has the sizes of bands 0 to 15, and
 * what bands 15 to 30 add to that; later ones add no more. */
static void build_pulls(void) {
    for (int band = 0; band <= 30; band++) {
        int size = (squash(32 * band + 16) - 32768 + 2048) >> 12;
        if (size < 8) pull_edges[size] = (logits8){0} + (int16_t)band;
        if (band <= 15) pull_sizes[0][band] = (uint8_t)size;
        if (band >= 15) pull_sizes[1][band - 15] = (uint8_t)(size - pull_sizes[0][15]);
    }
}

/* What a state stands for: how many zeros and ones a context has seen lately, and which came last. */
typedef struct {
    int count[2], last;
} bit_history;

static bit_history history_after(bit_history history, int bit) {
    static const int most[] = {44, 26, 14, 9, 7, 6, 0}; /* by the count of the other bit */
    int *same = &history.count[bit], *other = &history.count[!bit];
    if (*other > 3) *other = min_int(magnitude((uint32_t)*other) / 2 + 2 - (*other == 4), 6);
    if (*same < most[*other])
        ++*same;
    else if (*other > 1)
        --*other;
    history.last = bit;
    return history;
}

/* States are numbered as a breadth-first search meets them, so a low number means little evidence. */
static void build_states(void) {
    bit_history states[256] = {{{0, 0}, 0}};
    for (int state = 0, count = 1; state < count; state++) {
        for (int bit = 0; bit < 2; bit++) {
            bit_history next = history_after(states[state], bit);
            int found = 0;
            while (found < count && memcmp(&states[found], &next, sizeof next)) found++;
            if (found == count) states[count++] = next;
            next_state[bit][state] = (uint8_t)found;
        }
    }
}

static void build_paths(void) {
    for (int nibble = 0; nibble < 16; nibble++) {
        depths[nibble] = (bytes16){0} + 128;
        for (int shift = 0; shift < 4; shift++) {
            int node = (nibble | 16) >> (shift + 1), bit = nibble >> shift & 1;
            nodes_before[bit][nibble] |= (uint16_t)(1 << node);
            depths[nibble][node] = (uint8_t)(3 - shift);
            votes[nibble][node] = (uint8_t)(1 + bit);
        }
    }
}

#endif
