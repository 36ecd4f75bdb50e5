/* Which gateway should own which pool. A pool moves only when that is strictly better, so it cannot bounce.
 */
#include "server/cluster/state.h"

/* If the gateway that should take a pool has not done so by then, any other may. */
#define CLAIM_GRACE (1500 * MILLISECOND)
/* A gateway has to be up, and a pool at rest, for this long before load alone moves it. */
#define STEADY (20 * SECOND)

static bool accepts_pools(const struct peer *peer, const struct shared_pool *pool)
{
    return peer && peer->lease && !peer->drained && (!pool || peer_can_open(peer, pool));
}

static unsigned peer_load(const struct cluster *cluster, const struct peer *peer)
{
    unsigned load = 0;
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        load += (pool->owner ? pool->owner : pool->record ? pool->heir : NULL) == peer;
    return load;
}

static struct peer *least_loaded(const struct cluster *cluster, const struct shared_pool *pool,
                                 const struct peer *except)
{
    struct peer *best = NULL;
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer != except && accepts_pools(peer, pool) && (!best || peer->load < best->load))
            best = peer;
    return best;
}

static void count_loads(const struct cluster *cluster)
{
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        peer->load = peer_load(cluster, peer);
}

struct peer *placement_least_loaded(const struct cluster *cluster, const struct shared_pool *pool,
                                    const struct peer *except)
{
    count_loads(cluster);
    struct peer *best = least_loaded(cluster, pool, except), *self = cluster->self;
    return best && self != except && accepts_pools(self, pool) && self->load == best->load ? self : best;
}

/* The heir that was named, or the gateway that has the pool's local disks. */
static struct peer *natural_owner(const struct shared_pool *pool)
{
    struct peer *home = peer_find(pool->cluster, field_text(pool->record, "gateway"));
    if (accepts_pools(pool->heir, pool))
        return pool->heir;
    bool home_can_serve = home && home->lease && peer_knows(home, pool_needs(pool));
    return home_can_serve && pool_has_local_members(pool) ? home : NULL;
}

/* Every gateway deals out the ownerless pools in the same order, and so comes to the same result. */
static struct peer *deal(const struct shared_pool *wanted)
{
    const struct cluster *cluster = wanted->cluster;
    count_loads(cluster);
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link) {
        if (pool->owner || !pool->record)
            continue;
        struct peer *taker = natural_owner(pool);
        taker = taker ? taker : least_loaded(cluster, pool, NULL);
        if (pool == wanted)
            return taker;
        if (taker && taker != pool->heir)
            taker->load++;
    }
    return NULL;
}

/* A drained gateway is better than none. The heir, if it is one that is up and can open the pool. */
static const struct peer *last_resort(const struct shared_pool *pool)
{
    const struct peer *found = NULL;
    LIST_EACH (struct peer, peer, &pool->cluster->peers, link)
        if (peer->lease && peer_can_open(peer, pool) && (!found || peer == pool->heir))
            found = peer;
    return found;
}

bool placement_should_claim(const struct shared_pool *pool, uint64_t now)
{
    const struct peer *dealt = deal(pool), *self = pool->cluster->self;
    const struct peer *taker = dealt ? dealt : last_resort(pool);
    bool overdue = now - pool->owner_since >= CLAIM_GRACE;
    bool is_heir_or_dealt = dealt || taker == pool->heir;
    if (taker && taker == self && is_heir_or_dealt)
        return true;
    /* One that is too old, or lacks the key, takes it only to say why nobody serves it. */
    if (taker && !peer_can_open(self, pool))
        return false;
    return overdue && (!self->drained || !dealt);
}

/* Such an owner hands the pool over by itself, but never to a gateway that is drained. */
bool placement_should_rescue(const struct shared_pool *pool)
{
    const json_t *needs = pool_needs(pool);
    bool stranded = pool->owner && pool->owner->lease && !peer_knows(pool->owner, needs);
    return stranded && peer_knows(pool->cluster->self, needs) && !least_loaded(pool->cluster, pool, NULL);
}

/* Only the last pool that may move is a candidate, so that they go one at a time. */
static bool is_next_to_move(const struct shared_pool *wanted, uint64_t now)
{
    const struct shared_pool *last = NULL;
    LIST_EACH (struct shared_pool, pool, &wanted->cluster->pools, link) {
        if (now - pool->owner_since < STEADY)
            return false;
        if (pool->owner == wanted->cluster->self && !pool_has_local_members(pool))
            last = pool;
    }
    return last == wanted;
}

struct peer *placement_heir(const struct shared_pool *pool, uint64_t now)
{
    const struct cluster *cluster = pool->cluster;
    const struct peer *self = cluster->self;
    if (!pool->record || pool_has_local_members(pool))
        return NULL;
    struct peer *other = placement_least_loaded(cluster, pool, self);
    if (!other || self->drained)
        return other;
    bool uneven = self->load > other->load + 1 && now - other->up_since >= STEADY && !other->unreachable;
    return uneven && is_next_to_move(pool, now) ? other : NULL;
}
