/*
 * Giving the tree keyed checksums. A checkpoint gives them to every page that it writes, so it is enough to
 * put one entry of each older leaf again, unchanged. The pages above a leaf are written with it.
 */
#include "reo/store/mirror.h"

struct old_leaves {
    struct store *store;
    struct key firsts[NODE_ROOM / NODE_ENTRY_BYTES(0)];
    size_t count;
    struct key beyond; /* where the next parent's leaves begin; KEY_LAST if there is none */
};

/* Of the parent whose leaves have `key`. No checkpoint runs meanwhile. */
static int list_old_leaves(struct old_leaves *old, struct key key)
{
    struct store *store = old->store;
    struct node_pointer pointer = store->root;
    for (unsigned level = store->root_level; pointer.page; level--) {
        struct page *page;
        int status = node_fetch(store, pointer, level, &page);
        if (status)
            return status;
        const uint8_t *node = page->bytes;
        if (level == 0 && !pointer.checksum.keyed)
            old->firsts[old->count++] = node_entry(node, 0).key;
        for (size_t i = 0; level == 1 && i < node_count(node); i++) {
            if (!node_child(node, i).checksum.keyed)
                old->firsts[old->count++] = node_entry(node, i).key;
        }
        size_t after = max_u64(node_find(node, key_after(key)), 1);
        if (level > 1 && after < node_count(node))
            old->beyond = node_entry(node, after).key;
        pointer = level > 1 ? node_child(node, after - 1) : (struct node_pointer){0};
        page_drop(&store->pages, page);
    }
    return 0;
}

static int prefetch_leaf(void *argument, size_t index)
{
    const struct old_leaves *old = argument;
    return tree_prefetch(old->store, old->firsts[index]);
}

static int put_again(struct store *store, struct key key)
{
    struct value value;
    int status = store_wait_for_room(store, request_deadline(store));
    if (status || (status = store_get(store, key, &value)))
        return status == ENOENT ? 0 : status; /* its deletion changes the leaf as well */
    struct encoder out = value_encoder(&value);
    out.used = value.length;
    store_put(store, key, &out);
    store_commit(store);
    return 0;
}

/* Has the next checkpoint write the bitmaps that have only a CRC. EAGAIN if one has no live copy. */
static int renew_bitmaps(struct store *store, struct renewal *renewal)
{
    int status = 0;
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    for (size_t i = 0; i < store->label.extents.count; i++) {
        struct extent *extent = &store->label.extents.at[i];
        if (extent->bitmap_checksum.keyed || extent->bitmap_slot == EXTENT_EMPTY)
            continue;
        if (extent_disks(extent, false) & store->live)
            extent->changed = renewal->found_old = true;
        else
            status = EAGAIN;
    }
    lock_release(&store->locks, LOCK_CHECKPOINT);
    return status;
}

/* Only a pass that finds nothing old ends the work. */
static int end_pass(struct store *store, struct renewal *renewal)
{
    int status = renew_bitmaps(store, renewal);
    if (status)
        return status;
    bool found_old = renewal->found_old;
    *renewal = (struct renewal){0};
    return found_old ? checkpoint_wait(store) : ENOENT;
}

int tree_renew_step(struct store *store, struct renewal *renewal, uint64_t *moved)
{
    struct old_leaves old = {.store = store, .beyond = KEY_LAST};
    lock_take(&store->locks, LOCK_CHECKPOINT, LOCK_EXCLUSIVE);
    int status = list_old_leaves(&old, renewal->next);
    lock_release(&store->locks, LOCK_CHECKPOINT);
    if (!status)
        fibers_each(store->sched, old.count, prefetch_leaf, &old); /* put_again meets any error again */
    for (size_t i = 0; i < old.count && !status; i++)
        status = put_again(store, old.firsts[i]);
    if (status)
        return status;
    *moved += (1 + old.count * store->label.copies) * PAGE_BYTES;
    renewal->found_old |= old.count > 0;
    if (key_compare(old.beyond, KEY_LAST) == 0)
        return end_pass(store, renewal);
    renewal->next = old.beyond;
    return 0;
}
