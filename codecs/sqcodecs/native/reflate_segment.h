/* The notes of a whole segment, in both directions. containers/deflate/reference.py is its twin. */
#ifndef SQ_REFLATE_SEGMENT_H
#define SQ_REFLATE_SEGMENT_H

#include "reflate_tokens.h"
#include "reflate_trees.h"
#include "reflate_writer.h"

#define FORMAT 1
#define HEAD_SIZE 3       /* the format and the settings */
#define SAMPLE_MISSES 1024 /* enough to tell settings apart */

static const char BAD_NOTES[] = "the notes of a deflate stream do not fit its data";

typedef struct {
    notes notes;
    predictor predictor;
    tree_tallies trees;
    uint32_t usual_tokens;
    uint32_t sample_end; /* after the last of the first SAMPLE_MISSES misses */
    tally resumed, starts_inside, forgets, stored[3], stops_short[2], unusual, final[2], goes_on, ends_inside, padded;
    number_tallies size, tokens;
} model;

static int start_model(model *m, const segment *s, settings chosen) {
    *m = (model){.usual_tokens = (64u << (chosen.memory == FOUR_BYTES ? 8 : chosen.memory)) - 1};
    return start_predictor(&m->predictor, s, chosen);
}

static void note_start(model *m, segment *s) {
    notes *n = &m->notes;
    if (!note_flag(n, &m->resumed, s->carried_count || s->starts_inside)) return;
    s->carried_count = note_raw(n, s->carried_count, 3);
    s->carried = note_raw(n, s->carried, s->carried_count);
    s->starts_inside = note_flag(n, &m->starts_inside, s->starts_inside);
}

static int note_stored(model *m, block *b, uint32_t left) {
    notes *n = &m->notes;
    b->kind = STORED;
    b->size = note_flag(n, &m->stops_short[1], b->size != left) ? note_number(n, &m->size, b->size) : left;
    b->padding = note_expected(n, &m->padded, b->padding, 0, 7);
    if (b->size > MIN(left, 0xFFFF)) return 0;
    skip_stored(&m->predictor, b->size);
    return 1;
}

static int note_compressed(model *m, block *b, token *tokens, uint32_t left) {
    notes *n = &m->notes;
    predictor *p = &m->predictor;
    uint32_t counts[ALL_CODES] = {[END_OF_BLOCK] = 1}, start = p->at, count = 0, wanted = UINT32_MAX;
    if (note_flag(n, &m->stops_short[0], b->size != left)) {
        if (note_flag(n, &m->unusual, b->tokens != m->usual_tokens)) m->usual_tokens = note_number(n, &m->tokens, b->tokens);
        wanted = m->usual_tokens;
    }
    for (; count < wanted && p->at < start + left; count++) {
        uint32_t at = p->at, misses = p->misses;
        token t = tokens[count] = note_token(p, n, n->reading ? (token){0} : tokens[count]);
        if (!t.length) return 0;
        if (p->misses != misses && misses < SAMPLE_MISSES) m->sample_end = p->at;
        if (t.distance)
            counts[spell_length(t).code]++, counts[spell_distance(t).code]++;
        else
            counts[p->matcher.data[at]]++;
    }
    b->tokens = count, b->size = p->at - start;
    return (wanted == UINT32_MAX || count == wanted) && note_codes(n, &m->trees, b, counts);
}

/* `before` tells of the block before: 1 if it was stored, 2 if also empty. Returns 0 if the notes make no sense. */
static int note_block(model *m, segment *s, block *b, token *tokens, unsigned *before, unsigned *last) {
    notes *n = &m->notes;
    predictor *p = &m->predictor;
    if (*before == 2 && note_flag(n, &m->forgets, b->forgets)) p->matcher.floor = p->at;
    unsigned stored = note_flag(n, &m->stored[*before], b->kind == STORED);
    if (!(stored ? note_stored(m, b, s->end - p->at) : note_compressed(m, b, tokens, s->end - p->at))) return 0;
    *before = stored + (stored && !b->size);

    unsigned at_end = p->at == s->end;
    b->final = at_end ^ note_flag(n, &m->final[at_end], b->final != at_end);
    *last = at_end && !note_flag(n, &m->goes_on, !*last);
    if (*last && !stored) s->ends_inside = note_flag(n, &m->ends_inside, s->ends_inside);
    if (*last && b->final && !s->ends_inside) s->padding = note_expected(n, &m->padded, s->padding, 0, 7);
    return 1;
}

/* Returns 0 when out of memory. Leaves in `m` how well the settings did. */
static int make_notes(model *m, segment *s, settings chosen, sq_buffer *out) {
    unsigned packed = pack_settings(chosen), before = 0;
    if (!start_model(m, s, chosen)) return 0;
    sq_put(out, FORMAT), sq_put(out, packed & 255), sq_put(out, packed >> 8);
    m->notes.encoder = rc_encoder_start(out);
    note_start(m, s);
    token *tokens = s->tokens;
    for (uint32_t i = 0; i < s->block_count; tokens += s->blocks[i++].tokens)
        note_block(m, s, &s->blocks[i], tokens, &before, &(unsigned){i + 1 == s->block_count});
    rc_encoder_finish(&m->notes.encoder);
    free(m->predictor.matcher.buckets);
    if (out->failed) return 0;
    while (!out->data[out->size - 1]) out->size--; /* a reader supplies zeros */
    return 1;
}

/* `s` has only its data and room for tokens. `out` has the room of put_block after `length` bytes. */
static int follow_notes(model *m, segment *s, uint8_t *out, size_t length) {
    block b = {0};
    writer w = {.at = out};
    note_start(m, s);
    put_bits(&w, s->carried, s->carried_count);
    for (unsigned count = 0, before = 0, last = 0; !last; count++) {
        const uint8_t *plain = s->data + m->predictor.at;
        if (count == MAX_BLOCKS || !note_block(m, s, &b, s->tokens, &before, &last)) return 0;
        if (!put_block(&w, &b, plain, s->tokens, count || !s->starts_inside, !s->ends_inside)) return 0;
        if (w.at > out + length) return 0;
    }
    if (b.final && !s->ends_inside) put_padding(&w, s->padding);
    return w.at == out + length;
}

#endif
