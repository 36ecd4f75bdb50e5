/* The settings of volumes. */
#include "reo/retention.h"
#include "reo/volume/catalogue.h"

#define LABEL_PREFIX "label."

/* What a volume's settings are to become. */
struct wishes {
    struct volume_info info;
    tag_array labels;
    const char *class_name; /* NULL if it is not set */
    uint8_t class_id;
};

static int change_policy(struct volume_info *info, const char *text, struct error *err)
{
    bool off = strcmp(text, "off") == 0 || strcmp(text, "none") == 0;
    text_copy(info->snapshot_keep, sizeof info->snapshot_keep, off ? "" : text);
    int status = off ? 0 : retention_parse(text, &(struct retention_policy){0}, err);
    if (status)
        error_context(err, "snapshot-keep");
    return status;
}

static int parse_either(const struct setting *setting, const char *yes, const char *no, bool *value,
                        struct error *err)
{
    *value = strcmp(setting->value, yes) == 0;
    if (*value || strcmp(setting->value, no) == 0)
        return 0;
    return error_set(err, EINVAL, "%s: \"%.64s\" is not one of %s, %s", setting->key, setting->value, yes,
                     no);
}

static int change_setting(struct wishes *next, const struct setting *setting, struct error *err)
{
    if (strcmp(setting->key, "class") == 0) {
        next->class_name = setting->value;
        return 0;
    }
    if (strcmp(setting->key, "sync") == 0)
        return parse_either(setting, "always", "standard", &next->info.sync_always, err);
    if (strcmp(setting->key, "reserve") == 0)
        return parse_either(setting, "on", "off", &next->info.reserved, err);
    if (strcmp(setting->key, "snapshot-keep") == 0)
        return change_policy(&next->info, setting->value, err);
    if (strncmp(setting->key, LABEL_PREFIX, strlen(LABEL_PREFIX)) == 0)
        return label_change(&next->labels, setting->key + strlen(LABEL_PREFIX), setting->value, err);
    int status;
    if (limit_change(&next->labels, setting, &status, err))
        return status;
    return error_set(err, EINVAL,
                     "there is no volume setting \"%.64s\"; there are class, reserve, sync, snapshot-keep, "
                     "iops-max, bandwidth-max and label.KEY",
                     setting->key);
}

/* A draft that kept the old class would keep there what it shares with the volume. */
static void change_class(struct txn *txn, struct volume *volume, uint8_t id)
{
    const struct catalogue *catalogue = volume->pool->catalogue;
    volume_class_change(volume, id);
    for (size_t i = 0; i < catalogue->volumes.count; i++) {
        if (catalogue->volumes.at[i]->draft_of != volume->info.id)
            continue;
        volume_class_change(catalogue->volumes.at[i], id);
        volume_put(txn, catalogue->volumes.at[i]);
    }
}

static int check_wishes(const struct volume *volume, struct wishes *next, struct error *err)
{
    int status = labels_check_count(&next->labels, err);
    if (!status && next->class_name &&
        !(status = volume_class_choose(volume->pool, next->class_name, &next->class_id, err)))
        status = volume_class_check_room(volume, next->class_id, err);
    if (status || !next->info.reserved)
        return status;
    return reservation_check_possible(volume->pool, next->class_id, !volume->info.reserved, err);
}

static int check_reservation(struct volume *volume, const struct wishes *next, struct error *err)
{
    bool moves = next->class_id != volume->class_id;
    if (!next->info.reserved || (volume->info.reserved && !moves))
        return 0;
    struct volume_claim claim = claim_of(volume, volume->info.size_bytes);
    claim.class = &volume->pool->classes[next->class_id];
    claim.pages -= moves || !is_tracked(volume) ? 0 : min_u64(claim.pages, volume->reservation.own_pages);
    return claims_check(&claim, 1, moves ? "the change of class" : "reserve=on", err);
}

static void grant(struct volume *volume, struct wishes *next)
{
    struct txn *txn = txn_begin(&volume->pool->store);
    bool was_tracked = is_tracked(volume);
    volume->info.sync_always = next->info.sync_always;
    text_copy(volume->info.snapshot_keep, sizeof volume->info.snapshot_keep, next->info.snapshot_keep);
    volume->reservation.prepared &= volume->info.reserved == next->info.reserved;
    volume->info.reserved = next->info.reserved;
    if (was_tracked != is_tracked(volume) || next->class_id != volume->class_id) {
        reservation_reset(volume);
        reservation_recount(volume);
    }
    if (next->class_name)
        change_class(txn, volume, next->class_id);
    tags_replace(txn, volume, next->labels);
    next->labels = (tag_array){0};
    volume_put(txn, volume);
    txn_commit(txn);
}

/* With the gate, no write that went by the old class or reservation is left. */
static int apply_wishes(struct volume *volume, struct wishes *next, struct error *err)
{
    bool needs_gate = next->class_name || next->info.reserved != volume->info.reserved;
    if (needs_gate)
        lock_take(&volume->pool->gate, LOCK_EXCLUSIVE);
    int status = check_reservation(volume, next, err);
    if (!status)
        grant(volume, next);
    if (needs_gate)
        lock_release(&volume->pool->gate);
    return status;
}

/* What it has already need not be reserved again. Finding that takes time, so the catalogue is not locked. */
static int prepare_reservation(struct volume *volume, const struct setting *settings, size_t count,
                               struct error *err)
{
    bool wanted = false;
    for (size_t i = 0; i < count; i++)
        wanted |= strcmp(settings[i].key, "reserve") == 0 && strcmp(settings[i].value, "on") == 0;
    if (!wanted || volume->info.reserved || reservation_check_possible(volume->pool, 0, true, NULL))
        return 0;
    return reservation_prepare(volume, err);
}

int volume_set(struct volume *volume, const struct setting *settings, size_t count, struct error *err)
{
    struct pool *pool = volume->pool;
    int status = check_not_snapshot(volume, err);
    if (status || (status = prepare_reservation(volume, settings, count, err)) ||
        (status = catalogue_begin(pool, &volume, 1, err)))
        return status;
    struct wishes next = {.info = volume->info, .labels = tags_copy(volume), .class_id = volume->class_id};
    for (size_t i = 0; i < count && !status; i++)
        status = change_setting(&next, &settings[i], err);
    if (!status && !(status = check_wishes(volume, &next, err)))
        status = apply_wishes(volume, &next, err);
    volume->reservation.prepared &= volume->reservation.stale; /* an unfinished count serves the next try */
    free(next.labels.at);
    return catalogue_end(pool, status, err);
}
