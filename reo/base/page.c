#include "reo/base/page.h"

#include <sys/mman.h>

/* One huge page: buffers are used in no order, and each would otherwise miss the TLB. */
#define ARENA_PAGES 512
#define SMALL_ARENAS 4 /* so that a small pool stays small */

struct page_arena {
    struct page_arena *next;
    struct page_pool *pool; /* NULL once only pins keep the arena */
    size_t pins;
    uint8_t *bytes;
    struct page pages[ARENA_PAGES];
};

const uint8_t zero_page[PAGE_BYTES] __attribute__((aligned(PAGE_BYTES)));

static void make_free(struct page_pool *pool, struct page *page)
{
    page->next_free = pool->free;
    pool->free = page;
}

static void grow(struct page_pool *pool)
{
    struct page_arena *arena = must_alloc(sizeof *arena);
    arena->bytes = aligned_alloc(ARENA_PAGES * PAGE_BYTES, ARENA_PAGES * PAGE_BYTES);
    REQUIRE(arena->bytes);
    if (pool->taken >= SMALL_ARENAS * ARENA_PAGES)
        madvise(arena->bytes, ARENA_PAGES * PAGE_BYTES, MADV_HUGEPAGE);
    arena->pool = pool;
    arena->next = pool->arenas;
    pool->arenas = arena;
    for (size_t i = ARENA_PAGES; i-- > 0;) {
        arena->pages[i] = (struct page){.bytes = arena->bytes + i * PAGE_BYTES, .arena = arena};
        make_free(pool, &arena->pages[i]);
    }
}

static void arena_free(struct page_arena *arena)
{
    free(arena->bytes);
    free(arena);
}

struct page *page_take(struct page_pool *pool)
{
    if (!pool->free)
        grow(pool);
    struct page *page = pool->free;
    pool->free = page->next_free;
    pool->taken++;
    page->references = 1;
    return page;
}

void page_drop(struct page_pool *pool, struct page *page)
{
    if (!page)
        return;
    REQUIRE(page->references > 0);
    if (--page->references)
        return;
    pool->taken--;
    if (!page->pins)
        make_free(pool, page);
}

struct page *page_pin(struct page *page)
{
    REQUIRE(page->references > 0);
    page->pins++;
    page->arena->pins++;
    return page;
}

void page_unpin(struct page *page)
{
    struct page_arena *arena = page->arena;
    REQUIRE(page->pins > 0);
    page->pins--;
    arena->pins--;
    if (!arena->pool && !arena->pins)
        arena_free(arena);
    else if (arena->pool && !page->pins && !page->references)
        make_free(arena->pool, page);
}

void page_pool_free(struct page_pool *pool)
{
    REQUIRE(pool->taken == 0);
    for (struct page_arena *arena = pool->arenas, *next; arena; arena = next) {
        next = arena->next;
        arena->pool = NULL;
        if (!arena->pins)
            arena_free(arena);
    }
    *pool = (struct page_pool){0};
}
