/*
 * Reading the map through the deltas and the tree.
 *
 * The delta is newer than the frozen delta, which is newer than the tree. A lookup that has waited asks the
 * deltas again, so what it returns is current. While it waits it shares the root's lock, so no page is reused
 * under it.
 */
#include "reo/store/tree/state.h"

#define LONG_SEEK_KEYS 1000

/* A walk from the root. It takes the root's lock only if it has to wait, so that no page is reused under it.
 */
struct descent {
    struct tree *tree;
    bool locked;
    struct page *held;
    struct key beyond; /* the first key of the next leaf; KEY_LAST if there is none */
};

/* ERESTART once it has taken the lock: a checkpoint may have moved keys from the frozen delta into the tree.
 */
static int descend(struct descent *descent, struct key key, const uint8_t **leaf)
{
    struct tree *tree = descent->tree;
    struct node_pointer pointer = tree->root;
    descent->beyond = KEY_LAST;
    for (unsigned level = tree->root_level; pointer.page; level--) {
        const uint8_t *node = node_cached(tree, pointer);
        if (!node && !descent->locked) {
            lock_take(&tree->root_lock, LOCK_SHARED);
            descent->locked = true;
            return ERESTART;
        }
        if (!node) {
            page_drop(&tree->store->pages, descent->held);
            int status = node_fetch(tree, pointer, level, &descent->held);
            if (status)
                return status;
            node = descent->held->bytes;
        }
        *leaf = node;
        if (level == 0)
            return 0;
        size_t after = max_u64(node_find(node, key_after(key)), 1);
        struct key beyond_node = descent->beyond;
        if (after < node_count(node))
            descent->beyond = node_entry(node, after).key;
        pointer = node_child(node, after - 1);
        if (level == 1 && descent->locked && !node_cached(tree, pointer))
            leaves_read_ahead(tree, node, after - 1, beyond_node);
    }
    return ENOENT;
}

static int seek_in_pages(struct descent *descent, struct key key, struct key last, struct node_entry *entry)
{
    for (;; key = descent->beyond) {
        const uint8_t *leaf;
        int status = descend(descent, key, &leaf);
        if (status)
            return status;
        size_t index = node_find(leaf, key);
        if (index < node_count(leaf)) {
            *entry = node_entry(leaf, index);
            return key_compare(entry->key, last) <= 0 ? 0 : ENOENT;
        }
        if (key_compare(descent->beyond, last) > 0 || descent->beyond.a == UINT64_MAX)
            return ENOENT;
    }
}

static const struct change *first_change(const struct tree *tree, struct key key, struct key last)
{
    const struct change *newer = delta_seek(&tree->delta, key), *older = delta_seek(&tree->frozen, key);
    const struct change *change =
        newer && (!older || key_compare(newer->key, older->key) <= 0) ? newer : older;
    return change && key_compare(change->key, last) <= 0 ? change : NULL;
}

/* The first entry or deletion from `key` on. The deltas are asked last, because the tree may make us wait. */
static int seek_once(struct descent *descent, struct key key, struct key last, struct node_entry *entry)
{
    const struct change *change = first_change(descent->tree, key, last);
    if (!change || key_compare(change->key, key) != 0) {
        int status = seek_in_pages(descent, key, last, entry);
        if (status == ERESTART)
            status = seek_in_pages(descent, key, last, entry);
        if (status && status != ENOENT)
            return status;
        if (descent->locked)
            change = first_change(descent->tree, key, last);
        if (!change || (!status && key_compare(entry->key, change->key) < 0))
            return status;
    }
    *entry = (struct node_entry){change->key, change->deleted ? NULL : change->value, change->length};
    return 0;
}

static void descent_end(struct descent *descent)
{
    page_drop(&descent->tree->store->pages, descent->held);
    if (descent->locked)
        lock_release(&descent->tree->root_lock);
}

int tree_prefetch(struct tree *tree, struct key key)
{
    struct descent descent = {.tree = tree};
    const uint8_t *leaf;
    int status = descend(&descent, key, &leaf);
    if (status == ERESTART)
        status = descend(&descent, key, &leaf);
    descent_end(&descent);
    return status;
}

struct prefetch {
    struct tree *tree;
    const struct key *keys;
};

static int prefetch_key(void *argument, size_t index)
{
    const struct prefetch *prefetch = argument;
    return tree_prefetch(prefetch->tree, prefetch->keys[index]);
}

void tree_prefetch_all(struct tree *tree, const struct key *keys, size_t count)
{
    fibers_each(tree->store->sched, count, prefetch_key, &(struct prefetch){tree, keys});
}

int tree_seek(struct tree *tree, struct key *key, struct key last, struct value *value)
{
    REQUIRE(fiber_may_wait(tree->store->sched));
    struct descent descent = {.tree = tree};
    struct node_entry entry = {0};
    int status;
    size_t passed = 0;
    for (struct key from = *key; !(status = seek_once(&descent, from, last, &entry)) && !entry.value;
         from = key_after(entry.key)) {
        if (++passed == LONG_SEEK_KEYS)
            store_reached(tree->store, "long seek over deleted keys");
        if (key_compare(entry.key, last) == 0) {
            status = ENOENT;
            break;
        }
    }
    if (!status) {
        *key = entry.key;
        value->length = entry.length;
        memcpy(value->bytes, entry.value, entry.length);
    }
    descent_end(&descent);
    return status;
}

int tree_get(struct tree *tree, struct key key, struct value *value)
{
    return tree_seek(tree, &key, key, value);
}

int tree_get_number(struct tree *tree, struct key key, uint64_t *number)
{
    struct value value;
    *number = 0;
    int status = tree_get(tree, key, &value);
    if (status)
        return status == ENOENT ? 0 : status;
    struct decoder in = value_decoder(&value);
    *number = get_uint(&in, 8);
    return 0;
}
