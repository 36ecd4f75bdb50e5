/* Scrub: every copy of the metadata, then every used row against its checksums and the parity-check matrix,
 * then the image directories and the log areas. */
#include "reo/jobs/scheduler.h"

#define LOG_STEP_BYTES_MAX (16 * MIB) /* it is in memory at once */

/* The cursor is 0 during the metadata, and then a pool address whose band is a region. */

static bool scrub_due(struct pool *pool)
{
    uint64_t every = pool->settings.scrub_every, now = store_unix_seconds(&pool->store);
    /* A time that far in the future was taken from a wrong clock, and says nothing of the last scrub. */
    uint64_t apart = max_u64(now, pool->jobs->last_scrub) - min_u64(now, pool->jobs->last_scrub);
    return every && apart >= every && pool_available(pool);
}

static uint64_t scrub_remaining(struct pool *pool, const struct job *job)
{
    const struct segments *segments = &pool->exec.segments;
    uint64_t bytes = 0;
    for (size_t i = 0; i < segments->all.count; i++) {
        const struct segment *segment = segments->all.at[i];
        if (segment->node.key < address_segment(job->cursor) || segment->node.key >= job->mark)
            continue;
        uint64_t done =
            segment->node.key == address_segment(job->cursor) ? BIT(address_band(job->cursor)) - 1 : 0;
        bytes +=
            region_bytes(segment, layout_regions(segment->layout) & ~done) * layout_required(segment->layout);
    }
    return bytes;
}

static int scrub_metadata(struct pool *pool, struct job *job, struct step *step)
{
    struct tree_walk *walk = &pool->jobs->walk;
    uint64_t pages = walk->pages, healed = pool->store.healed_pages, lost = walk->lost;
    int status = tree_walk_step(pool->store.tree, walk, step->budget);
    step->moved = (walk->pages - pages) * PAGE_BYTES * pool->store.format->copies;
    job->status.repaired_bytes += (pool->store.healed_pages - healed) * PAGE_BYTES;
    job->status.lost_bytes += (walk->lost - lost) * PAGE_BYTES;
    if (!status && walk->done)
        job->cursor = address_make(1, 0, 0);
    return status;
}

static int scrub_log(struct pool *pool, struct step *step)
{
    struct store *store = &pool->store;
    uint64_t *done = &pool->jobs->log_scrubbed;
    /* A checkpoint rewrites the labels and bitmaps, and leaves any damaged batch behind. */
    int status = *done ? 0 : checkpoint_wait(store);
    if (status)
        return status;
    if (!*done)
        images_scrub(&pool->exec);
    unsigned members = (unsigned)max_u64(bit_count(disks_live(store->members)), 1);
    size_t pages =
        min_u64(divide_up(min_u64(max_u64(step->budget, 1), LOG_STEP_BYTES_MAX), members * PAGE_BYTES),
                (store->format->log_bytes - *done) / PAGE_BYTES);
    log_scrub(store->log, *done, pages);
    *done += pages * PAGE_BYTES;
    step->moved = members * pages * PAGE_BYTES;
    return *done < store->format->log_bytes ? 0 : JOB_COMPLETE;
}

static int scrub_step(struct pool *pool, struct job *job, struct step *step)
{
    if (!pool_available(pool))
        return EAGAIN;
    if (!job->cursor)
        return scrub_metadata(pool, job, step);
    struct segment *segment = segment_from(&pool->exec.segments, address_segment(job->cursor));
    if (!segment || segment->node.key >= job->mark)
        return scrub_log(pool, step);
    const struct layout *layout = segment->layout;
    unsigned first = segment->node.key == address_segment(job->cursor) ? address_band(job->cursor) : 0;
    uint64_t regions = region_run(segment, UINT64_MAX, first, step->budget / layout->code->width);
    struct repair repair = {.verify = UINT32_MAX};
    int status = sweep(pool, job, segment, &regions, &repair);
    step->moved = repair.read_pages * PAGE_BYTES;
    unsigned next = first + bit_count(regions);
    /* Rows whose records are lost cannot be checked, and the others still can. */
    if (!status || status == EIO)
        job->cursor = next < layout->regions ? address_make(segment->node.key, next, 0)
                                             : address_make(segment->node.key + 1, 0, 0);
    return status == EIO ? 0 : status;
}

static void scrub_ended(struct pool *pool)
{
    pool->jobs->last_scrub = store_unix_seconds(&pool->store);
    pool->jobs->walk = (struct tree_walk){0};
    pool->jobs->log_scrubbed = 0;
}

const struct job_type scrub_job = {"scrub", scrub_due, scrub_remaining, scrub_step, scrub_ended, false};

int pool_scrub(struct pool *pool, uint64_t *job, struct error *err)
{
    int status = pool_begin(pool, &pool->members_lock, err);
    if (status)
        return status;
    *job = job_launch(pool, JOB_SCRUB);
    return pool_finish(pool, &pool->members_lock, pool_sync(pool, err));
}
