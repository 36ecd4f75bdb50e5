/* Status, sense data and the data phase of a command. */
#include "server/scsi/task.h"

size_t sense_encode(uint8_t *out, bool descriptor, enum scsi_sense sense, const uint64_t *information)
{
    memset(out, 0, SCSI_SENSE_BYTES);
    if (descriptor) {
        out[0] = 0x72;
        put_be(out + 1, sense, 3);
        if (information) {
            out[7] = 12;
            put_be(out + 8, 0x000a80, 3); /* the information descriptor, valid */
            put_be(out + 12, *information, 8);
        }
    } else {
        out[0] = 0x70;
        out[2] = sense >> 16;
        out[7] = 10;
        put_be(out + 12, sense, 2);
        if (information) {
            out[0] |= 0x80;
            put_be(out + 3, *information, 4);
        }
    }
    return 8 + out[7];
}

enum scsi_sense sense_of_notice(enum block_notice notice)
{
    static const enum scsi_sense attentions[BLOCK_NOTICES] = {
        [NOTICE_NONE] = SENSE_NONE,
        [NOTICE_RESTARTED] = SENSE_POWER_ON,
        [NOTICE_RESET] = SENSE_RESET,
        [NOTICE_REGISTRATION_PREEMPTED] = SENSE_REGISTRATION_PREEMPTED,
        [NOTICE_RESERVATION_PREEMPTED] = SENSE_RESERVATION_PREEMPTED,
        [NOTICE_RESERVATION_RELEASED] = SENSE_RESERVATION_RELEASED,
        [NOTICE_RESIZED] = SENSE_CAPACITY_CHANGED,
        [NOTICE_SETTINGS_CHANGED] = SENSE_MODE_CHANGED,
        [NOTICE_PATHS_CHANGED] = SENSE_PATHS_CHANGED,
    };
    return attentions[notice];
}

/* The fixed format has room for 32-bit addresses only. */
bool task_has_descriptor_sense(const struct scsi_task *task)
{
    return task->block_bytes && task_blocks(task) > UINT32_MAX;
}

static void check_condition(struct scsi_task *task, enum scsi_sense sense, const uint64_t *information)
{
    struct scsi_command *command = task->command;
    command->status = SCSI_CHECK_CONDITION;
    command->sense_bytes = sense_encode(command->sense, task_has_descriptor_sense(task), sense, information);
    task->ended = true;
}

static const enum scsi_sense senses[BLOCK_STATUSES] = {
    [BLOCK_ABORTED] = SENSE_ABORTED,
    [BLOCK_READ_ONLY] = SENSE_WRITE_PROTECTED,
    [BLOCK_OUT_OF_RANGE] = SENSE_OUT_OF_RANGE,
    [BLOCK_NO_SPACE] = SENSE_NO_SPACE,
    [BLOCK_READ_FAILED] = SENSE_UNRECOVERED_READ,
    [BLOCK_WRITE_FAILED] = SENSE_WRITE_ERROR,
    [BLOCK_MISCOMPARE] = SENSE_MISCOMPARE,
    [BLOCK_INVALID] = SENSE_BAD_CDB,
    [BLOCK_NO_UNIT] = SENSE_NO_SUCH_LUN,
    [BLOCK_NOT_READY] = SENSE_BECOMING_READY,
    [BLOCK_DENIED] = SENSE_ACCESS_DENIED,
    [BLOCK_COPY_UNREACHABLE] = SENSE_COPY_UNREACHABLE,
    [BLOCK_COPY_OUT_OF_RANGE] = SENSE_COPY_OUT_OF_RANGE,
    [BLOCK_TOO_MANY_REGISTRATIONS] = SENSE_TOO_MANY_REGISTRATIONS,
    [BLOCK_BAD_RELEASE] = SENSE_BAD_RELEASE,
    [BLOCK_BAD_TYPE] = SENSE_BAD_CDB,
    [BLOCK_BAD_KEY] = SENSE_BAD_PARAMETER,
};

void task_report(struct scsi_task *task, const struct block_outcome *outcome)
{
    struct scsi_command *command = task->command;
    task->ended = true;
    if (outcome->status == BLOCK_ANSWERED_NATIVELY)
        return;
    if (!outcome->admitted) /* it took none of its data */
        command->wanted_bytes = 0;
    uint64_t lba = outcome->block_bytes ? outcome->position / outcome->block_bytes : 0;
    switch (outcome->status) {
    case BLOCK_BUSY:
        command->status = SCSI_BUSY;
        break;
    case BLOCK_CONFLICT:
        command->status = SCSI_RESERVATION_CONFLICT;
        break;
    case BLOCK_NOTICE:
        check_condition(task, sense_of_notice(outcome->notice), NULL);
        break;
    case BLOCK_READ_FAILED:
    case BLOCK_WRITE_FAILED:
        check_condition(task, senses[outcome->status], &lba);
        break;
    case BLOCK_MISCOMPARE:
        check_condition(task, senses[outcome->status], &outcome->position);
        break;
    default:
        check_condition(task, senses[outcome->status], NULL);
    }
}

bool task_fail(struct scsi_task *task, enum scsi_sense sense)
{
    if (task_check(task))
        check_condition(task, sense, NULL);
    return false;
}

bool task_fail_field(struct scsi_task *task, uint8_t byte)
{
    struct scsi_command *command = task->command;
    if (!task_check(task))
        return false;
    bool descriptor = task_has_descriptor_sense(task);
    check_condition(task, SENSE_BAD_CDB, NULL);
    if (descriptor) {
        put_be(command->sense + 7, 0x080206, 3); /* one more descriptor: sense-key specific */
        command->sense_bytes += 8;
    }
    put_be(command->sense + (descriptor ? 12 : 15), 0xc00000 | byte, 3);
    return false;
}

void task_reply(struct scsi_task *task, const void *bytes, size_t length, uint64_t allocation)
{
    struct scsi_command *command = task->command;
    if (!task_check(task) || command->direction != SCSI_DATA_IN)
        return;
    command->wanted_bytes = min_u64(length, allocation);
    size_t fits = scsi_bytes_in(command, command->wanted_bytes);
    if (fits)
        memcpy(command->data, bytes, fits);
}

uint32_t task_expect(struct scsi_task *task, uint32_t length)
{
    if (task->command->direction != SCSI_DATA_OUT)
        return 0;
    task->command->wanted_bytes = length;
    return min_u64(length, task->command->data_bytes);
}

bool task_parameters(struct scsi_task *task, void *bytes, uint32_t length)
{
    if (task_expect(task, length) < length)
        return task_fail(task, SENSE_LIST_LENGTH);
    if (length)
        memcpy(bytes, task->command->data, length);
    return true;
}
