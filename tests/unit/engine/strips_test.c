/* Large writes whose strips are logged before they are synced. */
#include "tests/unit/engine/strips.h"

#define WIDTH 6

static void create_and_overwrite(struct rig *rig)
{
    create_volumes(rig, "rdp", WIDTH);
    reset_counters(rig);
    write_version(rig, "v", WRITE_BYTES, 2, false);
}

static void check_nobody_blamed(struct rig *rig)
{
    settle(rig);
    CU_ASSERT_EQUAL(scrub(rig).repaired_bytes, 0);
    CU_ASSERT(status_of(rig).state == POOL_HEALTHY && status_of(rig).healed_pages == 0);
    for (unsigned i = 0; i < WIDTH; i++)
        CU_ASSERT_EQUAL(member_on(rig, i).checksum_errors, 0);
}

SCENARIO(a_large_write_waits_for_one_flush_or_for_none)
{
    create_and_overwrite(rig);
    CU_ASSERT_EQUAL(counters(rig, UINT64_MAX).syncs, 0);
    write_version(rig, "w", WRITE_BYTES, 2, true);
    for (unsigned i = 0; i < WIDTH; i++)
        CU_ASSERT_EQUAL(counters(rig, BIT(i)).syncs, 1);
}

SCENARIO(a_settled_pool_has_no_strips_left_to_sync_or_prove)
{
    create_and_overwrite(rig);
    settle(rig);
    CU_ASSERT(counters(rig, UINT64_MAX).syncs >= WIDTH);
    reset_counters(rig);
    fiber_sleep(rig->sched, 2 * SECOND);
    CU_ASSERT_EQUAL(counters(rig, UINT64_MAX).writes + counters(rig, UINT64_MAX).syncs, 0);
}

SCENARIO(torn_strips_bring_back_the_old_data)
{
    create_and_overwrite(rig);
    cut_power_tearing(rig, 7);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 1));
    check_nobody_blamed(rig);
}

SCENARIO(strips_that_can_be_recovered_are_whole_again_before_anything_is_served)
{
    create_and_overwrite(rig);
    cut_power_tearing(rig, 3);
    open_pool(rig, 0);
    CU_ASSERT_EQUAL(status_of(rig).survives, 2);
    cut_power(rig);
    open_pool(rig, BIT(2) | BIT(3));
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

SCENARIO(a_read_only_opening_blames_nobody_for_torn_strips)
{
    create_and_overwrite(rig);
    cut_power_tearing(rig, 3);
    reset_counters(rig);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.read_only = true}));
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
    CU_ASSERT_EQUAL(member_on(rig, 0).checksum_errors + member_on(rig, 1).checksum_errors, 0);
    CU_ASSERT_EQUAL(counters(rig, UINT64_MAX).writes, 0);
}

SCENARIO(a_member_that_is_absent_at_recovery_gets_the_strips_that_it_lost)
{
    create_and_overwrite(rig);
    cut_power_tearing(rig, BIT(0));
    open_pool(rig, BIT(0));
    insert(rig, 0);
    settle(rig);
    cut_power(rig);
    open_pool(rig, BIT(2) | BIT(3));
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

SCENARIO(a_member_that_loses_its_cache_before_the_sync_gets_the_strips_when_it_returns)
{
    create_and_overwrite(rig);
    sim_disk_cut_power_losing(rig->disks[0], slab_pages);
    OK(volume_flush(volume_find(rig->pool, "v")));
    fiber_sleep(rig->sched, SECOND);
    insert(rig, 0);
    check_nobody_blamed(rig);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

/* The member is back without its strips and two others are absent, which is how a torn write looks. */
SCENARIO(a_flushed_write_that_a_member_missed_is_never_taken_for_a_torn_one)
{
    create_and_overwrite(rig);
    sim_disk_cut_power_losing(rig->disks[0], slab_pages);
    OK(volume_flush(volume_find(rig->pool, "v")));
    for (unsigned i = 0; i < WIDTH; i++)
        sim_disk_cut_power_losing(rig->disks[i], (struct sim_pages){0, UINT64_MAX});
    cut_power(rig);
    open_pool(rig, BIT(2) | BIT(3));
    insert(rig, 2);
    insert(rig, 3);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

SCENARIO(the_pool_stops_if_too_many_members_leave_before_the_sync)
{
    for (unsigned caches_lost = 0; caches_lost < 2; caches_lost++) {
        rig->disk_count = 0;
        create_and_overwrite(rig);
        for (unsigned i = 0; i < 3; i++) {
            if (caches_lost)
                sim_disk_cut_power_losing(rig->disks[i], slab_pages);
            else
                sim_disk_sever(rig->disks[i], ENODEV);
        }
        GIVES(ESHUTDOWN, volume_flush(volume_find(rig->pool, "v")));
        pool_close(rig->pool, POOL_ABANDON, NULL);
        open_pool(rig, 0);
        CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, caches_lost ? 1 : 2));
        check_nobody_blamed(rig);
        close_pool(rig);
    }
}

static void update_in_place(void *argument)
{
    struct rig *rig = argument;
    destage_below(rig->pool, UINT64_MAX);
}

static void stop_everything(void *argument)
{
    struct rig *rig = argument;
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power_losing(rig->disks[i], (struct sim_pages){0});
}

/* Cuts the power after so many I/Os of destaging, and opens the pool again. False if it had ended by then. */
static bool crash_while_destaging(struct rig *rig, uint64_t ios)
{
    sim_strike_after(rig->sim, ios, stop_everything, rig);
    group_spawn(&rig->load, update_in_place, rig);
    fiber_sleep(rig->sched, 200 * MILLISECOND);
    sim_strike_after(rig->sim, 0, NULL, NULL);
    bool cut = rig->pool->store.stopped || status_of(rig).state != POOL_HEALTHY;
    cut_power(rig);
    open_pool(rig, 0);
    return cut;
}

/* The update changes three of the strips, so it must not begin while a replay would still check them. */
SCENARIO(a_durable_large_write_outlasts_a_crash_at_any_point_of_an_update_of_its_band)
{
    bool cut = true;
    for (uint64_t ios = 0; cut; ios++) {
        rig->disk_count = 0;
        create_and_overwrite(rig);
        OK(volume_write(volume_find(rig->pool, "v"), WRITE_BYTES - PAGE_BYTES, PAGE_BYTES, zero_page, true));
        cut = crash_while_destaging(rig, ios);
        uint8_t last[PAGE_BYTES];
        CU_ASSERT(holds_version(rig, "v", WRITE_BYTES - PAGE_BYTES, 2));
        OK(volume_read(volume_find(rig->pool, "v"), WRITE_BYTES - PAGE_BYTES, PAGE_BYTES, last, NULL));
        CU_ASSERT(memcmp(last, zero_page, PAGE_BYTES) == 0);
        close_pool(rig);
    }
}

/* The pages of a blank band need no images, so they would land on the strips at once. */
SCENARIO(a_durable_write_outlasts_a_crash_while_it_goes_where_unproven_strips_were)
{
    bool cut = true;
    for (uint64_t ios = 0; cut; ios++) {
        rig->disk_count = 0;
        create_pool(rig, "rdp", WIDTH, 0);
        create_unflushed_volume(rig, "v", VOLUME_BYTES);
        write_version(rig, "v", WRITE_BYTES, 1, false);
        OK(volume_unmap(volume_find(rig->pool, "v"), 0, WRITE_BYTES));
        write_version(rig, "v", PAGE_BYTES, 2, true);
        cut = crash_while_destaging(rig, ios);
        CU_ASSERT(holds_version(rig, "v", PAGE_BYTES, 2));
        close_pool(rig);
    }
}

SCENARIO(strips_are_settled_soon_even_if_nobody_asks)
{
    create_and_overwrite(rig);
    struct log *log = rig->pool->store.log;
    uint64_t ticket = log_push(log);
    CU_ASSERT(log_settled(log) < ticket);
    fiber_sleep(rig->sched, 600 * MILLISECOND);
    CU_ASSERT(log_settled(log) >= ticket);
}

SCENARIO(a_pool_in_format_1_syncs_its_strips_before_it_logs_them)
{
    rig->without_features = UINT64_MAX;
    create_and_overwrite(rig);
    cut_power_tearing(rig, UINT64_MAX);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

static void stream_to_w(void *argument)
{
    struct rig *rig = argument;
    for (unsigned version = 2; !rig->load_ends; version++) {
        write_version(rig, "w", WRITE_BYTES, version, false);
        fiber_sleep(rig->sched, 200 * MILLISECOND);
    }
}

/* Writes to v, and gives the time until no replay can undo that write any more. */
static double seconds_until_proven(struct rig *rig, bool fua, bool beside_a_stream)
{
    struct log *log = rig->pool->store.log;
    write_version(rig, "v", WRITE_BYTES, 2, fua);
    uint64_t ticket = log_open_batch(log), began = sched_now(rig->sched);
    rig->load_ends = false;
    if (beside_a_stream)
        group_spawn(&rig->load, stream_to_w, rig);
    while (log_settled(log) < ticket)
        fiber_sleep(rig->sched, 10 * MILLISECOND);
    double seconds = (double)(sched_now(rig->sched) - began) / SECOND;
    stop_load(rig);
    OK(checkpoint_wait(&rig->pool->store));
    return seconds;
}

/* docs/guarantees.md gives these times. */
SCENARIO(a_large_write_is_proven_in_time)
{
    create_volumes(rig, "rdp", WIDTH);
    CU_ASSERT(measured("durable", seconds_until_proven(rig, true, false)) < 0.2);
    CU_ASSERT(measured("beside a stream", seconds_until_proven(rig, true, true)) < 1.2);
    CU_ASSERT(measured("unflushed", seconds_until_proven(rig, false, false)) < 0.5);
    CU_ASSERT(measured("beside a stream", seconds_until_proven(rig, false, true)) < 2.2);
}

static void flush_v(void *argument)
{
    struct rig *rig = argument;
    OK(volume_flush(volume_find(rig->pool, "v")));
}

/* The update reads the strips, which the failed sync has just dropped. */
SCENARIO(an_update_that_overlaps_a_failed_sync_counts_no_checksum_error)
{
    const uint64_t failing = BIT(1) | BIT(2);
    create_and_overwrite(rig);
    write_version(rig, "v", PAGE_BYTES, 2, false);
    BITS_EACH (disk, failing) {
        rig->disks[disk]->delay = 20 * MILLISECOND;
        rig->disks[disk]->fail_syncs = 1;
    }
    rig->disks[5]->sync_delay = 100 * MILLISECOND; /* the log learns late who missed them */
    group_spawn(&rig->load, flush_v, rig);
    fiber_sleep(rig->sched, 10 * MILLISECOND);
    OK(destage_below(rig->pool, UINT64_MAX));
    group_wait(&rig->load);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
    BITS_EACH (disk, failing) {
        struct member_status member = member_on(rig, (unsigned)disk);
        CU_ASSERT(member.state != MEMBER_OK && member.checksum_errors == 0);
    }
}
