/* Routes about the replications that a pool sends. */
#include "mgmt/handlers.h"
#include "mgmt/replication/state.h"
#include "reo/base/units.h"
#include "reo/retention.h"

#include <time.h>

#define EVERY_SECONDS_MAX (UINT64_C(366) * 24 * 3600)
#define BANDWIDTH_MIN (16 * KIB)

static int add_replications(struct api_call *call, struct hosted_pool *hosted, void *list)
{
    (void)call;
    json_t *own = replicator_json(hosted->replicator, hosted->name);
    json_array_extend(list, own);
    json_decref(own);
    return 0;
}

int list_replications(struct api_call *call)
{
    call->reply = json_object();
    json_t *list = set_array(call->reply, "replications"), *answers = call_ask_peers(call);
    for (size_t i = 0; i < json_array_size(answers); i++)
        json_array_extend(
            list, json_object_get(json_object_get(json_array_get(answers, i), "body"), "replications"));
    json_decref(answers);
    return call_each_pool(call, add_replications, list);
}

int argument_keep(struct api_call *call, struct retention_policy *policy)
{
    int status = retention_parse(field_text(call->arguments, "keep"), policy, call->err);
    if (status)
        error_context(call->err, "keep");
    return status;
}

/* Changes those that the request names. */
static int read_terms(struct api_call *call, struct replication_terms *terms)
{
    const char *every = field_text_or_null(call->arguments, "every"),
               *keep = field_text_or_null(call->arguments, "keep");
    struct retention_policy policy;
    int status = every ? duration_parse(every, &terms->every_seconds, call->err) : 0;
    if (status || (status = argument_size(call, "bandwidth", &terms->bytes_per_second)) ||
        (status = argument_keep(call, &policy)))
        return status;
    if (!terms->every_seconds || terms->every_seconds > EVERY_SECONDS_MAX)
        return error_set(call->err, EINVAL, "every must be from 1s to 366d");
    if (terms->bytes_per_second && terms->bytes_per_second < BANDWIDTH_MIN)
        return error_set(call->err, EINVAL, "the bandwidth must be at least 16K a second, or 0 for no limit");
    if (keep)
        text_copy(terms->keep, sizeof terms->keep, keep);
    return 0;
}

static int read_destination(struct api_call *call, struct replication *replication)
{
    const char *to = field_text(call->arguments, "to"), *colon = strchr(to, ':');
    if (!colon || colon - to >= NAME_BYTES)
        return error_set(call->err, EINVAL, "\"%.130s\" is not of the form REMOTE:POOL", to);
    text_copy(replication->remote, colon - to + 1, to);
    text_copy(replication->far_pool, sizeof replication->far_pool, colon + 1);
    int status = name_check("remote", replication->remote, call->err);
    return status ? status : name_check("pool", colon + 1, call->err);
}

int argument_group(struct api_call *call, struct volume **volumes, size_t *count)
{
    const json_t *names = json_object_get(call->arguments, "volumes");
    *count = json_array_size(names);
    if (!*count || *count > GROUP_VOLUMES_MAX)
        return error_set(call->err, EINVAL, "name from 1 to %d volumes", GROUP_VOLUMES_MAX);
    for (size_t i = 0; i < *count; i++) {
        int status = name_check("volume", item_text(names, i), call->err);
        if (status || (status = call_find_volume(call, item_text(names, i), &volumes[i])))
            return status;
        for (size_t j = 0; j < i; j++)
            if (volumes[j] == volumes[i])
                return error_set(call->err, EINVAL, "%s is named twice", item_text(names, i));
    }
    return 0;
}

static int read_volumes(struct api_call *call, struct replication *replication)
{
    struct volume *volumes[GROUP_VOLUMES_MAX];
    const char *as = field_text_or_null(call->arguments, "as");
    size_t count;
    int status = argument_group(call, volumes, &count);
    if (status || (as && (status = name_check("volume", as, call->err))))
        return status;
    if (as && count > 1)
        return error_set(call->err, EINVAL, "--as names the replica of one volume, and there are %zu", count);
    for (; replication->count < count; replication->count++) {
        const struct volume_info *info = volume_info(volumes[replication->count]);
        replication->volumes[replication->count].id = info->id;
        text_copy(replication->volumes[replication->count].far_name, NAME_BYTES, as ? as : info->name);
    }
    return 0;
}

static bool is_same(const struct replication *a, const struct replication *b)
{
    bool same = a->count == b->count && strcmp(a->remote, b->remote) == 0 &&
                strcmp(a->far_pool, b->far_pool) == 0 && a->terms.every_seconds == b->terms.every_seconds &&
                a->terms.bytes_per_second == b->terms.bytes_per_second &&
                strcmp(a->terms.keep, b->terms.keep) == 0;
    for (size_t i = 0; same && i < a->count; i++)
        same = a->volumes[i].id == b->volumes[i].id &&
               strcmp(a->volumes[i].far_name, b->volumes[i].far_name) == 0;
    return same;
}

int call_check_unreplicated(struct api_call *call, uint64_t volume_id)
{
    const struct replication *replication = replication_of(call->hosted->replicator, volume_id, NULL);
    if (!replication)
        return 0;
    const char *pool = call->hosted->name, *name = volume_info(volume_by_id(call->pool, volume_id))->name;
    error_format(call->err, EBUSY, "%s/%s is replicated to %s:%s", pool, name, replication->remote,
                 replication->far_pool);
    error_next(call->err,
               "end that first, which leaves the replica as it is: reoctl replication delete %s/%s", pool,
               name);
    return EBUSY;
}

static int check_volumes_are_free(struct api_call *call, const struct replication *replication)
{
    for (size_t i = 0; i < replication->count; i++)
        if (call_check_unreplicated(call, replication->volumes[i].id))
            return EEXIST;
    return 0;
}

/* The catalogue stays free while the remote is asked, and only the volumes are held. */
static int try_and_add(struct api_call *call, struct replication *replication)
{
    int status = check_volumes_are_free(call, replication);
    if (status)
        return status;
    for (size_t i = 0; i < replication->count; i++)
        volume_hold(replicated_volume(replication, i));
    turnstile_leave(call->hosted->catalogue);
    status = replication_try(replication, call->err);
    turnstile_enter(call->hosted->catalogue);
    for (size_t i = 0; i < replication->count; i++)
        volume_drop(replicated_volume(replication, i));
    replication->created_at = (uint64_t)time(NULL);
    status = status ? status : check_volumes_are_free(call, replication);
    return status ? status : replication_add(replication, call->err);
}

static void reply_group(struct api_call *call, const struct replication *replication, bool created)
{
    call->reply = json_object();
    json_t *list = set_array(call->reply, "replications");
    for (size_t i = 0; i < replication->count; i++)
        json_array_append_new(list, replication_json(replication, i, call->hosted->name));
    call_created(call, created);
}

int create_replication(struct api_call *call)
{
    struct replicator *replicator = call->hosted->replicator;
    if (replicator->read_only)
        return error_set(call->err, EROFS, "%s is imported read-only", call->hosted->name);
    struct replication *replication = replication_new(replicator);
    int status = read_destination(call, replication);
    status = status ? status : read_terms(call, &replication->terms);
    status = status ? status : read_volumes(call, replication);
    const struct replication *present = replication_of(replicator, replication->volumes[0].id, NULL);
    bool repeated = !status && present && is_same(present, replication);
    if (repeated)
        reply_group(call, present, false);
    if (repeated || status || (status = try_and_add(call, replication))) {
        free(replication);
        return status;
    }
    char title[2 * NAME_BYTES];
    call_note(call, "replication of %s to %s:%s created", replication_title(replication, title),
              replication->remote, replication->far_pool);
    reply_group(call, replication, true);
    return 0;
}

static int find_replication(struct api_call *call, struct replication **replication, size_t *index)
{
    if ((*replication = replication_of(call->hosted->replicator, volume_info(call->volume)->id, index)))
        return 0;
    error_format(call->err, ENOENT, "%s/%s is not replicated", call->hosted->name,
                 field_text(call->path, "volume"));
    error_next(call->err, "see reoctl replication list");
    return ENOENT;
}

int show_replication(struct api_call *call)
{
    struct replication *replication;
    size_t index;
    int status = find_replication(call, &replication, &index);
    if (!status)
        call->reply = replication_json(replication, index, call->hosted->name);
    return status;
}

int set_replication(struct api_call *call)
{
    struct replication *replication;
    int status = find_replication(call, &replication, NULL);
    if (status)
        return status;
    if (!json_object_size(call->arguments))
        return error_set(call->err, EINVAL, "give --every, --keep or --bandwidth");
    struct replication_terms terms = replication->terms;
    if ((status = read_terms(call, &terms)) ||
        (status = replication_set_terms(replication, &terms, call->err)))
        return status;
    call_note(call, "replication of %s changed", field_text(call->path, "volume"));
    return show_replication(call);
}

int run_replication(struct api_call *call)
{
    struct replication *replication;
    int status = find_replication(call, &replication, NULL);
    status = status ? status : replication_hurry(replication, call->err);
    return status ? status : show_replication(call);
}

int call_end_replication(struct api_call *call, uint64_t volume_id)
{
    size_t index;
    struct replication *replication = replication_of(call->hosted->replicator, volume_id, &index);
    int status = replication ? replication_remove_volume(replication, index, call->err) : 0;
    if (replication && !status)
        call_note(call, "replication of %s deleted", volume_info(volume_by_id(call->pool, volume_id))->name);
    return status;
}

int delete_replication(struct api_call *call)
{
    struct replication *replication;
    int status = find_replication(call, &replication, NULL);
    return status ? status : call_end_replication(call, volume_info(call->volume)->id);
}
