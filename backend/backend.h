/* Real members, local and remote, driven by a libevent loop. Everything here runs on the loop's thread. */
#pragma once

#include "reo/base/fiber.h"
#include "reo/member.h"

#define FENCE_AUTHORITY_BYTES 16

struct event_base;
struct backend;

struct backend_options {
    struct event_base *events;
    struct sched *sched;
    const char *key_file;     /* NULL: remote members are refused */
    bool no_io_uring;         /* use worker threads, as does REO_NO_IO_URING=1 in the environment */
    uint64_t local_deadline;  /* for one I/O on a local member; 0 for the default */
    uint64_t remote_deadline; /* for a node to show a sign of life; 0 for the default */
};

/* Fails if the key file cannot be used. */
int backend_create(const struct backend_options *options, struct backend **backend, struct error *err);
/* Every member is closed. Call it before freeing the event base. */
void backend_destroy(struct backend *backend);
/* "io_uring" or "threads". */
const char *backend_io_method(const struct backend *backend);

enum member_access {
    ACCESS_WRITE, /* locked against everyone else */
    ACCESS_READ,  /* likewise, but nothing can be written */
    ACCESS_PEEK,  /* read-only and without a lock, whoever holds it */
};

/* Who may write to a remote disk. Under one authority, a higher term takes the disk from a lower one. */
struct fence {
    uint8_t authority[FENCE_AUTHORITY_BYTES];
    uint64_t term;
};

struct member_options {
    enum member_access access;
    bool require_blank;        /* refuse a file system, a partition table or the like */
    const struct fence *fence; /* copied; NULL for a gateway that is alone */
    /* For a local disk that is only a guess: its deadlines are short, and it is refused while it still hangs.
     */
    bool hasty;
};

/*
 * Waits. `location` is a path or reo://HOST:PORT/DISK. Opening writes nothing to a disk that is not already
 * this fence's. Release the member with member_close. Errors name the location: EINVAL not a location
 * or not a disk, ENOENT, EACCES, EBUSY mounted, in use or already open (never to be forced), EPERM not blank,
 * ESTALE fenced by a newer term, EHOSTUNREACH no answer from the node, ETIMEDOUT none from the disk.
 */
int backend_open(struct backend *backend, const char *location, const struct member_options *options,
                 struct member **member, struct error *err);

/*
 * Waits. For a disk with a pool's label: EPERM if it has been given a file system, a partition table or the
 * like since. Signatures count only if the zeros at its start are gone, because any may turn up in a pool's
 * data.
 */
int backend_check_unclaimed(struct backend *backend, struct member *member, struct error *err);

/* Waits. `recorded` if it is a link to the same disk as `found`, and likelier to survive a restart; else
 * `found`. */
const char *backend_steadier_name(struct backend *backend, const char *recorded, const char *found);

bool location_is_remote(const char *location);

/*
 * Sets a fault on a member that backend_open gave. Kinds add up until "none" clears them.
 *   delay[=TIME]         every I/O takes this much longer: "250ms", "2s"; a bare number is milliseconds
 *   bad-sectors[=WHERE]  reads fail until the page is written again
 *   corruption[=WHERE]   reads give a flipped bit until the page is written again
 *   lost-writes[=WHERE]  writes are acknowledged and dropped
 * WHERE is a share of the pages ("5%") or a range ("OFFSET+LENGTH", as in "16M+64K").
 */
int member_fault_set(struct member *member, const char *text, struct error *err);
/* The faults in force, as they were typed and separated by spaces, or "none". Returns `text`. */
const char *member_fault_describe(const struct member *member, char *text, size_t size);
