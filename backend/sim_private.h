/* What the files of the simulated disk share. */
#pragma once

#include "backend/sim_disk.h"
#include "reo/base/array.h"

#define NOISE_BYTES (64 * KIB)

struct medium {
    struct sim_disk public;
    struct sim *sim;
    struct list link, openings, in_flight;
    uint64_t noise; /* 0: the background is zeros */
    struct page_slot **leaves;
    ARRAY(uint64_t) written;
    ARRAY(struct unsynced_change) changes;
    uint64_t change_serial;
    uint64_t last_read_end;
    uint64_t busy_until;    /* by service_time */
    uint64_t blocked_until; /* by a discard */
};

struct sim {
    uint64_t now, random;
    struct sched *sched;
    struct list disks;
    ARRAY(struct member_io *) heap; /* soonest first */
    struct sim_page *free_pages;
    ARRAY(struct late_page) late_pages;
    bool trace;
    uint64_t burst_at, burst_due; /* of the last writes that straggled */
    uint64_t strike_in;
    void (*strike)(void *);
    void *strike_argument;
    void (*watch)(void *, struct sim_disk *, const struct member_io *);
    void *watch_argument;
    uint64_t (*turn)(void *);
    void *turn_argument;
    uint64_t noise[(NOISE_BYTES + PAGE_BYTES) / sizeof(uint64_t)];
};

/* Of a write that was cut short. */
enum fate {
    FATE_KEPT,
    FATE_LOST,
    FATE_TORN,
    FATES
};

static inline struct medium *medium_of(const struct sim_disk *disk)
{
    return CONTAINER_OF(disk, struct medium, public);
}

/* Puts the pages of `io` in the volatile cache, from page `number` on. */
void medium_write_pages(struct medium *disk, const struct member_io *io, uint64_t number, bool in_part);
/* Likewise for a discard. */
void medium_discard_pages(struct medium *disk, const struct member_io *io);
/* Makes the changes before `serial` durable, and those of page `number`. */
void medium_settle(struct medium *disk, uint64_t serial, uint64_t number);
/* Gives how many pages were not kept whole. */
size_t medium_lose_unsynced(struct medium *disk);
/* Undoes the unsynced changes to `lost`, and makes the others durable. Gives how many it undid. */
size_t medium_lose_pages(struct medium *disk, struct sim_pages lost);
void medium_free(struct medium *disk);
void medium_free_spare_pages(struct sim *sim);

/* sim_late.c. A page is let go after a few uses. */
void late_pages_keep(struct sim *sim, const struct member_io *io);
void late_pages_use(struct sim *sim);
