/*
 * Which member takes the place of which. assign.c then finds the columns their homes.
 *
 * If a replacement goes away while the old member still works, the two change roles, so that the old one gets
 * back what had moved. They change again when the replacement returns. Once it is overdue, it is dropped.
 */
#include "reo/jobs/scheduler.h"

#include "reo/base/units.h"

int replacement_of(const struct store *store, unsigned disk)
{
    BITS_EACH (i, data_disks(store)) {
        if (store->label.members[i].replaces == disk)
            return (int)i;
    }
    return -1;
}

uint32_t slabs_to_move(const struct pool *pool, unsigned disk)
{
    return pool->store.label.members[disk].slabs - pool->store.disks[disk].free_slabs;
}

void begin_replacement(struct pool *pool, unsigned disk, int with)
{
    struct store *store = &pool->store;
    store->label.members[disk].flags |= MEMBER_IS_LEAVING;
    store->label.members[disk].flags &= ~(uint32_t)MEMBER_INTERRUPTED;
    if (with >= 0) {
        struct label_member *entry = &store->label.members[with];
        if (entry->flags & MEMBER_IS_SPARE) {
            entry->flags = (entry->flags & ~(uint32_t)MEMBER_IS_SPARE) | MEMBER_HOLDS_LOG;
            store->log.newcomers |= BIT(with);
        }
        entry->replaces = (uint8_t)disk;
    }
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    store->label_dirty = true;
    store->hooks.changed(store->hooks.context);
    checkpoint_request(store);
}

/*
 * The smallest spare that is as large as the member, or else the largest that holds its data; from the
 * member's own domain or a new one if there is a choice.
 */
static int spare_for(const struct pool *pool, unsigned disk)
{
    const struct store *store = &pool->store;
    uint64_t room[POOL_MEMBERS_MAX], spares = disks_with(store, MEMBER_IS_SPARE) & exec_disks(&pool->exec) &
                                              ~disks_with(store, MEMBER_IS_LEAVING);
    BITS_EACH (i, spares) {
        uint32_t slabs = store->label.members[i].slabs;
        room[i] = slabs >= store->label.members[disk].slabs ? 2 * MEMBER_SLABS_MAX - slabs : slabs;
        spares &= slabs > slabs_to_move(pool, disk) ? UINT64_MAX : ~BIT(i);
    }
    return disk_choose(store, spares, data_disks(store) & ~BIT(disk), room);
}

/* Redundancy comes before capacity, and nobody is there to ask. */
static void replace_unasked(struct pool *pool, unsigned disk, int spare)
{
    struct store *store = &pool->store;
    char texts[2][UNIT_TEXT_BYTES];
    uint64_t before = pool_capacity(pool);
    uint64_t after = pool_capacity_with(pool, disk, spare < 0 ? 0 : store->label.members[spare].slabs);
    store_reached(store, spare < 0 ? "rebuild into free room" : "spare taken");
    if (after < before)
        store_event(
            store, EVENT_LOW_SPACE, "%s is rebuilt %s, so the capacity of pool %s falls from %s to %s",
            store->label.members[disk].location, spare < 0 ? "into free room" : "onto a smaller spare",
            store->label.name, size_format(before, texts[0]), size_format(after, texts[1]));
    begin_replacement(pool, disk, spare);
}

static bool others_have_room(const struct pool *pool, unsigned disk)
{
    uint64_t others = data_disks(&pool->store) & pool->store.live & ~BIT(disk), room = 0;
    BITS_EACH (i, others)
        room += room_for_columns(&pool->store, (unsigned)i);
    return bit_count(others) >= pool->layout->code->width && room >= slabs_to_move(pool, disk);
}

/* An absent member whose time is up, and for which there is a spare or free room; or -1. */
static int overdue_member(const struct pool *pool)
{
    const struct store *store = &pool->store;
    BITS_EACH (i, disks_with(store, MEMBER_LISTED) & ~store->live &
                      ~disks_with(store, MEMBER_IS_SPARE | MEMBER_UNWANTED)) {
        bool leaving = store->label.members[i].flags & MEMBER_IS_LEAVING;
        if (!member_overdue(pool, (unsigned)i))
            continue;
        if (leaving && (replacement_of(store, (unsigned)i) >= 0 || !columns_left_on(pool, (unsigned)i)))
            continue;
        if (spare_for(pool, (unsigned)i) >= 0 || (!leaving && others_have_room(pool, (unsigned)i)))
            return (int)i;
    }
    return -1;
}

uint64_t interrupted_disks(const struct store *store)
{
    uint64_t disks =
        disks_with(store, MEMBER_INTERRUPTED) & disks_with(store, MEMBER_IS_LEAVING) & member_disks(store);
    BITS_EACH (i, disks)
        disks &= replacement_of(store, (unsigned)i) < 0 ? ~BIT(i) : UINT64_MAX;
    return disks;
}

/* A leaving member that should change roles with its replacement, or -1. */
static int role_to_change(const struct pool *pool)
{
    const struct store *store = &pool->store;
    BITS_EACH (i, disks_with(store, MEMBER_IS_LEAVING) & member_disks(store) & exec_disks(&pool->exec)) {
        int other = replacement_of(store, (unsigned)i);
        if (other >= 0 && (store->label.members[i].flags & MEMBER_INTERRUPTED || !(store->live & BIT(other))))
            return (int)i;
    }
    return -1;
}

static void change_roles(struct pool *pool, unsigned disk)
{
    struct store *store = &pool->store;
    unsigned other = (unsigned)replacement_of(store, disk);
    struct label_member *members = store->label.members;
    bool resumes = members[disk].flags & MEMBER_INTERRUPTED;
    store_reached(store, resumes ? "replacement resumed" : "replacement interrupted");
    disk_end_replacement(store, disk);
    begin_replacement(pool, other, (int)disk);
    members[other].flags |= resumes ? 0 : MEMBER_INTERRUPTED;
    if (pool->last_disk == other) {
        pool->last_disk = disk;
        pool_put(pool);
        store_commit(store);
    }
}

bool takeovers_due(const struct pool *pool)
{
    return role_to_change(pool) >= 0 || overdue_member(pool) >= 0;
}

void takeovers_begin(struct pool *pool)
{
    for (int disk; (disk = role_to_change(pool)) >= 0;)
        change_roles(pool, (unsigned)disk);
    for (int disk; (disk = overdue_member(pool)) >= 0;)
        replace_unasked(pool, (unsigned)disk, spare_for(pool, (unsigned)disk));
}

int give_up_replacement(struct pool *pool, unsigned disk)
{
    unsigned old = (unsigned)replacement_of(&pool->store, disk);
    REQUIRE(old < POOL_MEMBERS_MAX);
    int status = disk_delist(&pool->store, disk);
    if (status)
        return status;
    store_reached(&pool->store, "replacement given up");
    int spare = spare_for(pool, old);
    if (spare < 0)
        return ECANCELED;
    replace_unasked(pool, old, spare);
    return 0;
}
