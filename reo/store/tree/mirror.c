/* Which members hold the copies of each extent. */
#include "reo/store/tree/state.h"

#include <limits.h>

/* Of good copies on these disks, the higher goes first: from a crowded domain, and then from a bulk member.
 */
static unsigned dispensability(const struct tree *tree, uint64_t disks, unsigned disk)
{
    return 2 * bit_count(disk_domain(tree->members, disk) & disks) +
           !disk_has(tree->members, disk, MEMBER_IS_FAST);
}

/* Whether a copy on this fast disk would take the place of one on a bulk member. */
static bool displaces_bulk(const struct tree *tree, uint64_t holders, unsigned disk)
{
    unsigned highest = 0;
    BITS_EACH (holder, holders | BIT(disk))
        highest = (unsigned)max_u64(highest, dispensability(tree, holders | BIT(disk), (unsigned)holder));
    return highest % 2;
}

bool extents_overflow_fast_members(const struct tree *tree)
{
    uint64_t bulk = tier_disks(tree->members, false),
             full = data_disks(tree->members) & disks_live(tree->members) & ~bulk;
    BITS_EACH (disk, full)
        full &= disk_suits_metadata(tree, (unsigned)disk) ? ~BIT(disk) : UINT64_MAX;
    for (size_t i = 0; full && i < tree->section.extents.count; i++) {
        uint64_t holders = extent_disks(&tree->section.extents.at[i], false);
        BITS_EACH (disk, holders & bulk ? full & ~holders : 0) {
            if (displaces_bulk(tree, holders, (unsigned)disk))
                return true;
        }
    }
    return false;
}

/* The live disks outside `vacate` that can take a copy of any extent. */
struct homes {
    uint64_t vacate, disks, fast, bulk;
    uint64_t room[POOL_MEMBERS_MAX];
};

static void find_homes(const struct tree *tree, uint64_t vacate, struct homes *homes)
{
    homes->vacate = vacate;
    homes->disks = extent_candidates(tree, homes->room) & disks_live(tree->members) & ~vacate;
    homes->bulk = tier_disks(tree->members, false);
    homes->fast = 0;
    BITS_EACH (disk, homes->disks)
        homes->fast |= disk_suits_metadata(tree, (unsigned)disk) ? BIT(disk) : 0;
}

/* The disk that should get one more copy of the extent, or -1. */
static int next_home(const struct tree *tree, const struct extent *extent, const struct homes *homes)
{
    uint64_t all = extent_disks(extent, false), staying = all & ~homes->vacate;
    if (domain_count(tree->members, staying) < tree->format->copies) {
        int disk = disk_choose(tree->members, homes->disks & ~all, staying, homes->room);
        /* It may have enough, but in fewer domains than it could. */
        if (disk < 0 || bit_count(staying) < tree->format->copies ||
            !(disk_domain(tree->members, (unsigned)disk) & staying))
            return disk;
    }
    bool settled = bit_count(all) == tree->format->copies &&
                   all == (extent_disks(extent, true) & staying & disks_live(tree->members));
    uint64_t faster = settled && all & homes->bulk ? homes->fast & ~all : 0;
    BITS_EACH (disk, faster)
        faster &= displaces_bulk(tree, all, (unsigned)disk) ? UINT64_MAX : ~BIT(disk);
    return disk_choose(tree->members, faster, all, homes->room);
}

/* The copy that the extent can do without, or -1. */
static int surplus_copy(const struct tree *tree, const struct extent *extent, uint64_t vacate)
{
    uint64_t all = extent_disks(extent, false),
             good = extent_disks(extent, true) & disks_live(tree->members) & ~vacate;
    if (!(all & vacate) && extent->copy_count <= tree->format->copies)
        return -1;
    uint64_t lasting = member_disks(tree->members) & ~vacate;
    unsigned wanted = (unsigned)min_u64(tree->format->copies, bit_count(lasting & disks_live(tree->members)));
    int best = -1;
    unsigned best_rank = 0;
    for (unsigned i = 0; i < extent->copy_count; i++) {
        unsigned disk = extent->copies[i].place.disk;
        bool spare = vacate & BIT(disk) ? good && bit_count(good) >= wanted
                                        : bit_count(good & ~BIT(disk)) >= tree->format->copies;
        unsigned rank = good & BIT(disk) ? dispensability(tree, all, disk) : UINT_MAX;
        if (spare && rank > best_rank) {
            best = (int)i;
            best_rank = rank;
        }
    }
    return best;
}

bool mirrors_need_repair(const struct tree *tree, uint64_t vacate)
{
    struct homes homes;
    find_homes(tree, vacate, &homes);
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        const struct extent *extent = &tree->section.extents.at[i];
        if (extent_disks(extent, false) & ~extent_disks(extent, true) & disks_live(tree->members) ||
            next_home(tree, extent, &homes) >= 0 || surplus_copy(tree, extent, vacate) >= 0)
            return true;
    }
    return false;
}

static void add_copies(struct tree *tree, uint64_t vacate)
{
    struct homes homes;
    tree_lock(tree);
    find_homes(tree, vacate, &homes);
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        for (int disk; (disk = next_home(tree, extent, &homes)) >= 0; find_homes(tree, vacate, &homes))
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
