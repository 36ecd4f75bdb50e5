/*
 * Room for tree pages: mirrored slabs, each with a bitmap that alternates between two slots.
 *
 * The label names the slot and the checksum of each bitmap, and a checkpoint writes the other slot. It marks
 * the pages that it replaces as free only after it has taken all that it needs, so the old tree stays whole
 * until the new label is durable. Extents are added and changed only while the tree is locked.
 */
#include "reo/store/tree/state.h"

/* What a label can spare for them. It has 8 KiB more for the longer checksums of EXTENTS_MAX keyed ones. */
#define LABEL_EXTENT_BYTES (200 * KIB)
#define EXTENT_BYTES 6 /* in a label, without its copies */
#define COPY_BYTES 13

uint32_t extent_pages(const struct tree *tree)
{
    return (uint32_t)(tree->format->slab_bytes / PAGE_BYTES);
}

struct transfer extent_transfer(const struct tree *tree, struct place copy, uint32_t page, uint8_t *bytes)
{
    return (struct transfer){.disk = copy.disk,
                             .offset = slab_offset(tree->format, copy.slab) + (uint64_t)page * PAGE_BYTES,
                             .bytes = bytes,
                             .pages = 1};
}

static uint32_t bitmap_pages(const struct tree *tree)
{
    return (uint32_t)divide_up(extent_pages(tree), 8 * PAGE_BYTES);
}

static uint64_t bitmap_offset(const struct tree *tree, struct place place, unsigned slot)
{
    return slab_offset(tree->format, place.slab) + (uint64_t)slot * bitmap_pages(tree) * PAGE_BYTES;
}

uint64_t extent_disks(const struct extent *extent, bool current_only)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < extent->copy_count; i++)
        disks |= !current_only || extent->copies[i].stale_since == COPY_CURRENT
                     ? BIT(extent->copies[i].place.disk)
                     : 0;
    return disks;
}

static bool page_used(const struct extent *extent, uint32_t page)
{
    return extent->bitmap[page / 8] >> (page % 8) & 1;
}

bool extent_holds_node(const struct tree *tree, const struct extent *extent, uint32_t page)
{
    return page >= 2 * bitmap_pages(tree) && page_used(extent, page);
}

static void bitmap_create(const struct tree *tree, struct extent *extent)
{
    extent->bitmap = must_alloc_pages(bitmap_pages(tree));
    memset(extent->bitmap, 0, (size_t)bitmap_pages(tree) * PAGE_BYTES);
    for (uint32_t page = 0; page < 2 * bitmap_pages(tree); page++)
        extent->bitmap[page / 8] |= 1 << (page % 8);
    extent->free_pages = extent_pages(tree) - 2 * bitmap_pages(tree);
}

static bool bitmap_read(struct tree *tree, struct extent *extent)
{
    size_t pages = bitmap_pages(tree);
    for (unsigned i = 0; i < extent->copy_count; i++) {
        struct place place = extent->copies[i].place;
        if (disk_transfer(tree->members, MEMBER_READ, place.disk,
                          bitmap_offset(tree, place, extent->bitmap_slot), extent->bitmap, pages) ||
            !checksum_matches(&tree->format->key, extent->bitmap_checksum, extent->bitmap,
                              pages * PAGE_BYTES))
            continue;
        extent->free_pages = extent_pages(tree);
        for (uint32_t byte = 0; byte < extent_pages(tree) / 8; byte++)
            extent->free_pages -= bit_count(extent->bitmap[byte]);
        extent->changed = i > 0; /* writing it again heals the earlier copies */
        return true;
    }
    return false;
}

static int load_bitmap(void *argument, size_t index)
{
    struct tree *tree = argument;
    struct extent *extent = &tree->section.extents.at[index];
    if (extent->bitmap_slot == EXTENT_EMPTY || bitmap_read(tree, extent))
        return 0;
    if (!(extent_disks(extent, true) & disks_live(tree->members)))
        return EAGAIN;
    /* Its pages can still be read; none of them is ever handed out again unless the tree gives it back. */
    store_reached(tree->store, "bitmap lost");
    memset(extent->bitmap, 0xff, (size_t)bitmap_pages(tree) * PAGE_BYTES);
    extent->free_pages = 0;
    extent->changed = true;
    return 0;
}

int extents_load(struct tree *tree, struct error *err)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            if (!slab_claim(tree->members, extent->copies[copy].place))
                return error_set(err, EIO, "the label of pool %s lists one slab twice", tree->format->name);
            tree->extent_slabs[extent->copies[copy].place.disk]++;
        }
        bitmap_create(tree, extent);
    }
    return store_error(tree->store,
                       fibers_each(tree->store->sched, tree->section.extents.count, load_bitmap, tree), err);
}

void extents_free(struct tree *tree)
{
    for (size_t i = 0; i < tree->section.extents.count; i++)
        free(tree->section.extents.at[i].bitmap);
    free(tree->section.extents.at);
}

uint64_t extent_candidates(const struct tree *tree, uint64_t room[POOL_MEMBERS_MAX])
{
    uint64_t disks = data_disks(tree->members);
    BITS_EACH (i, disks) {
        /* Evenly by size, since each member keeps the same share for this; later members first. */
        room[i] = (uint64_t)disk_slabs(tree->members, i) * 1024 / (tree->extent_slabs[i] + 1) + i;
        disks &= disk_free_slabs(tree->members, i) ? UINT64_MAX : ~BIT(i);
    }
    return disks;
}

void extent_add_copy(struct tree *tree, struct extent *extent, unsigned disk, uint64_t stale_since)
{
    REQUIRE(lock_is_mine(&tree->lock));
    extent->copies[extent->copy_count++] =
        (struct extent_copy){slab_take(tree->members, disk), stale_since, MENDING_NONE};
    tree->extent_slabs[disk]++;
}

static size_t extents_most(unsigned copies)
{
    /* Twice the copies, for while they move. */
    return min_u64(EXTENTS_MAX, LABEL_EXTENT_BYTES / (EXTENT_BYTES + 2 * COPY_BYTES * copies));
}

bool extents_fit_label(const struct tree *tree, unsigned copies)
{
    return tree->section.extents.count <= extents_most(copies);
}

void extents_expect_copies(struct tree *tree, unsigned copies)
{
    tree->coming_copies = copies;
}

uint32_t extent_slabs_on(const struct tree *tree, unsigned disk)
{
    return tree->extent_slabs[disk];
}

static bool label_has_room(const struct tree *tree)
{
    unsigned copies = (unsigned)max_u64(tree->format->copies, tree->coming_copies);
    return tree->section.extents.count < extents_most(copies);
}

static struct extent *extent_create(struct tree *tree)
{
    uint64_t room[POOL_MEMBERS_MAX], candidates = extent_candidates(tree, room), taken = 0;
    if (!(candidates & disks_live(tree->members)) || !label_has_room(tree))
        return NULL;
    struct extent *extent = ARRAY_ADD(&tree->section.extents);
    *extent = (struct extent){.bitmap_slot = EXTENT_EMPTY};
    for (int disk; extent->copy_count < tree->format->copies &&
                   (disk = disk_choose(tree->members, candidates, taken, room)) >= 0;) {
        taken |= BIT(disk);
        extent_add_copy(tree, extent, (unsigned)disk, disk_is_live(tree->members, disk) ? COPY_CURRENT : 0);
    }
    bitmap_create(tree, extent);
    return extent;
}

void tree_page_mark(struct tree *tree, uint64_t number, bool used)
{
    struct extent *extent = &tree->section.extents.at[number >> 32];
    uint32_t page = (uint32_t)number;
    REQUIRE(page_used(extent, page) != used);
    extent->bitmap[page / 8] ^= 1 << (page % 8);
    extent->free_pages += used ? -1 : 1;
    extent->changed = true;
}

static bool extent_usable(const struct tree *tree, const struct extent *extent)
{
    return extent->free_pages && extent_disks(extent, false) & disks_live(tree->members);
}

int tree_page_allocate(struct tree *tree, uint64_t *number)
{
    struct extent *extents = tree->section.extents.at, *extent = NULL;
    size_t count = tree->section.extents.count;
    for (size_t i = 0; i < count && !extent; i++) {
        struct extent *next = &extents[(tree->extent_cursor + i) % count];
        extent = extent_usable(tree, next) ? next : NULL;
    }
    if (!extent && !(extent = extent_create(tree)))
        return log_disks(tree->members) ? ENOSPC : EAGAIN;
    tree->extent_cursor = (size_t)(extent - tree->section.extents.at);
    /* Onwards from the last one, so that a checkpoint's pages tend to be neighbours. */
    while (page_used(extent, extent->cursor))
        extent->cursor = (extent->cursor + 1) % extent_pages(tree);
    *number = (uint64_t)tree->extent_cursor << 32 | extent->cursor;
    tree_page_mark(tree, *number, true);
    return 0;
}

void tree_page_transfers(struct tree *tree, uint64_t number, uint8_t *bytes, transfer_array *transfers)
{
    const struct extent *extent = &tree->section.extents.at[number >> 32];
    for (unsigned i = 0; i < extent->copy_count; i++)
        *ARRAY_ADD(transfers) = extent_transfer(tree, extent->copies[i].place, (uint32_t)number, bytes);
}

void extents_write_bitmaps(struct tree *tree)
{
    transfer_array transfers = {0};
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        if (!extent->changed)
            continue;
        extent->next_checksum = checksum_make(&tree->format->key, format_keyed(tree->format), extent->bitmap,
                                              (size_t)bitmap_pages(tree) * PAGE_BYTES);
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            struct place place = extent->copies[copy].place;
            *ARRAY_ADD(&transfers) =
                (struct transfer){.disk = place.disk,
                                  .offset = bitmap_offset(tree, place, extent->bitmap_slot == 0),
                                  .bytes = extent->bitmap,
                                  .pages = bitmap_pages(tree)};
        }
    }
    transfers_run(tree->members, MEMBER_WRITE, transfers.at, transfers.count);
    free(transfers.at);
}

bool extents_reached(const struct tree *tree, uint64_t disks)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        const struct extent *extent = &tree->section.extents.at[i];
        if (extent->changed && !(extent_disks(extent, false) & disks))
            return false;
    }
    return true;
}

void extents_commit(struct tree *tree)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        if (extent->changed) {
            extent->bitmap_slot = extent->bitmap_slot == 0;
            extent->bitmap_checksum = extent->next_checksum;
            extent->changed = false;
        }
    }
}

void extents_mark_stale(struct tree *tree, unsigned disk, uint64_t since)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            if (extent->copies[copy].place.disk != disk)
                continue;
            extent->copies[copy].stale_since = min_u64(extent->copies[copy].stale_since, since);
            extent->copies[copy].mending = MENDING_NONE;
        }
    }
}

/* A copy that is stale only from a checkpoint that has not been written lacks nothing. */
static uint64_t whole_disks(const struct tree *tree, const struct extent *extent)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < extent->copy_count; i++)
        disks |=
            extent->copies[i].stale_since > tree->section.checkpoint ? BIT(extent->copies[i].place.disk) : 0;
    return disks & disks_live(tree->members);
}

int extents_margin(const struct tree *tree, uint64_t gone, bool domains)
{
    unsigned least = POOL_MEMBERS_MAX;
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        uint64_t disks = whole_disks(tree, &tree->section.extents.at[i]) & ~gone;
        least = (unsigned)min_u64(least, domains ? domain_count(tree->members, disks) : bit_count(disks));
    }
    return (int)least - 1;
}

static uint64_t free_pages(const struct tree *tree)
{
    uint64_t pages = 0;
    for (size_t i = 0; i < tree->section.extents.count; i++)
        pages += tree->section.extents.at[i].free_pages;
    return pages;
}

/* For what a checkpoint adds, and for the pages that it copies. If those are more, it goes in parts. */
static uint64_t pages_kept_free(const struct tree *tree, size_t extents)
{
    return min_u64(extents * extent_pages(tree) / 2, GIB / PAGE_BYTES);
}

bool extents_have_room(const struct tree *tree)
{
    uint64_t room[POOL_MEMBERS_MAX];
    /* A migration to a weaker code may leave fewer members for new extents than the old code had copies. */
    uint64_t copies = min_u64(tree->format->copies, max_u64(tree->coming_copies, 1));
    return (label_has_room(tree) && bit_count(extent_candidates(tree, room)) >= copies) ||
           free_pages(tree) >= pages_kept_free(tree, tree->section.extents.count);
}

uint64_t extents_bytes_left(const struct tree *tree, unsigned copies)
{
    size_t most = extents_most(copies);
    uint64_t allowed = most * extent_pages(tree) - pages_kept_free(tree, most);
    uint64_t used = tree->section.extents.count * extent_pages(tree) - free_pages(tree);
    return (allowed - min_u64(used, allowed)) * PAGE_BYTES;
}
