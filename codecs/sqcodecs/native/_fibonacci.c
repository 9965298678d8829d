/* The loops over 4-byte words of algorithms/fibonacci.py. */
#include "module.h"

#include "bits.h"

#define DIGITS 46 /* enough for 2^32, the largest word plus one */

static void fill_weights(uint64_t weights[DIGITS + 1]) {
    weights[0] = 1;
    weights[1] = 2;
    for (int i = 2; i <= DIGITS; i++) weights[i] = weights[i - 1] + weights[i - 2];
}

static uint64_t number_at(const uint8_t *p) {
    return 1 + (uint64_t)(p[0] | p[1] << 8 | p[2] << 16 | (uint32_t)p[3] << 24);
}

static unsigned count_digits(uint64_t number, const uint64_t *weights) {
    unsigned digits = (bit_length(number) - 1) * 23 / 16; /* a bit is worth just over 23/16 digits */
    while (weights[digits] <= number) digits++;
    return digits;
}

/* pack_words(words, limit): empty unless the result is shorter than `limit` bytes */
static const char *pack_words(sq_input input, const size_t *numbers, sq_buffer *out) {
    uint64_t weights[DIGITS + 1], bits = 0;
    fill_weights(weights);
    for (size_t i = 0; i + 4 <= input.size; i += 4) {
        bits += count_digits(number_at(input.data + i), weights) + 1;
        if ((bits + 7) / 8 >= numbers[0]) return NULL;
    }
    bit_writer writer = {.out = out};
    for (size_t i = 0; i + 4 <= input.size; i += 4) {
        uint64_t number = number_at(input.data + i), code = 1;
        unsigned digits = count_digits(number, weights);
        for (unsigned digit = digits; digit--;) {
            uint64_t used = weights[digit] <= number;
            number -= weights[digit] & -used;
            code |= used << (digits - digit);
        }
        unsigned low = digits < 32 ? digits + 1 : 32;
        bits_write(&writer, code >> 32, digits + 1 - low);
        bits_write(&writer, (uint32_t)code, low);
    }
    bits_finish(&writer);
    return NULL;
}

/* unpack_words(payload, count) */
static const char *unpack_words(sq_input input, const size_t *numbers, sq_buffer *out) {
    size_t count = numbers[0];
    if (count / 4 > input.size) return SQ_ENDS_EARLY;
    uint8_t *data = sq_extend(out, 4 * count);
    if (!data) return SQ_NO_MEMORY;
    uint64_t weights[DIGITS + 1];
    fill_weights(weights);
    bit_reader reader = {input.data, input.size, 0};
    for (size_t i = 0; i < count; i++) {
        uint64_t bits = bits_peek(&reader), number = 0;
        unsigned digits = 65 - bit_length(bits & bits << 1); /* up to the first of two ones in a row */
        if (digits > DIGITS) return "a Fibonacci code is cut short or too large";
        for (unsigned digit = 0; digit < digits; digit++, bits <<= 1) number += weights[digit] & -(bits >> 63);
        if (--number >> 32) return "a Fibonacci code is too large";
        for (int byte = 0; byte < 4; byte++) *data++ = (uint8_t)(number >> 8 * byte);
        reader.position += digits + 1;
    }
    return bits_check_end(&reader);
}

SQ_FUNCTION(pack_words, 1)
SQ_FUNCTION(unpack_words, 1)
SQ_MODULE(_fibonacci, SQ_METHOD(pack_words), SQ_METHOD(unpack_words))
