/* The job that moves chunks into the hot class and out of it. It keeps no record: requests say what is to do.
 */
#include "reo/jobs/scheduler.h"

#define STEP_CHUNKS_MIN 32
#define STEP_CHUNKS_MAX 128
#define REST SECOND                      /* in which candidates gather */
#define REST_WHEN_OVERFULL (10 * SECOND) /* and nothing could leave */

static bool has_work(struct pool *pool)
{
    const struct pool_class *hot = hot_class(pool);
    if (!hot || !class_available(hot) || !class_available(default_class(pool)))
        return false;
    return heat_has_candidates(pool) || (store_now(&pool->store) >= pool->jobs->overfull_until &&
                                         hot_room(pool).left <= -(int64_t)CHUNK_PAGES);
}

static bool heat_due(struct pool *pool)
{
    uint64_t now = store_now(&pool->store);
    return (now >= pool->jobs->heat_rests_until || now < pool->jobs->settling_until) && has_work(pool);
}

static uint64_t heat_remaining(struct pool *pool, const struct job *job)
{
    (void)job;
    return has_work(pool) ? STEP_CHUNKS_MIN * CHUNK_BYTES : 0;
}

static int heat_step(struct pool *pool, struct job *job, struct step *step)
{
    if (!has_work(pool))
        return JOB_COMPLETE;
    uint64_t pages = 0;
    size_t chunks = min_u64(max_u64(step->budget / CHUNK_BYTES, STEP_CHUNKS_MIN), STEP_CHUNKS_MAX);
    int status = hot_step(pool, chunks, &pool->jobs->hand, &pages);
    step->moved = pages * PAGE_BYTES;
    job->status.done_bytes += step->moved;
    if (!pages)
        pool->jobs->overfull_until = store_now(&pool->store) + REST_WHEN_OVERFULL;
    /* It is only for speed, so what stands in its way is no failure. */
    return status == ENOSPC || status == EAGAIN || status == EIO ? JOB_COMPLETE : status;
}

static void heat_ended(struct pool *pool)
{
    pool->jobs->heat_rests_until = store_now(&pool->store) + REST;
}

const struct job_type heat_job = {"heat", heat_due, heat_remaining, heat_step, heat_ended, true};
