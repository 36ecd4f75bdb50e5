/*
 * Threads for what would hold up the event loop: system calls that may block, and long computations.
 *
 * A set of workers starts a thread whenever all of its own are busy, so one hung disk does not hold up
 * another. A set has a limit and shares no thread with another, so hung disks cannot use up the threads that
 * etcd needs. What runs on a worker must not touch anything that the loop may change meanwhile.
 */
#pragma once

#include "reo/base/fiber.h"

#define WORKER_THREADS_MAX 512

struct event_base;
struct workers;

struct work {
    void (*run)(struct work *work);  /* on a worker thread */
    void (*done)(struct work *work); /* afterwards, on the loop */
    struct list link;
};

struct workers *workers_create(struct event_base *events);
/* For workers_compute. `threads` may be 0. */
struct workers *workers_create_at_most(struct event_base *events, unsigned threads);
/* Work that is still stuck after a moment's grace is left behind, with the memory that it uses. */
void workers_destroy(struct workers *workers);
/* Borrows `work` until its `done` runs. */
void workers_submit(struct workers *workers, struct work *work);

/*
 * Waits for `run(argument)` on a worker thread. If `timeout` passes first it returns false, and `argument`
 * then belongs to `abandon`, which runs on the loop once `run` has ended. `timeout` may be NEVER.
 */
bool workers_call(struct workers *workers, struct sched *sched, uint64_t timeout, void (*run)(void *),
                  void (*abandon)(void *), void *argument);

/* Waits for `run(argument)`. While the threads have enough to do, the loop's own does it. */
void workers_compute(struct workers *workers, struct sched *sched, void (*run)(void *), void *argument);

/*
 * For rare work. Waits, however long it takes, for `run(argument)` on a set that is made for this call alone.
 * Without a thread or a descriptor to spare it runs on the loop, because a pause is better than a failure.
 */
void workers_run_alone(struct event_base *events, struct sched *sched, void (*run)(void *), void *argument);
