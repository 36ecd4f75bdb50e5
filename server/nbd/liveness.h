/*
 * Whether the client at the far end of a socket is still there.
 *
 * A host tells us when a socket is closed, but only behind all that the socket holds, and meanwhile answers
 * probes for it. So where bytes may be on their way, only one thing counts: that the host takes new bytes of
 * ours, which it answers with a reset once the socket is closed.
 */
#pragma once

#include "server/nbd/stream.h"

struct event_base;

struct liveness {
    struct sched *sched;
    int fd;
    struct event *watch; /* NULL unless it is TCP */
    uint64_t watch_due;
    uint64_t open_at; /* the client's end was open then, unless it had bytes left to send */
    uint64_t polled_at, looked_at, taken_bytes;
    uint64_t taken_at; /* its host has acknowledged bytes since then */
    /* Its host was silent, or it may have closed the socket, since we sent the first `old_bytes`. */
    bool needs_new_bytes;
    uint64_t old_bytes;
    /* After NBD_CMD_DISC it may still wait for replies. Over TCP, that looks the same as a closed socket. */
    bool sends_no_more;
};

void liveness_init(struct liveness *liveness, struct event_base *events, struct sched *sched, int fd,
                   bool tcp);
void liveness_free(struct liveness *liveness);
/* Bytes have just come. */
void liveness_heard(struct liveness *liveness);
/* Bytes are about to be sent. */
void liveness_sending(struct liveness *liveness);
/* As check_client in stream.h. */
int liveness_check(struct liveness *liveness, enum nbd_input input, uint64_t period);
