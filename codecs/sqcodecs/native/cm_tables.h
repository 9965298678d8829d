/* The fixed tables of `cm`, built with integers alone. A logit is ln(p / (1 - p)) in 256ths. */
#ifndef SQ_CM_TABLES_H
#define SQ_CM_TABLES_H

#include <stdint.h>
#include <string.h>

#define LOGIT_LIMIT 3071

static uint16_t squash_table[2 * LOGIT_LIMIT + 1];
static int16_t pull_table[2][128];
static uint8_t next_state[2][256];

static inline int min_int(int a, int b) { return a < b ? a : b; }
static inline int max_int(int a, int b) { return a > b ? a : b; }

/* The probability of a one, from 1 to 65535 in 65536ths. */
static inline int squash(int logit) {
    return squash_table[min_int(max_int(logit, -LOGIT_LIMIT), LOGIT_LIMIT) + LOGIT_LIMIT];
}

/* A small step for a mapped logit towards the bit that it should have foreseen. */
static inline int pull(int logit, int bit) { return pull_table[bit][(logit + 2048) >> 5]; }

/* 0 to 3 as they are, then two steps for each doubling: 4, 6, 8, 12, 16, 24, ... */
static inline int magnitude(uint32_t number) {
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
    for (int bit = 0; bit < 2; bit++) {
        for (int i = 0; i < 128; i++)
            pull_table[bit][i] = (int16_t)(((bit << 16) + 2048 - squash(32 * i + 16 - 2048)) >> 12);
        /* The ends push back as hard as any error can push, which keeps a map within 16 bits. */
        pull_table[bit][0] = 128;
        pull_table[bit][127] = -128;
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

#endif
