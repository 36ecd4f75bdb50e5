#include "tests/unit/engine/rig.h"

#include <stdio.h>

/* The host's context is the sim, so its callbacks find the rig here. */
static struct rig *running;

static int confirm(void *sim, const uint8_t pool_id[UUID_BYTES], uint64_t generation)
{
    (void)sim;
    (void)pool_id;
    running->generation = generation;
    return 0;
}

static void count_event(void *sim, enum pool_event event, const char *text)
{
    (void)sim;
    (void)text;
    running->events[event]++;
}

static void run_body(void *argument)
{
    struct rig *rig = argument;
    rig->body(rig);
    if (rig->pool)
        close_pool(rig);
}

uint64_t seconds_ahead;

static uint64_t date(void *sim)
{
    return sim_host(sim).unix_seconds(sim) + seconds_ahead;
}

void rig_run(void (*body)(struct rig *))
{
    struct rig *rig = running = must_alloc(sizeof *rig);
    rig->sim = sim_create(1);
    rig->sched = sim_sched(rig->sim);
    rig->host = sim_host(rig->sim);
    rig->host.cache_bytes = 16 * MIB;
    rig->host.confirm = confirm;
    seconds_ahead = 0;
    rig->host.unix_seconds = date;
    rig->host.event = count_event;
    rig->disk_bytes = POOL_MEMBER_BYTES_MIN;
    rig->body = body;
    group_init(&rig->load, rig->sched);
    model_init(&rig->model);
    MUST(sim_run(rig->sim, run_body, rig));
    model_free(&rig->model);
    sim_destroy(rig->sim);
    free(rig);
}

bool rig_status_is(struct rig *rig, int status, int expected)
{
    if (status != expected)
        printf("[%s; last message: %s] ", strerror(status), rig->err.message);
    return status == expected;
}

bool rig_message_has(const struct rig *rig, const char *words)
{
    bool has = strstr(rig->err.message, words);
    if (!has)
        printf("[no '%s' in: %s] ", words, rig->err.message);
    return has;
}

double measured(const char *what, double figure)
{
    printf("[%s: %.3f] ", what, figure);
    return figure;
}

void use_tiny_disks(struct rig *rig)
{
    rig->disk_bytes = 16 * MIB;
    rig->slab_bytes = 256 * KIB;
    rig->log_bytes = MIB;
    rig->host.cache_bytes = 2 * MIB;
}

struct sim_disk *add_disk(struct rig *rig)
{
    char name[16];
    snprintf(name, sizeof name, "disk%u", rig->disk_count);
    REQUIRE(rig->disk_count < RIG_DISKS_MAX);
    return rig->disks[rig->disk_count++] = sim_disk_create(rig->sim, name, rig->disk_bytes);
}

struct member *new_member(struct rig *rig)
{
    return sim_disk_open(add_disk(rig));
}

struct code *builtin(struct rig *rig, const char *name, unsigned width)
{
    struct code *code;
    OK(code_builtin(name, width, ROTATE_DEFAULT, &code, &rig->err));
    return code;
}

int try_create_pool(struct rig *rig, const char *code_name, unsigned width, unsigned count, unsigned spares)
{
    struct member *members[RIG_DISKS_MAX];
    for (unsigned i = 0; i < count; i++)
        members[i] = i < rig->disk_count ? sim_disk_open(rig->disks[i]) : new_member(rig);
    struct code *code = builtin(rig, code_name, width);
    struct pool_spec spec = {"vault",
                             code,
                             0,
                             members,
                             count,
                             spares,
                             false,
                             rig->slab_bytes,
                             rig->log_bytes,
                             rig->without_features,
                             rig->fast_count,
                             rig->key,
                             rig->envelope};
    struct pool *pool;
    int status = pool_create(&rig->host, &spec, &pool, &rig->err);
    rig->pool = status ? NULL : pool;
    code_free(code);
    return status;
}

void create_pool(struct rig *rig, const char *code, unsigned width, unsigned spares)
{
    OK(try_create_pool(rig, code, width, width + spares, spares));
}

void close_pool(struct rig *rig)
{
    stop_load(rig);
    OK(pool_close(rig->pool, POOL_CLOSE, &rig->err));
    rig->pool = NULL;
}

void cut_power(struct rig *rig)
{
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power(rig->disks[i]);
    model_crash(&rig->model, true);
    stop_load(rig);
    pool_close(rig->pool, POOL_ABANDON, NULL);
    rig->pool = NULL;
}

int try_open_pool(struct rig *rig, uint64_t absent, struct pool_open_options options)
{
    struct member *members[RIG_DISKS_MAX];
    unsigned count = 0;
    for (unsigned i = rig->disk_count; i-- > 0;)
        if (!(absent & BIT(i)))
            members[count++] = sim_disk_open(rig->disks[i]);
    struct pool *pool;
    options.key = rig->key;
    int status = pool_open(&rig->host, members, count, &options, &pool, &rig->err);
    rig->pool = status ? NULL : pool;
    return status;
}

void open_pool(struct rig *rig, uint64_t absent)
{
    OK(try_open_pool(rig, absent, (struct pool_open_options){.known_generation = rig->generation}));
    model_recovered(&rig->model);
}

void set(struct rig *rig, const char *key, const char *value)
{
    OK(pool_set(rig->pool, &(struct setting){key, value}, 1, &rig->err));
}

struct pool_status status_of(struct rig *rig)
{
    struct pool_status status;
    pool_status(rig->pool, &status);
    return status;
}

struct member_status member_on(struct rig *rig, unsigned disk)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    unsigned count = pool_members(rig->pool, members), at = 0;
    while (at < count && strcmp(members[at].location, rig->disks[disk]->name) != 0)
        at++;
    MUST(at < count);
    return members[at];
}

struct job_status job_of(struct rig *rig, enum job_kind kind)
{
    static struct job_status jobs[POOL_JOBS_MAX];
    unsigned count = pool_jobs(rig->pool, jobs), at = 0;
    for (unsigned i = 0; i < count; i++)
        MUST(jobs[i].done_bytes <= jobs[i].total_bytes);
    while (at < count && jobs[at].kind != kind)
        at++;
    MUST(at < count);
    return jobs[at];
}

void wait_for_progress(struct rig *rig, enum job_kind kind, unsigned percent)
{
    for (;;) {
        fiber_sleep(rig->sched, 5 * MILLISECOND);
        struct job_status job = job_of(rig, kind);
        MUST(job.state < JOB_DONE);
        if (job.total_bytes && job.done_bytes * 100 >= job.total_bytes * percent)
            return;
    }
}

void settle(struct rig *rig)
{
    for (uint64_t nap = MILLISECOND; !pool_settled(rig->pool); nap += nap / 4) {
        MUST(nap < 600 * SECOND);
        fiber_sleep(rig->sched, nap);
    }
}

struct job_status scrub(struct rig *rig)
{
    uint64_t id;
    OK(pool_scrub(rig->pool, &id, &rig->err));
    settle(rig);
    struct job_status job = job_of(rig, JOB_SCRUB);
    MUST(job.id == id);
    return job;
}

void reopen(struct rig *rig)
{
    close_pool(rig);
    open_pool(rig, 0);
}

void insert(struct rig *rig, unsigned disk)
{
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[disk]), true, -1, &rig->err));
}

void pull(struct rig *rig, unsigned disk)
{
    OK(member_pull(rig->pool, member_on(rig, disk).index, false, &rig->err));
}

void replace(struct rig *rig, unsigned disk)
{
    uint64_t job;
    OK(member_replace(rig->pool, member_on(rig, disk).index, new_member(rig), false, &job, &rig->err));
}

struct sim_counters counters(const struct rig *rig, uint64_t disks)
{
    struct sim_counters sum = {0};
    BITS_EACH (i, disks & (BIT(rig->disk_count) - 1)) {
        const struct sim_counters *one = &rig->disks[i]->counters;
        sum.reads += one->reads;
        sum.writes += one->writes;
        sum.syncs += one->syncs;
        sum.read_bytes += one->read_bytes;
        sum.written_bytes += one->written_bytes;
    }
    return sum;
}

void reset_counters(struct rig *rig)
{
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->counters = (struct sim_counters){0};
}
