/*
 * The fair share: a volume that asks for little is not made to wait for one that asks for much.
 *
 * A disk that has taken writes into its cache serves them before a flush, and often before a read, and
 * nothing can reorder that. So the only way to let a request pass is to have given the disk less. While a
 * light volume is in use, the large writes of heavy ones are rationed and count until they are durable, and
 * destaging takes short steps. Otherwise nothing here holds anything back.
 */
#pragma once

#include "reo/base/fiber.h"

struct pool;

/* A volume's part. It starts as zero. */
struct tenant {
    uint64_t requests, bytes; /* in progress */
    uint64_t heavy_until;
    uint64_t large_writes;  /* in progress, or waiting for their turn */
    uint64_t writing_bytes; /* of those that have had it */
    uint64_t came, served;  /* large writes take their turns in order */
};

struct fair_share {
    struct {
        const struct tenant *tenant; /* only compared */
        uint64_t until;
    } light[2];                        /* the latest two */
    const struct tenant *heavy;        /* the latest, likewise */
    uint64_t reads_until, heavy_until; /* a light volume has read lately; any volume is heavy */
    unsigned writers;                  /* tenants with large writes */
    uint64_t window_bytes;             /* what those may have on the way to the members, together */
    struct waitq turns;
};

/* One request's part. */
struct fair_turn {
    uint64_t bytes, began;
    bool light, reads, large;
    bool goes_first; /* it may take the room that is kept for requests that have waited long */
    bool rationed;   /* it must be durable before it ends */
};

void fair_init(struct fair_share *fair, struct sched *sched);
/* Around every read and write. The first waits, for a large write. */
struct fair_turn fair_begin(struct pool *pool, struct tenant *tenant, uint64_t bytes, bool writes);
void fair_end(struct pool *pool, struct tenant *tenant, const struct fair_turn *turn);
/* Whether work in the background should keep the members' queues short. */
bool fair_wants_short_queues(const struct pool *pool);
