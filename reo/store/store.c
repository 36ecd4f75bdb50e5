/* The life of a store: how its parts are wired together, and how its format changes. */
#include "reo/store/store.h"

static void disk_changed(struct store *store, unsigned disk, enum disk_change change)
{
    log_disk_changed(store->log, disk, change);
    tree_disk_changed(store->tree, disk, change);
    switch (change) {
    case DISK_ATTACHED:
    case DISK_DROPPED:
    case DISK_SUSPECTED:
    case DISK_DELISTED:
    case DISK_MOVED_DOMAIN:
        checkpoint_request(store); /* only that brings the log back to its full number of copies */
        break;
    default:
        break;
    }
}

static void began_refusing(struct store *store)
{
    log_wake_waiters(store->log);
}

static void describe(const struct store *store, struct label *label)
{
    label->log = *log_section(store->log);
    label->tree = *tree_section(store->tree);
}

static void replay_change(struct store *store, struct key key, const void *value, size_t length)
{
    tree_change(store->tree, key, value, length);
}

void store_init(struct store *store, const struct pool_host *host, const struct store_hooks *hooks)
{
    store->host = *host;
    store->sched = host->sched;
    store->hooks = *hooks;
    store->format = must_alloc(sizeof *store->format);
    waitq_init(&store->room, store->sched);
    waitq_init(&store->events, store->sched);
    group_init(&store->fibers, store->sched);
    store->members = members_create(store, &(struct members_hooks){disk_changed, began_refusing, describe});
    store->log = log_create(store, &(struct log_hooks){checkpoint_request_if_due, replay_change});
    store->tree = tree_create(store, &(struct tree_hooks){checkpoint_wait});
    store->checkpoints = checkpoints_create(store);
    store->txn = txn_create(store);
    store_set_cache(store, host->cache_bytes);
}

void store_set_cache(struct store *store, uint64_t bytes)
{
    store->host.cache_bytes = bytes;
    tree_set_cache(store->tree, bytes);
}

void store_start(struct store *store)
{
    members_start(store->members);
    if (store->read_only)
        return;
    log_start_fibers(store->log);
    group_spawn(&store->fibers, checkpoints_run, store);
}

void store_stop(struct store *store, const char *reason)
{
    if (store->stopped)
        return;
    store->stopped = true;
    waitq_wake(&store->room);
    waitq_wake(&store->events);
    log_wake_all(store->log);
    store_changed(store);
    if (reason)
        store_event(store, EVENT_STOPPED, "pool %s has stopped: %s", store->format->name, reason);
}

/* Everyone else has the format only to read. */
static struct pool_format *own_format(struct store *store)
{
    return (struct pool_format *)store->format;
}

void store_free(struct store *store)
{
    REQUIRE(store->stopped);
    group_wait(&store->fibers);
    members_destroy(store->members);
    log_destroy(store->log);
    tree_destroy(store->tree);
    free(store->checkpoints);
    free(store->txn);
    free(own_format(store));
    page_pool_free(&store->pages);
}

int store_remove_disk(struct store *store, unsigned disk)
{
    disk_retire(store->members, disk);
    /* After a checkpoint, none of the batches that it has counts. */
    while (log_section(store->log)->holders & BIT(disk)) {
        int status = checkpoint_wait(store);
        if (status)
            return status;
    }
    return disk_delist(store->members, disk);
}

void store_design(struct store *store, const struct pool_format *format)
{
    struct pool_format *own = own_format(store);
    *own = *format;
    store->host.random(store->host.context, own->pool_id, UUID_BYTES);
    own->secret = store_random(store);
    checksum_key_derive(&own->key, own->secret);
    members_begin_history(store->members);
    log_design(store->log);
}

void store_adopt(struct store *store, const struct label *label)
{
    *own_format(store) = label->format;
    members_adopt(store->members, &label->members);
    log_adopt(store->log, &label->log);
    tree_adopt(store->tree, &label->tree);
}

void store_rename(struct store *store, const char *name)
{
    text_copy(own_format(store)->name, NAME_BYTES, name);
}

void store_set_envelope(struct store *store, const struct key_envelope *envelope)
{
    own_format(store)->envelope = *envelope;
}

void store_set_copies(struct store *store, unsigned copies)
{
    own_format(store)->copies = (uint8_t)copies;
    log_copies_changed(store->log);
    labels_outdate(store->members);
}

void store_limit_log_copies(struct store *store, unsigned most)
{
    unsigned before = format_log_copies(store->format);
    own_format(store)->log_copies_max = (uint8_t)most;
    if (format_log_copies(store->format) == before || store->read_only)
        return;
    store_set_copies(store, store->format->copies);
    store_changed(store);
    if (format_log_copies(store->format) > log_section(store->log)->copies_wanted)
        checkpoint_request(store);
}

void store_turn_features_on(struct store *store)
{
    struct features *features = &own_format(store)->features;
    uint64_t before = features->on[FEATURES_REQUIRED];
    features_turn_on(features, UINT64_MAX);
    features->converting |= features->on[FEATURES_REQUIRED] & ~before;
    labels_outdate_both_slots(store->members);
}

void store_end_converting(struct store *store)
{
    own_format(store)->features.converting = 0;
}
