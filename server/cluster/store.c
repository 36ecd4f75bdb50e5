/* The registry's records in etcd. Every change is conditional on the term, so an old owner can make none. */
#include "server/cluster/state.h"

#include "mgmt/common/text.h"

#define ROUND_PATIENCE (5 * SECOND)

static int refuse_taken(const char *name, struct error *err)
{
    return error_set(err, EEXIST, "a pool named %s already exists in the cluster", name);
}

static int check_unknown(const struct cluster *cluster, const uint8_t id[UUID_BYTES], const char *name,
                         struct error *err)
{
    const struct shared_pool *known = pool_find_by_id(cluster, id), *namesake = pool_find(cluster, name);
    char text[2 * UUID_BYTES + 1];
    if (known && known->record)
        return error_set(err, EEXIST, "that pool already exists in the cluster, as %s", known->name);
    if (!namesake || !namesake->record)
        return 0;
    refuse_taken(name, err);
    error_next(err, "give this one a name that is free: reoctl pool import %s --as NEW",
               hex_format(id, UUID_BYTES, text));
    return EEXIST;
}

static int reserve(void *context, const char *name, const uint8_t *id, struct fence *fence, struct error *err)
{
    struct cluster *cluster = context;
    round_await(cluster, cluster_now(cluster) + ROUND_PATIENCE);
    if (!cluster_has_lease(cluster) || cluster->leaving)
        return refuse_without_lease(cluster, err);
    if (id && check_unknown(cluster, id, name, err))
        return EEXIST;
    struct shared_pool *pool = pool_find(cluster, name);
    pool = pool ? pool : pool_add(cluster, name);
    if (pool->record || pool->owner || pool->fence.term || pool->claiming)
        return refuse_taken(name, err);
    pool->holds++;
    mirror_drop(pool); /* of an earlier pool of that name */
    cluster->host->random(cluster->host_context, pool->fence.authority, sizeof pool->fence.authority);
    int status = pool_claim(pool, err);
    pool->holds--;
    *fence = pool->fence;
    return status == ESTALE ? refuse_taken(name, err) : status;
}

/*
 * A NULL record removes the pool. `former`, if not NULL, is the same pool under the name that it gives up.
 * The second condition keeps an attempt that timed out from landing after a later one.
 */
static int try_change(struct shared_pool *pool, const json_t *record, const struct shared_pool *former,
                      struct error *err)
{
    struct etcd_transaction transaction = {0};
    char owner[ETCD_KEY_BYTES], key[ETCD_KEY_BYTES];
    etcd_if_created(&transaction, key_of("owners", pool->name, owner), pool->fence.term);
    etcd_if_modified(&transaction, key_of("pools", pool->name, key), pool->saved_revision);
    if (record) {
        etcd_put(&transaction, key, record, 0);
    } else {
        etcd_delete(&transaction, key);
        etcd_delete(&transaction, owner);
    }
    if (former) {
        etcd_if_created(&transaction, key_of("owners", former->name, owner), former->fence.term);
        etcd_delete(&transaction, owner);
        etcd_delete(&transaction, key_of("pools", former->name, key));
    }
    return etcd_commit(pool->cluster->etcd, &transaction, &pool->saved_revision, err);
}

static int change_patiently(struct shared_pool *pool, const json_t *record, const struct shared_pool *former,
                            struct error *err)
{
    struct cluster *cluster = pool->cluster;
    while (pool_is_ours(pool)) {
        struct error cause = {0};
        int status = try_change(pool, record, former, &cause);
        bool outdated = status == ESTALE, refused = status == ENOSPC || status == EACCES;
        if (!status)
            return 0;
        if (cluster->leaving && (refused || !cluster_has_lease(cluster)))
            return error_set(err, status, "%s", cause.message);
        if (!outdated) {
            pool->refusal = cause;
            fiber_sleep(cluster->sched, ROUND_PERIOD);
        }
        round_await(cluster, cluster_now(cluster) + ROUND_PATIENCE);
        if (cluster->trouble.code || cluster->revision < pool->fence.term)
            continue;
        if (pool->owner_term != pool->fence.term) {
            if (!record && !pool->record)
                return 0;
            break;
        }
        pool->saved_revision = pool->record_revision;
        if (former && pool->record) /* only the answer was lost */
            return 0;
        if (former && former->owner_term != former->fence.term)
            break;
    }
    return error_set(err, ESTALE, "%s is no longer this gateway's", pool->name);
}

/*
 * While etcd has no quorum or refuses, this waits, and with it the pool's writes, until that ends or the
 * gateway stops. They cannot go on instead: the next owner would take a member that has missed them for
 * whole.
 */
static int change(struct shared_pool *pool, const json_t *record, const struct shared_pool *former,
                  struct error *err)
{
    int status = change_patiently(pool, record, former, err);
    pool->refusal.code = 0;
    return status;
}

static int put_record(struct shared_pool *pool, const struct pool_place *place,
                      const struct shared_pool *former, struct error *err)
{
    char authority[2 * FENCE_AUTHORITY_BYTES + 1];
    json_t *record = place_to_json(place);
    set_text(record, "authority", hex_format(pool->fence.authority, FENCE_AUTHORITY_BYTES, authority));
    set_text(record, "gateway", pool->cluster->self->name);
    memcpy(pool->id, place->id, UUID_BYTES);
    pool->holds++;
    int status = change(pool, record, former, err);
    pool->holds--;
    json_decref(record);
    return status;
}

static int refuse_gone(const char *name, struct error *err)
{
    return error_set(err, ESTALE, "%s is no longer in the cluster", name);
}

static int save(void *context, const struct pool_place *place, struct error *err)
{
    struct shared_pool *pool = pool_find(context, place->name);
    return pool ? put_record(pool, place, NULL, err) : refuse_gone(place->name, err);
}

/* The authority stays and the term rises, so nodes go on refusing every earlier owner. */
static int move(void *context, const char *old_name, const struct pool_place *place, struct fence *fence,
                struct error *err)
{
    struct shared_pool *former = pool_find(context, old_name), *pool = pool_find(context, place->name);
    if (!former || !pool || !pool_is_ours(former))
        return refuse_gone(old_name, err);
    memcpy(pool->fence.authority, former->fence.authority, FENCE_AUTHORITY_BYTES);
    *fence = pool->fence;
    former->holds++;
    int status = put_record(pool, place, former, err);
    former->holds--;
    struct shared_pool *unused = status ? pool : former;
    memset(unused->id, 0, UUID_BYTES); /* commands find a pool by that */
    if (!status)
        former->fence.term = 0;
    return status;
}

static int forget(void *context, const char *name, struct error *err)
{
    struct cluster *cluster = context;
    struct shared_pool *pool = pool_find(cluster, name);
    if (!pool)
        return 0;
    pool->holds++;
    int status = change(pool, NULL, NULL, err);
    if (!status) {
        pool->fence.term = 0;
        round_await(cluster, cluster_now(cluster) + ROUND_PATIENCE);
    } else if (pool->fence.term) {
        pool_halt(pool);
    }
    pool->holds--;
    return status;
}

struct place_store cluster_store(struct cluster *cluster)
{
    return (struct place_store){
        .context = cluster, .reserve = reserve, .save = save, .rename = move, .forget = forget};
}
