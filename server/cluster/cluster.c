#include "server/cluster/state.h"

#include "mgmt/features.h"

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

struct cluster *cluster_create(const char *name, const struct cluster_host *host)
{
    struct cluster *cluster = must_alloc(sizeof *cluster);
    cluster->sched = host->sched;
    cluster->etcd = host->etcd;
    cluster->gateway = host->gateway;
    cluster->host = host->ops;
    cluster->host_context = host->context;
    list_init(&cluster->peers);
    list_init(&cluster->pools);
    waitq_init(&cluster->changed, cluster->sched);
    waitq_init(&cluster->wake_rounds, cluster->sched);
    group_init(&cluster->stewards, cluster->sched);
    group_init(&cluster->background, cluster->sched);
    group_init(&cluster->freeze_watcher, cluster->sched);
    cluster->self = peer_add(cluster, name);
    cluster->self->port_group = port_group_of(name);
    cluster->self->features = features_to_json(features_known());
    cluster->last_awake = cluster_now(cluster);
    gateway_join(cluster->gateway, cluster->self->port_group,
                 &(struct gateway_cluster){.context = cluster,
                                           .route = route_to_owner,
                                           .paths = paths_list,
                                           .targets_changed = mirror_targets_changed,
                                           .remote_users = users_elsewhere});
    return cluster;
}

void cluster_start(struct cluster *cluster, const char *address, struct api *api)
{
    text_copy(cluster->address, sizeof cluster->address, address);
    cluster->api = api;
    cluster->last_awake = cluster_now(cluster);
    group_spawn(&cluster->background, lease_keep, cluster);
    group_spawn(&cluster->freeze_watcher, freeze_watch, cluster);
    group_spawn(&cluster->background, health_watch, cluster);
}

bool cluster_is_settled(const struct cluster *cluster)
{
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (pool->record && !pool->asked_for_targets && !pool->fence.term)
            return false;
    return cluster->revision && pools_were_tried(cluster);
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
}

void cluster_recall_writes(struct cluster *cluster)
{
    cluster->writes_recalled = true;
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer->forwarded)
            peer_hang_up(peer);
}

void cluster_destroy(struct cluster *cluster)
{
    REQUIRE(cluster->writes_recalled);
    group_wait(&cluster->freeze_watcher);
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
        json_decref(peer->keys);
        free(peer);
    }
    json_decref(cluster->keyring);
    json_decref(cluster->keyring_revisions);
    free(cluster);
}
