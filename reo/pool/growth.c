/*
 * Adding, deleting and reshaping segments.
 *
 * A slab is reused only once the change that freed it is durable. A segment changes its shape or goes only
 * under its exclusive lock, so no row of it is being written meanwhile. Segment ids are never reused while
 * the pool is open.
 */
#include "reo/pool/state.h"

static bool place_new(const struct pool_class *class, enum room_claim claim, struct placement *placement)
{
    const struct pool *pool = class->pool;
    const struct store *store = &pool->store;
    const struct code *code = class->layout->code;
    uint64_t room[POOL_MEMBERS_MAX] = {0};
    BITS_EACH (i, class_disks(class)) {
        uint32_t reserved = reserved_slabs(store, (unsigned)i, claim),
                 free_slabs = disk_free_slabs(store->members, i);
        room[i] = free_slabs > reserved ? free_slabs - reserved : 0;
    }
    if (!place_segment(class, code, room, placement) || placement->most_in_domain > class_domain_limit(class))
        return false;
    if (pool->space.reserved_volumes) /* otherwise the widest spread comes first */
        placement_keep_capacity(class, room, placement);
    uint32_t absent = 0;
    for (unsigned i = 0; i < code->width; i++)
        absent |= exec_disks(&pool->exec) & BIT(placement->disks[i]) ? 0 : 1u << i;
    return code_survives(code, absent);
}

/* The last segment with partial parity in the members' free room, or NULL. */
static struct segment *yielding_segment(const struct pool_class *class)
{
    const struct segments *segments = &class->pool->exec.segments;
    uint64_t disks = class_disks(class);
    for (size_t i = segments->all.count; i-- > 0;) {
        struct segment *segment = segments->all.at[i];
        for (unsigned position = layout_required(segment->layout); position < segment->layout->code->width;
             position++) {
            if (disks & BIT(segment->columns[position].home.disk) && !column_donated(segment, position))
                return segment;
        }
    }
    return NULL;
}

/* Partial parity in free room gives way to data. Returns ENOSPC if there is none. */
static int yield_room(const struct pool_class *class)
{
    struct pool *pool = class->pool;
    struct segment *segment = yielding_segment(class);
    if (!segment)
        return ENOSPC;
    store_reached(&pool->store, "partial parity yields");
    int status = segment_change(pool, segment->node.key, segment->layout, segment->base, NULL);
    return status == SEGMENT_CHANGED ? 0 : status;
}

bool segment_would_fit(struct pool_class *class, enum room_claim claim)
{
    struct placement placement;
    return class->pool->space.next_segment <= SEGMENT_ID_MAX &&
           (place_new(class, claim, &placement) || yielding_segment(class));
}

bool segment_fits_free_slabs(struct pool_class *class, enum room_claim claim)
{
    struct placement placement;
    return class->pool->space.next_segment <= SEGMENT_ID_MAX && place_new(class, claim, &placement);
}

int segment_add(struct pool_class *class, enum room_claim claim)
{
    struct pool *pool = class->pool;
    struct placement placement;
    REQUIRE(lock_is_mine(&pool->growth_lock));
    if (claim == CLAIM_USER && !class_may_grow(class))
        return ENOSPC;
    while (!place_new(class, claim, &placement)) {
        int status = class_available(class) ? yield_room(class) : EAGAIN;
        if (status)
            return status;
    }
    if (pool->space.next_segment > SEGMENT_ID_MAX)
        return ENOSPC;
    struct txn *txn = txn_begin(&pool->store);
    struct segment *segment = segment_create(&pool->exec.segments, pool->space.next_segment++, class->layout);
    segment->class_id = class->id;
    for (unsigned i = 0; i < class->layout->code->width; i++)
        segment->columns[i].home = slab_take(pool->store.members, placement.disks[i]);
    segment_put(txn, &pool->exec.segments, segment);
    txn_commit(txn);
    class->cursor = segment->node.key;
    cache_set_limits(pool);
    return 0;
}

static int free_slabs(struct pool *pool, const struct place *places, size_t count)
{
    int status = store_sync(&pool->store);
    for (size_t i = 0; i < count && !status; i++)
        slab_free(pool->store.members, places[i]);
    return status;
}

/* Rows that were written for chunks that never came into use. */
static int delete_rows(struct pool *pool, uint64_t id)
{
    struct store *store = &pool->store;
    struct value value;
    int status;
    for (struct key key = key_make(KEY_ROW, id, 0, 0);
         !(status = tree_seek(store->tree, &key, key_scope_end(key), &value));) {
        struct txn *txn = txn_begin(store);
        txn_delete(txn, key);
        txn_commit(txn);
    }
    return status == ENOENT ? 0 : status;
}

int segment_delete(struct pool *pool, uint64_t id)
{
    struct place places[2 * CODE_WIDTH_MAX];
    size_t count = 0;
    int status = 0;
    key_lock(&pool->exec.locks, segment_lock(id), LOCK_EXCLUSIVE);
    struct segment *segment = segment_find(&pool->exec.segments, id);
    if (segment && segment->used_chunks + segment->held_chunks == 0) {
        bool closed = segment->closed;
        segment->closed = true;
        status = delete_rows(pool, id);
        segment->closed = closed;
        if (!status && space_forget(pool, segment)) {
            count = segment_slabs(segment, places);
            survives_hold(pool, segment);
            struct txn *txn = txn_begin(&pool->store);
            segment_remove(txn, &pool->exec.segments, segment);
            txn_commit_quietly(txn);
        }
    }
    key_unlock(&pool->exec.locks, segment_lock(id));
    if (!count)
        return status;
    /* A writer that finds no room meanwhile waits here for these slabs. */
    lock_take(&pool->growth_lock, LOCK_EXCLUSIVE);
    status = free_slabs(pool, places, count);
    survives_release(pool);
    lock_release(&pool->growth_lock);
    return status;
}

static bool can_append(const struct pool *pool, const struct segment *segment, const struct layout *to,
                       const uint8_t *disks)
{
    for (unsigned i = segment->layout->code->width; i < to->code->width; i++) {
        REQUIRE(disks);
        unsigned disk = *disks++;
        if (!disk_free_slabs(pool->store.members, disk) ||
            disk_has(pool->store.members, disk, MEMBER_IS_LEAVING))
            return false;
    }
    return true;
}

static size_t reshape(struct pool *pool, struct segment *segment, struct layout *to, const uint8_t *disks,
                      struct place *freed)
{
    size_t count = 0;
    unsigned before = segment->layout->code->width;
    for (unsigned i = to->code->width; i < before; i++) {
        if (!column_donated(segment, i))
            freed[count++] = segment->columns[i].home;
        if (segment->columns[i].old.disk != NO_DISK)
            freed[count++] = segment->columns[i].old;
    }
    struct txn *txn = txn_begin(&pool->store);
    segment_reshape(segment, to);
    for (unsigned i = before; i < to->code->width; i++) {
        REQUIRE(disks);
        segment->columns[i].home = slab_take(pool->store.members, disks[i - before]);
        if (page_set_has(&to->code->parity, i * to->code->height))
            segment->columns[i].behind = layout_regions(to);
    }
    segment_put(txn, &pool->exec.segments, segment);
    txn_commit(txn);
    return count;
}

int segment_change(struct pool *pool, uint64_t id, const struct layout *from, struct layout *to,
                   const uint8_t *disks)
{
    struct place freed[2 * CODE_WIDTH_MAX];
    uint64_t since = members_changes(pool->store.members);
    key_lock(&pool->exec.locks, segment_lock(id), LOCK_EXCLUSIVE);
    struct segment *segment = segment_find(&pool->exec.segments, id);
    /* The caller has checked that it can do without a column only for the members that were there before. */
    bool needed =
        layout_required(to) < layout_required(from) && members_changes(pool->store.members) != since;
    bool possible = segment && segment->layout == from && !needed && can_append(pool, segment, to, disks);
    size_t count = possible ? reshape(pool, segment, to, disks, freed) : 0;
    /* A new column's blank pages are written with no commit before them, which is safe only once it exists
     * for good. */
    int status = possible ? free_slabs(pool, freed, count) : SEGMENT_CHANGED;
    key_unlock(&pool->exec.locks, segment_lock(id));
    return status;
}
