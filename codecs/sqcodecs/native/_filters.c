/* The loops of the filters. Their Python versions in filters/ give the same bytes. */
#include "module.h"

static inline uint64_t load(const uint8_t *at, size_t width) {
    uint64_t number = 0;
    for (size_t i = 0; i < width; i++) number |= (uint64_t)at[i] << 8 * i;
    return number;
}

static inline void store(uint8_t *at, size_t width, uint64_t number) {
    for (size_t i = 0; i < width; i++) at[i] = (uint8_t)(number >> 8 * i);
}

static uint8_t *copy_of(sq_input input, sq_buffer *out) {
    uint8_t *data = sq_extend(out, input.size);
    if (data) memcpy(data, input.data, input.size);
    return data;
}

static inline uint32_t reverse_24(uint32_t number) {
    return (number & 0xFF) << 16 | (number & 0xFF00) | (number >> 16 & 0xFF);
}

static const uint8_t TAKES_MODRM[256] = {
    [0x10] = 1, [0x11] = 1, [0x28] = 1, [0x2E] = 1, [0x2F] = 1, [0x39] = 1, [0x3B] = 1,
    [0x54] = 1, [0x57] = 1, [0x58] = 1, [0x59] = 1, [0x5C] = 1, [0x5E] = 1, [0x6F] = 1,
    [0x7E] = 1, [0x89] = 1, [0x8B] = 1, [0x8D] = 1, [0xFF] = 1,
};

/* x86(data, origin, forward) */
static const char *x86(sq_input input, const size_t *numbers, sq_buffer *out) {
    uint8_t *data = copy_of(input, out);
    if (!data) return SQ_NO_MEMORY;
    for (size_t at = 0; at + 5 <= input.size;) {
        uint8_t opcode = data[at++];
        if (TAKES_MODRM[opcode] & ((data[at] & 0xC7) == 5)) {
            if (++at + 4 > input.size) break;
        } else if (opcode != 0xE8) {
            continue;
        }
        uint8_t top = data[at + 3];
        if (top != 0 && top != 0xFF) {
            at += 3;
            continue;
        }
        uint32_t here = (uint32_t)(numbers[0] + at + 4), low = (uint32_t)load(data + at, 3);
        uint32_t sign = (uint32_t)top << 24;
        uint32_t address = numbers[1] ? (sign | low) + here : (sign | reverse_24(low)) - here;
        store(data + at, 3, numbers[1] ? reverse_24(address) : address);
        data[at + 3] = address >> 24 & 1 ? 0xFF : 0;
        at += 4;
    }
    return NULL;
}

/* arm64(data, origin, forward) */
static const char *arm64(sq_input input, const size_t *numbers, sq_buffer *out) {
    uint8_t *data = copy_of(input, out);
    if (!data) return SQ_NO_MEMORY;
    uint32_t sign = numbers[1] ? 1 : UINT32_MAX;
    for (size_t at = 0; at + 4 <= input.size; at += 4) {
        uint32_t word = (uint32_t)load(data + at, 4);
        uint64_t here = (uint64_t)numbers[0] + at;
        if (word >> 26 == 0x25) {
            store(data + at, 4, 0x94000000 | ((word + sign * (uint32_t)(here >> 2)) & 0x3FFFFFF));
        } else if ((word & 0x9F000000) == 0x90000000) {
            uint32_t page = ((word >> 3 & 0x1FFFFC) | (word >> 29 & 3)) + sign * (uint32_t)(here >> 12);
            store(data + at, 4, (word & 0x9F00001F) | (page & 3) << 29 | (page & 0x1FFFFC) << 3);
        }
    }
    return NULL;
}

static inline void difference_column(uint8_t *data, size_t size, size_t start, size_t stride, size_t width,
                                     size_t order, size_t forward) {
    uint64_t last = 0, before_last = 0;
    for (size_t at = start; at + width <= size; at += stride) {
        uint64_t predicted = order == 1 ? last : 2 * last - before_last, number = load(data + at, width);
        before_last = last;
        if (forward) {
            uint64_t error = number - predicted;
            last = number;
            store(data + at, width, error << 1 ^ -(error >> (8 * width - 1) & 1));
        } else {
            last = predicted + (number >> 1 ^ -(number & 1));
            store(data + at, width, last);
        }
    }
}

/* differences(data, stride, width, order, forward) */
static const char *differences(sq_input input, const size_t *numbers, sq_buffer *out) {
    size_t stride = numbers[0], width = numbers[1], order = numbers[2], forward = numbers[3];
    if (width < 1 || width > 8 || stride < width || stride > 255) return "a sample or a row has no valid size";
    uint8_t *data = copy_of(input, out);
    if (!data) return SQ_NO_MEMORY;
    for (size_t column = 0; column < stride; column += width) {
        /* A constant width lets the compiler move whole samples. */
        if (width == 1) difference_column(data, input.size, column, stride, 1, order, forward);
        else if (width == 2) difference_column(data, input.size, column, stride, 2, order, forward);
        else if (width == 4) difference_column(data, input.size, column, stride, 4, order, forward);
        else difference_column(data, input.size, column, stride, width, order, forward);
    }
    return NULL;
}

#define CATALOGUE_HEADER 28

/* XOR a catalogue's hash table with the one that msgfmt builds. `keys` each end with a NUL, and count up to a 1. */
static const char *toggle_hash_table(uint8_t *table, size_t slots, const uint8_t *keys, size_t entries) {
    if (slots <= entries || slots <= 2 || slots > 1 << 20) return NULL;
    uint32_t *expected = calloc(slots, sizeof *expected), count = (uint32_t)slots;
    if (!expected) return SQ_NO_MEMORY;
    for (uint32_t number = 1; number <= entries; number++) {
        uint32_t code = 0;
        for (; *keys > 1; keys++) {
            code = (code << 4) + *keys;
            code = (code ^ (code >> 24 & 0xF0)) & 0xFFFFFFF;
        }
        keys += strlen((const char *)keys) + 1;
        uint32_t slot = code % count, step = 1 + code % (count - 2);
        for (int probe = 1; probe < 64 && expected[slot]; probe++) slot = (slot + step) % count;
        if (!expected[slot]) expected[slot] = number;
    }
    for (size_t slot = 0; slot < slots; slot++) store(table + 4 * slot, 4, load(table + 4 * slot, 4) ^ expected[slot]);
    free(expected);
    return NULL;
}

/* Where a catalogue's strings start; 0 unless that is inside it. */
static size_t strings_start(sq_input input, size_t entries, size_t slots) {
    if (entries > input.size / 16 || slots > input.size / 4 || input.size > UINT32_MAX) return 0;
    size_t start = CATALOGUE_HEADER + 16 * entries + 4 * slots;
    return start < input.size ? start : 0;
}

static void replace(uint8_t *at, const uint8_t *end, uint8_t old, uint8_t new) {
    while ((at = memchr(at, old, (size_t)(end - at)))) *at++ = new;
}

/* strip_catalogue(data, entries, slots): empty if it is not in the usual layout */
static const char *strip_catalogue(sq_input input, const size_t *numbers, sq_buffer *out) {
    size_t entries = numbers[0], slots = numbers[1], start = strings_start(input, entries, slots), at = start;
    if (!start || memchr(input.data + start, 1, input.size - start)) return NULL;
    uint8_t *data = copy_of(input, out), *row;
    if (!data) return SQ_NO_MEMORY;
    out->size = 0;
    for (row = data + CATALOGUE_HEADER; row < data + start - 4 * slots; row += 8) {
        size_t length = load(row, 4);
        if (load(row + 4, 4) != at || length >= input.size - at || data[at + length]) return NULL;
        replace(data + at, data + at + length, 0, 1);
        store(row, 8, 0);
        at += length + 1;
    }
    if (at != input.size) return NULL;
    out->size = input.size;
    return toggle_hash_table(row, slots, data + start, entries);
}

/* restore_catalogue(data, entries, slots): empty if it is not a stripped one */
static const char *restore_catalogue(sq_input input, const size_t *numbers, sq_buffer *out) {
    size_t entries = numbers[0], slots = numbers[1], start = strings_start(input, entries, slots), at = start;
    if (!start) return NULL;
    uint8_t *data = copy_of(input, out), *row;
    if (!data) return SQ_NO_MEMORY;
    out->size = 0;
    for (row = data + CATALOGUE_HEADER; row < data + start - 4 * slots; row += 8) {
        const uint8_t *end = memchr(data + at, 0, input.size - at);
        if (!end || load(row, 8)) return NULL;
        size_t length = (size_t)(end - data) - at;
        store(row, 8, length | (uint64_t)at << 32);
        at += length + 1;
    }
    if (at != input.size) return NULL;
    out->size = input.size;
    const char *error = toggle_hash_table(row, slots, data + start, entries);
    replace(data + start, data + at, 1, 0);
    return error;
}

SQ_FUNCTION(strip_catalogue, 2)
SQ_FUNCTION(restore_catalogue, 2)
SQ_FUNCTION(x86, 2)
SQ_FUNCTION(arm64, 2)
SQ_FUNCTION(differences, 4)
SQ_MODULE(_filters, SQ_METHOD(x86), SQ_METHOD(arm64), SQ_METHOD(differences), SQ_METHOD(strip_catalogue),
          SQ_METHOD(restore_catalogue))
