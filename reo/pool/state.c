/* Wiring a pool's parts together, and the few facts that describe it as a whole. */
#include "reo/pool/state.h"

#include <ctype.h>

static void replay_page(void *context, uint64_t address, struct page *page, uint64_t sequence)
{
    cache_dirty(context, address, page, sequence, true); /* the log does not say whether it is the first */
    unplaced_settled(context, address, 1);
}

static void replay_discard(void *context, uint64_t address, size_t pages)
{
    cache_discard(context, address, pages);
    unplaced_settled(context, address, pages);
}

static int loaded_hook(void *context)
{
    return parked_load(context);
}

static void freezing_hook(void *context, uint64_t start, uint64_t tree_end)
{
    parked_update(context, start);
    if (start < tree_end)
        unplaced_put(context, tree_end);
}

static int gaps_passed_hook(void *context, uint64_t tree_end)
{
    return unplaced_check(context, tree_end);
}

static int destage_hook(void *context, uint64_t sequence)
{
    return destage_below(context, sequence);
}

static void strips_missed_hook(void *context, uint64_t band, uint64_t disks)
{
    struct pool *pool = context;
    band_strips_missed(&pool->exec, band, disks);
}

static int margin_without_hook(void *context, uint64_t disks)
{
    struct pool *pool = context;
    return pool->described ? pool_margin_without(pool, disks) : -1;
}

static void changed_hook(void *context)
{
    struct pool *pool = context;
    if (pool->watched && members_are_stuck(pool->store.members))
        store_stop(&pool->store, NULL);
    pool->health.valid = false;
    waitq_wake(&pool->cache.work);
    waitq_wake(&pool->store.events);
}

static struct page *clean_page(void *context, uint64_t address)
{
    const struct pool *pool = context;
    const struct cached_page *cached = HASH_FIND(struct cached_page, &pool->cache.pages, address);
    return cached && !cached->band ? cached->page : NULL;
}

static bool page_is_dirty(void *context, uint64_t address)
{
    const struct cached_page *cached = cache_find(context, address);
    return cached && cached->band;
}

static void forget_clean_page(void *context, uint64_t address)
{
    if (clean_page(context, address))
        cache_discard(context, address, 1);
}

static bool available_hook(void *context, const struct segment *segment)
{
    return class_available(segment_class(context, segment));
}

struct pool *pool_state_create(const struct pool_host *host)
{
    struct pool *pool = must_alloc(sizeof *pool);
    struct pool_host sized = *host;
    sized.cache_bytes = host->cache_bytes ? host->cache_bytes : POOL_CACHE_BYTES_DEFAULT;
    store_init(&pool->store, &sized,
               &(struct store_hooks){pool, loaded_hook, replay_page, replay_discard, destage_hook,
                                     freezing_hook, gaps_passed_hook, strips_missed_hook, margin_without_hook,
                                     changed_hook});
    exec_init(&pool->exec, &pool->store);
    pool->exec.context = pool;
    pool->exec.clean_page = clean_page;
    pool->exec.page_is_dirty = page_is_dirty;
    pool->exec.forget_clean_page = forget_clean_page;
    pool->exec.available = available_hook;
    classes_create(pool);
    pool->next_volume = pool->next_line = 1;
    lock_init(&pool->catalogue_lock, host->sched, RANK_CATALOGUE);
    lock_init(&pool->members_lock, host->sched, RANK_MEMBERS);
    lock_init(&pool->unlabelled_lock, host->sched, RANK_UNLABELLED);
    lock_init(&pool->gate, host->sched, RANK_GATE);
    lock_init(&pool->sharing_lock, host->sched, RANK_SHARING);
    lock_init(&pool->growth_lock, host->sched, RANK_GROWTH);
    group_init(&pool->calls, host->sched);
    group_init(&pool->fibers, host->sched);
    cache_init(pool);
    space_init(pool);
    settings_default(pool);
    fair_init(&pool->fair, host->sched);
    return pool;
}

void pool_state_free(struct pool *pool)
{
    group_wait(&pool->store.fibers);
    unplaced_free(pool);
    cache_free(pool);
    space_free(pool);
    exec_free(&pool->exec);
    store_free(&pool->store);
    free(pool->parked.at);
    free(pool->classes);
    free(pool);
}

void pool_set_cache(struct pool *pool, uint64_t bytes)
{
    store_set_cache(&pool->store, bytes);
    cache_set_limits(pool);
}

static void layout_adopted(struct pool *pool)
{
    extents_expect_copies(pool->store.tree, copies_for_classes(pool));
    pool->described = true;
    pool->health.valid = false;
    cache_set_limits(pool);
}

void pool_put(struct txn *txn, struct pool *pool)
{
    struct pool_class *class = default_class(pool);
    uint8_t bytes[32];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    layout_put(txn, &pool->exec.segments, class->layout);
    put_uint(&out, class->layout->id, 4);
    put_uint(&out, class->domain_limit, 1);
    put_uint(&out, class->last_disk, 1);
    put_uint(&out, pool->next_volume, 8);
    put_uint(&out, pool->next_line, 8);
    if (format_has_classes(pool->store.format))
        put_uint(&out, pool->sort_from, 8);
    txn_put_blob(txn, BLOB_POOL, 0, bytes, out.used);
    layout_adopted(pool);
}

int pool_load(struct pool *pool, struct error *err)
{
    struct segments *segments = &pool->exec.segments;
    uint64_t id = 0;
    uint8_t *bytes;
    size_t length;
    int status = segments_load(segments, err);
    if (status ||
        (status = store_error(&pool->store, blob_next(&pool->store, BLOB_POOL, &id, &bytes, &length), err)))
        return status == ENOENT
                   ? error_set(err, ENOENT, "pool %s was never completely created", pool->store.format->name)
                   : status;
    struct decoder in = {.bytes = bytes, .size = length};
    struct pool_class *class = default_class(pool);
    class->layout = layout_find(segments, get_uint(&in, 4));
    class->domain_limit = (unsigned)get_uint(&in, 1);
    class->last_disk = (unsigned)get_uint(&in, 1);
    pool->next_volume = get_uint(&in, 8);
    pool->next_line = get_uint(&in, 8);
    pool->sort_from = in.used < in.size && format_has_classes(pool->store.format) ? get_uint(&in, 8) : 0;
    free(bytes);
    if (in.failed || !class->layout)
        return error_set(err, EIO, "the description of pool %s is malformed", pool->store.format->name);
    if ((status = classes_load(pool, err)))
        return status;
    if (segments->all.count)
        pool->space.next_segment = segments->all.at[segments->all.count - 1]->node.key + 1;
    layout_adopted(pool);
    return settings_load(pool, err);
}

int pool_enter(struct pool *pool, bool changes, struct error *err)
{
    int status = 0;
    if (pool->store.stopped)
        status = ESHUTDOWN;
    else if (changes && pool->store.read_only)
        status = EROFS;
    if (status)
        store_error(&pool->store, status, err);
    else
        group_add(&pool->calls);
    return status;
}

void pool_leave(struct pool *pool)
{
    group_done(&pool->calls);
}

int pool_begin(struct pool *pool, struct lock *lock, struct error *err)
{
    int status = pool_enter(pool, true, err);
    if (status)
        return status;
    /* A change of members that has begun may have to wait for the log with no deadline. */
    bool refused = lock == &pool->members_lock && members_refusing_writes(pool->store.members);
    if (!refused && lock_take_unless(lock, LOCK_EXCLUSIVE, members_are_stuck, pool->store.members))
        return 0;
    pool_leave(pool);
    return store_error(&pool->store, EDQUOT, err);
}

int pool_finish(struct pool *pool, struct lock *lock, int status)
{
    lock_release(lock);
    waitq_wake(&pool->store.events); /* there may be work for a job now */
    pool_leave(pool);
    return status;
}

int pool_sync(struct pool *pool, struct error *err)
{
    struct store *store = &pool->store;
    return store_error(store, log_wait(store->log, log_push(store->log), true, request_deadline(store)), err);
}

bool pool_pause(struct pool *pool, uint64_t duration)
{
    return !pool->quiet && store_pause(&pool->store, duration) && !pool->quiet;
}

int name_check(const char *what, const char *name, struct error *err)
{
    static const char allowed[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.";
    if (strlen(name) >= NAME_BYTES)
        return error_set(err, EINVAL, "the %s name is longer than %d characters", what, NAME_BYTES - 1);
    if (name[strspn(name, allowed)] || !isalnum((unsigned char)name[0])) {
        error_format(err, EINVAL, "\"%s\" is not a valid %s name", name, what);
        error_next(err, "use letters, digits, '-', '_' and '.', and begin with a letter or digit");
        return EINVAL;
    }
    return 0;
}
