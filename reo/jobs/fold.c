/* The job that returns scattered pages to their chunks, while the pool is idle or someone waits for it. */
#include "reo/jobs/scheduler.h"

#define IDLE_AFTER (30 * SECOND)
#define STEP_BYTES_MAX \
    (32 * MIB) /* and a quarter of the cache. The more, the nearer its scattered pages lie. */

static bool time_to_fold(struct pool *pool)
{
    uint64_t now = store_now(&pool->store);
    if (!pool->catalogue->has_scattered || pool->settings.fold == FOLD_OFF)
        return false;
    if (now < pool->last_io + IDLE_AFTER && now >= pool->jobs->settling_until)
        return false;
    /* It is only for speed, so it takes no risk and no scarce room. */
    struct room room = class_room(default_class(pool));
    bool others_move = pool->jobs->active[JOB_MIGRATE].status.id || pool->store.format->features.converting;
    return !others_move && pool_available(pool) && !pool_health(pool)->degraded &&
           room.empty >= max_u64(room.reserve / 2, FOLD_SPAN_CHUNKS * CHUNK_PAGES);
}

bool folding_awaits_measuring(struct pool *pool)
{
    return pool->settings.fold == FOLD_AUTO && !seeks_are_known(pool) && time_to_fold(pool);
}

void folding_prepare(struct pool *pool)
{
    if (folding_awaits_measuring(pool))
        seeks_measure(pool);
}

static bool fold_due(struct pool *pool)
{
    bool worthwhile = pool->settings.fold == FOLD_ON || (seeks_are_known(pool) && pool->seeks.found);
    return worthwhile && time_to_fold(pool);
}

/* An estimate: no more than the pool's data. */
static uint64_t fold_remaining(struct pool *pool, const struct job *job)
{
    return pool_used_bytes(pool) - min_u64(pool_used_bytes(pool), job->cursor);
}

static int fold_job_step(struct pool *pool, struct job *job, struct step *step)
{
    if (!fold_due(pool))
        return JOB_COMPLETE;
    uint64_t most =
        min_u64(pool->store.host.cache_bytes / 4, class_room(default_class(pool)).empty * PAGE_BYTES / 2);
    uint64_t pages = 0;
    int status = fold_step(pool, min_u64(min_u64(step->budget, STEP_BYTES_MAX), most) / CHUNK_BYTES, &pages);
    step->moved = pages * PAGE_BYTES;
    pool->folded_bytes += step->moved;
    job->cursor += step->moved;
    return status;
}

const struct job_type fold_job = {"fold", fold_due, fold_remaining, fold_job_step, NULL, true};
