/* Deleting volumes and snapshots. The catalogue lock is held throughout, so no hold is added meanwhile. */
#include "reo/volume/catalogue.h"

struct deletion {
    struct volume *volume;
    uint64_t first_id, last_id; /* of its snapshots that go */
    bool with_volume;
    size_t deleted; /* snapshots */
};

static struct volume *doomed_after(const struct deletion *deletion, uint64_t id)
{
    const struct volume *volume = deletion->volume;
    struct volume *other = volume_after(volume->pool, max_u64(id, max_u64(deletion->first_id, 1) - 1));
    while (other && other->info.id <= deletion->last_id && other->info.parent_id != volume->info.id)
        other = volume_after(volume->pool, other->info.id);
    return other && other->info.id <= deletion->last_id ? other : NULL;
}

static int check_unused(const struct volume *volume, struct error *err)
{
    if (!volume->holds)
        return 0;
    error_format(err, EBUSY, "%s %s is exported or in use", is_snapshot(volume) ? "snapshot" : "volume",
                 volume->info.name);
    error_next(err, "unexport it first");
    return EBUSY;
}

static int check_deletion(const struct deletion *deletion, size_t *snapshots, struct error *err)
{
    int status = deletion->with_volume ? check_unused(deletion->volume, err) : 0;
    *snapshots = 0;
    for (const struct volume *snapshot = doomed_after(deletion, 0); snapshot && !status;
         snapshot = doomed_after(deletion, snapshot->info.id)) {
        if (!(status = holds_check_none(snapshot, err)))
            status = check_unused(snapshot, err);
        ++*snapshots;
    }
    return status;
}

/* Removes the oldest snapshots, and with the last of them the volume. Returns whether that was all. */
static bool remove_some(struct txn *txn, struct deletion *deletion)
{
    struct volume *snapshot = doomed_after(deletion, 0);
    for (unsigned left = DELETIONS_AT_ONCE_MAX; snapshot && left; left--) {
        uint64_t id = snapshot->info.id;
        volume_remove(txn, snapshot);
        deletion->deleted++;
        snapshot = doomed_after(deletion, id);
    }
    if (!snapshot && deletion->with_volume)
        volume_remove(txn, deletion->volume);
    return !snapshot;
}

static int delete_in_steps(struct pool *pool, struct deletion *deletion, struct error *err)
{
    for (;;) {
        lock_take(&pool->gate, LOCK_EXCLUSIVE);
        int status = check_deletion(deletion, &(size_t){0}, err);
        struct txn *txn = txn_begin(&pool->store);
        bool done = !status && remove_some(txn, deletion);
        txn_commit(txn);
        lock_release(&pool->gate);
        if (status || done)
            return status;
        fiber_yield(pool->store.sched);
        if ((status = catalogue_wait_for_room(pool, err)))
            return status;
    }
}

int volume_delete(struct volume *volume, bool recursive, struct error *err)
{
    struct pool *pool = volume->pool;
    int status = catalogue_begin(pool, &volume, 1, err);
    if (status)
        return status;
    uint64_t id = volume->info.id;
    struct deletion deletion = {volume, id, UINT64_MAX, .with_volume = true};
    if (is_snapshot(volume)) {
        deletion =
            (struct deletion){volume_by_id(pool, volume->info.parent_id), id, id, .with_volume = false};
    } else if (volume->info.snapshot_count && !recursive && !(status = check_unused(volume, err))) {
        error_format(err, EBUSY, "volume %s has snapshots, such as %s", volume->info.name,
                     doomed_after(&deletion, 0)->info.name);
        error_next(err, "delete them first, or use --recursive");
        status = EBUSY;
    }
    return catalogue_end(pool, status ? status : delete_in_steps(pool, &deletion, err), err);
}

int snapshots_delete(struct volume *volume, uint64_t first_id, uint64_t last_id, bool dry_run,
                     size_t *deleted, struct error *err)
{
    struct pool *pool = volume->pool;
    struct deletion deletion = {volume, first_id, last_id, .with_volume = false};
    *deleted = 0;
    if (is_snapshot(volume))
        return error_set(err, EINVAL, "%s is a snapshot, not a volume", volume->info.name);
    if (first_id > last_id) {
        error_format(err, EINVAL, "the first snapshot of the range is newer than the last");
        error_next(err, "name the older one first");
        return EINVAL;
    }
    if (dry_run)
        return check_deletion(&deletion, deleted, err);
    int status = catalogue_begin(pool, &volume, 1, err);
    if (status)
        return status;
    status = delete_in_steps(pool, &deletion, err);
    *deleted = deletion.deleted;
    return catalogue_end(pool, status, err);
}
