/* Members that stall, and pools whose members are all slow. */
#include "tests/unit/engine/rig.h"

#include "reo/pool/state.h"

static uint64_t now(const struct rig *rig)
{
    return sched_now(rig->sched);
}

static uint64_t any_page(struct rig *rig, const struct lun *lun)
{
    return sim_below(rig->sim, lun_bytes(lun) / PAGE_BYTES) * PAGE_BYTES;
}

/* Small and large writes, snapshots and checkpoints for so long. Gives the slowest, in seconds. */
static double longest_wait(struct rig *rig, struct lun *lun, uint64_t duration)
{
    uint64_t longest = 0;
    for (uint64_t end = now(rig) + duration, turn = 0; now(rig) < end; turn++) {
        uint64_t began = now(rig);
        if (turn % 8 == 7)
            OK(checkpoint_wait(&rig->pool->store));
        else
            OK(turn % 2 ? try_write(rig, lun, 0, MIB) : try_write(rig, lun, any_page(rig, lun), PAGE_BYTES));
        longest = max_u64(longest, now(rig) - began);
        fiber_sleep(rig->sched, 200 * MILLISECOND);
    }
    return (double)longest / SECOND;
}

static void await_aside(struct rig *rig, unsigned disk, bool aside)
{
    for (uint64_t end = now(rig) + 600 * SECOND; member_on(rig, disk).set_aside != aside;) {
        MUST(now(rig) < end);
        fiber_sleep(rig->sched, 100 * MILLISECOND);
    }
}

static void stall_and_recover(struct rig *rig, const char *code, unsigned width, int tolerance,
                              uint64_t delay, bool only_writes)
{
    rig->disk_count = 0;
    create_pool(rig, code, width, 0);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    struct sim_disk *disk = rig->disks[1];
    start_load(rig, lun);
    disk->slow_pages = (struct sim_pages){0, UINT64_MAX};
    if (only_writes)
        disk->write_delay = disk->sync_delay = delay;
    else
        disk->delay = delay;
    fiber_sleep(rig->sched, 10 * SECOND);
    CU_ASSERT(longest_wait(rig, lun, 20 * SECOND) < 0.5);
    CU_ASSERT(member_on(rig, 1).set_aside && member_on(rig, 1).state == MEMBER_SLOW);
    CU_ASSERT(status_of(rig).state == POOL_DEGRADED && status_of(rig).survives == tolerance - 1);
    disk->delay = disk->write_delay = disk->sync_delay = 0;
    await_aside(rig, 1, false);
    CU_ASSERT_EQUAL(member_on(rig, 1).write_errors + member_on(rig, 1).read_errors, 0);
    verify_whole(rig, tolerance);
    delete_lun(rig, lun);
    close_pool(rig);
}

IN_BOTH_FORMATS(writes_go_around_a_member_that_stalls_and_it_returns_by_itself)
{
    stall_and_recover(rig, "rdp", 6, 2, 8 * SECOND, false);
    stall_and_recover(rig, "rdp", 6, 2, SECOND, false);
    stall_and_recover(rig, "raid5", 4, 1, 2 * SECOND, false);
    stall_and_recover(rig, "mirror", 2, 1, 15 * SECOND, true);
}

SCENARIO(the_last_redundancy_is_not_given_up_for_a_member_that_is_only_sluggish)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    rig->disks[1]->delay = 800 * MILLISECOND;
    longest_wait(rig, lun, 60 * SECOND);
    CU_ASSERT(rig->events[EVENT_MEMBER_OUT] == 0 && status_of(rig).survives == 1);
}

SCENARIO(no_member_is_set_aside_if_the_pool_needs_it_or_others_stall_too)
{
    create_pool(rig, "raid5", 6, 0);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    rig->disks[1]->delay = rig->disks[2]->delay = 2 * SECOND;
    longest_wait(rig, lun, 60 * SECOND);
    for (unsigned disk = 0; disk < 6; disk++)
        rig->disks[disk]->delay = 2 * SECOND;
    longest_wait(rig, lun, 60 * SECOND);
    for (unsigned disk = 0; disk < 6; disk++)
        rig->disks[disk]->delay = 0;
    longest_wait(rig, lun, 60 * SECOND);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_OUT], 0);
    pull(rig, 0);
    rig->disks[1]->delay = 2 * SECOND;
    longest_wait(rig, lun, 60 * SECOND);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_OUT], 1);
}

SCENARIO(a_hard_disk_among_ssds_is_not_set_aside_for_its_queue)
{
    create_pool(rig, "raid6", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    rig->disks[1]->service_time = 10 * MILLISECOND;
    for (int i = 0; i < 3000; i++)
        OK(try_write(rig, lun, any_page(rig, lun), PAGE_BYTES));
    settle(rig);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_OUT], 0);
}

static struct lun *pool_with_a_member_set_aside(struct rig *rig, unsigned spares)
{
    create_pool(rig, "raid5", 3, spares);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    reopen(rig);
    rig->disks[1]->delay = 2 * SECOND;
    await_aside(rig, 1, true);
    return lun;
}

static void read_until_it_works(struct rig *rig, struct lun *lun)
{
    int status;
    for (int attempt = 0; (status = try_read(rig, lun, 0, MIB)) == EAGAIN && attempt < 600; attempt++)
        fiber_sleep(rig->sched, SECOND);
    OK(status);
    CU_ASSERT(!member_on(rig, 1).set_aside && status_of(rig).lost_bytes == 0);
}

SCENARIO(a_member_that_was_set_aside_is_called_back_when_another_dies)
{
    struct lun *lun = pool_with_a_member_set_aside(rig, 0);
    sim_disk_sever(rig->disks[0], ENODEV);
    read_until_it_works(rig, lun);
}

SCENARIO(a_member_that_was_set_aside_is_called_back_for_a_bad_sector)
{
    struct lun *lun = pool_with_a_member_set_aside(rig, 0);
    const struct segment *segment = rig->pool->exec.segments.all.at[0];
    for (unsigned i = 0; i < 3; i++) {
        struct place home = segment->columns[i].home;
        if (home.disk == 0)
            sim_disk_spoil(rig->disks[0], slab_offset(rig->pool->store.format, home.slab) / PAGE_BYTES);
    }
    read_until_it_works(rig, lun);
}

SCENARIO(a_spare_replaces_a_member_that_stays_slow)
{
    pool_with_a_member_set_aside(rig, 1);
    set(rig, "rebuild-delay", "1m");
    fiber_sleep(rig->sched, 90 * SECOND);
    verify_whole(rig, 1);
}

SCENARIO(a_member_that_was_set_aside_can_be_pulled_and_inserted)
{
    pool_with_a_member_set_aside(rig, 0);
    pull(rig, 1);
    CU_ASSERT(member_on(rig, 1).state == MEMBER_PULLED && !member_on(rig, 1).backend);
    rig->disks[1]->delay = 0;
    insert(rig, 1);
    verify_whole(rig, 1);
}

struct flood {
    struct rig *rig;
    struct lun *lun;
    uint64_t until, longest, count;
    bool reads;
};

static void flood_run(void *argument)
{
    struct flood *flood = argument;
    struct rig *rig = flood->rig;
    while (now(rig) < flood->until) {
        uint64_t began = now(rig);
        OK((flood->reads ? try_read : try_write)(rig, flood->lun, any_page(rig, flood->lun), PAGE_BYTES));
        flood->longest = max_u64(flood->longest, now(rig) - began);
        flood->count++;
        if (flood->reads)
            fiber_sleep(rig->sched, 100 * MILLISECOND);
    }
}

static void flood_slow_members(struct rig *rig, uint64_t service_time, uint64_t delay)
{
    rig->disk_bytes = 2 * GIB;
    rig->host.cache_bytes = 64 * MIB;
    create_pool(rig, "rdp", 6, 0);
    struct lun *lun = create_full_lun(rig, "v", 128 * MIB);
    OK(volume_set(volume_of(rig, lun), &(struct setting){"sync", "standard"}, 1, &rig->err));
    for (unsigned disk = 0; disk < 6; disk++) {
        rig->disks[disk]->service_time = service_time;
        rig->disks[disk]->delay = delay;
    }
    struct flood writes = {.rig = rig, .lun = lun, .until = now(rig) + 400 * SECOND}, reads = writes;
    reads.reads = true;
    for (int i = 0; i < 32; i++)
        group_spawn(&rig->load, flood_run, &writes);
    group_spawn(&rig->load, flood_run, &reads);
    group_wait(&rig->load);
    measured("writes a second", (double)writes.count / 400);
    /* With 32 writers, the mean wait is about 17 times the service time. */
    double limit = (double)(200 * service_time + 10 * delay) / SECOND;
    CU_ASSERT(measured("longest write, s", (double)writes.longest / SECOND) < limit);
    CU_ASSERT(measured("longest read", (double)reads.longest / SECOND) < limit);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_OUT], 0);
    pool_stop(rig->pool);
    OK(pool_close(rig->pool, POOL_ABANDON, NULL));
    rig->pool = NULL;
}

SCENARIO(on_hard_disks_no_command_waits_long_behind_destaging)
{
    flood_slow_members(rig, 8 * MILLISECOND, 0);
}

SCENARIO(on_very_slow_disks_no_command_waits_long_behind_destaging)
{
    flood_slow_members(rig, 40 * MILLISECOND, 0);
}

SCENARIO(on_distant_disks_no_command_waits_long_behind_destaging)
{
    flood_slow_members(rig, 0, 100 * MILLISECOND);
}
