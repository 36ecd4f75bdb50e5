/*
 * One disk of a node, and who may use it.
 *
 * At most one connection holds the disk. It loses it to a higher term of the same authority, or to its own
 * session on a new connection; anyone else is refused while it lives. The new holder is confirmed only once
 * the old one's I/O has ended.
 *
 * A fence is durable before its holder's first write. It is made so at once only if the disk's record is
 * already that authority's, so a disk that merely turned up at a known address is left untouched.
 */
#pragma once

#include "reo/base/turnstile.h"
#include "server/node/fence_record.h"

struct served_disk;

/* A connection's use of a disk. */
struct claim {
    struct served_disk *disk; /* NULL until it is granted */
    enum member_access access;
    struct fence fence;
    uint64_t session, boot_id;
    int revoked; /* the status of its I/O from now on */
};

struct served_disk {
    char name[MEMBER_NAME_BYTES], path[MEMBER_LOCATION_BYTES];
    struct backend *backend;
    struct sched *sched;
    struct member *member; /* NULL while it cannot be opened */
    uint64_t boot_id;      /* new each time it is opened; 0 once it has failed */
    struct fence_record record;
    struct claim *holder;
    struct claim latest;       /* the last holder, connected or not */
    uint64_t writer_session;   /* the last one to write */
    struct turnstile changing; /* taken to change the holder, the record or the member */
    unsigned active_ios;
    struct waitq changed;
};

/* All but the last two wait. */
int served_disk_open(struct served_disk *disk, struct error *err);
/* `claim` has its access, fence and session, and to resume a session also its boot id. */
int served_disk_grant(struct served_disk *disk, struct claim *claim, bool require_blank, struct error *err);
int claim_perform(struct claim *claim, enum member_op op, uint64_t offset, void *buffer, size_t length,
                  struct error *err);
/* None of its I/O is in progress. */
void claim_release(struct claim *claim);
void served_disk_close(struct served_disk *disk);
/* Waits. As member_ops.wipe_signatures. */
int claim_wipe_signatures(struct claim *claim, struct error *err);
/* Waits. As member_ops.measure. */
int claim_measure(struct claim *claim, uint64_t *size_bytes, struct error *err);
int claim_health(const struct claim *claim, struct member_health *health, struct error *err);
