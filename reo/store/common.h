/*
 * What the parts of a store share. The parts are the members, the log and the tree. Each keeps its state to
 * itself, and uses only those before it in that order. store.h puts them together.
 */
#pragma once

#include "reo/base/fiber.h"
#include "reo/base/page.h"
#include "reo/store/format/format.h"
#include "reo/store/ranks.h"

/* How long a user's request waits for members or for room before it fails. */
#define REQUEST_DEADLINE (25 * SECOND)

/* Room is handed out unevenly, and not in turn. A request that is this old may take a little more than there
 * is. */
#define REQUEST_PATIENCE (4 * SECOND)

/*
 * Outcomes that only the engine's own callers get, beside errno values. Among those, EAGAIN always means that
 * too few members are there for now. status_for_host turns these into that.
 */
enum {
    DISTURBED = 1000, /* members came or went in the middle of the work, which may be done again at once */
    SEGMENT_CHANGED,  /* since the caller looked at it */
};

static inline int status_for_host(int status)
{
    return status == DISTURBED || status == SEGMENT_CHANGED ? EAGAIN : status;
}

/* What the store needs from the layers above it. */
struct store_hooks {
    void *context;
    /* Waits. The tree can be read, and the log is about to be replayed. */
    int (*loaded)(void *context);
    /* Replay. The page is the callee's to share. */
    void (*page)(void *context, uint64_t address, struct page *page, uint64_t sequence);
    void (*discard)(void *context, uint64_t address, size_t pages);
    /* Waits until every page that was logged below `sequence` is durable in place, or left to `freezing`. */
    int (*destage)(void *context, uint64_t sequence);
    /* The tree is about to get the changes of the batches below `tree_end`, but not their pages, and the log
     * to start at `start`. Must not wait. */
    void (*freezing)(void *context, uint64_t start, uint64_t tree_end);
    /* Waits. A forced replay has reached `tree_end` without some of those batches. */
    int (*gaps_passed)(void *context, uint64_t tree_end);
    /* These disks may lack the strips that were logged for the band. Must not wait. */
    void (*strips_missed)(void *context, uint64_t band, uint64_t disks);
    /* How many more members the pool could lose if these were out; negative if it cannot do without them. */
    int (*margin_without)(void *context, uint64_t disks);
    /* A member came or went or has no room, or the store stopped. Must not wait. */
    void (*changed)(void *context);
};

struct store {
    struct pool_host host;
    struct sched *sched;
    struct store_hooks hooks;
    const struct pool_format *format; /* store.h has the few ways in which it changes */
    struct members *members;
    struct log *log;
    struct tree *tree;
    struct checkpoints *checkpoints;
    struct txn *txn;
    bool read_only, stopped;
    bool forced, forked; /* the opening was allowed to give up writes; and may have */
    uint64_t healed_pages, blob_changes;
    struct page_pool pages;
    struct waitq room;   /* the log, the delta or the cache may have more of it */
    struct waitq events; /* membership, stopping, or work for a background fiber */
    struct group fibers;
};

/* With a reason, tells the host. */
void store_stop(struct store *store, const char *reason);
/* Tells the layers above that what the pool survives may have changed. */
void store_changed(struct store *store);
void store_event(struct store *store, enum pool_event event, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
/* Tells the simulator that a rare path was taken. */
void store_reached(struct store *store, const char *path);
/* Waits on store->events; false once the store has stopped. */
bool store_pause(struct store *store, uint64_t duration);
/* Waits. See `compute` in host.h. */
void store_compute(struct store *store, size_t pages, void (*run)(void *argument), void *argument);
uint64_t store_random(struct store *store);
uint64_t store_unix_seconds(const struct store *store);
/* Describes an error of the I/O path in `err`, and returns it. */
int store_error(const struct store *store, int status, struct error *err);

static inline uint64_t store_now(const struct store *store)
{
    return sched_now(store->sched);
}

static inline uint64_t request_deadline(const struct store *store)
{
    return store_now(store) + REQUEST_DEADLINE;
}

static inline bool request_is_overdue(const struct store *store, uint64_t deadline)
{
    return request_deadline(store) - REQUEST_PATIENCE >= deadline;
}
