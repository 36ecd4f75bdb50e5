/*
 * Simulated disks: sparse, in memory, on a virtual clock. One seed decides every latency and every fault, so
 * a run can be repeated exactly.
 *
 *     struct sim *sim = sim_create(seed);
 *     struct member *member = sim_disk_open(sim_disk_create(sim, "d0", 256 * MIB));
 *     REQUIRE(sim_run(sim, body, member));    // body runs in a fiber, and closes what it opened
 *     sim_destroy(sim);
 */
#pragma once

#include "reo/base/fiber.h"
#include "reo/host.h"
#include "reo/member.h"

/* The clock, the random numbers, a scheduler and the disks. */
struct sim;

struct sim *sim_create(uint64_t seed);
/* Frees its disks too. No fiber and no open member may be left. */
void sim_destroy(struct sim *sim);
/* The same as destroying and creating it, but keeps the stacks and buffers. */
void sim_reset(struct sim *sim, uint64_t seed);
struct sched *sim_sched(struct sim *sim);
/* A host with this scheduler, clock and randomness. Its context is `sim`. */
struct pool_host sim_host(struct sim *sim);
/* Waits. For a host's `compute`. Now and then it is as if another thread did it, and the result is true. */
bool sim_compute(struct sim *sim, void (*run)(void *), void *argument);
uint64_t sim_random(struct sim *sim);
uint64_t sim_below(struct sim *sim, uint64_t limit);
/* Prints every I/O to standard error. */
void sim_trace(struct sim *sim, bool on);

/*
 * Runs `body` in a fiber, and everything else, until it returns. Other fibers may remain for a later call.
 * False if it hangs: nothing can wake it, or SIM_RUN_TIME_MAX has passed.
 */
#define SIM_RUN_TIME_MAX (SECOND * 3600 * 6)
bool sim_run(struct sim *sim, void (*body)(void *), void *argument);
/*
 * For simulated processes with schedulers of their own: sim_run calls `turn`, outside any fiber, whenever
 * anything may have happened. It returns when it is due again, as sched_run does. NULL cancels.
 */
void sim_attend(struct sim *sim, uint64_t (*turn)(void *), void *argument);

/* Calls `strike` once, outside any fiber, when `ios` more writes and syncs are done and the next is about to
 * be. NULL cancels. */
void sim_strike_after(struct sim *sim, uint64_t ios, void (*strike)(void *), void *argument);

struct sim_disk;

/* Calls `watch`, outside any fiber, whenever a write or a sync is about to be done. NULL cancels. */
void sim_watch(struct sim *sim, void (*watch)(void *, struct sim_disk *, const struct member_io *),
               void *argument);

/* A range of a disk. */
struct sim_pages {
    uint64_t first, end;
};

static inline bool sim_pages_hold(struct sim_pages pages, uint64_t page)
{
    return page >= pages.first && page < pages.end;
}

struct sim_disk {
    char name[MEMBER_NAME_BYTES];   /* its location and serial */
    char domain[MEMBER_NAME_BYTES]; /* empty at first */
    uint64_t size_bytes;
    bool discards; /* false at first. A discarded page has zeros, noise or its old bytes, unsynced */

    /* Faults to come. The counts fall as they strike. */
    uint64_t delay;          /* added to every I/O */
    uint64_t service_time;   /* likewise, but one I/O after another */
    uint64_t seek_time;      /* added to every read that does not begin where the last ended */
    uint64_t sync_delay;     /* added to every sync */
    uint64_t discard_delay;  /* added to every discard */
    bool discard_blocks;     /* and later I/O waits for it */
    uint64_t write_delay;    /* added to every write that begins in `slow_pages` */
    unsigned straggler_odds; /* or, if this is set, only to one burst in so many, on all disks alike */
    const struct member_io *straggler; /* a write of that burst, while it is in flight */
    struct sim_pages slow_pages;
    unsigned lose_writes;      /* reported done, and not written */
    unsigned misdirect_writes; /* reported done, and written somewhere else */
    unsigned fail_writes;      /* EIO, and written in part */
    bool full;                 /* ENOSPC for a write at its first page that was never written */
    unsigned fail_syncs;       /* EIO, and unsynced writes fare as in a power cut */

    struct sim_counters {
        uint64_t reads, writes, syncs, read_bytes, written_bytes, discarded_bytes;
    } counters;
};

/* Reads as zeros. It belongs to `sim`. */
struct sim_disk *sim_disk_create(struct sim *sim, const char *name, uint64_t size_bytes);
/* Its open members notice when they are measured. */
void sim_disk_enlarge(struct sim_disk *disk, uint64_t size_bytes);
/* A new member for the disk; its `close` leaves the disk as it is. */
struct member *sim_disk_open(struct sim_disk *disk);

/*
 * The members opened so far fail all I/O with `status` from now on, and each write in flight lands, or not,
 * or in part. ENODEV is a killed process or a vanished disk, and ESTALE a fence.
 */
void sim_disk_sever(struct sim_disk *disk, int status);
/* Severs, and then keeps, loses or tears each unsynced write. Returns how many pages were not kept whole. */
size_t sim_disk_cut_power(struct sim_disk *disk);
/* The same, but of the writes that are unsynced or in flight it loses those to `lost`, and keeps the rest. */
size_t sim_disk_cut_power_losing(struct sim_disk *disk, struct sim_pages lost);
/* Whether a write to these pages is done and not yet durable; and whether one is in flight. */
bool sim_disk_unsynced(const struct sim_disk *disk, struct sim_pages pages);
bool sim_disk_writing(const struct sim_disk *disk, struct sim_pages pages);

/* Damage. It is durable at once, and lasts until the page is written again. */
void sim_disk_flip_bit(struct sim_disk *disk, uint64_t page);
void sim_disk_spoil(struct sim_disk *disk, uint64_t page); /* reads that include it fail with EIO */
void sim_disk_fill_noise(struct sim_disk *disk);           /* all of it, at no cost */

/* Another disk with the same content, which shares its memory. */
struct sim_disk *sim_disk_clone(struct sim_disk *disk, const char *name);
/* Gives `disk` the content of `image`. */
void sim_disk_restore(struct sim_disk *disk, struct sim_disk *image);

/* The pages that were ever written, in the order of their first writes. */
size_t sim_disk_page_count(const struct sim_disk *disk);
uint64_t sim_disk_page_number(const struct sim_disk *disk, size_t index);
bool sim_disk_was_written(const struct sim_disk *disk, uint64_t page);
/* Direct access, in no time. The bytes, NULL for a spoilt page, are valid until the disk changes. */
const uint8_t *sim_disk_peek(struct sim_disk *disk, uint64_t page);
void sim_disk_poke(struct sim_disk *disk, uint64_t page, const uint8_t bytes[PAGE_BYTES]);
