#include "tests/unit/scsi/host.h"

#include <stdio.h>

struct rig *rig;
struct block_client alice = {"iqn.2026-01.test:alice", {0x80, 1}, 1, .session = 1};
struct block_client bob = {"iqn.2026-01.test:bob", {0x80, 2}, 1, .session = 2};
struct block_client carol = {"iqn.2026-01.test:carol", {0x80, 3}, 2, .session = 3};
const struct block_client *sender;
unsigned unit;
uint8_t *data;
struct scsi_command last;

void begin(uint64_t size_bytes, uint32_t block_bytes)
{
    if (rig)
        rig_destroy(rig);
    else
        data = must_alloc_pages(BLOCK_TRANSFER_BYTES_MAX / PAGE_BYTES);
    rig = rig_create(size_bytes, block_bytes);
    sender = &alice;
    unit = 0;
}

void expect_outcome(const char *file, unsigned line, uint32_t outcome, uint32_t expected)
{
    char text[64];
    snprintf(text, sizeof text, "outcome %08x, and not %08x", outcome, expected);
    CU_assertImplementation(outcome == expected, line, text, file, "", CU_FALSE);
}

uint32_t outcome_of(const struct scsi_command *command)
{
    if (command->status != SCSI_CHECK_CONDITION)
        return (uint32_t)command->status << 24;
    const uint8_t *sense = command->sense;
    return sense[0] == 0x72 ? get_be(sense + 1, 3) : sense[2] << 16 | get_be(sense + 12, 2);
}

uint64_t sense_information(void)
{
    if (last.sense[0] == 0x72)
        return last.sense[10] & 0x80 ? get_be(last.sense + 12, 8) : UINT64_MAX;
    return last.sense[0] & 0x80 ? get_be(last.sense + 3, 4) : UINT64_MAX;
}

uint32_t send_cdb(const uint8_t *cdb, enum scsi_direction direction, uint32_t data_bytes)
{
    last = (struct scsi_command){sender, .direction = direction, .data = data, .data_bytes = data_bytes};
    memcpy(last.cdb, cdb, SCSI_CDB_BYTES);
    rig_execute(rig, unit, &last);
    return outcome_of(&last);
}

const uint8_t *cdb16(uint8_t opcode, uint8_t flags, uint64_t lba, uint32_t blocks)
{
    static uint8_t cdb[SCSI_CDB_BYTES];
    cdb[0] = opcode;
    cdb[1] = flags;
    put_be(cdb + 2, lba, 8);
    put_be(cdb + 10, blocks, 4);
    return cdb;
}

static uint32_t bytes_of(uint32_t blocks)
{
    return blocks * volume_info(rig->volumes[unit])->block_bytes;
}

uint32_t ready(void)
{
    return send_cdb(CDB(0), SCSI_NO_DATA, 0);
}

uint32_t write_blocks(uint64_t lba, uint32_t blocks, uint8_t byte)
{
    memset(data, byte, bytes_of(blocks));
    return send_cdb(cdb16(0x8a, 0, lba, blocks), SCSI_DATA_OUT, bytes_of(blocks));
}

uint32_t read_blocks(uint64_t lba, uint32_t blocks)
{
    memset(data, 0x5c, bytes_of(blocks));
    return send_cdb(cdb16(0x88, 0, lba, blocks), SCSI_DATA_IN, bytes_of(blocks));
}

bool holds(uint64_t lba, uint32_t blocks, uint8_t byte)
{
    return !read_blocks(lba, blocks) && last.wanted_bytes == bytes_of(blocks) && data[0] == byte &&
           !memcmp(data, data + 1, bytes_of(blocks) - 1);
}

uint32_t reserve_out(uint8_t action, uint8_t type, uint64_t key, uint64_t action_key, uint8_t flags)
{
    memset(data, 0, 24);
    put_be(data, key, 8);
    put_be(data + 8, action_key, 8);
    data[20] = flags;
    return send_cdb(CDB(0x5f, action, type, 0, 0, 0, 0, 0, 24), SCSI_DATA_OUT, 24);
}

void relax_sync(struct rig *own)
{
    REQUIRE(volume_set(own->volumes[unit], &(struct setting){"sync", "standard"}, 1, NULL) == 0);
}

uint64_t syncs(void)
{
    return rig_syncs(rig);
}

static void run_background(void *argument)
{
    struct background *background = argument;
    rig_command(rig, 0, &background->command);
    background->done = true;
}

void start_background(struct background *background, const uint8_t *cdb, uint8_t *bytes, uint32_t length)
{
    *background = (struct background){
        .command = {sender, .direction = SCSI_DATA_OUT, .data = bytes, .data_bytes = length}};
    memcpy(background->command.cdb, cdb, SCSI_CDB_BYTES);
    fiber_spawn(sim_sched(rig->sim), run_background, background);
}

static void await_background(void *argument)
{
    const struct background *background = argument;
    while (!background->done)
        fiber_sleep(sim_sched(rig->sim), MILLISECOND);
}

void finish_background(struct background *background)
{
    REQUIRE(sim_run(rig->sim, await_background, background));
}
