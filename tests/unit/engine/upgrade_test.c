/* From format 1 to today's. */
#include "tests/unit/engine/inside.h"
#include "tests/unit/engine/twins.h"

#include "reo/pool/state.h"

static void create_released_pool(struct rig *rig, const char *code, unsigned width, unsigned spares)
{
    rig->without_features = UINT64_MAX;
    rig->disk_count = 0;
    create_pool(rig, code, width, spares);
}

static uint64_t begin_upgrade(struct rig *rig)
{
    uint64_t job;
    OK(pool_upgrade(rig->pool, &job, &rig->err));
    return job;
}

static struct job_status upgrade(struct rig *rig)
{
    begin_upgrade(rig);
    settle(rig);
    return job_of(rig, JOB_UPGRADE);
}

static unsigned rows_with_crcs(struct rig *rig)
{
    struct exec *exec = &rig->pool->exec;
    unsigned count = 0;
    for (size_t i = 0; i < exec->segments.all.count; i++) {
        struct segment *segment = exec->segments.all.at[i];
        for (uint32_t number = 0; !row_next(exec, segment->node.key, &number, UINT32_MAX); number++) {
            struct row *row = row_create(exec, segment, number);
            OK(row_read_record(exec, row));
            count += !row->keyed;
            row_free(exec, row);
        }
    }
    return count;
}

static unsigned nodes_with_crcs(struct rig *rig, struct node_pointer pointer, unsigned level)
{
    struct store *store = &rig->pool->store;
    struct page *page;
    OK(node_fetch(store->tree, pointer, level, &page));
    unsigned count = !pointer.checksum.keyed;
    for (size_t i = 0; level && i < node_count(page->bytes); i++)
        count += nodes_with_crcs(rig, node_child(page->bytes, i), level - 1);
    page_drop(&store->pages, page);
    return count;
}

static void check_upgraded(struct rig *rig)
{
    stop_load(rig);
    reopen(rig);
    settle(rig);
    const struct store *store = &rig->pool->store;
    struct pool_status status = status_of(rig);
    CU_ASSERT(status.features == 15 && !status.upgradable && !status.upgrading);
    CU_ASSERT_EQUAL(rows_with_crcs(rig), 0);
    CU_ASSERT_EQUAL(nodes_with_crcs(rig, store->tree->root, store->tree->root_level), 0);
    for (size_t i = 0; i < tree_section(store->tree)->extents.count; i++)
        CU_ASSERT(tree_section(store->tree)->extents.at[i].bitmap_checksum.keyed);
    CU_ASSERT_EQUAL(begin_upgrade(rig), 0);
}

SCENARIO(a_new_pool_has_every_feature)
{
    create_pool(rig, "mirror", 2, 0);
    create_full_lun(rig, "v", MIB);
    check_upgraded(rig);
}

SCENARIO(a_released_pool_stays_in_its_format_until_it_is_upgraded)
{
    create_released_pool(rig, "raid5", 4, 0);
    create_full_lun(rig, "v", 3 * MIB);
    scrub(rig);
    reopen(rig);
    const struct store *store = &rig->pool->store;
    struct pool_status status = status_of(rig);
    CU_ASSERT(!status.features && status.upgradable && !status.upgrading);
    CU_ASSERT(!store->format->features.on[FEATURES_REQUIRED] && !store->tree->root.checksum.keyed);
    CU_ASSERT_EQUAL(rows_with_crcs(rig), 3 * MIB / PAGE_BYTES / 3);
}

SCENARIO(an_upgrade_runs_under_load_and_through_power_cuts)
{
    static const struct {
        const char *name;
        unsigned width, spares;
        int tolerance;
    } codes[] = {{"mirror", 2, 0, 1}, {"raid5", 5, 1, 1}, {"rdp", 6, 0, 2}, {"xcode", 13, 0, 2}};
    for (size_t i = 0; i < COUNT_OF(codes); i++) {
        create_released_pool(rig, codes[i].name, codes[i].width, codes[i].spares);
        struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
        if (codes[i].spares)
            set(rig, "spp", "half");
        set(rig, "scrub-max", "4M");
        settle(rig);
        uint64_t job = begin_upgrade(rig);
        for (unsigned percent = 15; percent < 60; percent += 20) {
            start_load(rig, lun);
            wait_for_progress(rig, JOB_UPGRADE, percent);
            cut_power(rig);
            open_pool(rig, 0);
            CU_ASSERT(status_of(rig).upgrading && begin_upgrade(rig) == job);
        }
        REFUSED(EINVAL, "cannot be cancelled", job_cancel(rig->pool, job, &rig->err));
        set(rig, "scrub-max", "off");
        CU_ASSERT_EQUAL(upgrade(rig).lost_bytes, 0);
        check_upgraded(rig);
        verify_whole(rig, codes[i].tolerance);
        delete_lun(rig, lun);
        close_pool(rig);
    }
}

SCENARIO(an_upgrade_reaches_every_page_of_a_deep_tree)
{
    static const uint8_t bytes[40 * KIB];
    create_released_pool(rig, "mirror", 2, 0);
    for (uint64_t id = 0; id < 60; id++)
        OK(record_put(rig->pool, RECORD_EVENT, id, bytes, sizeof bytes, &rig->err));
    reopen(rig);
    MUST(rig->pool->store.tree->root_level >= 2);
    upgrade(rig);
    check_upgraded(rig);
}

SCENARIO(degraded_rows_wait_for_their_member)
{
    create_released_pool(rig, "rdp", 5, 0);
    struct lun *lun = create_full_lun(rig, "v", 3 * MIB);
    unsigned rows = rows_with_crcs(rig);
    pull(rig, 1);
    begin_upgrade(rig);
    OK(try_write(rig, lun, 0, PAGE_BYTES));
    fiber_sleep(rig->sched, 10 * SECOND);
    struct job_status job = job_of(rig, JOB_UPGRADE);
    CU_ASSERT(job.state == JOB_WAITING && strstr(job.message, "lack a member"));
    CU_ASSERT_EQUAL(rows_with_crcs(rig), rows);
    insert(rig, 1);
    settle(rig);
    check_upgraded(rig);
    verify_whole(rig, 2);
}

static void lose_a_write_and_upgrade(struct rig *rig, const char *code, unsigned width, unsigned candidates)
{
    create_released_pool(rig, code, width, 0);
    twins_create(rig, "v", 96, 0);
    twin_write(rig, "v", 7, 1000);
    settle(rig);
    twin_lose_write(rig, "v", 7, 7);
    CU_ASSERT_EQUAL(upgrade(rig).lost_bytes, candidates * PAGE_BYTES);
    check_upgraded(rig);
    unsigned unreadable = 0;
    CU_ASSERT_EQUAL(scrub(rig).lost_bytes, candidates * PAGE_BYTES);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, &unreadable), 0);
    CU_ASSERT(unreadable == candidates && lost_ranges(rig).length == candidates * PAGE_BYTES);
    for (int page = 0; page < 96; page++) {
        if (twin_read(rig, "v", (uint64_t)page) == TWIN_UNREADABLE)
            twin_write(rig, "v", (uint64_t)page, page);
    }
    verify_whole(rig, status_of(rig).survives);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
    close_pool(rig);
}

SCENARIO(an_upgrade_heals_an_old_page_that_further_parity_points_to)
{
    lose_a_write_and_upgrade(rig, "rdp", 5, 0);
    lose_a_write_and_upgrade(rig, "mirror:3", 3, 0);
}

SCENARIO(an_upgrade_lists_the_candidates_where_parity_cannot_tell)
{
    lose_a_write_and_upgrade(rig, "raid5", 4, 3);
    lose_a_write_and_upgrade(rig, "mirror", 2, 1);
}

SCENARIO(a_migration_waits_for_the_upgrade)
{
    create_released_pool(rig, "rdp", 5, 0);
    twins_create(rig, "v", 960, 0);
    twin_write(rig, "v", 900, 1000);
    settle(rig);
    twin_lose_write(rig, "v", 900, 900);
    set(rig, "scrub-max", "1M");
    begin_upgrade(rig);
    struct code *code = builtin(rig, "xcode", 5);
    uint64_t job;
    OK(pool_migrate(rig->pool, &(struct migration_spec){.code = code}, &(struct layout_preview){0}, &job,
                    &rig->err));
    code_free(code);
    settle(rig);
    CU_ASSERT_EQUAL(twins_wrong(rig, "v", 0, NULL), 0);
}
