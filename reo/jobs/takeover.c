/*
 * Which member takes the place of which. assign.c then finds the columns their homes.
 *
 * If a replacement goes away while the old member still works, the two change roles, so that the old one gets
 * back what had moved. They change again when the replacement returns. Once it is overdue, it is dropped.
 */
#include "reo/jobs/scheduler.h"

#include "reo/base/units.h"

uint32_t slabs_to_move(const struct pool *pool, unsigned disk)
{
    return disk_slabs(pool->store.members, disk) - disk_free_slabs(pool->store.members, disk);
}

static uint64_t own_tier(const struct pool *pool, unsigned disk)
{
    return tier_disks(pool->store.members, disk_has(pool->store.members, disk, MEMBER_IS_FAST));
}

static void roles_changed(struct pool *pool)
{
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    store_changed(&pool->store);
    checkpoint_request(&pool->store);
}

void begin_replacement(struct pool *pool, unsigned disk, int with)
{
    disk_begin_replacement(pool->store.members, disk, with);
    roles_changed(pool);
}

/*
 * The smallest spare of its tier that is as large as the member, or else the largest that holds its data;
 * from the member's own domain or a new one if there is a choice.
 */
static int spare_for(const struct pool *pool, unsigned disk)
{
    const struct store *store = &pool->store;
    uint64_t room[POOL_MEMBERS_MAX], spares = disks_with(store->members, MEMBER_IS_SPARE) &
                                              own_tier(pool, disk) & exec_disks(&pool->exec) &
                                              ~disks_with(store->members, MEMBER_IS_LEAVING);
    BITS_EACH (i, spares) {
        uint32_t slabs = disk_slabs(store->members, i);
        room[i] = slabs >= disk_slabs(store->members, disk) ? 2 * MEMBER_SLABS_MAX - slabs : slabs;
        spares &= slabs > slabs_to_move(pool, disk) ? UINT64_MAX : ~BIT(i);
    }
    return disk_choose(store->members, spares, data_disks(store->members) & ~BIT(disk), room);
}

/* Redundancy comes before capacity, and nobody is there to ask. */
static void replace_unasked(struct pool *pool, unsigned disk, int spare)
{
    struct store *store = &pool->store;
    char texts[2][UNIT_TEXT_BYTES];
    uint64_t before = pool_capacity(pool);
    uint64_t after = pool_capacity_with(pool, disk, spare < 0 ? 0 : disk_slabs(store->members, spare));
    store_reached(store, spare < 0 ? "rebuild into free room" : "spare taken");
    if (after < before)
        store_event(
            store, EVENT_LOW_SPACE, "%s is rebuilt %s, so the capacity of pool %s falls from %s to %s",
            disk_location(store->members, disk), spare < 0 ? "into free room" : "onto a smaller spare",
            store->format->name, size_format(before, texts[0]), size_format(after, texts[1]));
    begin_replacement(pool, disk, spare);
}

/* A fast member that holds no data stays listed, so that status goes on asking for another. */
static bool others_have_room(const struct pool *pool, unsigned disk)
{
    const struct members *members = pool->store.members;
    uint64_t others = data_disks(members) & own_tier(pool, disk) & disks_live(members) & ~BIT(disk), room = 0;
    bool fast = disk_has(members, disk, MEMBER_IS_FAST);
    CLASSES_EACH (class, pool) {
        if (class->fast == fast && bit_count(others) < class->layout->code->width)
            return false;
    }
    BITS_EACH (i, others)
        room += room_for_columns(&pool->store, (unsigned)i);
    return room >= slabs_to_move(pool, disk) && (!fast || columns_left_on(pool, disk));
}

void last_disk_replaced(struct pool *pool, unsigned disk, unsigned with)
{
    CLASSES_EACH (class, pool) {
        if (class->last_disk != disk)
            continue;
        class->last_disk = with;
        class_save(class);
    }
}

/* An absent member whose time is up, and for which there is a spare or free room; or -1. */
static int overdue_member(const struct pool *pool)
{
    const struct store *store = &pool->store;
    BITS_EACH (i, disks_with(store->members, MEMBER_LISTED) & ~disks_live(store->members) &
                      ~disks_with(store->members, MEMBER_IS_SPARE | MEMBER_UNWANTED)) {
        bool leaving = disk_has(store->members, i, MEMBER_IS_LEAVING);
        if (!member_overdue(pool, (unsigned)i))
            continue;
        if (leaving &&
            (replacement_of(store->members, (unsigned)i) >= 0 || !columns_left_on(pool, (unsigned)i)))
            continue;
        if (spare_for(pool, (unsigned)i) >= 0 || (!leaving && others_have_room(pool, (unsigned)i)))
            return (int)i;
    }
    return -1;
}

uint64_t interrupted_disks(const struct store *store)
{
    uint64_t disks = disks_with(store->members, MEMBER_INTERRUPTED) &
                     disks_with(store->members, MEMBER_IS_LEAVING) & member_disks(store->members);
    BITS_EACH (i, disks)
        disks &= replacement_of(store->members, (unsigned)i) < 0 ? ~BIT(i) : UINT64_MAX;
    return disks;
}

/* A leaving member that should change roles with its replacement, or -1. */
static int role_to_change(const struct pool *pool)
{
    const struct store *store = &pool->store;
    BITS_EACH (i, disks_with(store->members, MEMBER_IS_LEAVING) & member_disks(store->members) &
                      exec_disks(&pool->exec)) {
        int other = replacement_of(store->members, (unsigned)i);
        if (other >= 0 &&
            (disk_has(store->members, i, MEMBER_INTERRUPTED) || !disk_is_live(store->members, other)))
            return (int)i;
    }
    return -1;
}

static void change_roles(struct pool *pool, unsigned disk)
{
    struct store *store = &pool->store;
    unsigned other = (unsigned)replacement_of(store->members, disk);
    bool resumes = disk_change_roles(store->members, disk);
    store_reached(store, resumes ? "replacement resumed" : "replacement interrupted");
    roles_changed(pool);
    last_disk_replaced(pool, other, disk);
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
    unsigned old = (unsigned)replacement_of(pool->store.members, disk);
    REQUIRE(old < POOL_MEMBERS_MAX);
    int status = store_remove_disk(&pool->store, disk);
    if (status)
        return status;
    store_reached(&pool->store, "replacement given up");
    int spare = spare_for(pool, old);
    if (spare < 0)
        return ECANCELED;
    replace_unasked(pool, old, spare);
    return 0;
}
