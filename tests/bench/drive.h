/* A hard disk as a state machine. It has no clock: every call is told the time, which never goes back. */
#pragma once

#include "reo/base/fiber.h" /* NEVER */

#define DRIVE_CACHE_BYTES (32 * MIB)

enum drive_op {
    DRIVE_READ,
    DRIVE_WRITE,
    DRIVE_FLUSH,
};

struct drive_command {
    enum drive_op op;
    uint64_t offset, length; /* within the disk, and no longer than the cache; 0 for a flush */
    const void *bytes;       /* a write's during drive_submit, a read's during the answer */
    void *tag;               /* the caller's */
};

struct drive_spec {
    uint64_t size_bytes, bytes_per_second;
    uint64_t reserve_bytes; /* memory that is taken beforehand: a real disk does not pause to find any */
    /* Called once for each command, inside drive_submit or drive_advance. It may call neither. */
    void (*answer)(const struct drive_command *command);
};

struct drive;

/* It reads as zeros, and beyond its reserve takes memory only for what is written. */
int drive_create(const struct drive_spec *spec, struct drive **drive, struct error *err);
/* Leaves unfinished commands unanswered. */
void drive_destroy(struct drive *drive);
void drive_submit(struct drive *drive, const struct drive_command *command, uint64_t now);
/* Finishes what is due. Returns when more will be, or NEVER if the disk is idle. */
uint64_t drive_advance(struct drive *drive, uint64_t now);
