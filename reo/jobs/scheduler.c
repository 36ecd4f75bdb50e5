/*
 * Which job runs next and how fast, and what users may do to one.
 *
 * One step runs at a time, under the members lock, so no member joins or leaves the pool and no job starts or
 * ends during it. Members may still go out of service or come back. A job's record may lag behind its work,
 * never lead it.
 */
#include "reo/jobs/scheduler.h"

#include "reo/stream/draft.h"

#define STEP_BYTES_IDLE_MIN (4 * MIB)
#define STEP_BYTES_IDLE_MAX (2 * GIB)
/* Each step ends with idle members and a sync. One that is this long can be interrupted. */
#define IDLE_STEP_TIME (2 * SECOND)
#define IDLE_STEP_GROWTH 8
#define STEP_BYTES_LOADED MIB
#define STEP_BYTES_TOO_SLOW (16 * MIB)
#define STEPS_PER_SECOND_MIN 8 /* under a rate limit, so that progress is smooth */
#define LOAD_MEMORY (200 * MILLISECOND)
#define LOADED_REST 3 /* times a step's own duration */
#define ARREARS_MAX (4 * SECOND)
#define WAIT_INTERVAL (250 * MILLISECOND)
#define SETTLING_MEMORY (2 * SECOND)
#define RETRY_AFTER_FAILURE (600 * SECOND)
#define UNAVAILABLE_FILL_PERCENT 75 /* of a log area; the rest is what destaging may need */

static const struct job_type *const types[JOB_KINDS] = {
    [JOB_REBUILD] = &rebuild_job,
    [JOB_MIGRATE] = &migrate_job,
    [JOB_PURGE] = &purge_job,
    [JOB_SCRUB] = &scrub_job,
    [JOB_PARTIAL_PARITY] = &partial_parity_job,
    [JOB_UPGRADE] = &upgrade_job,
    [JOB_CLEAN] = &clean_job,
    [JOB_FOLD] = &fold_job,
    [JOB_MOVE] = &move_job,
    [JOB_HEAT] = &heat_job,
    [JOB_TRIM] = &trim_job,
};

const char *job_kind_name(enum job_kind kind)
{
    return types[kind]->name;
}

const char *job_state_name(enum job_state state)
{
    static const char *const names[] = {"running", "waiting", "paused", "done", "failed", "cancelled"};
    return names[state];
}

void jobs_create(struct pool *pool)
{
    pool->jobs = must_alloc(sizeof *pool->jobs);
}

void jobs_free(struct pool *pool)
{
    free(pool->jobs->derived.at);
    free(pool->jobs);
}

/* Work that turns up late adds to the total, so progress never runs backwards. */
static void measure(struct pool *pool, struct job *job)
{
    struct job_status *status = &job->status;
    uint64_t remaining = types[status->kind]->remaining(pool, job), now = sched_now(pool->store.sched);
    status->total_bytes = max_u64(status->total_bytes, status->done_bytes + remaining);
    status->done_bytes = status->total_bytes - remaining;
    uint64_t elapsed = now - job->rate_time,
             done = status->done_bytes - min_u64(job->rate_bytes, status->done_bytes);
    if (job->rate_time && done && (elapsed >= SECOND || !status->bytes_per_second))
        status->bytes_per_second =
            (uint64_t)((double)done * (double)SECOND / (double)max_u64(elapsed, MILLISECOND));
    if (!job->rate_time || elapsed >= 2 * SECOND) {
        job->rate_time = now | 1;
        job->rate_bytes = status->done_bytes;
    }
    status->seconds_left = status->bytes_per_second ? divide_up(remaining, status->bytes_per_second) : 0;
}

struct job *job_start(struct txn *txn, struct pool *pool, enum job_kind kind)
{
    struct store *store = &pool->store;
    struct job *job = &pool->jobs->active[kind];
    if (job->status.id)
        return job;
    *job = (struct job){.status = {.id = store_random(store) % 900000000 + 100000000,
                                   .kind = kind,
                                   .started = store_unix_seconds(store)},
                        .mark = pool->space.next_segment};
    measure(pool, job);
    subject_update(pool, job);
    jobs_put(txn, pool);
    waitq_wake(&store->events);
    if (!types[kind]->routine)
        store_event(store, EVENT_JOB_STARTED, "%s of pool %s has started", types[kind]->name,
                    store->format->name);
    return job;
}

uint64_t job_launch(struct pool *pool, enum job_kind kind)
{
    struct txn *txn = txn_begin(&pool->store);
    uint64_t id = job_start(txn, pool, kind)->status.id;
    txn_commit(txn);
    return id;
}

const struct job_status *last_whole_scrub(const struct jobs *jobs)
{
    for (const struct job_status *job = jobs->history; job < jobs->history + JOB_HISTORY; job++) {
        if (job->kind == JOB_SCRUB && job->state == JOB_DONE)
            return job;
    }
    return NULL;
}

static void remember(struct jobs *jobs, const struct job_status *status)
{
    size_t dropped = 0;
    while (dropped < JOB_HISTORY - 1 &&
           !(types[status->kind]->routine && jobs->history[dropped].kind == status->kind))
        dropped++;
    if (&jobs->history[dropped] == last_whole_scrub(jobs))
        dropped--;
    memmove(jobs->history + 1, jobs->history, dropped * sizeof *jobs->history);
    jobs->history[0] = *status;
}

void job_end(struct txn *txn, struct pool *pool, struct job *job, enum job_state state, const char *message)
{
    const struct job_type *type = types[job->status.kind];
    struct job_status status = job->status;
    status.state = state;
    status.ended = store_unix_seconds(&pool->store);
    status.done_bytes = state == JOB_DONE ? status.total_bytes : status.done_bytes;
    status.seconds_left = 0;
    text_copy(status.message, sizeof status.message, message);
    remember(pool->jobs, &status);
    *job = (struct job){0};
    if (type->ended)
        type->ended(pool);
    jobs_put(txn, pool);
    if (state == JOB_FAILED)
        store_event(&pool->store, EVENT_JOB_FAILED, "%s of pool %s has failed: %s", type->name,
                    pool->store.format->name, message);
    else if (state == JOB_DONE && !type->routine)
        store_event(&pool->store, EVENT_JOB_DONE, "%s of pool %s is done", type->name,
                    pool->store.format->name);
}

/*
 * While data is out of reach, dirty pages keep every checkpoint from ending, and only a job may bring the
 * data back. So it may then use some of the log's reserve.
 */
int job_wait_for_room(struct pool *pool)
{
    struct store *store = &pool->store;
    if (store_has_room(store) || pool_usable(pool))
        return store_wait_for_room(store, request_deadline(store));
    int status = log_has_backlog(store->log) ? store_sync(store) : 0;
    if (status || log_fill_bytes(store->log) < store->format->log_bytes / 100 * UNAVAILABLE_FILL_PERCENT)
        return status;
    if (checkpoint_wait(store) == 0)
        return 0;
    return store->stopped ? ESHUTDOWN : EAGAIN;
}

static uint64_t rate_limit(const struct pool *pool, enum job_kind kind)
{
    const struct settings *settings = &pool->settings;
    const uint64_t limits[JOB_KINDS] = {settings->rebuild_max, settings->migrate_max, settings->scrub_max,
                                        settings->scrub_max,   settings->rebuild_max, settings->scrub_max,
                                        settings->migrate_max, settings->migrate_max, settings->migrate_max,
                                        settings->migrate_max};
    return limits[kind];
}

static bool loaded(const struct pool *pool)
{
    return pool->last_io && sched_now(pool->store.sched) - pool->last_io < LOAD_MEMORY;
}

bool job_is_interrupted(struct pool *pool, const struct job *job)
{
    return job->step_is_long && (pool->last_io >= job->step_began || pool->quiet ||
                                 lock_is_awaited(&pool->members_lock) || !store_has_room(&pool->store));
}

static uint64_t time_for(uint64_t bytes, uint64_t rate)
{
    return (uint64_t)((double)bytes * (double)SECOND / (double)rate);
}

/* How long the members were busy with a step, on average. A rebuild from partial parity leaves half idle. */
static uint64_t members_time(const struct step *step, uint64_t took)
{
    if (!step->spares_members || step->effort >= step->moved)
        return took;
    return max_u64(took / 2, (uint64_t)((double)took * (double)step->effort / (double)step->moved));
}

/* Under load a job rests most of the time, unless that would take a rebuild below its least rate. */
static void throttle(struct pool *pool, struct job *job, const struct step *step, uint64_t began)
{
    uint64_t took = sched_now(pool->store.sched) - began, limit = rate_limit(pool, job->status.kind);
    uint64_t period = loaded(pool) && !step->awaited ? members_time(step, took) * (1 + LOADED_REST) : 0;
    if (period && job->status.kind == JOB_REBUILD && pool->settings.rebuild_min) {
        uint64_t allowed = time_for(step->effort ? step->effort : step->moved, pool->settings.rebuild_min);
        period = min_u64(period, allowed - min_u64(job->arrears, allowed));
        uint64_t spent = job->arrears + max_u64(period, took);
        job->arrears = min_u64(spent - min_u64(allowed, spent), ARREARS_MAX);
    } else {
        job->arrears = 0;
    }
    period = max_u64(period, step->rest);
    job->not_before = began + max_u64(period, limit ? time_for(step->moved, limit) : 0);
}

/* Whether the step may go otherwise with other members. */
static bool depends_on_members(int status)
{
    return status == JOB_WAITS || status == EAGAIN || status == DISTURBED || status == SEGMENT_CHANGED;
}

static void conclude(struct pool *pool, struct job *job, int status, const struct step *step)
{
    uint64_t now = sched_now(pool->store.sched);
    struct error err;
    store_error(&pool->store, status > 0 ? status : EAGAIN, &err);
    const char *message = step->why ? step->why : err.message;
    struct txn *txn = txn_begin(&pool->store);
    if (status == JOB_COMPLETE) {
        job_end(txn, pool, job, JOB_DONE, "");
    } else if (depends_on_members(status) || status == ETIMEDOUT || status == EDQUOT) {
        job->status.state = JOB_WAITING;
        job->not_before = now + WAIT_INTERVAL;
        text_copy(job->status.message, sizeof job->status.message, message);
    } else if (status) {
        /* After work that was given up, the next run has other work, and need not wait. */
        pool->jobs->retry_at[job->status.kind] = status == ECANCELED ? 0 : now + RETRY_AFTER_FAILURE;
        job_end(txn, pool, job, JOB_FAILED, message);
    } else {
        job->status.state = JOB_RUNNING;
        job->status.message[0] = 0;
        measure(pool, job);
        if (now - pool->jobs->saved_at >= SECOND)
            jobs_put(txn, pool);
    }
    txn_commit(txn);
}

static uint64_t step_budget(const struct pool *pool, const struct job *job)
{
    uint64_t limit = rate_limit(pool, job->status.kind);
    uint64_t budget = loaded(pool) ? STEP_BYTES_LOADED : max_u64(job->idle_budget, STEP_BYTES_IDLE_MIN);
    if (job->arrears)
        return limit ? min_u64(STEP_BYTES_TOO_SLOW, limit) : STEP_BYTES_TOO_SLOW;
    return limit ? min_u64(budget, limit / STEPS_PER_SECOND_MIN) : budget;
}

static void resize_idle_steps(const struct pool *pool, struct job *job, const struct step *step,
                              uint64_t took)
{
    if (loaded(pool) || step->moved < step->budget / 4) /* a small step that was quick says nothing */
        return;
    uint64_t fitting = (uint64_t)((double)step->moved * (double)IDLE_STEP_TIME / (double)(took + 1));
    job->idle_budget = min_u64(min_u64(fitting, IDLE_STEP_GROWTH * step->moved), STEP_BYTES_IDLE_MAX);
}

static void run_step(struct pool *pool, struct job *job)
{
    REQUIRE(lock_is_mine(&pool->members_lock));
    struct store *store = &pool->store;
    uint64_t began = sched_now(store->sched), since = members_changes(store->members);
    struct step step = {.budget = step_budget(pool, job)};
    job->step_is_long = !loaded(pool) && !job->arrears;
    job->step_began = began;
    subject_update(pool, job);
    measure(pool, job);
    /* A rebuild waits only where it logs: its repairs of the metadata may be what a checkpoint needs. */
    int status = job->status.kind == JOB_REBUILD || !pool_usable(pool) ? 0 : job_wait_for_room(pool);
    if (!status)
        status = types[job->status.kind]->step(pool, job, &step);
    if (status == JOB_COMPLETE && job->status.lost_bytes) /* status must show the loss once the job is done */
        lost_recount(pool, false);
    if (store->stopped)
        return;
    resize_idle_steps(pool, job, &step, sched_now(store->sched) - began);
    throttle(pool, job, &step, began);
    bool try_again_now = depends_on_members(status) && members_changes(store->members) != since;
    conclude(pool, job, try_again_now ? 0 : status, &step);
}

static bool due(struct pool *pool, enum job_kind kind)
{
    if (pool->jobs->class_changes != pool->catalogue->class_changes)
        pool->jobs->retry_at[JOB_MOVE] = 0;
    pool->jobs->class_changes = pool->catalogue->class_changes;
    return types[kind]->due && sched_now(pool->store.sched) >= pool->jobs->retry_at[kind] &&
           types[kind]->due(pool);
}

static bool running(const struct job *job)
{
    return job->status.id && !job->paused && job->status.state == JOB_RUNNING;
}

/*
 * Why a job of this kind must wait for another, or NULL. While redundancy is being restored, only a purge
 * (which may be what makes room) runs beside it. A migration would copy pages that no audit has seen yet.
 */
static const char *yields(const struct job *active, enum job_kind kind)
{
    if (kind != JOB_REBUILD && kind != JOB_PURGE && running(&active[JOB_REBUILD]))
        return "the rebuild goes first";
    return kind == JOB_MIGRATE && running(&active[JOB_UPGRADE]) ? "the upgrade goes first" : NULL;
}

static struct job *next_job(struct pool *pool, uint64_t *wake)
{
    struct job *active = pool->jobs->active, *next = NULL;
    uint64_t now = sched_now(pool->store.sched);
    for (enum job_kind kind = 0; kind < JOB_KINDS; kind++) {
        struct job *job = &active[kind];
        if (!job->status.id && due(pool, kind))
            job_launch(pool, kind);
        if (!job->status.id || job->paused)
            continue;
        const char *why = yields(active, kind);
        if (why) {
            job->status.state = JOB_WAITING;
            text_copy(job->status.message, sizeof job->status.message, why);
        } else if (!next || job->not_before < next->not_before) {
            next = job;
        }
    }
    *wake = next ? min_u64(next->not_before - min_u64(now, next->not_before), SECOND) : SECOND;
    return *wake ? NULL : next;
}

void jobs_run(void *argument)
{
    struct pool *pool = argument;
    for (uint64_t wake = 0; !pool->quiet && !pool->store.stopped;) {
        lock_take(&pool->members_lock, LOCK_EXCLUSIVE);
        struct job *job = next_job(pool, &wake);
        if (job)
            run_step(pool, job);
        lock_release(&pool->members_lock);
        if (job)
            fiber_yield(pool->store.sched);
        else
            pool_pause(pool, wake);
    }
}

unsigned pool_jobs(struct pool *pool, struct job_status *jobs)
{
    unsigned count = 0;
    for (enum job_kind kind = 0; kind < JOB_KINDS; kind++) {
        struct job *job = &pool->jobs->active[kind];
        if (!job->status.id)
            continue;
        subject_update(pool, job); /* one that is paused or waits takes no step */
        jobs[count] = job->status;
        jobs[count].state = job->paused ? JOB_PAUSED : job->status.state;
        if (jobs[count].state != JOB_RUNNING)
            jobs[count].bytes_per_second = jobs[count].seconds_left = 0;
        count++;
    }
    for (size_t i = 0; i < JOB_HISTORY && pool->jobs->history[i].id; i++)
        jobs[count++] = pool->jobs->history[i];
    for (unsigned i = 0; i < count; i++)
        subject_complete(&jobs[i]);
    return count;
}

static bool unfinished(struct pool *pool, enum job_kind kind)
{
    return pool->jobs->active[kind].status.id || due(pool, kind);
}

bool pool_jobs_done(struct pool *pool)
{
    const struct store *store = &pool->store;
    bool done = !(disks_live(store->members) & disks_redoing(store->members));
    for (enum job_kind kind = 0; kind < JOB_KINDS && done; kind++)
        done = types[kind]->routine || !unfinished(pool, kind);
    return done || store->read_only;
}

bool pool_settled(struct pool *pool)
{
    struct store *store = &pool->store;
    if (store->read_only)
        return true;
    pool->jobs->settling_until = store_now(store) + SETTLING_MEMORY;
    bool settled = pool->cache.dirty_count == 0 && !folding_awaits_measuring(pool) &&
                   checkpoints_idle(store) && !log_has_unsettled_strips(store->log) &&
                   !(disks_live(store->members) & disks_redoing(store->members)) &&
                   pool->lost_counted == pool->exec.lost_changes && !receipts_have_expired(pool) &&
                   !reservation_to_count(pool);
    pool->cache.destage_below = log_open_batch(store->log) + 1;
    waitq_wake(&pool->cache.work);
    for (enum job_kind kind = 0; kind < JOB_KINDS && settled; kind++)
        settled = !unfinished(pool, kind);
    return settled;
}

enum control {
    PAUSE,
    RESUME,
    CANCEL
};

static int control_job(struct pool *pool, uint64_t id, enum control control, struct error *err)
{
    struct job *job = NULL;
    for (size_t i = 0; i < JOB_KINDS; i++)
        job = id && pool->jobs->active[i].status.id == id ? &pool->jobs->active[i] : job;
    for (size_t i = 0; !job && i < JOB_HISTORY; i++) {
        if (id && pool->jobs->history[i].id == id)
            return error_set(err, EINVAL, "job %llu has already ended", (unsigned long long)id);
    }
    if (!job)
        return error_set(err, ENOENT, "there is no job %llu", (unsigned long long)id);
    enum job_kind kind = job->status.kind;
    if (control == CANCEL && kind != JOB_SCRUB && kind != JOB_MIGRATE && kind != JOB_TRIM) {
        error_format(err, EINVAL, "this %s job cannot be cancelled", job_kind_name(kind));
        error_next(err, "pause it instead");
        return EINVAL;
    }
    job->paused = control == PAUSE;
    job->rate_time = 0;
    struct txn *txn = txn_begin(&pool->store);
    if (control == CANCEL)
        job_end(txn, pool, job, JOB_CANCELLED, "");
    else
        jobs_put(txn, pool);
    txn_commit(txn);
    return pool_sync(pool, err);
}

static int control(struct pool *pool, uint64_t id, enum control what, struct error *err)
{
    int status = pool_begin(pool, &pool->members_lock, err);
    return status ? status : pool_finish(pool, &pool->members_lock, control_job(pool, id, what, err));
}

int job_pause(struct pool *pool, uint64_t id, struct error *err)
{
    return control(pool, id, PAUSE, err);
}

int job_resume(struct pool *pool, uint64_t id, struct error *err)
{
    return control(pool, id, RESUME, err);
}

int job_cancel(struct pool *pool, uint64_t id, struct error *err)
{
    return control(pool, id, CANCEL, err);
}
