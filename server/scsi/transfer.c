/* Commands that read, write, compare or flush blocks. */
#include "server/scsi/task.h"

#define FLAG_PROTECT 0xe0
#define FLAG_FUA 0x08

enum byte_check {
    CHECK_MEDIUM = 0,
    CHECK_ALL = 1,
    CHECK_ONE_BLOCK = 3,
};

bool task_take_range(struct scsi_task *task)
{
    const uint8_t *cdb = task->cdb;
    switch (cdb_bytes(cdb[0])) {
    case 6:
        return task_set_range(task, get_be(cdb + 1, 3) & 0x1fffff, cdb[4] ? cdb[4] : 256);
    case 10:
        return task_set_range(task, get_be(cdb + 2, 4), get_be(cdb + 7, 2));
    case 12:
        return task_set_range(task, get_be(cdb + 2, 4), get_be(cdb + 6, 4));
    default:
        return task_set_range(task, get_be(cdb + 2, 8), get_be(cdb + 10, 4));
    }
}

static uint8_t cdb_flags(const struct scsi_task *task)
{
    return cdb_bytes(task->cdb[0]) == 6 ? 0 : task->cdb[1];
}

static unsigned fua_flag(const struct scsi_task *task)
{
    return cdb_flags(task) & FLAG_FUA ? BLOCK_FUA : 0;
}

static bool take_transfer_range(struct scsi_task *task)
{
    if (!task_take_range(task))
        return false;
    bool bad = (cdb_flags(task) & FLAG_PROTECT) || task->range.length > BLOCK_TRANSFER_BYTES_MAX;
    return !bad || task_fail(task, SENSE_BAD_CDB);
}

/* The data is the first `bytes` of the command's own buffer. */
static bool transfer(struct scsi_task *task, enum block_operation operation, unsigned flags, uint32_t bytes)
{
    struct block_request request = {operation, .flags = flags, .data = task->command->data,
                                    .data_bytes = bytes};
    return task_submit(task, &request);
}

void scsi_read(struct scsi_task *task)
{
    struct scsi_command *command = task->command;
    if (!take_transfer_range(task) || command->direction != SCSI_DATA_IN)
        return;
    if (transfer(task, BLOCK_READ, fua_flag(task), min_u64(task->range.length, command->data_bytes)))
        command->wanted_bytes = task->range.length;
}

/*
 * With less data than the CDB says, only the blocks that came are written, and the residual tells the
 * initiator so (RFC 7143, 11.4.5). Part of a block, or a command without a data phase to report on, is
 * refused.
 */
static void write_what_came(struct scsi_task *task, enum block_operation operation, unsigned flags)
{
    if (!take_transfer_range(task))
        return;
    uint32_t supplied = task_expect(task, task->range.length);
    bool lacks_data_phase = task->range.length && task->command->direction != SCSI_DATA_OUT;
    if (supplied % task->block_bytes || lacks_data_phase)
        task_fail(task, SENSE_BAD_INFORMATION_UNIT);
    else
        transfer(task, operation, flags, supplied);
}

void scsi_write(struct scsi_task *task)
{
    write_what_came(task, BLOCK_WRITE, fua_flag(task));
}

void scsi_orwrite(struct scsi_task *task)
{
    write_what_came(task, BLOCK_OR, fua_flag(task));
}

void scsi_write_and_verify(struct scsi_task *task)
{
    enum byte_check check = task->cdb[1] >> 1 & 3;
    unsigned compares = check == CHECK_ALL ? BLOCK_COMPARES_BACK : 0;
    if (check > CHECK_ALL)
        task_fail(task, SENSE_BAD_CDB);
    else
        write_what_came(task, BLOCK_WRITE, BLOCK_FUA | BLOCK_READS_BACK | compares);
}

/* Commands whose data is not simply the blocks need exactly their own amount. */
static void transfer_exactly(struct scsi_task *task, enum block_operation operation, unsigned flags,
                             uint32_t bytes)
{
    if (task_expect(task, bytes) == bytes && task->command->data_bytes == bytes)
        transfer(task, operation, flags, bytes);
    else
        task_fail(task, SENSE_BAD_CDB);
}

void scsi_verify(struct scsi_task *task)
{
    enum byte_check check = task->cdb[1] >> 1 & 3;
    if (!take_transfer_range(task) || !task->range.length)
        return;
    if (check == CHECK_MEDIUM)
        transfer(task, BLOCK_COMPARE, 0, 0);
    else if (check == CHECK_ALL)
        transfer_exactly(task, BLOCK_COMPARE, 0, task->range.length);
    else if (check == CHECK_ONE_BLOCK)
        transfer_exactly(task, BLOCK_COMPARE, 0, task->block_bytes);
    else
        task_fail(task, SENSE_BAD_CDB);
}

void scsi_compare_and_write(struct scsi_task *task)
{
    _Static_assert(COMPARE_BLOCKS_MAX * PAGE_BYTES <= BLOCK_ATOMIC_BYTES_MAX, "it has to be one request");
    if (!task_set_range(task, get_be(task->cdb + 2, 8), task->cdb[13]))
        return;
    bool needless_data = !task->range.length && task->command->data_bytes;
    if ((task->cdb[1] & FLAG_PROTECT) || needless_data)
        task_fail(task, SENSE_BAD_CDB);
    else if (task->range.length)
        transfer_exactly(task, BLOCK_COMPARE_AND_WRITE, fua_flag(task), 2 * task->range.length);
}

/* GOOD, unlike CONDITION MET, does not promise that all of it is in the cache. */
void scsi_prefetch(struct scsi_task *task)
{
    bool immediate = task->cdb[1] & 2;
    if (task_take_range(task) && !immediate)
        transfer(task, BLOCK_PREFETCH, 0, 0);
}

void scsi_synchronize_cache(struct scsi_task *task)
{
    if (task_take_range(task))
        transfer(task, BLOCK_FLUSH, 0, 0);
}

/* Other initiators may share the unit, so it never stops; but one that asks expects its writes to be safe. */
void scsi_start_stop(struct scsi_task *task)
{
    bool start = task->cdb[4] & 1, no_flush = task->cdb[4] & 4;
    if (start)
        return;
    task->use = USE_CHANGE;
    if (!no_flush)
        transfer(task, BLOCK_FLUSH, BLOCK_INCIDENTAL, 0);
}
