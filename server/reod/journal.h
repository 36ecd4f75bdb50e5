/*
 * A pool's latest events. They are listed from memory, so that they can be added and read while the pool is
 * down, and a fiber copies them into the pool whenever it takes writes.
 */
#pragma once

#include "reo/pool.h"

#include <jansson.h>

#define JOURNAL_EVENTS_MAX 1000

struct journal {
    json_t *events;    /* oldest first, in the API's shape */
    json_t *unsaved;   /* some of those */
    struct pool *pool; /* NULL while detached */
    char pool_name[NAME_BYTES];
    struct waitq work;
    struct group writer;
};

void journal_init(struct journal *journal, struct sched *sched, const char *pool_name);
void journal_rename(struct journal *journal, const char *pool_name);
void journal_free(struct journal *journal);
/* Neither waits nor calls the engine. `token` is empty unless someone acted. */
void journal_add(struct journal *journal, const char *kind, const char *text, const char *token);
/* Waits. Reads the events that the pool holds. */
void journal_attach(struct journal *journal, struct pool *pool, bool read_only);
/* Waits, and saves what the pool will still take. */
void journal_detach(struct journal *journal);
