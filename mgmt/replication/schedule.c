/* A replication's fiber: when to take snapshots, when to try again, and what to clear away. */
#include "mgmt/replication/state.h"

#include "mgmt/common/errors.h"

#include <stdio.h>
#include <time.h>

#define TICK (250 * MILLISECOND) /* the schedule goes by the date, which may be set at any time */
#define RETRY_FIRST (100 * MILLISECOND)
#define RETRY_MAX (30 * SECOND)
/* Each attempt fills the far pool for a moment, which its other volumes feel. */
#define RETRY_WHEN_FULL (600 * SECOND)
#define PASSING_FAILURES_MAX 7 /* the pauses between them outlast a failover */

static bool may_pass(int code)
{
    return code == EHOSTUNREACH || code == EAGAIN || code == ETIMEDOUT || code == ESHUTDOWN ||
           code == API_TOO_MANY;
}

bool replication_has_failed(const struct replication *replication)
{
    return replication->failures > (may_pass(replication->failure.code) ? PASSING_FAILURES_MAX : 0);
}

static bool is_due(const struct replication *replication)
{
    uint64_t now = (uint64_t)time(NULL);
    bool owed = replication->delivered < max_u64(replication->taken, replication->wanted);
    bool clock_went_back = now < replication->taken_at;
    return owed || clock_went_back || now - replication->taken_at >= replication->terms.every_seconds;
}

static bool has_snapshots_to_deliver(const struct replication *replication)
{
    for (size_t i = 0; i < replication->count; i++)
        if (!snapshot_named(replicated_volume(replication, i), replication->snapshot))
            return false;
    return replication->delivered < replication->taken;
}

/* Writing the volume again mends none of its snapshots, so `replication run` must be able to pass one by. */
static bool gives_up_snapshots(const struct replication *replication)
{
    return replication->failure.code == EIO && replication->wanted > replication->taken;
}

static int take_snapshots(struct replication *replication, struct error *err)
{
    struct volume *volumes[GROUP_VOLUMES_MAX];
    const char *names[GROUP_VOLUMES_MAX];
    replication->taken++;
    replication->taken_at = (uint64_t)time(NULL);
    replication_snapshot_name(replication->taken_at, replication->snapshot);
    int status = replication_save(replication, err);
    for (size_t i = 0; i < replication->count; i++) {
        replication->volumes[i].sent_bytes = replication->volumes[i].offset = 0;
        volumes[i] = replicated_volume(replication, i);
        names[i] = replication->snapshot;
    }
    return status ? status : snapshot_create(volumes, names, replication->count, err);
}

static int hold_snapshots(const struct replication *replication, struct error *err)
{
    int status = 0;
    for (size_t i = 0; !status && i < replication->count; i++) {
        struct volume *snapshot = snapshot_named(replicated_volume(replication, i), replication->snapshot);
        status = snapshot ? snapshot_hold(snapshot, HOLD_OF_SENDER, err)
                          : error_set(err, EAGAIN, "its snapshot was deleted");
    }
    return status;
}

/* What cannot go now, because it is exported or someone else holds it, gets its turn after each delivery. */
static void clear_away(const struct replication *replication, size_t index)
{
    struct pool *pool = replication->replicator->pool;
    const struct volume *volume = replicated_volume(replication, index);
    struct volume *snapshot = snapshot_named(volume, replication->snapshot);
    if (!snapshot)
        return;
    uint64_t volume_id = volume_info(volume)->id, base_id = volume_info(snapshot)->id;
    if (!volume_info(volume)->replica_of) /* the way back from a promotion has a newer base now */
        (void)snapshots_release(pool, volume_id, HOLD_OF_RECEIVER, 0, NULL);
    (void)snapshots_release(pool, volume_id, HOLD_OF_SENDER, base_id, NULL);
    for (uint64_t id = 0; !replication->stopping && (snapshot = child_after(pool, volume_id, id));) {
        id = volume_info(snapshot)->id;
        if (id != base_id && is_replication_snapshot(snapshot) && !snapshot_was_received(snapshot))
            (void)volume_delete(snapshot, false, NULL);
    }
}

static int attempt(struct replication *replication, struct error *err)
{
    bool goes_on = has_snapshots_to_deliver(replication) && !gives_up_snapshots(replication);
    int status = goes_on ? 0 : take_snapshots(replication, err);
    if (status || (status = hold_snapshots(replication, err)) ||
        (status = replication_deliver(replication, err)))
        return status;
    for (size_t i = 0; i < replication->count; i++)
        clear_away(replication, i);
    for (size_t i = 0; i < replication->count; i++)
        replication->volumes[i].last_sent_bytes = replication->volumes[i].sent_bytes;
    replication->delivered = replication->taken;
    replication->delivered_at = replication->taken_at;
    return replication_save(replication, err);
}

static void tell(const struct replication *replication, const char *kind, const char *news, const char *cause)
{
    const struct replicator_host *host = &replication->replicator->host;
    char title[2 * NAME_BYTES], text[1024];
    snprintf(text, sizeof text, "the replication of %s to %s %s%s", replication_title(replication, title),
             replication->remote, news, cause);
    host->event(host->context, kind, text);
}

static void note_failure(struct replication *replication, const struct error *err)
{
    uint64_t pause = min_u64(RETRY_FIRST << min_u64(replication->failures, 16), RETRY_MAX);
    replication->failure = *err;
    replication->failures++;
    replication->retry_at =
        sched_now(replication->replicator->host.sched) + (err->code == ENOSPC ? RETRY_WHEN_FULL : pause);
    if (replication->reported || !replication_has_failed(replication))
        return;
    replication->reported = true;
    tell(replication, "replication-failed", "fails: ", err->message);
}

static void note_success(struct replication *replication)
{
    if (replication->reported)
        tell(replication, "replication-back", "works again", "");
    replication->reported = false;
    replication->failures = 0;
    replication->failure.code = 0;
}

void replication_run(void *argument)
{
    struct replication *replication = argument;
    struct sched *sched = replication->replicator->host.sched;
    while (!replication->stopping) {
        uint64_t now = sched_now(sched);
        if (now < replication->retry_at || !is_due(replication)) {
            waitq_wait_until(&replication->wake,
                             now < replication->retry_at ? replication->retry_at : now + TICK);
            continue;
        }
        struct error err = {0};
        replication->attempt_began = now;
        int status = err.code = attempt(replication, &err);
        if (!status)
            note_success(replication);
        else if (status != ERESTART && !replication->stopping)
            note_failure(replication, &err);
    }
}
