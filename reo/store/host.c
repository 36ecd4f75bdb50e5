/* A store's line to its host: events, time, chance, threads and the wording of errors. */
#include "reo/store/members/io.h"

#include <stdarg.h>
#include <stdio.h>

void store_changed(struct store *store)
{
    store->hooks.changed(store->hooks.context);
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

void store_compute(struct store *store, size_t pages, void (*run)(void *argument), void *argument)
{
    REQUIRE(fiber_may_wait(store->sched));
    if (store->host.compute && pages)
        store->host.compute(store->host.context, pages, run, argument);
    else
        run(argument);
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
    bool stopped_for_room = status == ESHUTDOWN && members_refusing_writes(store->members);
    status = stopped_for_room ? EDQUOT : status_for_host(status);
    for (size_t i = 0; status && i < COUNT_OF(causes); i++) {
        if (causes[i].status == status) {
            error_format(err, status, "pool %s %s", store->format->name, causes[i].cause);
            error_next(err, "%s", causes[i].next);
            return status;
        }
    }
    return status ? error_set(err, status, "pool %s: %s", store->format->name, strerror(status)) : 0;
}
