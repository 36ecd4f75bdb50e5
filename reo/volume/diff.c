/* What changed between two versions of a volume. */
#include "reo/volume/catalogue.h"

#define STEP_CHUNKS 64
#define DIFF_TIME_MAX (5 * SECOND)

struct diff {
    struct volume *from, *to;
    uint64_t end, data_bytes_left;
    bool by_content;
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
    bool fits = unmapped || length <= diff->data_bytes_left;
    if (fits && last && last->offset + last->length == offset && last->unmapped == unmapped)
        last->length += length;
    else if (fits && diff->count < diff->capacity)
        diff->ranges[diff->count++] = (struct changed_range){offset, length, unmapped};
    else
        diff->full = true;
    diff->data_bytes_left -= unmapped || diff->full ? 0 : length;
}

/* A page may have been copied, or written again as it was, so its content decides. An unreadable one differs.
 */
static int compare_content(struct diff *diff, const struct chunk_view *a, const struct chunk_view *b,
                           unsigned *changed)
{
    struct page_io reads[2 * CHUNK_PAGES];
    size_t count = 0;
    BITS_EACH (page, a->written & b->written) {
        if (a->places[page] == b->places[page])
            continue;
        *changed |= diff->by_content ? 0 : 1u << page;
        if (!diff->by_content)
            continue;
        reads[count++] =
            (struct page_io){.address = a->places[page], .bytes = diff->buffers + page * PAGE_BYTES};
        reads[count++] = (struct page_io){.address = b->places[page],
                                          .bytes = diff->buffers + CHUNK_BYTES + page * PAGE_BYTES};
    }
    int status = count ? pool_read(diff->to->pool, reads, count, false) : 0;
    for (size_t i = 0; i < count; i += 2) {
        unsigned page = (unsigned)((reads[i].bytes - diff->buffers) / PAGE_BYTES);
        if (reads[i].status || reads[i + 1].status || a->lost[page] || b->lost[page] ||
            memcmp(reads[i].bytes, reads[i + 1].bytes, PAGE_BYTES) != 0)
            *changed |= 1u << page;
    }
    return status == EIO ? 0 : status;
}

static int diff_chunk(struct diff *diff, uint64_t chunk)
{
    struct chunk_view a = {0}, b;
    int status = diff->from ? volume_view(diff->from, chunk, ALL_PAGES, &a) : 0;
    if (status || (status = volume_view(diff->to, chunk, ALL_PAGES, &b)))
        return status;
    unsigned changed = a.written ^ b.written;
    if ((status = compare_content(diff, &a, &b, &changed)))
        return status;
    /* What lies beyond the end of the older one reads as zero in a copy of it, whatever its map says. */
    for (unsigned page = 0; diff->from && page < CHUNK_PAGES; page++)
        changed |= chunk * CHUNK_BYTES + (page + 1) * PAGE_BYTES > diff->from->info.size_bytes &&
                           diff->to->info.size_bytes > diff->from->info.size_bytes
                       ? b.written & 1u << page
                       : 0;
    diff->offset = max_u64(diff->offset, chunk * CHUNK_BYTES);
    for (; diff->offset < min_u64((chunk + 1) * CHUNK_BYTES, diff->end); diff->offset += PAGE_BYTES) {
        unsigned page = diff->offset / PAGE_BYTES % CHUNK_PAGES;
        if (changed >> page & 1)
            add_page(diff, diff->offset, !(b.written >> page & 1));
        if (diff->full)
            break;
    }
    return 0;
}

/* The next chunks that either of them has an entry for. */
static int list_mapped(struct diff *diff, uint64_t first, struct chunk_list *list)
{
    size_t most = min_u64(STEP_CHUNKS, diff->data_bytes_left / CHUNK_BYTES + 1);
    while (list->count < most) {
        uint64_t a = diff->from ? first : UINT64_MAX, b = first;
        int status = diff->from ? map_next(diff->to->pool, diff->from->line, true, &a) : 0;
        if (!status || status == ENOENT)
            status = map_next(diff->to->pool, diff->to->line, true, &b);
        if (status && status != ENOENT)
            return status;
        if (min_u64(a, b) == UINT64_MAX)
            break;
        list->at[list->count++] = min_u64(a, b);
        first = min_u64(a, b) + 1;
    }
    return 0;
}

/* The next chunks that may differ, in order. */
static int list_candidates(struct diff *diff, struct chunk_list *list)
{
    uint64_t first = diff->offset / CHUNK_BYTES;
    list->count = 0;
    if (!diff->from)
        return list_mapped(diff, first, list);
    const struct volume_info *from = &diff->from->info, *to = &diff->to->info;
    /* Beyond the end of `from`, even what has not changed differs. */
    uint64_t indexed_end = to->size_bytes > from->size_bytes ? from->size_bytes / CHUNK_BYTES : UINT64_MAX;
    range_array ranges = {0};
    bool indexed = first < indexed_end && ranges_between(diff->from, diff->to, &ranges);
    int status = indexed ? changed_chunks(diff->to->pool, &ranges, first, list) : 0;
    free(ranges.at);
    while (list->count && list->at[list->count - 1] >= indexed_end)
        list->count--;
    if (status || list->count || (indexed && indexed_end == UINT64_MAX))
        return status;
    return list_mapped(diff, indexed ? indexed_end : first, list);
}

static int diff_step(struct diff *diff)
{
    struct pool *pool = diff->to->pool;
    struct chunk_list list;
    uint64_t size = diff->end = min_u64(diff->end, diff->to->info.size_bytes);
    int status = list_candidates(diff, &list);
    if (!status && !list.count)
        diff->offset = UINT64_MAX;
    for (size_t i = 0; !status && !diff->full && i < min_u64(list.count, STEP_CHUNKS); i++) {
        if (list.at[i] >= divide_up(size, CHUNK_BYTES) || diff->offset >= size) {
            diff->offset = UINT64_MAX;
            break;
        }
        uint64_t keys[] = {chunk_lock((diff->from ? diff->from : diff->to)->line, list.at[i]),
                           chunk_lock(diff->to->line, list.at[i])};
        size_t count = chunks_lock(pool, keys, COUNT_OF(keys));
        status = diff_chunk(diff, list.at[i]);
        chunks_unlock(pool, keys, count);
    }
    return status;
}

/* Without page maps, and so in epochs that are not indexed, the first write to a chunk has copied all of it.
 */
static bool may_have_copies(const struct diff_query *query)
{
    range_array ranges = {0};
    bool indexed = !query->from || query->from->line->family != query->to->line->family ||
                   ranges_between(query->from, query->to, &ranges);
    free(ranges.at);
    return !indexed;
}

int volumes_diff(const struct diff_query *query, uint64_t *offset, struct changed_range *ranges,
                 size_t *count, struct error *err)
{
    struct volume *from = query->from ? query->from : query->to, *to = query->to;
    struct pool *pool = to->pool;
    int status = from->pool == pool ? pool_enter(pool, false, err)
                                    : error_set(err, EINVAL, "both must be in one pool");
    if (status)
        return status;
    struct diff diff = {query->from,
                        to,
                        query->end,
                        query->data_bytes_max,
                        !query->trusts_places || may_have_copies(query),
                        ranges,
                        .capacity = *count,
                        .offset = *offset == UINT64_MAX ? *offset : *offset / PAGE_BYTES * PAGE_BYTES};
    diff.buffers = diff.by_content ? must_alloc_pages(2 * CHUNK_PAGES) : NULL;
    volume_hold(from);
    volume_hold(to);
    uint64_t deadline = sched_now(pool->store.sched) + DIFF_TIME_MAX;
    while (!status && !diff.full && diff.offset != UINT64_MAX && sched_now(pool->store.sched) < deadline) {
        lock_take(&pool->gate, LOCK_SHARED);
        status = diff_step(&diff);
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

int snapshot_diff(struct volume *from, struct volume *to, uint64_t *offset, struct changed_range *ranges,
                  size_t *count, struct error *err)
{
    return volumes_diff(&(struct diff_query){from, to, UINT64_MAX, UINT64_MAX, false}, offset, ranges, count,
                        err);
}
