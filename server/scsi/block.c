/* Commands that read, write or compare blocks. */
#include "server/scsi/task.h"

#define FLAG_PROTECT 0xe0
#define FLAG_FUA 0x08

enum byte_check {
    CHECK_MEDIUM = 0,
    CHECK_ALL = 1,
    CHECK_ONE_BLOCK = 3,
};

void cdb_range(const uint8_t *cdb, uint64_t *lba, uint64_t *blocks)
{
    switch (cdb_bytes(cdb[0])) {
    case 6:
        *lba = get_be(cdb + 1, 3) & 0x1fffff;
        *blocks = cdb[4] ? cdb[4] : 256;
        break;
    case 10:
        *lba = get_be(cdb + 2, 4);
        *blocks = get_be(cdb + 7, 2);
        break;
    case 12:
        *lba = get_be(cdb + 2, 4);
        *blocks = get_be(cdb + 6, 4);
        break;
    default:
        *lba = get_be(cdb + 2, 8);
        *blocks = get_be(cdb + 10, 4);
    }
}

bool task_extent(struct task *task, uint64_t lba, uint64_t blocks, struct extent *extent)
{
    const struct lun *lun = task->lun;
    *extent = (struct extent){lba * lun->block_bytes, blocks * lun->block_bytes};
    return (lba <= lun->blocks && blocks <= lun->blocks - lba) || task_fail(task, SENSE_OUT_OF_RANGE);
}

static uint8_t cdb_flags(const struct task *task)
{
    return cdb_bytes(task->cdb[0]) == 6 ? 0 : task->cdb[1];
}

/* Also without a write cache, because the volume may get one before the write has ended. */
static bool wants_fua(const struct task *task)
{
    return (cdb_flags(task) & FLAG_FUA) || task->visitor->write_through || !task->lun->write_cache;
}

static bool any_extent(struct task *task, struct extent *extent)
{
    uint64_t lba, blocks;
    cdb_range(task->cdb, &lba, &blocks);
    return task_extent(task, lba, blocks, extent);
}

static bool transfer_extent(struct task *task, struct extent *extent)
{
    if (!any_extent(task, extent))
        return false;
    bool bad = (cdb_flags(task) & FLAG_PROTECT) || extent->length > SCSI_TRANSFER_BYTES_MAX;
    return !bad || task_fail(task, SENSE_BAD_CDB);
}

/*
 * With less data than the CDB says, the extent shrinks to the blocks that came, and the residual tells the
 * initiator so (RFC 7143, 11.4.5). Part of a block, or a command without a data phase to report on, is
 * refused.
 */
static bool take_data(struct task *task, struct extent *extent)
{
    uint32_t supplied = task_expect(task, extent->length);
    if (supplied % task->lun->block_bytes || (extent->length && task->command->direction != SCSI_DATA_OUT))
        return task_fail(task, SENSE_BAD_INFORMATION_UNIT);
    extent->length = supplied;
    return true;
}

static bool read_extent(struct task *task, struct extent extent, uint8_t *buffer)
{
    uint64_t bad = extent.offset;
    int code = 0;
    for (uint64_t done = 0; !code && done < extent.length; done += STEP_BYTES)
        code = volume_read(task->lun->volume, extent.offset + done, min_u64(extent.length - done, STEP_BYTES),
                           buffer + done, &bad);
    return task_check(task, code, SENSE_UNRECOVERED_READ, bad);
}

static bool write_extent(struct task *task, struct extent extent, bool fua)
{
    struct lun *lun = task->lun;
    uint64_t began = sched_now(lun->host.sched);
    int code = 0;
    for (uint64_t done = 0; !code && done < extent.length; done += STEP_BYTES)
        code = volume_write(lun->volume, extent.offset + done, min_u64(extent.length - done, STEP_BYTES),
                            task->command->data + done, fua);
    lun->counters.writes += code != EAGAIN;
    lun->counters.written_bytes += code ? 0 : extent.length;
    lun->counters.write_time += sched_now(lun->host.sched) - began;
    return task_check(task, code, SENSE_WRITE_ERROR, extent.offset);
}

static bool flush(struct task *task)
{
    return task_check(task, volume_flush(task->lun->volume), SENSE_WRITE_ERROR, 0);
}

void task_settle(struct task *task)
{
    lun_follow_volume(task->lun);
    if (task->command->status == SCSI_GOOD && task->lun->write_cache && task->visitor->write_through)
        flush(task);
}

/* The initiator may have left room for less than the extent, down to part of a block. */
static bool read_what_fits(struct task *task, struct extent extent)
{
    struct scsi_command *command = task->command;
    uint32_t fits = min_u64(extent.length, command->data_bytes), part = fits % SECTOR_BYTES,
             whole = fits - part;
    uint8_t sector[SECTOR_BYTES];
    if (!read_extent(task, (struct extent){extent.offset, whole}, command->data) ||
        (part && !read_extent(task, (struct extent){extent.offset + whole, SECTOR_BYTES}, sector)))
        return false;
    if (part)
        memcpy(command->data + whole, sector, part);
    return true;
}

void scsi_read(struct task *task)
{
    struct scsi_command *command = task->command;
    struct lun *lun = task->lun;
    struct extent extent;
    if (!transfer_extent(task, &extent) || command->direction != SCSI_DATA_IN)
        return;
    if ((cdb_flags(task) & FLAG_FUA) && lun->write_cache && !lun->host.read_only && !flush(task))
        return;
    uint64_t began = sched_now(lun->host.sched);
    if (read_what_fits(task, extent))
        command->wanted_bytes = extent.length;
    lun->counters.reads += command->status != SCSI_BUSY;
    lun->counters.read_bytes += command->wanted_bytes;
    lun->counters.read_time += sched_now(lun->host.sched) - began;
}

void scsi_write(struct task *task)
{
    struct extent extent;
    if (transfer_extent(task, &extent) && take_data(task, &extent))
        write_extent(task, extent, wants_fua(task));
}

static size_t first_difference(const uint8_t *a, const uint8_t *b, size_t length)
{
    size_t at = memcmp(a, b, length) ? 0 : length;
    while (at < length && a[at] == b[at])
        at++;
    return at;
}

/* `stored` holds the bytes from `done` on. */
static bool compare(struct task *task, const uint8_t *stored, size_t length, uint64_t done,
                    enum byte_check check)
{
    size_t block = task->lun->block_bytes;
    for (size_t at = 0; check != CHECK_MEDIUM && at < length; at += block) {
        size_t given = check == CHECK_ALL ? done + at : 0;
        size_t same = first_difference(stored + at, task->command->data + given, block);
        if (same < block)
            return task_fail_at(task, SENSE_MISCOMPARE, given + same);
    }
    return true;
}

static void verify(struct task *task, struct extent extent, enum byte_check check)
{
    size_t size = min_u64(extent.length, STEP_BYTES);
    uint8_t *stored = lun_borrow(task->lun, size);
    for (uint64_t done = 0; done < extent.length; done += size) {
        struct extent step = {extent.offset + done, min_u64(size, extent.length - done)};
        if (!read_extent(task, step, stored) || !compare(task, stored, step.length, done, check))
            break;
    }
    lun_return(task->lun, stored, size);
}

/* Commands whose data is not simply the blocks need exactly their own amount. */
static bool take_exactly(struct task *task, uint32_t length)
{
    bool exact = task_expect(task, length) == length && (!length || task->command->data_bytes == length);
    return exact || task_fail(task, SENSE_BAD_CDB);
}

void scsi_verify(struct task *task)
{
    enum byte_check check = task->cdb[1] >> 1 & 3;
    struct extent extent;
    if (!transfer_extent(task, &extent) || !extent.length)
        return;
    if (check == CHECK_MEDIUM || (check == CHECK_ALL && take_exactly(task, extent.length)) ||
        (check == CHECK_ONE_BLOCK && take_exactly(task, task->lun->block_bytes)))
        verify(task, extent, check);
    else
        task_fail(task, SENSE_BAD_CDB);
}

void scsi_write_and_verify(struct task *task)
{
    enum byte_check check = task->cdb[1] >> 1 & 3;
    struct extent extent;
    if (check > CHECK_ALL)
        task_fail(task, SENSE_BAD_CDB);
    else if (transfer_extent(task, &extent) && take_data(task, &extent) && write_extent(task, extent, true))
        verify(task, extent, check);
}

struct edit {
    const uint8_t *data;
    size_t length, same;
};

static bool or_bytes(void *argument, uint8_t *bytes)
{
    const struct edit *edit = argument;
    for (size_t i = 0; i < edit->length; i++)
        bytes[i] |= edit->data[i];
    return true;
}

static bool swap_bytes(void *argument, uint8_t *bytes)
{
    struct edit *edit = argument;
    edit->same = first_difference(bytes, edit->data, edit->length);
    if (edit->same == edit->length)
        memcpy(bytes, edit->data + edit->length, edit->length);
    return edit->same == edit->length;
}

static bool update(struct task *task, uint64_t offset, bool (*change)(void *, uint8_t *), struct edit *edit)
{
    int code = volume_update(task->lun->volume, offset, edit->length, change, edit, wants_fua(task));
    return task_check(task, code, SENSE_UNRECOVERED_READ, offset);
}

void scsi_orwrite(struct task *task)
{
    struct extent extent;
    if (!transfer_extent(task, &extent) || !take_data(task, &extent))
        return;
    for (uint64_t done = 0; done < extent.length; done += UPDATE_BYTES_MAX) {
        struct edit edit = {.data = task->command->data + done,
                            .length = min_u64(extent.length - done, UPDATE_BYTES_MAX)};
        if (!update(task, extent.offset + done, or_bytes, &edit))
            return;
    }
}

void scsi_compare_and_write(struct task *task)
{
    _Static_assert(COMPARE_BLOCKS_MAX * PAGE_BYTES <= UPDATE_BYTES_MAX, "it has to be one atomic update");
    struct extent extent;
    if (!task_extent(task, get_be(task->cdb + 2, 8), task->cdb[13], &extent))
        return;
    if ((task->cdb[1] & FLAG_PROTECT) || (!extent.length && task->command->data_bytes)) {
        task_fail(task, SENSE_BAD_CDB);
        return;
    }
    struct edit edit = {.data = task->command->data, .length = extent.length};
    if (extent.length && take_exactly(task, 2 * extent.length) &&
        update(task, extent.offset, swap_bytes, &edit) && edit.same < edit.length)
        task_fail_at(task, SENSE_MISCOMPARE, edit.same);
}

/* GOOD, unlike CONDITION MET, does not promise that all of it is in the cache. */
void scsi_prefetch(struct task *task)
{
    bool immediate = task->cdb[1] & 2;
    struct extent extent;
    if (!any_extent(task, &extent) || immediate)
        return;
    extent.length = min_u64(extent.length, STEP_BYTES);
    verify(task, extent, CHECK_MEDIUM);
}

/*
 * Only this shows that the initiator flushes. One that has read the caching page may have layers above it
 * that still take the cache for off, and some set FUA whatever they believe.
 */
void scsi_synchronize_cache(struct task *task)
{
    struct extent extent;
    if (!any_extent(task, &extent) || task->lun->host.read_only)
        return;
    task->visitor->write_through = false;
    flush(task);
}

/* Other initiators may share the unit, so it never stops; but one that asks expects its writes to be safe. */
void scsi_start_stop(struct task *task)
{
    bool start = task->cdb[4] & 1, no_flush = task->cdb[4] & 4;
    if (!start && task_may(task, task->lun, USE_CHANGE) && !no_flush && !task->lun->host.read_only)
        flush(task);
}
