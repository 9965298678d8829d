/* Guesses an encoder's settings from its tokens. A poor guess only makes longer notes, so all of this may change. */
#ifndef SQ_REFLATE_GUESS_H
#define SQ_REFLATE_GUESS_H

#include "reflate_segment.h"

/* What did best lately, and how many tokens in 1024 it missed. */
typedef struct {
    settings settings;
    uint32_t miss_rate;
} guess;

typedef struct {
    segment sample;
    settings best;
    uint32_t misses;
} trials;

/* Take up the settings if they miss fewer tokens. Wrong ones are given up early. */
static void try_settings(trials *t, settings tried) {
    if (!t->misses || pack_settings(tried) == pack_settings(t->best)) return;
    const segment *s = &t->sample;
    sq_buffer dropped = {0};
    notes n = {.encoder = rc_encoder_start(&dropped)};
    predictor p;
    if (!start_predictor(&p, s, tried)) return;
    const token *next = s->tokens;
    uint32_t end = s->end - MIN(s->end - s->start, s->ends_inside ? LONGEST + 1 : 0);
    for (const block *b = s->blocks; p.at < end && p.misses < t->misses; b++) {
        if (b > s->blocks && b[-1].kind == STORED && !b[-1].size && b->forgets) p.matcher.floor = p.at;
        if (b->kind == STORED) skip_stored(&p, b->size);
        for (uint32_t i = 0; i < b->tokens && p.at < end && p.misses < t->misses; i++) note_token(&p, &n, *next++);
    }
    if (p.misses < t->misses) t->best = tried, t->misses = p.misses;
    free(p.matcher.buckets);
    free(dropped.data);
}

/* Try the best settings so far with one field changed. */
#define VARY(t, field, value)       \
    do {                            \
        settings varied = (t)->best; \
        varied.field = (value);     \
        try_settings(t, varied);    \
    } while (0)

static void try_likely_settings(trials *t, const segment *s, uint32_t token_count) {
    unsigned shortest = 6, farthest = 0, memory = 8, narrowing = 0;
    for (const token *each = s->tokens; each < s->tokens + token_count; each++) {
        if (each->distance) shortest = MIN(shortest, each->length);
        farthest = MAX(farthest, each->distance);
    }
    if (farthest <= 1) try_settings(t, (settings){farthest ? RUNS_ONLY : NO_MATCHES, 3, 8, 0});
    /* zlib ends a block when a buffer is full, whose size gives away that of the hash. */
    for (uint32_t i = 0; i + 1 < s->block_count; i++)
        for (unsigned level = 1; level <= 9; level++)
            if (s->blocks[i].tokens == (64u << level) - 1) memory = level;
    while (narrowing < 6 && farthest <= zlib_reach(narrowing + 1)) narrowing++;

    settings base = {6, shortest, shortest == 4 ? FOUR_BYTES : memory, farthest > zlib_reach(0) ? WHOLE_WINDOW : 0};
    if (narrowing && s->end > 2u * WINDOW >> narrowing) base.narrowing = narrowing;
    static const uint8_t LIKELIEST_FIRST[] = {6, 9, 1, 5, 7, 8, 4, 3, 2, 11, 12, 13, 14, 15};
    for (unsigned i = 0; i < sizeof LIKELIEST_FIRST; i++) {
        base.effort = LIKELIEST_FIRST[i];
        try_settings(t, base);
    }
    VARY(t, memory, 8);
    VARY(t, memory, 9);
    VARY(t, memory, FOUR_BYTES);
    VARY(t, narrowing, 0);
    if (narrowing) VARY(t, narrowing, narrowing);
    VARY(t, narrowing, WHOLE_WINDOW);
    VARY(t, shortest, 3);
    VARY(t, shortest, 4);
}

/* Make the notes with the settings guessed, and look for better ones unless they did about as well as last time.
 * Returns 0 when out of memory. */
static int make_short_notes(segment *s, guess *g, sq_buffer *out) {
    model m;
    if (!make_notes(&m, s, g->settings, out)) return 0;
    uint32_t token_count = 0, misses = m.predictor.misses, before = g->miss_rate;
    for (uint32_t i = 0; i < s->block_count; i++) token_count += s->blocks[i].tokens;
    g->miss_rate = (uint64_t)misses * 1024 / MAX(token_count, 1);
    /* The last token before a cut, or a flush, may miss whatever the settings. */
    if (misses <= (s->start ? 8 : s->block_count > 1)) return 1;
    if (before && g->miss_rate <= 2 * before && before <= 2 * g->miss_rate) return 1;

    trials t = {*s, g->settings, MIN(misses, SAMPLE_MISSES)};
    if (misses > SAMPLE_MISSES && m.sample_end + LONGEST + 1 < s->end)
        t.sample.end = m.sample_end + LONGEST + 1, t.sample.ends_inside = 1;
    else
        t.sample.ends_inside = 0;
    try_likely_settings(&t, s, token_count);
    if (pack_settings(t.best) == pack_settings(g->settings)) return 1;

    sq_buffer other = {0};
    if (make_notes(&m, s, t.best, &other) && other.size <= out->size) {
        *g = (guess){t.best, (uint64_t)m.predictor.misses * 1024 / token_count};
        out->size = other.size;
        memcpy(out->data, other.data, other.size);
    }
    free(other.data);
    return 1;
}

#endif
