#include "reo/store/store.h"

void store_put(struct store *store, struct key key, const struct encoder *value)
{
    REQUIRE(!value->failed && value->bytes);
    if (!store->unlogged)
        log_append(store->log,
                   &(struct operation){
                       .kind = OPERATION_PUT, .key = key, .value = value->bytes, .length = value->used});
    tree_change(store->tree, key, value->bytes, value->used);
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
    if (!store->unlogged)
        log_append(store->log, &(struct operation){.kind = OPERATION_DELETE, .key = key});
    tree_change(store->tree, key, NULL, 0);
}

void log_page(struct store *store, uint64_t address, struct page *page)
{
    log_append_page(store->log, address, page);
}

void log_discard(struct store *store, uint64_t address, size_t pages)
{
    log_append(store->log,
               &(struct operation){.kind = OPERATION_DISCARD, .address = address, .length = pages});
}

void store_commit_quietly(struct store *store)
{
    log_seal_if_full(store->log);
}

uint64_t store_commit(struct store *store)
{
    return log_push(store->log);
}

int store_sync(struct store *store)
{
    return log_wait(store->log, log_push(store->log), true, NEVER);
}

bool store_has_room(struct store *store)
{
    return log_has_room(store->log) && delta_has_room(store->tree);
}

int store_wait_for_room(struct store *store, uint64_t deadline)
{
    uint64_t began = store_now(store);
    REQUIRE(fiber_may_wait(store->sched));
    while (!store->stopped && !store->read_only && !store_has_room(store)) {
        store_reached(store, "log full");
        int status = request_wait(store->members, &store->room, began, deadline);
        if (status)
            return status;
    }
    if (store->stopped)
        return ESHUTDOWN;
    return store->read_only ? EROFS : 0;
}
