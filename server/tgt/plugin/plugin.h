/* What the plugin's files share. Everything runs on tgtd's event loop, and nothing blocks. */
#pragma once

#include "server/tgt/plugin/tgt.h"
#include "server/tgt/ring.h"

/* arena.c: the data pages of a ring. Low pages are used first, so that they stay in the CPU's cache. */
struct arena {
    uint64_t used[RING_DATA_PAGES / 64];
    uint16_t lengths[RING_DATA_PAGES];
};

/* How many pages a buffer of that size takes. */
unsigned arena_pages(size_t bytes);
/* The first page of room for `bytes` among the first `limit` pages, or -1. */
int arena_take(struct arena *arena, size_t bytes, unsigned limit);
void arena_give(struct arena *arena, unsigned page);

/* What the pools and sessions of a channel share. */
enum resource {
    HELD_SLOTS,
    HELD_PAGES,
    HELD_BACKLOG, /* pages of tgtd's memory, in commands that wait for their turn */
    RESOURCES,
};

/* channel.c: the way to one reod. */
struct plugin_request {
    struct list link;
    struct ring_request entry;
    struct tgt_command *command; /* these three are NULL in a notice that does not name them */
    struct unit *unit;
    struct nexus *nexus;
    struct abort *aborts; /* that wait for it */
    bool copied;          /* tgt's buffer lies outside the ring, so it needs data pages of its own */
    time_t queued;
};

struct plugin_channel {
    struct list link;
    char *directory;
    bool private; /* to the reod that started this tgtd */
    int socket, fds[RING_FDS];
    struct ring *ring; /* NULL while reod is away */
    struct arena arena;
    struct list units, nexuses, pools;
    struct list notices, turns; /* what waits: notices, and the pools that have commands */
    uint64_t held[RESOURCES];
    struct plugin_request *slots[RING_SLOTS];
    uint16_t free_slots[RING_SLOTS];
    unsigned free_count;
    uint32_t request_tail, reply_head;
    uint64_t unannounced, unannounced_bytes;
    bool deferred; /* channel_flush will be called before the event loop sleeps */
};

/* The channel to that state directory, made on first use. It lasts as long as tgtd. */
struct plugin_channel *channel_for(const char *state_dir);
/* Takes the request, and never completes it before returning. */
void channel_send(struct plugin_channel *channel, struct plugin_request *request);
/* Sends what there is room for now. */
void channel_pump(struct plugin_channel *channel);
void channel_flush(struct plugin_channel *channel);

/* queues.c: the commands of one pool. It lasts as long as tgtd. */
struct pool_queue {
    struct list link, turn;
    struct plugin_channel *channel;
    struct list turns; /* its units that have commands waiting */
    struct list enquiries;
    uint64_t held[RESOURCES];
    char key[];
};

struct pool_queue *queue_for(struct plugin_channel *channel, const char *key, size_t length);
void queue_charge(struct pool_queue *pool, struct nexus *nexus, enum resource resource, int64_t amount);
/* Whether the pool's share has room and, unless that is NULL, the session's. */
bool queue_allows(const struct pool_queue *pool, const struct nexus *nexus, enum resource resource,
                  uint64_t wanted);
int64_t request_backlog(const struct plugin_request *request);
void queue_add(struct plugin_channel *channel, struct plugin_request *request, bool first);
void queue_remove(struct plugin_request *request);
/* Removes the next request that may go and for whose data `place` has found room. NULL if there is none. */
struct plugin_request *queue_take(struct plugin_channel *channel,
                                  bool (*place)(struct plugin_channel *, struct plugin_request *));

/* units.c: tgt's logical units and sessions, as the ring's tables name them. */
struct unit {
    struct list link, turn, waiting;
    struct plugin_channel *channel;
    struct pool_queue *pool;
    struct tgt_lu *lu;
    struct ring_ref ref;
    struct ring_unit entry;
    struct nexus *reserver; /* by the last RESERVE that succeeded */
};

struct nexus {
    struct list link;
    struct plugin_channel *channel;
    struct ring_ref ref;
    struct ring_nexus entry;
    int tid;
    uint64_t id;
    struct pool_queue *pool; /* of its first command; in the private tgtd, of all */
    uint64_t held[RESOURCES], passed_over;
};

bool unit_is_ours(const struct tgt_lu *lu);
/* The number that an 8-byte LUN stands for, or TGT_NO_LUN. */
uint64_t unit_number(uint8_t *address);
/* NULL before the session's first command. */
struct nexus *nexus_of_connection(const struct tgt_connection *connection);
/* Every unit then goes to that channel. */
void units_use(struct plugin_channel *channel);
/* Tells reod of the resets and logouts that tgtd has handled without us. */
void units_sweep(struct plugin_channel *channel);
/* Ends the request's command, and frees the request. */
void request_finish(struct plugin_request *request, const struct ring_reply *reply);

/* aborts.c. Collect them before tgt carries out another, and release a request's when its command has ended.
 */
void aborts_collect(struct plugin_channel *channel);
void aborts_release(struct plugin_request *request);

/* login.c */
/* Call it when the text of a login or discovery request is complete, before tgt looks at it. */
void login_request_read(struct tgt_connection *connection);
/* It is unfinished, and began under other rules. reod cannot close it, since tgt lists only sessions. */
bool login_is_outdated(const struct tgt_connection *connection);
bool login_has_required_name(struct tgt_connection *connection);
/* Answers SendTargets with every portal, where tgt gives only `local`. False if it has not. */
bool login_list_targets(struct plugin_channel *channel, struct tgt_connection *connection,
                        const struct sockaddr *local);

/* sockets.c. Without a channel, only stalled connections are looked after. */
void sockets_start(struct plugin_channel *batched);
