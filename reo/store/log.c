/*
 * The log's batches, from open to durable. One fiber writes them in order and another syncs them.
 * A batch stays in memory until it is durable, so that it can be written again when a holder drops out.
 */
#include "reo/store/store.h"

/* Shares of one member's log area, in percent. What lies above the limit is for destaging and re-mirroring.
 */
#define FILL_CHECKPOINT 30
#define FILL_LIMIT 55
#define UNSYNCED_TRIGGER 6
#define UNSYNCED_LIMIT 15

static uint64_t share(const struct store *store, unsigned percent)
{
    return store->label.log_bytes / 100 * percent;
}

struct batch *batch_create(struct store *store)
{
    struct list *spare = list_pop(&store->log.spare);
    struct batch *batch = spare ? CONTAINER_OF(spare, struct batch, link) : must_alloc(sizeof *batch);
    batch->holders = 0;
    return batch;
}

void batch_retire(struct store *store, struct batch *batch)
{
    for (size_t i = 0; i < batch->pages.count; i++)
        page_drop(&store->pages, batch->pages.at[i]);
    batch->pages.count = 0;
    list_append(&store->log.spare, &batch->link);
}

void log_init(struct store *store)
{
    struct log *log = &store->log;
    list_init(&log->queued);
    list_init(&log->unsynced);
    list_init(&log->spare);
    waitq_init(&log->to_write, store->sched);
    waitq_init(&log->to_sync, store->sched);
    waitq_init(&log->progress, store->sched);
    log->open = batch_create(store);
}

void log_free(struct store *store)
{
    struct log *log = &store->log;
    struct list *node;
    batch_retire(store, log->open);
    while ((node = list_pop(&log->queued)) || (node = list_pop(&log->unsynced)))
        batch_retire(store, CONTAINER_OF(node, struct batch, link));
    while ((node = list_pop(&log->spare))) {
        struct batch *batch = CONTAINER_OF(node, struct batch, link);
        free(batch->pages.at);
        free(batch);
    }
    free(log->operations.at);
}

void log_append(struct store *store, const struct operation *operation)
{
    struct log *log = &store->log;
    if (store->unlogged)
        return;
    REQUIRE(!store->read_only);
    size_t used = log->operations.count;
    log->operations.at =
        array_reserve(log->operations.at, used + BATCH_HEADER_BYTES + 2 * OPERATION_BYTES_MAX,
                      &log->operations.capacity, 1);
    struct encoder out = {.bytes = log->operations.at, .size = log->operations.capacity, .used = used};
    if (!used)
        batch_begin(&store->label, &out);
    operation_encode(&out, operation);
    log->operations.count = out.used;
}

struct page *log_page_escaped(struct store *store, const struct page *page, bool escaped)
{
    struct page *copy = page_take(&store->pages);
    memcpy(copy->bytes, page->bytes, PAGE_BYTES);
    batch_page_escape(copy->bytes, escaped);
    copy->sum = page_sum(&store->label.key, copy->bytes);
    return copy;
}

void log_page(struct store *store, uint64_t address, struct page *page)
{
    struct operation operation = {.kind = OPERATION_PAGE, .address = address, .has_sum = true};
    if (!label_keyed(&store->label)) {
        operation.has_crc = true;
        operation.crc = page_crc(page->bytes);
    }
    operation.escaped = !operation.has_crc && batch_page_needs_escape(page->bytes);
    struct page *logged = operation.escaped ? log_page_escaped(store, page, true) : page_share(page);
    operation.sum = logged->sum;
    log_append(store, &operation);
    *ARRAY_ADD(&store->log.open->pages) = logged;
}

void log_discard(struct store *store, uint64_t address, size_t pages)
{
    log_append(store, &(struct operation){.kind = OPERATION_DISCARD, .address = address, .length = pages});
}

static uint64_t open_bytes(const struct log *log)
{
    return log->operations.count + log->open->pages.count * PAGE_BYTES;
}

uint64_t log_seal(struct store *store)
{
    struct log *log = &store->log;
    struct batch *batch = log->open;
    if (log->operations.count == 0)
        return log->next;
    struct batch_header header = {.epoch = store->label.epoch,
                                  .sequence = log->next,
                                  .durable = log->durable,
                                  .operation_bytes = (uint32_t)(log->operations.count - BATCH_HEADER_BYTES),
                                  .data_pages = (uint32_t)batch->pages.count};
    batch_finish(&store->label, &header, log->operations.at);
    size_t extra = batch_header_pages(&header);
    batch->pages.count += extra;
    REQUIRE(batch->pages.count <= BATCH_PAGES_MAX);
    batch->pages.at =
        array_reserve(batch->pages.at, batch->pages.count, &batch->pages.capacity, sizeof *batch->pages.at);
    memmove(batch->pages.at + extra, batch->pages.at, header.data_pages * sizeof *batch->pages.at);
    for (size_t i = 0; i < extra; i++) {
        struct page *page = batch->pages.at[i] = page_take(&store->pages);
        size_t length = min_u64(log->operations.count - i * PAGE_BYTES, PAGE_BYTES);
        memcpy(page->bytes, log->operations.at + i * PAGE_BYTES, length);
        memset(page->bytes + length, 0, PAGE_BYTES - length);
    }
    batch->sequence = log->next++;
    log->queued_bytes += batch->pages.count * PAGE_BYTES;
    list_append(&log->queued, &batch->link);
    log->open = batch_create(store);
    log->operations.count = 0;
    waitq_wake(&log->to_write);
    return log->next;
}

void store_commit_quietly(struct store *store)
{
    if (open_bytes(&store->log) >= batch_bytes_wanted(&store->label))
        log_seal(store);
}

uint64_t store_commit(struct store *store)
{
    struct log *log = &store->log;
    store_commit_quietly(store);
    if (log->operations.count == 0)
        return log->next;
    waitq_wake(&log->to_write);
    return log->next + 1;
}

int log_wait(struct store *store, uint64_t ticket, bool durable, uint64_t deadline)
{
    struct log *log = &store->log;
    if (durable && ticket > log->wanted_durable) {
        log->wanted_durable = ticket;
        waitq_wake(&log->to_sync);
    }
    int status = 0;
    for (uint64_t began = sched_now(store->sched);
         !status && !store->stopped && (durable ? log->durable : log->written) < ticket;)
        status = store_wait(store, &log->progress, began, deadline);
    return status ? status : store->stopped ? ESHUTDOWN : 0;
}

int store_sync(struct store *store)
{
    return log_wait(store, store_commit(store), true, NEVER);
}

uint64_t log_room(const struct store *store)
{
    uint64_t limit = share(store, FILL_LIMIT);
    return limit - min_u64(store->log.fill, limit);
}

bool store_has_room(struct store *store)
{
    struct log *log = &store->log;
    uint64_t waiting = log->queued_bytes + open_bytes(log);
    return log->withheld + waiting < log_room(store) &&
           log->unsynced_bytes + waiting < share(store, UNSYNCED_LIMIT) &&
           store->delta.bytes < 2 * store->delta_limit;
}

int store_wait_for_room(struct store *store, uint64_t deadline)
{
    uint64_t began = sched_now(store->sched);
    while (!store->stopped && !store->read_only && !store_has_room(store)) {
        store_reached(store, "log full");
        int status = store_wait(store, &store->room, began, deadline);
        if (status)
            return status;
    }
    return store->stopped ? ESHUTDOWN : store->read_only ? EROFS : 0;
}

bool log_wants_checkpoint(const struct store *store)
{
    return store->log.fill >= share(store, FILL_CHECKPOINT) || store->delta.bytes >= store->delta_limit;
}

static bool sync_due(const struct store *store)
{
    const struct log *log = &store->log;
    return log->written > log->durable &&
           (log->wanted_durable > log->durable || log->unsynced_bytes >= share(store, UNSYNCED_TRIGGER));
}

void log_write_run(void *argument)
{
    struct store *store = argument;
    struct log *log = &store->log;
    while (!store->stopped) {
        if (list_empty(&log->queued))
            log_seal(store);
        if (list_empty(&log->queued)) {
            waitq_wait(&log->to_write);
            continue;
        }
        struct batch *batch = CONTAINER_OF(log->queued.next, struct batch, link);
        if (log_place(store, batch))
            return;
        list_remove(&batch->link);
        list_append(&log->unsynced, &batch->link);
        log->queued_bytes -= batch->pages.count * PAGE_BYTES;
        log->unsynced_bytes += batch->pages.count * PAGE_BYTES;
        log->written = batch->sequence + 1;
        waitq_wake(&log->progress);
        waitq_wake(&store->room);
        if (sync_due(store))
            waitq_wake(&log->to_sync);
        if (log_wants_checkpoint(store) && store->checkpoints_begun == store->checkpoints_done)
            checkpoint_request(store);
    }
}

/* Makes the batches below `end` durable, each on all the disks that it should be on. */
static int sync_batches(struct store *store, uint64_t end)
{
    for (;;) {
        uint64_t since = store->changes, holders = 0;
        for (struct list *node = store->log.unsynced.next; node != &store->log.unsynced; node = node->next) {
            struct batch *batch = CONTAINER_OF(node, struct batch, link);
            if (batch->sequence >= end)
                break;
            if (batch->placed_at != store->changes && log_place(store, batch))
                return ESHUTDOWN;
            holders |= batch->holders;
        }
        if (!(store->host.sabotage & SABOTAGE_LOG_SYNC))
            disks_sync(store, holders);
        if (store->stopped || store->changes == since)
            return store->stopped ? ESHUTDOWN : 0;
    }
}

void log_sync_run(void *argument)
{
    struct store *store = argument;
    struct log *log = &store->log;
    while (!store->stopped) {
        if (!sync_due(store)) {
            waitq_wait(&log->to_sync);
            continue;
        }
        uint64_t end = log->written;
        if (sync_batches(store, end))
            return;
        LIST_EACH (struct batch, batch, &log->unsynced, link) {
            if (batch->sequence >= end)
                break;
            list_remove(&batch->link);
            log->unsynced_bytes -= batch->pages.count * PAGE_BYTES;
            batch_retire(store, batch);
        }
        log->durable = end;
        waitq_wake(&log->progress);
        waitq_wake(&store->room);
    }
}
