/*
 * Opening and closing a pool.
 *
 * Nothing is written before all that the pool needs has been read, and no call is served before the members'
 * images have been redone. Closing waits for every call and fiber. It calls the pool clean only if the log is
 * empty.
 */
#include "reo/admin/admin.h"
#include "reo/stream/draft.h"

struct pool *pool_new(const struct pool_host *host)
{
    struct pool *pool = pool_state_create(host);
    catalogue_create(pool);
    jobs_create(pool);
    return pool;
}

void members_close(struct member **members, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        bool repeated = false;
        for (unsigned j = i + 1; j < count; j++)
            repeated |= members[j] == members[i];
        if (!repeated)
            member_close(members[i]);
    }
}

struct redo_list {
    struct pool *pool;
    uint64_t disks; /* not yet begun */
};

static void redo_run(void *argument)
{
    struct redo_list *redo = argument;
    struct store *store = &redo->pool->store;
    unsigned disk = (unsigned)__builtin_ctzll(redo->disks);
    redo->disks &= ~BIT(disk);
    if (images_redo(&redo->pool->exec, disk) && disks_live(store->members) & BIT(disk))
        disk_drop(store->members, disk, "its parity log could not be redone");
}

/* Nobody can bring a member back before the pool is open or once it is closing, so waiting for one would
 * never end. */
static void watchdog_run(void *argument)
{
    struct pool *pool = argument;
    while (pool->watched && log_disks(pool->store.members) && store_pause(&pool->store, NEVER))
        continue;
    if (pool->watched)
        store_stop(&pool->store, NULL);
}

/* With no member at all, calls wait on the log, or on locks that do. Stopping is what gives them a deadline.
 */
static void deadline_run(void *argument)
{
    struct pool *pool = argument;
    struct store *store = &pool->store;
    uint64_t since = 0;
    while (pool_pause(pool, log_disks(store->members) ? NEVER : SECOND)) {
        uint64_t now = sched_now(store->sched);
        bool calls_are_stranded = !log_disks(store->members) && pool->calls.pending;
        if (!calls_are_stranded)
            since = 0;
        else if (!since)
            since = now;
        if (since && now - since > REQUEST_DEADLINE + SECOND)
            store_stop(store, "requests are waiting, and none of its members is there");
    }
}

static void watch(struct pool *pool, bool watched)
{
    pool->watched = watched;
    waitq_wake(&pool->store.events);
    if (watched)
        group_spawn(&pool->store.fibers, watchdog_run, pool);
}

static int recover(struct pool *pool)
{
    struct store *store = &pool->store;
    struct group group;
    int status = store_recover(store);
    struct redo_list redo = {pool, status ? 0 : disks_redoing(store->members)};
    group_init(&group, store->sched);
    for (unsigned i = bit_count(redo.disks); i > 0; i--)
        group_spawn(&group, redo_run, &redo);
    group_wait(&group);
    for (unsigned i = 0; i < IMAGE_SLOTS; i++)
        group_spawn(&store->fibers, destage_run, pool);
    /* We do not know where an absent member's log ends or what a newer one lacks, or ours has a gap: leave
     * the old log behind before going on. */
    uint64_t unknown =
        log_section(store->log)->holders & ~(disks_live(store->members) & log_section(store->log)->whole);
    if (!status && (store->forked || unknown || log_is_publishing(store->log)) && pool_usable(pool))
        checkpoint_wait(store);
    return store->stopped ? ESHUTDOWN : status;
}

int pool_start(struct pool *pool)
{
    int status = 0;
    log_mend_replayed(pool->store.log, band_mend_strips, &pool->exec);
    if (pool->store.read_only) {
        store_start(&pool->store);
        BITS_EACH (disk, disks_live(pool->store.members))
            images_redo(&pool->exec, (unsigned)disk);
    } else {
        watch(pool, true);
        status = recover(pool);
        watch(pool, false);
        adapt_copies(pool);
        upgrade_resume(pool);
        group_spawn(&pool->fibers, jobs_run, pool);
        group_spawn(&pool->fibers, trim_run, pool);
        group_spawn(&pool->fibers, deadline_run, pool);
        group_spawn(&pool->fibers, aside_run, pool);
    }
    group_spawn(&pool->fibers, upkeep_run, pool);
    return status;
}

int pool_open(const struct pool_host *host, struct member **members, unsigned count,
              const struct pool_open_options *options, struct pool **result, struct error *err)
{
    struct pool *pool = pool_new(host);
    struct store *store = &pool->store;
    int status = store_load(store, members, count, options, err);
    if (!status && !(status = pool_load(pool, err)) && !(status = catalogue_load(pool, err)) &&
        !(status = receipts_load(pool, options->force, err)) && !(status = jobs_load(pool, err)) &&
        !(status = store_error(store, lost_mark_unplaced(pool), err))) {
        /* A redo also erases the first release's image directories. */
        bool clean = labels_flags(store->members) & LABEL_CLEAN && !store->format->by_first_release;
        uint64_t current =
            clean ? log_section(store->log)->whole & ~disks_with(store->members, MEMBER_RETURNING) : 0;
        if (!store->read_only)
            disks_begin_redo(store->members, disks_live(store->members) & ~current);
        pool->exec.lost_changes++;
        status = store_error(store, pool_start(pool), err);
    }
    if (status)
        pool_close(pool, POOL_ABANDON, NULL);
    else
        *result = pool;
    return status;
}

void pool_stop(struct pool *pool)
{
    store_stop(&pool->store, NULL);
}

static int write_last_state(struct pool *pool, enum pool_closing how)
{
    struct store *store = &pool->store;
    /* No checkpoint waits for a destage whose pages were discarded meanwhile, but its rows' parity counts. */
    while (!store->stopped && pool->exec.locks.held.count)
        waitq_wait(&store->room);
    jobs_save(pool);
    return store_close(store, how == POOL_RELEASE);
}

int pool_close(struct pool *pool, enum pool_closing how, struct error *err)
{
    struct store *store = &pool->store;
    int status = how == POOL_ABANDON || !store->stopped ? 0 : ESHUTDOWN;
    if (how == POOL_DESTROY && store->read_only)
        status = EROFS;
    pool->quiet = true;
    watch(pool, true);
    if (how == POOL_ABANDON || store->read_only)
        pool_stop(pool);
    group_wait(&pool->calls);
    group_wait(&pool->fibers);
    if (!store->stopped && how == POOL_DESTROY)
        labels_erase_and_stop(store->members);
    else if (!store->stopped)
        status = write_last_state(pool, how);
    store_error(store, status, err);
    pool_stop(pool);
    group_wait(&pool->calls);
    jobs_free(pool);
    catalogue_free(pool);
    pool_state_free(pool);
    return status;
}
