/*
 * An initiator's view of one LUN. Like a multipath driver, it logs in again through the next URL when a
 * connection breaks, and sends again what was not acknowledged, but never what was.
 */
#pragma once

#include "reo/base/list.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>

#define LUN_INITIATOR_DEFAULT "iqn.2026-01.org.reo:client"

struct lun_options {
    char *const *urls; /* paths to the same LUN; borrowed while it is open */
    unsigned url_count;
    const char *initiator; /* NULL for the default */
    uint64_t patience;     /* how long a request may take, reconnections included */
    uint64_t path_timeout; /* silence after which the next URL is tried; 0 for never */
};

struct lun_io {
    bool write;
    uint64_t offset;
    uint32_t length;
    uint8_t *buffer;
    uint64_t started;
    char failure[96]; /* what the target said; empty after success */
    void (*done)(struct lun_io *request);
    /* The rest is the LUN's. */
    struct lun_client *lun;
    struct list link;
    struct scsi_task *task;
    struct scsi_iovec iov;
};

struct lun_info {
    uint64_t size_bytes, reconnects;
    uint32_t block_bytes;
};

uint64_t clock_now(void);
int lun_connect(const struct lun_options *options, struct lun_client **lun, struct error *err);
/* Drops the outstanding requests without their `done`. */
void lun_abandon(struct lun_client *lun);
void lun_disconnect(struct lun_client *lun);
const struct lun_info *lun_info(const struct lun_client *lun);
/* Borrows the request until its `done`, which runs inside lun_poll. */
void lun_submit(struct lun_client *lun, struct lun_io *request);
/* Waits up to `timeout` for progress. Fails once a request has outlasted the patience. */
int lun_poll(struct lun_client *lun, uint64_t timeout, struct error *err);
