/*
 * Gateways of different releases.
 *
 * A gateway announces the format features that it knows under its lease, and the roster keeps a copy for when
 * it is down. A release from before features announces none and leaves the roster alone, so any gateway that
 * sees the two differ mends the copy. The copy can still be wrong, if a gateway was downgraded with no other
 * watching. That costs only the refusal of an upgrade: what keeps a gateway off a pool is the pool's record.
 */
#include "server/cluster/state.h"

#include "mgmt/features.h"

#define VIEW_PATIENCE (2 * SECOND)

const json_t *pool_needs(const struct shared_pool *pool)
{
    return json_object_get(pool->record, "features");
}

bool peer_knows(const struct peer *peer, const json_t *features)
{
    return !feature_lacking(peer->features, features);
}

void roster_mend(struct cluster *cluster)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link) {
        if (!peer->listing_outdated)
            continue;
        struct etcd_transaction transaction = {0};
        char key[ETCD_KEY_BYTES];
        etcd_if_created(&transaction, key_of("gateways", peer->name, key), peer->presence_revision);
        etcd_if_modified(&transaction, key_of("roster", peer->name, key), peer->listing_revision);
        roster_put(&transaction, peer, peer->drained);
        (void)etcd_commit(cluster->etcd, &transaction, NULL, NULL); /* the next round tries again */
        return; /* one at a time, so that the lease is renewed in between */
    }
}

/* Draining is how an operator says that a gateway which is down is not expected back. */
static bool is_retired(const struct peer *peer)
{
    return !peer->listed || (!peer->lease && peer->drained);
}

const struct peer *peer_too_old(const struct cluster *cluster, const json_t *features)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (!is_retired(peer) && !peer_knows(peer, features))
            return peer;
    return NULL;
}

static int check_all_know(const struct cluster *cluster, const char *name, const json_t *features,
                          struct error *err)
{
    const struct shared_pool *pool = pool_find(cluster, name);
    if (!cluster_has_lease(cluster))
        return refuse_without_lease(cluster, err);
    if (!pool || !pool->record || !feature_lacking(pool_needs(pool), features))
        return 0;
    const struct peer *peer = peer_too_old(cluster, features);
    if (!peer)
        return 0;
    const char *feature = feature_lacking(peer->features, features);
    if (peer->lease) {
        error_format(err, EBUSY, "cannot upgrade %s: gateway %s is too old for %s", name, peer->name,
                     feature);
        error_next(err, "install this release on %s and restart it", peer->name);
    } else {
        error_format(err, EBUSY,
                     "cannot upgrade %s: gateway %s is down, and was too old for %s when last seen", name,
                     peer->name, feature);
        error_next(err, "start %s with this release, or if it is gone for good, reoctl gateway drain %s",
                   peer->name, peer->name);
    }
    return EBUSY;
}

int check_upgrade(void *context, const char *name, struct error *err)
{
    struct cluster *cluster = context;
    round_await(cluster, cluster_now(cluster) + VIEW_PATIENCE);
    json_t *features = features_to_json(pool_features_usual());
    int status = check_all_know(cluster, name, features, err);
    json_decref(features);
    return status;
}
