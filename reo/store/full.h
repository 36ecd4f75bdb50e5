/* Members whose file system or thin device has no room. */
#pragma once

#include "reo/base/fiber.h"
#include "reo/member.h"

/* As a deadline: none, but the wait fails while the pool refuses writes because its members have no room. */
#define UNLESS_FULL (NEVER - 1)

struct store;

struct fullness {
    uint64_t disks;
    bool watched;            /* a fiber is looking for room on them */
    uint64_t refusing_since; /* 0 unless the pool cannot do without them, and so refuses writes */
    unsigned held;           /* writes that wait for room */
    uint64_t rounds;         /* of looking for it; they try again after each */
};

/* Waits after a write found no room: 0 to try it again, ENODEV, or with `may_fail` EDQUOT. */
int full_wait(struct store *store, unsigned index, uint64_t since, bool may_fail);
/* Whether that write must wait, because of one that only looks for room. */
bool full_trial_overlaps(const struct store *store, unsigned index, const struct member_io *io);
/* Waits. Writes to a free slab: 0, ENOSPC, or another error of the member. */
int full_try_room(struct store *store, unsigned index, struct member *member);
/* Whether a write has waited for room for so long that whoever waits for it should give up. Takes the store.
 */
bool full_is_stuck(void *store);
/* One wait of a request that began to wait at `began`: 0, ETIMEDOUT or EDQUOT. */
int store_wait(struct store *store, struct waitq *queue, uint64_t began, uint64_t deadline);
