/* A command's life, and the requests that it sends. */
#include "server/scsi/task.h"

bool task_submit(struct scsi_task *task, struct block_request *request)
{
    REQUIRE(!task->ended);
    const struct block_outcome *outcome = &request->outcome;
    request->client = task->command->client;
    request->use = task->use;
    request->flags |= task->heeds_notices ? BLOCK_HEEDS_NOTICES : 0;
    request->offset = task->range.offset;
    request->length = task->range.length;
    request->errand = task->errand;
    task->disk->submit(task->disk->context, request);
    task->errand = request->errand;
    task->size_bytes = outcome->size_bytes;
    if (outcome->block_bytes)
        task->block_bytes = outcome->block_bytes;
    task->checked = outcome->status == BLOCK_DONE;
    if (outcome->status != BLOCK_DONE)
        task_report(task, outcome);
    return !task->ended;
}

bool task_describe(struct scsi_task *task)
{
    union block_details details = {.description = {.write_cache = false}};
    if (!task_submit(task, &(struct block_request){BLOCK_DESCRIBE, .details = &details}))
        return false;
    task->unit = details.description;
    return true;
}

bool task_check(struct scsi_task *task)
{
    return !task->ended && (task->checked || task_describe(task));
}

bool task_learn_block_size(struct scsi_task *task)
{
    return task->block_bytes || task_describe(task);
}

bool task_set_range(struct scsi_task *task, uint64_t lba, uint64_t blocks)
{
    if (!task_learn_block_size(task))
        return false;
    task->range = (struct block_range){offset_of_block(lba, task->block_bytes), blocks * task->block_bytes};
    task->checked = false;
    return true;
}

static enum block_effect effect_of(const struct scsi_command *command)
{
    uint8_t opcode = command->cdb[0];
    /* With NDOB, WRITE SAME brings no data. */
    bool writes = command->direction == SCSI_DATA_OUT || opcode == OPCODE_WRITE_SAME16;
    bool only_once = opcode == OPCODE_COMPARE_AND_WRITE || opcode == OPCODE_PERSISTENT_RESERVE_OUT ||
                     opcode == OPCODE_EXTENDED_COPY;
    if (writes)
        return only_once ? EFFECT_WRITES_ONCE : EFFECT_WRITES;
    return scsi_is_enquiry(command->cdb, command->direction, command->data_bytes) ? EFFECT_ENQUIRES
                                                                                  : EFFECT_READS;
}

void scsi_execute(const struct scsi_disk *disk, struct scsi_command *command)
{
    uint8_t opcode = command->cdb[0];
    struct scsi_task task = {
        .disk = disk,
        .command = command,
        .cdb = command->cdb,
        .heeds_notices = opcode != OPCODE_INQUIRY && opcode != OPCODE_REQUEST_SENSE,
        .errand = {.waited = command->waited,
                   .effect = effect_of(command),
                   .native = command,
                   .native_bytes = command->direction == SCSI_DATA_OUT ? command->data_bytes : 0},
        .block_bytes = disk->block_bytes,
    };
    const struct scsi_operation *operation = operation_find(&task);
    if (!operation)
        return;
    task.use = operation->use;
    operation->run(&task);
    task_check(&task);
}
