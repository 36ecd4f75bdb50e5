/* Finding the tree's pages and bitmaps that have only a CRC, for an upgrade. */
#include "reo/store/tree/state.h"

/* No checkpoint runs meanwhile. */
static int list_unkeyed(struct tree *tree, struct key key, struct unkeyed_leaves *leaves)
{
    struct node_pointer pointer = tree->root;
    for (unsigned level = tree->root_level; pointer.page; level--) {
        struct page *page;
        int status = node_fetch(tree, pointer, level, &page);
        if (status)
            return status;
        const uint8_t *node = page->bytes;
        if (level == 0 && !pointer.checksum.keyed)
            leaves->firsts[leaves->count++] = node_entry(node, 0).key;
        for (size_t i = 0; level == 1 && i < node_count(node); i++) {
            if (!node_child(node, i).checksum.keyed)
                leaves->firsts[leaves->count++] = node_entry(node, i).key;
        }
        size_t after = max_u64(node_find(node, key_after(key)), 1);
        if (level > 1 && after < node_count(node))
            leaves->beyond = node_entry(node, after).key;
        pointer = level > 1 ? node_child(node, after - 1) : (struct node_pointer){0};
        page_drop(&tree->store->pages, page);
    }
    return 0;
}

int tree_find_unkeyed(struct tree *tree, struct key key, struct unkeyed_leaves *leaves)
{
    leaves->count = 0;
    leaves->beyond = KEY_LAST;
    tree_lock(tree);
    int status = list_unkeyed(tree, key, leaves);
    tree_unlock(tree);
    if (!status)
        tree_prefetch_all(tree, leaves->firsts, leaves->count);
    return status;
}

int tree_renew_bitmaps(struct tree *tree, bool *found)
{
    int status = 0;
    tree_lock(tree);
    for (size_t i = 0; i < tree->section.extents.count; i++) {
        struct extent *extent = &tree->section.extents.at[i];
        if (extent->bitmap_checksum.keyed || extent->bitmap_slot == EXTENT_EMPTY)
            continue;
        if (extent_disks(extent, false) & disks_live(tree->members))
            extent->changed = *found = true;
        else
            status = EAGAIN;
    }
    tree_unlock(tree);
    return status;
}
