/* A growing byte buffer that needs no Python, so that loops can fill it without the GIL. */
#ifndef SQ_BUFFER_H
#define SQ_BUFFER_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Start from {0}; free(data) when done. A failed allocation drops the write and sets `failed` for good, so a
 * loop need not check each byte. */
typedef struct {
    uint8_t *data;
    size_t size, capacity;
    int failed;
} sq_buffer;

/* Make room for `extra` bytes after `size`. Returns 0 when out of memory. */
static inline int sq_reserve(sq_buffer *buffer, size_t extra) {
    if (buffer->data && buffer->capacity - buffer->size >= extra) return 1;
    /* The first allocation is exact, so that a sanitizer sees a decoder write one byte too many. */
    size_t capacity = buffer->size + buffer->size / 2 + (extra ? extra : 1);
    uint8_t *data = buffer->failed || capacity < extra ? NULL : realloc(buffer->data, capacity);
    if (!data) {
        buffer->failed = 1;
        return 0;
    }
    buffer->data = data;
    buffer->capacity = capacity;
    return 1;
}

/* Append `count` bytes for the caller to fill. Returns where they start, or NULL when out of memory. */
static inline uint8_t *sq_extend(sq_buffer *buffer, size_t count) {
    if (!sq_reserve(buffer, count)) return NULL;
    buffer->size += count;
    return buffer->data + buffer->size - count;
}

static inline void sq_put(sq_buffer *buffer, uint8_t byte) {
    if (sq_reserve(buffer, 1)) buffer->data[buffer->size++] = byte;
}

#endif
