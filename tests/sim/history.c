/* A history is a few rounds of load and trouble, and then a reckoning. */
#include "tests/sim/world.h"

#define LONG_HISTORY_ODDS 50
#define SPLIT_ODDS 6
#define LOSS_ODDS 12

static void choose_features(struct world *world)
{
    uint64_t drawn = sim_random(world->sim);
    bool first_turn_of_a_pair = world->seed < FAMILIES * FAMILIES;
    world->features = drawn & (BIT(WITH_MIGRATION) - 1);
    if (drawn >> 63 && !first_turn_of_a_pair)
        world->features |= BIT(WITH_CLASSES);
    if (!one_in(world, 4))
        world->features |= BIT(WITH_CRASHES);
    if (world->seed / FAMILIES / FAMILIES % 3 == 0) {
        world->features |= BIT(WITH_MIGRATION);
        /* In the first turn of each pair, no later migration takes its place. */
        world->migrations_wanted = world->seed >= FAMILIES * FAMILIES && one_in(world, 4) ? 3 : 1;
    } else if (one_in(world, 25)) {
        /* Only a full pool takes back the room of partial parity. */
        world->features |= BIT(WITH_FULL_POOL) | (one_in(world, 2) ? BIT(WITH_PARTIAL_PARITY) : 0);
    }
    if (drawn >> 62 & 1 && (drawn >> 61 & 1 || with(world, WITH_FULL_POOL)))
        world->features |= BIT(WITH_RESERVATIONS);
}

void make_trouble(void *argument)
{
    struct process *process = argument;
    struct world *world = process->world;
    for (unsigned left = below(world, 6); left; left--) {
        pause_briefly(world);
        if (!alive(process))
            return;
        if (migration_due(world) && one_in(world, 2))
            migrate(process);
        else if (upgrade_due(world) && one_in(world, 4))
            upgrade(process);
        else if (world->keys.on && one_in(world, 8))
            rekey(process);
        else if (with(world, WITH_CLASSES) && one_in(world, 3))
            change_classes(process);
        else if (one_in(world, 12))
            care_for_disks(process);
        else if (one_in(world, 2))
            inject_fault(process);
        else
            operate(process);
        verify_redundancy(process);
    }
}

static void ordinary_round(struct world *world)
{
    struct process *process = world->process;
    bool crashes = with(world, WITH_CRASHES) && !one_in(world, 3);
    if (crashes && one_in(world, 4))
        world->promises_left = any_magnitude(world, 2);
    else if (crashes && one_in(world, 3))
        aim_power_cut(world);
    else if (crashes)
        sim_strike_after(world->sim, below(world, 60 << below(world, 4)), any_crash(world), world);
    start_load(world);
    bool rolls_back = with(world, WITH_SNAPSHOTS) && !with(world, WITH_FULL_POOL) && one_in(world, 5);
    group_spawn(&process->work, rolls_back ? roll_back_often : change_catalogue, process);
    group_spawn(&process->work, make_trouble, process);
    group_wait(&process->work);
    if (!faulty_drives(world) && one_in(world, 3))
        wait_until_settled(process);
    if (crashes && alive(process) && one_in(world, 2))
        any_crash(world)(world);
    if (crashes || one_in(world, 4))
        restart(world);
}

static void takeover_round(struct world *world)
{
    start_load(world);
    pause_briefly(world);
    take_over(world);
}

static bool has_stopped(const struct process *process)
{
    struct pool_status status;
    pool_status(process->pool, &status);
    return status.stopped;
}

/* A strike; takes the world. */
static void begin_outage(void *argument)
{
    struct world *world = argument;
    note(world, "OUTAGE");
    reached("sim: outage");
    world->beyond = true;
    for (struct drive *drive = world->drives; drive < world->drives + world->drive_count; drive++) {
        if (drive->in_pool && !one_in(world, 3)) {
            note(world, "%s is away", drive->disk->name);
            drive->faulty = true;
            take_away(drive);
        }
    }
}

/* In the middle of some I/O, any number of drives go away. Soon the power fails, and then they are all back.
 */
static void blackout_round(struct world *world)
{
    heal(world->process);
    sim_strike_after(world->sim, below(world, 40), begin_outage, world);
    clients_start_with(world->process, LOAD_SCATTER, 2, 8);
    fiber_sleep(world->sched, (10 + any_magnitude(world, 6)) * MILLISECOND);
    cut_power(world);
    process_end(world->process, POOL_ABANDON);
    for (unsigned i = 0; i < world->drive_count; i++)
        world->drives[i].away = world->drives[i].destroyed;
    world->beyond = false;
    process_start(world, false);
    verify_volumes(world->process);
    heal(world->process);
}

/* Any number of drives are away for a while, unharmed. Once they are back, nothing may be missing. */
static void outage_round(struct world *world)
{
    heal(world->process);
    start_load(world);
    pause_briefly(world);
    bool with_crash = one_in(world, 2);
    if (with_crash) {
        any_crash(world)(world);
        process_end(world->process, POOL_ABANDON);
    }
    begin_outage(world);
    if (with_crash && process_start(world, false))
        verify_volumes(world->process);
    fiber_sleep(world->sched, any_magnitude(world, 12) * MILLISECOND);
    if (world->process->pool && !has_stopped(world->process))
        bring_back_members(world->process);
    group_wait(&world->process->work);
    if (!world->process->pool || has_stopped(world->process)) {
        process_end(world->process, POOL_ABANDON);
        for (unsigned i = 0; i < world->drive_count; i++)
            world->drives[i].away = world->drives[i].destroyed;
        world->beyond = false;
        process_start(world, false);
    }
    world->beyond = false;
    heal(world->process);
}

static void create_volumes(struct world *world)
{
    struct process *process = world->process;
    choose_placement(process);
    for (unsigned left = 1 + one_in(world, 2); left; left--) {
        struct model_volume *volume = create_volume(process, world->volume_sectors);
        if (one_in(world, 2))
            fill_volume(process, volume);
        if (with(world, WITH_RESERVATIONS) && !one_in(world, 3))
            toggle_reservation(process, volume);
    }
    if (with(world, WITH_CLASSES))
        choose_classes(process);
    if (one_in(world, 3)) /* so that spares and free room are taken while the history lasts */
        set_one(process, "rebuild-delay", "0s");
    if (with(world, WITH_PARTIAL_PARITY))
        change_partial_parity(process);
    if (with(world, WITH_PARTIAL_PARITY) && with(world, WITH_FULL_POOL)) {
        set_one(process, "spp-level", "free-space");
        set_one(process, "spp", "half");
        fiber_sleep(world->sched, 130 * SECOND); /* it is computed only for what is cold */
        wait_until_settled(process);
    }
    if (with(world, WITH_FULL_POOL))
        race_to_fill(world);
}

/* With no snapshot left, the pool holds nothing but what its volumes map, also after they have been written.
 */
static void live_without_snapshots(struct world *world)
{
    struct process *process = world->process;
    delete_snapshots(process);
    wait_until_settled(process);
    start_load(world);
    group_wait(&process->work);
    verify_volumes(process);
    verify_maps(process);
    uint64_t mapped = 0;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        mapped += volume->id ? volume_info(engine_volume(process, volume))->used_bytes : 0;
    struct pool_status status;
    pool_status(process->pool, &status);
    if (status.used_bytes > world->empty_used_bytes + mapped)
        violation(world, "%" PRIu64 " bytes are used, and the volumes map %" PRIu64, status.used_bytes,
                  mapped);
}

static void end_empty(struct world *world)
{
    if (with(world, WITH_SNAPSHOTS) && one_in(world, 2))
        live_without_snapshots(world);
    delete_everything(world->process);
    wait_until_settled(world->process);
    struct pool_status status;
    pool_status(world->process->pool, &status);
    if (status.used_bytes != world->empty_used_bytes)
        violation(world, "%" PRIu64 " bytes are used after everything was deleted", status.used_bytes);
    reached("sim: all space returned");
    process_end(world->process, POOL_CLOSE);
}

/* The pool has said that it is whole again. This holds it to that. */
static void lose_all_and_verify(struct world *world)
{
    cut_power(world);
    process_end(world->process, POOL_ABANDON);
    lose_all_tolerated(world);
    process_start(world, false);
    verify_volumes(world->process);
}

/* A pair of families must not miss its turn because a member was being replaced. */
static void migrate_and_heal(struct world *world)
{
    for (unsigned tries = 0; tries < 2; tries++) {
        if (migration_due(world) && !world->migrations)
            race_to_migrate(world);
        heal(world->process);
        if (world->migrations || !migration_due(world))
            return;
    }
}

static void live(void *argument)
{
    struct world *world = argument;
    choose_features(world);
    choose_format(world);
    choose_encryption(world);
    choose_data(world);
    world_create_pool(world);
    create_volumes(world);
    for (unsigned rounds = one_in(world, LONG_HISTORY_ODDS) ? 30 : 2 + below(world, 3); rounds; rounds--) {
        if (with(world, WITH_TAKEOVER) && one_in(world, 4))
            takeover_round(world);
        else if (one_in(world, 12))
            trim_round(world);
        else if (with(world, WITH_CLASSES) && one_in(world, 2))
            (one_in(world, 3) ? class_outage_round : classes_round)(world);
        else if (with(world, WITH_OUTAGE) && one_in(world, 5))
            (one_in(world, 3) ? blackout_round : outage_round)(world);
        else if (with(world, WITH_SLOWNESS) && one_in(world, 8))
            (one_in(world, 3) ? no_room_round : hindered_drive_round)(world);
        else if (with(world, WITH_CRASHES) && with(world, WITH_SNAPSHOTS) &&
                 world->format == FORMAT_CURRENT && one_in(world, 10))
            stream_round(world);
        else if (with(world, WITH_CRASHES) && one_in(world, 6))
            (one_in(world, 3) ? dare_after_rebuild : dare_round)(world);
        else if (with(world, WITH_CRASHES) && one_in(world, 2))
            race_round(world);
        else
            ordinary_round(world);
        if (one_in(world, 3))
            verify_volumes(world->process);
    }
    if (upgrade_due(world))
        race_to_upgrade(world);
    migrate_and_heal(world);
    group_wait(&world->deposed);
    verify_maps(world->process);
    if (one_in(world, 4)) {
        (one_in(world, 2) ? end_in_ruin : end_in_ruin_and_crash)(world);
        return;
    }
    while (notices_old_bytes(world) && one_in(world, SPLIT_ODDS) && world->drive_count < DRIVES_MAX / 2)
        split_round(world);
    if (notices_old_bytes(world) && one_in(world, LOSS_ODDS)) {
        end_in_loss(world);
        return;
    }
    lose_all_and_verify(world);
    heal(world->process);
    end_empty(world);
}

void run_history(struct world *world)
{
    world_run(world, live, world);
}
