/*
 * A checkpoint: choose where the log will start, destage what was logged before that, freeze the delta, write
 * the new tree beside the old one, sync, and write the labels. Only then are the old pages and the old log
 * reused.
 *
 * If there is no room for the new tree beside the old one, the delta goes in parts, and each frees the pages
 * that it replaces. Only the last moves the log's start: the changes are durable in the log, and replaying
 * them over a tree that has some already gives the same.
 */
#include "reo/store/store.h"

#define CHECKPOINT_INTERVAL (30 * SECOND)
#define RETRY_INTERVAL SECOND

struct checkpoint {
    uint64_t log_floor, log_start, tree_end;
    uint64_t since; /* store->changes at log_start */
    uint64_t heads[POOL_MEMBERS_MAX];
    uint64_t loggers;       /* at log_start */
    struct merge_part part; /* what is left of the frozen delta */
};

void checkpoint_request(struct store *store)
{
    if (store->checkpoints_wanted > store->checkpoints_begun)
        return;
    store->checkpoints_wanted = store->checkpoints_begun + 1;
    waitq_wake(&store->events);
}

int checkpoint_wait(struct store *store)
{
    checkpoint_request(store);
    uint64_t wanted = store->checkpoints_wanted, failures = store->checkpoint_failures;
    while (!store->stopped && store->checkpoints_done < wanted) {
        if (store->checkpoint_failures != failures)
            return store->checkpoint_status;
        waitq_wait(&store->room);
    }
    return store->stopped ? ESHUTDOWN : 0;
}

static void choose_start(struct store *store, struct checkpoint *checkpoint)
{
    struct log *log = &store->log;
    checkpoint->log_floor = log->durable;
    checkpoint->log_start = log_seal(store);
    checkpoint->since = store->changes;
    checkpoint->loggers = log_disks(store);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        checkpoint->heads[i] = store->disks[i].log_head;
    log->least_wanted = store->label.copies;
    log->least_copies = (uint8_t)min_u64(store->label.copies, max_u64(bit_count(checkpoint->loggers), 1));
    log->least_domains = (uint8_t)min_u64(store->label.copies, domain_count(store, checkpoint->loggers));
    log->current = 0;
}

static void set_pages(struct store *store, const uint64_t *pages, size_t count, bool used)
{
    for (size_t i = 0; i < count; i++)
        tree_page_mark(store, pages[i], used);
}

static void switch_root(struct store *store, const struct merge_result *result)
{
    lock_take(&store->locks, LOCK_ROOT, LOCK_EXCLUSIVE);
    store->root = result->root;
    store->root_level = result->level;
    if (!result->rest)
        delta_clear(&store->frozen);
    for (size_t i = 0; i < result->replaced.count; i++)
        node_forget(store, result->replaced.at[i]);
    lock_release(&store->locks, LOCK_ROOT);
}

/* Moves `part` on to what is left, or makes it smaller if it did not fit. */
static int write_tree(struct store *store, struct merge_part *part)
{
    struct merge_result result = {0};
    uint64_t since = store->changes;
    int status = tree_merge(store, *part, &result);
    if (!status) {
        set_pages(store, result.replaced.at, result.replaced.count, false);
        extents_write_bitmaps(store);
        if (!(store->host.sabotage & SABOTAGE_CHECKPOINT_SYNC))
            disks_sync(store, store->live);
        status = store->stopped ? ESHUTDOWN : extents_reached(store, disks_intact(store, since)) ? 0 : EAGAIN;
        if (status)
            set_pages(store, result.replaced.at, result.replaced.count, true);
    }
    if (status) {
        set_pages(store, result.written.at, result.written.count, false);
        for (size_t i = 0; i < result.written.count; i++)
            node_forget(store, result.written.at[i]);
        part->pages = status == ENOSPC ? min_u64(part->pages, result.written.count) / 2 : part->pages;
    } else {
        part->from = result.rest ? result.rest->key : part->from;
        switch_root(store, &result);
    }
    free(result.written.at);
    free(result.replaced.at);
    return status;
}

static void describe_log(struct store *store, const struct checkpoint *checkpoint)
{
    struct label *label = &store->label;
    label->log_floor = checkpoint->log_floor;
    label->log_start = checkpoint->log_start;
    label->tree_end = checkpoint->tree_end;
    label->log_copies_wanted = (uint8_t)min_u64(store->log.least_wanted, label->copies);
    label->log_copies = store->log.least_copies;
    label->log_domains = store->log.least_domains;
    uint64_t whole = checkpoint->loggers & disks_intact(store, checkpoint->since) & log_disks(store);
    BITS_EACH (i, disks_with(store, MEMBER_LISTED)) {
        struct label_member *member = &label->members[i];
        const struct disk *disk = &store->disks[i];
        bool holds = log_disks(store) & BIT(i) || disk->log_head > checkpoint->heads[i];
        member->flags &= ~(uint32_t)(MEMBER_HOLDS_LOG | MEMBER_WHOLE_LOG);
        member->flags |= (holds ? MEMBER_HOLDS_LOG : 0) | (whole & BIT(i) ? MEMBER_WHOLE_LOG : 0);
        member->log_tail = max_u64(checkpoint->heads[i], disk->log_tail) % label->log_bytes;
    }
    store->log.newcomers &= ~whole;
}

static void describe_tree(struct store *store)
{
    extents_commit(store);
    store->label.checkpoint++;
    store->label.root = store->root;
    store->label.root_level = (uint8_t)store->root_level;
}

static int publish(struct store *store, const struct checkpoint *checkpoint)
{
    describe_tree(store);
    store->log.published = log_cover(store);
    store->log.publishing = true;
    describe_log(store, checkpoint);
    int status = label_write(store);
    store->log.publishing = false;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX && !status; i++)
        store->disks[i].log_tail = max_u64(checkpoint->heads[i], store->disks[i].log_tail);
    log_measure(store);
    return status;
}

static bool failed(struct store *store, int status)
{
    if (!status)
        return false;
    store_reached(store, "checkpoint retried");
    store->checkpoint_status = status;
    store->checkpoint_failures++;
    waitq_wake(&store->room);
    return store_pause(store, RETRY_INTERVAL);
}

static int write_parts(struct store *store, struct checkpoint *checkpoint)
{
    struct merge_part *part = &checkpoint->part;
    for (part->pages = UINT64_MAX;;) {
        int status = write_tree(store, part);
        if (status == ENOSPC && part->pages)
            continue;
        if (status || !delta_seek(&store->frozen, part->from))
            return status;
        store_reached(store, "checkpoint in parts");
        describe_tree(store);
        store->label.tree_reach = checkpoint->tree_end;
        if ((status = label_write(store)))
            return status;
    }
}

static int write_and_publish(struct store *store, struct checkpoint *checkpoint)
{
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    int status = write_parts(store, checkpoint);
    if (!status)
        status = publish(store, checkpoint);
    lock_release(&store->locks, LOCK_CHECKPOINT);
    return status;
}

static void checkpoint(struct store *store)
{
    struct checkpoint checkpoint = {0};
    store->checkpoints_begun++;
    do
        choose_start(store, &checkpoint);
    while (failed(store, store->hooks.destage(store->hooks.context, checkpoint.log_start)));
    if (store->stopped)
        return;
    checkpoint.tree_end = log_seal(store);
    if (checkpoint.log_start < checkpoint.tree_end)
        store->hooks.freezing(store->hooks.context, checkpoint.tree_end);
    store->frozen = store->delta;
    store->delta = (struct delta){0};
    waitq_wake(&store->room);
    /* The tree will map pages that only the log holds. */
    if (log_wait(store, checkpoint.tree_end, true, NEVER))
        return;
    while (failed(store, write_and_publish(store, &checkpoint)))
        continue;
    store->checkpoint_status = 0;
    store->checkpoints_done++;
    store->last_checkpoint = sched_now(store->sched);
    waitq_wake(&store->room);
    store->hooks.changed(store->hooks.context);
}

static bool due(const struct store *store)
{
    bool old = sched_now(store->sched) - store->last_checkpoint >= CHECKPOINT_INTERVAL;
    return store->checkpoints_wanted > store->checkpoints_begun || log_wants_checkpoint(store) ||
           (old && store->log.next > store->label.log_start);
}

void checkpoint_run(void *argument)
{
    struct store *store = argument;
    while (!store->stopped) {
        if (store->recovered && due(store))
            checkpoint(store);
        else
            store_pause(store, CHECKPOINT_INTERVAL / 4);
    }
}
