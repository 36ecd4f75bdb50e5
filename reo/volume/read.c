/* Reading volumes. */
#include "reo/volume/catalogue.h"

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

static void add_page(struct range_reading *reading, const struct chunk_view *view, uint64_t offset,
                     size_t length, uint8_t *to)
{
    unsigned page = offset % CHUNK_BYTES / PAGE_BYTES, skip = offset % PAGE_BYTES;
    if (!(view->written >> page & 1)) {
        memset(to, 0, length);
        return;
    }
    unsigned lost = view->lost[page] >> (skip / SECTOR_BYTES) & ((1u << (length / SECTOR_BYTES)) - 1);
    if (lost)
        reading->bad_offset =
            min_u64(reading->bad_offset, offset + (uint64_t)__builtin_ctz(lost) * SECTOR_BYTES);
    if (length < PAGE_BYTES) {
        struct edge *edge = &reading->edges[reading->edge_count++];
        *edge = (struct edge){page_take(&reading->pool->store.pages), to, skip, length};
        to = edge->page->bytes;
    }
    reading->offsets[reading->count] = offset;
    reading->pages[reading->count++] = (struct page_io){.address = view->places[page], .bytes = to};
}

static int list_pages(struct range_reading *reading, struct volume *volume, uint64_t offset, size_t length,
                      uint8_t *buffer, bool keep)
{
    struct chunk_view view;
    for (size_t done = 0, part; done < length; done += part) {
        uint64_t at = offset + done;
        uint64_t chunk = at / CHUNK_BYTES;
        int status = done == 0 || at % CHUNK_BYTES == 0
                         ? volume_view(volume, chunk, pages_touched(at, length - done), &view)
                         : 0;
        if (status) {
            reading->bad_offset = min_u64(reading->bad_offset, at);
            return status;
        }
        if (done == 0 && keep)
            heat_note(volume, offset, length, &view);
        part = min_u64(length - done, PAGE_BYTES - at % PAGE_BYTES);
        add_page(reading, &view, at, part, buffer + done);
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
    int status = list_pages(&reading, volume, offset, length, buffer, keep);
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

int volume_read(struct volume *volume, uint64_t offset, size_t length, void *buffer, uint64_t *bad_offset)
{
    struct pool *pool = volume->pool;
    struct volume_access access;
    int status = length > VOLUME_IO_BYTES_MAX ? EINVAL : access_begin(&access, volume, offset, length, false);
    if (status)
        return status;
    struct fair_turn turn = fair_begin(pool, &volume->tenant, length, false);
    read_ahead_consider(volume, offset, length);
    volume->bytes_being_read += length;
    if (!(status = range_lock(volume, offset, length, LOCK_SHARED, false))) {
        status = range_read(volume, offset, length, buffer, length <= READ_KEEP_BYTES_MAX, bad_offset);
        range_unlock(volume, offset, length);
    }
    volume->bytes_being_read -= length;
    fair_end(pool, &volume->tenant, &turn);
    pool->reads++;
    pool->read_bytes += length;
    pool->read_time += sched_now(pool->store.sched) - access.started;
    return access_end(&access, status);
}
