/* The answering end of connections. Each request has a fiber. */
#include "proto/channel.h"

#define CONNECTIONS_MAX 2048

struct rpc_server {
    struct sched *sched;
    struct rpc_service service;
    struct rpc_listener *listener;
    struct list connections;
    struct group open; /* counts them */
    uint64_t next_complaint;
};

struct connection {
    struct list link;
    struct rpc_server *server;
    struct channel *channel; /* NULL once it has ended */
    void *state;
    struct endpoint peer;
    size_t requests, held_bytes;
};

struct arrival {
    struct connection *connection;
    Wire__Request *request;
    struct rpc_exchange exchange;
};

static void free_if_done(struct connection *connection)
{
    struct rpc_server *server = connection->server;
    if (connection->channel || connection->requests)
        return;
    if (server->service.disconnected)
        server->service.disconnected(connection->state);
    list_remove(&connection->link);
    free(connection);
    group_done(&server->open);
}

static void hang_up(struct connection *connection)
{
    if (connection->channel)
        connection->channel->ops->close(connection->channel);
    connection->channel = NULL;
    free_if_done(connection);
}

static void regulate(void *context)
{
    struct connection *connection = context;
    struct channel *channel = connection->channel;
    size_t held = connection->held_bytes + channel->ops->backlog_bytes(channel);
    channel->ops->pause_reading(channel,
                                connection->requests >= RPC_REQUESTS_MAX || held >= RPC_HELD_BYTES_MAX);
}

static void answer(struct connection *connection, struct rpc_exchange *exchange)
{
    wire__reply__init(&exchange->reply);
    int status = exchange->request->body_case == WIRE__REQUEST__BODY__NOT_SET
                     ? error_set(&exchange->err, ENOTSUP, "the peer is too old to know this request")
                     : connection->server->service.serve(connection->state, exchange);
    struct iovec bulk = {exchange->reply_bulk, status ? 0 : exchange->reply_bulk_bytes};
    exchange->reply.id = exchange->request->id;
    exchange->reply.status = status_to_wire(status);
    if (status) {
        exchange->reply.cause = exchange->err.message;
        exchange->reply.next_step = exchange->err.next;
    }
    if (connection->channel)
        connection->channel->ops->send(connection->channel, &exchange->reply.base, &bulk, 1);
    free(exchange->reply_bulk);
    free(exchange->scratch);
}

static void serve_arrival(void *argument)
{
    struct arrival *arrival = argument;
    struct connection *connection = arrival->connection;
    if (connection->channel) /* otherwise the caller has given up */
        answer(connection, &arrival->exchange);
    connection->requests--;
    connection->held_bytes -= arrival->exchange.bulk_bytes;
    wire__request__free_unpacked(arrival->request, NULL);
    free(arrival->exchange.bulk);
    free(arrival);
    if (connection->channel)
        regulate(connection);
    free_if_done(connection);
}

static bool on_received(void *context, struct frame *frame)
{
    struct connection *connection = context;
    Wire__Request *request = wire__request__unpack(NULL, frame->message_bytes, frame->message);
    if (!request || !request->id) {
        wire__request__free_unpacked(request, NULL);
        return false;
    }
    struct arrival *arrival = must_alloc(sizeof *arrival);
    arrival->connection = connection;
    arrival->exchange.request = arrival->request = request;
    arrival->exchange.bulk = frame->bulk;
    arrival->exchange.bulk_bytes = frame->bulk_bytes;
    frame->bulk = NULL;
    connection->requests++;
    connection->held_bytes += frame->bulk_bytes;
    fiber_spawn(connection->server->sched, serve_arrival, arrival);
    regulate(connection);
    return true;
}

static void on_ended(void *context, const struct error *why)
{
    struct connection *connection = context;
    struct rpc_server *server = connection->server;
    uint64_t now = sched_now(server->sched);
    char peer[ENDPOINT_TEXT_BYTES];
    if (why->code != ECONNRESET && now >= server->next_complaint) {
        server->next_complaint = now + SECOND;
        server->service.complain(server->service.context, endpoint_format(&connection->peer, peer),
                                 why->message);
    }
    hang_up(connection);
}

struct rpc_server *rpc_server_create(struct sched *sched, const struct rpc_service *service,
                                     struct rpc_listener *listener)
{
    struct rpc_server *server = must_alloc(sizeof *server);
    server->sched = sched;
    server->service = *service;
    server->listener = listener;
    list_init(&server->connections);
    group_init(&server->open, sched);
    return server;
}

bool rpc_server_is_full(const struct rpc_server *server)
{
    return server->open.pending >= CONNECTIONS_MAX;
}

void rpc_server_accept(struct rpc_server *server, struct channel *channel, const struct endpoint *peer)
{
    struct connection *connection = must_alloc(sizeof *connection);
    const struct rpc_service *service = &server->service;
    connection->server = server;
    connection->state = service->connected ? service->connected(service->context) : service->context;
    connection->peer = *peer;
    connection->channel = channel;
    channel->owner = (struct channel_owner){connection, on_received, regulate, on_ended};
    list_append(&server->connections, &connection->link);
    group_add(&server->open);
}

void rpc_server_stop(struct rpc_server *server)
{
    server->listener->close(server->listener);
    LIST_EACH (struct connection, connection, &server->connections, link)
        hang_up(connection);
    group_wait(&server->open);
    free(server);
}
