/* One fiber for each pool: it claims the pool, hands it over or gives it up, and otherwise mirrors its
 * targets. */
#include "server/cluster/state.h"

#include "mgmt/common/text.h"

#include <inttypes.h>

#define SURVEY_PERIOD SECOND
#define SURVEY_PATIENCE (10 * SECOND)
#define RELEASE_PATIENCE SECOND
#define MOVE_RETRY (20 * SECOND)

/* Stops the engine at once, whatever the steward is waiting for. */
void pool_halt(struct shared_pool *pool)
{
    struct pool *open = pool_open_here(pool);
    pool->lease = UINT64_MAX;
    if (open)
        pool_stop(open);
}

int pool_claim(struct shared_pool *pool, struct error *err)
{
    struct cluster *cluster = pool->cluster;
    struct etcd_transaction transaction = {0};
    uint64_t lease = cluster->lease, record_revision = pool->record_revision, term;
    char key[ETCD_KEY_BYTES];
    json_t *owner = json_pack("{ss}", "gateway", cluster->self->name);
    etcd_if_modified(&transaction, key_of("pools", pool->name, key), record_revision);
    etcd_if_created(&transaction, key_of("owners", pool->name, key), 0);
    etcd_put(&transaction, key, owner, lease);
    etcd_delete(&transaction, key_of("heirs", pool->name, key));
    json_decref(owner);
    pool->claiming = true;
    int status = etcd_commit(cluster->etcd, &transaction, &term, err);
    pool->claiming = false;
    if (status)
        return status;
    pool->fence.term = term;
    pool->lease = lease;
    pool->saved_revision = record_revision;
    pool->targets_version = cluster_random_id(cluster);
    pool->mirror_version = pool->next_move = 0;
    pool->next_survey = cluster_now(cluster) + SURVEY_PERIOD;
    cluster->round_wanted = true;
    waitq_wake(&cluster->wake_rounds);
    return 0;
}

static void note_targets(struct shared_pool *pool)
{
    pool->has_targets = true;
    memcpy(pool->mirror_id, pool->id, UUID_BYTES);
}

static void announce_failover(struct shared_pool *pool, json_t *text)
{
    struct cluster *cluster = pool->cluster;
    cluster->failovers++;
    cluster->host->alert(cluster->host_context, pool->name, "failover", json_string_value(text));
    json_decref(text);
}

/* The gateway that has lost the pool without naming an heir, or NULL. The record tells if we never saw it. */
static const struct peer *failed_owner(const struct shared_pool *pool)
{
    const struct cluster *cluster = pool->cluster;
    const struct peer *last =
        pool->last_owner ? pool->last_owner : peer_find(cluster, field_text(pool->record, "gateway"));
    return last == cluster->self || pool->heir == cluster->self ? NULL : last;
}

static void take(struct shared_pool *pool)
{
    const struct cluster *cluster = pool->cluster;
    json_t *record = json_incref(pool->record);
    const struct peer *failed = failed_owner(pool);
    struct pool_place place;
    struct error err;
    int unusable = place_from_json(record, &place, &err);
    if (unusable == ENOTSUP)
        error_next(&err, "upgrade this gateway, or start or resume one that is upgraded");
    if (!unusable &&
        (strcmp(place.name, pool->name) != 0 ||
         !hex_parse(field_text(record, "authority"), pool->fence.authority, FENCE_AUTHORITY_BYTES)))
        unusable = error_set(&err, EINVAL, "its record in etcd is damaged");
    if (pool_claim(pool, NULL) == 0) {
        log_line("%s: taken over, in term %" PRIu64, pool->name, pool->fence.term);
        /* This waits for a dry run of that name. */
        cluster->host->stop_pool(cluster->host_context, pool->name, POOL_ABANDON, NULL);
        if (unusable)
            cluster->host->show_problem(cluster->host_context, pool->name, &err);
        else
            cluster->host->start_pool(cluster->host_context, &place, &pool->fence);
        if (failed)
            announce_failover(pool, json_format("gateway %s has taken over from gateway %s",
                                                cluster->self->name, failed->name));
    }
    json_decref(record);
}

/* If this fails, a later step finds the key still ours and tries again. */
static void release(struct shared_pool *pool, uint64_t term, const struct peer *heir)
{
    struct etcd_transaction transaction = {0};
    char key[ETCD_KEY_BYTES];
    etcd_if_created(&transaction, key_of("owners", pool->name, key), term);
    etcd_delete(&transaction, key);
    if (heir) {
        json_t *value = json_pack("{ss}", "gateway", heir->name);
        etcd_put(&transaction, key_of("heirs", pool->name, key), value, 0);
        json_decref(value);
    }
    etcd_commit(pool->cluster->etcd, &transaction, NULL, NULL);
    round_await(pool->cluster, cluster_now(pool->cluster) + RELEASE_PATIENCE);
}

/*
 * The owner cannot read the record, so it has never opened the pool and has no lease to be waited out. The
 * claim follows at once, before that gateway sees the pool without an owner and takes it again.
 */
static void rescue(struct shared_pool *pool)
{
    struct etcd_transaction transaction = {0};
    char key[ETCD_KEY_BYTES];
    etcd_if_modified(&transaction, key_of("pools", pool->name, key), pool->record_revision);
    etcd_if_created(&transaction, key_of("owners", pool->name, key), pool->owner_term);
    etcd_delete(&transaction, key);
    if (etcd_commit(pool->cluster->etcd, &transaction, NULL, NULL) == 0 && pool->record)
        take(pool);
}

static void give_up(struct shared_pool *pool, enum pool_closing how, const struct peer *heir)
{
    struct cluster *cluster = pool->cluster;
    struct error err;
    if (heir)
        log_line("%s: handing it over to %s", pool->name, heir->name);
    if (how == POOL_ABANDON)
        pool_halt(pool); /* so that nothing waits for etcd on its behalf */
    if (cluster->host->stop_pool(cluster->host_context, pool->name, how, &err) != 0 && how != POOL_ABANDON)
        log_line("%s: not closed cleanly, so the next owner replays its log: %s", pool->name, err.message);
    uint64_t term = pool->fence.term;
    pool->fence.term = 0;
    waitq_wake(&cluster->changed);
    if (term && cluster_has_lease(cluster))
        release(pool, term, heir);
}

/* None, if the record is of a later version: then any gateway that can read it is better placed. */
unsigned pool_reach(struct shared_pool *pool)
{
    if (place_from_json(pool->record, &(struct pool_place){0}, NULL) != 0)
        return 0;
    const struct cluster *cluster = pool->cluster;
    json_t *locations = json_incref(json_object_get(pool->record, "members"));
    unsigned count = cluster->host->count_members(cluster->host_context, pool->id, locations);
    json_decref(locations);
    return count && pool_key_is_here(pool) ? POOL_MEMBERS_MAX + count : count;
}

static unsigned ask_reach(struct shared_pool *pool, struct peer *peer)
{
    Wire__Request request = WIRE__REQUEST__INIT;
    Wire__Reach reach = WIRE__REACH__INIT;
    struct rpc_reply reply;
    reach.pool = pool->name;
    request.body_case = WIRE__REQUEST__BODY_REACH;
    request.reach = &reach;
    if (peer_call(pool->cluster, peer, &request, NULL, SURVEY_PATIENCE, &reply, NULL))
        return 0;
    unsigned count = reply.message->members_reached;
    rpc_reply_free(&reply);
    return count;
}

static enum pool_state state_here(const struct shared_pool *pool)
{
    struct pool *open = pool_open_here(pool);
    struct pool_status status = {.state = POOL_UNAVAILABLE};
    if (open)
        pool_status(open, &status);
    return status.state;
}

static bool pool_is_locked_here(const struct shared_pool *pool)
{
    return pool_is_encrypted(pool) && !pool_key_is_here(pool);
}

/* We count last, so that a node that returns in between cannot make the other look better than it is. */
static struct peer *find_better_placed(struct shared_pool *pool)
{
    struct cluster *cluster = pool->cluster;
    struct peer *best = NULL;
    unsigned most = 0;
    LIST_EACH (struct peer, peer, &cluster->peers, link) {
        bool would_lock_it = pool_key_is_here(pool) && !peer_can_open(peer, pool);
        bool would_unlock_it = pool_is_locked_here(pool) && peer_can_open(peer, pool);
        bool eligible =
            peer != cluster->self && peer->lease && (!peer->drained || would_unlock_it) && !would_lock_it;
        unsigned count = eligible ? ask_reach(pool, peer) : 0;
        if (count > most) {
            most = count;
            best = peer;
        }
    }
    return best && most > pool_reach(pool) ? best : NULL;
}

static bool is_struggling(const struct shared_pool *pool)
{
    enum pool_state state = state_here(pool);
    return state == POOL_UNAVAILABLE || (state == POOL_DEGRADED && pool_has_local_members(pool));
}

/* A pool that is being opened counts as struggling too, but no one is better placed unless we lack members.
 */
static void look_after(struct shared_pool *pool)
{
    if (pool->cluster->refusal.code) /* nobody could claim it */
        return;
    struct peer *heir = cluster_now(pool->cluster) >= pool->next_move
                            ? placement_heir(pool, cluster_now(pool->cluster))
                            : NULL;
    if (heir && !pool->cluster->self->drained && ask_reach(pool, heir) < pool_reach(pool)) {
        pool->next_move = cluster_now(pool->cluster) + MOVE_RETRY;
        heir = NULL;
    }
    if (!heir && pool->record && cluster_now(pool->cluster) >= pool->next_survey && is_struggling(pool)) {
        heir = find_better_placed(pool);
        heir = is_struggling(pool) ? heir : NULL;
        bool for_key = heir && pool_is_locked_here(pool) && peer_can_open(heir, pool);
        if (heir)
            announce_failover(pool, json_format("it moves to gateway %s, which %s", heir->name,
                                                for_key ? "has its key" : "reaches more of its members"));
        pool->next_survey = cluster_now(pool->cluster) + SURVEY_PERIOD;
    }
    if (heir && pool_is_ours(pool))
        give_up(pool, state_here(pool) == POOL_UNAVAILABLE ? POOL_ABANDON : POOL_CLOSE, heir);
}

static void step(struct shared_pool *pool)
{
    struct cluster *cluster = pool->cluster;
    bool trusted = cluster_has_lease(cluster);
    if (pool->has_targets && !pool->fence.term &&
        (!pool->record || memcmp(pool->id, pool->mirror_id, UUID_BYTES) != 0))
        mirror_drop(pool);
    if (pool->fence.term)
        note_targets(pool);
    if (pool->fence.term && !pool_is_ours(pool))
        give_up(pool, POOL_ABANDON, NULL);
    else if (pool->fence.term && trusted)
        look_after(pool);
    else if (pool->fence.term || pool->claiming)
        return;
    else if (trusted && pool->owner &&
             pool->owner_lease == cluster->lease) /* a claim whose answer was lost */
        release(pool, pool->owner_term, NULL);
    else if (trusted && pool->record && !pool->owner && placement_should_claim(pool, cluster_now(cluster)))
        take(pool);
    else if (trusted && placement_should_rescue(pool))
        rescue(pool);
    else
        mirror_refresh(pool);
}

static bool is_gone(const struct shared_pool *pool)
{
    return !pool->record && !pool->owner && !pool->fence.term && !pool->has_targets && !pool->holds;
}

void steward_run(void *argument)
{
    struct shared_pool *pool = argument;
    struct cluster *cluster = pool->cluster;
    while (!cluster->leaving) {
        key_seek(pool);
        step(pool);
        if (is_gone(pool)) {
            list_remove(&pool->link);
            key_forget(pool);
            users_clear(pool);
            free(pool);
            return;
        }
        for (uint64_t round = cluster->rounds_ended; round == cluster->rounds_ended && !cluster->leaving;)
            waitq_wait(&cluster->changed);
    }
    if (pool->fence.term)
        give_up(pool, pool_is_ours(pool) && cluster_has_lease(cluster) ? POOL_CLOSE : POOL_ABANDON,
                pool_has_local_members(pool) ? NULL : placement_least_loaded(cluster, pool, cluster->self));
}
