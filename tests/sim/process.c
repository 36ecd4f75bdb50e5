/* The lives and deaths of the program that runs the pool. */
#include "tests/sim/world.h"

#include <stdio.h>

static void host_random(void *process, void *bytes, size_t length)
{
    struct sim *sim = ((struct process *)process)->world->sim;
    sim_host(sim).random(sim, bytes, length);
}

static uint64_t host_unix_seconds(void *process)
{
    struct sim *sim = ((struct process *)process)->world->sim;
    return sim_host(sim).unix_seconds(sim);
}

static int host_confirm(void *context, const uint8_t pool_id[UUID_BYTES], uint64_t generation)
{
    (void)pool_id;
    struct process *process = context;
    fiber_sleep(process->world->sched, below(process->world, MILLISECOND));
    if (alive(process))
        process->world->generation = generation;
    else if (process->astray)
        process->world->their_generation = generation;
    fiber_sleep(process->world->sched, below(process->world, MILLISECOND));
    return alive(process) || process->astray ? 0 : ESTALE;
}

static void host_event(void *context, enum pool_event event, const char *text)
{
    struct process *process = context;
    note(process->world, "event: %s", text);
    process->world->room_given_up |= event == EVENT_LOW_SPACE && strstr(text, "capacity");
    bool fatal = event == EVENT_DATA_LOST || event == EVENT_STOPPED;
    if (fatal && alive(process) && !process->world->beyond)
        violation(process->world, "within the fault budget, the pool reports: %s", text);
}

static void host_reached(void *process, const char *path)
{
    note(((struct process *)process)->world, "reached: %s", path);
    reached(path);
    verify_path(process, path);
    if (alive(process) && !strcmp(path, "gap in the log passed"))
        ((struct process *)process)->world->gap_passed = true;
    if (!strcmp(path, "periodic snapshot") && !((struct process *)process)->astray)
        periodic_taken(process);
}

static void host_compute(void *process, size_t pages, void (*run)(void *), void *argument)
{
    (void)pages;
    if (sim_compute(((struct process *)process)->world->sim, run, argument))
        reached("sim: computed on another thread");
}

struct process *process_create(struct world *world)
{
    world->process = must_alloc(sizeof *world->process);
    world->process->world = world;
    group_init(&world->process->work, world->sched);
    return world->process;
}

struct pool_host process_host(struct process *process)
{
    const struct world *world = process->world;
    return (struct pool_host){world->sched, process,           world->cache_bytes, world->sabotage,
                              host_random,  host_unix_seconds, host_confirm,       host_event,
                              host_reached, host_compute};
}

/* What is left to do is the drives' part. */
static void crash(struct world *world, bool power)
{
    struct process *process = world->process;
    verify_blame(process);
    aim_cancel(world);
    note(world, "%s", power ? "POWER CUT" : "KILL");
    reached(power ? "sim: power cut" : "sim: kill");
    process->dead = true;
    process->astray = false;
    if (process->pool)
        pool_stop(process->pool);
    model_crash(&world->model, power);
}

void kill_process(void *argument)
{
    struct world *world = argument;
    crash(world, false);
    for (unsigned i = 0; i < world->drive_count; i++)
        sim_disk_sever(world->drives[i].disk, ENODEV);
}

void cut_power(void *argument)
{
    struct world *world = argument;
    crash(world, true);
    for (unsigned i = 0; i < world->drive_count; i++)
        if (sim_disk_cut_power(world->drives[i].disk))
            reached("sim: unsynced writes lost");
}

void cut_power_losing(struct world *world, const struct drive *drive, struct sim_pages lost)
{
    crash(world, true);
    for (struct drive *each = world->drives; each < world->drives + world->drive_count; each++)
        sim_disk_cut_power_losing(each->disk, !drive || each == drive ? lost : (struct sim_pages){0});
}

void (*any_crash(const struct world *world))(void *)
{
    return one_in(world, 3) ? kill_process : cut_power;
}

bool process_end(struct process *process, enum pool_closing how)
{
    struct world *world = process->world;
    group_wait(&process->work);
    verify_blame(process);
    bool clean = alive(process) && process->pool;
    if (process->pool) {
        struct pool *pool = process->pool;
        struct error err;
        note(world, "close");
        process->pool = NULL; /* a crash from here on only takes its members away */
        int status = pool_close(pool, clean ? how : POOL_ABANDON, &err);
        clean = succeeded(process, "pool_close", status, &err) && clean;
    }
    if (world->process == process) {
        sim_strike_after(world->sim, 0, NULL, NULL);
        aim_cancel(world);
        world->process = NULL;
    }
    free(process);
    return clean;
}

int open_drives(struct process *process, const struct pool_open_options *options, struct error *err)
{
    struct world *world = process->world;
    struct member *members[DRIVES_MAX];
    unsigned count = 0;
    for (unsigned i = 0; i < world->drive_count; i++) {
        struct drive *drive = &world->drives[i];
        drive->severed = false;
        if (drive->away)
            continue;
        sim_disk_sever(drive->disk, ESTALE);
        drive->unfenced = false;
        unsigned place = below(world, count + 1);
        members[count] = sim_disk_open(drive->disk);
        struct member *other = members[place];
        members[place] = members[count];
        members[count++] = other;
    }
    note(world, "open with %u drives%s%s, generation %" PRIu64, count,
         options->read_only ? ", read-only" : "", options->force ? ", by force" : "",
         options->known_generation);
    struct pool_host host = process_host(process);
    struct pool *pool;
    struct pool_open_options with_key = *options;
    with_key.key = &world->keys.key;
    int status = pool_open(&host, members, count, &with_key, &pool, err);
    sim_strike_after(world->sim, 0, NULL, NULL);
    process->pool = status ? NULL : pool;
    return status;
}

void process_recovered(struct process *process)
{
    struct world *world = process->world;
    if (!world->gap_passed)
        model_recovered(&world->model);
    verify_format(process, false);
    verify_encryption(process);
    verify_catalogue(process);
    verify_redundancy(process);
}

bool process_start(struct world *world, bool read_only)
{
    struct process *process = process_create(world);
    struct pool_open_options options = {world->pool_id, world->generation, .force = world->force,
                                        .read_only = read_only};
    struct error err;
    int status = open_drives(process, &options, &err);
    if (!succeeded(process, "pool_open", status, &err))
        return false;
    note(world, "opened");
    if (read_only)
        return true;
    world->earlier_generation = options.known_generation;
    process_recovered(process);
    return true;
}

static uint64_t writes_to_drives(const struct world *world)
{
    uint64_t writes = 0;
    for (unsigned i = 0; i < world->drive_count; i++)
        writes += world->drives[i].disk->counters.writes;
    return writes;
}

static void look_without_writing(struct world *world)
{
    uint64_t writes = writes_to_drives(world);
    process_start(world, true);
    verify_volumes(world->process);
    process_end(world->process, POOL_CLOSE);
    if (writes_to_drives(world) != writes)
        violation(world, "a read-only pool wrote to its members");
    reached("sim: read-only open");
}

bool try_recovery(struct world *world)
{
    if (with(world, WITH_CRASHES) && one_in(world, 4))
        sim_strike_after(world->sim, any_magnitude(world, 6) - 1, any_crash(world), world);
    if (process_start(world, false))
        return true;
    reached("sim: crash during recovery");
    process_end(world->process, POOL_ABANDON);
    return false;
}

void restart(struct world *world)
{
    process_end(world->process, one_in(world, 2) ? POOL_CLOSE : POOL_RELEASE);
    do {
        inject_fault_while_down(world);
        if (!world->undecided && !world->deposed.pending && one_in(world, 16))
            look_without_writing(world);
    } while (!try_recovery(world));
}

/* An owner that does not know that it is deposed. The model never learns of its write, so none may read it.
 */
static void linger(void *argument)
{
    struct process *process = argument;
    struct world *world = process->world;
    struct volume *volume = volume_after(process->pool, 0);
    if (volume && !volume_info(volume)->parent_id) {
        size_t length =
            min_u64(volume_info(volume)->size_bytes - world->origin, any_magnitude(world, 7) * PAGE_BYTES);
        uint8_t *bytes = must_alloc(length);
        memset(bytes, 0xdd, length);
        if (!volume_write(volume, world->origin, length, bytes, false))
            violation(world, "a fenced owner acknowledged a write");
        free(bytes);
        reached("sim: write by a fenced owner");
    }
    pause_briefly(world);
    process_end(process, POOL_ABANDON);
}

void take_over(struct world *world)
{
    /* Drives that the new owner cannot reach stay unfenced, and the old owner's writes reach them late. */
    for (struct drive *drive; !one_in(world, 3) && (drive = spend_fault(world));) {
        drive->away = drive->unfenced = true;
        drive->disk->delay = any_delay(world);
        note(world, "%s stays with the old owner", drive->disk->name);
    }
    pause_briefly(world);
    note(world, "TAKEOVER");
    reached("sim: takeover");
    world->process->deposed = true;
    model_crash(&world->model, false);
    group_spawn(&world->deposed, linger, world->process);
    process_start(world, false);
}
