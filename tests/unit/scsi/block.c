#include "tests/unit/scsi/host.h"

#define BLOCKS_PER_GIB (GIB / SECTOR_BYTES)

TEST(every_form_of_read_and_write_agrees)
{
    begin(16 * MIB, 512);
    memset(data, 6, 512);
    GOOD(send_cdb(CDB(0x0a, 0, 0, 1, 1), SCSI_DATA_OUT, 512));
    memset(data, 10, 512);
    GOOD(send_cdb(CDB(0x2a, 0x08, 0, 0, 0, 2, 0, 0, 1), SCSI_DATA_OUT, 512));
    memset(data, 12, 512);
    GOOD(send_cdb(CDB(0xaa, 0, 0, 0, 0, 3, 0, 0, 0, 1), SCSI_DATA_OUT, 512));
    CU_ASSERT(holds(0, 1, 0) && holds(1, 1, 6) && holds(2, 1, 10) && holds(3, 1, 12) && holds(4, 4, 0));
    GOOD(send_cdb(CDB(0x08), SCSI_DATA_IN, 256 * 512));
    CU_ASSERT(last.wanted_bytes == 256 * 512 && data[512] == 6);
    CU_ASSERT(unit_counters(rig->units[0])->load.writes == 3 &&
              unit_counters(rig->units[0])->load.written_bytes == 1536);
}

TEST(limits_are_those_advertised)
{
    for (uint32_t block = 512; block <= 4096; block *= 8) {
        begin(64 * GIB, block);
        GOOD(send_cdb(cdb16(0x9e, 0x10, 0, 32), SCSI_DATA_IN, 32));
        uint64_t end = get_be(data, 8) + 1;
        CU_ASSERT(end == 64 * GIB / block && get_be(data + 8, 4) == block && block << data[13] == 4096);
        GOOD(send_cdb(CDB(0x12, 1, 0xb0, 0, 64), SCSI_DATA_IN, 64));
        uint32_t transfer = get_be(data + 8, 4), same = get_be(data + 36, 8), compare = data[5];
        GOOD(write_blocks(end - transfer, transfer, 7));
        CU_ASSERT(holds(end - transfer, transfer, 7));
        EXPECT(send_cdb(cdb16(0x88, 0, 0, transfer + 1), SCSI_DATA_IN, 512), SENSE_BAD_CDB);
        EXPECT(read_blocks(end - 1, 2), SENSE_OUT_OF_RANGE);
        EXPECT(read_blocks(UINT64_MAX, 2), SENSE_OUT_OF_RANGE);
        memset(data, 0, 2 * compare * block);
        GOOD(send_cdb(cdb16(0x89, 0, 1, compare), SCSI_DATA_OUT, 2 * compare * block));
        GOOD(send_cdb(cdb16(0x93, 0x08, 0, same), SCSI_DATA_OUT, block));
        EXPECT(send_cdb(cdb16(0x93, 0x08, 0, same + 1), SCSI_DATA_OUT, block), SENSE_BAD_CDB);
    }
}

TEST(io_beyond_2_tib)
{
    begin(100 * TIB, 512);
    uint64_t far = BIT(36) + 5;
    GOOD(write_blocks(far, 9, 0xfa));
    CU_ASSERT(holds(far, 9, 0xfa) && holds(5, 9, 0));
    GOOD(send_cdb(CDB(0x25), SCSI_DATA_IN, 8));
    CU_ASSERT(get_be(data, 4) == UINT32_MAX);
}

TEST(write_with_too_little_data_touches_only_what_came)
{
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 8, 1));
    memset(data, 2, 4096);
    GOOD(send_cdb(cdb16(0x8a, 0, 0, 8), SCSI_DATA_OUT, 1024));
    CU_ASSERT(last.wanted_bytes == 4096);
    EXPECT(send_cdb(cdb16(0x8a, 0, 2, 2), SCSI_DATA_OUT, 700), SENSE_BAD_INFORMATION_UNIT);
    EXPECT(send_cdb(cdb16(0x8a, 0, 2, 2), SCSI_NO_DATA, 0), SENSE_BAD_INFORMATION_UNIT);
    EXPECT(send_cdb(cdb16(0x8a, 0, 2, 2), SCSI_DATA_IN, 1024), SENSE_BAD_INFORMATION_UNIT);
    CU_ASSERT(last.wanted_bytes == 0);
    EXPECT(send_cdb(cdb16(0x93, 0, 2, 2), SCSI_DATA_OUT, 256), SENSE_BAD_CDB);
    EXPECT(send_cdb(cdb16(0x89, 0, 2, 1), SCSI_DATA_OUT, 512), SENSE_BAD_CDB);
    CU_ASSERT(holds(0, 2, 2) && holds(2, 6, 1));
}

static uint32_t unmap(uint64_t lba, uint32_t blocks, uint64_t second_lba)
{
    memset(data, 0, 40);
    data[1] = 38;
    data[3] = 32;
    put_be(data + 8, lba, 8);
    put_be(data + 16, blocks, 4);
    put_be(data + 24, second_lba, 8);
    return send_cdb(CDB(0x42, 0, 0, 0, 0, 0, 0, 0, 40), SCSI_DATA_OUT, 40);
}

TEST(unmap_and_write_same_beyond_4_gib)
{
    begin(8 * GIB, 512);
    uint32_t length = 5 * BLOCKS_PER_GIB;
    for (int by_unmap = 0; by_unmap < 2; by_unmap++) {
        GOOD(write_blocks(0, 4, 1));
        GOOD(write_blocks(4 * BLOCKS_PER_GIB + 8, 8, 2));
        GOOD(write_blocks(length, 4, 3));
        memset(data, 0, 512);
        GOOD(by_unmap ? unmap(2, length, 0) : send_cdb(cdb16(0x93, 0, 2, length), SCSI_DATA_OUT, 512));
        CU_ASSERT(holds(0, 2, 1) && holds(2, 2, 0) && holds(4 * BLOCKS_PER_GIB + 8, 8, 0));
        CU_ASSERT(holds(length, 2, 0) && holds(length + 2, 2, 3));
    }
    EXPECT(unmap(0, 2, 9 * BLOCKS_PER_GIB), SENSE_OUT_OF_RANGE);
    CU_ASSERT(holds(0, 2, 1));
}

TEST(unmap_takes_scattered_and_touching_ranges_in_any_order)
{
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 4096, 1));
    memset(data, 0, 8 + 256 * 16);
    put_be(data + 2, 256 * 16, 2);
    for (size_t i = 0; i < 256; i++) {
        put_be(data + 8 + 16 * (255 - i), i / 2 * 32 + i % 2 * 3, 8);
        put_be(data + 16 + 16 * (255 - i), 5, 4);
    }
    GOOD(send_cdb(CDB(0x42, 0, 0, 0, 0, 0, 0, 0x10, 8), SCSI_DATA_OUT, 8 + 256 * 16));
    for (uint64_t lba = 0; lba < 4096; lba += 32)
        CU_ASSERT(holds(lba, 8, 0) && holds(lba + 8, 24, 1));
    GOOD(send_cdb(cdb16(0x9e, 0x12, 32, 24), SCSI_DATA_IN, 24));
    CU_ASSERT(get_be(data + 16, 4) == 8 && data[20] == 1);
}

TEST(write_same_writes_a_pattern_even_with_the_unmap_bit)
{
    begin(32 * MIB, 512);
    memset(data, 9, 512);
    GOOD(send_cdb(cdb16(0x93, 0x08, 3, 20000), SCSI_DATA_OUT, 512));
    CU_ASSERT(holds(0, 3, 0) && holds(3, 16384, 9) && holds(16000, 4003, 9) && holds(20003, 1, 0));
}

TEST(lba_status_follows_the_map)
{
    begin(4 * TIB, 512);
    GOOD(write_blocks(1024, 256, 1));
    GOOD(send_cdb(cdb16(0x9e, 0x12, 3, 4096), SCSI_DATA_IN, 4096));
    MUST(get_be(data, 4) >= 4 + 3 * 16);
    CU_ASSERT(get_be(data + 8, 8) == 3 && get_be(data + 16, 4) == 1021 && data[20] == 1);
    CU_ASSERT(get_be(data + 24, 8) == 1024 && get_be(data + 32, 4) == 256 && data[36] == 0);
    CU_ASSERT(get_be(data + 40, 8) == 1280 && data[52] == 1);
}

TEST(verify_and_orwrite)
{
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 4, 0x0f));
    memset(data, 0xa0, 2048);
    GOOD(send_cdb(cdb16(0x8b, 0, 0, 4), SCSI_DATA_OUT, 2048));
    memset(data, 0xaf, 2048);
    GOOD(send_cdb(cdb16(0x8f, 0x02, 0, 4), SCSI_DATA_OUT, 2048));
    GOOD(send_cdb(cdb16(0x8f, 0x06, 0, 4), SCSI_DATA_OUT, 512));
    EXPECT(send_cdb(cdb16(0x8f, 0x06, 0, 5), SCSI_DATA_OUT, 512), SENSE_MISCOMPARE);
    data[777] = 0;
    EXPECT(send_cdb(cdb16(0x8f, 0x02, 0, 4), SCSI_DATA_OUT, 2048), SENSE_MISCOMPARE);
    CU_ASSERT(sense_information() == 777);
}

TEST(one_of_many_racing_compare_and_writes_wins)
{
    static uint8_t buffers[8][1024];
    struct background racers[8];
    begin(16 * MIB, 512);
    for (size_t i = 0; i < COUNT_OF(racers); i++) {
        memset(buffers[i] + 512, (int)i + 1, 512);
        start_background(&racers[i], cdb16(0x89, 0, 7, 1), buffers[i], 1024);
    }
    unsigned winners = 0;
    for (size_t i = 0; i < COUNT_OF(racers); i++) {
        finish_background(&racers[i]);
        uint32_t outcome = outcome_of(&racers[i].command);
        CU_ASSERT(outcome ? outcome == SENSE_MISCOMPARE : holds(7, 1, i + 1));
        winners += !outcome;
    }
    CU_ASSERT(winners == 1);
}

TEST(full_pool_refuses_only_writes_that_need_room)
{
    begin(4 * GIB, 512);
    uint64_t lba = 0;
    uint32_t outcome;
    while (!(outcome = write_blocks(lba, 16384, 1)))
        lba += 16384;
    EXPECT(outcome, SENSE_NO_SPACE);
    CU_ASSERT(holds(0, 16384, 1));
    GOOD(unmap(0, lba / 2, 0));
    CU_ASSERT(holds(0, 8, 0));
}

TEST(lost_blocks_give_a_medium_error_with_their_address)
{
    for (uint64_t lba = 4096; lba < BIT(40); lba += BIT(39) - 8) {
        begin(lba < BIT(32) ? 16 * MIB : 512 * TIB, 512);
        GOOD(write_blocks(lba, 8, 0xe7));
        rig_run(rig, rig_restart);
        for (unsigned disk = 0; disk < RIG_DISKS; disk++)
            for (size_t i = 0; i < sim_disk_page_count(rig->disks[disk]); i++) {
                uint64_t page = sim_disk_page_number(rig->disks[disk], i);
                const uint8_t *bytes = sim_disk_peek(rig->disks[disk], page);
                if (bytes[0] == 0xe7 && !memcmp(bytes, bytes + 1, PAGE_BYTES - 1))
                    sim_disk_spoil(rig->disks[disk], page);
            }
        EXPECT(read_blocks(lba - 16, 32), SENSE_UNRECOVERED_READ);
        CU_ASSERT(sense_information() == lba && last.wanted_bytes == 0);
        CU_ASSERT(holds(lba - 16, 16, 0));
        GOOD(write_blocks(lba, 8, 1));
        CU_ASSERT(holds(lba, 8, 1));
    }
}

TEST(stopped_pool_asks_for_a_retry)
{
    begin(16 * MIB, 512);
    pool_stop(rig->pool);
    EXPECT(write_blocks(0, 1, 1), BUSY);
    EXPECT(read_blocks(0, 1), BUSY);
}

static void pull_two(struct rig *own)
{
    for (unsigned i = 0; i < 2; i++)
        REQUIRE(member_pull(own->pool, i, true, NULL) == 0);
}

static void insert_two(struct rig *own)
{
    for (unsigned i = 2; i-- > 0;)
        REQUIRE(member_attach(own->pool, sim_disk_open(own->disks[i]), true, -1, NULL) == 0);
}

static void insert_two_later(void *argument)
{
    struct rig *own = argument;
    fiber_sleep(sim_sched(own->sim), 15 * SECOND);
    insert_two(own);
}

static uint64_t seconds_since(uint64_t began)
{
    return (sched_now(sim_sched(rig->sim)) - began) / SECOND;
}

TEST(commands_are_held_while_the_pool_is_away)
{
    struct background write;
    uint8_t stale[PAGE_BYTES] = {9};
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 1024, 1));
    rig_run(rig, rig_restart);
    rig_run(rig, pull_two);
    uint64_t began = sched_now(sim_sched(rig->sim));
    EXPECT(write_blocks(0, 8, 2), BUSY);
    CU_ASSERT(seconds_since(began) == BLOCK_HOLD_MAX / SECOND && unit_counters(rig->units[0])->errors == 1);

    /* A read is served when the pool returns. A write is handed back then, since newer ones may have passed
     * it. */
    began = sched_now(sim_sched(rig->sim));
    fiber_spawn(sim_sched(rig->sim), insert_two_later, rig);
    start_background(&write, cdb16(0x8a, 0, 0, 8), stale, sizeof stale);
    CU_ASSERT(holds(0, 1024, 1));
    finish_background(&write);
    EXPECT(outcome_of(&write.command), BUSY);
    CU_ASSERT(seconds_since(began) >= 15 && seconds_since(began) < 18 && holds(0, 8, 1));
    GOOD(write_blocks(0, 8, 2));
}

/* An initiator whose connection is reset does not wait a second before it takes another path. */
TEST(a_briefly_held_write_is_tried_again_unless_another_session_has_written)
{
    struct background write;
    uint8_t held[PAGE_BYTES];
    memset(held, 9, sizeof held);
    for (int overtaken = 0; overtaken < 2; overtaken++) {
        begin(16 * MIB, 512);
        GOOD(write_blocks(0, 8, 1));
        rig_run(rig, pull_two);
        start_background(&write, cdb16(0x8a, 0, 0, 8), held, sizeof held);
        GOOD(ready());
        rig_run(rig, insert_two);
        CU_ASSERT_FALSE(write.done);
        sender = overtaken ? &bob : &alice;
        GOOD(write_blocks(overtaken ? 0 : 8, 8, 2));
        finish_background(&write);
        EXPECT(outcome_of(&write.command), overtaken ? BUSY : 0);
        CU_ASSERT(holds(0, 8, overtaken ? 2 : 9));
    }
}

TEST(reset_ends_a_held_command)
{
    struct background write;
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 8, 1));
    rig_run(rig, pull_two);
    uint64_t began = sched_now(sim_sched(rig->sim));
    start_background(&write, cdb16(0x8a, 0, 0, 8), data, PAGE_BYTES);
    GOOD(ready());
    unit_reset(rig->units[0], alice.port);
    finish_background(&write);
    EXPECT(outcome_of(&write.command), BUSY);
    CU_ASSERT(seconds_since(began) == 0);
}

static unsigned requests;

static void count_request(void *context, struct block_request *request)
{
    requests++;
    CU_ASSERT(request->data == data && request->data_bytes == PAGE_BYTES);
    unit_execute(context, request);
}

static void write_and_read_counted(struct rig *own)
{
    struct scsi_disk disk = {count_request, own->units[0], 512};
    struct scsi_command write = {&alice, {0x2a, [8] = 8}, SCSI_DATA_OUT, data, .data_bytes = PAGE_BYTES};
    struct scsi_command read = {&alice, {0x28, [8] = 8}, SCSI_DATA_IN, data, .data_bytes = PAGE_BYTES};
    scsi_execute(&disk, &write);
    scsi_execute(&disk, &read);
    GOOD(outcome_of(&write));
    GOOD(outcome_of(&read));
}

TEST(read_or_write_is_one_request_on_the_buffer_of_its_command)
{
    begin(16 * MIB, 512);
    rig_run(rig, write_and_read_counted);
    CU_ASSERT(requests == 2);
}

TEST(address_too_large_to_count_in_bytes_does_not_wrap)
{
    begin(16 * MIB, 512);
    GOOD(write_blocks(0, 1, 1));
    EXPECT(write_blocks(BIT(55), 1, 2), SENSE_OUT_OF_RANGE);
    EXPECT(unmap(BIT(55), 1, 0), SENSE_OUT_OF_RANGE);
    CU_ASSERT(holds(0, 1, 1));
}
