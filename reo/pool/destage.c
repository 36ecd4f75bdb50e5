/*
 * Writing dirty pages in place: the oldest are the victims, and each takes its W-neighbourhood along.
 *
 * A command may have to wait for a batch: in a member's queue, or for room in the cache or the log. So a
 * batch is sized by the time that it takes, and the log's room is handed out as the checkpoint advances.
 */
#include "reo/pool/state.h"

#define BATCH_VICTIMS 512
#define BATCH_VICTIMS_MIN 4
#define PAGES_PER_VICTIM 4
#define BATCH_TIME (750 * MILLISECOND)
#define BATCH_ANSWERS 16 /* or so many I/Os in a row; the smallest batch takes six */
#define SHORT_BATCH_DIVISOR 5
#define IDLE_AFTER SECOND
#define RETRY_AFTER SECOND

struct dirty_row {
    uint64_t row;
    struct cached_page *cached;
};

struct destage {
    struct pool *pool;
    ARRAY(uint64_t) locks;
    ARRAY(struct dirty_band *) bands; /* behind those, by their oldest victims */
    ARRAY(struct page_io) writes;
    page_array pages; /* behind the writes */
    ARRAY(struct dirty_row) band;
    ARRAY(uint32_t) rows;
};

static bool idle(const struct pool *pool)
{
    return sched_now(pool->store.sched) - pool->cache.last_write >= IDLE_AFTER;
}

static uint64_t batch_time(const struct pool *pool)
{
    uint64_t time = max_u64(BATCH_TIME, BATCH_ANSWERS * disks_answer_time(pool->store.members));
    return fair_wants_short_queues(pool) ? time / SHORT_BATCH_DIVISOR : time;
}

/* At first, as if each victim cost every member one I/O. */
static size_t batch_victims(const struct pool *pool)
{
    size_t victims = pool->cache.batch_victims;
    if (!victims)
        victims = batch_time(pool) / (2 * disks_answer_time(pool->store.members) + 1);
    return min_u64(max_u64(victims, BATCH_VICTIMS_MIN), BATCH_VICTIMS);
}

static void resize_batches(struct pool *pool, size_t victims, uint64_t took)
{
    size_t fitting = victims * batch_time(pool) / (took + 1), usual = batch_victims(pool);
    if (!pool->cache.dirty_count)
        pool->cache.batch_victims = 0;
    else if (fitting < victims || fitting > usual) /* a small batch that was quick says nothing */
        pool->cache.batch_victims = max_u64(min_u64(fitting, 2 * usual), 1);
}

static bool in_reach(struct pool *pool, const struct cached_page *cached)
{
    return pool_available(pool) || class_available(address_class(pool, cached->node.key));
}

/* Claims the bands of the oldest pages that are due. Waiting otherwise lets neighbours and rewrites gather.
 */
static void choose_victims(struct destage *destage)
{
    struct cache *cache = &destage->pool->cache;
    bool all = idle(destage->pool) || cache_pressure(destage->pool) >= cache->dirty_limit / 2;
    size_t victims = 0, most = batch_victims(destage->pool);
    LIST_EACH (struct cached_page, cached, &cache->dirty, age) {
        if (victims == most || (!all && cached->sequence >= cache->destage_below))
            break;
        if (cached->band->claimed || !in_reach(destage->pool, cached))
            continue;
        cached->victim = true;
        *ARRAY_ADD(&destage->locks) = cached->band->node.key;
        victims++;
    }
    for (size_t i = 0; i < destage->locks.count; i++) {
        struct dirty_band *band = HASH_FIND(struct dirty_band, &cache->bands, destage->locks.at[i]);
        if (!band->claimed)
            *ARRAY_ADD(&destage->bands) = band;
        band->claimed = true;
    }
}

static void take_page(struct destage *destage, struct cached_page *cached)
{
    *ARRAY_ADD(&destage->pages) = page_share(cached->page);
    *ARRAY_ADD(&destage->writes) =
        (struct page_io){.address = cached->node.key, .bytes = cached->page->bytes, .sum = cached->page->sum};
}

/* Lists the band's dirty pages by row, and the distinct rows. */
static void list_band(struct destage *destage, const struct dirty_band *band)
{
    const struct segment *segment = segment_find(&destage->pool->exec.segments, band->node.key >> 32);
    destage->band.count = destage->rows.count = 0;
    LIST_EACH (struct cached_page, cached, &band->pages, sibling) {
        uint32_t row = 0;
        unsigned page;
        if (segment)
            layout_split(segment->layout, cached->node.key, &row, &page);
        *ARRAY_ADD(&destage->band) = (struct dirty_row){row, cached};
    }
    if (destage->band.count > 1)
        qsort(destage->band.at, destage->band.count, sizeof *destage->band.at, compare_leading_u64);
    for (size_t i = 0; i < destage->band.count; i++) {
        if (i == 0 || destage->band.at[i].row != destage->band.at[i - 1].row)
            *ARRAY_ADD(&destage->rows) = (uint32_t)destage->band.at[i].row;
    }
}

static void take_neighbourhoods(struct destage *destage, const struct dirty_band *band)
{
    list_band(destage, band);
    const struct dirty_row *dirty = destage->band.at;
    for (size_t i = 0, row = 0, next = 0; i < destage->band.count; i++) {
        row += destage->rows.at[row] != dirty[i].row;
        if (!dirty[i].cached->victim)
            continue;
        dirty[i].cached->victim = false;
        size_t first, end;
        plan_neighbourhood(destage->rows.at, destage->rows.count, row,
                           (unsigned)destage->pool->settings.window, &first, &end);
        for (; next < destage->band.count && dirty[next].row <= destage->rows.at[end - 1]; next++) {
            if (dirty[next].row >= destage->rows.at[first])
                take_page(destage, dirty[next].cached);
        }
    }
}

static int destage_batch(struct destage *destage)
{
    struct pool *pool = destage->pool;
    size_t count = bands_lock(&pool->exec, destage->locks.at, destage->locks.count);
    for (size_t i = 0;
         i < destage->bands.count && destage->writes.count < PAGES_PER_VICTIM * batch_victims(pool); i++)
        take_neighbourhoods(destage, destage->bands.at[i]);
    int status = exec_write(&pool->exec, destage->writes.at, destage->writes.count, WRITE_SYNCED);
    for (size_t i = 0; i < destage->writes.count; i++) {
        if (!status)
            cache_cleaned(pool, destage->writes.at[i].address, destage->pages.at[i]);
        page_drop(&pool->store.pages, destage->pages.at[i]);
    }
    for (size_t i = 0; i < destage->bands.count; i++) {
        destage->bands.at[i]->claimed = false;
        dirty_band_release(pool, destage->bands.at[i]);
    }
    bands_unlock(&pool->exec, destage->locks.at, count);
    destage->locks.count = destage->bands.count = destage->writes.count = destage->pages.count = 0;
    waitq_wake(&pool->store.room);
    waitq_wake(&pool->cache.work);
    return status;
}

void destage_run(void *argument)
{
    struct pool *pool = argument;
    struct cache *cache = &pool->cache;
    struct destage destage = {.pool = pool};
    while (!pool->store.stopped) {
        if (pool_usable(pool))
            choose_victims(&destage);
        if (!destage.locks.count) {
            waitq_wait_until(&cache->work,
                             cache->dirty_count ? sched_now(pool->store.sched) + IDLE_AFTER : NEVER);
            continue;
        }
        uint64_t since = members_changes(pool->store.members), disks = exec_disks(&pool->exec),
                 began = sched_now(pool->store.sched);
        size_t victims = destage.locks.count;
        int status = destage_batch(&destage);
        if (!status)
            resize_batches(pool, victims, sched_now(pool->store.sched) - began);
        if (status && since == members_changes(pool->store.members) && disks == exec_disks(&pool->exec)) {
            cache->failure = status;
            cache->failures++;
            store_pause(&pool->store, RETRY_AFTER);
        }
    }
    free(destage.locks.at);
    free(destage.bands.at);
    free(destage.writes.at);
    free(destage.pages.at);
    free(destage.band.at);
    free(destage.rows.at);
}

/* While some class goes on, those of the others do not count: the checkpoint parks them. */
static bool dirty_below(struct pool *pool, uint64_t sequence)
{
    LIST_EACH (struct cached_page, cached, &pool->cache.dirty, age) {
        if (cached->sequence >= sequence)
            break;
        if (!pool_usable(pool) || in_reach(pool, cached))
            return true;
    }
    return false;
}

/* Waits. Hands out the log's room in step with the bands that are done. */
static void await_progress(struct pool *pool)
{
    struct store *store = &pool->store;
    size_t before = pool->cache.due_bands;
    waitq_wait(&store->room);
    if (pool->cache.due_bands >= before)
        return;
    log_release_room(store->log, pool->cache.due_bands, before);
}

int destage_below(struct pool *pool, uint64_t sequence)
{
    struct store *store = &pool->store;
    struct cache *cache = &pool->cache;
    uint64_t failures = cache->failures;
    LIST_EACH (struct cached_page, cached, &cache->dirty, age)
        cache_set_due(cache, cached, cached->sequence < sequence);
    cache->destage_below = max_u64(cache->destage_below, sequence);
    log_withhold_room(store->log);
    waitq_wake(&cache->work);
    while (!store->stopped && dirty_below(pool, sequence) && pool_usable(pool) && cache->failures == failures)
        await_progress(pool);
    log_release_room(store->log, 0, 1);
    if (store->stopped)
        return ESHUTDOWN;
    /* A frozen delta that does not fit would keep the checkpoint from ending even after members return. */
    if (!dirty_below(pool, sequence))
        return may_park(pool, sequence) ? 0 : EAGAIN;
    return pool_usable(pool) ? cache->failure : EAGAIN;
}
