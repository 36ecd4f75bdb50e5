/*
 * One small write, from its call to the checkpoint that ends its life in the log, cut at every write and sync
 * in turn. Each cut replays the same seed, so the I/O before it is the same.
 */
#include "tests/sim/world.h"

enum losses {
    LOSE_NONE,
    LOSE_AT_THE_CUT,
    LOSE_BEFORE, /* so that the write itself is degraded */
    LOSSES,
};

struct cut {
    struct world *world;
    enum losses losses;
    uint64_t after_ios;
    bool struck;
};

static void cut_once(void *argument)
{
    struct cut *cut = argument;
    struct world *world = cut->world;
    choose_format(world);
    choose_data(world);
    world_create_pool(world);
    struct process *process = world->process;
    struct model_volume *volume = create_volume(process, 2 * SECTORS_PER_CHUNK);
    fill_volume(process, volume);
    wait_until_settled(process);
    if (cut->losses == LOSE_BEFORE)
        lose_all_tolerated(world);

    uint8_t bytes[3 * PAGE_BYTES];
    struct span span = {below(world, SECTORS_PER_CHUNK), any_magnitude(world, 4)};
    bool power = !one_in(world, 4);
    sim_strike_after(world->sim, cut->after_ios, power ? cut_power : kill_process, world);
    checked_write(process, volume, span, bytes, true);
    cut->struck = !process_end(process, POOL_CLOSE);

    for (uint64_t i = 0; i < cut->after_ios; i++) /* other members for each cut */
        sim_random(world->sim);
    if (cut->losses == LOSE_AT_THE_CUT)
        lose_all_tolerated(world);
    process_start(world, false);
    verify_volumes(world->process);
    process_end(world->process, POOL_ABANDON);
}

void run_cuts(struct world *world)
{
    for (enum losses losses = 0; losses < LOSSES; losses++) {
        for (struct cut cut = {world, losses, 0, true}; cut.struck; cut.after_ios++) {
            world_run(world, cut_once, &cut);
            reached("sim: small write cut");
        }
    }
}
