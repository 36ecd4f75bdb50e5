/* Pools in the released format, whose rows have only CRCs, and their upgrade. */
#include "tests/sim/world.h"

void choose_format(struct world *world)
{
    world->format = below(world, 5) < 2 ? FORMAT_RELEASED : FORMAT_CURRENT;
    world->upgrade_wanted = !one_in(world, 3);
}

bool notices_old_bytes(const struct world *world)
{
    return world->format == FORMAT_CURRENT || !(world->data_kinds & DATA_COLLIDING);
}

bool upgrade_due(const struct world *world)
{
    return world->upgrade_wanted && world->format == FORMAT_RELEASED;
}

void upgrade(struct process *process)
{
    struct world *world = process->world;
    uint64_t job;
    struct error err;
    note(world, "UPGRADE");
    world->format = FORMAT_IN_DOUBT;
    int status = pool_upgrade(process->pool, &job, &err);
    if (!alive(process)) /* the next opening decides */
        return;
    if (status == ENOSPC && short_of_room(process)) {
        note(world, "refused: %s", err.message);
        world->format = FORMAT_RELEASED;
    } else if (succeeded(process, "pool_upgrade", status, &err)) {
        world->format = FORMAT_UPGRADING;
        for (const struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++)
            if (drive->in_pool && drive->away)
                reached("sim: upgrade begun without a member");
    }
}

void verify_format(struct process *process, bool idle)
{
    struct world *world = process->world;
    struct pool_status status;
    pool_status(process->pool, &status);
    if (world->format == FORMAT_IN_DOUBT && idle) /* the call may still be running */
        return;
    if (world->format == FORMAT_IN_DOUBT)
        world->format = status.upgradable ? FORMAT_RELEASED : FORMAT_UPGRADING;
    if (world->format == FORMAT_RELEASED && (status.features || !status.upgradable || status.upgrading))
        violation(world, "the pool has left the released format unasked");
    if (world->format != FORMAT_RELEASED && status.upgradable)
        violation(world, "the upgrade was undone");
    if (status.upgrading && (idle || world->format == FORMAT_CURRENT))
        violation(world, "the upgrade is unfinished, and no job is left to finish it");
    if (status.upgrading)
        reached("sim: upgrade resumed");
    if (idle && world->format == FORMAT_UPGRADING) {
        reached("sim: upgrade finished");
        world->format = FORMAT_CURRENT;
    }
}
