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
    uint64_t id, created;
    bool kept;
};

typedef ARRAY(struct periodic) periodic_array;

static void list_periodic(const struct volume *volume, periodic_array *list)
{
    const struct catalogue *catalogue = volume->pool->catalogue;
    list->count = 0;
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        const struct volume_info *info = &catalogue->volumes.at[i]->info;
        if (info->parent_id == volume->info.id && info->periodic)
            *ARRAY_ADD(list) = (struct periodic){.id = info->id, .created = info->created};
    }
}

static void mark_kept(periodic_array *list, struct tier tier)
{
    for (size_t i = list->count; i-- > 0 && tier.count;) {
        if (i == 0 || list->at[i - 1].created / tier.seconds != list->at[i].created / tier.seconds) {
            list->at[i].kept = true;
            tier.count--;
        }
    }
}

static void apply_policy(struct pool *pool, struct volume *volume, periodic_array *list)
{
    struct tier tiers[TIERS_MAX];
    size_t count;
    if (parse(volume->info.snapshot_keep, tiers, &count, NULL))
        return;
    list_periodic(volume, list);
    uint64_t now = store_unix_seconds(&pool->store);
    bool due = list->count == 0;
    for (size_t i = 0; i < count && !due; i++)
        due = now / tiers[i].seconds > list->at[list->count - 1].created / tiers[i].seconds;
    if (due) {
        char name[NAME_BYTES];
        const char *names[] = {name};
        snapshot_name(volume, "auto", name);
        if (snapshots_take(&volume, names, 1, true, NULL))
            return;
        list_periodic(volume, list);
    }
    for (size_t i = 0; i < count; i++)
        mark_kept(list, tiers[i]);
    for (size_t i = 0; i < list->count; i++) {
        struct volume *snapshot = volume_by_id(pool, list->at[i].id);
        if (snapshot && !list->at[i].kept && !snapshot->holds)
            volume_delete(snapshot, false, NULL);
    }
}

void retention_tick(struct pool *pool)
{
    periodic_array list = {0};
    uint64_t id = 0;
    for (struct volume *volume; (volume = volume_after(pool, id));) {
        id = volume->info.id;
        if (volume->info.snapshot_keep[0])
            apply_policy(pool, volume, &list);
    }
    free(list.at);
}
