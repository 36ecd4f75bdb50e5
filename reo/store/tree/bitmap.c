/*
 * Which pages of each extent are in use: a bitmap that alternates between two slots.
 *
 * The label names the slot and the checksum of each bitmap, and a checkpoint writes the other slot. The pages
 * that it replaces become free only after it has taken all that it needs, so the old tree stays whole until
 * the new label is durable. Only a few bitmaps are in memory. The others are read as they are needed, and one
 * in which pages are only freed passes through on its way to its other slot.
 */
#include "reo/store/tree/state.h"

#define CACHE_SHARE 32
#define IN_MEMORY_MIN 2
#define FREE_SHARE_WORTH_READING 16 /* with less of an extent free, a new one saves many bitmaps */

static uint32_t bitmap_pages(const struct tree *tree)
{
    return (uint32_t)divide_up(extent_pages(tree), 8 * PAGE_BYTES);
}

static size_t bitmap_bytes(const struct tree *tree)
{
    return (size_t)bitmap_pages(tree) * PAGE_BYTES;
}

static size_t in_memory_max(const struct tree *tree)
{
    return max_u64(tree->store->host.cache_bytes / CACHE_SHARE / bitmap_bytes(tree), IN_MEMORY_MIN);
}

static uint64_t bitmap_offset(const struct tree *tree, struct place place, unsigned slot)
{
    return slab_offset(tree->format, place.slab) + slot * bitmap_bytes(tree);
}

static bool page_used(const uint8_t *bitmap, uint32_t page)
{
    return bitmap[page / 8] >> (page % 8) & 1;
}

static void page_mark(uint8_t *bitmap, uint32_t page, bool used)
{
    REQUIRE(page_used(bitmap, page) != used);
    bitmap[page / 8] ^= 1 << (page % 8);
}

bool extent_holds_node(const struct tree *tree, const struct extent *extent, uint32_t page)
{
    return page >= 2 * bitmap_pages(tree) && page_used(extent->bitmap, page);
}

static bool read_any_copy(struct tree *tree, struct extent *extent, uint8_t *bitmap)
{
    for (unsigned i = 0; i < extent->copy_count; i++) {
        struct place place = extent->copies[i].place;
        if (disk_transfer(tree->members, MEMBER_READ, place.disk,
                          bitmap_offset(tree, place, extent->bitmap_slot), bitmap, bitmap_pages(tree)) ||
            !checksum_matches(&tree->format->key, extent->bitmap_checksum, bitmap, bitmap_bytes(tree)))
            continue;
        extent->changed |= i > 0; /* writing it again heals the earlier copies */
        return true;
    }
    return false;
}

static bool has_current_copy(const struct tree *tree, const struct extent *extent)
{
    return extent->bitmap_slot == EXTENT_EMPTY || extent_disks(extent, true) & disks_live(tree->members);
}

/* Also sets the extent's free pages. */
static int bitmap_read(struct tree *tree, struct extent *extent, uint8_t *bitmap)
{
    uint64_t since = members_changes(tree->members);
    if (extent->bitmap_slot == EXTENT_EMPTY) {
        memset(bitmap, 0, bitmap_bytes(tree));
        for (uint32_t page = 0; page < 2 * bitmap_pages(tree); page++)
            page_mark(bitmap, page, true);
    } else if (!read_any_copy(tree, extent, bitmap)) {
        if (tree->store->stopped || !(extent_disks(extent, true) & disks_intact(tree->members, since)))
            return tree->store->stopped ? ESHUTDOWN : EAGAIN;
        /* Its pages can still be read; none of them is ever handed out again unless the tree gives it back.
         */
        store_reached(tree->store, "bitmap lost");
        memset(bitmap, 0xff, bitmap_bytes(tree));
        extent->changed = true;
    }
    extent->free_pages = extent_pages(tree);
    for (uint32_t byte = 0; byte < extent_pages(tree) / 8; byte++)
        extent->free_pages -= bit_count(bitmap[byte]);
    return 0;
}

int bitmap_fetch(struct tree *tree, struct extent *extent)
{
    if (extent->bitmap)
        return 0;
    uint8_t *bitmap = must_alloc_pages(bitmap_pages(tree));
    int status = bitmap_read(tree, extent, bitmap);
    if (status) {
        free(bitmap);
        return status;
    }
    extent->bitmap = bitmap;
    tree->bitmaps_in_memory++;
    return 0;
}

static void bitmap_drop(struct tree *tree, struct extent *extent)
{
    tree->bitmaps_in_memory -= extent->bitmap != NULL;
    free(extent->bitmap);
    extent->bitmap = NULL;
}

/* The fullest go first. Half of the room is left for those that the next checkpoint needs. */
void bitmaps_trim(struct tree *tree)
{
    while (tree->bitmaps_in_memory > in_memory_max(tree) / 2) {
        struct extent *fullest = NULL;
        for (size_t i = 0; i < tree->section.extents.count; i++) {
            struct extent *extent = &tree->section.extents.at[i];
            if (extent->bitmap && (!fullest || extent->free_pages < fullest->free_pages))
                fullest = extent;
        }
        REQUIRE(fullest);
        bitmap_drop(tree, fullest);
    }
}

static int count_free_pages(void *argument, size_t index)
{
    struct tree *tree = argument;
    struct extent *extent = &tree->section.extents.at[index];
    if (extent->bitmap_slot != EXTENT_EMPTY && extent->stored_free_pages != FREE_PAGES_UNKNOWN) {
        extent->free_pages = extent->stored_free_pages;
        if (has_current_copy(tree, extent))
            return 0;
    }
    int status = bitmap_fetch(tree, extent);
    extent->stored_free_pages = extent->free_pages;
    if (tree->bitmaps_in_memory > in_memory_max(tree) / 2)
        bitmap_drop(tree, extent);
    return status;
}

int bitmaps_load(struct tree *tree)
{
    return fibers_each(tree->store->sched, tree->section.extents.count, count_free_pages, tree);
}

void bitmaps_free(struct tree *tree)
{
    for (size_t i = 0; i < tree->section.extents.count; i++)
        bitmap_drop(tree, &tree->section.extents.at[i]);
}

static bool extent_usable(const struct tree *tree, const struct extent *extent)
{
    return extent->free_pages && extent_disks(extent, false) & disks_live(tree->members);
}

/* The next one whose bitmap is in memory; else the emptiest, or a new one. NULL if there is none. */
static struct extent *extent_with_room(struct tree *tree)
{
    struct extent *emptiest = NULL;
    size_t count = tree->section.extents.count;
    for (size_t i = 0; i < count; i++) {
        struct extent *extent = &tree->section.extents.at[(tree->extent_cursor + i) % count];
        if (!extent_usable(tree, extent))
            continue;
        if (extent->bitmap)
            return extent;
        emptiest = !emptiest || extent->free_pages > emptiest->free_pages ? extent : emptiest;
    }
    bool worth_reading = emptiest && (tree->bitmaps_in_memory < in_memory_max(tree) ||
                                      emptiest->free_pages >= extent_pages(tree) / FREE_SHARE_WORTH_READING);
    struct extent *added = worth_reading ? NULL : extent_create(tree);
    return added ? added : emptiest;
}

int tree_page_allocate(struct tree *tree, uint64_t *number)
{
    struct extent *extent;
    do {
        if (!(extent = extent_with_room(tree)))
            return log_disks(tree->members) ? ENOSPC : EAGAIN;
        int status = bitmap_fetch(tree, extent);
        if (status)
            return status;
    } while (!extent->free_pages);
    tree->extent_cursor = (size_t)(extent - tree->section.extents.at);
    /* Onwards from the last one, so that a checkpoint's pages tend to be neighbours. */
    while (page_used(extent->bitmap, extent->cursor))
        extent->cursor = (extent->cursor + 1) % extent_pages(tree);
    page_mark(extent->bitmap, extent->cursor, true);
    extent->free_pages--;
    extent->changed = true;
    *number = (uint64_t)tree->extent_cursor << 32 | extent->cursor;
    return 0;
}

void tree_pages_free(struct tree *tree, const uint64_t *pages, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct extent *extent = &tree->section.extents.at[pages[i] >> 32];
        if (extent->bitmap)
            page_mark(extent->bitmap, (uint32_t)pages[i], false);
        extent->free_pages++;
    }
}

struct bitmap_writing {
    struct tree *tree;
    const uint64_t *freed;
    size_t count;
    size_t next; /* extent */
    int status;
};

static int write_bitmap(struct tree *tree, struct extent *extent, const uint64_t *freed, size_t count,
                        uint8_t *bitmap)
{
    int status = extent->bitmap ? 0 : bitmap_read(tree, extent, bitmap);
    if (status)
        return status;
    if (extent->bitmap)
        memcpy(bitmap, extent->bitmap, bitmap_bytes(tree));
    for (size_t i = 0; i < count; i++)
        page_mark(bitmap, (uint32_t)freed[i], false);
    extent->changed = true;
    extent->next_checksum =
        checksum_make(&tree->format->key, format_keyed(tree->format), bitmap, bitmap_bytes(tree));
    struct transfer transfers[POOL_MEMBERS_MAX];
    for (unsigned copy = 0; copy < extent->copy_count; copy++) {
        struct place place = extent->copies[copy].place;
        transfers[copy] = (struct transfer){.disk = place.disk,
                                            .offset = bitmap_offset(tree, place, extent->bitmap_slot == 0),
                                            .bytes = bitmap,
                                            .pages = bitmap_pages(tree)};
    }
    transfers_run(tree->members, MEMBER_WRITE, transfers, extent->copy_count);
    return 0;
}

/* Several run at once, and each takes the next extent. */
static int write_bitmaps(void *argument, size_t index)
{
    (void)index;
    struct bitmap_writing *writing = argument;
    struct tree *tree = writing->tree;
    uint8_t *bitmap = must_alloc_pages(bitmap_pages(tree));
    while (writing->next < tree->section.extents.count && !writing->status) {
        const uint64_t *freed = writing->freed;
        size_t number = writing->next++, count = 0;
        for (; writing->count && *writing->freed >> 32 == number; writing->freed++, writing->count--)
            count++;
        struct extent *extent = &tree->section.extents.at[number];
        int status = count || extent->changed ? write_bitmap(tree, extent, freed, count, bitmap) : 0;
        writing->status = writing->status ? writing->status : status;
    }
    free(bitmap);
    return writing->status;
}

int bitmaps_write(struct tree *tree, uint64_t *freed, size_t count)
{
    if (count > 1)
        qsort(freed, count, sizeof *freed, compare_leading_u64);
    struct bitmap_writing writing = {.tree = tree, .freed = freed, .count = count};
    size_t at_once = min_u64(tree->section.extents.count, max_u64(in_memory_max(tree) / 2, 8));
    return fibers_each(tree->store->sched, at_once, write_bitmaps, &writing);
}

void bitmaps_commit(struct tree *tree)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        if (extent->changed) {
            extent->bitmap_slot = extent->bitmap_slot == 0;
            extent->bitmap_checksum = extent->next_checksum;
            extent->stored_free_pages = extent->free_pages;
            extent->changed = false;
        }
    }
    bitmaps_trim(tree);
}
