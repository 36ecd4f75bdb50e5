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

/* The fixed format has room for 32-bit addresses only. */
bool lun_descriptor_sense(const struct lun *lun)
{
    return lun->blocks > UINT32_MAX;
}

static bool check_condition(struct scsi_command *command, bool descriptor, enum scsi_sense sense,
                            const uint64_t *information)
{
    command->status = SCSI_CHECK_CONDITION;
    command->sense_bytes = sense_encode(command->sense, descriptor, sense, information);
    return false;
}

void scsi_refuse(struct scsi_command *command, enum scsi_sense sense)
{
    check_condition(command, false, sense, NULL);
}

bool task_fail(struct task *task, enum scsi_sense sense)
{
    return check_condition(task->command, lun_descriptor_sense(task->lun), sense, NULL);
}

bool task_fail_at(struct task *task, enum scsi_sense sense, uint64_t information)
{
    return check_condition(task->command, lun_descriptor_sense(task->lun), sense, &information);
}

bool task_fail_field(struct task *task, uint8_t byte)
{
    struct scsi_command *command = task->command;
    bool descriptor = lun_descriptor_sense(task->lun);
    task_fail(task, SENSE_BAD_CDB);
    if (descriptor) {
        put_be(command->sense + 7, 0x080206, 3); /* one more descriptor: sense-key specific */
        command->sense_bytes += 8;
    }
    put_be(command->sense + (descriptor ? 12 : 15), 0xc00000 | byte, 3);
    return false;
}

bool task_conflict(struct task *task)
{
    task->command->status = SCSI_RESERVATION_CONFLICT;
    return false;
}

bool task_check(struct task *task, int code, enum scsi_sense medium, uint64_t offset)
{
    if (!code)
        return true;
    switch (code) {
    case EIO:
        task_fail_at(task, medium, offset / task->lun->block_bytes);
        break;
    case ENOSPC:
    case EDQUOT:
        task_fail(task, SENSE_NO_SPACE);
        break;
    case EROFS:
        task_fail(task, SENSE_WRITE_PROTECTED);
        break;
    case ERANGE:
        task_fail(task, SENSE_OUT_OF_RANGE);
        break;
    default: /* lun_execute holds it, and counts it if it stays so */
        task->command->status = SCSI_BUSY;
        task->command->sense_bytes = 0;
        return false;
    }
    task->lun->counters.errors++;
    return false;
}

bool task_goes_on(struct task *task)
{
    return task->aborts == task->visitor->aborts || task_fail(task, SENSE_ABORTED);
}

void task_reply(struct task *task, const void *bytes, size_t length, uint64_t allocation)
{
    struct scsi_command *command = task->command;
    if (command->direction != SCSI_DATA_IN)
        return;
    command->wanted_bytes = min_u64(length, allocation);
    size_t fits = min_u64(command->wanted_bytes, command->data_bytes);
    if (fits)
        memcpy(command->data, bytes, fits);
}

uint32_t task_expect(struct task *task, uint32_t length)
{
    if (task->command->direction != SCSI_DATA_OUT)
        return 0;
    task->command->wanted_bytes = length;
    return min_u64(length, task->command->data_bytes);
}

bool task_parameters(struct task *task, void *bytes, uint32_t length)
{
    if (task_expect(task, length) < length)
        return task_fail(task, SENSE_LIST_LENGTH);
    if (length)
        memcpy(bytes, task->command->data, length);
    return true;
}
