/*
 * Power cuts that look for a missing wait.
 *
 * Wherever one write must be durable before another begins, forgetting to wait does harm only if the power
 * fails between the two and keeps the later one alone. Chance hardly ever arranges that. So an aim holds back
 * the writes to one area of the members, waits until a write to another has overtaken them, and cuts the
 * power at the last moment: just before the sync that would have made them durable. They are lost, and all
 * other writes are kept. Or it holds back the writes of one operation, the stragglers, so that whole others
 * can pass them. That is something which disks may do, so a right engine survives it at any moment.
 */
#include "tests/sim/world.h"

static const char *const area_names[AREAS] = {"labels", "images", "log", "slabs"};

static bool lags(const struct world *world, const struct drive *drive)
{
    return !world->aim.laggard || drive == world->aim.laggard;
}

static bool at_risk(const struct world *world, const struct sim_disk *disk)
{
    struct sim_pages early = world->areas[world->aim.early];
    if (world->aim.stragglers)
        return disk->straggler;
    return sim_disk_unsynced(disk, early) || sim_disk_writing(disk, early);
}

static bool overtakes(const struct world *world, const struct sim_disk *disk, uint64_t page)
{
    const struct aim *aim = &world->aim;
    if (!sim_pages_hold(world->areas[aim->late], page) ||
        (aim->overwrites && !sim_disk_was_written(disk, page)))
        return false;
    for (const struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++)
        if (lags(world, drive) && !drive->away && at_risk(world, drive->disk))
            return true;
    return false;
}

/* Whether this I/O ends the time in which others can get ahead. */
static bool last_moment(const struct world *world, const struct sim_disk *disk, const struct member_io *io)
{
    const struct aim *aim = &world->aim;
    if (aim->stragglers)
        return io == disk->straggler;
    if (aim->laggard && disk != aim->laggard->disk)
        return false;
    return io->op == MEMBER_SYNC && sim_disk_unsynced(disk, world->areas[aim->early]);
}

/* A guess will do: pages of the tree begin with their magic, and a bitmap is a single page. */
static bool writes_rows(const struct world *world, const struct sim_disk *disk, const struct member_io *io)
{
    if (io->op != MEMBER_WRITE || (world->aim.laggard && disk != world->aim.laggard->disk))
        return false;
    return sim_pages_hold(world->areas[AREA_SLABS], io->offset / PAGE_BYTES) && io->length > PAGE_BYTES &&
           memcmp(io->iov[0].iov_base, "REO", 3) != 0;
}

static void watch(void *argument, struct sim_disk *disk, const struct member_io *io)
{
    struct world *world = argument;
    struct aim *aim = &world->aim;
    if (aim->dormant) {
        aim->dormant = !writes_rows(world, disk, io);
        return;
    }
    if (!aim->overtaken) {
        aim->overtaken = io->op == MEMBER_WRITE && overtakes(world, disk, io->offset / PAGE_BYTES);
        return;
    }
    if (!last_moment(world, disk, io))
        return;
    aim->overtaken = false;
    if (aim->spared--) {
        for (unsigned i = 0; i < world->drive_count; i++) /* the rest of the burst is the same moment */
            world->drives[i].disk->straggler = NULL;
        return;
    }
    reached(aim->stragglers ? "sim: power cut aimed at a straggler" : "sim: power cut aimed at a sync");
    cut_power_losing(world, aim->laggard, world->areas[aim->early]);
}

/* Long enough for everything that does not wait to get ahead. */
static void hold_back(struct world *world)
{
    const struct aim *aim = &world->aim;
    uint64_t delay = (aim->stragglers ? 100 : 4 + any_magnitude(world, 5)) * MILLISECOND;
    unsigned odds = !aim->stragglers ? 0 : aim->early == AREA_LABELS ? 1 : 2 << below(world, 3);
    bool syncs = aim->laggard && !one_in(world, 4);
    for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++) {
        if (!lags(world, drive))
            continue;
        drive->disk->slow_pages = world->areas[aim->early];
        drive->disk->straggler_odds = odds;
        drive->disk->write_delay = syncs ? 0 : delay;
        drive->disk->sync_delay = syncs ? delay : 0;
    }
}

void aim_at(struct world *world, struct aim aim)
{
    aim_cancel(world);
    world->aim = aim;
    note(world, "aim at a write to the %s that overtakes %s to the %s of %s", area_names[aim.late],
         aim.stragglers ? "a straggler" : "one", area_names[aim.early],
         aim.laggard ? aim.laggard->disk->name : "any drive");
    hold_back(world);
    sim_watch(world->sim, watch, world);
}

void aim_between(struct world *world, enum area early, enum area late)
{
    struct aim aim = {.early = early, .late = late};
    aim.overwrites = late == AREA_SLABS && !one_in(world, 4);
    aim.stragglers = one_in(world, early == AREA_LOG ? 4 : 2);
    aim.spared = any_magnitude(world, aim.stragglers ? 1 : 3) - 1;
    /* The log has copies, so it is in doubt only if all of them are. */
    if (!aim.stragglers && one_in(world, early == AREA_LOG ? 8 : 2))
        aim.laggard = any_present_drive(world, faulty_drives(world) && one_in(world, 2));
    aim_at(world, aim);
}

void aim_power_cut(struct world *world)
{
    enum area early = below(world, AREAS);
    aim_between(world, early, (early + 1 + below(world, AREAS - 1)) % AREAS);
}

void promise_made(struct process *process)
{
    struct world *world = process->world;
    if (!alive(process) || !world->promises_left || --world->promises_left)
        return;
    reached("sim: power cut aimed at a promise");
    cut_power_losing(world, NULL, (struct sim_pages){0, UINT64_MAX});
}

void aim_cancel(struct world *world)
{
    world->promises_left = 0;
    sim_watch(world->sim, NULL, NULL);
    for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++) {
        drive->disk->write_delay = drive->disk->sync_delay = 0;
        drive->disk->straggler_odds = 0;
    }
}
