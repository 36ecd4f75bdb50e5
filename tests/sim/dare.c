/* `survives` is held to: the power fails, and takes as many more members as the pool says it survives. */
#include "tests/sim/world.h"

struct dare {
    struct world *world;
    int survives; /* as the pool said last */
};

/* Whether the pool knows of every fault, so that its `survives` can be held to. */
static bool faults_are_known(struct process *process)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct world *world = process->world;
    for (unsigned i = survey(process, members); i-- > 0;) {
        const struct drive *drive = drive_of(world, &members[i]);
        if (drive->damaged || drive->disk->fail_writes || drive->disk->fail_syncs ||
            (drive->severed && members[i].backend))
            return false;
    }
    return true;
}

static int survives_now(const struct world *world)
{
    struct pool_status status;
    pool_status(world->process->pool, &status);
    return status.survives;
}

static void lose_as_many(struct world *world, int survives)
{
    note(world, "DARE: it survives %d", survives);
    process_end(world->process, POOL_ABANDON);
    if (survives > (int)world->tolerance - (int)faulty_drives(world))
        reached("sim: survives held to beyond the budget");
    struct drive *drive;
    for (int left = survives; left > 0 && (drive = any_present_drive(world, false)); left--) {
        note(world, "%s is lost", drive->disk->name);
        drive->faulty = true;
        take_away(drive);
    }
    process_start(world, false);
    verify_volumes(world->process);
    heal(world->process);
}

void dare_round(struct world *world)
{
    struct process *process = world->process;
    start_load(world);
    group_spawn(&process->work, make_trouble, process);
    for (unsigned left = below(world, 8); left; left--)
        pause_briefly(world);
    if (!faults_are_known(process) || world->deposed.pending) {
        group_wait(&process->work);
        return;
    }
    int survives = survives_now(world);
    cut_power(world);
    lose_as_many(world, survives);
}

/* Nothing can have become durable between the rise and the next write or sync. */
static void watch_survives(void *argument, struct sim_disk *disk, const struct member_io *io)
{
    (void)disk;
    (void)io;
    struct dare *dare = argument;
    int before = dare->survives;
    dare->survives = survives_now(dare->world);
    if (dare->survives > before && faults_are_known(dare->world->process))
        cut_power_losing(dare->world, NULL, (struct sim_pages){0, UINT64_MAX});
}

void dare_after_rebuild(struct world *world)
{
    struct process *process = world->process;
    bool can = world->drive_count < DRIVES_MAX / 2 && !world->deposed.pending;
    struct drive *drive = can ? spend_fault(world) : NULL;
    if (!drive)
        return;
    note(world, "%s is away", drive->disk->name);
    take_away(drive);
    drive->destroyed = one_in(world, 2);
    clients_start_with(process, LOAD_CHURN, 1, 3);
    group_wait(&process->work);
    struct dare dare = {world, survives_now(world)};
    sim_watch(world->sim, watch_survives, &dare);
    bring_back_members(process);
    wait_until_settled(process);
    aim_cancel(world);
    if (alive(process))
        return;
    reached("sim: survives held to as it rises");
    lose_as_many(world, dare.survives);
}
