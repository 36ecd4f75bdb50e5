/*
 * A host that connects again may have closed a connection without our knowing. While that one is not read for
 * lack of room, its end waits behind its unread requests, and the host's kernel goes on answering probes for
 * it. Its writes would land on newer ones. Only a reply shows the truth, since a closed socket resets.
 *
 * access.c stops its writes within a second, but a host may be back sooner. So a new connection begins no
 * write until each such elder has outlived a reply, or is gone with all its commands. An elder waits only for
 * its own elders, so no wait goes round in a circle.
 */
#include "server/nbd/state.h"

#define RESET_TIME_MAX SECOND /* from a reply until the reset that it brings about has arrived */
#define LOOK_INTERVAL (50 * MILLISECOND)

typedef bool elder_test(const struct nbd_connection *elder, const struct nbd_connection *newcomer);

static bool is_elder(const struct nbd_connection *other, const struct nbd_connection *newcomer)
{
    const struct unit_id *theirs = &other->handle.unit, *ours = &newcomer->handle.unit;
    bool same_unit =
        theirs->volume_id == ours->volume_id && !memcmp(theirs->pool_id, ours->pool_id, UUID_BYTES);
    bool was_crowded = other->crowded_until > newcomer->transmitting_since;
    return was_crowded && other->number < newcomer->number && same_unit &&
           !strcmp(other->address, newcomer->address);
}

/* With a NULL `test`, whether there is any. */
static bool any_elder(const struct nbd_connection *newcomer, elder_test *test)
{
    LIST_EACH (struct nbd_connection, other, &newcomer->nbd->connections, link)
        if (is_elder(other, newcomer) && (!test || test(other, newcomer)))
            return true;
    return false;
}

static bool awaits_a_reply(const struct nbd_connection *elder, const struct nbd_connection *newcomer)
{
    return elder->executing && elder->answered_at <= newcomer->transmitting_since;
}

static bool is_closed(const struct nbd_connection *elder, const struct nbd_connection *newcomer)
{
    (void)newcomer;
    return elder->ended || elder->stream->ops->check_client(elder->stream, NBD_INPUT_UNREAD, 0) == EPIPE;
}

static void outwait_elders(void *argument)
{
    struct nbd_connection *connection = argument;
    uint64_t reset_due = NEVER;
    while (!connection->ended && (!connection->disconnecting || connection->held_bytes)) {
        if (reset_due == NEVER && !any_elder(connection, awaits_a_reply))
            reset_due = nbd_now(connection) + RESET_TIME_MAX;
        bool others_are_open = nbd_now(connection) >= reset_due && !any_elder(connection, is_closed);
        if (others_are_open || !any_elder(connection, NULL))
            break;
        fiber_sleep(connection->nbd->options.sched, LOOK_INTERVAL);
    }
    connection->awaits_elders = false;
}

void nbd_heed_elders(struct nbd_connection *connection)
{
    connection->number = ++connection->nbd->transmissions;
    connection->transmitting_since = nbd_now(connection);
    connection->awaits_elders = any_elder(connection, NULL);
    if (connection->awaits_elders)
        group_spawn(&connection->fibers, outwait_elders, connection);
}
