/*
 * The shared memory between bs_reo.so and reod. The plugin makes it, and sends it with two eventfds over the
 * socket tgt/ring of the state directory; the link lasts as long as that connection. Every request, notices
 * too, owns one of the slots until its reply, so neither queue can overflow. reod trusts nothing in here: it
 * copies what it reads, and then checks it.
 */
#pragma once

#include "server/scsi/command.h"

#include <stdatomic.h>
#include <sys/eventfd.h>
#include <time.h>

#define RING_DIRECTORY "tgt"
#define RING_SOCKET "ring"
#define RING_MAGIC 0x474e4952 /* "RING" */
#define RING_VERSION 1

#define RING_SLOTS 1024
#define RING_UNITS 16384
#define RING_NEXUSES 4096
#define RING_PATH_BYTES 240
#define RING_DATA_PAGES 32768

/* The other side is woken at the end of a burst, or sooner once it has this much to do. */
#define RING_BATCH_ENTRIES 16
#define RING_BATCH_BYTES (256 * KIB)

/* Settings of the private tgtd, in its environment. */
#define RING_ENV_PARENT "REO_TGT_PARENT"
#define RING_ENV_BATCHING "REO_TGT_BATCHING"
/* Marks an entry in tgt's address list as an initiator name that is required as well as an address. */
#define RING_REQUIRED_NAME "name:"
/*
 * Marks an entry there as "INITIATOR USER MUTUAL_USER": the only account by which that name may log in, and
 * the one, if any, by which the target answers it.
 */
#define RING_REQUIRED_ACCOUNT "chap:"
/* Begins the first entry there, and is followed by ring_clock as of when the entries were made. */
#define RING_RULES_SINCE "since:"
/* The --bsopts by which reod tells its own tgtd which units are of one pool. */
#define RING_POOL_OPTION "pool="

enum ring_descriptor {
    RING_FD_MEMORY,
    RING_FD_REQUESTS,
    RING_FD_REPLIES,
    RING_FDS,
};

struct ring_hello {
    uint32_t magic, version;
};

enum ring_kind {
    RING_COMMAND,
    RING_RESET,      /* names only a unit */
    RING_NEXUS_LOST, /* names only a nexus */
};

/*
 * An entry of a table. The serial, never 0, tells the users of one index apart. The low 16 bits of a nexus's
 * are tgt's number for the session.
 */
struct ring_ref {
    uint32_t index, serial;
};

struct ring_request {
    uint32_t slot;
    uint16_t kind;
    uint8_t direction, waited_seconds; /* in the plugin */
    struct ring_ref unit, nexus;
    uint32_t data_page, data_bytes;
    uint8_t cdb[SCSI_CDB_BYTES];
};

struct ring_reply {
    uint32_t slot, wanted_bytes;
    uint8_t status, sense_bytes, sense[SCSI_SENSE_BYTES];
};

struct ring_unit {
    uint32_t serial;
    char path[RING_PATH_BYTES]; /* "IQN/LUN" or "POOL/VOL[@SNAP]" */
    struct unit_id pin;         /* see export_handle. The plugin keeps it over reod's restarts */
};

struct ring_nexus {
    uint32_t serial;
    char name[CLIENT_NAME_BYTES], address[CLIENT_ADDRESS_BYTES];
    uint8_t isid[CLIENT_INSTANCE_BYTES];
    uint8_t resumed, authenticated;
};

struct ring_queue {
    _Alignas(64) _Atomic uint32_t tail; /* entries produced so far */
    _Alignas(64) _Atomic uint32_t busy; /* the consumer will look again without being woken */
};

struct ring {
    struct ring_queue request_queue, reply_queue;
    _Atomic uint32_t targets_missing; /* from reod: it knows of a pool whose targets are not up */
    struct ring_request requests[RING_SLOTS];
    struct ring_reply replies[RING_SLOTS];
    struct ring_unit units[RING_UNITS];
    struct ring_nexus nexuses[RING_NEXUSES];
    _Alignas(PAGE_BYTES) uint8_t data[RING_DATA_PAGES][PAGE_BYTES];
};

/* A system tgtd keeps its plugin while reod is upgraded, so a later reod must go on serving this layout. */
_Static_assert(sizeof(struct ring_request) == 48 && sizeof(struct ring_reply) == 44 &&
                   sizeof(struct ring_unit) == 272 && sizeof(struct ring_nexus) == 300 &&
                   offsetof(struct ring, requests) == 260 && sizeof(struct ring) == 140001280,
               "another layout needs another RING_VERSION");

/* The same in both processes. */
static inline uint64_t ring_clock(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

/* Call it after raising the tail. */
static inline void ring_wake(struct ring_queue *queue, int eventfd)
{
    if (!atomic_exchange(&queue->busy, 1))
        eventfd_write(eventfd, 1);
}

/* The tail that a consumer should read up to. Anything produced after this wakes it again. */
static inline uint32_t ring_collect(struct ring_queue *queue)
{
    atomic_store(&queue->busy, 0);
    return atomic_load(&queue->tail);
}
