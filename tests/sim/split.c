/*
 * The members part. Ours are opened by force and go on, and the model follows them. Theirs may go on too, in
 * a history that the model never learns of, so no read may show anything of it. Then they come back.
 */
#include "tests/sim/world.h"

#include "reo/base/page.h"
#include "reo/store/format/label.h"

#define THEIR_BYTE 0xdd

struct split {
    uint64_t theirs; /* a bit for each drive */
    bool diverged;   /* they were opened without ours */
    bool unforced;   /* ours stay with their host, and theirs go to one that owned the pool earlier */
};

static uint64_t pool_drives(const struct world *world)
{
    uint64_t drives = 0;
    for (unsigned i = 0; i < world->drive_count; i++)
        drives |= world->drives[i].in_pool ? BIT(i) : 0;
    return drives;
}

static void reach_only(struct world *world, uint64_t drives)
{
    for (unsigned i = 0; i < world->drive_count; i++)
        world->drives[i].away = !(drives & BIT(i));
}

/* Any of these calls may fail, but none may wait for ever. */
static void scribble(struct process *process)
{
    struct world *world = process->world;
    uint8_t *bytes = memset(must_alloc(CHUNK_BYTES), THEIR_BYTE, CHUNK_BYTES);
    for (unsigned left = any_magnitude(world, 6); left; left--) {
        const struct model_volume *model = any_volume(world, false, true);
        struct volume *volume = model ? volume_by_id(process->pool, model->id) : NULL;
        int status;
        if (volume && one_in(world, 2)) {
            uint32_t first = below(world, model->content.count);
            size_t sectors = min_u64(any_magnitude(world, 7), model->content.count - first);
            status = volume_write(volume, volume_offset(world, first), sectors * SECTOR_BYTES, bytes, true);
        } else {
            status = record_put(process->pool, RECORD_TARGET, below(world, RECORDS), bytes, 8, NULL);
        }
        if (!status)
            reached("sim: write in another history");
        if (one_in(world, 8))
            pause_briefly(world);
    }
    free(bytes);
}

/* Ours lose their power in the middle of a load. The owner may go on for a while with the rest. */
static void part(struct world *world, const struct split *split, uint64_t ours)
{
    struct process *process = world->process;
    clients_start(process, any_magnitude(world, 2), 10);
    pause_briefly(world);
    note(world, "SPLIT: ours are %#" PRIx64, ours);
    if (!split->unforced && !one_in(world, 4)) {
        process->dead = process->astray = true;
        model_crash(&world->model, true);
        BITS_EACH (i, ours)
            sim_disk_cut_power(world->drives[i].disk);
        if (one_in(world, 2)) /* perhaps before a checkpoint shows in their labels that they have gone on */
            sim_strike_after(world->sim, below(world, 40), cut_power, world);
        scribble(process);
    }
    /* Only after a clean end are a few members sure to have the whole log. */
    if (!split->unforced || one_in(world, 4))
        cut_power(world);
    process_end(process, POOL_CLOSE);
}

static void go_on_apart(struct world *world, struct split *split)
{
    struct process *process = process_create(world);
    process->dead = process->astray = true;
    reach_only(world, split->theirs);
    struct pool_open_options options = {world->pool_id, one_in(world, 2) ? world->their_generation : 0,
                                        .force = true};
    if (split->unforced)
        options = (struct pool_open_options){world->pool_id, .known_generation = world->earlier_generation};
    struct error err;
    int status = open_drives(process, &options, &err);
    if (split->unforced && status == EPERM)
        reached("sim: earlier owner refused");
    if (!status) {
        split->diverged = true;
        reached("sim: histories diverge");
        scribble(process);
    }
    if (process->pool && one_in(world, 2)) {
        struct pool *pool = process->pool;
        process->pool = NULL;
        pool_close(pool, POOL_CLOSE, &err);
    }
    cut_power(world);
    process_end(process, POOL_ABANDON);
}

/* On a host that knows nothing of the pool, or on the one that has seen theirs go on. */
static void open_by_force(struct world *world)
{
    world->generation = one_in(world, 2) ? world->their_generation : 0;
    world->force = true;
    while (!try_recovery(world))
        continue;
    world->force = false;
    verify_volumes(world->process);
}

static void load_and_crash(struct world *world)
{
    if (one_in(world, 2))
        sim_strike_after(world->sim, any_magnitude(world, 8), any_crash(world), world);
    clients_start(world->process, any_magnitude(world, 2), 8);
    group_wait(&world->process->work);
    sim_strike_after(world->sim, 0, NULL, NULL);
    if (alive(world->process))
        return;
    process_end(world->process, POOL_ABANDON);
    while (!try_recovery(world))
        continue;
}

static bool in_service(struct process *process, uint64_t drives)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    struct world *world = process->world;
    for (unsigned i = pool_members(process->pool, members); i-- > 0;) {
        if (members[i].backend && drives & BIT(drive_of(world, &members[i]) - world->drives))
            return true;
    }
    return false;
}

static void look_at_both(struct world *world, const struct split *split, uint64_t ours)
{
    process_end(world->process, POOL_CLOSE);
    reach_only(world, ours | split->theirs);
    struct process *process = process_create(world);
    struct pool_open_options options = {world->pool_id, .force = one_in(world, 2), .read_only = true};
    struct error err;
    int status = open_drives(process, &options, &err);
    if (status == EXDEV)
        reached("sim: two histories refused");
    /* One side may have let all members of the other go. */
    if (!status && in_service(process, ours) && in_service(process, split->theirs))
        violation(world, "two histories open as one");
    process_end(process, POOL_ABANDON);
    reach_only(world, ours);
    process_start(world, false);
}

/* As dd would: the labels, and some of the log or none. */
static void overwrite_start(struct world *world, struct drive *drive)
{
    uint64_t bytes =
        IMAGES_OFFSET + (one_in(world, 4) ? 0 : world->log_bytes / 4 + any_magnitude(world, 6) * PAGE_BYTES);
    note(world, "the first %" PRIu64 " bytes of %s are overwritten", bytes, drive->disk->name);
    for (uint64_t page = 0; page < bytes / PAGE_BYTES; page++)
        sim_disk_poke(drive->disk, page, zero_page);
}

/* False if the pool has let the member go. */
static bool member_of(struct process *process, const struct drive *drive, struct member_status *member)
{
    static struct member_status members[POOL_MEMBERS_MAX];
    for (unsigned i = survey(process, members); i-- > 0;) {
        *member = members[i];
        if (drive_of(process->world, member) == drive)
            return true;
    }
    return false;
}

/* The world knows a drive as one member only, so a copy stands for it as the next. */
static int replace_with_itself(struct process *process, unsigned index, struct drive *drive, bool force,
                               struct error *err)
{
    struct drive *copy = drive_create(process->world, 0);
    uint64_t job;
    copy->disk = sim_disk_clone(drive->disk, copy->disk->name);
    drive->destroyed = true;
    int status = member_replace(process->pool, index, sim_disk_open(copy->disk), force, &job, err);
    copy->away = copy->destroyed = !member_of(process, copy, &(struct member_status){0});
    return status;
}

static void take_back(struct process *process, const struct split *split, struct drive *drive)
{
    struct world *world = process->world;
    struct member_status member;
    struct error err;
    note(world, "attach %s", drive->disk->name);
    int status = member_attach(process->pool, sim_disk_open(drive->disk), true, -1, &err);
    if (!status && split->diverged)
        violation(world, "%s is back from another history", drive->disk->name);
    const char *what = "sim: member left behind is back";
    if (status == EXDEV && member_of(process, drive, &member)) {
        bool erased = member.spare || one_in(world, 2);
        if (erased)
            overwrite_start(world, drive);
        if (member.spare || (erased && one_in(world, 2))) {
            what = "sim: other history inserted";
            status = member_attach(process->pool, sim_disk_open(drive->disk), true, (int)member.index, &err);
        } else {
            what = "sim: other history as a replacement";
            status = replace_with_itself(process, member.index, drive, !erased, &err);
        }
    }
    drive->away = drive->destroyed = drive->destroyed || status;
    if (!status || member_of(process, drive, &member))
        request_ended(process, what, status, &err);
}

void split_round(struct world *world)
{
    heal(world->process);
    group_wait(&world->deposed);
    struct split split = {0};
    for (struct drive *drive; (drive = spend_fault(world));) {
        split.theirs |= BIT(drive - world->drives);
        drive->tainted = true;
        if (one_in(world, 4))
            break;
    }
    if (!split.theirs)
        return;
    uint64_t ours = pool_drives(world) & ~split.theirs;
    world->their_generation = world->generation;
    split.unforced = world->earlier_generation && one_in(world, 3);
    part(world, &split, ours);
    if (split.unforced || one_in(world, 2))
        go_on_apart(world, &split);
    reach_only(world, ours);
    if (split.unforced)
        process_start(world, false);
    else
        open_by_force(world);
    load_and_crash(world);
    if (split.diverged && one_in(world, 4))
        look_at_both(world, &split, ours);
    BITS_EACH (i, split.theirs)
        take_back(world->process, &split, &world->drives[i]);
    load_and_crash(world);
    verify_volumes(world->process);
    heal(world->process);
}

/* False if too little of the metadata is there. */
static bool reopen_by_force(struct world *world)
{
    cut_power(world);
    process_end(world->process, POOL_ABANDON);
    if (process_start(world, false))
        return true;
    process_end(world->process, POOL_ABANDON);
    return false;
}

void end_in_loss(struct world *world)
{
    process_end(world->process, POOL_CLOSE);
    process_start(world, false); /* what is older than this is on every member that it belongs on */
    uint64_t all = pool_drives(world), ours = all & sim_random(world->sim);
    ours |= one_in(world, 2) ? all & sim_random(world->sim) : 0;
    world->beyond = world->force = true;
    taint_all(world);
    clients_start(world->process, any_magnitude(world, 2), 20);
    for (unsigned left = below(world, 4); left; left--)
        pause_briefly(world);
    note(world, "SPLIT with loss: ours are %#" PRIx64, ours);
    BITS_EACH (i, ours)
        sim_disk_cut_power(world->drives[i].disk);
    pause_briefly(world);
    cut_power(world);
    group_wait(&world->process->work);
    model_give_up(&world->model);
    reach_only(world, ours);
    world->generation = one_in(world, 2) ? world->generation : 0;
    if (!reopen_by_force(world))
        return;
    reached("sim: writes given up");
    verify_volumes(world->process);
    clients_start(world->process, any_magnitude(world, 2), 8);
    BITS_EACH (i, all & ~ours) {
        struct error err;
        note(world, "attach %s", world->drives[i].disk->name);
        world->drives[i].away = member_attach(world->process->pool, sim_disk_open(world->drives[i].disk),
                                              true, -1, &err) == EXDEV;
    }
    pause_briefly(world);
    if (!reopen_by_force(world))
        return;
    verify_volumes(world->process);
    process_end(world->process, POOL_ABANDON);
}
