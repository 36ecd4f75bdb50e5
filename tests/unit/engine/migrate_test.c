/* Changes of code and width. The simulator tries every pair; these measure the promises. */
#include "tests/unit/engine/rig.h"

struct plan {
    const char *code;
    unsigned width, add;
    uint64_t remove; /* a bit for each disk */
    bool force, dry_run;
    struct layout_preview preview;
};

static int try_migrate(struct rig *rig, struct plan *plan)
{
    struct member *added[RIG_DISKS_MAX];
    struct code *code = builtin(rig, plan->code, plan->width);
    struct migration_spec spec = {code, 0, added, plan->add, 0, plan->force, plan->dry_run, NULL};
    for (unsigned i = 0; i < plan->add; i++)
        added[i] = new_member(rig);
    BITS_EACH (disk, plan->remove)
        spec.remove |= BIT(member_on(rig, disk).index);
    uint64_t job;
    int status = pool_migrate(rig->pool, &spec, &plan->preview, &job, &rig->err);
    code_free(code);
    return status;
}

static void check_layout(struct rig *rig, const char *code, unsigned width)
{
    struct pool_status status = status_of(rig);
    CU_ASSERT(status.layout_count == 1 && status.layouts[0].code->width == width);
    CU_ASSERT_STRING_EQUAL(status.layouts[0].code->name, code);
}

SCENARIO(a_code_whose_metadata_the_label_could_not_list_is_refused)
{
    static const uint8_t record[RECORD_BYTES_MAX];
    use_tiny_disks(rig);
    rig->disk_bytes = 64 * MIB;
    rig->slab_bytes = 128 * KIB;
    create_pool(rig, "mirror", 2, 0);
    for (uint64_t id = 1; id <= 32 * MIB / sizeof record; id++)
        OK(record_put(rig->pool, RECORD_EVENT, id, record, sizeof record, &rig->err));
    settle(rig);
    REFUSED(ENOSPC, "32 copies", try_migrate(rig, &(struct plan){"mirror:32", 32, .add = 30}));
    CU_ASSERT_EQUAL(counters(rig, ~UINT64_C(3)).writes, 0);
}

SCENARIO(a_replacement_that_a_cancelled_migration_took_over_leaves_no_trace)
{
    create_pool(rig, "raid5", 3, 0);
    create_full_lun(rig, "v", 16 * MIB);
    set(rig, "rebuild-max", "1M");
    pull(rig, 0);
    replace(rig, 0);
    OK(try_migrate(rig, &(struct plan){"raid5", 3, .remove = BIT(0)}));
    OK(job_cancel(rig->pool, job_of(rig, JOB_MIGRATE).id, &rig->err));
    settle(rig);
    CU_ASSERT_EQUAL(member_on(rig, 3).state, MEMBER_OK);
    replace(rig, 0);
    verify_whole(rig, 1);
}

SCENARIO(raid5_becomes_rdp_by_writing_the_new_member_and_goes_back_for_free)
{
    create_pool(rig, "raid5", 5, 0);
    create_full_lun(rig, "v", 64 * MIB);
    close_pool(rig);
    open_pool(rig, 0);
    reset_counters(rig);
    struct plan plan = {"rdp", 6, .add = 1};
    OK(try_migrate(rig, &plan));
    CU_ASSERT_STRING_EQUAL(plan.preview.method, "add-diagonal");
    settle(rig);
    CU_ASSERT(measured("old over new", (double)counters(rig, BIT(5) - 1).written_bytes /
                                           counters(rig, BIT(5)).written_bytes) <= 0.1);
    check_layout(rig, "rdp", 6);
    CU_ASSERT_EQUAL(status_of(rig).survives, 2);
    close_pool(rig);
    OK(try_open_pool(rig, BIT(0) | BIT(1), (struct pool_open_options){.read_only = true}));
    verify(rig);
    close_pool(rig);

    open_pool(rig, 0);
    reset_counters(rig);
    plan = (struct plan){"raid5", 5, .remove = BIT(5)};
    GIVES(EPERM, try_migrate(rig, &plan));
    plan.force = true;
    OK(try_migrate(rig, &plan));
    CU_ASSERT_STRING_EQUAL(plan.preview.method, "drop-diagonal");
    settle(rig);
    CU_ASSERT(plan.preview.move_bytes == 0 && counters(rig, ~0).written_bytes < 2 * MIB);
    check_layout(rig, "raid5", 5);
    verify_whole(rig, 1);
}

SCENARIO(an_added_member_widens_rdp_with_a_blank_column)
{
    create_pool(rig, "rdp", 5, 0);
    struct lun *lun = create_full_lun(rig, "v", 32 * MIB);
    uint64_t capacity = status_of(rig).capacity_bytes;
    reset_counters(rig);
    sim_disk_fill_noise(add_disk(rig));
    OK(member_add_column(rig->pool, sim_disk_open(rig->disks[5]), false, &rig->err));
    settle(rig);
    CU_ASSERT(counters(rig, ~0).written_bytes < 2 * MIB);
    CU_ASSERT(status_of(rig).capacity_bytes > capacity / 4 * 5);
    check_layout(rig, "rdp", 6);
    fill(rig, lun, 0, 16 * MIB);
    verify_whole(rig, 2);
}

SCENARIO(each_growth_makes_its_capacity_usable)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_lun(rig, "v", 80 * MIB);
    uint64_t filled = 0, first_capacity = status_of(rig).capacity_bytes;
    for (unsigned width = 3; width <= 6; width++) {
        if (width > 3)
            OK(try_migrate(rig, &(struct plan){"raid5", width, .add = 1}));
        settle(rig);
        check_layout(rig, "raid5", width);
        uint64_t capacity = status_of(rig).capacity_bytes, target = capacity / 100 * 95 / MIB * MIB;
        CU_ASSERT(capacity >= first_capacity / 2 * (width - 1) / 100 * 95);
        fill(rig, lun, filled, target - filled);
        filled = target;
    }
    verify_whole(rig, 1);
}

SCENARIO(a_degraded_pool_that_is_nine_tenths_full_migrates)
{
    use_tiny_disks(rig);
    create_pool(rig, "rdp", 5, 0);
    create_full_lun(rig, "v", status_of(rig).capacity_bytes / 10 * 9 / CHUNK_BYTES * CHUNK_BYTES);
    pull(rig, 4);
    OK(try_migrate(rig, &(struct plan){"cauchy:3+2", 5, .add = 1, .remove = BIT(4)}));
    settle(rig);
    check_layout(rig, "cauchy:3+2", 5);
    verify_whole(rig, 2);
}

SCENARIO(a_pool_that_is_nine_tenths_full_migrates_on_the_same_disks)
{
    use_tiny_disks(rig);
    create_pool(rig, "rdp", 5, 0);
    struct lun *lun =
        create_full_lun(rig, "v", status_of(rig).capacity_bytes / 10 * 9 / CHUNK_BYTES * CHUNK_BYTES);
    start_load(rig, lun);
    OK(try_migrate(rig, &(struct plan){"evenodd", 5, .add = 0}));
    wait_for_progress(rig, JOB_MIGRATE, 50);
    stop_load(rig);
    settle(rig);
    check_layout(rig, "evenodd", 5);
    verify_whole(rig, 2);
}

SCENARIO(a_dry_run_and_a_migration_that_cannot_fit_change_nothing)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 4, 0);
    create_full_lun(rig, "v", status_of(rig).capacity_bytes / 10 * 8 / MIB * MIB);
    close_pool(rig);
    open_pool(rig, 0);
    settle(rig);
    reset_counters(rig);
    struct plan plan = {"cauchy:4+3", 7, .add = 3, .dry_run = true};
    OK(try_migrate(rig, &plan));
    CU_ASSERT(plan.preview.survives == 3 && plan.preview.capacity_bytes > status_of(rig).capacity_bytes);
    CU_ASSERT(plan.preview.move_bytes >= status_of(rig).used_bytes && plan.preview.seconds > 0);
    REFUSED(ENOSPC, "MiB", try_migrate(rig, &(struct plan){"raid10", 4, .force = true}));
    CU_ASSERT_EQUAL(counters(rig, ~0).writes, 0);
    check_layout(rig, "raid5", 4);
}

/* A mirror with a snapshot, under load, half way to being raid5. */
static void migrate_half(struct rig *rig)
{
    create_pool(rig, "mirror", 2, 0);
    struct lun *lun = create_full_lun(rig, "v", 24 * MIB);
    take_snapshot(rig, lun, "s");
    set(rig, "migrate-max", "4M");
    start_load(rig, lun);
    OK(try_migrate(rig, &(struct plan){"raid5", 4, .add = 2}));
    wait_for_progress(rig, JOB_MIGRATE, 50);
    stop_load(rig);
    CU_ASSERT_EQUAL(status_of(rig).layout_count, 2);
}

SCENARIO(a_migration_pauses_and_resumes_by_itself_after_a_crash)
{
    migrate_half(rig);
    OK(job_pause(rig->pool, job_of(rig, JOB_MIGRATE).id, &rig->err));
    fiber_sleep(rig->sched, 5 * SECOND);
    struct job_status paused = job_of(rig, JOB_MIGRATE);
    fiber_sleep(rig->sched, 60 * SECOND);
    CU_ASSERT(paused.state == JOB_PAUSED && job_of(rig, JOB_MIGRATE).done_bytes == paused.done_bytes);
    OK(job_resume(rig->pool, paused.id, &rig->err));
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    check_layout(rig, "raid5", 4);
    CU_ASSERT_STRING_EQUAL(job_of(rig, JOB_MIGRATE).subject,
                           "class default from mirror 1+1 to raid5 3+1, adding disk2, adding disk3");
    verify_whole(rig, 1);
}

SCENARIO(a_cancelled_migration_leaves_a_sound_pool_of_both_layouts)
{
    migrate_half(rig);
    OK(job_cancel(rig->pool, job_of(rig, JOB_MIGRATE).id, &rig->err));
    settle(rig);
    CU_ASSERT(job_of(rig, JOB_MIGRATE).state == JOB_CANCELLED && status_of(rig).layout_count == 2);
    CU_ASSERT_STRING_EQUAL(job_of(rig, JOB_MIGRATE).subject,
                           "class default from mirror 1+1 to raid5 3+1, adding disk2, adding disk3");
    verify_whole(rig, 1);
}

SCENARIO(a_migration_is_reversed_half_way)
{
    migrate_half(rig);
    OK(try_migrate(rig, &(struct plan){"mirror", 2, .remove = BIT(2) | BIT(3)}));
    settle(rig);
    check_layout(rig, "mirror", 2);
    CU_ASSERT_STRING_EQUAL(job_of(rig, JOB_MIGRATE).subject,
                           "class default from raid5 3+1 to mirror 1+1, removing disk2, removing disk3");
    close_pool(rig);
    open_pool(rig, BIT(2) | BIT(3));
    verify_whole(rig, 1);
}

SCENARIO(a_member_that_fails_in_mid_migration_is_rebuilt_first)
{
    migrate_half(rig);
    set(rig, "rebuild-min", "1M");
    set(rig, "rebuild-max", "1M");
    pull(rig, 1);
    replace(rig, 1);
    uint64_t done = job_of(rig, JOB_MIGRATE).done_bytes;
    wait_for_progress(rig, JOB_REBUILD, 80);
    struct job_status migration = job_of(rig, JOB_MIGRATE);
    CU_ASSERT(migration.state == JOB_WAITING && migration.done_bytes == done);
    verify_whole(rig, 1);
}

SCENARIO(a_migration_does_not_give_up_a_page_whose_member_returns_in_mid_step)
{
    create_pool(rig, "rdp", 6, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    /* With a member away, one row is beyond repair and the next is not. */
    uint64_t page, spoilt = BIT(spoil_page_of(rig, lun, CHUNK_BYTES, &page));
    spoilt |= BIT(spoil_page_of(rig, lun, 0, &page));
    struct sim_disk *healed = rig->disks[spoil_page_of(rig, lun, PAGE_BYTES, &page)];
    unsigned away = (unsigned)__builtin_ctzll(~spoilt);
    pull(rig, away);
    healed->delay = 100 * MILLISECOND;
    OK(try_migrate(rig, &(struct plan){"evenodd", 6, .add = 0}));
    while (!sim_disk_peek(healed, page))
        fiber_sleep(rig->sched, MILLISECOND);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[away]), true, -1, &rig->err));
    healed->delay = 0;
    verify_whole(rig, 2);
}

/* A raid5 pool with a spoilt page at `offset` of "v". Gives another disk, without which that page is lost. */
static unsigned spoil_one_page(struct rig *rig, uint64_t offset)
{
    uint64_t page;
    create_pool(rig, "raid5", 4, 0);
    struct lun *lun = create_full_lun(rig, "v", 3 * MIB);
    take_snapshot(rig, lun, "s");
    return (spoil_page_of(rig, lun, offset, &page) + 1) % 4;
}

SCENARIO(a_migration_waits_for_a_page_on_the_absent_member_that_it_removes)
{
    unsigned away = spoil_one_page(rig, MIB);
    pull(rig, away);
    OK(try_migrate(rig, &(struct plan){"raid5", 3, .remove = BIT(away)}));
    fiber_sleep(rig->sched, 60 * SECOND);
    CU_ASSERT_EQUAL(job_of(rig, JOB_MIGRATE).state, JOB_WAITING);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[away]), true, -1, &rig->err));
    settle(rig);
    check_layout(rig, "raid5", 3);
    verify(rig);
}

IN_BOTH_FORMATS(a_write_beside_an_unreadable_page_succeeds_and_the_snapshot_gets_that_page_back)
{
    unsigned away = spoil_one_page(rig, MIB);
    pull(rig, away);
    OK(try_write(rig, &rig->luns[0], MIB + PAGE_BYTES, PAGE_BYTES));
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[away]), true, -1, &rig->err));
    settle(rig);
    OK(try_read(rig, &rig->luns[1], MIB, CHUNK_BYTES));
    OK(try_read(rig, &rig->luns[0], MIB + PAGE_BYTES, CHUNK_BYTES));
    bool copied = rig->without_features; /* with page maps the volume gets it back too */
    GIVES(copied ? EIO : 0, try_read(rig, &rig->luns[0], MIB, PAGE_BYTES));
    CU_ASSERT_EQUAL(lost_ranges(rig).length, copied ? PAGE_BYTES : 0);
}

SCENARIO(a_migration_gives_up_the_member_that_it_removes_after_the_rebuild_delay)
{
    unsigned away = spoil_one_page(rig, MIB);
    set(rig, "rebuild-delay", "30s");
    pull(rig, away);
    OK(try_migrate(rig, &(struct plan){"raid5", 3, .remove = BIT(away)}));
    fiber_sleep(rig->sched, 60 * SECOND);
    CU_ASSERT_EQUAL(job_of(rig, JOB_MIGRATE).state, JOB_DONE);
    GIVES(EIO, try_read(rig, rig->luns, MIB, PAGE_BYTES));
    CU_ASSERT(status_of(rig).lost_bytes && status_of(rig).lost_bytes <= 2 * PAGE_BYTES);
}

SCENARIO(writes_that_fit_are_taken_while_a_mirror_loses_a_copy)
{
    use_tiny_disks(rig);
    create_pool(rig, "mirror:3", 3, 0);
    create_full_lun(rig, "v", 2 * MIB);
    set(rig, "migrate-max", "64K");
    OK(try_migrate(rig, &(struct plan){"mirror:2", 2, .remove = BIT(0), .force = true}));
    struct lun *lun = create_lun(rig, "w", 8 * MIB);
    for (uint64_t offset = 0; offset < lun_bytes(lun); offset += MIB) {
        OK(try_write(rig, lun, offset, MIB));
        reopen(rig); /* a checkpoint, so that the metadata grows */
    }
    MUST(job_of(rig, JOB_MIGRATE).state < JOB_DONE);
    set(rig, "migrate-max", "0");
    verify_whole(rig, 1);
}

SCENARIO(a_second_migration_does_not_call_off_a_removal_in_silence)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 6, 0);
    create_full_lun(rig, "v", 4 * MIB);
    set(rig, "migrate-max", "64K");
    OK(try_migrate(rig, &(struct plan){"raid5", 5, .remove = BIT(0)}));
    REFUSED(EBUSY, "disk0 is still being removed",
            try_migrate(rig, &(struct plan){"raid5", 5, .remove = BIT(1)}));
    REFUSED(EBUSY, "disk0 is still being removed", try_migrate(rig, &(struct plan){"raid5", 6, .add = 1}));
    CU_ASSERT(member_on(rig, 0).state == MEMBER_LEAVING && member_on(rig, 1).state == MEMBER_OK);

    struct plan back = {"raid5", 6, .add = 0};
    OK(try_migrate(rig, &back));
    CU_ASSERT(back.preview.staying == BIT(0) && member_on(rig, 0).state == MEMBER_OK);

    OK(try_migrate(rig, &(struct plan){"raid5", 5, .remove = BIT(0)}));
    struct plan both = {"raid5", 4, .remove = BIT(0) | BIT(1)};
    OK(try_migrate(rig, &both));
    CU_ASSERT_EQUAL(both.preview.staying, 0);
    set(rig, "migrate-max", "0");
    settle(rig);
    CU_ASSERT_EQUAL(pool_members(rig->pool, (struct member_status[POOL_MEMBERS_MAX]){0}), 4);
    verify_whole(rig, 1);
}

SCENARIO(a_migration_moves_no_data_from_a_working_member_to_an_absent_one)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    create_full_lun(rig, "v", 8 * MIB);
    set(rig, "migrate-max", "256K");
    OK(try_migrate(rig, &(struct plan){"raid5", 3, .add = 1, .remove = BIT(0)}));
    pull(rig, 3);
    set(rig, "migrate-max", "0");
    fiber_sleep(rig->sched, 60 * SECOND);
    struct job_status job = job_of(rig, JOB_MIGRATE);
    CU_ASSERT(job.state == JOB_WAITING && job.done_bytes < MIB && member_on(rig, 0).state == MEMBER_LEAVING);
    insert(rig, 3);
    verify_whole(rig, 1);
}
