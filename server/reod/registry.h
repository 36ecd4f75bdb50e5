/*
 * The pools that this gateway serves. Each has a keeper, a fiber that opens it as soon as it can, takes back
 * members that return, and opens it again if the engine stops it.
 */
#pragma once

#include "mgmt/host.h"
#include "server/block/gateway.h"
#include "server/nbd/service.h"
#include "server/reod/alerts.h"
#include "server/reod/key_safe.h"
#include "server/reod/places.h"
#include "server/tgt/service.h"

struct registry {
    struct event_loop *loop;
    struct state *state;
    struct backend *backend;
    struct workers *computers; /* for the pools' hashing and XOR */
    struct key_safe *safe;
    struct workers *remote_workers;
    struct keyring *keyring;
    const struct credentials *credentials;
    json_t *followed_hosts; /* its entries, as the gateway last got them */
    struct gateway *gateway;
    struct iscsi_service *iscsi; /* its front end, which stops with it */
    struct nbd_service *nbd;     /* NULL without --nbd */
    struct alerts *alerts;
    struct cluster *cluster; /* NULL for a gateway that is alone */
    struct place_store store;
    uint64_t cache_bytes; /* of all pools together */

    struct list entries;    /* in order of name */
    struct waitq changed;   /* an entry was dropped, tried or opened */
    json_t *surroundings;   /* where members were seen before, latest first */
    char actor[NAME_BYTES]; /* the token that is adding, renaming or removing a pool */
};

/* The fields above the gap are filled in. */
void registry_init(struct registry *registry);
/* Waits. Stops the gateway and closes every pool, but forgets none. Nobody else may call after it has begun.
 */
void registry_close(struct registry *registry);

/* Serves a pool from now on, which must not be here yet. Copies `place` and `fence` (NULL for a lone
 * gateway). */
void registry_start_pool(struct registry *registry, const struct pool_place *place,
                         const struct fence *fence);
/* Lists a pool as unavailable for this reason, and does not try to open it. It must not be here yet. */
void registry_show_problem(struct registry *registry, const char *name, const struct error *problem);
/* Waits. Stops serving a pool, if it is here, and leaves the store alone. */
int registry_stop_pool(struct registry *registry, const char *name, enum pool_closing how, struct error *err);
/* Waits, until `deadline` at most, and tells whether each pool has had one attempt to open it. */
bool registry_wait_tried(struct registry *registry, uint64_t deadline);
/* Whether any pool should be open and is not. */
bool registry_awaits_pool(const struct registry *registry);
/* Call it every METER_PERIOD. Does not wait. */
void registry_read_load(struct registry *registry);
/* Adds an event of the gateway to every pool, and raises an alert. Does not wait. */
void registry_announce(struct registry *registry, const char *text);

/* The API's view. Their context is the registry. */
extern const struct pool_operations registry_pools;
extern const struct key_operations registry_keys;
extern const struct member_operations registry_members;
extern const struct export_operations registry_exports;
