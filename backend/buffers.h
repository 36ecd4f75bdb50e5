/*
 * The memory that the kernel gets for one member io. The kernel cannot be made to let go of it, so all of it
 * outlasts the io and even its pool. Where the io lends its own pages they are pinned, and nothing is copied;
 * the rest of its memory is only borrowed, and has a stand-in.
 */
#pragma once

#include "backend/stand_ins.h"

struct io_buffers {
    struct iovec *iov;
    int iov_count;
    struct page **pinned;
    size_t pinned_count;
    struct stand_in stand_in; /* for the borrowed segments, in their order; of no pages if there are none */
};

/* The stand-in of a write is filled. */
struct io_buffers io_buffers_pin(const struct member_io *io, struct stand_ins *stand_ins);
/* After a read: copies from the stand-in to the io's memory. */
void io_buffers_deliver(const struct io_buffers *buffers, const struct member_io *io);
void io_buffers_unpin(struct io_buffers *buffers);
