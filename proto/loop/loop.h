/* A libevent base that runs fibers. */
#pragma once

#include "reo/base/fiber.h"

#include <event2/event.h>

struct event_loop {
    struct event_base *events;
    struct sched *sched;
    struct event *kicked, *due;
    unsigned kicks;
    uint64_t due_at;
};

/* The loop must not move afterwards. */
void event_loop_init(struct event_loop *loop);
/* No fiber may be left. */
void event_loop_free(struct event_loop *loop);
/* Runs the loop until `run(argument)`, in a fiber, has returned. */
void event_loop_run(struct event_loop *loop, void (*run)(void *), void *argument);

/* CLOCK_BOOTTIME, which goes on while the machine is suspended, as the leases of others do. */
uint64_t clock_now(void);
struct event *timer_new(struct event_base *events, event_callback_fn expired, void *argument);
/* Even with a delay of 0, the loop polls for I/O first. */
void timer_start(struct event *timer, uint64_t delay);
/*
 * Usually without a poll. libevent runs activated events before it polls again, so every few firings, as kept
 * in `count`, wait for one: otherwise a chain of them would starve the sockets.
 */
void timer_fire_soon(struct event *timer, unsigned *count);
