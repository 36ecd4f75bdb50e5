/* Creating, renaming, resizing and promoting volumes. */
#include "reo/volume/catalogue.h"

#include "reo/base/units.h"

int catalogue_wait_for_room(struct pool *pool, struct error *err)
{
    return store_error(&pool->store, store_wait_for_room(&pool->store, request_deadline(&pool->store)), err);
}

int catalogue_begin(struct pool *pool, struct volume *const *volumes, size_t count, struct error *err)
{
    for (size_t i = 0; i < count; i++)
        volume_hold(volumes[i]);
    int status = pool_begin(pool, &pool->catalogue_lock, err);
    if (!status && (status = catalogue_wait_for_room(pool, err)))
        pool_finish(pool, &pool->catalogue_lock, status);
    /* From here on the lock keeps them from being deleted. */
    for (size_t i = 0; i < count; i++)
        volume_drop(volumes[i]);
    return status;
}

int catalogue_end(struct pool *pool, int status, struct error *err)
{
    return pool_finish(pool, &pool->catalogue_lock, status ? status : pool_sync(pool, err));
}

int catalogue_begin_at_snapshot(struct volume *snapshot, struct error *err)
{
    if (!is_snapshot(snapshot))
        return error_set(err, EINVAL, "%s is a volume, not a snapshot", snapshot->info.name);
    return catalogue_begin(snapshot->pool, &snapshot, 1, err);
}

int volume_name_free(struct pool *pool, const char *name, struct error *err)
{
    int status = name_check("volume", name, err);
    if (!status && volume_find(pool, name))
        return error_set(err, EEXIST, "volume %s/%s already exists", pool->store.format->name, name);
    return status;
}

int check_not_snapshot(const struct volume *volume, struct error *err)
{
    return is_snapshot(volume)
               ? error_set(err, EINVAL, "%s is a snapshot, which cannot be changed", volume->info.name)
               : 0;
}

/* Rounds up to whole blocks. */
static int check_size(uint64_t *size_bytes, uint32_t block_bytes, struct error *err)
{
    if (*size_bytes == 0 || *size_bytes > VOLUME_BYTES_MAX)
        return error_set(err, EINVAL, "a volume's size must be more than 0 and at most 1 EiB");
    *size_bytes = divide_up(*size_bytes, block_bytes) * block_bytes;
    return 0;
}

int volume_create(struct pool *pool, const char *name, uint64_t size_bytes, uint32_t block_bytes,
                  struct error *err)
{
    return volume_create_in(pool, CLASS_DEFAULT, name, size_bytes, block_bytes, err);
}

int volume_create_in(struct pool *pool, const char *class_name, const char *name, uint64_t size_bytes,
                     uint32_t block_bytes, struct error *err)
{
    return volume_create_with(pool, &(struct volume_spec){name, class_name, size_bytes, block_bytes, false},
                              err);
}

static int check_new_reservation(struct pool *pool, const char *name, uint8_t class_id, uint64_t size_bytes,
                                 struct error *err)
{
    int status = reservation_check_possible(pool, class_id, true, err);
    if (status)
        return status;
    struct volume_claim claim = {NULL, name, &pool->classes[class_id], divide_up(size_bytes, PAGE_BYTES)};
    return claims_check(&claim, 1, "the volume", err);
}

int volume_create_with(struct pool *pool, const struct volume_spec *spec, struct error *err)
{
    struct volume_info like = {
        .size_bytes = spec->size_bytes, .block_bytes = spec->block_bytes, .sync_always = true};
    if (like.block_bytes != SECTOR_BYTES && like.block_bytes != PAGE_BYTES)
        return error_set(err, EINVAL, "the block size must be 512 or 4096, not %u", like.block_bytes);
    int status = check_size(&like.size_bytes, like.block_bytes, err);
    if (status || (status = catalogue_begin(pool, NULL, 0, err)))
        return status;
    uint8_t class_id;
    if ((status = volume_name_free(pool, spec->name, err)) ||
        (status = volume_class_choose(pool, spec->class_name, &class_id, err)) ||
        (spec->reserve && (status = check_new_reservation(pool, spec->name, class_id, like.size_bytes, err))))
        return catalogue_end(pool, status, err);
    struct txn *txn = txn_begin(&pool->store);
    struct volume *volume = volume_add(txn, pool, &like, spec->name);
    volume->class_id = class_id;
    volume->info.reserved = spec->reserve;
    volume_set_line(volume, line_add(txn, pool, NULL, 0));
    volume_put(txn, volume);
    txn_commit_quietly(txn);
    return catalogue_end(pool, 0, err);
}

static void save_volume(struct volume *volume)
{
    struct txn *txn = txn_begin(&volume->pool->store);
    volume_put(txn, volume);
    txn_commit(txn);
}

int volume_rename(struct volume *volume, const char *name, struct error *err)
{
    struct pool *pool = volume->pool;
    int status = catalogue_begin(pool, &volume, 1, err);
    if (status)
        return status;
    status = is_snapshot(volume) ? snapshot_name_free(volume_by_id(pool, volume->info.parent_id), name, err)
                                 : volume_name_free(pool, name, err);
    if (!status) {
        text_copy(volume->info.name, sizeof volume->info.name, name);
        volume->info.periodic = false; /* whoever names a snapshot means to keep it */
        struct txn *txn = txn_begin(&pool->store);
        tags_replace(txn, volume, tags_copy(volume)); /* holds repeat that flag */
        volume_put(txn, volume);
        txn_commit_quietly(txn);
    }
    return catalogue_end(pool, status, err);
}

static int set_size(struct volume *volume, uint64_t size_bytes, struct error *err)
{
    struct volume_claim claim = claim_of(volume, size_bytes);
    int status = 0;
    lock_take(&volume->pool->gate, LOCK_EXCLUSIVE);
    claim.pages -= min_u64(claim.pages, volume->reservation.own_pages);
    if (size_bytes < volume->info.size_bytes)
        reservation_shrink(volume, size_bytes);
    else if (volume->info.reserved && size_bytes > volume->info.size_bytes)
        status = claims_check(&claim, 1, "the new size", err);
    if (!status) {
        volume->info.size_bytes = size_bytes;
        save_volume(volume);
    }
    lock_release(&volume->pool->gate);
    return status;
}

/* The tail is unmapped after a shrink to free it, and again before growth, in case that was cut short. */
int volume_set_size(struct volume *volume, uint64_t size_bytes, struct error *err)
{
    uint64_t before = volume->info.size_bytes;
    if (!class_available(volume_class(volume)))
        return store_error(&volume->pool->store, EAGAIN, err);
    if (size_bytes < before) {
        uint64_t tail = divide_up(size_bytes, PAGE_BYTES) * PAGE_BYTES;
        REQUIRE(!set_size(volume, size_bytes, err));
        return store_error(&volume->pool->store, range_unmap(volume, tail, VOLUME_BYTES_MAX - tail, true),
                           err);
    }
    int status = range_unmap(volume, before, VOLUME_BYTES_MAX - before, true);
    return status ? store_error(&volume->pool->store, status, err) : set_size(volume, size_bytes, err);
}

static int resize(struct volume *volume, uint64_t size_bytes, bool allow_shrink, struct error *err)
{
    char text[UNIT_TEXT_BYTES];
    if (volume->info.replica_of) {
        error_format(err, EROFS, "volume %s is a replica, and has the size of what it receives",
                     volume->info.name);
        error_next(err, "reoctl volume promote %s/%s", volume->pool->store.format->name, volume->info.name);
        return EROFS;
    }
    if (size_bytes < volume->info.size_bytes && !allow_shrink) {
        error_format(err, EPERM, "volume %s is %s, and shrinking it would discard its end", volume->info.name,
                     size_format(volume->info.size_bytes, text));
        error_next(err, "shrink the file system first, then use --allow-shrink");
        return EPERM;
    }
    return volume_set_size(volume, size_bytes, err);
}

int volume_resize(struct volume *volume, uint64_t size_bytes, bool allow_shrink, struct error *err)
{
    struct pool *pool = volume->pool;
    int status = check_not_snapshot(volume, err);
    if (status || (status = check_size(&size_bytes, volume->info.block_bytes, err)) ||
        (status = catalogue_begin(pool, &volume, 1, err)))
        return status;
    return catalogue_end(pool, resize(volume, size_bytes, allow_shrink, err), err);
}

int volume_promote(struct volume *volume, struct error *err)
{
    int status = check_not_snapshot(volume, err);
    if (status || (status = catalogue_begin(volume->pool, &volume, 1, err)))
        return status;
    volume->info.replica_of = 0;
    save_volume(volume);
    return catalogue_end(volume->pool, 0, err);
}
