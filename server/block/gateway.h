/*
 * The gateway: the targets of the attached pools, and the sessions that use them. This is its face towards
 * the program that runs it; front.h is for front ends, and remote.h for the cluster. Conventions are in
 * reo/pool.h. A resize, a rename or a change of `sync` needs no notice: exports go by volume id, and a unit
 * looks at its volume before each request.
 */
#pragma once

#include "reo/volume.h"
#include "server/block/access.h"
#include "server/block/problem.h"

struct gateway;

struct gateway_options {
    struct sched *sched;
    /* Sessions count up from here. Other gateways may still remember those of an earlier run. */
    uint64_t first_session;
    void *context;
    /* Something for the event list, such as a restart of tgtd. Must not wait. May be NULL. */
    void (*event)(void *context, const char *text);
    /* Whether a pool is known but not open, so that an unknown target may yet come. Likewise. */
    bool (*awaits_pool)(void *context);
};

/* Copies the options. */
struct gateway *gateway_create(const struct gateway_options *options);
/* Keeps secrets in chap/ of that directory, which exists. Without this call, no target can have one. */
int gateway_keep_secrets(struct gateway *gateway, const char *state_dir, struct error *err);
/* Waits. Stops the front ends, detaches the pools that are left and frees the gateway. */
void gateway_stop(struct gateway *gateway);

/* Waits. Brings up the targets that the pool records, and holds their volumes. */
int gateway_attach(struct gateway *gateway, struct pool *pool, struct error *err);
/*
 * Waits, also for commands in progress; call it before pool_close. Drops the pool's sessions and leaves its
 * records alone. Does nothing for a pool that is not attached.
 */
void gateway_detach(struct gateway *gateway, struct pool *pool);
/* Waits. The pool has a new name. Its targets keep their IQNs, and later ones get that name. */
void gateway_rename(struct gateway *gateway, struct pool *pool);

struct session_info {
    char pool[NAME_BYTES], target[NAME_BYTES], iqn[IQN_BYTES];
    char initiator[IQN_BYTES], address[ADDRESS_BYTES];
    uint64_t id;
    unsigned lun; /* one that it has used; 0 if it may have any open */
    enum block_protocol protocol;
};

/* Waits. The pool's sessions, here and on the other gateways that answer. The caller frees *sessions. */
int gateway_sessions(struct gateway *gateway, struct pool *pool, struct session_info **sessions,
                     size_t *count, struct error *err);
/*
 * Waits. The guard of delete, rollback, shrink and destroy: EBUSY, naming the initiators and their LUNs, if
 * any may be using `volume` (with `recursive`, or to a snapshot of it) or, if that is NULL, to `pool`.
 * `action` completes "cannot ...", as in "delete vault/db". EAGAIN if a front end or another gateway cannot
 * be asked.
 */
int gateway_guard(struct gateway *gateway, struct pool *pool, struct volume *volume, bool recursive,
                  const char *action, struct error *err);
/* Hold them from before a guard until its action is done, so that one whom it misses sees only the result. */
void gateway_hold_newcomers(struct gateway *gateway, struct volume *volume, bool hold);

/* Visits the counters of the pool's exported volumes, and of all initiators that have used it. */
void gateway_each_load(struct gateway *gateway, struct pool *pool,
                       void (*of_volume)(void *, uint64_t id, const struct load_counters *),
                       void (*of_initiator)(void *, const char *name, const struct load_counters *),
                       void *argument);

/* Fills up to `max` problems for status, and returns how many. */
size_t gateway_problems(struct gateway *gateway, struct gateway_problem *problems, size_t max);
