/* Runs --alert-command, without a shell, for one alert at a time: on news, and on every problem that lasts.
 */
#pragma once

#include "reo/base/fiber.h"

#include <jansson.h>

struct api;

struct alerts {
    struct sched *sched;
    const char *command; /* NULL: there are no alerts */
    json_t *queue;
    struct group runner;
    uint64_t give_up; /* NEVER until reod stops */

    struct api *api; /* NULL unless its problems are being watched */
    json_t *news;    /* when each kind was last sent for each pool, if lately */
    struct group watcher;
    struct waitq unwatched;
};

/* Fails if the command cannot be run. Call alerts_stop whatever it returns. */
int alerts_init(struct alerts *alerts, struct sched *sched, const char *command, struct error *err);
/* News. It stands for the alert on a problem of the same kind and pool that begins at about this time. */
void alerts_send(struct alerts *alerts, const char *kind, const char *pool, const char *text);
void alerts_watch(struct alerts *alerts, struct api *api);
/* Waits. Call it before the pools are closed, which is no problem. */
void alerts_unwatch(struct alerts *alerts);
/* Waits a little for those that are queued. */
void alerts_stop(struct alerts *alerts);
