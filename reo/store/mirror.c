/* Which members hold the copies of each extent. */
#include "reo/store/mirror.h"

/* The disk that should get one more copy of the extent, or -1. */
static int next_home(const struct store *store, const struct extent *extent, uint64_t vacate)
{
    uint64_t room[POOL_MEMBERS_MAX], all = extent_disks(extent, false), staying = all & ~vacate;
    uint64_t candidates = extent_candidates(store, room) & store->live & ~all & ~vacate;
    int disk = disk_choose(store, candidates, staying, room);
    if (disk < 0 || bit_count(staying) < store->label.copies)
        return disk;
    /* It has enough, but may have them in fewer domains than it could. */
    bool spreads =
        domain_count(store, staying) < store->label.copies && !(disk_domain(store, (unsigned)disk) & staying);
    return spreads ? disk : -1;
}

/* The copy that the extent can do without, or -1. */
static int surplus_copy(const struct store *store, const struct extent *extent, uint64_t vacate)
{
    uint64_t all = extent_disks(extent, false), good = extent_disks(extent, true) & store->live & ~vacate;
    uint64_t lasting = member_disks(store) & ~vacate;
    unsigned wanted = (unsigned)min_u64(store->label.copies, bit_count(lasting & store->live));
    int best = -1;
    unsigned best_rank = 0;
    for (unsigned i = 0; i < extent->copy_count; i++) {
        unsigned disk = extent->copies[i].place.disk;
        bool spare = vacate & BIT(disk) ? good && bit_count(good) >= wanted
                                        : bit_count(good & ~BIT(disk)) >= store->label.copies;
        unsigned rank = good & BIT(disk) ? bit_count(disk_domain(store, disk) & all) : POOL_MEMBERS_MAX + 1;
        if (spare && rank > best_rank) {
            best = (int)i;
            best_rank = rank;
        }
    }
    return best;
}

bool mirrors_need_repair(const struct store *store, uint64_t vacate)
{
    for (size_t i = 0; i < store->label.extents.count; i++) {
        const struct extent *extent = &store->label.extents.at[i];
        if (extent_disks(extent, false) & ~extent_disks(extent, true) & store->live ||
            next_home(store, extent, vacate) >= 0 || surplus_copy(store, extent, vacate) >= 0)
            return true;
    }
    return false;
}

static void add_copies(struct store *store, uint64_t vacate)
{
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        for (int disk; (disk = next_home(store, extent, vacate)) >= 0;)
            extent_add_copy(store, extent, (unsigned)disk, 0);
    }
    lock_release(&store->locks, LOCK_CHECKPOINT);
}

static int drop_surplus(struct store *store, uint64_t vacate)
{
    ARRAY(struct place) dropped = {0};
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    lock_take(&store->locks, LOCK_ROOT, LOCK_EXCLUSIVE); /* no lookup is about to heal a copy that goes */
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        for (int copy; (copy = surplus_copy(store, extent, vacate)) >= 0;) {
            *ARRAY_ADD(&dropped) = extent->copies[copy].place;
            extent->copies[copy] = extent->copies[--extent->copy_count];
        }
    }
    lock_release(&store->locks, LOCK_ROOT);
    lock_release(&store->locks, LOCK_CHECKPOINT);
    int status = label_write(store);
    for (size_t i = 0; i < dropped.count && !status; i++) {
        slab_free(store, dropped.at[i]);
        store->disks[dropped.at[i].disk].meta_slabs--;
    }
    free(dropped.at);
    store->hooks.changed(store->hooks.context);
    return status;
}

int mirrors_repair(struct store *store, uint64_t vacate, uint64_t *moved)
{
    add_copies(store, vacate);
    int status = mend_step(store, moved);
    return status == ENOENT ? drop_surplus(store, vacate) : status;
}
