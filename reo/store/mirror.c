/* Checking the copies of the tree, catching stale ones up, and moving them to other members. */
#include "reo/store/store.h"

#define WALK_STEP_PAGES 64

static int walk_node(struct store *store, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit);

struct leaf_visit {
    struct store *store;
    struct tree_walk *walk;
    struct node_pointer pointer;
    int status;
};

static void visit_leaf(void *argument)
{
    struct leaf_visit *visit = argument;
    visit->status = walk_node(visit->store, visit->walk, visit->pointer, 0, 0);
}

/* All at once: in turn, each leaf would wait in a busy disk's queue, and miss a turn of an idle one. */
static int walk_leaves(struct store *store, struct tree_walk *walk, const uint8_t *node, size_t first)
{
    size_t count = node_count(node) - first;
    struct leaf_visit *visits = must_alloc(count * sizeof *visits);
    struct group group;
    group_init(&group, store->sched);
    for (size_t i = 0; i < count; i++) {
        visits[i] = (struct leaf_visit){store, walk, node_child(node, first + i), 0};
        group_spawn(&group, visit_leaf, &visits[i]);
    }
    group_wait(&group);
    int status = 0;
    for (size_t i = 0; i < count && !status; i++)
        status = visits[i].status;
    free(visits);
    return status;
}

/* Visits what lies from walk->next on, until the budget is spent. */
static int walk_node(struct store *store, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit)
{
    if (pointer.birth < walk->since)
        return 0;
    struct page *page;
    int status = node_read(store, pointer, level, true, &page);
    walk->pages++;
    if (status) {
        walk->lost += status == EIO;
        return status == EIO ? 0 : status;
    }
    const uint8_t *node = page->bytes;
    size_t first = level ? max_u64(node_find(node, key_after(walk->next)), 1) - 1 : node_count(node);
    if (level == 1)
        status = walk_leaves(store, walk, node, first);
    for (size_t i = first; level > 1 && i < node_count(node) && walk->done && !status; i++) {
        if (i > first && walk->pages >= limit) {
            walk->next = node_entry(node, i).key;
            walk->done = false;
        } else {
            status = walk_node(store, walk, node_child(node, i), level - 1, limit);
        }
    }
    page_drop(&store->pages, page);
    return status;
}

int tree_walk_step(struct store *store, struct tree_walk *walk)
{
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    walk->done = true;
    int status = store->root.page
                     ? walk_node(store, walk, store->root, store->root_level, walk->pages + WALK_STEP_PAGES)
                     : 0;
    walk->done &= !status;
    /* The next checkpoint writes the bitmaps afresh, which heals them. */
    for (size_t i = 0; walk->done && i < store->label.extents.count; i++)
        store->label.extents.at[i].changed |=
            !!(extent_disks(&store->label.extents.at[i], false) & store->live);
    lock_release(&store->locks, LOCK_CHECKPOINT);
    return status;
}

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
    uint64_t lasting = disks_with(store, MEMBER_LISTED) & ~disks_with(store, MEMBER_IS_SPARE) & ~vacate;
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

/* Returns the oldest checkpoint that a live copy lacks. */
static uint64_t add_copies(struct store *store, uint64_t vacate)
{
    uint64_t oldest = COPY_CURRENT;
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        for (int disk; (disk = next_home(store, extent, vacate)) >= 0;)
            extent_add_copy(store, extent, (unsigned)disk, 0);
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            if (store->live & BIT(extent->copies[copy].place.disk))
                oldest = min_u64(oldest, extent->copies[copy].stale_since);
        }
    }
    return oldest;
}

static int catch_up(struct store *store, uint64_t vacate)
{
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    struct tree_walk walk = {.since = add_copies(store, vacate)};
    lock_release(&store->locks, LOCK_CHECKPOINT);
    if (walk.since == COPY_CURRENT)
        return 0;
    uint64_t since = store->changes;
    unsigned marks[POOL_MEMBERS_MAX];
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        marks[i] = store->disks[i].stale_marks;
    int status = 0;
    while (!status && !walk.done)
        status = tree_walk_step(store, &walk);
    /* It writes the bitmaps and syncs what was healed. */
    if (status || (status = checkpoint_wait(store)))
        return status;
    uint64_t intact = disks_intact(store, since);
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        for (unsigned copy = 0; copy < extent->copy_count; copy++) {
            unsigned disk = extent->copies[copy].place.disk;
            if (intact & BIT(disk) && marks[disk] == store->disks[disk].stale_marks)
                extent->copies[copy].stale_since = COPY_CURRENT;
        }
    }
    return 0;
}

int mirrors_repair(struct store *store, uint64_t vacate)
{
    int status = catch_up(store, vacate);
    if (status)
        return status;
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
    status = label_write(store);
    for (size_t i = 0; i < dropped.count && !status; i++) {
        slab_free(store, dropped.at[i]);
        store->disks[dropped.at[i].disk].meta_slabs--;
    }
    free(dropped.at);
    store->hooks.changed(store->hooks.context);
    return status;
}
