/*
 * A pool's key, and the envelope in which its labels keep it: wrapped under a key that is derived from the
 * user's. docs/format.md has the algorithms. These are pure functions, which any thread may call.
 */
#pragma once

#include "reo/base/codec.h"

#define POOL_KEY_BYTES 64 /* the two AES-256 keys of XTS */
#define KEY_CHECK_BYTES 16
#define KEY_SALT_BYTES 32
#define KEY_WRAPPED_BYTES (POOL_KEY_BYTES + 8)
/* A cost of N takes 2^N KiB, and a time in proportion. */
#define KEY_COST_USUAL 17
#define KEY_COST_MAX 21

struct pool_key {
    uint8_t bytes[POOL_KEY_BYTES];
};

/* Bytes only, so that memcmp compares two. */
struct key_envelope {
    uint8_t method, cost;
    uint8_t check[KEY_CHECK_BYTES]; /* tells the pool's key from any other, and gives none of it away */
    uint8_t salt[KEY_SALT_BYTES];
    uint8_t wrapped[KEY_WRAPPED_BYTES];
};

/* What the user knows: a passphrase, or the bytes of a key file. */
struct user_key {
    const uint8_t *bytes;
    size_t length;
};

/* These two are slow on purpose, and give ENOMEM where the memory for that is lacking. */
/* The caller has filled in the cost and a random salt. */
int envelope_seal(struct key_envelope *envelope, const struct pool_key *key, struct user_key user_key,
                  struct error *err);
/* EKEYREJECTED for another user's key; ENOTSUP for the method of a later release. */
int envelope_open(const struct key_envelope *envelope, struct user_key user_key, struct pool_key *key,
                  struct error *err);

bool envelope_holds(const struct key_envelope *envelope, const struct pool_key *key);
void envelope_encode(struct encoder *out, const struct key_envelope *envelope);
void envelope_decode(struct decoder *in, struct key_envelope *envelope);
