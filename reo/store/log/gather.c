/*
 * Gathering the records of large writes into fewer batches.
 *
 * Beside a stream, each batch takes its members' heads away from the data, and each sync costs all of them a
 * turn. So a batch with strips stays open until as many writers wait for it as have lately waited at once, or
 * until none has come for a while. Writers that are answered one by one never meet, so now and then a batch
 * waits for more than are expected. Nobody waits on members whose syncs are quick.
 */
#include "reo/store/log/state.h"

#define GAP_MIN (MILLISECOND / 2) /* a shorter wait would end no sooner */
#define GAP_MAX (4 * MILLISECOND)
#define BATCHES_PER_PROBE 16
#define GATHER_TIME_MAX (50 * MILLISECOND)

void gather_writer_comes(struct log *log, uint64_t ticket, bool durable)
{
    struct gathering *gathering = &log->gathering;
    gathering->writers++;
    gathering->expected = (unsigned)max_u64(gathering->expected, gathering->writers);
    if (ticket <= log->next)
        return;
    gathering->last_came = store_now(log->store);
    if (gathering->for_open_batch++ == 0)
        gathering->first_came = gathering->last_came;
    gathering->anyone_undurable |= !durable;
    waitq_wake(&log->to_write);
}

void gather_writer_leaves(struct log *log)
{
    log->gathering.writers--;
}

void gather_batch_sealed(struct log *log)
{
    struct gathering *gathering = &log->gathering;
    gathering->for_open_batch = 0;
    gathering->has_strips = gathering->anyone_undurable = gathering->pushed = false;
}

void gather_sync_ended(struct log *log, uint64_t took)
{
    log->gathering.sync_time = log->gathering.sync_time / 2 + took / 2;
    if (log->gathering.has_strips)
        waitq_wake(&log->to_write);
}

uint64_t log_gather_gap(const struct log *log)
{
    uint64_t gap = log->gathering.sync_time / 2;
    return gap < GAP_MIN ? 0 : min_u64(gap, GAP_MAX);
}

uint64_t gather_until(struct log *log)
{
    struct gathering *gathering = &log->gathering;
    if (!gathering->has_strips)
        return 0;
    if (!gathering->for_open_batch) /* the rest of a write is still on its way, and will push the batch */
        return gathering->pushed ? 0 : NEVER;
    if (gathering->for_open_batch >= gathering->expected && log->next % BATCHES_PER_PROBE)
        return 0;
    /* Those who wait for the running sync come again once it ends, and this batch needs another anyway. */
    bool behind_sync = !gathering->anyone_undurable && log->written > log->durable &&
                       gathering->writers > gathering->for_open_batch;
    uint64_t latest = gathering->first_came + GATHER_TIME_MAX;
    uint64_t quiet_since = max_u64(gathering->last_came, gathering->anyone_undurable ? 0 : log->last_synced);
    uint64_t until = behind_sync ? latest : min_u64(quiet_since + log_gather_gap(log), latest);
    if (until > store_now(log->store))
        return until;
    /* One that was only late is soon expected again. */
    gathering->expected = (unsigned)max_u64(gathering->writers, gathering->expected - 1);
    return 0;
}
