/*
 * What the API needs from the program that serves it. Any function here may wait. Conventions are in
 * reo/pool.h; JSON that is returned is a new reference, in the shape that mgmt/schemas.c gives.
 */
#pragma once

#include "mgmt/common/key_file.h"
#include "mgmt/keyring.h"
#include "mgmt/meter.h"
#include "proto/loop/workers.h"
#include "reo/base/turnstile.h"
#include "reo/stream.h"

#include <jansson.h>

struct replicator;

/* A pool that the host knows, open or not. */
struct hosted_pool {
    char name[NAME_BYTES];
    uint8_t id[UUID_BYTES];
    struct pool *pool;   /* NULL if it cannot be used now. Does not change while the hosted_pool is held */
    struct error reason; /* why not */
    json_t *locations;   /* where its members were last seen */
    json_t *absences;    /* by location: why a member cannot be taken back */
    bool encrypted;
    const char *key_file;          /* where its key is looked for, or empty */
    struct turnstile *catalogue;   /* the API takes it to change volumes and exports */
    struct replicator *replicator; /* there whenever `pool` is */
    const char *token;             /* whose holder acts on it, for events; set by the API */
    const struct meter *meter;
};

enum api_role {
    ROLE_READ_ONLY,
    ROLE_RECEIVE,
    ROLE_ADMIN,
};

struct api_caller {
    enum api_role role;
    char token[NAME_BYTES]; /* its name, or its file's; empty if a gateway of an earlier release forwards */
};

struct api_request {
    const char *method, *target; /* target: the path and the query, percent-encoded */
    const char *body;
    size_t body_length;
    struct api_caller caller;
    bool forwarded;         /* by another gateway: answer for this one alone */
    const char *local_host; /* the address that the client connected to, or NULL */
};

struct api_reply {
    int status;
    json_t *body;              /* a string is sent as plain text */
    struct stream_piece piece; /* if it has memory, it is sent in place of the body */
};

/* The user's key of an encrypted pool. */
struct given_key {
    struct key_file file;
    const char *path; /* to remember, if the host finds the same key there; or NULL */
    bool forget;      /* the path that it remembers */
};

struct import_request {
    const char *pool;        /* a name or an id */
    const char *new_name;    /* may be NULL */
    const json_t *locations; /* may be NULL, and may name directories */
    bool read_only, force;
    const struct given_key *key; /* may be NULL */
};

struct pool_operations {
    json_t *(*names)(void *context);
    /* NULL if there is none. Otherwise it lasts, and its pool stays open, until it is dropped. */
    struct hosted_pool *(*hold)(void *context, const char *name);
    void (*drop)(struct hosted_pool *hosted);
    /* `locations` stand in for spec->members. `key` may be NULL. A dry run only fills `preview`. */
    int (*create)(void *context, struct pool_spec *spec, const json_t *locations, const struct given_key *key,
                  bool dry_run, struct layout_preview *preview, struct error *err);
    /* `name` gets the name that the pool has here. */
    int (*import)(void *context, const struct import_request *request, char name[NAME_BYTES],
                  struct error *err);
    /* For a pool that the caller does not hold, open or not. */
    int (*rename)(void *context, const char *name, const char *new_name, struct error *err);
    /* Releases or destroys a pool that the caller does not hold. One that is not open is only forgotten. */
    int (*remove)(void *context, const char *name, enum pool_closing how, struct error *err);
    /* As pool_upgrade, for a pool that is open. One call at a time for each pool. */
    int (*upgrade)(struct hosted_pool *hosted, uint64_t *job, struct error *err);
    /* `directory` may be NULL. */
    int (*scan)(void *context, const char *directory, json_t **pools, struct error *err);
    /* Likewise, for those that are large enough to be members. */
    int (*disks)(void *context, const char *directory, json_t **disks, struct error *err);
    json_t *(*events)(struct hosted_pool *hosted); /* oldest first */
    /* Adds to the pool's events. */
    void (*note)(struct hosted_pool *hosted, const char *text);
    /* Neither waits. The first adds to the events of every pool here. The second names the token behind
     * the creates, imports, renames and removals that follow. */
    void (*note_all)(void *context, const char *token, const char *text);
    void (*act_as)(void *context, const char *token);
    /* Does not wait. Fails while the state directory has no room. */
    int (*check_state)(void *context, struct error *err);
};

struct key_operations {
    /* For a pool that the caller does not hold. Checks the key, and opens the pool if it is not open. */
    int (*unlock)(void *context, const char *name, const struct given_key *key, struct error *err);
    /* In a cluster: if another gateway owns the pool, this one keeps the key so that it can take over. */
    int (*keep)(void *context, const char *name, const struct given_key *key, struct error *err);
    /* These two are for an encrypted pool that is open. */
    bool (*fits)(struct hosted_pool *hosted, const struct given_key *key);
    int (*rekey)(struct hosted_pool *hosted, const struct given_key *key, struct error *err);
};

/* The schema "Io". */
json_t *io_json(const struct load_counters *counters);

/* Always EINVAL. */
int refuse_plain_pool(const char *name, struct error *err);

struct member_operations {
    /* Opens a disk that is to join the pool. */
    int (*open)(struct hosted_pool *hosted, const char *location, bool force, bool dry_run,
                struct member **member, struct error *err);
    /* Reads the label at `location`, whoever holds the disk. */
    int (*identify)(void *context, const char *location, struct member_identity *identity, struct error *err);
    /* Finds a member that is out and attaches it. `location` (may be NULL) is where the user says it is. */
    int (*insert)(struct hosted_pool *hosted, const struct member_status *member, const char *location,
                  bool force, struct error *err);
    /* These two do not wait. */
    int (*fault)(struct member *member, const char *fault, struct error *err);
    const char *(*faults)(const struct member *member, char *text, size_t size);
};

/* `arguments` are those of the route, already checked. `local_host` is the request's. */
struct export_operations {
    int (*create)(void *context, struct volume *volume, const json_t *arguments, struct error *err);
    int (*remove)(void *context, struct volume *volume, bool nbd, bool force, struct error *err);
    /* Does not wait. NULL if it is not exported over NBD or, without `nbd`, over iSCSI. */
    json_t *(*find)(void *context, struct volume *volume, bool nbd, const char *local_host);
    /* EBUSY, naming them, while initiators are connected to `volume` or, if that is NULL, to the pool. */
    int (*guard)(void *context, struct pool *pool, struct volume *volume, bool recursive, const char *action,
                 struct error *err);
    /* Does not wait. While they are held, sessions that have not used the volume yet wait. */
    void (*hold_newcomers)(void *context, struct volume *volume, bool hold);
    json_t *(*targets)(void *context, struct pool *pool, const char *local_host);
    int (*target_set)(void *context, struct pool *pool, const char *name, const json_t *arguments,
                      struct error *err);
    /* Checks the arguments of a new host, and fills in its entry for the keyring. */
    int (*make_host)(void *context, const json_t *arguments, json_t *entry, struct error *err);
    /* Does not wait. "POOL/NAME" of each target that allows it. */
    json_t *(*targets_of_host)(void *context, const char *name);
    /* Puts the keyring's hosts into force. */
    void (*follow_hosts)(void *context);
    int (*sessions)(void *context, struct pool *pool, json_t **sessions, struct error *err);
    /* Does not wait. Those of one pool or, for "", of the gateway itself. */
    json_t *(*problems)(void *context, const char *pool);
    /* The fields of the schema "Server" that concern iSCSI and NBD. */
    json_t *(*gateway)(void *context);
};

/* Other gateways answer with api_dispatch, and `forwarded` set. */
struct cluster_operations {
    /* If another gateway owns the pool, has it answer and returns true. */
    bool (*forward)(void *context, const char *pool, const struct api_request *request,
                    struct api_reply *reply);
    /* Sends the request to every other gateway that is up: [{"status": N, "body": ...}, ...]. */
    json_t *(*ask_all)(void *context, const struct api_request *request);
    int (*status)(void *context, json_t **status, struct error *err);
    /* Drains a gateway, or lets it own pools again. */
    int (*drain)(void *context, const char *gateway, bool drained, struct error *err);
    /* EBUSY, naming it, if an upgrade would give the pool a feature that some gateway does not know. */
    int (*check_upgrade)(void *context, const char *pool, struct error *err);
};

struct api_host {
    struct event_base *base;
    struct sched *sched;
    const char *name; /* of this gateway */
    void *context;
    const struct pool_operations *pools;
    const struct key_operations *keys;
    const struct member_operations *members;
    const struct export_operations *exports;
    const struct cluster_operations *cluster; /* NULL for a gateway that is alone */
    void *cluster_context;
    struct keyring *keyring;
    struct workers *remote_workers;
};
