/* What operators see of the cluster, and draining. */
#include "server/cluster/state.h"

#define STATUS_PATIENCE SECOND
#define DRAIN_PATIENCE (120 * SECOND)
#define CHECK_ETCD "check that a majority of etcd's members run and can be reached; I/O resumes by itself"

static const char *trouble(const struct cluster *cluster)
{
    return cluster->trouble.code ? cluster->trouble.message : "etcd has not answered yet";
}

int refuse_without_lease(const struct cluster *cluster, struct error *err)
{
    error_format(err, EAGAIN, "gateway %s has no lease in etcd: %s", cluster->self->name, trouble(cluster));
    error_next(err, CHECK_ETCD);
    return EAGAIN;
}

static void add_problem(json_t *problems, const char *severity, json_t *text, const char *next)
{
    json_array_append_new(problems, json_pack("{sssoss}", "severity", severity, "text", text, "next", next));
}

/* Each gateway's problems are listed together, so only the first one that is up reports what all can see. */
static bool is_spokesman(const struct cluster *cluster)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer == cluster->self || (peer->lease && !peer->unreachable))
            return peer == cluster->self;
    return false;
}

/* The owner reports it, because the spokesman may be the one that is too old. */
static void check_stand_ins(const struct shared_pool *pool, json_t *problems)
{
    LIST_EACH (struct peer, peer, &pool->cluster->peers, link)
        if (peer->lease && !peer->drained && !peer_knows(peer, pool_needs(pool)))
            add_problem(problems, "warning",
                        json_format("Gateway %s is too old to take over pool %s.", peer->name, pool->name),
                        "install the newest release there, and restart it");
}

void cluster_add_problems(const struct cluster *cluster, json_t *problems)
{
    const char *name = cluster->self->name;
    if (!cluster_has_lease(cluster)) {
        add_problem(problems, "critical",
                    json_format("Gateway %s has no lease in etcd, so its pools are paused (%s).", name,
                                trouble(cluster)),
                    CHECK_ETCD);
        return;
    }
    LIST_EACH (struct peer, peer, &cluster->peers, link) {
        if (peer->lease && peer->unreachable)
            add_problem(problems, "warning",
                        json_format("Gateway %s cannot reach gateway %s at %s, and so neither its pools.",
                                    name, peer->name, peer->address),
                        "check the network between them, their --cluster-listen and their --key-file");
        else if (!peer->lease && peer->listed && !peer->drained && is_spokesman(cluster))
            add_problem(problems, "warning", json_format("Gateway %s is down.", peer->name),
                        "start it, or if it is gone for good, reoctl gateway drain NAME");
    }
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link) {
        if (pool->record && !pool->owner && is_spokesman(cluster))
            add_problem(problems, "critical", json_format("Pool %s is between two owners.", pool->name),
                        "wait a moment");
        if (pool_is_ours(pool))
            check_stand_ins(pool, problems);
    }
}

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
    round_await(cluster, clock_now() + STATUS_PATIENCE);
    *reply = json_pack("{sssb}", "gateway", cluster->self->name, "quorum", cluster_has_lease(cluster));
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
        set_text(object, "name", pool->name);
        set_text(object, "owner", pool->owner ? pool->owner->name : NULL);
        set_number(object, "epoch", (int64_t)pool->owner_epoch);
    }
    return 0;
}

static int check_drain(const struct cluster *cluster, const struct peer *peer, struct error *err)
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link) {
        if (pool->owner != peer)
            continue;
        if (!placement_least_loaded(cluster, pool_needs(pool), peer)) {
            error_format(err, EBUSY, "no other gateway is there to take pool %s", pool->name);
            error_next(err,
                       "start another gateway, resume one that is drained, or upgrade one that is too old");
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
    uint64_t deadline = clock_now() + DRAIN_PATIENCE;
    round_await(cluster, clock_now() + STATUS_PATIENCE);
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
        if (clock_now() >= deadline || cluster->leaving)
            return error_set(err, ETIMEDOUT, "gateway %s is drained, but pool %s has not moved yet", name,
                             pool->name);
        waitq_wait_until(&cluster->changed, deadline);
    }
    return 0;
}

const struct cluster_operations cluster_operations = {api_forward, api_ask_all, status, drain, check_upgrade};
