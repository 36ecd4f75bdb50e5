/* Tree pages in memory, and reading them from their mirrored copies. They never change, so none is ever
 * dirty. */
#include "reo/store/store.h"

struct cached_node {
    struct hash_node node;
    struct list age;
    struct page *page;
};

const uint8_t *node_cached(struct store *store, struct node_pointer pointer)
{
    struct cached_node *cached = HASH_FIND(struct cached_node, &store->cache.pages, pointer.page);
    if (!cached)
        return NULL;
    list_remove(&cached->age);
    list_append(&store->cache.by_age, &cached->age);
    return cached->page->bytes;
}

void node_forget(struct store *store, uint64_t number)
{
    struct cached_node *cached = HASH_FIND(struct cached_node, &store->cache.pages, number);
    if (!cached)
        return;
    hash_remove(&store->cache.pages, &cached->node);
    list_remove(&cached->age);
    page_drop(&store->pages, cached->page);
    free(cached);
}

static void evict(struct store *store, size_t limit)
{
    while (store->cache.pages.count > limit)
        node_forget(store, CONTAINER_OF(store->cache.by_age.next, struct cached_node, age)->node.key);
}

void node_remember(struct store *store, uint64_t number, struct page *page)
{
    node_forget(store, number);
    evict(store, store->cache.limit - 1);
    struct cached_node *cached = must_alloc(sizeof *cached);
    cached->page = page_share(page);
    hash_insert(&store->cache.pages, &cached->node, number);
    list_append(&store->cache.by_age, &cached->age);
}

void tree_cache_free(struct store *store)
{
    evict(store, 0);
    hash_free(&store->cache.pages);
}

struct copy_read {
    uint64_t rank; /* lower is tried first */
    struct place place;
    bool expected; /* it should have the page */
    int status;
};

static size_t list_copies(const struct store *store, struct node_pointer pointer, struct copy_read *copies)
{
    if (pointer.page >> 32 >= store->label.extents.count || (uint32_t)pointer.page >= extent_pages(store))
        return 0;
    const struct extent *extent = &store->label.extents.at[pointer.page >> 32];
    for (unsigned i = 0; i < extent->copy_count; i++) {
        const struct extent_copy *copy = &extent->copies[i];
        bool expected = pointer.birth < copy->stale_since;
        uint64_t rank = 2 * !expected + !!(store->slow & BIT(copy->place.disk));
        copies[i] =
            (struct copy_read){rank << 8 | (i + pointer.page) % extent->copy_count, copy->place, expected, 0};
    }
    qsort(copies, extent->copy_count, sizeof *copies, compare_leading_u64);
    return extent->copy_count;
}

static int transfer_copy(struct store *store, enum member_op op, struct place place, uint64_t number,
                         uint8_t *bytes)
{
    struct transfer transfer = extent_transfer(store, place, (uint32_t)number, bytes);
    transfers_run(store, op, &transfer, 1);
    return transfer.status;
}

static void heal(struct store *store, const struct copy_read *copies, size_t count, uint64_t number,
                 uint8_t *good)
{
    for (size_t i = 0; i < count && !store->read_only; i++) {
        if (copies[i].status != EIO && copies[i].status != EBADMSG)
            continue;
        store_reached(store, "tree page healed");
        store->healed_pages +=
            !transfer_copy(store, MEMBER_WRITE, copies[i].place, number, good) && copies[i].expected;
    }
}

int node_read(struct store *store, struct node_pointer pointer, unsigned level, bool all, struct page **page)
{
    struct copy_read copies[POOL_MEMBERS_MAX];
    size_t count = list_copies(store, pointer, copies), tried = 0;
    bool absent = false;
    for (*page = NULL; tried < count && (all || !*page); tried++) {
        struct copy_read *copy = &copies[tried];
        struct page *next = page_take(&store->pages);
        copy->status = transfer_copy(store, MEMBER_READ, copy->place, pointer.page, next->bytes);
        if (!copy->status &&
            (!checksum_matches(&store->label.key, pointer.checksum, next->bytes, PAGE_BYTES) ||
             !node_valid(next->bytes, level)))
            copy->status = EBADMSG;
        absent |= copy->status == ENODEV;
        if (copy->status && copy->status != ENODEV && copy->expected)
            disk_damaged(store, copy->place.disk, copy->status);
        if (copy->status || *page)
            page_drop(&store->pages, next);
        else
            *page = next;
    }
    if (!*page) {
        store_reached(store, "tree page unreadable");
        if (absent)
            aside_recall(store);
        return store->stopped ? ESHUTDOWN : absent ? EAGAIN : EIO;
    }
    heal(store, copies, tried, pointer.page, (*page)->bytes);
    if (!all)
        node_remember(store, pointer.page, *page);
    return 0;
}

static bool share_cached(struct store *store, uint64_t number, struct page **page)
{
    struct cached_node *cached = HASH_FIND(struct cached_node, &store->cache.pages, number);
    *page = cached ? page_share(cached->page) : NULL;
    return cached;
}

int node_fetch(struct store *store, struct node_pointer pointer, unsigned level, struct page **page)
{
    if (share_cached(store, pointer.page, page))
        return 0;
    lock_take(&store->locks, LOCK_PAGES + pointer.page, LOCK_EXCLUSIVE);
    int status = share_cached(store, pointer.page, page) ? 0 : node_read(store, pointer, level, false, page);
    lock_release(&store->locks, LOCK_PAGES + pointer.page);
    return status;
}
