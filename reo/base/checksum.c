#include "reo/base/checksum.h"

#include <endian.h>
#include <isa-l/crc.h>
#include <xxhash.h>

/* This header turns the calls below into ones that use the processor's widest vectors. */
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

#if defined(__x86_64__)
__attribute__((target("avx"))) static void clear_upper_halves(void)
{
    __builtin_ia32_vzeroupper();
}
#endif

/*
 * Both libraries leave the upper halves of the vector registers in use. That slows all later SSE code on the
 * thread, and OpenSSL's AES to little more than half its speed. Returns `sum`.
 */
static uint64_t with_vectors_cleared(uint64_t sum)
{
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx"))
        clear_upper_halves();
#endif
    return sum;
}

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
    return with_vectors_cleared(XXH3_64bits_withSecret(bytes, length, key->bytes, sizeof key->bytes));
}

uint32_t crc32c(const void *bytes, size_t length)
{
    return ~(uint32_t)with_vectors_cleared(crc32_iscsi((unsigned char *)bytes, (int)length, ~0u));
}

uint32_t page_crc(const uint8_t *bytes)
{
    unsigned char *page = (unsigned char *)bytes;
    uint32_t of_the_end = crc32_iscsi(page + PAGE_BYTES - 4, 4, ~0u);
    return ~(uint32_t)with_vectors_cleared(crc32_iscsi(page, PAGE_BYTES - 4, of_the_end));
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
