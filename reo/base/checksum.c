#include "reo/base/checksum.h"

#include <endian.h>
#include <isa-l/crc.h>
#include <xxhash.h>

/* This header turns the calls below into ones that use the processor's widest vectors. */
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

void checksum_key_derive(struct checksum_key *key, uint64_t secret)
{
    for (size_t i = 0; i < sizeof key->bytes / sizeof(uint64_t); i++) {
        uint64_t number = htole64(i);
        uint64_t word = htole64(XXH3_64bits_withSeed(&number, sizeof number, secret));
        memcpy(key->bytes + i * sizeof word, &word, sizeof word);
    }
}

uint64_t keyed_sum(const struct checksum_key *key, const void *bytes, size_t length)
{
    return XXH3_64bits_withSecret(bytes, length, key->bytes, sizeof key->bytes);
}

uint32_t crc32c(const void *bytes, size_t length)
{
    return ~crc32_iscsi((unsigned char *)bytes, (int)length, ~0u);
}

uint32_t page_crc(const uint8_t *bytes)
{
    unsigned char *page = (unsigned char *)bytes;
    return ~crc32_iscsi(page, PAGE_BYTES - 4, crc32_iscsi(page + PAGE_BYTES - 4, 4, ~0u));
}

struct checksum checksum_make(const struct checksum_key *key, bool keyed, const void *bytes, size_t length)
{
    return (struct checksum){keyed ? keyed_sum(key, bytes, length) : crc32c(bytes, length), keyed};
}

bool checksum_matches(const struct checksum_key *key, struct checksum checksum, const void *bytes,
                      size_t length)
{
    return checksum_make(key, checksum.keyed, bytes, length).value == checksum.value;
}
