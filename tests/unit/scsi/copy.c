#include "tests/unit/scsi/host.h"

#define LIST_ID 5

static uint8_t list[16 + 2 * 32 + 28] = {LIST_ID, 0, 0, 64, [11] = 28};

/* From the first unit to `to`. */
static void prepare(unsigned to, uint64_t from_lba, uint64_t to_lba, uint16_t blocks)
{
    uint8_t *segment = list + 80;
    for (unsigned i = 0; i < 2; i++) {
        unit = i ? to : 0;
        GOOD(send_cdb(CDB(0x12, 1, 0x83, 0, 255), SCSI_DATA_IN, 255));
        list[16 + 32 * i] = 0xe4;
        memcpy(list + 20 + 32 * i, data + 4, 4 + WWN_BYTES);
    }
    put_be(segment, 0x0200001800000001, 8);
    put_be(segment + 10, blocks, 2);
    put_be(segment + 12, from_lba, 8);
    put_be(segment + 20, to_lba, 8);
}

static uint32_t send_list(void)
{
    memcpy(data, list, sizeof list);
    unit = 0;
    return send_cdb(cdb16(0x83, 0, 0, sizeof list), SCSI_DATA_OUT, sizeof list);
}

static uint32_t copy(unsigned to, uint64_t from_lba, uint64_t to_lba, uint16_t blocks)
{
    prepare(to, from_lba, to_lba, blocks);
    return send_list();
}

static uint64_t pool_used(void)
{
    struct pool_status status;
    pool_status(rig->pool, &status);
    return status.used_bytes;
}

TEST(copy_between_units_shares_chunks)
{
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 16384, 4));
    uint64_t used = pool_used();
    GOOD(copy(1, 0, 128, 16384));
    CU_ASSERT(pool_used() - used < MIB);
    GOOD(send_cdb(CDB(0x84, 0, LIST_ID, [13] = 12), SCSI_DATA_IN, 12));
    CU_ASSERT(data[4] == 1 && get_be(data + 5, 2) == 1 && get_be(data + 8, 4) == 8 * MIB);
    GOOD(write_blocks(0, 1, 5));
    unit = 1;
    CU_ASSERT(holds(0, 128, 0) && holds(128, 16384, 4));
}

TEST(overlapping_copy_acts_like_memmove)
{
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 12000, 1));
    GOOD(write_blocks(12000, 12000, 2));
    GOOD(copy(0, 0, 1001, 24000));
    CU_ASSERT(holds(0, 13001, 1) && holds(13001, 12000, 2));
    GOOD(copy(0, 1001, 3, 24000));
    CU_ASSERT(holds(0, 12003, 1) && holds(12003, 12998, 2));
}

TEST(copy_heeds_the_other_unit)
{
    begin(16 * MIB, 4096);
    GOOD(write_blocks(0, 2, 1));
    EXPECT(copy(1, 0, 32760, 2), SENSE_COPY_OUT_OF_RANGE);
    GOOD(copy(1, 0, 1, 1));
    unit = 1;
    CU_ASSERT(holds(1, 8, 1) && holds(9, 1, 0));
    sender = &bob;
    GOOD(send_cdb(CDB(0x16), SCSI_NO_DATA, 0));
    sender = &alice;
    EXPECT(copy(1, 0, 100, 1), CONFLICT);
}

TEST(copy_is_durable_on_a_unit_that_has_just_got_a_cache)
{
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 8, 1));
    prepare(1, 0, 0, 8);
    unit = 1;
    rig_run(rig, relax_sync);
    uint64_t before = syncs();
    GOOD(send_list());
    CU_ASSERT(syncs() > before);
}

TEST(reset_of_the_other_unit_stops_a_copy)
{
    static uint8_t twice[sizeof list + 28];
    struct background copying;
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 16384, 1));
    prepare(1, 0, 1, 16384);
    memcpy(twice, list, sizeof list);
    memcpy(twice + sizeof list, list + 80, 28);
    twice[11] = 2 * 28;
    start_background(&copying, cdb16(0x83, 0, 0, sizeof twice), twice, sizeof twice);
    GOOD(ready());
    MUST(!copying.done);
    unit_reset(rig->units[1], alice.port);
    finish_background(&copying);
    EXPECT(outcome_of(&copying.command), SENSE_ABORTED);
}
