#include "reo/base/turnstile.h"

void turnstile_init(struct turnstile *turnstile, struct sched *sched)
{
    waitq_init(&turnstile->waiting, sched);
    turnstile->taken = false;
}

void turnstile_await_empty(struct turnstile *turnstile)
{
    while (turnstile->taken)
        waitq_wait(&turnstile->waiting);
}

void turnstile_enter(struct turnstile *turnstile)
{
    turnstile_await_empty(turnstile);
    turnstile->taken = true;
}

void turnstile_leave(struct turnstile *turnstile)
{
    REQUIRE(turnstile->taken);
    turnstile->taken = false;
    waitq_wake(&turnstile->waiting);
}
