/* The vector instructions that `cm` may use. All give the same bytes.
 *
 * The coder is compiled once for each `instruction_set`, which it passes down as a constant. Most of it is plain C,
 * or works on sixteen bytes at a time as SSE2 and NEON both can. A function named after a set stands in for the
 * portable one beside it.
 */
#ifndef SQ_CM_VECTORS_H
#define SQ_CM_VECTORS_H

#include <stdint.h>
#include <string.h>

typedef enum { PORTABLE, AVX2, AVX512 } instruction_set;

/* A call that stayed a call would run the portable instructions, and lose its constants. That is only slower, and
 * under a sanitizer it shortens the build severalfold. */
#if defined(__OPTIMIZE__) && !defined(__SANITIZE_ADDRESS__)
#define INLINE static inline __attribute__((always_inline))
#define FLAT __attribute__((flatten))
#else
#define INLINE static inline
#define FLAT
#endif

/* For what is rare or gains nothing from vectors: one copy serves all sets, which keeps the build short. */
#define SHARED static __attribute__((noinline))

/* Have an array written here and read again later, rather than taken apart and kept in registers. */
#define KEEP_IN_MEMORY(array) __asm__("" : "+m"(array))

#if defined(__x86_64__)
#include <immintrin.h>
#define X86
#define WITH_AVX2 __attribute__((target("avx2,bmi,bmi2,popcnt")))
#define WITH_AVX512 __attribute__((target("avx2,bmi,bmi2,popcnt,avx512f,avx512bw,avx512vl,avx512vbmi")))
#endif

/* Each set includes those before it. */
static inline instruction_set best_instruction_set(void) {
#ifdef X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2")) {
        int wide = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
        return wide && __builtin_cpu_supports("avx512vbmi") ? AVX512 : AVX2;
    }
#endif
    return PORTABLE;
}

/* A comparison of two of these gives 255 where it holds, and 0 elsewhere. */
typedef uint8_t bytes16 __attribute__((vector_size(16)));

INLINE bytes16 load_bytes(const uint8_t *at) {
    bytes16 bytes;
    memcpy(&bytes, at, sizeof bytes);
    return bytes;
}

INLINE uint64_t load_64(const uint8_t *at) {
    uint64_t number;
    memcpy(&number, at, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    number = __builtin_bswap64(number);
#endif
    return number;
}

/* One bit for each byte of a comparison, the first lowest. */
INLINE uint64_t bits_of(bytes16 truths) {
#ifdef X86
    return (uint64_t)_mm_movemask_epi8((__m128i)truths);
#else
    const uint64_t tops = 0x8080808080808080u, gathering = 0x0002040810204081u;
    const uint8_t *bytes = (const uint8_t *)&truths;
    return (load_64(bytes) & tops) * gathering >> 56 | (load_64(bytes + 8) & tops) * gathering >> 56 << 8;
#endif
}

#ifdef X86
WITH_AVX2 static inline __m256i load_eight(const void *at) { return _mm256_loadu_si256(at); }

WITH_AVX2 static inline uint64_t places_of_avx2(const uint8_t *at, uint8_t byte) {
    __m256i bytes = _mm256_set1_epi8((char)byte);
    uint64_t low = (uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(load_eight(at), bytes));
    return low | (uint64_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(load_eight(at + 32), bytes)) << 32;
}

WITH_AVX512 static inline uint64_t places_of_avx512(const uint8_t *at, uint8_t byte) {
    return _mm512_cmpeq_epi8_mask(_mm512_loadu_si512(at), _mm512_set1_epi8((char)byte));
}
#endif

/* One bit for each of 64 bytes: whether it is `byte`. */
INLINE uint64_t places_of(const uint8_t *at, uint8_t byte, instruction_set set) {
#ifdef X86
    if (set == AVX512) return places_of_avx512(at, byte);
    if (set == AVX2) return places_of_avx2(at, byte);
#endif
    (void)set;
    uint64_t places = 0;
    for (int i = 0; i < 64; i += 16) places |= bits_of((bytes16)(load_bytes(at + i) == byte)) << i;
    return places;
}

#endif
