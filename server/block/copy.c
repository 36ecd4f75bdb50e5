/* Copies between the units of a pool. */
#include "server/block/task.h"

/* A unit of the copy. The copy counts as a running request of it, so that fencing waits for the copy. */
struct copy_end {
    struct block_unit *unit;
    struct visitor *visitor;
    uint64_t aborts; /* the visitor's when the copy began */
};

struct copying {
    struct unit_task *task;
    struct copy_end ends[BLOCK_COPY_UNITS_MAX];
    size_t end_count;
};

static struct block_unit *find_unit(const struct unit_task *task, const uint8_t wwn[WWN_BYTES])
{
    REQUIRE(task->unit);
    const struct unit_host *host = &task->unit->host;
    if (unit_has_wwn(task->unit, wwn))
        return task->unit;
    return host->find ? host->find(host->context, task->unit, task->request->client, wwn) : NULL;
}

void run_find(struct unit_task *task)
{
    struct block_copy *copy = &task->request->details->copy;
    for (size_t i = 0; i < copy->unit_count; i++) {
        const struct block_unit *unit = find_unit(task, copy->units[i].wwn);
        copy->units[i].block_bytes = unit ? unit->block_bytes : 0;
    }
}

static bool add_end(struct copying *copying, const uint8_t wwn[WWN_BYTES])
{
    struct block_unit *unit = find_unit(copying->task, wwn);
    if (!unit)
        return task_end(copying->task, BLOCK_COPY_UNREACHABLE);
    struct visitor *visitor = unit_enter(unit, copying->task->request->client);
    visitor->running++;
    copying->ends[copying->end_count++] = (struct copy_end){unit, visitor, visitor->aborts};
    return true;
}

static bool check_range(struct unit_task *task, const struct block_unit *unit, uint64_t offset,
                        uint64_t length)
{
    uint64_t size = volume_info(unit->volume)->size_bytes;
    if (offset > size || length > size - offset)
        return task_end(task, BLOCK_COPY_OUT_OF_RANGE);
    bool whole_blocks = offset % unit->block_bytes == 0 && length % unit->block_bytes == 0;
    return whole_blocks || task_end(task, BLOCK_INVALID);
}

static bool check_segment(const struct copying *copying, const struct copy_segment *segment)
{
    struct unit_task *task = copying->task;
    if (segment->from >= copying->end_count || segment->to >= copying->end_count)
        return task_end(task, BLOCK_COPY_UNREACHABLE);
    const struct block_unit *from = copying->ends[segment->from].unit, *to = copying->ends[segment->to].unit;
    bool inside = check_range(task, from, segment->from_offset, segment->length) &&
                  check_range(task, to, segment->to_offset, segment->length);
    return inside && task_may(task, from, USE_READ) && task_may(task, to, USE_WRITE);
}

/* Nothing is copied unless all of it is allowed. */
static bool prepare(struct copying *copying, const struct block_copy *copy)
{
    for (size_t i = 0; i < copy->unit_count; i++)
        if (!add_end(copying, copy->units[i].wwn))
            return false;
    for (size_t i = 0; i < copy->segment_count; i++)
        if (!check_segment(copying, &copy->segments[i]))
            return false;
    return !copy->refused;
}

/* Like memmove: from the end if the destination lies after the source. */
static int move(struct block_unit *unit, const struct copy_segment *segment)
{
    size_t size = min_u64(segment->length, STEP_BYTES);
    uint8_t *buffer = unit_borrow(unit, size);
    int code = 0;
    for (uint64_t done = 0; !code && done < segment->length; done += size) {
        size_t length = min_u64(size, segment->length - done);
        uint64_t at = segment->to_offset > segment->from_offset ? segment->length - done - length : done;
        code = volume_read(unit->volume, segment->from_offset + at, length, buffer, NULL);
        if (!code)
            code = volume_write(unit->volume, segment->to_offset + at, length, buffer, false);
    }
    unit_return(unit, buffer, size);
    return code;
}

static bool run_segment(const struct copying *copying, const struct copy_segment *segment)
{
    struct unit_task *task = copying->task;
    struct block_unit *source = copying->ends[segment->from].unit, *target = copying->ends[segment->to].unit;
    REQUIRE(source && target);
    uint64_t from = segment->from_offset, to = segment->to_offset, length = segment->length;
    bool overlaps = source == target && from < to + length && to < from + length;
    int code = 0;
    if (overlaps)
        code = move(target, segment);
    else if (length)
        code = volume_copy(source->volume, from, target->volume, to, length);
    unit_follow_volume(target);
    /* The client may not know that another unit has a cache to flush. */
    bool relies_on_us = target != task->unit || task_wants_fua(task);
    if (!code && target->write_cache && relies_on_us)
        code = volume_flush(target->volume);
    return task_survives(task, code, BLOCK_READ_FAILED, from);
}

static bool copy_goes_on(const struct copying *copying)
{
    for (size_t i = 0; i < copying->end_count; i++)
        if (copying->ends[i].aborts != copying->ends[i].visitor->aborts)
            return task_end(copying->task, BLOCK_ABORTED);
    return task_goes_on(copying->task);
}

void run_copy(struct unit_task *task)
{
    const struct block_copy *copy = &task->request->details->copy;
    struct copying copying = {.task = task};
    struct copy_progress untracked, *progress = copy->tracked ? &task->visitor->copy : &untracked;
    *progress = (struct copy_progress){.known = true, .running = true, .tag = copy->tag};
    bool good = prepare(&copying, copy);
    for (size_t i = 0; good && i < copy->segment_count; i++) {
        good = copy_goes_on(&copying) && run_segment(&copying, &copy->segments[i]);
        progress->segments++;
        progress->bytes += good ? copy->segments[i].length : 0;
    }
    progress->running = false;
    progress->failed = !good;
    for (size_t i = 0; i < copying.end_count; i++) {
        copying.ends[i].visitor->running--;
        unit_leave(copying.ends[i].unit, copying.ends[i].visitor);
    }
}

void run_copy_progress(struct unit_task *task)
{
    task->request->details->progress = task->visitor->copy;
}
