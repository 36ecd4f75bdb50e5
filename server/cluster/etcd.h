/*
 * A client of etcd's v3 JSON gateway. Every call waits, and tries each endpoint once. EAGAIN means that none
 * answered, and leaves open whether a change was made. ENOSPC (etcd is full) and EACCES (it does not admit
 * us) are refusals, and come with a next step.
 */
#pragma once

#include "loop/workers.h"

#include <jansson.h>

#define ETCD_KEY_BYTES 160

struct etcd;

struct etcd_options {
    const char *urls;                           /* separated by commas */
    const char *ca_file, *cert_file, *key_file; /* for https; each may be NULL */
    const char *user, *password_file;           /* both or neither; they outlive the client */
};

int etcd_create(const struct etcd_options *options, struct event_base *events, struct sched *sched,
                struct etcd **etcd, struct error *err);
/* No call is in progress. */
void etcd_destroy(struct etcd *etcd);

int etcd_lease_grant(struct etcd *etcd, unsigned seconds, uint64_t *lease, struct error *err);
/* ENOENT if it has expired. */
int etcd_lease_renew(struct etcd *etcd, uint64_t lease, struct error *err);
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
