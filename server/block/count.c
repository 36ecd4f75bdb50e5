/* Counts the load of units and of their visitors. */
#include "server/block/task.h"

uint64_t bytes_moved(const struct block_request *request)
{
    uint64_t bytes = 0;
    switch (request->operation) {
    case BLOCK_FILL:
    case BLOCK_COMPARE:
        return request->length;
    case BLOCK_COPY:
        for (size_t i = 0; i < request->details->copy.segment_count; i++)
            bytes += request->details->copy.segments[i].length;
        return bytes;
    default:
        return request->data_bytes;
    }
}

void task_count_begin(struct unit_task *task)
{
    uint64_t now = sched_now(task->unit->host.sched);
    load_begins(&task->unit->counters.load, now);
    if (task->visitor->load)
        load_begins(task->visitor->load, now);
}

static void count(struct load_counters *counters, const struct block_request *request, uint64_t arrived,
                  uint64_t now)
{
    bool done = request->outcome.status == BLOCK_DONE;
    load_ends(counters, now);
    if (!request->outcome.admitted || request->outcome.status == BLOCK_BUSY)
        return;
    if (request->operation == BLOCK_READ)
        load_count_read(counters, done ? request->length : 0, now - arrived);
    else if (request->operation == BLOCK_WRITE || request->operation == BLOCK_FILL)
        load_count_write(counters, done ? bytes_moved(request) : 0, now - arrived);
}

void task_count_end(struct unit_task *task, uint64_t arrived)
{
    uint64_t now = sched_now(task->unit->host.sched);
    count(&task->unit->counters.load, task->request, arrived, now);
    if (task->visitor->load)
        count(task->visitor->load, task->request, arrived, now);
}
