/*
 * CDBs and parameter lists, from three initiators, against two units on the real engine. An input is a series
 * of: a byte that picks sender, unit and direction; a CDB; the data's length; how many bytes of it follow.
 */
#include "reo/base/codec.h"
#include "server/block/task.h"
#include "tests/scsi/rig.h"

#define COMMANDS_MAX 32

static const struct block_client senders[] = {
    {"iqn.2026-01.test:a", {1}, 1, .session = 1},
    {"iqn.2026-01.test:b", {2}, 1, .session = 2},
    {"iqn.2026-01.test:a", {1}, 2, .session = 1},
};

/* No mutation would guess an identifier, so "UNIT0" and "UNIT1" stand for them. */
static void name_units(const struct rig *rig, uint8_t *data, size_t length)
{
    for (size_t at = 0; at + WWN_BYTES <= length; at++)
        if (!memcmp(data + at, "UNIT", 4))
            memcpy(data + at, rig->units[data[at + 4] & 1]->wwn, WWN_BYTES);
}

static void run_command(struct rig *rig, struct decoder *in)
{
    unsigned choice = get_uint(in, 1);
    struct scsi_command command = {&senders[choice % 3], .direction = choice / 3 % 3};
    get_bytes(in, command.cdb, SCSI_CDB_BYTES);
    uint32_t length = get_uint(in, 2), given = min_u64(get_uint(in, 1), length);
    command.data_bytes = command.direction == SCSI_NO_DATA ? 0 : length;
    command.data = must_alloc(command.data_bytes);
    given = min_u64(given, command.data_bytes);
    get_bytes(in, command.data, given);
    name_units(rig, command.data, given);
    rig_execute(rig, choice / 9 % 2, &command);
    free(command.data);
    REQUIRE(command.status != SCSI_BUSY &&
            (command.status == SCSI_CHECK_CONDITION) == (command.sense_bytes != 0));
    REQUIRE(command.direction != SCSI_DATA_IN || command.status == SCSI_GOOD || !command.wanted_bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct rig *rig = rig_create(MIB, PAGE_BYTES);
    struct decoder in = {.bytes = bytes, .size = size};
    for (int i = 0; i < COMMANDS_MAX && !in.failed && in.used < size; i++)
        run_command(rig, &in);
    rig_destroy(rig);
    return 0;
}
