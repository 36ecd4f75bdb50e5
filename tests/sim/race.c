/*
 * Rounds that give an aimed power cut something to find. Each makes the pool reuse room, or declare pages
 * good, many times in a row and with little else going on. A scrub then looks at every page, parity included.
 */
#include "tests/sim/world.h"

/* Mostly where this kind of work has something to wait for. */
static void aim_mostly(struct world *world, enum area early, enum area late)
{
    if (one_in(world, 4))
        aim_power_cut(world);
    else
        aim_between(world, early, late);
}

static void run_load(struct process *process, enum workload workload, unsigned clients, unsigned requests)
{
    clients_start_with(process, workload, clients, requests);
    group_wait(&process->work);
}

static void relax_volumes(struct process *process)
{
    struct world *world = process->world;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->id && !volume->parent_id && !volume->replica)
            relax_sync(process, volume);
}

/* But for the one that fills a pool. */
static void fill_a_volume(struct process *process)
{
    struct model_volume *volume = any_volume(process->world, false, true);
    if (volume && volume->content.count <= process->world->volume_sectors)
        fill_volume(process, volume);
}

static void reuse_bands(struct process *process)
{
    relax_volumes(process);
    aim_mostly(process->world, AREA_LOG, AREA_SLABS);
    run_load(process, LOAD_CHURN, any_magnitude(process->world, 1), 6);
}

static void reuse_images(struct process *process)
{
    struct world *world = process->world;
    if (one_in(world, 2))
        relax_volumes(process);
    if (!one_in(world, 4))
        set_one(process, "remap", "off");
    fill_a_volume(process);
    if (one_in(world, 3))
        aim_mostly(world, AREA_IMAGES, AREA_LOG);
    else
        aim_at(world, (struct aim){AREA_SLABS, AREA_IMAGES, .stragglers = true});
    /* The smaller the cache, the more updates run at once. */
    pool_set_cache(process->pool, 128 * KIB << below(world, 2));
    run_load(process, LOAD_SCATTER, 4, 16);
    pool_set_cache(process->pool, world->cache_bytes);
}

/* Pages are remapped, cleaned and folded, and the slots and bands that they leave are taken again. */
static void reuse_gaps(struct process *process)
{
    struct world *world = process->world;
    set_one(process, "remap", "on");
    set_one(process, "fold", "on");
    relax_volumes(process);
    fill_a_volume(process);
    run_load(process, LOAD_LOGGED, 2, 8);
    set_one(process, "clean-reserve", "100");
    aim_mostly(world, one_in(world, 2) ? AREA_LOG : AREA_SLABS, one_in(world, 2) ? AREA_LOG : AREA_SLABS);
    run_load(process, LOAD_SCATTER, 2, 8);
    if (alive(process))
        wait_until_settled(process);
}

/* The log goes round while the label that moves its start is on its way. */
static void reuse_log(struct process *process)
{
    struct world *world = process->world;
    relax_volumes(process);
    aim_at(world, (struct aim){AREA_LABELS, AREA_LOG, .stragglers = true, .overwrites = true,
                               .spared = 1 + below(world, 2)});
    run_load(process, LOAD_LOGGED, 2, 80);
}

/* Each change of partial parity frees columns, and the next takes their slabs. */
static void reuse_slabs(struct process *process)
{
    struct world *world = process->world;
    set_one(process, "spp", "half");
    wait_until_settled(process);
    relax_volumes(process);
    aim_mostly(world, AREA_LOG, AREA_SLABS);
    world->aim.spared /= 2;
    set_one(process, "spp", one_in(world, 2) ? "third" : "fourth");
    if (alive(process))
        wait_until_settled(process);
}

/* Segments are deleted or reshaped, and new segments and copies of the metadata take their slabs. */
static void change_layout(struct process *process)
{
    struct world *world = process->world;
    migrate(process);
    aim_mostly(world, AREA_LOG, one_in(world, 4) ? AREA_SLABS : AREA_LABELS);
    wait_until_settled(process);
}

/* Each small write takes to the log whatever a job has committed so far. */
static void trickle_while_busy(struct process *process)
{
    struct world *world = process->world;
    for (unsigned left = 100; left && alive(process) && jobs_unfinished(process); left--) {
        run_load(process, LOAD_SCATTER, 1, 1);
        fiber_sleep(world->sched, (2 + below(world, 8)) * MILLISECOND);
    }
}

/* A drive misses some writes, and catches up or is replaced while other transactions commit. */
static void catch_up(struct process *process)
{
    struct world *world = process->world;
    struct drive *drive = world->drive_count < DRIVES_MAX / 2 ? spend_fault(world) : NULL;
    if (!drive)
        return;
    note(world, "%s is away", drive->disk->name);
    take_away(drive);
    drive->destroyed = one_in(world, 4);
    relax_volumes(process);
    fill_a_volume(process);
    if (drive->destroyed || one_in(world, 4))
        aim_mostly(world, AREA_SLABS, AREA_LOG);
    else
        aim_at(world, (struct aim){AREA_SLABS, AREA_LOG, .dormant = true, .laggard = drive});
    bring_back_members(process);
    trickle_while_busy(process);
}

/* What recovery has redone must be durable before the work that follows builds on it. */
static void cut_again(struct world *world)
{
    aim_at(world, (struct aim){.early = world->aim.early, .late = world->aim.late});
    wait_until_settled(world->process);
    aim_cancel(world);
    if (alive(world->process))
        return;
    reached("sim: cut again after recovery");
    process_end(world->process, POOL_ABANDON);
    process_start(world, false);
}

static void recover_and_scrub(struct world *world, const char *race)
{
    group_wait(&world->process->work);
    aim_cancel(world);
    if (alive(world->process))
        return;
    reached(race);
    process_end(world->process, POOL_ABANDON);
    if (one_in(world, 4))
        lose_all_tolerated(world);
    process_start(world, false);
    if (one_in(world, 3))
        cut_again(world);
    verify_volumes(world->process);
    scrub(world->process);
    verify_blame(world->process);
}

/* A member comes back with nothing on it. The pool knows that, so it needs no scrub to find all that is
 * wrong. */
static void check_in_full(struct process *process)
{
    struct world *world = process->world;
    struct drive *drive =
        faulty_drives(world) || world->drive_count >= DRIVES_MAX / 2 ? NULL : spend_fault(world);
    if (!drive)
        return;
    note(world, "%s is away, and is overwritten", drive->disk->name);
    take_away(drive);
    sim_disk_fill_noise(drive->disk);
    drive->damaged = drive->tainted = true;
    aim_mostly(world, AREA_LOG, AREA_LABELS);
    bring_back_members(process);
    wait_until_settled(process);
    aim_cancel(world);
    if (!alive(process)) {
        reached("sim: cut while a member is checked in full");
        process_end(process, POOL_ABANDON);
        process_start(world, false);
        bring_back_members(world->process);
        wait_until_settled(world->process);
    }
    uint64_t errors = checksum_errors(world->process);
    scrub(world->process);
    if (checksum_errors(world->process) > errors)
        violation(world, "%s was checked in full, and a scrub has found more", drive->disk->name);
}

void race_round(struct world *world)
{
    static const struct {
        const char *name;
        void (*run)(struct process *);
        uint64_t features;
    } races[] = {
        {"sim: cut while bands are reused", reuse_bands, 0},
        {"sim: cut while images are reused", reuse_images, 0},
        {"sim: cut while images are reused", reuse_images, 0},
        {"sim: cut while gaps are reused", reuse_gaps, 0},
        {"sim: cut while the log is reused", reuse_log, BIT(WITH_SLOWNESS) | BIT(WITH_COPY)},
        {"sim: cut while partial parity changes", reuse_slabs, BIT(WITH_PARTIAL_PARITY)},
        {"sim: cut while a member catches up", catch_up, 0},
        {"sim: cut while a member is checked in full", check_in_full, BIT(WITH_DAMAGE)},
    };
    size_t race;
    do
        race = below(world, COUNT_OF(races));
    while (races[race].features & ~world->features);
    note(world, "RACE for %s", races[race].name);
    races[race].run(world->process);
    recover_and_scrub(world, races[race].name);
}

void race_to_migrate(struct world *world)
{
    change_layout(world->process);
    recover_and_scrub(world, "sim: cut while the layout changes");
}

void race_to_upgrade(struct world *world)
{
    struct process *process = world->process;
    if (one_in(world, 3))
        lose_all_tolerated(world);
    if (one_in(world, 2))
        aim_power_cut(world);
    else
        sim_strike_after(world->sim, any_magnitude(world, 8), any_crash(world), world);
    upgrade(process);
    trickle_while_busy(process);
    sim_strike_after(world->sim, 0, NULL, NULL);
    recover_and_scrub(world, "sim: crash while the pool is upgraded");
}

/* Data takes the slabs of partial parity, which are the only ones that have been written before. */
void race_to_fill(struct world *world)
{
    struct pool_status status;
    pool_status(world->process->pool, &status);
    struct model_volume *reserved = NULL;
    if (with(world, WITH_RESERVATIONS)) {
        reserved =
            create_volume(world->process, status.capacity_bytes / (2 + below(world, 3)) / SECTOR_BYTES);
        toggle_reservation(world->process, reserved);
    }
    struct model_volume *volume =
        create_volume(world->process, (status.capacity_bytes / MIB + 2) * MIB / SECTOR_BYTES);
    if (with(world, WITH_PARTIAL_PARITY))
        aim_at(world,
               (struct aim){AREA_LOG, AREA_SLABS, .overwrites = true, .spared = any_magnitude(world, 1) - 1});
    fill_volume(world->process, volume);
    bool cut = !alive(world->process);
    recover_and_scrub(world, "sim: cut while the pool fills");
    if (cut)
        fill_volume(world->process, volume);
    if (!reserved || !reserved->reserved)
        return;
    reached("sim: reserved volume written in a full pool");
    if (one_in(world, 2))
        clients_start(world->process, 4, 100);
    fill_volume(world->process, reserved);
    group_wait(&world->process->work);
}
