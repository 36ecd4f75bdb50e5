/* Each gateway is a path to every pool, and the owner is the direct one. */
#include "server/cluster/state.h"

static void add_paths(const struct cluster *cluster, bool up, struct block_paths *paths)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link) {
        bool wanted = peer != cluster->self && peer->listed && (peer->lease != 0) == up;
        if (wanted && paths->count < BLOCK_PATHS_MAX)
            paths->at[paths->count++] = (struct block_path){peer->port_group, .direct = false};
    }
}

/* Only the owner is asked. A gateway without a lease may still forward, so it is listed too. */
void paths_list(void *context, struct block_paths *paths)
{
    const struct cluster *cluster = context;
    *paths = (struct block_paths){1, {{cluster->self->port_group, .direct = true}}};
    add_paths(cluster, true, paths);
    add_paths(cluster, false, paths);
}

void paths_lost(struct cluster *cluster, const struct peer *peer)
{
    struct block_client everyone = {.port = peer->port_group};
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link) {
        struct block_request request = {BLOCK_END_SESSION, .client = &everyone};
        memcpy(request.unit.pool_id, pool->id, UUID_BYTES);
        gateway_execute(cluster->gateway, &request); /* does not wait for this kind */
    }
}
