/*
 * Routes of the side that receives a replication, apart from the streams themselves. A receive token may use
 * all but the last, so their replies tell nothing that the sender does not know or need.
 */
#include "mgmt/handlers.h"
#include "mgmt/replication/snapshots.h"
#include "mgmt/senders.h"
#include "reo/base/array.h"
#include "reo/retention.h"

#define ID_TEXT_BYTES (2 * UUID_BYTES + 1)
#define PRUNED_AT_ONCE_MAX 256

static int add_name_and_id(struct api_call *call, struct hosted_pool *hosted, void *pools)
{
    (void)call;
    char id[ID_TEXT_BYTES];
    json_array_append_new(
        pools, json_pack("{ss ss}", "name", hosted->name, "id", hex_format(hosted->id, UUID_BYTES, id)));
    return 0;
}

static const json_t *find_by(const json_t *pools, const char *key, const json_t *wanted)
{
    for (size_t i = 0; i < json_array_size(pools); i++)
        if (field_is(json_array_get(pools, i), key, field_text(wanted, key)))
            return json_array_get(pools, i);
    return NULL;
}

int greet_sender(struct api_call *call)
{
    json_t *known =
        call->host->cluster ? cluster_json(call->host) : json_pack("{sbs[]}", "quorum", true, "pools");
    json_t *pools = json_object_get(known, "pools");
    int status = call->host->cluster ? 0 : call_each_pool(call, add_name_and_id, pools);
    if (!field_flag(known, "quorum")) /* the sender then tries its next URL */
        status = error_set(call->err, EAGAIN, "this gateway has no lease in etcd");
    const json_t *pool = find_by(pools, "id", call->arguments);
    pool = pool ? pool : find_by(pools, "name", call->arguments);
    call->reply = json_object();
    set_text(call->reply, "pool", field_text_or_null(pool, "name"));
    set_text(call->reply, "pool_id", field_text_or_null(pool, "id"));
    json_decref(known);
    return status;
}

/* One that was renamed is followed only while it is the caller's, so a new name sets a promoted one aside. */
static int find_replica(struct api_call *call, uint64_t *volume_id)
{
    uint8_t uuid[UUID_BYTES];
    const struct volume *volume = NULL;
    if (hex_parse(field_text(call->arguments, "uuid"), uuid, sizeof uuid))
        for (uint64_t id = 0; (volume = volume_after(call->pool, id)); id = volume_info(volume)->id)
            if (!volume_info(volume)->parent_id && memcmp(volume_info(volume)->uuid, uuid, sizeof uuid) == 0)
                break;
    *volume_id = volume ? volume_info(volume)->id : 0;
    int status = volume ? call_check_sender(call, *volume_id) : ENOENT;
    if (status != ENOENT && status != API_FORBIDDEN)
        return status;
    *call->err = (struct error){0};
    if ((status = name_check("volume", field_text(call->path, "name"), call->err)))
        return status;
    volume = volume_find(call->pool, field_text(call->path, "name"));
    *volume_id = volume ? volume_info(volume)->id : 0;
    return volume ? call_check_sender(call, *volume_id) : 0;
}

static const char *last_in_common(struct pool *pool, uint64_t volume_id, const json_t *identities)
{
    json_t *own = json_object();
    const struct volume *snapshot;
    for (uint64_t id = 0; (snapshot = child_after(pool, volume_id, id)); id = volume_info(snapshot)->id) {
        char identity[ID_TEXT_BYTES];
        set_flag(own, hex_format(volume_info(snapshot)->identity, UUID_BYTES, identity), true);
    }
    size_t count = json_array_size(identities);
    while (count && !field_flag(own, item_text(identities, count - 1)))
        count--;
    json_decref(own);
    return count ? item_text(identities, count - 1) : NULL;
}

int choose_base(struct api_call *call)
{
    uint64_t id;
    char uuid[ID_TEXT_BYTES];
    const json_t *identities = json_object_get(call->arguments, "identities");
    int status = find_replica(call, &id);
    if (status || (!id && (status = call_check_first_copy(call, field_text(call->path, "name"), identities))))
        return status;
    const struct volume_info *info = id ? volume_info(volume_by_id(call->pool, id)) : NULL;
    call->reply = json_object();
    set_text(call->reply, "name", info ? info->name : field_text(call->path, "name"));
    set_text(call->reply, "uuid", info ? hex_format(info->uuid, UUID_BYTES, uuid) : NULL);
    set_text(call->reply, "base", info ? last_in_common(call->pool, id, identities) : NULL);
    return 0;
}

/* A snapshot that the caller's replication has brought. Retention looks at no others. */
struct brought_snapshot {
    uint64_t id, time;
    char name[NAME_BYTES];
    bool needed; /* as its volume's base, or by someone who holds it or has exported it */
};

struct pruning {
    ARRAY(struct brought_snapshot) arrivals;
    json_t *counts; /* by name: how many of the volumes have that instant */
    size_t volumes;
};

static bool is_exported(struct api_call *call, struct volume *snapshot, bool nbd)
{
    json_t *export = call->host->exports->find(call->host->context, snapshot, nbd, NULL);
    bool found = export != NULL;
    json_decref(export);
    return found;
}

static bool is_in_use(struct api_call *call, struct volume *snapshot)
{
    size_t own_holds = snapshot_has_hold(snapshot, HOLD_OF_RECEIVER);
    return snapshot_hold_tag(snapshot, own_holds) || is_exported(call, snapshot, false) ||
           is_exported(call, snapshot, true);
}

static int gather_arrivals(struct api_call *call, uint64_t volume_id, struct pruning *pruning)
{
    struct sender sender;
    int status = call_check_sender(call, volume_id);
    if (status || (status = sender_read(call->pool, volume_id, &sender, call->err)))
        return status;
    struct volume *snapshot, *newest = NULL;
    size_t first = pruning->arrivals.count;
    for (uint64_t id = 0; (snapshot = child_after(call->pool, volume_id, id));) {
        const struct volume_info *info = volume_info(snapshot);
        id = info->id;
        if (id < sender.first_id || !snapshot_was_received(snapshot) || !is_replication_snapshot(snapshot))
            continue;
        struct brought_snapshot *arrival = ARRAY_ADD(&pruning->arrivals);
        *arrival = (struct brought_snapshot){id, info->created, .needed = is_in_use(call, snapshot)};
        text_copy(arrival->name, sizeof arrival->name, info->name);
        set_number(pruning->counts, info->name, field_number(pruning->counts, info->name) + 1);
        newest = snapshot;
    }
    if (pruning->arrivals.count == first)
        return 0;
    struct brought_snapshot *base = &pruning->arrivals.at[pruning->arrivals.count - 1];
    base->needed = true;
    pruning->volumes++;
    status = snapshot_hold(newest, HOLD_OF_RECEIVER, call->err);
    return status ? status : snapshots_release(call->pool, volume_id, HOLD_OF_RECEIVER, base->id, call->err);
}

static int by_age(const void *first, const void *second)
{
    const struct brought_snapshot *a = first, *b = second;
    if (a->time != b->time)
        return a->time < b->time ? -1 : 1;
    return a->id < b->id ? -1 : a->id > b->id;
}

/* The names of the instants that stay. An instant stays on all volumes or on none. */
static json_t *choose_instants(struct pruning *pruning, const struct retention_policy *policy)
{
    size_t count = pruning->arrivals.count;
    const struct brought_snapshot *arrivals = pruning->arrivals.at;
    uint64_t *times = must_alloc(count * sizeof *times);
    bool *chosen = must_alloc(count * sizeof *chosen), has_common = false;
    json_t *kept = json_object();
    if (count)
        qsort(pruning->arrivals.at, count, sizeof *arrivals, by_age);
    for (size_t i = 0; i < count; i++)
        times[i] = arrivals[i].time;
    retention_choose(policy, times, count, chosen);
    for (size_t i = count; i--;) {
        bool newest_common =
            !has_common && (size_t)field_number(pruning->counts, arrivals[i].name) == pruning->volumes;
        has_common |= newest_common;
        if (chosen[i] || arrivals[i].needed || newest_common)
            set_flag(kept, arrivals[i].name, true);
    }
    free(times);
    free(chosen);
    return kept;
}

/* One that is being read, or beyond this call's share, goes another time. */
static size_t delete_others(struct pool *pool, const struct pruning *pruning, const json_t *kept)
{
    size_t deleted = 0;
    for (size_t i = 0; i < pruning->arrivals.count && deleted < PRUNED_AT_ONCE_MAX; i++) {
        struct volume *snapshot = volume_by_id(pool, pruning->arrivals.at[i].id);
        if (snapshot && !field_flag(kept, pruning->arrivals.at[i].name))
            deleted += volume_delete(snapshot, false, NULL) == 0;
    }
    return deleted;
}

int prune_replicas(struct api_call *call)
{
    const json_t *names = json_object_get(call->arguments, "volumes");
    struct retention_policy policy;
    struct pruning pruning = {.counts = json_object()};
    int status = argument_keep(call, &policy);
    if (json_array_size(names) > GROUP_VOLUMES_MAX)
        status = error_set(call->err, EINVAL, "name at most %d volumes", GROUP_VOLUMES_MAX);
    for (size_t i = 0; !status && i < json_array_size(names); i++) {
        status = name_check("volume", item_text(names, i), call->err);
        const struct volume *volume = status ? NULL : volume_find(call->pool, item_text(names, i));
        if (volume)
            status = gather_arrivals(call, volume_info(volume)->id, &pruning);
    }
    if (!status) {
        json_t *kept = choose_instants(&pruning, &policy);
        call->reply = json_pack("{sI}", "deleted", (json_int_t)delete_others(call->pool, &pruning, kept));
        json_decref(kept);
    }
    json_decref(pruning.counts);
    free(pruning.arrivals.at);
    return status;
}

/* A writable volume stops sending, since what it holds is about to be replaced. */
static int accept_for(struct api_call *call, const struct volume *volume, const char *token)
{
    const struct volume_info *info = volume_info(volume);
    struct sender sender = {.first_id = info->id}, before;
    for (const struct volume *snapshot; (snapshot = child_after(call->pool, info->id, sender.first_id));)
        sender.first_id = volume_info(snapshot)->id;
    sender.first_id++;
    text_copy(sender.token, sizeof sender.token, token);
    int status = sender_read(call->pool, info->id, &before, call->err);
    if (before.token[0]) /* only the token changes */
        sender.first_id = before.first_id;
    if (!status && !info->replica_of)
        status = call_end_replication(call, info->id);
    if (!status && !(status = sender_write(call->pool, info->id, &sender, call->err)))
        call_note(call, "%s accepts streams of the token %s", info->name, token);
    return status;
}

int accept_sender(struct api_call *call)
{
    const char *token = field_text(call->arguments, "token");
    struct volume *volumes[GROUP_VOLUMES_MAX];
    size_t count = 0;
    int status = call_check_receiver(call, token);
    status = status ? status : argument_group(call, volumes, &count);
    for (size_t i = 0; !status && i < count; i++)
        status = accept_for(call, volumes[i], token);
    return status;
}
