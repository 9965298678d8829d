/* The parts of `cm` that learn: maps from states to logits, and the logistic mixer.
 *
 * The loops have fixed lengths for the compiler to vectorise. Sums are unsigned so that they wrap the same way
 * everywhere, whatever a payload drives them to.
 */
#ifndef SQ_CM_MIXER_H
#define SQ_CM_MIXER_H

#include "cm_tables.h"

#define INPUTS 24
#define SELECTORS 5

/* The first row of weights for each selector. */
enum {
    BY_PARTIAL_BYTE = 0,
    BY_LAST_BYTE = BY_PARTIAL_BYTE + 256,
    BY_MATCHES = BY_LAST_BYTE + 256,
    BY_ORDERS = BY_MATCHES + 128,
    BY_PLACE = BY_ORDERS + 64,
    WEIGHT_ROWS = BY_PLACE + 64,
};

/* The first term of the logit that a long match goes on, for each thing that bears on it. */
enum {
    RUN_BIAS = 0,
    RUN_BY_LENGTH = RUN_BIAS + 32,
    RUN_BY_EXPECTED = RUN_BY_LENGTH + 64,
    RUN_BY_LAST = RUN_BY_EXPECTED + 256,
    RUN_BY_RIVAL = RUN_BY_LAST + 256,
    TRAINED_RUN_TERMS = RUN_BY_RIVAL + 128,
    RUN_BY_SHORT_HASH = TRAINED_RUN_TERMS,
    RUN_BY_LONG_HASH = RUN_BY_SHORT_HASH + 4096,
    RUN_TERMS = RUN_BY_LONG_HASH + 4096,
};

typedef struct {
    uint32_t weights[WEIGHT_ROWS][INPUTS]; /* signed; 2^22 is 1 */
    int16_t maps[INPUTS][256];            /* a logit times 16 */
    uint32_t run_terms[RUN_TERMS]; /* signed; a logit times 2^12 */
} parameters;

#define STORED_PARAMETERS_SIZE (2 * (WEIGHT_ROWS * INPUTS + INPUTS * 256 + TRAINED_RUN_TERMS))

static inline uint32_t load_signed_16(const uint8_t *at) { return (uint32_t)(int16_t)(at[0] | at[1] << 8); }

static inline void load_parameters(parameters *restrict loaded, const uint8_t *restrict stored) {
    for (int row = 0; row < WEIGHT_ROWS; row++)
        for (int i = 0; i < INPUTS; i++, stored += 2) loaded->weights[row][i] = load_signed_16(stored) << 12;
    for (int input = 0; input < INPUTS; input++)
        for (int i = 0; i < 256; i++, stored += 2) loaded->maps[input][i] = (int16_t)load_signed_16(stored);
    memset(loaded->run_terms, 0, sizeof loaded->run_terms);
    for (int i = 0; i < TRAINED_RUN_TERMS; i++, stored += 2) loaded->run_terms[i] = load_signed_16(stored) << 12;
}

/* Each selector picks a row, and an input's weight is the sum over those rows. Returns a logit. */
static inline int mix(uint32_t *const *rows, const int32_t *restrict inputs, int count) {
    uint32_t sum = 0;
#pragma GCC unroll 4
    for (int i = 0; i < count; i++) {
        uint32_t weight = 0;
        for (int row = 0; row < SELECTORS; row++) weight += rows[row][i];
        sum += (uint32_t)((int32_t)weight >> 8) * (uint32_t)inputs[i];
    }
    return (int32_t)sum >> 14;
}

static inline void add_steps(uint32_t *restrict row, const uint32_t *restrict steps, int count) {
#pragma GCC unroll 4
    for (int i = 0; i < count; i++) row[i] += steps[i];
}

/* `error` is within 2^18 and an input within 2^11, so their product fits. */
static inline void train(uint32_t *const *rows, const int32_t *restrict inputs, int count, int error) {
    uint32_t steps[INPUTS];
#pragma GCC unroll 4
    for (int i = 0; i < count; i++) steps[i] = (uint32_t)((inputs[i] * error + (1 << 10)) >> 11);
    for (int row = 0; row < SELECTORS; row++) add_steps(rows[row], steps, count);
}

#endif
