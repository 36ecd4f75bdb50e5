/* The top of the engine: creating, opening and closing pools, and changing their members. */
#pragma once

#include "reo/jobs/scheduler.h"

#define SLAB_BYTES_MIN (4 * MIB) /* outside simulation */

/* lifecycle.c */
struct pool *pool_new(const struct pool_host *host);
/* Waits. Recovers the store and starts every background fiber. */
int pool_start(struct pool *pool);
void members_close(struct member **members, unsigned count);

/* newcomer.c: a disk that is about to join. */
/* Waits. Refuses one that is too small or, without `force`, in another pool. */
int newcomer_check(struct pool *pool, struct member *member, bool force, struct error *err);
/* Enters it in the label in memory only. newcomer_unlist undoes that. */
int newcomer_enlist(struct pool *pool, const struct member *member, uint32_t flags, unsigned *index,
                    struct error *err);
void newcomer_unlist(struct pool *pool, unsigned index);
/* Waits. Erases old signatures and labels. */
int newcomer_erase(struct pool *pool, struct member *member, struct error *err);
/* Waits. Erases the batches that it may have from another history. A new pool has no need of that. */
int newcomer_clear_log(struct pool *pool, struct member *member, struct error *err);
/* Waits. All of the above, and puts it into service. Takes the member. */
int newcomer_join(struct pool *pool, struct member *member, uint32_t flags, bool force, unsigned *index,
                  struct error *err);

/* presence.c */
int member_entry(struct pool *pool, unsigned index, struct label_member **entry, struct error *err);
/* Waits until the labels say what store->label does, if any member is there to take them. */
int labels_update(struct pool *pool, struct error *err);
