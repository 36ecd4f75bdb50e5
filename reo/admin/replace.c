/*
 * Replacing a member. The new disk joins beside the old one, which serves until the end if it can.
 *
 * Where there is no free index for that, it takes over the index and the slabs of an absent member, under a
 * new id. All that lay there is durably marked as unbuilt first, so nothing is ever looked for on the new
 * disk that was written only to the old one.
 */
#include "reo/admin/members.h"

#include "reo/base/units.h"

/* Whoever replaces a replacement that went away means the member that it was to replace. */
static unsigned member_meant(const struct store *store, unsigned index)
{
    bool went_away = interrupted_disks(store) & disk_bit(index) && !disk_is_live(store->members, index);
    return went_away ? (unsigned)replacement_of(store->members, index) : index;
}

static int too_small(struct pool *pool, unsigned index, uint32_t slabs, uint32_t needed, const char *location,
                     struct error *err)
{
    const struct pool_format *format = pool->store.format;
    char has[UNIT_TEXT_BYTES], needs[UNIT_TEXT_BYTES];
    return error_set(err, ENOSPC, "%s is too small: it has %s, and taking over from %s needs %s", location,
                     size_format(slab_offset(format, slabs), has), disk_location(pool->store.members, index),
                     size_format(slab_offset(format, needed), needs));
}

static int check_capacity(struct pool *pool, unsigned index, uint32_t slabs, const char *location,
                          struct error *err)
{
    const struct pool_format *format = pool->store.format;
    uint64_t before = pool_capacity(pool), after = pool_capacity_with(pool, index, slabs);
    char texts[4][UNIT_TEXT_BYTES];
    if (slabs >= disk_slabs(pool->store.members, index) || after >= before)
        return 0;
    error_format(
        err, EPERM, "%s is smaller than %s, so the capacity of pool %s would fall by %s, from %s to %s",
        location, disk_location(pool->store.members, index), format->name,
        size_format(before - after, texts[0]), size_format(before, texts[1]), size_format(after, texts[2]));
    error_next(err, "give a disk of %s or more, or use --force%s",
               size_format(slab_offset(format, disk_slabs(pool->store.members, index)), texts[3]),
               pool_available(pool) ? "" : ", which also gives up what only absent members hold");
    return EPERM;
}

static int check_replaceable(struct pool *pool, unsigned index, uint32_t slabs, const char *location,
                             bool force, struct error *err)
{
    const struct store *store = &pool->store;
    const struct member_entry *entry;
    int status = member_entry(pool, index, &entry, err);
    if (status)
        return status;
    if (entry->flags & MEMBER_IS_SPARE)
        return error_set(err, EINVAL, "%s is a spare; remove it and add another", entry->location);
    int other = replacement_of(store->members, index);
    if (other >= 0)
        return error_set(err, EBUSY, "%s is already being replaced by %s", entry->location,
                         disk_location(store->members, other));
    uint32_t needed = slabs_to_move(pool, index) + 1;
    if (slabs < needed && slabs < entry->slabs)
        return too_small(pool, index, slabs, needed, location, err);
    return force ? 0 : check_capacity(pool, index, slabs, location, err);
}

static int start_rebuild(struct pool *pool, uint64_t *job, struct error *err)
{
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    *job = job_launch(pool, JOB_REBUILD);
    return pool_sync(pool, err);
}

static int start_replacement(struct pool *pool, unsigned index, unsigned with, bool force, uint64_t *job,
                             struct error *err)
{
    bool give_up = force && !pool_available(pool) && !disk_is_live(pool->store.members, index);
    begin_replacement(pool, index, (int)with);
    int status = store_error(&pool->store, assign_columns(pool, give_up), err);
    if (status)
        return status;
    last_disk_replaced(pool, index, with);
    return start_rebuild(pool, job, err);
}

static int check_index_free(struct pool *pool, unsigned index, const struct member *member, struct error *err)
{
    struct store *store = &pool->store;
    const char *location = disk_location(store->members, index);
    uint32_t slabs = slabs_in(store->format, member->size_bytes),
             needed = slabs_spanned(store->members, index);
    disk_release_if_idle(store->members, index);
    if (disk_member(store->members, index) || disk_aside(store->members, index)) {
        error_format(err, EBUSY, "pool %s has no room for one more disk beside %s, which is still open",
                     store->format->name, location);
        error_next(err, "remove a spare, or take that member out first with reoctl member pull");
        return EBUSY;
    }
    return slabs < needed ? too_small(pool, index, slabs, needed, member->location, err) : 0;
}

/* Waits until nothing counts on what the absent member holds. */
static int vacate_index(struct pool *pool, unsigned index, bool give_up)
{
    int status = drop_partial_parity_on(pool, index);
    if (!status)
        status = columns_forget(pool, index, give_up);
    /* While data is out of reach no checkpoint ends. */
    while (!status && log_section(pool->store.log)->holders & BIT(index) &&
           !disk_is_live(pool->store.members, index) && pool_usable(pool))
        status = checkpoint_wait(&pool->store);
    return status;
}

static void take_index(struct pool *pool, unsigned index, struct member *member)
{
    struct store *store = &pool->store;
    bool lacks_batches = log_section(store->log)->holders & BIT(index);
    store_reached(store, "member replaced in place");
    pool->redo_postponed &= ~BIT(index);
    disk_take_over(store->members, index, member);
    if (lacks_batches)
        disk_suspect_blameless(store->members, index);
}

/* A pool with no segment is unavailable only because it has too few members to make one. */
static bool anything_out_of_reach(struct pool *pool)
{
    bool metadata_out_of_reach = extents_margin(pool->store.tree, 0, false) < 0;
    return !pool_available(pool) && (pool->exec.segments.all.count || metadata_out_of_reach);
}

/* Takes the member. */
static int join_in_place(struct pool *pool, unsigned index, struct member *member, bool force,
                         struct error *err)
{
    struct store *store = &pool->store;
    uint64_t left_at = disk_report(store->members, index).changed_at;
    bool give_up = force && !pool_available(pool);
    int status = check_index_free(pool, index, member, err);
    if (!status && !force && anything_out_of_reach(pool)) {
        status = error_set(err, EAGAIN, "without %s, data of pool %s cannot be read",
                           disk_location(store->members, index), store->format->name);
        error_next(err, "bring members back first, or give up what it holds with --force");
    }
    if (!status)
        status = newcomer_prepare(pool, member, force, err);
    if (!status)
        status = store_error(store, vacate_index(pool, index, give_up), err);
    if ((!status || status == EAGAIN) && disk_report(store->members, index).changed_at != left_at)
        status = error_set(err, EBUSY, "%s has come back meanwhile", disk_location(store->members, index));
    if (status || (status = check_index_free(pool, index, member, err))) {
        member_close(member);
        return status;
    }
    take_index(pool, index, member);
    return labels_update(pool, err);
}

static int replace(struct pool *pool, unsigned index, struct member *member, bool in_place, bool force,
                   uint64_t *job, struct error *err)
{
    struct store *store = &pool->store;
    unsigned old = member_meant(store, index), with = index;
    int status = check_replaceable(pool, old, slabs_in(store->format, member->size_bytes), member->location,
                                   force, err);
    if (status) {
        member_close(member);
        return status;
    }
    /* Beside the old one it joins as a spare, so that no new segment gets both. */
    status = in_place ? join_in_place(pool, index, member, force, err)
                      : newcomer_join(pool, member, MEMBER_IS_SPARE, force, &with, err);
    if (status)
        return status;
    return with == old ? start_rebuild(pool, job, err) : start_replacement(pool, old, with, force, job, err);
}

int member_replace(struct pool *pool, unsigned index, struct member *member, bool force, uint64_t *job,
                   struct error *err)
{
    int status = begin_with_member(pool, member, err);
    if (status)
        return status;
    bool crowded = bit_count(disks_with(pool->store.members, MEMBER_LISTED)) == POOL_MEMBERS_MAX;
    return pool_finish(pool, &pool->members_lock, replace(pool, index, member, crowded, force, job, err));
}

int member_replace_in_place(struct pool *pool, unsigned index, struct member *member, bool force,
                            uint64_t *job, struct error *err)
{
    int status = begin_with_member(pool, member, err);
    return status
               ? status
               : pool_finish(pool, &pool->members_lock, replace(pool, index, member, true, force, job, err));
}

int spare_take(struct pool *pool, unsigned index, unsigned spare, bool force, uint64_t *job,
               struct error *err)
{
    const struct member_entry *entry;
    int status = pool_begin(pool, &pool->members_lock, err);
    if (status)
        return status;
    index = member_meant(&pool->store, index);
    status = spare_entry(pool, spare, &entry, err);
    if (!status && (!(exec_disks(&pool->exec) & BIT(spare)) || entry->flags & MEMBER_IS_LEAVING))
        status = error_set(err, EAGAIN, "the spare %s is not in service", entry->location);
    if (!status && !(status = check_replaceable(pool, index, entry->slabs, entry->location, force, err)))
        status = start_replacement(pool, index, spare, false, job, err);
    return pool_finish(pool, &pool->members_lock, status);
}
