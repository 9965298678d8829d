/* The parts of `cm` that learn: maps from states to logits, and the logistic mixer.
 *
 * The loops have fixed lengths for the compiler to vectorise. Sums are unsigned so that they wrap the same way
 * everywhere, whatever a payload drives them to.
 */
#ifndef SQ_CM_MIXER_H
#define SQ_CM_MIXER_H

#include "cm_buckets.h"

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

INLINE uint32_t load_signed_16(const uint8_t *at) { return (uint32_t)(int16_t)(at[0] | at[1] << 8); }

INLINE void load_parameters(parameters *restrict loaded, const uint8_t *restrict stored) {
    for (int row = 0; row < WEIGHT_ROWS; row++)
        for (int i = 0; i < INPUTS; i++, stored += 2) loaded->weights[row][i] = load_signed_16(stored) << 12;
    for (int input = 0; input < INPUTS; input++)
        for (int i = 0; i < 256; i++, stored += 2) loaded->maps[input][i] = (int16_t)load_signed_16(stored);
    memset(loaded->run_terms, 0, sizeof loaded->run_terms);
    for (int i = 0; i < TRAINED_RUN_TERMS; i++, stored += 2) loaded->run_terms[i] = load_signed_16(stored) << 12;
}

/* The last band at either end pushes back as hard as any error can push, which keeps a map within 16 bits. */
#define LAST_BAND 63
#define LAST_PULL 128

/* The entry of each of eight maps for its state. */
INLINE logits8 look_up(int16_t (*maps)[256], const uint8_t *states) {
#define ENTRY(i) maps[i][states[(i) * sizeof(bytes16)]]
#ifdef X86
    /* Left to itself, GCC passes these through the stack in a way that stalls every load. */
    __m128i entries = _mm_cvtsi32_si128((uint16_t)ENTRY(0));
#define INSERT(i) entries = _mm_insert_epi16(entries, ENTRY(i), i)
    INSERT(1), INSERT(2), INSERT(3), INSERT(4), INSERT(5), INSERT(6), INSERT(7);
#undef INSERT
    __asm__("" : "+x"(entries));
    return (logits8)entries;
#else
    return (logits8){ENTRY(0), ENTRY(1), ENTRY(2), ENTRY(3), ENTRY(4), ENTRY(5), ENTRY(6), ENTRY(7)};
#endif
#undef ENTRY
}

#ifdef X86
WITH_AVX2 static inline __m256i inputs_avx2(logits8 mapped) { return _mm256_cvtepi16_epi32((__m128i)(mapped >> 4)); }

WITH_AVX2 static inline int mix_avx2(uint32_t *const *rows, const logits8 *mapped, int count) {
    __m256i sums = _mm256_setzero_si256();
    for (int i = 0; i < count; i += 8) {
        __m256i weights = _mm256_setzero_si256();
        for (int row = 0; row < SELECTORS; row++) weights = _mm256_add_epi32(weights, load_eight(rows[row] + i));
        sums = _mm256_add_epi32(sums, _mm256_mullo_epi32(_mm256_srai_epi32(weights, 8), inputs_avx2(mapped[i / 8])));
    }
    __m128i sum = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
    sum = _mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0x4E));
    return _mm_cvtsi128_si32(_mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0xB1))) >> 14;
}

WITH_AVX2 static inline void train_avx2(uint32_t *const *rows, const logits8 *mapped, int count, int error) {
    for (int i = 0; i < count; i += 8) {
        __m256i products = _mm256_mullo_epi32(inputs_avx2(mapped[i / 8]), _mm256_set1_epi32(error));
        __m256i steps = _mm256_srai_epi32(_mm256_add_epi32(products, _mm256_set1_epi32(1 << 10)), 11);
        for (int row = 0; row < SELECTORS; row++)
            _mm256_storeu_si256((void *)(rows[row] + i), _mm256_add_epi32(load_eight(rows[row] + i), steps));
    }
}

WITH_AVX2 static inline void adapt_avx2(const logits8 *mapped, int count, int step, int bit, int16_t *adapted) {
    const __m256i fifteen = _mm256_set1_epi16(15), towards_bit = _mm256_set1_epi16((int16_t)(16 * bit - 8));
    const __m256i near = _mm256_broadcastsi128_si256((__m128i)pull_sizes[0]);
    const __m256i far = _mm256_broadcastsi128_si256((__m128i)pull_sizes[1]);
    for (int i = 0; i < count; i += 16) {
        __m256i entries = _mm256_castsi128_si256((__m128i)mapped[i / 8]);
        if (i + 8 < count) entries = _mm256_inserti128_si256(entries, (__m128i)mapped[i / 8 + 1], 1);
        __m256i sign = _mm256_srai_epi16(entries, 15), band = _mm256_srai_epi16(entries, 9) ^ sign;
        __m256i size = _mm256_add_epi16(_mm256_shuffle_epi8(near, _mm256_min_epi16(band, fifteen)),
                                        _mm256_shuffle_epi8(far, _mm256_min_epi16(_mm256_subs_epu16(band, fifteen), fifteen)));
        __m256i last = _mm256_cmpeq_epi16(band, _mm256_set1_epi16(LAST_BAND));
        size = _mm256_max_epi16(size, last & _mm256_set1_epi16(LAST_PULL));
        __m256i pull = _mm256_add_epi16(~last & towards_bit, _mm256_sub_epi16(sign, size ^ sign));
        entries = _mm256_add_epi16(_mm256_add_epi16(entries, pull), _mm256_set1_epi16((int16_t)step));
        _mm256_storeu_si256((void *)(adapted + i), entries);
    }
}
#endif

/* Each selector picks a row, and an input's weight is the sum over those rows. Returns a logit. */
INLINE int mix(uint32_t *const *rows, const logits8 *mapped, int count, instruction_set set) {
#ifdef X86
    if (set >= AVX2) return mix_avx2(rows, mapped, count);
#endif
    (void)set;
    int16_t inputs[INPUTS];
    memcpy(inputs, mapped, (size_t)count * sizeof *inputs);
    uint32_t sum = 0;
#pragma GCC unroll 4
    for (int i = 0; i < count; i++) {
        uint32_t weight = 0;
        for (int row = 0; row < SELECTORS; row++) weight += rows[row][i];
        sum += (uint32_t)((int32_t)weight >> 8) * (uint32_t)(inputs[i] >> 4);
    }
    return (int32_t)sum >> 14;
}

INLINE void add_steps(uint32_t *restrict row, const uint32_t *restrict steps, int count) {
#pragma GCC unroll 4
    for (int i = 0; i < count; i++) row[i] += steps[i];
}

/* `error` is within 2^18 and an input within 2^11, so their product fits. */
INLINE void train(uint32_t *const *rows, const logits8 *mapped, int count, int error, instruction_set set) {
#ifdef X86
    if (set >= AVX2) {
        train_avx2(rows, mapped, count, error);
        return;
    }
#endif
    (void)set;
    int16_t inputs[INPUTS];
    memcpy(inputs, mapped, (size_t)count * sizeof *inputs);
    uint32_t steps[INPUTS];
#pragma GCC unroll 4
    for (int i = 0; i < count; i++) steps[i] = (uint32_t)(((inputs[i] >> 4) * error + (1 << 10)) >> 11);
    for (int row = 0; row < SELECTORS; row++) add_steps(rows[row], steps, count);
}

/* A small step for each entry towards the bit that it should have foreseen. */
INLINE logits8 pulls(logits8 mapped, int bit) {
    logits8 sign = mapped >> 15, band = mapped >> 9 ^ sign, size = {0}, last = band == LAST_BAND;
    for (int i = 0; i < 8; i++) size -= band > pull_edges[i];
    size += last & (LAST_PULL - 8);
    return (~last & (int16_t)(16 * bit - 8)) + sign - (size ^ sign);
}

/* What the entries become after `bit`. `adapted` needs room for a multiple of 16. */
INLINE void adapt(const logits8 *mapped, int count, int error, int bit, int16_t *adapted, instruction_set set) {
    int step = (error + 256) >> 9;
#ifdef X86
    if (set >= AVX2) {
        adapt_avx2(mapped, count, step, bit, adapted);
        return;
    }
#endif
    (void)set;
    for (int i = 0; i < count; i += 8) {
        logits8 moved = mapped[i / 8] + (int16_t)step + pulls(mapped[i / 8], bit);
        memcpy(adapted + i, &moved, sizeof moved);
    }
}

#endif
