/* Creating and deleting classes, and what they look like from outside. */
#include "reo/admin/members.h"

#define READY_WAIT_MAX (20 * SECOND)

_Static_assert(POOL_CLASSES_MAX == CLASSES_MAX, "the interface lists every class");

/* The catalogue lock keeps volumes and settings as they are, and the members lock the jobs. */
static int begin(struct pool *pool, struct error *err)
{
    int status = pool_begin(pool, &pool->catalogue_lock, err);
    if (!status && (status = pool_begin(pool, &pool->members_lock, err)))
        pool_finish(pool, &pool->catalogue_lock, status);
    return status;
}

static int finish(struct pool *pool, int status)
{
    pool_finish(pool, &pool->members_lock, status);
    return pool_finish(pool, &pool->catalogue_lock, status);
}

static int check_no_migration(const struct pool *pool, struct error *err)
{
    if (!pool->jobs->active[JOB_MIGRATE].status.id)
        return 0;
    error_format(err, EBUSY, "pool %s is being migrated", pool->store.format->name);
    error_next(err, "wait for that with reoctl pool wait %s --jobs", pool->store.format->name);
    return EBUSY;
}

static int check_name(const struct pool *pool, const char *name, struct error *err)
{
    struct pool_class *class;
    int status = name_check("class", name, err);
    if (status)
        return status;
    if (strcmp(name, CLASS_AUTO) == 0 || strcmp(name, "off") == 0)
        return error_set(err, EINVAL,
                         "a class cannot be called %s, which means something else in the settings", name);
    if (class_find(pool, name, &class, NULL) == 0)
        return error_set(err, EEXIST, "class %s/%s already exists", pool->store.format->name, name);
    return 0;
}

static int create(struct pool *pool, const struct class_spec *spec, struct layout_preview *preview,
                  struct pool_class **made, struct error *err)
{
    struct pool_class *class = default_class(pool) + 1;
    while (class < pool->classes + CLASSES_MAX && class->layout)
        class ++;
    struct layout *layout;
    int status = classes_check_format(pool, "a class", err);
    if (status || (status = check_name(pool, spec->name, err)) || (status = check_no_migration(pool, err)))
        return status;
    if (class == pool->classes + CLASSES_MAX)
        return error_set(err, EINVAL, "a pool has at most %d classes", CLASSES_MAX);
    uint64_t strip_bytes = spec->strip_bytes ? spec->strip_bytes : default_class(pool)->layout->strip_bytes;
    if ((status = layout_create(spec->code, strip_bytes, pool->store.format->slab_bytes, &layout, err)))
        return status;
    layout = layout_intern(&pool->exec.segments, layout);
    class->fast = spec->fast;
    class->last_disk = NO_DISK;
    if ((status = layout_preview(class, layout, class_disks(class), spec->force, &class->domain_limit,
                                 preview, err)) ||
        (status = check_copies_fit(pool, preview->copies, err)) || spec->dry_run)
        return status;
    text_copy(class->name, sizeof class->name, spec->name);
    class->layout = layout;
    class->ready = false;
    class->cleaning.futile_gaps = class->cleaning.futile_use = 0;
    class_save(class);
    *made = class;
    status = pool_sync(pool, err);
    adapt_copies(pool);
    pool->jobs->retry_at[JOB_REBUILD] = 0;
    return status;
}

int class_create(struct pool *pool, const struct class_spec *spec, struct layout_preview *preview,
                 struct error *err)
{
    struct pool_class *class = NULL;
    int status = begin(pool, err);
    if (status)
        return status;
    status = create(pool, spec, preview, &class, err);
    pool_finish(pool, &pool->members_lock, status); /* the rebuild makes the copies */
    uint64_t deadline = store_now(&pool->store) + READY_WAIT_MAX;
    while (!status && class && class_open(class, NULL) && store_now(&pool->store) < deadline &&
           pool_pause(pool, 20 * MILLISECOND))
        continue;
    return pool_finish(pool, &pool->catalogue_lock, status);
}

static bool names(const struct volume *volume, const struct pool_class *class)
{
    return !is_snapshot(volume) && volume_class(volume) == class;
}

static int check_unnamed(const struct pool_class *class, struct error *err)
{
    const struct pool *pool = class->pool;
    const char *name = pool->store.format->name;
    if (!class->id)
        return error_set(err, EINVAL, "every pool has the class default; reoctl pool migrate changes it");
    if (class == hot_class(pool)) {
        error_format(err, EBUSY, "class %s is the hot-class of %s", class->name, name);
        error_next(err, "reoctl pool set %s hot-class=off", name);
        return EBUSY;
    }
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++) {
        const struct volume *volume = pool->catalogue->volumes.at[i];
        if (!names(volume, class))
            continue;
        error_format(err, EBUSY, "class %s is that of volumes, such as %s", class->name, volume->info.name);
        error_next(err, "reoctl volume set %s/%s class=default", name, volume->info.name);
        return EBUSY;
    }
    return 0;
}

static int refuse_with_data(struct pool_class *class, struct error *err)
{
    struct pool *pool = class->pool;
    if (!pool->sort_from && !pool->jobs->active[JOB_MOVE].status.id) {
        struct txn *txn = txn_begin(&pool->store);
        classes_sort_all(txn, pool);
        txn_commit(txn);
        pool->jobs->retry_at[JOB_MOVE] = 0;
    }
    error_format(err, EBUSY, "class %s still holds data, which is being moved out or freed", class->name);
    error_next(err, "reoctl pool wait %s, and then delete it again", pool->store.format->name);
    return EBUSY;
}

static int delete_class(struct pool_class *class, struct error *err)
{
    struct pool *pool = class->pool;
    int status = check_unnamed(class, err);
    if (status || (status = check_no_migration(pool, err)))
        return status;
    /* A write may have chosen it while it was the hot class. */
    lock_take(&pool->gate, LOCK_EXCLUSIVE);
    lock_release(&pool->gate);
    if (class->used_chunks)
        return refuse_with_data(class, err);
    uint64_t id = 0;
    for (struct segment *segment; (segment = segment_from(&pool->exec.segments, id + 1));) {
        id = segment->node.key;
        if (segment->class_id != class->id)
            continue;
        packer_leave(pool, segment);
        if ((status = job_wait_for_room(pool)) || (status = segment_delete(pool, id)))
            return store_error(&pool->store, status, err);
        if (segment_find(&pool->exec.segments, id))
            return refuse_with_data(class, err);
    }
    class->layout = NULL;
    class->packer.survey.count = class->cleaning.survey.count = 0;
    class_save(class);
    if (!(status = pool_sync(pool, err)))
        adapt_copies(pool);
    return status;
}

int class_delete(struct pool *pool, const char *name, struct error *err)
{
    struct pool_class *class;
    int status = begin(pool, err);
    if (status)
        return status;
    status = class_find(pool, name, &class, err);
    return finish(pool, status ? status : delete_class(class, err));
}

static struct class_status describe(struct pool_class *class)
{
    struct pool *pool = class->pool;
    uint64_t used = class_used_bytes(class), capacity = class_capacity(class);
    bool available = class_available(class);
    struct class_status status = {
        .code = class->layout->code,
        .strip_bytes = class->layout->strip_bytes,
        .fast = class->fast,
        .hot = class == hot_class(pool),
        .ready = class_is_ready(class),
        .full =
            available && !pool->store.read_only && space_exhausted(class, VOLUME_IO_BYTES_MAX / CHUNK_BYTES),
        .survives = available ? pool_health(pool)->class_survives[class->id] : -1,
        .used_bytes = used,
        .free_bytes = capacity - min_u64(used, capacity),
        .tier_used_bytes = tier_used_bytes(pool, class->fast),
        .tier_capacity_bytes = tier_capacity(pool, class->fast),
    };
    text_copy(status.name, sizeof status.name, class->name);
    status.low_space = is_low_on_space(pool, status.tier_used_bytes, status.tier_capacity_bytes);
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++)
        status.volumes += names(pool->catalogue->volumes.at[i], class);
    return status;
}

unsigned pool_classes(struct pool *pool, struct class_status *classes)
{
    unsigned count = 0;
    CLASSES_EACH (class, pool)
        classes[count++] = describe(class);
    return count;
}
