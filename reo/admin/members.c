/* Adding members, and adding and removing spares. */
#include "reo/admin/members.h"

int begin_with_member(struct pool *pool, struct member *member, struct error *err)
{
    int status = pool_begin(pool, &pool->members_lock, err);
    if (status)
        member_close(member);
    return status;
}

int spare_entry(struct pool *pool, unsigned index, const struct member_entry **entry, struct error *err)
{
    int status = member_entry(pool, index, entry, err);
    if (!status && !((*entry)->flags & MEMBER_IS_SPARE))
        return error_set(err, EINVAL, "%s is not a spare", (*entry)->location);
    return status;
}

static int join(struct pool *pool, struct member *member, uint32_t flags, bool force, struct error *err)
{
    unsigned index;
    int status = begin_with_member(pool, member, err);
    if (status)
        return status;
    status = newcomer_join(pool, member, flags, force, &index, err);
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    return pool_finish(pool, &pool->members_lock, status);
}

int member_add(struct pool *pool, struct member *member, bool force, struct error *err)
{
    return join(pool, member, 0, force, err);
}

int spare_add(struct pool *pool, struct member *member, bool force, struct error *err)
{
    return join(pool, member, MEMBER_IS_SPARE, force, err);
}

int fast_add(struct pool *pool, struct member *member, bool spare, bool force, struct error *err)
{
    int status = classes_check_format(pool, "a fast member", err);
    if (!status)
        return join(pool, member, MEMBER_IS_FAST | (spare ? MEMBER_IS_SPARE : 0), force, err);
    member_close(member);
    return status;
}

/* Why the segments cannot get a blank column on this member, or NULL. */
static const char *obstacle_to_widening(struct pool *pool, unsigned added, unsigned *domain_limit)
{
    const struct store *store = &pool->store;
    const struct pool_class *class = default_class(pool);
    uint64_t others = class_disks(class) & ~BIT(added), smallest = UINT64_MAX;
    unsigned width = class->layout->code->width;
    BITS_EACH (i, others)
        smallest = min_u64(smallest, disk_slabs(store->members, i));
    if (!pool_available(pool))
        return "it is unavailable";
    if (pool->jobs->active[JOB_MIGRATE].status.id)
        return "a migration is in progress";
    if (bit_count(others) != width)
        return "its stripes do not span all of its members";
    if (disk_slabs(store->members, added) < smallest)
        return "the new member is smaller than all the others";
    const struct layout *wide = layout_changed(pool, class->layout, CODE_ADD_DATA);
    struct layout_preview preview;
    if (!wide)
        return "its layout has no room for another column";
    if (placement_preview(class, wide, class_disks(class), class->domain_limit >= width, domain_limit,
                          &preview, NULL))
        return "it would no longer survive the loss of one failure domain";
    return NULL;
}

static int refuse_widening(const struct pool *pool, const char *obstacle, struct error *err)
{
    error_format(err, EINVAL, "pool %s cannot be widened in place: %s", pool->store.format->name, obstacle);
    error_next(err, "reoctl pool migrate widens it by moving the data");
    return EINVAL;
}

static int rehearse_widening(struct pool *pool, struct member *member, bool force, struct error *err)
{
    unsigned index, domain_limit;
    int status = newcomer_check(pool, member, force, err);
    if (status || (status = newcomer_enlist(pool, member, 0, &index, err)))
        return status;
    const char *obstacle = obstacle_to_widening(pool, index, &domain_limit);
    newcomer_unlist(pool, index);
    return obstacle ? refuse_widening(pool, obstacle, err) : 0;
}

static int widen(struct pool *pool, unsigned added, struct error *err)
{
    unsigned domain_limit;
    const char *obstacle = obstacle_to_widening(pool, added, &domain_limit);
    if (obstacle) {
        int status = refuse_widening(pool, obstacle, err);
        error_context(err, "%s was added", disk_location(pool->store.members, added));
        return status;
    }
    store_reached(&pool->store, "widened in place");
    struct pool_class *class = default_class(pool);
    const struct layout *narrow = class->layout;
    class->layout = layout_changed(pool, narrow, CODE_ADD_DATA);
    class->domain_limit = domain_limit;
    class->last_disk = added;
    struct txn *txn = txn_begin(&pool->store);
    class_put(txn, class);
    /* The job appends the column to each segment. With no mark, it balances none. */
    struct job *migration = job_start(txn, pool, JOB_MIGRATE);
    migration->mark = 0;
    subject_add_layouts(migration, class, narrow);
    subject_add_members(pool, migration, "adding", BIT(added));
    jobs_put(txn, pool);
    txn_commit(txn);
    return pool_sync(pool, err);
}

int member_add_column(struct pool *pool, struct member *member, bool force, struct error *err)
{
    unsigned index;
    int status = begin_with_member(pool, member, err);
    if (status)
        return status;
    if ((status = rehearse_widening(pool, member, force, err)))
        member_close(member);
    else if (!(status = newcomer_join(pool, member, 0, force, &index, err)))
        status = widen(pool, index, err);
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    return pool_finish(pool, &pool->members_lock, status);
}

int drop_partial_parity_on(struct pool *pool, unsigned index)
{
    int status = 0;
    for (struct segment *segment = segment_from(&pool->exec.segments, 0); segment && !status;
         segment = segment_from(&pool->exec.segments, segment->node.key + 1)) {
        if (!(segment->disks & BIT(index)) || segment->layout == segment->base ||
            (status = job_wait_for_room(pool)))
            continue;
        status = segment_change(pool, segment->node.key, segment->layout, segment->base, NULL);
        status = status == SEGMENT_CHANGED ? 0 : status; /* it gave way to data meanwhile */
    }
    return status;
}

static int remove_spare(struct pool *pool, unsigned index)
{
    int status = drop_partial_parity_on(pool, index);
    if (status)
        return status;
    return slabs_to_move(pool, index) ? SEGMENT_CHANGED : store_remove_disk(&pool->store, index);
}

int spare_remove(struct pool *pool, unsigned index, struct error *err)
{
    const struct member_entry *entry;
    int status = pool_begin(pool, &pool->members_lock, err);
    if (status)
        return status;
    if (!(status = spare_entry(pool, index, &entry, err)))
        status = store_error(&pool->store, remove_spare(pool, index), err);
    return pool_finish(pool, &pool->members_lock, status);
}
