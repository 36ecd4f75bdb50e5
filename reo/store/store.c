/* The life of a store, and its line to the host. */
#include "reo/store/store.h"

#include <stdarg.h>
#include <stdio.h>

void store_set_cache(struct store *store, uint64_t bytes)
{
    store->host.cache_bytes = bytes;
    store->delta_limit = max_u64(bytes / 32, 256 * KIB);
    store->cache.limit = max_u64(bytes / 8 / PAGE_BYTES, 1);
}

void store_init(struct store *store, const struct pool_host *host, const struct store_hooks *hooks)
{
    store->host = *host;
    store->sched = host->sched;
    store->hooks = *hooks;
    store_set_cache(store, host->cache_bytes);
    store->last_checkpoint = sched_now(store->sched);
    list_init(&store->cache.by_age);
    locks_init(&store->locks, store->sched);
    waitq_init(&store->room, store->sched);
    waitq_init(&store->events, store->sched);
    group_init(&store->fibers, store->sched);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        waitq_init(&store->disks[i].synced, store->sched);
        store->disks[i].state_since = store->last_checkpoint;
    }
    log_init(store);
}

void store_start(struct store *store)
{
    group_spawn(&store->fibers, monitor_run, store);
    if (store->read_only)
        return;
    group_spawn(&store->fibers, log_write_run, store);
    group_spawn(&store->fibers, log_sync_run, store);
    group_spawn(&store->fibers, checkpoint_run, store);
}

void store_stop(struct store *store, const char *reason)
{
    if (store->stopped)
        return;
    store->stopped = true;
    struct waitq *queues[] = {&store->room, &store->events, &store->log.to_write, &store->log.to_sync,
                              &store->log.progress};
    for (size_t i = 0; i < COUNT_OF(queues); i++)
        waitq_wake(queues[i]);
    store->hooks.changed(store->hooks.context);
    if (reason)
        store_event(store, EVENT_STOPPED, "pool %s has stopped: %s", store->label.name, reason);
}

void store_free(struct store *store)
{
    REQUIRE(store->stopped);
    group_wait(&store->fibers);
    store->live = 0;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        disk_release_if_idle(store, i);
        REQUIRE(!store->disks[i].member);
        struct member *aside = store->disks[i].aside.member;
        if (aside)
            aside->ops->close(aside);
        free(store->disks[i].slab_map);
    }
    log_free(store);
    tree_cache_free(store);
    extents_free(store);
    delta_clear(&store->delta);
    delta_clear(&store->frozen);
    locks_free(&store->locks);
    page_pool_free(&store->pages);
}

void store_event(struct store *store, enum pool_event event, const char *format, ...)
{
    if (!store->host.event)
        return;
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    store->host.event(store->host.context, event, text);
}

void store_reached(struct store *store, const char *path)
{
    if (store->host.reached)
        store->host.reached(store->host.context, path);
}

bool store_pause(struct store *store, uint64_t duration)
{
    if (!store->stopped)
        waitq_wait_until(&store->events, duration == NEVER ? NEVER : sched_now(store->sched) + duration);
    return !store->stopped;
}

uint64_t store_random(struct store *store)
{
    uint64_t value;
    store->host.random(store->host.context, &value, sizeof value);
    return value;
}

uint64_t store_unix_seconds(const struct store *store)
{
    return store->host.unix_seconds(store->host.context);
}

int store_error(const struct store *store, int status, struct error *err)
{
    static const struct {
        int status;
        const char *cause, *next;
    } causes[] = {
        {ESHUTDOWN, "has stopped", "try again once it is open"},
        {EROFS, "is read-only", "release it, and import it without --read-only"},
        {EAGAIN, "has too few members", "bring the absent members back; reoctl status names them"},
        {ETIMEDOUT, "did not answer in time", "see reoctl status"},
        {ENOSPC, "is full", "delete snapshots or volumes, or add members"},
        {EDQUOT, "cannot write: the file system or device under its members is full",
         "free room there; reoctl status names the members"},
        {EIO, "has metadata that no member can supply", "bring absent members back, or copy the data out"},
    };
    bool stopped_for_room = status == ESHUTDOWN && store->full.refusing_since;
    status = stopped_for_room ? EDQUOT : status;
    for (size_t i = 0; status && i < COUNT_OF(causes); i++) {
        if (causes[i].status == status) {
            error_format(err, status, "pool %s %s", store->label.name, causes[i].cause);
            error_next(err, "%s", causes[i].next);
            return status;
        }
    }
    return status ? error_set(err, status, "pool %s: %s", store->label.name, strerror(status)) : 0;
}
