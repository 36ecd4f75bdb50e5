/* Right data or an error, whatever the members hold. */
#include "reo/pool/state.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

static bool status_names(struct rig *rig, unsigned disk)
{
    struct member_status member = member_on(rig, disk);
    return member.state != MEMBER_OK || member.checksum_errors;
}

static void check_that_only_this_is_named(struct rig *rig, unsigned culprit)
{
    for (unsigned disk = 0; disk < rig->disk_count; disk++)
        CU_ASSERT_EQUAL(status_names(rig, disk), disk == culprit);
}

SCENARIO(a_member_overwritten_by_noise_while_in_use_is_named_and_healed)
{
    create_pool(rig, "rdp", 6, 0);
    create_full_lun(rig, "v", 24 * MIB);
    sim_disk_fill_noise(rig->disks[4]);
    verify(rig);
    check_that_only_this_is_named(rig, 4);
    CU_ASSERT(rig->events[EVENT_MEMBER_ERRORS]);
    CU_ASSERT_EQUAL(scrub(rig).lost_bytes, 0);
    verify_whole(rig, 2);
}

SCENARIO(a_member_overwritten_by_noise_while_down_is_named_and_rebuilt)
{
    create_pool(rig, "raid5", 4, 0);
    create_full_lun(rig, "v", 8 * MIB);
    close_pool(rig);
    sim_disk_fill_noise(rig->disks[2]);
    open_pool(rig, 0);
    verify(rig);
    check_that_only_this_is_named(rig, 2);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[2]), true, (int)member_on(rig, 2).index, &rig->err));
    verify_whole(rig, 1);
}

SCENARIO(a_member_put_back_from_an_old_copy_is_named_and_healed)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    struct sim_disk *old = sim_disk_clone(rig->disks[3], "old");
    fill(rig, lun, 0, 4 * MIB);
    for (uint64_t offset = 4 * MIB; offset < 8 * MIB; offset += 60 * KIB)
        OK(try_write(rig, lun, offset, SECTOR_BYTES));
    close_pool(rig);
    sim_disk_restore(rig->disks[3], old);
    open_pool(rig, 0);
    check_that_only_this_is_named(rig, 3);
    verify(rig);
    verify_whole(rig, 1);
}

SCENARIO(an_old_copy_that_had_none_of_the_log_does_not_keep_the_pool_from_opening)
{
    OK(try_create_pool(rig, "mirror:2", 2, 4, 0));
    struct sim_disk *old = sim_disk_clone(rig->disks[3], "old");
    reopen(rig);
    close_pool(rig);
    open_pool(rig, BIT(3));
    struct lun *lun = create_full_lun(rig, "v", MIB);
    settle(rig);
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    cut_power(rig);
    sim_disk_restore(rig->disks[3], old);
    open_pool(rig, BIT(0));
    verify(rig);
}

SCENARIO(a_batch_misdirected_to_the_far_end_of_the_log_does_not_block_recovery)
{
    use_tiny_disks(rig);
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_lun(rig, "v", MIB);
    struct pool_format geometry = {.log_bytes = rig->log_bytes};
    uint64_t first = log_offset(&geometry) / PAGE_BYTES, last = first + rig->log_bytes / PAGE_BYTES - 1,
             newest = first;
    OK(try_write(rig, lun, 0, PAGE_BYTES)); /* destaging it will need room in the log */
    create_lun(rig, "one-page-batch", MIB);
    cut_power(rig);
    for (uint64_t page = first; page < last; page++)
        newest = memcmp(sim_disk_peek(rig->disks[1], page), "REOG", 4) == 0 ? page : newest;
    sim_disk_poke(rig->disks[1], last, sim_disk_peek(rig->disks[1], newest));
    open_pool(rig, 0);
    for (uint64_t offset = 0; offset < MIB; offset += 8 * PAGE_BYTES)
        OK(try_write(rig, lun, offset, 4 * PAGE_BYTES));
    verify_whole(rig, 1);
}

SCENARIO(a_pool_on_dirty_disks_reads_zeros_and_is_redundant_at_once)
{
    for (unsigned i = 0; i < 6; i++)
        sim_disk_fill_noise(add_disk(rig));
    create_pool(rig, "rdp", 6, 0);
    struct lun *lun = create_lun(rig, "v", 2 * MIB);
    for (uint64_t offset = SECTOR_BYTES; offset < 2 * MIB; offset += 100 * KIB)
        OK(try_write(rig, lun, offset, SECTOR_BYTES));
    for (int destaged = 0; destaged < 2; destaged++) {
        cut_power(rig);
        for (uint64_t absent = 0; absent < BIT(6); absent++) {
            if (bit_count(absent) != 2)
                continue;
            OK(try_open_pool(rig, absent, (struct pool_open_options){.read_only = true}));
            verify(rig);
            close_pool(rig);
        }
        open_pool(rig, 0);
        settle(rig);
    }
}

SCENARIO(a_bad_page_is_healed_by_the_read_that_meets_it)
{
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 3 * MIB);
    uint64_t page;
    unsigned disk = spoil_page_of(rig, lun, MIB, &page);
    OK(try_read(rig, lun, MIB, PAGE_BYTES));
    settle(rig);
    CU_ASSERT(sim_disk_peek(rig->disks[disk], page) != NULL);
    CU_ASSERT_EQUAL(status_of(rig).healed_pages, 1);
    CU_ASSERT_EQUAL(member_on(rig, disk).read_errors > 0, true);
    verify_whole(rig, 1);
}

SCENARIO(beyond_redundancy_only_the_lost_block_fails_until_it_is_written)
{
    create_pool(rig, "raid0", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 3 * MIB);
    uint64_t page, bad = 0, lost = MIB + 3 * PAGE_BYTES;
    spoil_page_of(rig, lun, lost, &page);
    uint8_t bytes[8 * PAGE_BYTES];
    GIVES(EIO, volume_read(volume_of(rig, lun), MIB, sizeof bytes, bytes, &bad));
    CU_ASSERT_EQUAL(bad, lost);
    OK(try_read(rig, lun, 0, lost));
    OK(try_read(rig, lun, lost + PAGE_BYTES, 3 * MIB - lost - PAGE_BYTES));
    struct job_status job = scrub(rig);
    CU_ASSERT(job.lost_bytes == PAGE_BYTES && job.repaired_bytes == 0);
    struct lost_range range = lost_ranges(rig);
    CU_ASSERT(range.volume_id == volume_info(volume_of(rig, lun))->id && range.offset == lost &&
              range.length == PAGE_BYTES);
    CU_ASSERT(rig->events[EVENT_DATA_LOST]);

    OK(try_write(rig, lun, lost, PAGE_BYTES));
    settle(rig);
    CU_ASSERT(!lost_ranges(rig).length && !status_of(rig).lost_bytes);
    verify_whole(rig, 0);
}

SCENARIO(a_scrub_heals_every_page_of_a_member_metadata_and_parity_included)
{
    create_pool(rig, "raid5", 4, 0);
    create_full_lun(rig, "v", 8 * MIB);
    for (size_t i = 0; i < sim_disk_page_count(rig->disks[3]); i++)
        (i % 2 ? sim_disk_flip_bit : sim_disk_spoil)(rig->disks[3], sim_disk_page_number(rig->disks[3], i));
    CU_ASSERT_EQUAL(scrub(rig).lost_bytes, 0);
    CU_ASSERT(status_of(rig).healed_pages >= 2 * MIB / PAGE_BYTES);
    verify_whole(rig, 1);
}

SCENARIO(a_scrub_is_throttled_and_resumes_after_a_crash)
{
    create_pool(rig, "raid5", 4, 0);
    create_full_lun(rig, "v", 48 * MIB);
    set(rig, "scrub-max", "1M");
    uint64_t job, start = sched_now(rig->sched);
    OK(pool_scrub(rig->pool, &job, &rig->err));
    wait_for_progress(rig, JOB_SCRUB, 50);
    CU_ASSERT(sched_now(rig->sched) - start > 15 * SECOND);
    cut_power(rig);
    open_pool(rig, 0);
    reset_counters(rig);
    settle(rig);
    CU_ASSERT_EQUAL(job_of(rig, JOB_SCRUB).state, JOB_DONE);
    uint64_t log_areas = rig->disk_count * rig->pool->store.format->log_bytes; /* they come last */
    double share =
        measured("share read again", (double)(counters(rig, ~0).read_bytes - log_areas) / (64 * MIB));
    CU_ASSERT(share > 0.25 && share < 0.75);
}

SCENARIO(a_scrub_starts_by_itself_when_it_is_due)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    set(rig, "scrub-every", "1h");
    fiber_sleep(rig->sched, 3000 * SECOND);
    CU_ASSERT_EQUAL(rig->events[EVENT_JOB_STARTED], 0);
    fiber_sleep(rig->sched, 1000 * SECOND);
    CU_ASSERT_EQUAL(job_of(rig, JOB_SCRUB).state, JOB_DONE);
}

SCENARIO(a_released_pool_opens_under_other_names_with_nothing_remembered)
{
    create_pool(rig, "rdp", 5, 0);
    take_snapshot(rig, create_full_lun(rig, "v", MIB), "s");
    OK(pool_close(rig->pool, POOL_RELEASE, &rig->err));
    for (unsigned i = 0; i < rig->disk_count; i++)
        snprintf(rig->disks[i]->name, sizeof rig->disks[i]->name, "elsewhere%u", (i + 2) % 5);
    struct member *member = sim_disk_open(rig->disks[1]);
    struct member_identity identity;
    OK(member_identify(rig->sched, member, &identity, &rig->err));
    member_close(member);
    CU_ASSERT(identity.released && identity.member_count == 5 && !strcmp(identity.pool_name, "vault"));
    rig->generation = 0;
    open_pool(rig, 0);
    verify_whole(rig, 2);
}

struct counter {
    struct rig *rig;
    struct volume *volume;
};

static bool increment(void *argument, uint8_t *bytes)
{
    (void)argument;
    bytes[0]++;
    return true;
}

static void count_to_twenty(void *argument)
{
    struct counter *counter = argument;
    struct rig *rig = counter->rig;
    for (int i = 0; i < 20; i++)
        OK(volume_update(counter->volume, SECTOR_BYTES, SECTOR_BYTES, increment, NULL, false));
}

SCENARIO(concurrent_updates_lose_nothing)
{
    create_pool(rig, "rdp", 4, 0);
    OK(volume_create(rig->pool, "v", MIB, SECTOR_BYTES, &rig->err));
    struct counter counter = {rig, volume_find(rig->pool, "v")};
    struct group group;
    group_init(&group, rig->sched);
    for (int i = 0; i < 8; i++)
        group_spawn(&group, count_to_twenty, &counter);
    group_wait(&group);
    uint8_t bytes[SECTOR_BYTES];
    OK(volume_read(counter.volume, SECTOR_BYTES, sizeof bytes, bytes, NULL));
    CU_ASSERT_EQUAL(bytes[0], 160);
}
