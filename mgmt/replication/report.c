/* What replications show in listings, status and metrics. */
#include "mgmt/replication/state.h"

#include "mgmt/problems.h"
#include "reo/base/units.h"

#include <stdio.h>
#include <time.h>

#define LAG_GRACE_SECONDS 10

/* The age of what a disaster would leave. Before the first copy, of the replication itself. */
static uint64_t lag_of(const struct replication *replication)
{
    uint64_t now = (uint64_t)time(NULL);
    return now - min_u64(now, replication->delivered ? replication->delivered_at : replication->created_at);
}

/* Just before a snapshot arrives, the lag is one period and the time that it took to send. */
bool lag_is_too_long(uint64_t lag_seconds, uint64_t every_seconds)
{
    return lag_seconds > every_seconds + max_u64(every_seconds, LAG_GRACE_SECONDS);
}

static const char *state_of(const struct replication *replication)
{
    if (replication->replicator->read_only)
        return "paused";
    if (replication->failures)
        return replication_has_failed(replication) ? "failed" : "retrying";
    bool owes = replication->delivered < max_u64(replication->taken, replication->wanted);
    return owes || !replication->delivered ? "sending" : "idle";
}

const char *replication_title(const struct replication *replication, char text[2 * NAME_BYTES])
{
    const char *first = volume_info(replicated_volume(replication, 0))->name;
    if (replication->count == 1)
        snprintf(text, 2 * NAME_BYTES, "%s", first);
    else
        snprintf(text, 2 * NAME_BYTES, "%s and %zu more", first, replication->count - 1);
    return text;
}

json_t *replication_json(const struct replication *replication, size_t index, const char *pool)
{
    const struct replicated_volume *volume = &replication->volumes[index];
    const struct volume_info *info = volume_info(replicated_volume(replication, index));
    json_t *object = json_pack("{so so}", "volume", json_format("%s/%s", pool, info->name), "to",
                               json_format("%s:%s", replication->remote, replication->far_pool));
    set_text(object, "pool", pool);
    set_text(object, "name", info->name);
    set_text(object, "remote", replication->remote);
    set_text(object, "replica", volume->far_name);
    set_number(object, "group", replication->id);
    set_text(object, "state", state_of(replication));
    set_number(object, "lag_seconds", lag_of(replication));
    set_number(object, "last_sent_bytes", volume->last_sent_bytes);
    set_number(object, "every_seconds", replication->terms.every_seconds);
    set_text(object, "keep", replication->terms.keep);
    set_number(object, "bandwidth", replication->terms.bytes_per_second);
    set_number(object, "delivered", replication->delivered);
    set_number(object, "wanted", replication->wanted);
    set_number(object, "size_bytes", info->size_bytes);
    set_number(object, "offset", volume->offset);
    set_number(object, "sent_bytes", volume->sent_bytes);
    set_number(object, "resumed_offset", volume->resumed_offset);
    set_text(object, "error", replication->failures ? replication->failure.message : NULL);
    set_text(object, "next", replication->failures ? replication->failure.next : NULL);
    return object;
}

json_t *replicator_json(const struct replicator *replicator, const char *pool)
{
    json_t *list = json_array();
    if (!replicator)
        return list;
    LIST_EACH (struct replication, replication, &replicator->replications, link)
        for (size_t i = 0; i < replication->count; i++)
            json_array_append_new(list, replication_json(replication, i, pool));
    return list;
}

/* To the nearest second, minute or hour below. */
static const char *rough_duration(uint64_t seconds, char text[UNIT_TEXT_BYTES])
{
    uint64_t unit = seconds < 120 ? 1 : seconds < 7200 ? 60 : 3600;
    return duration_format(seconds / unit * unit, text);
}

static void add_problems_of(const struct replication *replication, const char *pool, json_t *problems)
{
    char title[2 * NAME_BYTES], lag[UNIT_TEXT_BYTES], every[UNIT_TEXT_BYTES];
    const char *first = volume_info(replicated_volume(replication, 0))->name;
    const struct error *failure = &replication->failure;
    replication_title(replication, title);
    rough_duration(lag_of(replication), lag);
    if (replication_has_failed(replication))
        problem_add(problems, PROBLEM_REPLICATION_FAILED, first,
                    json_format("The replication of %s/%s fails, and is %s behind: %s.", pool, title, lag,
                                failure->message),
                    json_format("%s%sreoctl replication run %s/%s --wait", failure->next,
                                failure->next[0] ? "; then here: " : "", pool, first));
    if (!lag_is_too_long(lag_of(replication), replication->terms.every_seconds))
        return;
    duration_format(replication->terms.every_seconds, every);
    problem_add(
        problems, PROBLEM_REPLICATION_LAG, first,
        replication->delivered
            ? json_format("The copy of %s/%s at %s is %s old, and is due every %s.", pool, title,
                          replication->remote, lag, every)
            : json_format("%s/%s has no copy at %s yet, after %s.", pool, title, replication->remote, lag),
        json_format("see reoctl replication list; if the link cannot keep up, reoctl replication set "
                    "%s/%s with another --bandwidth or --every",
                    pool, first));
}

void replicator_add_problems(const struct replicator *replicator, const char *pool, json_t *problems)
{
    if (!replicator || replicator->read_only)
        return;
    if (replicator->damage.code)
        problem_add(problems, PROBLEM_REPLICATION_FAILED, "",
                    json_format("%s: %s.", pool, replicator->damage.message),
                    json_text(replicator->damage.next));
    LIST_EACH (struct replication, replication, &replicator->replications, link)
        if (replication->count) /* or else it is just being deleted */
            add_problems_of(replication, pool, problems);
}
