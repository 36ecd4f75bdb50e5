/* What the plugin's files share. Everything runs on tgtd's event loop, and nothing blocks. */
#pragma once

#include "server/tgt/plugin/tgt.h"
#include "server/tgt/ring.h"

/* arena.c: the data pages of a ring. Low pages are used first, so that they stay in the CPU's cache. */
struct arena {
    uint64_t used[RING_DATA_PAGES / 64];
    uint16_t lengths[RING_DATA_PAGES];
};

/* The first page of room for `bytes` among the first `limit` pages, or -1. */
int arena_take(struct arena *arena, size_t bytes, unsigned limit);
void arena_give(struct arena *arena, unsigned page);

/* channel.c: the way to one reod. */
struct request {
    struct list link;
    struct ring_request entry;
    struct tgt_command *command; /* these three are NULL in a notice that does not name them */
    struct unit *unit;
    struct nexus *nexus;
    bool copied; /* its data pages are its own, and not tgt's buffer */
    time_t queued;
};

struct channel {
    struct list link;
    char *directory;
    bool private; /* to the reod that started this tgtd */
    int socket, fds[RING_FDS];
    struct ring *ring; /* NULL while reod is away */
    struct arena arena;
    struct list waiting, units, nexuses;
    struct request *slots[RING_SLOTS];
    uint16_t free_slots[RING_SLOTS];
    unsigned free_count;
    uint32_t request_tail, reply_head;
    uint64_t unannounced, unannounced_bytes;
    bool deferred; /* channel_flush will be called before the event loop sleeps */
};

/* The channel to that state directory, made on first use. It lasts as long as tgtd. */
struct channel *channel_for(const char *state_dir);
/* Takes the request, and never completes it before returning. */
void channel_send(struct channel *channel, struct request *request);
void channel_flush(struct channel *channel);

/* units.c: tgt's logical units and sessions, as the ring's tables name them. */
struct unit {
    struct list link;
    struct channel *channel;
    struct tgt_lu *lu;
    struct ring_ref ref;
    struct ring_unit entry;
    struct nexus *reserver; /* by the last RESERVE that succeeded */
};

struct nexus {
    struct list link;
    struct channel *channel;
    struct ring_ref ref;
    struct ring_nexus entry;
    int tid;
    uint64_t id;
};

/* Every unit then goes to that channel. */
void units_use(struct channel *channel);
/* Tells reod of the resets and logouts that tgtd has handled without us. */
void units_sweep(struct channel *channel);
/* Ends the request's command, and frees the request. */
void request_finish(struct request *request, const struct ring_reply *reply);

/* sockets.c. Without a channel, only stalled connections are looked after. */
void sockets_start(struct channel *batched);
