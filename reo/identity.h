/* The engine's interface: what a pool is called, and which disks are its own. Conventions are in pool.h. */
#pragma once

#include "reo/pool.h"

/* Waits. A read-only pool has the name until it closes. Absent members learn it when they return. */
int pool_rename(struct pool *pool, const char *name, struct error *err);

/*
 * Waits. As member_attach for a disk without a label, whatever label it has: another program has used it. It
 * is erased and rebuilt in full.
 */
int member_reclaim(struct pool *pool, struct member *member, unsigned index, struct error *err);

/*
 * Waits. EBUSY if the disk is, or overlaps, a member in service that is open under another name. Only with
 * `may_write` can it tell such a member from a copy of it, by a page that it writes and then puts back.
 */
int pool_check_stranger(struct pool *pool, struct member *member, bool may_write, struct error *err);
