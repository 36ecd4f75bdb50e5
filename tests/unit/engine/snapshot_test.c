/* Snapshots, clones, rollback, diffs and their space. */
#include "tests/unit/engine/rig.h"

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
