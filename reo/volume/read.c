/* Reading volumes, with read-ahead for sequential readers. */
#include "reo/volume/catalogue.h"

#define KEEP_BYTES_MAX (128 * KIB) /* a larger read would only push better pages out of the cache */
#define READ_AHEAD_BYTES (512 * KIB)
#define STREAK_MIN 3

/* A page that is wanted only in part goes through a buffer of its own. */
struct edge {
    struct page *page;
    uint8_t *to;
    size_t skip, length;
};

struct range_reading {
    struct pool *pool;
    struct page_io *pages;
    uint64_t *offsets; /* in the volume */
    size_t count;
    struct edge edges[2];
    size_t edge_count;
    uint64_t bad_offset;
};

static void add_page(struct range_reading *reading, const struct map_entry *entry, uint64_t offset,
                     size_t length, uint8_t *to)
{
    unsigned page = offset % CHUNK_BYTES / PAGE_BYTES, skip = offset % PAGE_BYTES;
    if (!(entry->written >> page & 1)) {
        memset(to, 0, length);
        return;
    }
    unsigned lost = entry->lost[page] >> (skip / SECTOR_BYTES) & ((1u << (length / SECTOR_BYTES)) - 1);
    if (lost)
        reading->bad_offset =
            min_u64(reading->bad_offset, offset + (uint64_t)__builtin_ctz(lost) * SECTOR_BYTES);
    if (length < PAGE_BYTES) {
        struct edge *edge = &reading->edges[reading->edge_count++];
        *edge = (struct edge){page_take(&reading->pool->store.pages), to, skip, length};
        to = edge->page->bytes;
    }
    reading->offsets[reading->count] = offset;
    reading->pages[reading->count++] = (struct page_io){.address = entry->address + page, .bytes = to};
}

static int list_pages(struct range_reading *reading, struct volume *volume, uint64_t offset, size_t length,
                      uint8_t *buffer)
{
    struct mapping mapping;
    for (size_t done = 0, part; done < length; done += part) {
        uint64_t at = offset + done;
        int status =
            done == 0 || at % CHUNK_BYTES == 0
                ? map_find(volume->pool, volume->line, volume_epoch(volume), at / CHUNK_BYTES, &mapping)
                : 0;
        if (status) {
            reading->bad_offset = min_u64(reading->bad_offset, at);
            return status;
        }
        part = min_u64(length - done, PAGE_BYTES - at % PAGE_BYTES);
        add_page(reading, &mapping.entry, at, part, buffer + done);
    }
    return 0;
}

int range_read(struct volume *volume, uint64_t offset, size_t length, uint8_t *buffer, bool keep,
               uint64_t *bad_offset)
{
    struct page_io few_pages[CHUNK_PAGES + 1];
    uint64_t few_offsets[COUNT_OF(few_pages)];
    size_t most = length / PAGE_BYTES + 2;
    bool few = most <= COUNT_OF(few_pages);
    struct range_reading reading = {.pool = volume->pool,
                                    .pages = few ? few_pages : must_realloc(NULL, most * sizeof *few_pages),
                                    .offsets =
                                        few ? few_offsets : must_realloc(NULL, most * sizeof *few_offsets),
                                    .bad_offset = UINT64_MAX};
    int status = list_pages(&reading, volume, offset, length, buffer);
    if (!status && (status = pool_read(volume->pool, reading.pages, reading.count, keep))) {
        for (size_t i = 0; i < reading.count; i++)
            reading.bad_offset = reading.pages[i].status ? min_u64(reading.bad_offset, reading.offsets[i])
                                                         : reading.bad_offset;
    }
    for (size_t i = 0; i < reading.edge_count; i++) {
        const struct edge *edge = &reading.edges[i];
        memcpy(edge->to, edge->page->bytes + edge->skip, edge->length);
        page_drop(&volume->pool->store.pages, edge->page);
    }
    if (!few) {
        free(reading.pages);
        free(reading.offsets);
    }
    if (bad_offset)
        *bad_offset = reading.bad_offset;
    if (!status && reading.bad_offset != UINT64_MAX)
        return EIO;
    return status;
}

struct read_ahead {
    struct pool *pool;
    uint64_t volume_id, offset, length;
};

/* It does not hold the volume, so that it never makes a deletion fail; the gate keeps the volume there. */
static void read_ahead_run(void *argument)
{
    struct read_ahead *ahead = argument;
    struct pool *pool = ahead->pool;
    lock_take(&pool->gate, LOCK_SHARED);
    struct volume *volume = volume_by_id(pool, ahead->volume_id);
    uint64_t keys[READ_AHEAD_BYTES / CHUNK_BYTES + 1];
    size_t count = 0;
    if (volume && ahead->offset + ahead->length <= volume->info.size_bytes) {
        for (uint64_t chunk = ahead->offset / CHUNK_BYTES;
             chunk < divide_up(ahead->offset + ahead->length, CHUNK_BYTES); chunk++)
            key_lock(&pool->catalogue->chunks, keys[count++] = chunk_lock(volume->line, chunk), LOCK_SHARED);
        uint8_t *buffer = must_alloc_pages(READ_AHEAD_BYTES / PAGE_BYTES);
        store_reached(&pool->store, "read ahead");
        range_read(volume, ahead->offset, ahead->length, buffer, true, NULL);
        free(buffer);
    }
    if (volume)
        volume->reading_ahead = false;
    chunks_unlock(pool, keys, count);
    lock_release(&pool->gate);
    free(ahead);
}

static void consider_read_ahead(struct volume *volume, uint64_t offset, size_t length)
{
    struct pool *pool = volume->pool;
    bool follows = offset == volume->next_read;
    volume->read_streak = follows ? volume->read_streak + 1 : 0;
    volume->next_read = offset + length;
    volume->read_ahead_end = follows ? volume->read_ahead_end : 0;
    uint64_t from = max_u64(volume->read_ahead_end, volume->next_read / PAGE_BYTES * PAGE_BYTES);
    if (volume->read_streak < STREAK_MIN || length > KEEP_BYTES_MAX || volume->reading_ahead ||
        from > volume->next_read + READ_AHEAD_BYTES || from >= volume->info.size_bytes ||
        pool->cache.limit < 8 * READ_AHEAD_BYTES / PAGE_BYTES)
        return;
    struct read_ahead *ahead = must_alloc(sizeof *ahead);
    *ahead = (struct read_ahead){pool, volume->info.id, from,
                                 min_u64(READ_AHEAD_BYTES, volume->info.size_bytes - from)};
    volume->read_ahead_end = from + ahead->length;
    volume->reading_ahead = true;
    group_spawn(&pool->calls, read_ahead_run, ahead);
}

int volume_read(struct volume *volume, uint64_t offset, size_t length, void *buffer, uint64_t *bad_offset)
{
    struct pool *pool = volume->pool;
    struct volume_access access;
    int status = length > VOLUME_IO_BYTES_MAX ? EINVAL : access_begin(&access, volume, offset, length, false);
    if (status)
        return status;
    consider_read_ahead(volume, offset, length);
    if (!(status = range_lock(volume, offset, length, LOCK_SHARED, false))) {
        status = range_read(volume, offset, length, buffer, length <= KEEP_BYTES_MAX, bad_offset);
        range_unlock(volume, offset, length);
    }
    pool->reads++;
    pool->read_bytes += length;
    pool->read_time += sched_now(pool->store.sched) - access.started;
    return access_end(&access, status);
}
