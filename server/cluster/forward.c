/*
 * Takes a block request to the pool's owner, which may be this gateway.
 *
 * An outcome is given only if the owner's lease held both before and after the request. A write that may have
 * taken effect is never tried again from here, and one that has waited is not begun: its initiator may have
 * given up and written newer data by another path. It is told to send it again if it still wants it.
 */
#include "server/cluster/state.h"
#include "server/legacy/legacy.h"

#define FORWARD_PATIENCE (120 * SECOND)
#define RETRY_PAUSE (50 * MILLISECOND)

enum attempt {
    DONE,
    NOT_BEGUN,
    IN_DOUBT, /* it may or may not have taken effect */
};

static bool is_write(const struct block_request *request)
{
    return block_effect_of(request) >= EFFECT_WRITES;
}

/* Once the lease has been confirmed again, no one else can have owned the pool in between. */
static enum attempt execute(struct shared_pool *pool, struct block_request *request)
{
    struct cluster *cluster = pool->cluster;
    uint64_t term = pool->fence.term;
    if (!pool_is_ours(pool) || !cluster_has_lease(cluster) || !gateway_execute(cluster->gateway, request))
        return NOT_BEGUN;
    for (uint64_t deadline = 0; pool_is_ours(pool) && pool->fence.term == term;) {
        if (cluster_has_lease(cluster))
            return DONE;
        deadline = deadline ? deadline : cluster_now(cluster) + BLOCK_HOLD_MAX;
        if (!waitq_wait_until(&cluster->changed, deadline))
            break;
    }
    return IN_DOUBT;
}

struct owner_link {
    struct cluster *cluster;
    struct peer *peer;
};

static int call_owner(void *context, Wire__Request *message, const struct iovec *bulk,
                      struct rpc_reply *reply)
{
    const struct owner_link *link = context;
    return peer_call(link->cluster, link->peer, message, bulk, FORWARD_PATIENCE, reply, NULL);
}

/* The peer is connected. */
static enum attempt forward(struct cluster *cluster, struct peer *peer, struct block_request *request)
{
    struct owner_link link = {cluster, peer};
    int status =
        peer->takes_blocks ? block_send(request, call_owner, &link) : legacy_send(request, call_owner, &link);
    if (!status)
        return DONE;
    return status == EREMOTE || status == EHOSTUNREACH ? NOT_BEGUN : IN_DOUBT;
}

static uint64_t bytes_to_send(const struct peer *peer, const struct block_request *request)
{
    if (!peer->takes_blocks)
        return request->errand.native_bytes;
    return block_brings_data(request->operation) ? request->data_bytes : 0;
}

/* One that has waited goes only the way that was chosen for it; otherwise it starts over. */
static enum attempt forward_in_turn(struct shared_pool *pool, struct lane *lane, struct peer *peer,
                                    struct block_request *request)
{
    struct cluster *cluster = pool->cluster;
    uint64_t bytes = bytes_to_send(peer, request);
    uint64_t freezes = cluster->freezes, term = pool->owner_term;
    const struct rpc_client *client = peer->client;
    if (block_effect_of(request) == EFFECT_ENQUIRES)
        return forward(cluster, peer, request);
    if (!lane_await_room(pool, lane, peer, bytes, request->errand.waited))
        return NOT_BEGUN;
    freeze_check(cluster);
    bool same_connection = client && peer->client == client && rpc_is_connected(client);
    if (cluster->freezes != freezes || pool->owner_term != term || !same_connection)
        return NOT_BEGUN;
    if (cluster->writes_recalled && is_write(request))
        return NOT_BEGUN;
    lane->forwarded++;
    pool->forwarded++;
    peer->forwarded++;
    lane->forwarded_bytes += bytes;
    pool->forwarded_bytes += bytes;
    peer->forwarded_bytes += bytes;
    enum attempt outcome = forward(cluster, peer, request);
    lane->forwarded--;
    pool->forwarded--;
    peer->forwarded--;
    lane->forwarded_bytes -= bytes;
    pool->forwarded_bytes -= bytes;
    peer->forwarded_bytes -= bytes;
    return outcome;
}

/* Cut off from etcd, we may not know the owner. But only the owner carries a request out, so we can guess. */
static struct peer *likely_owner(struct shared_pool *pool)
{
    struct cluster *cluster = pool->cluster;
    if (cluster_has_lease(cluster))
        return pool->owner != cluster->self ? pool->owner : NULL;
    unsigned others = 0, index = 0;
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        others += peer != cluster->self && peer->lease;
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (others && peer != cluster->self && peer->lease && index++ == pool->guesses % others)
            return peer;
    return NULL;
}

/* A command that has been at work here all along is not waiting, however long its earlier requests took. */
static bool has_waited_too_long(const struct shared_pool *pool, const struct block_request *request,
                                bool forwarding)
{
    uint64_t term = request->errand.arrival.term;
    uint64_t waited = cluster_now(pool->cluster) - request->errand.arrival.time;
    bool unbroken = !forwarding && term && term == pool->fence.term;
    return is_write(request) && !unbroken && waited > BLOCK_WRITE_WAIT_MAX;
}

/* The notice makes an initiator that is still there repeat its request. */
static enum attempt turn_back(struct block_request *request)
{
    request->outcome = (struct block_outcome){BLOCK_NOTICE, .notice = NOTICE_PATHS_CHANGED};
    return DONE;
}

/* A notice says that nothing was done, which matters where a second try would differ. */
static enum attempt end_in_doubt(struct block_request *request)
{
    if (block_effect_of(request) != EFFECT_WRITES_ONCE)
        return turn_back(request);
    block_refuse(request, BLOCK_ABORTED);
    return DONE;
}

static enum attempt attempt(struct shared_pool *pool, struct block_request *request)
{
    struct cluster *cluster = pool->cluster;
    if (pool_is_ours(pool) && cluster_has_lease(cluster)) {
        if (!has_waited_too_long(pool, request, false))
            return execute(pool, request);
        return pool_open_here(pool) ? turn_back(request) : NOT_BEGUN;
    }
    struct peer *peer = likely_owner(pool);
    unsigned guesses = pool->guesses;
    enum attempt outcome = NOT_BEGUN;
    if (peer && peer_connect(cluster, peer, NULL) == 0) {
        if (!has_waited_too_long(pool, request, true)) {
            struct lane *lane = lane_enter(pool, request->unit.volume_id);
            outcome = forward_in_turn(pool, lane, peer, request);
            lane_leave(pool, lane);
        } else if (peer_serves(pool, peer)) {
            outcome = turn_back(request);
        }
    }
    if (outcome == NOT_BEGUN)
        pool->guesses = guesses + 1;
    return outcome;
}

/* A command of several requests is judged by the arrival of its first. */
static void note_arrival(const struct shared_pool *pool, struct block_errand *errand)
{
    if (errand->arrival.noted)
        return;
    errand->arrival.noted = true;
    errand->arrival.time = cluster_now(pool->cluster);
    errand->arrival.waited = errand->waited;
    errand->arrival.freezes = pool->cluster->freezes;
    errand->arrival.term = pool_is_ours(pool) ? pool->fence.term : 0;
}

/* Returns false if nobody could carry it out in time. */
static bool travel(struct shared_pool *pool, struct block_request *request)
{
    struct cluster *cluster = pool->cluster;
    struct block_errand *errand = &request->errand;
    note_arrival(pool, errand);
    uint64_t began = errand->arrival.time - errand->arrival.waited;
    do {
        errand->waited = cluster_now(cluster) - began;
        freeze_check(cluster);
        if (cluster->freezes != errand->arrival.freezes && request->operation != BLOCK_END_SESSION)
            break;
        enum attempt outcome = attempt(pool, request);
        if (outcome == IN_DOUBT && is_write(request))
            outcome = end_in_doubt(request);
        if (outcome == DONE)
            return true;
        if (cluster->left || (!pool->record && !pool->fence.term))
            break;
        errand->arrival.term = 0; /* a newer write can get past it while it sleeps */
        fiber_sleep(cluster->sched, RETRY_PAUSE);
    } while (cluster_now(cluster) - began < BLOCK_HOLD_MAX);
    return false;
}

void route_to_owner(void *cluster, struct block_request *request)
{
    struct shared_pool *pool = pool_find_by_id(cluster, request->unit.pool_id);
    if (!pool) {
        block_refuse(request, BLOCK_BUSY);
        return;
    }
    if (users_note(pool, request)) {
        turn_back(request);
        return;
    }
    pool->holds++;
    if (!travel(pool, request))
        block_refuse(request, BLOCK_BUSY);
    pool->holds--;
}

static int work_for_peer(void *cluster, struct block_request *request, struct error *err)
{
    struct shared_pool *pool = pool_find_by_id(cluster, request->unit.pool_id);
    if (!pool)
        return error_set(err, EREMOTE, "no such pool");
    pool->holds++;
    enum attempt outcome = execute(pool, request);
    pool->holds--;
    if (outcome != DONE)
        return error_set(err, outcome == NOT_BEGUN ? EREMOTE : ESTALE, "not its owner");
    return 0;
}

bool is_forwarded(const Wire__Request *request)
{
    return request->body_case == WIRE__REQUEST__BODY_BLOCK || legacy_recognises(request);
}

int serve_forwarded(struct cluster *cluster, struct rpc_exchange *exchange)
{
    if (legacy_recognises(exchange->request))
        return legacy_serve(exchange, work_for_peer, cluster);
    return block_serve(exchange, work_for_peer, cluster);
}
