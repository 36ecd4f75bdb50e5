/* Threads for system calls that may block. They start on demand, so one hung disk does not hold up another.
 */
#pragma once

#include "reo/base/fiber.h"

struct event_base;
struct workers;

struct work {
    void (*run)(struct work *work);  /* on a worker thread */
    void (*done)(struct work *work); /* afterwards, on the loop */
    struct list link;
};

struct workers *workers_create(struct event_base *events);
/* Work that is still stuck after a moment's grace is left behind, with the memory that it uses. */
void workers_destroy(struct workers *workers);
/* Borrows `work` until its `done` runs. */
void workers_submit(struct workers *workers, struct work *work);

/*
 * Waits for `run(argument)` on a worker thread. If `timeout` passes first it returns false, and `argument`
 * then belongs to `abandon`, which runs on the loop once `run` has ended.
 */
bool workers_call(struct workers *workers, struct sched *sched, uint64_t timeout, void (*run)(void *),
                  void (*abandon)(void *), void *argument);
