/* reod's end of a ring: link.c makes and ends the connection, requests.c serves it. */
#pragma once

#include "server/tgt/ring.h"
#include "server/tgt/state.h"

struct link_unit {
    struct ring_unit entry;
    struct route route;
    bool reported; /* as leading nowhere */
};

struct link_nexus {
    uint32_t serial;
    struct scsi_nexus nexus;
    bool authenticated;
    unsigned holds; /* its place in the table, and its requests */
    struct route admitted;
    bool opened; /* it began as a host does that opens a LUN, and not with I/O, as after a reconnection */
    uint64_t used[TARGET_LUN_MAX / 64 + 1]; /* a bit for each LUN number that it has sent a command */
    uint8_t (*pool_ids)[UUID_BYTES];        /* those that have to hear of its end */
    size_t pool_count;
};

struct slot {
    struct link *link;
    bool busy;
    struct ring_request entry;
    struct link_nexus *nexus;
};

struct link {
    struct list link;
    struct gateway *gateway;
    bool private, closed;
    int socket, fds[RING_FDS];
    struct event *socket_event, *request_event, *flush_event;
    struct ring *ring; /* NULL until the hello */
    uint32_t request_head, reply_tail;
    uint64_t unannounced, unannounced_bytes;
    struct group fibers;
    struct slot slots[RING_SLOTS];
    struct link_unit *units[RING_UNITS];
    struct link_nexus *nexuses[RING_NEXUSES];
};

/* Starts a fiber for each new request. Returns what is wrong with the ring, or NULL. */
const char *link_take_requests(struct link *link);
void link_flush(struct link *link);
/* Ends every session of a closed link. */
void link_lose_nexuses(struct link *link);
