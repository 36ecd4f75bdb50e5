/* What surrounds every request: checks, locks, counters, and waiting for the log. */
#include "reo/volume/catalogue.h"

int access_begin(struct volume_access *access, struct volume *volume, uint64_t offset, uint64_t length,
                 bool writes)
{
    struct pool *pool = volume->pool;
    if ((offset | length) % SECTOR_BYTES)
        return EINVAL;
    if (offset > volume->info.size_bytes || length > volume->info.size_bytes - offset)
        return ERANGE;
    if (writes && (is_snapshot(volume) || volume->info.replica_of))
        return EROFS;
    if (writes && !pool->store.stopped && !pool->store.read_only && !class_available(volume_class(volume)))
        return EAGAIN;
    if (writes && !pool->store.stopped && members_refusing_writes(pool->store.members))
        return EDQUOT;
    int status = pool_enter(pool, writes, NULL);
    if (status)
        return status;
    volume_hold(volume);
    pool->last_io = sched_now(pool->store.sched);
    *access = (struct volume_access){volume, pool->last_io, request_deadline(&pool->store)};
    return 0;
}

int access_end(struct volume_access *access, int status)
{
    struct pool *pool = access->volume->pool;
    volume_drop(access->volume);
    pool_leave(pool);
    return pool->store.stopped ? ESHUTDOWN : status_for_host(status);
}

int access_end_write(struct volume_access *access, int status, bool fua)
{
    struct pool *pool = access->volume->pool;
    struct store *store = &pool->store;
    uint64_t ticket = log_push(store->log);
    if (!status)
        status = log_wait_as_writer(store->log, ticket, fua || access->volume->info.sync_always,
                                    request_deadline(store));
    pool->writes++;
    pool->write_time += sched_now(store->sched) - access->started;
    return access_end(access, status);
}

int range_lock(struct volume *volume, uint64_t offset, uint64_t length, enum lock_mode mode, bool beyond_end)
{
    struct pool *pool = volume->pool;
    lock_take(&pool->gate, LOCK_SHARED);
    /* It may have shrunk, or become a replica, while we waited. */
    bool refuses = mode == LOCK_EXCLUSIVE && volume->info.replica_of;
    if (refuses || (!beyond_end && offset + length > volume->info.size_bytes)) {
        lock_release(&pool->gate);
        return refuses ? EROFS : ERANGE;
    }
    for (uint64_t chunk = offset / CHUNK_BYTES; chunk < divide_up(offset + length, CHUNK_BYTES); chunk++)
        key_lock(&pool->catalogue->chunks, chunk_lock(volume->line, chunk), mode);
    return 0;
}

void range_unlock(struct volume *volume, uint64_t offset, uint64_t length)
{
    struct pool *pool = volume->pool;
    for (uint64_t chunk = offset / CHUNK_BYTES; chunk < divide_up(offset + length, CHUNK_BYTES); chunk++)
        key_unlock(&pool->catalogue->chunks, chunk_lock(volume->line, chunk));
    lock_release(&pool->gate);
}

size_t chunks_lock(struct pool *pool, uint64_t *keys, size_t count)
{
    size_t kept = 0;
    if (count > 1)
        qsort(keys, count, sizeof *keys, compare_leading_u64);
    for (size_t i = 0; i < count; i++) {
        if (kept == 0 || keys[i] != keys[kept - 1])
            key_lock(&pool->catalogue->chunks, keys[kept++] = keys[i], LOCK_EXCLUSIVE);
    }
    return kept;
}

void chunks_unlock(struct pool *pool, const uint64_t *keys, size_t count)
{
    for (size_t i = 0; i < count; i++)
        key_unlock(&pool->catalogue->chunks, keys[i]);
}

int volume_flush(struct volume *volume)
{
    struct volume_access access;
    struct store *store = &volume->pool->store;
    int status = access_begin(&access, volume, 0, 0, false);
    if (status)
        return status;
    return access_end(
        &access, store->read_only ? 0 : log_wait(store->log, log_push(store->log), true, access.deadline));
}
