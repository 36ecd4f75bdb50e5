/*
 * What the gateway's files share. Private to server/tgt.
 *
 * A site's targets say what should be; a presence says what tgtd has. Changes go to the pool first, then to
 * the targets, and presence.c makes tgtd follow, again after every restart. One fiber at a time makes
 * changes, and holds `lock` for that; it lets go while it waits for a pool, and keeps just that site. Others
 * may keep a pointer to a target or an export only while `generation` stays the same.
 */
#pragma once

#include "reo/base/codec.h"
#include "reo/base/turnstile.h"
#include "server/tgt/access.h"
#include "server/tgt/portal.h"
#include "server/tgt/remote.h"
#include "server/tgt/tgtd.h"

/* Restarts of tgtd count as recent until it has run for this long. */
#define RESTARTS_WINDOW (600 * SECOND)

struct export
{
    unsigned number;
    uint64_t volume_id;
    bool read_only;
    struct lun *lun; /* NULL in a mirror, and if it could not be opened */
};

struct target {
    struct list link;
    struct site *site;
    uint64_t id; /* of its record */
    char name[NAME_BYTES], iqn[IQN_BYTES];
    struct access access;
    struct export *exports; /* in order of number */
    size_t export_count;
    uint64_t unseen_until; /* its sessions were cut, and initiators may be on their way back */
};

/* A LUN number that a volume has had. */
struct freed {
    uint64_t iqn_hash, volume_id;
    unsigned number;
    bool known;   /* a session may have outlived the export */
    bool watched; /* and if so, it is still logged in here. Not stored */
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
    bool stepped_aside; /* the fiber that changes it waits for its pool, without the lock */
    char problem[512];  /* a record or a unit that could not be loaded */
};

struct presence {
    struct list link;
    int tid;
    const struct target *target; /* NULL once it should go */
    bool settled;
    unsigned steps;     /* of its creation that are done */
    struct rules bound; /* its entries in tgt's access lists, as bind requests */
    char chap_user[CHAP_USER_BYTES], chap_secret[CHAP_SECRET_BYTES];
    struct access access; /* what it was last opened with */
    bool open;
    struct export *units;
    size_t unit_count;
    int failure; /* of the last try */
};

struct gateway {
    struct gateway_options options;
    struct gateway_cluster cluster; /* route is NULL outside one */
    uint16_t port;
    struct portal portals[GATEWAY_PORTALS_MAX];
    int secrets; /* the state directory's chap/ */
    struct tgtd tgtd;
    struct list sites, presences, links;
    uint64_t generation, next_session;
    int next_tid;
    struct turnstile lock;
    bool serving, stopping;
    bool dropped;         /* tgtd was killed on purpose */
    struct waitq changed; /* any of those, or tgtd's exit */
    struct group fibers;
    struct event *listener;
    uint64_t next_complaint; /* about a plugin's hello */
    uint64_t restarts, recent_restarts, last_restart, commands_active;
    uint64_t ping_sent;   /* 0 once tgtd has answered */
    struct error failure; /* why tgtd is not running */
};

/* gateway.c */
bool gateway_awaits_pool(const struct gateway *gateway);
void gateway_event(struct gateway *gateway, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* listening.c. Both wait. */
/* While none is open. Fails for a portal that cannot be had, unless its address may yet come up. */
int portals_check(struct gateway *gateway, struct error *err);
/* Opens those that are not open, once the gateway is serving. */
void portals_sync(struct gateway *gateway);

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

/* secrets.c. These do not wait. */
void secret_load(const struct site *site, struct access *access);
/* Picks a secret_id if it has none. */
int secret_store(const struct site *site, struct access *access, struct error *err);
void secret_delete(const struct site *site, const struct access *access);
/* Also those that a mirror has kept, in case a description was out of date. */
void secrets_delete_all(const struct site *site);

/* sites.c */
struct site *site_of(struct gateway *gateway, const struct pool *pool);
struct site *site_by_id(struct gateway *gateway, const uint8_t id[UUID_BYTES]);
struct target *target_by_name(const struct site *site, const char *name);
/* `target` may be NULL. */
struct export *export_by_volume(const struct site *site, uint64_t volume_id, struct target **target);
/* Waits. Takes the lock, at a time when no other fiber is changing the pool's site. NULL if it has none. */
struct site *site_lock(struct gateway *gateway, const struct pool *pool);
/* These three wait for the pool, which may be stalled, and let go of the lock meanwhile. */
int site_put_record(struct site *site, enum record_kind kind, uint64_t id, const struct encoder *record,
                    struct error *err);
void export_close(struct site *site, struct lun *lun);
int export_open(struct site *site, struct export *export, struct error *err);
/* Puts `target` in the place of `old`, which it frees, and leaves units alone. Either may be NULL. */
void site_replace(struct site *site, struct target *old, struct target *target);
/* Waits. Has tgtd and the other gateways follow a change to an attached pool's targets. */
void site_announce(struct site *site);
/* Waits. Takes it down and frees it. */
void site_remove(struct site *site);

/* presence.c */
void presence_follow(struct gateway *gateway, const struct target *old, const struct target *target);
struct presence *presence_of(const struct gateway *gateway, const struct target *target);
/* Waits. One try at making tgtd match; true if something waits only for commands to end. */
bool presences_sync(struct gateway *gateway);
/* Waits. Tries for a little while. What is left is tried again later, and shows in status. */
void presences_settle(struct gateway *gateway);
/* tgtd has gone, and with it all that it had. */
void presences_forget(struct gateway *gateway);

/* sessions.c */
struct connection {
    uint64_t session;
    uint32_t id;
    char initiator[IQN_BYTES], address[ADDRESS_BYTES];
};

/* Waits. The caller frees *connections. */
int connections_list(struct gateway *gateway, int tid, struct connection **connections, size_t *count);
/* Waits. gateway_guard for a caller that has the lock; a volume_id of 0 means the whole pool. */
int sessions_guard(const struct site *site, uint64_t volume_id, bool recursive, const char *action,
                   struct error *err);
/* Waits, with the lock. Whether a session is logged in to the target here, or that cannot be told. */
bool sessions_any(const struct site *site, const struct target *target);

/* link.c */
struct link_nexus;

int links_listen(struct gateway *gateway, struct error *err);
/* Stops listening and closes every link; their fibers are in gateway->fibers. */
void links_close(struct gateway *gateway);
void links_close_private(struct gateway *gateway);
void links_note_missing(struct gateway *gateway, bool missing);
/* Whether the private tgtd's plugin has connected. */
bool links_have_private(const struct gateway *gateway);
/* The session of the private tgtd that has that number there. NULL until it sends a command. */
const struct link_nexus *links_find_session(const struct gateway *gateway, uint64_t session);
/* Calls `each` for the sessions that come through another tgtd. */
void links_each_foreign(struct gateway *gateway, void (*each)(void *argument, const struct scsi_nexus *nexus),
                        void *argument);

/* route.c */
struct ring_pin;

/* Where a plugin's unit leads, as of `generation`. */
struct route {
    uint64_t generation;
    struct target *target; /* NULL if nowhere */
    struct export *export;
};

void route_find(struct gateway *gateway, const char *path, bool private, struct ring_pin *pin,
                struct route *route);
/* Waits. `lun` may be NULL; it saves looking the unit up. */
void route_request(struct gateway *gateway, struct lun_request *request, struct lun *lun);
/* Waits. The answer while a unit leads nowhere. It is held while a pool may yet come. */
void route_not_ready(struct gateway *gateway, struct scsi_command *command);
