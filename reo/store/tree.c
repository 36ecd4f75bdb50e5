/* Reading the map through the deltas and the tree, and changing it. */
#include "reo/store/store.h"

void store_put(struct store *store, struct key key, const struct encoder *value)
{
    REQUIRE(!value->failed && value->bytes);
    log_append(store, &(struct operation){
                          .kind = OPERATION_PUT, .key = key, .value = value->bytes, .length = value->used});
    delta_set(&store->delta, key, value->bytes, value->used);
}

void store_put_number(struct store *store, struct key key, uint64_t number)
{
    uint8_t bytes[8];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_uint(&out, number, 8);
    store_put(store, key, &out);
}

void store_delete(struct store *store, struct key key)
{
    log_append(store, &(struct operation){.kind = OPERATION_DELETE, .key = key});
    delta_set(&store->delta, key, NULL, 0);
}

/* A walk from the root. It takes the root's lock only if it has to wait, so that no page is reused under it.
 */
struct descent {
    struct store *store;
    bool locked;
    struct page *held;
    struct key beyond; /* the first key of the next leaf; KEY_LAST if there is none */
};

/* ERESTART once it has taken the lock: a checkpoint may have moved keys from the frozen delta into the tree.
 */
static int descend(struct descent *descent, struct key key, const uint8_t **leaf)
{
    struct store *store = descent->store;
    struct node_pointer pointer = store->root;
    descent->beyond = KEY_LAST;
    for (unsigned level = store->root_level; pointer.page; level--) {
        const uint8_t *node = node_cached(store, pointer);
        if (!node && !descent->locked) {
            lock_take(&store->locks, LOCK_ROOT, LOCK_SHARED);
            descent->locked = true;
            return ERESTART;
        }
        if (!node) {
            page_drop(&store->pages, descent->held);
            int status = node_fetch(store, pointer, level, &descent->held);
            if (status)
                return status;
            node = descent->held->bytes;
        }
        *leaf = node;
        if (level == 0)
            return 0;
        size_t after = max_u64(node_find(node, key_after(key)), 1);
        if (after < node_count(node))
            descent->beyond = node_entry(node, after).key;
        pointer = node_child(node, after - 1);
    }
    return ENOENT;
}

static int tree_seek(struct descent *descent, struct key key, struct key last, struct node_entry *entry)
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

static const struct change *first_change(const struct store *store, struct key key, struct key last)
{
    const struct change *newer = delta_seek(&store->delta, key), *older = delta_seek(&store->frozen, key);
    const struct change *change =
        newer && (!older || key_compare(newer->key, older->key) <= 0) ? newer : older;
    return change && key_compare(change->key, last) <= 0 ? change : NULL;
}

/* The first entry or deletion from `key` on. The deltas are asked last, because the tree may make us wait. */
static int seek_once(struct descent *descent, struct key key, struct key last, struct node_entry *entry)
{
    const struct change *change = first_change(descent->store, key, last);
    if (!change || key_compare(change->key, key) != 0) {
        int status = tree_seek(descent, key, last, entry);
        if (status == ERESTART)
            status = tree_seek(descent, key, last, entry);
        if (status && status != ENOENT)
            return status;
        if (descent->locked)
            change = first_change(descent->store, key, last);
        if (!change || (!status && key_compare(entry->key, change->key) < 0))
            return status;
    }
    *entry = (struct node_entry){change->key, change->deleted ? NULL : change->value, change->length};
    return 0;
}

static void descent_end(struct descent *descent)
{
    page_drop(&descent->store->pages, descent->held);
    if (descent->locked)
        lock_release(&descent->store->locks, LOCK_ROOT);
}

int tree_prefetch(struct store *store, struct key key)
{
    struct descent descent = {.store = store};
    const uint8_t *leaf;
    int status = descend(&descent, key, &leaf);
    if (status == ERESTART)
        status = descend(&descent, key, &leaf);
    descent_end(&descent);
    return status;
}

int store_seek(struct store *store, struct key *key, struct key last, struct value *value)
{
    struct descent descent = {.store = store};
    struct node_entry entry = {0};
    int status;
    for (struct key from = *key; !(status = seek_once(&descent, from, last, &entry)) && !entry.value;
         from = key_after(entry.key)) {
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

int store_get(struct store *store, struct key key, struct value *value)
{
    return store_seek(store, &key, key, value);
}

int store_get_number(struct store *store, struct key key, uint64_t *number)
{
    struct value value;
    *number = 0;
    int status = store_get(store, key, &value);
    if (status)
        return status == ENOENT ? 0 : status;
    struct decoder in = value_decoder(&value);
    *number = get_uint(&in, 8);
    return 0;
}
