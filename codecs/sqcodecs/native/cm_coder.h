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

/* `set` is always a constant, and so is `primed` within a nibble. */
typedef struct {
    int decoding, primed;
    instruction_set set;
} variant;

/* What follows from the bytes before a place. It is worked out a byte early, so that memory has time to answer. */
typedef struct {
    uint32_t keys[GROUP], hashes[SPANS];
    const uint8_t *next; /* the place */
    unsigned high;       /* the high bits, after a leading one, for which the low bits' buckets were fetched; or 0 */
} outlook;

typedef struct {
    outlook ahead;
    parameters *learnt;
    bucket_table own, primed;
    context_state contexts;
    context_mark before_bet;
    match_model matches;
    bytes16 order_0[1 + 16]; /* buckets for the high bits, and for the low bits after each value of those */
    int mixed_bytes;
    int surprise;    /* a moving sum of the recent errors */
    uint32_t breaks; /* long matches that have ended */
    rc_encoder encoder;
    rc_decoder decoder;
} block_coder;

/* What is known about the byte being coded. */
typedef struct {
    unsigned expected[2];
    int trust[2];
    int refuted; /* the best match is known to be wrong */
    int last, place, rate;
} byte_state;

/* What is known at each node of the nibble being coded. */
typedef struct {
    bytes16 states[INPUTS];
    bytes16 by_matches, by_orders;
    uint32_t own_ahead[GROUP], primed_ahead[GROUP]; /* the buckets that will be wanted a byte later, as offsets */
} nibble_state;

INLINE int code_bit(block_coder *coder, int bit, int probability, variant how) {
    if (how.decoding) return rc_decode_p16(&coder->decoder, (uint32_t)(65536 - probability));
    rc_encode_p16(&coder->encoder, bit, (uint32_t)(65536 - probability));
    return bit;
}

INLINE void prefetch_keys(const block_coder *coder, const uint32_t *keys, variant how) {
    prefetch_buckets(coder->own, keys, PLAIN_KEYS);
    if (how.primed) prefetch_buckets(coder->primed, keys, PRIMED_KEYS);
}

INLINE void second_keys(const uint32_t *restrict keys, unsigned high, uint32_t *restrict low_keys) {
    for (int i = 0; i < GROUP; i++) low_keys[i] = second_key(keys[i], high);
}

/* The contexts must have followed all bytes before `next`. */
INLINE void look_ahead(block_coder *coder, const uint8_t *next) {
    outlook *ahead = &coder->ahead;
    ahead->next = next;
    ahead->high = 0;
    span_hashes(next, ahead->hashes);
    prefetch_entries(&coder->matches, ahead->hashes);
    plain_keys(&coder->contexts, next, ahead->keys);
}

INLINE void expect_high_bits(block_coder *coder, const uint32_t *keys, unsigned high, variant how) {
    uint32_t low_keys[GROUP];
    second_keys(keys, high, low_keys);
    prefetch_keys(coder, low_keys, how);
}

INLINE bytes16 where(bytes16 bytes) { return (bytes16)(bytes != 0); }

/* `partial` is the byte's bits so far after a leading one, and `top` the place of the nibble's lowest bit. */
INLINE void weigh_nibble(nibble_state *nibble, const byte_state *state, unsigned partial, int top, variant how) {
    const bytes16 shifts = (bytes16){0, 3, 2, 2, 1, 1, 1, 1} + (uint8_t)top;
    bytes16 vote[2], *states = nibble->states;
    for (int i = 0; i < 2; i++) {
        unsigned expected = state->expected[i] >> top;
        vote[i] = votes[expected & 15] & (uint8_t)-(expected >> 4 == partial);
        bytes16 trust = i == 0 && state->refuted ? shifts + 56 : (bytes16){0} + (uint8_t)state->trust[i];
        states[MATCH_INPUTS + i] = ((vote[i] << 6) + trust) & where(vote[i]);
    }
    int strength = state->refuted ? 1 : 2 + (state->trust[0] & 15) + 16 * (state->trust[0] >= 32);
    nibble->by_matches = (where(vote[0]) & (uint8_t)(3 * strength)) - where(vote[1]) -
                         (where(vote[1]) & where(vote[0] ^ vote[1]));
    bytes16 own_orders = {0}, primed_orders = {0};
    for (int i = 0; i < ORDER_KEYS; i++) {
        own_orders -= where(states[i]);
        if (how.primed) primed_orders -= where(states[OWN_INPUTS + i]);
    }
    nibble->by_orders = (own_orders << 3) + (how.primed ? primed_orders : shifts);
}

INLINE int code_mixed_bit(block_coder *coder, const byte_state *state, const nibble_state *nibble, unsigned partial,
                          size_t node, int shift, int bit, variant how) {
    parameters *learnt = coder->learnt;
    int count = how.primed ? INPUTS : OWN_INPUTS;
    const uint8_t *states = (const uint8_t *)nibble->states + node;
    logits8 inputs[INPUTS / 8];
#pragma GCC unroll 4
    for (int i = 0; i < count; i += 8) inputs[i / 8] = look_up(learnt->maps + i, states + i * sizeof(bytes16));
    uint32_t *rows[SELECTORS] = {
        learnt->weights[BY_PARTIAL_BYTE + partial],
        learnt->weights[BY_LAST_BYTE + state->last],
        learnt->weights[BY_MATCHES + ((const uint8_t *)&nibble->by_matches)[node]],
        learnt->weights[BY_ORDERS + ((const uint8_t *)&nibble->by_orders)[node]],
        learnt->weights[BY_PLACE + state->place * 8 + shift],
    };
    int probability = squash(mix(rows, inputs, count, how.set));
    bit = code_bit(coder, bit, probability, how);

    int error = (bit << 16) - probability;
    coder->surprise += abs(error) - (coder->surprise >> 12);
    if (abs(error) > NEGLIGIBLE_ERROR) {
        train(rows, inputs, count, error * state->rate >> 8, how.set);
        int16_t adapted[2 * GROUP];
        adapt(inputs, count, error, bit, adapted, how.set);
        KEEP_IN_MEMORY(adapted);
        __asm__("" : "+r"(states)); /* reading these again is cheaper than keeping them */
#pragma GCC unroll 32
        for (int i = 0; i < count; i++) learnt->maps[i][states[i * sizeof(bytes16)]] = adapted[i];
    }
    return bit;
}

/* A burst of requests to memory would stall the processor, so each bit makes a few. */
INLINE void prefetch_quarter(const block_coder *coder, const nibble_state *nibble, size_t quarter, variant how) {
    for (size_t i = 0; i < PLAIN_KEYS; i += 4) __builtin_prefetch(coder->own.buckets + nibble->own_ahead[quarter + i]);
    for (size_t i = 0; how.primed && i < PRIMED_KEYS; i += 4)
        __builtin_prefetch(coder->primed.buckets + nibble->primed_ahead[quarter + i]);
}

/* Returns `partial` with four more bits. Only the encoder looks at `byte`. */
INLINE unsigned code_bits(block_coder *coder, const byte_state *state, nibble_state *nibble, unsigned partial, int top,
                          unsigned byte, variant how) {
    weigh_nibble(nibble, state, partial, top, how);
    size_t node = 1;
#pragma GCC unroll 1
    for (int shift = top + 3; shift >= top; shift--) {
        prefetch_quarter(coder, nibble, (size_t)(shift - top), how);
        unsigned bit = (unsigned)code_mixed_bit(coder, state, nibble, partial, node, shift, byte >> shift & 1, how);
        partial = partial << 1 | bit;
        node = node << 1 | bit;
    }
    return partial;
}

INLINE unsigned code_nibble(block_coder *coder, const byte_state *state, const uint32_t *keys,
                            const uint32_t *later_keys, unsigned partial, int top, unsigned byte, variant how) {
    nibble_state nibble;
    bucket_group group;
    bytes16 *order_0 = &coder->order_0[top ? 0 : partial - 15];
    nibble.states[ORDER_0_INPUT] = *order_0;
    first_places(coder->own, later_keys, PLAIN_KEYS, nibble.own_ahead);
    claim_buckets(coder->own, keys, KEYS, &group, nibble.states, how.set);
    if (how.primed) {
        first_places(coder->primed, later_keys, PRIMED_KEYS, nibble.primed_ahead);
        find_buckets(coder->primed, keys, PRIMED_KEYS, nibble.states + OWN_INPUTS, how.set);
        partial = code_bits(coder, state, &nibble, partial, top, byte, (variant){how.decoding, 1, how.set});
    } else {
        partial = code_bits(coder, state, &nibble, partial, top, byte, (variant){how.decoding, 0, how.set});
    }
    write_buckets(coder->own, keys, KEYS, &group, nibble.states, partial & 15, partial & 15, how.set);
    record_nibble((uint8_t *)order_0, (const uint8_t *)order_0, partial & 15);
    return partial;
}

/* The mixer learns fast at first, and slowly from noise, where large steps would only chase chance. */
INLINE int learning_rate(const block_coder *coder) {
    int noise = coder->surprise >> 20;
    return (130 + 500 * 4096 / (4096 + coder->mixed_bytes / 2)) * 64 / (64 + noise * noise / 16);
}

/* Where in a word or a record the next byte lies, from 0 to 7. */
INLINE int place_of(const context_state *contexts) {
    if (contexts->model > TEXT) return (int)(contexts->now.position % contexts->stride & 7);
    if (!contexts->now.line_start) return 0;
    int nested = contexts->openers[contexts->now.depth % NESTING] != 0;
    return 1 + 3 * nested + (contexts->now.word ? 1 + is_word_byte(contexts->now.recent >> 8 & 0xFF) : 0);
}

/* The decoder bets that the best match is right, and looks ahead as the encoder does. A lost bet is taken back. */
INLINE void code_mixed_byte(block_coder *coder, uint8_t *next, int refuted, variant how) {
    match_model *matches = &coder->matches;
    outlook *ahead = &coder->ahead;
    if (ahead->next != next) {
        look_ahead(coder, next);
        prefetch_keys(coder, ahead->keys, how);
    }
    seek_matches(matches, next, ahead->hashes, how.set);
    byte_state state = {.refuted = refuted, .rate = learning_rate(coder), .place = place_of(&coder->contexts)};
    state.last = coder->contexts.now.recent & 0xFF;
    for (int i = 0; i < 2; i++) {
        state.expected[i] = expected_byte(&matches->best[i]);
        state.trust[i] = match_class(&matches->best[i]);
    }
    coder->mixed_bytes++;
    uint32_t keys[GROUP];
    uint32_t match_key = key_of(PLAIN_KEYS, state.expected[0] << 16 | state.expected[1] << 1 | (unsigned)refuted);
    prefetch_bucket(coder->own, match_key);
    for (int i = 0; i < GROUP; i++) keys[i] = ahead->keys[i] | (match_key & -(uint32_t)(i == PLAIN_KEYS));

    if (how.decoding) *next = (uint8_t)state.expected[0];
    unsigned bet = 256u | *next;
    match_key = second_key(match_key, bet >> 4);
    prefetch_bucket(coder->own, match_key);
    if (ahead->high != bet >> 4) expect_high_bits(coder, keys, bet >> 4, how);
    if (how.decoding) mark_contexts(&coder->contexts, &coder->before_bet);
    follow_byte(&coder->contexts, bet & 0xFF);
    look_ahead(coder, next + 1);

    uint32_t later_keys[GROUP];
    memcpy(later_keys, ahead->keys, sizeof later_keys);
    unsigned byte = 1;
#pragma GCC unroll 1
    for (int top = 4; top >= 0; top -= 4) {
        KEEP_IN_MEMORY(keys);
        byte = code_nibble(coder, &state, keys, later_keys, byte, top, bet, how);
        if (!top) break;
        for (int i = 0; i < GROUP; i++) keys[i] = second_key(keys[i], byte);
        if (byte != bet >> 4) continue;
        const uint8_t *sequel = how.decoding && matches->best[0].next ? matches->best[0].next : next;
        ahead->high = 16u | sequel[1] >> 4;
        second_keys(ahead->keys, ahead->high, later_keys);
        prefetch_candidates(matches, ahead->hashes);
    }
    if (how.decoding && byte != bet) {
        *next = (uint8_t)byte;
        unfollow_byte(&coder->contexts, &coder->before_bet);
        follow_byte(&coder->contexts, byte & 0xFF);
        ahead->next = NULL;
    }
}

/* Code whether the best match goes on: one decision, which costs as little as 1/45,000 of a bit. */
INLINE int code_run(block_coder *coder, const uint8_t *next, variant how) {
    const match *best = &coder->matches.best[0], *rival = &coder->matches.best[1];
    uint64_t recent = coder->contexts.now.recent, expected = *best->next;
    int rivalry = rival->next ? 64 * (*rival->next == expected) + match_class(rival) : 0;
    const size_t chosen[] = {
        RUN_BIAS + (size_t)min_int(magnitude(coder->contexts.now.position / (coder->breaks + 1) / 16), 31),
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
    int hit = code_bit(coder, !how.decoding && *next == expected, probability, how);
    int error = (hit << 16) - probability;
    for (int i = 0; i < 7; i++) terms[chosen[i]] += (uint32_t)(error * (i < 5 ? 2 : 16));
    coder->breaks += !hit;
    return hit;
}

/* Code the bytes from `next` to `end`, which follow the bases. Decoding stops early if its input runs out. */
INLINE void code_block(block_coder *coder, uint8_t *next, const uint8_t *end, variant how) {
    for (; next < end; next++) {
        const match *best = &coder->matches.best[0];
        int in_run = best->length >= RUN_LENGTH;
        if (in_run && code_run(coder, next, how)) {
            if (how.decoding) *next = *best->next;
            follow_byte(&coder->contexts, *next);
        } else {
            if (how.decoding && rc_decoder_overran(&coder->decoder)) return;
            code_mixed_byte(coder, next, in_run, how);
        }
        advance_matches(&coder->matches, *next);
    }
}

#endif
