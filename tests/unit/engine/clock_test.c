/* What goes by the date, when the date is wrong for a while; and waiting for jobs. */
#include "tests/unit/engine/rig.h"

#define TEN_YEARS (UINT64_C(3650) * 24 * 3600)

static void create_dated_pool(struct rig *rig, unsigned spares)
{
    use_tiny_disks(rig);
    create_pool(rig, "raid5", 3, spares);
    create_full_lun(rig, "v", MIB);
}

SCENARIO(scrubs_go_on_after_the_clock_was_far_ahead)
{
    create_dated_pool(rig, 0);
    set(rig, "scrub-every", "1m");
    seconds_ahead = TEN_YEARS;
    settle(rig);
    MUST(status_of(rig).last_scrub > TEN_YEARS);
    close_pool(rig);
    seconds_ahead = 0;
    open_pool(rig, 0);
    CU_ASSERT_EQUAL(status_of(rig).scrub_age, 0);
    unsigned before = rig->events[EVENT_JOB_DONE];
    fiber_sleep(rig->sched, 150 * SECOND);
    CU_ASSERT_EQUAL(rig->events[EVENT_JOB_DONE] - before, 3);
    CU_ASSERT(status_of(rig).last_scrub <= rig->host.unix_seconds(rig->sim) && status_of(rig).scrub_age < 60);
}

SCENARIO(a_spare_takes_over_from_a_member_that_left_when_the_clock_was_far_ahead)
{
    create_dated_pool(rig, 1);
    set(rig, "rebuild-delay", "1m");
    seconds_ahead = TEN_YEARS;
    pull(rig, 0);
    close_pool(rig);
    seconds_ahead = 0;
    open_pool(rig, BIT(0));
    fiber_sleep(rig->sched, 50 * SECOND);
    CU_ASSERT_EQUAL(member_on(rig, 3).state, MEMBER_SPARE);
    fiber_sleep(rig->sched, 20 * SECOND);
    CU_ASSERT_EQUAL(member_on(rig, 3).state, MEMBER_OK);
}

SCENARIO(only_a_scrub_that_ran_to_its_end_is_the_last_one)
{
    create_dated_pool(rig, 0);
    fiber_sleep(rig->sched, 100 * SECOND);
    CU_ASSERT(status_of(rig).last_scrub == 0 && status_of(rig).scrub_age >= 100);
    uint64_t ended = scrub(rig).ended, job;
    set(rig, "scrub-max", "64K");
    for (unsigned i = 0; i < POOL_JOBS_MAX; i++) {
        fiber_sleep(rig->sched, SECOND);
        OK(pool_scrub(rig->pool, &job, &rig->err));
        OK(job_cancel(rig->pool, job, &rig->err));
    }
    reopen(rig);
    CU_ASSERT_EQUAL(status_of(rig).last_scrub, ended);
    CU_ASSERT_EQUAL(status_of(rig).scrub_age, rig->host.unix_seconds(rig->sim) - ended);
}

SCENARIO(a_wait_for_jobs_ends_under_load)
{
    create_dated_pool(rig, 0);
    start_load(rig, &rig->luns[0]);
    replace(rig, 0);
    for (unsigned naps = 0; !pool_jobs_done(rig->pool); naps++) {
        MUST(naps < 3000);
        fiber_sleep(rig->sched, 10 * MILLISECOND);
    }
    CU_ASSERT_EQUAL(job_of(rig, JOB_REBUILD).state, JOB_DONE);
    /* A dirty cache makes no difference. */
    while (!status_of(rig).dirty_bytes)
        fiber_sleep(rig->sched, MILLISECOND);
    CU_ASSERT(pool_jobs_done(rig->pool) && !pool_settled(rig->pool));
}
