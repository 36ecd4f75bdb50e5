/*
 * A client of etcd's v3 JSON gateway. Every call waits, and tries each endpoint once. EAGAIN means that none
 * answered, and leaves open whether a change was made. ENOSPC (etcd is full) and EACCES (it does not admit
 * us) are refusals, and come with a next step.
 */
#pragma once

#include "reo/base/base.h"

#include <jansson.h>

#define ETCD_KEY_BYTES 160

/* Short enough to get past a dead endpoint well within a lease. A change has to reach etcd's disks. */
#define ETCD_READ_TIMEOUT SECOND
#define ETCD_CHANGE_TIMEOUT (2 * SECOND)

/* The way to etcd. etcd_login.h makes the real one. */
struct etcd {
    /* Waits up to `timeout` for each endpoint. `path` follows "/v3/". The caller releases the reply. */
    int (*post)(struct etcd *etcd, const char *path, const json_t *body, uint64_t timeout, json_t **reply,
                struct error *err);
    uint64_t leadership; /* etcd's raft term, as the last etcd_list saw it */
};

int etcd_lease_grant(struct etcd *etcd, unsigned seconds, uint64_t *lease, struct error *err);
/* ENOENT if it has expired. `leadership` gets the raft term in which it was renewed. */
int etcd_lease_renew(struct etcd *etcd, uint64_t lease, uint64_t *leadership, struct error *err);
int etcd_lease_revoke(struct etcd *etcd, uint64_t lease, struct error *err);

/*
 * A linearisable read of the keys under `prefix`, whose values are JSON. Gives an object with, for each key
 * less the prefix, {"value", "lease", "created", "modified"}. If etcd is still at *revision, gives NULL.
 */
int etcd_list(struct etcd *etcd, const char *prefix, uint64_t *revision, json_t **entries, struct error *err);

/* Start with all zero. */
struct etcd_transaction {
    json_t *conditions, *changes;
};

/* A revision of 0 means that the key must not exist. */
void etcd_if_created(struct etcd_transaction *transaction, const char *key, uint64_t revision);
void etcd_if_modified(struct etcd_transaction *transaction, const char *key, uint64_t revision);
/* `lease` may be 0. */
void etcd_put(struct etcd_transaction *transaction, const char *key, const json_t *value, uint64_t lease);
void etcd_delete(struct etcd_transaction *transaction, const char *key);
/* Releases the transaction. ESTALE if a condition does not hold. `revision` may be NULL. */
int etcd_commit(struct etcd *etcd, struct etcd_transaction *transaction, uint64_t *revision,
                struct error *err);
