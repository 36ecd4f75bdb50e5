/* Small buffers are rounded to a power of two inside one word of the bitmap, large ones to whole words. */
#include "server/tgt/plugin/plugin.h"

static uint64_t low_bits(unsigned count)
{
    return count < 64 ? BIT(count) - 1 : UINT64_MAX;
}

static int take_small(struct arena *arena, unsigned pages, unsigned words)
{
    for (unsigned word = 0; word < words; word++)
        for (unsigned at = 0; at < 64 && arena->used[word] != UINT64_MAX; at += pages)
            if (!(arena->used[word] >> at & low_bits(pages))) {
                arena->used[word] |= low_bits(pages) << at;
                return (int)(64 * word + at);
            }
    return -1;
}

static int take_large(struct arena *arena, unsigned count, unsigned words)
{
    for (unsigned word = 0, run = 0; word < words; word++) {
        run = arena->used[word] ? 0 : run + 1;
        if (run == count) {
            memset(&arena->used[word + 1 - count], 0xff, count * sizeof(uint64_t));
            return (int)(64 * (word + 1 - count));
        }
    }
    return -1;
}

unsigned arena_pages(size_t bytes)
{
    unsigned pages = 1;
    while (pages * PAGE_BYTES < bytes)
        pages += min_u64(pages, 64);
    return pages;
}

int arena_take(struct arena *arena, size_t bytes, unsigned limit)
{
    if (bytes > BLOCK_TRANSFER_BYTES_MAX)
        return -1;
    unsigned pages = arena_pages(bytes);
    int page = pages < 64 ? take_small(arena, pages, limit / 64) : take_large(arena, pages / 64, limit / 64);
    if (page >= 0)
        arena->lengths[page] = pages;
    return page;
}

void arena_give(struct arena *arena, unsigned page)
{
    for (unsigned done = 0, pages = arena->lengths[page]; done < pages; done += 64)
        arena->used[(page + done) / 64] &= ~(low_bits(pages) << page % 64);
}
