/* The plugin's queues, without a tgtd. A command that is taken is never answered. */
#include "server/tgt/plugin/plugin.h"
#include "tests/unit/unit.h"

#define FLOOD 1100
#define OPCODE_READ16 0x88

static struct plugin_channel channel;
static struct unit units[4];
static struct nexus sessions[4];
static struct plugin_request requests[4 * FLOOD + 1];
static struct tgt_command command;
static size_t sent;

/* The last unit is of a second pool. */
static void start(void)
{
    LIST_EACH (struct pool_queue, pool, &channel.pools, link)
        free(pool);
    channel = (struct plugin_channel){0};
    memset(sessions, 0, sizeof sessions);
    sent = 0;
    list_init(&channel.pools);
    list_init(&channel.notices);
    list_init(&channel.turns);
    for (size_t i = 0; i < COUNT_OF(units); i++) {
        units[i].pool = queue_for(&channel, i == 3 ? "b" : "a", 1);
        list_init(&units[i].turn);
        list_init(&units[i].waiting);
    }
}

static bool place(struct plugin_channel *own, struct plugin_request *request)
{
    (void)own;
    queue_charge(request->unit->pool, request->nexus, HELD_SLOTS, 1);
    queue_charge(request->unit->pool, request->nexus, HELD_PAGES, arena_pages(request->entry.data_bytes));
    return true;
}

/* Returns how many commands went to reod. Without bytes, they are path checks. */
static size_t offer(size_t session, size_t unit, size_t count, uint32_t bytes)
{
    size_t taken = 0;
    for (size_t i = 0; i < count; i++) {
        requests[sent] = (struct plugin_request){
            .entry = {.data_bytes = bytes, .cdb = {bytes ? OPCODE_READ16 : OPCODE_TEST_UNIT_READY}},
            .command = &command,
            .unit = &units[unit],
            .nexus = &sessions[session],
            .copied = true};
        queue_add(&channel, &requests[sent++], false);
    }
    while (queue_take(&channel, place))
        taken++;
    return taken;
}

TEST(stalled_session_and_pool_leave_room_for_others)
{
    static const uint32_t sizes[] = {PAGE_BYTES, MIB};
    list_init(&channel.pools);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        size_t all = min_u64(RING_SLOTS, (size_t)RING_DATA_PAGES * PAGE_BYTES / sizes[i]);
        start();
        size_t first = offer(0, 0, FLOOD, sizes[i]), second = offer(1, 1, FLOOD, sizes[i]);
        size_t third = offer(2, 2, FLOOD, sizes[i]);
        CU_ASSERT(first >= all / 4 && first <= all / 3 + 1 && second > third && third > 0);
        CU_ASSERT(first + second + third <= all / 2);
        CU_ASSERT(offer(0, 0, 1, 0) == 1);
        CU_ASSERT(offer(3, 3, FLOOD, sizes[i]) >= all / 8);
    }

    /* A session with room may not pass the earlier writes to its own unit. */
    start();
    offer(0, 0, FLOOD, PAGE_BYTES);
    CU_ASSERT(offer(1, 0, 1, PAGE_BYTES) == 0 && offer(1, 1, 1, PAGE_BYTES) == 1);
    CU_ASSERT(offer(3, 3, 1, BLOCK_TRANSFER_BYTES_MAX) == 1);
}
