/*
 * What the front end's files share. Private to server/tgt.
 *
 * The gateway's targets say what should be; a presence says what tgtd has. presence.c makes tgtd follow,
 * again after every restart. Presences and tgtd are changed only under the gateway's lock.
 */
#pragma once

#include "server/block/front.h"
#include "server/tgt/portal.h"
#include "server/tgt/service.h"
#include "server/tgt/tgtd.h"

/* Restarts of tgtd count as recent until it has run for this long. */
#define RESTARTS_WINDOW (600 * SECOND)

struct presence {
    struct list link;
    int tid;
    const struct target *target; /* NULL once it should go */
    bool settled;
    unsigned steps;                /* of its creation that are done */
    struct rules bound;            /* its entries in tgt's access lists, as bind requests */
    struct chap_account *accounts; /* that it needs tgt to have */
    size_t account_count;
    struct access_rules access; /* what it was last opened with */
    bool open;
    struct export *units;
    size_t unit_count;
    int failure; /* of the last try */
};

struct iscsi_service {
    struct iscsi_options options;
    struct gateway *gateway;
    struct portal portals[ISCSI_PORTALS_MAX];
    struct tgtd tgtd;
    struct list presences, links;
    int next_tid;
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

/* listening.c. Both wait. */
/* While none is open. Fails for a portal that cannot be had, unless its address may yet come up. */
int portals_check(struct iscsi_service *iscsi, struct error *err);
/* Opens those that are not open, once it is serving. */
void portals_sync(struct iscsi_service *iscsi);

/* presence.c */
void presence_follow(struct iscsi_service *iscsi, const struct target *old, const struct target *target);
struct presence *presence_of(const struct iscsi_service *iscsi, const struct target *target);
/* Waits. One try at making tgtd match; true if something waits only for commands to end. */
bool presences_sync(struct iscsi_service *iscsi);
/* Waits. Tries for a little while. What is left is tried again later, and shows in status. */
void presences_settle(struct iscsi_service *iscsi);
/* tgtd has gone, and with it all that it had. */
void presences_forget(struct iscsi_service *iscsi);
/* Frees them all. */
void presences_discard(struct iscsi_service *iscsi);

/* accounts.c. The first two wait. */
/* For a presence that has none. EEXIST if another gives one of their users another secret. */
int accounts_add(struct iscsi_service *iscsi, struct presence *presence, const struct access_rules *access);
int accounts_drop(struct iscsi_service *iscsi, struct presence *presence);
void accounts_forget(struct presence *presence);

/* connections.c. Both wait. */
struct tgtd_connection {
    uint64_t session;
    uint32_t id;
    char initiator[IQN_BYTES], address[ADDRESS_BYTES];
};

/* The caller frees *connections. */
int connections_list(struct iscsi_service *iscsi, int tid, struct tgtd_connection **connections,
                     size_t *count);
/* For front_end_ops. */
int connections_visit(void *iscsi, const struct target *target, login_visitor *visit, void *argument,
                      struct error *err);

/* reports.c, for front_end_ops */
void report_url(void *iscsi, const char *iqn, unsigned number, const char *local_host, char url[URL_BYTES]);
size_t report_problems(void *iscsi, struct gateway_problem *problems, size_t max);
bool report_target_problem(void *iscsi, const struct target *target, struct gateway_problem *out);

/* link.c */
int links_listen(struct iscsi_service *iscsi, struct error *err);
/* Stops listening and closes every link; their fibers are in iscsi->fibers. */
void links_close(struct iscsi_service *iscsi);
void links_close_private(struct iscsi_service *iscsi);
void links_note_missing(struct iscsi_service *iscsi, bool missing);
/* Whether the private tgtd's plugin has connected. */
bool links_have_private(const struct iscsi_service *iscsi);
/* The session of the private tgtd that has that number there. NULL until it sends a command. */
const struct block_session *links_find_session(const struct iscsi_service *iscsi, uint64_t session);
