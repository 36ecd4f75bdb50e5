/*
 * A drive that kept every synced write is never blamed.
 *
 * A page that the engine itself has lost or overwritten is usually healed from parity, so that every read is
 * right. The pool was less safe than it said, and the only trace is an error against an innocent drive.
 */
#include "tests/sim/world.h"

void taint_all(struct world *world)
{
    for (unsigned i = 0; i < world->drive_count; i++)
        world->drives[i].tainted = true;
}

static bool any_tainted(const struct world *world)
{
    for (unsigned i = 0; i < world->drive_count; i++)
        if (world->drives[i].tainted)
            return true;
    return false;
}

uint64_t checksum_errors(struct process *process)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    uint64_t errors = 0;
    for (unsigned i = pool_members(process->pool, members); i-- > 0;)
        errors += members[i].checksum_errors;
    return errors;
}

void verify_path(const struct process *process, const char *path)
{
    static const char *const signs_of_damage[] = {"bitmap lost", "equation failed"};
    /* In format 1, only the parity can tell that a power cut kept such an image from its place. */
    process->world->image_in_doubt |= !strcmp(path, "image in doubt");
    if (process->world->image_in_doubt && !strcmp(path, "equation failed"))
        taint_all(process->world);
    for (size_t i = 0; i < COUNT_OF(signs_of_damage); i++)
        if (!strcmp(path, signs_of_damage[i]) && alive(process) && !process->world->beyond &&
            !any_tainted(process->world))
            violation(process->world, "%s, and no drive has damaged anything", path);
}

void verify_blame(struct process *process)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct world *world = process->world;
    if (!alive(process) || !process->pool)
        return;
    for (unsigned i = pool_members(process->pool, members); i-- > 0;) {
        const struct drive *drive = members[i].checksum_errors ? drive_of(world, &members[i]) : NULL;
        if (drive && !drive->tainted)
            violation(world, "%s is blamed for wrong data, and has done nothing wrong", drive->disk->name);
    }
    if (any_tainted(world))
        return;
    struct pool_status status;
    pool_status(process->pool, &status);
    if (status.healed_pages || status.repaired_checksums)
        violation(world,
                  "%" PRIu64 " pages and %" PRIu64 " checksums were healed, and no drive has damaged any",
                  status.healed_pages, status.repaired_checksums);
}
