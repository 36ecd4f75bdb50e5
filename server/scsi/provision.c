/* Thin provisioning: WRITE SAME, UNMAP and GET LBA STATUS. Unmapped blocks read as zero. */
#include "server/scsi/task.h"

#define STATUS_BLOCKS_MAX (UINT32_MAX & ~(PAGE_BYTES - 1)) /* of one descriptor */

/* Zeros are unmapped with or without the UNMAP bit, as LBPRZ allows; any other pattern is always written. */
void scsi_write_same(struct scsi_task *task)
{
    static const uint8_t zeros[PAGE_BYTES];
    uint8_t block[PAGE_BYTES] = {0}, known_flags = cdb_bytes(task->cdb[0]) == 16 ? 0x09 : 0x08;
    if (!task_take_range(task))
        return;
    uint32_t data_bytes = task->cdb[1] & 1 ? 0 : task->block_bytes; /* NDOB */
    bool bad_length = !task->range.length || task->range.length > WRITE_SAME_BYTES_MAX;
    if ((task->cdb[1] & ~known_flags) || bad_length || task->command->data_bytes != data_bytes) {
        task_fail(task, SENSE_BAD_CDB);
        return;
    }
    if (!task_parameters(task, block, data_bytes))
        return;
    if (memcmp(block, zeros, task->block_bytes) != 0)
        task_submit(task, &(struct block_request){BLOCK_FILL, .data = block, .data_bytes = data_bytes});
    else
        task_submit(task, &(struct block_request){.operation = BLOCK_ZERO});
}

static void unmap_list(struct scsi_task *task, const uint8_t *list, size_t length)
{
    union block_details details = {.ranges.count = min_u64(get_be(list + 2, 2), length - 8) / 16};
    if (details.ranges.count > BLOCK_RANGES_MAX) {
        task_fail(task, SENSE_BAD_PARAMETER);
        return;
    }
    if (!task_learn_block_size(task))
        return;
    for (size_t i = 0; i < details.ranges.count; i++) {
        const uint8_t *descriptor = list + 8 + 16 * i;
        details.ranges.at[i].offset = offset_of_block(get_be(descriptor, 8), task->block_bytes);
        details.ranges.at[i].length = get_be(descriptor + 8, 4) * task->block_bytes;
    }
    task_submit(task, &(struct block_request){BLOCK_UNMAP, .details = &details});
}

void scsi_unmap(struct scsi_task *task)
{
    uint32_t length = get_be(task->cdb + 7, 2);
    uint8_t *list = must_alloc(length);
    if (task->cdb[1] & 1) /* ANCHOR */
        task_fail(task, SENSE_BAD_CDB);
    else if (length && length < 8)
        task_fail(task, SENSE_LIST_LENGTH);
    else if (length && task_parameters(task, list, length))
        unmap_list(task, list, length);
    free(list);
}

/* Fills at most `room` descriptors, of which a long extent takes several. Returns their length. */
static size_t write_statuses(const struct scsi_task *task, const struct block_extents *extents, size_t room,
                             uint8_t *out)
{
    uint64_t lba = task->range.offset / task->block_bytes;
    size_t count = 0;
    for (size_t i = 0; i < extents->count; i++) {
        uint64_t end = lba + extents->at[i].length / task->block_bytes;
        while (lba < end && count < room) {
            uint8_t *descriptor = out + 16 * count++;
            uint64_t blocks = min_u64(end - lba, STATUS_BLOCKS_MAX);
            put_be(descriptor, lba, 8);
            put_be(descriptor + 8, blocks, 4);
            descriptor[12] = !extents->at[i].mapped;
            lba += blocks;
        }
    }
    return 16 * count;
}

void scsi_get_lba_status(struct scsi_task *task)
{
    uint8_t out[8 + 16 * BLOCK_EXTENTS_MAX] = {0};
    uint64_t allocation = get_be(task->cdb + 10, 4);
    size_t room = (min_u64(max_u64(allocation, 8 + 16), sizeof out) - 8) / 16;
    union block_details details = {.extents.wanted = room};
    if (!task_set_range(task, get_be(task->cdb + 2, 8), 1))
        return;
    if (!task_submit(task, &(struct block_request){BLOCK_EXTENTS, .details = &details}))
        return;
    size_t used = 8 + write_statuses(task, &details.extents, room, out + 8);
    put_be(out, used - 4, 4);
    task_reply(task, out, used, allocation);
}
