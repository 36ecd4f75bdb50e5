/* Rounds with etcd: renew the lease, then read what has changed. */
#include "server/cluster/state.h"

#define WATCH_PERIOD (100 * MILLISECOND)

static void lose_lease(struct cluster *cluster)
{
    if (cluster->registered)
        cluster->host->announce(
            cluster->host_context,
            "this gateway's lease in etcd has expired; it gives up its pools and joins again");
    LIST_EACH (struct shared_pool, pool, &cluster->pools, link)
        if (pool_is_ours(pool))
            pool_halt(pool);
    cluster->lease = cluster->trusted_until = 0;
    cluster->registered = false;
}

/* `leadership` is left alone for a new lease, which a quorum has agreed to. */
static int renew(struct cluster *cluster, uint64_t *leadership, struct error *err)
{
    int status = cluster->lease ? etcd_lease_renew(cluster->etcd, cluster->lease, leadership, err) : ENOENT;
    if (status != ENOENT)
        return status;
    lose_lease(cluster);
    return etcd_lease_grant(cluster->etcd, LEASE_SECONDS, &cluster->lease, err);
}

static int look(struct cluster *cluster, struct error *err)
{
    json_t *entries;
    int status = etcd_list(cluster->etcd, KEY_PREFIX, &cluster->revision, &entries, err);
    if (entries)
        view_apply(cluster, entries);
    json_decref(entries);
    return status;
}

void presence_put(struct etcd_transaction *transaction, const struct cluster *cluster)
{
    char key[ETCD_KEY_BYTES];
    json_t *presence = json_pack("{ss sO so}", "address", cluster->address, "features",
                                 cluster->self->features, "keys", keys_here(cluster));
    etcd_put(transaction, key_of("gateways", cluster->self->name, key), presence, cluster->lease);
    json_decref(presence);
}

void roster_put(struct etcd_transaction *transaction, const struct peer *peer, bool drained)
{
    char key[ETCD_KEY_BYTES];
    json_t *listing = json_pack("{si sb sO*}", "port_group", peer->port_group, "drained", drained, "features",
                                peer->features);
    etcd_put(transaction, key_of("roster", peer->name, key), listing, 0);
    json_decref(listing);
}

int roster_set(struct cluster *cluster, const struct peer *peer, bool drained, struct error *err)
{
    struct etcd_transaction transaction = {0};
    roster_put(&transaction, peer, drained);
    return etcd_commit(cluster->etcd, &transaction, NULL, err);
}

static int check_name_is_free(const struct cluster *cluster, struct error *err)
{
    const struct peer *self = cluster->self;
    /* Revoking the other lease would be quicker, but its holder may still be answering reads. */
    if (self->lease) {
        error_format(err, EBUSY, "the name %s is held by the gateway at %s, or for a moment by its last run",
                     self->name, self->address);
        error_next(err, "if that lasts, give each gateway a --name of its own");
        return EBUSY;
    }
    LIST_EACH (struct peer, peer, &cluster->peers, link)
        if (peer != self && peer->listed && peer->port_group == self->port_group)
            return error_set(err, EEXIST,
                             "the names %s and %s give the same SCSI port number; choose another", self->name,
                             peer->name);
    return 0;
}

static int enrol(struct cluster *cluster, struct error *err)
{
    struct etcd_transaction transaction = {0};
    char key[ETCD_KEY_BYTES];
    int status = check_name_is_free(cluster, err);
    if (status)
        return status;
    etcd_if_created(&transaction, key_of("gateways", cluster->self->name, key), 0);
    presence_put(&transaction, cluster);
    if (!cluster->self->listed)
        roster_put(&transaction, cluster->self, false);
    status = etcd_commit(cluster->etcd, &transaction, NULL, err);
    return status ? status : look(cluster, err);
}

/*
 * A deposed etcd leader may renew a lease that the others let expire. It cannot answer the read after that,
 * and whoever does shows that there is a newer leader.
 */
static int run_round(struct cluster *cluster, struct error *err)
{
    uint64_t asked = cluster_now(cluster), leadership = 0;
    int status = renew(cluster, &leadership, err);
    if (status || (status = look(cluster, err)))
        return status;
    if (cluster->self->lease != cluster->lease && cluster->registered) {
        lose_lease(cluster);
        return error_set(err, EAGAIN, "the lease has expired");
    }
    if (cluster->self->lease != cluster->lease && (status = enrol(cluster, err)))
        return status;
    if (cluster->self->lease != cluster->lease)
        return error_set(err, EAGAIN, "the lease has expired");
    cluster->registered = true;
    if (leadership && leadership < cluster->etcd->leadership)
        return error_set(err, EAGAIN, "etcd has changed its leader");
    cluster->trusted_until = asked + LEASE_TRUST;
    return 0;
}

/* One slow round is no news while the lease lasts. */
static void report(struct cluster *cluster, int status, const struct error *err, int *reported)
{
    cluster->trouble = status ? *err : (struct error){0};
    if (status == *reported || (status && cluster_has_lease(cluster)))
        return;
    *reported = status;
    if (status)
        log_line("no lease, so no pool is served from here: %s%s%s", err->message, err->next[0] ? "; " : "",
                 err->next);
    else
        log_line("in the cluster as %s, reached at %s", cluster->self->name, cluster->address);
}

void lease_keep(void *argument)
{
    struct cluster *cluster = argument;
    for (int reported = -1; !cluster->left;) {
        struct error err = {0};
        cluster->round_wanted = false;
        cluster->rounds_begun++;
        report(cluster, run_round(cluster, &err), &err, &reported);
        cluster->rounds_ended++;
        waitq_wake(&cluster->changed);
        if (!cluster->trouble.code)
            roster_mend(cluster);
        if (!cluster->trouble.code)
            keys_announce(cluster);
        if (cluster->trouble.code)
            fiber_sleep(cluster->sched, ROUND_PERIOD);
        else if (!cluster->round_wanted && !cluster->left)
            waitq_wait_until(&cluster->wake_rounds, cluster_now(cluster) + ROUND_PERIOD);
    }
    if (cluster_has_lease(cluster)) {
        cluster->trusted_until = 0;
        etcd_lease_revoke(cluster->etcd, cluster->lease, NULL); /* otherwise it expires */
    }
}

void round_await(struct cluster *cluster, uint64_t deadline)
{
    uint64_t round = cluster->rounds_begun + 1;
    cluster->round_wanted = true;
    waitq_wake(&cluster->wake_rounds);
    while (cluster->rounds_ended < round && !cluster->left && waitq_wait_until(&cluster->changed, deadline)) {
    }
}

/*
 * Initiators may have moved to another path meanwhile and written newer data. What they had sent here must
 * not be carried out, even by the rightful owner, and only ending their connections tells old commands from
 * new.
 */
void freeze_check(struct cluster *cluster)
{
    uint64_t now = cluster_now(cluster), absence = now - cluster->last_awake;
    cluster->last_awake = now;
    if (absence < LEASE_TRUST || cluster->writes_recalled)
        return;
    log_line("this gateway stood still for %.0f s, longer than its lease; initiators have to log in again",
             (double)absence / SECOND);
    cluster->freezes++;
    gateway_drop_sessions(cluster->gateway);
}

void freeze_watch(void *argument)
{
    struct cluster *cluster = argument;
    while (!cluster->writes_recalled) { /* initiators are still served after cluster_leave */
        freeze_check(cluster);
        fiber_sleep(cluster->sched, WATCH_PERIOD);
    }
}
