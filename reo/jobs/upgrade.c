/*
 * Upgrading a pool's format. The label names the new features before anything uses them, and says which of
 * them the job has yet to bring to what was stored before.
 *
 * Keyed checksums: every row is audited and gets them, and then the tree. The job's cursor is a pool address
 * whose band is a region, and all before it is done. Segments from its mark on were made with the feature.
 */
#include "reo/jobs/scheduler.h"

static bool upgrade_due(struct pool *pool)
{
    return pool->store.format->features.converting;
}

static uint64_t regions_left(const struct job *job, const struct segment *segment)
{
    uint64_t id = segment->node.key, at = address_segment(job->cursor);
    if (id < at || id >= job->mark)
        return 0;
    uint64_t passed = id == at ? BIT(address_band(job->cursor)) - 1 : 0;
    return layout_regions(segment->layout) & ~passed & ~segment->upgraded;
}

static uint64_t upgrade_remaining(struct pool *pool, const struct job *job)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        bytes += region_bytes(segment, regions_left(job, segment)) * layout_required(segment->layout);
    }
    return bytes;
}

/* A row that lacks a page cannot be checked in full, and would be trusted for ever. */
static bool degraded(const struct pool *pool, const struct segment *segment)
{
    for (unsigned i = 0; i < layout_required(segment->layout); i++) {
        if (!(exec_disks(&pool->exec) & BIT(segment->columns[i].home.disk)))
            return true;
    }
    return segment->moving;
}

/* Moves the cursor to the first region that is left, and gives the first segment that need not wait. */
static struct segment *next_segment(struct pool *pool, struct job *job, bool *any_left)
{
    *any_left = false;
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        struct segment *segment = pool->exec.segments.all.at[i];
        uint64_t left = regions_left(job, segment);
        if (left && !*any_left)
            job->cursor = address_make(segment->node.key, (uint64_t)__builtin_ctzll(left), 0);
        *any_left |= left != 0;
        if (left && !degraded(pool, segment))
            return segment;
    }
    if (!*any_left)
        job->cursor = address_make(job->mark, 0, 0);
    return NULL;
}

static int upgrade_rows(struct pool *pool, struct job *job, struct segment *segment, struct step *step)
{
    uint64_t left = regions_left(job, segment);
    uint64_t regions = region_run(segment, left, (unsigned)__builtin_ctzll(left),
                                  step->budget / segment->layout->code->width);
    struct repair repair = {.upgrade = true};
    int status = sweep(pool, job, segment, &regions, &repair);
    step->moved = repair.read_pages * PAGE_BYTES;
    segment->upgraded |= status ? 0 : regions;
    return status;
}

static int upgrade_metadata(struct pool *pool, struct step *step)
{
    struct store *store = &pool->store;
    int status = store_renew_step(store, &pool->jobs->renewal, &step->moved);
    /* The label must not say that all is keyed while its log still has a batch that is not. */
    if (status != ENOENT || (status = store_sync(store)) || (status = checkpoint_wait(store)))
        return status;
    store_end_converting(store);
    return (status = labels_write(store->members)) ? status : JOB_COMPLETE;
}

static int upgrade_step(struct pool *pool, struct job *job, struct step *step)
{
    if (!pool_available(pool))
        return EAGAIN;
    bool any_left;
    struct segment *segment = next_segment(pool, job, &any_left);
    if (!any_left)
        return upgrade_metadata(pool, step);
    if (segment && extents_have_room(pool->store.tree))
        return upgrade_rows(pool, job, segment, step);
    step->why = segment ? "the metadata has no room to grow; delete snapshots or volumes, or add members"
                        : "the rows that are left lack a member; bring it back or replace it";
    return JOB_WAITS;
}

static void upgrade_ended(struct pool *pool)
{
    pool->jobs->renewal = (struct renewal){0};
}

const struct job_type upgrade_job = {"upgrade",    upgrade_due,   upgrade_remaining,
                                     upgrade_step, upgrade_ended, false};

void upgrade_resume(struct pool *pool)
{
    if (!upgrade_due(pool) || pool->store.stopped)
        return;
    job_launch(pool, JOB_UPGRADE);
}

static int turn_features_on(struct pool *pool, struct error *err)
{
    struct store *store = &pool->store;
    if (!pool_available(pool))
        return store_error(store, EAGAIN, err);
    if (!format_keyed(store->format) && !(keyed_rows_would_fit(pool) && extents_have_room(store->tree))) {
        error_format(err, ENOSPC, "pool %s has no room for the larger metadata of the new format",
                     store->format->name);
        error_next(err, "delete snapshots or volumes, or add members");
        return ENOSPC;
    }
    store_turn_features_on(store);
    cache_set_limits(pool);
    return 0;
}

int pool_upgrade(struct pool *pool, uint64_t *job, struct error *err)
{
    *job = 0;
    int status = pool_begin(pool, &pool->members_lock, err);
    if (status)
        return status;
    if (features_lacking(&pool->store.format->features))
        status = turn_features_on(pool, err);
    if (!status && upgrade_due(pool)) {
        *job = job_launch(pool, JOB_UPGRADE);
        status = pool_sync(pool, err);
    }
    return pool_finish(pool, &pool->members_lock, status);
}
