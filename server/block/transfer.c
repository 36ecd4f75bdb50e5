/* Requests that read, write, compare or flush. Their data goes to and from the volume where it lies. */
#include "server/block/task.h"

bool task_wants_fua(const struct unit_task *task)
{
    unsigned flags = task->request->flags;
    return (flags & BLOCK_FUA) || (task->visitor->write_through && !(flags & BLOCK_WILL_FLUSH));
}

/* Also without a write cache, because the volume may get one before the write has ended. */
static bool needs_fua(const struct unit_task *task)
{
    return task_wants_fua(task) || !task->unit->write_cache;
}

static bool flush(struct unit_task *task)
{
    return task_survives(task, volume_flush(task->unit->volume), BLOCK_WRITE_FAILED, 0);
}

void task_settle(struct unit_task *task)
{
    unit_follow_volume(task->unit);
    bool cached = task->request->outcome.status == BLOCK_DONE && task->unit->write_cache;
    if (cached && task_wants_fua(task))
        flush(task);
}

/*
 * Only a flush of its own shows that the client flushes. One that knows of the cache may have layers above it
 * that still take the cache for off, and some set FUA whatever they believe.
 */
void run_flush(struct unit_task *task)
{
    if (unit_refuses_writes(task->unit, task->request->client))
        return;
    if (!(task->request->flags & BLOCK_INCIDENTAL))
        task->visitor->write_through = false;
    flush(task);
}

static bool read_range(struct unit_task *task, uint64_t offset, uint64_t length, uint8_t *buffer)
{
    uint64_t bad = offset;
    int code = 0;
    for (uint64_t done = 0; !code && done < length; done += STEP_BYTES) {
        size_t step = min_u64(length - done, STEP_BYTES);
        code = volume_read(task->unit->volume, offset + done, step, buffer + done, &bad);
    }
    return task_survives(task, code, BLOCK_READ_FAILED, bad);
}

/* The client may have left room for less than the range, down to part of a sector. */
static bool read_what_fits(struct unit_task *task)
{
    const struct block_request *request = task->request;
    uint32_t part = request->data_bytes % SECTOR_BYTES, whole = request->data_bytes - part;
    uint8_t sector[SECTOR_BYTES];
    if (!read_range(task, request->offset, whole, request->data))
        return false;
    if (!part)
        return true;
    if (!read_range(task, request->offset + whole, SECTOR_BYTES, sector))
        return false;
    memcpy(request->data + whole, sector, part);
    return true;
}

void run_read(struct unit_task *task)
{
    const struct block_request *request = task->request;
    struct block_unit *unit = task->unit;
    bool may_be_cached = unit->write_cache && !unit_refuses_writes(unit, request->client);
    if ((request->flags & BLOCK_FUA) && may_be_cached && !flush(task))
        return;
    read_what_fits(task);
}

static size_t first_difference(const uint8_t *a, const uint8_t *b, size_t length)
{
    size_t at = memcmp(a, b, length) ? 0 : length;
    while (at < length && a[at] == b[at])
        at++;
    return at;
}

/* `stored` holds the bytes from `done` on. Data of one block is compared with each. */
static bool compare(struct unit_task *task, const uint8_t *stored, size_t length, uint64_t done)
{
    const struct block_request *request = task->request;
    size_t block = task->unit->block_bytes;
    for (size_t at = 0; at < length; at += block) {
        size_t given = request->data_bytes == block ? 0 : done + at;
        size_t same = first_difference(stored + at, request->data + given, block);
        if (same < block)
            return task_end_at(task, BLOCK_MISCOMPARE, given + same);
    }
    return true;
}

/* Reads the first `length` bytes of the range. */
static void verify(struct unit_task *task, uint64_t length, bool compares)
{
    size_t size = min_u64(length, STEP_BYTES);
    uint8_t *stored = unit_borrow(task->unit, size);
    for (uint64_t done = 0; done < length; done += size) {
        size_t step = min_u64(size, length - done);
        if (!read_range(task, task->request->offset + done, step, stored))
            break;
        if (compares && !compare(task, stored, step, done))
            break;
    }
    unit_return(task->unit, stored, size);
}

void run_compare(struct unit_task *task)
{
    verify(task, task->request->length, task->request->data_bytes != 0);
}

void run_prefetch(struct unit_task *task)
{
    verify(task, min_u64(task->request->length, STEP_BYTES), false);
}

void run_write(struct unit_task *task)
{
    const struct block_request *request = task->request;
    struct block_unit *unit = task->unit;
    bool fua = needs_fua(task);
    int code = 0;
    for (uint64_t done = 0; !code && done < request->data_bytes; done += STEP_BYTES) {
        size_t step = min_u64(request->data_bytes - done, STEP_BYTES);
        code = volume_write(unit->volume, request->offset + done, step, request->data + done, fua);
    }
    bool written = task_survives(task, code, BLOCK_WRITE_FAILED, request->offset);
    if (written && (request->flags & BLOCK_READS_BACK))
        verify(task, request->data_bytes, request->flags & BLOCK_COMPARES_BACK);
}

struct block_edit {
    const uint8_t *data;
    size_t length, same;
};

static bool or_bytes(void *argument, uint8_t *bytes)
{
    const struct block_edit *edit = argument;
    for (size_t i = 0; i < edit->length; i++)
        bytes[i] |= edit->data[i];
    return true;
}

static bool swap_bytes(void *argument, uint8_t *bytes)
{
    struct block_edit *edit = argument;
    edit->same = first_difference(bytes, edit->data, edit->length);
    if (edit->same == edit->length)
        memcpy(bytes, edit->data + edit->length, edit->length);
    return edit->same == edit->length;
}

static bool update(struct unit_task *task, uint64_t offset, bool (*change)(void *, uint8_t *),
                   struct block_edit *edit)
{
    int code = volume_update(task->unit->volume, offset, edit->length, change, edit, needs_fua(task));
    return task_survives(task, code, BLOCK_READ_FAILED, offset);
}

void run_or(struct unit_task *task)
{
    const struct block_request *request = task->request;
    for (uint64_t done = 0; done < request->data_bytes; done += BLOCK_ATOMIC_BYTES_MAX) {
        struct block_edit edit = {.data = request->data + done,
                                  .length = min_u64(request->data_bytes - done, BLOCK_ATOMIC_BYTES_MAX)};
        if (!update(task, request->offset + done, or_bytes, &edit))
            return;
    }
}

void run_compare_and_write(struct unit_task *task)
{
    const struct block_request *request = task->request;
    struct block_edit edit = {.data = request->data, .length = request->length};
    if (update(task, request->offset, swap_bytes, &edit) && edit.same < edit.length)
        task_end_at(task, BLOCK_MISCOMPARE, edit.same);
}
