/* Field-by-field little-endian encoding. Running off the end sets `failed`, and reads then give zero. */
#pragma once

#include "reo/base/base.h"

#include <endian.h>

struct encoder {
    uint8_t *bytes;
    size_t size, used;
    bool failed;
};

struct decoder {
    const uint8_t *bytes;
    size_t size, used;
    bool failed;
};

static inline void put_bytes(struct encoder *out, const void *bytes, size_t length)
{
    if (length > out->size - out->used) {
        out->failed = true;
    } else if (length) {
        memcpy(out->bytes + out->used, bytes, length);
        out->used += length;
    }
}

/* Writes the low `length` bytes of `value`. */
static inline void put_uint(struct encoder *out, uint64_t value, size_t length)
{
    value = htole64(value);
    put_bytes(out, &value, length);
}

/* Seven bits a byte, lowest first; the top bit says that more follow. */
static inline void put_varint(struct encoder *out, uint64_t value)
{
    for (; value >= 0x80; value >>= 7)
        put_uint(out, value | 0x80, 1);
    put_uint(out, value, 1);
}

static inline void put_text(struct encoder *out, const char *text)
{
    put_uint(out, strlen(text), 2);
    put_bytes(out, text, strlen(text));
}

/* Returns the next `length` bytes in place, or NULL. */
static inline const uint8_t *get_span(struct decoder *in, size_t length)
{
    if (in->failed || length > in->size - in->used) {
        in->failed = true;
        return NULL;
    }
    in->used += length;
    return in->bytes + in->used - length;
}

static inline void get_bytes(struct decoder *in, void *bytes, size_t length)
{
    const uint8_t *span = get_span(in, length);
    if (span)
        memcpy(bytes, span, length);
    else
        memset(bytes, 0, length);
}

static inline uint64_t get_uint(struct decoder *in, size_t length)
{
    uint64_t value = 0;
    get_bytes(in, &value, length);
    return le64toh(value);
}

static inline uint64_t get_varint(struct decoder *in)
{
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint64_t byte = get_uint(in, 1);
        value |= (byte & 0x7f) << shift;
        if (byte < 0x80)
            return value;
    }
    in->failed = true;
    return 0;
}

static inline void get_text(struct decoder *in, char *text, size_t size)
{
    size_t length = get_uint(in, 2);
    if (length >= size) {
        in->failed = true;
        length = 0;
    }
    get_bytes(in, text, length);
    text[length] = 0;
}
