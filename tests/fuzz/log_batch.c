/* The input is a batch's operations, under a header that vouches for them; any data pages are zeros. */
#include "reo/base/page.h"
#include "reo/store/format/batch.h"

#define DATA_PAGES_MAX 4

static void check_operations(const uint8_t *bytes, size_t size)
{
    struct decoder in = {.bytes = bytes, .size = size};
    for (struct operation first, second; operation_decode(&in, &first);) {
        uint8_t again[OPERATION_BYTES_MAX];
        struct encoder out = {.bytes = again, .size = sizeof again};
        operation_encode(&out, &first);
        REQUIRE(!out.failed &&
                operation_decode(&(struct decoder){.bytes = again, .size = out.used}, &second));
        REQUIRE(first.kind == second.kind && !key_compare(first.key, second.key) &&
                first.length == second.length);
        REQUIRE(first.address == second.address && first.crc == second.crc && first.sum == second.sum);
        REQUIRE(!first.value || !memcmp(first.value, second.value, first.length));
    }
    REQUIRE(!in.failed);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct pool_format format;
    struct batch_header decoded;
    uint8_t page[PAGE_BYTES] = {0};
    memcpy(page, data, min_u64(size, sizeof page));
    if (batch_header_decode(&format, NO_SEAL_NEEDED, page, &decoded))
        REQUIRE(batch_pages(&decoded) <= BATCH_PAGES_MAX);
    if (size > MIB)
        return 0;
    for (uint32_t pages = 0; pages < DATA_PAGES_MAX; pages++) {
        struct batch_header header = {.operation_bytes = size,
                                      .data_pages = pages,
                                      .operation_checksum = checksum_make(&format.key, size % 2, data, size)};
        uint8_t *bytes = must_alloc(batch_pages(&header) * PAGE_BYTES);
        batch_header_encode(&format, &header, bytes);
        REQUIRE(batch_header_decode(&format, NO_SEAL_NEEDED, bytes, &decoded));
        memcpy(bytes + BATCH_HEADER_BYTES, data, size);
        if (batch_valid(&format, &decoded, bytes))
            check_operations(data, size);
        free(bytes);
    }
    return 0;
}
