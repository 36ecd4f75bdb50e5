/*
 * What a disk does with lent pages after their io has been given up, as one that hangs may: it goes on
 * writing to those of a read, and expects those of a write to stay as they are.
 */
#include "backend/sim_private.h"

#define LATE_USES 8

struct late_page {
    struct page *page;
    bool read;
    uint32_t crc; /* of a write's */
    unsigned uses_left;
};

void late_pages_keep(struct sim *sim, const struct member_io *io)
{
    for (int i = 0; io->op != MEMBER_SYNC && i < io->iov_count; i++) {
        struct page *page = io_lent_page(io, i);
        bool read = io->op == MEMBER_READ;
        if (page)
            *ARRAY_ADD(&sim->late_pages) =
                (struct late_page){page_pin(page), read, read ? 0 : page_crc(page->bytes), LATE_USES};
    }
}

void late_pages_use(struct sim *sim)
{
    size_t kept = 0;
    for (size_t i = 0; i < sim->late_pages.count; i++) {
        struct late_page late = sim->late_pages.at[i];
        if (late.read)
            late.page->bytes[late.uses_left]++;
        if (--late.uses_left) {
            sim->late_pages.at[kept++] = late;
            continue;
        }
        REQUIRE(late.read || late.crc == page_crc(late.page->bytes));
        page_unpin(late.page);
    }
    sim->late_pages.count = kept;
}
