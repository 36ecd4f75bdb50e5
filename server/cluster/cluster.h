/* Several gateways that share pools through etcd. docs/clusters.md describes it, and state.h how it works. */
#pragma once

#include "mgmt/api.h"
#include "server/reod/config.h"

struct cluster;
struct registry;

/*
 * Takes over the registry's store and the gateway's routing, so call it once the gateway has started and
 * before any pool is served. It checks the options and binds a port, but does not wait for etcd.
 */
int cluster_create(const struct config *config, struct registry *registry, struct cluster **cluster,
                   struct error *err);
/* Joins, and from then on serves the pools that it comes to own. `api` answers the other gateways. */
void cluster_start(struct cluster *cluster, struct api *api);
/* Whether the targets of every pool are up here, as far as they can be. */
bool cluster_is_settled(const struct cluster *cluster);
/* Whether there may be a pool whose targets this gateway does not have. */
bool cluster_awaits_pool(const struct cluster *cluster);
/* Waits. Closes this gateway's pools and hands them over. Commands are still forwarded afterwards. */
void cluster_leave(struct cluster *cluster);
/* The gateway has stopped. */
void cluster_destroy(struct cluster *cluster);

/* These add to a list of problems: those of the gateway, and those of one of its pools. */
void cluster_add_problems(const struct cluster *cluster, json_t *problems);
void cluster_add_pool_problems(const struct cluster *cluster, const char *pool, json_t *problems);
/* Whether another gateway is up, through which initiators can reach this one's pools. */
bool cluster_has_other_paths(const struct cluster *cluster);
/* Its context is the cluster. */
extern const struct cluster_operations cluster_operations;
