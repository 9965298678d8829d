/* The loops of algorithms/lzw.py. */
#include "module.h"

#include "bits.h"

#define CLEAR 256
#define FIRST_FREE 257

static int is_width(size_t width) { return 9 <= width && width <= 16; }

/* A phrase is a shorter phrase's code and one more byte. An empty slot has code 0. */
typedef struct {
    uint32_t key, code;
} slot;

/* pack(data, width) */
static const char *pack(sq_input input, const size_t *numbers, sq_buffer *out) {
    if (!is_width(numbers[0])) return "the code width is not from 9 to 16";
    if (!input.size) return NULL;
    uint32_t capacity = 1u << numbers[0], next_code = FIRST_FREE, phrase = input.data[0];
    unsigned slot_bits = bit_length(input.size < capacity ? input.size : capacity - 1) + 2;
    size_t slot_count = (size_t)1 << slot_bits;
    slot *slots = calloc(slot_count, sizeof *slots);
    if (!slots) return SQ_NO_MEMORY;
    bit_writer writer = {.out = out};
    uint64_t cleared_at = 0, codes = 0, best_yield = 0;
    for (size_t position = 1; position < input.size; position++) {
        uint32_t key = phrase << 8 | input.data[position], at = key * 0x9E3779B1u >> (32 - slot_bits);
        while (slots[at].code && slots[at].key != key) at = (at + 1) & (slot_count - 1);
        if (slots[at].code) {
            phrase = slots[at].code;
            continue;
        }
        bits_write(&writer, phrase, bit_length(next_code - 1));
        phrase = input.data[position];
        codes++;
        if (next_code < capacity) {
            slots[at] = (slot){key, next_code++};
        } else if (codes % (capacity / 16) == 0) {
            uint64_t yield = 256 * (position - cleared_at) / codes;
            if (yield > best_yield) {
                best_yield = yield;
                continue;
            }
            bits_write(&writer, CLEAR, bit_length(next_code - 1));
            memset(slots, 0, slot_count * sizeof *slots);
            next_code = FIRST_FREE;
            cleared_at = position;
            codes = best_yield = 0;
        }
    }
    bits_write(&writer, phrase, bit_length(next_code - 1));
    bits_finish(&writer);
    free(slots);
    return NULL;
}

/* Every phrase has been written before, so the table only says where. */
typedef struct {
    size_t start, length;
} span;

static const char *expand(bit_reader *reader, span *phrases, uint32_t capacity, uint8_t *data, size_t size) {
    uint32_t next_code = FIRST_FREE;
    for (size_t done = 0, length; done < size; done += length) {
        uint32_t code = bits_read(reader, bit_length(next_code - 1));
        if (bits_overran(reader)) return SQ_ENDS_EARLY;
        if (code >= next_code) return "the data holds a code that is not in the table";
        if (code == CLEAR) {
            next_code = FIRST_FREE;
            length = 0;
            continue;
        }
        length = code < CLEAR ? 1 : phrases[code].length;
        if (length > size - done) return SQ_TOO_LONG;
        if (code < CLEAR)
            data[done] = (uint8_t)code;
        else /* byte by byte: the newest phrase ends with the first byte that this copy writes */
            for (size_t i = 0, start = phrases[code].start; i < length; i++) data[done + i] = data[start + i];
        if (next_code < capacity) phrases[next_code++] = (span){done, length + 1};
    }
    return bits_check_end(reader);
}

/* unpack(payload, width, size) */
static const char *unpack(sq_input input, const size_t *numbers, sq_buffer *out) {
    if (!is_width(numbers[0])) return "the code width is not from 9 to 16";
    uint32_t capacity = 1u << numbers[0];
    uint8_t *data = sq_extend(out, numbers[1]);
    span *phrases = data ? malloc(capacity * sizeof *phrases) : NULL;
    if (!phrases) return SQ_NO_MEMORY;
    bit_reader reader = {input.data, input.size, 0};
    const char *error = expand(&reader, phrases, capacity, data, numbers[1]);
    free(phrases);
    return error;
}

SQ_FUNCTION(pack, 1)
SQ_FUNCTION(unpack, 2)
SQ_MODULE(_lzw, SQ_METHOD(pack), SQ_METHOD(unpack))
