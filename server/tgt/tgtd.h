/* One run of the private tgtd: the process, its log, and its management socket. */
#pragma once

#include "reo/base/fiber.h"

#include <sys/types.h>

struct event_base;

struct tgtd {
    /* Set by the owner. */
    struct event_base *base;
    struct sched *sched;
    int directory; /* the state directory's tgt/ */
    bool batching;
    struct waitq *on_exit;

    pid_t pid;   /* 0 when there is none */
    bool exited; /* tgtd_end has yet to be called */
    struct event *log_event;
    char line[512], last_line[512];
    size_t line_bytes;
};

/* Waits until it answers. It starts with no portal. */
int tgtd_start(struct tgtd *tgtd, struct error *err);
/* Waits until it is gone, and gives its wait status. */
int tgtd_end(struct tgtd *tgtd);

/* These numbers are tgt's. */
enum admin_mode {
    ADMIN_TARGET = 1,
    ADMIN_UNIT = 2,
    ADMIN_PORTAL = 3,
    ADMIN_CONNECTION = 6,
    ADMIN_ACCOUNT = 7,
};

enum admin_op {
    ADMIN_NEW,
    ADMIN_DELETE,
    ADMIN_SHOW,
    ADMIN_BIND,
    ADMIN_UNBIND,
    ADMIN_UPDATE,
};

struct admin {
    enum admin_mode mode;
    enum admin_op op;
    int tid;
    uint64_t session, lun;
    uint32_t connection;
    char **reply;      /* if not NULL, gets the text of the answer, which the caller frees */
    uint64_t patience; /* if not 0, it gives EPIPE after that long, and leaves tgtd alone */
};

/*
 * Waits. What tgtadm does, with no command line for a secret to show in. EBUSY if the target or unit is in
 * use, EINVAL if tgtd refuses otherwise, EPIPE if it is gone. One that does not answer in time is killed.
 */
int tgtd_admin(struct tgtd *tgtd, struct admin admin, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
