/* The loops of algorithms/_golomb.py. */
#include "module.h"

#include "bits.h"

#define BLOCK 256
#define ESCAPE 16
#define MAX_CHANNELS 4

typedef struct {
    unsigned width, channels, order, precision, channel;
    uint32_t mask, last[MAX_CHANNELS], before_last[MAX_CHANNELS];
} predictor;

/* From Python's width, channels, order and precision. Returns 0 if they are out of range. */
static int start_predictor(predictor *p, const size_t *numbers) {
    if (numbers[0] - 1 >= 4 || numbers[1] - 1 >= MAX_CHANNELS || numbers[2] > 2 || numbers[3] > 8) return 0;
    *p = (predictor){.width = numbers[0], .channels = numbers[1], .order = numbers[2], .precision = numbers[3]};
    p->mask = 0xFFFFFFFFu >> (32 - 8 * p->width);
    return 1;
}

static inline uint32_t predict(const predictor *p) {
    return p->order == 1 ? p->last[p->channel] : 2 * p->last[p->channel] - p->before_last[p->channel];
}

static inline void remember(predictor *p, uint32_t sample) {
    p->before_last[p->channel] = p->last[p->channel];
    p->last[p->channel] = sample;
    if (++p->channel == p->channels) p->channel = 0;
}

static inline uint32_t to_residual(predictor *p, uint32_t sample) {
    if (!p->order) return sample;
    uint32_t error = (sample - predict(p)) & p->mask;
    remember(p, sample);
    return (error << 1 ^ -(error >> (8 * p->width - 1))) & p->mask;
}

static inline uint32_t to_sample(predictor *p, uint32_t residual) {
    if (!p->order) return residual;
    uint32_t sample = (predict(p) + (residual >> 1 ^ -(residual & 1))) & p->mask;
    remember(p, sample);
    return sample;
}

static uint64_t fit_divisor(const uint32_t *values, size_t count, unsigned precision) {
    uint64_t total = 0, kept = 0, cutoff = UINT32_MAX;
    for (int pass = 0; pass < 3; pass++) {
        total = kept = 0;
        for (size_t i = 0; i < count; i++) {
            total += values[i] <= cutoff ? values[i] : 0;
            kept += values[i] <= cutoff;
        }
        if (!pass && !total) return 0;
        cutoff = 8 * (total / kept + 1);
    }
    uint64_t divisor = precision ? (693 * total + 847 * kept) / (1000 * kept) : (total + kept / 2) / kept;
    return divisor ? divisor : 1;
}

static uint64_t join_divisor(unsigned length, uint64_t mantissa, unsigned precision) {
    return ((1u << precision) + mantissa) << length >> (precision + 1);
}

static void write_block(bit_writer *writer, const uint32_t *values, size_t count, const predictor *p) {
    uint64_t fitted = fit_divisor(values, count, p->precision);
    unsigned length = bit_length(fitted);
    bits_write(writer, length, 6);
    if (!length) return;
    uint64_t mantissa = (fitted << (p->precision + 1) >> length) - (1u << p->precision);
    bits_write(writer, mantissa, p->precision);
    uint32_t divisor = (uint32_t)join_divisor(length, mantissa, p->precision);
    uint64_t short_codes = ((uint64_t)1 << length) - divisor;
    for (size_t i = 0; i < count; i++) {
        uint32_t quotient = values[i] / divisor, remainder = values[i] % divisor;
        if (quotient >= ESCAPE) {
            bits_write(writer, 0, ESCAPE);
            bits_write(writer, values[i], 8 * p->width);
        } else {
            unsigned is_long = remainder >= short_codes;
            bits_write(writer, 1, quotient + 1);
            bits_write(writer, remainder + (is_long ? short_codes : 0), length - 1 + is_long);
        }
    }
}

/* pack(samples, width, channels, order, precision) */
static const char *pack(sq_input input, const size_t *numbers, sq_buffer *out) {
    predictor p;
    if (!start_predictor(&p, numbers)) return "the sample layout is invalid";
    bit_writer writer = {.out = out};
    const uint8_t *next = input.data;
    for (size_t left = input.size / p.width, count; left; left -= count) {
        uint32_t values[BLOCK];
        count = left < BLOCK ? left : BLOCK;
        for (size_t i = 0; i < count; i++) {
            uint32_t sample = 0;
            for (unsigned byte = 0; byte < p.width; byte++) sample |= (uint32_t)*next++ << 8 * byte;
            values[i] = to_residual(&p, sample);
        }
        write_block(&writer, values, count, &p);
    }
    bits_finish(&writer);
    return NULL;
}

static inline uint64_t read_value(bit_reader *reader, uint64_t divisor, unsigned length, unsigned width) {
    uint64_t bits = bits_peek(reader), short_codes = ((uint64_t)1 << length) - divisor;
    unsigned quotient = 64 - bit_length(bits);
    if (quotient >= ESCAPE) {
        reader->position += ESCAPE;
        return bits_read(reader, 8 * width);
    }
    uint64_t code = bits << (quotient + 1) >> (64 - length);
    unsigned is_long = code >> 1 >= short_codes;
    reader->position += quotient + length + is_long;
    return quotient * divisor + (code >> (1 - is_long)) - (short_codes & -(uint64_t)is_long);
}

/* unpack(payload, width, channels, order, precision, count) */
static const char *unpack(sq_input input, const size_t *numbers, sq_buffer *out) {
    predictor p;
    if (!start_predictor(&p, numbers)) return "the sample layout is invalid";
    bit_reader reader = {input.data, input.size, 0};
    for (size_t left = numbers[4], count; left && !bits_overran(&reader); left -= count) {
        count = left < BLOCK ? left : BLOCK;
        unsigned length = bits_read(&reader, 6);
        if (length > 8 * p.width) return "a divisor is wider than the samples";
        uint64_t divisor = length ? join_divisor(length, bits_read(&reader, p.precision), p.precision) : 0;
        uint8_t *next = sq_extend(out, count * p.width);
        if (!next) return SQ_NO_MEMORY;
        for (size_t i = 0; i < count; i++) {
            uint64_t value = length ? read_value(&reader, divisor, length, p.width) : 0;
            if (value > p.mask) return "a value is wider than the samples";
            uint32_t sample = to_sample(&p, (uint32_t)value);
            for (unsigned byte = 0; byte < p.width; byte++) *next++ = (uint8_t)(sample >> 8 * byte);
        }
    }
    return bits_check_end(&reader);
}

SQ_FUNCTION(pack, 4)
SQ_FUNCTION(unpack, 5)
SQ_MODULE(_golomb, SQ_METHOD(pack), SQ_METHOD(unpack))
