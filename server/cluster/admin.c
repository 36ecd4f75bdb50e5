/* What operators see of the cluster, and draining. */
#include "server/cluster/state.h"

#include "mgmt/common/text.h"

#define STATUS_PATIENCE SECOND
#define DRAIN_PATIENCE (120 * SECOND)

static json_t *pools_of(const struct cluster *cluster, const struct peer *peer)
{
    json_t *names = json_array();
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (pool->owner == peer && pool->record)
            array_add_text(names, pool->name);
    return names;
}

static int status(void *context, json_t **reply, struct error *err)
{
    (void)err;
    struct cluster *cluster = context;
    round_await(cluster, cluster_now(cluster) + STATUS_PATIENCE);
    *reply = json_pack("{sssb}", "gateway", cluster->self->name, "quorum", cluster_has_lease(cluster));
    set_number(*reply, "failovers", (int64_t)cluster->failovers);
    if (!cluster_has_lease(cluster) && cluster->trouble.code)
        set_text(*reply, "trouble", cluster->trouble.message);
    json_t *gateways = set_array(*reply, "gateways"), *pools = set_array(*reply, "pools");
    LIST_EACH (struct peer, peer, &cluster->peers, link) {
        if (!peer->listed && peer != cluster->self)
            continue;
        json_t *gateway = append_object(gateways);
        set_text(gateway, "name", peer->name);
        set_text(gateway, "state", !peer->lease ? "down" : peer->drained ? "drained" : "up");
        set_text(gateway, "address", peer->address);
        json_object_set_new(gateway, "pools", pools_of(cluster, peer));
        json_array_extend(set_array(gateway, "features"), peer->features);
    }
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link) {
        if (!pool->record)
            continue;
        json_t *object = append_object(pools);
        char id[2 * UUID_BYTES + 1];
        set_text(object, "name", pool->name);
        set_text(object, "id", hex_format(pool->id, UUID_BYTES, id));
        set_text(object, "owner", pool->owner ? pool->owner->name : NULL);
        set_number(object, "epoch", (int64_t)pool->owner_term);
    }
    return 0;
}

static int check_drain(const struct cluster *cluster, const struct peer *peer, struct error *err)
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link) {
        if (pool->owner != peer)
            continue;
        if (!placement_least_loaded(cluster, pool, peer)) {
            error_format(err, EBUSY, "no other gateway is there to take pool %s", pool->name);
            error_next(err,
                       "start another gateway, resume one that is drained, or upgrade one that is too old%s",
                       pool_is_encrypted(pool) ? "; it needs the pool's key" : "");
            return EBUSY;
        }
        if (pool_has_local_members(pool)) {
            error_format(err, EBUSY, "pool %s has members on the disks of gateway %s itself", pool->name,
                         peer->name);
            error_next(err, "serve those disks with reo-node, or release the pool");
            return EBUSY;
        }
    }
    return 0;
}

static const struct shared_pool *find_unmoved(const struct cluster *cluster, const struct peer *peer)
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (pool->record && (pool->owner == peer || !pool->owner))
            return pool;
    return NULL;
}

static int drain(void *context, const char *name, bool drained, struct error *err)
{
    struct cluster *cluster = context;
    uint64_t deadline = cluster_now(cluster) + DRAIN_PATIENCE;
    round_await(cluster, cluster_now(cluster) + STATUS_PATIENCE);
    const struct peer *peer = peer_find(cluster, name);
    if (!cluster_has_lease(cluster))
        return refuse_without_lease(cluster, err);
    if (!peer || !peer->listed) {
        error_format(err, ENOENT, "there is no gateway \"%.64s\"", name);
        error_next(err, "see reoctl cluster status");
        return ENOENT;
    }
    int refusal = drained ? check_drain(cluster, peer, err) : 0;
    if (refusal || (refusal = roster_set(cluster, peer, drained, err)))
        return refusal;
    round_await(cluster, deadline);
    for (const struct shared_pool *pool; drained && (pool = find_unmoved(cluster, peer));) {
        if (cluster_now(cluster) >= deadline || cluster->leaving)
            return error_set(err, ETIMEDOUT, "gateway %s is drained, but pool %s has not moved yet", name,
                             pool->name);
        waitq_wait_until(&cluster->changed, deadline);
    }
    return 0;
}

const struct cluster_operations cluster_operations = {api_forward, api_ask_all, status, drain, check_upgrade};
