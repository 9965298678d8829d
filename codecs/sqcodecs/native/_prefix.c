/* The loops of algorithms/_prefix.py.
 *
 * A code table is 256 entries of three bytes, one for each byte value: the code's length (0 where there is
 * none), then the code, high byte first. It comes at the front of the input.
 */
#include "module.h"

#include "bits.h"

#define TABLE_SIZE (256 * 3)
#define MAX_LENGTH 15

static unsigned length_of(const uint8_t *table, unsigned byte) { return table[3 * byte]; }
static unsigned code_of(const uint8_t *table, unsigned byte) { return table[3 * byte + 1] << 8 | table[3 * byte + 2]; }

/* The longest code's length; 0 if the table is not one. */
static unsigned longest_code(sq_input input) {
    unsigned longest = 0;
    if (input.size < TABLE_SIZE) return 0;
    for (unsigned byte = 0; byte < 256; byte++) {
        unsigned length = length_of(input.data, byte);
        if (length > MAX_LENGTH || code_of(input.data, byte) >> length) return 0;
        if (length > longest) longest = length;
    }
    return longest;
}

/* count(data) -> 256 native 64-bit integers */
static const char *count(sq_input input, const size_t *numbers, sq_buffer *out) {
    (void)numbers;
    uint64_t counts[4][256] = {{0}}; /* four tallies, so that a run does not wait on one counter */
    for (size_t i = 0; i < input.size; i++) counts[i % 4][input.data[i]]++;
    for (int byte = 0; byte < 256; byte++) counts[0][byte] += counts[1][byte] + counts[2][byte] + counts[3][byte];
    if (sq_extend(out, sizeof counts[0])) memcpy(out->data, counts[0], sizeof counts[0]);
    return NULL;
}

/* pack(table + data) */
static const char *pack(sq_input input, const size_t *numbers, sq_buffer *out) {
    (void)numbers;
    if (!longest_code(input)) return "the code table is invalid";
    bit_writer writer = {.out = out};
    for (size_t i = TABLE_SIZE; i < input.size; i++)
        bits_write(&writer, code_of(input.data, input.data[i]), length_of(input.data, input.data[i]));
    bits_finish(&writer);
    return NULL;
}

/* unpack(table + payload, size) */
static const char *unpack(sq_input input, const size_t *numbers, sq_buffer *out) {
    size_t size = numbers[0];
    unsigned longest = longest_code(input);
    if (!longest) return "the code table is invalid";
    bit_reader reader = {input.data + TABLE_SIZE, input.size - TABLE_SIZE, 0};
    if (size / 8 > reader.size) return SQ_ENDS_EARLY;
    uint8_t *data = sq_extend(out, size);
    uint16_t *lookup = data ? calloc((size_t)1 << longest, sizeof *lookup) : NULL; /* next bits -> byte, length */
    if (!lookup) return SQ_NO_MEMORY;
    for (unsigned byte = 0; byte < 256; byte++) {
        unsigned length = length_of(input.data, byte), spare = longest - length;
        for (unsigned rest = 0; length && rest < 1u << spare; rest++)
            lookup[code_of(input.data, byte) << spare | rest] = (uint16_t)(byte << 8 | length);
    }
    size_t done = 0;
    for (; done < size; done++) {
        unsigned entry = lookup[bits_peek(&reader) >> (64 - longest)];
        if (!entry) break;
        data[done] = (uint8_t)(entry >> 8);
        reader.position += entry & 255;
    }
    free(lookup);
    return done < size ? "the data holds a code that stands for no byte" : bits_check_end(&reader);
}

SQ_FUNCTION(count, 0)
SQ_FUNCTION(pack, 0)
SQ_FUNCTION(unpack, 1)
SQ_MODULE(_prefix, SQ_METHOD(count), SQ_METHOD(pack), SQ_METHOD(unpack))
