#include "backend/buffers.h"

static void append(struct io_buffers *buffers, struct page *page)
{
    struct iovec *next = buffers->iov + buffers->iov_count;
    if (buffers->iov_count && (uint8_t *)next[-1].iov_base + next[-1].iov_len == page->bytes) {
        next[-1].iov_len += PAGE_BYTES;
    } else {
        *next = (struct iovec){page->bytes, PAGE_BYTES};
        buffers->iov_count++;
    }
    buffers->pages[buffers->page_count++] = page_pin(page);
}

static void append_stand_ins(struct io_buffers *buffers, struct iovec segment, bool fill,
                             struct page_pool *spare)
{
    for (size_t at = 0; at < segment.iov_len; at += PAGE_BYTES) {
        struct page *page = page_take(spare);
        if (fill)
            memcpy(page->bytes, (uint8_t *)segment.iov_base + at, PAGE_BYTES);
        append(buffers, page);
        page_drop(spare, page);
    }
}

struct io_buffers io_buffers_pin(const struct member_io *io, struct page_pool *spare)
{
    struct io_buffers buffers = {0};
    if (io->op == MEMBER_SYNC)
        return buffers;
    size_t pages = io->length / PAGE_BYTES;
    buffers.iov = must_realloc(NULL, pages * (sizeof *buffers.iov + sizeof *buffers.pages));
    buffers.pages = (struct page **)(buffers.iov + pages);
    for (int i = 0; i < io->iov_count; i++) {
        if (io_lent_page(io, i))
            append(&buffers, io_lent_page(io, i));
        else
            append_stand_ins(&buffers, io->iov[i], io->op == MEMBER_WRITE, spare);
    }
    return buffers;
}

void io_buffers_deliver(const struct io_buffers *buffers, const struct member_io *io)
{
    struct page *const *page = buffers->pages;
    for (int i = 0; i < io->iov_count; i++) {
        for (size_t at = 0; at < io->iov[i].iov_len; at += PAGE_BYTES, page++) {
            if (!io_lent_page(io, i))
                memcpy((uint8_t *)io->iov[i].iov_base + at, (*page)->bytes, PAGE_BYTES);
        }
    }
}

void io_buffers_unpin(struct io_buffers *buffers)
{
    /* Backwards, so that the next io takes them in this order, and neighbours stay one segment. */
    while (buffers->page_count)
        page_unpin(buffers->pages[--buffers->page_count]);
    free(buffers->iov);
}
