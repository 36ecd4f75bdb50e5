/*
 * A checkpoint: choose where the log will start, destage what was logged before that, freeze the delta, write
 * the new tree beside the old one, sync, and write the labels. Only then are the old pages and the old log
 * reused. One runs at a time, and once it has frozen the delta it goes on until it has ended or the store
 * stops.
 *
 * If there is no room for the new tree beside the old one, the delta goes in parts, and each frees the pages
 * that it replaces. Only the last moves the log's start: the changes are durable in the log, and replaying
 * them over a tree that has some already gives the same.
 */
#include "reo/store/store.h"

#define CHECKPOINT_INTERVAL (30 * SECOND)
#define RETRY_INTERVAL SECOND
#define CLOSING_CHECKPOINTS_MAX 3

struct checkpoints {
    uint64_t wanted, begun, done; /* counts */
    uint64_t failures;
    int status; /* of the last attempt */
    uint64_t last_ended;
    bool allowed;
};

struct checkpoint {
    struct log_cut cut;
    uint64_t tree_end;
    struct merge_part part; /* what is left of the frozen delta */
};

struct checkpoints *checkpoints_create(struct store *store)
{
    struct checkpoints *checkpoints = must_alloc(sizeof *checkpoints);
    checkpoints->last_ended = store_now(store);
    return checkpoints;
}

void checkpoints_allow(struct store *store)
{
    store->checkpoints->allowed = true;
    waitq_wake(&store->events);
}

void checkpoint_request(struct store *store)
{
    struct checkpoints *checkpoints = store->checkpoints;
    if (checkpoints->wanted > checkpoints->begun)
        return;
    checkpoints->wanted = checkpoints->begun + 1;
    waitq_wake(&store->events);
}

static bool grown_enough(const struct store *store)
{
    return log_wants_checkpoint(store->log) || delta_wants_checkpoint(store->tree);
}

void checkpoint_request_if_due(struct store *store)
{
    if (grown_enough(store) && store->checkpoints->begun == store->checkpoints->done)
        checkpoint_request(store);
}

bool checkpoints_idle(const struct store *store)
{
    const struct checkpoints *checkpoints = store->checkpoints;
    return checkpoints->done >= max_u64(checkpoints->wanted, checkpoints->begun);
}

int checkpoint_wait(struct store *store)
{
    const struct checkpoints *checkpoints = store->checkpoints;
    checkpoint_request(store);
    uint64_t wanted = checkpoints->wanted, failures = checkpoints->failures;
    while (!store->stopped && checkpoints->done < wanted) {
        if (checkpoints->failures != failures)
            return checkpoints->status;
        waitq_wait(&store->room);
    }
    return store->stopped ? ESHUTDOWN : 0;
}

/* After a failure, tells those who wait, and pauses. Returns whether to try again. */
static bool must_retry(struct store *store, int status)
{
    if (!status)
        return false;
    store_reached(store, "checkpoint retried");
    store->checkpoints->status = status;
    store->checkpoints->failures++;
    waitq_wake(&store->room);
    return store_pause(store, RETRY_INTERVAL);
}

static int write_parts(struct store *store, struct checkpoint *checkpoint)
{
    struct merge_part *part = &checkpoint->part;
    part->pages = UINT64_MAX;
    for (;;) {
        int status = tree_write_part(store->tree, part);
        if (status == ENOSPC && part->pages)
            continue;
        if (status || tree_part_is_empty(store->tree, part))
            return status;
        store_reached(store, "checkpoint in parts");
        tree_advance(store->tree);
        log_note_tree_reach(store->log, checkpoint->tree_end);
        status = labels_write(store->members);
        if (status)
            return status;
    }
}

static int write_and_publish(struct store *store, struct checkpoint *checkpoint)
{
    tree_lock(store->tree);
    int status = write_parts(store, checkpoint);
    if (!status) {
        tree_advance(store->tree);
        status = log_publish_cut(store->log, &checkpoint->cut, checkpoint->tree_end);
    }
    tree_unlock(store->tree);
    return status;
}

static void make_checkpoint(struct store *store)
{
    struct checkpoints *checkpoints = store->checkpoints;
    struct checkpoint checkpoint = {0};
    checkpoints->begun++;
    do
        log_choose_cut(store->log, &checkpoint.cut);
    while (must_retry(store, store->hooks.destage(store->hooks.context, checkpoint.cut.start)));
    /* No replay will see the strips before the cut, so the tree must have the marks of those that were
     * missed. */
    if (store->stopped || log_wait_strips(store->log, checkpoint.cut.start))
        return;
    checkpoint.tree_end = log_seal(store->log);
    store->hooks.freezing(store->hooks.context, checkpoint.cut.start, checkpoint.tree_end);
    tree_freeze(store->tree);
    waitq_wake(&store->room);
    /* The tree will map pages that only the log holds. */
    if (log_wait(store->log, checkpoint.tree_end, true, NEVER))
        return;
    while (must_retry(store, write_and_publish(store, &checkpoint)))
        continue;
    checkpoints->status = 0;
    checkpoints->done++;
    checkpoints->last_ended = store_now(store);
    waitq_wake(&store->room);
    store_changed(store);
}

static bool due(const struct store *store)
{
    const struct checkpoints *checkpoints = store->checkpoints;
    bool requested = checkpoints->wanted > checkpoints->begun;
    bool old = store_now(store) - checkpoints->last_ended >= CHECKPOINT_INTERVAL;
    bool anything_logged = log_open_batch(store->log) > log_section(store->log)->start;
    return requested || grown_enough(store) || (old && anything_logged);
}

void checkpoints_run(void *argument)
{
    struct store *store = argument;
    while (!store->stopped) {
        if (store->checkpoints->allowed && due(store))
            make_checkpoint(store);
        else
            store_pause(store, CHECKPOINT_INTERVAL / 4);
    }
}

static bool log_is_empty(struct store *store)
{
    return log_seal(store->log) == log_section(store->log)->start;
}

/* The first checkpoint destages, which logs more; the second leaves the log empty. */
int store_close(struct store *store, bool release)
{
    int status = store_sync(store);
    for (int i = 0; i < CLOSING_CHECKPOINTS_MAX && !status && !log_is_empty(store); i++)
        status = checkpoint_wait(store);
    if (store->stopped)
        return ESHUTDOWN;
    tree_lock(store->tree);
    uint32_t flags = labels_flags(store->members);
    if (log_is_empty(store))
        flags |= LABEL_CLEAN;
    if (release)
        flags |= LABEL_RELEASED;
    labels_set_flags(store->members, flags);
    labels_outdate(store->members);
    int written = labels_settle(store->members);
    store_stop(store, NULL);
    tree_unlock(store->tree);
    bool safe_in_log = !status || status == EAGAIN || status == DISTURBED ||
                       status == EDQUOT; /* what could not be destaged */
    return safe_in_log ? written : status;
}
