/*
 * The iSCSI side of reod: a supervised tgtd, and the targets of the attached pools. See also targets.h, and
 * remote.h for clusters. Conventions are in reo/pool.h. A resize, a rename or a change of `sync` needs no
 * notice: exports go by volume id, and a unit looks at its volume before each command.
 */
#pragma once

#include "mgmt/problems.h"
#include "reo/volume.h"

#define GATEWAY_PORTALS_MAX 16
#define ADDRESS_BYTES 64
#define IQN_BYTES 224

struct event_base;
struct gateway;

struct gateway_options {
    struct event_base *base;
    struct sched *sched;
    const char *state_dir;      /* exists; gets tgt/ for sockets and chap/ for secrets */
    const char *const *portals; /* "ADDR:PORT" or "[ADDR6]:PORT"; port 0 picks a free one */
    unsigned portal_count;
    bool no_batching; /* leave tgtd to send one packet for each reply */
    bool no_tgtd;     /* start none: only a system tgtd serves the exports (tgtadm --bstype reo) */
    void *context;
    /* Something for the event list, such as a restart of tgtd. Must not wait. May be NULL. */
    void (*event)(void *context, const char *text);
    /* Whether a pool is known but not open, so that an unknown target may yet come. Likewise. */
    bool (*awaits_pool)(void *context);
};

/* Waits. Copies the options. A portal that is malformed or taken, and a missing tgtd, are named. */
int gateway_start(const struct gateway_options *options, struct gateway **gateway, struct error *err);
/*
 * Waits. Opens the portals. Call it once the remembered pools are attached, so that a returning initiator is
 * not told that its target is gone. One whose address is not up is a problem, and is tried every second.
 */
int gateway_serve(struct gateway *gateway, struct error *err);
/* Waits. Ends tgtd, detaches the pools that are left and frees the gateway. */
void gateway_stop(struct gateway *gateway);
/* Portal number `index` as "ADDR:PORT", with the port that was picked; NULL after the last. */
const char *gateway_portal(const struct gateway *gateway, unsigned index);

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
};

/* Waits. The pool's sessions, here and on the other gateways that answer. The caller frees *sessions. */
int gateway_sessions(struct gateway *gateway, struct pool *pool, struct session_info **sessions,
                     size_t *count, struct error *err);
/*
 * Waits. The guard of delete, rollback, shrink and destroy: EBUSY, naming the initiators and their LUNs, if
 * any may be using `volume` (with `recursive`, or to a snapshot of it) or, if that is NULL, to `pool`.
 * `action` completes "cannot ...", as in "delete vault/db". EAGAIN if tgtd or another gateway cannot be
 * asked.
 */
int gateway_guard(struct gateway *gateway, struct pool *pool, struct volume *volume, bool recursive,
                  const char *action, struct error *err);
/* Hold them from before a guard until its action is done, so that one whom it misses sees only the result. */
void gateway_hold_newcomers(struct gateway *gateway, struct volume *volume, bool hold);

struct gateway_problem {
    char pool[NAME_BYTES]; /* empty if it concerns the whole gateway */
    enum problem_kind kind;
    char subject[NAME_BYTES];
    char text[512], next[256];
};

/* Fills up to `max` problems for status, and returns how many. */
size_t gateway_problems(struct gateway *gateway, struct gateway_problem *problems, size_t max);

struct gateway_status {
    int tgtd_pid; /* 0 while none runs */
    uint64_t tgtd_restarts, commands_active;
};

void gateway_status(const struct gateway *gateway, struct gateway_status *status);
