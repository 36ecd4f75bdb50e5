#include "proto/frame.h"

#include "reo/base/codec.h"

#define FRAME_MAGIC 0x524f4552 /* "REOR" */

void frame_header_encode(uint8_t header[FRAME_HEADER_BYTES], size_t message_bytes, size_t bulk_bytes)
{
    struct encoder out = {.bytes = header, .size = FRAME_HEADER_BYTES};
    put_uint(&out, FRAME_MAGIC, 4);
    put_uint(&out, FRAME_VERSION, 2);
    put_uint(&out, 0, 2); /* flags that a reader may ignore */
    put_uint(&out, message_bytes, 4);
    put_uint(&out, bulk_bytes, 4);
}

void frame_free(struct frame *frame)
{
    free(frame->message);
    free(frame->bulk);
    *frame = (struct frame){0};
}

struct iovec frame_reader_space(struct frame_reader *reader)
{
    struct frame *frame = &reader->frame;
    size_t at = reader->filled;
    if (at < FRAME_HEADER_BYTES)
        return (struct iovec){reader->header + at, FRAME_HEADER_BYTES - at};
    at -= FRAME_HEADER_BYTES;
    if (at < frame->message_bytes)
        return (struct iovec){frame->message + at, frame->message_bytes - at};
    at -= frame->message_bytes;
    return (struct iovec){frame->bulk + at, frame->bulk_bytes - at};
}

static int begin_frame(struct frame_reader *reader, struct error *err)
{
    struct decoder in = {.bytes = reader->header, .size = FRAME_HEADER_BYTES};
    uint64_t magic = get_uint(&in, 4);
    unsigned version = (unsigned)get_uint(&in, 2);
    get_span(&in, 2);
    size_t message_bytes = get_uint(&in, 4);
    size_t bulk_bytes = get_uint(&in, 4);
    if (magic != FRAME_MAGIC)
        return error_set(err, EPROTO, "the peer does not speak REO's protocol");
    if (version != FRAME_VERSION)
        return error_set(err, EPROTO,
                         "the peer speaks version %u of the protocol, and this program version %u", version,
                         FRAME_VERSION);
    if (message_bytes > FRAME_MESSAGE_BYTES_MAX || bulk_bytes > reader->bulk_bytes_max)
        return error_set(err, EPROTO, "oversized frame (a message of %zu bytes with %zu of data)",
                         message_bytes, bulk_bytes);
    if (bulk_bytes && !message_bytes)
        return error_set(err, EPROTO, "a frame has data but no message");
    reader->frame =
        (struct frame){.message = message_bytes ? must_alloc(message_bytes) : NULL,
                       .bulk = bulk_bytes ? must_alloc_pages(divide_up(bulk_bytes, PAGE_BYTES)) : NULL,
                       .message_bytes = message_bytes,
                       .bulk_bytes = bulk_bytes};
    return 0;
}

int frame_reader_advance(struct frame_reader *reader, size_t bytes, struct frame *frame, struct error *err)
{
    reader->filled += bytes;
    if (reader->filled == FRAME_HEADER_BYTES && begin_frame(reader, err))
        return EPROTO;
    if (reader->filled < FRAME_HEADER_BYTES + reader->frame.message_bytes + reader->frame.bulk_bytes)
        return EAGAIN;
    *frame = reader->frame;
    reader->frame = (struct frame){0};
    reader->filled = 0;
    return 0;
}
