/* The match model of `cm`: two earlier places that resemble the present one, and so suggest the next byte. */
#ifndef SQ_CM_MATCHES_H
#define SQ_CM_MATCHES_H

#include "cm_buckets.h"

#define MARGIN 64       /* zeros before any searched text, so that looking back needs no bounds */
#define MOST_VERIFIED 48
#define SHORTEST_MATCH 4
#define ANCHOR_LENGTH 24  /* when a match this long breaks, its sequel is sought nearby */
#define ANCHOR_PATIENCE 256
#define ANCHOR_REACH 256 /* as many bytes after any searched text can be read */
#define ANCHOR_WORDS (ANCHOR_REACH / 64)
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

INLINE void span_hashes(const uint8_t *next, uint32_t *hashes) {
    uint64_t last8 = load_64(next - 8);
    hashes[0] = hash(last8 >> 24);
    hashes[1] = hash(last8 + hash(load_64(next - 16)));
}

INLINE uint32_t *index_entry(const match_index *index, const uint32_t *hashes, int span) {
    return &index->positions[(size_t)(hashes[span] >> (32 - index->bits)) * SPANS + (size_t)span];
}

INLINE void index_text(match_index *index, uint32_t size) {
    for (uint32_t at = 1, hashes[SPANS]; at < size; at++) {
        span_hashes(index->text + at, hashes);
        for (int span = 0; span < SPANS; span++) *index_entry(index, hashes, span) = at;
    }
}

INLINE uint32_t common_suffix(const uint8_t *a, const uint8_t *b) {
    uint64_t same = 0;
    for (int back = 16; back <= MOST_VERIFIED; back += 16)
        same |= bits_of((bytes16)(load_bytes(a - back) == load_bytes(b - back))) << (64 - back);
    return (uint32_t)__builtin_clzll(~same);
}

INLINE void rank_matches(match_model *model) {
    if (model->best[1].merit <= model->best[0].merit) return;
    match better = model->best[1];
    model->best[1] = model->best[0];
    model->best[0] = better;
}

INLINE void offer(match_model *model, match candidate, uint32_t shortest) {
    int is_new = (candidate.next != model->best[0].next) & (candidate.next != model->best[1].next);
    if (!(is_new & (candidate.length >= shortest) & (candidate.merit > model->best[1].merit))) return;
    model->best[1] = candidate;
    rank_matches(model);
}

/* Position 0 is compared like any other, which is cheaper than a branch. */
INLINE void offer_indexed(match_model *model, const match_index *index, uint32_t at, const uint8_t *next) {
    at = at < index->size ? at : 0;
    uint32_t length = common_suffix(index->text + at, next) & -(uint32_t)(at != 0);
    offer(model, (match){index->text + at, index->text + index->size, length, length, 0}, SHORTEST_MATCH);
}

/* Keep those positions from the anchor on that have `byte` that far `back`. If none would be left, keep all. */
INLINE int narrow(uint64_t *positions, const uint8_t *back, uint8_t byte, instruction_set set) {
    uint64_t kept[ANCHOR_WORDS], any = 0;
    for (int i = 0; i < ANCHOR_WORDS; i++) any |= kept[i] = positions[i] & places_of(back + 64 * i, byte, set);
    if (!any) return 0;
    int count = 0;
    for (int i = 0; i < ANCHOR_WORDS; i++) count += __builtin_popcountll(positions[i] = kept[i]);
    return count;
}

/* After an edit the old text goes on a little past where it broke off, long before a hash could tell. */
INLINE void offer_near_anchor(match_model *model, const uint8_t *next, instruction_set set) {
    const uint8_t *anchor = model->anchor;
    int in_own = model->anchor_end == model->own.text + model->own.size;
    int reach = (int)((in_own ? next : model->anchor_end) - anchor);
    int shortest = next[-1] == '\n' || !next[-1] ? 1 : 3;
    uint64_t positions[ANCHOR_WORDS], any = 0;
    for (int i = 0; i < ANCHOR_WORDS; i++) {
        int count = reach - 64 * i;
        positions[i] = count >= 64 ? ~(uint64_t)0 : ((uint64_t)1 << max_int(count, 0)) - 1;
        for (int back = 1; back <= shortest; back++) positions[i] &= places_of(anchor + 64 * i - back, next[-back], set);
        any |= positions[i];
    }
    if (!any) return;
#pragma GCC unroll 1
    for (int back = shortest + 1; back <= MOST_VERIFIED; back++)
        if (narrow(positions, anchor - back, next[-back], set) <= 1) break;
    const uint8_t *found = NULL;
    for (int i = ANCHOR_WORDS - 1; i >= 0; i--)
        found = positions[i] ? anchor + 64 * i + __builtin_ctzll(positions[i]) : found;
    uint32_t length = common_suffix(found, next);
    offer(model, (match){found, model->anchor_end, length, length + ANCHOR_BONUS, RESUMED}, 1);
}

INLINE void prefetch_entries(const match_model *model, const uint32_t *hashes) {
    for (int span = 0; span < SPANS; span++) {
        __builtin_prefetch(index_entry(&model->own, hashes, span));
        if (model->dictionary.size) __builtin_prefetch(index_entry(&model->dictionary, hashes, span));
    }
}

INLINE void prefetch_candidates(const match_model *model, const uint32_t *hashes) {
    for (int which = 0; which < 1 + (model->dictionary.size != 0); which++) {
        const match_index *index = which ? &model->dictionary : &model->own;
        for (int span = 0; span < SPANS; span++) {
            const uint8_t *candidate = index->text + *index_entry(index, hashes, span);
            __builtin_prefetch(candidate);
            __builtin_prefetch(candidate - MOST_VERIFIED);
        }
    }
}

/* Look for better matches before the byte at `next`, and note this place for later. */
INLINE void seek_matches(match_model *model, const uint8_t *next, const uint32_t *hashes, instruction_set set) {
    if (model->patience) {
        model->patience--;
        if (model->best[0].length < 16) offer_near_anchor(model, next, set);
    }
    for (int span = SPANS - 1; span >= 0; span--) {
        uint32_t *entry = index_entry(&model->own, hashes, span);
        offer_indexed(model, &model->own, *entry, next);
        *entry = (uint32_t)(next - model->own.text);
    }
    for (int span = SPANS - 1; span >= 0 && model->dictionary.size; span--)
        offer_indexed(model, &model->dictionary, *index_entry(&model->dictionary, hashes, span), next);
}

INLINE void advance_matches(match_model *model, unsigned byte) {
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
INLINE unsigned expected_byte(const match *each) { return each->next ? 256u | *each->next : 0; }

/* How far to trust a match, from 0 to 63. */
INLINE int match_class(const match *each) {
    int misses = __builtin_popcount(each->misses & 0xFFFF);
    int record = misses ? 2 + (misses > 2) : (int)(each->misses >> 31);
    return record << 4 | min_int(magnitude(each->length), 15);
}

#endif
