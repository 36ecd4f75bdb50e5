#include "server/reod/entry.h"

#include "mgmt/common/state_dir.h"
#include "mgmt/features.h"
#include "proto/loop/workers.h"
#include "server/cluster/cluster.h"
#include "server/log.h"
#include "server/reod/config.h"

#include <time.h>

#define COMPUTE_PAGES_MIN 512 /* less is done sooner than another thread is woken and heard */

void registry_init(struct registry *registry)
{
    list_init(&registry->entries);
    waitq_init(&registry->changed, registry->loop->sched);
    scan_init(registry);
}

struct entry *entry_find(struct registry *registry, const char *name)
{
    LIST_EACH (struct entry, entry, &registry->entries, link)
        if (strcmp(entry->place.name, name) == 0)
            return entry;
    return NULL;
}

struct entry *entry_find_by_id(struct registry *registry, const uint8_t id[UUID_BYTES])
{
    LIST_EACH (struct entry, entry, &registry->entries, link)
        if (memcmp(entry->place.id, id, UUID_BYTES) == 0)
            return entry;
    return NULL;
}

static uint64_t cache_share(struct registry *registry)
{
    uint64_t pools = 0;
    LIST_EACH (struct entry, entry, &registry->entries, link)
        pools++;
    return max_u64(registry->cache_bytes / max_u64(pools, 1), CACHE_BYTES_MIN);
}

void registry_share_cache(struct registry *registry)
{
    LIST_EACH (struct entry, entry, &registry->entries, link)
        if (entry->serving)
            pool_set_cache(entry->pool, cache_share(registry));
}

static void enlist(struct entry *entry, const char *name)
{
    struct registry *registry = entry->registry;
    struct list *after = registry->entries.next;
    REQUIRE(!entry_find(registry, name));
    text_copy(entry->place.name, NAME_BYTES, name);
    while (after != &registry->entries &&
           strcmp(CONTAINER_OF(after, struct entry, link)->place.name, name) < 0)
        after = after->next;
    list_append(after, &entry->link);
}

struct entry *entry_create(struct registry *registry, const char *name)
{
    struct sched *sched = registry->loop->sched;
    struct entry *entry = must_alloc(sizeof *entry);
    entry->registry = registry;
    entry->place.locations = json_array();
    entry->absences = json_object();
    entry->meter = meter_create();
    entry->hidden = true;
    group_init(&entry->keeper, sched);
    waitq_init(&entry->wake_keeper, sched);
    turnstile_init(&entry->saving, sched);
    turnstile_init(&entry->attaching, sched);
    turnstile_init(&entry->catalogue, sched);
    turnstile_init(&entry->keying, sched);
    journal_init(&entry->journal, sched, name);
    enlist(entry, name);
    return entry;
}

void entry_rename(struct entry *entry, const char *name)
{
    list_remove(&entry->link);
    enlist(entry, name);
    journal_rename(&entry->journal, name);
}

void entry_destroy(struct entry *entry)
{
    struct registry *registry = entry->registry;
    entry->hidden = true;
    while (entry->holds)
        waitq_wait(&registry->changed);
    list_remove(&entry->link);
    journal_free(&entry->journal);
    meter_destroy(entry->meter);
    json_decref(entry->absences);
    json_decref(entry->place.locations);
    free(entry);
    registry_share_cache(registry);
    waitq_wake(&registry->changed);
}

void entry_event(struct entry *entry, const char *kind, bool alert, const char *text)
{
    log_line("%s: %s", entry->place.name, text);
    journal_add(&entry->journal, kind, text, "");
    if (alert)
        alerts_send(entry->registry->alerts, kind, entry->place.name, text);
}

/* The state directory's own token is nobody in particular, so only the event's field has it. */
static json_t *signed_text(const char *token, const char *text)
{
    return token[0] && strcmp(token, STATE_TOKEN) != 0 ? json_format("%s, by %s", text, token)
                                                       : json_text(text);
}

void entry_note(struct entry *entry, const char *token, const char *text)
{
    json_t *line = signed_text(token, text);
    log_line("%s: %s", entry->place.name, json_string_value(line));
    journal_add(&entry->journal, "admin", json_string_value(line), token);
    json_decref(line);
}

void registry_announce(struct registry *registry, const char *text)
{
    log_line("%s", text);
    alerts_send(registry->alerts, "gateway", "", text);
    LIST_EACH (struct entry, entry, &registry->entries, link)
        journal_add(&entry->journal, "gateway", text, "");
}

int entry_save(struct entry *entry, struct error *err)
{
    const struct place_store *store = &entry->registry->store;
    turnstile_enter(&entry->saving);
    int status = store->save(store->context, &entry->place, err);
    turnstile_leave(&entry->saving);
    return status;
}

void entry_save_features(struct entry *entry)
{
    struct pool_status status;
    struct error err;
    pool_status(entry->pool, &status);
    /* A pool that has stopped cannot tell what reached its labels. The next open does. */
    if (status.stopped || status.features == entry->place.features)
        return;
    entry->place.features = status.features;
    if (entry_save(entry, &err) != 0)
        log_error(&err);
}

static void host_random(void *context, void *bytes, size_t length)
{
    (void)context;
    random_bytes(bytes, length);
}

static uint64_t host_unix_seconds(void *context)
{
    (void)context;
    return (uint64_t)time(NULL);
}

static int host_confirm(void *context, const uint8_t pool_id[UUID_BYTES], uint64_t generation)
{
    struct entry *entry = context;
    memcpy(entry->place.id, pool_id, UUID_BYTES);
    entry->place.generation = generation;
    entry->refusal.code = 0;
    return entry_save(entry, &entry->refusal);
}

static void host_event(void *context, enum pool_event event, const char *text)
{
    static const struct {
        const char *kind;
        bool alert;
    } kinds[] = {
        [EVENT_MEMBER_OUT] = {"member-out", true},    [EVENT_MEMBER_BACK] = {"member-back", false},
        [EVENT_MEMBER_SLOW] = {"member-slow", true},  [EVENT_MEMBER_ERRORS] = {"member-errors", true},
        [EVENT_DATA_LOST] = {"data-lost", true},      [EVENT_LOW_SPACE] = {"low-space", true},
        [EVENT_JOB_STARTED] = {"job-started", false}, [EVENT_JOB_DONE] = {"job-done", true},
        [EVENT_JOB_FAILED] = {"job-failed", true},    [EVENT_STOPPED] = {"stopped", true},
    };
    struct entry *entry = context;
    REQUIRE(event < COUNT_OF(kinds));
    if (event != EVENT_STOPPED || entry->serving) /* a failure to open is the keeper's to report, once */
        entry_event(entry, kinds[event].kind, kinds[event].alert, text);
    if (event != EVENT_STOPPED)
        return;
    entry->stopped = true;
    if (entry->serving)
        error_format(&entry->reason, ESHUTDOWN, "%s", text);
    waitq_wake(&entry->wake_keeper);
}

static void host_compute(void *context, size_t pages, void (*run)(void *), void *argument)
{
    const struct registry *registry = ((struct entry *)context)->registry;
    if (pages < COMPUTE_PAGES_MIN)
        run(argument);
    else
        workers_compute(registry->computers, registry->loop->sched, run, argument);
}

struct pool_host entry_host(struct entry *entry)
{
    struct registry *registry = entry->registry;
    return (struct pool_host){.sched = registry->loop->sched,
                              .context = entry,
                              .cache_bytes = cache_share(registry),
                              .random = host_random,
                              .unix_seconds = host_unix_seconds,
                              .confirm = host_confirm,
                              .event = host_event,
                              .compute = host_compute};
}

void registry_start_pool(struct registry *registry, const struct pool_place *place, const struct fence *fence)
{
    struct entry *entry = entry_create(registry, place->name);
    json_decref(entry->place.locations);
    entry->place = *place;
    entry->place.locations = json_copy(place->locations);
    entry->fenced = fence != NULL;
    if (fence)
        entry->fence = *fence;
    entry->hidden = false;
    error_format(&entry->reason, EAGAIN, "it is being opened");
    error_next(&entry->reason, "wait a moment");
    keeper_start(entry);
}

void registry_show_problem(struct registry *registry, const char *name, const struct error *problem)
{
    struct entry *entry = entry_create(registry, name);
    entry->hidden = false;
    entry->tried = true;
    entry->reason = *problem;
    entry_event(entry, "unavailable", true, problem->message);
}

int registry_stop_pool(struct registry *registry, const char *name, enum pool_closing how, struct error *err)
{
    struct entry *entry;
    while ((entry = entry_find(registry, name)) && entry->changing) {
        if (how == POOL_ABANDON && entry->serving)
            pool_stop(entry->pool);
        waitq_wait(&registry->changed);
    }
    if (!entry)
        return 0;
    entry->changing = true;
    if (how == POOL_ABANDON && entry->serving)
        pool_stop(entry->pool);
    keeper_stop(entry);
    int status = entry_close(entry, how, err);
    entry_destroy(entry);
    return status;
}

static void close_next_pool(void *argument)
{
    struct registry *registry = argument;
    LIST_EACH (struct entry, entry, &registry->entries, link) {
        if (entry->changing)
            continue;
        struct error err;
        char name[NAME_BYTES];
        text_copy(name, sizeof name, entry->place.name);
        if (registry_stop_pool(registry, name, POOL_CLOSE, &err) != 0)
            log_line("%s: not closed cleanly, so its log will be replayed: %s", name, err.message);
        return;
    }
}

static struct entry *first_kept(struct registry *registry)
{
    LIST_EACH (struct entry, entry, &registry->entries, link)
        if (entry->keeper.pending || entry->changing)
            return entry;
    return NULL;
}

void registry_close(struct registry *registry)
{
    struct group closing;
    group_init(&closing, registry->loop->sched);
    for (struct entry *entry; (entry = first_kept(registry));) {
        if (entry->changing)
            waitq_wait(&registry->changed);
        else
            keeper_stop(entry);
    }
    if (registry->cluster)
        cluster_recall_writes(registry->cluster);
    /* First, so that initiators lose their connection and keep trying, and never hear that a LUN is gone. */
    if (registry->gateway)
        gateway_stop(registry->gateway);
    registry->gateway = NULL;
    registry->iscsi = NULL;
    LIST_EACH (struct entry, entry, &registry->entries, link)
        group_spawn(&closing, close_next_pool, registry);
    group_wait(&closing);
    json_decref(registry->surroundings);
}

bool registry_wait_tried(struct registry *registry, uint64_t deadline)
{
    for (;;) {
        bool tried = true;
        LIST_EACH (struct entry, entry, &registry->entries, link)
            tried &= entry->tried || entry->hidden;
        if (tried || !waitq_wait_until(&registry->changed, deadline))
            return tried;
    }
}

bool registry_awaits_pool(const struct registry *registry)
{
    LIST_EACH (struct entry, entry, &registry->entries, link)
        if (!entry->changing && (!entry->pool || entry->stopped))
            return true;
    return false;
}

static json_t *names(void *context)
{
    json_t *list = json_array();
    LIST_EACH (struct entry, entry, &((struct registry *)context)->entries, link)
        if (!entry->hidden)
            json_array_append_new(list, json_text(entry->place.name));
    return list;
}

static struct hosted_pool *hold_pool(void *context, const char *name)
{
    struct entry *entry = entry_find(context, name);
    if (!entry || entry->hidden)
        return NULL;
    struct hold *hold = must_alloc(sizeof *hold);
    hold->entry = entry;
    hold->hosted = (struct hosted_pool){.pool = entry_served_pool(entry),
                                        .reason = entry->reason,
                                        .locations = entry->place.locations,
                                        .absences = entry->absences,
                                        .encrypted = entry_is_encrypted(entry),
                                        .key_file = entry->place.key_files[0],
                                        .meter = entry->meter,
                                        .catalogue = &entry->catalogue,
                                        .replicator = entry_served_pool(entry) ? entry->replicator : NULL,
                                        .token = ""};
    text_copy(hold->hosted.name, NAME_BYTES, name);
    memcpy(hold->hosted.id, entry->place.id, UUID_BYTES);
    entry->holds++;
    entry->pool_holds += hold->hosted.pool != NULL;
    return &hold->hosted;
}

static void drop_pool(struct hosted_pool *hosted)
{
    struct entry *entry = entry_of(hosted);
    entry->holds--;
    entry->pool_holds -= hosted->pool != NULL;
    waitq_wake(&entry->registry->changed);
    free(CONTAINER_OF(hosted, struct hold, hosted));
}

static json_t *events(struct hosted_pool *hosted)
{
    return json_copy(entry_of(hosted)->journal.events);
}

static void note(struct hosted_pool *hosted, const char *text)
{
    entry_note(entry_of(hosted), hosted->token, text);
}

static void note_all(void *context, const char *token, const char *text)
{
    json_t *line = signed_text(token, text);
    log_line("%s", json_string_value(line));
    LIST_EACH (struct entry, entry, &((struct registry *)context)->entries, link)
        journal_add(&entry->journal, "admin", json_string_value(line), token);
    json_decref(line);
}

static void act_as(void *context, const char *token)
{
    text_copy(((struct registry *)context)->actor, NAME_BYTES, token);
}

static int check_state(void *context, struct error *err)
{
    return state_check(((struct registry *)context)->state, err);
}

const struct pool_operations registry_pools = {
    .names = names,
    .hold = hold_pool,
    .drop = drop_pool,
    .create = registry_create,
    .import = registry_import,
    .rename = registry_rename,
    .remove = registry_remove,
    .upgrade = registry_upgrade,
    .scan = registry_scan,
    .disks = registry_disks,
    .events = events,
    .note = note,
    .note_all = note_all,
    .act_as = act_as,
    .check_state = check_state,
};
