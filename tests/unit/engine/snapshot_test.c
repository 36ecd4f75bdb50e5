/* Snapshots, clones, rollback, diffs and their space. */
#include "tests/unit/engine/rig.h"

#include <stdio.h>

static uint8_t *read_all(struct rig *rig, const struct lun *lun)
{
    uint8_t *bytes = must_alloc(lun_bytes(lun));
    OK(volume_read(volume_of(rig, lun), 0, lun_bytes(lun), bytes, NULL));
    return bytes;
}

SCENARIO(applying_a_diff_to_the_older_snapshot_gives_the_newer)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 4 * MIB);
    fill(rig, lun, 0, 3 * MIB);
    struct lun *older = take_snapshot(rig, lun, "a");
    OK(try_write(rig, lun, 3 * SECTOR_BYTES, SECTOR_BYTES));
    OK(try_write(rig, lun, 3 * MIB + PAGE_BYTES, PAGE_BYTES));
    unmap(rig, lun, MIB, 2 * CHUNK_BYTES + PAGE_BYTES);
    take_snapshot(rig, lun, "between");
    OK(try_write(rig, lun, MIB + PAGE_BYTES, PAGE_BYTES));
    unmap(rig, lun, 2 * MIB + SECTOR_BYTES, SECTOR_BYTES);
    struct lun *newer = take_snapshot(rig, lun, "b");
    fill(rig, lun, 0, 4 * MIB);

    uint8_t *copy = read_all(rig, older), *target = read_all(rig, newer);
    uint64_t written = 0, unmapped = 0;
    for (uint64_t offset = 0; offset != UINT64_MAX;) {
        struct changed_range ranges[2];
        size_t count = COUNT_OF(ranges);
        OK(snapshot_diff(volume_of(rig, older), volume_of(rig, newer), &offset, ranges, &count, &rig->err));
        for (const struct changed_range *range = ranges; range < ranges + count; range++) {
            *(range->unmapped ? &unmapped : &written) += range->length;
            memset(copy + range->offset, 0, range->length);
            if (!range->unmapped)
                memcpy(copy + range->offset, target + range->offset, range->length);
        }
    }
    CU_ASSERT(!memcmp(copy, target, lun_bytes(lun)));
    CU_ASSERT(unmapped >= 2 * CHUNK_BYTES && written + unmapped <= 6 * CHUNK_BYTES);
    free(copy);
    free(target);
    verify(rig);
}

SCENARIO(one_read_returns_a_shared_chunk_at_both_its_places)
{
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    OK(volume_copy(volume_of(rig, lun), 0, volume_of(rig, lun), MIB / 2, MIB / 2));
    uint8_t *bytes = read_all(rig, lun);
    CU_ASSERT(bytes[0] && !memcmp(bytes, bytes + MIB / 2, MIB / 2));
    free(bytes);
}

SCENARIO(a_block_that_only_a_snapshot_holds_is_scrubbed_healed_and_rebuilt)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 3 * MIB), *snapshot = take_snapshot(rig, lun, "s");
    unmap(rig, lun, 0, lun_bytes(lun));
    uint64_t page;
    unsigned disk = spoil_page_of(rig, snapshot, MIB, &page);
    CU_ASSERT_EQUAL(scrub(rig).repaired_bytes, PAGE_BYTES);
    CU_ASSERT(sim_disk_peek(rig->disks[disk], page) != NULL);
    pull(rig, 3);
    replace(rig, 3);
    verify_whole(rig, 1);
}

SCENARIO(rollback_keeps_newer_snapshots_and_the_present_state)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB), *first = take_snapshot(rig, lun, "first");
    OK(try_write(rig, lun, 0, 3 * CHUNK_BYTES));
    take_snapshot(rig, lun, "second");
    OK(try_write(rig, lun, SECTOR_BYTES, SECTOR_BYTES));
    char saved[NAME_BYTES];
    OK(snapshot_rollback(volume_of(rig, first), saved, &rig->err));
    text_copy(lun->name + 1, sizeof lun->name - 1, "@");
    text_copy(lun->name + 2, sizeof lun->name - 2, saved);
    OK(try_write(rig, copy_of(rig, first, "v"), 0, SECTOR_BYTES));
    verify_whole(rig, 1);
}

SCENARIO(a_volume_counts_its_own_snapshots)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_lun(rig, "v", MIB), *first = take_snapshot(rig, lun, "first"),
               *second = take_snapshot(rig, lun, "second");
    char saved[NAME_BYTES];
    OK(snapshot_clone(volume_of(rig, second), "clone", &rig->err));
    OK(snapshot_rollback(volume_of(rig, second), saved, &rig->err));
    delete_lun(rig, first);
    for (int restarts = 0; restarts < 2; restarts++) {
        CU_ASSERT_EQUAL(volume_info(volume_of(rig, lun))->snapshot_count, 2);
        CU_ASSERT_EQUAL(volume_info(volume_of(rig, second))->snapshot_count, 0);
        CU_ASSERT_EQUAL(volume_info(volume_find(rig->pool, "clone"))->snapshot_count, 0);
        cut_power(rig);
        open_pool(rig, 0);
    }
}

SCENARIO(a_clone_outlives_its_origin_and_all_space_comes_back)
{
    create_pool(rig, "rdp", 4, 0);
    uint64_t empty = status_of(rig).used_bytes;
    struct lun *lun = create_full_lun(rig, "v", 2 * MIB), *snapshot = take_snapshot(rig, lun, "s");
    uint64_t used = status_of(rig).used_bytes;
    OK(snapshot_clone(volume_of(rig, snapshot), "clone", &rig->err));
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, used);
    struct lun *clone = copy_of(rig, snapshot, "clone");
    OK(try_write(rig, clone, SECTOR_BYTES, SECTOR_BYTES));
    delete_lun(rig, snapshot);
    delete_lun(rig, lun);
    settle(rig);
    verify(rig);
    delete_lun(rig, clone);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, empty);
}

SCENARIO(deleting_a_snapshot_frees_what_its_space_figure_says)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB), *first = take_snapshot(rig, lun, "first");
    fill(rig, lun, 0, MIB);
    take_snapshot(rig, lun, "second");
    fill(rig, lun, 0, 3 * MIB);
    settle(rig);
    struct volume_space *spaces;
    size_t count;
    OK(volume_space(volume_of(rig, lun), 60 * SECOND, &spaces, &count, &rig->err));
    MUST(count == 3 && spaces[1].id == volume_info(volume_of(rig, first))->id);
    CU_ASSERT(spaces[0].unique_bytes == 3 * MIB && spaces[1].unique_bytes == MIB &&
              spaces[2].unique_bytes == MIB);
    free(spaces);
    uint64_t used = status_of(rig).used_bytes;
    delete_lun(rig, first);
    settle(rig);
    CU_ASSERT_EQUAL(used - status_of(rig).used_bytes, MIB);
    verify(rig);
}

SCENARIO(a_snapshot_costs_the_same_few_writes_at_any_size)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    reset_counters(rig);
    take_snapshot(rig, lun, "s");
    CU_ASSERT(counters(rig, ~0).written_bytes <= 16 * PAGE_BYTES && counters(rig, ~0).reads == 0);
}

static unsigned periodic_snapshots(struct rig *rig, struct volume **oldest)
{
    unsigned count = 0;
    for (struct volume *volume = volume_after(rig->pool, 0); volume;
         volume = volume_after(rig->pool, volume_info(volume)->id))
        if (volume_info(volume)->periodic && !count++)
            *oldest = volume;
    return count;
}

SCENARIO(snapshot_keep_purges_its_own_but_no_held_or_manual_snapshot)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    take_snapshot(rig, lun, "manual");
    OK(volume_set(volume_of(rig, lun), &(struct setting){"snapshot-keep", "60s:3"}, 1, &rig->err));
    struct volume *held = NULL, *oldest = NULL;
    for (unsigned minute = 0; minute < 10; minute++) {
        OK(try_write(rig, lun, minute * CHUNK_BYTES, PAGE_BYTES));
        fiber_sleep(rig->sched, 61 * SECOND);
        if (!held && periodic_snapshots(rig, &held))
            volume_hold(held);
    }
    MUST(held);
    CU_ASSERT(periodic_snapshots(rig, &oldest) == 4 && oldest == held);
    volume_drop(held);
    fiber_sleep(rig->sched, 120 * SECOND);
    CU_ASSERT_EQUAL(periodic_snapshots(rig, &oldest), 3);
    verify(rig);
}

static struct lun *create_lun_that_keeps(struct rig *rig, const char *policy)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    OK(volume_set(volume_of(rig, lun), &(struct setting){"snapshot-keep", policy}, 1, &rig->err));
    return lun;
}

SCENARIO(an_expired_snapshot_lasts_through_a_restart_until_its_export_holds_it_again)
{
    struct volume *oldest = NULL;
    create_lun_that_keeps(rig, "10s:1");
    fiber_sleep(rig->sched, 2 * SECOND);
    MUST(periodic_snapshots(rig, &oldest));
    uint64_t id = volume_info(oldest)->id;
    volume_hold(oldest);
    fiber_sleep(rig->sched, 30 * SECOND);
    cut_power(rig);
    open_pool(rig, 0);
    retention_pause(rig->pool, true);
    fiber_sleep(rig->sched, 30 * SECOND);
    CU_ASSERT(volume_by_id(rig->pool, id) != NULL);
    retention_pause(rig->pool, false);
    fiber_sleep(rig->sched, 2 * SECOND);
    CU_ASSERT(!volume_by_id(rig->pool, id));
}

static uint64_t clock_error;

static uint64_t wrong_clock(void *sim)
{
    return sim_host(sim).unix_seconds(sim) + clock_error;
}

SCENARIO(snapshot_keep_goes_on_after_the_clock_was_set_back)
{
    clock_error = UINT64_C(3650) * 24 * 3600;
    rig->host.unix_seconds = wrong_clock;
    create_lun_that_keeps(rig, "60s:3");
    fiber_sleep(rig->sched, 5 * SECOND);
    clock_error = 0;
    fiber_sleep(rig->sched, 240 * SECOND);
    struct volume *oldest = NULL;
    MUST(periodic_snapshots(rig, &oldest) == 3);
    CU_ASSERT(volume_info(oldest)->created < wrong_clock(rig->sim));
}

static void create_another(void *argument)
{
    struct rig *rig = argument;
    OK(volume_create(rig->pool, "other", MIB, SECTOR_BYTES, &rig->err));
}

SCENARIO(a_periodic_snapshot_that_waits_its_turn_does_not_refuse_a_deletion)
{
    struct lun *lun = create_lun_that_keeps(rig, "1s:3");
    rig->disks[0]->delay = rig->disks[1]->delay = 2 * SECOND;
    group_spawn(&rig->load, create_another, rig);
    fiber_yield(rig->sched);
    OK(volume_delete(volume_of(rig, lun), true, &rig->err));
}

IN_BOTH_FORMATS(a_rolled_back_volume_without_snapshots_frees_what_it_overwrites_and_unmaps)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 2 * MIB), *snapshot = take_snapshot(rig, lun, "s");
    char saved[NAME_BYTES], path[2 * NAME_BYTES];
    OK(snapshot_rollback(volume_of(rig, snapshot), saved, &rig->err));
    snprintf(path, sizeof path, "v@%s", saved);
    delete_lun(rig, copy_of(rig, lun, path));
    delete_lun(rig, snapshot);
    settle(rig);
    fill(rig, lun, 0, MIB);
    OK(try_write(rig, lun, MIB + SECTOR_BYTES, SECTOR_BYTES));
    unmap(rig, lun, MIB + CHUNK_BYTES, PAGE_BYTES);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 2 * MIB - (rig->without_features ? 0 : PAGE_BYTES));
    verify(rig);
    unmap(rig, lun, 0, 2 * MIB);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 0);
    verify(rig);
}

SCENARIO(a_chunk_is_freed_by_the_last_of_a_volume_and_its_clone_to_overwrite_it)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 2 * MIB), *snapshot = take_snapshot(rig, lun, "s");
    OK(snapshot_clone(volume_of(rig, snapshot), "clone", &rig->err));
    struct lun *clone = copy_of(rig, snapshot, "clone");
    delete_lun(rig, snapshot);
    settle(rig);
    fill(rig, lun, 0, MIB);
    fill(rig, clone, MIB, MIB);
    verify(rig);
    fill(rig, clone, 0, MIB);
    fill(rig, lun, MIB, MIB);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 4 * MIB);
    verify_whole(rig, 1);
}

static double seconds_to_purge(struct rig *rig, const char *name)
{
    delete_lun(rig, create_full_lun(rig, name, 64 * MIB));
    uint64_t began = sched_now(rig->sched);
    while (status_of(rig).used_bytes)
        fiber_sleep(rig->sched, 100 * MILLISECOND);
    return measured("seconds", (double)(sched_now(rig->sched) - began) / SECOND);
}

/* Its 1,024 chunks count as a page each, and the pause after the last quarter is not waited for. */
SCENARIO(a_purge_keeps_to_scrub_max)
{
    create_pool(rig, "raid0", 1, 0);
    CU_ASSERT(seconds_to_purge(rig, "unlimited") < 2);
    set(rig, "scrub-max", "128K");
    double seconds = seconds_to_purge(rig, "limited");
    CU_ASSERT(seconds > 23 && seconds < 26);
}
