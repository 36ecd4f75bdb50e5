/* The input is a batch's operations, under a header that vouches for them; any data pages are zeros. */
#include "reo/base/page.h"
#include "reo/store/batch.h"

#define DATA_PAGES_MAX 4

static void check_operations(const uint8_t *bytes, size_t size)
{
    struct decoder in = {.bytes = bytes, .size = size};
    struct operation operation;
    for (size_t start = 0; operation_decode(&in, &operation); start = in.used) {
        uint8_t again[OPERATION_BYTES_MAX];
        struct encoder out = {.bytes = again, .size = sizeof again};
        operation_encode(&out, &operation);
        REQUIRE(!out.failed && out.used == in.used - start && !memcmp(again, bytes + start, out.used));
    }
    REQUIRE(!in.failed);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct label label;
    struct batch_header decoded;
    if (size >= BATCH_HEADER_BYTES && batch_header_decode(&label, data, &decoded))
        REQUIRE(batch_pages(&decoded) <= BATCH_PAGES_MAX);
    if (size > MIB)
        return 0;
    for (uint32_t pages = 0; pages < DATA_PAGES_MAX; pages++) {
        struct batch_header header = {
            .operation_bytes = size, .data_pages = pages, .operation_crc = crc32c(data, size)};
        uint8_t *bytes = must_alloc(batch_pages(&header) * PAGE_BYTES);
        batch_header_encode(&label, &header, bytes);
        memcpy(bytes + BATCH_HEADER_BYTES, data, size);
        REQUIRE(batch_header_decode(&label, bytes, &decoded));
        if (batch_valid(&decoded, bytes))
            check_operations(data, size);
        free(bytes);
    }
    return 0;
}
