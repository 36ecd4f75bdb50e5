/* How pools and their volumes share the connection to an owner. The requests of a volume keep their order. */
#include "server/block/share.h"
#include "server/cluster/state.h"

struct room_waiter {
    struct list link;
    struct waitq turn;
};

struct lane *lane_enter(struct shared_pool *pool, uint64_t volume_id)
{
    struct lane *found = NULL;
    LIST_EACH (struct lane, lane, &pool->lanes, link)
        found = lane->volume_id == volume_id ? lane : found;
    if (!found) {
        found = must_alloc(sizeof *found);
        found->volume_id = volume_id;
        list_init(&found->waiters);
        list_append(&pool->lanes, &found->link);
    }
    found->users++;
    return found;
}

static void wake_first(struct lane *lane)
{
    if (!list_empty(&lane->waiters))
        waitq_wake(&CONTAINER_OF(lane->waiters.next, struct room_waiter, link)->turn);
}

/* The others get the first chance at the room that it has left. */
void lane_leave(struct shared_pool *pool, struct lane *lane)
{
    list_remove(&lane->link);
    if (--lane->users)
        list_append(&pool->lanes, &lane->link);
    else
        free(lane);
    LIST_EACH (struct lane, other, &pool->lanes, link)
        wake_first(other);
}

/*
 * The owner stops reading a connection that holds too much, and all pools share that. What a volume holds
 * counts twice, so one that is limited or flooded leaves a third of its pool's share to the others.
 */
static bool has_room(const struct shared_pool *pool, const struct lane *lane, const struct peer *peer,
                     uint64_t bytes)
{
    return !pool->forwarded ||
           (share_allows(RPC_REQUESTS_MAX, peer->forwarded, pool->forwarded + lane->forwarded, 1) &&
            share_allows(RPC_HELD_BYTES_MAX, peer->forwarded_bytes,
                         pool->forwarded_bytes + lane->forwarded_bytes, bytes));
}

/* A large request would never find room beside smaller ones that keep coming. */
static bool another_starves(const struct shared_pool *pool, const struct lane *own)
{
    LIST_EACH (struct lane, lane, &pool->lanes, link)
        if (lane != own && !lane->forwarded && !list_empty(&lane->waiters))
            return true;
    return false;
}

static bool may_go(const struct shared_pool *pool, const struct lane *lane, const struct peer *peer,
                   uint64_t bytes)
{
    return has_room(pool, lane, peer, bytes) && !(lane->forwarded && another_starves(pool, lane));
}

bool lane_await_room(struct shared_pool *pool, struct lane *lane, const struct peer *peer, uint64_t bytes,
                     uint64_t waited)
{
    if (list_empty(&lane->waiters) && may_go(pool, lane, peer, bytes))
        return true;
    uint64_t deadline = cluster_now(pool->cluster) + BLOCK_HOLD_MAX - min_u64(waited, BLOCK_HOLD_MAX);
    struct room_waiter waiter;
    bool in_time = true;
    waitq_init(&waiter.turn, pool->cluster->sched);
    list_append(&lane->waiters, &waiter.link);
    while (in_time && (lane->waiters.next != &waiter.link || !may_go(pool, lane, peer, bytes)))
        in_time = waitq_wait_until(&waiter.turn, deadline);
    list_remove(&waiter.link);
    wake_first(lane);
    return in_time;
}
