/*
 * Periodic snapshots. A policy such as 60s:10,1h:24 has tiers. Each tier cuts time into periods, and keeps
 * the first snapshot of each of its last so many periods that have one.
 */
#include "reo/volume/catalogue.h"

#include "reo/base/units.h"

#define TIERS_MAX 8
#define TIER_COUNT_MAX 10000

struct tier {
    uint64_t seconds, count;
};

static int parse_tier(char *text, struct tier *tier, struct error *err)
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

static int parse(const char *policy, struct tier tiers[TIERS_MAX], size_t *count, struct error *err)
{
    char copy[SETTING_VALUE_BYTES], *rest = copy;
    text_copy(copy, sizeof copy, policy);
    int status = 0;
    for (*count = 0; rest && *policy && !status; ++*count) {
        if (*count == TIERS_MAX || strlen(policy) >= sizeof copy)
            status = error_set(err, EINVAL, "it may have at most %d parts and %zu characters", TIERS_MAX,
                               sizeof copy - 1);
        else
            status = parse_tier(strsep(&rest, ","), &tiers[*count], err);
    }
    if (status)
        error_context(err, "snapshot-keep");
    return status;
}

int retention_check(const char *policy, struct error *err)
{
    struct tier tiers[TIERS_MAX];
    size_t count;
    return parse(policy, tiers, &count, err);
}

struct periodic {
    struct volume *snapshot;
    bool kept;
};

/* What a volume's policy asks for now. It is valid until the next wait. */
struct verdict {
    bool due;
    ARRAY(struct periodic) all; /* oldest first */
    ARRAY(struct volume *) expired;
};

static uint64_t period_of(const struct verdict *verdict, size_t index, struct tier tier)
{
    return verdict->all.at[index].snapshot->info.created / tier.seconds;
}

static void mark_kept(struct verdict *verdict, struct tier tier)
{
    for (size_t i = verdict->all.count; i-- > 0 && tier.count;) {
        if (i == 0 || period_of(verdict, i - 1, tier) != period_of(verdict, i, tier)) {
            verdict->all.at[i].kept = true;
            tier.count--;
        }
    }
}

/* Returns whether there is anything to do. */
static bool judge(struct pool *pool, uint64_t id, struct verdict *verdict)
{
    const struct catalogue *catalogue = pool->catalogue;
    const struct volume *volume = volume_by_id(pool, id);
    struct tier tiers[TIERS_MAX];
    size_t count;
    verdict->due = false;
    verdict->all.count = verdict->expired.count = 0;
    if (!volume || !volume->info.snapshot_keep[0] || catalogue->retention_paused || pool->quiet ||
        parse(volume->info.snapshot_keep, tiers, &count, NULL))
        return false;
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        struct volume *other = catalogue->volumes.at[i];
        if (other->info.parent_id == id && other->info.periodic)
            *ARRAY_ADD(&verdict->all) = (struct periodic){.snapshot = other};
    }
    uint64_t now = store_unix_seconds(&pool->store);
    for (size_t i = 0; i < count; i++) {
        /* The newest may be from the future, if the clock has been set back. */
        verdict->due |= !verdict->all.count ||
                        now / tiers[i].seconds != period_of(verdict, verdict->all.count - 1, tiers[i]);
        mark_kept(verdict, tiers[i]);
    }
    for (size_t i = 0; i < verdict->all.count && verdict->expired.count < DELETIONS_AT_ONCE_MAX; i++) {
        if (!verdict->all.at[i].kept && !verdict->all.at[i].snapshot->holds)
            *ARRAY_ADD(&verdict->expired) = verdict->all.at[i].snapshot;
    }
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
    free(verdict.expired.at);
}

void retention_pause(struct pool *pool, bool paused)
{
    pool->catalogue->retention_paused = paused;
}
