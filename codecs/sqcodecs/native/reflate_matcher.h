/* Finds the matches that an encoder with given settings would. containers/deflate/matcher.py is its twin.
 *
 * Encoders link the positions of one hash into a chain. All the data is known here, so each hash gets a stretch
 * of one array instead, and a search need not wait for one link before it follows the next.
 */
#ifndef SQ_REFLATE_MATCHER_H
#define SQ_REFLATE_MATCHER_H

#include "reflate_stream.h"

#define FIRST_CREDIT (1 << 20)
#define CREDIT_PER_BYTE 256
#define MOST_HOPS 4096

/* A lazy encoder looks one byte ahead after a match shorter than `lazy`; a greedy one has 0 there. The bytes
 * inside a match longer than `indexed` cannot start a later match. */
typedef struct {
    uint16_t chain, nice, good, lazy, indexed;
} effort;

enum { NO_MATCHES = 0, RUNS_ONLY = 10, EFFORT_COUNT = 16 };
static const effort EFFORTS[EFFORT_COUNT] = {
    {0, 258, 258, 0, 258},    {4, 8, 258, 0, 4},        {8, 16, 258, 0, 5},        {32, 32, 258, 0, 6},
    {16, 16, 4, 4, 258},      {32, 32, 8, 16, 258},     {128, 128, 8, 16, 258},    {256, 128, 8, 32, 258},
    {1024, 258, 32, 128, 258}, {4096, 258, 32, 258, 258}, {1, 258, 258, 0, 258},   {128, 128, 258, 0, 258},
    {1, 258, 258, 0, 0},      {35, 65, 258, 65, 258},   {24, 32, 258, 0, 258},     {4, 8, 258, 0, 258},
};

enum { FOUR_BYTES = 0, WHOLE_WINDOW = 7 };
typedef struct {
    uint8_t effort;
    uint8_t shortest; /* 3 to 6 */
    uint8_t memory;   /* zlib's memLevel, which sizes its hash of three bytes; or FOUR_BYTES */
    uint8_t narrowing; /* by how many bits zlib's window is below 15; or WHOLE_WINDOW */
} settings;

/* Two bytes, which are zero for zlib's defaults. */
static inline unsigned pack_settings(settings s) {
    return (s.effort ^ 6) | (s.shortest - 3) << 4 | (s.memory ^ 8) << 8 | s.narrowing << 12;
}

static inline int unpack_settings(unsigned packed, settings *s) {
    *s = (settings){(packed & 15) ^ 6, (packed >> 4 & 3) + 3, (packed >> 8 & 15) ^ 8, packed >> 12 & 7};
    return s->memory <= 9 && pack_settings(*s) == packed;
}

static inline uint32_t zlib_reach(unsigned narrowing) { return (WINDOW >> narrowing) - 262; }

typedef struct {
    uint32_t begin, end;
} bucket;

typedef struct {
    const uint8_t *data;
    uint32_t end, hashed_end, floor, reach;
    unsigned like_zlib;
    int64_t credit; /* how many more candidates may be looked at: no notes can make a rebuild slow */
    effort effort;
    bucket *buckets;
    uint32_t *positions;
    uint16_t *hashes;
} matcher;

static void hash_all(matcher *m, unsigned memory, unsigned bits) {
    const uint8_t *restrict data = m->data;
    uint16_t *restrict hashes = m->hashes;
    size_t count = m->hashed_end;
    uint16_t step = 1 << (bits + 2) / 3, mask = low_bits(~0u, bits);
    if (memory == FOUR_BYTES)
        for (size_t i = 0; i < count; i++) hashes[i] = load32(data + i) * 2654435761u >> 16;
    else
        for (size_t i = 0; i < count; i++)
            hashes[i] = ((uint16_t)(data[i] * step ^ data[i + 1]) * step ^ data[i + 2]) & mask;
}

static void lay_out_buckets(matcher *m, uint32_t bucket_count) {
    bucket *buckets = m->buckets;
    const uint16_t *hashes = m->hashes;
    uint32_t count = m->hashed_end, next = 1;
    int few = count < bucket_count / 2; /* then only the buckets in use are touched */
    if (few)
        for (uint32_t i = 0; i < count; i++) buckets[hashes[i]] = (bucket){0, 0};
    else
        memset(buckets, 0, bucket_count * sizeof *buckets);
    for (uint32_t i = 0; i < count; i++) buckets[hashes[i]].end++;
    for (uint32_t i = 0; i < (few ? count : bucket_count); i++) {
        bucket *b = &buckets[few ? hashes[i] : i];
        uint32_t is_new = -(uint32_t)!b->begin, size = b->end & is_new;
        b->end = b->begin |= next & is_new;
        next += size;
    }
}

static inline void index_positions(matcher *m, uint32_t from, uint32_t to) {
    for (to = MIN(to, m->hashed_end); from < to; from++) m->positions[m->buckets[m->hashes[from]].end++] = from;
}

/* Returns 0 when out of memory. Free `buckets` when done. */
static int start_matcher(matcher *m, const segment *s, settings chosen) {
    unsigned bits = chosen.memory == FOUR_BYTES ? 16 : chosen.memory + 7;
    unsigned unhashed = chosen.memory == FOUR_BYTES ? 3 : 2;
    *m = (matcher){.data = s->data, .end = s->end, .credit = FIRST_CREDIT, .effort = EFFORTS[chosen.effort]};
    m->hashed_end = MAX(s->end, unhashed) - unhashed;
    m->like_zlib = chosen.narrowing != WHOLE_WINDOW && chosen.effort != RUNS_ONLY;
    m->reach = chosen.effort == RUNS_ONLY ? 1 : m->like_zlib ? zlib_reach(chosen.narrowing) : WINDOW;
    m->buckets = malloc((sizeof(bucket) << bits) + (m->hashed_end + 1) * (sizeof(uint32_t) + sizeof(uint16_t)));
    if (!m->buckets) return 0;
    m->positions = (uint32_t *)(m->buckets + (1 << bits));
    m->hashes = (uint16_t *)(m->positions + m->hashed_end + 1);
    hash_all(m, chosen.memory, bits);
    lay_out_buckets(m, 1 << bits);
    index_positions(m, 0, s->start);
    return 1;
}

/* The positions so far that share the hash of `at`. Those indexed later do not change them. */
static inline bucket candidates(const matcher *m, uint32_t at) {
    return at < m->hashed_end ? m->buckets[m->hashes[at]] : (bucket){0, 0};
}

static inline unsigned common_length(const uint8_t *a, const uint8_t *b, unsigned most) {
    for (unsigned length = 0; length < most; length += 8) {
        uint64_t difference = load64(a + length) ^ load64(b + length);
        if (difference) return MIN(most, length + (__builtin_ctzll(difference) >> 3));
    }
    return most;
}

/* The first of the longest matches at `at`, if it is longer than `best`; otherwise a literal. */
static inline token search(matcher *m, uint32_t at, bucket among, unsigned best) {
    token found = {.length = 1};
    unsigned most = MIN(LONGEST, m->end - at), nice = MIN(m->effort.nice, most);
    if (among.begin == among.end || best >= most) return found;
    uint32_t chain = best >= m->effort.good ? m->effort.chain >> 2 : m->effort.chain;
    const uint32_t *first = m->positions + among.end, *next = first;
    const uint32_t *last = first - MIN(MIN(chain, among.end - among.begin), m->credit);
    /* zlib keeps position 0 to mean none, and lets only its first candidate lie at the very edge. */
    int32_t edge = (int32_t)at - (int32_t)m->reach;
    uint32_t lowest = MAX(edge + (m->like_zlib && (int32_t)first[-1] != edge), (int32_t)(m->floor + m->like_zlib));
    const uint8_t *here = m->data + at;
    /* A longer match must agree in the bytes up to and with the one after the best so far. */
    unsigned offset = MAX(best, 3) - 3;
    uint32_t mask = best < 3 ? 0xFFFFFF : ~0u, wanted = load32(here + offset);
    const uint8_t *tails = m->data + offset;
    while (next != last && next[-1] >= lowest) {
        uint32_t from = *--next;
        if (__builtin_expect((load32(tails + from) ^ wanted) & mask, 1)) continue;
        unsigned length = common_length(m->data + from, here, most);
        if (length <= best) continue;
        best = length;
        found = (token){.length = length, .distance = at - from};
        if (best >= nice) break;
        mask = ~0u, wanted = load32(here + best - 3), tails = m->data + best - 3;
    }
    m->credit -= first - next;
    return found;
}

/* Walk the candidates that match for `length` bytes, nearest first, to the one at `*distance` or, if that is 0,
 * to the one after `*hops` others. Sets both, and returns how many were looked at; 0 if it is out of reach. */
static uint32_t walk(const matcher *m, uint32_t at, bucket among, unsigned length, uint32_t *hops,
                     uint32_t *distance) {
    uint32_t most = MIN(MIN(MOST_HOPS, among.end - among.begin), m->credit), passed = 0;
    for (uint32_t looked = 1; looked <= most; looked++) {
        uint32_t from = m->positions[among.end - looked];
        if (at - from > (*distance ? *distance : WINDOW)) break;
        if (m->data[from + length - 1] != m->data[at + length - 1]) continue;
        if (common_length(m->data + from, m->data + at, length) < length) continue;
        if (*distance ? at - from == *distance : passed == *hops) {
            *hops = passed, *distance = at - from;
            return looked;
        }
        passed++;
    }
    return 0;
}

#endif
