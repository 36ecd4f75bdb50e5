/* Runs --alert-command, without a shell, for one alert at a time. */
#pragma once

#include "reo/base/fiber.h"

#include <jansson.h>

struct alerts {
    struct sched *sched;
    const char *command; /* NULL: there are no alerts */
    json_t *queue;
    struct group runner;
    uint64_t give_up; /* NEVER until reod stops */
};

/* Fails if the command cannot be run. Call alerts_stop whatever it returns. */
int alerts_init(struct alerts *alerts, struct sched *sched, const char *command, struct error *err);
void alerts_send(struct alerts *alerts, const char *kind, const char *pool, const char *text);
/* Waits a little for those that are queued. */
void alerts_stop(struct alerts *alerts);
