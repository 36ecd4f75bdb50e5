/* Going through the tree in key order, checking every copy of each page against its parent's checksum. */
#include "reo/store/mirror.h"

#define WALK_STEP_PAGES 64

static int walk_node(struct store *store, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit);

struct leaves {
    struct store *store;
    struct tree_walk *walk;
    const uint8_t *parent;
    size_t first;
};

static int visit_leaf(void *argument, size_t index)
{
    struct leaves *leaves = argument;
    struct node_pointer leaf = node_child(leaves->parent, leaves->first + index);
    const struct label *label = &leaves->store->label;
    if (leaves->walk->only_mending && leaf.page >> 32 < label->extents.count &&
        !copies_at(&label->extents.at[leaf.page >> 32], MENDING_WALK))
        return 0;
    return walk_node(leaves->store, leaves->walk, leaf, 0, 0);
}

/* Visits what lies from walk->next on, until the budget is spent. */
static int walk_node(struct store *store, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit)
{
    if (pointer.birth < walk->since)
        return 0;
    struct page *page;
    int status = node_read(store, pointer, level, true, &page);
    walk->pages++;
    if (status) {
        walk->lost += status == EIO;
        return status == EIO ? 0 : status;
    }
    const uint8_t *node = page->bytes;
    size_t first = level ? max_u64(node_find(node, key_after(walk->next)), 1) - 1 : node_count(node);
    if (level == 1)
        status = fibers_each(store->sched, node_count(node) - first, visit_leaf,
                             &(struct leaves){store, walk, node, first});
    for (size_t i = first; level > 1 && i < node_count(node) && walk->done && !status; i++) {
        if (i > first && walk->pages >= limit) {
            walk->next = node_entry(node, i).key;
            walk->done = false;
        } else {
            status = walk_node(store, walk, node_child(node, i), level - 1, limit);
        }
    }
    page_drop(&store->pages, page);
    return status;
}

int tree_walk_step(struct store *store, struct tree_walk *walk)
{
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    walk->done = true;
    int status = store->root.page
                     ? walk_node(store, walk, store->root, store->root_level, walk->pages + WALK_STEP_PAGES)
                     : 0;
    walk->done &= !status;
    /* The next checkpoint writes the bitmaps afresh, which heals them. */
    for (size_t i = 0; walk->done && i < store->label.extents.count; i++)
        store->label.extents.at[i].changed |=
            !!(extent_disks(&store->label.extents.at[i], false) & store->live);
    lock_release(&store->locks, LOCK_CHECKPOINT);
    return status;
}
