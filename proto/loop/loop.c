#include "proto/loop/loop.h"

#include <time.h>

#define FIRINGS_PER_POLL 4

uint64_t clock_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

struct event *timer_new(struct event_base *events, event_callback_fn expired, void *argument)
{
    struct event *timer = evtimer_new(events, expired, argument);
    REQUIRE(timer);
    return timer;
}

void timer_start(struct event *timer, uint64_t delay)
{
    uint64_t microseconds = divide_up(delay, 1000);
    struct timeval after = {(time_t)(microseconds / 1000000), (suseconds_t)(microseconds % 1000000)};
    REQUIRE(evtimer_add(timer, &after) == 0);
}

void timer_fire_soon(struct event *timer, unsigned *count)
{
    if (event_pending(timer, EV_TIMEOUT, NULL))
        return;
    if (++*count % FIRINGS_PER_POLL)
        event_active(timer, EV_TIMEOUT, 0);
    else
        timer_start(timer, 0);
}

static uint64_t read_clock(void *context)
{
    (void)context;
    return clock_now();
}

static void kick(void *context)
{
    struct event_loop *loop = context;
    timer_fire_soon(loop->kicked, &loop->kicks);
}

static void run_fibers(evutil_socket_t fd, short what, void *argument)
{
    (void)fd, (void)what;
    struct event_loop *loop = argument;
    uint64_t next = sched_run(loop->sched);
    if (next == NEVER)
        return;
    bool already_set = next == loop->due_at && event_pending(loop->due, EV_TIMEOUT, NULL);
    if (already_set)
        return;
    loop->due_at = next;
    timer_start(loop->due, next - min_u64(next, clock_now()));
}

void event_loop_init(struct event_loop *loop)
{
    *loop = (struct event_loop){.events = event_base_new()};
    REQUIRE(loop->events);
    loop->sched = sched_create(read_clock, kick, loop);
    loop->kicked = timer_new(loop->events, run_fibers, loop);
    loop->due = timer_new(loop->events, run_fibers, loop);
}

void event_loop_free(struct event_loop *loop)
{
    sched_destroy(loop->sched);
    event_free(loop->kicked);
    event_free(loop->due);
    event_base_free(loop->events);
}

struct main_fiber {
    struct event_loop *loop;
    void (*run)(void *), *argument;
};

static void run_main_fiber(void *argument)
{
    struct main_fiber *fiber = argument;
    fiber->run(fiber->argument);
    event_base_loopexit(fiber->loop->events, NULL);
}

void event_loop_run(struct event_loop *loop, void (*run)(void *), void *argument)
{
    struct main_fiber fiber = {loop, run, argument};
    fiber_spawn(loop->sched, run_main_fiber, &fiber);
    REQUIRE(event_base_loop(loop->events, EVLOOP_NO_EXIT_ON_EMPTY) == 0);
}
