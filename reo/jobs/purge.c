/* The job that frees what deleted volumes and snapshots held, and merges needless lines. Its progress is in
 * the lines themselves. */
#include "reo/jobs/scheduler.h"

static bool purge_due(struct pool *pool)
{
    return line_to_purge(pool) || line_to_merge(pool);
}

/* An estimate: a line is no larger than the pool's data, and its chunks are taken to be dense. */
static uint64_t purge_remaining(struct pool *pool, const struct job *job)
{
    const struct catalogue *catalogue = pool->catalogue;
    uint64_t bytes = 0, each = job->status.total_bytes ? job->status.total_bytes : pool_used_bytes(pool);
    for (size_t i = 0; i < catalogue->lines.count; i++) {
        const struct line *line = catalogue->lines.at[i];
        bytes = line->purge ? max_u64(bytes, each - min_u64(each, line->purge_from * CHUNK_BYTES)) : bytes;
    }
    return job->status.total_bytes ? min_u64(bytes, job->status.total_bytes - job->status.done_bytes) : bytes;
}

static int purge_job_step(struct pool *pool, struct job *job, struct step *step)
{
    (void)job;
    struct line *line = line_to_purge(pool);
    struct line *needless = line ? NULL : line_to_merge(pool);
    if (!line && !needless)
        return JOB_COMPLETE;
    if (!pool_usable(pool))
        return EAGAIN;
    uint64_t chunks = 0;
    int status = line ? purge_step(pool, line, &chunks) : merge_step(pool, needless, &chunks);
    step->moved = chunks * PAGE_BYTES; /* a chunk costs about one page of metadata */
    return status;
}

const struct job_type purge_job = {"purge", purge_due, purge_remaining, purge_job_step, NULL, true};
