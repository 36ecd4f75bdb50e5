/* Policies of retention, and the periodic snapshots that snapshot-keep takes and deletes by them. */
#include "reo/retention.h"

#include "reo/base/units.h"
#include "reo/volume/catalogue.h"

#define TIER_COUNT_MAX 10000

static int parse_tier(char *text, struct retention_tier *tier, struct error *err)
{
    char *count = strchr(text, ':'), *end = NULL;
    if (count) {
        *count++ = 0;
        tier->count = strtoull(count, &end, 10);
    }
    if (!count || end == count || end[strspn(end, " ")] || tier->count == 0 || tier->count > TIER_COUNT_MAX)
        return error_set(err, EINVAL,
                         "each part must be PERIOD:COUNT with a count from 1 to %d, as in 60s:10,1h:24",
                         TIER_COUNT_MAX);
    int status = duration_parse(text, &tier->seconds, err);
    return !status && tier->seconds == 0 ? error_set(err, EINVAL, "a period must be at least 1s") : status;
}

int retention_parse(const char *text, struct retention_policy *policy, struct error *err)
{
    char copy[SETTING_VALUE_BYTES], *rest = copy;
    text_copy(copy, sizeof copy, text);
    int status = 0;
    for (policy->count = 0; rest && *text && !status; policy->count++) {
        if (policy->count == RETENTION_TIERS_MAX || strlen(text) >= sizeof copy)
            return error_set(err, EINVAL, "it may have at most %d parts and %zu characters",
                             RETENTION_TIERS_MAX, sizeof copy - 1);
        status = parse_tier(strsep(&rest, ","), &policy->tiers[policy->count], err);
    }
    return status;
}

void retention_choose(const struct retention_policy *policy, const uint64_t *times, size_t count, bool *kept)
{
    for (size_t i = 0; i < count; i++)
        kept[i] = false;
    for (const struct retention_tier *tier = policy->tiers; tier < policy->tiers + policy->count; tier++) {
        uint64_t left = tier->count;
        for (size_t i = count; i-- > 0 && left;) {
            bool first_of_period = i == 0 || times[i - 1] / tier->seconds != times[i] / tier->seconds;
            kept[i] |= first_of_period;
            left -= first_of_period;
        }
    }
}

/* What a volume's policy asks for now. It is valid until the next wait. */
struct verdict {
    bool due;
    ARRAY(struct volume *) all; /* the periodic ones, oldest first */
    ARRAY(uint64_t) times;      /* one for each */
    ARRAY(struct volume *) expired;
};

static bool is_needed(const struct volume *snapshot)
{
    return snapshot->holds || has_holds(snapshot) ||
           store_now(&snapshot->pool->store) < snapshot->sending_until;
}

static bool has_room_for_snapshot(struct volume *volume)
{
    struct error err;
    bool refused = reservation_check_whole(volume, volume->info.size_bytes, "a periodic snapshot", &err);
    if (refused && !volume->reservation.snapshot_skipped)
        store_event(&volume->pool->store, EVENT_LOW_SPACE, "%s", err.message);
    volume->reservation.snapshot_skipped = refused;
    return !refused;
}

/* Returns whether there is anything to do. */
static bool judge(struct pool *pool, uint64_t id, struct verdict *verdict)
{
    const struct catalogue *catalogue = pool->catalogue;
    struct volume *volume = volume_by_id(pool, id);
    struct retention_policy policy;
    verdict->due = false;
    verdict->all.count = verdict->times.count = verdict->expired.count = 0;
    if (!volume || !volume->info.snapshot_keep[0] || catalogue->retention_paused || pool->quiet ||
        retention_parse(volume->info.snapshot_keep, &policy, NULL))
        return false;
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        struct volume *other = catalogue->volumes.at[i];
        if (other->info.parent_id == id && other->info.periodic) {
            *ARRAY_ADD(&verdict->all) = other;
            *ARRAY_ADD(&verdict->times) = other->info.created;
        }
    }
    size_t count = verdict->all.count;
    uint64_t now = store_unix_seconds(&pool->store);
    for (size_t i = 0; i < policy.count; i++) {
        /* The newest may be from the future, if the clock has been set back. */
        uint64_t seconds = policy.tiers[i].seconds;
        verdict->due |= !count || now / seconds != verdict->times.at[count - 1] / seconds;
    }
    verdict->due = verdict->due && has_room_for_snapshot(volume);
    bool *kept = must_alloc(count + 1);
    retention_choose(&policy, verdict->times.at, count, kept);
    for (size_t i = 0; i < count && verdict->expired.count < DELETIONS_AT_ONCE_MAX; i++) {
        if (!kept[i] && !is_needed(verdict->all.at[i]))
            *ARRAY_ADD(&verdict->expired) = verdict->all.at[i];
    }
    free(kept);
    return verdict->due || verdict->expired.count;
}

/* It holds no volume while it waits, so that it never makes a deletion fail. */
static void apply_policy(struct pool *pool, uint64_t id, struct verdict *verdict)
{
    if (!judge(pool, id, verdict) || catalogue_begin(pool, NULL, 0, NULL))
        return;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct txn *txn = txn_begin(&pool->store);
    if (judge(pool, id, verdict) && verdict->due) {
        char name[NAME_BYTES];
        struct volume *volume = volume_by_id(pool, id);
        snapshot_name(volume, "auto", name);
        snapshot_add(txn, volume, name, true);
        store_reached(&pool->store, "periodic snapshot");
        judge(pool, id, verdict);
    }
    for (size_t i = 0; i < verdict->expired.count; i++) {
        store_reached(&pool->store, "periodic snapshot expired");
        volume_remove(txn, verdict->expired.at[i]);
    }
    txn_commit(txn);
    lock_release(&pool->gate);
    catalogue_end(pool, 0, NULL);
}

void retention_tick(struct pool *pool)
{
    struct verdict verdict = {0};
    uint64_t id = 0;
    for (const struct volume *volume; (volume = volume_after(pool, id));) {
        id = volume->info.id;
        if (!volume->info.snapshot_keep[0])
            continue;
        apply_policy(pool, id, &verdict);
        fiber_yield(pool->store.sched); /* each verdict goes through the whole catalogue */
    }
    free(verdict.all.at);
    free(verdict.times.at);
    free(verdict.expired.at);
}

void retention_pause(struct pool *pool, bool paused)
{
    pool->catalogue->retention_paused = paused;
}
