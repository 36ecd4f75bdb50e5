/*
 * Holds a unit to its volume's iops-max and bandwidth-max.
 *
 * A request is carried out at once, and its answer is held back. A client has only so many in flight, so that
 * slows it just as well. Holding back the request would let a write land after its client has given up on it
 * and written newer data by another path. No answer is held until its client would give up.
 */
#include "server/block/task.h"

#define BURST (50 * MILLISECOND) /* the allowance that an idle unit saves up */
#define DELAY_MAX (BLOCK_HOLD_MAX - 5 * SECOND)
#define ABORT_PERIOD (100 * MILLISECOND)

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
