/*
 * What the gateway's files share. Private to server/block.
 *
 * A site's targets say what should be served. Changes go to the pool first, then to the targets, and then the
 * front ends follow. One fiber at a time makes changes, and holds `lock` for that; it lets go while it waits
 * for a pool, and keeps just that site. Others may keep a pointer to a target or an export only while
 * `generation` stays the same.
 */
#pragma once

#include "reo/base/codec.h"
#include "reo/base/turnstile.h"
#include "server/block/front.h"
#include "server/block/remote.h"
#include "server/block/targets.h"
#include "server/block/unit.h"

/* A LUN number that a volume has had. */
struct freed {
    uint64_t iqn_hash, volume_id;
    unsigned number;
    bool known;   /* a session may have outlived the export */
    bool watched; /* and if so, it is still logged in here. Not stored */
};

struct initiator_load {
    struct list link;
    char name[CLIENT_NAME_BYTES];
    struct load_counters counters;
};

/* A pool whose targets are served. */
struct site {
    struct list link;
    struct gateway *gateway;
    uint8_t id[UUID_BYTES];
    char name[NAME_BYTES];
    struct pool *pool; /* NULL in a mirror */
    bool read_only;    /* its targets are then changed in memory only */
    bool executes;     /* its units are open */
    struct list targets;
    uint64_t next_id;
    struct freed *freed; /* oldest first */
    size_t freed_count;
    struct list initiators; /* of initiator_load */
    size_t initiator_count;
    bool stepped_aside; /* the fiber that changes it waits for its pool, without the lock */
    char problem[512];  /* a record or a unit that could not be loaded */
};

struct front_end {
    struct list link;
    const struct front_end_ops *ops;
    void *context;
};

struct block_session {
    struct list link; /* until it is closed */
    struct gateway *gateway;
    struct block_client client;
    bool authenticated, listed, fresh; /* as in session_login */
    bool closed;
    unsigned holds;
    const struct target *admitted_to;       /* the last whose rules it passed, */
    uint64_t admitted_in;                   /* in this generation */
    uint64_t used[TARGET_LUN_MAX / 64 + 1]; /* a bit for each LUN number that it has sent a request */
    uint8_t (*pool_ids)[UUID_BYTES];        /* those that have to hear of its end */
    size_t pool_count;
};

struct gateway {
    struct gateway_options options;
    struct gateway_cluster cluster; /* route is NULL outside one */
    uint16_t port;
    int secrets; /* the state directory's chap/ */
    struct list front_ends, sites, sessions;
    struct initiator_host *hosts;
    size_t host_count;
    uint64_t generation, last_session;
    struct turnstile lock;
    struct waitq site_back; /* one is no longer stepped aside */
    bool stopping;
};

/* gateway.c. `target` may be NULL. */
bool front_serves(const struct front_end *front, const struct target *target);
bool fronts_speak(const struct gateway *gateway, enum block_protocol protocol);
/* Both need the lock; see front_end_ops. The second waits. */
void fronts_note_change(struct gateway *gateway, const struct target *old, const struct target *target);
void fronts_follow(struct gateway *gateway, bool patient);

/* record.c */
struct target *target_new(void);
struct target *target_clone(const struct target *target);
void target_free(struct target *target);
void targets_free(struct list *targets);
void target_encode(struct encoder *out, const struct target *target, bool secret);
/* NULL if it is malformed or of a later version. */
struct target *target_decode(struct decoder *in);

/* A site's targets, with their secrets, as one gateway tells another. */
struct description {
    uint8_t id[UUID_BYTES];
    char name[NAME_BYTES];
    struct list targets;
    bool unreadable; /* some were left out */
};

/* The caller frees the bytes. */
void *description_encode(const struct site *site, size_t *length);
/* After a success, the caller frees its targets. */
bool description_decode(struct decoder *in, struct description *description);

/* numbers.c. All but the last wait. */
/* `targets` are those that the pool records. */
int numbers_load(struct site *site, struct pool *pool, struct list *targets, struct error *err);
/* Checks the number of a new export, or picks one if that is 0. `target` is new, or a copy of `old`. */
int numbers_choose(const struct site *site, const struct target *target, const struct target *old,
                   struct export *export, bool force, struct error *err);
/* Call it before the export goes. */
int numbers_free(struct site *site, const struct target *target, const struct export *export,
                 struct error *err);
/* The target's sessions have been cut, and may come back. */
void numbers_lose_sight(struct site *site, struct target *target);

/* targets.c */
uint64_t target_hash(uint64_t hash, const char *text);
/* "VOL", or a snapshot's two names with `separator` between them. Returns `text`. */
const char *volume_path(const struct site *site, const struct volume *volume, char separator,
                        char text[2 * NAME_BYTES]);

/* Waits. Writes its record, or deletes that if it has no export left. */
int target_save(struct site *site, const struct target *target, struct error *err);

/* hosts.c. These do not wait. */
/* Gives the rules what their hosts' names now stand for. */
void hosts_resolve(const struct gateway *gateway, struct access_rules *access);
/* For new rules: their hosts exist, and can share a target. */
int hosts_check_rules(const struct gateway *gateway, const struct access_rules *access, struct error *err);
/* EEXIST if the user has another secret in a host, or on a target. Those two, which may be NULL, do not
 * count. */
int chap_user_check(const struct gateway *gateway, const char *user, const char *secret, const char *own_host,
                    const char *own_iqn, struct error *err);
/* Whether the target shuts out a host that it should allow. Fills in the text and the next step. */
bool hosts_problem(const struct target *target, struct gateway_problem *out);

/* nbd_names.c */
/* Gives a new NBD target of the site its `iqn`. */
void nbd_name_choose(const struct site *site, const struct volume *volume, struct target *target);
/* Waits. For the targets of a pool that is being attached, before their units are opened. */
void nbd_targets_review(struct site *site, struct list *targets);

/* secrets.c. These do not wait. */
void secret_load(const struct site *site, struct access_rules *access);
/* Picks a secret_id if it has none. */
int secret_store(const struct site *site, struct access_rules *access, struct error *err);
void secret_delete(const struct site *site, const struct access_rules *access);
/* Also those that a mirror has kept, in case a description was out of date. */
void secrets_delete_all(const struct site *site);

/* sites.c */
struct site *site_of(struct gateway *gateway, const struct pool *pool);
struct site *site_by_id(struct gateway *gateway, const uint8_t id[UUID_BYTES]);
/* Only those of iSCSI go by their `name`. */
struct target *target_by_name(const struct site *site, const char *name);
/* `target` may be NULL. */
struct export *export_by_volume(const struct site *site, enum block_protocol protocol, uint64_t volume_id,
                                struct target **target);
/* The unit that the volume's exports among `targets` share, or NULL. */
struct block_unit *unit_among(const struct list *targets, uint64_t volume_id);
/* Waits. Takes the lock, at a time when no other fiber is changing the pool's site. NULL if it has none. */
struct site *site_lock(struct gateway *gateway, const struct pool *pool);
/* These three wait for the pool, which may be stalled, and let go of the lock meanwhile. */
int site_put_record(struct site *site, enum record_kind kind, uint64_t id, const struct encoder *record,
                    struct error *err);
void export_close(struct site *site, enum block_protocol protocol, struct block_unit *unit);
int export_open(struct site *site, const struct list *targets, enum block_protocol protocol,
                struct export *export, struct error *err);
/* Puts `target` in the place of `old`, which it frees, and leaves units alone. Either may be NULL. */
void site_replace(struct site *site, struct target *old, struct target *target);
/* Waits. Has the front ends and the other gateways follow a change to an attached pool's targets. */
void site_announce(struct site *site);
/* Waits. Takes it down and frees it. */
void site_remove(struct site *site);

/* load.c */
struct load_counters *site_load_of(void *site, const struct block_client *client);
void site_free_load(struct site *site);

/* sessions.c */
/* Whether the target's rules let the session in. If so, it counts as a user of the export from now on. */
bool session_admit(struct block_session *session, const struct target *target, const struct export *export);
bool session_has_used(const struct block_session *session, const struct export *export);

/* guards.c */
/* Waits, with the lock. As gateway_guard, for the sessions of one export. */
int sessions_guard(const struct site *site, enum block_protocol protocol, uint64_t volume_id,
                   const char *action, struct error *err);
/* Waits, with the lock. Whether a session is logged in to the target here, or that cannot be told. */
bool sessions_any(const struct site *site, const struct target *target);

/* reports.c. An export, as messages name it; a `number` of 0 is any of the target. Returns `text`. */
#define EXPORT_TEXT_BYTES (IQN_BYTES + 32)
const char *export_text(enum block_protocol protocol, const char *target, const char *iqn, unsigned number,
                        char text[EXPORT_TEXT_BYTES]);

/* route.c */
/* Waits. `unit` may be NULL; it saves looking it up. */
void route_request(struct gateway *gateway, struct block_request *request, struct block_unit *unit);
