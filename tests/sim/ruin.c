/* Ends of a history with far more damage than the code tolerates. Calls may fail, and no read may be wrong.
 */
#include "tests/sim/world.h"

#include "reo/base/array.h"

struct log_write {
    struct sim_disk *disk;
    uint64_t page, pages;
};

struct ruin {
    struct world *world;
    ARRAY(struct log_write) log_writes; /* in order, so that the copies of a batch are neighbours */
    struct model_volume *slot, deleted; /* a volume whose deletion may be given up */
};

static void begin_ruin(struct world *world, const char *path)
{
    note(world, "RUIN: %s", path);
    reached(path);
    world->beyond = true;
    taint_all(world);
}

void end_in_ruin(struct world *world)
{
    bool while_down = one_in(world, 2);
    if (while_down)
        process_end(world->process, POOL_CLOSE);
    begin_ruin(world, "sim: damage beyond tolerance");
    unsigned pages = any_magnitude(world, 6);
    for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++) {
        if (one_in(world, 8))
            take_away(drive);
        else if (one_in(world, 16))
            sim_disk_fill_noise(drive->disk);
        else
            damage_pages(world, drive, pages);
    }
    if (!while_down || process_start(world, false)) {
        start_load(world);
        group_wait(&world->process->work);
        verify_volumes(world->process);
    }
    if (process_end(world->process, POOL_CLOSE)) {
        if (process_start(world, false))
            verify_volumes(world->process);
        process_end(world->process, POOL_CLOSE);
    }
}

static void watch_log(void *argument, struct sim_disk *disk, const struct member_io *io)
{
    struct ruin *ruin = argument;
    uint64_t page = io->offset / PAGE_BYTES;
    if (io->op == MEMBER_WRITE && sim_pages_hold(ruin->world->areas[AREA_LOG], page))
        *ARRAY_ADD(&ruin->log_writes) = (struct log_write){disk, page, io->length / PAGE_BYTES};
}

/* Its bytes stay in the room that the other volumes take next. */
static void delete_in_doubt(struct ruin *ruin)
{
    struct process *process = ruin->world->process;
    struct error err;
    struct volume *volume = engine_volume(process, ruin->slot);
    ruin->deleted = *ruin->slot;
    ruin->slot->id = 0;
    note(ruin->world, "volume_delete %s", ruin->deleted.name);
    succeeded(process, "volume_delete", volume_delete(volume, false, &err), &err);
}

/* Everything before this is in place, so only what it does can be given up. */
static void load_until_crash(struct ruin *ruin)
{
    struct world *world = ruin->world;
    ruin->slot = one_in(world, 4) ? NULL : create_volume(world->process, 4 * SECTORS_PER_CHUNK);
    if (ruin->slot)
        fill_volume(world->process, ruin->slot);
    create_volume(world->process, world->volume_sectors);
    process_end(world->process, POOL_CLOSE);
    process_start(world, false);
    sim_watch(world->sim, watch_log, ruin);
    if (ruin->slot)
        delete_in_doubt(ruin);
    if (one_in(world, 2)) /* it ends with a checkpoint */
        start_scrub(world->process);
    sim_strike_after(world->sim, 8 + below(world, 40 << below(world, 5)), any_crash(world), world);
    clients_start_with(world->process, one_in(world, 2) ? LOAD_SCATTER : LOAD_MIXED, any_magnitude(world, 2),
                       24);
    group_wait(&world->process->work);
    if (alive(world->process))
        any_crash(world)(world);
    process_end(world->process, POOL_ABANDON);
}

/* A run of batches on all their copies: the last ones, or any. */
static void damage_log(const struct ruin *ruin, void (*damage)(struct sim_disk *, uint64_t))
{
    struct world *world = ruin->world;
    size_t total = ruin->log_writes.count, count = min_u64(world->tolerance + any_magnitude(world, 7), total);
    size_t first = one_in(world, 2) ? total - count : below(world, total - count + 1);
    for (size_t i = first; i < first + count; i++) {
        const struct log_write *write = &ruin->log_writes.at[i];
        uint64_t page = write->page + below(world, write->pages);
        note(world, "%s page %" PRIu64 ", of the log, is damaged", write->disk->name, page);
        damage(write->disk, page);
    }
}

static void damage_anywhere(struct world *world, void (*damage)(struct sim_disk *, uint64_t))
{
    unsigned pages = any_magnitude(world, 5);
    for (const struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++) {
        for (unsigned left = sim_disk_page_count(drive->disk) ? pages : 0; left; left--) {
            uint64_t page = sim_disk_page_number(drive->disk, below(world, sim_disk_page_count(drive->disk)));
            note(world, "%s page %" PRIu64 " is damaged", drive->disk->name, page);
            damage(drive->disk, page);
        }
    }
}

/* Gives the engine's status. */
static int open_and_verify(struct ruin *ruin, bool force, bool may_give_up)
{
    struct world *world = ruin->world;
    struct process *process = process_create(world);
    struct pool_open_options options = {world->pool_id, world->generation, .force = force};
    struct error err;
    if (may_give_up)
        model_give_up(&world->model);
    int status = open_drives(process, &options, &err);
    if (succeeded(process, "pool_open", status, &err)) {
        if (may_give_up && ruin->slot && volume_by_id(process->pool, ruin->deleted.id)) {
            reached("sim: deletion given up");
            *ruin->slot = ruin->deleted;
        }
        process_recovered(process);
        verify_volumes(process);
    }
    process_end(process, POOL_ABANDON);
    return status;
}

/*
 * A sector that cannot be read is never taken for the end of the log: the pool refuses to open, or has every
 * acknowledged write. Flipped bits in the last batches cannot be told from a write that the crash has torn,
 * so those writes may be undone, as they may by a forced opening. A volume then shows its own older data,
 * never another's.
 */
void end_in_ruin_and_crash(struct world *world)
{
    struct ruin ruin = {.world = world};
    load_until_crash(&ruin);
    begin_ruin(world, "sim: damage beyond tolerance, and a crash");
    /* What the writes that are given up have left in place is old bytes to the pool that goes on. */
    bool silent = notices_old_bytes(world) && one_in(world, 3);
    damage_log(&ruin, silent ? sim_disk_flip_bit : sim_disk_spoil);
    if (one_in(world, 3))
        damage_anywhere(world, silent ? sim_disk_flip_bit : sim_disk_spoil);
    free(ruin.log_writes.at);
    if (open_and_verify(&ruin, false, silent) != EPERM)
        return;
    reached("sim: damaged log refused");
    if (notices_old_bytes(world) && !open_and_verify(&ruin, true, true))
        reached("sim: damaged log opened by force");
}
