/* Thin provisioning: WRITE SAME, UNMAP and GET LBA STATUS. Unmapped blocks read as zero. */
#include "server/scsi/task.h"

#define UNMAP_HELPERS_MAX 15 /* fibers for each unit */
#define STATUS_DESCRIPTORS_MAX 256
#define STATUS_LOOKUPS_MAX 4096

static void unmap(struct task *task, struct extent extent)
{
    task_check(task, volume_unmap(task->lun->volume, extent.offset, extent.length), SENSE_WRITE_ERROR,
               extent.offset);
}

static void fill(struct task *task, struct extent extent, const uint8_t *block)
{
    struct lun *lun = task->lun;
    size_t size = min_u64(extent.length, STEP_BYTES);
    uint8_t *pattern = lun_borrow(lun, size);
    for (size_t at = 0; at < size; at += lun->block_bytes)
        memcpy(pattern + at, block, lun->block_bytes);
    for (uint64_t done = 0; done < extent.length && task_goes_on(task); done += size) {
        size_t length = min_u64(size, extent.length - done);
        int code = volume_write(lun->volume, extent.offset + done, length, pattern, false);
        if (!task_check(task, code, SENSE_WRITE_ERROR, extent.offset + done))
            break;
        lun->counters.written_bytes += length;
    }
    lun_return(lun, pattern, size);
}

/* Zeros are unmapped with or without the UNMAP bit, as LBPRZ allows; any other pattern is always written. */
void scsi_write_same(struct task *task)
{
    static const uint8_t zeros[PAGE_BYTES];
    const struct lun *lun = task->lun;
    uint8_t block[PAGE_BYTES] = {0}, known = cdb_bytes(task->cdb[0]) == 16 ? 0x09 : 0x08;
    uint32_t data_bytes = task->cdb[1] & 1 ? 0 : lun->block_bytes; /* NDOB */
    uint64_t lba, blocks;
    struct extent extent;
    cdb_range(task->cdb, &lba, &blocks);
    if (!task_extent(task, lba, blocks, &extent))
        return;
    if ((task->cdb[1] & ~known) || !blocks || extent.length > WRITE_SAME_BYTES_MAX ||
        task->command->data_bytes != data_bytes) {
        task_fail(task, SENSE_BAD_CDB);
        return;
    }
    if (!task_parameters(task, block, data_bytes))
        return;
    if (memcmp(block, zeros, lun->block_bytes) != 0)
        fill(task, extent, block);
    else
        unmap(task, extent);
    task_settle(task);
}

struct unmapping {
    struct task *task;
    struct extent extents[UNMAP_DESCRIPTORS_MAX];
    size_t count, next;
};

static int by_offset(const void *a, const void *b)
{
    uint64_t x = ((const struct extent *)a)->offset, y = ((const struct extent *)b)->offset;
    return (x > y) - (x < y);
}

/* Neighbours that share a page free it only if they are unmapped as one. */
static void merge(struct unmapping *work)
{
    size_t kept = 0;
    qsort(work->extents, work->count, sizeof *work->extents, by_offset);
    for (size_t i = 0; i < work->count; i++) {
        struct extent next = work->extents[i], *last = kept ? &work->extents[kept - 1] : NULL;
        if (last && next.offset <= last->offset + last->length)
            last->length = max_u64(last->length, next.offset + next.length - last->offset);
        else if (next.length)
            work->extents[kept++] = next;
    }
    work->count = kept;
}

static void unmap_some(void *argument)
{
    struct unmapping *work = argument;
    while (work->next < work->count && work->task->command->status == SCSI_GOOD && task_goes_on(work->task))
        unmap(work->task, work->extents[work->next++]);
}

/* Extents are unmapped side by side, so that they share the log's syncs. */
static void unmap_all(struct unmapping *work)
{
    struct lun *lun = work->task->lun;
    size_t helpers = min_u64(work->count ? work->count - 1 : 0, UNMAP_HELPERS_MAX - lun->unmap_helpers);
    struct group group;
    group_init(&group, lun->host.sched);
    lun->unmap_helpers += helpers;
    for (size_t i = 0; i < helpers; i++)
        group_spawn(&group, unmap_some, work);
    unmap_some(work);
    group_wait(&group);
    lun->unmap_helpers -= helpers;
}

/* Nothing is unmapped unless the whole list is good. */
static void unmap_list(struct task *task, const uint8_t *list, size_t length)
{
    struct unmapping work = {task, .count = min_u64(get_be(list + 2, 2), length - 8) / 16};
    if (work.count > UNMAP_DESCRIPTORS_MAX) {
        task_fail(task, SENSE_BAD_PARAMETER);
        return;
    }
    for (size_t i = 0; i < work.count; i++) {
        const uint8_t *descriptor = list + 8 + 16 * i;
        if (!task_extent(task, get_be(descriptor, 8), get_be(descriptor + 8, 4), &work.extents[i]))
            return;
    }
    merge(&work);
    unmap_all(&work);
    task_settle(task);
}

void scsi_unmap(struct task *task)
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

/* The run of blocks from `lba` that are all mapped or all not. */
static bool find_run(struct task *task, uint64_t lba, bool *mapped, uint64_t *blocks)
{
    const struct lun *lun = task->lun;
    uint64_t offset = lba * lun->block_bytes, page = offset - offset % PAGE_BYTES, length = 0;
    if (!task_check(task, volume_extent(lun->volume, page, mapped, &length), SENSE_UNRECOVERED_READ, offset))
        return false;
    *blocks = divide_up(page + length, lun->block_bytes) - lba;
    return true;
}

void scsi_get_lba_status(struct task *task)
{
    uint8_t out[8 + 16 * STATUS_DESCRIPTORS_MAX] = {0}, *last = NULL;
    uint64_t lba = get_be(task->cdb + 2, 8), allocation = get_be(task->cdb + 10, 4), end = task->lun->blocks;
    size_t room = min_u64(max_u64(allocation, 8 + 16), sizeof out), used = 8;
    struct extent first;
    if (!task_extent(task, lba, 1, &first))
        return;
    for (int lookups = 0; lookups < STATUS_LOOKUPS_MAX && lba < end; lookups++) {
        bool mapped = false;
        uint64_t blocks = 0;
        if (!find_run(task, lba, &mapped, &blocks))
            return;
        blocks = min_u64(min_u64(blocks, end - lba), UINT32_MAX & ~(PAGE_BYTES - 1));
        if (!last || last[12] != !mapped || get_be(last + 8, 4) + blocks > UINT32_MAX) {
            if (used + 16 > room)
                break;
            last = out + used;
            used += 16;
            put_be(last, lba, 8);
            last[12] = !mapped;
        }
        put_be(last + 8, get_be(last + 8, 4) + blocks, 4);
        lba += blocks;
    }
    put_be(out, used - 4, 4);
    task_reply(task, out, used, allocation);
}
