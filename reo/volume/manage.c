/* Creating and changing volumes. */
#include "reo/volume/catalogue.h"

#include "reo/base/units.h"
#include "reo/retention.h"

#define LABEL_PREFIX "label."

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

static int check_not_snapshot(const struct volume *volume, struct error *err)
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
    if (block_bytes != SECTOR_BYTES && block_bytes != PAGE_BYTES)
        return error_set(err, EINVAL, "the block size must be 512 or 4096, not %u", block_bytes);
    int status = check_size(&size_bytes, block_bytes, err);
    if (status || (status = catalogue_begin(pool, NULL, 0, err)))
        return status;
    uint8_t class_id;
    if (!(status = volume_name_free(pool, name, err)) &&
        !(status = volume_class_choose(pool, class_name, &class_id, err))) {
        struct volume_info like = {.size_bytes = size_bytes, .block_bytes = block_bytes, .sync_always = true};
        struct txn *txn = txn_begin(&pool->store);
        struct volume *volume = volume_add(txn, pool, &like, name);
        volume->class_id = class_id;
        volume_set_line(volume, line_add(txn, pool, NULL, 0));
        volume_put(txn, volume);
        txn_commit_quietly(txn);
    }
    return catalogue_end(pool, status, err);
}

static void save_volume(const struct volume *volume)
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

static void set_size(struct volume *volume, uint64_t size_bytes)
{
    lock_take(&volume->pool->gate, LOCK_EXCLUSIVE);
    volume->info.size_bytes = size_bytes;
    save_volume(volume);
    lock_release(&volume->pool->gate);
}

/* The tail is unmapped after a shrink to free it, and again before growth, in case that was cut short. */
int volume_set_size(struct volume *volume, uint64_t size_bytes, struct error *err)
{
    uint64_t before = volume->info.size_bytes;
    if (!class_available(volume_class(volume)))
        return store_error(&volume->pool->store, EAGAIN, err);
    if (size_bytes < before) {
        uint64_t tail = divide_up(size_bytes, PAGE_BYTES) * PAGE_BYTES;
        set_size(volume, size_bytes);
        return store_error(&volume->pool->store, range_unmap(volume, tail, VOLUME_BYTES_MAX - tail, true),
                           err);
    }
    int status = range_unmap(volume, before, VOLUME_BYTES_MAX - before, true);
    if (!status)
        set_size(volume, size_bytes);
    return store_error(&volume->pool->store, status, err);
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
    if (strcmp(setting->key, "snapshot-keep") == 0)
        return change_policy(&next->info, setting->value, err);
    if (strncmp(setting->key, LABEL_PREFIX, strlen(LABEL_PREFIX)) == 0)
        return label_change(&next->labels, setting->key + strlen(LABEL_PREFIX), setting->value, err);
    return error_set(
        err, EINVAL,
        "there is no volume setting \"%.64s\"; there are class, sync, snapshot-keep and label.KEY",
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
    if (status || !next->class_name ||
        (status = volume_class_choose(volume->pool, next->class_name, &next->class_id, err)))
        return status;
    return volume_class_check_room(volume, next->class_id, err);
}

int volume_set(struct volume *volume, const struct setting *settings, size_t count, struct error *err)
{
    struct pool *pool = volume->pool;
    int status = check_not_snapshot(volume, err);
    if (status || (status = catalogue_begin(pool, &volume, 1, err)))
        return status;
    struct wishes next = {.info = volume->info, .labels = tags_copy(volume)};
    for (size_t i = 0; i < count && !status; i++)
        status = change_setting(&next, &settings[i], err);
    if (status || (status = check_wishes(volume, &next, err))) {
        free(next.labels.at);
        return catalogue_end(pool, status, err);
    }
    /* No write that chose the old class is left when the move begins. */
    if (next.class_name)
        lock_take(&pool->gate, LOCK_EXCLUSIVE);
    volume->info.sync_always = next.info.sync_always;
    text_copy(volume->info.snapshot_keep, sizeof volume->info.snapshot_keep, next.info.snapshot_keep);
    struct txn *txn = txn_begin(&pool->store);
    if (next.class_name)
        change_class(txn, volume, next.class_id);
    tags_replace(txn, volume, next.labels);
    volume_put(txn, volume);
    txn_commit(txn);
    if (next.class_name)
        lock_release(&pool->gate);
    return catalogue_end(pool, 0, err);
}
