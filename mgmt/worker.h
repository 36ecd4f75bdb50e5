/* For the rare work that would hold up the event loop: file system calls and long computations. */
#pragma once

#include "reo/base/fiber.h"

struct event_base;

/* Waits while `run` runs on a thread of its own. `run` must not touch what the loop may change meanwhile. */
void worker_run(struct event_base *base, struct sched *sched, void (*run)(void *), void *argument);

/* Lets one fiber at a time through a section that waits. */
struct turnstile {
    struct waitq waiting;
    bool taken;
};

void turnstile_init(struct turnstile *turnstile, struct sched *sched);
/* Waits. */
void turnstile_enter(struct turnstile *turnstile);
void turnstile_leave(struct turnstile *turnstile);
