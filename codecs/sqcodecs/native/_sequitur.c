/* The loops of algorithms/sequitur.py, one segment at a time. */
#include "module.h"

#include "bits.h"
#include "counts.h"
#include "grammar.h"

#define MAX_SEGMENT (1 << 22)
#define MAX_PLACE 3

/* The symbols that begin with one byte, as in algorithms/_choices.py. */
typedef struct {
    uint32_t sum;           /* a Fenwick tree's */
    uint32_t start, length; /* where the decoder has written this symbol's bytes before */
} choice;

typedef struct {
    sq_buffer entries;
    uint32_t count, total;
} choices;

static inline choice *choice_at(const choices *c, uint32_t index) { return (choice *)c->entries.data + index; }

/* Returns 0 when out of memory. */
static int choices_add(choices *c, uint32_t start, uint32_t length) {
    if (!sq_extend(&c->entries, sizeof(choice))) return 0;
    uint32_t index = c->count++, sum = 1;
    for (uint32_t step = 1; index & step; step *= 2) sum += choice_at(c, index - step)->sum;
    *choice_at(c, index) = (choice){sum, start, length};
    c->total++;
    return 1;
}

/* Code `index` with the encoder; if that is NULL, read one with the decoder. */
static inline uint32_t choices_code(choices *c, rc_encoder *encoder, rc_decoder *decoder, uint32_t index) {
    uint32_t low = 0, weight = c->total++;
    for (uint32_t step = 1u << bit_length(c->count) >> 1; step; step /= 2) {
        if (low + step > c->count) continue;
        uint32_t *lower = &choice_at(c, low + step - 1)->sum;
        int bit = 0;
        if (low + step < c->count && encoder)
            rc_encode_counts(encoder, bit = index >= low + step, *lower, weight);
        else if (low + step < c->count)
            bit = rc_decode_counts(decoder, *lower, weight);
        low += bit ? step : 0;
        weight = bit ? weight - *lower : *lower;
        *lower += !bit;
    }
    return low;
}

typedef struct {
    bit_counts opens[MAX_PLACE + 1], closes[MAX_PLACE + 1];
    byte_counts first_byte[256];
    choices symbols[256];
    sq_buffer stack; /* for each open rule: its start and the place outside it, and in the encoder the node that uses it */
} model;

static void free_model(model *m) {
    for (int byte = 0; m && byte < 256; byte++) free(m->symbols[byte].entries.data);
    if (m) free(m->stack.data);
    free(m);
}

static model *new_model(void) {
    model *m = calloc(1, sizeof *m);
    for (int byte = 0; m && byte < 256; byte++) {
        if (choices_add(&m->symbols[byte], 0, 1)) continue;
        free_model(m);
        return NULL;
    }
    return m;
}

/* `place` is MAX_PLACE in the start rule, and in any other the symbols so far, counted up to MAX_PLACE - 1. */
static inline int32_t next_place(int32_t place) { return place + (place < MAX_PLACE - 1); }

/* A rule that has been sent needs its guard no more: `symbol` becomes its length, `next` its index. */
static const char *write_grammar(model *m, grammar *g, const uint8_t *data, size_t size, sq_buffer *out) {
    rc_encoder coder = rc_encoder_start(out);
    int32_t at = g->nodes[START_RULE].next, place = MAX_PLACE;
    for (uint32_t done = 0; done < size;) {
        int32_t symbol = g->nodes[at].symbol, is_rule = symbol >= START_RULE;
        int opens = is_rule && is_guard(g, symbol);
        counts_encode_bit(&coder, &m->opens[place], opens);
        if (opens) {
            stack_push(&m->stack, at);
            stack_push(&m->stack, (int32_t)done << 2 | place);
            if (m->stack.failed) return SQ_NO_MEMORY;
            at = g->nodes[symbol].next;
            place = 0;
            continue;
        }
        counts_encode_byte(&coder, &m->first_byte[done ? data[done - 1] : 0], data[done]);
        choices_code(&m->symbols[data[done]], &coder, NULL, is_rule ? (uint32_t)g->nodes[symbol].next : 0);
        done += is_rule ? (uint32_t)g->nodes[symbol].symbol : 1;
        while (0 < place && place < MAX_PLACE) {
            int32_t rule = g->nodes[at].next;
            counts_encode_bit(&coder, &m->closes[place], is_guard(g, rule));
            if (!is_guard(g, rule)) break;
            int32_t opened = stack_pop(&m->stack);
            choices *siblings = &m->symbols[data[opened >> 2]];
            g->nodes[rule] = (node){(int32_t)done - (opened >> 2), 0, (int32_t)siblings->count};
            if (!choices_add(siblings, 0, 0)) return SQ_NO_MEMORY;
            at = stack_pop(&m->stack);
            place = opened & 3;
        }
        at = g->nodes[at].next;
        place = next_place(place);
    }
    rc_encoder_finish(&coder);
    return NULL;
}

static const char *read_grammar(model *m, sq_input input, uint8_t *data, size_t size) {
    rc_decoder coder = rc_decoder_start(input.data, input.size);
    int32_t place = MAX_PLACE;
    for (uint32_t done = 0; done < size;) {
        if (rc_decoder_overran(&coder)) return SQ_ENDS_EARLY;
        if (counts_decode_bit(&coder, &m->opens[place])) {
            if (m->stack.size / sizeof(int32_t) >= size) return SQ_TOO_LONG;
            stack_push(&m->stack, (int32_t)done << 2 | place);
            if (m->stack.failed) return SQ_NO_MEMORY;
            place = 0;
            continue;
        }
        data[done] = counts_decode_byte(&coder, &m->first_byte[done ? data[done - 1] : 0]);
        choices *symbols = &m->symbols[data[done]];
        choice symbol = *choice_at(symbols, choices_code(symbols, NULL, &coder, 0));
        if (symbol.length > size - done) return SQ_TOO_LONG;
        if (symbol.length > 1) memcpy(data + done, data + symbol.start, symbol.length);
        done += symbol.length;
        while (0 < place && place < MAX_PLACE && counts_decode_bit(&coder, &m->closes[place])) {
            uint32_t opened = (uint32_t)stack_pop(&m->stack), start = opened >> 2;
            if (!choices_add(&m->symbols[data[start]], start, done - start)) return SQ_NO_MEMORY;
            place = opened & 3;
        }
        place = next_place(place);
    }
    if (m->stack.size || rc_decoder_overran(&coder)) return SQ_ENDS_EARLY;
    return rc_decoder_finished(&coder) ? NULL : SQ_ENDS_LATE;
}

/* pack(segment) */
static const char *pack(sq_input input, const size_t *numbers, sq_buffer *out) {
    (void)numbers;
    if (input.size > MAX_SEGMENT) return "a segment is too large";
    grammar g;
    model *m = grammar_build(&g, input.data, input.size) ? new_model() : NULL;
    const char *error = m ? write_grammar(m, &g, input.data, input.size, out) : SQ_NO_MEMORY;
    free_model(m);
    grammar_free(&g);
    return error;
}

/* unpack(code, size) */
static const char *unpack(sq_input input, const size_t *numbers, sq_buffer *out) {
    if (numbers[0] > MAX_SEGMENT) return "a segment is too large";
    uint8_t *data = sq_extend(out, numbers[0]);
    model *m = data ? new_model() : NULL;
    const char *error = m ? read_grammar(m, input, data, numbers[0]) : SQ_NO_MEMORY;
    free_model(m);
    return error;
}

SQ_FUNCTION(pack, 0)
SQ_FUNCTION(unpack, 1)
SQ_MODULE(_sequitur, SQ_METHOD(pack), SQ_METHOD(unpack))
