/*
 * The memory that commands hold, from their header's arrival until their reply has been sent. A connection
 * that may take no more is not read, so its client waits.
 *
 * A client that takes no replies fills only its connection's part, and a stalled pool only its share.
 * Whatever the others hold, a connection that holds nothing may have one command of moderate size.
 */
#include "server/block/share.h"
#include "server/nbd/state.h"

#define TOTAL_BYTES (512 * MIB)
#define CONNECTION_BYTES (40 * MIB)
#define ASSURED_DATA_BYTES MIB
#define COMMAND_BYTES (128 * KIB) /* besides its data: for its fiber, and any reply that is not a read's */
#define CATCH_UP_TIME SECOND      /* to read what has piled up while a connection waited */

_Static_assert(BLOCK_TRANSFER_BYTES_MAX + COMMAND_BYTES <= CONNECTION_BYTES, "the largest has to fit");

struct nbd_pool_share {
    struct list link;
    uint8_t pool_id[UUID_BYTES];
    unsigned connections;
    uint64_t held_bytes;
};

void nbd_room_join(struct nbd_connection *connection)
{
    const uint8_t *pool_id = connection->handle.unit.pool_id;
    LIST_EACH (struct nbd_pool_share, share, &connection->nbd->pool_shares, link)
        if (!memcmp(share->pool_id, pool_id, UUID_BYTES))
            connection->pool_share = share;
    if (!connection->pool_share) {
        connection->pool_share = must_alloc(sizeof *connection->pool_share);
        memcpy(connection->pool_share->pool_id, pool_id, UUID_BYTES);
        list_append(&connection->nbd->pool_shares, &connection->pool_share->link);
    }
    connection->pool_share->connections++;
}

void nbd_room_leave(struct nbd_connection *connection)
{
    struct nbd_pool_share *share = connection->pool_share;
    REQUIRE(!connection->held_bytes);
    connection->pool_share = NULL;
    if (--share->connections)
        return;
    list_remove(&share->link);
    free(share);
}

static bool has_room(const struct nbd_connection *connection, uint64_t bytes)
{
    if (!connection->held_bytes && bytes <= ASSURED_DATA_BYTES + COMMAND_BYTES)
        return true;
    return connection->held_bytes + bytes <= CONNECTION_BYTES &&
           share_allows(TOTAL_BYTES, connection->nbd->held_bytes, connection->pool_share->held_bytes, bytes);
}

uint64_t nbd_room_take(struct nbd_connection *connection, uint64_t data_bytes)
{
    uint64_t bytes = data_bytes + COMMAND_BYTES;
    for (uint64_t deadline = 0; !connection->ended && !has_room(connection, bytes);) {
        deadline = deadline ? deadline : nbd_now(connection) + 2 * NBD_REQUEST_PATIENCE;
        if (nbd_now(connection) >= connection->crowded_until)
            connection->crowded_since = nbd_now(connection);
        connection->crowded_until = NEVER;
        if (!waitq_wait_until(&connection->nbd->room_freed, deadline))
            nbd_hang_up(connection, "other clients have left no memory for its request");
        connection->crowded_until = nbd_now(connection) + CATCH_UP_TIME;
    }
    if (connection->ended)
        return 0;
    connection->held_bytes += bytes;
    connection->pool_share->held_bytes += bytes;
    connection->nbd->held_bytes += bytes;
    return bytes;
}

void nbd_room_give(struct nbd_connection *connection, uint64_t bytes)
{
    connection->held_bytes -= bytes;
    connection->pool_share->held_bytes -= bytes;
    connection->nbd->held_bytes -= bytes;
    waitq_wake(&connection->nbd->room_freed);
}
