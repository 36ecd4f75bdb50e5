/* What changed between two versions of a volume. */
#include "reo/volume/catalogue.h"

#define STEP_CHUNKS 64
#define DIFF_TIME_MAX (5 * SECOND)

struct diff {
    struct volume *from, *to;
    struct changed_range *ranges;
    size_t count, capacity;
    uint64_t offset;
    bool full;
    uint8_t *buffers; /* two chunks */
};

static void add_page(struct diff *diff, uint64_t offset, bool unmapped)
{
    REQUIRE(diff->ranges);
    struct changed_range *last = diff->count ? &diff->ranges[diff->count - 1] : NULL;
    uint64_t length = min_u64(PAGE_BYTES, diff->to->info.size_bytes - offset);
    if (last && last->offset + last->length == offset && last->unmapped == unmapped)
        last->length += length;
    else if (diff->count < diff->capacity)
        diff->ranges[diff->count++] = (struct changed_range){offset, length, unmapped};
    else
        diff->full = true;
}

/* A remap copies the pages that it does not change, so only their content can tell. An unreadable page
 * differs. */
static int compare_content(struct diff *diff, const struct map_entry *a, const struct map_entry *b,
                           unsigned *changed)
{
    struct page_io reads[2 * CHUNK_PAGES];
    size_t count = 0;
    BITS_EACH (page, a->written & b->written) {
        reads[count++] =
            (struct page_io){.address = a->address + page, .bytes = diff->buffers + page * PAGE_BYTES};
        reads[count++] = (struct page_io){.address = b->address + page,
                                          .bytes = diff->buffers + CHUNK_BYTES + page * PAGE_BYTES};
    }
    int status = count ? pool_read(diff->to->pool, reads, count, false) : 0;
    for (size_t i = 0; i < count; i += 2) {
        unsigned page = reads[i].address % CHUNK_PAGES;
        if (reads[i].status || reads[i + 1].status || a->lost[page] || b->lost[page] ||
            memcmp(reads[i].bytes, reads[i + 1].bytes, PAGE_BYTES) != 0)
            *changed |= 1u << page;
    }
    return status == EIO ? 0 : status;
}

static int diff_chunk(struct diff *diff, uint64_t chunk)
{
    struct pool *pool = diff->to->pool;
    struct mapping a, b;
    int status = map_find(pool, diff->from->line, volume_epoch(diff->from), chunk, &a);
    if (status || (status = map_find(pool, diff->to->line, volume_epoch(diff->to), chunk, &b)))
        return status;
    unsigned changed = a.entry.written ^ b.entry.written;
    if (a.entry.address != b.entry.address && (status = compare_content(diff, &a.entry, &b.entry, &changed)))
        return status;
    /* What lies beyond the end of the older one reads as zero in a copy of it, whatever its map says. */
    for (unsigned page = 0; page < CHUNK_PAGES; page++)
        changed |= chunk * CHUNK_BYTES + (page + 1) * PAGE_BYTES > diff->from->info.size_bytes &&
                           diff->to->info.size_bytes > diff->from->info.size_bytes
                       ? b.entry.written & 1u << page
                       : 0;
    diff->offset = max_u64(diff->offset, chunk * CHUNK_BYTES);
    for (; diff->offset < min_u64((chunk + 1) * CHUNK_BYTES, diff->to->info.size_bytes);
         diff->offset += PAGE_BYTES) {
        unsigned page = diff->offset / PAGE_BYTES % CHUNK_PAGES;
        if (changed >> page & 1)
            add_page(diff, diff->offset, !(b.entry.written >> page & 1));
        if (diff->full)
            break;
    }
    return 0;
}

static int diff_next(struct diff *diff)
{
    struct pool *pool = diff->to->pool;
    uint64_t a = diff->offset / CHUNK_BYTES, b = a;
    int status = map_next(pool, diff->from->line, true, &a);
    if ((status && status != ENOENT) ||
        ((status = map_next(pool, diff->to->line, true, &b)) && status != ENOENT))
        return status;
    uint64_t chunk = min_u64(a, b);
    if (chunk >= divide_up(diff->to->info.size_bytes, CHUNK_BYTES) ||
        diff->offset >= diff->to->info.size_bytes) {
        diff->offset = UINT64_MAX;
        return 0;
    }
    uint64_t keys[] = {chunk_lock(diff->from->line, chunk), chunk_lock(diff->to->line, chunk)};
    size_t count = chunks_lock(pool, keys, COUNT_OF(keys));
    status = diff_chunk(diff, chunk);
    chunks_unlock(pool, keys, count);
    return status;
}

int snapshot_diff(struct volume *from, struct volume *to, uint64_t *offset, struct changed_range *ranges,
                  size_t *count, struct error *err)
{
    struct pool *pool = to->pool;
    int status = from->pool == pool ? pool_enter(pool, false, err)
                                    : error_set(err, EINVAL, "both must be in one pool");
    if (status)
        return status;
    struct diff diff = {from, to, ranges, .capacity = *count,
                        .offset = *offset == UINT64_MAX ? *offset : *offset / PAGE_BYTES * PAGE_BYTES};
    diff.buffers = must_alloc_pages(2 * CHUNK_PAGES);
    volume_hold(from);
    volume_hold(to);
    uint64_t deadline = sched_now(pool->store.sched) + DIFF_TIME_MAX;
    while (!status && !diff.full && diff.offset != UINT64_MAX && sched_now(pool->store.sched) < deadline) {
        lock_take(&pool->gate, LOCK_SHARED);
        for (int i = 0; i < STEP_CHUNKS && !status && !diff.full && diff.offset != UINT64_MAX; i++)
            status = diff_next(&diff);
        lock_release(&pool->gate);
        fiber_yield(pool->store.sched);
    }
    volume_drop(from);
    volume_drop(to);
    free(diff.buffers);
    *offset = diff.offset;
    *count = diff.count;
    store_error(&pool->store, status, err);
    pool_leave(pool);
    return status;
}
