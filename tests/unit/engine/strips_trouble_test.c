/* Unsynced strips, when something else goes wrong at the same time. */
#include "tests/unit/engine/strips.h"

static const uint8_t bytes[WRITE_BYTES] = {1}; /* for streams that nobody reads */

/* Codes that survive some sets of more than t members. */

#define FIRST_NODE (BIT(0) | BIT(1))

static void create_raid10_on_two_nodes(struct rig *rig)
{
    for (unsigned disk = 0; disk < 4; disk++)
        add_disk(rig)->domain[0] = FIRST_NODE & BIT(disk) ? 'a' : 'b';
    create_volumes(rig, "raid10", 4);
    MUST(status_of(rig).survives_domains == 1);
}

IN_BOTH_FORMATS(raid10_goes_on_when_a_node_leaves_just_after_a_large_write)
{
    create_raid10_on_two_nodes(rig);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    BITS_EACH (disk, FIRST_NODE)
        sim_disk_sever(rig->disks[disk], ENODEV);
    OK(volume_flush(volume_find(rig->pool, "v")));
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

IN_BOTH_FORMATS(raid10_opens_without_a_node_just_after_a_large_write)
{
    create_raid10_on_two_nodes(rig);
    write_version(rig, "v", WRITE_BYTES, 2, true);
    cut_power(rig);
    open_pool(rig, FIRST_NODE);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

IN_BOTH_FORMATS(raid10_keeps_acknowledged_writes_when_one_node_loses_power)
{
    create_raid10_on_two_nodes(rig);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    write_version(rig, "w", PAGE_BYTES, 2, false);
    cut_power_tearing(rig, FIRST_NODE);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
    CU_ASSERT(holds_version(rig, "w", PAGE_BYTES, 2));
}

static void write_until_load_ends(void *argument)
{
    struct rig *rig = argument;
    while (!rig->load_ends && !volume_write(volume_find(rig->pool, "v"), 0, WRITE_BYTES, bytes, false))
        continue;
}

IN_BOTH_FORMATS(raid10_goes_on_when_members_of_two_pairs_are_pulled_during_a_stream)
{
    create_raid10_on_two_nodes(rig);
    pull(rig, 0);
    group_spawn(&rig->load, write_until_load_ends, rig);
    fiber_sleep(rig->sched, 20 * MILLISECOND);
    pull(rig, 1);
    stop_load(rig);
    CU_ASSERT_EQUAL(volume_flush(volume_find(rig->pool, "v")), 0);
    cut_power(rig);
    open_pool(rig, 0);
}

/* Durable strips that look torn. */

static uint64_t newest_slab_page(const struct sim_disk *disk)
{
    size_t index = sim_disk_page_count(disk) - 1;
    while (!sim_pages_hold(slab_pages, sim_disk_page_number(disk, index)))
        index--;
    return sim_disk_page_number(disk, index);
}

/* With t members absent, one wrong page of unproven strips looks just like a torn write. */
IN_BOTH_FORMATS(a_durable_write_is_undone_for_a_flipped_bit_only_with_a_report)
{
    create_volumes(rig, "rdp", 6);
    write_version(rig, "v", WRITE_BYTES, 2, true);
    cut_power(rig);
    sim_disk_flip_bit(rig->disks[0], newest_slab_page(rig->disks[0]));
    open_pool(rig, BIT(2) | BIT(3));
    bool reported = rig->events[EVENT_MEMBER_ERRORS] > 0;
    insert(rig, 2);
    insert(rig, 3);
    CU_ASSERT_EQUAL(reported, !rig->without_features);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, reported ? 1 : 2));
}

/* The small write's update shares a sync with the large write, so no header proves that one. */
IN_BOTH_FORMATS(undoing_a_durable_large_write_spoils_no_page_of_another_volume)
{
    create_volumes(rig, "rdp", 6);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    uint64_t strips[3];
    for (unsigned disk = 0; disk < COUNT_OF(strips); disk++)
        strips[disk] = newest_slab_page(rig->disks[disk]);
    write_version(rig, "w", PAGE_BYTES, 2, false);
    OK(destage_below(rig->pool, UINT64_MAX));
    cut_power_tearing(rig, 0);
    for (unsigned disk = 0; disk < COUNT_OF(strips); disk++)
        sim_disk_flip_bit(rig->disks[disk], strips[disk]);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "w", PAGE_BYTES, 1) || holds_version(rig, "w", PAGE_BYTES, 2));
}

/* The three members that are there lack their strips, so the absent ones cannot make them stand. */
SCENARIO(a_forced_opening_gives_up_no_flushed_data_for_strips_that_are_plainly_torn)
{
    create_volumes(rig, "rdp", 6);
    write_version(rig, "v", WRITE_BYTES, 2, false);
    uint64_t absent = BIT(0) | BIT(2) | BIT(4);
    cut_power_tearing(rig, UINT64_MAX);
    OK(try_open_pool(rig, absent, (struct pool_open_options){.force = true}));
    BITS_EACH (disk, absent)
        insert(rig, (unsigned)disk);
    settle(rig);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 1));
}

/* A full file system under sparse members, in which a power cut has left a hole. */

static void set_full(struct rig *rig, bool full)
{
    for (unsigned i = 0; i < rig->disk_count; i++)
        rig->disks[i]->full = full;
}

static void crash_and_fill_up(struct rig *rig, bool leaves_hole)
{
    create_volumes(rig, "raid5", 5);
    rig->disks[0]->lose_writes = leaves_hole;
    write_version(rig, "v", WRITE_BYTES, 2, false);
    cut_power_tearing(rig, 0);
    set_full(rig, true);
}

static void check_opening_on_full_members(struct rig *rig, bool leaves_hole)
{
    crash_and_fill_up(rig, leaves_hole);
    open_pool(rig, 0);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
    set_full(rig, false);
    fiber_sleep(rig->sched, 10 * SECOND);
}

IN_BOTH_FORMATS(a_pool_opens_on_full_members_with_whole_strips)
{
    check_opening_on_full_members(rig, false);
}

SCENARIO(a_pool_opens_on_full_members_with_a_torn_strip)
{
    check_opening_on_full_members(rig, true);
}

SCENARIO(strips_that_found_no_room_at_one_recovery_are_mended_after_the_next)
{
    crash_and_fill_up(rig, true);
    if (!try_open_pool(rig, 0, (struct pool_open_options){0}))
        cut_power(rig);
    set_full(rig, false);
    open_pool(rig, 0);
    settle(rig);
    MUST(status_of(rig).survives == 1);
    close_pool(rig);
    open_pool(rig, BIT(1));
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 2));
}

/* A write that waits for others to fill its band holds the gate, which a snapshot needs. */
static uint64_t stream_offset, longest_write;

static void write_small_stream(void *argument)
{
    struct rig *rig = argument;
    while (!rig->load_ends) {
        uint64_t offset = stream_offset, began = sched_now(rig->sched);
        stream_offset += CHUNK_BYTES;
        OK(volume_write(volume_find(rig->pool, "v"), offset, CHUNK_BYTES, bytes, false));
        longest_write = max_u64(longest_write, sched_now(rig->sched) - began);
    }
}

SCENARIO(a_snapshot_does_not_stall_a_stream_of_single_chunks)
{
    create_pool(rig, "rdp", 6, 0);
    create_unflushed_volume(rig, "v", 1024 * MIB);
    stream_offset = longest_write = 0;
    for (unsigned i = 0; i < 6; i++)
        group_spawn(&rig->load, write_small_stream, rig);
    for (unsigned i = 0; i < 8; i++) {
        char name[NAME_BYTES];
        snprintf(name, sizeof name, "s%u", i);
        fiber_sleep(rig->sched, 7 * MILLISECOND);
        OK(snapshot_create(&(struct volume *){volume_find(rig->pool, "v")}, &(const char *){name}, 1,
                           &rig->err));
    }
    stop_load(rig);
    CU_ASSERT(measured("longest write, ms", (double)longest_write / MILLISECOND) < 100);
}

/* A large write may wait for room in the cache between its strips and its map change, and so for destaging.
 */
SCENARIO(destaging_does_not_wait_for_the_rest_of_a_large_write)
{
    create_volumes(rig, "rdp", 6);
    struct pool *pool = rig->pool;
    struct chunk_write chunks[WRITE_BYTES / CHUNK_BYTES];
    for (size_t i = 0; i < COUNT_OF(chunks); i++)
        chunks[i] = (struct chunk_write){.bytes = (uint8_t *)bytes + i * CHUNK_BYTES, .pages = UINT16_MAX};
    direct_write(default_class(pool), chunks, COUNT_OF(chunks), NULL);
    uint64_t ticket = band_fresh_until(&pool->exec, address_lock(chunks[0].address));
    MUST(ticket > log_open_batch(pool->store.log));
    CU_ASSERT_EQUAL(log_wait_settled(pool->store.log, ticket, sched_now(rig->sched) + SECOND), 0);
    for (size_t i = 0; i < COUNT_OF(chunks); i++)
        chunks_give_back(pool, chunks[i].address, 1);
}

static void hold_back_checkpoints(void *argument)
{
    struct rig *rig = argument;
    struct store *store = &rig->pool->store;
    tree_lock(store->tree);
    while (!store->stopped)
        fiber_sleep(rig->sched, MILLISECOND);
    tree_unlock(store->tree);
}

static bool struck;

static void strike(void *rig)
{
    struck = true;
    cut_power_of_all(rig);
}

/* Until a checkpoint, the labels do not say that a new member has been in service all along. */
SCENARIO(crashes_during_recovery_cast_no_doubt_on_large_writes_to_a_new_member)
{
    create_pool(rig, "rdp", 6, 0);
    create_unflushed_volume(rig, "v", VOLUME_BYTES);
    group_spawn(&rig->pool->store.fibers, hold_back_checkpoints, rig);
    replace(rig, 1);
    write_version(rig, "v", WRITE_BYTES, 1, true);
    MUST(!(log_section(rig->pool->store.log)->whole & BIT(6)));
    cut_power(rig);
    for (uint64_t ios = 0; !rig->pool; ios++) {
        MUST(ios < 1000);
        struck = false;
        sim_strike_after(rig->sim, ios, strike, rig);
        try_open_pool(rig, 0, (struct pool_open_options){0});
        sim_strike_after(rig->sim, 0, NULL, NULL);
        if (struck && rig->pool)
            cut_power(rig);
    }
    CU_ASSERT_EQUAL(status_of(rig).survives, 2);
    CU_ASSERT(holds_version(rig, "v", WRITE_BYTES, 1));
}
