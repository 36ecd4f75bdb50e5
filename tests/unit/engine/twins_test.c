/* Pages with equal CRCs never pass for each other. */
#include "tests/unit/engine/twins.h"

#include "reo/pool/state.h"

TEST(twins_share_their_crc_and_not_their_keyed_sum)
{
    uint8_t pages[2][PAGE_BYTES];
    struct checksum_key keys[2];
    for (int i = 0; i < 2; i++) {
        twin_make(i, pages[i]);
        checksum_key_derive(&keys[i], (uint64_t)i);
    }
    CU_ASSERT_EQUAL(page_crc(pages[0]), page_crc(pages[1]));
    CU_ASSERT_NOT_EQUAL(page_sum(&keys[0], pages[0]), page_sum(&keys[0], pages[1]));
    CU_ASSERT_NOT_EQUAL(page_sum(&keys[0], pages[0]), page_sum(&keys[1], pages[0]));
}

SCENARIO(a_lost_write_is_healed_by_a_read_and_never_reaches_parity)
{
    struct spot spot = pool_with_a_lost_write(rig, "raid5", 4, 5);
    twin_write(rig, "v", 5 + CHUNK_PAGES, 5 + CHUNK_PAGES); /* in the same row */
    settle(rig);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
    CU_ASSERT_EQUAL(twin_number(sim_disk_peek(spot.disk, spot.page)), 5);
    verify_whole(rig, 1);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}

IN_BOTH_FORMATS(a_scrub_finds_a_lost_write_where_there_is_further_parity)
{
    static const struct {
        const char *name;
        unsigned width;
    } codes[] = {{"mirror:3", 3}, {"rdp", 6}, {"xcode", 5}, {"weaver3", 8}, {"cauchy:3+2", 5}};
    for (size_t i = 0; i < COUNT_OF(codes); i++) {
        struct spot spot = pool_with_a_lost_write(rig, codes[i].name, codes[i].width, 5);
        twin_read(rig, "v", 5); /* in format 1, this leaves the old page in the cache */
        CU_ASSERT_EQUAL(scrub(rig).lost_bytes, 0);
        CU_ASSERT_EQUAL(twin_number(sim_disk_peek(spot.disk, spot.page)), 5);
        CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
        for (unsigned disk = 0; disk < rig->disk_count; disk++)
            CU_ASSERT_EQUAL(member_on(rig, disk).checksum_errors > 0, disk == spot.number);
        close_pool(rig);
    }
}

static void check_that_only_the_row_fails(struct rig *rig, unsigned pages)
{
    unsigned unreadable = 0;
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, &unreadable), 0);
    CU_ASSERT_EQUAL(unreadable, pages);
    CU_ASSERT_EQUAL(lost_ranges(rig).length, pages * PAGE_BYTES);
}

SCENARIO(in_format_1_a_scrub_lists_the_pages_that_single_parity_cannot_tell_apart)
{
    rig->without_features = UINT64_MAX;
    pool_with_a_lost_write(rig, "raid5", 4, 5);
    uint8_t parity[PAGE_BYTES];
    struct spot spot = spot_of(rig, "v", 5, true);
    memcpy(parity, sim_disk_peek(spot.disk, spot.page), PAGE_BYTES);
    for (int i = 0; i < 2; i++) {
        CU_ASSERT_EQUAL(scrub(rig).lost_bytes, 3 * PAGE_BYTES);
        check_that_only_the_row_fails(rig, 3);
        CU_ASSERT(!memcmp(parity, sim_disk_peek(spot.disk, spot.page), PAGE_BYTES));
        reopen(rig);
    }
    pull(rig, 0);
    check_that_only_the_row_fails(rig, 3);
    insert(rig, 0);
    for (unsigned left = 3; left-- > 0;) {
        int page = 5 + (int)(left * CHUNK_PAGES);
        twin_write(rig, "v", (uint64_t)page, page);
        scrub(rig);
        reopen(rig);
        check_that_only_the_row_fails(rig, left);
    }
    verify_whole(rig, 1);
}

SCENARIO(in_format_1_a_member_that_was_only_late_is_not_blamed_for_the_lost_write_of_another)
{
    rig->without_features = UINT64_MAX;
    pool_with_a_lost_write(rig, "raid5", 4, 5);
    unsigned late = spot_of(rig, "v", 5 + CHUNK_PAGES, false).number;
    close_pool(rig);
    OK(try_open_pool(rig, BIT(late), (struct pool_open_options){0}));
    insert(rig, late);
    settle(rig);
    check_that_only_the_row_fails(rig, 3);
    CU_ASSERT_EQUAL(disks_with(rig->pool->store.members, MEMBER_BLAMELESS), 0);
}

IN_BOTH_FORMATS(a_member_from_an_old_image_fails_its_check)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, OLD);
    struct sim_disk *image = sim_disk_clone(rig->disks[1], "image");
    for (int page = 0; page < PAGES; page++)
        twin_write(rig, "v", (uint64_t)page, page);
    close_pool(rig);
    sim_disk_restore(rig->disks[1], image);
    open_pool(rig, 0);
    lock_take(&rig->pool->members_lock, LOCK_EXCLUSIVE); /* the check has not come yet */
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
    lock_release(&rig->pool->members_lock);
    verify_whole(rig, 1);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}

IN_BOTH_FORMATS(a_stale_half_of_a_mirror_is_not_trusted_when_it_returns_first)
{
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, OLD);
    pull(rig, 0);
    twin_write(rig, "v", 0, 1);
    reopen(rig);
    OK(member_pull(rig->pool, 1, true, &rig->err));
    insert(rig, 0);
    fiber_sleep(rig->sched, 5 * SECOND);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), TWIN_UNREADABLE);
    insert(rig, 1);
    verify_whole(rig, 1);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 1);
}

static void stop_and_cut_power(void *argument)
{
    struct rig *rig = argument;
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power(rig->disks[i]);
}

/* The power fails at some write or sync soon, or else after a while. */
static void arm_cut(struct rig *rig, uint64_t most_ios)
{
    sim_strike_after(rig->sim, sim_below(rig->sim, most_ios), stop_and_cut_power, rig);
}

static void recover_from_cut(struct rig *rig, uint64_t absent)
{
    for (int i = 0; i < 30 && !status_of(rig).stopped; i++)
        fiber_sleep(rig->sched, SECOND / 10);
    sim_strike_after(rig->sim, 0, NULL, NULL);
    cut_power(rig);
    open_pool(rig, absent);
}

#define CUT_PAGES 48

/* Every log batch and image slot has held twins before. A twin is one sector, so it is old or new. */
static void cut_writes(struct rig *rig, const char *code, unsigned width, bool with_absence)
{
    int held[CUT_PAGES], next = CUT_PAGES, wrong = 0;
    use_tiny_disks(rig);
    create_pool(rig, code, width, 0);
    twins_create(rig, "v", CUT_PAGES, 0);
    for (int page = 0; page < CUT_PAGES; page++)
        held[page] = page;
    for (int cut = 0; cut < 600; cut++) {
        uint64_t page = 0, absent = with_absence ? BIT(sim_below(rig->sim, width)) : 0;
        int status = 0;
        for (int left = 4; left-- > 0;) {
            page = sim_below(rig->sim, CUT_PAGES);
            if (!left)
                arm_cut(rig, 6 * width);
            if (!(status = twin_try_write(rig, "v", page, ++next)))
                held[page] = next;
            if (left)
                OK(checkpoint_wait(&rig->pool->store));
        }
        recover_from_cut(rig, absent);
        held[page] = status && twin_read(rig, "v", page) == next ? next : held[page];
        BITS_EACH (disk, absent) { /* the row goes on without it */
            page = (page + CHUNK_PAGES) % CUT_PAGES;
            twin_write(rig, "v", page, held[page] = ++next);
            settle(rig);
            insert(rig, (unsigned)disk);
            settle(rig);
        }
        for (page = 0; page < CUT_PAGES; page++)
            wrong += twin_read(rig, "v", page) != held[page];
    }
    CU_ASSERT_EQUAL(wrong, 0);
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(a_power_cut_never_puts_one_page_in_the_place_of_another)
{
    cut_writes(rig, "mirror", 2, false);
}

IN_BOTH_FORMATS(a_member_that_misses_the_recovery_from_a_power_cut_catches_up)
{
    cut_writes(rig, "raid5", 4, true);
}

/* Makes the directory look as the first release wrote it. */
static void strip_sums(struct sim_disk *disk, uint64_t page)
{
    uint8_t bytes[PAGE_BYTES];
    memcpy(bytes, sim_disk_peek(disk, page), PAGE_BYTES);
    memset(bytes + 3000, 0, PAGE_BYTES - 3000);
    put_uint(&(struct encoder){.bytes = bytes + PAGE_BYTES - 4, .size = 4}, crc32c(bytes, PAGE_BYTES - 4), 4);
    sim_disk_poke(disk, page, bytes);
}

static void recover_from_a_first_release_directory(struct rig *rig, uint64_t absent)
{
    rig->without_features = UINT64_MAX;
    rig->disk_count = 0;
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, OLD);
    twin_write(rig, "v", 0, 1);
    OK(checkpoint_wait(&rig->pool->store));
    cut_power(rig);
    uint8_t later[PAGE_BYTES];
    uint64_t directory = IMAGES_OFFSET / PAGE_BYTES;
    twin_make(2, later);
    for (unsigned disk = 0; disk < 2; disk++) {
        MUST(twin_number(sim_disk_peek(rig->disks[disk], directory + 1)) == 1);
        strip_sums(rig->disks[disk], directory);
        sim_disk_poke(rig->disks[disk], directory + 1, later);
    }
    open_pool(rig, absent);
    CU_ASSERT(!memcmp(sim_disk_peek(rig->disks[0], directory), zero_page, PAGE_BYTES));
    BITS_EACH (disk, absent)
        insert(rig, (unsigned)disk);
    verify_whole(rig, 1);
    CU_ASSERT_EQUAL(twin_read(rig, "v", 0), 1);
    close_pool(rig);
}

SCENARIO(a_directory_of_the_first_release_does_not_vouch_for_a_later_image)
{
    recover_from_a_first_release_directory(rig, 0);
    recover_from_a_first_release_directory(rig, BIT(1));
}

/* Half of a row is three pages with a twin's CRC, so their parity has the CRC of the twin that the rebuild
 * puts over it.
 */
IN_BOTH_FORMATS(partial_parity_that_a_rebuild_has_overwritten_is_not_read)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 6, 1);
    twins_create(rig, "v", 5 * PAGES, 0);
    set(rig, "spp", "half");
    settle(rig);
    pull(rig, 2);
    uint64_t job;
    set(rig, "rebuild-max", "256K");
    OK(spare_take(rig->pool, 2, 6, false, &job, &rig->err));
    for (int cut = 0; cut < 40 && status_of(rig).state != POOL_HEALTHY; cut++) {
        arm_cut(rig, 12);
        recover_from_cut(rig, BIT(2));
    }
    settle(rig);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
    set(rig, "spp", "off");
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(a_write_that_a_member_missed_unmarked_is_found_after_its_row_has_gone_on)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    twin_write(rig, "v", 5, OLD);
    settle(rig);
    struct spot spot = spot_of(rig, "v", 5, false);
    uint8_t before[PAGE_BYTES];
    memcpy(before, sim_disk_peek(spot.disk, spot.page), PAGE_BYTES);
    twin_write(rig, "v", 5, 5);
    reopen(rig);
    pull(rig, spot.number);
    sim_disk_poke(spot.disk, spot.page, before); /* as if the power had failed once it had the image */
    twin_write(rig, "v", 5 + CHUNK_PAGES, 5 + CHUNK_PAGES);
    settle(rig);
    insert(rig, spot.number);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
    verify_whole(rig, 1);
}

static void sever_disks(void *argument)
{
    struct rig *rig = argument;
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_sever(rig->disks[i], ENODEV);
}

/* The pages that they missed are marked stale, and only the parity among them has the absent member's page.
 */
IN_BOTH_FORMATS(members_that_all_drop_out_during_a_degraded_write_lose_nothing)
{
    use_tiny_disks(rig);
    for (uint64_t ios = 0; ios < 16; ios++) {
        rig->disk_count = 0;
        create_pool(rig, "raid5", 3, 0);
        twins_create(rig, "v", 2 * CHUNK_PAGES, 0);
        unsigned absent = spot_of(rig, "v", CHUNK_PAGES, false).number;
        pull(rig, absent);
        settle(rig);
        rig->pool->cache.destage_below = 0;
        twin_write(rig, "v", 0, 0);
        sim_strike_after(rig->sim, ios, sever_disks, rig);
        fiber_sleep(rig->sched, 10 * SECOND);
        sim_strike_after(rig->sim, 0, NULL, NULL);
        BITS_EACH (disk, 7 & ~BIT(absent) & ~disks_live(rig->pool->store.members))
            insert(rig, (unsigned)disk);
        settle(rig);
        CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
        close_pool(rig);
    }
}

static void make_partial_parity(struct rig *rig, const char *share)
{
    set(rig, "spp", share);
    settle(rig);
    OK(checkpoint_wait(&rig->pool->store));
}

IN_BOTH_FORMATS(an_image_of_an_earlier_partial_parity_is_not_redone_over_the_present_one)
{
    uint8_t page[PAGE_BYTES];
    create_pool(rig, "raid5", 6, 2);
    OK(volume_create(rig->pool, "v", 4 * CHUNK_BYTES, SECTOR_BYTES, &rig->err));
    for (int round = 0; round < 2; round++) {
        for (int chunk = 0; chunk < 4; chunk++) {
            twin_of_zeros(4 * round + chunk, page);
            OK(volume_write(volume_find(rig->pool, "v"), (uint64_t)chunk * CHUNK_BYTES, PAGE_BYTES, page,
                            true));
        }
        settle(rig);
        make_partial_parity(rig, round ? "third" : "half");
    }
    cut_power(rig);
    open_pool(rig, 0);
    CU_ASSERT_EQUAL(scrub(rig).repaired_bytes, 0);
}

SCENARIO(a_pool_closes_only_after_a_destage_whose_page_was_unmapped)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    struct spot parity = spot_of(rig, "v", 0, true), neighbour = spot_of(rig, "v", CHUNK_PAGES, false);
    parity.disk->slow_pages = (struct sim_pages){parity.page, parity.page + 1};
    parity.disk->write_delay = SECOND;
    twin_write(rig, "v", 0, OLD);
    while (!sim_disk_writing(parity.disk, parity.disk->slow_pages))
        fiber_sleep(rig->sched, MILLISECOND);
    OK(volume_unmap(volume_find(rig->pool, "v"), 0, CHUNK_BYTES));
    close_pool(rig);
    sim_disk_cut_power_losing(parity.disk, parity.disk->slow_pages);
    open_pool(rig, BIT(neighbour.number));
    CU_ASSERT_EQUAL(twin_read(rig, "v", CHUNK_PAGES), CHUNK_PAGES);
}
