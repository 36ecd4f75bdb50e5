/* What is wrong with the cluster, as this gateway sees it. */
#include "server/cluster/state.h"

#include "mgmt/problems.h"

#define CHECK_PERIOD (3 * SECOND)
#define CHECK_ETCD "check that a majority of etcd's members run and can be reached; I/O resumes by itself"
#define CHECK_NETWORK "check the network between them, their --cluster-listen and their --key-file"

/*
 * An etcd that is full, or lets us only read, still renews leases, and would be found out by the next
 * failure. It judges a transaction before its condition, so one whose condition cannot hold tells, and
 * changes nothing.
 */
static void try_writing(struct cluster *cluster)
{
    struct etcd_transaction transaction = {0};
    struct error err = {0};
    char key[ETCD_KEY_BYTES];
    etcd_if_created(&transaction, key_of("roster", cluster->self->name, key), INT64_MAX);
    roster_put(&transaction, cluster->self, cluster->self->drained);
    int status = etcd_commit(cluster->etcd, &transaction, NULL, &err);
    if (status == ESTALE)
        cluster->refusal.code = 0;
    else if (status != EAGAIN)
        cluster->refusal = err;
}

/* Nothing else dials a gateway that owns no pool, so it would stay unreachable in the metrics. */
static void redial(struct cluster *cluster)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer->lease && peer->unreachable && !cluster->leaving)
            (void)peer_connect(cluster, peer, NULL);
}

void health_watch(void *argument)
{
    struct cluster *cluster = argument;
    for (uint64_t next = cluster_now(cluster) + CHECK_PERIOD; !cluster->leaving;) {
        if (cluster_now(cluster) < next || !cluster_has_lease(cluster)) {
            waitq_wait(&cluster->changed);
            continue;
        }
        try_writing(cluster);
        redial(cluster);
        next = cluster_now(cluster) + CHECK_PERIOD;
    }
}

static const char *next_step(const struct error *cause)
{
    return cause->code && cause->next[0] ? cause->next : CHECK_ETCD;
}

static const char *trouble(const struct cluster *cluster)
{
    return cluster->trouble.code ? cluster->trouble.message : "etcd has not answered yet";
}

int refuse_without_lease(const struct cluster *cluster, struct error *err)
{
    error_format(err, EAGAIN, "gateway %s has no lease in etcd: %s", cluster->self->name, trouble(cluster));
    error_next(err, "%s", next_step(&cluster->trouble));
    return EAGAIN;
}

/* Silence ends by itself, or costs the lease. */
int refuse_while_waiting(const struct shared_pool *pool, struct error *err)
{
    if (!pool->refusal.code || pool->refusal.code == EAGAIN)
        return 0;
    error_format(err, EBUSY, "pool %s takes no changes until etcd does: %s", pool->name,
                 pool->refusal.message);
    error_next(err, "%s", next_step(&pool->refusal));
    return EBUSY;
}

bool cluster_has_other_paths(const struct cluster *cluster)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer != cluster->self && peer->lease)
            return true;
    return false;
}

/* Each gateway's problems are listed together, so only the first one that is up reports what all can see. */
static bool is_spokesman(const struct cluster *cluster)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer == cluster->self || (peer->lease && !peer->unreachable))
            return peer == cluster->self;
    return false;
}

static void check_peer(const struct cluster *cluster, const struct peer *peer, json_t *problems)
{
    if (peer->lease && peer->unreachable)
        problem_add(problems, PROBLEM_GATEWAY_UNREACHABLE, peer->name,
                    json_format("Gateway %s cannot reach gateway %s at %s.", cluster->self->name, peer->name,
                                peer->address),
                    json_text(CHECK_NETWORK));
    else if (!peer->lease && peer->listed && !peer->drained && is_spokesman(cluster))
        problem_add(problems, PROBLEM_GATEWAY_DOWN, peer->name,
                    json_format("Gateway %s is down.", peer->name),
                    json_format("start it, or if it is gone for good, reoctl gateway drain %s", peer->name));
}

/* The owner reports it, because the spokesman may be the one that is too old. */
static void check_stand_ins(const struct shared_pool *pool, json_t *problems)
{
    LIST_EACH (struct peer, peer, &pool->cluster->peers, link)
        if (peer->lease && !peer->drained && !peer_knows(peer, pool_needs(pool)))
            problem_add(problems, PROBLEM_GATEWAY_TOO_OLD, peer->name,
                        json_format("Gateway %s is too old to take over pool %s.", peer->name, pool->name),
                        json_text("install the newest release there, and restart it"));
}

/* Where no other gateway could take over anyway, a key would not help. */
static void check_key(const struct shared_pool *pool, json_t *problems)
{
    const struct cluster *cluster = pool->cluster;
    const struct peer *other = placement_least_loaded(cluster, NULL, cluster->self);
    if (!pool_key_is_here(pool) || pool_has_local_members(pool) || !other ||
        placement_least_loaded(cluster, pool, cluster->self))
        return;
    const char *path = field_text_or_null(pool->record, "key_file");
    problem_add(problems, PROBLEM_KEY_ON_ONE_GATEWAY, "",
                json_format("Only gateway %s has the key of %s, so no other can take over.",
                            cluster->self->name, pool->name),
                json_format("on gateway %s, %s%s%sreoctl pool unlock %s --encryption-key-file FILE",
                            other->name, path ? "put the key into " : "", path ? path : "",
                            path ? ", or " : "", pool->name));
}

static void check_owner(const struct shared_pool *pool, json_t *problems)
{
    const struct cluster *cluster = pool->cluster;
    if (pool_is_ours(pool))
        check_stand_ins(pool, problems);
    else if (pool->record && !pool->owner && is_spokesman(cluster))
        problem_add(problems, PROBLEM_NO_OWNER, pool->name,
                    json_format("Pool %s is between two owners.", pool->name),
                    json_text(cluster->refusal.code ? next_step(&cluster->refusal) : "wait a moment"));
    else if (pool->record && pool->owner && pool->owner->unreachable)
        problem_add(problems, PROBLEM_OWNER_UNREACHABLE, pool->name,
                    json_format("Pool %s is not served through gateway %s, which cannot reach its owner.",
                                pool->name, cluster->self->name),
                    json_text(CHECK_NETWORK));
}

void cluster_add_problems(const struct cluster *cluster, json_t *problems)
{
    const char *name = cluster->self->name;
    if (!cluster_has_lease(cluster)) {
        problem_add(problems, PROBLEM_NO_LEASE, name,
                    json_format("Gateway %s has no lease in etcd, so its pools are paused (%s).", name,
                                trouble(cluster)),
                    json_text(next_step(&cluster->trouble)));
        return;
    }
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        check_owner(pool, problems);
    if (cluster->refusal.code)
        problem_add(
            problems, PROBLEM_ETCD_UNWRITABLE, name,
            json_format("etcd takes no changes from gateway %s, so no pool can fail over, and the loss of a "
                        "member stops writes (%s).",
                        name, cluster->refusal.message),
            json_text(next_step(&cluster->refusal)));
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        check_peer(cluster, peer, problems);
}

void cluster_add_pool_problems(const struct cluster *cluster, const char *name, json_t *problems)
{
    const struct shared_pool *pool = pool_find(cluster, name);
    if (pool && pool_is_ours(pool))
        check_key(pool, problems);
    if (pool && pool->refusal.code && cluster_has_lease(cluster))
        problem_add(problems, PROBLEM_AWAITING_ETCD, "",
                    json_format("Writes to %s wait until etcd has recorded a change of its members (%s).",
                                name, pool->refusal.message),
                    json_text(next_step(&pool->refusal)));
}
