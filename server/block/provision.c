/* Thin provisioning: unmapping, filling, and telling what is mapped. Unmapped blocks read as zero. */
#include "server/block/task.h"

#define UNMAP_HELPERS_MAX 15 /* fibers for each unit */
#define EXTENT_LOOKUPS_MAX 4096

static void unmap(struct unit_task *task, struct block_range range)
{
    int code = volume_unmap(task->unit->volume, range.offset, range.length);
    task_survives(task, code, BLOCK_WRITE_FAILED, range.offset);
}

void run_zero(struct unit_task *task)
{
    unmap(task, (struct block_range){task->request->offset, task->request->length});
    task_settle(task);
}

void run_fill(struct unit_task *task)
{
    const struct block_request *request = task->request;
    struct block_unit *unit = task->unit;
    size_t size = min_u64(request->length, STEP_BYTES);
    uint8_t *pattern = unit_borrow(unit, size);
    for (size_t at = 0; at < size; at += unit->block_bytes)
        memcpy(pattern + at, request->data, unit->block_bytes);
    for (uint64_t done = 0; done < request->length && task_goes_on(task); done += size) {
        size_t length = min_u64(size, request->length - done);
        int code = volume_write(unit->volume, request->offset + done, length, pattern, false);
        if (!task_survives(task, code, BLOCK_WRITE_FAILED, request->offset + done))
            break;
    }
    unit_return(unit, pattern, size);
    task_settle(task);
}

struct unmapping {
    struct unit_task *task;
    struct block_ranges ranges;
    size_t next;
};

static int by_offset(const void *a, const void *b)
{
    uint64_t x = ((const struct block_range *)a)->offset, y = ((const struct block_range *)b)->offset;
    return (x > y) - (x < y);
}

/* Neighbours that share a page free it only if they are unmapped as one. */
static void merge(struct block_ranges *ranges)
{
    size_t kept = 0;
    qsort(ranges->at, ranges->count, sizeof *ranges->at, by_offset);
    for (size_t i = 0; i < ranges->count; i++) {
        struct block_range next = ranges->at[i], *last = kept ? &ranges->at[kept - 1] : NULL;
        if (last && next.offset <= last->offset + last->length)
            last->length = max_u64(last->length, next.offset + next.length - last->offset);
        else if (next.length)
            ranges->at[kept++] = next;
    }
    ranges->count = kept;
}

static void unmap_some(void *argument)
{
    struct unmapping *work = argument;
    const struct block_outcome *outcome = &work->task->request->outcome;
    while (work->next < work->ranges.count && outcome->status == BLOCK_DONE && task_goes_on(work->task))
        unmap(work->task, work->ranges.at[work->next++]);
}

/* Ranges are unmapped side by side, so that they share the log's syncs. */
static void unmap_all(struct unmapping *work)
{
    struct block_unit *unit = work->task->unit;
    size_t others = work->ranges.count ? work->ranges.count - 1 : 0;
    size_t helpers = min_u64(others, UNMAP_HELPERS_MAX - unit->unmap_helpers);
    struct group group;
    group_init(&group, unit->host.sched);
    unit->unmap_helpers += helpers;
    for (size_t i = 0; i < helpers; i++)
        group_spawn(&group, unmap_some, work);
    unmap_some(work);
    group_wait(&group);
    unit->unmap_helpers -= helpers;
}

void run_unmap(struct unit_task *task)
{
    struct unmapping work = {task, .ranges = task->request->details->ranges};
    for (size_t i = 0; i < work.ranges.count; i++)
        if (!task_covers(task, work.ranges.at[i]))
            return;
    merge(&work.ranges);
    unmap_all(&work);
    task_settle(task);
}

/* The run of bytes from `offset` that are all mapped or all not. */
static bool find_run(struct unit_task *task, uint64_t offset, struct block_extent *run)
{
    const struct block_unit *unit = task->unit;
    uint64_t page = offset - offset % PAGE_BYTES, length = 0;
    int code = volume_extent(unit->volume, page, &run->mapped, &length);
    if (!task_survives(task, code, BLOCK_READ_FAILED, offset))
        return false;
    run->length = divide_up(page + length, unit->block_bytes) * unit->block_bytes - offset;
    return true;
}

bool extents_add(struct block_extents *extents, struct block_extent run)
{
    size_t room = min_u64(max_u64(extents->wanted, 1), BLOCK_EXTENTS_MAX);
    struct block_extent *last = extents->count ? &extents->at[extents->count - 1] : NULL;
    if (last && last->mapped == run.mapped)
        last->length += run.length;
    else if (extents->count < room)
        extents->at[extents->count++] = run;
    else
        return false;
    return true;
}

void run_extents(struct unit_task *task)
{
    struct block_extents *extents = &task->request->details->extents;
    uint64_t offset = task->request->offset;
    uint64_t end = extents->within_range ? offset + task->request->length : task->unit->size_bytes;
    extents->count = 0;
    if (offset == end)
        task_end(task, BLOCK_OUT_OF_RANGE);
    for (int lookups = 0; lookups < EXTENT_LOOKUPS_MAX && offset < end; lookups++) {
        struct block_extent run = {0};
        if (!find_run(task, offset, &run))
            return;
        run.length = min_u64(run.length, end - offset);
        if (!extents_add(extents, run))
            return;
        offset += run.length;
    }
}
