/* Replacements that do not go as planned, and pools with no room for one more disk. */
#include "reo/admin/members.h"
#include "tests/unit/engine/rig.h"

#include <stdio.h>

static unsigned member_count(struct rig *rig)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    return pool_members(rig->pool, members);
}

/* Under load, disk 3 is half way to replacing disk 0. */
static struct lun *replace_half(struct rig *rig)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", 8 * MIB);
    set(rig, "rebuild-max", "2M");
    start_load(rig, lun);
    replace(rig, 0);
    wait_for_progress(rig, JOB_REBUILD, 50);
    stop_load(rig);
    return lun;
}

static void lose_new_disk(struct rig *rig, struct lun *lun)
{
    sim_disk_sever(rig->disks[3], ENODEV);
    fill(rig, lun, MIB, 5 * MIB);
    fiber_sleep(rig->sched, 10 * SECOND);
    CU_ASSERT_EQUAL(member_on(rig, 3).state, MEMBER_ABSENT);
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
}

IN_BOTH_FORMATS(the_old_member_takes_over_again_when_its_replacement_is_lost)
{
    lose_new_disk(rig, replace_half(rig));
    cut_power(rig);
    open_pool(rig, BIT(1) | BIT(3));
    verify(rig);
    insert(rig, 1);
    CU_ASSERT(job_of(rig, JOB_REBUILD).state < JOB_DONE);
    settle(rig);
    CU_ASSERT_EQUAL(job_of(rig, JOB_REBUILD).state, JOB_FAILED);
    CU_ASSERT_PTR_NOT_NULL(strstr(job_of(rig, JOB_REBUILD).message, "the new disk was lost"));
    CU_ASSERT(member_count(rig) == 3 && member_on(rig, 0).state == MEMBER_OK);
    verify_whole(rig, 1);
}

IN_BOTH_FORMATS(a_replacement_that_returns_in_time_goes_on)
{
    lose_new_disk(rig, replace_half(rig));
    insert(rig, 3);
    settle(rig);
    CU_ASSERT_EQUAL(job_of(rig, JOB_REBUILD).state, JOB_DONE);
    CU_ASSERT(member_count(rig) == 3 && member_on(rig, 3).state == MEMBER_OK);
    verify_whole(rig, 1);
}

SCENARIO(a_short_absence_of_a_replacement_costs_little_of_its_progress)
{
    replace_half(rig);
    set(rig, "rebuild-max", "64K");
    pull(rig, 3);
    fiber_sleep(rig->sched, 2 * SECOND);
    MUST(member_on(rig, 0).state == MEMBER_REBUILDING);
    insert(rig, 3);
    fiber_sleep(rig->sched, 2 * SECOND);
    struct job_status job = job_of(rig, JOB_REBUILD);
    CU_ASSERT(member_on(rig, 0).state == MEMBER_LEAVING && job.total_bytes - job.done_bytes < 3 * MIB);
    set(rig, "rebuild-max", "0");
    verify_whole(rig, 1);
}

SCENARIO(replacing_a_lost_replacement_replaces_the_old_member)
{
    lose_new_disk(rig, replace_half(rig));
    replace(rig, 3);
    settle(rig);
    CU_ASSERT(member_count(rig) == 3 && member_on(rig, 4).state == MEMBER_OK);
    verify_whole(rig, 1);
}

SCENARIO(a_spare_goes_on_in_place_of_a_lost_replacement)
{
    lose_new_disk(rig, replace_half(rig));
    OK(spare_add(rig->pool, new_member(rig), false, &rig->err));
    settle(rig);
    CU_ASSERT(member_count(rig) == 3 && member_on(rig, 4).state == MEMBER_OK);
    verify_whole(rig, 1);
}

/* The spare, disk 5, has had the first column built over its partial parity, and is itself replaced. */
static void replace_the_lender(struct rig *rig, bool degraded)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 5, 1);
    create_full_lun(rig, "v", 4 * MIB);
    set(rig, "spp", "half");
    settle(rig);
    reopen(rig);
    set(rig, "rebuild-max", "256K");
    uint64_t job;
    OK(spare_take(rig->pool, 0, 5, false, &job, &rig->err));
    while (rig->pool->exec.segments.all.at[0]->moving)
        fiber_sleep(rig->sched, MILLISECOND);
    if (degraded)
        pull(rig, 1);
    replace(rig, 5);
    CU_ASSERT_EQUAL(status_of(rig).survives, degraded ? 0 : 1);
    fiber_sleep(rig->sched, 60 * SECOND);
    verify(rig);
}

SCENARIO(replacing_a_lender_keeps_the_column_that_was_built_on_it)
{
    replace_the_lender(rig, false);
}

SCENARIO(replacing_a_lender_in_a_degraded_pool_loses_nothing)
{
    replace_the_lender(rig, true);
}

/* The rig keeps track of the first three disks only. */
static void create_largest_pool(struct rig *rig)
{
    struct member *members[POOL_MEMBERS_MAX];
    use_tiny_disks(rig);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        char name[16];
        snprintf(name, sizeof name, "other%u", i);
        members[i] =
            i < 3 ? new_member(rig) : sim_disk_open(sim_disk_create(rig->sim, name, rig->disk_bytes));
    }
    struct code *code = builtin(rig, "raid5", 32);
    struct pool_spec spec = {.name = "vault",
                             .code = code,
                             .members = members,
                             .member_count = POOL_MEMBERS_MAX,
                             .slab_bytes = rig->slab_bytes,
                             .log_bytes = rig->log_bytes};
    OK(pool_create(&rig->host, &spec, &rig->pool, &rig->err));
    code_free(code);
}

SCENARIO(the_largest_pool_replaces_a_member_that_is_out)
{
    uint64_t job;
    create_largest_pool(rig);
    create_full_lun(rig, "v", 16 * MIB);
    REFUSED(EBUSY, "no room for one more disk",
            member_replace(rig->pool, 0, new_member(rig), false, &job, &rig->err));
    CU_ASSERT_EQUAL(counters(rig, BIT(3)).writes, 0);
    pull(rig, 0);
    replace(rig, 0);
    GIVES(ENOENT, member_attach(rig->pool, sim_disk_open(rig->disks[0]), true, -1, &rig->err));
    settle(rig);
    CU_ASSERT(member_count(rig) == POOL_MEMBERS_MAX && member_on(rig, 4).state == MEMBER_OK);
    CU_ASSERT(status_of(rig).state == POOL_HEALTHY && status_of(rig).survives == 1);
    CU_ASSERT_EQUAL(scrub(rig).repaired_bytes, 0);
    pull(rig, 1);
    verify(rig);
}

static int try_in_place(struct rig *rig, unsigned disk, uint64_t bytes, bool force)
{
    uint64_t job;
    unsigned index = member_on(rig, disk).index;
    rig->disk_bytes = bytes;
    struct sim_disk *next = add_disk(rig);
    sim_disk_fill_noise(next);
    return member_replace_in_place(rig->pool, index, sim_disk_open(next), force, &job, &rig->err);
}

IN_BOTH_FORMATS(a_disk_of_another_size_takes_the_index_of_an_absent_member)
{
    use_tiny_disks(rig);
    create_pool(rig, "rdp", 4, 0);
    start_load(rig, create_full_lun(rig, "v", 12 * MIB));
    pull(rig, 0);
    pull(rig, 1);
    REFUSED(ENOSPC, "too small", try_in_place(rig, 0, 6 * MIB, true));
    REFUSED(EPERM, "capacity", try_in_place(rig, 0, 12 * MIB, false));
    OK(try_in_place(rig, 0, 12 * MIB, true));
    OK(try_in_place(rig, 1, 40 * MIB, false));
    CU_ASSERT_EQUAL(status_of(rig).survives, 0);
    cut_power(rig);
    open_pool(rig, 0);
    settle(rig);
    CU_ASSERT(member_on(rig, 6).checksum_errors == 0 && member_on(rig, 7).size_bytes == 40 * MIB);
    verify_whole(rig, 2);
}

SCENARIO(taking_an_index_gives_data_up_only_by_force)
{
    use_tiny_disks(rig);
    create_pool(rig, "rdp", 6, 0);
    struct lun *lun = create_full_lun(rig, "v", 4 * MIB);
    settle(rig);
    for (unsigned index = 0; index < 3; index++)
        OK(member_pull(rig->pool, index, true, &rig->err));
    REFUSED(EAGAIN, "cannot be read", try_in_place(rig, 0, 16 * MIB, false));
    CU_ASSERT_EQUAL(counters(rig, BIT(6)).writes, 0);
    OK(try_in_place(rig, 0, 16 * MIB, true));
    insert(rig, 1);
    insert(rig, 2);
    fill(rig, lun, 0, MIB);
    verify_whole(rig, 2);
}

SCENARIO(an_empty_pool_with_too_few_members_takes_a_disk_in_place_unforced)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid10", 4, 0);
    struct lun *lun = create_lun(rig, "v", 4 * MIB);
    settle(rig);
    pull(rig, 0);
    settle(rig);
    OK(member_pull(rig->pool, member_on(rig, 3).index, true, &rig->err));
    CU_ASSERT_EQUAL(status_of(rig).state, POOL_UNAVAILABLE);
    OK(try_in_place(rig, 0, 16 * MIB, false));
    OK(try_in_place(rig, 3, 16 * MIB, false));
    fill(rig, lun, 0, lun_bytes(lun));
    settle(rig);
    verify_whole(rig, 1);
}
