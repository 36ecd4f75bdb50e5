/*
 * What a front end sees of the gateway. A front end speaks one protocol to initiators, and knows no pool. It
 * opens a session for each login, and submits that session's requests against a handle for each export.
 */
#pragma once

#include "server/block/problem.h"
#include "server/block/request.h"
#include "server/block/target.h"

struct block_session;
struct gateway;

struct session_login {
    const char *name, *address; /* of the initiator, as the access rules see it */
    uint8_t instance[CLIENT_INSTANCE_BYTES];
    bool resumed;       /* as in block_client */
    bool authenticated; /* it has been asked for the secret of any target that it uses */
    /* The rest is for a front end whose logins last longer than its sessions, and which has list_logins. */
    bool listed; /* by that */
    bool fresh;  /* it has no export open from an earlier session */
    enum block_protocol protocol;
};

struct block_session *session_open(struct gateway *gateway, const struct session_login *login);
/* Waits, while the owners are told. Its claims end, and its long or later requests are aborted. */
void session_close(struct block_session *session);
/* One that is held stays valid after it is closed. Hold it for each request that may outlast it. */
void session_hold(struct block_session *session);
void session_drop(struct block_session *session);
const struct block_client *session_client(const struct block_session *session);

/* A front end's name for an export. It fills in the first four, and leaves the rest zero. */
struct export_handle {
    const char *path; /* iSCSI: "IQN/LUN", or at the owner "POOL/VOL[@SNAP]". NBD: the target's `iqn` */
    /* The volume that the path first led to. It leads to no other, so no rename swaps a disk's contents. */
    struct unit_id unit; /* a volume_id of 0: none yet */
    bool follows_volume; /* once that is known, to whichever target has it. The path is then not used */
    enum block_protocol protocol;

    /* Where it leads, as of `generation`. */
    uint64_t generation;
    struct target *target;
    struct export *export;
};

/* The export that it leads to now, or NULL. Valid until the next wait. */
const struct export *handle_resolve(struct gateway *gateway, struct export_handle *handle);

/*
 * Waits, for a bounded time. Applies the target's access rules, has the request carried out by the pool's
 * owner, here or elsewhere, and fills in its outcome. Requests run side by side, each in its caller's fiber.
 * Only BLOCK_RESET may come without a session, and BLOCK_END_SESSION comes only from session_close.
 */
void block_submit(struct gateway *gateway, struct block_session *session, struct export_handle *handle,
                  struct block_request *request);

/* Calls `visit`, which must not wait, for that protocol's targets in all pools. */
void gateway_each_target(struct gateway *gateway, enum block_protocol protocol,
                         void (*visit)(void *argument, const struct target *target), void *argument);

struct listed_login {
    const char *name, *address;
    uint64_t id;
    const struct block_session *session; /* NULL until it has sent a request */
};

typedef void login_visitor(void *argument, const struct listed_login *login);

/* What the gateway asks of a front end. Any may be NULL. Only those that say so wait. */
struct front_end_ops {
    enum block_protocol protocol; /* it hears of no other's targets */
    /*
     * These three are called with the gateway's lock. A target is valid until it has been `old` here. Either
     * may be NULL: a target is new, or has gone.
     */
    void (*target_changed)(void *context, const struct target *old, const struct target *target);
    /* Waits. Acts on those changes. If `patient`, it goes on trying for a little while. */
    void (*follow_targets)(void *context, bool patient);
    /* Waits. For a front end that can have logins of which the gateway knows nothing. */
    int (*list_logins)(void *context, const struct target *target, login_visitor *visit, void *argument,
                       struct error *err);

    /* See gateway_drop_sessions. */
    void (*drop_sessions)(void *context);
    /* Where initiators find that export; see export_url. */
    void (*url)(void *context, const char *iqn, unsigned number, const char *local_host, char url[URL_BYTES]);
    /* Fills up to `max` problems of its own, and returns how many. */
    size_t (*problems)(void *context, struct gateway_problem *problems, size_t max);
    /* Whether it has a problem with that target. The pool and the subject are filled in for it. */
    bool (*target_problem)(void *context, const struct target *target, struct gateway_problem *problem);
    /* Waits. Ends its requests and sessions, and frees it. It is called no more. */
    void (*stop)(void *context);
};

/* Call it before any pool is attached or mirrored. `ops` outlives the gateway. */
void gateway_add_front_end(struct gateway *gateway, const struct front_end_ops *ops, void *context);
/* Waits. While a front end has the lock, it is told of no change to the targets. */
void gateway_lock(struct gateway *gateway);
void gateway_unlock(struct gateway *gateway);
/* With the lock. A front end has lost all its sessions, and their initiators may come back. */
void gateway_sessions_were_cut(struct gateway *gateway);
/* Whether a pool is known but not open, so that an unknown target may yet come. */
bool gateway_awaits_pool(const struct gateway *gateway);
/* Whether any is attached or mirrored. */
bool gateway_has_pools(const struct gateway *gateway);
/* Adds to the event list of every pool. */
void gateway_event(struct gateway *gateway, const char *format, ...) __attribute__((format(printf, 2, 3)));
