/*
 * One piece of work, from its start to the checkpoint that ends its life in the log, cut at every write and
 * sync in turn. Each cut replays the same seed, so the I/O before it is the same.
 */
#include "reo/pool/state.h"
#include "tests/sim/world.h"

enum losses {
    LOSE_NONE,
    LOSE_AT_THE_CUT,
    LOSE_BEFORE, /* so that the work itself is degraded */
    LOSSES,
};

struct cut {
    struct world *world;
    enum losses losses;
    uint64_t after_ios;
    bool struck;
};

static struct model_volume *create_settled_volume(struct world *world, uint32_t chunks)
{
    struct model_volume *volume = create_volume(world->process, chunks * SECTORS_PER_CHUNK);
    fill_volume(world->process, volume);
    wait_until_settled(world->process);
    return volume;
}

static void arm(struct cut *cut)
{
    struct world *world = cut->world;
    if (cut->losses == LOSE_BEFORE)
        lose_all_tolerated(world);
    sim_strike_after(world->sim, cut->after_ios, one_in(world, 4) ? kill_process : cut_power, world);
}

static void write_a_little(struct cut *cut)
{
    struct world *world = cut->world;
    uint8_t bytes[3 * PAGE_BYTES];
    choose_format(world);
    world_create_pool(world);
    set_one(world->process, "remap", world->seed / FAMILIES % 2 ? "on" : "off");
    struct model_volume *volume = create_settled_volume(world, 2);
    arm(cut);
    checked_write(world->process, volume,
                  (struct span){below(world, SECTORS_PER_CHUNK), any_magnitude(world, 4)}, bytes, true);
}

static void fold_pages(struct cut *cut, uint32_t pages)
{
    struct world *world = cut->world;
    uint8_t bytes[PAGE_BYTES];
    world->format = FORMAT_CURRENT;
    world_create_pool(world);
    struct process *process = world->process;
    struct model_volume *volume = create_settled_volume(world, 3);
    for (uint32_t i = 0; i < pages; i++)
        checked_write(process, volume, (struct span){(1 + 5 * i) * SECTORS_PER_PAGE, SECTORS_PER_PAGE}, bytes,
                      true);
    wait_until_settled(process);
    arm(cut);
    set_one(process, "fold", "on");
    if (alive(process) && wait_until_settled(process) && cut->losses != LOSE_BEFORE &&
        !process->pool->folded_bytes)
        violation(world, "nothing was folded");
}

static void fold_anew(struct cut *cut)
{
    fold_pages(cut, 9);
}

static void fold_in_place(struct cut *cut)
{
    fold_pages(cut, 3);
}

/* Half of each band is left: whole chunks, and a part of one. */
static void clean(struct cut *cut)
{
    struct world *world = cut->world;
    world->format = FORMAT_CURRENT;
    world->strip_bytes = PAGE_BYTES;
    world_create_pool(world);
    struct process *process = world->process;
    uint32_t bands = 9, band = default_class(process->pool)->layout->band_chunks * SECTORS_PER_CHUNK;
    struct model_volume *volume = create_settled_volume(world, bands * band / SECTORS_PER_CHUNK);
    for (uint32_t i = 0; i < bands; i++)
        checked_unmap(process, volume, (struct span){i * band + SECTORS_PER_PAGE, band / 2});
    wait_until_settled(process);
    arm(cut);
    set_one(process, "clean-reserve", "100");
    if (alive(process) && wait_until_settled(process) && !process->pool->cleaned_bytes)
        violation(world, "nothing was cleaned");
}

/* With a page that is scattered. */
static void move_to_a_class(struct cut *cut)
{
    struct world *world = cut->world;
    uint8_t bytes[PAGE_BYTES];
    struct pool_status status;
    world->format = FORMAT_CURRENT;
    world_create_pool(world);
    struct process *process = world->process;
    struct model_volume *volume = create_settled_volume(world, 2);
    checked_write(process, volume, (struct span){SECTORS_PER_PAGE, SECTORS_PER_PAGE}, bytes, true);
    pool_status(process->pool, &status);
    add_class(process, "other", status.code, false);
    wait_until_settled(process);
    arm(cut);
    set_class(process, volume, "other");
    if (alive(process) && wait_until_settled(process) && default_class(process->pool)->used_chunks)
        violation(world, "the volume has not moved");
}

static void cut_once(void *argument)
{
    static void (*const works[])(struct cut *) = {write_a_little, write_a_little, fold_anew,
                                                  fold_in_place,  clean,          move_to_a_class};
    struct cut *cut = argument;
    struct world *world = cut->world;
    choose_data(world);
    works[world->seed / FAMILIES % COUNT_OF(works)](cut);
    cut->struck = !process_end(world->process, POOL_CLOSE);

    for (uint64_t i = 0; i < cut->after_ios; i++) /* other members for each cut */
        sim_random(world->sim);
    if (cut->losses == LOSE_AT_THE_CUT)
        lose_all_tolerated(world);
    process_start(world, false);
    verify_volumes(world->process);
    verify_maps(world->process);
    process_end(world->process, POOL_ABANDON);
}

void run_cuts(struct world *world)
{
    for (enum losses losses = 0; losses < LOSSES; losses++) {
        for (struct cut cut = {world, losses, 0, true}; cut.struck; cut.after_ios++) {
            world_run(world, cut_once, &cut);
            reached("sim: work cut");
        }
    }
}
