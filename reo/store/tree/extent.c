/* Room for tree pages: mirrored slabs, which the label lists. They are added and changed only while the tree
 * is locked. */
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

uint64_t extent_disks(const struct extent *extent, bool current_only)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < extent->copy_count; i++)
        disks |= !current_only || extent->copies[i].stale_since == COPY_CURRENT
                     ? BIT(extent->copies[i].place.disk)
                     : 0;
    return disks;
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
    }
    return store_error(tree->store, bitmaps_load(tree), err);
}

bool disk_suits_metadata(const struct tree *tree, unsigned disk)
{
    return disk_has(tree->members, disk, MEMBER_IS_FAST) &&
           disk_free_slabs(tree->members, disk) > MIGRATION_SLABS;
}

uint64_t extent_candidates(const struct tree *tree, uint64_t room[POOL_MEMBERS_MAX])
{
    uint64_t disks = data_disks(tree->members);
    BITS_EACH (i, disks) {
        /* Evenly by size, since each member keeps the same share for this; later members first. */
        room[i] = (uint64_t)disk_slabs(tree->members, i) * 1024 / (tree->extent_slabs[i] + 1) + i;
        room[i] += disk_suits_metadata(tree, (unsigned)i) ? BIT(62) : 0;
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

struct extent *extent_create(struct tree *tree)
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
    return extent;
}

void tree_page_transfers(struct tree *tree, uint64_t number, uint8_t *bytes, transfer_array *transfers)
{
    const struct extent *extent = &tree->section.extents.at[number >> 32];
    for (unsigned i = 0; i < extent->copy_count; i++)
        *ARRAY_ADD(transfers) = extent_transfer(tree, extent->copies[i].place, (uint32_t)number, bytes);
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

bool extents_out_of_reach(const struct tree *tree, uint64_t gone)
{
    uint64_t present = disks_live(tree->members) & ~gone;
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        const struct extent *extent = &tree->section.extents.at[i];
        uint64_t filled = 0;
        for (unsigned copy = 0; copy < extent->copy_count; copy++)
            filled |= extent->copies[copy].stale_since ? BIT(extent->copies[copy].place.disk) : 0;
        if (filled && !(filled & present))
            return true;
    }
    return false;
}

static uint64_t free_pages(const struct tree *tree)
{
    uint64_t pages = 0;
    for (size_t i = 0; i < tree->section.extents.count; i++)
        pages += tree->section.extents.at[i].free_pages;
    return pages;
}

/*
 * For what a checkpoint adds, and for the pages that it copies. If those are more, it goes in parts. Slabs
 * beyond 1 GiB have large bitmaps, so they keep enough free that a checkpoint needs only a few.
 */
static uint64_t pages_kept_free(uint64_t slab_bytes, size_t extents)
{
    uint64_t bytes = extents * slab_bytes;
    return max_u64(min_u64(bytes / 2, GIB), slab_bytes > GIB ? bytes / 16 : 0) / PAGE_BYTES;
}

uint64_t extents_bytes_max(uint64_t slab_bytes, unsigned copies)
{
    return extents_most(copies) * slab_bytes - pages_kept_free(slab_bytes, extents_most(copies)) * PAGE_BYTES;
}

bool extents_have_room(const struct tree *tree)
{
    uint64_t room[POOL_MEMBERS_MAX];
    /* A migration to a weaker code may leave fewer members for new extents than the old code had copies. */
    uint64_t copies = min_u64(tree->format->copies, max_u64(tree->coming_copies, 1));
    return (label_has_room(tree) && bit_count(extent_candidates(tree, room)) >= copies) ||
           free_pages(tree) >= pages_kept_free(tree->format->slab_bytes, tree->section.extents.count);
}

uint64_t extents_pages_to_be_had(const struct tree *tree)
{
    uint64_t slabs[POOL_MEMBERS_MAX];
    size_t count = 0;
    BITS_EACH (disk, data_disks(tree->members))
        slabs[count++] = disk_free_slabs(tree->members, disk);
    if (!count || !label_has_room(tree))
        return free_pages(tree);
    qsort(slabs, count, sizeof *slabs, compare_leading_u64);
    size_t listable = extents_most((unsigned)max_u64(tree->format->copies, tree->coming_copies)) -
                      tree->section.extents.count;
    return free_pages(tree) +
           min_u64(slabs[count - min_u64(tree->format->copies, count)], listable) * extent_pages(tree);
}

uint64_t extents_bytes_left(const struct tree *tree, unsigned copies)
{
    uint64_t allowed = extents_bytes_max(tree->format->slab_bytes, copies);
    uint64_t used = (tree->section.extents.count * extent_pages(tree) - free_pages(tree)) * PAGE_BYTES;
    return allowed - min_u64(used, allowed);
}
