/* Using a member that was enlarged in place. */
#include "reo/admin/admin.h"
#include "reo/base/units.h"

static int check_in_service(const struct pool *pool, unsigned index, uint64_t since, struct error *err)
{
    const struct members *members = pool->store.members;
    if (pool->store.stopped)
        return store_error(&pool->store, ESHUTDOWN, err);
    if (disks_intact(members, since) & BIT(index))
        return 0;
    error_format(err, EBUSY, "%s is out of service", disk_location(members, index));
    error_next(err, "bring it back, and try again");
    return EBUSY;
}

static int refuse_same_size(const struct store *store, unsigned index, struct error *err)
{
    const struct member *member = disk_member(store->members, index);
    char size[UNIT_TEXT_BYTES], slab[UNIT_TEXT_BYTES];
    if (disk_slabs(store->members, index) == MEMBER_SLABS_MAX) {
        error_format(err, EINVAL, "pool %s can use no more than %s of one member", store->format->name,
                     size_format(slab_offset(store->format, MEMBER_SLABS_MAX), size));
        error_next(err, "add another member instead");
        return EINVAL;
    }
    error_format(err, EINVAL, "%s has %s, and the pool uses all of that already", member->location,
                 size_format(member->size_bytes, size));
    error_next(err, "first enlarge the file, partition or volume, by %s or more",
               size_format(store->format->slab_bytes, slab));
    return EINVAL;
}

/* Loop devices on one file can be enlarged into each other. */
static int check_no_overlap(const struct members *members, unsigned index, struct error *err)
{
    const struct member *grown = disk_member(members, index);
    BITS_EACH (i, disks_live(members) & ~BIT(index)) {
        if (!members_overlap(grown, disk_member(members, i)))
            continue;
        error_format(err, EINVAL, "%s now overlaps %s", grown->location, disk_location(members, i));
        error_next(err, "give it its old size back");
        return EINVAL;
    }
    return 0;
}

static int grow(struct pool *pool, unsigned index, struct error *err)
{
    struct store *store = &pool->store;
    const struct member_entry *entry;
    uint64_t since = members_changes(store->members);
    int status = member_entry(pool, index, &entry, err);
    if (status || (status = check_in_service(pool, index, since, err)))
        return status;
    if (entry->flags & (MEMBER_IS_LEAVING | MEMBER_UNWANTED))
        return error_set(err, EBUSY, "%s is leaving the pool", entry->location);
    int measured = disk_measure(store->members, index, err);
    if ((status = check_in_service(pool, index, since, err)))
        return status;
    /* One that cannot be measured may have been opened at its new size. */
    uint32_t slabs = slabs_in(store->format, disk_member(store->members, index)->size_bytes);
    if (slabs <= entry->slabs && measured) {
        error_context(err, "%s", entry->location);
        return measured;
    }
    if (slabs <= entry->slabs)
        return refuse_same_size(store, index, err);
    if ((status = check_no_overlap(store->members, index, err)))
        return status;
    disk_grow(store->members, index, slabs);
    pool->space.measured_at = 0;
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    return labels_update(pool, err);
}

int member_grow(struct pool *pool, unsigned index, struct error *err)
{
    int status = pool_begin(pool, &pool->members_lock, err);
    return status ? status : pool_finish(pool, &pool->members_lock, grow(pool, index, err));
}
