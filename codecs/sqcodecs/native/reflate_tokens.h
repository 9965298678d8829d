/* Predicts each token, and notes where the stream has another. containers/deflate/tokens.py is its twin. */
#ifndef SQ_REFLATE_TOKENS_H
#define SQ_REFLATE_TOKENS_H

#include "reflate_matcher.h"
#include "reflate_notes.h"

#define CALM 256 /* after so many hits, one tally serves all tokens */
#define TOO_FAR 4096
#define LENGTH_CLASSES 6

typedef struct {
    matcher matcher;
    unsigned shortest;
    uint32_t at, hits, misses;
    token ahead; /* the match at `at`, if looking ahead has found it */
    tally calm, missed[LENGTH_CLASSES][4][4][2], literal[LENGTH_CLASSES][2], odd;
    tally resized[LENGTH_CLASSES][2], longer[LENGTH_CLASSES], unlisted[3][2];
    number_tallies growth[2], shrinkage[LENGTH_CLASSES], hops[3], distance[2];
} predictor;

static int start_predictor(predictor *p, const segment *s, settings chosen) {
    *p = (predictor){.shortest = chosen.shortest, .at = s->start, .hits = CALM};
    return start_matcher(&p->matcher, s, chosen);
}

static inline int is_worthwhile(const predictor *p, token match) {
    if (match.length < p->shortest) return 0;
    return !(match.length == 3 && match.distance > TOO_FAR && p->matcher.effort.lazy && p->matcher.like_zlib);
}

static inline unsigned length_class(token found) {
    return found.length < 6 ? MAX(found.length, 2) - 2 : 4 + (found.length >= 12);
}

/* The token where it is not the one predicted. Its length is 0 if the notes make no sense. */
static token note_correction(predictor *p, notes *n, token actual, token found, int expected_match, bucket among) {
    matcher *m = &p->matcher;
    unsigned class = length_class(found), base = MAX(found.length, 2);
    if (expected_match && note_bit(n, &p->literal[class][found.distance > 1024], !actual.distance))
        return (token){.length = 1};

    int32_t length = base;
    unsigned change = 0; /* 1 for shorter, 2 for longer */
    if (!class || note_bit(n, &p->resized[class][expected_match], actual.length != base))
        change = 1 + (class < 2 || note_bit(n, &p->longer[class], actual.length > base));
    if (change == 1) length -= 1 + note_number(n, &p->shrinkage[class], base - actual.length - 1);
    if (change == 2) length += 1 + note_number(n, &p->growth[class > 0], actual.length - base - 1);
    if (length < 3 || length > (int32_t)MIN(LONGEST, m->end - p->at)) return (token){0};

    uint32_t hops = 0, distance = n->reading ? 0 : actual.distance;
    uint32_t looked = n->reading ? 0 : walk(m, p->at, among, length, &hops, &distance);
    if (note_flag(n, &p->unlisted[change][length == 3], !looked)) {
        distance = 1 + note_number(n, &p->distance[length == 3], distance - 1);
        if (distance > MIN(WINDOW, p->at)) return (token){0};
    } else {
        hops = note_number(n, &p->hops[change ? change : expected_match ? 0 : 1], hops);
        if (n->reading && !(looked = walk(m, p->at, among, length, &hops, &distance))) return (token){0};
        m->credit -= looked;
    }
    return (token){.length = length, .distance = distance};
}

/* Note the next token, and step over it. Its length is 0 if the notes make no sense. */
static inline token note_token(predictor *p, notes *n, token actual) {
    matcher *m = &p->matcher;
    uint32_t at = p->at;
    bucket among = candidates(m, at);
    token found = p->ahead.distance ? p->ahead : search(m, at, among, 2), next = {.length = 1}, result = found;
    index_positions(m, at, at + 1);
    unsigned doubt = 0; /* why a match that was found is not expected */
    if (!is_worthwhile(p, found)) {
        doubt = 3;
    } else if (found.length < m->effort.lazy) {
        next = search(m, at + 1, candidates(m, at + 1), found.length);
        if (next.distance) doubt = MIN(next.length - found.length, 2);
    }
    if (doubt) result = (token){.length = 1};

    tally *missed = &p->calm;
    if (p->hits < CALM) {
        unsigned far = (found.distance > 128) + (found.distance > 1024) + (found.distance > TOO_FAR);
        missed = &p->missed[length_class(found)][far][doubt][p->hits == 0];
    }
    if (note_flag(n, missed, actual.length != result.length || actual.distance != result.distance)) {
        result = note_correction(p, n, actual, found, !doubt, among);
        p->hits = 0;
        p->misses++;
    } else {
        p->hits++;
    }
    if (result.length == LONGEST) result.odd = note_flag(n, &p->odd, actual.odd);

    p->ahead = result.distance ? (token){0} : next;
    if (result.length <= m->effort.indexed) index_positions(m, at + 1, at + result.length);
    m->credit += CREDIT_PER_BYTE * result.length;
    p->at += result.length;
    return result;
}

static void skip_stored(predictor *p, uint32_t size) {
    index_positions(&p->matcher, p->at, p->at + size);
    p->at += size;
    p->ahead = (token){0};
}

#endif
