/* Trims, and drives that are enlarged in place. A discarded page reads as anything, so the model sees any
 * mistake. */
#include "tests/sim/world.h"

static void start_trim(struct process *process)
{
    uint64_t job;
    struct error err;
    note(process->world, "trim");
    int status = pool_trim(process->pool, &job, &err);
    if (status != EINVAL || !strstr(err.message, "takes discards"))
        request_ended(process, "pool_trim", status, &err);
}

/* To the larger of the two sizes that drives have. */
static void grow_member(struct process *process)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct world *world = process->world;
    unsigned count = survey(process, members);
    struct member_status member = members[below(world, count)];
    struct drive *drive = drive_of(world, &member);
    uint64_t bytes = world->drive_bytes + 2 * MIB;
    if (member.size_bytes > world->drive_bytes || drive->disk->size_bytes > bytes)
        return;
    struct error err;
    note(world, "grow %s", drive->disk->name);
    sim_disk_enlarge(drive->disk, bytes);
    int status = member_grow(process->pool, member.index, &err);
    bool may_have_left = member.state == MEMBER_LEAVING || faulty_drives(world);
    if (status != ENOENT || !may_have_left)
        request_ended(process, "member_grow", status, &err);
}

void care_for_disks(struct process *process)
{
    (one_in(process->world, 3) ? grow_member : start_trim)(process);
}

static void trim_often(void *argument)
{
    struct process *process = argument;
    for (unsigned left = 1 + below(process->world, 6); left && alive(process); left--) {
        start_trim(process);
        fiber_sleep(process->world->sched, any_magnitude(process->world, 8) * MILLISECOND);
        if (alive(process))
            start_load(process->world);
    }
}

void trim_round(struct world *world)
{
    struct process *process = world->process;
    /* Slow ones are what writes could overtake. */
    uint64_t delay = one_in(world, 2) ? any_magnitude(world, 7) * MILLISECOND : 0;
    for (unsigned i = 0; i < world->drive_count; i++)
        world->drives[i].disk->discard_delay = one_in(world, 2) ? delay : 0;
    bool crashes = with(world, WITH_CRASHES) && one_in(world, 2);
    if (crashes)
        sim_strike_after(world->sim, below(world, 200 << below(world, 4)), any_crash(world), world);
    start_load(world);
    group_spawn(&process->work, trim_often, process);
    group_spawn(&process->work, change_catalogue, process);
    group_spawn(&process->work, make_trouble, process);
    group_wait(&process->work);
    for (unsigned i = 0; i < world->drive_count; i++)
        world->drives[i].disk->discard_delay = 0;
    if (!faulty_drives(world) && one_in(world, 2))
        wait_until_settled(process);
    if (crashes)
        restart(world);
}
