/*
 * The memory that the kernel gets for one member io. The kernel cannot be made to let go of it, so all of it
 * is pinned pages, which outlast the io and even their pool. Where the io lends its own pages nothing is
 * copied; the rest of its memory is only borrowed, and has stand-ins.
 */
#pragma once

#include "reo/member.h"

struct io_buffers {
    struct iovec *iov;
    int iov_count;
    struct page **pages; /* one for each page of the io */
    size_t page_count;
};

/* Stand-ins come from `spare`. Those of a write are filled. */
struct io_buffers io_buffers_pin(const struct member_io *io, struct page_pool *spare);
/* After a read: copies from the stand-ins to the io's memory. */
void io_buffers_deliver(const struct io_buffers *buffers, const struct member_io *io);
void io_buffers_unpin(struct io_buffers *buffers);
