/* What reod hands to its cluster: the registry's pools, etcd, and the port for other gateways. */
#pragma once

#include "server/cluster/cluster.h"
#include "server/reod/config.h"
#include "server/reod/registry.h"

/* Start with all zero. */
struct cluster_links {
    struct etcd *etcd;
    struct rpc_server *server;
    char address[ENDPOINT_TEXT_BYTES]; /* of that server, as the other gateways are to dial it */
};

/*
 * Makes registry->cluster, which keeps the pools' places from then on, with the etcd and the port of the
 * options. No pool is served yet, and it does not wait for etcd. After a failure too, the caller releases
 * what `links` and registry->cluster hold.
 */
int cluster_links_open(struct cluster_links *links, const struct config *config, struct registry *registry,
                       struct error *err);
