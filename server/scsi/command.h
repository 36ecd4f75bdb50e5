/* One SCSI command, as any transport hands it over. */
#pragma once

#include "server/block/request.h"

#define SCSI_CDB_BYTES 16
#define SCSI_SENSE_BYTES 32

/* Those that are treated apart somewhere. opcodes.c has them all. */
enum scsi_operation_code {
    OPCODE_TEST_UNIT_READY = 0x00,
    OPCODE_REQUEST_SENSE = 0x03,
    OPCODE_INQUIRY = 0x12,
    OPCODE_RESERVE6 = 0x16,
    OPCODE_MODE_SENSE6 = 0x1a,
    OPCODE_READ_CAPACITY10 = 0x25,
    OPCODE_RESERVE10 = 0x56,
    OPCODE_MODE_SENSE10 = 0x5a,
    OPCODE_PERSISTENT_RESERVE_OUT = 0x5f,
    OPCODE_EXTENDED_COPY = 0x83,
    OPCODE_COMPARE_AND_WRITE = 0x89,
    OPCODE_WRITE_SAME16 = 0x93,
    OPCODE_SERVICE_ACTION_IN = 0x9e,
    OPCODE_REPORT_LUNS = 0xa0,
    OPCODE_MAINTENANCE_IN = 0xa3,
};

#define ACTION_READ_CAPACITY16 0x10

enum scsi_status {
    SCSI_GOOD = 0x00,
    SCSI_CHECK_CONDITION = 0x02,
    SCSI_BUSY = 0x08,
    SCSI_RESERVATION_CONFLICT = 0x18,
    SCSI_TASK_SET_FULL = 0x28,
};

/* Sense key, additional sense code and qualifier. */
enum scsi_sense {
    SENSE_NONE = 0x000000,
    SENSE_BECOMING_READY = 0x020401,
    SENSE_WRITE_ERROR = 0x030c00,
    SENSE_UNRECOVERED_READ = 0x031100,
    SENSE_BAD_INFORMATION_UNIT = 0x050e03,
    SENSE_LIST_LENGTH = 0x051a00,
    SENSE_BAD_OPCODE = 0x052000,
    SENSE_ACCESS_DENIED = 0x052002,
    SENSE_OUT_OF_RANGE = 0x052100,
    SENSE_BAD_CDB = 0x052400,
    SENSE_NO_SUCH_LUN = 0x052500,
    SENSE_BAD_PARAMETER = 0x052600,
    SENSE_BAD_RELEASE = 0x052604,
    SENSE_TOO_MANY_CSCDS = 0x052606,
    SENSE_BAD_CSCD_TYPE = 0x052607,
    SENSE_TOO_MANY_SEGMENTS = 0x052608,
    SENSE_BAD_SEGMENT_TYPE = 0x052609,
    SENSE_INLINE_DATA = 0x05260b,
    SENSE_CANNOT_SAVE = 0x053900,
    SENSE_TOO_MANY_REGISTRATIONS = 0x055504,
    SENSE_POWER_ON = 0x062900,
    SENSE_RESET = 0x062903,
    SENSE_MODE_CHANGED = 0x062a01,
    SENSE_RESERVATION_PREEMPTED = 0x062a03,
    SENSE_RESERVATION_RELEASED = 0x062a04,
    SENSE_REGISTRATION_PREEMPTED = 0x062a05,
    SENSE_PATHS_CHANGED = 0x062a06,
    SENSE_CAPACITY_CHANGED = 0x062a09,
    SENSE_WRITE_PROTECTED = 0x072700,
    SENSE_NO_SPACE = 0x072707,
    SENSE_COPY_OUT_OF_RANGE = 0x0a0000,
    SENSE_COPY_UNREACHABLE = 0x0a0d02,
    SENSE_COPY_INEXACT = 0x0a260a,
    SENSE_ABORTED = 0x0b0000,
    SENSE_MISCOMPARE = 0x0e1d00,
};

enum scsi_direction {
    SCSI_NO_DATA,
    SCSI_DATA_OUT, /* from the initiator */
    SCSI_DATA_IN,
};

struct scsi_command {
    const struct block_client
        *client; /* the I_T nexus: its instance is the ISID, and its port also a port group */
    uint8_t cdb[SCSI_CDB_BYTES];
    enum scsi_direction direction;
    uint8_t *data;
    uint32_t data_bytes; /* supplied, or room for the answer; at most BLOCK_TRANSFER_BYTES_MAX */
    uint64_t waited;     /* so far, of BLOCK_HOLD_MAX */

    /* The outcome, which starts as zero. */
    uint8_t status, sense_bytes, sense[SCSI_SENSE_BYTES];
    /* What the CDB would move in `direction`. As much of it as fits in data_bytes was moved. */
    uint32_t wanted_bytes;
};

/* Those of logins and path checks. They never wait for a pool, so they need not queue behind what does. */
static inline bool scsi_is_enquiry(const uint8_t *cdb, enum scsi_direction direction, uint32_t data_bytes)
{
    static const uint8_t opcodes[] = {OPCODE_TEST_UNIT_READY, OPCODE_REQUEST_SENSE,   OPCODE_INQUIRY,
                                      OPCODE_MODE_SENSE6,     OPCODE_READ_CAPACITY10, OPCODE_MODE_SENSE10,
                                      OPCODE_MAINTENANCE_IN};
    bool capacity = cdb[0] == OPCODE_SERVICE_ACTION_IN && (cdb[1] & 0x1f) == ACTION_READ_CAPACITY16;
    bool small = direction != SCSI_DATA_OUT && data_bytes <= 64 * KIB;
    return small && (capacity || memchr(opcodes, cdb[0], sizeof opcodes));
}

/* How much of its data goes to the initiator, if the CDB wants that much. */
static inline uint32_t scsi_bytes_in(const struct scsi_command *command, uint32_t wanted_bytes)
{
    return command->direction == SCSI_DATA_IN ? min_u64(wanted_bytes, command->data_bytes) : 0;
}
