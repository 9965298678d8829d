/* Bits in and out of bytes, the most significant first, as in algorithms/_bits.py. */
#ifndef SQ_BITS_H
#define SQ_BITS_H

#include "buffer.h"

static const char SQ_ENDS_EARLY[] = "the data ends before its last code";
static const char SQ_ENDS_LATE[] = "the data goes on after its last code";
static const char SQ_TOO_LONG[] = "the data outgrows its declared size";

static inline unsigned bit_length(uint64_t number) {
#ifdef __GNUC__
    return number ? 64 - (unsigned)__builtin_clzll(number) : 0;
#else
    unsigned length = 0;
    for (; number; number >>= 1) length++;
    return length;
#endif
}

typedef struct {
    sq_buffer *out;
    uint64_t pending;
    unsigned count; /* of pending bits: under 32 between calls */
} bit_writer;

/* `value` must fit in `width` bits, at most 32. */
static inline void bits_write(bit_writer *writer, uint64_t value, unsigned width) {
    writer->pending = writer->pending << width | value;
    writer->count += width;
    if (writer->count < 32) return;
    writer->count -= 32;
    uint32_t word = (uint32_t)(writer->pending >> writer->count);
    uint8_t *bytes = sq_extend(writer->out, 4);
    for (int i = 0; bytes && i < 4; i++) bytes[i] = (uint8_t)(word >> (24 - 8 * i));
}

static inline void bits_finish(bit_writer *writer) {
    bits_write(writer, 0, -writer->count % 8);
    while (writer->count) sq_put(writer->out, (uint8_t)(writer->pending >> (writer->count -= 8)));
}

typedef struct {
    const uint8_t *data;
    size_t size;
    uint64_t position; /* in bits */
} bit_reader;

/* The next 57 bits or more, at the top of the word. Past the end they are zero: see bits_overran. */
static inline uint64_t bits_peek(const bit_reader *reader) {
    uint64_t start = reader->position / 8, word = 0;
    if (start + 8 <= reader->size) {
        const uint8_t *p = reader->data + start; /* compilers make one load of this */
        word = (uint64_t)p[0] << 56 | (uint64_t)p[1] << 48 | (uint64_t)p[2] << 40 | (uint64_t)p[3] << 32 |
               (uint64_t)p[4] << 24 | (uint64_t)p[5] << 16 | (uint64_t)p[6] << 8 | p[7];
    } else {
        for (uint64_t i = start; i < start + 8; i++) word = word << 8 | (i < reader->size ? reader->data[i] : 0);
    }
    return word << reader->position % 8;
}

/* `width` is from 0 to 32. */
static inline uint32_t bits_read(bit_reader *reader, unsigned width) {
    uint32_t value = (uint32_t)(bits_peek(reader) >> 32 >> (32 - width));
    reader->position += width;
    return value;
}

static inline int bits_overran(const bit_reader *reader) { return reader->position > (uint64_t)reader->size * 8; }

/* After the last code: NULL if only zero padding is left, or else what is wrong. */
static inline const char *bits_check_end(const bit_reader *reader) {
    if (bits_overran(reader)) return SQ_ENDS_EARLY;
    return (reader->position + 7) / 8 < reader->size || bits_peek(reader) ? SQ_ENDS_LATE : NULL;
}

#endif
