/* What a deflate stream is made of (RFC 1951), and a segment of one. */
#ifndef SQ_REFLATE_STREAM_H
#define SQ_REFLATE_STREAM_H

#include "buffer.h"

#define WINDOW 32768
#define LONGEST 258
#define END_OF_BLOCK 256
#define LITERAL_CODES 288 /* with the lengths of matches; the codes of distances follow in the same arrays */
#define DISTANCE_CODES 32
#define ALL_CODES (LITERAL_CODES + DISTANCE_CODES)
#define HEADER_CODES 19
#define MAX_PLAIN (1 << 20)
#define MAX_LENGTH (4 << 20)
#define MAX_BLOCKS 4096
#define SLACK 16 /* readable bytes after plain data, for loads of whole words */

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { STORED, FIXED, DYNAMIC };

/* A literal has length 1 and distance 0. `odd` marks a length of 258 that was spelled as 227 + 31. */
typedef struct {
    uint16_t length : 15, odd : 1, distance;
} token;

/* A dynamic block's header lists its code lengths in runs. Kind 0 is one length; 1 to 3 are codes 16 to 18. */
typedef struct {
    uint8_t kind, count;
} run;

static const uint8_t RUN_LEAST[4] = {1, 3, 3, 11}, RUN_BITS[4] = {0, 2, 3, 7};
static const uint8_t HEADER_ORDER[HEADER_CODES] = {16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15};

typedef struct {
    uint32_t size, tokens; /* plain bytes and tokens, of the part that lies in this segment */
    uint32_t lowest;       /* the earliest position that a match copies from */
    uint16_t literal_count, distance_count, header_count, run_count;
    uint8_t kind, final, padding, forgets;
    uint8_t lengths[ALL_CODES], header_lengths[HEADER_CODES];
    run runs[ALL_CODES];
} block;

typedef struct {
    const uint8_t *data; /* the window, the plain data from `start` to `end`, and SLACK */
    uint32_t start, end;
    token *tokens;
    block *blocks;
    uint32_t block_count;
    unsigned carried_count, carried; /* the bits of its first byte that belong to the segment before */
    unsigned starts_inside, ends_inside, padding;
} segment;

static inline uint32_t load32(const uint8_t *at) {
    return at[0] | at[1] << 8 | at[2] << 16 | (uint32_t)at[3] << 24;
}

static inline uint64_t load64(const uint8_t *at) { return load32(at) | (uint64_t)load32(at + 4) << 32; }

static inline unsigned low_bits(uint64_t value, unsigned count) { return value & ((1u << count) - 1); }

static inline unsigned top_bit(uint32_t value) { return 31 - __builtin_clz(value); }

/* A code, and the extra bits that follow it. */
typedef struct {
    unsigned code, extra_count, extra;
} spelling;

static inline spelling spell_length(token match) {
    if (match.length == LONGEST && !match.odd) return (spelling){285, 0, 0};
    unsigned above = match.length - 3, bits = top_bit(above | 4) - 2;
    return (spelling){257 + 4 * bits + (above >> bits), bits, low_bits(above, bits)};
}

static inline spelling spell_distance(token match) {
    unsigned above = match.distance - 1, bits = top_bit(above | 2) - 1;
    return (spelling){LITERAL_CODES + 2 * bits + (above >> bits), bits, low_bits(above, bits)};
}

static inline void set_fixed_lengths(uint8_t *lengths) {
    memset(lengths, 8, LITERAL_CODES);
    memset(lengths + 144, 9, 256 - 144);
    memset(lengths + 256, 7, 280 - 256);
    memset(lengths + LITERAL_CODES, 5, DISTANCE_CODES);
}

/* Where the header's `index`th length is kept in `lengths`. */
static inline unsigned listed_code(const block *b, unsigned index) {
    return index < b->literal_count ? index : index - b->literal_count + LITERAL_CODES;
}

static inline unsigned run_code(const block *b, run r, unsigned index) {
    return r.kind ? 15u + r.kind : b->lengths[listed_code(b, index)];
}

/* The canonical codes, with their bits in the order of writing. Returns 0 if there are too many to tell apart. */
static int assign_codes(const uint8_t *lengths, unsigned count, uint16_t *codes) {
    uint32_t of_length[16] = {0}, next[16] = {0};
    for (unsigned i = 0; i < count; i++)
        if (lengths[i]) of_length[lengths[i]]++;
    for (unsigned bits = 1; bits < 16; bits++) next[bits] = (next[bits - 1] + of_length[bits - 1]) << 1;
    if (next[15] + of_length[15] > 1 << 15) return 0;
    for (unsigned i = 0; i < count; i++) {
        uint32_t code = lengths[i] ? next[lengths[i]]++ : 0;
        code = (code & 0x5555) << 1 | (code >> 1 & 0x5555);
        code = (code & 0x3333) << 2 | (code >> 2 & 0x3333);
        code = (code & 0x0F0F) << 4 | (code >> 4 & 0x0F0F);
        codes[i] = (uint16_t)(((code & 0xFF) << 8 | code >> 8) >> (16 - lengths[i]));
    }
    return 1;
}

#endif
