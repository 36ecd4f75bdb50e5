/* What speaks against a page is not forgotten, even where its CRC holds. */
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/twins.h"

#include "reo/pool/state.h"

static void write_all(struct rig *rig, int pages)
{
    for (int page = 0; page < pages; page++)
        twin_write(rig, "v", (uint64_t)page, page);
}

IN_BOTH_FORMATS(a_stale_page_that_cannot_be_caught_up_is_lost)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", 1, OLD);
    struct spot data = spot_of(rig, "v", 0, false), parity = spot_of(rig, "v", 0, true);
    pull(rig, data.number);
    write_all(rig, 1);
    reopen(rig);
    sim_disk_spoil(parity.disk, parity.page);
    insert(rig, data.number);
    scrub(rig);
    reopen(rig);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), TWIN_UNREADABLE);
    CU_ASSERT_EQUAL(lost_ranges(rig).length, PAGE_BYTES);
}

SCENARIO(in_format_1_a_lost_page_is_not_found_in_what_a_new_member_held)
{
    rig->without_features = UINT64_MAX;
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, 1);
    struct spot data = spot_of(rig, "v", 0, false), parity = spot_of(rig, "v", 0, true);
    reopen(rig);
    sim_disk_spoil(data.disk, data.page);
    sim_disk_spoil(parity.disk, parity.page);
    scrub(rig);
    uint8_t foreign[PAGE_BYTES];
    uint64_t job;
    struct sim_disk *disk = add_disk(rig);
    twin_make(OLD, foreign);
    for (uint32_t slab = 0; slab < 4; slab++)
        sim_disk_poke(disk, slab_offset(rig->pool->store.format, slab) / PAGE_BYTES, foreign);
    OK(member_replace(rig->pool, data.number, sim_disk_open(disk), false, &job, &rig->err));
    settle(rig);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), TWIN_UNREADABLE);
}

static void go_back_to_an_image(struct rig *rig, unsigned disk, int pages)
{
    struct sim_disk *image = sim_disk_clone(rig->disks[disk], "image");
    write_all(rig, pages);
    reopen(rig);
    close_pool(rig);
    sim_disk_restore(rig->disks[disk], image);
    open_pool(rig, 0);
}

IN_BOTH_FORMATS(an_old_image_is_not_trusted_while_the_member_that_could_check_it_is_away)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, OLD);
    go_back_to_an_image(rig, 1, PAGES);
    OK(member_pull(rig->pool, 2, true, &rig->err));
    fiber_sleep(rig->sched, 20 * SECOND);
    unsigned unreadable = 0;
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, &unreadable), 0);
    insert(rig, 2);
    verify_whole(rig, 1);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}

IN_BOTH_FORMATS(partial_parity_from_an_old_image_is_not_used)
{
    create_pool(rig, "raid5", 6, 1);
    twins_create(rig, "v", PAGES, OLD);
    set(rig, "spp", "half");
    settle(rig);
    go_back_to_an_image(rig, 6, PAGES);
    settle(rig);
    close_pool(rig);
    for (unsigned disk = 0; disk < 6; disk++) {
        OK(try_open_pool(rig, BIT(disk), (struct pool_open_options){.read_only = true}));
        CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
        close_pool(rig);
    }
    open_pool(rig, 0);
    scrub(rig);
    CU_ASSERT(!rig->pool->exec.segments.all.at[0]->marked);
}

SCENARIO(in_format_1_a_member_that_returns_settles_a_dispute)
{
    rig->without_features = UINT64_MAX;
    unsigned away = (pool_with_a_lost_write(rig, "rdp", 6, 0).number + 1) % 6;
    pull(rig, away);
    CU_ASSERT(scrub(rig).lost_bytes > 0);
    insert(rig, away);
    settle(rig);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
    CU_ASSERT_EQUAL(lost_ranges(rig).length, 0);
}

/* The first release clears the marks of pages that it writes, and keeps the one on the parity. */
SCENARIO(in_format_1_a_dispute_over_no_page_leaves_the_parity_usable)
{
    rig->without_features = UINT64_MAX;
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    struct exec *exec = &rig->pool->exec;
    struct row *row = row_create(exec, exec->segments.all.at[0], 0);
    OK(row_read_record(exec, row));
    row->disputed = true;
    struct txn *txn = txn_begin(exec->store);
    row_put_record(txn, exec, row, false);
    txn_commit(txn);
    row_free(exec, row);
    unsigned disk = spot_of(rig, "v", 0, false).number;
    close_pool(rig);
    open_pool(rig, BIT(disk));
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}

/* Its images have older twins of the page, and no parity is left to check that with. */
IN_BOTH_FORMATS(a_degraded_pool_serves_again_after_another_member_was_out_for_a_moment)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    unsigned home = spot_of(rig, "v", 0, false).number;
    pull(rig, spot_of(rig, "v", CHUNK_PAGES, false).number);
    for (int left = 3; left >= 0; left--) {
        twin_write(rig, "v", 0, left);
        settle(rig);
    }
    OK(member_pull(rig->pool, home, true, &rig->err));
    insert(rig, home);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).state, POOL_DEGRADED);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}

IN_BOTH_FORMATS(an_absent_spare_does_not_keep_suspect_members_from_being_read)
{
    create_pool(rig, "raid5", 6, 1);
    twins_create(rig, "v", PAGES, 0);
    set(rig, "spp", "half");
    reopen(rig);
    settle(rig);
    pull(rig, 6);
    lock_take(&rig->pool->members_lock, LOCK_EXCLUSIVE); /* their check has not come yet */
    disk_suspect(rig->pool->store.members, 0);
    disk_suspect(rig->pool->store.members, 1);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
    lock_release(&rig->pool->members_lock);
}

IN_BOTH_FORMATS(data_can_be_copied_out_of_a_suspect_member_by_force)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    settle(rig);
    lock_take(&rig->pool->members_lock, LOCK_EXCLUSIVE);
    disk_suspect(rig->pool->store.members, 0);
    OK(labels_settle(rig->pool->store.members));
    lock_release(&rig->pool->members_lock);
    cut_power(rig);
    OK(try_open_pool(rig, BIT(1), (struct pool_open_options){.force = true, .read_only = true}));
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}

IN_BOTH_FORMATS(a_lost_page_that_has_the_crc_of_zeros_is_not_read_as_zeros)
{
    uint8_t page[PAGE_BYTES];
    twin_of_zeros(1, page);
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    OK(volume_write(volume_find(rig->pool, "v"), 0, PAGE_BYTES, page, true));
    reopen(rig);
    for (unsigned parity = 0; parity < 2; parity++) {
        struct spot spot = spot_of(rig, "v", 0, parity);
        sim_disk_spoil(spot.disk, spot.page);
    }
    twin_write(rig, "v", CHUNK_PAGES, CHUNK_PAGES); /* the new parity leaves the page out */
    reopen(rig);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), TWIN_UNREADABLE);
}

IN_BOTH_FORMATS(a_scrub_mends_an_image_directory_that_would_put_its_member_in_doubt)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    sim_disk_spoil(rig->disks[0], IMAGES_OFFSET / PAGE_BYTES);
    scrub(rig);
    CU_ASSERT_EQUAL(member_on(rig, 0).read_errors, 1);
    cut_power(rig);
    open_pool(rig, BIT(1));
    CU_ASSERT_EQUAL(status_of(rig).state, POOL_DEGRADED);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}

IN_BOTH_FORMATS(a_member_that_is_back_is_not_believed_before_its_images_are_redone)
{
    struct spot spot = pool_with_a_lost_write(rig, "raid5", 4, 0);
    rig->pool->store.members->redoing = BIT(spot.number);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 0);
    rig->pool->store.members->redoing = 0;
}
