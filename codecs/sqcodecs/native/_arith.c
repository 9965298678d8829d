/* The loops of algorithms/arith.py. */
#include "module.h"

#include "bits.h"
#include "counts.h"

#define MAX_ORDER 2

/* Counts are made as their contexts first occur, so that a small input touches little memory. */
typedef struct {
    uint32_t mask, *ends; /* for each context, where its counts end in `pool`; 0 if it has none */
    sq_buffer pool;
} model;

static const char *start_model(model *m, size_t order) {
    if (order > MAX_ORDER) return "the context order is not from 0 to 2";
    *m = (model){.mask = (1u << 8 * order) - 1};
    m->ends = calloc(m->mask + 1, sizeof *m->ends);
    return m->ends ? NULL : SQ_NO_MEMORY;
}

static const char *end_model(model *m) {
    free(m->ends);
    free(m->pool.data);
    return m->pool.failed ? SQ_NO_MEMORY : NULL;
}

/* NULL when out of memory. */
static inline byte_counts *counts_after(model *m, uint32_t history) {
    uint32_t *end = &m->ends[history & m->mask];
    if (!*end) {
        uint8_t *fresh = sq_extend(&m->pool, sizeof(byte_counts));
        if (!fresh) return NULL;
        memset(fresh, 0, sizeof(byte_counts));
        *end = (uint32_t)m->pool.size;
    }
    return (byte_counts *)(m->pool.data + *end) - 1;
}

/* pack(data, order) */
static const char *pack(sq_input input, const size_t *numbers, sq_buffer *out) {
    model m;
    const char *error = start_model(&m, numbers[0]);
    if (error) return error;
    rc_encoder coder = rc_encoder_start(out);
    uint32_t history = 0;
    for (size_t i = 0; i < input.size; i++) {
        byte_counts *counts = counts_after(&m, history);
        if (!counts) break;
        counts_encode_byte(&coder, counts, input.data[i]);
        history = history << 8 | input.data[i];
    }
    rc_encoder_finish(&coder);
    return end_model(&m);
}

/* unpack(payload, order, size) */
static const char *unpack(sq_input input, const size_t *numbers, sq_buffer *out) {
    model m;
    size_t size = numbers[1];
    uint8_t *data = sq_extend(out, size);
    const char *error = data ? start_model(&m, numbers[0]) : SQ_NO_MEMORY;
    if (error) return error;
    rc_decoder coder = rc_decoder_start(input.data, input.size);
    uint32_t history = 0;
    for (size_t i = 0; i < size && !rc_decoder_overran(&coder); i++) {
        byte_counts *counts = counts_after(&m, history);
        if (!counts) break;
        data[i] = counts_decode_byte(&coder, counts);
        history = history << 8 | data[i];
    }
    error = end_model(&m);
    if (error || rc_decoder_finished(&coder)) return error;
    return rc_decoder_overran(&coder) ? SQ_ENDS_EARLY : SQ_ENDS_LATE;
}

SQ_FUNCTION(pack, 1)
SQ_FUNCTION(unpack, 2)
SQ_MODULE(_arith, SQ_METHOD(pack), SQ_METHOD(unpack))
