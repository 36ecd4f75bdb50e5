#include "proto/channel.h"
#include "proto/loop/loop.h"

#include <event2/listener.h>
#include <unistd.h>

#define CONNECTIONS_MAX 2048
#define ACCEPT_PAUSE (100 * MILLISECOND)

struct rpc_server {
    struct rpc_options options;
    struct rpc_service service;
    struct evconnlistener *listener;
    struct event *resume;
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

struct job {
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
        channel_free(connection->channel);
    connection->channel = NULL;
    free_if_done(connection);
}

static void regulate(void *context)
{
    struct connection *connection = context;
    size_t held = connection->held_bytes + channel_backlog_bytes(connection->channel);
    channel_pause_reading(connection->channel,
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
        channel_send(connection->channel, &exchange->reply.base, &bulk, 1);
    free(exchange->reply_bulk);
    free(exchange->scratch);
}

static void run_job(void *argument)
{
    struct job *job = argument;
    struct connection *connection = job->connection;
    if (connection->channel) /* otherwise the caller has given up */
        answer(connection, &job->exchange);
    connection->requests--;
    connection->held_bytes -= job->exchange.bulk_bytes;
    wire__request__free_unpacked(job->request, NULL);
    free(job->exchange.bulk);
    free(job);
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
    struct job *job = must_alloc(sizeof *job);
    job->connection = connection;
    job->exchange.request = job->request = request;
    job->exchange.bulk = frame->bulk;
    job->exchange.bulk_bytes = frame->bulk_bytes;
    frame->bulk = NULL;
    connection->requests++;
    connection->held_bytes += frame->bulk_bytes;
    fiber_spawn(connection->server->options.sched, run_job, job);
    regulate(connection);
    return true;
}

static void on_ended(void *context, const struct error *why)
{
    struct connection *connection = context;
    struct rpc_server *server = connection->server;
    uint64_t now = sched_now(server->options.sched);
    char peer[ENDPOINT_TEXT_BYTES];
    if (why->code != ECONNRESET && now >= server->next_complaint) {
        server->next_complaint = now + SECOND;
        server->service.complain(server->service.context, endpoint_format(&connection->peer, peer),
                                 why->message);
    }
    hang_up(connection);
}

static void on_accepted(struct evconnlistener *listener, evutil_socket_t fd, struct sockaddr *address,
                        int length, void *context)
{
    (void)listener;
    struct rpc_server *server = context;
    if (server->open.pending >= CONNECTIONS_MAX) {
        close(fd);
        return;
    }
    struct connection *connection = must_alloc(sizeof *connection);
    const struct rpc_service *service = &server->service;
    connection->server = server;
    connection->state = service->connected ? service->connected(service->context) : service->context;
    endpoint_from_socket(address, (socklen_t)length, &connection->peer);
    connection->channel = channel_create(&server->options, fd, true,
                                         (struct channel_owner){connection, on_received, regulate, on_ended});
    list_append(&server->connections, &connection->link);
    group_add(&server->open);
}

/* Out of descriptors, the listener would wake the loop without end. */
static void on_accept_failed(struct evconnlistener *listener, void *context)
{
    evconnlistener_disable(listener);
    timer_start(((struct rpc_server *)context)->resume, ACCEPT_PAUSE);
}

static void resume_accepting(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    evconnlistener_enable(((struct rpc_server *)argument)->listener);
}

static int bind_listener(struct rpc_server *server, struct endpoint *endpoint, struct error *err)
{
    struct addrinfo *address;
    char text[ENDPOINT_TEXT_BYTES];
    int status = endpoint_resolve(endpoint, &address, err);
    if (status)
        return status;
    bool early;
    int fd = -1;
    int cause = address_listen(address->ai_addr, address->ai_addrlen,
                               server->options.listens_early ? &early : NULL, &fd);
    freeaddrinfo(address);
    if (cause) {
        error_format(err, cause, "cannot listen on %s: %s", endpoint_format(endpoint, text), strerror(cause));
        error_next(err, "choose a free port on one of this machine's addresses");
        return cause;
    }
    server->listener = evconnlistener_new(server->options.events, on_accepted, server,
                                          LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, fd);
    REQUIRE(server->listener);
    struct sockaddr_storage bound;
    socklen_t length = sizeof bound;
    struct endpoint actual;
    REQUIRE(getsockname(evconnlistener_get_fd(server->listener), (struct sockaddr *)&bound, &length) == 0);
    endpoint_from_socket((struct sockaddr *)&bound, length, &actual);
    text_copy(endpoint->port, sizeof endpoint->port, actual.port);
    return 0;
}

int rpc_listen(const struct rpc_options *options, struct endpoint *endpoint,
               const struct rpc_service *service, struct rpc_server **listening, struct error *err)
{
    struct rpc_server *server = must_alloc(sizeof *server);
    server->options = *options;
    server->service = *service;
    int status = bind_listener(server, endpoint, err);
    if (status) {
        free(server);
        return status;
    }
    evconnlistener_set_error_cb(server->listener, on_accept_failed);
    server->resume = timer_new(options->events, resume_accepting, server);
    list_init(&server->connections);
    group_init(&server->open, options->sched);
    *listening = server;
    return 0;
}

void rpc_server_stop(struct rpc_server *server)
{
    evconnlistener_free(server->listener);
    event_free(server->resume);
    LIST_EACH (struct connection, connection, &server->connections, link)
        hang_up(connection);
    group_wait(&server->open);
    free(server);
}
