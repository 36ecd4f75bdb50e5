/*
 * What the initiators may see.
 *
 * A slot has one writer, who numbers its versions and begins each when the last has been answered or given
 * up. One that was not acknowledged may take effect, in each sector, until a later one is acknowledged. So a
 * read gives, in each sector, a version from the last that was acknowledged before it began to the last that
 * was issued.
 */
#include "tests/cluster_sim/world.h"

#define SECTOR_WORDS (SECTOR_BYTES / sizeof(uint64_t))

static const struct machine *last_owners[POOLS_MAX];

/* Most are a page. The others are part of one, several, or whole rows, which do not pass through the log. */
void model_lay_out(struct sim_pool *pool)
{
    static const uint32_t rare_sizes[] = {SECTOR_BYTES, 3 * PAGE_BYTES, CHUNK_BYTES, SLOT_BYTES_MAX};
    uint64_t offset = 0;
    for (struct slot *slot = pool->slots; slot < pool->slots + SLOTS; slot++) {
        uint32_t bytes = one_in(4) ? rare_sizes[below(COUNT_OF(rare_sizes))] : PAGE_BYTES;
        if (bytes >= CHUNK_BYTES)
            offset = divide_up(offset, CHUNK_BYTES) * CHUNK_BYTES;
        *slot = (struct slot){.pool = pool, .offset = offset, .bytes = bytes};
        offset += bytes;
    }
    last_owners[pool->index] = NULL;
}

/* The first word is the version. Version 0 is the zeros of a new volume. */
static void fill_sector(const struct slot *slot, uint64_t at, uint64_t version, uint64_t words[SECTOR_WORDS])
{
    uint64_t step = version ? mix_u64((slot->offset + at + slot->pool->index) << 32 | version) : 0;
    for (size_t i = 0; i < SECTOR_WORDS; i++)
        words[i] = version + i * step;
}

static void fill_slot(const struct slot *slot, uint64_t version, uint8_t *data)
{
    for (uint64_t at = 0; at < slot->bytes; at += SECTOR_BYTES)
        fill_sector(slot, at, version, (uint64_t *)(data + at));
}

uint64_t model_begin(struct command *command)
{
    struct slot *slot = command->slot;
    bool compares = command->operation == BLOCK_COMPARE_AND_WRITE;
    REQUIRE(!compares || slot->issued == slot->acknowledged);
    command->data_bytes = compares ? 2 * slot->bytes : slot->bytes;
    command->data = must_alloc_pages(divide_up(command->data_bytes, PAGE_BYTES));
    if (command->operation == BLOCK_READ)
        return slot->acknowledged;
    if (compares)
        fill_slot(slot, slot->acknowledged, command->data);
    fill_slot(slot, ++slot->issued, command->data + command->data_bytes - slot->bytes);
    return slot->issued;
}

static void judge_read(const struct slot *slot, uint64_t acknowledged, const uint8_t *data)
{
    uint64_t expected[SECTOR_WORDS];
    for (uint64_t at = 0; at < slot->bytes; at += SECTOR_BYTES) {
        uint64_t version = *(const uint64_t *)(data + at);
        fill_sector(slot, at, version, expected);
        if (version > slot->issued || memcmp(expected, data + at, SECTOR_BYTES) != 0)
            fail("wrong data: byte %" PRIu64 " of %s was never written so", slot->offset + at,
                 slot->pool->name);
        if (version < acknowledged)
            fail("a stale read or a lost write: byte %" PRIu64 " of %s has version %" PRIu64
                 ", after %" PRIu64,
                 slot->offset + at, slot->pool->name, version, acknowledged);
    }
    tally(SEEN_READ);
}

/* A notice says of a compare-and-write that nothing was done, so its initiator sends the same again. */
static void judge_exchange(struct slot *slot, enum block_status status)
{
    if (status == BLOCK_MISCOMPARE)
        fail("a lost or repeated write: byte %" PRIu64 " of %s does not compare as version %" PRIu64,
             slot->offset, slot->pool->name, slot->acknowledged);
    if (status == BLOCK_NOTICE)
        slot->issued--;
    if (status == BLOCK_DONE)
        tally(SEEN_EXCHANGE);
}

void model_judge(const struct command *command, uint64_t version)
{
    if (command->operation == BLOCK_COMPARE_AND_WRITE)
        judge_exchange(command->slot, command->status);
    if (command->status != BLOCK_DONE)
        return;
    if (command->operation == BLOCK_READ) {
        judge_read(command->slot, version, command->data);
        return;
    }
    command->slot->acknowledged = version;
    tally(SEEN_WRITE);
}

/* etcd names one owner at a time, so no two acknowledge if each does so only while it is named. */
void model_judge_owner(const struct process *process, const struct sim_pool *pool)
{
    if (process->dead)
        return;
    const struct machine *owner = etcd_owner(pool);
    if (owner != process->machine)
        fail_later("two owners: %s acknowledges for %s, which etcd has given to %s", process->machine->name,
                   pool->name, owner ? owner->name : "whoever claims it");
    if (last_owners[pool->index] && last_owners[pool->index] != process->machine)
        tally(SEEN_NEW_OWNER);
    last_owners[pool->index] = process->machine;
}
