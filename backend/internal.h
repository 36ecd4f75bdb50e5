/* What the files of backend/ share. */
#pragma once

#include "backend/backend.h"
#include "backend/stand_ins.h"
#include "backend/transfer.h"

#define REMOTE_SCHEME "reo://"
#define LOCAL_DEADLINE (20 * SECOND)
#define REMOTE_DEADLINE (4 * SECOND)

struct backend {
    struct event_base *events;
    struct sched *sched;
    uint64_t local_deadline, remote_deadline;
    struct workers *workers;
    struct file_transfers *transfers;
    struct stand_ins stand_ins;
    struct tls *tls;   /* NULL without a key file */
    struct list hangs; /* local.c's: paths with an open or an I/O that has outlasted its deadline */
};

/* These wait, and fail as backend_open does. */
int local_open(struct backend *backend, const char *path, const struct member_options *options,
               struct member **member, struct error *err);
int remote_open(struct backend *backend, const char *location, const struct member_options *options,
                struct member **member, struct error *err);

/* Takes `inner`. */
struct member *fault_wrap(struct backend *backend, struct member *inner);
