/* Snapshots, clones and rollback. None of them touches a map, so they take the same time at any size. */
#include "reo/volume/catalogue.h"

#include <stdio.h>
#include <time.h>

#define SNAPSHOTS_AT_ONCE_MAX 256

uint32_t line_freeze(struct txn *txn, struct volume *volume)
{
    struct line *line = volume->line;
    line->epoch++;
    if (!line->indexed_from && format_remaps(volume->pool->store.format))
        line->indexed_from = line->epoch;
    line_put(txn, line);
    reservation_reset(volume);
    if (volume->info.reserved)
        volume_put_use(txn, volume);
    return line->epoch - 1;
}

struct volume *snapshot_add(struct txn *txn, struct volume *volume, const char *name, bool periodic)
{
    struct volume *snapshot = volume_add(txn, volume->pool, &volume->info, name);
    snapshot->info.parent_id = volume->info.id;
    snapshot->info.periodic = periodic;
    snapshot->info.origin[0] = 0;
    volume->info.snapshot_count++;
    snapshot->epoch = line_freeze(txn, volume);
    volume_set_line(snapshot, volume->line);
    volume_put(txn, snapshot);
    return snapshot;
}

static int name_is_taken(const struct volume *volume, const char *name, struct error *err)
{
    return error_set(err, EEXIST, "snapshot %s@%s already exists", volume->info.name, name);
}

int snapshot_name_free(const struct volume *volume, const char *name, struct error *err)
{
    int status = name_check("snapshot", name, err);
    return !status && snapshot_find(volume, name) ? name_is_taken(volume, name, err) : status;
}

static int check_snapshot(struct volume *const *volumes, const char *const *names, size_t index,
                          struct error *err)
{
    const struct volume *volume = volumes[index];
    int status = snapshot_name_free(volume, names[index], err);
    if (status)
        return status;
    if (volume->pool != volumes[0]->pool)
        return error_set(err, EINVAL, "one snapshot can cover volumes of only one pool");
    if (is_snapshot(volume))
        return error_set(err, EINVAL, "%s is itself a snapshot", volume->info.name);
    for (size_t i = 0; i < index; i++) {
        if (volumes[i] == volume && strcmp(names[i], names[index]) == 0)
            return name_is_taken(volume, names[index], err);
    }
    return 0;
}

static int check_reservations(struct volume *const *volumes, size_t count, struct error *err)
{
    ARRAY(struct volume_claim) claims = {0};
    for (size_t i = 0; i < count; i++) {
        size_t first = 0;
        while (volumes[first] != volumes[i])
            first++;
        if (volumes[i]->info.reserved && first == i)
            *ARRAY_ADD(&claims) = claim_of(volumes[i], volumes[i]->info.size_bytes);
    }
    int status = claims_check(claims.at, claims.count, "the snapshot", err);
    free(claims.at);
    return status;
}

int snapshot_create(struct volume *const *volumes, const char *const *names, size_t count, struct error *err)
{
    if (count == 0 || count > SNAPSHOTS_AT_ONCE_MAX)
        return error_set(err, EINVAL, "one snapshot can cover 1 to %d volumes", SNAPSHOTS_AT_ONCE_MAX);
    struct pool *pool = volumes[0]->pool;
    int status = catalogue_begin(pool, volumes, count, err);
    if (status)
        return status;
    for (size_t i = 0; i < count && !status; i++)
        status = check_snapshot(volumes, names, i, err);
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    status = status ? status : check_reservations(volumes, count, err);
    struct txn *txn = txn_begin(&pool->store);
    for (size_t i = 0; i < count && !status; i++)
        snapshot_add(txn, volumes[i], names[i], false);
    txn_commit_quietly(txn);
    lock_release(&pool->gate);
    return catalogue_end(pool, status, err);
}

void snapshot_name(const struct volume *volume, const char *prefix, char name[NAME_BYTES])
{
    time_t now = (time_t)store_unix_seconds(&volume->pool->store);
    struct tm parts = {0};
    char stamp[32];
    gmtime_r(&now, &parts);
    strftime(stamp, sizeof stamp, "%Y%m%d-%H%M%S", &parts);
    snprintf(name, NAME_BYTES, "%s-%s", prefix, stamp);
    for (unsigned number = 2; snapshot_find(volume, name); number++)
        snprintf(name, NAME_BYTES, "%s-%s-%u", prefix, stamp, number);
}

struct volume *clone_add(struct txn *txn, const struct volume *snapshot, const char *name)
{
    struct pool *pool = snapshot->pool;
    struct volume *clone = volume_add(txn, pool, &snapshot->info, name);
    snprintf(clone->info.origin, sizeof clone->info.origin, "%s@%s",
             volume_by_id(pool, snapshot->info.parent_id)->info.name, snapshot->info.name);
    clone->info.parent_id = 0;
    clone->info.periodic = false;
    const struct volume *origin = volume_by_id(pool, snapshot->info.parent_id);
    clone->class_id = origin->class_id;
    clone->move_from = origin->move_from; /* the origin may be deleted before it has moved what they share */
    volume_set_line(clone, line_add(txn, pool, snapshot->line, snapshot->epoch));
    volume_put(txn, clone);
    return clone;
}

int snapshot_clone(struct volume *snapshot, const char *name, struct error *err)
{
    struct pool *pool = snapshot->pool;
    int status = catalogue_begin_at_snapshot(snapshot, err);
    if (status)
        return status;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    status = volume_name_free(pool, name, err);
    if (!status) {
        struct txn *txn = txn_begin(&pool->store);
        clone_add(txn, snapshot, name);
        txn_commit_quietly(txn);
    }
    lock_release(&pool->gate);
    return catalogue_end(pool, status, err);
}

static void roll_back(struct volume *volume, const struct volume *snapshot, char saved[NAME_BYTES])
{
    snapshot_name(volume, "before-rollback", saved);
    struct txn *txn = txn_begin(&volume->pool->store);
    snapshot_add(txn, volume, saved, false);
    volume_set_line(volume, line_add(txn, volume->pool, snapshot->line, snapshot->epoch));
    volume->info.size_bytes = snapshot->info.size_bytes;
    volume->info.used_bytes = snapshot->info.used_bytes;
    volume->info.replica_of = volume->info.replica_of ? snapshot->info.id : 0;
    volume_put(txn, volume);
    txn_commit_quietly(txn);
}

int snapshot_rollback(struct volume *snapshot, char saved[NAME_BYTES], struct error *err)
{
    struct pool *pool = snapshot->pool;
    int status = catalogue_begin_at_snapshot(snapshot, err);
    if (status)
        return status;
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    struct volume *volume = volume_by_id(pool, snapshot->info.parent_id);
    if (!(status = reservation_check_whole(volume, snapshot->info.size_bytes, "the rollback", err)))
        roll_back(volume, snapshot, saved);
    lock_release(&pool->gate);
    return catalogue_end(pool, status, err);
}
