/*
 * The gateway in a cluster. It keeps a pool's targets up whether or not the pool is open here, and hands
 * every request to the cluster, which has it carried out by the gateway that owns the pool.
 */
#pragma once

#include "server/block/gateway.h"
#include "server/block/request.h"

typedef void user_visitor(void *argument, const struct block_client *client, uint64_t volume_id);

struct gateway_cluster {
    void *context;
    /*
     * Waits, in the request's own fiber, for a bounded time. Has the request carried out by gateway_execute,
     * here or elsewhere, and fills in its outcome: BLOCK_BUSY if nobody can. This is the gate that
     * holds requests, and their answers, while a lease is in doubt.
     */
    void (*route)(void *context, struct block_request *request);
    /* The gateways through which our pools are reached. Must not wait. */
    void (*paths)(void *context, struct block_paths *paths);
    /* The targets of an attached pool have changed; see gateway_describe. Must not wait. */
    void (*targets_changed)(void *context, struct pool *pool);
    /*
     * Waits briefly, with the gateway's lock held. For guards and session lists: calls `visit` for each
     * session on another gateway and each volume of the pool that it has used. Returns the name of a gateway
     * that is up and did not answer, or NULL.
     */
    const char *(*remote_users)(void *context, const uint8_t pool_id[UUID_BYTES], user_visitor *visit,
                                void *argument);
};

/* Call it before any pool is attached. `port` is this gateway's lasting number, from 1. */
void gateway_join(struct gateway *gateway, uint16_t port, const struct gateway_cluster *cluster);

/*
 * Waits. False, with nothing done, if the pool is not attached here. An outcome left by an earlier try is
 * cleared.
 */
bool gateway_execute(struct gateway *gateway, struct block_request *request);
/*
 * For a gateway that has stood still past its lease. Every request of a front end that has not reached
 * `route` is discarded, and every connection is closed.
 */
void gateway_drop_sessions(struct gateway *gateway);

/*
 * The targets of an attached or mirrored pool as bytes, which the caller frees; NULL for another pool. They
 * hold the CHAP secrets, and may go only over an encrypted link, never to etcd.
 */
void *gateway_describe(struct gateway *gateway, const uint8_t pool_id[UUID_BYTES], size_t *length);
/*
 * Waits. Makes the targets of a pool that is not attached here those of a description; sessions stay where
 * they can. Secrets in it are stored. EBUSY if the pool is attached. A later gateway_attach takes the targets
 * over with their sessions.
 */
int gateway_mirror(struct gateway *gateway, const void *bytes, size_t length, struct error *err);
/* Waits. Like gateway_detach, but the targets and their sessions stay, as a mirror. */
void gateway_demote(struct gateway *gateway, struct pool *pool);
/* Waits. Takes a mirror's targets down, and with `destroyed` deletes their secrets. */
void gateway_unmirror(struct gateway *gateway, const uint8_t pool_id[UUID_BYTES], bool destroyed);
/* Whether the pool is attached or mirrored. */
bool gateway_has_targets(struct gateway *gateway, const uint8_t pool_id[UUID_BYTES]);
