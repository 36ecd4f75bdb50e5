#include "reo/encryption.h"

#include "reo/admin/admin.h"

const struct key_envelope *pool_envelope(struct pool *pool)
{
    const struct pool_format *format = pool->store.format;
    return format_encrypted(format) ? &format->envelope : NULL;
}

int pool_rekey(struct pool *pool, const struct key_envelope *envelope, struct error *err)
{
    struct store *store = &pool->store;
    REQUIRE(pool_envelope(pool) && memcmp(envelope->check, pool_envelope(pool)->check, KEY_CHECK_BYTES) == 0);
    int status = pool_enter(pool, true, err);
    if (status)
        return status;
    store_set_envelope(store, envelope);
    labels_outdate_both_slots(store->members);
    status = labels_try_settle(store->members);
    while (!status &&
           members_delisting(store->members)) /* a member that has just left still has the old one */
        status = store_pause(store, 10 * MILLISECOND) ? 0 : ESHUTDOWN;
    pool_leave(pool);
    return store_error(store, status, err);
}
