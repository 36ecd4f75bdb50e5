/* Counted 4 KiB buffers, so that the cache, the log and a destage can share one without copying. */
#pragma once

#include "reo/base/base.h"

struct page {
    uint8_t *bytes;
    struct page *next_free;
    uint32_t references;
    uint32_t crc; /* of the bytes, where the holder says so */
};

/* Grows to its users' peak, which they bound. A zeroed struct is an empty pool. */
struct page_pool {
    struct page *free;
    struct page_arena *arenas;
    size_t taken;
};

extern const uint8_t zero_page[PAGE_BYTES];

struct page *page_take(struct page_pool *pool);
/* Accepts NULL. */
void page_drop(struct page_pool *pool, struct page *page);
void page_pool_free(struct page_pool *pool);

static inline struct page *page_share(struct page *page)
{
    page->references++;
    return page;
}

uint32_t crc32c(const void *bytes, size_t length);
/*
 * The CRC32C of a data or parity page, with its last four bytes taken first. Pages that end in their own
 * CRC32C, as ext4's extent blocks do, would otherwise all have the same one, and a lost write to them would
 * go unseen.
 */
uint32_t page_crc(const uint8_t *bytes);
