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

/* hash_table(keys, slots): as msgfmt builds it, from keys that each end with a NUL */
static const char *hash_table(sq_input input, const size_t *numbers, sq_buffer *out) {
    size_t slots = numbers[0];
    if (slots < 3 || slots > 1 << 24) return "a hash table has no valid size";
    uint8_t *table = sq_extend(out, 4 * slots);
    if (!table) return SQ_NO_MEMORY;
    memset(table, 0, 4 * slots);
    uint32_t code = 0, number = 1;
    for (size_t at = 0; at < input.size; at++) {
        if (input.data[at]) {
            code = (code << 4) + input.data[at];
            code = (code ^ (code >> 24 & 0xF0)) & 0xFFFFFFF;
            continue;
        }
        for (size_t probe = 0; probe < 64; probe++) {
            uint8_t *slot = table + (code + probe * (1 + code % (slots - 2))) % slots * 4;
            if (load(slot, 4)) continue;
            store(slot, 4, number);
            break;
        }
        code = 0;
        number++;
    }
    return NULL;
}

SQ_FUNCTION(hash_table, 1)
SQ_FUNCTION(x86, 2)
SQ_FUNCTION(arm64, 2)
SQ_FUNCTION(differences, 4)
SQ_MODULE(_filters, SQ_METHOD(x86), SQ_METHOD(arm64), SQ_METHOD(differences), SQ_METHOD(hash_table))
