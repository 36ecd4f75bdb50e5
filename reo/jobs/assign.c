/*
 * Where each column of a member that leaves goes.
 *
 * A column in mid-move has two places, and each region is looked for in exactly one. No two columns that a
 * code needs share a member. A slab is freed only once the transaction that gave it up is durable.
 */
#include "reo/jobs/scheduler.h"

uint64_t room_for_columns(const struct store *store, unsigned disk)
{
    uint32_t reserved = reserved_slabs(store, disk, CLAIM_RESERVE);
    return disk_free_slabs(store->members, disk) > reserved ? disk_free_slabs(store->members, disk) - reserved
                                                            : 0;
}

bool columns_left_on(const struct pool *pool, unsigned disk)
{
    const struct segments *segments = &pool->exec.segments;
    for (size_t i = 0; i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        for (unsigned position = 0; segment->disks & BIT(disk) && position < layout_required(segment->layout);
             position++) {
            if (segment->columns[position].home.disk == disk)
                return true;
        }
    }
    return false;
}

/* The optional column that the segment has on this disk, or -1. */
static int optional_on(const struct segment *segment, unsigned disk)
{
    for (unsigned i = layout_required(segment->layout); i < segment->layout->code->width; i++) {
        if (segment->columns[i].home.disk == disk && !column_donated(segment, i))
            return (int)i;
    }
    return -1;
}

static int target_for(const struct pool *pool, const struct segment *segment, unsigned position)
{
    const struct store *store = &pool->store;
    uint64_t room[POOL_MEMBERS_MAX],
        taken = 0, candidates = class_disks(segment_class(pool, segment)) & exec_disks(&pool->exec);
    for (unsigned i = 0; i < layout_required(segment->layout); i++) {
        taken |= i == position ? 0 : BIT(segment->columns[i].home.disk);
        candidates &= ~disk_bit(segment->columns[i].old.disk);
    }
    candidates &= ~taken;
    int chosen = replacement_of(store->members, segment->columns[position].home.disk);
    if (chosen >= 0 && !(exec_disks(&pool->exec) & BIT(chosen)))
        return -1;
    if (chosen >= 0 && candidates & BIT(chosen) &&
        (disk_free_slabs(store->members, chosen) || optional_on(segment, (unsigned)chosen) >= 0))
        return chosen;
    BITS_EACH (i, candidates) {
        room[i] = room_for_columns(store, (unsigned)i);
        candidates &= room[i] ? UINT64_MAX : ~BIT(i);
    }
    return disk_choose(store->members, candidates, taken, room);
}

/* A column that is already on its way to a live member arrives there first. */
static bool must_move(const struct pool *pool, const struct column *column)
{
    const struct store *store = &pool->store;
    return disk_has(store->members, column->home.disk, MEMBER_IS_LEAVING) &&
           !(column->unbuilt && disks_live(store->members) & BIT(column->home.disk));
}

/* Whether the column is on its way from the very member that now takes the place of its home. */
static bool must_turn_back(const struct pool *pool, const struct column *column)
{
    return exec_disks(&pool->exec) & disk_bit(column->old.disk) &&
           replacement_of(pool->store.members, column->home.disk) == column->old.disk;
}

bool assignments_due(struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    uint64_t leaving = disks_with(pool->store.members, MEMBER_IS_LEAVING);
    for (size_t i = 0; leaving && i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        for (unsigned position = 0; segment->disks & leaving && position < layout_required(segment->layout);
             position++) {
            const struct column *column = &segment->columns[position];
            if (must_turn_back(pool, column) ||
                (must_move(pool, column) && target_for(pool, segment, position) >= 0))
                return true;
        }
    }
    return takeovers_due(pool);
}

typedef ARRAY(struct place) place_array;

static void retarget(struct pool *pool, struct segment *segment, unsigned position, unsigned disk,
                     place_array *freed)
{
    struct column *column = &segment->columns[position];
    uint64_t all = layout_regions(segment->layout);
    struct place before = column->home;
    int optional = optional_on(segment, disk);
    if (column->old.disk != NO_DISK && disks_live(pool->store.members) & BIT(column->old.disk)) {
        /* Its new home died in mid-move. The old one has missed what was written to the regions that had
         * moved. */
        column->suspect |= all & ~column->unbuilt;
        *ARRAY_ADD(freed) = before;
    } else if (column->unbuilt) {
        /* Neither place is there, so the column is rebuilt from the others alone. */
        if (column->old.disk != NO_DISK)
            *ARRAY_ADD(freed) = column->old;
        *ARRAY_ADD(freed) = before;
        column->old.disk = NO_DISK;
    } else {
        column->old = before;
    }
    column->home = optional >= 0 ? segment->columns[optional].home : slab_take(pool->store.members, disk);
    column->unbuilt = all;
    if (optional >= 0) /* with no old place, users' writes go to the new one at once */
        segment->columns[optional].untouched = column->old.disk == NO_DISK ? 0 : all;
}

/* Every region stays where it is. Those that had moved are now the ones to move. */
static void turn_back(struct pool *pool, struct segment *segment, struct column *column, place_array *freed)
{
    struct place target = column->home;
    store_reached(&pool->store, "column turned back");
    column->home = column->old;
    column->old = target;
    column->unbuilt = layout_regions(segment->layout) & ~column->unbuilt;
    if (!column->unbuilt) {
        *ARRAY_ADD(freed) = target;
        column->old.disk = NO_DISK;
    }
}

/* The disk that the column goes to now, or -1. */
static int next_home(struct pool *pool, const struct segment *segment, unsigned position, uint64_t from,
                     bool give_up)
{
    const struct column *column = &segment->columns[position];
    if (must_turn_back(pool, column))
        return column->old.disk;
    /* While data is out of reach, a column in mid-move keeps both its places: either may bring it back. */
    bool may = from & BIT(column->home.disk) &&
               (give_up || !column->unbuilt || class_available(segment_class(pool, segment)));
    return may && must_move(pool, column) ? target_for(pool, segment, position) : -1;
}

/* Whether the column's home is a slab that partial parity has lent. It cannot be freed or become an old place
 * until the segment has dropped that parity. */
static bool borrows_home(const struct segment *segment, unsigned position)
{
    for (unsigned i = layout_required(segment->layout); i < segment->layout->code->width; i++) {
        if (same_place(segment->columns[i].home, segment->columns[position].home))
            return true;
    }
    return false;
}

static int end_loans(struct pool *pool, const struct segment *segment, uint64_t from, bool give_up)
{
    for (unsigned position = 0; position < layout_required(segment->layout); position++) {
        if (!borrows_home(segment, position) || next_home(pool, segment, position, from, give_up) < 0)
            continue;
        store_reached(&pool->store, "lender leaves");
        int status = segment_change(pool, segment->node.key, segment->layout, segment->base, NULL);
        return status == SEGMENT_CHANGED ? 0 : status; /* it gave way to data meanwhile */
    }
    return 0;
}

static void assign_segment(struct pool *pool, struct segment *segment, uint64_t from, bool give_up,
                           place_array *freed)
{
    bool changed = false;
    for (unsigned position = 0; position < layout_required(segment->layout); position++) {
        struct column *column = &segment->columns[position];
        int disk = borrows_home(segment, position) ? -1 : next_home(pool, segment, position, from, give_up);
        if (disk == column->old.disk)
            turn_back(pool, segment, column, freed);
        else if (disk >= 0)
            retarget(pool, segment, position, (unsigned)disk, freed);
        changed |= disk >= 0;
        if (give_up && column->old.disk != NO_DISK && !disk_is_live(pool->store.members, column->old.disk)) {
            *ARRAY_ADD(freed) = column->old;
            column->old.disk = NO_DISK;
            segment_touch(segment, UINT64_MAX);
            changed = true;
        }
    }
    if (changed)
        segment_save(&pool->exec.segments, segment);
}

static int assign_from(struct pool *pool, uint64_t from, bool give_up, place_array *freed)
{
    struct store *store = &pool->store;
    int status = 0;
    for (struct segment *segment = segment_from(&pool->exec.segments, 0); segment && !status;
         segment = segment_from(&pool->exec.segments, segment->node.key + 1)) {
        if (!(segment->disks & from))
            continue;
        if ((status = job_wait_for_room(pool)) || (status = end_loans(pool, segment, from, give_up)))
            break;
        /* No update may straddle a move from a place that is given up, or the start of a slab's loan. */
        bool relocates = give_up || segment->moving || segment->layout->code->optional;
        size_t before = freed->count;
        if (relocates)
            key_lock(&pool->exec.locks, segment_lock(segment->node.key), LOCK_EXCLUSIVE);
        assign_segment(pool, segment, from, give_up, freed);
        if (freed->count > before)
            status = store_sync(store);
        if (relocates)
            key_unlock(&pool->exec.locks, segment_lock(segment->node.key));
    }
    return status;
}

/* What was changed before a failure stands, so its slabs are freed either way. Passes `status` on. */
static int free_when_durable(struct store *store, place_array *freed, int status)
{
    int synced = store_sync(store);
    for (size_t i = 0; i < freed->count && !synced; i++)
        slab_free(store->members, freed->at[i]);
    free(freed->at);
    return status ? status : synced;
}

int assign_columns(struct pool *pool, bool give_up)
{
    struct store *store = &pool->store;
    REQUIRE(lock_is_mine(&pool->members_lock));
    takeovers_begin(pool);
    int status = labels_settle(store->members);
    place_array freed = {0};
    uint64_t leaving = disks_with(store->members, MEMBER_IS_LEAVING);
    /* Those with a replacement go first, or the others' columns would use up its room. */
    uint64_t replaced = 0;
    BITS_EACH (i, leaving)
        replaced |= replacement_of(store->members, (unsigned)i) >= 0 ? BIT(i) : 0;
    if (!status)
        status = assign_from(pool, replaced, give_up, &freed);
    if (!status)
        status = assign_from(pool, leaving & ~replaced, give_up, &freed);
    return free_when_durable(store, &freed, status);
}

static void forget_in_segment(struct pool *pool, struct segment *segment, unsigned disk, place_array *freed)
{
    uint64_t all = layout_regions(segment->layout);
    for (unsigned position = 0; position < layout_required(segment->layout); position++) {
        struct column *column = &segment->columns[position];
        bool at_home = column->home.disk == disk;
        if (!at_home && column->old.disk != disk)
            continue;
        if (at_home && disks_live(pool->store.members) & disk_bit(column->old.disk)) {
            column->suspect |= all & ~column->unbuilt; /* the old place has missed the writes to these */
        } else if (column->old.disk != NO_DISK) {
            *ARRAY_ADD(freed) = column->old;
            column->old.disk = NO_DISK;
        }
        column->unbuilt = at_home ? all : column->unbuilt;
    }
    segment_save(&pool->exec.segments, segment);
}

int columns_forget(struct pool *pool, unsigned disk, bool give_up)
{
    struct store *store = &pool->store;
    place_array freed = {0};
    int status = 0;
    REQUIRE(disk < POOL_MEMBERS_MAX);
    for (struct segment *segment = segment_from(&pool->exec.segments, 0); segment && !status;
         segment = segment_from(&pool->exec.segments, segment->node.key + 1)) {
        if (!(segment->disks & BIT(disk)) || (status = job_wait_for_room(pool)))
            continue;
        key_lock(&pool->exec.locks, segment_lock(segment->node.key), LOCK_EXCLUSIVE);
        if (disk_is_live(store->members, disk))
            status = DISTURBED;
        else if (!give_up && !class_available(segment_class(pool, segment)))
            status = EAGAIN; /* it has become the only hope of some data */
        size_t before = freed.count;
        if (!status)
            forget_in_segment(pool, segment, disk, &freed);
        if (freed.count > before)
            status = store_sync(store);
        key_unlock(&pool->exec.locks, segment_lock(segment->node.key));
    }
    return free_when_durable(store, &freed, status);
}
