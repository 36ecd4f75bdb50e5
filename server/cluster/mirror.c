/* Every gateway keeps up every pool's targets. They come from the owner, as their secrets must not go to
 * etcd. */
#include "server/cluster/state.h"

#define TARGETS_PATIENCE (30 * SECOND)

static int ask(struct shared_pool *pool, struct peer *peer, struct rpc_reply *reply)
{
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Targets targets = WIRE__TARGETS__INIT;
    targets.pool = pool->name;
    targets.known_version = pool->mirror_version;
    request.body_case = WIRE__REQUEST__BODY_TARGETS;
    request.targets = &targets;
    return peer_call(pool->cluster, peer, &request, NULL, TARGETS_PATIENCE, reply, NULL);
}

bool peer_serves(struct shared_pool *pool, struct peer *peer)
{
    struct rpc_reply reply;
    if (ask(pool, peer, &reply))
        return false;
    rpc_reply_free(&reply);
    return true;
}

static void fetch(struct shared_pool *pool)
{
    struct cluster *cluster = pool->cluster;
    struct rpc_reply reply;
    struct error err;
    uint8_t id[UUID_BYTES];
    memcpy(id, pool->id, UUID_BYTES);
    int status = ask(pool, pool->owner, &reply);
    if (status) {
        pool->asked_for_targets |= status == ENOENT;
        return;
    }
    if (reply.bulk_bytes && !pool->fence.term && memcmp(id, pool->id, UUID_BYTES) == 0) {
        pool->has_targets = true;
        memcpy(pool->mirror_id, id, UUID_BYTES);
        pool->mirror_version = reply.message->targets_version;
        if (gateway_mirror(cluster->gateway, reply.bulk, reply.bulk_bytes, &err) != 0)
            log_line("%s: this gateway cannot follow its targets: %s", pool->name, err.message);
    }
    pool->asked_for_targets = true;
    rpc_reply_free(&reply);
}

void mirror_refresh(struct shared_pool *pool)
{
    turnstile_enter(&pool->mirroring);
    bool outdated = pool->has_targets && memcmp(pool->id, pool->mirror_id, UUID_BYTES) != 0;
    if (pool->record && pool->owner && pool->owner != pool->cluster->self && !outdated)
        fetch(pool);
    turnstile_leave(&pool->mirroring);
}

/* The same pool under its new name, if it has been given one. */
static struct shared_pool *find_renamed(const struct shared_pool *pool)
{
    LIST_EACH (struct shared_pool, other, &pool->cluster->pools, link)
        if (other != pool && (other->record || other->fence.term) &&
            memcmp(other->id, pool->mirror_id, UUID_BYTES) == 0)
            return other;
    return NULL;
}

/* The targets stay up, with their sessions and secrets. */
static void pass_on(struct shared_pool *pool, struct shared_pool *renamed)
{
    if (!renamed->has_targets) {
        renamed->has_targets = true;
        memcpy(renamed->mirror_id, pool->mirror_id, UUID_BYTES);
    }
    for (struct list *user; (user = list_pop(&pool->users));)
        list_append(&renamed->users, user);
}

/* The secrets go too, except on the gateway that released the pool, where it is no mirror. */
void mirror_drop(struct shared_pool *pool)
{
    turnstile_enter(&pool->mirroring);
    struct shared_pool *renamed = pool->has_targets ? find_renamed(pool) : NULL;
    if (renamed)
        pass_on(pool, renamed);
    else if (pool->has_targets)
        gateway_unmirror(pool->cluster->gateway, pool->mirror_id, true);
    pool->has_targets = false;
    pool->mirror_version = 0;
    users_clear(pool);
    turnstile_leave(&pool->mirroring);
}

int serve_targets(struct cluster *cluster, struct rpc_exchange *exchange)
{
    const Wire__Targets *targets = exchange->request->targets;
    const struct shared_pool *pool = pool_find(cluster, targets->pool);
    if (!pool || !pool_is_ours(pool) || !cluster_has_lease(cluster))
        return error_set(&exchange->err, EREMOTE, "not its owner");
    if (!pool_open_here(pool))
        return error_set(&exchange->err, pools_were_tried(cluster) ? ENOENT : EBUSY, "it is not open");
    exchange->reply.targets_version = pool->targets_version;
    if (targets->known_version != pool->targets_version)
        exchange->reply_bulk = gateway_describe(cluster->gateway, pool->id, &exchange->reply_bulk_bytes);
    return 0;
}

void mirror_targets_changed(void *cluster, struct pool *open)
{
    struct pool_status status;
    pool_status(open, &status);
    struct shared_pool *pool = pool_find_by_id(cluster, status.id);
    if (pool)
        pool->targets_version = cluster_random_id(cluster);
}
