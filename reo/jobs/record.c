/* Jobs as they are stored. Each entry has its length in front, so that a later release can add to it. */
#include "reo/jobs/scheduler.h"

#define ENTRY_BYTES_MAX (256 + JOB_SUBJECT_BYTES)

static void encode_job(struct encoder *out, const struct job *job)
{
    const struct job_status *status = &job->status;
    uint8_t bytes[ENTRY_BYTES_MAX];
    struct encoder entry = {.bytes = bytes, .size = sizeof bytes};
    const uint64_t numbers[] = {
        status->id,         status->done_bytes, status->total_bytes, status->repaired_bytes,
        status->lost_bytes, status->started,    status->ended,       job->cursor,
        job->mark};
    put_uint(&entry, status->kind, 1);
    put_uint(&entry, job->paused ? JOB_PAUSED : status->state, 1);
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        put_uint(&entry, numbers[i], 8);
    put_text(&entry, status->message);
    put_text(&entry, status->subject);
    REQUIRE(!entry.failed);
    put_uint(out, entry.used, 2);
    put_bytes(out, bytes, entry.used);
}

static bool decode_job(struct decoder *in, struct job *job)
{
    struct job_status *status = &job->status;
    struct decoder entry = {.size = get_uint(in, 2)};
    if (!(entry.bytes = get_span(in, entry.size)))
        return false;
    *job = (struct job){0};
    uint64_t *const numbers[] = {
        &status->id,         &status->done_bytes, &status->total_bytes, &status->repaired_bytes,
        &status->lost_bytes, &status->started,    &status->ended,       &job->cursor,
        &job->mark};
    status->kind = (enum job_kind)get_uint(&entry, 1);
    status->state = (enum job_state)get_uint(&entry, 1);
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = get_uint(&entry, 8);
    get_text(&entry, status->message, sizeof status->message);
    if (entry.used < entry.size) /* the first release stores none */
        get_text(&entry, status->subject, sizeof status->subject);
    job->paused = status->state == JOB_PAUSED;
    return !entry.failed && status->kind < JOB_KINDS && status->state <= JOB_CANCELLED;
}

/* Finished jobs are a blob of their own, written only when one more has finished. */
enum {
    ACTIVE_JOBS,
    FINISHED_JOBS
};

static void put_list(struct txn *txn, struct pool *pool, unsigned list)
{
    struct jobs *jobs = pool->jobs;
    uint8_t bytes[8 + JOB_HISTORY * (2 + ENTRY_BYTES_MAX)];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_uint(&out, jobs->last_scrub, 8);
    for (size_t i = 0; i < (list == ACTIVE_JOBS ? JOB_KINDS : JOB_HISTORY); i++) {
        struct job job = list == ACTIVE_JOBS ? jobs->active[i] : (struct job){.status = jobs->history[i]};
        if (job.status.id)
            encode_job(&out, &job);
    }
    txn_put_blob(txn, BLOB_JOBS, list, bytes, out.used);
}

void jobs_put(struct txn *txn, struct pool *pool)
{
    struct jobs *jobs = pool->jobs;
    put_list(txn, pool, ACTIVE_JOBS);
    if (jobs->history_saved != jobs->history[0].id)
        put_list(txn, pool, FINISHED_JOBS);
    jobs->history_saved = jobs->history[0].id;
    jobs->saved_at = sched_now(pool->store.sched);
}

void jobs_save(struct pool *pool)
{
    struct txn *txn = txn_begin(&pool->store);
    jobs_put(txn, pool);
    txn_commit_quietly(txn);
}

int jobs_load(struct pool *pool, struct error *err)
{
    struct jobs *jobs = pool->jobs;
    size_t finished = 0, length;
    uint8_t *bytes;
    int status;
    for (uint64_t list = ACTIVE_JOBS; !(status = blob_next(&pool->store, BLOB_JOBS, &list, &bytes, &length));
         list++) {
        struct decoder in = {.bytes = bytes, .size = length};
        jobs->last_scrub = max_u64(jobs->last_scrub, get_uint(&in, 8));
        while (in.used < length && !in.failed) {
            struct job job;
            if (!decode_job(&in, &job))
                continue;
            if (list == ACTIVE_JOBS)
                jobs->active[job.status.kind] = job;
            else if (list == FINISHED_JOBS && finished < JOB_HISTORY)
                jobs->history[finished++] = job.status;
        }
        free(bytes);
    }
    jobs->history_saved = jobs->history[0].id;
    return status == ENOENT ? 0 : store_error(&pool->store, status, err);
}
