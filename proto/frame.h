/* A frame is a header, a protobuf message, and bulk data beside it. One with neither is a heartbeat. */
#pragma once

#include "reo/base/base.h"

#include <sys/uio.h>

#define FRAME_VERSION 1
#define FRAME_HEADER_BYTES 16
#define FRAME_MESSAGE_BYTES_MAX (64 * KIB)

struct frame {
    uint8_t *message, *bulk; /* the bulk is aligned to a page, and NULL if there is none */
    size_t message_bytes, bulk_bytes;
};

/* Takes a stream in pieces of any size. Start with all but `bulk_bytes_max` zero. */
struct frame_reader {
    size_t bulk_bytes_max;
    uint8_t header[FRAME_HEADER_BYTES];
    size_t filled;
    struct frame frame;
};

void frame_header_encode(uint8_t header[FRAME_HEADER_BYTES], size_t message_bytes, size_t bulk_bytes);
void frame_free(struct frame *frame);

/* Where the next bytes of the stream belong. Never empty. */
struct iovec frame_reader_space(struct frame_reader *reader);
/* Returns 0 and a frame that the caller frees, EAGAIN if more is needed, or EPROTO, which ends the stream. */
int frame_reader_advance(struct frame_reader *reader, size_t bytes, struct frame *frame, struct error *err);
