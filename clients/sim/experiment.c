#include "clients/sim/experiment.h"

#include "reo/jobs.h"
#include "reo/plan/plan.h"
#include "reo/volume.h"

#define SLABS_PER_DISK 32
#define FILL_PERCENT 80
#define FILL_BYTES VOLUME_IO_BYTES_MAX
#define POLL_TIME (20 * MILLISECOND)
/* Before a member is lost, the cache warms up and the engine sees what is popular. */
#define WARM_UP_TIME (20 * SECOND)
#define JOB_TIME_MAX (SECOND * 3600 * 24)

struct experiment_run {
    const struct experiment *experiment;
    struct error *err;
    int status;
    uint64_t now, random;
    struct sched *sched;
    struct pool *pool;
    struct volume *volume;
    uint8_t *zeros; /* what is written and read: content has no effect on time */
    struct load *load;
    uint64_t load_start, requests_left;
    struct waitq stopping;
    struct group clients;
    struct outcome so_far, *outcome;
};

static uint64_t xor_pages;

void __real_plan_run(const struct plan *plan, uint8_t *const *old_pages, uint8_t *const *new_pages);

void __wrap_plan_run(const struct plan *plan, uint8_t *const *old_pages, uint8_t *const *new_pages)
{
    xor_pages += plan->xor_cost;
    __real_plan_run(plan, old_pages, new_pages);
}

static uint64_t virtual_clock(void *context)
{
    return ((struct experiment_run *)context)->now;
}

static uint64_t virtual_seconds(void *context)
{
    return virtual_clock(context) / SECOND;
}

static void seeded_bytes(void *context, void *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)mix_u64(++((struct experiment_run *)context)->random);
}

static int settle(struct experiment_run *run)
{
    for (uint64_t deadline = run->now + JOB_TIME_MAX; !pool_settled(run->pool);
         fiber_sleep(run->sched, POLL_TIME))
        if (run->now > deadline)
            return error_set(run->err, ETIMEDOUT, "the pool did not settle in a day");
    return 0;
}

static int create_pool(struct experiment_run *run)
{
    const struct experiment *experiment = run->experiment;
    struct member *members[POOL_MEMBERS_MAX];
    struct pool_host host = {.sched = run->sched,
                             .context = run,
                             .cache_bytes = experiment->cache_bytes,
                             .random = seeded_bytes,
                             .unix_seconds = virtual_seconds};
    struct pool_spec spec = {.name = "sim",
                             .code = experiment->code,
                             .strip_bytes = experiment->strip_bytes,
                             .members = members,
                             .spare_count = experiment->spares + experiment->rebuild};
    /* The engine would give such small disks tiny slabs, and a rebuild's steps end with the slab. */
    spec.slab_bytes = min_u64(BIT(63 - __builtin_clzll(experiment->disk_bytes / SLABS_PER_DISK)), GIB);
    spec.member_count = experiment->code->width + spec.spare_count;
    for (unsigned i = 0; i < spec.member_count; i++)
        members[i] = seeking_disk_create(run->sched, i, experiment->disk_bytes, &run->so_far.disks);
    int status = pool_create(&host, &spec, &run->pool, run->err);
    /* As the papers' arrays do, it updates in place, unless the experiment's own settings say otherwise. */
    return status ? status : pool_set(run->pool, &(struct setting){"remap", "off"}, 1, run->err);
}

/* Every page of the volume is written first, so that reads and updates meet data, as on an array. */
static int fill_volume(struct experiment_run *run)
{
    struct pool_status pool;
    pool_status(run->pool, &pool);
    uint64_t bytes = max_u64(pool.capacity_bytes / 100 * FILL_PERCENT / FILL_BYTES, 1) * FILL_BYTES;
    int status = volume_create(run->pool, "load", bytes, SECTOR_BYTES, run->err);
    if (status)
        return status;
    run->volume = volume_find(run->pool, "load");
    volume_hold(run->volume);
    struct setting sync = {"sync", run->experiment->sync_always ? "always" : "standard"};
    status = volume_set(run->volume, &sync, 1, run->err);
    for (uint64_t offset = 0; !status && offset < bytes; offset += FILL_BYTES) {
        status = volume_write(run->volume, offset, FILL_BYTES, run->zeros, false);
        if (status)
            error_format(run->err, status, "filling the volume: %s", strerror(status));
    }
    return status;
}

static int prepare(struct experiment_run *run)
{
    const struct experiment *experiment = run->experiment;
    int status = fill_volume(run);
    for (size_t i = 0; !status && i < experiment->setting_count; i++)
        status = pool_set(run->pool, &experiment->settings[i], 1, run->err);
    status = status ? status : settle(run);
    /* Neighbours, whose loss costs any code the most. */
    for (unsigned i = 0; !status && i < experiment->lost; i++)
        status = member_pull(run->pool, experiment->code->width - 1 - i, false, run->err);
    return status;
}

static void stop_clients(struct experiment_run *run)
{
    run->requests_left = 0;
    run->load_start = NEVER;
    waitq_wake(&run->stopping);
}

static void client(void *argument)
{
    struct experiment_run *run = argument;
    while (run->requests_left) {
        run->requests_left--;
        struct trace_request request = load_next(run->load);
        if (run->load_start + request.time > run->now)
            waitq_wait_until(&run->stopping, run->load_start + request.time);
        if (run->load_start == NEVER)
            return;
        uint64_t start = run->now;
        int status =
            request.write
                ? volume_write(run->volume, request.offset, request.length, run->zeros, false)
                : volume_read(run->volume, request.offset, request.length, run->zeros + FILL_BYTES, NULL);
        if (status && !run->status) {
            run->status = error_set(run->err, status, "a %s failed: %s", request.write ? "write" : "read",
                                    strerror(status));
            stop_clients(run);
        }
        run->so_far.requests++;
        run->so_far.user_bytes += request.length;
        run->so_far.response_time += run->now - start;
    }
}

static void start_clients(struct experiment_run *run, uint64_t requests)
{
    run->load_start = run->now;
    run->requests_left = requests;
    for (unsigned i = 0; i < run->experiment->depth; i++)
        group_spawn(&run->clients, client, run);
}

static void start_measuring(struct experiment_run *run)
{
    run->so_far = (struct outcome){.duration = run->now};
    xor_pages = 0;
}

static void stop_measuring(struct experiment_run *run)
{
    *run->outcome = run->so_far;
    run->outcome->duration = run->now - run->so_far.duration;
    run->outcome->xor_bytes = xor_pages * PAGE_BYTES;
}

/* Counts until the last dirty page is destaged. */
static int measure_requests(struct experiment_run *run)
{
    start_measuring(run);
    start_clients(run, run->experiment->requests);
    group_wait(&run->clients);
    struct pool_status pool = {.dirty_bytes = 1};
    while (!run->status && pool.dirty_bytes && !pool.stopped && !pool_settled(run->pool)) {
        fiber_sleep(run->sched, POLL_TIME);
        pool_status(run->pool, &pool);
    }
    stop_measuring(run);
    return run->status;
}

static int await_job(struct experiment_run *run, uint64_t id)
{
    struct job_status jobs[POOL_JOBS_MAX];
    for (uint64_t deadline = run->now + JOB_TIME_MAX; !run->status && run->now < deadline;) {
        for (unsigned i = pool_jobs(run->pool, jobs); i--;) {
            if (jobs[i].id == id && jobs[i].state == JOB_DONE)
                return 0;
            if (jobs[i].id == id && jobs[i].state == JOB_FAILED)
                return error_set(run->err, EIO, "the rebuild failed: %s", jobs[i].message);
        }
        fiber_sleep(run->sched, POLL_TIME);
    }
    return run->status ? run->status : error_set(run->err, ETIMEDOUT, "the rebuild did not end in a day");
}

static int measure_rebuild(struct experiment_run *run)
{
    const struct experiment *experiment = run->experiment;
    uint64_t job = 0;
    start_clients(run, UINT64_MAX);
    fiber_sleep(run->sched, WARM_UP_TIME);
    int status = run->status ? run->status : member_pull(run->pool, 0, false, run->err);
    if (!status)
        status =
            spare_take(run->pool, 0, experiment->code->width + experiment->spares, false, &job, run->err);
    start_measuring(run);
    status = status ? status : await_job(run, job);
    stop_measuring(run);
    stop_clients(run);
    group_wait(&run->clients);
    return status;
}

static void conduct(void *argument)
{
    struct experiment_run *run = argument;
    run->status = create_pool(run);
    if (run->status)
        return;
    int status = prepare(run);
    if (!status) {
        run->load =
            load_create(&run->experiment->load, volume_info(run->volume)->size_bytes, run->experiment->seed);
        status = run->experiment->rebuild ? measure_rebuild(run) : measure_requests(run);
        load_destroy(run->load);
    }
    run->status = status;
    if (run->volume)
        volume_drop(run->volume);
    pool_close(run->pool, POOL_ABANDON, NULL);
}

int experiment_run(const struct experiment *experiment, struct outcome *outcome, struct error *err)
{
    struct experiment_run run = {.experiment = experiment,
                                 .err = err,
                                 .now = SECOND,
                                 .random = mix_u64(experiment->seed),
                                 .outcome = outcome};
    run.zeros = memset(must_alloc_pages(2 * FILL_BYTES / PAGE_BYTES), 0, FILL_BYTES);
    run.sched = sched_create(virtual_clock, NULL, &run);
    waitq_init(&run.stopping, run.sched);
    group_init(&run.clients, run.sched);
    fiber_spawn(run.sched, conduct, &run);
    for (uint64_t next; (next = sched_run(run.sched)) != NEVER;)
        run.now = max_u64(run.now, next);
    sched_destroy(run.sched);
    free(run.zeros);
    return run.status;
}

double mean_response_ms(const struct outcome *outcome)
{
    return (double)outcome->response_time / (double)max_u64(outcome->requests, 1) / MILLISECOND;
}

double memory_bytes(const struct outcome *outcome)
{
    return (double)(outcome->user_bytes + outcome->disks.bytes + outcome->xor_bytes);
}
