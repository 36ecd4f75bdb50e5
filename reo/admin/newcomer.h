/* Disks that are about to join a pool. All but newcomer_enlist and newcomer_unlist wait. */
#pragma once

#include "reo/pool.h"

/* newcomer.c */
/* Refuses one that is too small or, without `force`, in another pool. */
int newcomer_check(struct pool *pool, struct member *member, bool force, struct error *err);
/* Enters it in the label in memory only. newcomer_unlist undoes that. */
int newcomer_enlist(struct pool *pool, const struct member *member, uint32_t flags, unsigned *index,
                    struct error *err);
void newcomer_unlist(struct pool *pool, unsigned index);
/* Erases old signatures and labels. */
int newcomer_erase(struct pool *pool, struct member *member, struct error *err);
/* As log_clear. Erases the batches that it may have from another history. A new pool has no need of that. */
int newcomer_clear_log(struct pool *pool, struct member *member, int as_index, struct error *err);
/* Checks it, erases it and clears its log area. Borrows the member. */
int newcomer_prepare(struct pool *pool, struct member *member, bool force, struct error *err);
/* All of the above, and puts it into service. Takes the member. */
int newcomer_join(struct pool *pool, struct member *member, uint32_t flags, bool force, unsigned *index,
                  struct error *err);

/* identity.c */
/* As far as the kernel that has them knows. It does not wait. */
bool members_overlap(const struct member *a, const struct member *b);
/*
 * EINVAL if two of them are one disk. Unless `dry_run`, it writes a page to each, and puts back what was
 * there; so call it once all else that could refuse them has been checked.
 */
int newcomers_check_distinct(struct pool *pool, struct member *const *members, unsigned count, bool dry_run,
                             struct error *err);
