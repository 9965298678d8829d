/* Codes one block with `cm`. Encoding and decoding share every line, so they cannot drift apart. */
#ifndef SQ_CM_CODER_H
#define SQ_CM_CODER_H

#include "cm_contexts.h"
#include "cm_matches.h"
#include "cm_mixer.h"
#include "range.h"

#define RUN_LENGTH 64 /* from this length on, one decision says whether a match goes on */
#define NEGLIGIBLE_ERROR 128

/* Inputs 0 to KEYS - 1 come from the block's own bit histories. */
enum {
    MATCH_INPUTS = KEYS,
    ORDER_0_INPUT = MATCH_INPUTS + 2,
    OWN_INPUTS, /* the dictionary's histories follow */
};

typedef struct {
    parameters *learnt;
    bucket_table own, primed;
    context_state contexts;
    match_model matches;
    uint8_t order_0[256];
    int mixed_bytes;
    int surprise;    /* a moving sum of the recent errors */
    uint32_t breaks; /* long matches that have ended */
    int decoding;
    rc_encoder encoder;
    rc_decoder decoder;
} block_coder;

/* What is known about the byte being coded. */
typedef struct {
    uint32_t keys[KEYS];
    uint8_t *own[KEYS];
    const uint8_t *primed[PRIMED_KEYS];
    unsigned expected[2];
    int trust[2];
    int refuted; /* the best match is known to be wrong */
    int place, rate;
} byte_state;

static inline int code_bit(block_coder *coder, int bit, int probability) {
    if (coder->decoding) return rc_decode_p16(&coder->decoder, (uint32_t)(65536 - probability));
    rc_encode_p16(&coder->encoder, bit, (uint32_t)(65536 - probability));
    return bit;
}

static inline void prefetch_keys(const block_coder *coder, const uint32_t *keys, int primed) {
    for (int i = 0; i < PLAIN_KEYS; i++) {
        prefetch_bucket(coder->own, keys[i]);
        if (primed && i < PRIMED_KEYS) prefetch_bucket(coder->primed, keys[i]);
    }
}

static inline void prepare_low_keys(const block_coder *coder, const uint32_t *keys, unsigned high,
                                    uint32_t *low_keys, int primed) {
    for (int i = 0; i < KEYS; i++) low_keys[i] = second_key(keys[i], high);
    prefetch_keys(coder, low_keys, primed);
    prefetch_bucket(coder->own, low_keys[PLAIN_KEYS]);
}

static inline void open_buckets(block_coder *coder, byte_state *state, const uint32_t *keys, int primed) {
    for (int i = 0; i < KEYS; i++) state->own[i] = claim_bucket(coder->own, keys[i]);
    for (int i = 0; primed && i < PRIMED_KEYS; i++) state->primed[i] = find_bucket(coder->primed, keys[i]);
}

/* 0 if the match has no say in this bit, or else 1 plus the bit that it expects. */
static inline int vote(unsigned expected, unsigned partial, int shift) {
    return (expected >> (shift + 1) == partial) * (int)(1 + (expected >> shift & 1));
}

/* `partial` is the byte's bits so far after a leading one, and `node` the same for its nibble. */
static inline int code_mixed_bit(block_coder *coder, const byte_state *state, unsigned partial, unsigned node,
                                 int shift, int bit, int primed) {
    parameters *learnt = coder->learnt;
    int count = primed ? INPUTS : OWN_INPUTS, own_orders = 0, primed_orders = 0;
    unsigned states[INPUTS];
#pragma GCC unroll 16
    for (int i = 0; i < KEYS; i++) {
        states[i] = state->own[i][node];
        if (i < ORDER_KEYS) own_orders += states[i] != 0;
    }
#pragma GCC unroll 16
    for (int i = 0; i < count - OWN_INPUTS; i++) {
        states[OWN_INPUTS + i] = state->primed[i][node];
        if (i < ORDER_KEYS) primed_orders += states[OWN_INPUTS + i] != 0;
    }
    int first = vote(state->expected[0], partial, shift), second = vote(state->expected[1], partial, shift);
    int first_trust = state->refuted ? 56 + shift : state->trust[0];
    states[MATCH_INPUTS] = (unsigned)((first * 64 + first_trust) * (first != 0));
    states[MATCH_INPUTS + 1] = (unsigned)((second * 64 + state->trust[1]) * (second != 0));
    states[ORDER_0_INPUT] = coder->order_0[partial];
    int32_t inputs[INPUTS];
#pragma GCC unroll 32
    for (int i = 0; i < count; i++) inputs[i] = learnt->maps[i][states[i]] >> 4;

    int strength = state->refuted ? 1 : 2 + (state->trust[0] & 15) + 16 * (state->trust[0] >= 32);
    int rivalry = (second != 0) + (second && second != first);
    uint32_t *rows[SELECTORS] = {
        learnt->weights[BY_PARTIAL_BYTE + partial],
        learnt->weights[BY_LAST_BYTE + (coder->contexts.recent & 0xFF)],
        learnt->weights[BY_MATCHES + (first != 0) * strength * 3 + rivalry],
        learnt->weights[BY_ORDERS + own_orders * 8 + (primed ? primed_orders : shift)],
        learnt->weights[BY_PLACE + state->place * 8 + shift],
    };
    int probability = squash(mix(rows, inputs, count));
    bit = code_bit(coder, bit, probability);

    int error = (bit << 16) - probability;
    coder->surprise += abs(error) - (coder->surprise >> 12);
    if (abs(error) > NEGLIGIBLE_ERROR) {
        train(rows, inputs, count, error * state->rate >> 8);
        int step = (error + 256) >> 9;
#pragma GCC unroll 32
        for (int i = 0; i < count; i++) learnt->maps[i][states[i]] += (int16_t)(step + pull(inputs[i], bit));
    }
#pragma GCC unroll 16
    for (int i = 0; i < KEYS; i++) state->own[i][node] = next_state[bit][states[i]];
    coder->order_0[partial] = next_state[bit][states[ORDER_0_INPUT]];
    return bit;
}

/* The mixer learns fast at first, and slowly from noise, where large steps would only chase chance. */
static inline int learning_rate(const block_coder *coder) {
    int noise = coder->surprise >> 20;
    return (130 + 500 * 4096 / (4096 + coder->mixed_bytes / 2)) * 64 / (64 + noise * noise / 16);
}

/* Where in a word or a record the next byte lies, from 0 to 7. */
static inline int place_of(const context_state *contexts) {
    if (contexts->model > TEXT) return (int)(contexts->position % contexts->stride & 7);
    if (!contexts->line_start) return 0;
    int nested = contexts->openers[contexts->depth % NESTING] != 0;
    return 1 + 3 * nested + (contexts->word ? 1 + is_word_byte(contexts->recent >> 8 & 0xFF) : 0);
}

static inline unsigned code_mixed_byte(block_coder *coder, const uint8_t *next, int refuted, int primed) {
    byte_state state;
    match_model *matches = &coder->matches;
    uint32_t hashes[SPANS];
    span_hashes(next, hashes);
    for (int span = 0; span < SPANS; span++) {
        __builtin_prefetch(index_entry(&matches->own, hashes, span));
        if (matches->dictionary.size) __builtin_prefetch(index_entry(&matches->dictionary, hashes, span));
    }
    plain_keys(&coder->contexts, next, state.keys);
    prefetch_keys(coder, state.keys, primed);
    seek_matches(matches, next, hashes);
    for (int i = 0; i < 2; i++) {
        state.expected[i] = expected_byte(&matches->best[i]);
        state.trust[i] = match_class(&matches->best[i]);
    }
    state.refuted = refuted;
    state.rate = learning_rate(coder);
    coder->mixed_bytes++;
    state.place = place_of(&coder->contexts);
    state.keys[PLAIN_KEYS] = key_of(PLAIN_KEYS, state.expected[0] << 16 | state.expected[1] << 1 | (unsigned)refuted);
    prefetch_bucket(coder->own, state.keys[PLAIN_KEYS]);

    /* The decoder bets on the match, to fetch the buckets of the low bits early. */
    unsigned byte = coder->decoding ? state.expected[0] & 0xFF : *next, partial = 1, node = 1;
    uint32_t low_keys[KEYS];
#pragma GCC unroll 1
    for (int shift = 7; shift >= 0; shift--) {
        if (shift == 3) {
            if (partial != (16 | byte >> 4)) prepare_low_keys(coder, state.keys, partial, low_keys, primed);
            node = 1;
        }
        if (node == 1) open_buckets(coder, &state, shift == 7 ? state.keys : low_keys, primed);
        if (shift == 7) prepare_low_keys(coder, state.keys, 16 | byte >> 4, low_keys, primed);
        unsigned bit = (unsigned)code_mixed_bit(coder, &state, partial, node, shift, byte >> shift & 1, primed);
        partial = partial << 1 | bit;
        node = node << 1 | bit;
    }
    return partial & 0xFF;
}

/* Code whether the best match goes on: one decision, which costs as little as 1/45,000 of a bit. */
static inline int code_run(block_coder *coder, const uint8_t *next) {
    const match *best = &coder->matches.best[0], *rival = &coder->matches.best[1];
    uint64_t recent = coder->contexts.recent, expected = *best->next;
    int rivalry = rival->next ? 64 * (*rival->next == expected) + match_class(rival) : 0;
    const size_t chosen[] = {
        RUN_BIAS + (size_t)min_int(magnitude(coder->contexts.position / (coder->breaks + 1) / 16), 31),
        RUN_BY_LENGTH + (size_t)magnitude(best->length),
        RUN_BY_EXPECTED + expected,
        RUN_BY_LAST + (recent & 0xFF),
        RUN_BY_RIVAL + (size_t)rivalry,
        RUN_BY_SHORT_HASH + (hash((recent & 0xFF) << 8 | expected) >> 20),
        RUN_BY_LONG_HASH + (hash(recent & 0xFFFFFFFF) >> 20),
    };
    uint32_t *terms = coder->learnt->run_terms, sum = 0;
    for (int i = 0; i < 7; i++) sum += terms[chosen[i]];
    int probability = squash((int32_t)sum >> 12);
    int hit = code_bit(coder, !coder->decoding && *next == expected, probability);
    int error = (hit << 16) - probability;
    for (int i = 0; i < 7; i++) terms[chosen[i]] += (uint32_t)(error * (i < 5 ? 2 : 16));
    coder->breaks += !hit;
    return hit;
}

/* Code the bytes from `next` to `end`, which follow the bases. Decoding stops early if its input runs out. */
static inline void code_block(block_coder *coder, uint8_t *next, const uint8_t *end) {
    int primed = coder->contexts.model == PRIMED_TEXT; /* passed as a constant, for a copy of the loop each */
    for (; next < end; next++) {
        const match *best = &coder->matches.best[0];
        int in_run = best->length >= RUN_LENGTH;
        if (in_run && code_run(coder, next)) {
            *next = *best->next;
        } else {
            if (coder->decoding && rc_decoder_overran(&coder->decoder)) return;
            *next = (uint8_t)(primed ? code_mixed_byte(coder, next, in_run, 1) : code_mixed_byte(coder, next, in_run, 0));
        }
        advance_matches(&coder->matches, *next);
        follow_byte(&coder->contexts, *next);
    }
}

#endif
