/* Writes blocks as deflate's bits. containers/deflate/writer.py is its twin. */
#ifndef SQ_REFLATE_WRITER_H
#define SQ_REFLATE_WRITER_H

#include "reflate_stream.h"

#define HEADER_ROOM 1024 /* more than any header takes, with a word to spare */

/* The byte at `at` holds `count` bits so far, which are also in `bits`. */
typedef struct {
    uint8_t *at;
    uint64_t bits;
    unsigned count;
} writer;

/* At most 56 bits. Writes a whole word, of which the rest is overwritten later. */
static inline void put_bits(writer *w, uint64_t value, unsigned count) {
    uint64_t bits = w->bits | value << w->count;
    uint8_t *at = w->at;
    for (int i = 0; i < 8; i++) at[i] = (uint8_t)(bits >> 8 * i);
    count += w->count;
    *w = (writer){at + (count >> 3), bits >> (count & 56), count & 7};
}

static inline void put_padding(writer *w, unsigned padding) {
    put_bits(w, low_bits(padding, -w->count & 7), -w->count & 7);
}

static int put_header(writer *w, const block *b) {
    put_bits(w, b->final | b->kind << 1, 3);
    if (b->kind != DYNAMIC) return 1;
    uint16_t codes[HEADER_CODES];
    if (!assign_codes(b->header_lengths, HEADER_CODES, codes)) return 0;
    put_bits(w, (b->literal_count - 257) | (b->distance_count - 1) << 5 | (b->header_count - 4) << 10, 14);
    for (unsigned i = 0; i < b->header_count; i++) put_bits(w, b->header_lengths[HEADER_ORDER[i]], 3);
    for (unsigned i = 0, index = 0; i < b->run_count; index += b->runs[i++].count) {
        run r = b->runs[i];
        unsigned code = run_code(b, r, index);
        put_bits(w, codes[code], b->header_lengths[code]);
        put_bits(w, r.count - RUN_LEAST[r.kind], RUN_BITS[r.kind]);
    }
    return 1;
}

/* Needs room for two bytes for each plain one, and HEADER_ROOM. Returns 0 if the codes are impossible. */
static int put_block(writer *out, const block *b, const uint8_t *plain, const token *tokens, int opens, int closes) {
    if (opens && !put_header(out, b)) return 0;
    writer w = *out;
    if (b->kind == STORED) {
        put_padding(&w, b->padding);
        put_bits(&w, b->size | (b->size ^ 0xFFFF) << 16, 32);
        memcpy(w.at, plain, b->size);
        w.at += b->size;
    } else {
        uint16_t codes[ALL_CODES];
        const uint8_t *lengths = b->lengths;
        if (!assign_codes(lengths, LITERAL_CODES, codes)) return 0;
        if (!assign_codes(lengths + LITERAL_CODES, DISTANCE_CODES, codes + LITERAL_CODES)) return 0;
        for (const token *end = tokens + b->tokens; tokens < end; plain += tokens++->length) {
            if (!tokens->distance) {
                put_bits(&w, codes[*plain], lengths[*plain]);
                continue;
            }
            spelling first = spell_length(*tokens), second = spell_distance(*tokens);
            unsigned count = lengths[first.code] + first.extra_count;
            uint64_t rest = codes[second.code] | second.extra << lengths[second.code];
            put_bits(&w, codes[first.code] | first.extra << lengths[first.code] | rest << count,
                     count + lengths[second.code] + second.extra_count);
        }
        if (closes) put_bits(&w, codes[END_OF_BLOCK], lengths[END_OF_BLOCK]);
    }
    *out = w;
    return 1;
}

#endif
