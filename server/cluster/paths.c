/* ALUA: each gateway is a target port group, and the owner's is the optimised one. */
#include "server/cluster/state.h"

static unsigned add_groups(const struct cluster *cluster, bool up, struct port_group *groups, unsigned count)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer != cluster->self && peer->listed && (peer->lease != 0) == up && count < LUN_PORT_GROUPS_MAX)
            groups[count++] = (struct port_group){peer->port_group, PATH_NON_OPTIMIZED};
    return count;
}

/* Only the owner is asked. A gateway without a lease may still forward, so none is called unavailable. */
unsigned paths_list(void *context, struct port_group groups[LUN_PORT_GROUPS_MAX])
{
    const struct cluster *cluster = context;
    groups[0] = (struct port_group){cluster->self->port_group, PATH_OPTIMIZED};
    return add_groups(cluster, false, groups, add_groups(cluster, true, groups, 1));
}

void paths_lost(struct cluster *cluster, const struct peer *peer)
{
    struct scsi_nexus everyone = {.port = peer->port_group};
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link) {
        struct lun_request request = {LUN_NEXUS_LOST, .command.nexus = &everyone};
        memcpy(request.pool_id, pool->id, UUID_BYTES);
        gateway_execute(cluster->gateway, &request); /* does not wait for this kind */
    }
}
