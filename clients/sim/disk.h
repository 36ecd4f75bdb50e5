/* A member that takes as long as a seeking disk would, in the scheduler's time. */
#pragma once

#include "reo/base/fiber.h"
#include "reo/member.h"

/* Shared by all the disks of a run. */
struct disk_totals {
    uint64_t ios, bytes;
    uint64_t access_time; /* positioning and transfer */
    uint64_t read_time;   /* the part of that for reads */
};

/* Reads as zeros. Pages of zeros take no memory. */
struct member *seeking_disk_create(struct sched *sched, unsigned number, uint64_t size_bytes,
                                   struct disk_totals *totals);
