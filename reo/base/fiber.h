/*
 * Cooperative fibers on one thread. Work that waits for a disk is an ordinary function run in a fiber; a
 * function documented as "waits" may be called only from one. Nothing else runs between two waits, so there
 * are no mutexes, and the order of execution follows from the order of wake-ups alone.
 */
#pragma once

#include "reo/base/list.h"

#define NEVER UINT64_MAX

struct sched;

/* `clock` is monotonic, in nanoseconds. `kick`, which may be NULL, asks the owner to call sched_run soon. */
struct sched *sched_create(uint64_t (*clock)(void *), void (*kick)(void *), void *context);
/* No fiber may be left. */
void sched_destroy(struct sched *sched);
/*
 * Runs the fibers that are ready or due, for a bounded turn. Returns when to call it again: 0 for at once
 * (after polling for I/O), a time, or NEVER. Call it from outside any fiber.
 */
uint64_t sched_run(struct sched *sched);
uint64_t sched_now(const struct sched *sched);
size_t sched_fiber_count(const struct sched *sched);

/* The fiber starts in a later step of sched_run, never inside this call. */
void fiber_spawn(struct sched *sched, void (*run)(void *), void *argument);
/* Waits. */
void fiber_sleep(struct sched *sched, uint64_t duration);
/* Waits until the owner has polled for I/O once. */
void fiber_yield(struct sched *sched);

/* Between these, any attempt to wait stops the program. */
void sched_forbid_waits(struct sched *sched);
void sched_allow_waits(struct sched *sched);
/* A function that waits only now and then requires this, so that a wrong caller fails every time. */
bool fiber_may_wait(const struct sched *sched);

#define LOCK_RANKS 16

/* Kept by lock.c. A fiber ends with none. */
struct held_locks {
    uint32_t ranks;          /* a bit for each */
    uint32_t borrowed_ranks; /* those of the fiber that this one helps, in fibers_each */
    uint32_t counts[LOCK_RANKS];
    uint64_t last_keys[LOCK_RANKS];
};

/* Of the running fiber. */
struct held_locks *fiber_held_locks(const struct sched *sched);

/* A condition that fibers wait on, in a loop that tests what they wait for. */
struct waitq {
    struct sched *sched;
    struct list fibers;
};

void waitq_init(struct waitq *queue, struct sched *sched);
void waitq_wait(struct waitq *queue);
/* Returns false if `deadline` came first. */
bool waitq_wait_until(struct waitq *queue, uint64_t deadline);
/* Wakes every waiter. May be called from a fiber or from a callback. */
void waitq_wake(struct waitq *queue);

/* Counts unfinished work, so that one fiber can wait for all of it. It may live on that fiber's stack. */
struct group {
    struct waitq idle;
    size_t pending;
};

void group_init(struct group *group, struct sched *sched);
void group_add(struct group *group);
void group_done(struct group *group);
void group_spawn(struct group *group, void (*run)(void *), void *argument);
void group_wait(struct group *group);

/*
 * Waits. Calls `run` for each index below `count`, in order, and goes on in another fiber whenever one waits,
 * so that their waits overlap. It starts no more after an error, and returns the first.
 */
int fibers_each(struct sched *sched, size_t count, int (*run)(void *argument, size_t index), void *argument);
