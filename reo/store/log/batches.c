/*
 * The log's batches, from open to durable. One fiber writes them in order and another syncs them.
 * A batch stays in memory until it is durable, so that it can be written again when a holder drops out.
 */
#include "reo/store/log/state.h"

/* Shares of one member's log area, in percent. What lies above the limit is for destaging and re-mirroring.
 */
#define FILL_CHECKPOINT 30
#define FILL_LIMIT 55
#define FILL_LIMIT_OVERDUE 60
#define UNSYNCED_TRIGGER 6
#define UNSYNCED_LIMIT 15

static uint64_t share(const struct log *log, unsigned percent)
{
    return log->format->log_bytes / 100 * percent;
}

struct batch *batch_create(struct log *log)
{
    struct list *spare = list_pop(&log->spare);
    struct batch *batch = spare ? CONTAINER_OF(spare, struct batch, link) : must_alloc(sizeof *batch);
    batch->holders = 0;
    batch->has_strips = false;
    return batch;
}

void batch_retire(struct log *log, struct batch *batch)
{
    for (size_t i = 0; i < batch->pages.count; i++)
        page_drop(&log->store->pages, batch->pages.at[i]);
    batch->pages.count = 0;
    list_append(&log->spare, &batch->link);
}

struct log *log_create(struct store *store, const struct log_hooks *hooks)
{
    struct log *log = must_alloc(sizeof *log);
    log->store = store;
    log->members = store->members;
    log->format = store->format;
    log->hooks = *hooks;
    list_init(&log->queued);
    list_init(&log->unsynced);
    list_init(&log->spare);
    list_init(&log->strips);
    waitq_init(&log->to_write, log->store->sched);
    waitq_init(&log->to_sync, log->store->sched);
    waitq_init(&log->progress, log->store->sched);
    log->open = batch_create(log);
    return log;
}

void log_destroy(struct log *log)
{
    struct list *node;
    batch_retire(log, log->open);
    while ((node = list_pop(&log->queued)) || (node = list_pop(&log->unsynced)))
        batch_retire(log, CONTAINER_OF(node, struct batch, link));
    while ((node = list_pop(&log->spare))) {
        struct batch *batch = CONTAINER_OF(node, struct batch, link);
        free(batch->pages.at);
        free(batch);
    }
    strips_free(log);
    free(log->operations.at);
    free(log);
}

void log_wake_waiters(struct log *log)
{
    waitq_wake(&log->progress);
}

void log_wake_all(struct log *log)
{
    waitq_wake(&log->to_write);
    waitq_wake(&log->to_sync);
    log_wake_waiters(log);
}

void log_append(struct log *log, const struct operation *operation)
{
    REQUIRE(!log->store->read_only);
    size_t used = log->operations.count;
    log->operations.at =
        array_reserve(log->operations.at, used + BATCH_HEADER_BYTES + 2 * OPERATION_BYTES_MAX,
                      &log->operations.capacity, 1);
    struct encoder out = {.bytes = log->operations.at, .size = log->operations.capacity, .used = used};
    if (!used)
        batch_begin(log->format, &out);
    operation_encode(&out, operation);
    log->operations.count = out.used;
}

struct page *log_page_escaped(struct log *log, const struct page *page, bool escaped)
{
    struct page *copy = page_take(&log->store->pages);
    memcpy(copy->bytes, page->bytes, PAGE_BYTES);
    batch_page_escape(copy->bytes, escaped);
    copy->sum = page_sum(&log->format->key, copy->bytes);
    return copy;
}

void log_append_page(struct log *log, uint64_t address, struct page *page)
{
    struct operation operation = {.kind = OPERATION_PAGE, .address = address, .has_sum = true};
    if (!format_keyed(log->format)) {
        operation.has_crc = true;
        operation.crc = page_crc(page->bytes);
    }
    operation.escaped = !operation.has_crc && batch_page_has_magic(page->bytes);
    struct page *logged = operation.escaped ? log_page_escaped(log, page, true) : page_share(page);
    operation.sum = logged->sum;
    log_append(log, &operation);
    *ARRAY_ADD(&log->open->pages) = logged;
}

uint64_t log_open_batch(const struct log *log)
{
    return log->next;
}

static uint64_t open_bytes(const struct log *log)
{
    return log->operations.count + log->open->pages.count * PAGE_BYTES;
}

uint64_t log_seal(struct log *log)
{
    struct batch *batch = log->open;
    if (log->operations.count == 0)
        return log->next;
    struct batch_header header = {.opening = log->section.opening,
                                  .sequence = log->next,
                                  .durable = log->durable,
                                  .operation_bytes = (uint32_t)(log->operations.count - BATCH_HEADER_BYTES),
                                  .data_pages = (uint32_t)batch->pages.count};
    batch_finish(log->format, &header, log->operations.at);
    size_t extra = batch_header_pages(&header);
    batch->pages.count += extra;
    REQUIRE(batch->pages.count <= BATCH_PAGES_MAX);
    batch->pages.at =
        array_reserve(batch->pages.at, batch->pages.count, &batch->pages.capacity, sizeof *batch->pages.at);
    memmove(batch->pages.at + extra, batch->pages.at, header.data_pages * sizeof *batch->pages.at);
    for (size_t i = 0; i < extra; i++) {
        struct page *page = batch->pages.at[i] = page_take(&log->store->pages);
        size_t length = min_u64(log->operations.count - i * PAGE_BYTES, PAGE_BYTES);
        memcpy(page->bytes, log->operations.at + i * PAGE_BYTES, length);
        memset(page->bytes + length, 0, PAGE_BYTES - length);
    }
    batch->sequence = log->next++;
    batch->proves = header.durable;
    batch->has_strips = log->gathering.has_strips;
    gather_batch_sealed(log);
    log->queued_bytes += batch->pages.count * PAGE_BYTES;
    list_append(&log->queued, &batch->link);
    log->open = batch_create(log);
    log->operations.count = 0;
    waitq_wake(&log->to_write);
    return log->next;
}

void log_seal_if_full(struct log *log)
{
    if (open_bytes(log) >= batch_bytes_wanted(log->format))
        log_seal(log);
}

uint64_t log_push(struct log *log)
{
    log_seal_if_full(log);
    if (log->operations.count == 0)
        return log->next;
    log->gathering.pushed = true;
    waitq_wake(&log->to_write);
    return log->next + 1;
}

static void want_durable(struct log *log, uint64_t ticket)
{
    if (ticket <= log->durable)
        return;
    bool first = log->wanted_durable <= log->durable;
    log->first_wanted = first ? ticket : min_u64(log->first_wanted, ticket);
    log->wanted_durable = max_u64(log->wanted_durable, ticket);
    waitq_wake(&log->to_sync);
}

static int await_ticket(struct log *log, uint64_t ticket, bool durable, uint64_t deadline)
{
    REQUIRE(fiber_may_wait(log->store->sched));
    /* The open batch may be waiting for the rest of a write, and that write for our caller. */
    if (ticket > log->next)
        log_push(log);
    if (durable)
        want_durable(log, ticket);
    int status = 0;
    uint64_t began = store_now(log->store);
    const uint64_t *reached = durable ? &log->durable : &log->written;
    while (!status && !log->store->stopped && *reached < ticket)
        status = request_wait(log->members, &log->progress, began, deadline);
    if (!status && log->store->stopped)
        return ESHUTDOWN;
    return status;
}

int log_wait_settled(struct log *log, uint64_t ticket, uint64_t deadline)
{
    int status = await_ticket(log, ticket, true, deadline);
    while (!status && log_settled(log) < ticket)
        status = await_ticket(log, strips_push_proof(log), true, deadline);
    return status;
}

int log_wait(struct log *log, uint64_t ticket, bool durable, uint64_t deadline)
{
    int status = await_ticket(log, ticket, durable, deadline);
    uint64_t must_settle = min_u64(ticket, log->unsettled_is_not_durable_below);
    if (!status && durable && log_settled(log) < must_settle)
        status = log_wait_settled(log, must_settle, deadline);
    return status;
}

int log_wait_as_writer(struct log *log, uint64_t ticket, bool durable, uint64_t deadline)
{
    gather_writer_comes(log, ticket, durable);
    int status = log_wait(log, ticket, durable, deadline);
    gather_writer_leaves(log);
    return status;
}

/* How much more users could fill, if none were withheld. */
static uint64_t log_room(const struct log *log)
{
    uint64_t limit = share(log, FILL_LIMIT);
    return limit - min_u64(log->fill, limit);
}

bool log_has_room(const struct log *log)
{
    uint64_t waiting = log->queued_bytes + open_bytes(log);
    return log->withheld + waiting < log_room(log) &&
           log->unsynced_bytes + waiting < share(log, UNSYNCED_LIMIT);
}

bool log_has_last_room(const struct log *log)
{
    uint64_t waiting = log->queued_bytes + open_bytes(log);
    return log->fill + waiting < share(log, FILL_LIMIT_OVERDUE) &&
           log->unsynced_bytes + waiting < share(log, UNSYNCED_LIMIT);
}

void log_withhold_room(struct log *log)
{
    log->withheld = log_room(log) / 8 * 7;
}

void log_release_room(struct log *log, uint64_t left, uint64_t before)
{
    /* What destaging itself has logged comes out of all the room, and not only out of the next share. */
    log->withheld = min_u64(log->withheld, log_room(log)) * left / before;
    waitq_wake(&log->store->room);
}

bool log_wants_checkpoint(const struct log *log)
{
    return log->fill >= share(log, FILL_CHECKPOINT);
}

uint64_t log_fill_bytes(const struct log *log)
{
    return log->fill;
}

bool log_has_backlog(const struct log *log)
{
    return log->queued_bytes;
}

static bool sync_due(const struct log *log)
{
    /* A sync that began before anyone's batch was written would only make that one wait for two. */
    bool serves_someone = log->wanted_durable > log->durable && log->written >= log->first_wanted;
    return log->written > log->durable &&
           (serves_someone || log->unsynced_bytes >= share(log, UNSYNCED_TRIGGER));
}

static void write_run(void *argument)
{
    struct log *log = argument;
    while (!log->store->stopped) {
        uint64_t until = list_empty(&log->queued) ? gather_until(log) : 0;
        if (until) {
            waitq_wait_until(&log->to_write, until);
            continue;
        }
        if (list_empty(&log->queued))
            log_seal(log);
        if (list_empty(&log->queued)) {
            waitq_wait(&log->to_write);
            continue;
        }
        struct batch *batch = CONTAINER_OF(log->queued.next, struct batch, link);
        if (log_place(log, batch))
            return;
        list_remove(&batch->link);
        list_append(&log->unsynced, &batch->link);
        log->queued_bytes -= batch->pages.count * PAGE_BYTES;
        log->unsynced_bytes += batch->pages.count * PAGE_BYTES;
        log->written = batch->sequence + 1;
        waitq_wake(&log->progress);
        waitq_wake(&log->store->room);
        if (sync_due(log))
            waitq_wake(&log->to_sync);
        log->hooks.written(log->store);
    }
}

/* Makes the batches below `end` durable, each on all the disks that it should be on. */
static int sync_batches(struct log *log, uint64_t end)
{
    for (;;) {
        uint64_t since = members_changes(log->members), holders = 0;
        for (struct list *node = log->unsynced.next; node != &log->unsynced; node = node->next) {
            struct batch *batch = CONTAINER_OF(node, struct batch, link);
            if (batch->sequence >= end)
                break;
            if (batch->placed_at != members_changes(log->members) && log_place(log, batch))
                return ESHUTDOWN;
            holders |= batch->holders;
        }
        if (!(log->store->host.sabotage & SABOTAGE_LOG_SYNC))
            disks_sync(log->members, holders | strips_unsynced_disks(log, end));
        if (!log->store->stopped)
            strips_synced(log, end);
        if (log->store->stopped || members_changes(log->members) == since)
            return log->store->stopped ? ESHUTDOWN : 0;
    }
}

static void sync_run(void *argument)
{
    struct log *log = argument;
    while (!log->store->stopped) {
        if (log->wanted_durable <= log->durable && store_now(log->store) >= strips_due_at(log))
            want_durable(log, log->written > log->durable ? log->written : strips_push_proof(log));
        if (!sync_due(log)) {
            waitq_wait_until(&log->to_sync, log->wanted_durable > log->durable ? NEVER : strips_due_at(log));
            continue;
        }
        uint64_t end = log->written, began = store_now(log->store);
        if (sync_batches(log, end))
            return;
        if (log->opened)
            strips_report_missed(log, end);
        LIST_EACH (struct batch, batch, &log->unsynced, link) {
            if (batch->sequence >= end)
                break;
            strips_proven(log, batch->proves);
            list_remove(&batch->link);
            log->unsynced_bytes -= batch->pages.count * PAGE_BYTES;
            batch_retire(log, batch);
        }
        log->durable = end;
        log->last_synced = store_now(log->store);
        gather_sync_ended(log, log->last_synced - began);
        waitq_wake(&log->progress);
        waitq_wake(&log->store->room);
    }
}

void log_start_fibers(struct log *log)
{
    group_spawn(&log->store->fibers, write_run, log);
    group_spawn(&log->store->fibers, sync_run, log);
}
