/* The list of classes, in memory and in the tree. */
#include "reo/pool/state.h"

#include <inttypes.h>

enum {
    FLAG_FAST = 1,
    FLAG_READY = 2,
};

void classes_create(struct pool *pool)
{
    struct sched *sched = pool->store.sched;
    pool->classes = must_alloc(CLASSES_MAX * sizeof *pool->classes);
    for (uint8_t id = 0; id < CLASSES_MAX; id++) {
        struct pool_class *class = &pool->classes[id];
        *class = (struct pool_class){.pool = pool, .id = id, .last_disk = NO_DISK};
        lock_init(&class->packer.lock, sched, RANK_PACK);
        waitq_init(&class->cleaning.progress, sched);
        list_init(&class->direct.waiting);
        waitq_init(&class->direct.changed, sched);
    }
    text_copy(default_class(pool)->name, NAME_BYTES, CLASS_DEFAULT);
    default_class(pool)->ready = true;
}

void class_put(struct txn *txn, struct pool_class *class)
{
    class->pool->space.measured_at = 0; /* it may be new, or have another layout */
    struct pool *pool = class->pool;
    uint8_t bytes[16 + NAME_BYTES];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    if (class->id && class->layout) {
        layout_put(txn, &pool->exec.segments, class->layout);
        put_uint(&out, class->layout->id, 4);
        put_uint(&out, class->domain_limit, 1);
        put_uint(&out, class->last_disk, 1);
        put_uint(&out, class->fast * FLAG_FAST | class->ready * FLAG_READY, 1);
        put_text(&out, class->name);
    }
    if (class->id)
        txn_put_blob(txn, BLOB_CLASS, class->id, bytes, out.used);
    pool_put(txn, pool);
    pool->space.measured_at = 0;
}

void class_save(struct pool_class *class)
{
    struct txn *txn = txn_begin(&class->pool->store);
    class_put(txn, class);
    txn_commit(txn);
}

static bool decode_class(struct pool_class *class, struct decoder *in)
{
    class->layout = layout_find(&class->pool->exec.segments, get_uint(in, 4));
    class->domain_limit = (unsigned)get_uint(in, 1);
    class->last_disk = (unsigned)get_uint(in, 1);
    uint64_t flags = get_uint(in, 1);
    class->fast = flags & FLAG_FAST;
    class->ready = flags & FLAG_READY;
    get_text(in, class->name, sizeof class->name);
    return class->layout && !in->failed;
}

static int malformed(const struct pool *pool, uint64_t id, struct error *err)
{
    return error_set(err, EIO, "class %" PRIu64 " of pool %s is malformed", id, pool->store.format->name);
}

int classes_load(struct pool *pool, struct error *err)
{
    uint8_t *bytes;
    size_t length;
    int status = format_has_classes(pool->store.format) ? 0 : ENOENT;
    for (uint64_t id = 1; !status && !(status = blob_next(&pool->store, BLOB_CLASS, &id, &bytes, &length));
         id++) {
        bool valid = id < CLASSES_MAX &&
                     decode_class(&pool->classes[id], &(struct decoder){.bytes = bytes, .size = length});
        free(bytes);
        if (!valid)
            return malformed(pool, id, err);
    }
    if (status != ENOENT)
        return store_error(&pool->store, status, err);
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        struct pool_class *class = segment_class(pool, segment);
        if (!class->layout)
            return malformed(pool, class->id, err);
        class->used_chunks += segment->used_chunks;
        class->hole_pages += segment->hole_pages;
    }
    return 0;
}

int class_find(const struct pool *pool, const char *name, struct pool_class **class, struct error *err)
{
    CLASSES_EACH (each, pool) {
        if (strcmp(each->name, name) != 0)
            continue;
        *class = each;
        return 0;
    }
    error_format(err, ENOENT, "there is no class %s/%.64s", pool->store.format->name, name);
    error_next(err, "see reoctl class list %s", pool->store.format->name);
    return ENOENT;
}

unsigned copies_for_classes(const struct pool *pool)
{
    unsigned tolerance = 0;
    CLASSES_EACH (class, pool)
        tolerance = (unsigned)max_u64(tolerance, class_tolerance(class));
    return tolerance + 1;
}

bool class_is_ready(const struct pool_class *class)
{
    const struct store *store = &class->pool->store;
    if (class->ready)
        return true;
    unsigned copies = class_tolerance(class) + 1;
    return store->format->copies >= copies && extents_margin(store->tree, 0, false) + 1 >= (int)copies &&
           !log_is_publishing(store->log) &&
           log_section(store->log)->copies_wanted >= min_u64(copies, format_log_copies(store->format));
}

int class_open(struct pool_class *class, struct error *err)
{
    const char *pool = class->pool->store.format->name;
    if (!class_is_ready(class)) {
        error_format(err, EBUSY, "class %s/%s takes no data until the log and the metadata have %u copies",
                     pool, class->name, class_tolerance(class) + 1);
        error_next(err, "bring back any member that is out, and then reoctl pool wait %s --jobs", pool);
        return EBUSY;
    }
    if (!class->ready) {
        class->ready = true;
        class_save(class);
    }
    return 0;
}

int classes_check_format(const struct pool *pool, const char *what, struct error *err)
{
    const struct pool_format *format = pool->store.format;
    if (format_has_classes(format) && format_remaps(format) && !format->features.converting)
        return 0;
    error_format(err, EINVAL, "%s needs the format feature classes, which pool %s lacks until it is upgraded",
                 what, format->name);
    error_next(err, "reoctl pool upgrade %s --yes --wait", format->name);
    return EINVAL;
}

void classes_sort_all(struct txn *txn, struct pool *pool)
{
    pool->sort_from = 1;
    pool_put(txn, pool);
}
