/* Members that stall, and setting them aside. */
#pragma once

#include "reo/member.h"

struct store;

/* A silence is a time in which a disk has I/O to do and finishes none, but for reads that overtake writes. */
struct stalls {
    uint64_t silent_since;
    size_t writes;           /* and syncs, outstanding */
    uint64_t writes_since;   /* when none was, or one last ended */
    uint64_t total, longest; /* of its recent long silences */
    uint64_t peak;           /* of its latency, fading */
    uint64_t spared_until;   /* it was needed, and stays in service however slow it is */
};

/* A member that is out of service and still open. */
struct aside {
    struct member *member; /* NULL unless it is set aside */
    bool for_room;         /* it has none; otherwise it stalled */
    bool needed;           /* it is to come back at once */
    bool attended;         /* by a fiber that will bring it back or close it */
    uint64_t since, rest;  /* it stays out at least `rest`, which grows each time */
};

/* Called before the disk's count of outstanding I/O changes. */
void stalls_io_begins(struct store *store, unsigned index, enum member_op op, uint64_t now);
void stalls_io_ends(struct store *store, unsigned index, enum member_op op, uint64_t started, uint64_t now);
/* At each tick. Returns the disks that are stalling. */
uint64_t stalls_judge(struct store *store);
uint64_t disk_silence(const struct store *store, unsigned index, uint64_t now);
void disk_set_aside(struct store *store, unsigned index, bool for_room);
/* Its member, unless it is not set aside, or has been pulled or removed since. */
struct member *disk_aside(const struct store *store, unsigned index);
/* Waits. Whether a member that is set aside answers in good time: 0, EAGAIN, or the I/O's error. */
int aside_try_speed(struct store *store, struct member *member);
/* Calls back every member that is set aside. Returns whether there is one. */
bool aside_recall(struct store *store);
