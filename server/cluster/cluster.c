#include "server/cluster/state.h"

#include "mgmt/features.h"

#include <unistd.h>

#define PEER_BULK_BYTES_MAX (64 * MIB)
/* Longer than a lease, so that a dead owner is replaced before anyone waits on dialling it again. */
#define PEER_PATIENCE ((LEASE_SECONDS + 2) * SECOND)

/*
 * It follows from the name, because initiators are told it before etcd can be asked. Registrations in pools
 * refer to it, so the hash can never change.
 */
static uint16_t port_group_of(const char *name)
{
    uint64_t hash = 0;
    for (; *name; name++)
        hash = mix_u64(hash + (uint8_t)*name);
    return (uint16_t)(1 + hash % UINT16_MAX);
}

/* Without --cluster-listen, any free port at the address where initiators connect. */
static int listen_for_peers(struct cluster *cluster, const char *address, struct error *err)
{
    struct rpc_service service = peers_service(cluster);
    struct endpoint endpoint;
    int status = endpoint_parse(address ? address : gateway_portal(cluster->gateway, 0), "0", &endpoint, err);
    if (!address)
        text_copy(endpoint.port, sizeof endpoint.port, "0");
    if (status || (status = rpc_listen(&cluster->rpc, &endpoint, &service, &cluster->server, err))) {
        error_context(err, "--cluster-listen");
        return status;
    }
    if (strcmp(endpoint.host, "0.0.0.0") == 0 || strcmp(endpoint.host, "::") == 0)
        gethostname(endpoint.host, sizeof endpoint.host - 1);
    endpoint_format(&endpoint, cluster->address);
    return 0;
}

int cluster_create(const struct config *config, struct registry *registry, struct cluster **created,
                   struct error *err)
{
    struct etcd_options etcd = {config->etcd,     config->etcd_ca,   config->etcd_cert,
                                config->etcd_key, config->etcd_user, config->etcd_password_file};
    struct cluster *cluster = must_alloc(sizeof *cluster);
    cluster->sched = registry->loop->sched;
    cluster->registry = registry;
    cluster->gateway = registry->gateway;
    cluster->rpc = backend_rpc_options(registry->backend, PEER_BULK_BYTES_MAX);
    cluster->rpc.patience = PEER_PATIENCE;
    cluster->rpc.listens_early = true; /* the address of a portal may come up later */
    list_init(&cluster->peers);
    list_init(&cluster->pools);
    waitq_init(&cluster->changed, cluster->sched);
    waitq_init(&cluster->wake_rounds, cluster->sched);
    group_init(&cluster->stewards, cluster->sched);
    group_init(&cluster->background, cluster->sched);
    cluster->self = peer_add(cluster, config->name);
    cluster->self->port_group = port_group_of(config->name);
    cluster->self->features = features_to_json(features_known());
    cluster->last_awake = clock_now();
    int status = etcd_create(&etcd, registry->loop->events, cluster->sched, &cluster->etcd, err);
    if (status || (status = listen_for_peers(cluster, config->cluster_listen, err))) {
        cluster_destroy(cluster);
        return status;
    }
    registry->store = cluster_store(cluster);
    gateway_join(cluster->gateway, cluster->self->port_group,
                 &(struct gateway_cluster){.context = cluster,
                                           .route = route_command,
                                           .port_groups = paths_list,
                                           .targets_changed = mirror_targets_changed,
                                           .remote_users = users_elsewhere});
    *created = cluster;
    return 0;
}

void cluster_start(struct cluster *cluster, struct api *api)
{
    cluster->api = api;
    cluster->last_awake = clock_now();
    group_spawn(&cluster->background, lease_keep, cluster);
    group_spawn(&cluster->background, freeze_watch, cluster);
    group_spawn(&cluster->background, health_watch, cluster);
}

bool cluster_is_settled(const struct cluster *cluster)
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (pool->record && !pool->asked_for_targets && !pool->fence.term)
            return false;
    return cluster->revision && registry_wait_tried(cluster->registry, 0);
}

bool cluster_awaits_pool(const struct cluster *cluster)
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (pool->record && !gateway_has_targets(cluster->gateway, pool->id))
            return true;
    return !cluster->revision;
}

void cluster_leave(struct cluster *cluster)
{
    cluster->leaving = true;
    waitq_wake(&cluster->changed);
    group_wait(&cluster->stewards);
    cluster->left = true;
    waitq_wake(&cluster->wake_rounds);
    waitq_wake(&cluster->changed);
    group_wait(&cluster->background);
    rpc_server_stop(cluster->server);
}

void cluster_destroy(struct cluster *cluster)
{
    for (struct list *node; (node = list_pop(&cluster->pools));) {
        struct shared_pool *pool = CONTAINER_OF(node, struct shared_pool, link);
        users_clear(pool);
        json_decref(pool->record);
        free(pool);
    }
    for (struct list *node; (node = list_pop(&cluster->peers));) {
        struct peer *peer = CONTAINER_OF(node, struct peer, link);
        peer_hang_up(peer);
        json_decref(peer->features);
        free(peer);
    }
    if (cluster->etcd)
        etcd_destroy(cluster->etcd);
    free(cluster);
}
