/* The front end's life, and that of its connections. */
#include "server/block/share.h"
#include "server/nbd/state.h"

#include <openssl/ssl.h>

static void run_connection(void *argument)
{
    struct nbd_connection *connection = argument;
    if (!connection->ended && nbd_handshake(connection))
        nbd_transmit(connection);
    nbd_detach(connection);
    list_remove(&connection->link);
    connection->stream->ops->close(connection->stream);
    free(connection);
}

struct nbd_visit {
    const char *address;
    bool admitted;
};

static void note_admission(void *argument, const struct target *target)
{
    struct nbd_visit *visit = argument;
    visit->admitted = visit->admitted || access_admits(&target->access, "", visit->address);
}

/* One address gets half of the connections at most. So do, together, all that no export admits. */
static bool has_place_for(struct nbd_service *nbd, const struct nbd_connection *newcomer)
{
    size_t used = 0, held = 0;
    LIST_EACH (struct nbd_connection, connection, &nbd->connections, link) {
        used++;
        held += newcomer->stranger ? connection->stranger : !strcmp(connection->address, newcomer->address);
    }
    return share_allows(NBD_CONNECTIONS_MAX, used, held, 1);
}

void nbd_accept(struct nbd_service *nbd, struct nbd_stream *stream, const char *address)
{
    struct nbd_connection *connection = must_alloc(sizeof *connection);
    struct nbd_visit visit = {.address = address};
    gateway_each_target(nbd->gateway, PROTOCOL_NBD, note_admission, &visit);
    connection->nbd = nbd;
    connection->stream = stream;
    connection->stranger = !visit.admitted;
    text_copy(connection->address, sizeof connection->address, address);
    group_init(&connection->fibers, nbd->options.sched);
    list_init(&connection->replies);
    waitq_init(&connection->replies_changed, nbd->options.sched);
    if (!has_place_for(nbd, connection))
        nbd_hang_up(connection, "there are too many connections");
    list_append(&nbd->connections, &connection->link);
    group_spawn(&nbd->fibers, run_connection, connection);
}

static bool leads_to(const struct nbd_connection *connection, const struct target *target)
{
    const struct unit_id *unit = &connection->handle.unit;
    return target && unit->volume_id == target->exports->volume_id &&
           !memcmp(unit->pool_id, target_pool_id(target), UUID_BYTES);
}

/* A client that is hung up on may try again, here or elsewhere, where an error would reach its file system.
 */
static void target_changed(void *context, const struct target *old, const struct target *target)
{
    struct nbd_service *nbd = context;
    LIST_EACH (struct nbd_connection, connection, &nbd->connections, link) {
        if (!connection->session || !leads_to(connection, old))
            continue;
        if (!leads_to(connection, target))
            nbd_hang_up(connection, "its export has ended");
        else if (!access_admits(&target->access, "", connection->address))
            nbd_hang_up(connection, "its export's rules no longer admit it");
    }
}

static void drop_sessions(void *context)
{
    struct nbd_service *nbd = context;
    LIST_EACH (struct nbd_connection, connection, &nbd->connections, link)
        nbd_hang_up(connection, NULL);
}

static void stop(void *context)
{
    struct nbd_service *nbd = context;
    nbd_listeners_close(nbd);
    drop_sessions(nbd);
    group_wait(&nbd->fibers);
    free(nbd);
}

static const struct front_end_ops nbd_ops = {
    .protocol = PROTOCOL_NBD,
    .target_changed = target_changed,
    .drop_sessions = drop_sessions,
    .url = nbd_url,
    .stop = stop,
};

struct nbd_service *nbd_start(struct gateway *gateway, const struct nbd_options *options)
{
    struct nbd_service *nbd = must_alloc(sizeof *nbd);
    nbd->options = *options;
    nbd->gateway = gateway;
    list_init(&nbd->connections);
    list_init(&nbd->pool_shares);
    group_init(&nbd->fibers, options->sched);
    waitq_init(&nbd->room_freed, options->sched);
    gateway_add_front_end(gateway, &nbd_ops, nbd);
    return nbd;
}
