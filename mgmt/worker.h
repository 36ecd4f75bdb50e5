/* For the rare work that would hold up the event loop: file system calls and long computations. */
#pragma once

#include "reo/base/fiber.h"

struct event_base;

/* Waits while `run` runs on a thread of its own. `run` must not touch what the loop may change meanwhile. */
void worker_run(struct event_base *base, struct sched *sched, void (*run)(void *), void *argument);
