/* The match model of `cm`: two earlier places that resemble the present one, and so suggest the next byte. */
#ifndef SQ_CM_MATCHES_H
#define SQ_CM_MATCHES_H

#include "cm_buckets.h"

#define MARGIN 64       /* zeros before any searched text, so that looking back needs no bounds */
#define MOST_VERIFIED 48
#define SHORTEST_MATCH 4
#define ANCHOR_LENGTH 24  /* when a match this long breaks, its sequel is sought nearby */
#define ANCHOR_PATIENCE 256
#define ANCHOR_REACH 256
#define ANCHOR_BONUS 8
#define SPANS 2
#define RESUMED (1u << 31) /* in `misses`: the match did not come straight from an index */

/* A text, and the latest position in it after each hash of 5 bytes and of 16. Position 0 stands for none. */
typedef struct {
    const uint8_t *text;
    uint32_t size;
    uint32_t *positions;
    int bits;
} match_index;

typedef struct {
    const uint8_t *next, *end; /* `next` is NULL for no match */
    uint32_t length;           /* bytes that agreed since the last miss */
    uint32_t merit;            /* like length, but a miss only reduces it */
    uint32_t misses;           /* one bit for each recent byte */
} match;

typedef struct {
    match_index own, dictionary; /* `own` is the bases and then the block */
    match best[2];
    const uint8_t *anchor, *anchor_end;
    uint32_t patience;
} match_model;

static inline uint64_t load_64(const uint8_t *at) {
    uint64_t number;
    memcpy(&number, at, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    number = __builtin_bswap64(number);
#endif
    return number;
}

static inline void span_hashes(const uint8_t *next, uint32_t *hashes) {
    uint64_t last8 = load_64(next - 8);
    hashes[0] = hash(last8 >> 24);
    hashes[1] = hash(last8 + hash(load_64(next - 16)));
}

static inline uint32_t *index_entry(const match_index *index, const uint32_t *hashes, int span) {
    return &index->positions[(size_t)(hashes[span] >> (32 - index->bits)) * SPANS + (size_t)span];
}

static inline void index_text(match_index *index, uint32_t size) {
    for (uint32_t at = 1, hashes[SPANS]; at < size; at++) {
        span_hashes(index->text + at, hashes);
        for (int span = 0; span < SPANS; span++) *index_entry(index, hashes, span) = at;
    }
}

static inline uint32_t common_suffix(const uint8_t *a, const uint8_t *b) {
    for (uint32_t length = 0; length < MOST_VERIFIED; length += 8) {
        uint64_t difference = load_64(a - length - 8) ^ load_64(b - length - 8);
        if (difference) return length + (uint32_t)__builtin_clzll(difference) / 8;
    }
    return MOST_VERIFIED;
}

static inline void rank_matches(match_model *model) {
    if (model->best[1].merit <= model->best[0].merit) return;
    match better = model->best[1];
    model->best[1] = model->best[0];
    model->best[0] = better;
}

static inline void offer(match_model *model, match candidate) {
    if (candidate.merit <= model->best[1].merit) return;
    if (candidate.next == model->best[0].next || candidate.next == model->best[1].next) return;
    model->best[1] = candidate;
    rank_matches(model);
}

static inline void offer_indexed(match_model *model, const match_index *index, uint32_t at, const uint8_t *next) {
    if (!at || at >= index->size) return;
    uint32_t length = common_suffix(index->text + at, next);
    if (length >= SHORTEST_MATCH) offer(model, (match){index->text + at, index->text + index->size, length, length, 0});
}

/* After an edit the old text goes on a little past where it broke off, long before a hash could tell. */
static inline void offer_near_anchor(match_model *model, const uint8_t *next) {
    int in_own = model->anchor_end == model->own.text + model->own.size;
    size_t reach = (size_t)((in_own ? next : model->anchor_end) - model->anchor);
    const uint8_t *end = model->anchor + (reach < ANCHOR_REACH ? reach : ANCHOR_REACH);
    match found = {NULL, model->anchor_end, 0, 0, RESUMED};
    for (const uint8_t *at = model->anchor - 1; at + 1 < end && (at = memchr(at, next[-1], (size_t)(end - 1 - at)));) {
        uint32_t length = common_suffix(++at, next);
        if (length > found.length) found.next = at, found.length = length;
    }
    found.merit = found.length + ANCHOR_BONUS;
    if (found.length >= (next[-1] == '\n' || !next[-1] ? 1u : 3u)) offer(model, found);
}

/* Look for better matches before the byte at `next`, and note this place for later. */
static inline void seek_matches(match_model *model, const uint8_t *next, const uint32_t *hashes) {
    if (model->patience) {
        model->patience--;
        if (model->best[0].length < 16) offer_near_anchor(model, next);
    }
    for (int span = SPANS - 1; span >= 0; span--) {
        uint32_t *entry = index_entry(&model->own, hashes, span);
        offer_indexed(model, &model->own, *entry, next);
        *entry = (uint32_t)(next - model->own.text);
    }
    for (int span = SPANS - 1; span >= 0 && model->dictionary.size; span--)
        offer_indexed(model, &model->dictionary, *index_entry(&model->dictionary, hashes, span), next);
}

static inline void advance_matches(match_model *model, unsigned byte) {
    for (int i = 0; i < 2; i++) {
        match *each = &model->best[i];
        if (!each->next) continue;
        each->misses = each->misses << 1 | (each->misses & RESUMED);
        if (*each->next == byte) {
            each->length++;
            each->merit++;
        } else {
            if (i == 0 && each->length >= ANCHOR_LENGTH) {
                model->anchor = each->next;
                model->anchor_end = each->end;
                model->patience = ANCHOR_PATIENCE;
            }
            each->misses |= 1;
            each->length = 0;
            each->merit = each->merit < 32 ? each->merit / 2 : 16;
        }
        if (++each->next == each->end) *each = (match){0};
    }
    rank_matches(model);
}

/* The byte that a match expects after a leading one; 0 for no match. */
static inline unsigned expected_byte(const match *each) { return each->next ? 256u | *each->next : 0; }

/* How far to trust a match, from 0 to 63. */
static inline int match_class(const match *each) {
    int misses = __builtin_popcount(each->misses & 0xFFFF);
    int record = misses ? 2 + (misses > 2) : (int)(each->misses >> 31);
    return record << 4 | min_int(magnitude(each->length), 15);
}

#endif
