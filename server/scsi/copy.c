/* EXTENDED COPY (LID1) from block device to block device within a pool, and RECEIVE COPY RESULTS. */
#include "server/scsi/task.h"

#define HEADER_BYTES 16
#define CSCD_BYTES 32
#define SEGMENT_BYTES 28
#define DESCRIPTOR_BYTES_MAX (BLOCK_COPY_UNITS_MAX * CSCD_BYTES + BLOCK_COPY_SEGMENTS_MAX * SEGMENT_BYTES)
#define SEGMENT_LENGTH_MAX (32 * MIB)
#define TYPE_BLOCK_TO_BLOCK 0x02
#define TYPE_IDENTIFICATION 0xe4

static enum scsi_sense check_header(const uint8_t *list, size_t length)
{
    size_t cscd_bytes = get_be(list + 2, 2), segment_bytes = get_be(list + 8, 4);
    if (cscd_bytes + segment_bytes > length - HEADER_BYTES || cscd_bytes % CSCD_BYTES)
        return SENSE_LIST_LENGTH;
    if (get_be(list + 12, 4))
        return SENSE_INLINE_DATA;
    if (cscd_bytes > BLOCK_COPY_UNITS_MAX * CSCD_BYTES)
        return SENSE_TOO_MANY_CSCDS;
    return segment_bytes > BLOCK_COPY_SEGMENTS_MAX * SEGMENT_BYTES ? SENSE_TOO_MANY_SEGMENTS : SENSE_NONE;
}

/* Segments count in the blocks of their units, which only the owner knows. */
static bool find_units(struct scsi_task *task, const uint8_t *list, union block_details *details)
{
    struct block_copy *copy = &details->copy;
    copy->unit_count = get_be(list + 2, 2) / CSCD_BYTES;
    for (size_t i = 0; i < copy->unit_count; i++)
        memcpy(copy->units[i].wwn, list + HEADER_BYTES + i * CSCD_BYTES + 8, WWN_BYTES);
    return task_submit(task, &(struct block_request){BLOCK_FIND, .details = details});
}

static enum scsi_sense check_cscd(const uint8_t *descriptor, const struct copy_unit *unit)
{
    bool disk = (descriptor[1] & 0x3f) == 0;
    bool naa = (descriptor[5] & 0x3f) == 3 && descriptor[7] == WWN_BYTES;
    uint32_t block_bytes = get_be(descriptor + 29, 3);
    if (descriptor[0] != TYPE_IDENTIFICATION)
        return SENSE_BAD_CSCD_TYPE;
    if (!disk || !naa || !unit->block_bytes)
        return SENSE_COPY_UNREACHABLE;
    return block_bytes && block_bytes != unit->block_bytes ? SENSE_BAD_PARAMETER : SENSE_NONE;
}

static enum scsi_sense add_segment(struct block_copy *copy, const uint8_t *descriptor, size_t room)
{
    if (descriptor[0] != TYPE_BLOCK_TO_BLOCK)
        return SENSE_BAD_SEGMENT_TYPE;
    if (room < SEGMENT_BYTES)
        return SENSE_LIST_LENGTH;
    struct copy_segment segment = {.from = get_be(descriptor + 4, 2), .to = get_be(descriptor + 6, 2)};
    if (segment.from >= copy->unit_count || segment.to >= copy->unit_count)
        return SENSE_COPY_UNREACHABLE;
    uint32_t from_block = copy->units[segment.from].block_bytes,
             to_block = copy->units[segment.to].block_bytes;
    bool counts_destination = descriptor[1] & 2;
    segment.length = get_be(descriptor + 10, 2) * (counts_destination ? to_block : from_block);
    if (get_be(descriptor + 2, 2) != SEGMENT_BYTES - 4 || segment.length > SEGMENT_LENGTH_MAX)
        return SENSE_BAD_PARAMETER;
    if (segment.length % from_block || segment.length % to_block)
        return SENSE_COPY_INEXACT;
    segment.from_offset = offset_of_block(get_be(descriptor + 12, 8), from_block);
    segment.to_offset = offset_of_block(get_be(descriptor + 20, 8), to_block);
    copy->segments[copy->segment_count++] = segment;
    return SENSE_NONE;
}

/* Leaves in `copy` the descriptors before the first bad one. */
static enum scsi_sense take_descriptors(struct block_copy *copy, const uint8_t *list)
{
    const uint8_t *cscds = list + HEADER_BYTES, *segments = cscds + get_be(list + 2, 2);
    size_t segment_bytes = get_be(list + 8, 4);
    enum scsi_sense fault = SENSE_NONE;
    for (size_t i = 0; !fault && i < copy->unit_count; i++) {
        fault = check_cscd(cscds + i * CSCD_BYTES, &copy->units[i]);
        if (fault)
            copy->unit_count = i;
    }
    for (size_t at = 0; !fault && at < segment_bytes; at += SEGMENT_BYTES)
        fault = add_segment(copy, segments + at, segment_bytes - at);
    return fault;
}

/* A bad list goes to the owner too, which may find an earlier fault in it, and holds the result. */
static void run_list(struct scsi_task *task, const uint8_t *list, size_t length)
{
    union block_details details = {.copy = {.tracked = !(list[1] & 0x18), .tag = list[0]}};
    enum scsi_sense fault = check_header(list, length);
    if (!fault) {
        if (!find_units(task, list, &details))
            return;
        fault = take_descriptors(&details.copy, list);
    }
    details.copy.refused = fault != SENSE_NONE;
    if (task_submit(task, &(struct block_request){BLOCK_COPY, .details = &details}) && fault)
        task_fail(task, fault);
}

void scsi_extended_copy(struct scsi_task *task)
{
    uint8_t list[HEADER_BYTES + DESCRIPTOR_BYTES_MAX];
    uint32_t length = get_be(task->cdb + 10, 4);
    if (length && (length < HEADER_BYTES || length > sizeof list))
        task_fail(task, SENSE_LIST_LENGTH);
    else if (length && task_parameters(task, list, length))
        run_list(task, list, length);
}

void scsi_copy_status(struct scsi_task *task)
{
    union block_details details = {.progress.known = false};
    const struct copy_progress *progress = &details.progress;
    if (!task_submit(task, &(struct block_request){BLOCK_COPY_PROGRESS, .details = &details}))
        return;
    if (!progress->known || progress->tag != task->cdb[2]) {
        task_fail(task, SENSE_BAD_CDB);
        return;
    }
    uint8_t out[12] = {0, 0, 0, sizeof out - 4};
    out[4] = progress->running ? 0 : 1 + progress->failed;
    put_be(out + 5, progress->segments, 2);
    put_be(out + 8, progress->bytes, 4);
    task_reply(task, out, sizeof out, get_be(task->cdb + 10, 4));
}

void scsi_copy_parameters(struct scsi_task *task)
{
    uint8_t out[46] = {0, 0, 0, sizeof out - 4, 1}; /* SNLID: a list needs no identifier */
    if (!task_describe(task))
        return;
    put_be(out + 8, BLOCK_COPY_UNITS_MAX, 2);
    put_be(out + 10, BLOCK_COPY_SEGMENTS_MAX, 2);
    put_be(out + 12, DESCRIPTOR_BYTES_MAX, 4);
    put_be(out + 16, SEGMENT_LENGTH_MAX, 4);
    put_be(out + 34, UINT8_MAX, 2); /* copies at once, in all */
    out[36] = 1;                    /* and with held results */
    out[37] = __builtin_ctz(task->block_bytes);
    out[43] = 2;
    out[44] = TYPE_BLOCK_TO_BLOCK;
    out[45] = TYPE_IDENTIFICATION;
    task_reply(task, out, sizeof out, get_be(task->cdb + 10, 4));
}
