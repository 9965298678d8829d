/* The hash table of `cm`: for each context, the bit histories of the next four bits. */
#ifndef SQ_CM_BUCKETS_H
#define SQ_CM_BUCKETS_H

#include "cm_tables.h"

/* Byte 0 checks the key. Byte n is the state after the bits that follow the leading one of n. */
#define BUCKET_SIZE 16

typedef struct {
    uint8_t *buckets;
    int bits; /* there are 2^bits buckets, at most 2^24 */
} bucket_table;

static inline uint32_t hash(uint64_t number) { return (uint32_t)(number * 0x9E3779B97F4A7C15u >> 32); }
static inline uint32_t combine(uint32_t a, uint32_t b) { return hash((uint64_t)b << 32 ^ b ^ a * 0x2F0B4C47u); }

/* The key of a byte's low four bits, from the key of its high four and their value after a leading one. */
static inline uint32_t second_key(uint32_t key, uint32_t high) { return (key + high) * 0x2C9277B5u; }

/* A key has two places, in one cache line. */
static inline uint8_t *place(bucket_table table, uint32_t key, uint32_t which) {
    return table.buckets + (size_t)(key >> (32 - table.bits) ^ which) * BUCKET_SIZE;
}

static inline void prefetch_bucket(bucket_table table, uint32_t key) {
    __builtin_prefetch(place(table, key, 0));
    __asm__ volatile(""); /* or GCC drops a loop that does nothing but prefetch */
}

/* The choices below go through arrays because no branch predictor can guess them. */

static inline const uint8_t *find_bucket(bucket_table table, uint32_t key) {
    static const uint8_t empty[BUCKET_SIZE];
    const uint8_t *first = place(table, key, 0), *second = place(table, key, 1);
    const uint8_t *choices[] = {empty, second, first, first};
    return choices[2 * (*first == (uint8_t)key) + (*second == (uint8_t)key)];
}

/* Find the key's bucket, or else empty the less used of its two places for it. */
static inline uint8_t *claim_bucket(bucket_table table, uint32_t key) {
    uint8_t *first = place(table, key, 0), *second = place(table, key, 1);
    uint32_t in_first = *first == (uint8_t)key, in_second = *second == (uint8_t)key;
    uint8_t *bucket = place(table, key, (in_first ^ 1) & (in_second | (second[1] < first[1])));
    uint64_t halves[2], keep = -(uint64_t)(in_first | in_second);
    memcpy(halves, bucket, BUCKET_SIZE);
    halves[0] &= keep;
    halves[1] &= keep;
    memcpy(bucket, halves, BUCKET_SIZE);
    *bucket = (uint8_t)key;
    return bucket;
}

static inline void record_nibble(uint8_t *bucket, unsigned nibble) {
    for (int shift = 3; shift >= 0; shift--) {
        uint8_t *state = &bucket[(nibble | 16) >> (shift + 1)];
        *state = next_state[nibble >> shift & 1][*state];
    }
}

#endif
