/* Drives that are sound but of no use for a while: they stall, or what they lie on has no room. */
#include "tests/sim/world.h"

#define RETURN_TIME_MAX (600 * SECOND)

static bool hindered(struct process *process)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct pool_status status;
    pool_status(process->pool, &status);
    bool any = status.members_full;
    for (unsigned i = pool_members(process->pool, members); i-- > 0;)
        any |= members[i].set_aside || members[i].no_room;
    return any;
}

/* With no help from the operator. */
static void await_recovery(struct process *process)
{
    struct world *world = process->world;
    for (uint64_t began = sched_now(world->sched); alive(process) && hindered(process);) {
        if (sched_now(world->sched) - began > RETURN_TIME_MAX)
            violation(world, "the pool does not notice that its drives are fit again");
        fiber_sleep(world->sched, 250 * MILLISECOND);
    }
}

static void set_full(struct world *world, bool full)
{
    for (unsigned i = 0; i < world->drive_count; i++)
        world->drives[i].disk->full = full;
}

static void crash_and_start(struct world *world)
{
    any_crash(world)(world);
    process_end(world->process, POOL_ABANDON);
    for (unsigned i = 0; i < world->drive_count; i++) {
        disarm(&world->drives[i]);
        world->drives[i].away = world->drives[i].destroyed;
    }
    process_start(world, false);
    verify_volumes(world->process);
}

/* One drive is hindered, within the budget, so every request must still succeed. */
void hindered_drive_round(struct world *world)
{
    struct process *process = world->process;
    struct drive *drive = heal(process) ? spend_fault(world) : NULL;
    if (!drive)
        return;
    start_load(world);
    pause_briefly(world);
    if (one_in(world, 3))
        drive->disk->full = true;
    else
        drive->disk->delay = (1 + any_magnitude(world, 4)) * SECOND;
    note(world, "%s %s", drive->disk->name, drive->disk->full ? "has no room" : "stalls");
    for (unsigned left = 1 + below(world, 3); left; left--) {
        fiber_sleep(world->sched, any_magnitude(world, 12) * MILLISECOND);
        start_load(world);
    }
    if (one_in(world, 3)) {
        fiber_sleep(world->sched, any_magnitude(world, 13) * MILLISECOND);
        crash_and_start(world);
    } else {
        group_wait(&process->work);
        uint64_t delay = drive->disk->delay;
        disarm(drive);
        start_load(world);
        fiber_sleep(world->sched, delay + SECOND); /* what it has in flight is still late */
        await_recovery(process);
        group_wait(&process->work);
    }
    heal(world->process);
}

/* No drive has room. Writes may fail for that, but reads must not, and nothing is lost. */
void no_room_round(struct world *world)
{
    struct process *process = world->process;
    if (!heal(process))
        return;
    struct drive *absent = with(world, WITH_ABSENCE) && one_in(world, 2) ? spend_fault(world) : NULL;
    if (absent) {
        note(world, "%s is away", absent->disk->name);
        take_away(absent);
        fiber_sleep(world->sched, 3 * SECOND); /* so that the pool knows */
    }
    start_load(world);
    pause_briefly(world);
    note(world, "NO ROOM on any drive");
    set_full(world, true);
    world->no_room = true;
    for (unsigned i = 0; i < world->drive_count; i++) /* one that runs out first may be set aside */
        world->drives[i].faulty = world->drives[i].in_pool;
    start_load(world);
    fiber_sleep(world->sched, any_magnitude(world, 13) * MILLISECOND);
    if (one_in(world, 3)) {
        crash_and_start(world);
    } else {
        set_full(world, false);
        group_wait(&process->work);
        await_recovery(process);
    }
    world->no_room = false;
    heal(world->process);
}
