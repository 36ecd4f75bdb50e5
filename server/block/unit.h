/* A volume that is open for requests, at the gateway that owns its pool. Conventions are in reo/pool.h. */
#pragma once

#include "reo/volume.h"
#include "server/block/counters.h"
#include "server/block/request.h"

struct block_unit;

struct unit_host {
    struct sched *sched;
    void *context;
    bool read_only;
    /* The counters of that client's initiator, which outlast the unit. May be NULL. */
    struct load_counters *(*load_of)(void *context, const struct block_client *client);
    /* For copies: another unit of the pool, if this client may use it. May be NULL. */
    struct block_unit *(*find)(void *context, const struct block_unit *asking,
                               const struct block_client *client, const uint8_t wwn[WWN_BYTES]);
    /*
     * Set in a cluster only. The unit then keeps even reservations that are not lasting when it is opened
     * again, because a failover is not a power cut.
     */
    void (*paths)(void *context, struct block_paths *paths);
};

/* Waits. Holds the volume and loads its reservations. `host` is copied. */
int unit_open(const struct unit_host *host, struct volume *volume, struct block_unit **unit,
              struct error *err);
/* Waits, also for requests in progress; begin no new ones. */
void unit_close(struct block_unit *unit);
void unit_add_export(struct block_unit *unit, enum block_protocol protocol, bool read_only);
/* Waits, as unit_close does, for that protocol's requests. The unit is closed with its last export. */
void unit_remove_export(struct block_unit *unit, enum block_protocol protocol);
/*
 * Waits. For every operation that needs an answer. A resize or a change of `sync` is noticed here. A request
 * that the pool cannot serve for now is held, for up to BLOCK_HOLD_MAX.
 */
void unit_execute(struct block_unit *unit, struct block_request *request);

/* While they are held, the requests of sessions that have not used the unit yet wait. */
void unit_hold_newcomers(struct block_unit *unit, bool hold);

/* A reset through `port`, whose front end tells its own initiators. */
void unit_reset(struct block_unit *unit, uint16_t port);
/* A session of 0 means all of the port, and a port of 0 all sessions. */
void unit_end_session(struct block_unit *unit, uint16_t port, uint64_t session);

/* Whether that session has sent the unit a request. */
bool unit_knows(const struct block_unit *unit, const struct block_client *client);
bool unit_has_wwn(const struct block_unit *unit, const uint8_t wwn[WWN_BYTES]);
const struct unit_counters *unit_counters(const struct block_unit *unit);
