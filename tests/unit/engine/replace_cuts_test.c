/* Power cuts in a replacement that goes wrong. */
#include "tests/unit/engine/rig.h"

#include "reo/admin/members.h"

static void power_fails(void *argument)
{
    struct rig *rig = argument;
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power(rig->disks[i]);
}

static bool runs_for(struct rig *rig, uint64_t duration)
{
    for (uint64_t end = sched_now(rig->sched) + duration;
         sched_now(rig->sched) < end && !rig->pool->store.stopped;)
        fiber_sleep(rig->sched, 100 * MILLISECOND);
    return !rig->pool->store.stopped;
}

static enum {
    NEW_DISK_RETURNS,
    NEW_DISK_IS_GIVEN_UP,
    NEW_DISK_TAKES_THE_INDEX,
    STORIES
} story;
static uint64_t without_features;
static unsigned cut_after;
static bool cut_came;

static void cut_body(struct rig *rig)
{
    uint64_t job, absent = 0;
    use_tiny_disks(rig);
    rig->without_features = without_features;
    create_pool(rig, "raid5", 3, 0);
    struct lun *lun = create_full_lun(rig, "v", MIB);
    set(rig, "rebuild-max", "128K");
    set(rig, "rebuild-delay", "20s");
    if (story == NEW_DISK_TAKES_THE_INDEX) {
        pull(rig, 0);
        fill(rig, lun, 0, MIB / 2);
        sim_strike_after(rig->sim, cut_after, power_fails, rig);
        member_replace_in_place(rig->pool, 0, new_member(rig), false, &job, NULL);
    } else {
        replace(rig, 0);
        wait_for_progress(rig, JOB_REBUILD, 60);
        fill(rig, lun, 0, MIB);
        sim_disk_sever(rig->disks[3], ENODEV);
        absent = story == NEW_DISK_IS_GIVEN_UP ? BIT(3) : 0;
        sim_strike_after(rig->sim, cut_after, power_fails, rig);
        if (runs_for(rig, 4 * SECOND) && !absent)
            member_attach(rig->pool, sim_disk_open(rig->disks[3]), true, -1, NULL);
    }
    cut_came = !runs_for(rig, 40 * SECOND);
    sim_strike_after(rig->sim, 0, NULL, NULL);
    cut_power(rig);
    open_pool(rig, absent);
    verify(rig);
    for (unsigned i = 0; i < rig->disk_count; i++)
        if (!(absent & BIT(i)))
            member_attach(rig->pool, sim_disk_open(rig->disks[i]), true, -1, NULL);
    fiber_sleep(rig->sched, 60 * SECOND);
    settle(rig);
    CU_ASSERT_EQUAL(status_of(rig).survives, 1);
    cut_power(rig);
    open_pool(rig, absent | BIT(1));
    verify(rig);
}

/* The formats take turns. */
TEST(the_power_is_cut_at_each_write_of_a_replacement)
{
    for (story = 0; story < STORIES; story++) {
        for (cut_after = 0, cut_came = true; cut_came; cut_after++) {
            without_features = cut_after % 2 ? UINT64_MAX : 0;
            rig_run(cut_body);
        }
        CU_ASSERT(measured("cuts", cut_after) > 20);
    }
}
