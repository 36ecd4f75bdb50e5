/*
 * Partial parity (SPP) on idle spares or in free room. It is only further columns of a segment's code, which
 * the planner reads when that is cheaper. This job adds and drops those columns, and computes the pages that
 * are outdated.
 */
#include "reo/jobs/scheduler.h"

#define IDLE_AFTER SECOND
#define FREE_MARGIN 2 /* slabs that stay free, so that it is not made only to give way at once */

static uint64_t homes(const struct pool *pool, const struct segment *segment)
{
    const struct store *store = &pool->store;
    uint64_t disks = disks_with(store->members, MEMBER_IS_SPARE) |
                     (pool->settings.spp_level == SPP_FREE_SPACE ? data_disks(store->members) : 0);
    return disks & tier_disks(store->members, segment_class(pool, segment)->fast) &
           ~disks_with(store->members, MEMBER_IS_LEAVING);
}

/* Spares first, then members outside the segment, then its own. */
static bool choose_disks(const struct pool *pool, const struct segment *segment, unsigned count,
                         uint8_t *disks)
{
    const struct store *store = &pool->store;
    uint64_t room[POOL_MEMBERS_MAX], candidates = homes(pool, segment) & exec_disks(&pool->exec), taken = 0;
    BITS_EACH (i, candidates) {
        bool spare = disk_has(store->members, i, MEMBER_IS_SPARE);
        uint32_t kept = spare ? 0 : reserved_slabs(store, (unsigned)i, CLAIM_USER) + FREE_MARGIN;
        room[i] =
            (uint64_t)(spare ? 2 : !(segment->disks & BIT(i))) << 32 | disk_free_slabs(store->members, i);
        candidates &= disk_free_slabs(store->members, i) > kept ? UINT64_MAX : ~BIT(i);
    }
    for (unsigned i = 0; i < count; i++) {
        int disk = disk_choose(store->members, candidates & ~taken, 0, room);
        if (disk < 0)
            return false;
        taken |= BIT(disk);
        disks[i] = (uint8_t)disk;
    }
    return true;
}

struct parity_task {
    struct layout *layout; /* to change to; or */
    uint64_t regions;      /* to compute */
    uint8_t disks[CODE_WIDTH_MAX];
};

static bool find_task(struct pool *pool, const struct segment *segment, struct parity_task *task)
{
    struct layout *wanted = layout_with_partial_parity(pool, segment->base);
    task->layout = NULL;
    task->regions = 0;
    if (segment->moving)
        return false;
    if (segment->layout == segment->base) {
        bool adds = wanted && segment->used_chunks && !pool->jobs->active[JOB_MIGRATE].status.id &&
                    choose_disks(pool, segment, wanted->code->optional, task->disks);
        return (task->layout = adds ? wanted : NULL);
    }
    for (unsigned i = layout_required(segment->layout); i < segment->layout->code->width; i++) {
        uint64_t disk = BIT(segment->columns[i].home.disk);
        if (segment->layout != wanted || !(homes(pool, segment) & disk))
            return (task->layout = segment->base);
        task->regions |= exec_disks(&pool->exec) & disk ? segment->columns[i].behind : 0;
    }
    task->regions &=
        ~segment->stuck &
        (pool->settings.spp_level == SPP_FIXED ? UINT64_MAX : ~(segment->written | segment->written_before));
    return task->regions;
}

static struct segment *next_task(struct pool *pool, struct parity_task *task)
{
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        if (find_task(pool, pool->exec.segments.all.at[i], task))
            return pool->exec.segments.all.at[i];
    }
    return NULL;
}

static bool partial_parity_due(struct pool *pool)
{
    struct parity_task task;
    return pool_available(pool) && next_task(pool, &task);
}

static uint64_t partial_parity_remaining(struct pool *pool, const struct job *job)
{
    (void)job;
    uint64_t bytes = 0;
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        struct parity_task task;
        if (find_task(pool, segment, &task) && task.layout != segment->base)
            bytes += region_bytes(segment, task.layout ? layout_regions(segment->layout) : task.regions);
    }
    return bytes;
}

static int partial_parity_step(struct pool *pool, struct job *job, struct step *step)
{
    struct parity_task task;
    struct segment *segment = pool_available(pool) ? next_task(pool, &task) : NULL;
    if (!segment)
        return JOB_COMPLETE;
    if (task.layout)
        return segment_change(pool, segment->node.key, segment->layout, task.layout, task.disks);
    if (pool->settings.spp_idle && pool->last_io &&
        sched_now(pool->store.sched) - pool->last_io < IDLE_AFTER) {
        step->why = "it runs when the pool is idle";
        return JOB_WAITS;
    }
    struct repair repair = {.optional = true};
    uint64_t regions =
        region_run(segment, task.regions, (unsigned)__builtin_ctzll(task.regions), step->budget);
    int status = sweep(pool, job, segment, &regions, &repair);
    store_reached(&pool->store, "partial parity computed");
    step->moved = repair.moved_pages * PAGE_BYTES;
    return status;
}

const struct job_type partial_parity_job = {
    "partial-parity", partial_parity_due, partial_parity_remaining, partial_parity_step, NULL, true};
