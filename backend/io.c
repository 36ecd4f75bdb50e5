#include "backend/io.h"

void io_gather(const struct member_io *io, uint8_t *to)
{
    for (int i = 0; i < io->iov_count; i++) {
        memcpy(to, io->iov[i].iov_base, io->iov[i].iov_len);
        to += io->iov[i].iov_len;
    }
}

void io_scatter(const struct member_io *io, const uint8_t *from)
{
    for (int i = 0; i < io->iov_count; i++) {
        memcpy(io->iov[i].iov_base, from, io->iov[i].iov_len);
        from += io->iov[i].iov_len;
    }
}

void io_finish_all(struct list *ios)
{
    /* The list may be part of the member, so it is emptied before any callback runs. */
    struct list batch, *node;
    list_init(&batch);
    while ((node = list_pop(ios)))
        list_append(&batch, node);
    while ((node = list_pop(&batch))) {
        struct member_io *io = CONTAINER_OF(node, struct member_io, link);
        io->done(io);
    }
}
