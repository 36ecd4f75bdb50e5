#include "reo/store/store.h"

struct txn {
    struct store *store;
    bool open, logged;
};

struct txn *txn_create(struct store *store)
{
    struct txn *txn = must_alloc(sizeof *txn);
    txn->store = store;
    return txn;
}

struct txn *txn_begin_unlogged(struct store *store)
{
    struct txn *txn = store->txn; /* none waits, so a store needs only one */
    sched_forbid_waits(store->sched);
    txn->open = true;
    txn->logged = false;
    return txn;
}

struct txn *txn_begin(struct store *store)
{
    struct txn *txn = txn_begin_unlogged(store);
    txn->logged = true;
    return txn;
}

void txn_commit_quietly(struct txn *txn)
{
    REQUIRE(txn->open);
    txn->open = false;
    sched_allow_waits(txn->store->sched);
    if (txn->logged)
        log_seal_if_full(txn->store->log);
}

uint64_t txn_commit(struct txn *txn)
{
    REQUIRE(txn->logged);
    txn_commit_quietly(txn);
    return log_push(txn->store->log);
}

uint64_t txn_ticket(const struct txn *txn)
{
    REQUIRE(txn->open && txn->logged);
    return log_open_batch(txn->store->log) + 1;
}

static void change(struct txn *txn, const struct operation *operation)
{
    struct store *store = txn->store;
    REQUIRE(txn->open);
    if (txn->logged)
        log_append(store->log, operation);
    tree_change(store->tree, operation->key, operation->value, operation->length);
    if (key_kind(operation->key) == KEY_BLOB)
        store->blob_changes++;
}

void txn_put(struct txn *txn, struct key key, const struct encoder *value)
{
    REQUIRE(!value->failed && value->bytes);
    change(txn, &(struct operation){
                    .kind = OPERATION_PUT, .key = key, .value = value->bytes, .length = value->used});
}

void txn_put_number(struct txn *txn, struct key key, uint64_t number)
{
    uint8_t bytes[8];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_uint(&out, number, 8);
    txn_put(txn, key, &out);
}

void txn_delete(struct txn *txn, struct key key)
{
    change(txn, &(struct operation){.kind = OPERATION_DELETE, .key = key});
}

void txn_log_page(struct txn *txn, uint64_t address, struct page *page)
{
    REQUIRE(txn->open && txn->logged);
    log_append_page(txn->store->log, address, page);
}

void txn_log_strips(struct txn *txn, const struct band_strips *strips)
{
    REQUIRE(txn->open && txn->logged);
    log_append_strips(txn->store->log, strips);
}

void txn_discard_pages(struct txn *txn, uint64_t address, size_t pages)
{
    REQUIRE(txn->open && txn->logged);
    log_append(txn->store->log,
               &(struct operation){.kind = OPERATION_DISCARD, .address = address, .length = pages});
}

int store_sync(struct store *store)
{
    return log_wait_settled(store->log, log_push(store->log), NEVER);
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
        if (request_is_overdue(store, deadline) && log_has_last_room(store->log) &&
            delta_has_room(store->tree))
            break;
        store_reached(store, "log full");
        int status = request_wait(store->members, &store->room, began, deadline);
        if (status)
            return status;
    }
    if (store->stopped)
        return ESHUTDOWN;
    return store->read_only ? EROFS : 0;
}
