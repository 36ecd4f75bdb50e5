/* The way of a request through its unit: the checks before it, and the hold while its pool is away. */
#include "server/block/task.h"

bool task_end(struct unit_task *task, enum block_status status)
{
    task->request->outcome.status = status;
    return false;
}

bool task_end_at(struct unit_task *task, enum block_status status, uint64_t position)
{
    task->request->outcome.position = position;
    return task_end(task, status);
}

bool task_survives(struct unit_task *task, int code, enum block_status failure, uint64_t offset)
{
    switch (code) {
    case 0:
        return true;
    case EIO:
        task_end_at(task, failure, offset);
        break;
    case ENOSPC:
    case EDQUOT:
        task_end(task, BLOCK_NO_SPACE);
        break;
    case EROFS:
        task_end(task, BLOCK_READ_ONLY);
        break;
    case ERANGE:
        task_end(task, BLOCK_OUT_OF_RANGE);
        break;
    default: /* it is held, and counted if it stays so */
        return task_end(task, BLOCK_BUSY);
    }
    task->unit->counters.errors++;
    return false;
}

bool task_goes_on(struct unit_task *task)
{
    return task->aborts == task->visitor->aborts || task_end(task, BLOCK_ABORTED);
}

static bool is_read_only(const struct block_unit *unit, const struct block_client *client)
{
    return unit_refuses_writes(unit, client) || volume_info(unit->volume)->replica_of;
}

bool task_may(struct unit_task *task, const struct block_unit *unit, enum block_use use)
{
    const struct block_client *client = task->request->client;
    bool claimed_by_another = unit->claimant && !same_initiator_port(&unit->claimant->client, client);
    if (use >= USE_STATUS && claimed_by_another)
        return task_end(task, BLOCK_CONFLICT);
    if (use >= USE_READ && !reservation_allows(&unit->reservations, client, use == USE_READ))
        return task_end(task, BLOCK_CONFLICT);
    if (use == USE_WRITE && (is_read_only(unit, client) || unit->write_protected))
        return task_end(task, BLOCK_READ_ONLY);
    return true;
}

bool task_covers(struct unit_task *task, struct block_range range)
{
    const struct block_unit *unit = task->unit;
    if (range.offset > unit->size_bytes || range.length > unit->size_bytes - range.offset)
        return task_end(task, BLOCK_OUT_OF_RANGE);
    bool whole_blocks = range.offset % unit->block_bytes == 0 && range.length % unit->block_bytes == 0;
    return whole_blocks || task_end(task, BLOCK_INVALID);
}

/* By the rules that request.h gives with each operation. */
static bool data_fits(const struct block_request *request, uint32_t block_bytes)
{
    uint64_t bytes = request->data_bytes, length = request->length;
    if (bytes > BLOCK_TRANSFER_BYTES_MAX)
        return false;
    switch (request->operation) {
    case BLOCK_READ:
        return bytes <= length;
    case BLOCK_WRITE:
    case BLOCK_OR:
        return bytes <= length && bytes % block_bytes == 0;
    case BLOCK_FILL:
        return bytes == block_bytes;
    case BLOCK_COMPARE:
        return bytes == 0 || bytes == length || bytes == block_bytes;
    case BLOCK_COMPARE_AND_WRITE:
        return length && length <= BLOCK_ATOMIC_BYTES_MAX && bytes == 2 * length;
    default:
        return bytes == 0;
    }
}

static enum block_notice take_notice(struct visitor *visitor)
{
    if (!visitor->notices)
        return NOTICE_NONE;
    enum block_notice first = __builtin_ctz(visitor->notices);
    visitor->notices &= ~BIT(first);
    return first;
}

static bool passes_checks(struct unit_task *task)
{
    struct block_request *request = task->request;
    if (task->visitor->notices && (request->flags & BLOCK_HEEDS_NOTICES)) {
        request->outcome.notice = take_notice(task->visitor);
        return task_end(task, BLOCK_NOTICE);
    }
    if (!task_may(task, task->unit, block_use_of(request)))
        return false;
    if (!task_covers(task, (struct block_range){request->offset, request->length}))
        return false;
    return data_fits(request, task->unit->block_bytes) || task_end(task, BLOCK_INVALID);
}

static void run_describe(struct unit_task *task)
{
    const struct block_unit *unit = task->unit;
    struct unit_description *description = &task->request->details->description;
    *description = (struct unit_description){.write_cache = unit->write_cache,
                                             .read_only = is_read_only(unit, task->request->client),
                                             .write_protected = unit->write_protected,
                                             .clustered = unit->host.paths != NULL};
    memcpy(description->uuid, volume_info(unit->volume)->uuid, UUID_BYTES);
    memcpy(description->wwn, unit->wwn, WWN_BYTES);
}

static void run_protection(struct unit_task *task)
{
    bool protect = task->request->operation == BLOCK_PROTECT;
    if (protect == task->unit->write_protected)
        return;
    task->unit->write_protected = protect;
    unit_alert(task->unit, task->visitor, NOTICE_SETTINGS_CHANGED);
}

static void run_paths(struct unit_task *task)
{
    const struct unit_host *host = &task->unit->host;
    struct block_paths *paths = &task->request->details->paths;
    if (host->paths)
        host->paths(host->context, paths);
    else
        *paths = (struct block_paths){1, {{task->request->client->port, .direct = true}}};
}

static void (*const runners[BLOCK_OPERATIONS])(struct unit_task *task) = {
    [BLOCK_DESCRIBE] = run_describe,
    [BLOCK_READ] = run_read,
    [BLOCK_WRITE] = run_write,
    [BLOCK_FLUSH] = run_flush,
    [BLOCK_UNMAP] = run_unmap,
    [BLOCK_ZERO] = run_zero,
    [BLOCK_FILL] = run_fill,
    [BLOCK_COMPARE] = run_compare,
    [BLOCK_COMPARE_AND_WRITE] = run_compare_and_write,
    [BLOCK_OR] = run_or,
    [BLOCK_PREFETCH] = run_prefetch,
    [BLOCK_EXTENTS] = run_extents,
    [BLOCK_FIND] = run_find,
    [BLOCK_COPY] = run_copy,
    [BLOCK_COPY_PROGRESS] = run_copy_progress,
    [BLOCK_PROTECT] = run_protection,
    [BLOCK_UNPROTECT] = run_protection,
    [BLOCK_CLAIM] = run_claim,
    [BLOCK_UNCLAIM] = run_unclaim,
    [BLOCK_RESERVE] = run_reserve,
    [BLOCK_RESERVATIONS] = run_reservations,
    [BLOCK_PATHS] = run_paths,
    [BLOCK_SNAPSHOTS] = run_snapshots,
    [BLOCK_CHANGES] = run_changes,
};

static void try_once(struct unit_task *task)
{
    struct block_request *request = task->request;
    request->outcome = (struct block_outcome){0};
    if (!passes_checks(task))
        return;
    request->outcome.admitted = true;
    if (block_use_of(request) < USE_READ) {
        runners[request->operation](task);
        return;
    }
    task->visitor->running++;
    task->number = task->unit->tasks_begun++;
    list_append(&task->unit->tasks, &task->link);
    runners[request->operation](task);
    list_remove(&task->link);
    task->visitor->running--;
}

/* The answer is shared for a moment: many requests may be held, and it may take a look at every segment. */
static bool data_unavailable(struct block_unit *unit)
{
    uint64_t now = sched_now(unit->host.sched);
    if (!unit->pool_checked || now - unit->pool_checked >= BLOCK_RETRY_DELAY / 2) {
        unit->unavailable = !volume_available(unit->volume);
        unit->pool_checked = now;
    }
    return unit->unavailable;
}

/*
 * Keeps a request that the pool cannot serve now, and tries it again. A write that has waited is not begun,
 * because its initiator may have given up and written newer data by another path. It ends as BLOCK_BUSY when
 * the pool is back, and whoever still wants it repeats it. An initiator whose path breaks gives up at once,
 * so any wait is too long once another session has sent a write.
 */
static void hold(struct unit_task *task, uint64_t arrived)
{
    struct block_request *request = task->request;
    struct block_unit *unit = task->unit;
    enum block_effect effect = block_effect_of(request);
    bool was_unavailable = false;
    while (request->outcome.status == BLOCK_BUSY) {
        was_unavailable |= data_unavailable(unit);
        fiber_sleep(unit->host.sched, BLOCK_RETRY_DELAY);
        uint64_t held = sched_now(unit->host.sched) - arrived;
        if (request->errand.waited + held >= BLOCK_HOLD_MAX || task->aborts != task->visitor->aborts)
            break;
        bool overtaken = effect >= EFFECT_WRITES && task->writer_changes != unit->writer.changes;
        bool fresh_write = effect == EFFECT_WRITES && held < BLOCK_WRITE_WAIT_MAX && !overtaken;
        if (effect < EFFECT_WRITES || fresh_write) {
            unit_follow_volume(unit);
            try_once(task);
        } else if ((was_unavailable || overtaken) && !data_unavailable(unit)) {
            break;
        }
    }
    unit->counters.errors += request->outcome.status == BLOCK_BUSY;
}

static void note_writer(struct block_unit *unit, const struct block_client *client)
{
    unit->writer.changes += unit->writer.port != client->port || unit->writer.session != client->session;
    unit->writer.port = client->port;
    unit->writer.session = client->session;
}

/* After unit_enter. An NBD session may outlast its client, and its gateway repeats what is still wanted. */
static bool may_be_given_up(const struct unit_task *task, uint64_t arrived)
{
    bool ended_while_waiting = task->visitor->newcomer;
    bool waited_long = sched_now(task->unit->host.sched) - arrived > BLOCK_WRITE_WAIT_MAX;
    return ended_while_waiting || (waited_long && task->request->client->protocol == PROTOCOL_NBD);
}

void unit_execute(struct block_unit *unit, struct block_request *request)
{
    REQUIRE(request->operation < COUNT_OF(runners) && runners[request->operation]);
    struct block_outcome *outcome = &request->outcome;
    uint64_t arrived = sched_now(unit->host.sched);
    unit_follow_volume(unit);
    struct unit_task task = {request, unit, .visitor = unit_enter(unit, request->client)};
    task.aborts = task.visitor->aborts;
    if (block_effect_of(request) >= EFFECT_WRITES) {
        if (may_be_given_up(&task, arrived)) {
            block_refuse(request, BLOCK_ABORTED);
            unit_leave(unit, task.visitor);
            return;
        }
        note_writer(unit, request->client);
    }
    task.writer_changes = unit->writer.changes;
    task_count_begin(&task);
    try_once(&task);
    if (outcome->status == BLOCK_BUSY)
        hold(&task, arrived);
    task_pace(&task, arrived);
    task_count_end(&task, arrived);
    if (outcome->status == BLOCK_DONE && (request->flags & BLOCK_COLLECTS_NOTICE))
        outcome->notice = take_notice(task.visitor);
    outcome->size_bytes = unit->size_bytes;
    outcome->block_bytes = unit->block_bytes;
    unit_leave(unit, task.visitor);
}
