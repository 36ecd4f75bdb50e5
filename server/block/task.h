/*
 * What the files that carry out requests share: unit.c, checks.c, and the operations.
 *
 * A unit outlives its visitors, and a visitor its requests. A request counts as `running` from the moment
 * that it passes the checks, with no wait in between, so whoever takes a right away can wait for all that
 * still rely on it.
 */
#pragma once

#include "reo/base/turnstile.h"
#include "server/block/reservations.h"
#include "server/block/unit.h"

#define STEP_BYTES VOLUME_IO_BYTES_MAX

/* What a unit remembers of one session. It lasts until the session has ended and its requests with it. */
struct visitor {
    struct list link;
    struct block_client client;
    unsigned holds;
    unsigned running;      /* requests that have passed the checks and may touch the volume */
    uint64_t aborts;       /* rises when those should give up */
    uint64_t tasks_before; /* the unit's tasks_begun when it came */
    unsigned notices;      /* a bit for each that is pending */
    bool lost;
    bool newcomer;      /* none of its requests has been let in yet */
    bool write_through; /* it has not flushed since the write cache came on, and perhaps never will */
    struct copy_progress copy;
    struct load_counters *load; /* of its initiator */
};

/* Of one limit. */
struct pace {
    uint64_t per_second;
    uint64_t paid_at; /* when that rate will have paid for all that was let through */
};

struct block_unit {
    struct unit_host host;
    struct volume *volume;
    uint8_t wwn[WWN_BYTES];
    uint32_t block_bytes;
    uint64_t size_bytes;
    bool write_cache, write_protected;
    struct {
        bool open, read_only;
    } exports[BLOCK_PROTOCOLS];
    struct list visitors;
    struct list tasks; /* those that are running, in the order in which they began */
    uint64_t tasks_begun;
    struct waitq changed; /* a request has ended */
    struct visitor *claimant;
    struct reservations reservations;
    struct turnstile saving; /* taken to change them */
    bool holds_newcomers;
    bool announce;         /* a claim may have been lost in a failover */
    bool unavailable;      /* the volume's data, as of `pool_checked` */
    uint64_t pool_checked; /* by a request that is held */
    struct {
        uint16_t port;
        uint64_t session, changes;
    } writer; /* the session that last sent a write, and how often that has been another one */
    size_t lent_bytes, unmap_helpers;
    struct unit_counters counters;
    struct pace requests, bytes;
};

struct unit_task {
    struct block_request *request;
    struct block_unit *unit;
    struct visitor *visitor;
    uint64_t aborts;         /* the visitor's when it began */
    uint64_t writer_changes; /* the unit's, likewise */
    struct list link;        /* while it is running */
    uint64_t number;         /* of tasks_begun */
};

/* unit.c. A visitor is held from unit_enter, which waits, until unit_leave. */
struct visitor *unit_enter(struct block_unit *unit, const struct block_client *client);
void unit_leave(struct block_unit *unit, struct visitor *visitor);
bool same_initiator_port(const struct block_client *a, const struct block_client *b);
/* For good: by the client's export, or because it is a snapshot or its pool is read-only. */
bool unit_refuses_writes(const struct block_unit *unit, const struct block_client *client);
/* NOTICE_NONE does nothing. */
void visitor_alert(struct visitor *visitor, enum block_notice notice);
/* `except` may be NULL. */
void unit_alert(struct block_unit *unit, const struct visitor *except, enum block_notice notice);
/* Notices a resize or a change of `sync`. */
void unit_follow_volume(struct block_unit *unit);
/* Waits. A buffer of up to STEP_BYTES. They are rationed, because their requests bring no data. */
uint8_t *unit_borrow(struct block_unit *unit, size_t bytes);
void unit_return(struct block_unit *unit, uint8_t *buffer, size_t bytes);

/* checks.c. These return false if they have ended the task. */
bool task_end(struct unit_task *task, enum block_status status);
bool task_end_at(struct unit_task *task, enum block_status status, uint64_t position);
/* True if the engine's `code` is 0. EIO becomes `failure` at byte `offset`. */
bool task_survives(struct unit_task *task, int code, enum block_status failure, uint64_t offset);
/* True unless a long request should stop. */
bool task_goes_on(struct unit_task *task);
/* Whether that use of `unit`, which may be another than the task's own, is allowed. */
bool task_may(struct unit_task *task, const struct block_unit *unit, enum block_use use);
/* Whether the range is of whole blocks inside the task's unit. */
bool task_covers(struct unit_task *task, struct block_range range);

/* pace.c. Waits, after the task has been carried out. */
void task_pace(struct unit_task *task, uint64_t arrived);

/* count.c */
/* The data that the pool has to read or write for it. Unmapping and zeroing move none. */
uint64_t bytes_moved(const struct block_request *request);
void task_count_begin(struct unit_task *task);
void task_count_end(struct unit_task *task, uint64_t arrived);

/* The operations, which may wait. transfer.c: */
void run_read(struct unit_task *task);
void run_write(struct unit_task *task);
void run_flush(struct unit_task *task);
void run_compare(struct unit_task *task);
void run_compare_and_write(struct unit_task *task);
void run_or(struct unit_task *task);
void run_prefetch(struct unit_task *task);
/* Whether the client counts on the task's change being durable when it ends. */
bool task_wants_fua(const struct unit_task *task);
/* Makes a change that was written without FUA durable, if the client counts on that. */
void task_settle(struct unit_task *task);
/* provision.c: */
void run_unmap(struct unit_task *task);
void run_zero(struct unit_task *task);
void run_fill(struct unit_task *task);
void run_extents(struct unit_task *task);
/* Adds `run` after the last one. False if that would be more than are wanted. */
bool extents_add(struct block_extents *extents, struct block_extent run);
/* changes.c: */
void run_snapshots(struct unit_task *task);
void run_changes(struct unit_task *task);
/* copy.c: */
void run_find(struct unit_task *task);
void run_copy(struct unit_task *task);
void run_copy_progress(struct unit_task *task);
/* reserve.c: */
void run_claim(struct unit_task *task);
void run_unclaim(struct unit_task *task);
void run_reserve(struct unit_task *task);
void run_reservations(struct unit_task *task);
