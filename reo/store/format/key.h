/* Keys of the metadata tree. docs/format.md describes the values. */
#pragma once

#include "reo/base/array.h"
#include "reo/base/codec.h"

#define KEY_BYTES 24
#define VALUE_BYTES_MAX 1024

/* On disk for ever: never renumber. Kinds that a version does not know are kept as they are. */
enum key_kind {
    KEY_BLOB = 1,        /* blob kind; id, piece */
    KEY_SEGMENT = 2,     /* 0; segment */
    KEY_SEGMENT_USE = 3, /* 0; segment */
    KEY_GROUP = 4,       /* segment; group */
    KEY_ROW = 5,         /* segment; row, piece */
    KEY_OWNER = 6,       /* chunk address, chunk number, line and epoch */
    KEY_LOST = 7,        /* 0; chunk address */
    KEY_VOLUME = 8,      /* 0; volume */
    KEY_VOLUME_USE = 9,  /* 0; volume */
    KEY_LINE = 10,       /* 0; line */
    KEY_MAP = 11,        /* line; chunk, inverted epoch */
    KEY_UNPLACED = 12,   /* 0; piece */
    KEY_HOLES = 13,      /* segment; group, word */
    KEY_CHANGE = 14,     /* line; epoch, chunk */
    KEY_PURGE = 15,      /* line; the epoch before the first, the last */
    KEY_SCATTERED = 16,  /* line; span of chunks */
    KEY_PARKED = 17,     /* 0; address, piece */
    KEY_TAG = 18,        /* 0; volume, index */
    KEY_RECEIPT = 19,    /* 0; draft */
};

#define KEY_SCOPE_MASK (BIT(56) - 1)

struct key {
    uint64_t a, b, c; /* a: the kind in the top byte, then its scope */
};

#define KEY_LAST ((struct key){UINT64_MAX, UINT64_MAX, UINT64_MAX})

struct value {
    size_t length;
    uint8_t bytes[VALUE_BYTES_MAX];
};

static inline struct key key_make(enum key_kind kind, uint64_t scope, uint64_t b, uint64_t c)
{
    return (struct key){(uint64_t)kind << 56 | scope, b, c};
}

static inline enum key_kind key_kind(struct key key)
{
    return (enum key_kind)(key.a >> 56);
}

/* The last key of the same kind and scope. */
static inline struct key key_scope_end(struct key key)
{
    return (struct key){key.a, UINT64_MAX, UINT64_MAX};
}

static inline int key_compare(struct key x, struct key y)
{
    if (x.a != y.a)
        return x.a < y.a ? -1 : 1;
    return x.b != y.b ? compare_u64(x.b, y.b) : compare_u64(x.c, y.c);
}

static inline struct key key_after(struct key key)
{
    if (++key.c == 0 && ++key.b == 0)
        key.a++;
    return key;
}

static inline void put_key(struct encoder *out, struct key key)
{
    put_uint(out, key.a, 8);
    put_uint(out, key.b, 8);
    put_uint(out, key.c, 8);
}

static inline struct key key_load(const uint8_t *bytes)
{
    uint64_t words[3];
    memcpy(words, bytes, sizeof words);
    return (struct key){le64toh(words[0]), le64toh(words[1]), le64toh(words[2])};
}

static inline struct encoder value_encoder(struct value *value)
{
    return (struct encoder){.bytes = value->bytes, .size = sizeof value->bytes};
}

static inline struct decoder value_decoder(const struct value *value)
{
    return (struct decoder){.bytes = value->bytes, .size = value->length};
}
