/*
 * Checksums. A keyed sum is 64 bits of XXH3 under a key that only the pool knows, so no data can be made to
 * pass for other data. CRC32C is what format 1 has. It is linear: all pages that carry their own CRC32C in
 * the same place, as file systems' superblocks do, have the same one.
 */
#pragma once

#include "reo/base/base.h"

struct checksum_key {
    uint8_t bytes[192];
};

void checksum_key_derive(struct checksum_key *key, uint64_t secret);
uint64_t keyed_sum(const struct checksum_key *key, const void *bytes, size_t length);

static inline uint64_t page_sum(const struct checksum_key *key, const uint8_t *bytes)
{
    return keyed_sum(key, bytes, PAGE_BYTES);
}

uint32_t crc32c(const void *bytes, size_t length);
/* The CRC32C of a data or parity page, with its last four bytes taken first. */
uint32_t page_crc(const uint8_t *bytes);

/* Of metadata, which has both kinds while its pool is being upgraded. */
struct checksum {
    uint64_t value;
    bool keyed; /* otherwise CRC32C */
};

static inline size_t checksum_bytes(bool keyed)
{
    return keyed ? 8 : 4;
}

struct checksum checksum_make(const struct checksum_key *key, bool keyed, const void *bytes, size_t length);
bool checksum_matches(const struct checksum_key *key, struct checksum checksum, const void *bytes,
                      size_t length);
