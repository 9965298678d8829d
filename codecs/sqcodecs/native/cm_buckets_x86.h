/* The part of cm_buckets.h that works on a whole group of keys with AVX2 or AVX-512. */
#ifndef SQ_CM_BUCKETS_X86_H
#define SQ_CM_BUCKETS_X86_H

WITH_AVX2 static inline void locate_avx2(bucket_table table, const uint32_t *keys, int count, bucket_group *group) {
    const __m256i low_byte = _mm256_set1_epi32(255), other_place = _mm256_set1_epi32(BUCKET_SIZE);
#pragma GCC unroll 2
    for (int start = 0; start < count; start += 8) {
        /* Load both places of eight keys, and interleave them until only their first two bytes are left. */
        __m256i both[8];
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++) {
            size_t pair = start + i < count ? keys[start + i] >> (33 - table.bits) : 0;
            both[i] = start + i < count ? load_eight(table.buckets + pair * 2 * BUCKET_SIZE) : both[0];
        }
        __m256i heads = _mm256_unpacklo_epi64(
            _mm256_unpacklo_epi32(_mm256_unpacklo_epi16(both[0], both[1]), _mm256_unpacklo_epi16(both[2], both[3])),
            _mm256_unpacklo_epi32(_mm256_unpacklo_epi16(both[4], both[5]), _mm256_unpacklo_epi16(both[6], both[7])));
        __m256i lower = _mm256_cvtepu16_epi32(_mm256_castsi256_si128(heads));
        __m256i upper = _mm256_cvtepu16_epi32(_mm256_extracti128_si256(heads, 1));

        __m256i key = load_eight(keys + start), check = key & low_byte;
        __m256i offset = _mm256_slli_epi32(_mm256_srlv_epi32(key, _mm256_set1_epi32(32 - table.bits)), 4);
        __m256i swap = _mm256_cmpeq_epi32(offset & other_place, other_place) & (lower ^ upper);
        __m256i first = lower ^ swap, second = upper ^ swap;
        __m256i in_first = _mm256_cmpeq_epi32(first & low_byte, check);
        __m256i in_second = _mm256_cmpeq_epi32(second & low_byte, check);
        __m256i less_used = _mm256_cmpgt_epi32(first | low_byte, second | low_byte);
        __m256i target = offset ^ (~in_first & (in_second | less_used) & other_place);
        _mm256_storeu_si256((void *)(group->targets + start), target);
        _mm256_storeu_si256((void *)(group->sources + start),
                            target | (~(in_first | in_second) & _mm256_set1_epi32(EMPTY_BUCKET)));
    }
}

/* Whether two keys may share their places, going by up to 15 bits of them. */
WITH_AVX2 static inline int may_collide_avx2(bucket_table table, const uint32_t *keys, int count) {
    const __m256i shift = _mm256_set1_epi32(33 - min_int(table.bits, 16));
    __m256i halves[2];
    for (int half = 0; half < 2; half++) {
        __m256i lane = _mm256_add_epi32(_mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7), _mm256_set1_epi32(8 * half));
        __m256i unused = _mm256_cmpgt_epi32(lane, _mm256_set1_epi32(count - 1));
        __m256i pairs = 8 * half < count ? _mm256_srlv_epi32(load_eight(keys + 8 * half), shift) : lane;
        halves[half] = _mm256_blendv_epi8(pairs, ~lane, unused);
    }
    __m256i tags = _mm256_packs_epi32(halves[0], halves[1]), swapped = _mm256_permute4x64_epi64(tags, 0x4E);
#define SAME_AT(distance) _mm256_cmpeq_epi16(tags, _mm256_alignr_epi8(swapped, tags, 2 * distance))
    return _mm256_movemask_epi8(SAME_AT(1) | SAME_AT(2) | SAME_AT(3) | SAME_AT(4) | SAME_AT(5) | SAME_AT(6) |
                                SAME_AT(7) | _mm256_cmpeq_epi16(tags, swapped));
#undef SAME_AT
}

/* What follows the four states on a nibble's path, for up to four buckets that lie two apart in `states`. */
WITH_AVX2 static inline __m128i advance_avx2(const bytes16 *states, int count, unsigned nibble) {
    __m128i advanced = _mm_setzero_si128();
#define ADVANCE(i, depth) \
    advanced = i < count ? _mm_insert_epi8(advanced, (char)next[at[2 * i * BUCKET_SIZE]], 4 * i + depth) : advanced
#define ADVANCE_ALL(depth)                                                            \
    {                                                                                 \
        const uint8_t *at = (const uint8_t *)states + ((nibble | 16) >> (4 - depth)); \
        const uint8_t *next = next_state[nibble >> (3 - depth) & 1];                  \
        __asm__("" : "+r"(next)); /* or its sum is worked out again for each state */ \
        ADVANCE(0, depth), ADVANCE(1, depth), ADVANCE(2, depth), ADVANCE(3, depth);   \
    }
    ADVANCE_ALL(0) ADVANCE_ALL(1) ADVANCE_ALL(2) ADVANCE_ALL(3)
#undef ADVANCE_ALL
#undef ADVANCE
    return advanced;
}

WITH_AVX2 static inline void write_buckets_avx2(bucket_table table, const uint32_t *keys, int count,
                                                const bucket_group *group, const bytes16 *states, unsigned even,
                                                unsigned odd) {
    const __m256i path = _mm256_set_m128i((__m128i)depths[odd], (__m128i)depths[even]);
    const __m256i first_byte = _mm256_setr_epi64x(255, 0, 255, 0);
#pragma GCC unroll 2
    for (int start = 0; start < count; start += 8) {
        __m256i advanced = _mm256_set_m128i(advance_avx2(states + start + 1, (count - start) / 2, odd),
                                            advance_avx2(states + start, (count - start + 1) / 2, even));
        __m256i checks = _mm256_permutevar8x32_epi32(load_eight(keys + start), _mm256_setr_epi32(0, 2, 4, 6, 1, 3, 5, 7));
#pragma GCC unroll 4
        for (int i = start; i < min_int(start + 8, count); i += 2) {
            __m256i two = _mm256_set_m128i((__m128i)states[i + (i + 1 < count)], (__m128i)states[i]);
            two = _mm256_blendv_epi8(_mm256_shuffle_epi8(advanced, path), two, path);
            two = _mm256_blendv_epi8(two, checks, first_byte);
            _mm_storeu_si128((void *)(table.buckets + group->targets[i]), _mm256_castsi256_si128(two));
            if (i + 1 < count)
                _mm_storeu_si128((void *)(table.buckets + group->targets[i + 1]), _mm256_extracti128_si256(two, 1));
            advanced = _mm256_srli_si256(advanced, 4);
            checks = _mm256_srli_si256(checks, 4);
        }
    }
}

/* Replace the chosen states by what follows them after `bit`. */
WITH_AVX512 static inline __m512i advance_avx512(__m512i states, __mmask64 chosen, __mmask64 high, int bit) {
    const uint8_t *next = next_state[bit];
    states = _mm512_mask2_permutex2var_epi8(_mm512_loadu_si512(next), states, chosen & ~high, _mm512_loadu_si512(next + 64));
    return _mm512_mask2_permutex2var_epi8(_mm512_loadu_si512(next + 128), states, chosen & high, _mm512_loadu_si512(next + 192));
}

WITH_AVX512 static inline void write_buckets_avx512(bucket_table table, const uint32_t *keys, int count,
                                                    const bucket_group *group, const bytes16 *states, unsigned even,
                                                    unsigned odd) {
    __mmask64 before[2];
    for (int bit = 0; bit < 2; bit++)
        before[bit] = (nodes_before[bit][even] | (uint64_t)nodes_before[bit][odd] << 16) * 0x100000001u;
#pragma GCC unroll 4
    for (int i = 0; i < count; i += 4) {
        __m512i four = _mm512_castsi128_si512((__m128i)states[i]);
        if (i + 1 < count) four = _mm512_inserti32x4(four, (__m128i)states[i + 1], 1);
        if (i + 2 < count) four = _mm512_inserti32x4(four, (__m128i)states[i + 2], 2);
        if (i + 3 < count) four = _mm512_inserti32x4(four, (__m128i)states[i + 3], 3);
        __mmask64 high = _mm512_movepi8_mask(four);
        four = advance_avx512(advance_avx512(four, before[0], high, 0), before[1], high, 1);
        four = _mm512_mask_permutexvar_epi8(four, 0x0001000100010001u, _mm512_setr_epi64(0, 0, 4, 0, 8, 0, 12, 0),
                                            _mm512_castsi128_si512(_mm_loadu_si128((const void *)(keys + i))));
        const int32_t *targets = group->targets + i;
        _mm_storeu_si128((void *)(table.buckets + targets[0]), _mm512_castsi512_si128(four));
        if (i + 1 < count) _mm_storeu_si128((void *)(table.buckets + targets[1]), _mm512_extracti32x4_epi32(four, 1));
        if (i + 2 < count) _mm_storeu_si128((void *)(table.buckets + targets[2]), _mm512_extracti32x4_epi32(four, 2));
        if (i + 3 < count) _mm_storeu_si128((void *)(table.buckets + targets[3]), _mm512_extracti32x4_epi32(four, 3));
    }
}

#endif
