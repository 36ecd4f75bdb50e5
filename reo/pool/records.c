/* The host's own records. */
#include "reo/pool/state.h"

int record_put(struct pool *pool, enum record_kind kind, uint64_t id, const void *bytes, size_t length,
               struct error *err)
{
    struct store *store = &pool->store;
    if (length > RECORD_BYTES_MAX)
        return error_set(err, EINVAL, "a record of %zu bytes is too large to keep in the pool", length);
    int status = pool_enter(pool, true, err);
    if (status)
        return status;
    if (!(status = store_error(store, store_wait_for_room(store, request_deadline(store)), err))) {
        struct txn *txn = txn_begin(store);
        txn_put_blob(txn, BLOB_HOST + kind, id, bytes, length);
        txn_commit_quietly(txn);
        status = pool_sync(pool, err);
    }
    pool_leave(pool);
    return status;
}

int record_next(struct pool *pool, enum record_kind kind, uint64_t *id, void **bytes, size_t *length,
                struct error *err)
{
    int status = pool_enter(pool, false, err);
    if (status)
        return status;
    uint8_t *found;
    status = blob_next(&pool->store, BLOB_HOST + kind, id, &found, length);
    *bytes = found;
    store_error(&pool->store, status, err);
    pool_leave(pool);
    return status;
}
