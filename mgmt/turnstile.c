#include "mgmt/turnstile.h"

void turnstile_init(struct turnstile *turnstile, struct sched *sched)
{
    waitq_init(&turnstile->waiting, sched);
    turnstile->taken = false;
}

void turnstile_enter(struct turnstile *turnstile)
{
    while (turnstile->taken)
        waitq_wait(&turnstile->waiting);
    turnstile->taken = true;
}

void turnstile_leave(struct turnstile *turnstile)
{
    turnstile->taken = false;
    waitq_wake(&turnstile->waiting);
}
