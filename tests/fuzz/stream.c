/* The input is a piece as it is, and then the body of each kind under a head and a sum that vouch for it. */
#include "reo/base/checksum.h"
#include "reo/base/codec.h"
#include "reo/stream/piece.h"

static void check_data(const uint8_t *bytes, size_t length)
{
    static struct data_piece data;
    struct error err;
    if (data_piece_decode(bytes, length, 0, &data, &err))
        return;
    uint64_t at = data.offset, data_bytes = 0;
    for (const struct changed_range *run = data.runs; run < data.runs + data.count; run++) {
        REQUIRE(run->offset >= at && run->length && run->length <= data.end - run->offset);
        at = run->offset + run->length;
        data_bytes += run->unmapped ? 0 : run->length;
    }
    REQUIRE(at <= data.end && piece_end(bytes, length) == data.end &&
            data.data + data_bytes + 8 == bytes + length);
}

static void check_start(const uint8_t *bytes, size_t length)
{
    struct stream_start start, again;
    struct error err;
    if (start_piece_decode(bytes, length, &start, &err))
        return;
    struct stream_piece piece = stream_start_piece(&start);
    REQUIRE(!start_piece_decode(piece.bytes, piece.length, &again, &err) &&
            stream_id(&again) == stream_id(&start) && again.size_bytes == start.size_bytes &&
            !strcmp(again.name, start.name));
    free(piece.memory);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    check_start(data, size);
    check_data(data, size);
    for (unsigned kind = 1; kind <= 2; kind++) {
        struct encoder out = {.bytes = must_alloc(PIECE_HEAD_BYTES + size + 8),
                              .size = PIECE_HEAD_BYTES + size + 8};
        put_bytes(&out, "REOX\1\0", 6);
        put_uint(&out, kind, 2);
        put_uint(&out, out.size, 4);
        put_uint(&out, crc32c(out.bytes, out.used), 4);
        put_bytes(&out, data, size);
        piece_seal((struct stream_piece){out.bytes, out.bytes, out.size}, 0);
        check_start(out.bytes, out.size);
        check_data(out.bytes, out.size);
        free(out.bytes);
    }
    return 0;
}
