/*
 * Reading ahead of scans. A leaf describes about a MiB of a volume or a segment. Fetched one by one, leaves
 * would cost a stream more seeks than its data does.
 */
#include "reo/store/tree/state.h"

#define LEAVES_MAX 128
#define GROWTH 4
#define CACHE_SHARE 8

struct leaves {
    struct tree *tree;
    struct node_pointer pointers[LEAVES_MAX];
};

/* Whoever needs the leaf meets any error again. */
static int fetch_leaf(void *argument, size_t index)
{
    struct leaves *leaves = argument;
    struct page *page = NULL;
    (void)node_fetch(leaves->tree, leaves->pointers[index], 0, &page);
    page_drop(&leaves->tree->store->pages, page);
    return 0;
}

static uint64_t hash_of(struct key key)
{
    return mix_u64(mix_u64(mix_u64(key.a) + key.b) + key.c);
}

void leaves_read_ahead(struct tree *tree, const uint8_t *parent, size_t index, struct key beyond)
{
    uint64_t hash = hash_of(node_entry(parent, index).key);
    struct leaf_scan *scan = &tree->cache.scans[hash % LEAF_SCANS];
    size_t wanted = 1;
    if (scan->key_hash == hash) {
        wanted = max_u64(min_u64(scan->leaves, tree->cache.limit / CACHE_SHARE), 1);
        scan->key_hash = 0;
    }
    size_t count = min_u64(wanted, node_count(parent) - index);
    hash = hash_of(index + count < node_count(parent) ? node_entry(parent, index + count).key : beyond);
    tree->cache.scans[hash % LEAF_SCANS] = (struct leaf_scan){hash, min_u64(wanted * GROWTH, LEAVES_MAX)};
    if (count == 1)
        return;
    struct leaves leaves = {.tree = tree};
    for (size_t i = 0; i < count; i++)
        leaves.pointers[i] = node_child(parent, index + i);
    store_reached(tree->store, "leaves read ahead");
    fibers_each(tree->store->sched, count, fetch_leaf, &leaves);
}
