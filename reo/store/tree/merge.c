/*
 * Merges the frozen delta into the tree, in one pass from left to right. Each level has a builder that
 * collects entries and cuts them into new pages; subtrees without changes are passed on untouched.
 */
#include "reo/store/tree/state.h"

#define BUILDER_BYTES (2 * PAGE_BYTES + NODE_ENTRY_BYTES(VALUE_BYTES_MAX))
#define WRITE_PAGES 256
#define WRITE_RUNS 32 /* each is a seek, and commands queue behind them all */
#define PREFETCH_CHANGES 256

struct builder {
    struct node_entry entries[BUILDER_BYTES / NODE_ENTRY_BYTES(0) + 1];
    uint8_t values[BUILDER_BYTES];
    size_t count, value_bytes;
};

struct merge {
    struct tree *tree;
    struct merge_result *result;
    const struct change *change; /* the next one */
    uint64_t pages_wanted;
    struct builder builders[TREE_LEVELS_MAX + 1];
    transfer_array transfers;
    ARRAY(struct page *) pages; /* behind the transfers */
    size_t runs;                /* of neighbours, among those */
    uint64_t last_page;
    int status;
};

static size_t builder_bytes(const struct builder *builder)
{
    return builder->count * NODE_ENTRY_BYTES(0) + builder->value_bytes;
}

static void write_pages(struct merge *merge)
{
    transfers_run(merge->tree->members, MEMBER_WRITE, merge->transfers.at, merge->transfers.count);
    for (size_t i = 0; i < merge->pages.count; i++)
        page_drop(&merge->tree->store->pages, merge->pages.at[i]);
    merge->transfers.count = merge->pages.count = merge->runs = 0;
}

static void add(struct merge *merge, unsigned level, struct node_entry entry);

static void builder_remove_front(struct builder *builder, size_t count)
{
    size_t gone = count < builder->count ? (size_t)(builder->entries[count].value - builder->values)
                                         : builder->value_bytes;
    builder->count -= count;
    builder->value_bytes -= gone;
    memmove(builder->entries, builder->entries + count, builder->count * sizeof *builder->entries);
    memmove(builder->values, builder->values + gone, builder->value_bytes);
    for (size_t i = 0; i < builder->count; i++)
        builder->entries[i].value -= gone;
}

/* Makes a page of the builder's first entries, of about `target` bytes. */
static void emit(struct merge *merge, unsigned level, size_t target)
{
    struct tree *tree = merge->tree;
    struct builder *builder = &merge->builders[level];
    size_t count = 0;
    for (size_t bytes = 0; count < builder->count && bytes < target; count++) {
        bytes += NODE_ENTRY_BYTES(builder->entries[count].length);
        if (bytes > NODE_ROOM)
            break;
    }
    struct node_pointer pointer = {.birth = tree->section.checkpoint + 1};
    if (merge->status || (merge->status = tree_page_allocate(tree, &pointer.page))) {
        builder_remove_front(builder, builder->count);
        return;
    }
    struct page *page = page_take(&tree->store->pages);
    struct key first = builder->entries[0].key;
    node_build(page->bytes, tree->format->pool_id, level, builder->entries, count);
    builder_remove_front(builder, count);
    pointer.checksum = checksum_make(&tree->format->key, format_keyed(tree->format), page->bytes, PAGE_BYTES);
    node_remember(tree, pointer.page, page);
    tree_page_transfers(tree, pointer.page, page->bytes, &merge->transfers);
    *ARRAY_ADD(&merge->pages) = page;
    *ARRAY_ADD(&merge->result->written) = pointer.page;
    merge->runs += pointer.page != merge->last_page + 1;
    merge->last_page = pointer.page;
    if (merge->pages.count >= WRITE_PAGES || merge->runs >= WRITE_RUNS)
        write_pages(merge);

    uint8_t bytes[NODE_POINTER_BYTES_MAX];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_node_pointer(&out, pointer);
    add(merge, level + 1, (struct node_entry){first, bytes, out.used});
}

static void add(struct merge *merge, unsigned level, struct node_entry entry)
{
    REQUIRE(level <= TREE_LEVELS_MAX);
    struct builder *builder = &merge->builders[level];
    entry.value = memcpy(builder->values + builder->value_bytes, entry.value, entry.length);
    builder->value_bytes += entry.length;
    builder->entries[builder->count++] = entry;
    /* Half a page is held back, so that the last page of a run is never nearly empty. */
    while (builder_bytes(builder) > NODE_ROOM * 3 / 2)
        emit(merge, level, NODE_ROOM);
}

static void flush(struct merge *merge, unsigned level)
{
    for (size_t bytes; (bytes = builder_bytes(&merge->builders[level]));)
        emit(merge, level, bytes > NODE_ROOM ? bytes / 2 : bytes);
}

static bool change_before(const struct merge *merge, struct key end)
{
    return merge->change && key_compare(merge->change->key, end) < 0;
}

static void take_change(struct merge *merge)
{
    const struct change *change = merge->change;
    if (!change->deleted)
        add(merge, 0, (struct node_entry){change->key, change->value, change->length});
    const struct change *next = delta_seek(&merge->tree->frozen, key_after(change->key));
    bool enough = merge->result->written.count >= merge->pages_wanted;
    merge->change = enough ? NULL : next;
    merge->result->rest = enough ? next : NULL;
}

static void merge_leaf(struct merge *merge, const uint8_t *leaf, struct key end)
{
    for (size_t i = 0; leaf && i < node_count(leaf); i++) {
        struct node_entry entry = node_entry(leaf, i);
        while (change_before(merge, entry.key))
            take_change(merge);
        if (change_before(merge, key_after(entry.key)))
            take_change(merge);
        else
            add(merge, 0, entry);
    }
    while (change_before(merge, end))
        take_change(merge);
}

/* Whether a builder below `level` holds so little that it should take in its neighbour. */
static bool starving(const struct merge *merge, unsigned level)
{
    for (unsigned i = 0; i < level; i++) {
        if (merge->builders[i].count)
            return builder_bytes(&merge->builders[i]) < NODE_ROOM / 4;
    }
    return false;
}

/* Scattered changes each have a leaf of their own, which would otherwise be read one after the other. */
static void prefetch_changes(struct merge *merge)
{
    struct tree *tree = merge->tree;
    struct key *keys = must_alloc(PREFETCH_CHANGES * sizeof *keys);
    size_t count = 0, most = min_u64(PREFETCH_CHANGES, tree->cache.limit / 8);
    for (const struct change *change = merge->change; change && count < most;
         change = delta_seek(&tree->frozen, key_after(change->key)))
        keys[count++] = change->key;
    tree_prefetch_all(tree, keys, count);
    free(keys);
}

static void merge_node(struct merge *merge, struct node_pointer pointer, unsigned level, struct key end)
{
    struct page *page;
    if (!merge->status && !node_cached(merge->tree, pointer))
        prefetch_changes(merge);
    if (merge->status || (merge->status = node_fetch(merge->tree, pointer, level, &page)))
        return;
    *ARRAY_ADD(&merge->result->replaced) = pointer.page;
    const uint8_t *node = page->bytes;
    if (level == 0)
        merge_leaf(merge, node, end);
    for (size_t i = 0; level && i < node_count(node) && !merge->status; i++) {
        struct key child_end = i + 1 < node_count(node) ? node_entry(node, i + 1).key : end;
        if (change_before(merge, child_end) || starving(merge, level)) {
            merge_node(merge, node_child(node, i), level - 1, child_end);
            continue;
        }
        for (unsigned below = 0; below < level; below++)
            flush(merge, below);
        add(merge, level, node_entry(node, i));
    }
    page_drop(&merge->tree->store->pages, page);
}

static void finish(struct merge *merge)
{
    for (unsigned level = 0; level <= TREE_LEVELS_MAX && !merge->status; level++) {
        size_t above = 0;
        for (unsigned i = level + 1; i <= TREE_LEVELS_MAX; i++)
            above += merge->builders[i].count;
        const struct builder *builder = &merge->builders[level];
        if (level && !above && builder->count == 1) {
            merge->result->root = entry_pointer(builder->entries[0]);
            merge->result->level = level - 1;
            return;
        }
        flush(merge, level);
    }
}

int tree_merge(struct tree *tree, struct merge_part part, struct merge_result *result)
{
    const struct change *first = delta_seek(&tree->frozen, part.from);
    if (!first) {
        result->root = tree->root;
        result->level = tree->root_level;
        return 0;
    }
    struct merge *merge = must_alloc(sizeof *merge);
    merge->tree = tree;
    merge->result = result;
    merge->change = first;
    merge->pages_wanted = part.pages;
    if (tree->root.page)
        merge_node(merge, tree->root, tree->root_level, KEY_LAST);
    else
        merge_leaf(merge, NULL, KEY_LAST);
    finish(merge);
    write_pages(merge);
    int status = merge->status;
    free(merge->transfers.at);
    free(merge->pages.at);
    free(merge);
    return status;
}
