/* The hash table of `cm`: for each context, the bit histories of the next four bits. */
#ifndef SQ_CM_BUCKETS_H
#define SQ_CM_BUCKETS_H

#include "cm_tables.h"

/* Byte 0 checks the key. Byte n is the state after the bits that follow the leading one of n. */
#define BUCKET_SIZE 16
#define TABLE_MARGIN 64 /* zeros before the first bucket */
#define EMPTY_BUCKET (-BUCKET_SIZE)
#define GROUP 16 /* the most keys that are looked up together; arrays of keys have this length */

typedef struct {
    uint8_t *buckets;
    int bits; /* there are 2^bits buckets, at most 2^24 */
} bucket_table;

/* For each key of a group, as offsets in the table: what its bucket holds, and where that is to be written. */
typedef struct {
    int32_t sources[GROUP], targets[GROUP];
} bucket_group;

INLINE uint32_t hash(uint64_t number) { return (uint32_t)(number * 0x9E3779B97F4A7C15u >> 32); }
INLINE uint32_t combine(uint32_t a, uint32_t b) { return hash((uint64_t)b << 32 ^ b ^ a * 0x2F0B4C47u); }

/* The key of a byte's low four bits, from the key of its high four and their value after a leading one. */
INLINE uint32_t second_key(uint32_t key, uint32_t high) { return (key + high) * 0x2C9277B5u; }

/* A key has two places, in one cache line. */
INLINE int32_t place(bucket_table table, uint32_t key, uint32_t which) {
    return (int32_t)(key >> (32 - table.bits) ^ which) * BUCKET_SIZE;
}

INLINE void prefetch_bucket(bucket_table table, uint32_t key) { __builtin_prefetch(table.buckets + place(table, key, 0)); }

INLINE void first_places(bucket_table table, const uint32_t *restrict keys, int count, uint32_t *restrict offsets) {
#pragma GCC unroll 2
    for (int i = 0; i < (count + 7) / 8 * 8; i++) offsets[i] = (uint32_t)place(table, keys[i], 0);
}

INLINE void prefetch_buckets(bucket_table table, const uint32_t *keys, int count) {
    uint32_t offsets[GROUP];
    first_places(table, keys, count, offsets);
    KEEP_IN_MEMORY(offsets);
#pragma GCC unroll 16
    for (int i = 0; i < count; i++) __builtin_prefetch(table.buckets + offsets[i]);
}

/* Find the key's bucket, or else take the less used of its two places. No predictor could guess a branch here. */
INLINE void locate_one(bucket_table table, uint32_t key, int32_t *source, int32_t *target) {
    const uint8_t *first = table.buckets + place(table, key, 0), *second = table.buckets + place(table, key, 1);
    uint32_t in_first = *first == (uint8_t)key, in_second = *second == (uint8_t)key;
    *target = place(table, key, (in_first ^ 1) & (in_second | (second[1] < first[1])));
    *source = (*target | ((int32_t)(in_first | in_second) - 1)) & EMPTY_BUCKET;
}

INLINE int32_t claim_one(bucket_table table, uint32_t key) {
    int32_t source, target;
    locate_one(table, key, &source, &target);
    bytes16 bucket = load_bytes(table.buckets + source) | (((bytes16){0} + (uint8_t)key) & (bytes16){255});
    memcpy(table.buckets + target, &bucket, BUCKET_SIZE);
    return target;
}

SHARED void claim_in_order(bucket_table table, const uint32_t *keys, int count, bucket_group *group) {
    for (int i = 0; i < count; i++) group->sources[i] = group->targets[i] = claim_one(table, keys[i]);
}

#ifdef X86
#include "cm_buckets_x86.h"
#endif

/* Locate all keys at once, and change nothing. False if the order of their claims might matter. */
INLINE int locate_apart(bucket_table table, const uint32_t *keys, int count, bucket_group *group, instruction_set set) {
#ifdef X86
    if (set >= AVX2) {
        locate_avx2(table, keys, count, group);
        return !may_collide_avx2(table, keys, count);
    }
#endif
    (void)table, (void)keys, (void)count, (void)group, (void)set;
    return 0;
}

INLINE void read_buckets(bucket_table table, const bucket_group *group, int count, bytes16 *states) {
#pragma GCC unroll 16
    for (int i = 0; i < count; i++) states[i] = load_bytes(table.buckets + group->sources[i]);
}

INLINE void find_buckets(bucket_table table, const uint32_t *keys, int count, bytes16 *states, instruction_set set) {
    bucket_group group;
    locate_apart(table, keys, count, &group, set);
#pragma GCC unroll 1
    for (int i = 0; set == PORTABLE && i < count; i++) locate_one(table, keys[i], &group.sources[i], &group.targets[i]);
    read_buckets(table, &group, count, states);
}

/* The table need not show the claims until `write_buckets`. */
INLINE void claim_buckets(bucket_table table, const uint32_t *keys, int count, bucket_group *group, bytes16 *states,
                          instruction_set set) {
    if (__builtin_expect(!locate_apart(table, keys, count, group, set), set == PORTABLE))
        claim_in_order(table, keys, count, group);
    read_buckets(table, group, count, states);
}

INLINE void record_nibble(uint8_t *bucket, const uint8_t *states, unsigned nibble) {
    for (int shift = 3; shift >= 0; shift--) {
        unsigned node = (nibble | 16) >> (shift + 1);
        bucket[node] = next_state[nibble >> shift & 1][states[node]];
    }
}

/* Store `states` as they are after a nibble: `even` for keys 0, 2, ... and `odd` for the others. */
INLINE void write_buckets(bucket_table table, const uint32_t *keys, int count, const bucket_group *group,
                          const bytes16 *states, unsigned even, unsigned odd, instruction_set set) {
#ifdef X86
    if (set == AVX512) {
        write_buckets_avx512(table, keys, count, group, states, even, odd);
        return;
    }
    if (set == AVX2) {
        write_buckets_avx2(table, keys, count, group, states, even, odd);
        return;
    }
#endif
    (void)set;
#pragma GCC unroll 2
    for (int i = 0; i < count; i++) {
        uint8_t *bucket = table.buckets + group->targets[i];
        memcpy(bucket, &states[i], BUCKET_SIZE);
        *bucket = (uint8_t)keys[i];
        record_nibble(bucket, (const uint8_t *)&states[i], i & 1 ? odd : even);
    }
}

SHARED void record_in_order(bucket_table table, const uint32_t *keys, int count, unsigned byte) {
    for (int i = 0; i < count; i += 2) {
        uint8_t *high = table.buckets + claim_one(table, keys[i]);
        record_nibble(high, high, byte >> 4);
        uint8_t *low = table.buckets + claim_one(table, keys[i + 1]);
        record_nibble(low, low, byte & 15);
    }
}

/* Record a byte under pairs of keys, one for its high four bits and one for its low. */
INLINE void record_byte(bucket_table table, const uint32_t *keys, int count, unsigned byte, instruction_set set) {
    bucket_group group;
    if (__builtin_expect(locate_apart(table, keys, count, &group, set), set != PORTABLE)) {
        bytes16 states[GROUP];
        read_buckets(table, &group, count, states);
        if (set == AVX2) KEEP_IN_MEMORY(states);
        write_buckets(table, keys, count, &group, states, byte >> 4, byte & 15, set);
    } else {
        record_in_order(table, keys, count, byte);
    }
}

#endif
