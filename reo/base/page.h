/* Counted 4 KiB buffers, so that the cache, the log and a destage can share one without copying. */
#pragma once

#include "reo/base/checksum.h"

struct page {
    uint8_t *bytes;
    struct page *next_free;
    struct page_arena *arena;
    uint32_t references, pins;
    uint64_t sum; /* keyed, of the bytes, where the holder says so */
};

/* Grows to its users' peak, which they bound. A zeroed struct is an empty pool. It must not move. */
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
/* For a device that may outlast the page's holders and its pool: the memory gets no other use meanwhile. */
struct page *page_pin(struct page *page);
void page_unpin(struct page *page);

static inline struct page *page_share(struct page *page)
{
    page->references++;
    return page;
}
