/* reod's end of a ring: link.c makes and ends the connection, requests.c serves it. */
#pragma once

#include "server/tgt/ring.h"
#include "server/tgt/state.h"

struct link_unit {
    struct ring_unit entry;
    struct export_handle handle;
    bool reported; /* as leading nowhere */
};

struct link_nexus {
    uint32_t serial;
    struct block_session *session; /* NULL if the entry is free */
};

struct link_slot {
    struct link *link;
    bool busy;
    struct ring_request entry;
    struct block_session *session; /* held; NULL for a reset */
};

struct link {
    struct list link;
    struct iscsi_service *iscsi;
    bool private, closed;
    int socket, fds[RING_FDS];
    struct event *socket_event, *request_event, *flush_event;
    struct ring *ring; /* NULL until the hello */
    uint32_t request_head, reply_tail;
    uint64_t unannounced, unannounced_bytes;
    struct group fibers;
    struct link_slot slots[RING_SLOTS];
    struct link_unit *units[RING_UNITS];
    struct link_nexus nexuses[RING_NEXUSES];
};

/* Starts a fiber for each new request. Returns what is wrong with the ring, or NULL. */
const char *link_take_requests(struct link *link);
void link_flush(struct link *link);
/* Ends every session of a closed link. */
void link_lose_nexuses(struct link *link);
