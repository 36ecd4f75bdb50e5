/* The iSCSI front end: a supervised tgtd that has the gateway's targets, and the ring of any tgtd. */
#pragma once

#include "reo/base/fiber.h"

#define ISCSI_PORTALS_MAX 16

struct event_base;
struct gateway;
struct iscsi_service;

struct iscsi_options {
    struct event_base *base;
    struct sched *sched;
    const char *state_dir;      /* exists; gets tgt/ for sockets */
    const char *const *portals; /* "ADDR:PORT" or "[ADDR6]:PORT"; port 0 picks a free one */
    unsigned portal_count;
    bool no_batching; /* leave tgtd to send one packet for each reply */
    bool no_tgtd;     /* start none: only a system tgtd serves the exports (tgtadm --bstype reo) */
};

/*
 * Waits. Copies the options. A portal that is malformed or taken, and a missing tgtd, are named. Call it
 * before the gateway has pools. gateway_stop ends and frees it.
 */
int iscsi_start(struct gateway *gateway, const struct iscsi_options *options, struct iscsi_service **iscsi,
                struct error *err);
/*
 * Waits. Opens the portals. Call it once the remembered pools are attached, so that a returning initiator is
 * not told that its target is gone. One whose address is not up is a problem, and is tried every second.
 */
int iscsi_serve(struct iscsi_service *iscsi, struct error *err);
/* Portal number `index` as "ADDR:PORT", with the port that was picked; NULL after the last. */
const char *iscsi_portal(const struct iscsi_service *iscsi, unsigned index);

struct iscsi_status {
    int tgtd_pid; /* 0 while none runs */
    uint64_t tgtd_restarts, commands_active;
};

void iscsi_status(const struct iscsi_service *iscsi, struct iscsi_status *status);
