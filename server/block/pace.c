/*
 * Holds a unit to its volume's iops-max and bandwidth-max, and counts its load.
 *
 * A request is carried out at once, and its answer is held back. A client has only so many in flight, so that
 * slows it just as well. Holding back the request would let a write land after its client has given up on it
 * and written newer data by another path. No answer is held until its client would give up.
 */
#include "server/block/task.h"

#define BURST (50 * MILLISECOND) /* the allowance that an idle unit saves up */
#define DELAY_MAX (BLOCK_HOLD_MAX - 5 * SECOND)
#define ABORT_PERIOD (100 * MILLISECOND)

/* The data that the pool has to read or write for it. Unmapping and zeroing move none. */
static uint64_t bytes_moved(const struct block_request *request)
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

static bool is_limited(const struct block_request *request)
{
    bool moves_or_unmaps =
        bytes_moved(request) || request->operation == BLOCK_UNMAP || request->operation == BLOCK_ZERO;
    return moves_or_unmaps && request->outcome.status == BLOCK_DONE;
}

/* Charges `amount`, and gives the time by which the rate has paid for it and all before it. */
static uint64_t pace_charge(struct pace *pace, uint64_t per_second, uint64_t amount, uint64_t arrived,
                            uint64_t now)
{
    if (pace->per_second != per_second)
        *pace = (struct pace){per_second, 0};
    if (!per_second)
        return 0;
    double cost = (double)amount * SECOND / (double)per_second;
    uint64_t start = max_u64(pace->paid_at, arrived - min_u64(arrived, BURST));
    pace->paid_at = min_u64(start + (cost < DELAY_MAX ? (uint64_t)cost : DELAY_MAX), now + DELAY_MAX);
    return pace->paid_at;
}

void task_pace(struct unit_task *task, uint64_t arrived)
{
    struct block_unit *unit = task->unit;
    const struct block_request *request = task->request;
    struct volume_limits limits = volume_limits(unit->volume);
    if ((!limits.requests && !limits.bytes) || !is_limited(request))
        return;
    uint64_t now = sched_now(unit->host.sched);
    uint64_t due = max_u64(pace_charge(&unit->requests, limits.requests, 1, arrived, now),
                           pace_charge(&unit->bytes, limits.bytes, bytes_moved(request), arrived, now));
    due = min_u64(due, arrived + DELAY_MAX - min_u64(request->errand.waited, DELAY_MAX));
    for (; now < due && task->aborts == task->visitor->aborts; now = sched_now(unit->host.sched)) {
        struct volume_limits present = volume_limits(unit->volume);
        if (present.requests != limits.requests || present.bytes != limits.bytes)
            return;
        fiber_sleep(unit->host.sched, min_u64(due - now, ABORT_PERIOD));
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
