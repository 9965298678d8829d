/* What `cm` looks at before each byte, for each kind of data. */
#ifndef SQ_CM_CONTEXTS_H
#define SQ_CM_CONTEXTS_H

#include "cm_buckets.h"

enum { PRIMED_TEXT, TEXT, BINARY, NUMBERS, MODEL_COUNT };

#define PLAIN_KEYS 12         /* those that depend on the preceding bytes alone */
#define KEYS (PLAIN_KEYS + 1) /* the last holds what the matches expect */
#define ORDER_KEYS 6          /* the first ones, whose number of known states selects weights */
#define PRIMED_KEYS 8         /* the first ones, which a dictionary is studied for */
#define NESTING 16
#define STUDY_LEAD 4 /* bytes between asking for a bucket and using it */

/* The part of the state that is small enough to copy for each byte. */
typedef struct {
    uint64_t recent; /* the last eight bytes, the latest lowest */
    uint32_t position;
    uint32_t word, words[2]; /* hashes: the unfinished word or 0, and those before it */
    uint32_t shape;          /* the last four bytes, with each word and each run of spaces as one */
    uint32_t line_start, first_word, previous_first_word, indent, previous_indent, last_of_line;
    uint32_t column, depth;
} context_head;

typedef struct {
    context_head now;
    int model;
    uint32_t stride, row;    /* bytes in a record, and in a row of records */
    uint16_t followers[256]; /* the two bytes that last came after each byte */
    uint8_t line[256];       /* the latest byte in each column */
    uint32_t openers[NESTING];
} context_state;

/* All that following one byte can change. */
typedef struct {
    context_head head;
    uint32_t openers[2];
    uint16_t followers;
    uint8_t above;
} context_mark;

INLINE int is_word_byte(unsigned byte) {
    return ((byte | 32) - 'a' < 26) | (byte - '0' < 10) | (byte >= 128);
}

INLINE void follow_lines(context_state *state, unsigned byte) {
    state->line[state->now.column++ & 255] = (uint8_t)byte;
    if (byte == '\n') {
        if (state->now.line_start) state->now.previous_indent = state->now.indent;
        state->now.last_of_line = state->now.recent & 0xFF;
        state->now.previous_first_word = state->now.first_word;
        state->now.line_start = state->now.first_word = state->now.indent = state->now.column = 0;
    } else if (!state->now.line_start) {
        if (byte == ' ' || byte == '\t')
            state->now.indent++;
        else
            state->now.line_start = byte + 1;
    }
}

INLINE void follow_text(context_state *state, unsigned byte) {
    if (is_word_byte(byte)) {
        if (!state->now.word) state->now.shape = state->now.shape << 8 | 'a';
        state->now.word = combine(state->now.word, byte - 'A' < 26 ? byte | 32 : byte) | 1;
    } else {
        if (state->now.word) {
            if (!state->now.first_word) state->now.first_word = state->now.word;
            state->now.words[1] = state->now.words[0];
            state->now.words[0] = state->now.word;
            state->now.word = 0;
        }
        if (byte != ' ' || (state->now.shape & 0xFF) != ' ') state->now.shape = state->now.shape << 8 | byte;
        if (byte == '(' || byte == '[' || byte == '{')
            state->openers[++state->now.depth % NESTING] = state->now.words[0] << 8 | byte;
        else if (byte == ')' || byte == ']' || byte == '}')
            state->openers[state->now.depth-- % NESTING] = 0;
    }
    follow_lines(state, byte);
}

SHARED void follow_byte(context_state *state, unsigned byte) {
    if (state->model <= TEXT) follow_text(state, byte);
    uint16_t *followers = &state->followers[state->now.recent & 0xFF];
    *followers = (uint16_t)(*followers << 8 | byte);
    state->now.recent = state->now.recent << 8 | byte;
    state->now.position++;
}

INLINE void mark_contexts(const context_state *state, context_mark *mark) {
    mark->head = state->now;
    for (uint32_t i = 0; i < 2; i++) mark->openers[i] = state->openers[(state->now.depth + i) % NESTING];
    mark->followers = state->followers[state->now.recent & 0xFF];
    mark->above = state->line[state->now.column & 255];
}

/* Take back the one byte that was followed since `mark`. */
INLINE void unfollow_byte(context_state *state, const context_mark *mark) {
    state->now = mark->head;
    for (uint32_t i = 0; i < 2; i++) state->openers[(state->now.depth + i) % NESTING] = mark->openers[i];
    state->followers[state->now.recent & 0xFF] = mark->followers;
    state->line[state->now.column & 255] = mark->above;
}

INLINE void text_contexts(const context_state *state, uint32_t *values) {
    uint32_t last4 = (uint32_t)state->now.recent, last = last4 & 0xFF, word = state->now.word ? state->now.word : last;
    uint32_t opener = state->openers[state->now.depth % NESTING];
    values[0] = last;
    values[1] = last4 & 0xFFFF;
    values[2] = last4 & 0xFFFFFF;
    values[3] = last4;
    values[4] = hash(state->now.recent << 16 >> 16);
    values[5] = combine(state->now.word ? word : last4 & 0xFFFF, state->now.words[0]);
    values[6] = state->now.word ? word : combine(state->now.shape, opener & 0xFF);
    values[7] = combine(word, state->now.words[1]);
    if (state->now.line_start) {
        uint32_t first_word = state->now.first_word ? state->now.first_word : state->now.previous_first_word;
        values[8] = combine(word + state->now.line_start, first_word);
        values[9] = combine(word, opener);
    } else {
        values[8] = combine(state->now.indent << 16 ^ state->now.previous_indent << 8 ^ state->now.last_of_line, opener & 0xFF);
        values[9] = combine(state->now.indent - state->now.previous_indent, state->now.previous_first_word);
    }
    values[10] = combine(state->now.shape, state->now.word ? last : 256u + state->followers[last]);
    values[11] = (uint32_t)state->line[state->now.column & 255] << 8 | last;
}

INLINE uint32_t byte_before(const context_state *state, const uint8_t *next, uint32_t distance) {
    return distance <= state->now.position ? *(next - distance) : 0;
}

INLINE void binary_contexts(const context_state *state, const uint8_t *next, uint32_t *values) {
    uint32_t last4 = (uint32_t)state->now.recent, last = last4 & 0xFF, earlier4 = (uint32_t)(state->now.recent >> 32);
    uint32_t above = byte_before(state, next, state->stride), above2 = byte_before(state, next, 2 * state->stride);
    values[0] = last;
    values[1] = last4 & 0xFFFF;
    values[2] = last4 & 0xFFFFFF;
    values[3] = last4;
    values[4] = hash(state->now.recent << 16 >> 16);
    values[5] = combine(combine(last4 & 0xF0C7FFF8, earlier4 & 0xF0F0F0F0), byte_before(state, next, 9) >> 4);
    values[6] = last4 & 0xFFFF00;
    values[7] = combine(last4 & 0xFF0000FF, earlier4 & 0xFF);
    values[8] = hash(state->now.recent >> 16 & 0xFFFFFF);
    values[9] = (uint32_t)state->followers[last] << 8 | last;
    values[10] = (state->now.position % state->stride) << 16 | above << 8 | above2;
    values[11] = (last4 & 0xFF00FF00) | (state->now.position & 3);
}

INLINE uint32_t level(uint32_t number) { return (uint32_t)magnitude(number); }

INLINE void number_contexts(const context_state *state, const uint8_t *next, uint32_t *values) {
    uint32_t stride = state->stride, row = state->row, last4 = (uint32_t)state->now.recent, last = last4 & 0xFF;
    uint32_t left[8], near = 0, far = 0, before_last = last4 >> 8 & 0xFF;
    for (uint32_t i = 0; i < 8; i++) {
        left[i] = byte_before(state, next, (i + 1) * stride);
        far += left[i];
        near += i < 3 ? left[i] : 0;
    }
    uint32_t up = byte_before(state, next, row), up_left = byte_before(state, next, row + stride);
    uint32_t up_right = row > stride ? byte_before(state, next, row - stride) : 0;
    uint32_t last_left = byte_before(state, next, stride + 1), last_up = byte_before(state, next, row + 1);
    values[0] = level(far) << 8 | level(near);
    values[1] = last;
    values[2] = last4 & 0xFFFF;
    values[3] = (left[0] + up - up_left) & 0xFF;
    values[4] = ((up + last - last_up) & 0xFF) << 8 | level(before_last) / 2;
    values[5] = ((left[0] + last - last_left) & 0xFF) << 8 | level(far) / 2;
    values[6] = left[0] << 8 | level(left[1]);
    values[7] = up << 8 | level(up_left + up_right + left[0]) / 2;
    values[8] = last4 & 0xFFFFFF;
    values[9] = last4;
    values[10] = hash(state->now.recent);
    values[11] = ((2 * left[0] - left[1]) & 0xFF) << 8 | (last - last_left + 256) >> 6;
    for (int i = 0; i < PLAIN_KEYS; i++) values[i] += (state->now.position % stride) * 0x01000193u;
}

INLINE uint32_t key_of(int number, uint32_t value) {
    uint32_t mixed = (value + (uint32_t)(number + 1) * 0x3D4D51CBu) * 0x9E3779B1u;
    mixed = (mixed ^ mixed >> 15) * 0x2C9277B5u;
    return mixed ^ mixed >> 16;
}

/* `next` is where the coming byte will lie; `state->now.position` bytes before it can be read. */
SHARED void context_values(const context_state *state, const uint8_t *next, uint32_t *restrict values) {
    if (state->model <= TEXT)
        text_contexts(state, values);
    else if (state->model == BINARY)
        binary_contexts(state, next, values);
    else
        number_contexts(state, next, values);
}

INLINE void plain_keys(const context_state *state, const uint8_t *next, uint32_t *keys) {
    uint32_t values[GROUP] = {0};
    context_values(state, next, values);
    for (int i = 0; i < GROUP; i++) keys[i] = key_of(i, values[i]) & -(uint32_t)(i < PLAIN_KEYS);
}

/* Record bytes in a table without coding them, which is several times quicker. */
INLINE void study(context_state *state, bucket_table table, int key_count, const uint8_t *data, size_t size,
                  instruction_set set) {
    uint32_t pairs[STUDY_LEAD][2 * GROUP];
    for (size_t at = 0; at < size + STUDY_LEAD; at++) {
        uint32_t *keys = pairs[at % STUDY_LEAD], high[GROUP];
        if (at >= STUDY_LEAD) {
            record_byte(table, keys, GROUP, data[at - STUDY_LEAD], set);
            if (2 * key_count > GROUP) record_byte(table, keys + GROUP, 2 * key_count - GROUP, data[at - STUDY_LEAD], set);
        }
        if (at >= size) continue;
        plain_keys(state, data + at, high);
        for (int i = 0; i < GROUP; i++) {
            keys[2 * i] = high[i];
            keys[2 * i + 1] = second_key(high[i], 16u | data[at] >> 4);
        }
        prefetch_buckets(table, keys, GROUP);
        if (2 * key_count > GROUP) prefetch_buckets(table, keys + GROUP, 2 * key_count - GROUP);
        follow_byte(state, data[at]);
    }
}

#endif
