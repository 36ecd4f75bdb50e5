/* A SCSI disk on a volume. It knows nothing of tgt. Conventions are in reo/pool.h. */
#pragma once

#include "server/scsi/command.h"
#include "server/scsi/counters.h"

#define LUN_NAA_BYTES 16
#define LUN_PORT_GROUPS_MAX 32

struct lun;

enum path_state {
    PATH_OPTIMIZED = 0,
    PATH_NON_OPTIMIZED = 1,
};

/* A gateway: a target port group with one port of the same number. */
struct port_group {
    uint16_t id;
    enum path_state state;
};

struct lun_host {
    struct sched *sched;
    void *context;
    bool read_only;
    /* For EXTENDED COPY: another unit of the pool, if this initiator may use it. May be NULL. */
    struct lun *(*find)(void *context, const struct lun *asking, const struct scsi_nexus *nexus,
                        const uint8_t naa[LUN_NAA_BYTES]);
    /*
     * Set in a cluster only; returns how many it filled. The unit then reports ALUA, and keeps even
     * reservations without APTPL when it is opened again, because a failover is not a power cut.
     */
    unsigned (*port_groups)(void *context, struct port_group groups[LUN_PORT_GROUPS_MAX]);
};

/* Waits. Holds the volume and loads its reservations. `host` is copied. */
int lun_open(const struct lun_host *host, struct volume *volume, struct lun **lun, struct error *err);
/* Waits, also for commands in progress; begin no new ones. */
void lun_close(struct lun *lun);
/* Waits. A resize or a change of `sync` is noticed here, and raises its unit attention. A
 * command that the pool cannot serve for now is held, for up to SCSI_HOLD_MAX. */
void lun_execute(struct lun *lun, struct scsi_command *command);

/* While they are held, the commands of sessions that have not used the unit yet wait. */
void lun_hold_newcomers(struct lun *lun, bool hold);

/* LOGICAL UNIT RESET through `port`, whose transport tells its own initiators. */
void lun_reset(struct lun *lun, uint16_t port);
/* That session has ended; a session of 0 means all of the port, and a port of 0 all sessions. */
void lun_nexus_lost(struct lun *lun, uint16_t port, uint64_t session);

/* Whether that session has sent the unit a command. */
bool lun_knows(const struct lun *lun, const struct scsi_nexus *nexus);
bool lun_has_naa(const struct lun *lun, const uint8_t naa[LUN_NAA_BYTES]);
const struct lun_counters *lun_counters(const struct lun *lun);
