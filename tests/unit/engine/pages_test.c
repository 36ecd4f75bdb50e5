/* Page maps: what small writes, snapshots and their upkeep cost, and that the pool does not age. */
#include "reo/volume/catalogue.h"
#include "tests/sim/audit.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

#define SCATTER_DEPTH 32

struct scattering {
    struct rig *rig;
    struct lun *lun;
    uint64_t left;
};

static void scatter_some(void *argument)
{
    struct scattering *scattering = argument;
    struct rig *rig = scattering->rig;
    while (scattering->left) {
        scattering->left--;
        uint64_t page = sim_below(rig->sim, lun_bytes(scattering->lun) / PAGE_BYTES);
        OK(try_write(rig, scattering->lun, page * PAGE_BYTES, PAGE_BYTES));
    }
}

static void scatter(struct rig *rig, struct lun *lun, uint64_t pages)
{
    struct scattering scattering = {rig, lun, pages};
    for (unsigned i = 0; i < SCATTER_DEPTH; i++)
        group_spawn(&rig->load, scatter_some, &scattering);
    group_wait(&rig->load);
}

static double written_for_each(struct rig *rig, uint64_t bytes)
{
    settle(rig);
    return measured("bytes written for each",
                    (double)counters(rig, UINT64_MAX).written_bytes / (double)bytes);
}

static double scatter_cost(struct rig *rig, struct lun *lun, uint64_t pages)
{
    reset_counters(rig);
    scatter(rig, lun, pages);
    return written_for_each(rig, pages * PAGE_BYTES);
}

static void check_all(struct rig *rig)
{
    OK(audit_maps(rig->pool, &rig->err));
    verify_whole(rig, 2);
    OK(audit_maps(rig->pool, &rig->err));
}

static struct lun *create_lun_in_roomy_pool(struct rig *rig, uint64_t bytes)
{
    rig->host.cache_bytes = 64 * MIB;
    create_pool(rig, "rdp", 8, 0);
    return create_full_lun(rig, "v", bytes);
}

static struct lun *create_lun_that_fills(struct rig *rig, uint64_t disk_bytes, unsigned percent)
{
    use_tiny_disks(rig);
    rig->log_bytes = 4 * MIB;
    rig->disk_bytes = disk_bytes;
    rig->host.cache_bytes = 16 * MIB;
    create_pool(rig, "rdp", 8, 0);
    return create_full_lun(rig, "v", status_of(rig).capacity_bytes * percent / 100 / MIB * MIB);
}

static unsigned scattered_pages(struct rig *rig, struct lun *lun)
{
    unsigned pages = 0;
    for (uint64_t chunk = 0; chunk < lun_bytes(lun) / CHUNK_BYTES; chunk++) {
        struct chunk_view view;
        OK(volume_view(volume_of(rig, lun), chunk, ALL_PAGES, &view));
        pages += bit_count(entry_scattered(&view.top.entry));
    }
    return pages;
}

SCENARIO(small_writes_are_packed_into_whole_rows_and_read_nothing)
{
    struct lun *lun = create_lun_in_roomy_pool(rig, 64 * MIB);
    CU_ASSERT(scatter_cost(rig, lun, 6000) < 5.5);
    CU_ASSERT(measured("pages read for each",
                       (double)counters(rig, UINT64_MAX).read_bytes / PAGE_BYTES / 6000) < 0.1);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 64 * MIB);
    check_all(rig);
}

SCENARIO(the_first_write_after_a_snapshot_takes_one_page)
{
    struct lun *lun = create_lun_in_roomy_pool(rig, 64 * MIB);
    struct lun *snapshot = take_snapshot(rig, lun, "s");
    CU_ASSERT(scatter_cost(rig, lun, 1000) < 5.5);
    CU_ASSERT(status_of(rig).used_bytes > 64 * MIB + 900 * PAGE_BYTES);
    CU_ASSERT(status_of(rig).used_bytes <= 64 * MIB + 1000 * PAGE_BYTES);
    verify(rig);
    delete_lun(rig, snapshot);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 64 * MIB);
    check_all(rig);
}

SCENARIO(small_writes_in_order_keep_their_chunks_whole_also_under_a_snapshot)
{
    create_pool(rig, "rdp", 8, 0);
    struct lun *lun = create_lun(rig, "v", 2 * MIB);
    for (unsigned pass = 0; pass < 2; pass++) {
        for (uint64_t offset = 0; offset < lun_bytes(lun); offset += 2 * PAGE_BYTES)
            OK(try_write(rig, lun, offset, 2 * PAGE_BYTES));
        CU_ASSERT(scattered_pages(rig, lun) <= CHUNK_PAGES); /* until the stream is noticed */
        take_snapshot(rig, lun, pass ? "b" : "a");
    }
    check_all(rig);
}

/* Of a volume that is written in order after a snapshot, which is when its changes are indexed. */
static double metadata_bytes(struct rig *rig, uint64_t without_features)
{
    rig->without_features = without_features;
    rig->disk_count = 0;
    create_pool(rig, "rdp", 8, 0);
    OK(volume_create(rig->pool, "v", 64 * MIB, SECTOR_BYTES, &rig->err));
    struct volume *volume = volume_find(rig->pool, "v");
    OK(snapshot_create(&volume, (const char *[]){"s"}, 1, &rig->err));
    uint8_t *zeros = must_alloc(6 * MIB);
    for (uint64_t offset = 0; offset < 60 * MIB; offset += 6 * MIB)
        OK(volume_write(volume, offset, 6 * MIB, zeros, false));
    free(zeros);
    uint64_t bytes = 0;
    struct value value;
    for (struct key key = {0}; tree_seek(rig->pool->store.tree, &key, KEY_LAST, &value) == 0;
         key = key_after(key))
        bytes += NODE_ENTRY_BYTES(value.length);
    close_pool(rig);
    return (double)bytes;
}

SCENARIO(data_in_order_has_at_most_a_tenth_more_metadata)
{
    double with_page_maps = metadata_bytes(rig, 0);
    CU_ASSERT(measured("times as much", with_page_maps / metadata_bytes(rig, BIT(1))) <= 1.1);
}

SCENARIO(overwriting_a_pool_that_is_four_fifths_full_costs_less_than_in_place)
{
    struct lun *lun = create_lun_that_fills(rig, 16 * MIB, 80);
    scatter(rig, lun, 2 * lun_bytes(lun) / PAGE_BYTES);
    double remapped = scatter_cost(rig, lun, 6000);
    set(rig, "remap", "off");
    CU_ASSERT(remapped < scatter_cost(rig, lun, 6000));
    check_all(rig);
}

SCENARIO(a_full_pool_takes_every_overwrite_and_every_page_that_is_freed)
{
    struct lun *lun = create_lun_that_fills(rig, 16 * MIB, 90), *rest = create_lun(rig, "rest", 32 * MIB);
    scatter(rig, lun, 3000);
    uint64_t offset = 0;
    while (try_write(rig, rest, offset, PAGE_BYTES) == 0)
        offset += 2 * PAGE_BYTES;
    settle(rig);
    CU_ASSERT(status_of(rig).used_bytes >= status_of(rig).capacity_bytes - CHUNK_BYTES);
    scatter(rig, lun, 1000);
    OK(try_write(rig, lun, 0, MIB));
    for (uint64_t i = 0; i < 100; i++)
        unmap(rig, lun, (7 * i + 20) * CHUNK_BYTES, PAGE_BYTES);
    for (uint64_t i = 0; i < 100; i++)
        OK(try_write(rig, rest, offset + 2 * i * PAGE_BYTES, PAGE_BYTES));
    check_all(rig);
}

static void check_ageing(struct rig *rig, unsigned percent)
{
    struct lun *lun = create_lun_that_fills(rig, 48 * MIB, percent);
    for (unsigned turn = 0; turn < 6; turn++) {
        OK(snapshot_create((struct volume *[]){volume_of(rig, lun)}, (const char *[]){"s"}, 1, &rig->err));
        scatter(rig, lun, lun_bytes(lun) / CHUNK_BYTES);
        OK(volume_delete(volume_find(rig->pool, "v@s"), false, &rig->err));
        settle(rig);
    }
    fill(rig, lun, 0, lun_bytes(lun));
    settle(rig);
    reset_counters(rig);
    fill(rig, lun, 0, lun_bytes(lun));
    CU_ASSERT(written_for_each(rig, lun_bytes(lun)) < 2);
    check_all(rig);
}

SCENARIO(large_writes_find_empty_bands_again_in_an_aged_pool)
{
    check_ageing(rig, 50);
}

SCENARIO(large_writes_find_empty_bands_again_in_an_aged_pool_that_is_nearly_full)
{
    check_ageing(rig, 84);
}

SCENARIO(a_copy_of_scattered_pages_stays_thin)
{
    create_pool(rig, "rdp", 8, 0);
    struct lun *lun = create_lun(rig, "v", MIB);
    scatter(rig, lun, 100);
    uint64_t used = status_of(rig).used_bytes;
    OK(volume_create(rig->pool, "copy", MIB, SECTOR_BYTES, &rig->err));
    struct lun *copy = copy_of(rig, lun, "copy");
    OK(volume_copy(volume_of(rig, lun), 0, volume_of(rig, copy), 0, MIB));
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 2 * used);
    check_all(rig);
}

SCENARIO(folding_makes_chunks_whole_and_duplicates_nothing)
{
    struct lun *lun = create_lun_in_roomy_pool(rig, 16 * MIB);
    scatter(rig, lun, 1000);
    take_snapshot(rig, lun, "s");
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    settle(rig);
    CU_ASSERT(status_of(rig).folded_bytes == 0); /* these members do not seek */
    set(rig, "fold", "on");
    settle(rig);
    CU_ASSERT_EQUAL(scattered_pages(rig, lun), 1);
    CU_ASSERT_EQUAL(status_of(rig).used_bytes, 16 * MIB + PAGE_BYTES);
    check_all(rig);
}

SCENARIO(a_few_scattered_pages_return_to_their_old_slots)
{
    struct lun *lun = create_lun_in_roomy_pool(rig, 16 * MIB);
    struct chunk_view before, after;
    OK(volume_view(volume_of(rig, lun), 5, ALL_PAGES, &before));
    OK(try_write(rig, lun, 5 * CHUNK_BYTES + PAGE_BYTES, 2 * PAGE_BYTES));
    CU_ASSERT_EQUAL(scattered_pages(rig, lun), 2);
    set(rig, "fold", "on");
    fiber_sleep(rig->sched, 60 * SECOND);
    OK(volume_view(volume_of(rig, lun), 5, ALL_PAGES, &after));
    CU_ASSERT(memcmp(before.places, after.places, sizeof before.places) == 0);
    CU_ASSERT_EQUAL(status_of(rig).folded_bytes, 2 * PAGE_BYTES);
    check_all(rig);
}

static void check_folds_by_itself(struct rig *rig, uint64_t delay, uint64_t seek_time, bool folds)
{
    struct lun *lun = create_lun_in_roomy_pool(rig, 8 * MIB);
    scatter(rig, lun, 200);
    for (unsigned i = 0; i < rig->disk_count; i++) {
        rig->disks[i]->delay = delay;
        rig->disks[i]->seek_time = seek_time;
    }
    settle(rig);
    CU_ASSERT_EQUAL(scattered_pages(rig, lun) == 0, folds);
}

SCENARIO(members_that_seek_are_folded)
{
    check_folds_by_itself(rig, 0, 8 * MILLISECOND, true);
}

SCENARIO(members_that_are_only_far_away_are_not_folded)
{
    check_folds_by_itself(rig, 8 * MILLISECOND, 0, false);
}

/* It leaves no snapshot. The volume's line has one more ancestor. */
static void roll_back_to_the_present(struct rig *rig, struct lun *lun)
{
    char saved[NAME_BYTES];
    struct volume *volume = volume_of(rig, lun);
    OK(snapshot_create(&volume, (const char *[]){"s"}, 1, &rig->err));
    OK(snapshot_rollback(snapshot_find(volume, "s"), saved, &rig->err));
    OK(volume_delete(snapshot_find(volume, saved), false, &rig->err));
    OK(volume_delete(snapshot_find(volume, "s"), false, &rig->err));
}

IN_BOTH_FORMATS(lines_that_only_rollbacks_needed_are_merged_away)
{
    struct lun *lun = create_lun_in_roomy_pool(rig, 4 * MIB);
    for (unsigned turn = 0; turn < 30; turn++) {
        scatter(rig, lun, 40);
        unmap(rig, lun, turn * CHUNK_BYTES, (turn % 3 + 1) * CHUNK_BYTES / 2);
        roll_back_to_the_present(rig, lun);
    }
    settle(rig);
    CU_ASSERT_EQUAL(rig->pool->catalogue->lines.count, 2);
    CU_ASSERT(status_of(rig).used_bytes <= volume_info(volume_of(rig, lun))->used_bytes);
    check_all(rig);
}

static void count_owners_slowly(void *argument)
{
    struct rig *rig = argument;
    lock_take(&rig->pool->sharing_lock, LOCK_EXCLUSIVE);
    fiber_sleep(rig->sched, 10 * SECOND);
    lock_release(&rig->pool->sharing_lock);
}

SCENARIO(a_merge_moves_no_owner_of_a_shared_chunk_while_those_are_counted)
{
    struct lun *source = create_lun_in_roomy_pool(rig, CHUNK_BYTES);
    OK(volume_create(rig->pool, "copy", CHUNK_BYTES, SECTOR_BYTES, &rig->err));
    struct lun *lun = copy_of(rig, source, "copy");
    roll_back_to_the_present(rig, lun);
    OK(volume_copy(volume_of(rig, source), 0, volume_of(rig, lun), 0, CHUNK_BYTES));
    group_spawn(&rig->load, count_owners_slowly, rig);
    roll_back_to_the_present(rig, lun);
    fiber_sleep(rig->sched, 5 * SECOND);
    CU_ASSERT_EQUAL(rig->pool->catalogue->lines.count, 4);
    group_wait(&rig->load);
    settle(rig);
    CU_ASSERT_EQUAL(rig->pool->catalogue->lines.count, 3);
    check_all(rig);
}

static uint64_t freed_by_deleting(struct rig *rig, struct lun *const *luns, size_t count)
{
    uint64_t before = status_of(rig).used_bytes;
    for (size_t i = 0; i < count; i++)
        delete_lun(rig, luns[i]);
    settle(rig);
    return before - status_of(rig).used_bytes;
}

static uint64_t unique_bytes(struct rig *rig, struct lun *lun, size_t index)
{
    struct volume_space *spaces;
    size_t count;
    OK(volume_space(volume_of(rig, lun), 60 * SECOND, &spaces, &count, &rig->err));
    MUST(index < count);
    uint64_t bytes = spaces[index].unique_bytes;
    free(spaces);
    return bytes;
}

static uint64_t range_bytes(struct rig *rig, struct lun *lun, struct lun *first, struct lun *last)
{
    uint64_t bytes;
    OK(snapshots_space(volume_of(rig, lun), volume_info(volume_of(rig, first))->id,
                       volume_info(volume_of(rig, last))->id, 60 * SECOND, &bytes, &rig->err));
    return bytes;
}

IN_BOTH_FORMATS(the_figures_of_space_are_what_deleting_frees)
{
    struct lun *lun = create_lun_in_roomy_pool(rig, 4 * MIB), *snapshots[6];
    for (size_t i = 0; i < COUNT_OF(snapshots); i++) {
        snapshots[i] = take_snapshot(rig, lun, (const char[]){(char)('a' + i), 0});
        scatter(rig, lun, rig->without_features ? 30 : 300);
        unmap(rig, lun, i * CHUNK_BYTES / 2, CHUNK_BYTES);
    }
    OK(snapshot_clone(volume_of(rig, snapshots[2]), "clone", &rig->err));
    struct lun *clone = copy_of(rig, snapshots[2], "clone");
    scatter(rig, clone, 100);
    uint64_t expected = range_bytes(rig, lun, snapshots[1], snapshots[3]);
    CU_ASSERT(expected > unique_bytes(rig, lun, 2) + unique_bytes(rig, lun, 3) + unique_bytes(rig, lun, 4));
    CU_ASSERT_EQUAL(freed_by_deleting(rig, snapshots + 1, 3), expected);
    expected = unique_bytes(rig, clone, 0);
    CU_ASSERT_EQUAL(freed_by_deleting(rig, &clone, 1), expected);
    expected = unique_bytes(rig, lun, 1);
    CU_ASSERT_EQUAL(freed_by_deleting(rig, snapshots, 1), expected);
    expected = range_bytes(rig, lun, snapshots[4], snapshots[5]);
    CU_ASSERT_EQUAL(freed_by_deleting(rig, snapshots + 4, 2), expected);
    expected = unique_bytes(rig, lun, 0);
    CU_ASSERT_EQUAL(freed_by_deleting(rig, &lun, 1), expected);
}

/* Since the pool was last opened. Reading the volume's whole map would take more than a hundred. */
static bool read_few_pages(struct rig *rig)
{
    bool few = measured("pages read", (double)counters(rig, UINT64_MAX).read_bytes / PAGE_BYTES) < 40;
    reopen(rig);
    settle(rig);
    reset_counters(rig);
    return few;
}

SCENARIO(a_diff_the_figures_of_space_and_a_purge_read_only_what_changed)
{
    create_pool(rig, "rdp", 8, 0);
    struct lun *lun = create_lun(rig, "v", PAGE_BYTES);
    OK(volume_resize(volume_of(rig, lun), TIB, false, &rig->err));
    for (uint64_t i = 1; i <= 12000; i++)
        OK(volume_write(volume_of(rig, lun), i * 64 * MIB, PAGE_BYTES, zero_page, false));
    struct lun *before = take_snapshot(rig, lun, "a");
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    OK(volume_unmap(volume_of(rig, lun), 6400 * MIB, PAGE_BYTES));
    struct lun *after = take_snapshot(rig, lun, "b");
    read_few_pages(rig);

    struct changed_range ranges[3];
    size_t count = COUNT_OF(ranges);
    uint64_t offset = 0;
    OK(snapshot_diff(volume_of(rig, before), volume_of(rig, after), &offset, ranges, &count, &rig->err));
    CU_ASSERT(count == 2 && offset == UINT64_MAX && ranges[0].length == PAGE_BYTES && ranges[1].unmapped);
    CU_ASSERT(read_few_pages(rig));
    CU_ASSERT_EQUAL(range_bytes(rig, lun, before, after), PAGE_BYTES);
    CU_ASSERT(read_few_pages(rig));
    CU_ASSERT_EQUAL(freed_by_deleting(rig, (struct lun *[]){before, after}, 2), PAGE_BYTES);
    CU_ASSERT(read_few_pages(rig));
    CU_ASSERT_EQUAL(unique_bytes(rig, lun, 0), 12000 * PAGE_BYTES);
    CU_ASSERT(read_few_pages(rig));
}

SCENARIO(a_scrub_does_not_report_a_lost_page_that_has_been_freed)
{
    create_pool(rig, "raid0", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    uint64_t page;
    spoil_page_of(rig, lun, PAGE_BYTES, &page);
    CU_ASSERT_EQUAL(scrub(rig).lost_bytes, PAGE_BYTES);
    unmap(rig, lun, PAGE_BYTES, PAGE_BYTES);
    fiber_sleep(rig->sched, 2 * SECOND);
    CU_ASSERT_EQUAL(scrub(rig).lost_bytes, 0);
    CU_ASSERT_EQUAL(lost_ranges(rig).length, 0);
}

SCENARIO(a_lost_page_among_those_of_other_volumes_is_listed_for_its_own_and_is_not_cleaned_away)
{
    create_pool(rig, "raid0", 2, 0);
    struct lun *other = create_lun(rig, "other", MIB), *lun = create_lun(rig, "v", MIB);
    OK(try_write(rig, other, PAGE_BYTES, PAGE_BYTES));
    OK(try_write(rig, lun, 3 * CHUNK_BYTES + 7 * PAGE_BYTES, PAGE_BYTES));
    uint64_t page;
    unsigned disk = spoil_page_of(rig, lun, 3 * CHUNK_BYTES + 7 * PAGE_BYTES, &page);
    GIVES(EIO, try_read(rig, lun, 0, MIB));
    struct lost_range range = lost_ranges(rig);
    CU_ASSERT(range.volume_id == volume_info(volume_of(rig, lun))->id);
    CU_ASSERT(range.offset == 3 * CHUNK_BYTES + 7 * PAGE_BYTES && range.length == PAGE_BYTES);
    struct sparse_band band = {.chunks = default_class(rig->pool)->layout->band_chunks};
    struct chunk_view view;
    OK(volume_view(volume_of(rig, lun), 3, ALL_PAGES, &view));
    band.address = view.places[7] - address_page(view.places[7]);
    OK(bands_clean(rig->pool, &band, 1, &(struct cleaned){0}));
    OK(volume_view(volume_of(rig, lun), 3, ALL_PAGES, &view));
    CU_ASSERT(address_lock(view.places[7]) == address_lock(band.address) && !view.lost[7] && disk < 2);
    OK(try_read(rig, other, 0, MIB));
}
