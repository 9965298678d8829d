/* Inflates a stream as it arrives, and keeps every choice that its encoder made, a segment at a time. */
#ifndef SQ_REFLATE_PARSER_H
#define SQ_REFLATE_PARSER_H

#include "reflate_stream.h"

#define USUAL_PLAIN (1 << 19) /* a segment ends with the block that reaches this */
#define QUICK_BITS 10
#define NO_CODE 0xFFF

/* An entry is a code times 16, plus its length. `slow` lists the longer ones, each under its bits. */
typedef struct {
    uint16_t quick[1 << QUICK_BITS];
    uint32_t slow[LITERAL_CODES];
    unsigned slow_count;
} code_table;

/* Past the end it reads zeros, and `at` tells afterwards that more input is needed. */
typedef struct {
    const uint8_t *data;
    size_t size, at; /* bytes, and bits */
} reader;

typedef enum { GOES_ON, NEEDS_INPUT, SEGMENT_ENDS, INVALID, OUT_OF_MEMORY } outcome;

typedef struct {
    sq_buffer plain, tokens, blocks;
    segment segment;
    block block; /* the one being read, if `inside` */
    unsigned inside, ended;
    uint32_t stored_left;
    code_table literals, distances;
} parser;

/* At least 57 bits. */
static inline uint64_t peek(const reader *r) {
    size_t byte = r->at >> 3;
    if (byte + 8 <= r->size) return load64(r->data + byte) >> (r->at & 7);
    uint8_t tail[8] = {0};
    if (byte < r->size) memcpy(tail, r->data + byte, r->size - byte);
    return load64(tail) >> (r->at & 7);
}

static inline unsigned take(reader *r, unsigned count) {
    unsigned value = low_bits(peek(r), count);
    r->at += count;
    return value;
}

static inline int overran(const reader *r) { return r->at > 8 * r->size; }

static int build_table(code_table *table, const uint8_t *lengths, unsigned count) {
    uint16_t codes[LITERAL_CODES];
    if (!assign_codes(lengths, count, codes)) return 0;
    memset(table->quick, 0, sizeof table->quick);
    table->slow_count = 0;
    for (unsigned code = 0; code < count; code++) {
        unsigned length = lengths[code], entry = code << 4 | length;
        if (length > QUICK_BITS)
            table->slow[table->slow_count++] = (uint32_t)codes[code] << 16 | entry;
        else if (length)
            for (unsigned at = codes[code]; at < 1 << QUICK_BITS; at += 1 << length) table->quick[at] = entry;
    }
    return 1;
}

static inline unsigned take_code(reader *r, const code_table *table) {
    uint64_t bits = peek(r);
    uint32_t entry = table->quick[low_bits(bits, QUICK_BITS)];
    for (unsigned i = 0; !entry && i < table->slow_count; i++)
        if (low_bits(bits, table->slow[i] & 15) == table->slow[i] >> 16) entry = table->slow[i] & 0xFFFF;
    r->at += entry ? entry & 15 : 15;
    return entry ? entry >> 4 : NO_CODE;
}

static int read_code_lengths(reader *r, block *b, code_table *table) {
    b->literal_count = 257 + take(r, 5);
    b->distance_count = 1 + take(r, 5);
    b->header_count = 4 + take(r, 4);
    for (unsigned i = 0; i < b->header_count; i++) b->header_lengths[HEADER_ORDER[i]] = take(r, 3);
    if (!build_table(table, b->header_lengths, HEADER_CODES)) return 0;
    for (unsigned index = 0, total = b->literal_count + b->distance_count; index < total;) {
        unsigned code = take_code(r, table);
        if (code == NO_CODE || (code == 16 && !index)) return 0;
        unsigned kind = MAX(code, 15) - 15, count = RUN_LEAST[kind] + take(r, RUN_BITS[kind]);
        unsigned length = kind == 0 ? code : kind == 1 ? b->lengths[listed_code(b, index - 1)] : 0;
        if (index + count > total) return 0;
        b->runs[b->run_count++] = (run){kind, count};
        while (count--) b->lengths[listed_code(b, index++)] = length;
    }
    return b->lengths[END_OF_BLOCK];
}

static int read_header(parser *p, reader *r) {
    block *b = &p->block;
    *b = (block){.lowest = UINT32_MAX};
    b->final = take(r, 1);
    b->kind = take(r, 2);
    if (b->kind == STORED) {
        b->padding = take(r, -r->at & 7);
        p->stored_left = take(r, 16);
        return (take(r, 16) ^ p->stored_left) == 0xFFFF;
    }
    if (b->kind == FIXED)
        set_fixed_lengths(b->lengths);
    else if (b->kind != DYNAMIC || !read_code_lengths(r, b, &p->literals))
        return 0;
    return build_table(&p->literals, b->lengths, LITERAL_CODES) &&
           build_table(&p->distances, b->lengths + LITERAL_CODES, DISTANCE_CODES);
}

static outcome read_stored(parser *p, reader *r) {
    size_t count = MIN(p->stored_left, r->size - r->at / 8);
    if (!sq_reserve(&p->plain, count + SLACK)) return OUT_OF_MEMORY;
    memcpy(sq_extend(&p->plain, count), r->data + r->at / 8, count);
    r->at += 8 * count;
    p->block.size += count;
    return (p->stored_left -= count) ? NEEDS_INPUT : GOES_ON;
}

/* The rest of a match, after the code of its length. The distance is 0 if it is invalid. */
static inline token read_match(reader *r, unsigned code, const code_table *distances) {
    if (code > 285) return (token){0};
    unsigned above = code - 257, bits = MAX(above >> 2, 1) - 1;
    unsigned length = code == 285 ? LONGEST : 3 + ((above - 4 * bits) << bits) + take(r, bits);
    if ((above = take_code(r, distances)) > 29) return (token){0};
    bits = MAX(above >> 1, 1) - 1;
    return (token){length, length == LONGEST && code != 285, 1 + ((above - 2 * bits) << bits) + take(r, bits)};
}

static outcome read_tokens(parser *p, reader *r) {
    block *b = &p->block;
    while (p->plain.size - p->segment.start <= MAX_PLAIN - LONGEST) {
        if (!sq_reserve(&p->plain, LONGEST + SLACK) || !sq_reserve(&p->tokens, sizeof(token))) return OUT_OF_MEMORY;
        size_t before = r->at;
        unsigned code = take_code(r, &p->literals);
        token t = code > END_OF_BLOCK ? read_match(r, code, &p->distances) : (token){.length = 1};
        if (overran(r)) return r->at = before, NEEDS_INPUT;
        if (code == END_OF_BLOCK) return GOES_ON;
        uint8_t *to = p->plain.data + p->plain.size;
        if (code < END_OF_BLOCK) {
            *to = code;
        } else {
            if (!t.distance || t.distance > p->plain.size) return INVALID;
            b->lowest = MIN(b->lowest, p->plain.size - t.distance);
            if (t.distance >= 8)
                for (unsigned i = 0; i < t.length; i += 8) memcpy(to + i, to + i - t.distance, 8);
            else
                for (int i = 0; i < t.length; i++) to[i] = to[i - t.distance];
        }
        memcpy(sq_extend(&p->tokens, sizeof t), &t, sizeof t);
        p->plain.size += t.length, b->size += t.length, b->tokens++;
    }
    return SEGMENT_ENDS;
}

static void close_segment(parser *p) {
    segment *s = &p->segment;
    s->data = p->plain.data, s->end = p->plain.size, s->ends_inside = p->inside;
    s->tokens = (token *)p->tokens.data;
    s->blocks = (block *)p->blocks.data;
    memset(p->plain.data + s->end, 0, SLACK);
    /* After a full flush, an encoder copies nothing from before. */
    for (uint32_t i = s->block_count, start = s->end, lowest = UINT32_MAX; i--;) {
        lowest = MIN(lowest, s->blocks[i].lowest);
        start -= s->blocks[i].size;
        s->blocks[i].forgets = lowest > start;
    }
}

/* Read until `p->segment` is whole, or the input ends. `r` stops where reading must go on. */
static outcome parse(parser *p, reader *r) {
    segment *s = &p->segment;
    if (!sq_reserve(&p->plain, SLACK) || !sq_reserve(&p->tokens, 0)) return OUT_OF_MEMORY;
    do {
        if (!p->inside) {
            size_t before = r->at;
            int valid = read_header(p, r);
            if (overran(r)) return r->at = before, NEEDS_INPUT;
            if (!valid) return INVALID;
            p->inside = 1;
        }
        outcome result = p->block.kind == STORED ? read_stored(p, r) : read_tokens(p, r);
        if (result != GOES_ON && result != SEGMENT_ENDS) return result;
        uint8_t *kept = sq_extend(&p->blocks, sizeof(block));
        if (!kept) return OUT_OF_MEMORY;
        memcpy(kept, &p->block, sizeof(block));
        s->block_count++;
        p->inside = result == SEGMENT_ENDS;
        p->ended = !p->inside && p->block.final;
    } while (!p->inside && !p->ended && p->plain.size - s->start < USUAL_PLAIN && s->block_count < MAX_BLOCKS);
    if (p->ended) s->padding = take(r, -r->at & 7);
    close_segment(p);
    return SEGMENT_ENDS;
}

/* Drop the segment that has been noted, but for its last WINDOW bytes. */
static void open_next_segment(parser *p, const reader *r) {
    uint32_t window = MIN(p->plain.size, WINDOW);
    memmove(p->plain.data, p->plain.data + p->plain.size - window, window);
    p->plain.size = window;
    p->tokens.size = p->blocks.size = 0;
    p->block.size = p->block.tokens = 0;
    p->segment = (segment){.start = window, .carried_count = r->at & 7, .starts_inside = p->inside};
    if (r->at & 7) p->segment.carried = low_bits(r->data[r->at >> 3], r->at & 7);
}

#endif
