/*
 * The read and write-back cache, by pool address. A dirty page is in the log, so only its place in the log's
 * order matters here. A buffer never changes once it is cached; a write brings a new one.
 */
#include "reo/pool/state.h"

void cache_set_limits(struct pool *pool)
{
    struct cache *cache = &pool->cache;
    const struct store *store = &pool->store;
    cache->limit =
        max_u64(store->host.cache_bytes / 4 * 3 / (PAGE_BYTES + sizeof(struct cached_page)), 4 * CHUNK_PAGES);
    /* Destaging a page logs its row's record, and all of those must fit the part of the log that users cannot
     * fill. */
    uint64_t record_bytes = 0, page_bytes = RECORD_PAGE_BYTES(format_keyed(store->format)) + 1;
    for (size_t i = 0; i < pool->exec.segments.layouts.count; i++)
        record_bytes = max_u64(record_bytes, page_bytes * pool->exec.segments.layouts.at[i]->code->pages);
    uint64_t most = min_u64(cache->limit / 2, store->format->log_bytes / 6 / (record_bytes + 48));
    /* They may all have to be parked, and the classes that go on need room in the tree too. */
    if (pool->described && has_several_classes(pool))
        most = min_u64(most, parked_room(pool) / 2);
    cache->dirty_limit = max_u64(most, CHUNK_PAGES);
}

void cache_init(struct pool *pool)
{
    struct cache *cache = &pool->cache;
    list_init(&cache->clean);
    list_init(&cache->dirty);
    list_init(&cache->spare);
    waitq_init(&cache->work, pool->store.sched);
    cache_set_limits(pool);
}

void dirty_band_release(struct pool *pool, struct dirty_band *band)
{
    if (band->claimed || !list_empty(&band->pages))
        return;
    hash_remove(&pool->cache.bands, &band->node);
    free(band);
}

void cache_set_due(struct cache *cache, struct cached_page *cached, bool due)
{
    if (cached->due == due)
        return;
    cached->due = due;
    if (due)
        cache->due_bands += cached->band->due++ == 0;
    else
        cache->due_bands -= --cached->band->due == 0;
}

void cache_set_parked(struct cache *cache, struct cached_page *cached, bool parked)
{
    cache->parked_count += (size_t)parked - cached->parked;
    cached->parked = parked;
}

size_t cache_pressure(struct pool *pool)
{
    const struct cache *cache = &pool->cache;
    bool stranded = cache->parked_count > cache->dirty_limit && pool->described && !pool_available(pool);
    return cache->dirty_count - min_u64(cache->parked_count, stranded ? SIZE_MAX : cache->dirty_limit);
}

static void leave_band(struct pool *pool, struct cached_page *cached)
{
    cache_set_due(&pool->cache, cached, false);
    cache_set_parked(&pool->cache, cached, false);
    list_remove(&cached->sibling);
    dirty_band_release(pool, cached->band);
    cached->band = NULL;
    cached->victim = cached->first = cached->listed = false;
    pool->cache.dirty_count--;
}

static void remove_page(struct pool *pool, struct cached_page *cached)
{
    if (cached->band)
        leave_band(pool, cached);
    hash_remove(&pool->cache.pages, &cached->node);
    page_drop(&pool->store.pages, cached->page);
    list_remove(&cached->age);
    list_append(&pool->cache.spare, &cached->age);
}

static struct cached_page *oldest(const struct list *list)
{
    return CONTAINER_OF(list->next, struct cached_page, age);
}

void cache_free(struct pool *pool)
{
    struct cache *cache = &pool->cache;
    while (cache->pages.count)
        remove_page(pool, oldest(list_empty(&cache->clean) ? &cache->dirty : &cache->clean));
    for (struct list *node; (node = list_pop(&cache->spare));)
        free(CONTAINER_OF(node, struct cached_page, age));
    hash_free(&cache->pages);
    hash_free(&cache->bands);
}

struct cached_page *cache_find(struct pool *pool, uint64_t address)
{
    return HASH_FIND(struct cached_page, &pool->cache.pages, address);
}

static struct cached_page *insert(struct pool *pool, uint64_t address)
{
    struct cache *cache = &pool->cache;
    while (cache->pages.count >= cache->limit && !list_empty(&cache->clean))
        remove_page(pool, oldest(&cache->clean));
    struct list *spare = list_pop(&cache->spare);
    struct cached_page *cached =
        spare ? CONTAINER_OF(spare, struct cached_page, age) : must_alloc(sizeof *cached);
    cached->page = NULL;
    cached->ahead = false;
    list_init(&cached->age);
    hash_insert(&cache->pages, &cached->node, address);
    return cached;
}

static void renew(struct list *list, struct cached_page *cached)
{
    list_remove(&cached->age);
    list_append(list, &cached->age);
}

void cache_dirty(struct pool *pool, uint64_t address, struct page *page, uint64_t sequence, bool first)
{
    struct cache *cache = &pool->cache;
    struct cached_page *cached = cache_find(pool, address);
    cached = cached ? cached : insert(pool, address);
    page_drop(&pool->store.pages, cached->page);
    cached->page = page_share(page);
    cache_set_due(cache, cached, false);
    cache_set_parked(cache, cached, false);
    cached->sequence = sequence;
    cached->first |= first;
    cached->ahead = false;
    renew(&cache->dirty, cached);
    if (cached->band)
        return;
    cached->band = HASH_FIND(struct dirty_band, &cache->bands, address_lock(address));
    if (!cached->band) {
        cached->band = must_alloc(sizeof *cached->band);
        list_init(&cached->band->pages);
        hash_insert(&cache->bands, &cached->band->node, address_lock(address));
    }
    list_append(&cached->band->pages, &cached->sibling);
    if (++cache->dirty_count == 1 || cache_pressure(pool) == cache->dirty_limit / 2)
        waitq_wake(&cache->work);
}

void cache_cleaned(struct pool *pool, uint64_t address, const struct page *page)
{
    struct cached_page *cached = cache_find(pool, address);
    if (cached && cached->band && cached->page == page) {
        leave_band(pool, cached);
        renew(&pool->cache.clean, cached);
    }
}

void cache_discard(struct pool *pool, uint64_t address, size_t pages)
{
    size_t dirty = pool->cache.dirty_count;
    for (size_t i = 0; i < pages && pool->cache.pages.count; i++) {
        struct cached_page *cached = cache_find(pool, address + i);
        if (cached)
            remove_page(pool, cached);
    }
    if (pool->cache.dirty_count != dirty)
        waitq_wake(&pool->store.room);
}

void pool_write_page(struct txn *txn, struct pool *pool, uint64_t address, struct page *page, bool first)
{
    txn_log_page(txn, address, page);
    cache_dirty(pool, address, page, log_open_batch(pool->store.log), first);
    pool->cache.last_write = pool->last_io;
}

int pool_wait_for_room(struct pool *pool, uint64_t deadline)
{
    for (;;) {
        int status = members_refusing_writes(pool->store.members)
                         ? EDQUOT
                         : store_wait_for_room(&pool->store, deadline);
        size_t limit = pool->cache.dirty_limit;
        if (request_is_overdue(&pool->store, deadline))
            limit += limit / 16;
        if (status || cache_pressure(pool) < limit)
            return status;
        store_reached(&pool->store, "cache full");
        waitq_wake(&pool->cache.work);
        if (!waitq_wait_until(&pool->store.room, deadline))
            return ETIMEDOUT;
    }
}

static void keep_copy(struct pool *pool, const struct page_io *io)
{
    if (io->status || cache_find(pool, io->address))
        return;
    struct cached_page *cached = insert(pool, io->address);
    cached->page = page_take(&pool->store.pages);
    cached->page->sum = io->sum;
    memcpy(cached->page->bytes, io->bytes, PAGE_BYTES);
    renew(&pool->cache.clean, cached);
}

/* The access monitor of popularity-based rebuild. */
static void note_heat(struct pool *pool, uint64_t address)
{
    struct segment *segment = segment_find(&pool->exec.segments, address_segment(address));
    if (segment && segment->read_heat)
        segment->read_heat[address_band(address) / segment->layout->region_bands % REGIONS_MAX]++;
}

int pool_read(struct pool *pool, struct page_io *pages, size_t count, bool keep)
{
    struct page_io few[CHUNK_PAGES],
        *misses = count <= COUNT_OF(few) ? few : must_realloc(NULL, count * sizeof *misses);
    size_t missed = 0;
    for (size_t i = 0; i < count; i++) {
        struct cached_page *cached = cache_find(pool, pages[i].address);
        pages[i].status = cached ? 0 : PAGE_UNREAD;
        if (!cached) {
            if (missed == 0 || pages[i].address % CHUNK_PAGES == 0)
                note_heat(pool, pages[i].address);
            misses[missed++] = pages[i];
            continue;
        }
        memcpy(pages[i].bytes, cached->page->bytes, PAGE_BYTES);
        pages[i].sum = cached->page->sum;
        if (cached->ahead && !keep)
            remove_page(pool, cached); /* it has served its stream */
        else if (!cached->band)
            renew(&pool->cache.clean, cached);
    }
    int status = missed ? exec_read(&pool->exec, misses, missed) : 0;
    for (size_t i = 0, next = 0; next < missed; i++) {
        if (!pages[i].status)
            continue;
        pages[i] = misses[next++];
        if (keep)
            keep_copy(pool, &pages[i]);
    }
    if (misses != few)
        free(misses);
    return status;
}

void pool_read_ahead(struct pool *pool, const uint64_t *addresses, size_t count)
{
    struct page_io *reads = must_realloc(NULL, (count + 1) * sizeof *reads);
    size_t missed = 0;
    for (size_t i = 0; i < count; i++) {
        if (cache_find(pool, addresses[i]))
            continue;
        if (addresses[i] % CHUNK_PAGES == 0)
            note_heat(pool, addresses[i]);
        reads[missed++] = (struct page_io){.address = addresses[i]};
    }
    if (missed)
        exec_try_read(&pool->exec, reads, missed);
    for (size_t i = 0; i < missed; i++) {
        if (reads[i].status || cache_find(pool, reads[i].address)) {
            page_drop(&pool->store.pages, reads[i].page);
            continue;
        }
        struct cached_page *cached = insert(pool, reads[i].address);
        cached->page = reads[i].page;
        cached->page->sum = reads[i].sum;
        cached->ahead = true;
        renew(&pool->cache.clean, cached);
    }
    free(reads);
}

bool pool_read_to_copy(struct pool *pool, struct page_io *pages, size_t count)
{
    const struct pool_format *format = pool->store.format;
    bool checked = true, upgrading = format_keyed(format) && !format_all_keyed(format);
    int status = upgrading && count ? exec_audit(&pool->exec, pages, count, &checked) : 0;
    for (size_t i = 0; i < count; i++)
        pages[i].status = status;
    if (!status)
        pool_read(pool, pages, count, false);
    return checked;
}
