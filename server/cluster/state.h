/*
 * What the files of server/cluster/ share.
 *
 * etcd holds these keys under KEY_PREFIX, each with a JSON value:
 *   roster/GATEWAY    every gateway that has ever joined: its port group, features, and if it is drained
 *   gateways/GATEWAY  under its lease: where to reach it, the format features that it knows, whose keys it
 * has pools/POOL        members, label generation, features and fence authority; only the owner writes it
 *   owners/POOL       under the owner's lease; the revision that created the key is the term
 *   heirs/POOL        whom the last owner handed it to
 *   tokens/NAME, remotes/NAME, hosts/NAME  the keyring
 * Unknown keys and fields are passed over. The version and the features in a pool's record keep older
 * gateways off it.
 *
 * Nodes refuse an old term and etcd refuses its membership changes, so writes are safe whatever the clocks
 * do. The lease is what keeps an old owner from answering reads: it must hold both before and after a
 * command.
 */
#pragma once

#include "mgmt/common/json.h"
#include "proto/loop/loop.h"
#include "server/block/remote.h"
#include "server/cluster/cluster.h"
#include "server/log.h"

#define KEY_PREFIX "/reo/"
/* How long after asking for a renewal the lease is trusted. The rest allows for clocks that differ in speed.
 */
#define LEASE_TRUST (LEASE_SECONDS * SECOND - 300 * MILLISECOND)
#define ROUND_PERIOD (250 * MILLISECOND)
#define QUESTION_PATIENCE SECOND /* for what a gateway answers from memory */

/* A gateway of the roster, this one included. It is never freed before the cluster. */
struct peer {
    struct list link;
    char name[NAME_BYTES], address[ENDPOINT_TEXT_BYTES];
    uint16_t port_group;
    uint64_t lease; /* 0 while it is down */
    uint64_t up_since;
    bool listed, drained;
    json_t *features; /* that it knows or, while it is down, knew; NULL for none */
    json_t *keys;     /* the ids of the pools whose keys it has announced; NULL for none */
    uint64_t presence_revision, listing_revision;
    bool listing_outdated; /* it is up, and the roster has other features */
    unsigned load;         /* placement.c counts it afresh for each decision */

    struct rpc_client *client;
    struct turnstile dialling;
    uint64_t next_dial;
    bool takes_blocks; /* over that connection; otherwise see server/legacy/ */
    bool unreachable;

    uint64_t newest_visit;               /* its latest connection to us */
    unsigned active_commands;            /* that it has sent us */
    uint64_t forwarded, forwarded_bytes; /* our block requests that it has yet to answer */
};

/* A pool of the cluster. Its steward, a fiber, frees it once it has left etcd and nobody holds it. */
struct shared_pool {
    struct list link;
    struct cluster *cluster;
    char name[NAME_BYTES];
    unsigned holds;

    /* As etcd had it in the last round. */
    json_t *record; /* NULL before its first save and after its removal */
    uint64_t record_revision;
    uint8_t id[UUID_BYTES];
    struct peer *owner, *heir;
    struct peer *last_owner;                       /* while it has none */
    uint64_t owner_term, owner_lease, owner_since; /* since: also of having none */
    bool was_encrypted;
    uint64_t next_key_seek;

    /* While it is ours. fence.term is 0 otherwise. */
    struct fence fence;
    uint64_t lease, saved_revision;
    bool claiming;
    struct error refusal; /* why etcd does not take the change that its writes wait for */
    uint64_t targets_version, next_survey, next_move;

    /* While its targets are up here, for the pool `mirror_id`. */
    bool has_targets, asked_for_targets;
    uint8_t mirror_id[UUID_BYTES];
    uint64_t mirror_version;
    struct turnstile mirroring;
    struct list users;
    unsigned guesses;

    uint64_t forwarded, forwarded_bytes; /* its part of those of its owner */
    struct list lanes;
};

/* What one volume has on its way to the owner, and waiting. It lasts while there is either. */
struct lane {
    struct list link, waiters;
    uint64_t volume_id, users, forwarded, forwarded_bytes;
};

struct cluster {
    struct sched *sched;
    const struct cluster_host_ops *host;
    void *host_context;
    struct gateway *gateway;
    struct api *api;
    struct etcd *etcd;
    struct peer *self;
    char address[ENDPOINT_TEXT_BYTES];

    uint64_t lease, trusted_until, revision;
    bool registered;      /* under this lease */
    struct error trouble; /* why the last round failed */
    struct error refusal; /* why etcd, which answers, takes no changes */
    uint64_t rounds_begun, rounds_ended, failovers;
    bool round_wanted, leaving, left, writes_recalled;
    uint64_t last_awake, freezes, visits;

    json_t *keyring;           /* by kind, and then by name */
    json_t *keyring_revisions; /* by "KIND/NAME" */
    struct list peers, pools;  /* in order of name */
    struct waitq changed, wake_rounds;
    struct group stewards, background, freeze_watcher;
};

static inline uint64_t cluster_now(const struct cluster *cluster)
{
    return sched_now(cluster->sched);
}

/* Never 0. */
static inline uint64_t cluster_random_id(const struct cluster *cluster)
{
    uint64_t id;
    cluster->host->random(cluster->host_context, &id, sizeof id);
    return id | 1;
}

static inline bool pools_were_tried(const struct cluster *cluster)
{
    return cluster->host->pools_tried(cluster->host_context);
}

static inline bool cluster_has_lease(const struct cluster *cluster)
{
    return cluster_now(cluster) < cluster->trusted_until;
}

static inline bool pool_is_ours(const struct shared_pool *pool)
{
    return pool->fence.term && pool->lease == pool->cluster->lease;
}

/* view.c */
const char *key_of(const char *folder, const char *name, char key[ETCD_KEY_BYTES]);
struct peer *peer_find(const struct cluster *cluster, const char *name);
struct peer *peer_add(struct cluster *cluster, const char *name);
struct shared_pool *pool_find(const struct cluster *cluster, const char *name);
struct shared_pool *pool_find_by_id(const struct cluster *cluster, const uint8_t id[UUID_BYTES]);
struct shared_pool *pool_add(struct cluster *cluster, const char *name);
/* The engine's pool if it is being served here, until the next wait. */
struct pool *pool_open_here(const struct shared_pool *pool);
bool locations_are_remote(const json_t *locations);
bool pool_has_local_members(const struct shared_pool *pool);
void view_apply(struct cluster *cluster, const json_t *entries);

/* lease.c */
void lease_keep(void *cluster);
void freeze_watch(void *cluster);
/* Drops the sessions, and counts a freeze, if the process has just been stopped for longer than a lease. */
void freeze_check(struct cluster *cluster);
/* Waits until etcd has been asked again, whether or not it answered, or until `deadline`. */
void round_await(struct cluster *cluster, uint64_t deadline);
void presence_put(struct etcd_transaction *transaction, const struct cluster *cluster);
void roster_put(struct etcd_transaction *transaction, const struct peer *peer, bool drained);
/* Waits. */
int roster_set(struct cluster *cluster, const struct peer *peer, bool drained, struct error *err);

/* features.c. Sets of features are as in mgmt/features.h. */
/* What a gateway must know to serve it. */
const json_t *pool_needs(const struct shared_pool *pool);
bool peer_knows(const struct peer *peer, const json_t *features);
/* The first gateway that lacks one of the features and is not both down and drained, or NULL. */
const struct peer *peer_too_old(const struct cluster *cluster, const json_t *features);
/* These two wait. */
void roster_mend(struct cluster *cluster);
int check_upgrade(void *cluster, const char *name, struct error *err);

/* keys.c */
bool pool_is_encrypted(const struct shared_pool *pool);
/* False for a pool that is not encrypted. */
bool pool_key_is_here(const struct shared_pool *pool);
/* It knows the pool's features, and has announced its key if it needs one. */
bool peer_can_open(const struct peer *peer, const struct shared_pool *pool);
/* The ids of the pools whose keys this gateway has. */
json_t *keys_here(const struct cluster *cluster);
/* The pool has left the list. */
void key_forget(const struct shared_pool *pool);
/* These two wait. */
void key_seek(struct shared_pool *pool);
void keys_announce(struct cluster *cluster);

/* placement.c */
/* Of the gateways that are up, not drained and can open the pool, apart from `except`. Both may be NULL. Ties
 * go to this one. */
struct peer *placement_least_loaded(const struct cluster *cluster, const struct shared_pool *pool,
                                    const struct peer *except);
/* Whether this gateway should take the pool from an owner that is too old for it and will not hand it over.
 */
bool placement_should_rescue(const struct shared_pool *pool);
bool placement_should_claim(const struct shared_pool *pool, uint64_t now);
/* The gateway to which one of our pools should move, or NULL. */
struct peer *placement_heir(const struct shared_pool *pool, uint64_t now);

/* steward.c. All but the first wait. */
void pool_halt(struct shared_pool *pool);
void steward_run(void *pool);
/* Takes a pool that has no owner, if its record is still as the last round saw it. ESTALE otherwise. */
int pool_claim(struct shared_pool *pool, struct error *err);
/* How well this gateway is placed to serve it; only for comparing. */
unsigned pool_reach(struct shared_pool *pool);

/* peers.c */
/* Waits. As rpc_call, and also EHOSTUNREACH if the request was never sent. */
int peer_call(struct cluster *cluster, struct peer *peer, Wire__Request *request, const struct iovec *bulk,
              uint64_t patience, struct rpc_reply *reply, struct error *err);
/* Waits. Afterwards peer_call sends at once. */
int peer_connect(struct cluster *cluster, struct peer *peer, struct error *err);
void peer_hang_up(struct peer *peer);

/* mirror.c. All but the last wait. */
void mirror_refresh(struct shared_pool *pool);
/* Whether that gateway owns the pool and has it open. */
bool peer_serves(struct shared_pool *pool, struct peer *peer);
void mirror_drop(struct shared_pool *pool);
int serve_targets(struct cluster *cluster, struct rpc_exchange *exchange);
void mirror_targets_changed(void *cluster, struct pool *open);

/* forward.c. The first and the last wait. */
void route_to_owner(void *cluster, struct block_request *request);
bool is_forwarded(const Wire__Request *request);
int serve_forwarded(struct cluster *cluster, struct rpc_exchange *exchange);

/* lanes.c */
struct lane *lane_enter(struct shared_pool *pool, uint64_t volume_id);
/* Waits. False if there is no room by the end of the request's hold. */
bool lane_await_room(struct shared_pool *pool, struct lane *lane, const struct peer *peer, uint64_t bytes,
                     uint64_t waited);
void lane_leave(struct shared_pool *pool, struct lane *lane);

/* paths.c */
void paths_list(void *cluster, struct block_paths *paths);
/* The sessions through that gateway are taken to have ended. */
void paths_lost(struct cluster *cluster, const struct peer *peer);

/* users.c */
/* True, once, if the session has asked for the paths' states and the owner has changed since. */
bool users_note(struct shared_pool *pool, const struct block_request *request);
void users_clear(struct shared_pool *pool);
int serve_users(struct cluster *cluster, struct rpc_exchange *exchange);
const char *users_elsewhere(void *cluster, const uint8_t pool_id[UUID_BYTES], user_visitor *visit,
                            void *argument);

/* requests.c */
bool api_forward(void *cluster, const char *pool, const struct api_request *request, struct api_reply *reply);
json_t *api_ask_all(void *cluster, const struct api_request *request);
int serve_api(struct cluster *cluster, struct rpc_exchange *exchange);

/* health.c */
void health_watch(void *cluster);
int refuse_without_lease(const struct cluster *cluster, struct error *err);
/* EBUSY, with the cause, while the pool's writes wait for etcd. */
int refuse_while_waiting(const struct shared_pool *pool, struct error *err);
