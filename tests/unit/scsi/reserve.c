#include "tests/unit/scsi/host.h"

enum {
    REGISTER,
    RESERVE,
    RELEASE,
    CLEAR,
    PREEMPT,
    PREEMPT_AND_ABORT
};

#define APTPL 0x01
#define ALL_PORTS 0x04

/* Alice (key 1) holds the reservation, Bob (key 2) is registered, and Carol is not. */
static void reserve_as_alice(uint8_t type, uint8_t flags)
{
    sender = &bob;
    GOOD(reserve_out(REGISTER, 0, 0, 2, flags));
    sender = &alice;
    GOOD(reserve_out(REGISTER, 0, 0, 1, flags));
    GOOD(reserve_out(RESERVE, type, 1, 0, 0));
}

static uint32_t reserve_in(uint8_t action)
{
    return send_cdb(CDB(0x5e, action, 0, 0, 0, 0, 0, 0xff, 0xff), SCSI_DATA_IN, UINT16_MAX);
}

TEST(each_type_admits_whom_it_should)
{
    static const struct {
        uint8_t type;
        bool registrant_writes, anyone_reads;
    } cases[] = {{1, false, true}, {3, false, false}, {5, true, true},
                 {6, true, false}, {7, true, true},   {8, true, false}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        begin(16 * MIB, 512);
        reserve_as_alice(cases[i].type, 0);
        GOOD(write_blocks(0, 1, 1));
        sender = &bob;
        EXPECT(write_blocks(0, 1, 1), cases[i].registrant_writes ? 0 : CONFLICT);
        EXPECT(read_blocks(0, 1), cases[i].registrant_writes || cases[i].anyone_reads ? 0 : CONFLICT);
        sender = &carol;
        EXPECT(read_blocks(0, 1), cases[i].anyone_reads ? 0 : CONFLICT);
        GOOD(ready());
        static const uint8_t changers[] = {0x0a, 0x15, 0x2a, 0x2e, 0x35, 0x41, 0x42, 0x55, 0x83,
                                           0x89, 0x8a, 0x8b, 0x8e, 0x91, 0x93, 0xaa, 0xae, 0x1b};
        for (size_t j = 0; j < COUNT_OF(changers); j++)
            EXPECT(send_cdb(CDB(changers[j]), SCSI_DATA_OUT, 512), CONFLICT);
    }
}

TEST(only_aptpl_survives_a_power_cut)
{
    begin(16 * MIB, 512);
    reserve_as_alice(EXCLUSIVE_ACCESS, APTPL);
    rig_power_cycle(rig);
    struct block_client same_port = alice, other_isid = alice;
    same_port.session = 10;
    other_isid.session = 11;
    other_isid.instance[5] = 1;
    sender = &other_isid;
    EXPECT(read_blocks(0, 1), CONFLICT);
    unit = 1;
    GOOD(read_blocks(0, 1));
    unit = 0;
    sender = &same_port;
    GOOD(reserve_in(3));
    CU_ASSERT(!strcmp((char *)data + 8 + 24 + 4, "iqn.2026-01.test:bob,i,0x800200000000"));
    GOOD(write_blocks(0, 1, 1));
    GOOD(reserve_out(REGISTER, 0, 1, 1, 0));
    rig_power_cycle(rig);
    GOOD(reserve_in(0));
    CU_ASSERT(get_be(data, 8) == 0);
}

TEST(registration_can_cover_all_target_ports)
{
    struct block_client other_gateway = alice;
    other_gateway.port = 2;
    for (uint8_t flags = 0; flags <= ALL_PORTS; flags += ALL_PORTS) {
        begin(16 * MIB, 512);
        reserve_as_alice(EXCLUSIVE_ACCESS, flags);
        sender = &other_gateway;
        EXPECT(read_blocks(0, 1), flags ? 0 : CONFLICT);
    }
}

TEST(preempt_and_abort_outlasts_the_writes_of_the_fenced)
{
    struct background doomed;
    static uint8_t pattern[512] = {1};
    begin(256 * MIB, 512);
    reserve_as_alice(WRITE_EXCLUSIVE_REGISTRANTS, 0);
    start_background(&doomed, cdb16(0x93, 0, 0, 256 * MIB / 512), pattern, sizeof pattern);
    sender = &bob;
    EXPECT(reserve_out(PREEMPT_AND_ABORT, WRITE_EXCLUSIVE, 2, 9, 0), CONFLICT);
    GOOD(reserve_out(PREEMPT_AND_ABORT, WRITE_EXCLUSIVE, 2, 1, 0));
    MUST(doomed.done);
    EXPECT(outcome_of(&doomed.command), SENSE_ABORTED);
    GOOD(reserve_in(1));
    CU_ASSERT(get_be(data + 8, 8) == 2 && data[21] == WRITE_EXCLUSIVE);
    sender = &alice;
    EXPECT(ready(), SENSE_REGISTRATION_PREEMPTED);
    EXPECT(write_blocks(0, 1, 1), CONFLICT);
}

TEST(release_and_clear_tell_the_registrants)
{
    begin(16 * MIB, 512);
    reserve_as_alice(EXCLUSIVE_ACCESS_REGISTRANTS, 0);
    EXPECT(reserve_out(RELEASE, WRITE_EXCLUSIVE, 1, 0, 0), SENSE_BAD_RELEASE);
    EXPECT(reserve_out(RELEASE, EXCLUSIVE_ACCESS_REGISTRANTS, 5, 0, 0), CONFLICT);
    GOOD(reserve_out(RELEASE, EXCLUSIVE_ACCESS_REGISTRANTS, 1, 0, 0));
    sender = &bob;
    EXPECT(ready(), SENSE_RESERVATION_RELEASED);
    GOOD(reserve_out(CLEAR, 0, 2, 0, 0));
    sender = &alice;
    EXPECT(ready(), SENSE_RESERVATION_PREEMPTED);
    GOOD(reserve_in(0));
    CU_ASSERT(get_be(data, 4) == 3 && get_be(data + 4, 4) == 0);
}

TEST(registrations_are_bounded_and_all_fit_the_record)
{
    struct block_client many = {.port = 1};
    memset(many.name, 'x', sizeof many.name - 1);
    begin(16 * MIB, 512);
    sender = &many;
    for (unsigned i = 0; i <= REGISTRATIONS_MAX; i++) {
        put_be(many.instance, many.session = i + 1, 2);
        EXPECT(reserve_out(REGISTER, 0, 0, i + 1, APTPL),
               i < REGISTRATIONS_MAX ? 0 : SENSE_TOO_MANY_REGISTRATIONS);
    }
    rig_power_cycle(rig);
    GOOD(reserve_in(0));
    CU_ASSERT(get_be(data + 4, 4) == 8 * REGISTRATIONS_MAX);
    GOOD(reserve_in(3));
}

TEST(reservation_that_cannot_be_stored_changes_nothing)
{
    begin(16 * MIB, 512);
    pool_stop(rig->pool);
    EXPECT(reserve_out(REGISTER, 0, 0, 1, APTPL), BUSY);
    GOOD(reserve_in(0));
    CU_ASSERT(get_be(data, 8) == 0);
}

TEST(reserve6_ends_with_release_logout_or_reset)
{
    begin(16 * MIB, 512);
    for (int way = 0; way < 3; way++) {
        sender = &alice;
        GOOD(send_cdb(CDB(0x16), SCSI_NO_DATA, 0));
        sender = &carol;
        GOOD(send_cdb(CDB(0x17), SCSI_NO_DATA, 0));
        EXPECT(read_blocks(0, 1), CONFLICT);
        EXPECT(reserve_out(REGISTER, 0, 0, 1, 0), CONFLICT);
        sender = &alice;
        if (way == 0)
            GOOD(send_cdb(CDB(0x17), SCSI_NO_DATA, 0));
        else if (way == 1)
            unit_end_session(rig->units[0], alice.port, alice.session);
        else
            unit_reset(rig->units[0], alice.port);
        sender = &carol;
        EXPECT(ready(), way == 2 ? SENSE_RESET : 0);
        GOOD(read_blocks(0, 1));
    }
}
