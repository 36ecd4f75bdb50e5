/* Room for tree pages: mirrored slabs, each with a bitmap that alternates between two slots. */
#include "reo/store/store.h"

/* What a label can spare for them. It has 8 KiB more for the longer checksums of EXTENTS_MAX keyed ones. */
#define LABEL_EXTENT_BYTES (200 * KIB)
#define EXTENT_BYTES 6 /* in a label, without its copies */
#define COPY_BYTES 13

uint32_t extent_pages(const struct store *store)
{
    return (uint32_t)(store->label.slab_bytes / PAGE_BYTES);
}

struct transfer extent_transfer(const struct store *store, struct place copy, uint32_t page, uint8_t *bytes)
{
    return (struct transfer){.disk = copy.disk,
                             .offset = slab_offset(&store->label, copy.slab) + (uint64_t)page * PAGE_BYTES,
                             .bytes = bytes,
                             .pages = 1};
}

static uint32_t bitmap_pages(const struct store *store)
{
    return (uint32_t)divide_up(extent_pages(store), 8 * PAGE_BYTES);
}

static uint64_t bitmap_offset(const struct store *store, struct place place, unsigned slot)
{
    return slab_offset(&store->label, place.slab) + (uint64_t)slot * bitmap_pages(store) * PAGE_BYTES;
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

bool extent_holds_node(const struct store *store, const struct extent *extent, uint32_t page)
{
    return page >= 2 * bitmap_pages(store) && page_used(extent, page);
}

static void bitmap_create(const struct store *store, struct extent *extent)
{
    extent->bitmap = must_alloc_pages(bitmap_pages(store));
    memset(extent->bitmap, 0, (size_t)bitmap_pages(store) * PAGE_BYTES);
    for (uint32_t page = 0; page < 2 * bitmap_pages(store); page++)
        extent->bitmap[page / 8] |= 1 << (page % 8);
    extent->free_pages = extent_pages(store) - 2 * bitmap_pages(store);
}

static bool bitmap_read(struct store *store, struct extent *extent)
{
    size_t pages = bitmap_pages(store);
    for (unsigned i = 0; i < extent->copy_count; i++) {
        struct place place = extent->copies[i].place;
        if (disk_transfer(store, MEMBER_READ, place.disk, bitmap_offset(store, place, extent->bitmap_slot),
                          extent->bitmap, pages) ||
            !checksum_matches(&store->label.key, extent->bitmap_checksum, extent->bitmap, pages * PAGE_BYTES))
            continue;
        extent->free_pages = extent_pages(store);
        for (uint32_t byte = 0; byte < extent_pages(store) / 8; byte++)
            extent->free_pages -= bit_count(extent->bitmap[byte]);
        extent->changed = i > 0; /* writing it again heals the earlier copies */
        return true;
    }
    return false;
}

static int load_bitmap(void *argument, size_t index)
{
    struct store *store = argument;
    struct extent *extent = &store->label.extents.at[index];
    if (extent->bitmap_slot == EXTENT_EMPTY || bitmap_read(store, extent))
        return 0;
    if (!(extent_disks(extent, true) & store->live))
        return EAGAIN;
    /* Its pages can still be read; none of them is ever handed out again unless the tree gives it back. */
    store_reached(store, "bitmap lost");
    memset(extent->bitmap, 0xff, (size_t)bitmap_pages(store) * PAGE_BYTES);
    extent->free_pages = 0;
    extent->changed = true;
    return 0;
}

int extents_load(struct store *store, struct error *err)
{
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            if (!slab_claim(store, extent->copies[copy].place))
                return error_set(err, EIO, "the label of pool %s lists one slab twice", store->label.name);
            store->disks[extent->copies[copy].place.disk].meta_slabs++;
        }
        bitmap_create(store, extent);
    }
    return store_error(store, fibers_each(store->sched, store->label.extents.count, load_bitmap, store), err);
}

void extents_free(struct store *store)
{
    for (size_t i = 0; i < store->label.extents.count; i++)
        free(store->label.extents.at[i].bitmap);
    free(store->label.extents.at);
}

uint64_t extent_candidates(const struct store *store, uint64_t room[POOL_MEMBERS_MAX])
{
    uint64_t disks = data_disks(store);
    BITS_EACH (i, disks) {
        /* Evenly by size, since each member keeps the same share for this; later members first. */
        room[i] = (uint64_t)store->label.members[i].slabs * 1024 / (store->disks[i].meta_slabs + 1) + i;
        disks &= store->disks[i].free_slabs ? UINT64_MAX : ~BIT(i);
    }
    return disks;
}

void extent_add_copy(struct store *store, struct extent *extent, unsigned disk, uint64_t stale_since)
{
    extent->copies[extent->copy_count++] =
        (struct extent_copy){slab_take(store, disk), stale_since, MENDING_NONE};
    store->disks[disk].meta_slabs++;
}

static size_t extents_most(unsigned copies)
{
    /* Twice the copies, for while they move. */
    return min_u64(EXTENTS_MAX, LABEL_EXTENT_BYTES / (EXTENT_BYTES + 2 * COPY_BYTES * copies));
}

bool extents_fit_label(size_t count, unsigned copies)
{
    return count <= extents_most(copies);
}

static bool label_has_room(const struct store *store)
{
    return extents_fit_label(store->label.extents.count + 1,
                             (unsigned)max_u64(store->label.copies, store->coming_copies));
}

static struct extent *extent_create(struct store *store)
{
    uint64_t room[POOL_MEMBERS_MAX], candidates = extent_candidates(store, room), taken = 0;
    if (!(candidates & store->live) || !label_has_room(store))
        return NULL;
    struct extent *extent = ARRAY_ADD(&store->label.extents);
    *extent = (struct extent){.bitmap_slot = EXTENT_EMPTY};
    for (int disk; extent->copy_count < store->label.copies &&
                   (disk = disk_choose(store, candidates, taken, room)) >= 0;) {
        taken |= BIT(disk);
        extent_add_copy(store, extent, (unsigned)disk, store->live & BIT(disk) ? COPY_CURRENT : 0);
    }
    bitmap_create(store, extent);
    return extent;
}

void tree_page_mark(struct store *store, uint64_t number, bool used)
{
    struct extent *extent = &store->label.extents.at[number >> 32];
    uint32_t page = (uint32_t)number;
    REQUIRE(page_used(extent, page) != used);
    extent->bitmap[page / 8] ^= 1 << (page % 8);
    extent->free_pages += used ? -1 : 1;
    extent->changed = true;
}

static bool extent_usable(const struct store *store, const struct extent *extent)
{
    return extent->free_pages && extent_disks(extent, false) & store->live;
}

int tree_page_allocate(struct store *store, uint64_t *number)
{
    struct extent *extents = store->label.extents.at, *extent = NULL;
    size_t count = store->label.extents.count;
    for (size_t i = 0; i < count && !extent; i++) {
        struct extent *next = &extents[(store->extent_cursor + i) % count];
        extent = extent_usable(store, next) ? next : NULL;
    }
    if (!extent && !(extent = extent_create(store)))
        return log_disks(store) ? ENOSPC : EAGAIN;
    store->extent_cursor = (size_t)(extent - store->label.extents.at);
    /* Onwards from the last one, so that a checkpoint's pages tend to be neighbours. */
    while (page_used(extent, extent->cursor))
        extent->cursor = (extent->cursor + 1) % extent_pages(store);
    *number = (uint64_t)store->extent_cursor << 32 | extent->cursor;
    tree_page_mark(store, *number, true);
    return 0;
}

void tree_page_transfers(struct store *store, uint64_t number, uint8_t *bytes, transfer_array *transfers)
{
    const struct extent *extent = &store->label.extents.at[number >> 32];
    for (unsigned i = 0; i < extent->copy_count; i++)
        *ARRAY_ADD(transfers) = extent_transfer(store, extent->copies[i].place, (uint32_t)number, bytes);
}

void extents_write_bitmaps(struct store *store)
{
    transfer_array transfers = {0};
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        if (!extent->changed)
            continue;
        extent->next_checksum = checksum_make(&store->label.key, label_keyed(&store->label), extent->bitmap,
                                              (size_t)bitmap_pages(store) * PAGE_BYTES);
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            struct place place = extent->copies[copy].place;
            *ARRAY_ADD(&transfers) =
                (struct transfer){.disk = place.disk,
                                  .offset = bitmap_offset(store, place, extent->bitmap_slot == 0),
                                  .bytes = extent->bitmap,
                                  .pages = bitmap_pages(store)};
        }
    }
    transfers_run(store, MEMBER_WRITE, transfers.at, transfers.count);
    free(transfers.at);
}

bool extents_reached(const struct store *store, uint64_t disks)
{
    for (size_t i = 0; i < store->label.extents.count; i++) {
        const struct extent *extent = &store->label.extents.at[i];
        if (extent->changed && !(extent_disks(extent, false) & disks))
            return false;
    }
    return true;
}

void extents_commit(struct store *store)
{
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        if (extent->changed) {
            extent->bitmap_slot = extent->bitmap_slot == 0;
            extent->bitmap_checksum = extent->next_checksum;
            extent->changed = false;
        }
    }
}

void extents_mark_stale(struct store *store, unsigned disk, uint64_t since)
{
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            if (extent->copies[copy].place.disk != disk)
                continue;
            extent->copies[copy].stale_since = min_u64(extent->copies[copy].stale_since, since);
            extent->copies[copy].mending = MENDING_NONE;
        }
    }
}

/* A copy that is stale only from a checkpoint that has not been written lacks nothing. */
static uint64_t whole_disks(const struct store *store, const struct extent *extent)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < extent->copy_count; i++)
        disks |=
            extent->copies[i].stale_since > store->label.checkpoint ? BIT(extent->copies[i].place.disk) : 0;
    return disks & store->live;
}

int extents_margin(const struct store *store, uint64_t gone, bool domains)
{
    unsigned least = POOL_MEMBERS_MAX;
    for (size_t i = 0; i < store->label.extents.count; i++) {
        uint64_t disks = whole_disks(store, &store->label.extents.at[i]) & ~gone;
        least = (unsigned)min_u64(least, domains ? domain_count(store, disks) : bit_count(disks));
    }
    return (int)least - 1;
}

static uint64_t free_pages(const struct store *store)
{
    uint64_t pages = 0;
    for (size_t i = 0; i < store->label.extents.count; i++)
        pages += store->label.extents.at[i].free_pages;
    return pages;
}

/* For what a checkpoint adds, and for the pages that it copies. If those are more, it goes in parts. */
static uint64_t pages_kept_free(const struct store *store, size_t extents)
{
    return min_u64(extents * extent_pages(store) / 2, GIB / PAGE_BYTES);
}

bool extents_have_room(const struct store *store)
{
    uint64_t room[POOL_MEMBERS_MAX];
    /* A migration to a weaker code may leave fewer members for new extents than the old code had copies. */
    uint64_t copies = min_u64(store->label.copies, max_u64(store->coming_copies, 1));
    return (label_has_room(store) && bit_count(extent_candidates(store, room)) >= copies) ||
           free_pages(store) >= pages_kept_free(store, store->label.extents.count);
}

uint64_t extents_bytes_left(const struct store *store, unsigned copies)
{
    size_t most = extents_most(copies);
    uint64_t allowed = most * extent_pages(store) - pages_kept_free(store, most);
    uint64_t used = store->label.extents.count * extent_pages(store) - free_pages(store);
    return (allowed - min_u64(used, allowed)) * PAGE_BYTES;
}
