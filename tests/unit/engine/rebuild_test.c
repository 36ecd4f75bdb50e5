/* Members that leave, return, slow down and are replaced. */
#include "reo/pool/state.h"
#include "tests/unit/engine/rig.h"

/* An rdp pool under load, whose disk 4 is half way to being rebuilt on disk 6. */
static struct lun *rebuild_half(struct rig *rig)
{
    create_pool(rig, "rdp", 6, 0);
    struct lun *lun = create_full_lun(rig, "v", 64 * MIB);
    set(rig, "rebuild-min", "1M");
    set(rig, "rebuild-max", "1M");
    start_load(rig, lun);
    pull(rig, 4);
    replace(rig, 4);
    wait_for_progress(rig, JOB_REBUILD, 50);
    return lun;
}

static void finish_rebuild(struct rig *rig)
{
    while (job_of(rig, JOB_REBUILD).state < JOB_DONE)
        fiber_sleep(rig->sched, 100 * MILLISECOND);
    stop_load(rig);
}

SCENARIO(a_rebuild_under_load_shows_its_progress_and_ends_healthy)
{
    rebuild_half(rig);
    struct job_status job = job_of(rig, JOB_REBUILD);
    CU_ASSERT(job.bytes_per_second > MIB / 2 && job.bytes_per_second < 2 * MIB && job.seconds_left > 0);
    CU_ASSERT(status_of(rig).state == POOL_DEGRADED && status_of(rig).survives == 1);
    CU_ASSERT_EQUAL(member_on(rig, 6).state, MEMBER_REBUILDING);
    finish_rebuild(rig);
    verify_whole(rig, 2);
}

SCENARIO(a_second_pull_in_mid_rebuild_loses_nothing)
{
    rebuild_half(rig);
    pull(rig, 5);
    CU_ASSERT_EQUAL(status_of(rig).survives, 0);
    GIVES(EPERM, member_pull(rig->pool, member_on(rig, 0).index, false, &rig->err));
    replace(rig, 5);
    finish_rebuild(rig);
    verify_whole(rig, 2);
}

SCENARIO(bad_sectors_in_mid_rebuild_lose_nothing)
{
    rebuild_half(rig);
    for (size_t i = 0; i < sim_disk_page_count(rig->disks[3]); i += 50)
        sim_disk_spoil(rig->disks[3], sim_disk_page_number(rig->disks[3], i));
    finish_rebuild(rig);
    CU_ASSERT(member_on(rig, 3).read_errors > 0);
    CU_ASSERT_EQUAL(scrub(rig).lost_bytes, 0);
    verify_whole(rig, 2);
}

SCENARIO(a_rebuild_resumes_near_where_a_crash_stopped_it)
{
    rebuild_half(rig);
    cut_power(rig);
    open_pool(rig, BIT(4));
    OK(destage_below(rig->pool, UINT64_MAX)); /* what the load left in the log is not the rebuild's work */
    reset_counters(rig);
    settle(rig);
    double share = measured("share written after", (double)counters(rig, BIT(6)).written_bytes / (16 * MIB));
    CU_ASSERT(share > 0.3 && share < 0.75);
    verify_whole(rig, 2);
}

SCENARIO(a_rebuild_that_meets_an_unrecoverable_stripe_saves_the_rest)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 6 * MIB);
    uint64_t page;
    unsigned dead = (spoil_page_of(rig, lun, MIB, &page) + 1) % 4;
    pull(rig, dead);
    replace(rig, dead);
    settle(rig);
    fiber_sleep(rig->sched, 600 * SECOND);
    CU_ASSERT(pool_settled(rig->pool) && rig->events[EVENT_JOB_STARTED] == 1);
    CU_ASSERT(job_of(rig, JOB_REBUILD).lost_bytes > 0);

    uint64_t failed = 0;
    struct lost_range lost = lost_ranges(rig);
    for (uint64_t offset = 0; offset < lun_bytes(lun); offset += PAGE_BYTES) {
        if (try_read(rig, lun, offset, PAGE_BYTES)) {
            CU_ASSERT(failed || offset == lost.offset);
            failed += PAGE_BYTES;
            OK(try_write(rig, lun, offset, PAGE_BYTES));
        }
    }
    CU_ASSERT(failed == lost.length && failed >= PAGE_BYTES && failed <= 2 * PAGE_BYTES);
    verify_whole(rig, 1);
}

SCENARIO(rebuilding_a_pool_a_tenth_full_moves_little)
{
    create_pool(rig, "raid5", 4, 0);
    create_full_lun(rig, "v", status_of(rig).capacity_bytes / 10 / MIB * MIB);
    pull(rig, 2);
    reset_counters(rig);
    replace(rig, 2);
    settle(rig);
    CU_ASSERT(measured("share of a member", (double)counters(rig, BIT(4)).written_bytes / rig->disk_bytes) <=
              0.15);
    verify_whole(rig, 1);
}

SCENARIO(a_returning_member_catches_up_on_what_it_missed)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 160 * MIB);
    pull(rig, 1);
    fill(rig, lun, 0, 31 * MIB);
    for (unsigned i = 0; i < MIB / PAGE_BYTES; i++)
        OK(try_write(rig, lun, sim_below(rig->sim, lun_bytes(lun) / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES));
    settle(rig);
    reset_counters(rig);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[1]), true, -1, &rig->err));
    settle(rig);
    CU_ASSERT(measured("MiB", (double)counters(rig, BIT(1)).written_bytes / MIB) <= 128);
    verify_whole(rig, 1);
}

SCENARIO(a_spare_takes_over_only_after_the_delay)
{
    create_pool(rig, "raid5", 3, 1);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    set(rig, "rebuild-delay", "60s");
    sim_disk_sever(rig->disks[2], ENODEV);
    fill(rig, lun, 0, MIB);
    fiber_sleep(rig->sched, 50 * SECOND);
    CU_ASSERT(member_on(rig, 2).state == MEMBER_ABSENT && member_on(rig, 3).state == MEMBER_SPARE);
    fiber_sleep(rig->sched, 30 * SECOND);
    CU_ASSERT_EQUAL(member_on(rig, 3).state, MEMBER_OK);
    verify_whole(rig, 1);
}

SCENARIO(a_wide_pool_rebuilds_into_its_free_room)
{
    use_tiny_disks(rig);
    OK(try_create_pool(rig, "raid5", 3, 5, 0));
    struct lun *lun = create_full_lun(rig, "v", 12 * MIB);
    set(rig, "rebuild-delay", "1s");
    sim_disk_sever(rig->disks[4], ENODEV);
    fill(rig, lun, 0, 4 * MIB);
    fiber_sleep(rig->sched, 30 * SECOND);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
    close_pool(rig);
    open_pool(rig, BIT(4) | BIT(0));
    verify(rig);
}

SCENARIO(a_working_member_serves_until_its_replacement_is_complete)
{
    create_pool(rig, "raid5", 3, 0);
    create_full_lun(rig, "v", 16 * MIB);
    set(rig, "rebuild-min", "1M");
    set(rig, "rebuild-max", "1M");
    replace(rig, 2);
    wait_for_progress(rig, JOB_REBUILD, 30);
    CU_ASSERT(member_on(rig, 2).state == MEMBER_LEAVING && status_of(rig).survives == 1);
    cut_power(rig);
    open_pool(rig, BIT(0));
    verify(rig);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[0]), false, -1, &rig->err));
    verify_whole(rig, 1);
}

static uint64_t bytes_read_by_rebuild(struct rig *rig, unsigned disk)
{
    close_pool(rig);
    open_pool(rig, 0);
    settle(rig);
    pull(rig, disk);
    reset_counters(rig);
    replace(rig, disk);
    while (status_of(rig).state != POOL_HEALTHY)
        fiber_sleep(rig->sched, MILLISECOND);
    return counters(rig, ~BIT(rig->disk_count - 1)).read_bytes; /* the new disk is no source */
}

IN_BOTH_FORMATS(half_parity_halves_the_reads_of_a_rebuild)
{
    create_pool(rig, "raid5", 9, 1);
    create_full_lun(rig, "v", 72 * MIB);
    uint64_t without = bytes_read_by_rebuild(rig, 3);
    set(rig, "spp", "half");
    settle(rig);
    CU_ASSERT(measured("share", (double)bytes_read_by_rebuild(rig, 5) / without) <= 0.6);
    verify_whole(rig, 1);
}

/* How many of the 36 pairs of the nine members can be lost. The pool is closed before and after. */
static unsigned pairs_survived(struct rig *rig, struct lun *lun)
{
    unsigned count = 0;
    for (uint64_t absent = 0; absent < BIT(9); absent++) {
        if (bit_count(absent) != 2 ||
            try_open_pool(rig, absent, (struct pool_open_options){.read_only = true}))
            continue;
        count += !try_read(rig, lun, 0, lun_bytes(lun));
        close_pool(rig);
    }
    return count;
}

SCENARIO(vertical_partial_parity_recovers_two_losses_on_opposite_sides)
{
    create_pool(rig, "raid5", 9, 1);
    struct lun *lun = create_full_lun(rig, "v", 5 * MIB);
    close_pool(rig);
    CU_ASSERT_EQUAL(pairs_survived(rig, lun), 0);
    open_pool(rig, 0);
    set(rig, "spp-coverage", "vertical");
    set(rig, "spp", "half");
    settle(rig);
    OK(try_write(rig, lun, 3 * SECTOR_BYTES, CHUNK_BYTES));
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
    close_pool(rig);
    /* Four members on one side and five on the other. One such pair may hold both copies of the metadata. */
    CU_ASSERT(measured("pairs", pairs_survived(rig, lun)) >= 4 * 5 - 1);
}

static uint64_t timed_read(struct rig *rig, struct lun *lun)
{
    uint64_t start = sched_now(rig->sched);
    OK(try_read(rig, lun, sim_below(rig->sim, lun_bytes(lun) / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES));
    uint64_t took = sched_now(rig->sched) - start;
    fiber_sleep(rig->sched, 2 * MILLISECOND);
    return took;
}

SCENARIO(reads_go_around_a_slow_member_and_use_it_as_a_last_resort)
{
    create_pool(rig, "raid5", 5, 0);
    struct lun *lun = create_full_lun(rig, "v", 64 * MIB);
    rig->disks[2]->delay = 500 * MILLISECOND;
    for (uint64_t end = sched_now(rig->sched) + 10 * SECOND; sched_now(rig->sched) < end;)
        timed_read(rig, lun);
    unsigned slow = 0;
    for (int i = 0; i < 2000; i++)
        slow += timed_read(rig, lun) >= 50 * MILLISECOND;
    CU_ASSERT(measured("percent over 50 ms", slow / 20.0) < 1);
    CU_ASSERT(member_on(rig, 2).state == MEMBER_SLOW && rig->events[EVENT_MEMBER_SLOW]);
    pull(rig, 0);
    verify(rig);
}

SCENARIO(when_all_members_are_slow_none_is_singled_out)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    for (unsigned disk = 0; disk < 4; disk++)
        rig->disks[disk]->delay = 500 * MILLISECOND;
    start_load(rig, lun);
    fiber_sleep(rig->sched, 60 * SECOND);
    for (unsigned disk = 0; disk < 4; disk++)
        CU_ASSERT_EQUAL(member_on(rig, disk).state, MEMBER_OK);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_OUT], 0);
}

SCENARIO(rdp_on_three_nodes_of_two_disks_survives_any_node)
{
    for (unsigned disk = 0; disk < 6; disk++)
        add_disk(rig)->domain[0] = (char)('a' + disk / 2);
    REFUSED(EPERM, "domain", try_create_pool(rig, "raid5", 6, 6, 0));
    create_pool(rig, "rdp", 6, 0);
    CU_ASSERT_EQUAL(status_of(rig).survives_domains, 1);
    OK(try_write(rig, create_full_lun(rig, "v", 8 * MIB), SECTOR_BYTES, SECTOR_BYTES));
    cut_power(rig);
    for (unsigned node = 0; node < 3; node++) {
        OK(try_open_pool(rig, 3 << 2 * node, (struct pool_open_options){.read_only = true}));
        verify(rig);
        close_pool(rig);
    }
}

SCENARIO(a_wide_pool_spreads_data_log_and_metadata_over_domains)
{
    use_tiny_disks(rig);
    for (unsigned disk = 0; disk < 9; disk++)
        add_disk(rig)->domain[0] = (char)('a' + disk / 3);
    OK(try_create_pool(rig, "raid5", 3, 9, 0));
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    CU_ASSERT_EQUAL(status_of(rig).survives_domains, 1);
    for (uint64_t offset = 0; offset < lun_bytes(lun); offset += 100 * KIB)
        OK(try_write(rig, lun, offset, SECTOR_BYTES));
    cut_power(rig);
    for (unsigned node = 0; node < 3; node++) {
        OK(try_open_pool(rig, 7 << 3 * node,
                         (struct pool_open_options){.known_generation = rig->generation, .read_only = true}));
        verify(rig);
        close_pool(rig);
    }
}

SCENARIO(a_member_that_stalls_once_is_not_called_slow)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    rig->disks[1]->delay = SECOND;
    OK(try_read(rig, lun, 0, MIB));
    rig->disks[1]->delay = 0;
    fiber_sleep(rig->sched, 20 * SECOND);
    CU_ASSERT_EQUAL(rig->events[EVENT_MEMBER_SLOW], 0);
}

static double seconds_to_rebuild_under_load(struct rig *rig, struct lun *lun, unsigned disk)
{
    settle(rig);
    start_load(rig, lun);
    pull(rig, disk);
    replace(rig, disk);
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = 10 * MILLISECOND;
    wait_for_progress(rig, JOB_REBUILD, 10);
    uint64_t began = sched_now(rig->sched);
    wait_for_progress(rig, JOB_REBUILD, 90);
    double seconds = (double)(sched_now(rig->sched) - began) / SECOND;
    stop_load(rig);
    settle(rig);
    return seconds;
}

SCENARIO(a_rebuild_from_half_parity_rests_less_under_load)
{
    rig->disk_bytes = 4 * GIB;
    create_pool(rig, "raid5", 9, 0);
    struct lun *lun = create_full_lun(rig, "v", 256 * MIB);
    set(rig, "rebuild-min", "1M");
    double without = seconds_to_rebuild_under_load(rig, lun, 0);
    OK(spare_add(rig->pool, new_member(rig), false, &rig->err));
    set(rig, "spp", "half");
    CU_ASSERT(measured("of the time", seconds_to_rebuild_under_load(rig, lun, 1) / without) < 0.75);
    verify(rig);
}

SCENARIO(a_rebuild_keeps_its_least_rate_on_disks_too_slow_for_small_steps)
{
    rig->disk_bytes = 4 * GIB;
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 160 * MIB);
    set(rig, "rebuild-min", "8M");
    start_load(rig, lun);
    pull(rig, 0);
    replace(rig, 0);
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->delay = 60 * MILLISECOND;
    wait_for_progress(rig, JOB_REBUILD, 10);
    uint64_t began = sched_now(rig->sched), done = job_of(rig, JOB_REBUILD).done_bytes;
    wait_for_progress(rig, JOB_REBUILD, 90);
    double seconds = (double)(sched_now(rig->sched) - began) / SECOND;
    CU_ASSERT(measured("MiB/s", (double)(job_of(rig, JOB_REBUILD).done_bytes - done) / MIB / seconds) > 7.5);
    finish_rebuild(rig);
}
