/* What a unit says about itself, and when it says that this has changed. */
#include "tests/unit/scsi/host.h"

static void identify(uint8_t serial[32], uint8_t naa[WWN_BYTES])
{
    GOOD(send_cdb(CDB(0x12, 1, 0x80, 0, 255), SCSI_DATA_IN, 255));
    memcpy(serial, data + 4, 32);
    GOOD(send_cdb(CDB(0x12, 1, 0x83, 0, 255), SCSI_DATA_IN, 255));
    memcpy(naa, data + 8, WWN_BYTES);
}

TEST(identity_belongs_to_the_volume)
{
    uint8_t serials[3][32], ids[3][WWN_BYTES];
    begin(16 * MIB, 512);
    identify(serials[0], ids[0]);
    rig_power_cycle(rig);
    identify(serials[1], ids[1]);
    unit = 1;
    identify(serials[2], ids[2]);
    CU_ASSERT(!memcmp(serials[0], serials[1], 32) && memcmp(serials[0], serials[2], 32) != 0);
    CU_ASSERT(!memcmp(ids[0], ids[1], WWN_BYTES) && memcmp(ids[0], ids[2], WWN_BYTES) != 0);
    CU_ASSERT(ids[0][0] >> 4 == 6);
}

static void grow(struct rig *own)
{
    REQUIRE(volume_resize(own->volumes[0], 32 * MIB, false, NULL) == 0);
}

TEST(resize_tells_each_initiator_once)
{
    begin(16 * MIB, 512);
    EXPECT(write_blocks(40000, 1, 1), SENSE_OUT_OF_RANGE);
    sender = &bob;
    GOOD(ready());
    rig_run(rig, grow);
    GOOD(send_cdb(CDB(0x12, 0, 0, 0, 36), SCSI_DATA_IN, 36));
    GOOD(send_cdb(CDB(0x03, 0, 0, 0, 18), SCSI_DATA_IN, 18));
    CU_ASSERT(data[2] == 6 && get_be(data + 12, 2) == 0x2a09);
    GOOD(ready());
    sender = &alice;
    EXPECT(ready(), SENSE_CAPACITY_CHANGED);
    GOOD(write_blocks(40000, 1, 1));
}

static bool write_cache_on(void)
{
    GOOD(send_cdb(CDB(0x1a, 0x08, 0x08, 0, 255), SCSI_DATA_IN, 255));
    return data[4 + 2] & 0x04;
}

TEST(caching_page_follows_sync_and_flushes_are_kept)
{
    begin(16 * MIB, 512);
    CU_ASSERT(!write_cache_on());
    rig_run(rig, relax_sync);
    EXPECT(ready(), SENSE_MODE_CHANGED);
    CU_ASSERT(write_cache_on());
    uint64_t before = syncs();
    GOOD(write_blocks(0, 8, 1));
    CU_ASSERT(syncs() > before); /* it has not flushed yet */
    GOOD(send_cdb(CDB(0x35), SCSI_NO_DATA, 0));
    before = syncs();
    GOOD(write_blocks(8, 8, 2));
    CU_ASSERT(syncs() == before);
    GOOD(send_cdb(CDB(0x35), SCSI_NO_DATA, 0));
    CU_ASSERT(syncs() > before);
    before = syncs();
    memset(data, 3, 4096);
    GOOD(send_cdb(cdb16(0x8a, 0x08, 16, 8), SCSI_DATA_OUT, 4096));
    CU_ASSERT(syncs() > before);
    rig_power_cycle(rig);
    CU_ASSERT(holds(0, 8, 1) && holds(8, 8, 2) && holds(16, 8, 3));
}

static bool write_is_synced(void)
{
    uint64_t before = syncs();
    GOOD(write_blocks(0, 8, 1));
    return syncs() > before;
}

TEST(session_is_write_through_until_it_has_flushed_the_cache)
{
    begin(16 * MIB, 512);
    GOOD(send_cdb(CDB(0x35), SCSI_NO_DATA, 0)); /* there is no cache yet, so this shows nothing */
    rig_run(rig, relax_sync);
    EXPECT(ready(), SENSE_MODE_CHANGED);
    CU_ASSERT(write_is_synced());
    GOOD(send_cdb(CDB(0x35), SCSI_NO_DATA, 0));
    CU_ASSERT(!write_is_synced());

    struct block_client reconnected = alice;
    reconnected.session = 9;
    sender = &reconnected;
    CU_ASSERT(write_cache_on());
    GOOD(write_blocks(8, 8, 2));
    memset(data, 3, 512);
    GOOD(send_cdb(cdb16(0x93, 0, 16, 8), SCSI_DATA_OUT, 512));
    rig_power_cycle(rig);
    CU_ASSERT(holds(8, 8, 2) && holds(16, 8, 3));
    CU_ASSERT(write_is_synced());
}

static void flush(struct rig *own)
{
    REQUIRE(volume_flush(own->volumes[0]) == 0);
}

TEST(write_under_way_when_sync_is_relaxed_is_durable)
{
    for (int same = 0; same < 2; same++) {
        struct background write;
        uint32_t blocks = (3 * VOLUME_IO_BYTES_MAX + PAGE_BYTES) / 512;
        begin(64 * MIB, 512);
        memset(data, 7, blocks * 512);
        start_background(&write, cdb16(same ? 0x93 : 0x8a, 0, 0, blocks), data, same ? 512 : blocks * 512);
        rig_run(rig, relax_sync);
        MUST(!write.done);
        finish_background(&write);
        GOOD(outcome_of(&write.command));
        uint64_t before = syncs();
        rig_run(rig, flush);
        CU_ASSERT(syncs() == before);
    }
}

static uint32_t select_changed(uint8_t page, size_t byte, uint8_t bits)
{
    GOOD(send_cdb(CDB(0x1a, 0, page, 0, 255), SCSI_DATA_IN, 255));
    uint8_t length = last.wanted_bytes;
    data[0] = 0;
    data[12 + byte] ^= bits;
    return send_cdb(CDB(0x15, 0x10, 0, 0, length), SCSI_DATA_OUT, length);
}

TEST(only_write_protection_can_be_selected)
{
    begin(16 * MIB, 512);
    EXPECT(select_changed(0x08, 2, 0x04), SENSE_BAD_PARAMETER);
    GOOD(select_changed(0x0a, 4, 0x08));
    EXPECT(write_blocks(0, 1, 1), SENSE_WRITE_PROTECTED);
    unit_reset(rig->units[0], alice.port);
    GOOD(write_blocks(0, 1, 1));
}

TEST(read_only_unit_refuses_every_write)
{
    static const uint8_t writers[] = {0x0a, 0x2a, 0x2e, 0x41, 0x42, 0x89, 0x8a, 0x8b, 0x8e, 0x93, 0xaa, 0xae};
    begin(16 * MIB, 512);
    rig->host.read_only = true;
    rig_power_cycle(rig);
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        EXPECT(send_cdb(CDB(writers[i]), SCSI_DATA_OUT, 512), SENSE_WRITE_PROTECTED);
    GOOD(send_cdb(CDB(0x1a, 0, 0x3f, 0, 255), SCSI_DATA_IN, 255));
    CU_ASSERT(data[2] & 0x80);
}

TEST(reported_opcodes_are_exactly_those_that_work)
{
    bool listed[256] = {0};
    begin(16 * MIB, 512);
    GOOD(send_cdb(CDB(0xa3, 0x0c, 0, 0, 0, 0, 0, 0, 0x10), SCSI_DATA_IN, 4096));
    for (size_t at = 4; at < 4 + get_be(data, 4); at += 8)
        listed[data[at]] = data[at] != 0xa0;
    for (unsigned opcode = 0; opcode < 256; opcode++)
        CU_ASSERT(listed[opcode] == (send_cdb(CDB(opcode), SCSI_NO_DATA, 0) != SENSE_BAD_OPCODE));
}

static void two_gateways(void *context, struct block_paths *paths)
{
    (void)context;
    *paths = (struct block_paths){2, {{1, .direct = false}, {2, .direct = true}}};
}

TEST(cluster_reports_paths_and_keeps_reservations)
{
    begin(16 * MIB, 512);
    rig->host.paths = two_gateways;
    rig_power_cycle(rig);
    sender = &carol;
    GOOD(send_cdb(CDB(0x12, 0, 0, 0, 36), SCSI_DATA_IN, 36));
    CU_ASSERT((data[5] & 0x30) == 0x10);
    GOOD(send_cdb(CDB(0x12, 1, 0x83, 0, 255), SCSI_DATA_IN, 255));
    CU_ASSERT(data[33] == 0x15 && data[39] == carol.port);
    GOOD(send_cdb(CDB(0xa3, 0x0a, 0, 0, 0, 0, 0, 0, 1), SCSI_DATA_IN, 256));
    CU_ASSERT(get_be(data, 4) == 24 && data[4] == 1 && data[7] == 1 && data[16] == 0 && data[27] == 2);
    GOOD(reserve_out(0, 0, 0, 7, 0));
    GOOD(reserve_out(1, WRITE_EXCLUSIVE, 7, 0, 0));
    unit = 1;
    GOOD(send_cdb(CDB(0x16), SCSI_NO_DATA, 0));
    rig_power_cycle(rig);
    EXPECT(ready(), SENSE_POWER_ON);
    unit = 0;
    sender = &alice;
    EXPECT(write_blocks(0, 1, 1), CONFLICT);
}

static void shrink(struct rig *own)
{
    REQUIRE(volume_resize(own->volumes[0], 8 * MIB, true, NULL) == 0);
}

TEST(held_newcomer_sees_only_what_comes_after_and_others_go_on)
{
    struct background late;
    static uint8_t block[512] = {1};
    begin(16 * MIB, 512);
    GOOD(ready());
    unit_hold_newcomers(rig->units[0], true);
    sender = &bob;
    start_background(&late, cdb16(0x8a, 0, 20000, 1), block, sizeof block);
    sender = &alice;
    GOOD(write_blocks(0, 1, 1));
    rig_run(rig, shrink);
    CU_ASSERT(!late.done);
    unit_hold_newcomers(rig->units[0], false);
    finish_background(&late);
    EXPECT(outcome_of(&late.command), SENSE_CAPACITY_CHANGED);
}

TEST(reconnected_initiator_waits_for_its_old_writes)
{
    struct background old;
    struct block_client again = alice;
    static uint8_t pattern[512] = {1};
    begin(64 * MIB, 512);
    start_background(&old, cdb16(0x93, 0, 0, 65536), pattern, sizeof pattern);
    again.session = 99;
    sender = &again;
    GOOD(write_blocks(65535, 1, 2));
    CU_ASSERT(old.done);
    finish_background(&old);
    CU_ASSERT(holds(65535, 1, 2));
}
