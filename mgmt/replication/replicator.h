/*
 * Replication by itself: the sending side of one open pool. docs/replication.md describes it, and state.h
 * how it works. The receiving side is mgmt/replicas.c.
 */
#pragma once

#include "mgmt/keyring.h"
#include "proto/loop/workers.h"
#include "reo/stream.h"

struct replicator;

/* These outlive the replicator. */
struct replicator_host {
    struct sched *sched;
    struct workers *workers; /* from remote_workers_create */
    struct keyring *keyring;
    void *context;
    /* Adds to the pool's events, and does not wait. */
    void (*event)(void *context, const char *kind, const char *text);
};

/* The threads that talk to remotes. Release them with workers_destroy. */
struct workers *remote_workers_create(struct event_base *events);

/* Waits. Reads the pool's replications and, unless it is read-only, runs them. Copies `host`. */
struct replicator *replicator_start(const struct replicator_host *host, struct pool *pool);
/* Waits, but not for any remote. No request may hold the pool. */
void replicator_stop(struct replicator *replicator);

/* A "Replication" of mgmt/schemas.c for each replicated volume. `replicator` may be NULL. */
json_t *replicator_json(const struct replicator *replicator, const char *pool);
void replicator_add_problems(const struct replicator *replicator, const char *pool, json_t *problems);
