/* Going through the tree in key order, checking every copy of each page against its parent's checksum. */
#include "reo/store/tree/state.h"

#define WALK_STEP_PAGES 64

static int walk_node(struct tree *tree, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit);

struct leaves {
    struct tree *tree;
    struct tree_walk *walk;
    const uint8_t *parent;
    size_t first;
};

static int visit_leaf(void *argument, size_t index)
{
    struct leaves *leaves = argument;
    struct node_pointer leaf = node_child(leaves->parent, leaves->first + index);
    const struct tree_section *section = &leaves->tree->section;
    size_t extent = leaf.page >> 32;
    bool being_mended =
        extent >= section->extents.count || copies_at(&section->extents.at[extent], MENDING_WALK);
    if (leaves->walk->only_mending && !being_mended)
        return 0;
    return walk_node(leaves->tree, leaves->walk, leaf, 0, 0);
}

/* Visits what lies from walk->next on, until the budget is spent. */
static int walk_node(struct tree *tree, struct tree_walk *walk, struct node_pointer pointer, unsigned level,
                     uint64_t limit)
{
    if (pointer.birth < walk->since)
        return 0;
    struct page *page;
    int status = node_read(tree, pointer, level, true, &page);
    walk->pages++;
    if (status) {
        walk->lost += status == EIO;
        return status == EIO ? 0 : status;
    }
    const uint8_t *node = page->bytes;
    size_t first = level ? max_u64(node_find(node, key_after(walk->next)), 1) - 1 : node_count(node);
    if (level == 1)
        status = fibers_each(tree->store->sched, node_count(node) - first, visit_leaf,
                             &(struct leaves){tree, walk, node, first});
    for (size_t i = first; level > 1 && i < node_count(node) && walk->done && !status; i++) {
        if (i > first && walk->pages >= limit) {
            walk->next = node_entry(node, i).key;
            walk->done = false;
        } else {
            status = walk_node(tree, walk, node_child(node, i), level - 1, limit);
        }
    }
    page_drop(&tree->store->pages, page);
    return status;
}

int tree_walk_step(struct tree *tree, struct tree_walk *walk)
{
    tree_lock(tree);
    walk->done = true;
    int status = tree->root.page
                     ? walk_node(tree, walk, tree->root, tree->root_level, walk->pages + WALK_STEP_PAGES)
                     : 0;
    walk->done &= !status;
    /* The next checkpoint writes the bitmaps afresh, which heals them. */
    for (size_t i = 0; walk->done && i < tree->section.extents.count; i++)
        tree->section.extents.at[i].changed |=
            !!(extent_disks(&tree->section.extents.at[i], false) & disks_live(tree->members));
    tree_unlock(tree);
    return status;
}
