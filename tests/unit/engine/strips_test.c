/* Large writes whose strips are logged before they are synced. */
#include "reo/pool/state.h"
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/rig.h"

#define WIDTH 6
#define BAND_BYTES (4 * CHUNK_BYTES)
#define VOLUME_BYTES (16 * BAND_BYTES)

static struct sim_pages slab_pages;

static struct lun *create_unflushed_lun(struct rig *rig)
{
    create_pool(rig, "rdp", WIDTH, 0);
    struct lun *lun = create_full_lun(rig, "v", VOLUME_BYTES);
    OK(volume_set(volume_of(rig, lun), &(struct setting){"sync", "standard"}, 1, &rig->err));
    OK(checkpoint_wait(&rig->pool->store));
    slab_pages = (struct sim_pages){slab_offset(rig->pool->store.format, 0) / PAGE_BYTES, UINT64_MAX};
    reset_counters(rig);
    return lun;
}

static uint8_t bytes[BAND_BYTES], expected[BAND_BYTES];

/* No two pages are alike, or their parity would be the zeros that a new disk has anyway. */
static void expect_version(unsigned version)
{
    for (uint64_t at = 0; at < BAND_BYTES; at += sizeof at)
        memcpy(expected + at, &(uint64_t){mix_u64(at + version)}, sizeof at);
}

static void write_band(struct rig *rig, unsigned band, unsigned version, bool fua)
{
    expect_version(version);
    OK(volume_write(volume_find(rig->pool, "v"), band * BAND_BYTES, BAND_BYTES, expected, fua));
}

static bool band_holds(struct rig *rig, unsigned band, unsigned version)
{
    OK(volume_read(volume_find(rig->pool, "v"), band * BAND_BYTES, BAND_BYTES, bytes, NULL));
    expect_version(version);
    return memcmp(bytes, expected, BAND_BYTES) == 0;
}

/* The log is kept everywhere. The disks in `torn` lose their unsynced strips. */
static void cut_power_tearing(struct rig *rig, uint64_t torn)
{
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power_losing(rig->disks[i], torn & BIT(i) ? slab_pages : (struct sim_pages){0});
    pool_close(rig->pool, POOL_ABANDON, NULL);
    rig->pool = NULL;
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
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    CU_ASSERT_EQUAL(counters(rig, UINT64_MAX).syncs, 0);
    write_band(rig, 1, 2, true);
    for (unsigned i = 0; i < WIDTH; i++)
        CU_ASSERT_EQUAL(counters(rig, BIT(i)).syncs, 1);
}

SCENARIO(torn_strips_bring_back_the_old_data)
{
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    cut_power_tearing(rig, 7);
    open_pool(rig, 0);
    verify(rig);
    check_nobody_blamed(rig);
}

SCENARIO(strips_that_can_be_recovered_are_whole_again_before_anything_is_served)
{
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    cut_power_tearing(rig, 3);
    open_pool(rig, 0);
    CU_ASSERT_EQUAL(status_of(rig).survives, 2);
    cut_power(rig);
    open_pool(rig, BIT(2) | BIT(3));
    CU_ASSERT(band_holds(rig, 0, 1));
}

SCENARIO(a_read_only_opening_blames_nobody_for_torn_strips)
{
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    cut_power_tearing(rig, 3);
    reset_counters(rig);
    OK(try_open_pool(rig, 0, (struct pool_open_options){.read_only = true}));
    CU_ASSERT(band_holds(rig, 0, 1));
    CU_ASSERT_EQUAL(member_on(rig, 0).checksum_errors + member_on(rig, 1).checksum_errors, 0);
    CU_ASSERT_EQUAL(counters(rig, UINT64_MAX).writes, 0);
}

SCENARIO(a_member_that_is_absent_at_recovery_gets_the_strips_that_it_lost)
{
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    cut_power_tearing(rig, BIT(0));
    open_pool(rig, BIT(0));
    insert(rig, 0);
    settle(rig);
    cut_power(rig);
    open_pool(rig, BIT(2) | BIT(3));
    CU_ASSERT(band_holds(rig, 0, 1));
}

SCENARIO(a_member_that_loses_its_cache_before_the_sync_gets_the_strips_when_it_returns)
{
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    sim_disk_cut_power_losing(rig->disks[0], slab_pages);
    OK(volume_flush(volume_find(rig->pool, "v")));
    fiber_sleep(rig->sched, SECOND);
    insert(rig, 0);
    check_nobody_blamed(rig);
    CU_ASSERT(band_holds(rig, 0, 1));
}

/* The member is back without its strips and two others are absent, which is how a torn write looks. */
SCENARIO(a_flushed_write_that_a_member_missed_is_never_taken_for_a_torn_one)
{
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    sim_disk_cut_power_losing(rig->disks[0], slab_pages);
    OK(volume_flush(volume_find(rig->pool, "v")));
    cut_power(rig);
    open_pool(rig, BIT(2) | BIT(3));
    insert(rig, 2);
    insert(rig, 3);
    CU_ASSERT(band_holds(rig, 0, 1));
}

SCENARIO(the_pool_stops_if_too_many_members_leave_before_the_sync)
{
    for (unsigned caches_lost = 0; caches_lost < 2; caches_lost++) {
        rig->disk_count = rig->lun_count = 0;
        create_unflushed_lun(rig);
        write_band(rig, 0, 1, false);
        for (unsigned i = 0; i < 3; i++) {
            if (caches_lost)
                sim_disk_cut_power_losing(rig->disks[i], slab_pages);
            else
                sim_disk_sever(rig->disks[i], ENODEV);
        }
        GIVES(ESHUTDOWN, volume_flush(volume_find(rig->pool, "v")));
        pool_close(rig->pool, POOL_ABANDON, NULL);
        open_pool(rig, 0);
        if (caches_lost)
            verify(rig);
        else
            CU_ASSERT(band_holds(rig, 0, 1));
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

/* The update changes three of the strips, so it must not begin while a replay would still check them. */
SCENARIO(a_durable_large_write_outlasts_a_crash_at_any_point_of_an_update_of_its_band)
{
    bool cut = true;
    for (uint64_t ios = 0; cut; ios++) {
        rig->disk_count = rig->lun_count = 0;
        create_unflushed_lun(rig);
        write_band(rig, 0, 1, false);
        OK(volume_write(volume_find(rig->pool, "v"), BAND_BYTES - PAGE_BYTES, PAGE_BYTES, zero_page, true));
        sim_strike_after(rig->sim, ios, stop_everything, rig);
        group_spawn(&rig->load, update_in_place, rig);
        fiber_sleep(rig->sched, 200 * MILLISECOND);
        sim_strike_after(rig->sim, 0, NULL, NULL);
        cut = rig->pool->store.stopped || status_of(rig).state != POOL_HEALTHY;
        cut_power(rig);
        open_pool(rig, 0);
        OK(volume_read(volume_find(rig->pool, "v"), 0, BAND_BYTES, bytes, NULL));
        memset(expected + BAND_BYTES - PAGE_BYTES, 0, PAGE_BYTES);
        CU_ASSERT(memcmp(bytes, expected, BAND_BYTES) == 0);
        close_pool(rig);
    }
}

SCENARIO(strips_are_settled_soon_even_if_nobody_asks)
{
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    struct log *log = rig->pool->store.log;
    uint64_t ticket = log_push(log);
    CU_ASSERT(log_settled(log) < ticket);
    fiber_sleep(rig->sched, 600 * MILLISECOND);
    CU_ASSERT(log_settled(log) >= ticket);
}

SCENARIO(a_pool_in_format_1_syncs_its_strips_before_it_logs_them)
{
    rig->without_features = UINT64_MAX;
    create_unflushed_lun(rig);
    write_band(rig, 0, 1, false);
    cut_power_tearing(rig, UINT64_MAX);
    open_pool(rig, 0);
    CU_ASSERT(band_holds(rig, 0, 1));
}
