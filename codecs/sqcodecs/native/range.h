/* A binary range coder in radix 256. Stored data depends on every byte that it writes.
 *
 * The decoder reads four bytes into `fraction`, with `range` at 0xFFFFFFFF. A bit is 0 if fraction < split.
 * After each bit, while range < 2^24, both are multiplied by 256 and the next byte (0 past the end) is added to
 * `fraction`. The encoder ends with a single byte, so the decoder reads exactly three past the end.
 * algorithms/_range.py is the same coder in Python.
 */
#ifndef SQ_RANGE_H
#define SQ_RANGE_H

#include "buffer.h"

#define RC_THRESHOLD (1u << 24)
#define RC_PADDING 3

typedef struct {
    sq_buffer *out;
    uint64_t low; /* the 32 bits not yet written, and above them a carry into those that were */
    uint32_t range;
} rc_encoder;

typedef struct {
    const uint8_t *data;
    size_t size, position;
    uint32_t fraction, range;
} rc_decoder;

/* Needs 0 < p0 < total <= 2^24, which leaves room for both bits. */
static inline uint32_t rc_split_counts(uint32_t range, uint32_t p0, uint32_t total) {
    return (uint32_t)((uint64_t)range * p0 / total);
}

/* p0 is the probability of a ZERO bit in 65536ths, from 1 to 65535. */
static inline uint32_t rc_split_p16(uint32_t range, uint32_t p0) {
    return (uint32_t)((uint64_t)range * p0 >> 16);
}

/* The code is appended to whatever `out` holds. */
static inline rc_encoder rc_encoder_start(sq_buffer *out) { return (rc_encoder){out, 0, 0xFFFFFFFFu}; }

static inline void rc_shift(rc_encoder *coder) {
    sq_buffer *out = coder->out;
    if (coder->low >> 32) /* the code stays below 1, so a carry never passes its first byte */
        for (size_t i = out->size; i > 0 && ++out->data[i - 1] == 0; i--) {}
    sq_put(out, (uint8_t)(coder->low >> 24));
    coder->low = (coder->low & 0xFFFFFF) << 8;
}

static inline void rc_encode_split(rc_encoder *coder, int bit, uint32_t split) {
    uint32_t if_one = -(uint32_t)(bit != 0); /* no predictor could guess a branch here */
    coder->low += split & if_one;
    coder->range = split + ((coder->range - 2 * split) & if_one);
    for (; coder->range < RC_THRESHOLD; coder->range <<= 8) rc_shift(coder);
}

static inline void rc_encode_counts(rc_encoder *coder, int bit, uint32_t p0, uint32_t total) {
    rc_encode_split(coder, bit, rc_split_counts(coder->range, p0, total));
}

static inline void rc_encode_p16(rc_encoder *coder, int bit, uint32_t p0) {
    rc_encode_split(coder, bit, rc_split_p16(coder->range, p0));
}

/* The range spans at least 2^24, so it holds a value whose last three bytes are zero. */
static inline void rc_encoder_finish(rc_encoder *coder) {
    coder->low += RC_THRESHOLD - 1;
    rc_shift(coder);
}

static inline void rc_read(rc_decoder *coder) {
    coder->fraction = coder->fraction << 8 | (coder->position < coder->size ? coder->data[coder->position] : 0);
    coder->position++;
}

static inline rc_decoder rc_decoder_start(const uint8_t *data, size_t size) {
    rc_decoder coder = {data, size, 0, 0, 0xFFFFFFFFu};
    for (int i = 0; i < 4; i++) rc_read(&coder);
    return coder;
}

static inline int rc_decode_split(rc_decoder *coder, uint32_t split) {
    int bit = coder->fraction >= split;
    uint32_t if_one = -(uint32_t)bit;
    coder->fraction -= split & if_one;
    coder->range = split + ((coder->range - 2 * split) & if_one);
    for (; coder->range < RC_THRESHOLD; coder->range <<= 8) rc_read(coder);
    return bit;
}

static inline int rc_decode_counts(rc_decoder *coder, uint32_t p0, uint32_t total) {
    return rc_decode_split(coder, rc_split_counts(coder->range, p0, total));
}

static inline int rc_decode_p16(rc_decoder *coder, uint32_t p0) {
    return rc_decode_split(coder, rc_split_p16(coder->range, p0));
}

/* True once the input has proved too short. Ask now and then, to give up early. */
static inline int rc_decoder_overran(const rc_decoder *coder) {
    return coder->position > coder->size + RC_PADDING;
}

/* After the last bit: true if the input was exactly as long as the encoder would have made it. */
static inline int rc_decoder_finished(const rc_decoder *coder) {
    return coder->position == coder->size + RC_PADDING;
}

#endif
