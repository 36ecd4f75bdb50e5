/* Tree pages in memory, and reading them from their mirrored copies. They never change, so none is ever
 * dirty. */
#include "reo/store/tree/state.h"

#define PAGES_PER_TURN 256

struct cached_node {
    struct hash_node node;
    struct list age;
    struct page *page;
};

const uint8_t *node_cached(struct tree *tree, struct node_pointer pointer)
{
    struct cached_node *cached = HASH_FIND(struct cached_node, &tree->cache.pages, pointer.page);
    if (!cached)
        return NULL;
    list_remove(&cached->age);
    list_append(&tree->cache.by_age, &cached->age);
    return cached->page->bytes;
}

void node_forget(struct tree *tree, uint64_t number)
{
    struct cached_node *cached = HASH_FIND(struct cached_node, &tree->cache.pages, number);
    if (!cached)
        return;
    hash_remove(&tree->cache.pages, &cached->node);
    list_remove(&cached->age);
    page_drop(&tree->store->pages, cached->page);
    free(cached);
}

static void evict(struct tree *tree, size_t limit)
{
    while (tree->cache.pages.count > limit)
        node_forget(tree, CONTAINER_OF(tree->cache.by_age.next, struct cached_node, age)->node.key);
}

void node_remember(struct tree *tree, uint64_t number, struct page *page)
{
    node_forget(tree, number);
    evict(tree, tree->cache.limit - 1);
    struct cached_node *cached = must_alloc(sizeof *cached);
    cached->page = page_share(page);
    hash_insert(&tree->cache.pages, &cached->node, number);
    list_append(&tree->cache.by_age, &cached->age);
}

void tree_cache_free(struct tree *tree)
{
    evict(tree, 0);
    hash_free(&tree->cache.pages);
}

struct copy_read {
    uint64_t rank; /* lower is tried first */
    struct place place;
    bool expected; /* it should have the page */
    int status;
};

static size_t list_copies(const struct tree *tree, struct node_pointer pointer, struct copy_read *copies)
{
    if (pointer.page >> 32 >= tree->section.extents.count || (uint32_t)pointer.page >= extent_pages(tree))
        return 0;
    const struct extent *extent = &tree->section.extents.at[pointer.page >> 32];
    for (unsigned i = 0; i < extent->copy_count; i++) {
        const struct extent_copy *copy = &extent->copies[i];
        bool expected = pointer.birth < copy->stale_since;
        bool slow = disks_slow(tree->members) & BIT(copy->place.disk);
        uint64_t drawbacks = (expected ? 0 : 2) + (slow ? 1 : 0);
        /* This spreads the reads over equal copies, and leaves those of a scan in one piece. */
        uint64_t turn = (i + pointer.page / PAGES_PER_TURN) % extent->copy_count;
        copies[i] = (struct copy_read){drawbacks << 8 | turn, copy->place, expected, 0};
    }
    qsort(copies, extent->copy_count, sizeof *copies, compare_leading_u64);
    return extent->copy_count;
}

static int transfer_copy(struct tree *tree, enum member_op op, struct place place, uint64_t number,
                         uint8_t *bytes)
{
    struct transfer transfer = extent_transfer(tree, place, (uint32_t)number, bytes);
    transfers_run(tree->members, op, &transfer, 1);
    return transfer.status;
}

static void heal(struct tree *tree, const struct copy_read *copies, size_t count, uint64_t number,
                 uint8_t *good)
{
    for (size_t i = 0; i < count && !tree->store->read_only; i++) {
        if (copies[i].status != EIO && copies[i].status != EBADMSG)
            continue;
        store_reached(tree->store, "tree page healed");
        int status = transfer_copy(tree, MEMBER_WRITE, copies[i].place, number, good);
        if (!status && copies[i].expected)
            tree->store->healed_pages++;
    }
}

static bool node_is(const struct tree *tree, struct node_pointer pointer, unsigned level,
                    const uint8_t *bytes)
{
    return checksum_matches(&tree->format->key, pointer.checksum, bytes, PAGE_BYTES) &&
           node_valid(bytes, level);
}

int node_read(struct tree *tree, struct node_pointer pointer, unsigned level, bool all, struct page **page)
{
    struct copy_read copies[POOL_MEMBERS_MAX];
    size_t count = list_copies(tree, pointer, copies), tried = 0;
    bool absent = false;
    for (*page = NULL; tried < count && (all || !*page); tried++) {
        struct copy_read *copy = &copies[tried];
        struct page *next = page_take(&tree->store->pages);
        copy->status = transfer_copy(tree, MEMBER_READ, copy->place, pointer.page, next->bytes);
        if (!copy->status && !node_is(tree, pointer, level, next->bytes))
            copy->status = EBADMSG;
        absent |= copy->status == ENODEV;
        if (copy->status && copy->status != ENODEV && copy->expected)
            disk_damaged(tree->members, copy->place.disk, copy->status);
        if (copy->status || *page)
            page_drop(&tree->store->pages, next);
        else
            *page = next;
    }
    if (!*page) {
        store_reached(tree->store, "tree page unreadable");
        if (absent)
            aside_recall(tree->members);
        if (tree->store->stopped)
            return ESHUTDOWN;
        return absent ? EAGAIN : EIO;
    }
    heal(tree, copies, tried, pointer.page, (*page)->bytes);
    if (!all)
        node_remember(tree, pointer.page, *page);
    return 0;
}

void nodes_check(struct tree *tree, struct node_check *nodes, size_t count)
{
    transfer_array reads = {0};
    for (size_t i = 0; i < count; i++) {
        struct copy_read copies[POOL_MEMBERS_MAX];
        size_t copy_count = list_copies(tree, nodes[i].pointer, copies);
        nodes[i].sound = false;
        for (size_t copy = 0; copy < copy_count; copy++) {
            if (!disk_is_live(tree->members, copies[copy].place.disk))
                continue;
            struct transfer *read = ARRAY_ADD(&reads);
            *read = extent_transfer(tree, copies[copy].place, (uint32_t)nodes[i].pointer.page, NULL);
            read->tag = i;
            nodes[i].sound = true;
        }
    }
    uint8_t *bytes = must_alloc_pages(reads.count + 1);
    for (size_t i = 0; i < reads.count; i++)
        reads.at[i].bytes = bytes + i * PAGE_BYTES;
    transfers_run(tree->members, MEMBER_READ, reads.at, reads.count);
    for (size_t i = 0; i < reads.count; i++) {
        const struct transfer *read = &reads.at[i];
        struct node_check *node = &nodes[read->tag];
        if (read->status || !node_is(tree, node->pointer, node->level, read->bytes))
            node->sound = false;
    }
    free(bytes);
    free(reads.at);
}

static bool share_cached(struct tree *tree, uint64_t number, struct page **page)
{
    struct cached_node *cached = HASH_FIND(struct cached_node, &tree->cache.pages, number);
    *page = cached ? page_share(cached->page) : NULL;
    return cached;
}

int node_fetch(struct tree *tree, struct node_pointer pointer, unsigned level, struct page **page)
{
    if (share_cached(tree, pointer.page, page))
        return 0;
    key_lock(&tree->page_locks, pointer.page, LOCK_EXCLUSIVE);
    int status = share_cached(tree, pointer.page, page) ? 0 : node_read(tree, pointer, level, false, page);
    key_unlock(&tree->page_locks, pointer.page);
    return status;
}
