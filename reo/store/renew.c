/*
 * Giving the tree keyed checksums. A checkpoint gives them to every page that it writes, so it is enough to
 * put one entry of each older leaf again, unchanged. The pages above a leaf are written with it.
 */
#include "reo/store/store.h"

static int put_again(struct store *store, struct key key)
{
    struct value value;
    int status = store_wait_for_room(store, request_deadline(store));
    if (status || (status = tree_get(store->tree, key, &value)))
        return status == ENOENT ? 0 : status; /* its deletion changes the leaf as well */
    struct encoder out = value_encoder(&value);
    out.used = value.length;
    struct txn *txn = txn_begin(store);
    txn_put(txn, key, &out);
    txn_commit(txn);
    return 0;
}

/* Only a pass that finds nothing old ends the work. */
static int end_pass(struct store *store, struct renewal *renewal)
{
    int status = tree_renew_bitmaps(store->tree, &renewal->found_old);
    if (status)
        return status;
    bool found_old = renewal->found_old;
    *renewal = (struct renewal){0};
    return found_old ? checkpoint_wait(store) : ENOENT;
}

int store_renew_step(struct store *store, struct renewal *renewal, uint64_t *moved)
{
    struct unkeyed_leaves old;
    int status = tree_find_unkeyed(store->tree, renewal->next, &old);
    for (size_t i = 0; i < old.count && !status; i++)
        status = put_again(store, old.firsts[i]);
    if (status)
        return status;
    *moved += (1 + old.count * store->format->copies) * PAGE_BYTES;
    renewal->found_old |= old.count > 0;
    if (key_compare(old.beyond, KEY_LAST) == 0)
        return end_pass(store, renewal);
    renewal->next = old.beyond;
    return 0;
}
