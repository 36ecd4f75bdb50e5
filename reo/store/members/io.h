/* Reading and writing a pool's members. members.h has the promises. */
#pragma once

#include "reo/store/members/members.h"

/* As a deadline: none, but the wait fails while the pool refuses writes because its members have no room. */
#define UNLESS_FULL (NEVER - 1)

struct transfer {
    uint64_t offset;
    uint8_t *bytes;
    struct page *lent; /* NULL, or the page that has the bytes. After ENODEV nothing may be put into it. */
    uint32_t pages;
    uint8_t disk;
    int status; /* 0, EIO for an unreadable page, or ENODEV */
    size_t tag; /* the caller's */
};

typedef ARRAY(struct transfer) transfer_array;

/* Waits. Sorts the transfers, joins neighbours and runs them all at once. A write waits for room. */
void transfers_run(struct members *members, enum member_op op, struct transfer *transfers, size_t count);
/* The same for writes that may be left half done: EDQUOT where the pool would have to wait for room. */
int transfers_try_write(struct members *members, struct transfer *transfers, size_t count);
int disk_transfer(struct members *members, enum member_op op, unsigned disk, uint64_t offset, void *bytes,
                  size_t pages);
/* Waits. For what was read directly from a member that is not in service, and that has the disk's id. */
void disk_decrypt(struct members *members, const struct transfer *transfer);
/* Waits until the writes that these disks have done are durable, or the disks are out. Shares syncs between
 * callers. */
void disks_sync(struct members *members, uint64_t disks);

/* Whether members that the pool cannot do without have no room under them. */
bool members_refusing_writes(const struct members *members);
/* Whether a write has waited for room for so long that whoever waits for it should give up. */
bool members_are_stuck(void *members);
/* One wait of a request that began to wait at `began`: 0, ETIMEDOUT, or EDQUOT while writes are refused. */
int request_wait(struct members *members, struct waitq *queue, uint64_t began, uint64_t deadline);
