/* Several gateways that share pools through etcd. docs/clusters.md describes it, and state.h how it works. */
#pragma once

#include "mgmt/api.h"
#include "proto/rpc.h"
#include "server/cluster/etcd.h"
#include "server/place.h"

#define LEASE_SECONDS 4
#define PEER_BULK_BYTES_MAX (64 * MIB)
/* Longer than a lease, so that a dead owner is replaced before anyone waits on dialling it again. */
#define PEER_PATIENCE ((LEASE_SECONDS + 2) * SECOND)
/*
 * How long a gateway that forwards to this one may be silent. An initiator leaves a silent path after 5 s and
 * writes newer data by another, so what the network has held up for that long must find its connection gone.
 * A write may have waited a second before it was sent, and the rest allows for clocks that differ in speed.
 */
#define FORWARDER_PATIENCE (3500 * MILLISECOND)

struct cluster;
struct gateway;

/* What the cluster asks of the program that runs it. Only those that say so wait. */
struct cluster_host_ops {
    void (*random)(void *context, void *bytes, size_t length);
    /* Waits. Connects to another gateway, within the two PEER_ limits, and fails as rpc_connect does. */
    int (*dial)(void *context, const struct endpoint *endpoint, uint64_t deadline, struct rpc_client **client,
                struct error *err);

    /* Opens the pool as soon as it can, and again whenever it stops. Copies `place` and `fence`. */
    void (*start_pool)(void *context, const struct pool_place *place, const struct fence *fence);
    /* In place of start_pool: lists the pool as unavailable for this reason. */
    void (*show_problem)(void *context, const char *name, const struct error *problem);
    /* Waits. Undoes either of those, if the pool is here. */
    int (*stop_pool)(void *context, const char *name, enum pool_closing how, struct error *err);
    /* The pool if it is being served, or NULL. Valid until the next wait. */
    struct pool *(*served_pool)(void *context, const char *name);
    /* Whether each pool that was started has had one attempt to open it. */
    bool (*pools_tried)(void *context);
    /* Waits. How many of the pool's members can be found at these locations. */
    unsigned (*count_members)(void *context, const uint8_t pool_id[UUID_BYTES], const json_t *locations);

    /* Only for encrypted pools. The second waits, and looks for the key where the place says. */
    bool (*has_key)(void *context, const uint8_t pool_id[UUID_BYTES]);
    void (*seek_key)(void *context, const struct pool_place *place);
    void (*forget_key)(void *context, const uint8_t pool_id[UUID_BYTES]);

    /* These add an event, to one pool or to all, and raise an alert. */
    void (*alert)(void *context, const char *pool, const char *kind, const char *text);
    void (*announce)(void *context, const char *text);
};

/* All that the cluster knows of the world, so that a simulator can stand in for it. These outlive it. */
struct cluster_host {
    struct sched *sched; /* its clock is the only one that the cluster reads */
    struct etcd *etcd;
    struct gateway *gateway;
    const struct cluster_host_ops *ops;
    void *context;
};

/* Takes over the gateway's routing, so call it before any pool is served. It does not wait for etcd. */
struct cluster *cluster_create(const char *name, const struct cluster_host *host);
/* Keeps the pools' places in etcd. */
struct place_store cluster_store(struct cluster *cluster);
/* Answers the other gateways, with FORWARDER_PATIENCE. Stop its server after cluster_leave. */
struct rpc_service cluster_service(struct cluster *cluster);
/*
 * Joins, and from then on serves the pools that it comes to own. The other gateways are told that
 * cluster_service listens at `address`, and `api` answers the calls that they forward.
 */
void cluster_start(struct cluster *cluster, const char *address, struct api *api);
/* Whether the targets of every pool are up here, as far as they can be. */
bool cluster_is_settled(const struct cluster *cluster);
/* Whether there may be a pool whose targets this gateway does not have. */
bool cluster_awaits_pool(const struct cluster *cluster);
/* Waits. Closes this gateway's pools and hands them over. Commands are still forwarded afterwards. */
void cluster_leave(struct cluster *cluster);
/*
 * Call it just before the gateway stops. Its initiators then write newer data by other paths at once, so this
 * drops the forwarded writes that have not left yet, and forwards no more.
 */
void cluster_recall_writes(struct cluster *cluster);
/* Waits. The gateway has stopped. */
void cluster_destroy(struct cluster *cluster);

/* The functions of mgmt/keyring.h. */
json_t *cluster_keyring_entries(const struct cluster *cluster, const char *kind);
int cluster_keyring_refresh(struct cluster *cluster, struct error *err);
/* Waits. Replaces an entry, or gives ESTALE if it is no longer as cluster_keyring_entries now shows it. */
int cluster_keyring_amend(struct cluster *cluster, const char *kind, const char *name, const json_t *entry,
                          struct error *err);
int cluster_keyring_change(struct cluster *cluster, const char *kind, const char *name, const json_t *entry,
                           bool replace, struct error *err);

/* These add to a list of problems: those of the gateway, and those of one of its pools. */
void cluster_add_problems(const struct cluster *cluster, json_t *problems);
void cluster_add_pool_problems(const struct cluster *cluster, const char *pool, json_t *problems);
/* The place of any pool of the cluster, as last seen. The caller releases place->locations. */
bool cluster_place_of(const struct cluster *cluster, const char *name, struct pool_place *place);
/* Whether another gateway is up, through which initiators can reach this one's pools. */
bool cluster_has_other_paths(const struct cluster *cluster);
/* Its context is the cluster. */
extern const struct cluster_operations cluster_operations;
