/* Two volumes of a pool on modelled hard disks, on the simulator's clock. */
#include "backend/sim_disk.h"
#include "reo/base/array.h"
#include "reo/volume.h"
#include "tests/bench/drive.h"
#include "tests/unit/unit.h"

#include <stdio.h>

#define DISKS 6
#define DISK_BYTES (16 * GIB)
#define DISK_SPEED (40 * MIB)
#define VOLUME_BYTES (64 * MIB)

struct spindle {
    struct member member;
    struct sched *sched;
    struct drive *drive;
    struct list answered;
    struct waitq work;
    bool closed;
};

static void copy_segments(const struct member_io *io, uint8_t *flat)
{
    for (int i = 0; i < io->iov_count; flat += io->iov[i++].iov_len) {
        if (io->op == MEMBER_READ)
            memcpy(io->iov[i].iov_base, flat, io->iov[i].iov_len);
        else
            memcpy(flat, io->iov[i].iov_base, io->iov[i].iov_len);
    }
}

static void spindle_answer(const struct drive_command *command)
{
    struct member_io *io = command->tag;
    if (io->op == MEMBER_READ)
        copy_segments(io, (uint8_t *)command->bytes);
    io->status = 0;
    list_append(&CONTAINER_OF(io->submitted.to, struct spindle, member)->answered, &io->link);
}

static void spindle_submit(struct member *member, struct member_io *io)
{
    static const enum drive_op ops[] = {
        [MEMBER_READ] = DRIVE_READ, [MEMBER_WRITE] = DRIVE_WRITE, [MEMBER_SYNC] = DRIVE_FLUSH};
    static uint8_t flat[MEMBER_IO_BYTES_MAX];
    struct spindle *spindle = CONTAINER_OF(member, struct spindle, member);
    if (io->op == MEMBER_WRITE)
        copy_segments(io, flat);
    drive_submit(spindle->drive, &(struct drive_command){ops[io->op], io->offset, io->length, flat, io},
                 sched_now(spindle->sched));
    waitq_wake(&spindle->work);
}

static void spindle_close(struct member *member)
{
    struct spindle *spindle = CONTAINER_OF(member, struct spindle, member);
    spindle->closed = true;
    waitq_wake(&spindle->work);
}

static void spindle_run(void *argument)
{
    struct spindle *spindle = argument;
    while (!spindle->closed) {
        uint64_t due = drive_advance(spindle->drive, sched_now(spindle->sched));
        struct list *link = list_pop(&spindle->answered);
        struct member_io *io = link ? CONTAINER_OF(link, struct member_io, link) : NULL;
        if (io)
            io->done(io);
        else
            waitq_wait_until(&spindle->work, due);
    }
    drive_destroy(spindle->drive);
    free(spindle);
}

static struct member *spindle_create(struct group *spindles, struct sched *sched, unsigned number)
{
    static const struct member_ops ops = {.submit = spindle_submit, .close = spindle_close};
    struct spindle *spindle = must_alloc(sizeof *spindle);
    *spindle = (struct spindle){.member = {.ops = &ops, .size_bytes = DISK_BYTES}, .sched = sched};
    snprintf(spindle->member.location, sizeof spindle->member.location, "disk%u", number);
    list_init(&spindle->answered);
    waitq_init(&spindle->work, sched);
    MUST(drive_create(&(struct drive_spec){DISK_BYTES, DISK_SPEED, 0, spindle_answer}, &spindle->drive,
                      NULL) == 0);
    group_spawn(spindles, spindle_run, spindle);
    return &spindle->member;
}

/* Requests of 1 MiB go in order, and smaller ones anywhere. */
struct load {
    struct sim *sim;
    struct volume *volume;
    size_t bytes;
    bool writes;
    unsigned depth;
    uint64_t counts_from, ends, next;
    ARRAY(uint64_t) times;
};

static void load_run(void *argument)
{
    static uint8_t buffer[MIB] = {1};
    struct load *load = argument;
    struct sched *sched = sim_sched(load->sim);
    for (uint64_t began; (began = sched_now(sched)) < load->ends;) {
        uint64_t places = VOLUME_BYTES / load->bytes;
        uint64_t offset =
            (load->bytes == MIB ? load->next++ % places : sim_below(load->sim, places)) * load->bytes;
        uint8_t page[PAGE_BYTES];
        MUST((load->writes ? volume_write(load->volume, offset, load->bytes, buffer, false)
                           : volume_read(load->volume, offset, sizeof page, page, NULL)) == 0);
        if (began >= load->counts_from)
            *ARRAY_ADD(&load->times) = sched_now(sched) - began;
        fiber_sleep(sched, MILLISECOND / 10);
    }
}

struct outcome {
    double flood_requests, quiet_slow_ms; /* the 98th percentile */
};

struct trial {
    struct sim *sim;
    struct pool *pool;
    struct load flood, quiet;
    struct outcome shared, unshared;
};

static void start(struct group *group, struct load *load, uint64_t now, uint64_t warm_up, uint64_t length)
{
    load->counts_from = now + warm_up;
    load->ends = load->counts_from + length;
    for (unsigned i = 0; i < load->depth; i++)
        group_spawn(group, load_run, load);
}

static struct outcome run_loads(struct trial *trial)
{
    struct sched *sched = sim_sched(trial->sim);
    struct load flood = trial->flood, quiet = trial->quiet;
    struct group group;
    uint64_t length = (flood.bytes == MIB ? 3 : 15) * SECOND;
    group_init(&group, sched);
    start(&group, &flood, sched_now(sched), 2 * SECOND, length);
    fiber_sleep(sched, SECOND);
    start(&group, &quiet, sched_now(sched), SECOND, length);
    group_wait(&group);
    struct outcome outcome = {.flood_requests = (double)flood.times.count};
    MUST(quiet.times.count > 0);
    qsort(quiet.times.at, quiet.times.count, sizeof(uint64_t), compare_leading_u64);
    uint64_t slow = quiet.times.at[quiet.times.count * 98 / 100];
    outcome.quiet_slow_ms = (double)slow / MILLISECOND;
    printf("[flood %.0f/s, quiet %.0f ms] ", outcome.flood_requests / ((double)length / SECOND),
           outcome.quiet_slow_ms);
    free(flood.times.at);
    free(quiet.times.at);
    return outcome;
}

static struct volume *filled_volume(struct pool *pool, const char *name)
{
    static uint8_t buffer[4 * MIB] = {1};
    MUST(volume_create(pool, name, VOLUME_BYTES, PAGE_BYTES, NULL) == 0);
    struct volume *volume = volume_find(pool, name);
    for (uint64_t offset = 0; offset < VOLUME_BYTES; offset += sizeof buffer)
        MUST(volume_write(volume, offset, sizeof buffer, buffer, false) == 0);
    return volume;
}

static void trial_run(void *argument)
{
    struct trial *trial = argument;
    struct pool_host host = sim_host(trial->sim);
    struct member *members[DISKS];
    struct group spindles;
    struct code *code;
    host.cache_bytes = VOLUME_BYTES / 4;
    group_init(&spindles, host.sched);
    for (unsigned i = 0; i < DISKS; i++)
        members[i] = spindle_create(&spindles, host.sched, i);
    MUST(code_builtin("rdp", DISKS, ROTATE_DEFAULT, &code, NULL) == 0);
    struct pool_spec spec = {.name = "tank", .code = code, .members = members, .member_count = DISKS};
    MUST(pool_create(&host, &spec, &trial->pool, NULL) == 0);
    code_free(code);
    trial->flood.sim = trial->quiet.sim = trial->sim;
    trial->flood.volume = filled_volume(trial->pool, "flood");
    trial->quiet.volume = filled_volume(trial->pool, "quiet");
    /* The worst of each kind: a stream that nothing syncs, and small writes that go in place. */
    if (trial->flood.bytes == MIB)
        MUST(volume_set(trial->flood.volume, &(struct setting){"sync", "standard"}, 1, NULL) == 0);
    else
        MUST(pool_set(trial->pool, &(struct setting){"remap", "off"}, 1, NULL) == 0);
    trial->shared = run_loads(trial);
    MUST(pool_set(trial->pool, &(struct setting){"fair-share", "off"}, 1, NULL) == 0);
    trial->unshared = run_loads(trial);
    pool_close(trial->pool, POOL_ABANDON, NULL);
    group_wait(&spindles);
}

static void expect_fair(size_t flood_bytes, bool quiet_writes)
{
    struct trial trial = {.sim = sim_create(1),
                          .flood = {.bytes = flood_bytes, .writes = true, .depth = 32},
                          .quiet = {.bytes = PAGE_BYTES, .writes = quiet_writes, .depth = 1}};
    MUST(sim_run(trial.sim, trial_run, &trial));
    sim_destroy(trial.sim);
    CU_ASSERT(trial.shared.quiet_slow_ms < 200 &&
              trial.shared.quiet_slow_ms < 0.7 * trial.unshared.quiet_slow_ms);
    CU_ASSERT(trial.shared.flood_requests > trial.unshared.flood_requests / 2);
}

TEST(small_writes_pass_a_flood_of_large_ones)
{
    expect_fair(MIB, true);
}

TEST(reads_pass_a_flood_of_large_writes)
{
    expect_fair(MIB, false);
}

TEST(reads_pass_the_destaging_of_another_volume)
{
    expect_fair(PAGE_BYTES, false);
}

TEST(small_writes_get_room_in_a_log_that_another_volume_fills)
{
    expect_fair(PAGE_BYTES, true);
}
