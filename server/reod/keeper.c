/* Opens, watches and closes one pool. Only its keeper, or whoever has stopped the keeper, does so. */
#include "server/reod/entry.h"

#include "mgmt/replication/replicator.h"
#include "reo/identity.h"
#include "server/block/remote.h"
#include "server/block/targets.h"

#define WATCH_PERIOD SECOND
/* After this many failures in a row, attempts to open are further apart. */
#define EAGER_ATTEMPTS 60
#define PATIENT_PERIOD (5 * SECOND)

static void on_replication_event(void *entry, const char *kind, const char *text)
{
    entry_event(entry, kind, false, text); /* its problem raises the alert */
}

static void start_replications(struct entry *entry)
{
    const struct registry *registry = entry->registry;
    struct replicator_host host = {registry->loop->sched, registry->remote_workers, registry->keyring, entry,
                                   on_replication_event};
    entry->replicator = replicator_start(&host, entry->pool);
}

int entry_serve(struct entry *entry, struct error *err)
{
    retention_pause(entry->pool, true);
    entry_save_features(entry);
    entry_settle_key_file(entry);
    int status = pool_rename(entry->pool, entry->place.name, err);
    if (!status && (status = gateway_attach(entry->registry->gateway, entry->pool, err)))
        error_context(err, "cannot bring up its exports");
    if (status) {
        (void)entry_close(entry, POOL_ABANDON, NULL);
        return status;
    }
    start_replications(entry);
    retention_pause(entry->pool, false);
    entry->serving = true;
    registry_share_cache(entry->registry);
    journal_attach(&entry->journal, entry->pool, entry->place.read_only);
    return 0;
}

int entry_close(struct entry *entry, enum pool_closing how, struct error *err)
{
    struct registry *registry = entry->registry;
    struct pool *pool = entry->pool;
    if (!pool)
        return 0;
    if (entry->serving && !entry->stopped)
        error_format(&entry->reason, ESHUTDOWN, "it is being closed");
    entry->serving = false;
    retention_pause(pool, true);
    if (how == POOL_ABANDON)
        pool_stop(pool);
    while (entry->pool_holds)
        waitq_wait(&registry->changed);
    if (entry->replicator)
        replicator_stop(entry->replicator);
    entry->replicator = NULL;
    if (how == POOL_DESTROY)
        target_forget_secrets(registry->gateway, pool);
    if (registry->gateway && registry->cluster && (how == POOL_CLOSE || how == POOL_ABANDON))
        gateway_demote(registry->gateway, pool); /* its sessions stay, for the next owner */
    else if (registry->gateway)
        gateway_detach(registry->gateway, pool);
    journal_detach(&entry->journal);
    entry->pool = NULL;
    int status = pool_close(pool, entry->place.read_only && how == POOL_RELEASE ? POOL_CLOSE : how, err);
    entry->stopped = false;
    return status;
}

static int refuse_released(const char *name, struct error *err)
{
    error_format(err, EBUSY, "it has been released");
    error_next(err, "take it back with reoctl pool import %s, or forget it with reoctl pool release %s", name,
               name);
    return EBUSY;
}

int entry_open(struct entry *entry, const json_t *locations, bool force, struct error *err)
{
    const struct pool_place *place = &entry->place;
    struct member **members = must_alloc(json_array_size(locations) * sizeof *members);
    int status = entry_open_members(entry, locations, place->read_only ? ACCESS_READ : ACCESS_WRITE,
                                    EXPECT_MEMBER, members, err);
    unsigned count = 0;
    for (size_t i = 0; i < json_array_size(locations); i++)
        if (members[i])
            members[count++] = members[i];
    /* A member that someone else holds means that the pool is theirs, however many others are free. */
    if (status == EBUSY || status == ESTALE) {
        close_members(members, count);
        error_next(err, "if another reod has this pool, release it there first");
    } else if (count) {
        struct pool_host host = entry_host(entry);
        struct pool_open_options options = {
            .pool_id = place->id,
            .known_generation = place->generation,
            .read_only = place->read_only,
            .force = force,
            .key = entry_is_encrypted(entry) ? key_safe_find(entry->registry->safe, place->id) : NULL};
        entry->stopped = false;
        entry->refusal.code = 0;
        status = pool_open(&host, members, count, &options, &entry->pool, err);
        if (status)
            entry->pool = NULL;
        if (status && entry->refusal.code)
            *err = entry->refusal;
    } else if (!status) {
        status = error_set(err, EAGAIN, "none of its members can be found");
    }
    free(members);
    return status ? status : entry_serve(entry, err);
}

int entry_find_and_open(struct entry *entry, const struct given_key *key, struct error *err)
{
    const struct pool_place *place = &entry->place;
    struct search search = search_begin(entry->registry);
    struct member_identity newest = {0};
    search_at(&search, place->locations);
    json_t *found = search_members(&search, place->id, &newest);
    if (!json_array_size(found) || json_array_size(found) < newest.member_count) {
        search_neighbours(&search, place->locations, NULL);
        json_decref(found);
        found = search_members(&search, place->id, &newest);
    }
    json_object_clear(entry->absences);
    for (size_t i = 0; i < json_array_size(place->locations); i++)
        entry_note_absence(entry, &search, item_text(place->locations, i));
    search_free(&search);
    int status = json_array_size(found) ? entry_find_key(entry, &newest, key, place->forced, err) : 0;
    if (!status && newest.released && !place->read_only && !place->import_pending)
        status = refuse_released(place->name, err);
    status = status ? status : entry_open(entry, found, place->forced, err);
    json_decref(found);
    return status;
}

static bool try_to_open(struct entry *entry)
{
    struct error err = {0};
    bool opened = entry_find_and_open(entry, NULL, &err) == 0;
    if (opened)
        entry_event(entry, "opened", false, "opened");
    else if (strcmp(err.message, entry->reason.message) != 0)
        entry_event(entry, err.code == ENOKEY ? "locked" : "unavailable", true, err.message);
    if (!opened)
        entry->reason = err;
    entry->tried = true;
    waitq_wake(&entry->registry->changed);
    return opened;
}

static void keep(void *argument)
{
    struct entry *entry = argument;
    for (unsigned failures = 0; !entry->resting;) {
        if (entry->pool && entry->stopped)
            (void)entry_close(entry, POOL_ABANDON, NULL);
        else if (!entry->pool)
            failures = try_to_open(entry) ? 0 : failures + 1;
        if (entry->pool && !entry->stopped && !entry->resting)
            entry_gather(entry);
        if (!entry->resting && !(entry->pool && entry->stopped))
            waitq_wait_until(&entry->wake_keeper,
                             clock_now() + (failures > EAGER_ATTEMPTS ? PATIENT_PERIOD : WATCH_PERIOD));
    }
}

void keeper_start(struct entry *entry)
{
    entry->resting = false;
    group_spawn(&entry->keeper, keep, entry);
}

void keeper_stop(struct entry *entry)
{
    entry->resting = true;
    waitq_wake(&entry->wake_keeper);
    group_wait(&entry->keeper);
}
