/* Takes a SCSI command to the pool's owner, which may be this gateway. */
#include "server/cluster/state.h"
#include "server/tgt/share.h"

#define FORWARD_PATIENCE (120 * SECOND)
#define RETRY_PAUSE (50 * MILLISECOND)

enum attempt {
    DONE,
    NOT_BEGUN,
    IN_DOUBT, /* it may or may not have taken effect */
};

/* Once the lease has been confirmed again, no one else can have owned the pool in between. */
static enum attempt execute(struct shared_pool *pool, struct lun_request *request)
{
    struct cluster *cluster = pool->cluster;
    uint64_t term = pool->fence.term;
    if (!pool_is_ours(pool) || !cluster_has_lease(cluster) || !gateway_execute(cluster->gateway, request))
        return NOT_BEGUN;
    for (uint64_t deadline = 0; pool_is_ours(pool) && pool->fence.term == term;) {
        if (cluster_has_lease(cluster))
            return DONE;
        deadline = deadline ? deadline : cluster_now(cluster) + SCSI_HOLD_MAX;
        if (!waitq_wait_until(&cluster->changed, deadline))
            break;
    }
    return IN_DOUBT;
}

static size_t bytes_in(const struct scsi_command *command)
{
    return command->direction == SCSI_DATA_IN ? min_u64(command->wanted_bytes, command->data_bytes) : 0;
}

static bool take_outcome(struct scsi_command *command, const struct rpc_reply *reply)
{
    const Wire__ScsiOutcome *outcome = reply->message->scsi;
    if (!outcome || outcome->status > UINT8_MAX || outcome->sense.len > SCSI_SENSE_BYTES)
        return false;
    command->status = (uint8_t)outcome->status;
    command->sense_bytes = (uint8_t)outcome->sense.len;
    command->wanted_bytes = outcome->wanted_bytes;
    if (reply->bulk_bytes != bytes_in(command))
        return false;
    if (command->sense_bytes)
        memcpy(command->sense, outcome->sense.data, command->sense_bytes);
    if (reply->bulk_bytes)
        memcpy(command->data, reply->bulk, reply->bulk_bytes);
    return true;
}

static enum attempt forward(struct cluster *cluster, struct peer *peer, struct lun_request *request)
{
    static const Wire__Scsi__Kind kinds[] = {[LUN_COMMAND] = WIRE__SCSI__KIND__COMMAND,
                                             [LUN_RESET] = WIRE__SCSI__KIND__RESET,
                                             [LUN_NEXUS_LOST] = WIRE__SCSI__KIND__NEXUS_LOST};
    static const Wire__Scsi__Direction directions[] = {[SCSI_NO_DATA] = WIRE__SCSI__DIRECTION__NONE,
                                                       [SCSI_DATA_OUT] = WIRE__SCSI__DIRECTION__OUT,
                                                       [SCSI_DATA_IN] = WIRE__SCSI__DIRECTION__IN};
    struct scsi_command *command = &request->command;
    struct iovec data = {command->data, command->data_bytes};
    Wire__Request message = WIRE__REQUEST__INIT;
    Wire__Scsi scsi = WIRE__SCSI__INIT;
    Wire__Nexus nexus;
    struct rpc_reply reply;
    nexus_to_wire(command->nexus, &nexus);
    scsi.kind = kinds[request->kind];
    scsi.pool_id = (ProtobufCBinaryData){UUID_BYTES, request->pool_id};
    scsi.volume_id = request->volume_id;
    scsi.nexus = &nexus;
    scsi.cdb = (ProtobufCBinaryData){SCSI_CDB_BYTES, command->cdb};
    scsi.direction = directions[command->direction];
    scsi.data_bytes = command->data_bytes;
    message.body_case = WIRE__REQUEST__BODY_SCSI;
    message.scsi = &scsi;
    int status = peer_call(cluster, peer, &message, command->direction == SCSI_DATA_OUT ? &data : NULL,
                           FORWARD_PATIENCE, &reply, NULL);
    if (status)
        return status == EREMOTE || status == EHOSTUNREACH ? NOT_BEGUN : IN_DOUBT;
    bool sound = take_outcome(command, &reply);
    rpc_reply_free(&reply);
    return sound ? DONE : IN_DOUBT;
}

struct waiter {
    struct list link;
    struct waitq turn;
};

/* The owner stops reading a connection that holds too much, and all pools share that. */
static bool has_room(const struct shared_pool *pool, const struct peer *peer, uint64_t bytes)
{
    return !pool->forwarded ||
           (share_allows(RPC_REQUESTS_MAX, peer->forwarded, pool->forwarded, 1) &&
            share_allows(RPC_HELD_BYTES_MAX, peer->forwarded_bytes, pool->forwarded_bytes, bytes));
}

static void wake_next(struct shared_pool *pool)
{
    if (!list_empty(&pool->forward_queue))
        waitq_wake(&CONTAINER_OF(pool->forward_queue.next, struct waiter, link)->turn);
}

/* Commands keep their order. False if there is no room by the end of its hold. */
static bool await_room(struct shared_pool *pool, const struct peer *peer, uint64_t bytes, uint64_t waited)
{
    if (list_empty(&pool->forward_queue) && has_room(pool, peer, bytes))
        return true;
    uint64_t deadline = cluster_now(pool->cluster) + SCSI_HOLD_MAX - min_u64(waited, SCSI_HOLD_MAX);
    struct waiter waiter;
    bool in_time = true;
    waitq_init(&waiter.turn, pool->cluster->sched);
    list_append(&pool->forward_queue, &waiter.link);
    while (in_time && (pool->forward_queue.next != &waiter.link || !has_room(pool, peer, bytes)))
        in_time = waitq_wait_until(&waiter.turn, deadline);
    list_remove(&waiter.link);
    wake_next(pool);
    return in_time;
}

/* One that has waited goes only the way that was chosen for it; otherwise it starts over. */
static enum attempt forward_in_turn(struct shared_pool *pool, struct peer *peer, struct lun_request *request)
{
    struct cluster *cluster = pool->cluster;
    const struct scsi_command *command = &request->command;
    uint64_t bytes = command->direction == SCSI_DATA_OUT ? command->data_bytes : 0;
    uint64_t freezes = cluster->freezes, term = pool->owner_term;
    const struct rpc_client *client = peer->client;
    if (request->kind != LUN_COMMAND ||
        scsi_is_enquiry(command->cdb, command->direction, command->data_bytes))
        return forward(cluster, peer, request);
    if (!await_room(pool, peer, bytes, command->waited))
        return NOT_BEGUN;
    freeze_check(cluster);
    if (cluster->freezes != freezes || pool->owner_term != term || peer->client != client || !client ||
        !rpc_is_connected(client))
        return NOT_BEGUN;
    pool->forwarded++;
    peer->forwarded++;
    pool->forwarded_bytes += bytes;
    peer->forwarded_bytes += bytes;
    enum attempt outcome = forward(cluster, peer, request);
    pool->forwarded--;
    peer->forwarded--;
    pool->forwarded_bytes -= bytes;
    peer->forwarded_bytes -= bytes;
    wake_next(pool);
    return outcome;
}

/* Cut off from etcd, we may not know the owner. But only the owner will carry a command out, so we can guess.
 */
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

struct journey {
    struct shared_pool *pool;
    struct lun_request *request;
    uint64_t arrived, freezes;
    uint64_t term; /* if the pool was ours and open when it arrived */
};

/*
 * Such a write is not begun: a unit attention makes an initiator that is still there repeat it. While the
 * pool stays ours, no newer write can have got past it by another way.
 */
static bool has_waited_too_long(const struct journey *journey, bool forwarding)
{
    bool unbroken = !forwarding && journey->term && journey->term == journey->pool->fence.term;
    return scsi_is_write(&journey->request->command) && !unbroken &&
           cluster_now(journey->pool->cluster) - journey->arrived > SCSI_WRITE_WAIT_MAX;
}

static enum attempt turn_back(struct scsi_command *command, enum scsi_sense sense)
{
    command->wanted_bytes = 0;
    scsi_refuse(command, sense);
    return DONE;
}

static enum attempt attempt(struct journey *journey)
{
    struct shared_pool *pool = journey->pool;
    struct cluster *cluster = pool->cluster;
    struct lun_request *request = journey->request;
    if (pool_is_ours(pool) && cluster_has_lease(cluster)) {
        if (!has_waited_too_long(journey, false))
            return execute(pool, request);
        return pool_open_here(pool) ? turn_back(&request->command, SENSE_PATHS_CHANGED) : NOT_BEGUN;
    }
    struct peer *peer = likely_owner(pool);
    unsigned guesses = pool->guesses;
    enum attempt outcome = NOT_BEGUN;
    if (peer && peer_connect(cluster, peer, NULL) == 0) {
        if (!has_waited_too_long(journey, true))
            outcome = forward_in_turn(pool, peer, request);
        else if (peer_serves(pool, peer))
            outcome = turn_back(&request->command, SENSE_PATHS_CHANGED);
    }
    if (outcome == NOT_BEGUN)
        pool->guesses = guesses + 1;
    return outcome;
}

/* Returns false if nobody could carry it out in time. */
static bool travel(struct journey *journey)
{
    struct shared_pool *pool = journey->pool;
    struct cluster *cluster = pool->cluster;
    struct scsi_command *command = &journey->request->command;
    uint64_t began = journey->arrived - command->waited;
    do {
        command->waited = cluster_now(cluster) - began;
        freeze_check(cluster);
        if (cluster->freezes != journey->freezes && journey->request->kind != LUN_NEXUS_LOST)
            break;
        enum attempt outcome = attempt(journey);
        /* A unit attention says that nothing was done, which matters where a second try would differ. */
        if (outcome == IN_DOUBT && scsi_is_write(command))
            outcome = turn_back(command, scsi_is_repeatable(command) ? SENSE_PATHS_CHANGED : SENSE_ABORTED);
        if (outcome == DONE)
            return true;
        if (cluster->left || (!pool->record && !pool->fence.term))
            break;
        fiber_sleep(cluster->sched, RETRY_PAUSE);
    } while (cluster_now(cluster) - began < SCSI_HOLD_MAX);
    return false;
}

void route_command(void *context, struct lun_request *request)
{
    struct cluster *cluster = context;
    struct shared_pool *pool = pool_find_by_id(cluster, request->pool_id);
    struct scsi_command *command = &request->command;
    bool done = false;
    if (pool && users_note(pool, request)) {
        done = turn_back(command, SENSE_PATHS_CHANGED) == DONE;
    } else if (pool) {
        struct journey journey = {pool, request, cluster_now(cluster), cluster->freezes,
                                  pool_is_ours(pool) ? pool->fence.term : 0};
        pool->holds++;
        done = travel(&journey);
        pool->holds--;
    }
    if (!done) {
        command->status = SCSI_BUSY;
        command->sense_bytes = 0;
        command->wanted_bytes = 0;
    }
}

static bool request_from_wire(const Wire__Scsi *scsi, size_t bulk_bytes, struct scsi_nexus *nexus,
                              struct lun_request *request)
{
    static const enum lun_request_kind kinds[] = {[WIRE__SCSI__KIND__COMMAND] = LUN_COMMAND,
                                                  [WIRE__SCSI__KIND__RESET] = LUN_RESET,
                                                  [WIRE__SCSI__KIND__NEXUS_LOST] = LUN_NEXUS_LOST};
    static const enum scsi_direction directions[] = {[WIRE__SCSI__DIRECTION__NONE] = SCSI_NO_DATA,
                                                     [WIRE__SCSI__DIRECTION__OUT] = SCSI_DATA_OUT,
                                                     [WIRE__SCSI__DIRECTION__IN] = SCSI_DATA_IN};
    if ((unsigned)scsi->kind >= COUNT_OF(kinds) || (unsigned)scsi->direction >= COUNT_OF(directions) ||
        scsi->pool_id.len != UUID_BYTES || scsi->cdb.len != SCSI_CDB_BYTES ||
        scsi->data_bytes > SCSI_TRANSFER_BYTES_MAX ||
        bulk_bytes != (scsi->direction == WIRE__SCSI__DIRECTION__OUT ? scsi->data_bytes : 0) ||
        !nexus_from_wire(scsi->nexus, nexus))
        return false;
    *request = (struct lun_request){.kind = kinds[scsi->kind],
                                    .volume_id = scsi->volume_id,
                                    .command = {.nexus = nexus,
                                                .direction = directions[scsi->direction],
                                                .data_bytes = scsi->data_bytes}};
    memcpy(request->pool_id, scsi->pool_id.data, UUID_BYTES);
    memcpy(request->command.cdb, scsi->cdb.data, SCSI_CDB_BYTES);
    return true;
}

struct answer {
    struct lun_request request;
    struct scsi_nexus nexus;
    Wire__ScsiOutcome outcome;
};

int serve_scsi(struct cluster *cluster, struct rpc_exchange *exchange)
{
    struct answer *answer = exchange->scratch = must_alloc(sizeof *answer);
    struct scsi_command *command = &answer->request.command;
    if (!request_from_wire(exchange->request->scsi, exchange->bulk_bytes, &answer->nexus, &answer->request))
        return error_set(&exchange->err, EINVAL, "a malformed SCSI command");
    struct shared_pool *pool = pool_find_by_id(cluster, answer->request.pool_id);
    if (!pool)
        return error_set(&exchange->err, EREMOTE, "no such pool");
    command->data = exchange->bulk;
    if (!command->data) /* zeroed, because a command that fails may leave it as it is */
        command->data = exchange->reply_bulk =
            memset(must_alloc_pages(divide_up(command->data_bytes, PAGE_BYTES)), 0, command->data_bytes);
    pool->holds++;
    enum attempt outcome = execute(pool, &answer->request);
    pool->holds--;
    if (outcome != DONE)
        return error_set(&exchange->err, outcome == NOT_BEGUN ? EREMOTE : ESTALE, "not its owner");
    wire__scsi_outcome__init(&answer->outcome);
    answer->outcome.status = command->status;
    answer->outcome.sense = (ProtobufCBinaryData){command->sense_bytes, command->sense};
    answer->outcome.wanted_bytes = command->wanted_bytes;
    exchange->reply.scsi = &answer->outcome;
    exchange->reply_bulk_bytes = bytes_in(command);
    return 0;
}
