/* What goes wrong with drives, within the fault budget. */
#include "tests/sim/world.h"

unsigned faulty_drives(const struct world *world)
{
    unsigned count = 0;
    for (unsigned i = 0; i < world->drive_count; i++)
        count += world->drives[i].faulty;
    return count;
}

struct drive *any_present_drive(struct world *world, bool only_faulty)
{
    struct drive *chosen = NULL;
    unsigned seen = 0;
    for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++)
        if (drive->in_pool && !drive->away && (!only_faulty || drive->faulty) && one_in(world, ++seen))
            chosen = drive;
    return chosen;
}

struct drive *spend_fault(struct world *world)
{
    struct drive *chosen = any_present_drive(world, faulty_drives(world) >= world->tolerance);
    if (chosen)
        chosen->faulty = true;
    return chosen;
}

void take_away(struct drive *drive)
{
    sim_disk_sever(drive->disk, ENODEV);
    drive->away = drive->severed = true;
}

void lose_all_tolerated(struct world *world)
{
    for (struct drive *drive; (drive = spend_fault(world));) {
        note(world, "%s is lost", drive->disk->name);
        take_away(drive);
    }
}

void disarm(struct drive *drive)
{
    struct sim_disk *disk = drive->disk;
    disk->lose_writes = disk->misdirect_writes = disk->fail_writes = disk->fail_syncs = 0;
    disk->delay = 0;
    disk->full = false;
}

void damage_pages(struct world *world, struct drive *drive, unsigned count)
{
    size_t written = sim_disk_page_count(drive->disk);
    drive->tainted = true;
    for (unsigned i = 0; i < count && written; i++) {
        uint64_t page = sim_disk_page_number(drive->disk, below(world, written));
        bool flip = one_in(world, 2);
        note(world, "%s page %" PRIu64 " %s", drive->disk->name, page,
             flip ? "has a bit flipped" : "is unreadable");
        (flip ? sim_disk_flip_bit : sim_disk_spoil)(drive->disk, page);
    }
}

static void vanish(struct world *world, struct drive *drive)
{
    take_away(drive);
    if (one_in(world, 2)) /* with its power */
        sim_disk_cut_power(drive->disk);
}

static void destroy(struct world *world, struct drive *drive)
{
    (void)world;
    take_away(drive);
    drive->destroyed = true;
}

static void fail_write(struct world *world, struct drive *drive)
{
    drive->disk->fail_writes = any_magnitude(world, 1);
}

static void fail_sync(struct world *world, struct drive *drive)
{
    drive->disk->fail_syncs = any_magnitude(world, 1);
}

static void rot(struct world *world, struct drive *drive)
{
    damage_pages(world, drive, any_magnitude(world, 7));
}

static void lose_writes(struct world *world, struct drive *drive)
{
    drive->disk->lose_writes = any_magnitude(world, 5);
}

static void misdirect_writes(struct world *world, struct drive *drive)
{
    drive->disk->misdirect_writes = any_magnitude(world, 3);
}

static void restore_old_image(struct world *world, struct drive *drive)
{
    (void)world;
    if (drive->old_image) {
        sim_disk_restore(drive->disk, drive->old_image);
        reached("sim: old image restored");
    }
}

static void fill_with_noise(struct world *world, struct drive *drive)
{
    (void)world;
    sim_disk_fill_noise(drive->disk);
}

static void strike_a_drive(struct world *world)
{
    static const struct {
        const char *name;
        void (*strike)(struct world *, struct drive *);
        enum feature feature;
        bool leaves_old_bytes;
    } faults[] = {
        {"sim: drive vanishes", vanish, WITH_ABSENCE, false},
        {"sim: drive vanishes", vanish, WITH_ABSENCE, false},
        {"sim: drive dies", destroy, WITH_ABSENCE, false},
        {"sim: failed write", fail_write, WITH_ABSENCE, false},
        {"sim: failed sync", fail_sync, WITH_ABSENCE, false},
        {"sim: flipped bits and bad sectors", rot, WITH_DAMAGE, false},
        {"sim: flipped bits and bad sectors", rot, WITH_DAMAGE, false},
        {"sim: lost writes", lose_writes, WITH_DAMAGE, true},
        {"sim: misdirected writes", misdirect_writes, WITH_DAMAGE, true},
        {"sim: old image", restore_old_image, WITH_DAMAGE, true},
        {"sim: noise", fill_with_noise, WITH_DAMAGE, false},
    };
    size_t kind = below(world, COUNT_OF(faults));
    if (faults[kind].leaves_old_bytes && !notices_old_bytes(world))
        return;
    bool replaceable = world->drive_count < DRIVES_MAX / 2;
    struct drive *drive = with(world, faults[kind].feature) && replaceable ? spend_fault(world) : NULL;
    if (!drive)
        return;
    note(world, "FAULT on %s: %s", drive->disk->name, faults[kind].name);
    reached(faults[kind].name);
    drive->damaged |= faults[kind].feature == WITH_DAMAGE;
    drive->tainted |= drive->damaged;
    faults[kind].strike(world, drive);
}

static void pull(struct process *process)
{
    struct world *world = process->world;
    struct member_status *members = must_alloc(POOL_MEMBERS_MAX * sizeof *members), *member = members;
    unsigned count = survey(process, members);
    struct drive *drive = spend_fault(world);
    while (member < members + count && drive_of(world, member) != drive)
        member++;
    if (drive && member < members + count && member->backend) {
        struct error err;
        note(world, "FAULT on %s: pulled", drive->disk->name);
        int status = member_pull(process->pool, member->index, false, &err);
        if (status == ENOENT)
            survey(process, members);
        if (status == ENOENT && !drive->in_pool)
            note(world, "member_pull came too late: a job has removed the member");
        else if (succeeded(process, "member_pull", status, &err))
            reached("member_pull");
    }
    free(members);
}

void inject_fault(struct process *process)
{
    struct world *world = process->world;
    struct drive *drive = &world->drives[below(world, world->drive_count)];
    if (with(world, WITH_DAMAGE) && drive->in_pool && !drive->old_image)
        drive->old_image = sim_disk_clone(drive->disk, "image");
    if (with(world, WITH_SLOWNESS) && one_in(world, 4)) {
        drive->disk->delay = drive->disk->delay ? 0 : any_delay(world);
        note(world, "%s is delayed by %" PRIu64 " ms", drive->disk->name, drive->disk->delay / MILLISECOND);
        reached("sim: slow drive");
    } else if (with(world, WITH_ABSENCE) && one_in(world, 8)) {
        pull(process);
    } else {
        strike_a_drive(world);
    }
}

void inject_fault_while_down(struct world *world)
{
    for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++)
        if (drive->away && !drive->destroyed && one_in(world, 3))
            drive->away = false;
    if (with(world, WITH_ABSENCE) && one_in(world, 4))
        lose_all_tolerated(world);
    while (one_in(world, 3))
        strike_a_drive(world);
}
