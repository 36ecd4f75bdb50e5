/* A row or a batch in doubt stays so, whatever happens to the pool meanwhile. */
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/twins.h"

#include "reo/pool/state.h"

static void begin_upgrade(struct rig *rig)
{
    uint64_t job;
    OK(pool_upgrade(rig->pool, &job, &rig->err));
}

static void begin_migration(struct rig *rig, const char *name, unsigned width, unsigned added)
{
    struct code *code = builtin(rig, name, width);
    struct member *member = added ? new_member(rig) : NULL;
    struct migration_spec spec = {.code = code, .add = &member, .add_count = added, .force = true};
    uint64_t job;
    OK(pool_migrate(rig->pool, &spec, &(struct layout_preview){0}, &job, &rig->err));
    code_free(code);
}

static void snapshot(struct rig *rig, const char *name)
{
    struct volume *volume = volume_find(rig->pool, "v");
    OK(snapshot_create(&volume, &name, 1, &rig->err));
}

static void check(struct rig *rig, const char *volume, unsigned lost)
{
    unsigned unreadable = 0, wrong = twins_wrong(rig, volume, 0, &unreadable);
    if (wrong || unreadable != lost) {
        measured("wrong", wrong);
        measured("unreadable", unreadable);
        measured("listed", (double)lost_ranges(rig).length / PAGE_BYTES);
    }
    CU_ASSERT_EQUAL(wrong, 0);
    CU_ASSERT_EQUAL(unreadable, lost);
}

static void scrub_a_dispute_degraded(struct rig *rig, const char *code, unsigned width, unsigned candidates)
{
    rig->without_features = UINT64_MAX;
    struct spot spot = pool_with_a_lost_write(rig, code, width, 5);
    scrub(rig);
    check(rig, "v", candidates);
    unsigned away = width == 2 ? !spot.number : spot_of(rig, "v", 5 + CHUNK_PAGES, false).number;
    pull(rig, away);
    scrub(rig);
    insert(rig, away);
    settle(rig);
    begin_upgrade(rig);
    settle(rig);
    check(rig, "v", candidates);
}

SCENARIO(a_dispute_is_not_settled_against_a_member_that_was_only_away)
{
    scrub_a_dispute_degraded(rig, "raid5", 4, 3);
}

SCENARIO(a_dispute_is_not_settled_against_the_good_half_of_a_mirror)
{
    scrub_a_dispute_degraded(rig, "mirror", 2, 1);
}

SCENARIO(a_dispute_is_not_settled_against_a_member_whose_faults_came_later)
{
    rig->without_features = UINT64_MAX;
    pool_with_a_lost_write(rig, "raid5", 4, 5);
    scrub(rig);
    check(rig, "v", 3);
    unsigned other = spot_of(rig, "v", 5 + CHUNK_PAGES, false).number;
    close_pool(rig);
    sim_disk_spoil(rig->disks[other], IMAGES_OFFSET / PAGE_BYTES);
    open_pool(rig, 0);
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    check(rig, "v", 3);
}

/* The member's two image slots hold two versions of a page of the next row, which casts doubt on its return.
 */
static void pull_and_insert_after_rewrites(struct rig *rig)
{
    int page = 6 + CHUNK_PAGES;
    twin_write(rig, "v", (uint64_t)page, OLD);
    settle(rig);
    twin_write(rig, "v", (uint64_t)page, page);
    settle(rig);
    unsigned away = spot_of(rig, "v", (uint64_t)page, false).number;
    pull(rig, away);
    insert(rig, away);
    settle(rig);
    scrub(rig);
    check(rig, "v", 3);
}

SCENARIO(a_dispute_outlasts_a_pull_and_an_insert)
{
    rig->without_features = UINT64_MAX;
    pool_with_a_lost_write(rig, "raid5", 4, 5);
    scrub(rig);
    pull_and_insert_after_rewrites(rig);
}

SCENARIO(doubt_about_one_row_does_not_put_the_blame_for_another_on_its_member)
{
    rig->without_features = UINT64_MAX;
    pool_with_a_lost_write(rig, "raid5", 4, 5);
    pull_and_insert_after_rewrites(rig);
}

static void pool_with_a_late_lost_write(struct rig *rig)
{
    rig->without_features = UINT64_MAX;
    create_pool(rig, "rdp", 5, 0);
    twins_create(rig, "v", 960, 0);
    twin_write(rig, "v", 900, OLD);
    settle(rig);
    twin_lose_write(rig, "v", 900, 900);
}

SCENARIO(a_migration_waits_for_an_upgrade_that_waits_for_a_member)
{
    pool_with_a_late_lost_write(rig);
    unsigned away = (spot_of(rig, "v", 900, false).number + 1) % 5;
    set(rig, "scrub-max", "1M");
    begin_upgrade(rig);
    begin_migration(rig, "xcode", 5, 0);
    pull(rig, away);
    fiber_sleep(rig->sched, 10 * SECOND);
    insert(rig, away);
    settle(rig);
    check(rig, "v", 0);
}

SCENARIO(a_copy_after_a_snapshot_does_not_take_an_unaudited_page_past_the_upgrade)
{
    pool_with_a_late_lost_write(rig);
    snapshot(rig, "s");
    set(rig, "scrub-max", "1M");
    begin_upgrade(rig);
    twin_write(rig, "v", 901, 901);
    settle(rig);
    check(rig, "v@s", 0);
    check(rig, "v", 0);
}

/* The parity's member has only the image of an update, and the log no longer has the page. */
static struct spot cut_an_unmapped_destage(struct rig *rig)
{
    create_pool(rig, "raid5", 4, 0);
    twins_create(rig, "v", PAGES, 0);
    struct spot parity = spot_of(rig, "v", 0, true);
    parity.disk->slow_pages = (struct sim_pages){parity.page, parity.page + 1};
    parity.disk->write_delay = SECOND;
    twin_write(rig, "v", 0, OLD);
    while (!sim_disk_writing(parity.disk, parity.disk->slow_pages))
        fiber_sleep(rig->sched, MILLISECOND);
    OK(volume_unmap(volume_find(rig->pool, "v"), 0, CHUNK_BYTES));
    OK(checkpoint_wait(&rig->pool->store));
    MUST(sim_disk_writing(parity.disk, parity.disk->slow_pages));
    pool_stop(rig->pool);
    sim_disk_cut_power_losing(parity.disk, parity.disk->slow_pages);
    parity.disk->write_delay = 0;
    cut_power(rig);
    return parity;
}

static void insert_the_slow_disk(void *argument)
{
    struct rig *rig = argument;
    for (unsigned i = 0; i < rig->disk_count; i++) {
        if (rig->disks[i]->delay)
            insert(rig, i);
    }
}

IN_BOTH_FORMATS(a_read_only_pool_does_not_believe_a_member_before_it_has_read_its_images)
{
    struct spot parity = cut_an_unmapped_destage(rig);
    OK(try_open_pool(rig, BIT(parity.number), (struct pool_open_options){.read_only = true}));
    struct spot neighbour = spot_of(rig, "v", CHUNK_PAGES, false);
    sim_disk_spoil(neighbour.disk, neighbour.page);
    parity.disk->delay = 10 * MILLISECOND;
    group_spawn(&rig->load, insert_the_slow_disk, rig);
    while (!disk_is_live(rig->pool->store.members, parity.number))
        fiber_sleep(rig->sched, MILLISECOND);
    CU_ASSERT_NOT_EQUAL(twin_read(rig, "v", CHUNK_PAGES), TWIN_NONE);
    group_wait(&rig->load);
    CU_ASSERT_EQUAL(twin_read(rig, "v", CHUNK_PAGES), CHUNK_PAGES);
}

SCENARIO(the_xor_of_three_batches_of_the_first_release_is_no_batch)
{
    uint8_t page[PAGE_BYTES] = {0};
    rig->without_features = UINT64_MAX;
    create_pool(rig, "mirror", 2, 0);
    twins_create(rig, "v", 1, 0);
    const struct pool_format *format = rig->pool->store.format;
    for (uint64_t sequence = 256; sequence <= 1024; sequence *= 2) {
        uint8_t other[PAGE_BYTES] = {0};
        struct batch_header header = {
            .opening = log_section(rig->pool->store.log)->opening, .sequence = sequence, .durable = sequence};
        batch_header_encode(format, &header, other);
        for (size_t i = 0; i < PAGE_BYTES; i++)
            page[i] ^= other[i];
    }
    OK(volume_write(volume_find(rig->pool, "v"), 0, PAGE_BYTES, page, true));
    cut_power(rig);
    open_pool(rig, 0);
}

IN_BOTH_FORMATS(a_member_that_missed_a_recovery_and_a_clean_close_is_redone)
{
    struct spot parity = cut_an_unmapped_destage(rig);
    open_pool(rig, BIT(parity.number));
    reopen(rig);
    settle(rig);
    pull(rig, spot_of(rig, "v", CHUNK_PAGES, false).number);
    CU_ASSERT_EQUAL(twin_read(rig, "v", CHUNK_PAGES), CHUNK_PAGES);
}

static void check_all(struct rig *rig)
{
    scrub(rig);
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    check(rig, "v@s", 3);
    check(rig, "c", 2);
    check(rig, "v", 3);
    CU_ASSERT(lost_ranges(rig).length >= 8 * PAGE_BYTES);
}

static void live_with_a_dispute(struct rig *rig, bool upgraded, int change)
{
    rig->without_features = UINT64_MAX;
    pool_with_a_lost_write(rig, "raid5", 4, 5);
    if (upgraded)
        begin_upgrade(rig);
    scrub(rig);
    snapshot(rig, "s");
    OK(snapshot_clone(volume_find(rig->pool, "v@s"), "c", &rig->err));
    twin_write(rig, "c", 5, 5);
    twin_write(rig, "c", 6 + CHUNK_PAGES, 6 + CHUNK_PAGES);
    OK(volume_unmap(volume_find(rig->pool, "v"), 5 * PAGE_BYTES, PAGE_BYTES));
    char saved[NAME_BYTES];
    OK(snapshot_rollback(volume_find(rig->pool, "v@s"), saved, &rig->err));
    check_all(rig);
    if (change == 0)
        begin_migration(rig, "rdp", 5, 1);
    else if (change == 1)
        begin_migration(rig, "mirror", 2, 0);
    else if (change == 2)
        begin_migration(rig, "raid5", 5, 1);
    else if (change == 3)
        OK(spare_add(rig->pool, new_member(rig), false, &rig->err));
    if (change == 3)
        set(rig, "spp", "half");
    if (change == 5)
        pull(rig, 1);
    if (change >= 4)
        replace(rig, 1);
    settle(rig);
    check_all(rig);
    begin_upgrade(rig);
    check_all(rig);
    close_pool(rig);
}

SCENARIO(a_dispute_of_an_upgrade_outlasts_snapshots_migrations_and_rebuilds)
{
    for (int change = 0; change < 6; change++)
        live_with_a_dispute(rig, true, change);
}

SCENARIO(a_dispute_of_a_scrub_outlasts_snapshots_migrations_and_rebuilds)
{
    for (int change = 0; change < 6; change++)
        live_with_a_dispute(rig, false, change);
}

/* By turns: the magic, the same page as the log would escape it, and a header of a far batch. */
static void lookalike(struct rig *rig, int number, uint8_t page[PAGE_BYTES])
{
    const struct pool_format *format = rig->pool->store.format;
    twin_make(number / 3, page);
    batch_page_escape(page, number % 3 == 1);
    if (number % 3 < 2 || !format_keyed(format))
        return;
    struct batch_header header = {.opening = log_section(rig->pool->store.log)->opening + 1000,
                                  .sequence = BIT(30),
                                  .durable = BIT(30)};
    batch_finish(format, &header, page);
    batch_header_bind(page, disk_entry(rig->pool->store.members, 0)->id);
}

static void upgrade_beside(void *rig)
{
    begin_upgrade(rig);
}

SCENARIO(pages_like_batches_outlast_an_upgrade_crashes_and_mirroring_again)
{
    static uint8_t held[12][PAGE_BYTES], found[12][PAGE_BYTES];
    use_tiny_disks(rig);
    rig->without_features = UINT64_MAX;
    for (int round = 0, next = 0; round < 24; round++) {
        rig->disk_count = 0;
        create_pool(rig, "rdp", 6, 0);
        OK(volume_create(rig->pool, "v", sizeof held, SECTOR_BYTES, &rig->err));
        OK(volume_set(volume_find(rig->pool, "v"), &(struct setting){"sync", "standard"}, 1, &rig->err));
        for (int cut = 0; cut < 3; cut++) {
            for (int page = 0; page < 12; page++) {
                if (cut == round / 12 && page == round % 12)
                    group_spawn(&rig->load, upgrade_beside, rig);
                lookalike(rig, next++, held[page]);
                OK(volume_write(volume_find(rig->pool, "v"), (uint64_t)page * PAGE_BYTES, PAGE_BYTES,
                                held[page], false));
            }
            group_wait(&rig->load);
            uint64_t holders = rig->pool->store.log->current | BIT(5);
            unsigned gone = (unsigned)__builtin_ctzll(holders);
            pull(rig, gone);
            OK(volume_flush(volume_find(rig->pool, "v")));
            cut_power(rig);
            open_pool(rig, BIT(gone) | BIT((gone + 1) % 6));
            cut_power(rig);
            open_pool(rig, BIT(gone));
            insert(rig, gone);
            settle(rig);
            reopen(rig);
            OK(volume_read(volume_find(rig->pool, "v"), 0, sizeof found, found, NULL));
            CU_ASSERT(!memcmp(found, held, sizeof held));
        }
        close_pool(rig);
    }
}
