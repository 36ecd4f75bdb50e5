/* Members that go away and come back. These calls take no pool lock: a job may be waiting for the very member
 * they bring. */
#include "reo/admin/admin.h"
#include "reo/identity.h"

#define PULL_SYNC_WAIT_MAX (2 * SECOND)

/* How a disk is to be taken back; see member_attach and member_reclaim. */
struct admission {
    bool insert, ignore_label;
    int as_index;
};

int member_entry(struct pool *pool, unsigned index, const struct member_entry **entry, struct error *err)
{
    if (index >= POOL_MEMBERS_MAX || !disk_entry(pool->store.members, index)->flags)
        return error_set(err, ENOENT, "pool %s has no such member", pool->store.format->name);
    *entry = disk_entry(pool->store.members, index);
    return 0;
}

int labels_update(struct pool *pool, struct error *err)
{
    struct store *store = &pool->store;
    labels_outdate(store->members);
    store_changed(store);
    int status = labels_try_settle(store->members);
    return status == EAGAIN ? 0
                            : store_error(store, status, err); /* the first member to return will have it */
}

static int pull(struct pool *pool, unsigned index, bool force, struct error *err)
{
    struct store *store = &pool->store;
    const struct member_entry *entry;
    int status = member_entry(pool, index, &entry, err);
    if (status)
        return status;
    if (disk_is_live(store->members, index) && !(entry->flags & MEMBER_IS_SPARE) && !force &&
        !pool_survives_without(pool, BIT(index))) {
        error_format(err, EPERM, "without %s, data of pool %s could not be read", entry->location,
                     store->format->name);
        error_next(err, "restore redundancy first, or use --force");
        return EPERM;
    }
    disk_pull(store->members, index);
    status = labels_update(pool, err);
    /* Its I/O ends within a deadline, and only then can it be opened again. */
    while (disk_member(store->members, index) && !disk_is_live(store->members, index) &&
           store_pause(store, 10 * MILLISECOND))
        disk_release_if_idle(store->members, index);
    return status;
}

int member_pull(struct pool *pool, unsigned index, bool force, struct error *err)
{
    int status = pool_enter(pool, true, err);
    if (status)
        return status;
    /* So that the member misses no write that was acknowledged. It is pulled even if that takes too long. */
    struct log *log = pool->store.log;
    if (pool_usable(pool) && log_settled(log) < log_push(log))
        log_wait(log, log_push(log), true, store_now(&pool->store) + PULL_SYNC_WAIT_MAX);
    status = pull(pool, index, force, err);
    pool_leave(pool);
    return status;
}

static int check_vacancy(struct pool *pool, unsigned index, const struct member *member, bool insert,
                         struct error *err)
{
    struct store *store = &pool->store;
    const struct member_entry *entry;
    int status = member_entry(pool, index, &entry, err);
    if (status)
        return status;
    if (disk_is_live(store->members, index))
        return error_set(err, EEXIST, "that member is already in service as %s", entry->location);
    if (entry->flags & (MEMBER_IS_PULLED | MEMBER_HAS_FAILED) && !insert)
        return error_set(err, EPERM, "it %s",
                         entry->flags & MEMBER_IS_PULLED ? "was pulled" : "has failed too often");
    if (slabs_in(store->format, member->size_bytes) < entry->slabs)
        return error_set(err, EINVAL, "it is smaller than it was");
    disk_release_if_idle(store->members, index);
    /* A write that has not ended could land on top of a newer one. */
    return disk_member(store->members, index) ? error_set(err, EBUSY, "earlier I/O to it has not ended yet")
                                              : 0;
}

static int erase_unlabelled(struct pool *pool, unsigned index, struct member *member, struct error *err)
{
    int status = pool_check_stranger(pool, member, false, err);
    status = status ? status : newcomer_erase(pool, member, err);
    return status ? status : newcomer_clear_log(pool, member, (int)index, err);
}

/* One at a time, and only for a vacancy: otherwise the log that is cleared might be in use. */
static int prepare_unlabelled(struct pool *pool, unsigned index, struct member *member, bool insert,
                              struct error *err)
{
    lock_take(&pool->unlabelled_lock, LOCK_EXCLUSIVE);
    int status = check_vacancy(pool, index, member, insert, err);
    if (status)
        error_context(err, "%s", member->location);
    else if (!pool->store.read_only)
        status = erase_unlabelled(pool, index, member, err);
    lock_release(&pool->unlabelled_lock);
    return status;
}

/* Takes the member on success. */
static int admit(struct pool *pool, struct member *member, struct admission how, unsigned *index,
                 struct error *err)
{
    struct store *store = &pool->store;
    struct found_label *found = NULL;
    int status = how.ignore_label ? ENOENT : label_read(store->sched, member, &found, err);
    if (status && !((status == ENOENT || status == EIO) && how.as_index >= 0))
        return status;
    *index = found ? found->index : (unsigned)how.as_index;
    status = found ? label_belongs(store->members, found, err) : 0;
    if (!found && (status = prepare_unlabelled(pool, *index, member, how.insert, err)))
        return status;
    if (status || (status = check_vacancy(pool, *index, member, how.insert, err))) {
        error_context(err, "%s", member->location);
        found_label_free(found);
        return status;
    }
    if (!disk_has(store->members, *index, MEMBER_IS_SPARE) && replacement_of(store->members, *index) < 0)
        disk_end_replacement(store->members, *index); /* it was only being rebuilt around */
    disks_begin_redo(store->members, BIT(*index));
    pool->redo_postponed &= ~BIT(*index);
    if (found)
        disk_admit(store->members, member, found);
    else
        disk_admit_unlabelled(store->members, *index, member);
    found_label_free(found);
    return 0;
}

/*
 * A member whose redo lacks metadata stays, to be read only, until the next one returns. Were it sent away,
 * members that each need another's metadata could never come back one by one.
 */
static int redo(struct pool *pool, unsigned index)
{
    struct store *store = &pool->store;
    uint64_t since = members_changes(store->members), attempt;
    int status;
    pool->redo_postponed &= ~BIT(index);
    do {
        attempt = members_changes(store->members);
        status = images_redo(&pool->exec, index);
        if (!(disks_intact(store->members, since) & BIT(index)))
            return status;
    } while (status == EAGAIN && attempt != members_changes(store->members));
    if (status == EAGAIN) {
        store_reached(store, "redo postponed");
        pool->redo_postponed |= BIT(index);
        return 0;
    }
    if (status)
        disk_drop(store->members, index, "its parity log could not be redone");
    return status;
}

static int attach(struct pool *pool, struct member *member, struct admission how, struct error *err)
{
    struct store *store = &pool->store;
    unsigned index;
    int status = admit(pool, member, how, &index, err);
    if (status) {
        member_close(member);
        return status;
    }
    store_reached(store, "member back");
    store_event(store, EVENT_MEMBER_BACK, "%s is back in service", disk_location(store->members, index));
    if (store->read_only) {
        status = images_redo(&pool->exec, index);
        if (!status)
            disk_end_redo(store->members, index);
        return store_error(store, status, err);
    }
    status = redo(pool, index);
    BITS_EACH (other, pool->redo_postponed & ~BIT(index)) {
        if (pool->redo_postponed & disks_live(store->members) & BIT(other))
            redo(pool, (unsigned)other);
    }
    pool->jobs->retry_at[JOB_REBUILD] = 0; /* only now can a rebuild use them */
    return store_error(store, status ? status : labels_try_settle(store->members), err);
}

static int enter_and_attach(struct pool *pool, struct member *member, struct admission how, struct error *err)
{
    int status = pool_enter(pool, false, err);
    if (status) {
        member_close(member);
        return status;
    }
    status = attach(pool, member, how, err);
    pool_leave(pool);
    return status;
}

int member_attach(struct pool *pool, struct member *member, bool insert, int as_index, struct error *err)
{
    return enter_and_attach(pool, member, (struct admission){.insert = insert, .as_index = as_index}, err);
}

static bool is_closing(void *context)
{
    const struct pool *pool = context;
    return pool->quiet;
}

static bool needs_all(void *pool)
{
    return !pool_available(pool);
}

static void bring_back(void *pool, struct member *member)
{
    member_attach(pool, member, false, -1, NULL);
}

void aside_run(void *argument)
{
    struct pool *pool = argument;
    struct recall_hooks hooks = {pool, &pool->fibers, is_closing, needs_all, bring_back};
    bool going_on;
    do {
        going_on = pool_pause(pool, MONITOR_TICK);
        aside_attend(pool->store.members, &hooks);
    } while (going_on);
}

int member_reclaim(struct pool *pool, struct member *member, unsigned index, struct error *err)
{
    struct admission how = {.insert = true, .ignore_label = true, .as_index = (int)index};
    return enter_and_attach(pool, member, how, err);
}

int member_clear(struct pool *pool, unsigned index, struct error *err)
{
    const struct member_entry *entry;
    int status = member_entry(pool, index, &entry, err);
    if (status || (status = pool_enter(pool, true, err)))
        return status;
    disk_clear_errors(pool->store.members, index);
    status = labels_update(pool, err);
    pool_leave(pool);
    return status;
}

int member_set_domain(struct pool *pool, unsigned index, const char *domain, struct error *err)
{
    const struct member_entry *entry;
    if (strlen(domain) >= MEMBER_NAME_BYTES)
        return error_set(err, EINVAL, "the domain name is longer than %d characters", MEMBER_NAME_BYTES - 1);
    int status = member_entry(pool, index, &entry, err);
    if (status || (status = pool_enter(pool, true, err)))
        return status;
    struct store *store = &pool->store;
    disk_set_domain(store->members, index, domain);
    struct layout_preview preview;
    CLASSES_EACH (class, pool) {
        if (!placement_preview(class, class->layout, class_disks(class), true, &class->domain_limit, &preview,
                               NULL))
            class_save(class);
    }
    if (!(status = labels_update(pool, err)))
        status = pool_sync(pool, err);
    pool_leave(pool);
    return status;
}
