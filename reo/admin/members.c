/* Adding, replacing and removing members and spares. */
#include "reo/admin/admin.h"

#include "reo/base/units.h"

/* Like pool_begin, but closes the member if it fails. */
static int begin_with(struct pool *pool, struct member *member, struct error *err)
{
    int status = pool_begin(pool, POOL_LOCK_MEMBERS, err);
    if (status)
        member->ops->close(member);
    return status;
}

static int check_replaceable(struct pool *pool, unsigned index, uint32_t slabs, const char *location,
                             struct error *err)
{
    const struct store *store = &pool->store;
    struct label_member *entry;
    char has[UNIT_TEXT_BYTES], needs[UNIT_TEXT_BYTES];
    int status = member_entry(pool, index, &entry, err);
    if (status)
        return status;
    if (entry->flags & MEMBER_IS_SPARE)
        return error_set(err, EINVAL, "%s is a spare; remove it and add another", entry->location);
    int other = replacement_of(store, index);
    if (other >= 0)
        return error_set(err, EBUSY, "%s is already being replaced by %s", entry->location,
                         store->label.members[other].location);
    uint32_t needed = slabs_to_move(pool, index) + 1;
    if (slabs < needed && slabs < entry->slabs)
        return error_set(err, ENOSPC, "%s is too small: it has %s, and taking over from %s needs %s",
                         location, size_format(slab_offset(&store->label, slabs), has), entry->location,
                         size_format(slab_offset(&store->label, needed), needs));
    return 0;
}

static int start_replacement(struct pool *pool, unsigned index, unsigned with, bool force, uint64_t *job,
                             struct error *err)
{
    bool give_up = force && !pool_available(pool) && !(pool->store.live & BIT(index));
    begin_replacement(pool, index, (int)with);
    int status = store_error(&pool->store, assign_columns(pool, give_up), err);
    if (status)
        return status;
    pool->last_disk = pool->last_disk == index ? with : pool->last_disk;
    pool_put(pool);
    *job = job_start(pool, JOB_REBUILD)->status.id;
    return pool_sync(pool, err);
}

/* It joins as a spare, so that no new segment gets both it and the member that it replaces. */
int member_replace(struct pool *pool, unsigned index, struct member *member, bool force, uint64_t *job,
                   struct error *err)
{
    unsigned with;
    int status = begin_with(pool, member, err);
    if (status)
        return status;
    if ((status = check_replaceable(pool, index, slabs_in(&pool->store.label, member->size_bytes),
                                    member->location, err)))
        member->ops->close(member);
    else if (!(status = newcomer_join(pool, member, MEMBER_IS_SPARE, force, &with, err)))
        status = start_replacement(pool, index, with, force, job, err);
    return pool_finish(pool, POOL_LOCK_MEMBERS, status);
}

static int check_spare(struct pool *pool, unsigned index, struct label_member **entry, struct error *err)
{
    int status = member_entry(pool, index, entry, err);
    if (!status && !((*entry)->flags & MEMBER_IS_SPARE))
        return error_set(err, EINVAL, "%s is not a spare", (*entry)->location);
    return status;
}

int member_replace_with_spare(struct pool *pool, unsigned index, unsigned spare, uint64_t *job,
                              struct error *err)
{
    struct label_member *entry;
    int status = pool_begin(pool, POOL_LOCK_MEMBERS, err);
    if (status)
        return status;
    status = check_spare(pool, spare, &entry, err);
    if (!status && (!(exec_disks(&pool->exec) & BIT(spare)) || entry->flags & MEMBER_IS_LEAVING))
        status = error_set(err, EAGAIN, "the spare %s is not in service", entry->location);
    if (!status && !(status = check_replaceable(pool, index, entry->slabs, entry->location, err)))
        status = start_replacement(pool, index, spare, false, job, err);
    return pool_finish(pool, POOL_LOCK_MEMBERS, status);
}

/* Widening pays where every segment already spans every member, and the new one is as large as the smallest.
 */
static struct layout *wider_layout(struct pool *pool, unsigned added)
{
    const struct store *store = &pool->store;
    uint64_t others = data_disks(store) & ~BIT(added), smallest = UINT64_MAX;
    BITS_EACH (i, others)
        smallest = min_u64(smallest, store->label.members[i].slabs);
    if (pool->jobs->active[JOB_MIGRATE].status.id || !pool_available(pool) ||
        bit_count(others) != pool->layout->code->width || store->label.members[added].slabs < smallest)
        return NULL;
    return layout_changed(pool, pool->layout, CODE_ADD_DATA);
}

static int widen(struct pool *pool, unsigned added, struct error *err)
{
    struct layout *narrow = pool->layout, *wide = wider_layout(pool, added);
    struct layout_preview preview;
    unsigned limit;
    if (!wide || placement_preview(pool, wide, data_disks(&pool->store),
                                   pool->domain_limit >= narrow->code->width, &limit, &preview, NULL))
        return 0;
    pool->layout = wide;
    pool->domain_limit = limit;
    pool->last_disk = added;
    pool_put(pool);
    /* The job appends the column to each segment. With no mark, it balances none. */
    job_start(pool, JOB_MIGRATE)->mark = 0;
    return pool_sync(pool, err);
}

int member_add(struct pool *pool, struct member *member, bool force, struct error *err)
{
    unsigned index;
    int status = begin_with(pool, member, err);
    if (status)
        return status;
    if (!(status = newcomer_join(pool, member, 0, force, &index, err)))
        status = widen(pool, index, err);
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    return pool_finish(pool, POOL_LOCK_MEMBERS, status);
}

int spare_add(struct pool *pool, struct member *member, bool force, struct error *err)
{
    unsigned index;
    int status = begin_with(pool, member, err);
    if (status)
        return status;
    status = newcomer_join(pool, member, MEMBER_IS_SPARE, force, &index, err);
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    return pool_finish(pool, POOL_LOCK_MEMBERS, status);
}

static int remove_spare(struct pool *pool, unsigned index)
{
    int status = 0;
    for (struct segment *segment = segment_from(&pool->exec.segments, 0); segment && !status;
         segment = segment_from(&pool->exec.segments, segment->node.key + 1)) {
        if (!(segment->disks & BIT(index)) || (status = job_wait_for_room(pool)))
            continue;
        status = segment_change(pool, segment->node.key, segment->layout, segment->base, NULL);
        status = status == EAGAIN ? 0 : status; /* it gave way to data meanwhile */
    }
    return status ? status : slabs_to_move(pool, index) ? EAGAIN : disk_delist(&pool->store, index);
}

int spare_remove(struct pool *pool, unsigned index, struct error *err)
{
    struct label_member *entry;
    int status = pool_begin(pool, POOL_LOCK_MEMBERS, err);
    if (status)
        return status;
    if (!(status = check_spare(pool, index, &entry, err)))
        status = store_error(&pool->store, remove_spare(pool, index), err);
    return pool_finish(pool, POOL_LOCK_MEMBERS, status);
}
