/*
 * Dirty pages of a class that is unavailable. They cannot be destaged, and the log must go on without them,
 * for the other classes. So the checkpoint that leaves their batches behind has them in its tree, and an
 * opening takes them from there as if the log began with them. They stay dirty in the cache meanwhile.
 */
#include "reo/pool/state.h"

#define PIECES (PAGE_BYTES / VALUE_BYTES_MAX) /* a further one has the page's sum */
#define TREE_PAGES_EACH 2                     /* a leaf has room for only three pieces */

static struct key piece_key(uint64_t address, uint64_t piece)
{
    return key_make(KEY_PARKED, 0, address, piece);
}

/* A checkpoint in parts may have left pieces missing or mixed. The log then has what has become of the page.
 */
static int load_page(struct pool *pool, uint64_t address)
{
    struct store *store = &pool->store;
    struct page *page = page_take(&store->pages);
    struct value value;
    int status = 0;
    for (size_t piece = 0; piece < PIECES && !status; piece++) {
        if (!(status = tree_get(store->tree, piece_key(address, piece), &value)))
            memcpy(page->bytes + piece * VALUE_BYTES_MAX, value.bytes, VALUE_BYTES_MAX);
    }
    if (!status && !(status = tree_get_number(store->tree, piece_key(address, PIECES), &page->sum)) &&
        page->sum == page_sum(&store->format->key, page->bytes)) {
        store_reached(store, "parked page loaded");
        cache_dirty(pool, address, page, 0, true);
        cache_set_parked(&pool->cache, cache_find(pool, address), true);
    }
    page_drop(&store->pages, page);
    *ARRAY_ADD(&pool->parked) = address;
    return status == ENOENT ? 0 : status;
}

int parked_load(struct pool *pool)
{
    struct value value;
    int status = labels_flags(pool->store.members) & LABEL_PARKED ? 0 : ENOENT;
    for (struct key key = piece_key(0, 0);
         !status && !(status = tree_seek(pool->store.tree, &key, key_scope_end(key), &value));
         key = piece_key(key.b + 1, 0))
        status = load_page(pool, key.b);
    return status == ENOENT ? 0 : status;
}

static void forget_outdated(struct txn *txn, struct pool *pool)
{
    size_t kept = 0;
    for (size_t i = 0; i < pool->parked.count; i++) {
        uint64_t address = pool->parked.at[i];
        const struct cached_page *cached = cache_find(pool, address);
        if (cached && cached->parked)
            pool->parked.at[kept++] = address;
        for (size_t piece = 0; !(cached && cached->parked) && piece <= PIECES; piece++)
            txn_delete(txn, piece_key(address, piece));
    }
    pool->parked.count = kept;
}

static void park(struct txn *txn, struct pool *pool, struct cached_page *cached)
{
    store_reached(&pool->store, "page parked");
    for (size_t piece = 0; piece < PIECES; piece++)
        txn_put(txn, piece_key(cached->node.key, piece),
                &(struct encoder){.bytes = cached->page->bytes + piece * VALUE_BYTES_MAX,
                                  .size = VALUE_BYTES_MAX,
                                  .used = VALUE_BYTES_MAX});
    txn_put_number(txn, piece_key(cached->node.key, PIECES), cached->page->sum);
    cache_set_parked(&pool->cache, cached, true);
    *ARRAY_ADD(&pool->parked) = cached->node.key;
}

uint64_t parked_room(const struct pool *pool)
{
    return extents_pages_to_be_had(pool->store.tree) / TREE_PAGES_EACH;
}

bool may_park(struct pool *pool, uint64_t start)
{
    uint64_t pages = 0;
    LIST_EACH (struct cached_page, cached, &pool->cache.dirty, age) {
        if (cached->sequence >= start)
            break;
        pages += !cached->parked;
    }
    /* A member that redoes its images, as all do after a crash, is about to serve again. */
    bool soon_back = disks_live(pool->store.members) & disks_redoing(pool->store.members);
    return !pages || (!soon_back && pages <= parked_room(pool));
}

void parked_update(struct pool *pool, uint64_t start)
{
    struct store *store = &pool->store;
    bool old_tree_has_any = pool->parked.count;
    struct txn *txn = txn_begin_unlogged(store);
    forget_outdated(txn, pool);
    LIST_EACH (struct cached_page, cached, &pool->cache.dirty, age) {
        if (cached->sequence >= start)
            break;
        if (!cached->parked)
            park(txn, pool, cached);
    }
    txn_commit_quietly(txn);
    uint32_t flags = labels_flags(store->members) & ~(uint32_t)LABEL_PARKED;
    labels_set_flags(store->members, old_tree_has_any || pool->parked.count ? flags | LABEL_PARKED : flags);
}
