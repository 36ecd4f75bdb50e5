#include "backend/stand_ins.h"

#include <sys/mman.h>

#define ARENA_BYTES MEMBER_IO_BYTES_MAX
#define ARENA_PAGES (ARENA_BYTES / PAGE_BYTES)

struct stand_in_arena {
    struct stand_in_arena *next;
    uint8_t *bytes;
    uint64_t taken[ARENA_PAGES / 64];
    size_t taken_pages;
    bool orphaned;
};

static struct stand_in_arena *arena_create(void)
{
    struct stand_in_arena *arena = must_alloc(sizeof *arena);
    arena->bytes = aligned_alloc(ARENA_BYTES, ARENA_BYTES);
    REQUIRE(arena->bytes);
    madvise(arena->bytes, ARENA_BYTES, MADV_HUGEPAGE);
    return arena;
}

static void free_if_unused(struct stand_in_arena *arena)
{
    if (!arena->orphaned || arena->taken_pages)
        return;
    free(arena->bytes);
    free(arena);
}

/* The first page from `page` on that is taken, or that is not; or ARENA_PAGES. */
static size_t next_page(const struct stand_in_arena *arena, size_t page, bool taken)
{
    for (; page < ARENA_PAGES; page += 64 - page % 64) {
        uint64_t word = arena->taken[page / 64], wanted = (taken ? word : ~word) >> page % 64;
        if (wanted)
            return page + (size_t)__builtin_ctzll(wanted);
    }
    return ARENA_PAGES;
}

/* The first page of the first gap that is long enough; or ARENA_PAGES. */
static size_t find_gap(const struct stand_in_arena *arena, size_t pages)
{
    if (arena->taken_pages + pages > ARENA_PAGES)
        return ARENA_PAGES;
    for (size_t end = 0;;) {
        size_t first = next_page(arena, end, false);
        end = next_page(arena, first, true);
        if (first == ARENA_PAGES || end - first >= pages)
            return first;
    }
}

static void flip(struct stand_in stand_in)
{
    size_t first = (size_t)(stand_in.bytes - stand_in.arena->bytes) / PAGE_BYTES;
    for (size_t page = first; page < first + stand_in.pages; page++)
        stand_in.arena->taken[page / 64] ^= BIT(page % 64);
}

struct stand_in stand_in_take(struct stand_ins *stand_ins, size_t pages)
{
    REQUIRE(pages > 0 && pages <= ARENA_PAGES);
    for (struct stand_in_arena **arena = &stand_ins->arenas;; arena = &(*arena)->next) {
        if (!*arena)
            *arena = arena_create();
        size_t first = find_gap(*arena, pages);
        if (first == ARENA_PAGES)
            continue;
        struct stand_in stand_in = {*arena, (*arena)->bytes + first * PAGE_BYTES, pages};
        flip(stand_in);
        (*arena)->taken_pages += pages;
        return stand_in;
    }
}

void stand_in_give(struct stand_in stand_in)
{
    flip(stand_in);
    stand_in.arena->taken_pages -= stand_in.pages;
    free_if_unused(stand_in.arena);
}

void stand_ins_free(struct stand_ins *stand_ins)
{
    for (struct stand_in_arena *arena = stand_ins->arenas, *next; arena; arena = next) {
        next = arena->next;
        arena->orphaned = true;
        free_if_unused(arena);
    }
    stand_ins->arenas = NULL;
}
