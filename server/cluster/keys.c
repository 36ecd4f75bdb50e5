/*
 * Which gateways can open which encrypted pools.
 *
 * Gateways do not share keys, and etcd has none. Each looks for them itself, and announces under its
 * lease the ids of the pools whose keys it has.
 */
#include "server/cluster/state.h"

#include "mgmt/common/text.h"
#include "mgmt/features.h"

#define SEEK_PERIOD (2 * SECOND)

bool pool_is_encrypted(const struct shared_pool *pool)
{
    return array_has_text(pool_needs(pool), FEATURE_NAME_OF_ENCRYPTION);
}

bool pool_key_is_here(const struct shared_pool *pool)
{
    return pool_is_encrypted(pool) && pool->cluster->host->has_key(pool->cluster->host_context, pool->id);
}

bool peer_can_open(const struct peer *peer, const struct shared_pool *pool)
{
    bool lacks_key = pool_is_encrypted(pool) && !array_has_text(peer->keys, field_text(pool->record, "id"));
    return peer_knows(peer, pool_needs(pool)) && !lacks_key;
}

bool cluster_place_of(const struct cluster *cluster, const char *name, struct pool_place *place)
{
    const struct shared_pool *pool = pool_find(cluster, name);
    if (!pool || !pool->record || place_from_json(pool->record, place, NULL) != 0)
        return false;
    json_incref(place->locations);
    return true;
}

void key_seek(struct shared_pool *pool)
{
    struct cluster *cluster = pool->cluster;
    struct pool_place place;
    pool->was_encrypted |= pool_is_encrypted(pool);
    bool wanted = pool_is_encrypted(pool) && !pool->fence.term && !pool_key_is_here(pool);
    if (!wanted || cluster_now(cluster) < pool->next_key_seek ||
        !cluster_place_of(cluster, pool->name, &place))
        return;
    cluster->host->seek_key(cluster->host_context, &place);
    json_decref(place.locations);
    pool->next_key_seek = cluster_now(cluster) + SEEK_PERIOD;
}

void key_forget(const struct shared_pool *pool)
{
    const struct cluster *cluster = pool->cluster;
    if (pool->was_encrypted && !pool_find_by_id(cluster, pool->id))
        cluster->host->forget_key(cluster->host_context, pool->id);
}

json_t *keys_here(const struct cluster *cluster)
{
    json_t *ids = json_array();
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (pool_key_is_here(pool))
            array_add_text(ids, field_text(pool->record, "id"));
    return ids;
}

void keys_announce(struct cluster *cluster)
{
    const struct peer *self = cluster->self;
    json_t *ids = keys_here(cluster);
    bool announced = json_equal(ids, self->keys);
    json_decref(ids);
    if (announced)
        return;
    struct etcd_transaction transaction = {0};
    char key[ETCD_KEY_BYTES];
    etcd_if_created(&transaction, key_of("gateways", self->name, key), self->presence_revision);
    presence_put(&transaction, cluster);
    cluster->round_wanted |=
        etcd_commit(cluster->etcd, &transaction, NULL, NULL) == 0; /* or the next round tries */
}
