/* The top of the engine: creating, opening and closing pools, and changing their members. */
#pragma once

#include "reo/admin/newcomer.h"
#include "reo/jobs/scheduler.h"

#define SLAB_BYTES_MIN (4 * MIB) /* outside simulation */

/* lifecycle.c */
struct pool *pool_new(const struct pool_host *host);
/* Waits. Recovers the store and starts every background fiber. */
int pool_start(struct pool *pool);
void members_close(struct member **members, unsigned count);

/* presence.c */
int member_entry(struct pool *pool, unsigned index, const struct member_entry **entry, struct error *err);
/* Waits until the labels record every change so far, if any member is there to take them. */
int labels_update(struct pool *pool, struct error *err);
/* Brings back the members that were set aside, once they are fit or needed. */
void aside_run(void *pool);
