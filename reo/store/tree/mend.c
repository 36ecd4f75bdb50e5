/*
 * Bringing stale copies of extents up to date, a step at a time.
 *
 * A copy that may lack anything is filled in disk order, from current copies that agree with each other. Only
 * a page's parent knows its checksum, so where they do not, a walk of the tree decides. A copy that lacks
 * only recent checkpoints gets those from a walk too. Meanwhile checkpoints write to all copies, and a member
 * that drops out sends its copies back to MENDING_NONE.
 */
#include "reo/store/tree/state.h"

#define STEP_PAGES 1024  /* of all copies together */
#define SETTLE_BYTES GIB /* the most work that a crash can undo */

uint64_t copies_at(const struct extent *extent, enum mending stage)
{
    uint64_t copies = 0;
    for (unsigned i = 0; i < extent->copy_count; i++)
        copies |= extent->copies[i].mending == stage ? BIT(i) : 0;
    return copies;
}

/* The live copies that are stale from a checkpoint in this range. */
static uint64_t copies_stale(const struct tree *tree, const struct extent *extent, uint64_t from, uint64_t to)
{
    uint64_t copies = 0;
    for (unsigned i = 0; i < extent->copy_count; i++) {
        const struct extent_copy *copy = &extent->copies[i];
        if (disk_is_live(tree->members, copy->place.disk) && copy->stale_since >= from &&
            copy->stale_since <= to)
            copies |= BIT(i);
    }
    return copies;
}

static void advance(struct extent *extent, uint64_t copies, enum mending stage)
{
    BITS_EACH (i, copies)
        extent->copies[i].mending = (uint8_t)stage;
}

struct fill {
    struct tree *tree;
    struct extent *extent;
    uint64_t sources, targets;
    uint32_t first, count;     /* pages */
    uint8_t *bytes;            /* by page, then by copy */
    bool readable[STEP_PAGES]; /* likewise */
    transfer_array transfers;
};

static size_t slot_of(const struct fill *fill, uint32_t page, uint64_t copy)
{
    return (size_t)(page - fill->first) * fill->extent->copy_count + copy;
}

static uint8_t *bytes_of(const struct fill *fill, uint32_t page, uint64_t copy)
{
    return fill->bytes + slot_of(fill, page, copy) * PAGE_BYTES;
}

static void add_transfer(struct fill *fill, uint32_t page, uint64_t copy, uint8_t *bytes)
{
    struct transfer transfer = extent_transfer(fill->tree, fill->extent->copies[copy].place, page, bytes);
    transfer.tag = slot_of(fill, page, copy);
    *ARRAY_ADD(&fill->transfers) = transfer;
}

static void read_copies(struct fill *fill)
{
    /* What a target has matters only where it could overrule a single source. */
    uint64_t copies = fill->sources | (bit_count(fill->sources) == 1 ? fill->targets : 0);
    for (uint32_t page = fill->first; page < fill->first + fill->count; page++) {
        BITS_EACH (copy, extent_holds_node(fill->tree, fill->extent, page) ? copies : 0)
            add_transfer(fill, page, copy, bytes_of(fill, page, copy));
    }
    transfers_run(fill->tree->members, MEMBER_READ, fill->transfers.at, fill->transfers.count);
    for (size_t i = 0; i < fill->transfers.count; i++)
        fill->readable[fill->transfers.at[i].tag] = !fill->transfers.at[i].status;
    fill->transfers.count = 0;
}

static bool is_node(const uint8_t *bytes)
{
    return node_valid(bytes, node_level(bytes));
}

/* Adds the page's writes. False if it is in doubt: one source alone does not overrule another tree page. */
static bool plan_page(struct fill *fill, uint32_t page)
{
    uint8_t *model = bytes_of(fill, page, (uint64_t)__builtin_ctzll(fill->sources));
    uint64_t differing = 0;
    BITS_EACH (copy, fill->sources | fill->targets) {
        bool readable = fill->readable[slot_of(fill, page, copy)];
        if (readable && fill->readable[slot_of(fill, page, (uint64_t)__builtin_ctzll(fill->sources))] &&
            memcmp(bytes_of(fill, page, copy), model, PAGE_BYTES) == 0)
            continue;
        if (fill->sources & BIT(copy) ||
            (bit_count(fill->sources) == 1 && readable && is_node(bytes_of(fill, page, copy))))
            return false;
        differing |= BIT(copy);
    }
    BITS_EACH (copy, differing)
        add_transfer(fill, page, copy, model);
    return true;
}

static bool fill_piece(struct fill *fill, uint64_t *moved)
{
    bool sure = true;
    fill->bytes = must_alloc_pages(STEP_PAGES);
    read_copies(fill);
    for (uint32_t page = fill->first; page < fill->first + fill->count && sure; page++) {
        if (!extent_holds_node(fill->tree, fill->extent, page))
            continue;
        sure = plan_page(fill, page);
        *moved += PAGE_BYTES;
    }
    transfers_run(fill->tree->members, MEMBER_WRITE, fill->transfers.at, fill->transfers.count);
    free(fill->transfers.at);
    free(fill->bytes);
    return sure;
}

/* No checkpoint runs meanwhile, so the extent stays where it is, and its bitmap is the tree's. */
static void fill_step(struct tree *tree, struct extent *extent, uint64_t *moved)
{
    uint32_t pages = extent_pages(tree);
    while (extent->filled < pages && !extent_holds_node(tree, extent, extent->filled))
        extent->filled++;
    struct fill fill = {tree,
                        extent,
                        copies_stale(tree, extent, COPY_CURRENT, COPY_CURRENT),
                        copies_at(extent, MENDING_FILL),
                        extent->filled,
                        .count = (uint32_t)min_u64(pages - extent->filled, STEP_PAGES / extent->copy_count)};
    extent->filled += fill.count;
    if (fill.count && !(fill.sources && fill_piece(&fill, moved))) {
        store_reached(tree->store, "extent in doubt");
        advance(extent, copies_at(extent, MENDING_FILL), MENDING_DOUBT);
    } else if (extent->filled == pages) {
        store_reached(tree->store, "extent filled");
        advance(extent, copies_at(extent, MENDING_FILL), MENDING_DONE);
    }
}

static struct extent *extent_to_fill(struct tree *tree)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        if (copies_at(&tree->section.extents.at[i], MENDING_FILL))
            return &tree->section.extents.at[i];
    }
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        uint64_t copies = copies_stale(tree, extent, 0, 0) & copies_at(extent, MENDING_NONE);
        advance(extent, copies, MENDING_FILL);
        extent->filled = 0;
        if (copies)
            return extent;
    }
    return NULL;
}

static bool any_at(const struct tree *tree, enum mending stage)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        if (copies_at(&tree->section.extents.at[i], stage))
            return true;
    }
    return false;
}

/* One walk serves all the copies that are waiting when it begins. */
static void begin_walk(struct tree *tree)
{
    tree->mend_walk = (struct tree_walk){.since = COPY_CURRENT, .only_mending = true};
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        uint64_t copies = copies_stale(tree, extent, 0, COPY_CURRENT - 1) & ~copies_at(extent, MENDING_DONE);
        advance(extent, copies, MENDING_WALK);
        BITS_EACH (copy, copies)
            tree->mend_walk.since = min_u64(tree->mend_walk.since, extent->copies[copy].stale_since);
    }
}

static int walk_step(struct tree *tree, uint64_t *moved)
{
    struct tree_walk *walk = &tree->mend_walk;
    uint64_t before = walk->pages;
    int status = tree_walk_step(tree, walk, 0);
    *moved += (walk->pages - before) * PAGE_BYTES;
    for (size_t i = 0; walk->done && i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        advance(extent, copies_at(extent, MENDING_WALK), MENDING_DONE);
    }
    return status;
}

/* A checkpoint gives the mended copies their bitmaps, and syncs them. */
static int settle(struct tree *tree)
{
    tree_lock(tree);
    for (size_t i = 0; i < tree->section.extents.count; i++)
        tree->section.extents.at[i].changed |= copies_at(&tree->section.extents.at[i], MENDING_DONE) != 0;
    tree_unlock(tree);
    int status = tree->hooks.await_checkpoint(tree->store);
    for (size_t i = 0; i < tree->section.extents.count && !status; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        BITS_EACH (copy, copies_at(extent, MENDING_DONE))
            extent->copies[copy] =
                (struct extent_copy){extent->copies[copy].place, COPY_CURRENT, MENDING_NONE};
    }
    tree->mended_bytes = 0;
    return status;
}

/* ENOENT if no copy is waiting for any. */
static int copy_pages(struct tree *tree, uint64_t *moved)
{
    tree_lock(tree);
    struct extent *extent = extent_to_fill(tree);
    int status = extent ? bitmap_fetch(tree, extent) : 0;
    if (extent && !status)
        fill_step(tree, extent, moved);
    else if (!extent && !any_at(tree, MENDING_WALK))
        begin_walk(tree);
    if (extent && !copies_at(extent, MENDING_FILL))
        bitmaps_trim(tree);
    tree_unlock(tree);
    if (extent)
        return status;
    return any_at(tree, MENDING_WALK) ? walk_step(tree, moved) : ENOENT;
}

int mend_step(struct tree *tree, uint64_t *moved)
{
    uint64_t before = *moved;
    int status = copy_pages(tree, moved);
    tree->mended_bytes += *moved - before;
    if (!any_at(tree, MENDING_DONE) || (status != ENOENT && tree->mended_bytes < SETTLE_BYTES))
        return tree->store->stopped ? ESHUTDOWN : status;
    int settled = settle(tree);
    return settled ? settled : status;
}
