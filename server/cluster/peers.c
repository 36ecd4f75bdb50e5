/* Connections between gateways: one in each direction, made when it is first needed. */
#include "server/cluster/state.h"

#define DIAL_PATIENCE (2 * SECOND)
#define REDIAL_PAUSE (200 * MILLISECOND)
#define HELLO_PATIENCE (30 * SECOND)

void peer_hang_up(struct peer *peer)
{
    if (peer->client)
        rpc_close(peer->client);
    peer->client = NULL;
}

static int dial(struct cluster *cluster, struct peer *peer, struct error *err)
{
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Hello hello = WIRE__HELLO__INIT;
    struct rpc_client *client;
    struct rpc_reply reply;
    struct endpoint endpoint;
    int status = peer->lease ? endpoint_parse(peer->address, NULL, &endpoint, err)
                             : error_set(err, EHOSTUNREACH, "it is down");
    if (status || (status = cluster->host->dial(cluster->host_context, &endpoint,
                                                cluster_now(cluster) + DIAL_PATIENCE, &client, err)))
        return status;
    hello.from = cluster->self->name;
    hello.to = peer->name;
    request.body_case = WIRE__REQUEST__BODY_HELLO;
    request.hello = &hello;
    status = rpc_call(client, &request, NULL, 0, cluster_now(cluster) + HELLO_PATIENCE, &reply, err);
    if (status) {
        rpc_close(client);
        return status;
    }
    peer_hang_up(peer);
    peer->client = client;
    peer->takes_blocks = reply.message->takes_blocks;
    rpc_reply_free(&reply);
    return 0;
}

static bool is_connected(const struct peer *peer)
{
    return peer->client && rpc_is_connected(peer->client);
}

static void connect_to_peer(struct cluster *cluster, struct peer *peer)
{
    struct error err;
    turnstile_enter(&peer->dialling);
    if (!is_connected(peer) && cluster_now(cluster) >= peer->next_dial) {
        bool failed = dial(cluster, peer, &err) != 0;
        if (failed && !peer->unreachable)
            log_line("cannot reach gateway %s at %s: %s", peer->name, peer->address, err.message);
        peer->unreachable = failed;
        peer->next_dial = failed ? cluster_now(cluster) + REDIAL_PAUSE : 0;
    }
    turnstile_leave(&peer->dialling);
}

int peer_connect(struct cluster *cluster, struct peer *peer, struct error *err)
{
    if (!is_connected(peer))
        connect_to_peer(cluster, peer);
    return is_connected(peer) ? 0 : error_set(err, EHOSTUNREACH, "gateway %s cannot be reached", peer->name);
}

int peer_call(struct cluster *cluster, struct peer *peer, Wire__Request *request, const struct iovec *bulk,
              uint64_t patience, struct rpc_reply *reply, struct error *err)
{
    int status = peer_connect(cluster, peer, err);
    return status ? status
                  : rpc_call(peer->client, request, bulk, bulk != NULL, cluster_now(cluster) + patience,
                             reply, err);
}

struct visit {
    struct cluster *cluster;
    struct peer *peer; /* NULL until it has said hello */
    uint64_t number;
};

/* The sender may repeat a command that it gave up on, and the first try must not land after the second. */
static int serve_hello(struct visit *visit, const Wire__Hello *hello, struct error *err)
{
    struct cluster *cluster = visit->cluster;
    if (strcmp(hello->to, cluster->self->name) != 0)
        return error_set(err, EINVAL, "that is the address of gateway %s", cluster->self->name);
    if (!peer_find(cluster, hello->from))
        round_await(cluster, cluster_now(cluster) + QUESTION_PATIENCE);
    struct peer *peer = peer_find(cluster, hello->from);
    if (!peer || visit->peer)
        return error_set(err, EACCES, "it does not know this gateway; do they use the same etcd?");
    peer->newest_visit = max_u64(peer->newest_visit, visit->number);
    while (peer->active_commands)
        waitq_wait(&cluster->changed);
    visit->peer = peer;
    return 0;
}

static int serve_command(struct visit *visit, struct rpc_exchange *exchange)
{
    struct peer *peer = visit->peer;
    if (visit->number != peer->newest_visit)
        return error_set(&exchange->err, EREMOTE, "a newer connection has taken this one's place");
    peer->active_commands++;
    int status = serve_forwarded(visit->cluster, exchange);
    if (--peer->active_commands == 0 && visit->number != peer->newest_visit)
        waitq_wake(&visit->cluster->changed);
    return status;
}

static int serve_reach(struct cluster *cluster, struct rpc_exchange *exchange)
{
    struct shared_pool *pool = pool_find(cluster, exchange->request->reach->pool);
    if (!pool || !pool->record || !cluster_has_lease(cluster) || cluster->leaving)
        return error_set(&exchange->err, ENOENT, "it could not take that pool");
    pool->holds++;
    exchange->reply.members_reached = pool_reach(pool);
    pool->holds--;
    return 0;
}

static int serve(void *connection, struct rpc_exchange *exchange)
{
    struct visit *visit = connection;
    if (exchange->request->body_case == WIRE__REQUEST__BODY_HELLO) {
        exchange->reply.takes_blocks = true;
        return serve_hello(visit, exchange->request->hello, &exchange->err);
    }
    if (!visit->peer)
        return error_set(&exchange->err, EINVAL, "this is a gateway, not a reo-node");
    if (is_forwarded(exchange->request))
        return serve_command(visit, exchange);
    switch (exchange->request->body_case) {
    case WIRE__REQUEST__BODY_API:
        return serve_api(visit->cluster, exchange);
    case WIRE__REQUEST__BODY_TARGETS:
        return serve_targets(visit->cluster, exchange);
    case WIRE__REQUEST__BODY_REACH:
        return serve_reach(visit->cluster, exchange);
    case WIRE__REQUEST__BODY_USERS:
        return serve_users(visit->cluster, exchange);
    default:
        return error_set(&exchange->err, ENOTSUP, "the gateway does not know this request");
    }
}

static void *connected(void *context)
{
    struct visit *visit = must_alloc(sizeof *visit);
    visit->cluster = context;
    visit->number = ++visit->cluster->visits;
    return visit;
}

static void complain(void *context, const char *peer, const char *why)
{
    (void)context;
    log_line("dropped the cluster connection from %s: %s", peer, why);
}

struct rpc_service cluster_service(struct cluster *cluster)
{
    return (struct rpc_service){cluster, connected, serve, free, complain};
}
