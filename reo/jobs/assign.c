/* Deciding that a member must go, and where each of its columns goes. */
#include "reo/jobs/scheduler.h"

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
    if (with >= 0) {
        struct label_member *entry = &store->label.members[with];
        entry->flags = (entry->flags & ~(uint32_t)MEMBER_IS_SPARE) | MEMBER_HOLDS_LOG;
        entry->replaces = (uint8_t)disk;
        store->log.newcomers |= BIT(with);
    }
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    store->label_dirty = true;
    store->hooks.changed(store->hooks.context);
    checkpoint_request(store);
}

/* The smallest spare that is large enough, from the lost member's own domain or a new one if there is a
 * choice. */
static int spare_for(const struct pool *pool, unsigned disk)
{
    const struct store *store = &pool->store;
    uint64_t room[POOL_MEMBERS_MAX], spares = disks_with(store, MEMBER_IS_SPARE) & exec_disks(&pool->exec) &
                                              ~disks_with(store, MEMBER_IS_LEAVING);
    BITS_EACH (i, spares) {
        room[i] = MEMBER_SLABS_MAX - store->label.members[i].slabs;
        spares &= store->label.members[i].slabs > slabs_to_move(pool, disk) ? UINT64_MAX : ~BIT(i);
    }
    return disk_choose(store, spares, data_disks(store) & ~BIT(disk), room);
}

static uint64_t free_room(const struct store *store, unsigned disk)
{
    uint32_t reserved = reserved_slabs(store, disk, CLAIM_RESERVE);
    return store->disks[disk].free_slabs > reserved ? store->disks[disk].free_slabs - reserved : 0;
}

static bool others_have_room(const struct pool *pool, unsigned disk)
{
    uint64_t others = data_disks(&pool->store) & pool->store.live & ~BIT(disk), room = 0;
    BITS_EACH (i, others)
        room += free_room(&pool->store, (unsigned)i);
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
    uint64_t room[POOL_MEMBERS_MAX], taken = 0, candidates = data_disks(store) & exec_disks(&pool->exec);
    for (unsigned i = 0; i < layout_required(segment->layout); i++) {
        taken |= i == position ? 0 : BIT(segment->columns[i].home.disk);
        candidates &= ~disk_bit(segment->columns[i].old.disk);
    }
    candidates &= ~taken;
    int chosen = replacement_of(store, segment->columns[position].home.disk);
    if (chosen >= 0 && !(exec_disks(&pool->exec) & BIT(chosen)))
        return -1;
    if (chosen >= 0 && candidates & BIT(chosen) &&
        (store->disks[chosen].free_slabs || optional_on(segment, (unsigned)chosen) >= 0))
        return chosen;
    BITS_EACH (i, candidates) {
        room[i] = free_room(store, (unsigned)i);
        candidates &= room[i] ? UINT64_MAX : ~BIT(i);
    }
    return disk_choose(store, candidates, taken, room);
}

/* A column that is already on its way to a live member arrives there first. */
static bool must_move(const struct pool *pool, const struct column *column)
{
    const struct store *store = &pool->store;
    return store->label.members[column->home.disk].flags & MEMBER_IS_LEAVING &&
           !(column->unbuilt && store->live & BIT(column->home.disk));
}

bool assignments_due(struct pool *pool)
{
    const struct segments *segments = &pool->exec.segments;
    uint64_t leaving = disks_with(&pool->store, MEMBER_IS_LEAVING);
    for (size_t i = 0; leaving && i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        for (unsigned position = 0; segment->disks & leaving && position < layout_required(segment->layout);
             position++) {
            if (must_move(pool, &segment->columns[position]) && target_for(pool, segment, position) >= 0)
                return true;
        }
    }
    return overdue_member(pool) >= 0;
}

typedef ARRAY(struct place) place_array;

/* Whether partial parity has lent this slab. It gets it back overwritten, so its pages no longer count. */
static bool void_lender(struct segment *segment, struct place place)
{
    for (unsigned i = layout_required(segment->layout); i < segment->layout->code->width; i++) {
        struct column *column = &segment->columns[i];
        if (same_place(column->home, place)) {
            column->born = ++segment->shape;
            column->behind = layout_regions(segment->layout);
            return true;
        }
    }
    return false;
}

static void retarget(struct pool *pool, struct segment *segment, unsigned position, unsigned disk,
                     place_array *freed)
{
    struct column *column = &segment->columns[position];
    uint64_t all = layout_regions(segment->layout);
    struct place before = column->home;
    int optional = optional_on(segment, disk);
    bool slab_is_lent = void_lender(segment, before);
    if (column->old.disk != NO_DISK && pool->store.live & BIT(column->old.disk)) {
        /* Its new home died in mid-move. The old one has missed what was written to the regions that had
         * moved. */
        column->suspect |= all & ~column->unbuilt;
        if (!slab_is_lent)
            *ARRAY_ADD(freed) = before;
    } else if (column->unbuilt) {
        /* Neither place is there, so the column is rebuilt from the others alone. */
        if (column->old.disk != NO_DISK)
            *ARRAY_ADD(freed) = column->old;
        if (!slab_is_lent)
            *ARRAY_ADD(freed) = before;
        column->old.disk = NO_DISK;
    } else if (!slab_is_lent) {
        column->old = before;
    }
    column->home = optional >= 0 ? segment->columns[optional].home : slab_take(&pool->store, disk);
    column->unbuilt = all;
    if (optional >= 0) /* with no old place, users' writes go to the new one at once */
        segment->columns[optional].untouched = column->old.disk == NO_DISK ? 0 : all;
}

static void assign_segment(struct pool *pool, struct segment *segment, uint64_t from, bool give_up,
                           place_array *freed)
{
    bool changed = false;
    for (unsigned position = 0; position < layout_required(segment->layout); position++) {
        struct column *column = &segment->columns[position];
        /* While data is out of reach, a column in mid-move keeps both its places: either may bring it back.
         */
        bool may = from & BIT(column->home.disk) && (give_up || !column->unbuilt || pool_available(pool));
        int disk = may && must_move(pool, column) ? target_for(pool, segment, position) : -1;
        if (disk >= 0)
            retarget(pool, segment, position, (unsigned)disk, freed);
        changed |= disk >= 0;
        if (give_up && column->old.disk != NO_DISK && !(pool->store.live & BIT(column->old.disk))) {
            *ARRAY_ADD(freed) = column->old;
            column->old.disk = NO_DISK;
            segment_touch(segment, UINT64_MAX);
            changed = true;
        }
    }
    if (changed) {
        segment_put(&pool->exec.segments, segment);
        store_commit(&pool->store);
    }
}

static int assign_from(struct pool *pool, uint64_t from, bool give_up, place_array *freed)
{
    struct store *store = &pool->store;
    int status = 0;
    for (struct segment *segment = segment_from(&pool->exec.segments, 0); segment && !status;
         segment = segment_from(&pool->exec.segments, segment->node.key + 1)) {
        if (!(segment->disks & from))
            continue;
        if ((status = job_wait_for_room(pool)))
            break;
        /* No update may straddle a move from a place that is given up, or the end of a slab's loan. */
        bool relocates = give_up || segment->moving || segment->layout->code->optional;
        size_t before = freed->count;
        if (relocates)
            lock_take(&pool->exec.locks, segment_lock(segment->node.key), LOCK_EXCLUSIVE);
        assign_segment(pool, segment, from, give_up, freed);
        if (freed->count > before)
            status = store_sync(store);
        if (relocates)
            lock_release(&pool->exec.locks, segment_lock(segment->node.key));
    }
    return status;
}

int assign_columns(struct pool *pool, bool give_up)
{
    struct store *store = &pool->store;
    for (int disk; (disk = overdue_member(pool)) >= 0;) {
        store_reached(store, spare_for(pool, (unsigned)disk) >= 0 ? "spare taken" : "rebuild into free room");
        begin_replacement(pool, (unsigned)disk, spare_for(pool, (unsigned)disk));
    }
    int status = label_settle(store);
    place_array freed = {0};
    uint64_t leaving = disks_with(store, MEMBER_IS_LEAVING);
    /* Those with a replacement go first, or the others' columns would use up its room. */
    uint64_t replaced = 0;
    BITS_EACH (i, leaving)
        replaced |= replacement_of(store, (unsigned)i) >= 0 ? BIT(i) : 0;
    if (!status)
        status = assign_from(pool, replaced, give_up, &freed);
    if (!status)
        status = assign_from(pool, leaving & ~replaced, give_up, &freed);
    /* What was assigned before the log ran out of room stands. */
    int synced = store_sync(store);
    for (size_t i = 0; i < freed.count && !synced; i++)
        slab_free(store, freed.at[i]);
    free(freed.at);
    return status ? status : synced;
}
