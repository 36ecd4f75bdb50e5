#include "backend/buffers.h"

static void append(struct io_buffers *buffers, uint8_t *bytes, size_t length)
{
    struct iovec *next = buffers->iov + buffers->iov_count;
    if (buffers->iov_count && (uint8_t *)next[-1].iov_base + next[-1].iov_len == bytes) {
        next[-1].iov_len += length;
    } else {
        *next = (struct iovec){bytes, length};
        buffers->iov_count++;
    }
}

static size_t borrowed_pages(const struct member_io *io)
{
    size_t bytes = 0;
    for (int i = 0; i < io->iov_count; i++)
        bytes += io_lent_page(io, i) ? 0 : io->iov[i].iov_len;
    return bytes / PAGE_BYTES;
}

struct io_buffers io_buffers_pin(const struct member_io *io, struct stand_ins *stand_ins)
{
    struct io_buffers buffers = {0};
    if (io->op == MEMBER_SYNC || io->op == MEMBER_DISCARD)
        return buffers;
    size_t segments = (size_t)io->iov_count, borrowed = borrowed_pages(io), used = 0;
    buffers.iov = must_realloc(NULL, segments * (sizeof *buffers.iov + sizeof *buffers.pinned));
    buffers.pinned = (struct page **)(buffers.iov + segments);
    if (borrowed)
        buffers.stand_in = stand_in_take(stand_ins, borrowed);
    for (int i = 0; i < io->iov_count; i++) {
        struct page *lent = io_lent_page(io, i);
        if (lent) {
            buffers.pinned[buffers.pinned_count++] = page_pin(lent);
            append(&buffers, lent->bytes, PAGE_BYTES);
            continue;
        }
        REQUIRE(borrowed);
        if (io->op == MEMBER_WRITE)
            memcpy(buffers.stand_in.bytes + used, io->iov[i].iov_base, io->iov[i].iov_len);
        append(&buffers, buffers.stand_in.bytes + used, io->iov[i].iov_len);
        used += io->iov[i].iov_len;
    }
    return buffers;
}

void io_buffers_deliver(const struct io_buffers *buffers, const struct member_io *io)
{
    size_t used = 0;
    for (int i = 0; i < io->iov_count; i++) {
        if (io_lent_page(io, i))
            continue;
        memcpy(io->iov[i].iov_base, buffers->stand_in.bytes + used, io->iov[i].iov_len);
        used += io->iov[i].iov_len;
    }
}

void io_buffers_unpin(struct io_buffers *buffers)
{
    /* Backwards, so that the next io takes them in this order, and neighbours stay one segment. */
    while (buffers->pinned_count)
        page_unpin(buffers->pinned[--buffers->pinned_count]);
    if (buffers->stand_in.pages)
        stand_in_give(buffers->stand_in);
    free(buffers->iov);
}
