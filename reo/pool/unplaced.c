/*
 * Pages that the tree maps while only the log has them.
 *
 * If a forced opening goes on without some of those batches, such a page's place still holds what an earlier
 * owner of the chunk left there, under a checksum that holds. And with a discard missing, the log may bring
 * an earlier owner's page. So each checkpoint lists the dirty pages in the tree, for that case alone.
 */
#include "reo/pool/state.h"

#define ENTRY_BYTES 17
#define PIECE_ENTRIES ((VALUE_BYTES_MAX - 8) / ENTRY_BYTES)

/* A piece begins with its checkpoint's tree_end. Those of earlier checkpoints stay, and mean nothing. */
void unplaced_put(struct pool *pool, uint64_t tree_end)
{
    const struct list *dirty = &pool->cache.dirty, *node = dirty->next;
    struct txn *txn = txn_begin_unlogged(&pool->store);
    for (uint64_t piece = 0; piece == 0 || node != dirty; piece++) {
        struct value value;
        struct encoder out = value_encoder(&value);
        put_uint(&out, tree_end, 8);
        for (size_t i = 0; i < PIECE_ENTRIES && node != dirty; i++, node = node->next) {
            const struct cached_page *cached = CONTAINER_OF(node, struct cached_page, age);
            put_uint(&out, cached->node.key, 8);
            put_uint(&out, cached->page->sum, 8);
            put_uint(&out, cached->first, 1);
        }
        txn_put(txn, key_make(KEY_UNPLACED, 0, piece, 0), &out);
    }
    txn_commit_quietly(txn);
}

static void check_piece(struct pool *pool, struct decoder *in)
{
    while (in->size - in->used >= ENTRY_BYTES) {
        uint64_t address = get_uint(in, 8), sum = get_uint(in, 8);
        bool first = get_uint(in, 1) & 1;
        struct cached_page *cached = cache_find(pool, address);
        if (cached && cached->page->sum == sum) {
            cached->listed = true;
        } else if (first) { /* otherwise its place has an older page of the same owner */
            struct missing_page *page = *ARRAY_ADD(&pool->missing.all) = must_alloc(sizeof *page);
            page->sum = sum;
            hash_insert(&pool->missing.by_address, &page->node, address);
        }
    }
}

int unplaced_check(struct pool *pool, uint64_t tree_end)
{
    uint64_t piece = 0;
    for (;; piece++) {
        struct value value;
        int status = tree_get(pool->store.tree, key_make(KEY_UNPLACED, 0, piece, 0), &value);
        if (status && status != ENOENT)
            return status;
        struct decoder in = {.bytes = value.bytes, .size = status ? 0 : value.length};
        if (get_uint(&in, 8) != tree_end)
            break;
        check_piece(pool, &in);
    }
    if (piece == 0) /* the first release wrote this checkpoint */
        return 0;
    LIST_EACH (struct cached_page, cached, &pool->cache.dirty, age) {
        if (!cached->listed)
            cache_discard(pool, cached->node.key, 1);
    }
    return 0;
}

void unplaced_settled(struct pool *pool, uint64_t address, size_t pages)
{
    for (size_t i = 0; i < pages && pool->missing.all.count; i++) {
        struct missing_page *page = HASH_FIND(struct missing_page, &pool->missing.by_address, address + i);
        if (page)
            page->settled = true;
    }
}

int unplaced_arrived(struct pool *pool, const struct missing_page *missing, bool *arrived)
{
    struct exec *exec = &pool->exec;
    struct segment *segment = segment_find(&exec->segments, address_segment(missing->node.key));
    *arrived = false;
    if (!segment)
        return 0;
    uint32_t number;
    unsigned page;
    layout_split(segment->layout, missing->node.key, &number, &page);
    struct row *row = row_create(exec, segment, number);
    int status = row_read_record(exec, row);
    if (!status && row->keyed) {
        *arrived =
            row_has_content(row, page) && row->pages[page].checksum == row_checksum(row, page, missing->sum);
    } else if (!status) {
        page_set_add(&row->request.want, page);
        status = rows_load(exec, &row, 1, false);
        *arrived = !status && page_set_has(&row->request.cached, page) &&
                   page_sum(&pool->store.format->key, row->old[page]) == missing->sum;
    }
    row_free(exec, row);
    return status;
}

void unplaced_free(struct pool *pool)
{
    for (size_t i = 0; i < pool->missing.all.count; i++)
        free(pool->missing.all.at[i]);
    free(pool->missing.all.at);
    hash_free(&pool->missing.by_address);
    pool->missing = (struct missing_pages){0};
}
