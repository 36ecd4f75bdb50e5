/* Lets one fiber at a time through a section that waits. For locks on keys, or shared ones, see lock.h. */
#pragma once

#include "reo/base/fiber.h"

struct turnstile {
    struct waitq waiting;
    bool taken;
};

void turnstile_init(struct turnstile *turnstile, struct sched *sched);
/* Waits. */
void turnstile_enter(struct turnstile *turnstile);
void turnstile_leave(struct turnstile *turnstile);
/* Waits until nobody is inside, and does not enter. */
void turnstile_await_empty(struct turnstile *turnstile);
