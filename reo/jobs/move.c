/* The job that moves volumes to their classes. Its progress is in the volumes themselves. */
#include "reo/jobs/scheduler.h"

#define STEP_CHUNKS_MIN 16
#define STEP_CHUNKS_MAX 256

static bool move_due(struct pool *pool)
{
    const struct catalogue *catalogue = pool->catalogue;
    bool due = pool->sort_from;
    for (size_t i = 0; i < catalogue->volumes.count && !due && format_has_classes(pool->store.format); i++)
        due = catalogue->volumes.at[i]->move_from;
    return due;
}

/* An estimate: a volume's data is taken to be spread evenly. */
static uint64_t move_remaining(struct pool *pool, const struct job *job)
{
    (void)job;
    uint64_t bytes = 0;
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++) {
        const struct volume *volume = pool->catalogue->volumes.at[i];
        const struct volume_info *info = &volume->info;
        uint64_t passed =
            volume->move_from ? min_u64((volume->move_from - 1) * CHUNK_BYTES, info->size_bytes) : 0;
        if (volume->move_from || (pool->sort_from && info->id >= pool->sort_from && !is_snapshot(volume)))
            bytes += (uint64_t)((double)info->used_bytes * (double)(info->size_bytes - passed) /
                                (double)info->size_bytes);
    }
    return bytes;
}

static void begin_next_volume(struct pool *pool)
{
    struct volume *volume = any_volume_after(pool, pool->sort_from - 1);
    while (volume && is_snapshot(volume))
        volume = any_volume_after(pool, volume->info.id);
    struct txn *txn = txn_begin(&pool->store);
    pool->sort_from = volume ? volume->info.id + 1 : 0;
    pool_put(txn, pool);
    if (volume) {
        volume->move_from = 1;
        volume_put(txn, volume);
    }
    txn_commit(txn);
}

static struct volume *next_volume(const struct pool *pool)
{
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++) {
        struct volume *volume = pool->catalogue->volumes.at[i];
        if (volume->move_from && !volume->move_status)
            return volume;
    }
    return NULL;
}

/* Once every volume has had its turn: why some are left. They are then tried again. */
static int conclude_round(struct pool *pool, struct step *step)
{
    int status = JOB_COMPLETE;
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++) {
        struct volume *volume = pool->catalogue->volumes.at[i];
        if (volume->move_from && status != EAGAIN)
            status = volume->move_status;
        volume->move_status = 0;
    }
    if (status == ENOSPC && (line_to_purge(pool) || pool->jobs->active[JOB_CLEAN].status.id)) {
        step->why = "room is being freed for it";
        return JOB_WAITS;
    }
    if (status == ENOSPC)
        step->why = "a volume's class has no room for the rest of it; make room, or give it another class";
    return status;
}

static int move_step(struct pool *pool, struct job *job, struct step *step)
{
    (void)job;
    if (!pool_usable(pool))
        return EAGAIN;
    struct volume *volume = next_volume(pool);
    if (!volume && !pool->sort_from)
        return conclude_round(pool, step);
    if (!volume) {
        begin_next_volume(pool);
        return 0;
    }
    uint64_t id = volume->info.id, pages = 0;
    size_t chunks = min_u64(max_u64(step->budget / CHUNK_BYTES, STEP_CHUNKS_MIN), STEP_CHUNKS_MAX);
    size_t band = volume_class(volume)->layout->band_chunks;
    int status = volume_move_step(pool, id, band <= chunks ? chunks / band * band : chunks, &pages);
    step->moved = pages * PAGE_BYTES;
    if (status != ENOSPC && status != EAGAIN && status != EIO)
        return status;
    if ((volume = volume_by_id(pool, id)))
        volume->move_status = status; /* it does not hold up the others */
    return 0;
}

const struct job_type move_job = {"move", move_due, move_remaining, move_step, NULL, false};
