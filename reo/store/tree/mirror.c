/* Which members hold the copies of each extent. */
#include "reo/store/tree/state.h"

/* The disk that should get one more copy of the extent, or -1. */
static int next_home(const struct tree *tree, const struct extent *extent, uint64_t vacate)
{
    uint64_t room[POOL_MEMBERS_MAX], all = extent_disks(extent, false), staying = all & ~vacate;
    uint64_t candidates = extent_candidates(tree, room) & disks_live(tree->members) & ~all & ~vacate;
    int disk = disk_choose(tree->members, candidates, staying, room);
    if (disk < 0 || bit_count(staying) < tree->format->copies)
        return disk;
    /* It has enough, but may have them in fewer domains than it could. */
    bool spreads = domain_count(tree->members, staying) < tree->format->copies &&
                   !(disk_domain(tree->members, (unsigned)disk) & staying);
    return spreads ? disk : -1;
}

/* The copy that the extent can do without, or -1. */
static int surplus_copy(const struct tree *tree, const struct extent *extent, uint64_t vacate)
{
    uint64_t all = extent_disks(extent, false),
             good = extent_disks(extent, true) & disks_live(tree->members) & ~vacate;
    uint64_t lasting = member_disks(tree->members) & ~vacate;
    unsigned wanted = (unsigned)min_u64(tree->format->copies, bit_count(lasting & disks_live(tree->members)));
    int best = -1;
    unsigned best_rank = 0;
    for (unsigned i = 0; i < extent->copy_count; i++) {
        unsigned disk = extent->copies[i].place.disk;
        bool spare = vacate & BIT(disk) ? good && bit_count(good) >= wanted
                                        : bit_count(good & ~BIT(disk)) >= tree->format->copies;
        unsigned rank =
            good & BIT(disk) ? bit_count(disk_domain(tree->members, disk) & all) : POOL_MEMBERS_MAX + 1;
        if (spare && rank > best_rank) {
            best = (int)i;
            best_rank = rank;
        }
    }
    return best;
}

bool mirrors_need_repair(const struct tree *tree, uint64_t vacate)
{
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        const struct extent *extent = &tree->section.extents.at[i];
        if (extent_disks(extent, false) & ~extent_disks(extent, true) & disks_live(tree->members) ||
            next_home(tree, extent, vacate) >= 0 || surplus_copy(tree, extent, vacate) >= 0)
            return true;
    }
    return false;
}

static void add_copies(struct tree *tree, uint64_t vacate)
{
    tree_lock(tree);
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        for (int disk; (disk = next_home(tree, extent, vacate)) >= 0;)
            extent_add_copy(tree, extent, (unsigned)disk, 0);
    }
    tree_unlock(tree);
}

static int drop_surplus(struct tree *tree, uint64_t vacate)
{
    ARRAY(struct place) dropped = {0};
    tree_lock(tree);
    lock_take(&tree->root_lock, LOCK_EXCLUSIVE); /* no lookup is about to heal a copy that goes */
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        for (int copy; (copy = surplus_copy(tree, extent, vacate)) >= 0;) {
            *ARRAY_ADD(&dropped) = extent->copies[copy].place;
            extent->copies[copy] = extent->copies[--extent->copy_count];
        }
    }
    lock_release(&tree->root_lock);
    tree_unlock(tree);
    int status = labels_write(tree->members);
    for (size_t i = 0; i < dropped.count && !status; i++) {
        slab_free(tree->members, dropped.at[i]);
        tree->extent_slabs[dropped.at[i].disk]--;
    }
    free(dropped.at);
    store_changed(tree->store);
    return status;
}

int mirrors_repair(struct tree *tree, uint64_t vacate, uint64_t *moved)
{
    add_copies(tree, vacate);
    int status = mend_step(tree, moved);
    return status == ENOENT ? drop_surplus(tree, vacate) : status;
}
