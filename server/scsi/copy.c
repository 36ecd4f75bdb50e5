/* EXTENDED COPY (LID1) from block device to block device within a pool, and RECEIVE COPY RESULTS. */
#include "server/scsi/task.h"

#define HEADER_BYTES 16
#define CSCD_BYTES 32
#define SEGMENT_BYTES 28
#define CSCDS_MAX 8
#define SEGMENTS_MAX 32
#define DESCRIPTOR_BYTES_MAX (CSCDS_MAX * CSCD_BYTES + SEGMENTS_MAX * SEGMENT_BYTES)
#define SEGMENT_LENGTH_MAX (32 * MIB)
#define TYPE_BLOCK_TO_BLOCK 0x02
#define TYPE_IDENTIFICATION 0xe4

/* A copy source or destination. It counts as a running command of its unit, so that fencing waits for it. */
struct cscd {
    struct lun *lun;
    struct visitor *visitor;
    uint64_t aborts; /* the visitor's when the copy began */
};

struct segment {
    struct lun *from, *to;
    uint64_t from_offset, to_offset, length;
};

struct copy {
    struct task *task;
    struct cscd cscds[CSCDS_MAX];
    struct segment segments[SEGMENTS_MAX];
    size_t cscd_count, segment_count;
};

static bool add_cscd(struct copy *copy, const uint8_t *descriptor)
{
    struct task *task = copy->task;
    const struct lun_host *host = &task->lun->host;
    if (descriptor[0] != TYPE_IDENTIFICATION)
        return task_fail(task, SENSE_BAD_CSCD_TYPE);
    bool disk = (descriptor[1] & 0x3f) == 0,
         naa = (descriptor[5] & 0x3f) == 3 && descriptor[7] == LUN_NAA_BYTES;
    struct lun *lun = task->lun;
    if (!lun_has_naa(lun, descriptor + 8))
        lun = host->find ? host->find(host->context, lun, task->command->nexus, descriptor + 8) : NULL;
    if (!disk || !naa || !lun)
        return task_fail(task, SENSE_COPY_UNREACHABLE);
    uint32_t block_bytes = get_be(descriptor + 29, 3);
    if (block_bytes && block_bytes != lun->block_bytes)
        return task_fail(task, SENSE_BAD_PARAMETER);
    struct visitor *visitor = lun_enter(lun, task->command->nexus);
    visitor->running++;
    copy->cscds[copy->cscd_count++] = (struct cscd){lun, visitor, visitor->aborts};
    return true;
}

static bool locate(const struct lun *lun, const uint8_t *field, uint64_t length, uint64_t *offset)
{
    uint64_t lba = get_be(field, 8), size = volume_info(lun->volume)->size_bytes;
    *offset = lba * lun->block_bytes;
    return lba <= size / lun->block_bytes && length <= size - *offset;
}

static bool add_segment(struct copy *copy, const uint8_t *descriptor, size_t room)
{
    struct task *task = copy->task;
    if (descriptor[0] != TYPE_BLOCK_TO_BLOCK)
        return task_fail(task, SENSE_BAD_SEGMENT_TYPE);
    if (room < SEGMENT_BYTES)
        return task_fail(task, SENSE_LIST_LENGTH);
    size_t from = get_be(descriptor + 4, 2), to = get_be(descriptor + 6, 2);
    if (from >= copy->cscd_count || to >= copy->cscd_count)
        return task_fail(task, SENSE_COPY_UNREACHABLE);
    struct segment *segment = &copy->segments[copy->segment_count++];
    segment->from = copy->cscds[from].lun;
    segment->to = copy->cscds[to].lun;
    bool counts_destination = descriptor[1] & 2;
    segment->length =
        get_be(descriptor + 10, 2) * (counts_destination ? segment->to : segment->from)->block_bytes;
    if (get_be(descriptor + 2, 2) != SEGMENT_BYTES - 4 || segment->length > SEGMENT_LENGTH_MAX)
        return task_fail(task, SENSE_BAD_PARAMETER);
    if (segment->length % segment->from->block_bytes || segment->length % segment->to->block_bytes)
        return task_fail(task, SENSE_COPY_INEXACT);
    if (!locate(segment->from, descriptor + 12, segment->length, &segment->from_offset) ||
        !locate(segment->to, descriptor + 20, segment->length, &segment->to_offset))
        return task_fail(task, SENSE_COPY_OUT_OF_RANGE);
    return task_may(task, segment->from, USE_READ) && task_may(task, segment->to, USE_WRITE);
}

static bool parse(struct copy *copy, const uint8_t *list, size_t length)
{
    struct task *task = copy->task;
    size_t cscd_bytes = get_be(list + 2, 2), segment_bytes = get_be(list + 8, 4);
    if (cscd_bytes + segment_bytes > length - HEADER_BYTES || cscd_bytes % CSCD_BYTES)
        return task_fail(task, SENSE_LIST_LENGTH);
    if (get_be(list + 12, 4))
        return task_fail(task, SENSE_INLINE_DATA);
    if (cscd_bytes > CSCDS_MAX * CSCD_BYTES)
        return task_fail(task, SENSE_TOO_MANY_CSCDS);
    if (segment_bytes > SEGMENTS_MAX * SEGMENT_BYTES)
        return task_fail(task, SENSE_TOO_MANY_SEGMENTS);
    for (size_t at = 0; at < cscd_bytes; at += CSCD_BYTES)
        if (!add_cscd(copy, list + HEADER_BYTES + at))
            return false;
    for (size_t at = 0; at < segment_bytes; at += SEGMENT_BYTES)
        if (!add_segment(copy, list + HEADER_BYTES + cscd_bytes + at, segment_bytes - at))
            return false;
    return true;
}

/* Like memmove: from the end if the destination lies after the source. */
static int move(const struct segment *segment)
{
    struct volume *volume = segment->to->volume;
    size_t size = min_u64(segment->length, STEP_BYTES);
    uint8_t *buffer = lun_borrow(segment->to, size);
    int code = 0;
    for (uint64_t done = 0; !code && done < segment->length; done += size) {
        size_t length = min_u64(size, segment->length - done);
        uint64_t at = segment->to_offset > segment->from_offset ? segment->length - done - length : done;
        code = volume_read(volume, segment->from_offset + at, length, buffer, NULL);
        if (!code)
            code = volume_write(volume, segment->to_offset + at, length, buffer, false);
    }
    lun_return(segment->to, buffer, size);
    return code;
}

static bool run_segment(struct task *task, const struct segment *segment)
{
    uint64_t from = segment->from_offset, to = segment->to_offset, length = segment->length;
    int code = 0;
    if (segment->from == segment->to && from < to + length && to < from + length)
        code = move(segment);
    else if (length)
        code = volume_copy(segment->from->volume, from, segment->to->volume, to, length);
    lun_follow_volume(segment->to);
    /* The initiator may not know that the other unit has a cache to flush. */
    if (!code && segment->to->write_cache && (segment->to != task->lun || task->visitor->write_through))
        code = volume_flush(segment->to->volume);
    return task_check(task, code, SENSE_UNRECOVERED_READ, from);
}

static bool copy_goes_on(const struct copy *copy)
{
    for (size_t i = 0; i < copy->cscd_count; i++)
        if (copy->cscds[i].aborts != copy->cscds[i].visitor->aborts)
            return task_fail(copy->task, SENSE_ABORTED);
    return task_goes_on(copy->task);
}

static void run_list(struct task *task, const uint8_t *list, size_t length)
{
    struct copy copy = {.task = task};
    __typeof__(task->visitor->copy) unheld, *result = list[1] & 0x18 ? &unheld : &task->visitor->copy;
    *result = (__typeof__(unheld)){.valid = true, .running = true, .list_id = list[0]};
    bool good = parse(&copy, list, length);
    for (size_t i = 0; good && i < copy.segment_count; i++) {
        good = copy_goes_on(&copy) && run_segment(task, &copy.segments[i]);
        result->segments++;
        result->bytes += good ? copy.segments[i].length : 0;
    }
    result->running = false;
    result->failed = !good;
    for (size_t i = 0; i < copy.cscd_count; i++) {
        copy.cscds[i].visitor->running--;
        lun_leave(copy.cscds[i].lun, copy.cscds[i].visitor);
    }
}

void scsi_extended_copy(struct task *task)
{
    uint8_t list[HEADER_BYTES + DESCRIPTOR_BYTES_MAX];
    uint32_t length = get_be(task->cdb + 10, 4);
    if (length && (length < HEADER_BYTES || length > sizeof list))
        task_fail(task, SENSE_LIST_LENGTH);
    else if (length && task_parameters(task, list, length))
        run_list(task, list, length);
}

void scsi_copy_status(struct task *task)
{
    const struct visitor *visitor = task->visitor;
    if (!visitor->copy.valid || visitor->copy.list_id != task->cdb[2]) {
        task_fail(task, SENSE_BAD_CDB);
        return;
    }
    uint8_t out[12] = {0, 0, 0, sizeof out - 4};
    out[4] = visitor->copy.running ? 0 : 1 + visitor->copy.failed;
    put_be(out + 5, visitor->copy.segments, 2);
    put_be(out + 8, visitor->copy.bytes, 4);
    task_reply(task, out, sizeof out, get_be(task->cdb + 10, 4));
}

void scsi_copy_parameters(struct task *task)
{
    uint8_t out[46] = {0, 0, 0, sizeof out - 4, 1}; /* SNLID: a list needs no identifier */
    put_be(out + 8, CSCDS_MAX, 2);
    put_be(out + 10, SEGMENTS_MAX, 2);
    put_be(out + 12, DESCRIPTOR_BYTES_MAX, 4);
    put_be(out + 16, SEGMENT_LENGTH_MAX, 4);
    put_be(out + 34, UINT8_MAX, 2); /* copies at once, in all */
    out[36] = 1;                    /* and with held results */
    out[37] = __builtin_ctz(task->lun->block_bytes);
    out[43] = 2;
    out[44] = TYPE_BLOCK_TO_BLOCK;
    out[45] = TYPE_IDENTIFICATION;
    task_reply(task, out, sizeof out, get_be(task->cdb + 10, 4));
}
